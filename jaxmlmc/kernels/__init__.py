"""How a level of a model becomes compiled code: tracing, sharing between levels, and caching."""
