"""A fixed estimator: everything that ``estimate`` needs besides the model and the key."""

import dataclasses

import jax
import numpy as np

from jaxmlmc.common.argument_checks import one_of, positive, whole
from jaxmlmc.common.types import Level, Samples
from jaxmlmc.statistic import Wanted, checked
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.extrapolation import a_priori_variances
from jaxmlmc.stats.named_statistics import STATISTICS

RATE_ESTIMATORS = ("independent", "type1", "type2")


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
    statistic: Wanted = "mean"
    level: Level = None
    indices: tuple[tuple[int, ...], ...] | None = None
    replicates: int | None = None
    reuse_from: int | None = None
    extrapolate: bool = False
    rate: float | str | None = None
    min_level: Level = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "statistic", checked(self.statistic))
        object.__setattr__(self, "samples", as_counts(self.samples, self._least, chances=True))
        if self._whole and min(self.samples) < 1:
            raise ValueError(f"with {self._whole}, samples must be whole numbers: every level has to run")
        if self.level is not None:
            object.__setattr__(self, "level", _as_level("level", self.level))
            if len(self.samples) != 1:
                raise ValueError(f"samples must be one number for a single level, got {self.samples}")
        if self.indices is not None:
            object.__setattr__(self, "indices", tuple(tuple(whole("indices", n) for n in at) for at in self.indices))
            if len(self.indices) != len(self.samples):
                raise ValueError(f"samples has {len(self.samples)} counts, but indices has {len(self.indices)}")
        start = _as_level("min_level", self.min_level)
        object.__setattr__(self, "min_level", start if np.any(start) else 0)
        if self.replicates is not None:
            object.__setattr__(self, "replicates", whole("replicates", self.replicates, 2))
        if self.reuse_from is not None:
            object.__setattr__(self, "reuse_from", whole("reuse_from", self.reuse_from))
        object.__setattr__(self, "rate", rate_option(self.statistic, self.reuse_from, self.extrapolate, self.rate))
        if self.reuse_from is not None and (np.diff(self.samples[max(self.reuse_from - np.max(start), 0) :]) > 0).any():
            raise ValueError(f"samples must not rise from level reuse_from={self.reuse_from} on, got {self.samples}")
        kinds = [self.level, self.indices or self.replicates, self.extrapolate or self.reuse_from is not None or None]
        if sum(kind is not None for kind in kinds) > 1:
            raise ValueError("level, indices or replicates, and reuse_from with extrapolate, exclude one another")

    @property
    def _least(self) -> int:
        return STATISTICS[self.statistic].traits.min_samples if isinstance(self.statistic, str) else 1

    @property
    def _whole(self) -> str:
        """What needs every level to run, if anything does."""
        needs = {
            "replicates": self.replicates,
            "reuse_from": self.reuse_from is not None,
            "extrapolate": self.extrapolate,
        }
        needs[f"statistic={self.statistic!r}"] = self.statistic in ("variance", "covariance")
        return next((name for name, applies in needs.items() if applies), "")

    def scaled(self, factor: float) -> "Plan":
        """The plan with ``factor`` times the expected cost, in the same proportions. Counts from 1 up are rounded.

        Example:
            >>> Plan(samples=(6400, 800, 100, 25)).scaled(0.01)
            Plan(samples=(64, 8, 1, 0.25))
        """
        counts = np.multiply(self.samples, positive("factor", factor))
        if self._whole and counts.min() < self._least - 0.5:
            raise ValueError(
                f"with {self._whole}, each level needs {self._least} or more samples; got {counts.min():.2g}"
            )
        return dataclasses.replace(
            self, samples=tuple(n if n < 1 and not self._whole else max(round(n), self._least) for n in counts.tolist())
        )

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
        """Sample counts with no pilot run, for an error that falls as ``refinement**(-rate * level)`` in each sample.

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
        top = whole("max_level", max_level, int(extrapolate))
        first = top + 1 if reuse_from is None else whole("reuse_from", reuse_from)
        if positive("refinement", refinement) <= 1:
            raise ValueError(f"refinement must be above 1, got {refinement!r}")
        given = positive("v0", v0), positive("v1", v1), refinement ** positive("rate", rate)
        variance = a_priori_variances(*given, top, first, extrapolated=extrapolate)
        own = refinement ** (positive("dimension", dimension) * np.arange(top + 1.0))
        cost = own + np.r_[0, own[:-1]] * (np.arange(top + 1) <= first)
        allowed = positive("rmse", rmse) ** 2 / (1 if extrapolate else 2)
        counts = allocate(variance[:, None] / allowed, cost, np.full(top + 1, 2), nested_from=reuse_from)
        return cls(tuple(counts), reuse_from=reuse_from, extrapolate=extrapolate, rate=rate if extrapolate else None)

    def __repr__(self) -> str:
        shown = (f for f in dataclasses.fields(self) if getattr(self, f.name) != f.default)
        return f"Plan({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in shown)})"


def _as_level(name: str, level: Level) -> Level:
    return tuple(whole(name, n) for n in level) if isinstance(level, tuple | list) else whole(name, level)


def as_counts(samples: Samples, least: int, *, chances: bool = False) -> tuple:
    """One count or a sequence of counts, as a tuple of ints; with ``chances``, also of floats between 0 and 1."""
    counts = list(samples) if isinstance(samples, tuple | list | range) or np.ndim(samples) else [samples]
    if not counts:
        raise ValueError("samples must hold at least one count")
    return tuple(float(n) if chances and _is_chance(n) else whole("samples", n, least) for n in counts)


def _is_chance(count: Samples) -> bool:
    return np.shape(count) == () and np.asarray(count).dtype.kind == "f" and 0 < count < 1


def rate_option(
    statistic: Wanted, reuse_from: int | None, extrapolate: bool, rate: float | str | None
) -> float | str | None:
    """Check the options of sample reuse and extrapolation, and give ``rate`` its default."""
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
