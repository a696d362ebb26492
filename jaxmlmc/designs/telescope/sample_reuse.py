"""Sample reuse and extrapolation: Barth's variants of the telescoping sum."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.control.running_estimate import Counts, Goal, LevelSets
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.level_chain import Chain
from jaxmlmc.designs.telescope.output_store import Store
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import is_exact
from jaxmlmc.plan import Plan
from jaxmlmc.sampling.pure_sampler import SampleRange
from jaxmlmc.sampling.streams import Composite, Evaluate, Stream
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.extrapolation import SharedSamples, extrapolate, remaining_bias
from jaxmlmc.stats.index_sets import Index
from jaxmlmc.stats.moments import Moments, Products
from jaxmlmc.stats.named_statistics import STATISTICS
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies

_FAINT = 8  # standard errors, below which the ratio of two corrections is too noisy to use
_SEED = StreamName("reuse")


class SampleReuse(TelescopingSum):
    """From level ``reuse_from`` up, sample ``i`` of every level is the same outcome. With ``rate``, it extrapolates.

    Outputs are kept for the levels above, in at most ``memory`` bytes.
    """

    measures_order = False  # It has rates of its own, and terms whose variances are not those of their streams.

    def __init__(self, model: BoundModel, reuse_from: int | None, rate: float | str | None, memory: int) -> None:
        if rate is not None and is_exact(model.model):
            raise ValueError("extrapolate estimates the limit, but this model's top level is its target")
        if reuse_from is not None:
            model.require_fn("sample reuse")
        self.reuse_from, self.rate = reuse_from, rate
        self.first = np.iinfo(int).max if reuse_from is None else max(reuse_from - model.model.min_level, 0)
        self.chooses_start = reuse_from is None  # which outcomes a level shares depends on where the sum starts
        self.store = Store(memory, max(self.first - 1, 0))
        # Two corrections give a rate, and a third shows how good it is.
        fewest = max(4 if isinstance(rate, str) else 3, self.first + 2 if rate in ("type1", "type2") else 0)
        super().__init__("mlmc", Chain(model, fewest), STATISTICS["mean"])

    @property
    def settings(self) -> dict[str, PyTree]:
        extra = {"reuse_from": self.reuse_from, "rate": "type2" if self.rate == "type2" else None}
        extra["min_level"] = None if self.chooses_start else self.model.model.min_level or None
        return super().settings | {name: value for name, value in extra.items() if value is not None}

    def cost(self, index: Index, index_set: IndexSet | None = None) -> float:
        """Eq 64: above ``reuse_from``, the coarse half of a pair has been paid for by the level below."""
        return self._solve_cost(index[0]) if index[0] > self.first else super().cost(index, index_set)

    def _solve_cost(self, row: int) -> float:
        return self.model.cost(self.index_set.level((row,)))

    def chain(self, top: int) -> range:
        """The levels on which an outcome of level ``top`` is evaluated."""
        return range(max(self.first - 1, 0), top + 1)

    def corrections(self, outputs: Sequence[Array]) -> list[Array]:
        """The variables of a stream, from the outputs along its chain."""
        corrections = [*outputs[: self.first == 0], *(fine - coarse for coarse, fine in itertools.pairwise(outputs))]
        if self.rate != "type2" or len(corrections) < 2:
            return corrections
        return [*corrections, divide(corrections[-2], corrections[-1]), (corrections[-1] == 0).astype(float)]

    def stream(self, name: StreamName) -> Stream | Composite:
        if name.kind == AHEAD or (top := self.index_set.index(name)[0]) < self.first:
            return super().stream(name)
        parts = {row: Stream.of_output(self.model, self.index_set.level((row,)), _SEED) for row in self.chain(top)}

        products = ((top - self.first,) * 2,)

        def compose(evaluate: Evaluate, indices: np.ndarray) -> Moments:
            span = int(indices[0]), int(indices[-1]) + 1
            columns = [
                self.store.get(row, *span, functools.partial(evaluate.stretches, part)) for row, part in parts.items()
            ]
            return evaluate.moments(columns, self.corrections, products)

        return Composite(list(parts.values()), compose, products)

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        counts = super().pilots(target, tallies)
        if self.reuse_from is None or target.samples is not None:
            return counts
        return dict(zip(counts, np.minimum.accumulate(list(counts.values())), strict=True))

    def requests(self, counts: dict[Index, int]) -> list[SampleRange]:
        """With the counts known, each outcome runs through all its levels at once, and nothing is stored."""
        requests = super().requests({index: count for index, count in counts.items() if index[0] < self.first})
        for top in range(len(counts))[self.first :]:
            if counts[top,] > (start := counts.get((top + 1,), 0)):
                calls = tuple(self.model.single(self.index_set.level((row,))) for row in self.chain(top)[::-1])
                cost = sum(map(self._solve_cost, self.chain(top)))
                squares = _squares(top - self.first + 1)
                stream = Stream(_SEED, calls, cost, lambda outputs: self.corrections(outputs[::-1]), squares)
                requests.append(SampleRange(stream, start, counts[top,]))
        return requests

    def fixed_moments(self, counts: dict[Index, int], drawn: list[Moments]) -> list[Moments]:
        moments, finer, drawn = [], None, list(drawn)
        for top in reversed(range(len(counts))[self.first :]):
            size, parts = top - self.first + 1, [] if finer is None else [finer]
            if counts[top,] > counts.get((top + 1,), 0):
                parts.append(drawn.pop())
            parts = parts if finer is None else [part.select(list(range(size)), _squares(size)) for part in parts]
            moments.append(finer := functools.reduce(Moments.merge, parts))
        return drawn + moments[::-1]

    def combine(
        self, index_set: IndexSet, moments: Sequence[Moments], count: np.ndarray, cost: Array, *, guarded: bool
    ) -> SumEstimate:
        shared = SharedSamples(moments, count, self.first)
        top = len(moments) - 1
        refinement = self.model.model.refinement
        own = [m.select([shared.position(level, level)], ((0, 0),)) for level, m in enumerate(moments)]
        estimate = super().combine(index_set, own, count, cost, guarded=guarded)
        xp = namespace(estimate.value)
        terms = {level: {level: 1.0} for level in range(top + 1)}
        if self.rate is not None:
            found = extrapolate(shared, self.rate, refinement)
            rate = xp.log(xp.where(found.usable, found.ratio, 2)) / math.log(refinement)
            # A run that has gone on until its last correction is near its noise has nothing left to extrapolate.
            is_faint = guarded & (abs(estimate.levels.mean[-1]) < _FAINT * xp.sqrt(estimate.variance[-1] / count[-1]))
            estimate = dataclasses.replace(
                estimate,
                value=estimate.value + found.correction,
                bias=remaining_bias(shared, found, estimate.bias, self.rate),
                rate=xp.where(found.usable, rate, np.nan),
                warnings=self._unusable(found.ratio, found.usable | is_faint, estimate.levels.mean[-1])
                if xp is np
                else (),
            )
            terms = found.terms
        caution = estimate.variance - estimate.levels.variance
        rows = [row + terms[level][level] ** 2 * caution[level] for level, row in shared.variances(terms).items()]
        # The sum of the rows from a level up is the variance of the sum of those corrections, so it is not negative.
        tails = xp.cumsum(xp.stack(rows[::-1]), axis=0)[::-1]
        tails = xp.maximum(tails, 0) if guarded else tails
        nested = tails - xp.concatenate([tails[1:], 0 * tails[:1]])
        is_nested = np.arange(top + 1)[:, None] >= self.first
        return dataclasses.replace(estimate, variance=xp.where(is_nested, nested, xp.stack(rows)))

    def _unusable(self, ratio: np.ndarray, usable: np.ndarray, last: np.ndarray) -> list[str]:
        if usable.all():
            return []
        entry = usable.argmin()
        causes = [
            (np.isnan(ratio[entry]), "there are too few levels to give one"),
            (last[entry] == 0, "the last correction is zero"),
            (ratio[entry] < 0, "the corrections change sign"),
            (ratio[entry] <= 1.01, f"the ratio of the last two corrections is {ratio[entry]:.3g}, not above 1"),
            (True, f"the ratio of the last two corrections, {ratio[entry]:.3g}, is lost in noise or divides by zero"),
        ]
        cause = next(text for applies, text in causes if applies)
        names = self.layout.names(~usable)
        return [f"the rate of {names} is unusable ({cause}), so it is the plain estimate, not extrapolated"]

    def plan(self, index_set: IndexSet, samples: Sequence[float]) -> Plan:
        counts = tuple(map(int, samples))
        plan = Plan(counts, extrapolate=self.rate is not None, **index_set.plan_options)
        return dataclasses.replace(plan, reuse_from=self.reuse_from, rate=self.rate)

    def allocate(self, estimate: SumEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        return estimate.by_term(
            allocate(
                estimate.variance / allowed,
                estimate.cost,
                least,
                budget=estimate.cost_with(budget),
                nested_from=self.first,
            )
        )

    def level_sets(self, estimate: SumEstimate, goal: Goal) -> LevelSets | None:
        """A new level takes its outcomes from the one below, so it can have no more."""
        ahead = super().level_sets(estimate, goal)
        ahead = ahead and ahead._replace(unclear=())
        if ahead is None or len(estimate.terms) <= self.first:
            return ahead and ahead._replace(towards=lambda number: ahead.towards(number)[:1])
        return ahead._replace(towards=lambda number: [ahead.towards(number)[0]._replace(most=estimate.count[-1])])

    def affordable(self, estimate: SumEstimate, counts: Counts, left: float) -> Counts:
        """Outputs that the store has lost are paid for again."""
        if self.model.measured or self.reuse_from is None or not counts:
            return counts
        old = np.array([*estimate.count, 0][: len(counts.keys() | estimate.terms)])
        new = np.maximum([counts.get(self.index_set.name((row,)), 0) for row in range(len(old))], old)
        nominal = np.array([self.cost((level,)) for level in range(len(old))])
        while (lost := self._repeated(old, new)) > 0 and (new - old) @ nominal + lost > left:
            old, nominal = estimate.count, estimate.cost
            new = old + (new[: len(old)] - old) // 2
            new[0] += left // nominal[0] * (new == old).all()
        return {self.index_set.name((row,)): count for row, count in enumerate(new)}

    def _repeated(self, drawn: np.ndarray, counts: np.ndarray) -> float:
        return sum(
            self._solve_cost(level)
            * self.store.lost(level, int(drawn[top]), int(counts[top]), drawn[max(level, self.first)])
            for top in range(len(counts))[self.first :][1:]
            for level in self.chain(top)[:-1]
        )


def _squares(size: int) -> Products:
    return tuple((i, i) for i in range(size))
