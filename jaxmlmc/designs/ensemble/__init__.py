"""Several models of one quantity, sampled in groups on common outcomes."""
