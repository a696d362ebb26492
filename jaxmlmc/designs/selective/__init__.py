"""Failure probabilities, where an outcome is refined only while its side of the threshold is in doubt."""
