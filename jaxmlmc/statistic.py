"""What can be estimated besides ``"mean"``, ``"variance"``, ``"covariance"`` and ``"ratio"``. These are hashable."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.types import Function, PyTree
from jaxmlmc.stats.named_statistics import STATISTICS

Numbers = float | Sequence[float] | np.ndarray


def _settle(statistic: object, name: str, low: float = -np.inf, high: float = np.inf) -> None:
    given, kind = getattr(statistic, name), type(statistic).__name__
    if (array := np.asarray(given)).dtype.kind not in "fiu" or array.ndim > 1 or not array.size:
        raise TypeError(f"{kind}: {name} must be a number or a sequence of numbers, got {given!r}")
    if not ((low < array) & (array < high)).all():
        raise ValueError(f"{kind}: {name} must be {'between 0 and 1' if low == 0 else 'finite'}, got {given!r}")
    object.__setattr__(statistic, name, tuple(map(float, array)) if array.ndim else float(array))


@dataclasses.dataclass(frozen=True)
class Quantile:
    """The least ``q`` with ``P(output <= q) >= p``. A sequence of ``p`` adds a first axis to the output's shape.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> normal = lambda key, level: ml.random.normal(key)
        >>> print(f"{ml.mc(normal, jax.random.key(0), level=0, rmse=5e-3, statistic=Quantile(0.9)).value:.1f}")
        1.3
    """

    p: Numbers

    def __post_init__(self) -> None:
        _settle(self, "p", 0, 1)


@dataclasses.dataclass(frozen=True)
class CVaR:
    """The mean of the quantiles above level ``p``, or with ``tail="lower"`` of those below it: the expected shortfall.

    Reference:
        Rockafellar and Uryasev (2000), *Optimization of conditional value-at-risk*.
    """

    p: Numbers
    tail: str = "upper"

    def __post_init__(self) -> None:
        _settle(self, "p", 0, 1)
        one_of("tail", self.tail, ("upper", "lower"))


@dataclasses.dataclass(frozen=True)
class CDF:
    """``P(output <= x)`` at ``points``. A sequence of them adds a first axis to the output's shape."""

    points: Numbers

    def __post_init__(self) -> None:
        _settle(self, "points")


@dataclasses.dataclass(frozen=True)
class Density:
    """The density of the output at ``points``, and at an edge of its support the limit from inside.

    It is NaN, and the run says so, where the output has an atom.
    """

    points: Numbers

    def __post_init__(self) -> None:
        _settle(self, "points")


@dataclasses.dataclass(frozen=True)
class Statistic:
    """``combine(E[features(output)])``, for two JAX functions of pytrees. Its error comes from autodiff.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmlmc as ml
        >>> log_mean, normal = Statistic(jnp.exp, jnp.log), lambda key, level: ml.random.normal(key)
        >>> print(f"{ml.mc(normal, jax.random.key(0), level=0, rmse=5e-3, statistic=log_mean).value:.1f}")
        0.5
    """

    features: Function
    combine: Function

    def __post_init__(self) -> None:
        if not (callable(self.features) and callable(self.combine)):
            raise TypeError(f"Statistic takes two functions, got {self.features!r} and {self.combine!r}")


class _Named(dict):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


One = str | Quantile | CVaR | CDF | Density | Statistic
Wanted = One | Mapping[str, One]
"""The argument ``statistic``."""
_SAVED = {kind.__name__: kind for kind in (Quantile, CVaR, CDF, Density)}


def checked(statistic: Wanted) -> Wanted:
    """With a dict as a hashable copy."""
    if isinstance(statistic, Mapping) and statistic:
        if not all(isinstance(name, str) and not isinstance(each, Mapping) for name, each in statistic.items()):
            raise TypeError(f"a dict of statistics must have strings as keys, and no dict inside; got {statistic!r}")
        return _Named({name: checked(each) for name, each in statistic.items()})
    if isinstance(statistic, Quantile | CVaR | CDF | Density | Statistic):
        return statistic
    try:
        return one_of("statistic", statistic, STATISTICS)
    except ValueError as error:
        raise ValueError(f"{error}. It may also be ml.Quantile, CVaR, CDF, Density or Statistic, or a dict") from None


def described(statistic: Wanted) -> PyTree:
    """In plain types. The functions of a :class:`Statistic` are left out."""
    if isinstance(statistic, str | Mapping):
        return (
            statistic if isinstance(statistic, str) else {name: described(x) for name, x in sorted(statistic.items())}
        )
    return ["Statistic"] if isinstance(statistic, Statistic) else [type(statistic).__name__, *vars(statistic).values()]


def restored(description: PyTree) -> Wanted:
    """The inverse of :func:`described`. It raises ``KeyError`` if functions were left out."""
    if isinstance(description, dict):
        return {name: restored(each) for name, each in description.items()}  # type: ignore[misc]
    return description if isinstance(description, str) else _SAVED[description[0]](*description[1:])
