"""Names for the kinds of value that pass between the parts of the package."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax

Array: TypeAlias = Any
"""A NumPy or a JAX array. Many formulas serve both, and the two share no type."""
PyTree: TypeAlias = Any
"""Arrays or numbers in any nesting of tuples, lists, dicts and registered classes."""
Args: TypeAlias = PyTree
"""The user's parameters, which the model takes last."""
Key: TypeAlias = jax.Array
"""A JAX key, typed or legacy."""
Level: TypeAlias = Any
"""An int, or a tuple of ints for a model with ``ndim``. Which of the two, only the model knows."""
Shape: TypeAlias = tuple[int, ...]
Function: TypeAlias = Callable[..., PyTree]
"""A function of the user's, which takes ``args`` as one more argument if there are any."""
