"""Frozen inputs, and the epochs of them that evoke spikes (Yu, Li and Kuske 2013)."""
