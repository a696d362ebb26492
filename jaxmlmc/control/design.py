"""What a method tells the loop. A design answers three questions, and remembers nothing between them.

Since it decides from the tallies alone, a resumed run goes on as an unbroken one would.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from jaxmlmc.common.layout import Layout
from jaxmlmc.common.types import Array, Level, PyTree
from jaxmlmc.control.target import Target
from jaxmlmc.kernels.bound import BoundModel
from jaxmlmc.plan import Plan
from jaxmlmc.result import Levels, Rates, Result
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.arrays import divide, namespace
from jaxmlmc.stats.estimand import Bounds, Estimand, Table
from jaxmlmc.stats.guards import degrees_of_freedom, welch
from jaxmlmc.stats.rates import Bias
from jaxmlmc.stats.statistics import STATISTICS
from jaxmlmc.stats.tallies import Name, Tallies

Counts = Mapping[Name, float]
"""How many samples some streams are to have in all."""

PILOT = 16
"""The first samples of a row: the fewest that give a variance to within a third."""


RARE_PILOT = 768
"""The first samples of a row, where they are cheap: they miss an event of 1% in one run of 2,000."""


class Stop(NamedTuple):
    """The end of a run, and why."""

    converged: bool
    message: str


class Pace(NamedTuple):
    """How a design's samples buy accuracy.

    Attributes:
        stage: The most by which one round cuts the standard error, so that little is spent on the word of a pilot.
        pilot: The first samples of a new row.
        power: Cost grows as one over the variance, to this power.
        slack: The share of a budget that may be left over.
        most: Samples that a stream can give.
        points: In one sample.
        pilots_rare_events: Whether the loop is to give every row enough samples to meet one.
    """

    stage: float = 4.0
    pilot: int = PILOT
    power: float = 1.0
    slack: float = 0.01
    most: float = math.inf
    points: int = 1
    pilots_rare_events: bool = True


@dataclasses.dataclass(frozen=True, kw_only=True)
class Assessment:
    """An estimate with its errors. Arrays have an axis for the rows, if any, and then one for the result's entries.

    Attributes:
        rows: The stream behind each row, the cheapest or the pilot first.
        table: The rows as measured.
        value: The estimate.
        variance: The variance of ``value`` is the sum of ``variance / count``.
        count: Samples in each row.
        cost: Of one of those.
        bias: What the finest row leaves.
        kurtosis: Of what is averaged. It says how far ``variance`` can be trusted; 0 where that needs no check.
        obstacle: Why no number of samples that is worth drawing unasked would size this run.
    """

    rows: Sequence[Name]
    table: Table
    value: Array
    variance: Array
    count: np.ndarray
    cost: np.ndarray
    bias: Bias
    kurtosis: Array
    obstacle: str | None = None

    @functools.cached_property
    def stderr(self) -> Array:
        xp = namespace(self.variance)
        return xp.sqrt(xp.maximum((self.variance / self.count[:, None]).sum(0), 0))

    @functools.cached_property
    def effort(self) -> np.ndarray:
        """``sum(sqrt(variance * cost))``: its square over the allowed variance is the least cost of these rows."""
        return np.sqrt(self.cost) @ np.sqrt(np.abs(self.variance))

    def pooled(self, pool: Callable[[np.ndarray], np.ndarray]) -> Self:
        """With the errors of each entry replaced by their root mean square over its leaf. ``pool`` takes the mean."""
        variance = np.array(list(map(pool, self.variance)))
        size, least, ratio, stalled = self.bias
        kurtosis = divide(np.array(list(map(pool, self.kurtosis * self.variance))), variance)
        whole = np.sqrt(pool(size**2))
        later = np.sqrt(pool((size / ratio) ** 2))
        bias = Bias(whole, np.sqrt(pool(least**2)), divide(whole, later, 2.0), 2 * pool(size**2 * stalled) > whole**2)
        table = self.table._replace(misfit=np.sqrt(pool(self.table.misfit**2 + 0 * size)))
        return dataclasses.replace(self, variance=variance, kurtosis=kurtosis, bias=bias, table=table)

    def least_cost(self, tolerance: np.ndarray) -> float:
        """Of these rows, if their samples are independent."""
        return float((divide(self.effort, tolerance) ** 2).max())

    def cost_with(self, more: float | None) -> float | None:
        """That of the samples in the rows and ``more``, which is ``None`` where there is no budget."""
        return None if more is None else self.count @ self.cost + more

    def by_row(self, counts: np.ndarray) -> Counts:
        return dict(zip(self.rows, counts, strict=True))


class Goal(NamedTuple):
    """What a larger set of rows is judged by.

    Attributes:
        unit: The error that each entry is allowed, or under a budget the unit that its error counts in.
        is_early: Whether the samples are still far from enough, so that only a bias clear of the noise counts.
        is_budget: Whether a budget is being spent.
        outlook: What the whole run is expected to cost.
    """

    unit: np.ndarray
    is_early: bool
    is_budget: bool
    outlook: float


class Allowance(NamedTuple):
    """For a look ahead: what it may cost, what it should if that gets it as far, and its work in operations."""

    most: float
    usual: float
    operations: float


class Addition(NamedTuple):
    """New samples for a stream: those of a pilot, kept between ``least`` and ``most``."""

    name: Name
    least: float = 0
    most: float = math.inf


class Prospects(NamedTuple):
    """Ever larger sets of rows, the present one first.

    Attributes:
        bias: What each leaves, of shape ``(sets, entries)``.
        effort: As for an :class:`Assessment`, of the same shape.
        entry: The cost of one sample of each row that it adds.
        towards: The next step towards the set with a given number.
        objection: Why the run must end if it needs a larger set.
        is_shared: Whether new rows will run on code that is already compiled.
    """

    bias: np.ndarray
    effort: np.ndarray
    entry: np.ndarray
    towards: Callable[[int], list[Addition]]
    objection: Stop | None = None
    is_shared: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary:
    """A :class:`Result` whose arrays are still flat, and what there is to say about it.

    Attributes:
        notes: Added to the message.
        doubts: Warnings.
        objections: Warnings that also deny that the run converged.
    """

    value: Array
    stderr: Array
    bias: Array
    samples: Array
    levels: Levels | None = None
    degrees: Array = np.inf
    rates: Rates | None = None
    rate: Array = None
    plan: Plan | None = None
    details: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    labels: tuple[str, ...] | None = None
    bounds: Bounds | None = None
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()
    objections: Sequence[str] = ()

    def scaled(self, factor: Array) -> "Summary":
        """For entries that are ``factor`` times as large."""
        levels, each = self.levels, factor[None]
        levels = levels and levels._replace(mean=levels.mean * each, variance=levels.variance * each * each)
        value, stderr, bias = (x * factor for x in (self.value, self.stderr, self.bias))
        return dataclasses.replace(self, value=value, stderr=stderr, bias=bias, levels=levels)


Now = TypeVar("Now", bound=Assessment)
"""A design may keep more in its assessments than the loop reads."""


class Design(abc.ABC, Generic[Now]):
    """The defaults are those of independent rows that have no finer ones."""

    method: str
    model: BoundModel
    """The one whose statistic is wanted."""
    statistic: Estimand = STATISTICS["mean"]
    result_type: type[Result] = Result
    pace = Pace()

    @property
    def settings(self) -> dict[str, PyTree]:
        """Strings and numbers that decide the meaning of the tallies, and that a saved run must therefore share."""
        return {"method": self.method, "statistic": self.statistic.name}

    @functools.cached_property
    def layout(self) -> Layout:
        """Of the result."""
        return self.statistic.layout(self.model.layout)

    def tolerance(self, target: Target, value: np.ndarray) -> np.ndarray:
        return target.tolerance(self.layout, value, self.statistic.tolerance)

    # What is a sample?

    @abc.abstractmethod
    def stream(self, name: Name) -> Stream | Composite:
        """The stream that a name stands for."""

    @abc.abstractmethod
    def pilots(self, target: Target, tallies: Tallies) -> Counts | Stop:
        """The counts to reach before anything is sized; or, if the target has ``samples``, all counts."""

    def typical_level(self, target: Target) -> Level:
        """One whose outputs are cheap, and distributed roughly as those of the target."""
        return self.model.model.min_level

    def sample_cost(self, now: Now, name: Name) -> float:
        """Of one more sample of any stream."""
        return float(now.cost[now.rows.index(name)])

    # How do tallies combine?

    def can_assess(self, tallies: Tallies) -> bool:
        """Whether the first rounds have gone far enough."""
        return True

    @abc.abstractmethod
    def assess(self, tallies: Tallies, target: Target) -> Now:
        """Every stream of the last round has at least two samples, but after an interruption maybe no more."""

    def summarise(self, now: Now, tallies: Tallies) -> Summary:
        """For the result."""
        levels = Levels(*now.table[1:4], now.cost)
        freedom = degrees_of_freedom(now.kurtosis, now.count[:, None])
        degrees = welch(abs(now.variance) / now.count[:, None], freedom)
        found = Summary(
            value=now.value,
            stderr=now.stderr,
            bias=namespace(now.value).hypot(now.bias.size, now.table.misfit),
            samples=now.count,
            levels=levels,
        )
        return dataclasses.replace(found, degrees=degrees, bounds=self.statistic.bounds(self.model.layout))

    # What can be refined?

    def allocate(self, now: Now, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        """The cheapest counts, of ``least`` or more in each row, that bring each variance within ``allowed``. With
        ``budget``, those that cost at most that much more and make the largest multiple of ``allowed`` least."""
        return now.by_row(allocate(now.variance / allowed, now.cost, least, budget=now.cost_with(budget)))

    def affordable(self, now: Now, counts: Counts, left: float) -> Counts:
        """The part of a step that surely fits, for a design whose samples may cost more than expected."""
        return counts

    def least_cost(self, now: Now, tolerance: np.ndarray) -> float:
        """Of the whole run, on the rows that it has."""
        return now.least_cost(tolerance)

    def emphasis(self, now: Now) -> np.ndarray:
        """With a budget and no tolerance, the unit in which each entry's error counts: the least it could have."""
        return np.where(now.effort > 0, now.effort, now.bias.size)

    def prospects(self, now: Now, goal: Goal) -> Prospects | None:
        """``None`` if nothing is finer."""
        return None

    def look_ahead(self, now: Now, tallies: Tallies, allowance: Allowance) -> list[list[Counts]]:
        """For each direction that has not been checked past its finest level, the streams to try, the best first."""
        return []

    def limit(self, now: Now) -> tuple[str, str]:
        """For a message about the bias: what leaves it, as "level 5 leaves", and how to get further."""
        remedy = "raise the model's max_level, or set exact_top=True if that level is the target"
        return "the finest level leaves", remedy

    def divergence(self, now: Now) -> Stop | None:
        """Says that the model does not converge, if its corrections have stalled for long enough to tell."""
        return None
