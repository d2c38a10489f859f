"""Circle maps: their interface, their kinds, and what belongs to the graph of one."""
