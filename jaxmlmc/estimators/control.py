"""The adaptive algorithm: from what the levels show so far, the next sample counts or the reason to stop.

Accuracy is raised in stages, so that no large sum is spent on the word of a small pilot. At each stage a level is
added if that is predicted to be cheaper, and the variance gets whatever the bias leaves of the tolerance.
"""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from jaxmlmc.estimators.target import COST_LIMIT, Target
from jaxmlmc.estimators.telescope import Assessment, Telescope
from jaxmlmc.sampling.run import Stop
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.arrays import divide
from jaxmlmc.stats.guards import trusted_counts

STAGE = 4.0
"""The most by which one round cuts the standard error."""
BIAS_SHARE = 0.7
"""The most of the tolerance that bias may take while another level is to be had."""
PATIENCE = 8
"""Without ``max_level``, corrections that have not begun to fall by this many levels end the run."""
_PILOT, _SMALLEST_PILOT = 64, 16
_WORTH = 0.06  # the least saving for which a level is added, since each takes time to compile
_MARGIN = 0.94  # of the allowed variance: room for what the estimates miss, and no last tiny rounds


def pilot_counts(costs: np.ndarray, target: Target, *, measured: bool, least: int = 2) -> np.ndarray:
    """The first samples: fewer on dearer levels, and at most a quarter of any budget.

    A budget in ``measured`` seconds says nothing about nominal ``costs``, so it only makes the pilot small.
    """
    counts = np.maximum(np.ceil(_PILOT * np.sqrt(costs[0] / costs)), _SMALLEST_PILOT)
    if target.budget is None:
        return counts
    if measured:
        target = dataclasses.replace(target, budget=32 * costs.sum())
    assert target.budget is not None
    target.afford(least * costs.sum(), f"the pilots, {least} samples on each of {len(costs)} levels")
    counts = np.maximum(np.floor(counts * min(target.budget / 4 / (counts @ costs), 1)), least)
    return counts if counts @ costs <= target.budget else np.full(len(costs), least)


@dataclasses.dataclass
class Controller:
    """One decision.

    Attributes:
        cost: Of one sample on each level.
        next_cost: Of one sample on the next level, or ``None`` if there is none.
    """

    scheme: Telescope
    target: Target
    now: Assessment
    cost: np.ndarray
    next_cost: float | None
    spent: float
    pilot: ClassVar[int] = _SMALLEST_PILOT
    """The first samples of a new level."""
    power: ClassVar[float] = 1.0
    """Cost grows as one over the variance, to this power."""
    slack: ClassVar[float] = 0.01
    """The share of a budget that may be left over."""

    def decide(self) -> np.ndarray | Stop:
        if self.target.has_tolerance:
            tolerance = self.scheme.tolerance(self.target, self.now.value)
        else:
            tolerance = self.scheme.emphasis(self.now, self.cost)
        asked = np.isfinite(tolerance)
        bias = self.now.bias._replace(size=self.now.bias.size * asked, stalled=self.now.bias.stalled & asked)
        self.now = dataclasses.replace(self.now, bias=bias)
        if not self.target.has_tolerance:
            return self.within_budget(tolerance)
        step = self.to_tolerance(tolerance)
        if self.target.budget is None or isinstance(step, Stop):
            return step
        if max(self.price(step), self.projected(tolerance)) <= self.target.budget:
            return step
        return self.within_budget(tolerance)

    def to_tolerance(self, tolerance: np.ndarray) -> np.ndarray | Stop:
        now, bias, stderr = self.now, self.now.bias, self.now.stderr
        hopeful = self.scheme.tolerance(self.target, np.abs(now.value) + 2 * stderr)
        if stop := self.out_of_reach(hopeful):
            return stop
        tolerance = np.where(tolerance > 0, tolerance, np.inf)  # rtol of an exact zero
        stage = np.maximum(tolerance, stderr / STAGE)
        trusted = self.trusted(tolerance)
        if (stderr > tolerance).any() or (trusted > now.count).any():
            # Still far off. Only a bias that stands clear of the noise adds a level.
            if self.next_cost is not None and self.level_pays(bias.least, np.minimum(stage, self.sure(tolerance))):
                return self.with_levels(tolerance)
            if (
                self.next_cost is None
                and (bias.least > tolerance).any()
                and (stderr <= np.maximum(bias.least / 2, tolerance)).all()
            ):
                return self.no_finer_level(tolerance)
            return self.sized(stage**2, np.minimum(trusted, STAGE * now.count))

        biased = (bias.size > BIAS_SHARE * tolerance) | (bias.stalled & np.isfinite(tolerance))
        if (np.hypot(stderr, bias.size) <= tolerance).all() and not biased.any():
            return Stop(True, "reached the tolerance")
        if self.next_cost is not None and (biased.any() or self.level_pays(bias.size, tolerance)):
            return self.with_level()
        if (bias.size > 0.95 * tolerance).any() or (biased & bias.stalled).any():
            return self.no_finer_level(tolerance)
        if (np.hypot(stderr, bias.size) <= tolerance).all():
            return Stop(True, "reached the tolerance")
        return self.sized(tolerance**2 - bias.size**2, now.count)

    def within_budget(self, unit: np.ndarray) -> np.ndarray | Stop:
        """Mycek and De Lozzo's Algorithm 2, with whole rounds allocated at once and checked before they are spent."""
        now, budget = self.now, self.target.budget
        assert budget is not None
        unit, left = np.where(unit > 0, unit, np.inf), budget - self.spent
        stage = min(budget, STAGE**2 * self.spent)
        last = self.spent > 0.45 * budget
        stage = stage if last else min(stage, budget / 2)
        if self.next_cost is not None and left >= 4 * self.next_cost and not self.is_rounding().any():
            bias = now.bias.size if last else now.bias.least
            total, more = self.effort(), self.effort(extra_level=True)
            stay, go = total**2 / stage + bias**2, more**2 / (stage - 2 * self.next_cost) + (bias / now.bias.ratio) ** 2
            if stage > 4 * self.next_cost and (go / unit**2).max() < (stay / unit**2).max():
                return self.with_level(min(left, stage) / 2)
        allowed = now.count @ self.cost + stage - self.spent
        counts = self.counts(now.variance / unit**2, now.count, allowed)
        if (counts <= now.count).all() and left >= self.cost[0]:
            counts[0] += 1
        if (counts > now.count).any() and left > self.slack * budget:
            return counts
        if self.target.has_tolerance:
            excess = divide(np.hypot(now.stderr, now.bias.size), unit).max()
            return Stop(
                False, f"budget={budget:g} ran out with the error at {excess:.3g} times the tolerance; raise it"
            )
        return self.no_finer_level(unit) if self.is_stalled() else Stop(True, "spent the budget")

    def effort(self, *, extra_level: bool = False) -> np.ndarray:
        """``sum(sqrt(variance * cost))``: its square over the allowed variance is the cost of a run."""
        variance = np.abs(self.now.variance)
        total = np.sqrt(variance.T) @ np.sqrt(self.cost)
        if not extra_level:
            return total
        assert self.next_cost is not None
        own = self.now.table.variance
        return total + np.sqrt(own[-1] * np.minimum(divide(own[-1], own[-2], 1.0), 1) * self.next_cost)

    def level_pays(self, bias: np.ndarray, tolerance: np.ndarray) -> bool:
        """Whether the tolerance is cheaper to reach with one more level."""
        share = bias / tolerance
        if (share > BIAS_SHARE).any():
            return True
        assert self.next_cost is not None
        stay = (self.effort() / tolerance) ** 2 / (1 - share**2) ** self.power
        go = (self.effort(extra_level=True) / tolerance) ** 2 / (1 - (share / self.now.bias.ratio) ** 2) ** self.power
        return bool(max(go.max(), self.spent) + self.first_samples() * self.next_cost < (1 - _WORTH) * stay.max())

    def sure(self, tolerance: np.ndarray) -> np.ndarray:
        """``tolerance``, if the next pilots are too cheap to be worth waiting for better estimates; else infinity."""
        assert self.next_cost is not None
        ahead = self.pilot * self.next_cost**2 / self.cost[-1]
        return tolerance if ahead < self.projected(tolerance) / 50 else np.full_like(tolerance, np.inf)

    def with_levels(self, tolerance: np.ndarray) -> np.ndarray | Stop:
        """One more level; or two, to compile side by side, if even the fastest decay seen would need both."""
        counts, size = self.with_level(), np.abs(self.now.table.mean)
        ratio = np.maximum(divide(size[-2], size[-1]), self.scheme.model.refinement)
        needed = (self.now.bias.least / ratio > BIAS_SHARE * self.sure(tolerance)).any() and self.target.budget is None
        if isinstance(counts, Stop) or self.now.bias.stalled.any() or len(counts) >= self.scheme.level_limit:
            return counts
        return np.r_[counts, min(counts[-1], self.first_samples())] if needed else counts

    def with_level(self, allowance: float = math.inf) -> np.ndarray | Stop:
        assert self.next_cost is not None
        if (rounding := self.is_rounding() & (self.now.bias.size > self.now.stderr / 2)).any():
            return self.too_coarse(rounding)
        if self.is_stalled() and self.scheme.max_levels is None:
            return self.no_finer_level(self.now.stderr)
        count = max(self.first_samples(), self.now.count[-1] // 8)
        count = max(min(count, np.floor(allowance / self.next_cost)), 2)
        if self.scheme.nested_from is not None and self.scheme.nested_from < len(self.cost):
            count = min(count, self.now.count[-1])
        return np.r_[self.now.count, count]

    def first_samples(self) -> float:
        """The pilot of a new level: cut down, to as few as 2, where it would be a large part of the whole cost."""
        assert self.next_cost is not None
        outlook = self.target.budget or self.projected(self.scheme.tolerance(self.target, self.now.value))
        return float(np.clip(max(outlook, self.spent) / 50 // self.next_cost, 2, self.pilot))

    def sized(self, allowed: np.ndarray, least: np.ndarray) -> np.ndarray:
        """The cheapest counts that bring the variance within ``allowed``."""
        now = self.now
        scaled, least = now.variance / (_MARGIN * allowed), np.maximum(least, now.count)
        counts = self.counts(scaled, least)
        return counts if (counts > now.count).any() else np.ceil(1.05 * counts)

    def counts(self, variance: np.ndarray, least: np.ndarray, budget: float | None = None) -> np.ndarray:
        return allocate(variance, self.cost, least, budget=budget, nested_from=self.scheme.nested_from)

    def trusted(self, tolerance: np.ndarray) -> np.ndarray:
        """Counts at which the variances of the entries that matter can be believed."""
        asked = np.isfinite(tolerance) & (self.now.stderr > tolerance / 100)
        kurtosis = self.now.table.kurtosis * self.scheme.statistic.tail
        return trusted_counts(self.now.variance[:, asked], kurtosis[:, asked], self.now.count)

    def price(self, counts: np.ndarray) -> float:
        """The cost of the run once it has these counts."""
        extra = counts[: len(self.cost)] - self.now.count
        return float(self.spent + extra @ self.cost + counts[len(self.cost) :].sum() * (self.next_cost or 0))

    def projected(self, tolerance: np.ndarray) -> float:
        """The least that the tolerance can cost."""
        return float((divide(self.effort(), tolerance) ** 2).max())

    def out_of_reach(self, tolerance: np.ndarray) -> Stop | None:
        if (coarse := (self.now.table.resolution > tolerance) & (tolerance > 0)).any():
            return self.too_coarse(coarse)
        needed, limit = max(self.projected(tolerance), self.spent), COST_LIMIT * self.cost[0]
        # A pilot whose denominator is near 0 by chance makes a ratio look far dearer than it is.
        sure = self.scheme.statistic.name == "mean" or self.spent > 2**11 * self.cost[0]
        if self.target.budget is None and needed > limit and sure:
            hint = "; the mean may be 0, so give rmse as well as rtol" if self.target.rmse is None else ""
            return Stop(
                False,
                f"the tolerance would cost at least {needed:.2g}, above the default limit of {limit:.2g}; loosen it, "
                f"or pass budget= to spend that much{hint}",
            )
        return None

    def is_rounding(self) -> np.ndarray:
        """Entries whose last two corrections are no larger than the rounding of the outputs."""
        table = self.now.table
        size = np.hypot(table.mean[-2:], np.sqrt(table.variance[-2:])).max(0)
        return (size > 0) & (size < 4 * table.resolution)

    def is_stalled(self) -> bool:
        return bool(self.now.bias.stalled.any()) and (len(self.cost) >= PATIENCE or self.next_cost is None)

    def too_coarse(self, entries: np.ndarray) -> Stop:
        double = self.scheme.evaluator.layout.eps < 1e-10
        return Stop(
            False,
            f"the tolerance or the level differences of {self.scheme.layout.names(entries)} are down at the rounding "
            + (
                "error of float64; loosen the tolerance, or subtract a known offset inside the model"
                if double
                else 'error of its type; compute in float64, with jax.config.update("jax_enable_x64", True)'
            ),
        )

    def no_finer_level(self, tolerance: np.ndarray) -> Stop:
        bias, top, names = self.now.bias, len(self.cost) - 1, self.scheme.layout.names
        if bias.stalled.any():
            cause = (
                f"the corrections to {names(bias.stalled)} have not begun to fall by level {top}, so the model does "
            )
            return Stop(
                False, cause + "not seem to converge; check it with ml.diagnose, or set max_level to look further"
            )
        worst = np.argmax(divide(bias.size, tolerance))
        return Stop(
            False,
            f"level {top} leaves a bias of {bias.size[worst]:.2g} in {names(np.arange(len(tolerance)) == worst)}, "
            f"too much for the tolerance {tolerance[worst]:.2g}; raise the model's max_level, or set exact_top=True "
            "if that level is the target",
        )
