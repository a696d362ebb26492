"""Names for the kinds of value that pass between the parts of the package."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import jax
import numpy as np
import numpy.typing

Array: TypeAlias = np.ndarray | jax.Array
"""A NumPy or a JAX array, for the formulas that serve both. Code that takes only one of them names that one."""
ArrayLike: TypeAlias = numpy.typing.ArrayLike | jax.Array
"""What a user may give for an array: a number, an array, or nested sequences of numbers."""
PyTree: TypeAlias = Any
"""Arrays or numbers in any nesting of tuples, lists, dicts and registered classes. It really can be anything."""
Args: TypeAlias = PyTree
"""The user's parameters, which the model takes last."""
Key: TypeAlias = jax.Array | np.ndarray
"""A JAX key, typed or legacy."""
Level: TypeAlias = int | tuple[int, ...]
"""A level of a model, which is a tuple if the model has ``ndim``."""
Shape: TypeAlias = tuple[int, ...]
"""The shape of an array."""
Function: TypeAlias = Callable[..., PyTree]
"""A function of the user's, which takes ``args`` as one more argument if there are any."""
Tolerance: TypeAlias = PyTree
"""A number, or numbers shaped like the output, which is a pytree."""
Norm: TypeAlias = Literal["max", "rms"]
"""Whether a tolerance holds for each component of an array, or for their root mean square."""
Samples: TypeAlias = (
    float | np.integer | Sequence[float] | Array | Mapping[int, float] | Mapping[tuple[int, ...], float]
)
"""Fixed sample counts: one number, one for each level, or a dict of them, as the method's documentation says."""
TableLike: TypeAlias = ArrayLike | Mapping[Any, ArrayLike] | Iterable[ArrayLike | Mapping[Any, ArrayLike]]
"""Rows of numbers: an array, a list, a dict of columns, a data frame, or an iterable of such tables."""


class Law(Protocol):
    """A probability law that has a traceable quantile function: one of the package's, or one of the user's."""

    def icdf(self, u: Any, /) -> PyTree:
        """Return the quantiles at the probabilities ``u``."""


class ScipyLaw(Protocol):
    """A frozen law of ``scipy.stats``, such as ``gamma(2)``. SciPy's newer laws have ``icdf``, and so are a ``Law``."""

    def rvs(self, *args: Any, **options: Any) -> Any:
        """Return random draws."""


LawLike: TypeAlias = Law | ScipyLaw
"""A law as a user may give it."""
Laws: TypeAlias = PyTree
"""A law of the inputs, or a pytree of laws."""


class TreeDef(Protocol):
    """The structure of a pytree. JAX's own class has no stubs, so this names the members that are used."""

    @property
    def num_leaves(self) -> int:
        """The number of leaves."""

    def unflatten(self, leaves: Iterable[Any], /) -> PyTree:
        """Return a pytree of this structure with the given leaves."""

    def __hash__(self) -> int: ...

    def flatten_up_to(self, tree: PyTree, /) -> list[PyTree]:
        """Return the subtrees of ``tree`` that stand where this structure has its leaves."""
