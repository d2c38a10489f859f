"""Circle maps: spike maps, and maps given by a formula or a C function."""
