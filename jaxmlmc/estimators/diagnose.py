"""Giles' convergence table: whether a model is fit for multilevel Monte Carlo."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common import result_tables
from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.output_layout import Layout, labelled
from jaxmlmc.common.pytrees import fields_of, plain
from jaxmlmc.common.types import Args, Array, Key, PyTree, Samples
from jaxmlmc.control.result_builder import warnings_of
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope.level_chain import Chain
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.model import ModelLike, as_index, as_model, single_index
from jaxmlmc.plan import as_counts
from jaxmlmc.result import Rates
from jaxmlmc.runtime import Runtime
from jaxmlmc.stats.accumulators import Means, TermEstimate
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.best_start import Line
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.named_statistics import Mean
from jaxmlmc.stats.tallies import Tallies

UNSTABLE_SPREAD_RATIO = 5
"""The levels of a stable scheme do not differ by this factor in the standard deviation of the output."""
NOTABLE_KURTOSIS = 100
"""Above this kurtosis, the table notes that rare samples carry the variance."""


class DiagnosedLevels(NamedTuple):
    """The columns of the convergence table.

    ``mean``, ``variance``, ``kurtosis`` and ``cost`` are those of the corrections, as in a result.

    Attributes:
        fine_mean: The mean of the output itself on each level.
        fine_variance: Its variance.
        consistency: The gap between this level's coarse mean and the fine mean of the level below, in standard errors.
    """

    mean: PyTree
    variance: PyTree
    kurtosis: PyTree
    cost: PyTree
    fine_mean: PyTree
    fine_variance: PyTree
    consistency: PyTree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What :func:`diagnose` found. Printing it gives the table.

    Attributes:
        levels: The columns of the table, with the level as their first axis.
        rates: The fitted ``alpha``, ``beta`` and ``gamma``.
        warnings: What is wrong, in words. Empty for a sound model.
        complexity: The power of ``1 / rmse`` that the cost is predicted to grow with.
        saving: The cost of plain Monte Carlo on the finest level over the multilevel cost, at equal variance.
        samples: Samples on each level.
        min_level: The level that it pays to start at.
    """

    levels: DiagnosedLevels
    rates: Rates
    warnings: list[str]
    complexity: float
    saving: float
    samples: tuple[float, ...]
    min_level: int = 0
    _first: int = 0
    """The level of the first row."""

    def to_dict(self) -> dict[str, PyTree]:
        """Return the fields in plain JSON types."""
        return plain({name: value for name, value in fields_of(self).items() if not name.startswith("_")})

    def _table(self) -> list[list[str]]:
        """Return the header and a row for each level, with the component of greatest size in each cell."""
        rows = [["level", "samples", "mean", "variance", "kurtosis", "cost", "fine mean", "fine variance", "check"]]
        largest = DiagnosedLevels(*map(result_tables.largest, self.levels))
        columns = [column for name, column in largest._asdict().items() if name != "consistency"]
        for term, samples in enumerate(self.samples):
            numbers = [f"{column[term]:.4g}" for column in columns]
            check = f"{largest.consistency[term]:.1f}" if term else ""
            rows.append([str(self._first + term), f"{samples:,}", *numbers, check])
        return rows

    def _blocks(self) -> list[result_tables.Block]:
        """Return the table and the lines below it."""
        blocks: list[result_tables.Block] = [self._table(), *result_tables.rates_line(self.rates)]
        if math.isfinite(self.complexity):
            blocks.append(f"predicted cost: rmse^-{self.complexity:.2f}")
        if self.min_level > self._first:
            blocks.append(f"it pays to start at level {self.min_level}: min_level={self.min_level}")
        if math.isfinite(self.saving):
            top = self._first + len(self.samples) - 1
            blocks.append(f"plain Monte Carlo on level {top} would cost {self.saving:.3g} times as much")
        kurtosis = result_tables.largest(self.levels.kurtosis).max()
        if kurtosis > NOTABLE_KURTOSIS:
            blocks.append(
                f"note: a kurtosis of {kurtosis:.0f} means that rare samples carry the variance of some levels"
            )
        verdict = [f"warning: {warning}" for warning in self.warnings] or ["no problems found"]
        return [*blocks, *verdict]

    def __repr__(self) -> str:
        return result_tables.as_text(self._blocks())

    def _repr_html_(self) -> str:
        return result_tables.as_html(self._blocks())


def diagnose(
    model: ModelLike, key: Key, *, levels: int, samples: Samples, args: Args = None, runtime: Runtime | None = None
) -> Diagnosis:
    """Sample a few levels, and report whether the model is coupled, telescopes and converges.

    Args:
        model: A :class:`Model`, or a function ``fn(key, level)``.
        key: A JAX key.
        levels: The number of levels, from the model's ``min_level`` on. At least 3; 5 or more give reliable rates.
        samples: Samples on each level: one number, or one for each.
        args: Passed to the model as its last argument.
        runtime: Devices, batch size and progress.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> report = ml.diagnose(ml.models.european_call(), jax.random.key(0), levels=6, samples=20_000)
        >>> report.warnings, round(float(report.rates.beta))
        ([], 2)

    Reference:
        Giles (2015), *Multilevel Monte Carlo methods*.
    """
    model = single_index(as_model(model), "diagnose")
    levels = whole("levels", levels, 3)
    counts = as_counts(samples, 8)
    if len(counts) not in (1, levels):
        raise ValueError(f"samples must be one number or {levels}, one for each level; got {len(counts)}")
    (first_level,) = as_index(model.min_level)
    finest_level = first_level + levels - 1
    if model.max_level is not None and as_index(model.max_level)[0] < finest_level:
        raise ValueError(
            f"levels={levels} goes beyond the model's max_level, {model.max_level}; ask for fewer levels, or use ml.mc "
            "if the model has only one"
        )

    run = Run(key, args, runtime)
    target = Target(samples=counts * (levels // len(counts)))
    design = TelescopingSum("diagnose", Chain(run.bind(model)), _MeanWithFineOutput())
    result = run.solve_quietly(design, target)
    assert result.levels is not None and result.rates is not None and result._state is not None
    estimate = design.assess(result._state.tallies, target)

    layout = design.layout
    fine_mean = np.array([moments.mean[_FINE_OUTPUT] for moments in estimate.moments])
    fine_variance = np.array([moments.variance[_FINE_OUTPUT] for moments in estimate.moments])
    consistency = _consistency(estimate, fine_mean, fine_variance)
    table = DiagnosedLevels(
        **result.levels._asdict(),
        fine_mean=layout.unravel(fine_mean),
        fine_variance=layout.unravel(fine_variance, "sum"),
        consistency=layout.unravel(consistency, "norm"),
    )

    saving = _saving(design, estimate, result._state.tallies, fine_variance[-1])
    warnings = [
        *warnings_of(result),
        *_telescoping_warnings(estimate, consistency, layout),
        *_convergence_warnings(estimate, layout),
    ]
    best_start, instability = _best_start(estimate, fine_variance, design)
    if instability:  # Unstable levels explain all other warnings.
        warnings = [instability]
    complexity = _complexity(result.rates)
    drawn = tuple(map(int, result.samples))
    return Diagnosis(table, result.rates, warnings, complexity, saving, drawn, best_start, first_level)


_CORRECTION, _FINE_OUTPUT = range(2)  # The variables of each level's stream.


class _CorrectionAndFineOutput(Means):
    """Accumulates the fine output as a second variable, which is no part of the totals."""

    def variables(self, features: Sequence[Sequence[Array]]) -> list[Array]:
        (fine_output,) = features[0]
        return [*super().variables(features), fine_output]

    def term(self, moments: Moments, corners: int) -> TermEstimate:
        return super().term(moments.select([_CORRECTION], self.products(corners)), corners)

    def resolution(self, rounding: Array) -> Array:
        return rounding[:_FINE_OUTPUT]


class _MeanWithFineOutput(Mean):
    """The mean, with the fine output followed beside the correction."""

    accumulator = _CorrectionAndFineOutput()


def _saving(design: TelescopingSum, estimate: SumEstimate, tallies: Tallies, finest_variance: np.ndarray) -> float:
    """Return the cost of plain Monte Carlo on the finest level over that of the sum, in the costs that were learned.

    At a variance of 1, plain Monte Carlo costs ``V C``, and the sum costs ``sum(sqrt(V C))**2``.
    """
    true_cost = design.costs.learned(tallies)
    if true_cost.differs and not design.model.measured:
        estimate = design.costs.repriced(estimate, true_cost)
    grid = design.costs.grid
    finest = (len(estimate.terms) - 1,)
    share_of_fine_call = true_cost(grid.level(finest)) / grid.cost(finest, true_cost)
    plain_cost = finest_variance * estimate.cost[-1] * share_of_fine_call
    return float(divide(plain_cost, estimate.sum_sqrt_variance_cost**2, np.inf).min())


def _consistency(estimate: SumEstimate, fine_mean: np.ndarray, fine_variance: np.ndarray) -> np.ndarray:
    """Return the gap between each level's coarse mean and the fine mean of the level below, in standard errors.

    The arrays have shape ``(levels, components)``. The first level has no coarse output, and gets a gap of 0.
    """
    corrections = estimate.levels
    count = estimate.count[:, None]
    covariance = np.array([moments.covariance[_CORRECTION, _FINE_OUTPUT] for moments in estimate.moments])
    coarse_variance = np.maximum(fine_variance + corrections.variance - 2 * covariance, 0)
    rounding = 4 * corrections.resolution
    stderr = np.sqrt(coarse_variance[1:] / count[1:] + fine_variance[:-1] / count[:-1] + rounding**2)
    coarse_mean = fine_mean[1:] - corrections.mean[1:]
    return np.vstack([0 * fine_mean[0], divide(np.abs(coarse_mean - fine_mean[:-1]), stderr)])


def _complexity(rates: Rates) -> float:
    """Return the power of ``1 / rmse`` that the cost grows with, for the slowest rates among the components.

    By the complexity theorem (Giles, 2015) it is ``2 + max(gamma - beta, 0) / alpha``. It is NaN if the rates do not
    tell.
    """

    def slowest(rate: PyTree) -> float:
        """Return the least finite rate among the components, or NaN if there is none."""
        return min((float(each) for _, each in labelled(rate) if np.isfinite(each)), default=np.nan)

    alpha = slowest(rates.alpha)
    beta = slowest(rates.beta)
    gamma = slowest(rates.gamma)
    if alpha > 0:
        return 2 + max(gamma - beta, 0) / alpha
    return 2.0 if beta > gamma else math.nan


def _best_start(estimate: SumEstimate, fine_variance: np.ndarray, design: TelescopingSum) -> tuple[int, str | None]:
    """Return the level that it pays to start at, and a warning if the coarser levels are unstable."""
    levels = [as_index(estimate.index_set.grid.level(index))[0] for index in estimate.index_set.indices]
    # Each component counts in the unit of its own least variance.
    unit = fine_variance.min(0)
    spread = np.sqrt(divide(fine_variance, unit).sum(1))
    correction_spread = np.sqrt(divide(estimate.levels.variance, unit).sum(1))
    output_cost = np.array(list(map(design.model.cost, levels)))
    line = Line(spread, output_cost, estimate.count, correction_spread, estimate.cost, estimate.count)
    is_only_weakly_coupled = (correction_spread[1:] > spread[1:] / 2).all() and line.has_settled
    best = 0 if is_only_weakly_coupled else line.best(len(levels) - 2)

    start = levels[best]
    if spread.max() <= UNSTABLE_SPREAD_RATIO * spread[best:].min():
        return start, None
    remedy = f"start at level {start}, with min_level={start}" if best else "try more levels, to find where to start"
    return start, (
        f"the variance of the output is {(spread.max() / spread.min()) ** 2:.2g} times as large on level "
        f"{levels[spread.argmax()]} as on level {levels[spread.argmin()]}, so the coarse levels are unstable; {remedy}"
    )


def _telescoping_warnings(estimate: SumEstimate, consistency: np.ndarray, layout: Layout) -> list[str]:
    """Warn of the first level whose coarse output does not have the mean of the level below."""
    normal_limit = math.sqrt(16 + 2 * math.log(consistency.size))
    # Few samples, or heavy tails, put more than a normal's share of gaps far out.
    limit = normal_limit * (1 + np.sqrt(estimate.levels.kurtosis[0] / estimate.count.min()))
    is_broken = consistency > limit
    if not is_broken.any():
        return []
    term = int(is_broken.any(1).argmax())
    (level,) = as_index(estimate.index_set.grid.level((term,)))
    return [
        f"the telescoping sum is broken for {layout.names(is_broken[term])}: the coarse output of level {level} and "
        f"the fine output of level {level - 1} differ in mean by {consistency[term].max():.0f} standard errors. They "
        "must have the same mean, so check coupled against fn"
    ]


def _convergence_warnings(estimate: SumEstimate, layout: Layout) -> list[str]:
    """Warn of corrections that do not fall with the level, and of those that have fallen to rounding error."""
    corrections = estimate.levels
    warnings = []
    is_rounding = np.hypot(corrections.mean[-1], np.sqrt(corrections.variance[-1])) < 4 * corrections.resolution
    is_stalled = estimate.bias.stalled & ~is_rounding
    if is_stalled.any():
        warnings.append(
            f"the mean corrections to {layout.names(is_stalled)} do not fall with the level, so the model does not "
            "converge, or not yet on these levels"
        )
    is_lost = is_rounding & (corrections.variance[-1] > 0)
    if is_lost.any():
        warnings.append(
            f"the finest corrections to {layout.names(is_lost)} are down at rounding error; use fewer levels, or "
            "float64"
        )
    return warnings
