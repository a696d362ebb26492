"""Learns where to sample: the searches that give importance sampling its proposal."""
