"""Sample reuse and extrapolation: Barth's variants of the telescoping sum."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmlmc.estimators.telescope import Assessment, Telescope
from jaxmlmc.kernels.bound import BoundModel
from jaxmlmc.model import is_exact
from jaxmlmc.plan import Plan
from jaxmlmc.sampling.pure import Request
from jaxmlmc.sampling.store import Store
from jaxmlmc.sampling.streams import Composite, Evaluate, Stream
from jaxmlmc.state import Name
from jaxmlmc.stats.arrays import Array, divide, namespace
from jaxmlmc.stats.extrapolation import Shared, extrapolate, remaining_bias
from jaxmlmc.stats.moments import Moments, Products
from jaxmlmc.stats.statistics import Statistic

_SEED = ("reuse",)


def multilevel(
    evaluator: BoundModel, statistic: Statistic, reuse_from: int | None, rate: Any, memory: int
) -> Telescope:
    """The scheme for ``mlmc``'s options. ``rate`` is ``None`` unless it extrapolates."""
    if reuse_from is None and rate is None:
        return Telescope(evaluator, statistic)
    if rate is not None and is_exact(evaluator.model):
        raise ValueError("extrapolate estimates the limit, but this model's top level is its target")
    if reuse_from is not None:
        evaluator.require_fn("sample reuse")
    return Reusing(evaluator, statistic, reuse_from, rate, memory)


def _squares(size: int) -> Products:
    return tuple((i, i) for i in range(size))


class Reusing(Telescope):
    """From level ``reuse_from`` up, sample ``i`` of every level is the same outcome."""

    def __init__(
        self, evaluator: BoundModel, statistic: Statistic, reuse_from: int | None, rate: Any, memory: int
    ) -> None:
        super().__init__(evaluator, statistic)
        self.nested_from, self.rate = reuse_from, rate
        self.first = np.iinfo(int).max if reuse_from is None else reuse_from
        self.store = Store(memory, max(self.first - 1, 0))
        # Two corrections give a rate, and a third shows how good it is.
        self.min_levels = max(4 if isinstance(rate, str) else 3, self.first + 2 if rate in ("type1", "type2") else 0)

    @property
    def settings(self) -> dict[str, Any]:
        extra = {"reuse_from": self.nested_from, "rate": "type2" if self.rate == "type2" else None}
        return super().settings | {name: value for name, value in extra.items() if value is not None}

    def cost(self, row: int) -> float:
        """Eq 64: above ``reuse_from``, the coarse half of a pair has been paid for by the level below."""
        return self.evaluator.cost(row) if row > self.first else super().cost(row)

    def surcharge(self, drawn: np.ndarray, counts: np.ndarray) -> float:
        return sum(
            self.evaluator.cost(level)
            * self.store.lost(level, int(drawn[row]), int(counts[row]), drawn[max(level, self.first)])
            for row in range(len(counts))
            if row > self.first
            for level in self.chain(row)[:-1]
        )

    def chain(self, top: int) -> range:
        """The levels on which an outcome of level ``top`` is evaluated."""
        return range(max(self.first - 1, 0), top + 1)

    def corrections(self, outputs: Sequence[Array]) -> list[Array]:
        corrections = [*outputs[: self.first == 0], *(fine - coarse for coarse, fine in itertools.pairwise(outputs))]
        if self.rate != "type2" or len(corrections) < 2:
            return corrections
        return [*corrections, divide(corrections[-2], corrections[-1]), (corrections[-1] == 0).astype(float)]

    def stream(self, name: Name) -> Stream | Composite:
        top = name[1]
        if top < self.first:
            return super().stream(name)

        parts = {level: Stream.of_output(self.evaluator, level, _SEED) for level in self.chain(top)}

        def compose(evaluate: Evaluate, indices: np.ndarray) -> list[np.ndarray]:
            def fetch(level: int, missing: np.ndarray) -> np.ndarray:
                return evaluate(parts[level], missing)[0]

            return self.corrections([self.store.get(at, indices, functools.partial(fetch, at)) for at in parts])

        return Composite(list(parts.values()), compose, ((top - self.first,) * 2,))

    def requests(self, samples: tuple[int, ...]) -> list[Request]:
        """With the counts known, each outcome runs through all its levels at once, and nothing is stored."""
        requests = super().requests(samples[: self.first])
        for top in range(len(samples))[self.first :]:
            if samples[top] > (start := sum(samples[top + 1 : top + 2])):
                calls = tuple(map(self.evaluator.single, self.chain(top)[::-1]))
                cost, squares = sum(map(self.evaluator.cost, self.chain(top))), _squares(top - self.first + 1)
                stream = Stream(_SEED, calls, cost, lambda outputs: self.corrections(outputs[::-1]), squares)
                requests.append(Request(stream, start, samples[top]))
        return requests

    def fixed_moments(self, samples: tuple[int, ...], drawn: list[Moments]) -> list[Moments]:
        moments, finer, drawn = [], None, list(drawn)
        for top in reversed(range(len(samples))[self.first :]):
            size, parts = top - self.first + 1, [] if finer is None else [finer]
            if samples[top] > sum(samples[top + 1 : top + 2]):
                parts.append(drawn.pop())
            parts = parts if finer is None else [part.select(list(range(size)), _squares(size)) for part in parts]
            moments.append(finer := functools.reduce(Moments.merge, parts))
        return drawn + moments[::-1]

    def assess(self, moments: Sequence[Moments], count: np.ndarray, *, guarded: bool) -> Assessment:
        shared, top = Shared(moments, count, self.first), len(moments) - 1
        own = [m.select([shared.position(level, level)], ((0, 0),)) for level, m in enumerate(moments)]
        now = super().assess(own, count, guarded=guarded)
        xp, terms = namespace(now.value), {level: {level: 1.0} for level in range(top + 1)}
        if self.rate is not None:
            found = extrapolate(shared, self.rate, self.model.refinement)
            rate = xp.log(xp.where(found.usable, found.ratio, 2)) / math.log(self.model.refinement)
            now = dataclasses.replace(
                now,
                value=now.value + found.correction,
                bias=remaining_bias(shared, found, now.bias, self.rate),
                rate=xp.where(found.usable, rate, np.nan),
                doubts=self.fallback(found.ratio, found.usable, now.table.mean[-1]) if xp is np else (),
            )
            terms = found.terms
        caution = now.variance - now.table.variance
        rows = [row + terms[level][level] ** 2 * caution[level] for level, row in shared.variances(terms).items()]
        # The sum of the rows from a level up is the variance of the sum of those corrections, so it is not negative.
        tails = xp.cumsum(xp.stack(rows[::-1]), axis=0)[::-1]
        tails = xp.maximum(tails, 0) if guarded else tails
        nested = tails - xp.concatenate([tails[1:], 0 * tails[:1]])
        return dataclasses.replace(
            now, variance=xp.where(np.arange(top + 1)[:, None] >= self.first, nested, xp.stack(rows))
        )

    def fallback(self, ratio: np.ndarray, usable: np.ndarray, last: np.ndarray) -> tuple[str, ...]:
        if usable.all():
            return ()
        entry = usable.argmin()
        causes = [
            (np.isnan(ratio[entry]), "there are too few levels to give one"),
            (last[entry] == 0, "the last correction is zero"),
            (ratio[entry] < 0, "the corrections change sign"),
            (ratio[entry] <= 1.01, f"the ratio of the last two corrections is {ratio[entry]:.3g}, not above 1"),
            (True, f"the ratio of the last two corrections, {ratio[entry]:.3g}, is lost in noise or divides by zero"),
        ]
        cause = next(text for applies, text in causes if applies)
        return (
            f"the rate of {self.layout.names(~usable)} is unusable ({cause}), so it is the plain estimate, "
            "not extrapolated",
        )

    def plan(self, samples: tuple[int, ...]) -> Plan:
        return Plan(samples, reuse_from=self.nested_from, extrapolate=self.rate is not None, rate=self.rate)
