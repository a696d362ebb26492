"""A fixed estimator: everything that ``estimate`` needs besides the model and the key."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, get_args, overload

import jax
import numpy as np

from jaxmlmc.common.argument_checks import one_of, positive, whole
from jaxmlmc.common.types import Level, Samples
from jaxmlmc.statistic import StatisticLike, checked
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.extrapolation import RateEstimator, a_priori_variances
from jaxmlmc.stats.named_statistics import STATISTICS

Rate = float | RateEstimator
"""The rate to extrapolate with, or the way to estimate it."""

RATE_ESTIMATORS: tuple[RateEstimator, ...] = get_args(RateEstimator)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """Sample counts and options of a run. It is hashable and static, so it can be passed through ``jit``.

    Args:
        samples: Samples on each level, from ``min_level`` up. A count below 1 is the probability that the level runs
            one sample, which is then weighted by its inverse.
        statistic: As for the estimators.
        level: Makes it plain Monte Carlo on this level, with one count in ``samples``.
        indices: For multi-index Monte Carlo, the index that each count belongs to.
        replicates: Makes it quasi-Monte Carlo with this many scramblings; ``samples`` counts the points of one.
        reuse_from: As for ``mlmc``.
        extrapolate: As for ``mlmc``.
        rate: As for ``mlmc``.
        min_level: The level that ``samples[0]`` belongs to; a tuple with ``indices``, which keep their numbers.

    Example:
        >>> Plan(samples=(1000, 100, 10))
        Plan(samples=(1000, 100, 10))
    """

    samples: tuple[float, ...]
    _: dataclasses.KW_ONLY
    statistic: StatisticLike = "mean"
    level: Level | None = None
    indices: tuple[tuple[int, ...], ...] | None = None
    replicates: int | None = None
    reuse_from: int | None = None
    extrapolate: bool = False
    rate: Rate | None = None
    min_level: Level = 0

    if TYPE_CHECKING:
        # The constructor takes lists and arrays too, which ``__post_init__`` turns into the types of the fields.
        def __init__(
            self,
            samples: Samples,
            *,
            statistic: StatisticLike = "mean",
            level: int | Sequence[int] | None = None,
            indices: Sequence[Sequence[int]] | None = None,
            replicates: int | None = None,
            reuse_from: int | None = None,
            extrapolate: bool = False,
            rate: Rate | None = None,
            min_level: int | Sequence[int] = 0,
        ) -> None: ...

    def __post_init__(self) -> None:
        self._set("statistic", checked(self.statistic))
        self._set("samples", as_counts(self.samples, self._min_samples, chances=True))
        if self._option_needing_every_level and min(self.samples) < 1:
            raise ValueError(
                f"with {self._option_needing_every_level}, samples must be whole numbers: every level has to run"
            )
        self._normalise_levels()
        if self.replicates is not None:
            self._set("replicates", whole("replicates", self.replicates, 2))
        if self.reuse_from is not None:
            self._set("reuse_from", whole("reuse_from", self.reuse_from))
        self._set("rate", rate_option(self.statistic, self.reuse_from, self.extrapolate, self.rate))
        self._check_reused_counts()
        self._check_one_method()

    def _set(self, name: str, value: object) -> None:
        """Set a field of this frozen dataclass while it is being constructed."""
        object.__setattr__(self, name, value)

    def _normalise_levels(self) -> None:
        """Store ``level``, ``indices`` and ``min_level`` as ints and tuples, and check them against ``samples``."""
        if self.level is not None:
            self._set("level", _as_level("level", self.level))
            if len(self.samples) != 1:
                raise ValueError(f"samples must be one number for a single level, got {self.samples}")
        if self.indices is not None:
            self._set("indices", tuple(tuple(whole("indices", n) for n in index) for index in self.indices))
            if len(self.indices) != len(self.samples):
                raise ValueError(f"samples has {len(self.samples)} counts, but indices has {len(self.indices)}")
        min_level = _as_level("min_level", self.min_level)
        self._set("min_level", min_level if np.any(min_level) else 0)

    def _check_reused_counts(self) -> None:
        """Raise if a level under sample reuse has more samples than the one below it, whose outcomes it shares."""
        if self.reuse_from is None:
            return
        first_reused = max(self.reuse_from - int(np.max(self.min_level)), 0)
        if (np.diff(self.samples[first_reused:]) > 0).any():
            raise ValueError(f"samples must not rise from level reuse_from={self.reuse_from} on, got {self.samples}")

    def _check_one_method(self) -> None:
        """Raise if the options belong to methods that cannot be combined."""
        is_single_level = self.level is not None
        is_mimc_or_qmc = self.indices is not None or self.replicates is not None
        reuses_or_extrapolates = bool(self.extrapolate) or self.reuse_from is not None
        if [is_single_level, is_mimc_or_qmc, reuses_or_extrapolates].count(True) > 1:
            raise ValueError("a Plan takes only one of these: level; indices or replicates; reuse_from or extrapolate")

    @property
    def _min_samples(self) -> int:
        """The fewest samples that the statistic needs on a level."""
        return STATISTICS[self.statistic].traits.min_samples if isinstance(self.statistic, str) else 1

    @property
    def _option_needing_every_level(self) -> str | None:
        """The name of an option that rules out counts below 1, if the plan has such an option."""
        if self.replicates:
            return "replicates"
        if self.reuse_from is not None:
            return "reuse_from"
        if self.extrapolate:
            return "extrapolate"
        if self.statistic in ("variance", "covariance"):
            return f"statistic={self.statistic!r}"
        return None

    def scaled(self, factor: float) -> "Plan":
        """Return the plan with ``factor`` times the expected cost on every level. Counts from 1 up are rounded.

        Example:
            >>> Plan(samples=(6400, 800, 100, 25)).scaled(0.01)
            Plan(samples=(64, 8, 1, 0.25))
        """
        counts = np.multiply(self.samples, positive("factor", factor))
        option = self._option_needing_every_level
        least = self._min_samples
        if option and counts.min() < least - 0.5:
            raise ValueError(f"with {option}, each level needs {least} or more samples; got {counts.min():.2g}")

        def rounded(count: float) -> float:
            is_probability = count < 1 and not option
            return count if is_probability else max(round(count), least)

        return dataclasses.replace(self, samples=tuple(map(rounded, counts.tolist())))

    @classmethod
    def a_priori(
        cls,
        *,
        rmse: float,
        v0: float,
        v1: float,
        rate: float,
        dimension: float,
        max_level: int,
        reuse_from: int | None = None,
        extrapolate: bool = False,
        refinement: float = 2,
    ) -> "Plan":
        """Return a plan without a pilot run, for errors that fall as ``refinement**(-rate * level)`` in each sample.

        The variance gets half of ``rmse**2``, or all of it with ``extrapolate``. Whether ``max_level`` is fine enough
        for the other half is for the caller to know.

        Args:
            rmse: The root-mean-square error to plan for.
            v0: The variance of level 0.
            v1: The variance of the first correction.
            rate: The order of convergence.
            dimension: The cost of a level is ``refinement**(dimension * level)``.
            max_level: The finest level.
            reuse_from: As for ``mlmc``.
            extrapolate: As for ``mlmc``, with ``rate``.
            refinement: As for ``Model``.

        Example:
            >>> Plan.a_priori(rmse=0.01, v0=0.25, v1=1e-3, rate=2, dimension=1, max_level=3)
            Plan(samples=(5810, 213, 38, 7))

        Reference:
            Barth (2019), *Multilevel Monte Carlo Estimation of Unbiased Expectation via Sample Reuse and the Low
            Variance Estimation of Asymptotic Rates*, sections 2.2.6 and 3.2.4.
        """
        finest = whole("max_level", max_level, 1 if extrapolate else 0)
        first_reused = finest + 1 if reuse_from is None else whole("reuse_from", reuse_from)
        if positive("refinement", refinement) <= 1:
            raise ValueError(f"refinement must be above 1, got {refinement!r}")
        v0 = positive("v0", v0)
        v1 = positive("v1", v1)
        error_ratio = refinement ** positive("rate", rate)
        variance = a_priori_variances(v0, v1, error_ratio, finest, first_reused, extrapolated=extrapolate)

        # A correction pays for its coarse half too, unless it reuses the output of the level below.
        levels = np.arange(finest + 1.0)
        fine_cost = refinement ** (positive("dimension", dimension) * levels)
        coarse_cost = np.r_[0, fine_cost[:-1]]
        cost = fine_cost + np.where(levels <= first_reused, coarse_cost, 0)

        allowed_variance = positive("rmse", rmse) ** 2 / (1 if extrapolate else 2)
        min_counts = np.full(finest + 1, 2)
        counts = allocate(variance[:, None] / allowed_variance, cost, min_counts, nested_from=reuse_from)
        return cls(tuple(counts), reuse_from=reuse_from, extrapolate=extrapolate, rate=rate if extrapolate else None)

    def __repr__(self) -> str:
        changed = [field.name for field in dataclasses.fields(self) if getattr(self, field.name) != field.default]
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in changed)
        return f"Plan({arguments})"


def _as_level(name: str, level: int | Sequence[int]) -> Level:
    """Return a level as an int, or as a tuple of ints if it is a sequence."""
    if isinstance(level, tuple | list):
        return tuple(whole(name, n) for n in level)
    return whole(name, level)


@overload
def as_counts(samples: object, least: int) -> tuple[int, ...]: ...
@overload
def as_counts(samples: object, least: int, *, chances: bool) -> tuple[float, ...]: ...
def as_counts(samples: Any, least: int, *, chances: bool = False) -> tuple[float, ...]:
    """Return a user's count, or sequence of counts, as a tuple of ints of at least ``least``.

    With ``chances``, a float between 0 and 1 is allowed too. It is the probability that a level runs one sample.
    """
    is_sequence = isinstance(samples, tuple | list | range) or np.ndim(samples) > 0
    counts = list(samples) if is_sequence else [samples]
    if not counts:
        raise ValueError("samples must hold at least one count")
    return tuple(float(n) if chances and _is_probability(n) else whole("samples", n, least) for n in counts)


def _is_probability(count: float) -> bool:
    """Return whether ``count`` is one floating-point number, strictly between 0 and 1."""
    return np.shape(count) == () and np.asarray(count).dtype.kind == "f" and 0 < count < 1


def rate_option(statistic: StatisticLike, reuse_from: int | None, extrapolate: bool, rate: Rate | None) -> Rate | None:
    """Return ``rate`` or its default, or raise if the options of sample reuse and extrapolation do not agree."""
    if (extrapolate or reuse_from is not None) and statistic != "mean":
        raise ValueError(f'reuse_from and extrapolate need statistic="mean", got {statistic!r}')
    if not extrapolate:
        if rate is not None:
            raise ValueError("rate is the rate to extrapolate with, so it needs extrapolate=True")
        return None
    if rate is None:
        return "independent" if reuse_from is None else "type1"
    if not isinstance(rate, str):
        return positive("rate", rate)
    if one_of("rate", rate, RATE_ESTIMATORS) != "independent" and reuse_from is None:
        raise ValueError(f"rate={rate!r} compares levels on the same outcomes, so it needs reuse_from")
    return rate
