"""Names for the kinds of value that pass between the parts of the package."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = Any
"""A NumPy or a JAX array. Many formulas serve both, and the two share no type."""
PyTree: TypeAlias = Any
"""Arrays or numbers in any nesting of tuples, lists, dicts and registered classes."""
Args: TypeAlias = PyTree
"""The user's parameters, which the model takes last."""
Key: TypeAlias = jax.Array | np.ndarray
"""A JAX key, typed or legacy."""
Level: TypeAlias = Any
"""An int, or a tuple of ints for a model with ``ndim``. Which of the two, only the model knows."""
Shape: TypeAlias = tuple[int, ...]
Function: TypeAlias = Callable[..., PyTree]
"""A function of the user's, which takes ``args`` as one more argument if there are any."""
Laws: TypeAlias = PyTree
"""A law of the inputs, or a pytree of laws."""
Tolerance: TypeAlias = PyTree
"""A number, or numbers shaped like the output."""
Samples: TypeAlias = PyTree
"""Fixed sample counts: a number, a sequence or a dict, as the method's documentation says."""
TableLike: TypeAlias = Any
"""Rows of numbers: an array, a list, a dict of columns, a data frame, or an iterable of such tables."""
Law: TypeAlias = Any
"""One of the package's laws, or an object of the user's with ``icdf``."""
Axes: TypeAlias = Any
"""Matplotlib's, which need not be installed."""
TreeDef: TypeAlias = Any
"""The structure of a pytree. JAX gives its class no stubs."""
