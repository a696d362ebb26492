"""Giles' convergence table: whether a model is fit for multilevel Monte Carlo."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmlmc import display
from jaxmlmc.errors import whole
from jaxmlmc.estimators.adaptive import Adaptive
from jaxmlmc.estimators.target import Target
from jaxmlmc.estimators.telescope import Telescope
from jaxmlmc.layout import Layout, labelled
from jaxmlmc.model import as_model, single_index
from jaxmlmc.plan import as_counts
from jaxmlmc.result import Rates, Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.run import Run, Stop
from jaxmlmc.state import Tallies
from jaxmlmc.stats.arrays import Array, divide
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.statistics import Statistic, Terms
from jaxmlmc.trees import plain


class DiagnosedLevels(NamedTuple):
    """``mean``, ``variance``, ``kurtosis`` and ``cost`` are those of the corrections, as in a result.

    Attributes:
        fine_mean: The mean of the output itself on each level.
        fine_variance: Its variance.
        consistency: The gap between this level's coarse mean and the fine mean of the level below, in standard errors.
    """

    mean: Any
    variance: Any
    kurtosis: Any
    cost: Any
    fine_mean: Any
    fine_variance: Any
    consistency: Any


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
    """

    levels: DiagnosedLevels
    rates: Rates
    warnings: list[str]
    complexity: float
    saving: float
    samples: tuple[int, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields in plain JSON types."""
        return plain(self)

    def _blocks(self) -> list[display.Block]:
        rows = [["level", "samples", "mean", "variance", "kurtosis", "cost", "fine mean", "fine variance", "check"]]
        for level, (n, *columns, check) in enumerate(
            zip(self.samples, *map(display.largest, self.levels), strict=True)
        ):
            rows.append([str(level), f"{n:,}", *(f"{x:.4g}" for x in columns), f"{check:.1f}" if level else ""])
        blocks: list[display.Block] = [rows, *display.rates_line(self.rates)]
        if math.isfinite(self.complexity):
            blocks.append(f"predicted cost: rmse^-{self.complexity:.2f}")
        if math.isfinite(self.saving):
            blocks.append(
                f"plain Monte Carlo on level {len(self.samples) - 1} would cost {self.saving:.3g} times as much"
            )
        if (kurtosis := display.largest(self.levels.kurtosis).max()) > 100:
            blocks.append(
                f"note: a kurtosis of {kurtosis:.0f} means that rare samples carry the variance of some levels"
            )
        return blocks + ([f"warning: {warning}" for warning in self.warnings] or ["no problems found"])

    def __repr__(self) -> str:
        return display.as_text(self._blocks())

    def _repr_html_(self) -> str:
        return display.as_html(self._blocks())


def diagnose(
    model: Any, key: Any, *, levels: int, samples: Any, args: Any = None, runtime: Runtime | None = None
) -> Diagnosis:
    """Sample a few levels, and report whether the model is coupled, telescopes and converges.

    Args:
        model: A :class:`Model`, or a function ``fn(key, level)``.
        key: A JAX key.
        levels: The number of levels, counting level 0. At least 3; 5 or more give reliable rates.
        samples: Samples on each level: one number, or one for each.
        args: Passed to the model as its last argument.
        runtime: Devices, batch size and progress.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> report = ml.diagnose(ml.models.european_call(), jax.random.key(0), levels=6, samples=20_000)
        >>> report.warnings, round(float(report.rates.beta))
        ([], 2)

    Reference:
        Giles, *Multilevel Monte Carlo methods*.
    """
    model, levels, counts = single_index(as_model(model), "diagnose"), whole("levels", levels, 3), as_counts(samples, 8)
    if len(counts) not in (1, levels):
        raise ValueError(f"samples must be one number or {levels}, one for each level; got {len(counts)}")
    if model.max_level is not None and levels > model.max_level + 1:
        raise ValueError(f"levels={levels} goes beyond the model's max_level, {model.max_level}")
    with Run(key, args, runtime) as run:
        scheme = _Checked(run.bind(model), _WithFine())
        result = run.solve(_Survey(run, scheme, Target(samples=counts * (levels // len(counts)))))
    assert result.levels is not None and result.rates is not None
    found = result.details
    alpha, beta, gamma = (
        min((x for _, x in labelled(rate) if np.isfinite(x)), default=np.nan) for rate in result.rates
    )
    complexity = 2 + (max(gamma - beta, 0) / alpha if alpha > 0 else 0 if beta > gamma else np.nan)
    table = DiagnosedLevels(*result.levels, found["fine_mean"], found["fine_variance"], found["consistency"])
    return Diagnosis(table, result.rates, found["warnings"], float(complexity), float(found["saving"]), result.samples)


class _WithFine(Statistic):
    """The mean, with the fine output followed beside the correction."""

    def variables(self, corners: Sequence[Array], layout: Layout) -> list[Array]:
        return [*super().variables(corners, layout), corners[0]]

    def terms(self, moments: Moments, corners: int) -> Terms:
        return super().terms(moments.select([0], ((0, 0),)), corners)

    def resolution(self, size: Array) -> Array:
        return size[:1]


class _Checked(Telescope):
    method = "diagnose"


class _Survey(Adaptive):
    """Fixed samples, whose findings go into the result's details and are not issued as warnings."""

    def result(self, tallies: Tallies, stop: Stop) -> tuple[Result, list[str]]:
        scheme, layout, (result, warnings) = self.scheme, self.scheme.layout, super().result(tallies, stop)
        moments, cost, now = self.survey(tallies)
        table, n = now.table, now.count[:, None]
        mean, variance = (np.array([getattr(m, name)[1] for m in moments]) for name in ("mean", "variance"))
        coarse = np.maximum(variance + table.variance - 2 * np.array([m.covariance[0, 1] for m in moments]), 0)
        noise = np.sqrt(coarse[1:] / n[1:] + variance[:-1] / n[:-1] + (4 * table.resolution) ** 2)
        gap = np.vstack([0 * mean[0], divide(np.abs(mean[1:] - table.mean[1:] - mean[:-1]), noise)])
        # Few samples, or heavy tails, put more than a normal's share of gaps far out.
        limit = math.sqrt(16 + 2 * math.log(gap.size)) * (1 + np.sqrt(table.kurtosis[0] / n.min()))
        if (broken := gap > limit).any():
            level = broken.any(1).argmax()
            warnings.append(
                f"the telescoping sum is broken for {layout.names(broken[level])}: the coarse output of level "
                f"{level} and the fine output of level {level - 1} differ in mean by {gap[level].max():.0f} standard "
                "errors. They must have the same mean, so check coupled against fn"
            )
        rounding = np.hypot(table.mean[-1], np.sqrt(table.variance[-1])) < 4 * table.resolution
        if (stalled := now.bias.stalled & ~rounding).any():
            warnings.append(
                f"the mean corrections to {layout.names(stalled)} do not fall with the level, so the model does not "
                "converge, or not yet on these levels"
            )
        if (lost := rounding & (table.variance[-1] > 0)).any():
            warnings.append(
                f"the finest corrections to {layout.names(lost)} are down at rounding error; use fewer levels, "
                "or float64"
            )
        if not result.converged:
            warnings.append(result.message)
        alone = variance[-1] * cost[-1] * scheme.evaluator.cost(len(cost) - 1) / scheme.cost(len(cost) - 1)
        savings = divide(alone, (np.sqrt(table.variance.T) @ np.sqrt(cost)) ** 2, np.inf)
        columns = {"fine_mean": (mean, "value"), "fine_variance": (variance, "sum"), "consistency": (gap, "norm")}
        details = {name: layout.unravel(*column) for name, column in columns.items()}
        details |= {"warnings": warnings, "saving": savings.min()}
        return dataclasses.replace(result, converged=True, details=details), []
