"""The two versions of a builder's ``coupled`` function: one for means, and one for every other statistic."""

import dataclasses
from collections.abc import Callable

import jax

from jaxmlmc.common.types import Args, Function, Level, PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Coupling:
    """A ``coupled`` function whose halves have the means of ``fn`` at their levels, but not its laws.

    An average of antithetic twins is such a half, and so is an expectation over a part of a step. The telescoping sum
    of any statistic but a mean needs the laws.

    Attributes:
        for_means: The function that gives ``(fine, coarse)`` for a mean. Calling the coupling calls this.
        in_law: The function that gives ``(fine, coarse)`` with the laws of ``fn``. If the coupling is antithetic, it
            gives two such pairs in one flat tuple. A statistic is applied to each, and averages their corrections.
        is_antithetic: Whether there are two pairs.
    """

    for_means: Function
    in_law: Function
    is_antithetic: bool

    def __call__(self, x: PyTree, level: Level, *args: Args) -> tuple[PyTree, PyTree]:
        return self.for_means(x, level, *args)

    def first_pair(self, x: PyTree, level: Level, *args: Args) -> tuple[PyTree, PyTree]:
        """Return one pair with the right laws, for a statistic that cannot average two."""
        return self.in_law(x, level, *args)[:2]


def wrapped(wrap: Callable[[Function], Function], function: Function | None) -> Function | None:
    """Return ``wrap(function)``, or ``None`` if there is no function. A :class:`Coupling` has both versions wrapped."""
    if isinstance(function, Coupling):
        return Coupling(wrap(function.for_means), wrap(function.in_law), function.is_antithetic)
    return None if function is None else wrap(function)


def average(first: PyTree, second: PyTree) -> PyTree:
    """Return the mean of two antithetic twins."""
    return jax.tree.map(lambda a, b: 0.5 * a + 0.5 * b, first, second)
