"""What can be estimated besides ``"mean"``, ``"variance"``, ``"covariance"`` and ``"ratio"``. These are hashable."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Literal, cast, get_args

import numpy as np

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.types import Array, Function, PyTree
from jaxmlmc.stats.named_statistics import STATISTICS

Numbers = float | np.floating | Sequence[float] | Array
"""One number, or a sequence of numbers."""
StatisticName = Literal["mean", "variance", "covariance", "ratio"]
"""The statistics that are asked for by name. They are the keys of ``stats.named_statistics.STATISTICS``."""
Tail = Literal["upper", "lower"]
"""A tail of a distribution."""


def _normalise_numbers(statistic: object, name: str, *, are_probabilities: bool = False) -> None:
    """Check the field ``name`` of a frozen statistic, and store it as a float or a tuple, which can be hashed."""
    given = getattr(statistic, name)
    kind = type(statistic).__name__
    array = np.asarray(given)
    if array.dtype.kind not in "fiu" or array.ndim > 1 or not array.size:
        raise TypeError(f"{kind}: {name} must be a number or a sequence of numbers, got {given!r}")
    if are_probabilities and not ((array > 0) & (array < 1)).all():
        raise ValueError(f"{kind}: {name} must be between 0 and 1, got {given!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"{kind}: {name} must be finite, got {given!r}")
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
        _normalise_numbers(self, "p", are_probabilities=True)


@dataclasses.dataclass(frozen=True)
class CVaR:
    """The mean of the quantiles above level ``p``, or with ``tail="lower"`` of those below it: the expected shortfall.

    Reference:
        Rockafellar and Uryasev (2000), *Optimization of conditional value-at-risk*.
    """

    p: Numbers
    tail: Tail = "upper"

    def __post_init__(self) -> None:
        _normalise_numbers(self, "p", are_probabilities=True)
        one_of("tail", self.tail, get_args(Tail))


@dataclasses.dataclass(frozen=True)
class CDF:
    """The probability ``P(output <= x)`` at ``points``. A sequence of them adds a first axis to the output's shape."""

    points: Numbers

    def __post_init__(self) -> None:
        _normalise_numbers(self, "points")


@dataclasses.dataclass(frozen=True)
class Density:
    """The density of the output at ``points``, and at an edge of its support the limit from inside.

    It is NaN, and the run says so, where the output has an atom.
    """

    points: Numbers

    def __post_init__(self) -> None:
        _normalise_numbers(self, "points")


@dataclasses.dataclass(frozen=True)
class Statistic:
    """The value ``combine(E[features(output)])``, for two JAX functions of pytrees. Its error comes from autodiff.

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


SingleStatistic = StatisticName | Quantile | CVaR | CDF | Density | Statistic
"""A single statistic."""
StatisticLike = SingleStatistic | Mapping[str, SingleStatistic]
"""What the argument ``statistic`` may be: a single statistic, or a dict of them."""

SAVED_CLASSES = {kind.__name__: kind for kind in (Quantile, CVaR, CDF, Density)}
"""The classes of the statistics that a file can hold, by name."""


class _Named(dict[str, SingleStatistic]):
    """A dict of statistics that can be hashed, as every part of a ``Plan`` must be."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def checked(statistic: StatisticLike) -> StatisticLike:
    """Return a user's ``statistic``, or a hashable copy if it is a dict. Raise if it is not a statistic."""
    if not (isinstance(statistic, Mapping) and statistic):
        return _checked_single(statistic)
    if not all(isinstance(name, str) and not isinstance(single, Mapping) for name, single in statistic.items()):
        raise TypeError(f"a dict of statistics must have strings as keys, and no dict inside; got {statistic!r}")
    return _Named({name: _checked_single(single) for name, single in statistic.items()})


def _checked_single(statistic: object) -> SingleStatistic:
    """Return ``statistic``, or raise ``ValueError`` unless it is a known name or an instance of a statistic."""
    if isinstance(statistic, Quantile | CVaR | CDF | Density | Statistic):
        return statistic
    try:
        return cast(StatisticName, one_of("statistic", statistic, STATISTICS))
    except ValueError as error:
        raise ValueError(f"{error}. It may also be ml.Quantile, CVaR, CDF, Density or Statistic, or a dict") from None


def described(statistic: StatisticLike) -> PyTree:
    """Return a statistic in plain types, for a file. The functions of a :class:`Statistic` are left out.

    A name stays as it is, and an instance becomes a list of its class's name and its fields.
    """
    if isinstance(statistic, str):
        return statistic
    if isinstance(statistic, Mapping):
        return {name: described(single) for name, single in sorted(statistic.items())}
    if isinstance(statistic, Statistic):
        return ["Statistic"]
    return [type(statistic).__name__, *vars(statistic).values()]


def restored(description: PyTree) -> StatisticLike:
    """Return the statistic for which :func:`described` gave this. Raise ``KeyError`` if functions were left out."""
    if isinstance(description, dict):
        return {name: _restored_single(single) for name, single in description.items()}
    return _restored_single(description)


def _restored_single(description: StatisticName | list[PyTree]) -> SingleStatistic:
    if isinstance(description, str):
        return description
    class_name, *fields = description
    return SAVED_CLASSES[class_name](*fields)
