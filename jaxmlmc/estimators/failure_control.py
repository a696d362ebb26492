"""The paper's Algorithm 2: from the crossings so far, the next sample counts or the reason to stop."""

import dataclasses
import math

import numpy as np

from jaxmlmc.estimators.control import PATIENCE, STAGE
from jaxmlmc.estimators.crossings import Crossings
from jaxmlmc.estimators.target import COST_LIMIT, Target
from jaxmlmc.layout import Layout
from jaxmlmc.sampling.run import Stop
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.arrays import divide

FIRST = 10
"""The paper's ``N``: level ``l`` starts with ``N * 2**l`` outcomes."""
SHARE = 0.5**0.5
"""The most of the tolerance that the bias may take while there is a finer level."""
LEAK = 0.25
"""The share of the error that outcomes outside the bound may cause."""
_MOST = 0.87  # of the tolerance for the standard error, while the bias is only an estimate
_MARGIN = 0.97  # aim just inside the variance allowed, so that the last round is not followed by many tiny ones
_NEARLY = 1.5
_PLENTY = 16  # crossings beside which the guard no longer matters


@dataclasses.dataclass
class Decision:
    """One decision. Counts that it returns are those of each top level; counts that it plans with are nested.

    Attributes:
        decay: The factor by which the error falls per level; 0 if the top level is exact.
        cost: Of one solve on each level.
        next_cost: Of one solve on the next level, or ``None`` if there is none.
        search: The most outcomes to draw in search of a failure, without a budget.
        patient: Whether to go on adding levels when the crossings do not fall.
    """

    now: Crossings
    target: Target
    layout: Layout
    decay: float
    cost: np.ndarray
    next_cost: float | None
    spent: float
    search: float
    patient: bool

    def __post_init__(self) -> None:
        self.stderr, self.bias = self.now.stderr(), self.now.bias(self.decay) + self.now.leak
        self.tolerance = self.target.tolerance(self.layout, self.now.value)
        self.hopeful = self.target.tolerance(self.layout, np.minimum(self.now.value + 2 * self.stderr, 1))
        self.extra = self.now.refined * self.cost  # what it costs, on average, to follow an outcome one level further
        self.left = (self.target.budget or math.inf) - self.spent

    def decide(self) -> np.ndarray | Stop:
        if not self.target.has_tolerance:
            return self.within_budget(np.ones_like(self.stderr))
        step = self.to_tolerance()
        if self.target.budget is None or isinstance(step, Stop):
            return step
        if self.projected() <= self.target.budget and (step := self.affordable(step)).sum() > self.now.drawn.sum():
            return step
        return self.within_budget(self.hopeful)

    def to_tolerance(self) -> np.ndarray | Stop:
        now, tolerance = self.now, self.tolerance
        bias = now.bias(self.decay) + np.minimum(now.leak, LEAK * self.hopeful)  # no level would cure a larger leak
        finer = self.next_cost is not None and self.decay > 0
        most = (SHARE if finer else 0.95) * tolerance
        biased, left = bias > most, np.sqrt(1 - divide(np.minimum(bias, most), tolerance) ** 2)
        allowed = tolerance * np.minimum(left, _MOST if finer else 1)
        if (self.stderr <= allowed).all() and not biased.any():
            return Stop(True, "reached the tolerance")
        if stop := self.out_of_reach():
            return stop

        clear = now.bias(self.decay, sure=1)
        if finer and (clear > SHARE * self.hopeful).any():
            return self.with_level()
        if not finer and (clear > self.hopeful).any() and (self.stderr <= np.maximum(clear / 2, allowed)).all():
            return self.no_finer_level()
        if (self.stderr > _NEARLY * allowed).any() or not biased.any():
            # Stop once just short of the goal, so that the levels are settled before the larger part is spent.
            far = self.stderr > _NEARLY * allowed
            goal = np.maximum(allowed * (0.9 * _NEARLY if far.any() else 1), self.stderr / STAGE)
            count = allocate(now.variance / (_MARGIN * goal**2), self.extra, now.count, nested_from=0)
            return self.by_top_level(count, force=True)
        # The bias is too large. If the guard is the cause, more outcomes will clear it.
        seen = now.bias(self.decay, sure=0) > SHARE * tolerance
        plenty = (np.maximum(now.up, now.down)[-1] >= _PLENTY) | (now.leak > bias / 2)
        if not (biased & (plenty | (seen & finer))).any():
            return self.by_top_level(np.maximum(now.count, 1.5 * now.count[-1]))
        return self.with_level() if finer else self.no_finer_level()

    def within_budget(self, unit: np.ndarray) -> np.ndarray | Stop:
        """Spend in stages, and add a level while the bias exceeds the standard error that the budget will buy."""
        now, budget = self.now, self.target.budget
        assert budget is not None
        if self.next_cost is not None and self.spent < budget / 2 and self.left > 8 * (self.worst[-1] + self.next_cost):
            final = now.stderr(self.planned(unit, budget))
            if (now.bias(self.decay, sure=0.5) / unit).max() > (final / unit).max():
                step = self.with_level()
                if not isinstance(step, Stop):
                    return self.affordable(step)
        stage = min(STAGE * self.spent, budget if self.spent > 0.4 * budget else budget / 2)
        step = self.affordable(self.by_top_level(self.planned(unit, stage)))
        if (step == now.drawn).all():  # nothing that the plan asks for fits, so take the highest level that does
            step = self.affordable(now.drawn + max((stage - self.spent) // self.cost[0], 1))
        if (step > now.drawn).any() and self.left > 0.02 * budget:
            return step
        if self.target.has_tolerance:
            excess = divide(np.hypot(self.stderr, self.bias), self.tolerance, np.inf).max()
            if excess <= 1:
                return Stop(True, "reached the tolerance")
            where = f"with the error at {excess:.3g} times the tolerance" if excess < np.inf else "before any failure"
            return Stop(False, f"budget={budget:g} ran out {where}; raise it")
        return self.no_finer_level() if self.stalled.any() else Stop(True, "spent the budget")

    def planned(self, unit: np.ndarray, total: float) -> np.ndarray:
        """The best nested counts for a run that costs ``total``."""
        now = self.now
        budget = now.count @ self.extra + total - self.spent
        return allocate(now.variance / unit**2, self.extra, now.count, budget=budget, nested_from=0)

    def by_top_level(self, count: np.ndarray, *, force: bool = False) -> np.ndarray:
        """The fewest new outcomes that give these nested counts. One that is drawn keeps its top level."""
        short = np.maximum.accumulate(np.maximum(count - self.now.count, 0)[::-1])[::-1]
        new = np.ceil(-np.diff(short, append=0))
        return self.now.drawn + (np.ceil(0.05 * self.now.drawn) if force and not new.any() else new)

    @property
    def worst(self) -> np.ndarray:
        """The cost of an outcome that is refined all the way to each top level."""
        return np.cumsum(self.cost)

    def affordable(self, drawn: np.ndarray) -> np.ndarray:
        """As much of a step as the budget could pay even if no outcome were decided early.

        The top levels go first, while the share of the others is still there to cover that risk.
        """
        old = np.pad(self.now.drawn, (0, len(drawn) - len(self.cost)))
        worst, left, new = np.r_[self.worst, self.worst[-1] + (self.next_cost or 0)], self.left, np.zeros(len(drawn))
        for level in reversed(range(len(drawn))):
            new[level] = max(min(drawn[level] - old[level], left * (1 - 1e-12) // worst[level]), 0)
            left -= new[level] * worst[level]
        return old + new if (old + new)[-1] >= 2 else self.now.drawn

    def with_level(self) -> np.ndarray | Stop:
        if self.stalled.any() and not self.patient:
            return self.no_finer_level()
        return np.r_[self.now.drawn, max(FIRST, self.now.count[-1] // 4)]

    @property
    def stalled(self) -> np.ndarray:
        """Thresholds whose crossings have not fallen to a half in four levels."""
        events = self.now.up + self.now.down
        if len(events) < PATIENCE or self.decay == 0:
            return np.zeros(len(self.stderr), bool)
        share = events / self.now.count[:, None]
        return (events[-1] >= 4) & (share[-2:].sum(0) > share[-6:-4].sum(0) / 2) & (share[-1] > share[1:].max(0) / 3)

    def projected(self) -> float:
        """About the least that the tolerance can cost. A level that few outcomes have needed may be needed by none."""
        solved, count, scaled = self.now.events.solved, self.now.count, self.now.variance / self.hopeful**2
        extra = np.maximum(solved - 2 * np.sqrt(solved * (1 - solved / count)), 1e-9) / count * self.cost
        return float(allocate(scaled, extra, np.ones(len(extra)), nested_from=0) @ extra)

    def out_of_reach(self) -> Stop | None:
        if self.target.budget is not None:
            return None
        if (missing := self.tolerance == 0).any() and self.now.count[0] >= self.search:
            return Stop(
                False,
                f"the estimate of {self.layout.names(missing)} is still 0 after {self.now.count[0]:,.0f} outcomes, so "
                "rtol cannot be met; give rmse as well, or pass budget= to search further",
            )
        needed, limit = max(self.projected(), self.spent), COST_LIMIT * self.cost[0]
        if needed > limit:
            return Stop(
                False,
                f"the tolerance would cost at least {needed:.2g}, above the default limit of {limit:.2g}; loosen it, "
                "or pass budget= to spend that much",
            )
        return None

    def no_finer_level(self) -> Stop:
        top = len(self.cost) - 1
        if self.stalled.any():
            return Stop(
                False,
                f"outcomes cross the threshold as often at level {top} as on coarse levels, so the model does not "
                "seem to converge, or its levels are not coupled; check it with ml.diagnose, or set max_level to "
                "look further",
            )
        worst = np.argmax(divide(self.bias, self.tolerance, np.inf))
        return Stop(
            False,
            f"level {top} leaves a bias of up to {self.bias[worst]:.2g}, too much for the tolerance "
            f"{self.tolerance[worst]:.2g}; raise the model's max_level, or set exact_top=True if that level is the "
            "target",
        )
