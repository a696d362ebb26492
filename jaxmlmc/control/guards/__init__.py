"""The guards that more than one design uses."""
