"""Elfverson, Hellman and Målqvist's estimator of a failure probability, with the paper's bounds on its errors."""

import dataclasses
import math

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.control.design import Design, SamplingRules
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.control.running_estimate import Counts, Goal, LevelSets, NewSamples
from jaxmlmc.control.target import Target
from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.selective.outcome_refiner import OCTAVE, PILOT_STREAM, Refiner
from jaxmlmc.designs.selective.selective_estimate import SelectiveEstimate, with_remarks
from jaxmlmc.designs.selective.threshold_crossings import Crossings
from jaxmlmc.designs.telescope.index_set import PATIENCE, finest_level
from jaxmlmc.model import is_exact
from jaxmlmc.plan import as_counts
from jaxmlmc.result import Levels, Rates
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.sampling.true_costs import TrueCost, is_timed
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.convergence_rates import PRIOR_ORDER, Bias, fitted_order
from jaxmlmc.stats.estimand import LevelStatistics, Traits
from jaxmlmc.stats.level_choices import USUAL_BIAS_SHARE
from jaxmlmc.stats.named_statistics import Mean
from jaxmlmc.stats.paired_corrections import HIGHEST_UNCONFIRMED_ORDER
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies, spent

_FIRST = 10  # the paper's N: level l starts with N * 2**l outcomes
_CALIBRATION = 48  # pilot outcomes that estimate a bound: their mean square is then known to a fifth
_AUDIT = 8  # pilot outcomes that test a given bound: enough to notice one in the wrong units
_LEAK = 0.25  # of the error, that outcomes outside the bound may cause: it adds 3% to the RMSE
_WIDENINGS = 8  # doublings of an estimated bound, after which no bound is likely to hold
_FEWEST_DEGREES = 3  # with no event seen, the 95% interval then reaches 3 / n, and with a few it is about Poisson's
_PLENTY = 16  # crossings beside which the one that is assumed no longer matters


class _MeanOfIndicators(Mean):
    """A probability has an error bar however heavy the tail of the output is."""

    traits = Traits(finite_moment=0, is_homogeneous=True)


class SelectiveRefinement(Design[SelectiveEstimate]):
    """A pilot, and then one stream for each top level. ``layout`` is that of the thresholds."""

    method = "failure_probability"
    statistic = _MeanOfIndicators()
    rules = SamplingRules(pilot=_FIRST, slack=0.02)

    def __init__(self, refiner: Refiner, layout: Layout) -> None:
        self.refiner, self.model, self.layout = refiner, refiner.model, layout
        self.levels = finest_level(self.model.model.refinement, self.model.model.max_level) + 1 - refiner.origin
        if self.model.has_layout:
            refiner.check_layout()

    @property
    def settings(self) -> dict[str, PyTree]:
        refiner, kind = self.refiner, self.refiner.error_bound
        return {
            "method": self.method,
            "threshold": refiner.thresholds.tolist(),
            "tail": "upper" if refiner.upper else "lower",
            "selective": refiner.selective,
            **({"min_level": refiner.origin} if refiner.origin else {}),
            "error_bound": [refiner.bound(PILOT_STREAM, j) for j in range(refiner.pilot_levels)]
            if callable(kind)
            else kind,
        }

    def stream(self, name: StreamName) -> Stream | Composite:
        return self.refiner.stream(name)

    def sample_cost(self, estimate: SelectiveEstimate, name: StreamName) -> float:
        """On average. The share of the outcomes that reach a new level falls with the bound."""
        if name.kind == AHEAD:
            return (
                look_ahead.cost(self.model, *look_ahead.ends(name, 1), estimate.true_cost)
                * estimate.solve[0]
                / self.refiner.cost(0)
            )
        following = estimate.crossings.refined[-1] * estimate.decay * estimate.solve[-1]
        share = estimate.crossings.events.solved / estimate.count
        return float(np.r_[share * estimate.solve[: len(share)], following][: name.numbers[0] + 1].sum())

    def true_cost(self, tallies: Tallies) -> TrueCost:
        levels = max(len(_widest(tallies)), self.refiner.pilot_levels)
        finest = (self.refiner.origin + levels - 1,)
        if self.model.model.coupled is not None:  # Its pairs are never run here, so they are not traced for their cost.
            return TrueCost(self.model, finest)
        return TrueCost.learn(self.model, finest)

    def in_true_costs(self, estimate: SelectiveEstimate, true_cost: TrueCost) -> SelectiveEstimate:
        solve = np.array([true_cost(self.refiner.origin + j) for j in range(len(estimate.solve))])
        cost = estimate.crossings.refined * solve[: len(estimate.terms)]
        return dataclasses.replace(estimate, solve=solve, cost=cost, true_cost=true_cost)

    def guards(self) -> list[Guard]:
        return [_FinerLevels(self)]

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        pilots, first = self._first_counts(target, tallies)
        if PILOT_STREAM not in tallies:
            return {PILOT_STREAM: 2 if is_timed(self.model) and target.samples is None else pilots}
        if len(tallies) == 1 and tallies[PILOT_STREAM].drawn < pilots:
            return {PILOT_STREAM: pilots}
        names = _widest(tallies)
        # A bound that falls too slowly costs little where levels are cheap, so there a pilot is not believed so far.
        is_dear = target.samples is None and self.true_cost(tallies).is_dear
        highest_order = HIGHEST_UNCONFIRMED_ORDER if is_dear else PRIOR_ORDER
        calibrated = self.refiner.calibrate(tallies[PILOT_STREAM].moments, highest_order)
        codes = names[0].numbers[1:] if names else calibrated
        if target.samples is not None:
            return {name: tally.drawn for name, tally in tallies.items() if name not in names} | _named(first, codes)
        if len(names) < len(first):
            return {name: count for name, count in _named(first, codes).items() if name not in tallies}
        if (
            self.refiner.estimated and (estimate := self.assess(tallies, target)).leaks
        ):  # start again with twice the bound
            price = 3 * spent(tallies) + first @ estimate.solve.cumsum()[: len(first)]
            if codes[0] < calibrated[0] + _WIDENINGS * OCTAVE and price < (target.budget or math.inf):
                return _named(first, (codes[0] + OCTAVE, codes[1]))
        return {}

    def _first_counts(self, target: Target, tallies: Tallies) -> tuple[int, np.ndarray]:
        """Outcomes for the pilot and for the first levels. They take a quarter of any budget at most."""
        pilots = _CALIBRATION if self.refiner.estimated else _AUDIT
        depth = self.refiner.pilot_levels
        first = _FIRST * 2.0 ** np.minimum(np.arange(self.levels if is_exact(self.model.model) else depth), 2)
        if target.samples is not None and len(first := np.array(as_counts(target.samples, 2), float)) > self.levels:
            raise ValueError(f"samples has {len(first)} counts, but there are only {self.levels} levels")
        usual = pilots
        if target.samples is None and self.true_cost(tallies).is_dear:
            pilots //= 4
        if target.budget is None:
            return pilots, first
        worst = np.cumsum([self.refiner.cost(j) for j in range(max(len(first), depth))])
        pilot_cost, worst = worst[depth - 1], worst[: len(first)]
        if target.samples is None:
            share = min(0.25 if self.model.measured else target.budget / 4 / (pilots * pilot_cost + first @ worst), 1)
            pilots = max(int(pilots * share), usual // 4)
            first = np.maximum(np.floor(first * share), 2)
        if not self.model.measured:
            target.afford(pilots * pilot_cost + first @ worst, "the first outcomes if all are refined")
        return pilots, first

    def can_assess(self, tallies: Tallies) -> bool:
        return bool(_widest(tallies))

    def assess(self, tallies: Tallies, target: Target) -> SelectiveEstimate:
        names = _widest(tallies)
        found = Crossings.of([tallies[name] for name in names], self.layout.size)
        solve = np.array([self.refiner.cost(j) for j in range(min(len(names) + 1, self.levels))])
        if self.model.measured:
            solve = found.seconds_per_solve(np.array([tallies[name].spent for name in names]), solve)
        if target.has_tolerance:
            error = self.tolerance(target, np.minimum(found.value + 2 * found.stderr, 1))
        else:
            progress = spent(tallies) / target.budget if target.budget and not target.samples else 1
            error = found.stderr * math.sqrt(progress)
        decay = self.refiner.decay(names[-1], tallies[PILOT_STREAM].moments)
        variance = found.central(2)
        size = found.bias(decay) + np.minimum(found.leak, _LEAK * error)  # no level would cure a larger leak
        observed_bias, escaped = self._surprise(found, size, _LEAK * error, tallies)
        stalled = found.stalled & (len(names) >= PATIENCE and decay > 0)
        return SelectiveEstimate(
            terms=names,
            levels=LevelStatistics(found.value, found.mean, variance, divide(found.central(4), variance**2), 0 * size),
            value=found.value,
            variance=found.variance,
            count=found.count,
            cost=found.refined * solve[: len(names)],
            bias=Bias(
                np.maximum(size, observed_bias), found.bias(decay, discount=2.5), divide(1.0, decay, np.inf), stalled
            ),
            kurtosis=0 * variance,
            crossings=found,
            decay=decay,
            solve=solve,
            observed_bias=observed_bias,
            escaped=escaped,
            leaks=bool((found.leak > _LEAK * error).any()),
        )

    def _surprise(self, found: Crossings, bias: Array, allowed: Array, tallies: Tallies) -> tuple[Array, Array]:
        observed_bias = 0 * bias
        escaped = 0 * bias
        top = self.refiner.origin + len(found.count) - 1
        for name, tally in tallies.items():
            if name.kind == AHEAD and name.numbers[0] <= top and (count := tally.moments.count) > 1:
                row = name.numbers[0] - self.refiner.origin
                move, leak = tally.moments.mean
                stderr = np.sqrt(tally.moments.variance / count)
                usual = np.sqrt(4 * found.guarded(found.up + found.down)[row] / count) + 1 / count
                if top < name.numbers[1]:
                    left = move - found.mean[row + 1 :].sum(0)
                    observed_bias = np.maximum(
                        observed_bias, look_ahead.unexplained(left, stderr[0], usual, 1.5 * bias)
                    )
                escaped = np.maximum(
                    escaped, look_ahead.unexplained(leak, stderr[1], np.sqrt(allowed / count), allowed)
                )
        return observed_bias * (escaped == 0), escaped * self.refiner.selective

    def _top(self, estimate: SelectiveEstimate) -> int:
        return self.refiner.origin + len(estimate.terms) - 1

    def summarise(self, estimate: SelectiveEstimate, tallies: Tallies) -> Summary:
        found = estimate.crossings
        pilot = tallies[PILOT_STREAM].moments
        base = self.model.model.refinement
        audited = int(np.rint(pilot.count * pilot.mean[:, 2].sum()))
        details = {"refinement": found.table, "contradictions": int(found.events.contradictions.sum()) + audited}
        details["min_level"] = self.refiner.origin
        if self.refiner.error_bound != "model":
            details["error_bound"] = np.array(
                [self.refiner.bound(estimate.terms[0], j) for j in range(len(estimate.terms))]
            )
        cost = weighted = np.array([tallies[name].spent / tallies[name].drawn for name in estimate.terms])
        if (true_cost := self.true_cost(tallies)).differs and not self.model.measured:
            in_true_costs = self.in_true_costs(estimate, true_cost)
            weighted = details["true_cost"] = np.array([self.sample_cost(in_true_costs, row) for row in estimate.terms])
        moved, count = (found.up + found.down)[1:], found.count[1:, None]
        alpha, beta = (fitted_order(x, np.sqrt(moved) / count, base) for x in (abs(found.mean[1:]), moved / count))
        summary = Summary(
            value=estimate.value,
            stderr=estimate.stderr,
            bias=np.maximum(found.bias(estimate.decay), estimate.observed_bias) + found.leak + estimate.escaped,
            samples=found.drawn,
            levels=Levels(*estimate.levels[1:4], cost),
            rates=Rates(alpha, beta, -fitted_order(weighted[1:, None], 0 * count, base)[0]),
            degrees=_FEWEST_DEGREES + 4 * found.count[0] * np.minimum(estimate.value, 1 - estimate.value),
            details=details,
            bounds=((0.0, 1.0),),
            labels=tuple(map(str, range(self.refiner.origin, self._top(estimate) + 1)))
            if self.refiner.origin
            else None,
        )
        refinements = int(found.solved[1:].sum() + pilot.count * (len(pilot.mean) - 1))
        return with_remarks(
            summary, estimate, self.refiner, refinements, has_finer=len(estimate.terms) < self.levels, audited=audited
        )

    def allocate(
        self, estimate: SelectiveEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None
    ) -> Counts:
        """The fewest new outcomes that give the best nested counts. One that is drawn keeps its top level."""
        counts = allocate(
            estimate.variance / allowed, estimate.cost, least, budget=estimate.cost_with(budget), nested_from=0
        )
        short = np.maximum.accumulate(np.maximum(counts - estimate.count, 0)[::-1])[::-1]
        return estimate.by_term(estimate.crossings.drawn + np.ceil(-np.diff(short, append=0)))

    def affordable(self, estimate: SelectiveEstimate, counts: Counts, left: float) -> Counts:
        """As much as could be paid even if no outcome were decided early.

        The top levels go first, while the share of the others is still there to cover that risk.
        """
        drawn = estimate.by_term(estimate.crossings.drawn)
        worst = estimate.solve.cumsum()
        fitting = {}
        for name in sorted(counts, reverse=True):
            more = min(counts[name] - drawn.get(name, 0), left * (1 - 1e-12) // worst[name.numbers[0]])
            if more >= (1 if name in drawn else 2):
                fitting[name], left = drawn.get(name, 0) + more, left - more * worst[name.numbers[0]]
        if not fitting and counts.keys() == drawn.keys() and counts != drawn and len(counts) > 1:
            return self.affordable(estimate, dict.fromkeys(estimate.terms[:-1], math.inf), left)
        return fitting

    def least_cost(self, estimate: SelectiveEstimate, tolerance: np.ndarray) -> float:
        """A level that few outcomes have needed may be needed by none."""
        solved = estimate.crossings.events.solved
        share = np.maximum(solved - 2 * np.sqrt(solved * (1 - solved / estimate.count)), 1e-9) / estimate.count
        cost = share * estimate.solve[: len(share)]
        return float(allocate(divide(estimate.variance, tolerance**2), cost, np.ones(len(cost)), nested_from=0) @ cost)

    def emphasis(self, estimate: SelectiveEstimate) -> np.ndarray:
        return np.ones(self.layout.size)

    def level_sets(self, estimate: SelectiveEstimate, goal: Goal) -> LevelSets | None:
        """One more level; or more outcomes, where the bias is large only because so few crossings have been seen."""
        found, top = estimate.crossings, estimate.terms[-1]
        bias = estimate.bias.least if goal.is_early else estimate.bias.size
        bias = found.bias(estimate.decay, discount=0.5) if goal.is_budget else bias
        has_finer = len(estimate.solve) > len(estimate.terms) and estimate.decay > 0
        is_large = bias > USUAL_BIAS_SHARE * goal.unit
        is_real = (np.maximum(found.up, found.down)[-1] >= _PLENTY) | (found.leak > bias / 2)
        is_real |= estimate.observed_bias > 0
        is_real |= has_finer & (found.bias(estimate.decay, discount=0) > USUAL_BIAS_SHARE * goal.unit)
        if not (goal.is_budget or goal.is_early or (is_large & is_real).any()) and is_large.any():
            addition = NewSamples(top, estimate.count[-1] / 2)
            later = 0 * bias
            effort = estimate.sum_sqrt_variance_cost
        elif has_finer:
            addition = NewSamples(
                StreamName("level", top.numbers[0] + 1, *top.numbers[1:]), max(_FIRST, estimate.count[-1] // 4)
            )
            last = np.abs(estimate.variance[-1]) * estimate.cost[-1] * estimate.solve[-1] / estimate.solve[-2]
            later = bias * estimate.decay * (estimate.observed_bias == 0)
            effort = estimate.sum_sqrt_variance_cost + np.sqrt(last) * estimate.decay
        else:
            return None
        return LevelSets(
            np.array([bias, later]),
            np.array([estimate.sum_sqrt_variance_cost, effort]),
            np.array([0, estimate.solve.sum() if goal.is_budget else self.sample_cost(estimate, addition.name)]),
            lambda _: [addition],
            self.divergence(estimate) if self.model.model.max_level is None else None,
        )

    def limit(self, estimate: SelectiveEstimate) -> tuple[str, str]:
        return f"level {self._top(estimate)} leaves", super().limit(estimate)[1]

    def divergence(self, estimate: SelectiveEstimate) -> Stop | None:
        message = (
            f"outcomes cross the threshold as often at level {self._top(estimate)} as on coarse levels, so the model "
            "does not seem to converge, or its levels are not coupled; check it with ml.diagnose, or look further, "
            "with model.replace(max_level=...)"
        )
        return Stop(False, message) if estimate.bias.stalled.any() else None


class _FinerLevels(look_ahead.LookAhead[SelectiveEstimate]):
    """Solves a few outcomes past the top level, whether or not the bound has decided them."""

    def __init__(self, design: SelectiveRefinement) -> None:
        self.design = design

    def frontiers(self, estimate: SelectiveEstimate, tallies: Tallies) -> list[look_ahead.Frontier]:
        design, refiner = self.design, self.design.refiner
        top, limit = refiner.origin + len(estimate.terms) - 1, refiner.origin + design.levels - 1
        looks = (name for name, tally in tallies.items() if name.kind == AHEAD and tally.drawn)
        has_looked = any(name.numbers[0] >= top - 1 and name.numbers[1] > top for name in looks)
        last = Stream.of_output(design.model, top, PILOT_STREAM)
        if not refiner.origin < top < limit or not look_ahead.wants_a_look(last, tallies, 0, has_looked=has_looked):
            return []
        unit = estimate.solve[0] / refiner.cost(0)
        return [
            look_ahead.Frontier(last, 0, limit, design.true_cost(tallies), unit, suffix=estimate.terms[0].numbers[1:])
        ]


def _widest(tallies: Tallies) -> list[StreamName]:
    """The streams that count: those with the widest bound so far."""
    codes = max((name.numbers[1:] for name in tallies if name.kind == "level"), default=())
    return sorted(name for name in tallies if name.kind == "level" and name.numbers[1:] == codes)


def _named(counts: np.ndarray, codes: tuple[int, ...]) -> dict[StreamName, float]:
    return {StreamName("level", top, *codes): count for top, count in enumerate(counts)}
