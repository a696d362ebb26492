"""Elfverson, Hellman and Målqvist's estimator of a failure probability, with the paper's bounds on its errors."""

import dataclasses
import math

import numpy as np

from jaxmlmc.common.layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.control.decide import BIAS_SHARE
from jaxmlmc.control.design import Addition, Allowance, Assessment, Counts, Design, Goal, Pace, Prospects, Stop, Summary
from jaxmlmc.control.target import Target
from jaxmlmc.designs import ahead
from jaxmlmc.designs.selective.crossings import Crossings
from jaxmlmc.designs.selective.refiner import OCTAVE, PILOT_STREAM, SAFETY, Refiner
from jaxmlmc.designs.telescope.index_set import PATIENCE, finest_level
from jaxmlmc.model import is_exact
from jaxmlmc.plan import as_counts
from jaxmlmc.result import Levels, Rates
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.arrays import divide
from jaxmlmc.stats.estimand import Table
from jaxmlmc.stats.rates import Bias, fitted_order
from jaxmlmc.stats.tallies import AHEAD, Name, Tallies, spent

_FIRST = 10  # the paper's N: level l starts with N * 2**l outcomes
_CALIBRATION = 48  # pilot outcomes that estimate a bound: their mean square is then known to a fifth
_AUDIT = 8  # pilot outcomes that test a given bound: enough to notice one in the wrong units
_LEAK = 0.25  # of the error, that outcomes outside the bound may cause: it adds 3% to the RMSE
_WIDENINGS = 8  # doublings of an estimated bound, after which no bound is likely to hold
_FEWEST_DEGREES = 3  # with no event seen, the 95% interval then reaches 3 / n, and with a few it is about Poisson's
_PLENTY = 16  # crossings beside which the one that is assumed no longer matters


@dataclasses.dataclass(frozen=True, kw_only=True)
class Refinement(Assessment):
    """A row is a level, which all outcomes with that top level or a higher one are samples of.

    Attributes:
        decay: The factor by which the error falls per level; 0 if the top level is exact.
        solve: The cost of one solve on each level, and on the next if there is one.
        leaks: Whether errors beyond the bound cause a bias that matters.
        surprise: The bias that a look ahead has shown, beyond what the crossings suggest.
        escaped: The part of that from outcomes which the bound had decided, and which no level will therefore mend.
    """

    crossings: Crossings
    decay: float
    solve: np.ndarray
    leaks: bool
    surprise: np.ndarray
    escaped: np.ndarray


class Selective(Design[Refinement]):
    """A pilot, and then one stream for each top level. ``layout`` is that of the thresholds."""

    method = "failure_probability"
    pace = Pace(pilot=_FIRST, slack=0.02, pilots_rare_events=False)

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

    def stream(self, name: Name) -> Stream | Composite:
        return self.refiner.stream(name)

    def sample_cost(self, now: Refinement, name: Name) -> float:
        """On average. The share of the outcomes that reach a new level falls with the bound."""
        if name[0] == AHEAD:
            return ahead.cost(self.model, *ahead.ends(name, 1)) * now.solve[0] / self.refiner.cost(0)
        following = now.crossings.refined[-1] * now.decay * now.solve[-1]
        share = now.crossings.events.solved / now.count
        return float(np.r_[share * now.solve[: len(share)], following][: name[1] + 1].sum())

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        pilots, first = self._first_counts(target)
        if PILOT_STREAM not in tallies:
            return {PILOT_STREAM: pilots}
        names = _widest(tallies)
        calibrated = self.refiner.calibrate(tallies[PILOT_STREAM].moments)
        codes = names[0][2:] if names else calibrated
        if target.samples is not None:
            return {name: tally.drawn for name, tally in tallies.items() if name not in names} | _named(first, codes)
        if len(names) < len(first):
            return {name: count for name, count in _named(first, codes).items() if name not in tallies}
        if self.refiner.estimated and (now := self.assess(tallies, target)).leaks:  # start again with twice the bound
            price = 3 * spent(tallies) + first @ now.solve.cumsum()[: len(first)]
            if codes[0] < calibrated[0] + _WIDENINGS * OCTAVE and price < (target.budget or math.inf):
                return _named(first, (codes[0] + OCTAVE, codes[1]))
        return {}

    def _first_counts(self, target: Target) -> tuple[int, np.ndarray]:
        """Outcomes for the pilot and for the first levels. They take a quarter of any budget at most."""
        pilots = _CALIBRATION if self.refiner.estimated else _AUDIT
        depth = self.refiner.pilot_levels
        first = _FIRST * 2.0 ** np.minimum(np.arange(self.levels if is_exact(self.model.model) else depth), 2)
        if target.samples is not None and len(first := np.array(as_counts(target.samples, 2), float)) > self.levels:
            raise ValueError(f"samples has {len(first)} counts, but there are only {self.levels} levels")
        if target.budget is None:
            return pilots, first
        worst = np.cumsum([self.refiner.cost(j) for j in range(max(len(first), depth))])
        pilot_cost, worst = worst[depth - 1], worst[: len(first)]
        if target.samples is None:
            share = min(0.25 if self.model.measured else target.budget / 4 / (pilots * pilot_cost + first @ worst), 1)
            pilots = max(int(pilots * share), pilots // 4)
            first = np.maximum(np.floor(first * share), 2)
        if not self.model.measured:
            target.afford(pilots * pilot_cost + first @ worst, "the first outcomes if all are refined")
        return pilots, first

    def can_assess(self, tallies: Tallies) -> bool:
        return bool(_widest(tallies))

    def assess(self, tallies: Tallies, target: Target) -> Refinement:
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
        surprise, escaped = self._surprise(found, size, _LEAK * error, tallies)
        stalled = found.stalled & (len(names) >= PATIENCE and decay > 0)
        return Refinement(
            rows=names,
            table=Table(found.value, found.mean, variance, divide(found.central(4), variance**2), 0 * size),
            value=found.value,
            variance=found.variance,
            count=found.count,
            cost=found.refined * solve[: len(names)],
            bias=Bias(np.maximum(size, surprise), found.bias(decay, discount=2.5), divide(1.0, decay, np.inf), stalled),
            kurtosis=0 * variance,
            crossings=found,
            decay=decay,
            solve=solve,
            surprise=surprise,
            escaped=escaped,
            leaks=bool((found.leak > _LEAK * error).any()),
        )

    def _surprise(self, found: Crossings, bias: Array, allowed: Array, tallies: Tallies) -> tuple[Array, Array]:
        surprise = 0 * bias
        escaped = 0 * bias
        top = self.refiner.origin + len(found.count) - 1
        for name, tally in tallies.items():
            if name[0] == AHEAD and name[1] <= top and (count := tally.moments.count) > 1:
                row = name[1] - self.refiner.origin
                move, leak = tally.moments.mean
                stderr = np.sqrt(tally.moments.variance / count)
                usual = np.sqrt(4 * found.guarded(found.up + found.down)[row] / count) + 1 / count
                if top < name[2]:
                    left = move - found.mean[row + 1 :].sum(0)
                    surprise = np.maximum(surprise, ahead.unexplained(left, stderr[0], usual, 1.5 * bias))
                escaped = np.maximum(escaped, ahead.unexplained(leak, stderr[1], np.sqrt(allowed / count), allowed))
        return surprise * (escaped == 0), escaped * self.refiner.selective

    def look_ahead(self, now: Refinement, tallies: Tallies, allowance: Allowance) -> list[list[Counts]]:
        top, codes = self._top(now), now.rows[0][2:]
        if any(name[0] == AHEAD and name[1] >= top - 1 and name[2] > top for name in tallies) or len(now.rows) < 2:
            return []
        last = Stream.of_output(self.model, top, PILOT_STREAM)
        pace = now.solve[0] / self.refiner.cost(0)
        options = ahead.candidates(last, 0, self.refiner.origin + self.levels - 1, allowance, pace, 0)
        return [[{(*name, *codes): count for name, count in option.items()} for option in options]]

    def _top(self, now: Refinement) -> int:
        return self.refiner.origin + len(now.rows) - 1

    def summarise(self, now: Refinement, tallies: Tallies) -> Summary:
        found = now.crossings
        pilot = tallies[PILOT_STREAM].moments
        base = self.model.model.refinement
        audited = int(np.rint(pilot.count * pilot.mean[:, 2].sum()))
        details = {"refinement": found.table, "contradictions": int(found.events.contradictions.sum()) + audited}
        details["min_level"] = self.refiner.origin
        if self.refiner.error_bound != "model":
            details["error_bound"] = np.array([self.refiner.bound(now.rows[0], j) for j in range(len(now.rows))])
        cost = np.array([tallies[name].spent / tallies[name].drawn for name in now.rows])
        moved, count = (found.up + found.down)[1:], found.count[1:, None]
        alpha, beta = (fitted_order(x, np.sqrt(moved) / count, base) for x in (abs(found.mean[1:]), moved / count))
        summary = Summary(
            value=now.value,
            stderr=now.stderr,
            bias=np.maximum(found.bias(now.decay), now.surprise) + found.leak + now.escaped,
            samples=found.drawn,
            levels=Levels(*now.table[1:4], cost),
            rates=Rates(alpha, beta, -fitted_order(cost[1:, None], 0 * count, base)[0]),
            degrees=_FEWEST_DEGREES + 4 * found.count[0] * np.minimum(now.value, 1 - now.value),
            details=details,
            bounds=((0.0, 1.0),),
            labels=tuple(map(str, range(self.refiner.origin, self._top(now) + 1))) if self.refiner.origin else None,
        )
        refinements = int(found.solved[1:].sum() + pilot.count * (len(pilot.mean) - 1))
        return self._reviewed(summary, now, refinements, is_broken=now.leaks or audited > 0)

    def _reviewed(self, summary: Summary, now: Refinement, refinements: int, *, is_broken: bool) -> Summary:
        """With what the run has shown of the bound, of rounding, and of events that it never saw."""
        found = now.crossings
        count = summary.details["contradictions"]
        is_selective = self.refiner.selective
        notes, doubts, objections = list[str](), list[str](), list[str]()
        if len(now.rows) == 1 < self.levels:
            notes.append("one level says nothing of the bias")
        if found.unseen.any():
            notes.append(
                f"all {found.count[0]:,.0f} outcomes were on one side of {'the' if found.unseen.all() else 'a'} "
                f"threshold, so the other side has a probability below about {3 / found.count[-1]:.1g}"
            )
        seen = f"{count:,} of {refinements:,} refinements contradict the error bound"
        if self.refiner.estimated and not now.leaks:
            notes.append(f"the error bound is estimated, with a safety factor of at least {SAFETY:g}")
            notes += [f"{seen}, which the bias allows for"] if count else []
        elif count or now.leaks:
            harm = "Outcomes may have been left on the wrong side of the threshold; give a larger error_bound"
            harm = harm if is_selective else "Selective refinement would be biased"
            said = objections if is_selective and is_broken else doubts
            said.append(f"{seen}: they changed the value by more than it allows. {harm}")
        if now.escaped.any():
            objections.append(
                "outcomes that the error bound had decided cross the threshold on much finer levels, so the coarse "
                "levels miss a part of the problem; give a larger error_bound, or a higher min_level in the model"
            )
        if (found.rounding > np.hypot(summary.stderr, summary.bias) / 2).any():
            objections.append(
                f"rounding near the threshold may move the probability by {found.rounding.max():.1g}; subtract the "
                'offset from the output, or compute in float64, with jax.config.update("jax_enable_x64", True)'
            )
        return dataclasses.replace(summary, notes=notes, doubts=doubts, objections=objections)

    def allocate(self, now: Refinement, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        """The fewest new outcomes that give the best nested counts. One that is drawn keeps its top level."""
        counts = allocate(now.variance / allowed, now.cost, least, budget=now.cost_with(budget), nested_from=0)
        short = np.maximum.accumulate(np.maximum(counts - now.count, 0)[::-1])[::-1]
        return now.by_row(now.crossings.drawn + np.ceil(-np.diff(short, append=0)))

    def affordable(self, now: Refinement, counts: Counts, left: float) -> Counts:
        """As much as could be paid even if no outcome were decided early.

        The top levels go first, while the share of the others is still there to cover that risk.
        """
        drawn = now.by_row(now.crossings.drawn)
        worst = now.solve.cumsum()
        fitting = {}
        for name in sorted(counts, reverse=True):
            more = min(counts[name] - drawn.get(name, 0), left * (1 - 1e-12) // worst[name[1]])
            if more >= (1 if name in drawn else 2):
                fitting[name], left = drawn.get(name, 0) + more, left - more * worst[name[1]]
        if not fitting and counts.keys() == drawn.keys() and counts != drawn and len(counts) > 1:
            return self.affordable(now, dict.fromkeys(now.rows[:-1], math.inf), left)
        return fitting

    def least_cost(self, now: Refinement, tolerance: np.ndarray) -> float:
        """A level that few outcomes have needed may be needed by none."""
        solved = now.crossings.events.solved
        share = np.maximum(solved - 2 * np.sqrt(solved * (1 - solved / now.count)), 1e-9) / now.count
        cost = share * now.solve[: len(share)]
        return float(allocate(divide(now.variance, tolerance**2), cost, np.ones(len(cost)), nested_from=0) @ cost)

    def emphasis(self, now: Refinement) -> np.ndarray:
        return np.ones(self.layout.size)

    def prospects(self, now: Refinement, goal: Goal) -> Prospects | None:
        """One more level; or more outcomes, where the bias is large only because so few crossings have been seen."""
        found, top = now.crossings, now.rows[-1]
        bias = now.bias.least if goal.is_early else now.bias.size
        bias = found.bias(now.decay, discount=0.5) if goal.is_budget else bias
        has_finer = len(now.solve) > len(now.rows) and now.decay > 0
        is_large = bias > BIAS_SHARE * goal.unit
        is_real = (np.maximum(found.up, found.down)[-1] >= _PLENTY) | (found.leak > bias / 2)
        is_real |= now.surprise > 0
        is_real |= has_finer & (found.bias(now.decay, discount=0) > BIAS_SHARE * goal.unit)
        if not (goal.is_budget or goal.is_early or (is_large & is_real).any()) and is_large.any():
            addition = Addition(top, now.count[-1] / 2)
            later = 0 * bias
            effort = now.effort
        elif has_finer:
            addition = Addition(("level", top[1] + 1, *top[2:]), max(_FIRST, now.count[-1] // 4))
            last = np.abs(now.variance[-1]) * now.cost[-1] * now.solve[-1] / now.solve[-2]
            later = bias * now.decay * (now.surprise == 0)
            effort = now.effort + np.sqrt(last) * now.decay
        else:
            return None
        return Prospects(
            np.array([bias, later]),
            np.array([now.effort, effort]),
            np.array([0, now.solve.sum() if goal.is_budget else self.sample_cost(now, addition.name)]),
            lambda _: [addition],
            self.divergence(now) if self.model.model.max_level is None else None,
        )

    def limit(self, now: Refinement) -> tuple[str, str]:
        return f"level {self._top(now)} leaves", super().limit(now)[1]

    def divergence(self, now: Refinement) -> Stop | None:
        message = (
            f"outcomes cross the threshold as often at level {self._top(now)} as on coarse levels, so the model "
            "does not seem to converge, or its levels are not coupled; check it with ml.diagnose, or set max_level to "
            "look further"
        )
        return Stop(False, message) if now.bias.stalled.any() else None


def _widest(tallies: Tallies) -> list[Name]:
    """The streams that count: those with the widest bound so far."""
    codes = max((name[2:] for name in tallies if name[0] == "level"), default=())
    return sorted(name for name in tallies if name[0] == "level" and name[2:] == codes)


def _named(counts: np.ndarray, codes: tuple[int, ...]) -> dict[Name, float]:
    return {("level", top, *codes): count for top, count in enumerate(counts)}
