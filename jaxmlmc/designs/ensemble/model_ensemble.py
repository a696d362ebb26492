"""An ensemble of models: a pilot of all of them, and then groups of them on common outcomes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Level, PyTree
from jaxmlmc.control import constant_outputs
from jaxmlmc.control.design import Design, SamplingRules
from jaxmlmc.control.pilot_samples import RARE_PILOT, rare_pilot
from jaxmlmc.control.run_summary import Summary
from jaxmlmc.control.running_estimate import Counts, Estimate
from jaxmlmc.control.stop_reasons import COST_LIMIT
from jaxmlmc.control.target import Target
from jaxmlmc.designs.ensemble import control_variate_statistics
from jaxmlmc.designs.ensemble.ensemble_members import Members, known_covariance
from jaxmlmc.designs.statistic_choice import resolve
from jaxmlmc.result import Levels
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.statistic import StatisticLike
from jaxmlmc.stats import model_groups
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.cautious_variances import upper_variance
from jaxmlmc.stats.convergence_rates import Bias
from jaxmlmc.stats.delta_method import level_statistics
from jaxmlmc.stats.estimand import LevelStatistics, Noise
from jaxmlmc.stats.model_groups import Group, GroupCounts, Weights
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies

_PILOT, _PILOT_PER_MODEL = 32, 8  # the first pilot, which gives a correlation to about a fifth of what it leaves
_SPARE = 3  # pilot samples beyond one for each model, without which the fitted weights have no finite variance
_ROUNDING = 1 - 1e-9  # keeps a sum of costs within the budget


class Estimator(NamedTuple):
    """What sets one ensemble method apart: see ``stats.nested`` and ``stats.blue``."""

    method: str
    weights: Callable[[np.ndarray, GroupCounts], Weights]
    plan: Callable[[np.ndarray, np.ndarray, GroupCounts, float | None], dict[Group, float]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Combination(Estimate):
    """A row is a group of models. ``table`` has one row, for all the runs of the first model."""

    moments: dict[Group, Moments]
    covariance: np.ndarray
    weights: Weights
    warnings: Sequence[str]


class ModelEnsemble(Design[Combination]):
    """The mean of the first model, as a weighted sum of the means of all models in all groups."""

    rules = SamplingRules(stage=math.inf)  # The pilot of all models grows in stages of its own.

    def __init__(
        self, estimator: Estimator, members: Members, target: Target, covariance: PyTree, statistic: StatisticLike
    ) -> None:
        self.estimator = estimator
        self.method = estimator.method
        self.members = members
        self.costs = members.costs
        self.model = members.all[0][0]
        self.known = None if covariance is None else known_covariance(covariance, len(members))
        self.statistic = resolve(statistic, self.model, of_means=True)
        if self.known is not None and statistic != "mean":
            raise ValueError("covariance is that of the outputs, so it serves the mean only; leave it out")
        self.fixed = None if target.samples is None else members.by_group(target.samples, self.method != "mfmc")
        self.pilot = tuple(sorted(set[int]().union(*self.fixed) if self.fixed else range(len(members))))
        if self.model.has_layout:
            self._check_covariance()

    def _check_covariance(self) -> None:
        if self.known is not None and len(self.known) != self.layout.size:
            raise ValueError(
                f"covariance must have one matrix for each of the {self.layout.size} real outputs, on its first two "
                f"axes; got {len(self.known)}"
            )

    @property
    def settings(self) -> dict[str, PyTree]:
        return {"method": self.method, "costs": self.costs.tolist(), "covariance": self.known is not None} | (
            super().settings if self.statistic.name != "mean" else {}
        )

    def stream(self, name: StreamName) -> Stream:
        return self.members.stream(name, self.statistic)

    def typical_level(self, target: Target) -> Level:
        return self.members.all[0][1]

    def sample_cost(self, estimate: Estimate, name: StreamName) -> float:
        return float(self.costs[list(name.numbers)].sum())

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        pilot = self.pilot
        least = len(self.pilot) + _SPARE
        each = self.costs.sum()
        if self.fixed is not None:
            target.afford(model_groups.price(self.fixed, self.costs), "these samples")
            if self.known is None and self.fixed.get(pilot, 0) < least:
                raise ValueError(f"samples must run the models {pilot} together {least} times, or give covariance")
            return _named(self.fixed)
        if tallies:
            return {}
        budget = (target.budget or math.inf) * _ROUNDING
        if self.known is None:
            target.afford(least * each, f"the pilot, {least} runs of every model")
            rare = min(rare_pilot(self.stream(StreamName("models", *pilot))), budget / 16 / each)
            return _named(
                {pilot: max(min(max(_PILOT, _PILOT_PER_MODEL * len(pilot), rare), budget / 2 / each) // 1, least)}
            )
        target.afford(2 * each, "2 runs of every model")
        return _named({pilot: 2} if target.has_tolerance else self._plan(self.known, self.known[:, 0, 0], {}, budget))

    def assess(self, tallies: Tallies, target: Target) -> Combination:
        """Weights come from the pilot, but each group's variance from its own samples, so poor weights show."""
        self._check_covariance()
        rows = sorted(tallies, key=lambda name: name.numbers != self.pilot)
        layout = self.model.layout
        moments = {name.numbers: tallies[name].moments for name in rows}
        kept, count = np.array([[tallies[name].moments.count, tallies[name].drawn] for name in rows]).T
        best = self._pooled(moments, 0)
        alone = self.statistic.read(best.mean, Noise(best.covariance / best.count, 0 * best.mean, best.count))
        own, covariance = self._covariances(moments, alone.gradient)
        by_column = self.estimator.weights(
            control_variate_statistics.for_weights(covariance), dict(zip(moments, kept, strict=True))
        )
        total, noise = control_variate_statistics.totals(moments, by_column)
        reading = self.statistic.read(total, Noise(noise, 0 * total, best.count))
        if not np.array_equal(reading.gradient, alone.gradient):
            own, covariance = self._covariances(moments, reading.gradient)

        def by_entry(x: np.ndarray) -> np.ndarray:
            """From the statistic's rows and columns."""
            return x.reshape(-1, *x.shape[2:])[self.statistic.select(layout)]

        value, covariance, rows_of = by_entry(reading.value), by_entry(covariance), np.ones((len(reading.value), 1, 1))
        weights = {group: by_entry(rows_of * weight) for group, weight in by_column.items()}
        seen = np.stack(
            [model_groups.spread(weights[g], by_entry(own[g])) if g in own else np.zeros_like(value) for g in moments]
        )
        kurtosis = np.stack([by_entry(rows_of[..., 0] * self._kurtosis(each, len(g))) for g, each in moments.items()])
        variance, warnings = self._guarded(
            seen, model_groups.predicted(weights, covariance), kurtosis, kept[:, None], weights
        )
        table = self._table(best)._replace(
            interpolation_error=by_entry(reading.interpolation_error + np.zeros_like(reading.value)),
            better_placement=reading.better_placement,
        )
        return Combination(
            terms=rows,
            levels=table,
            value=value,
            variance=variance * (count / kept)[:, None],
            count=count,
            cost=np.array([self.costs[list(g)].sum() for g in moments]),
            bias=Bias.none(value),
            kurtosis=kurtosis * (self.known is None),
            moments=moments,
            covariance=covariance,
            weights=weights,
            warnings=warnings,
        )

    def _covariances(self, moments: dict[Group, Moments], gradient: np.ndarray) -> tuple[dict, np.ndarray]:
        """Within each group, and of all models. The statistic's rows and columns are the first two axes."""
        rounding = max(8 * self.model.layout.eps, 1e-14) if self.model.layout.eps else 1e-6
        own = {
            g: control_variate_statistics.covariance(each, len(g), gradient, rounding)
            for g, each in moments.items()
            if each.count > 1
        }
        if self.known is not None:
            return own, self.known[None]
        covariance = np.zeros((*own[self.pilot].shape[:2], len(self.members), len(self.members)))
        covariance[..., np.array(self.pilot)[:, None], np.array(self.pilot)] = own[self.pilot]
        return own, covariance

    def _kurtosis(self, moments: Moments, members: int) -> np.ndarray:
        tracked = (
            control_variate_statistics.feature(moments, members, number)
            for number, _ in self.statistic.accumulator.products(1)
        )
        return np.max([model_groups.kurtosis(each, members) for each in tracked], axis=0)

    def _table(self, moments: Moments) -> LevelStatistics:
        """Of one model alone."""
        with np.errstate(invalid="ignore"):  # a model that has not been run is all NaN
            return level_statistics(
                self.statistic,
                [self.statistic.accumulator.term(moments, 1)],
                [moments.count],
                moments,
                self.model.layout,
            )

    def _guarded(
        self, seen: np.ndarray, expected: np.ndarray, kurtosis: np.ndarray, count: np.ndarray, weights: Weights
    ) -> tuple[np.ndarray, list[str]]:
        """Each group's variance, from the one that its samples show and the one that the covariance predicts."""
        if self.known is None:  # weights that were fitted to the pilot look better on it than they are
            fitted = (weights[self.pilot][:, 1:] != 0).sum(1)
            optimism = ((count[0] - 1) / np.maximum(count[0] - 1 - fitted, 1)) ** 2
            return upper_variance(np.r_[seen[:1] * optimism, seen[1:]], kurtosis, count, expected * optimism), []
        noise = np.sqrt(np.maximum(kurtosis - 1, 2) / count)
        wrong = (seen > expected * (1.2 + 6 * noise) + 1e-3 * count * (expected / count).sum(0)) & (count > 8)
        doubt = (
            f"the samples of {self.layout.names(wrong.any(0))} vary more than covariance says, so the error bar "
            "follows the samples; check the order of its rows, or leave it out"
        )
        return np.where(wrong, seen, expected), [doubt] if wrong.any() else []

    def _pooled(self, moments: dict[Group, Moments], model: int) -> Moments:
        """The moments of one model's features over all its runs."""
        products = self.statistic.accumulator.products(1)
        shape = (self.statistic.accumulator.feature_count, self.statistic.columns(self.model.layout), 0)
        runs = (
            (each, control_variate_statistics.positions(each, len(g))[:, g.index(model)])
            for g, each in moments.items()
            if model in g
        )
        parts = (each.select(at.tolist(), products) for each, at in runs)
        return functools.reduce(Moments.merge, parts, Moments.of(np.zeros(shape), products))

    def summarise(self, estimate: Combination, tallies: Tallies) -> Summary:
        found = super().summarise(estimate, tallies)
        layout = self.layout
        models = range(len(self.members))
        drawn = {name.numbers: tally.drawn for name, tally in sorted(tallies.items())}
        tables = (self._table(self._pooled(estimate.moments, model)) for model in models)
        mean, variance, kurtosis = np.concatenate([table[1:4] for table in tables], axis=1)
        plain = estimate.covariance[:, 0, 0] * self.costs[0] / (estimate.count @ estimate.cost)
        details = {
            "groups": drawn,
            "weights": {group: layout.unravel(estimate.weights[group].T, "mean") for group in drawn},
            "covariance": layout.unravel(estimate.covariance.transpose(1, 2, 0), "sum"),
            "plain_stderr": layout.unravel(np.sqrt(plain), "norm"),
        }
        return dataclasses.replace(
            found,
            samples=model_groups.evaluations(drawn, len(models)),
            levels=Levels(mean, variance, kurtosis, self.costs),
            degrees=found.degrees if self.known is None else np.inf,
            details=details | self.statistic.checks.details(self._pooled(estimate.moments, 0)),
            labels=tuple(f"model {i}" for i in models),
            notes=self._notes(estimate),
            warnings=estimate.warnings,
            failed_checks=self.statistic.checks.too_few_samples(self._pooled(estimate.moments, 0)),
        )

    def _notes(self, estimate: Combination) -> list[str]:
        if self.known is not None or estimate.count[0] >= RARE_PILOT:
            return []
        pilot = estimate.moments[self.pilot]
        apart = [pilot.variance[0] + pilot.variance[i] - 2 * pilot.covariance[0, i] for i in range(len(self.pilot))]
        same = [
            model
            for model, x in zip(self.pilot, apart, strict=True)
            if model and (x <= 1e-12 * pilot.variance[0]).all()
        ]
        return [constant_outputs.missed(f"models 0 and {model} agreed", estimate.count[0]) for model in same[:1]]

    def allocate(self, estimate: Combination, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        """The plan rests on the covariance, so its goal is scaled by how much more the samples vary than that says."""
        expected = (1 / estimate.count) @ model_groups.predicted(estimate.weights, estimate.covariance)
        allowed = np.where(expected * estimate.stderr > 0, allowed * divide(expected, estimate.stderr**2, 1.0), np.inf)
        total = None if budget is None else (estimate.count @ estimate.cost + budget) * _ROUNDING
        counts = self._plan(estimate.covariance, allowed, dict(zip(estimate.moments, least, strict=True)), total)
        is_sized = self.known is not None or (budget is None and sum(counts.values()) > COST_LIMIT)
        return _named(counts if is_sized else self._longer_pilot(estimate, counts, budget or math.inf) or counts)

    def _plan(
        self, covariance: np.ndarray, allowed: np.ndarray, least: GroupCounts, total: float | None
    ) -> GroupCounts:
        live = np.isfinite(allowed) & (allowed > 0) & (covariance[:, 0, 0] > 0)
        scaled = covariance[live] / allowed[live, None, None] if live.any() else np.eye(len(self.costs))[None]
        return self.estimator.plan(scaled, self.costs, least, total)

    def _longer_pilot(self, estimate: Combination, counts: GroupCounts, left: float) -> GroupCounts:
        """Instead of ``counts``, if they are too dear to rest on this one.

        A pilot of ``n`` loses about ``models / n`` of the efficiency and takes ``n / runs`` of the cost, where ``runs``
        is what the whole cost would buy of it. Heavy tails, and an output that has not varied yet, call for more.
        """
        have = estimate.count[0]
        runs = model_groups.price(counts, self.costs) / self.costs.sum()
        kurtosis = estimate.kurtosis[0].max()
        wanted = (
            max(math.sqrt(4 * len(self.pilot) * runs), 5 * kurtosis) if estimate.covariance[:, 0, 0].any() else runs
        )
        # What the plan asks of this group anyway costs nothing, and keeps a noisy variance from overshooting.
        wanted = max(wanted, min(100 * kurtosis, counts[self.pilot] / 2))
        wanted = min(wanted, runs / 2, 8 * have, have + left / self.costs.sum() / 2) // 1
        return {self.pilot: wanted} if wanted > 1.25 * have else {}

    def least_cost(self, estimate: Estimate, tolerance: np.ndarray) -> float:
        """Groups that have not been tried may be far cheaper than those that have."""
        return 0.0

    def emphasis(self, estimate: Combination) -> np.ndarray:
        return np.sqrt(estimate.covariance[:, 0, 0])


def _named(counts: GroupCounts) -> Counts:
    return {StreamName("models", *group): count for group, count in counts.items()}
