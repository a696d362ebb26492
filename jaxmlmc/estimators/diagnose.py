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
from jaxmlmc.model import ModelLike, as_model, single_index
from jaxmlmc.plan import as_counts
from jaxmlmc.result import Rates
from jaxmlmc.runtime import Runtime
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.best_start import Line
from jaxmlmc.stats.estimand import Estimand, TermEstimate
from jaxmlmc.stats.moments import Moments

_UNSTABLE = 5  # levels of a stable scheme do not differ by this factor in the standard deviation of the output


class DiagnosedLevels(NamedTuple):
    """``mean``, ``variance``, ``kurtosis`` and ``cost`` are those of the corrections, as in a result.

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
    samples: tuple[int, ...]
    min_level: int = 0
    _first: int = 0
    """The level of the first row."""

    def to_dict(self) -> dict[str, PyTree]:
        """The fields in plain JSON types."""
        return plain({name: value for name, value in fields_of(self).items() if not name.startswith("_")})

    def _blocks(self) -> list[result_tables.Block]:
        rows = [["level", "samples", "mean", "variance", "kurtosis", "cost", "fine mean", "fine variance", "check"]]
        for level, (n, *columns, check) in enumerate(
            zip(self.samples, *map(result_tables.largest, self.levels), strict=True)
        ):
            rows.append(
                [str(self._first + level), f"{n:,}", *(f"{x:.4g}" for x in columns), f"{check:.1f}" if level else ""]
            )
        blocks: list[result_tables.Block] = [rows, *result_tables.rates_line(self.rates)]
        if math.isfinite(self.complexity):
            blocks.append(f"predicted cost: rmse^-{self.complexity:.2f}")
        if self.min_level > self._first:
            blocks.append(f"it pays to start at level {self.min_level}: min_level={self.min_level}")
        if math.isfinite(self.saving):
            top = self._first + len(self.samples) - 1
            blocks.append(f"plain Monte Carlo on level {top} would cost {self.saving:.3g} times as much")
        if (kurtosis := result_tables.largest(self.levels.kurtosis).max()) > 100:
            blocks.append(
                f"note: a kurtosis of {kurtosis:.0f} means that rare samples carry the variance of some levels"
            )
        return blocks + ([f"warning: {warning}" for warning in self.warnings] or ["no problems found"])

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
    if model.max_level is not None and model.min_level + levels > model.max_level + 1:
        raise ValueError(f"levels={levels} goes beyond the model's max_level, {model.max_level}")
    run = Run(key, args, runtime)
    target = Target(samples=counts * (levels // len(counts)))
    result = run.solve_quietly(design := TelescopingSum("diagnose", Chain(run.bind(model)), _WithFine()), target)
    assert result.levels is not None and result.rates is not None and result._state is not None
    estimate = design.assess(result._state.tallies, target)
    layout = design.layout
    mean, variance = (np.array([getattr(m, name)[1] for m in estimate.moments]) for name in ("mean", "variance"))
    gap = _consistency(estimate, mean, variance)
    columns = layout.unravel(mean), layout.unravel(variance, "sum"), layout.unravel(gap, "norm")

    alpha, beta, gamma = (min((x for _, x in labelled(r) if np.isfinite(x)), default=np.nan) for r in result.rates)
    complexity = 2 + (max(gamma - beta, 0) / alpha if alpha > 0 else 0 if beta > gamma else np.nan)
    alone = (
        variance[-1] * estimate.cost[-1] * design.model.cost(model.min_level + levels - 1) / design.cost((levels - 1,))
    )
    saving = divide(alone, estimate.sum_sqrt_variance_cost**2, np.inf).min()
    warnings = warnings_of(result) + _faults(estimate, gap, layout)
    best, instability = _start(estimate, variance, design)
    if instability:  # it explains all else
        warnings = [instability]
    table = DiagnosedLevels(*result.levels, *columns)
    return Diagnosis(
        table, result.rates, warnings, float(complexity), float(saving), result.samples, best, model.min_level
    )


class _WithFine(Estimand):
    """The mean, with the fine output followed beside the correction."""

    def variables(self, corners: Sequence[Array], layout: Layout) -> list[Array]:
        return [*super().variables(corners, layout), corners[0]]

    def terms(self, moments: Moments, corners: int) -> TermEstimate:
        return super().terms(moments.select([0], ((0, 0),)), corners)

    def resolution(self, size: Array) -> Array:
        return size[:1]


def _consistency(estimate: SumEstimate, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """From the fine outputs' means and variances."""
    table, count = estimate.levels, estimate.count[:, None]
    coarse = np.maximum(variance + table.variance - 2 * np.array([m.covariance[0, 1] for m in estimate.moments]), 0)
    noise = np.sqrt(coarse[1:] / count[1:] + variance[:-1] / count[:-1] + (4 * table.resolution) ** 2)
    return np.vstack([0 * mean[0], divide(np.abs(mean[1:] - table.mean[1:] - mean[:-1]), noise)])


def _start(estimate: SumEstimate, variance: np.ndarray, design: TelescopingSum) -> tuple[int, str | None]:
    """The best first level, and a warning if coarser ones are unstable. ``variance`` is that of the fine outputs."""
    unit = variance.min(0)
    levels = [estimate.index_set.level(index) for index in estimate.index_set.indices]
    spread, change = (np.sqrt(divide(x, unit).sum(1)) for x in (variance, estimate.levels.variance))
    line = Line(
        spread, np.array(list(map(design.model.cost, levels))), estimate.count, change, estimate.cost, estimate.count
    )
    best = 0 if (change[1:] > spread[1:] / 2).all() and line.has_settled else line.best(len(levels) - 2)
    if spread.max() <= _UNSTABLE * (spread[best:].min() if best else spread.min()):
        return levels[best], None
    remedy = (
        f"start at level {levels[best]}, with min_level={levels[best]}"
        if best
        else "try more levels, to find where to start"
    )
    return levels[best], (
        f"the variance of the output is {(spread.max() / spread.min()) ** 2:.2g} times as large on level "
        f"{levels[spread.argmax()]} as on level {levels[spread.argmin()]}, so the coarse levels are unstable; {remedy}"
    )


def _faults(estimate: SumEstimate, gap: np.ndarray, layout: Layout) -> list[str]:
    table, faults = estimate.levels, []
    # Few samples, or heavy tails, put more than a normal's share of gaps far out.
    limit = math.sqrt(16 + 2 * math.log(gap.size)) * (1 + np.sqrt(table.kurtosis[0] / estimate.count.min()))
    if (broken := gap > limit).any():
        row = int(broken.any(1).argmax())
        level = estimate.index_set.level((row,))
        faults.append(
            f"the telescoping sum is broken for {layout.names(broken[row])}: the coarse output of level {level} and "
            f"the fine output of level {level - 1} differ in mean by {gap[row].max():.0f} standard errors. They must "
            "have the same mean, so check coupled against fn"
        )
    rounding = np.hypot(table.mean[-1], np.sqrt(table.variance[-1])) < 4 * table.resolution
    if (stalled := estimate.bias.stalled & ~rounding).any():
        faults.append(
            f"the mean corrections to {layout.names(stalled)} do not fall with the level, so the model does not "
            "converge, or not yet on these levels"
        )
    if (lost := rounding & (table.variance[-1] > 0)).any():
        faults.append(
            f"the finest corrections to {layout.names(lost)} are down at rounding error; use fewer levels, or float64"
        )
    return faults
