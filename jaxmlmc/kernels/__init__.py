"""Turns the levels of a model into compiled code: tracing, sharing between levels, and caching.

``docs/kernels.md`` describes the steps, and defines the words that these modules use.
"""
