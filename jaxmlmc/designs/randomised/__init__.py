"""Sums of corrections that stop at a random index, and so have no bias."""
