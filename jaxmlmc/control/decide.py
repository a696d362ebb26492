"""The adaptive algorithm: from what the samples show so far, the next sample counts or the reason to stop.

Accuracy is raised in stages, so that no large sum is spent on the word of a small pilot. At each stage, levels are
added if that is predicted to be cheaper, and the variance gets whatever the bias leaves of the tolerance.
"""

import dataclasses
import functools
import itertools
import math

import numpy as np

from jaxmlmc.control import reasons, unvaried
from jaxmlmc.control.design import PILOT, RARE_PILOT, Addition, Allowance, Assessment, Counts, Design, Goal, Stop
from jaxmlmc.control.target import Target
from jaxmlmc.sampling.streams import Composite, Stream, plain_streams
from jaxmlmc.stats.guards import trusted_counts
from jaxmlmc.stats.tallies import AHEAD, Tallies, drawn, spent

BIAS_SHARE = 0.7
"""The most of the tolerance that bias may take while another level is to be had: about half of the squared error."""
FAINT = 0.1
"""A bias below this share of the tolerance is a hundredth of the squared error, and decides nothing."""
_HOPELESS_SHARE = 0.95  # a bias above this share of the tolerance would leave the variance less than a tenth
_MARGIN = 0.95  # of the allowed variance: room for what the estimates miss, and no last tiny rounds
_WORTH = 0.06  # the least saving for which the set of rows grows, since a row may take time to compile
_WORTH_IF_SHARED = 0.0  # a row that compiles nothing is added for any saving, and leaves less bias to be misjudged
_PILOTS_SHARE = 0.02  # of the whole cost, that the first samples of a new row may take
_EARLY_SHARE = 0.125  # of the whole cost, that may be spent in the same round that adds levels
_TIMING_SLACK = 0.08  # of a budget in seconds, that is left for a last round that takes longer than expected
_CHECKS_SHARE = 0.1  # of a run's cost, that a look ahead may take if it needs that to get far
_USUAL_SHARE = 0.2  # of that, which a check takes otherwise
COMPILATION = 1.5e9  # operations: a twentieth of a second, so that three levels take less than one compilation
_DEAR = 32  # a row that is stated to cost this many times the first gets no larger pilot, whatever its program
_FIRST_SAMPLES = 64  # of the cheapest row


def next_step(design: Design, target: Target, tallies: Tallies) -> Counts | Stop:
    """Counts of which at least one is new, or the end of the run."""
    wanted = design.pilots(target, tallies)
    if isinstance(wanted, Stop):
        return wanted
    if target.samples is not None:
        _require_no_more(wanted, tallies)
    if _grows(wanted, tallies):
        return wanted
    if target.samples is not None:
        return Stop(True, "drew the given samples")
    return _Round(design, target, tallies).decide()


def rare_pilot(stream: Stream | Composite) -> float:
    """Samples that meet an event of 1%, if the program shows them to take less time than a compilation; or 0."""
    parts = plain_streams(stream)
    if any(part.is_black_box for part in parts):
        return 0
    count = (
        RARE_PILOT
        if (replicates := parts[0].points.replicates) is None
        else 2 ** math.ceil(math.log2(RARE_PILOT / replicates))
    )
    return count * (count * sum(part.operations() for part in parts) <= COMPILATION)


def first_counts(costs: np.ndarray, least: np.ndarray, target: Target, *, measured: bool) -> np.ndarray:
    """Pilots for rows of these costs: ``least`` or more, but at most a quarter of any budget.

    A budget in ``measured`` seconds says nothing about nominal ``costs``, so it only makes the pilots small.
    """
    counts = np.maximum(np.ceil(_FIRST_SAMPLES * np.sqrt(costs[0] / costs)), PILOT)
    if target.budget is None or (not measured and 16 * (np.maximum(counts, least) @ costs) <= target.budget):
        return np.maximum(counts, least * (costs <= _DEAR * costs[0]))
    budget = 2 * PILOT * costs.sum() if measured else target.budget
    if not measured:
        target.afford(2 * costs.sum(), f"the pilots, 2 samples on each of {len(costs)} levels")
    counts = np.maximum(np.floor(counts * min(budget / 4 / (counts @ costs), 1)), 2)
    return counts if counts @ costs <= budget else np.full(len(costs), 2)


class _Round:
    """One decision."""

    def __init__(self, design: Design, target: Target, tallies: Tallies) -> None:
        self.design = design
        self.target = target
        self.tallies = tallies
        self.spent = spent(tallies)
        self.left = (target.budget or math.inf) - self.spent
        now = design.assess(tallies, target)
        self.slack = design.pace.slack * (target.budget or 0)
        if design.model.measured:  # a round may take twice as long as expected, and still fit
            self.left = self.left / 2
            self.slack = (target.budget or 0) * _TIMING_SLACK / 2
        if target.norm == "rms":
            each = design.tolerance(target, now.value) if target.has_tolerance else np.ones(len(now.value))
            now = now.pooled(functools.partial(target.pool, design.layout, each))
        unit = design.tolerance(target, now.value) if target.has_tolerance else design.emphasis(now)
        if np.any(now.table.misfit) and target.has_tolerance:
            unit = np.sqrt(np.maximum(unit**2 - now.table.misfit**2, unit**2 / 2))
        # A relative tolerance asks nothing of an exact zero.
        self.unit = np.where((unit > 0) | (target.has_tolerance & (now.stderr > 0)), unit, np.inf)
        self.hopeful = design.tolerance(target, np.abs(now.value) + 2 * now.stderr)
        asked = np.isfinite(self.unit)
        bias = now.bias._replace(
            size=now.bias.size * asked, stalled=now.bias.stalled & (now.bias.size > FAINT * self.unit) & asked
        )
        self.now: Assessment = dataclasses.replace(now, bias=bias)
        self.least_cost = design.least_cost(now, np.where(self.unit > 0, self.unit, self.hopeful))
        self.outlook = max(target.budget or self.least_cost, self.spent)

    def decide(self) -> Counts | Stop:
        step = self.to_tolerance() if self.target.has_tolerance else None
        if isinstance(step, Stop):
            return (step.converged and self.checks(_CHECKS_SHARE * self.spent)) or step
        if self.target.budget is not None:
            fits = step is not None and self.least_cost <= self.target.budget and self.price(step) <= self.left
            step = self.design.affordable(self.now, step, self.left) if step and fits else {}
            step = step if _grows(step, self.tallies) else self.within_budget()
        assert step is not None
        if isinstance(step, Stop):
            return step
        return reasons.too_dear(self.design, self.target, self.now, self.spent + self.price(step), step) or step

    def to_tolerance(self) -> Counts | Stop:
        """Giles' algorithm, with the split between variance and bias left to the costs."""
        design, now, tolerance = self.design, self.now, self.unit
        bias, stderr = now.bias, now.stderr
        if stop := reasons.out_of_reach(design, self.target, now, self.spent):
            return stop
        trusted = self.trusted_counts()
        is_early = bool((stderr > tolerance).any() or (trusted > now.count).any())
        is_met = not is_early and (np.hypot(stderr, bias.size) <= tolerance).all()
        if is_met and not ((bias.size > BIAS_SHARE * tolerance) | bias.stalled).any():
            return reasons.REACHED

        finer = self.cheapest_rows(is_early)
        if isinstance(finer, Stop):
            return finer
        if is_early:
            if not finer and (bias.least > tolerance).any() and (stderr <= np.maximum(bias.least / 2, tolerance)).all():
                return reasons.biased(design, now, tolerance)
            # A relative tolerance is approached with care, since the value that it rests on is itself uncertain.
            stage = np.max([tolerance, stderr / design.pace.stage, np.minimum(self.hopeful, stderr / 2)], axis=0)
            more = self.sized(stage**2, np.minimum(trusted, 4 * now.count))
            is_cheap = not bias.stalled.any() and self.spent + self.price(more) < _EARLY_SHARE * self.least_cost
            return {**more, **finer} if not finer or is_cheap else finer
        if finer:
            return finer
        if ((bias.size > _HOPELESS_SHARE * tolerance) | bias.stalled).any():
            return reasons.biased(design, now, tolerance)
        return reasons.REACHED if is_met else self.sized(tolerance**2 - bias.size**2, now.count)

    def within_budget(self) -> Counts | Stop:
        """Mycek and De Lozzo's Algorithm 2, with whole rounds allocated at once and checked before they are spent."""
        design, now, budget = self.design, self.now, self.target.budget
        assert budget is not None
        unit = np.where(self.unit > 0, self.unit, self.hopeful)
        # The last half is spent in one round, once the first has settled the levels.
        is_last = self.spent > 0.45 * budget or math.isinf(design.pace.stage)
        stage = min(budget if is_last else budget / 2, design.pace.stage**2 * self.spent)
        finer = self.best_rows(unit, stage, is_early=not is_last)
        if isinstance(finer, Stop) or _grows(finer := design.affordable(now, finer, self.left), self.tallies):
            return finer
        if is_last and (checks := self.checks(_CHECKS_SHARE * budget / 2)):
            return checks
        for amount in (min(stage - self.spent, self.left), self.left) if self.left > self.slack else ():
            counts = design.affordable(now, design.allocate(now, unit**2, now.count, amount), self.left)
            if _grows(counts, self.tallies):
                return counts
        return reasons.budget_spent(design, self.target, now, self.unit)

    def checks(self, share: float) -> Counts:
        """What is drawn before a run says that it has converged: enough samples on each row to meet a rare event, and
        then a look ahead. Each may cost ``share``, or as much as the pilots."""
        design = self.design
        now = self.now
        first = self.design.pilots(self.target, {})
        pilots = 0 if isinstance(first, Stop) else sum(n * design.sample_cost(now, name) for name, n in first.items())
        usual = max(share * _USUAL_SHARE, pilots / 2)
        left = self.left / (1 if self.target.has_tolerance else 4)
        counts, work = now.count.copy(), 0.0
        for row, name in enumerate(now.rows):
            stream = design.stream(name)
            work += now.count[row] * sum(
                part.operations() for part in plain_streams(stream)[:1] if not part.is_black_box
            )
            more = max(rare_pilot(stream) - counts[row], 0) * design.pace.pilots_rare_events
            if (counts - now.count) @ now.cost + more * now.cost[row] <= min(usual, left):
                counts[row] += more
        if (counts > now.count).any():
            raised = design.affordable(now, design.allocate(now, np.full(len(self.unit), np.inf), counts, None), left)
            if _grows(raised, self.tallies) and self.price(raised) <= left:
                return raised
        allowance = Allowance(min(max(share, pilots), left), min(usual, left), _CHECKS_SHARE * work)
        options = itertools.chain.from_iterable(design.look_ahead(now, self.tallies, allowance))
        return next((counts for counts in options if design.model.tried.isdisjoint(counts)), {})

    def cheapest_rows(self, is_early: bool) -> Counts | Stop:
        """A step towards the smallest set of rows that reaches the tolerance at about the least cost."""
        tolerance = np.where(self.unit > 0, self.unit, self.hopeful)
        ahead = self.design.prospects(self.now, Goal(tolerance, is_early, False, self.outlook))
        if ahead is None:
            return {}
        share = ahead.bias / tolerance
        price = ((ahead.effort / tolerance) ** 2 / np.maximum(1 - share**2, 1e-3) ** self.design.pace.power).max(1)
        price = np.maximum(price, self.spent) + np.vectorize(self.pilot)(ahead.entry) * ahead.entry
        worst = share.max(1)
        if (least := worst[-1]) > BIAS_SHARE:  # no set in sight is fine enough, so get near what the largest allows
            is_good = worst <= (1.1 * least if least > _HOPELESS_SHARE else least + (_HOPELESS_SHARE - least) / 4)
        else:
            price = np.where(worst <= BIAS_SHARE, price, np.inf)
            is_good = price <= (1 + (_WORTH_IF_SHARED if ahead.is_shared else _WORTH)) * price.min()
        return {} if is_good[0] else ahead.objection or self.opened(ahead.towards(int(is_good.argmax())), math.inf)

    def best_rows(self, unit: np.ndarray, stage: float, *, is_early: bool) -> Counts | Stop:
        """A step towards the smallest set of rows that leaves about the least error, once ``stage`` is spent."""
        ahead = self.design.prospects(self.now, Goal(unit, is_early, True, self.outlook))
        if ahead is None:
            return {}
        fits = (4 * ahead.entry <= min(self.left, stage / 2)) | (ahead.entry == 0)
        variance = ahead.effort**2 / np.maximum(stage - 2 * ahead.entry, stage / 2)[:, None]
        error = ((variance + ahead.bias**2) / unit**2).max(1)
        is_good = fits & (error <= (1 + _WORTH) * error[fits].min())
        allowance = min(self.left, stage) / 2
        return {} if is_good[0] else ahead.objection or self.opened(ahead.towards(int(is_good.argmax())), allowance)

    def opened(self, additions: list[Addition], allowance: float) -> Counts:
        """The counts with the pilots of new rows, cut down to ``allowance`` if two samples of each then fit twice."""
        costs = [self.design.sample_cost(self.now, each.name) for each in additions]
        if 2 * sum(costs) > allowance:
            return {}
        most = max(np.floor(allowance / max(sum(costs), 1e-300)), 2)
        return {
            name: drawn(self.tallies, name) + min(max(self.pilot(cost), least), own_most, most)
            for (name, least, own_most), cost in zip(additions, costs, strict=True)
        }

    def pilot(self, cost: float) -> float:
        """The first samples of a new row: as few as 2, where more would be a large part of the whole cost."""
        return float(np.clip(_PILOTS_SHARE * self.outlook // max(cost, 1e-300), 2, self.design.pace.pilot))

    def trusted_counts(self) -> np.ndarray:
        """At which the variances that matter can be believed, those of outputs that have not varied yet included."""
        now = self.now
        counts = trusted_counts(now.variance, now.kurtosis, now.count, self.unit)
        tolerance = self.design.tolerance(self.target, now.value)
        counts[0] = max(counts[0], unvaried.search_size(self.design, now, tolerance))
        counts[0] = max(counts[0], math.ceil(self.design.statistic.fewest / self.design.pace.points))
        return counts

    def sized(self, allowed: np.ndarray, least: np.ndarray) -> Counts:
        """The cheapest counts that bring the variances within ``allowed``, and at least a few more than there are."""
        design, now = self.design, self.now
        counts = design.allocate(now, _MARGIN * allowed, np.maximum(least, now.count), None)
        is_new = _grows(counts, self.tallies)
        return counts if is_new else design.allocate(now, allowed, np.ceil(1.05 * now.count), None)

    def price(self, counts: Counts) -> float:
        """Of the samples that are missing."""
        missing = ((name, n - drawn(self.tallies, name)) for name, n in counts.items())
        return sum(n * self.design.sample_cost(self.now, name) for name, n in missing if n > 0)


def _grows(counts: Counts, tallies: Tallies) -> bool:
    return any(int(n) > drawn(tallies, name) for name, n in counts.items())


def _require_no_more(counts: Counts, tallies: Tallies) -> None:
    have = {name: tally.drawn for name, tally in tallies.items() if name[0] not in ("pilot", AHEAD)}
    if any(n > counts.get(name, 0) for name, n in have.items()):
        raise ValueError(f"samples asks for fewer than the resumed run has already, {tuple(have.values())}")
