"""Selective refinement: each outcome is solved on finer levels only while its side of the threshold is in doubt."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.selective.threshold_crossings import Events
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import is_exact
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Composite, Evaluate, Stream
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import AHEAD, StreamName

SAFETY = 3.0
"""An estimated bound is this many times the sum of the root-mean-square corrections still to come."""
SLOWEST = 0.85
"""The largest factor by which the error is taken to fall from one level to the next."""
PILOT_STREAM: StreamName = StreamName("pilot", 0)
"""Outcomes that are solved on the first three levels whatever their values, to calibrate the bound or to test it."""
OCTAVE = 16
"""An estimated bound is rounded up to a power of ``2**(1 / OCTAVE)``, so that whole numbers in a name can hold it."""
_UNKNOWN = 900 * OCTAVE  # a bound that decides nothing


class Solved(NamedTuple):
    """The outcomes that reached one level, in rising order, with their values and error bounds there."""

    indices: np.ndarray
    value: np.ndarray
    bound: np.ndarray

    def of(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and bounds of some of them."""
        consecutive = len(self.indices) and self.indices[-1] - self.indices[0] < len(self.indices)
        at = chosen - self.indices[0] if consecutive else np.searchsorted(self.indices, chosen)
        return self.value[at], self.bound[at]


@dataclasses.dataclass(frozen=True)
class Refiner:
    """Makes the streams of a run.

    The stream ``("level", l)`` follows each outcome up to level ``l`` at most. With an estimated bound, its name goes
    on with two codes, for the bound at level 0 and for its decay: a resumed run needs them before it sees a tally.
    """

    model: BoundModel
    thresholds: np.ndarray
    upper: bool
    error_bound: Callable[[int], float] | str
    selective: bool

    @property
    def estimated(self) -> bool:
        return self.error_bound == "estimate"

    @property
    def origin(self) -> int:
        """The model's level that counts as level 0 here."""
        return self.model.model.min_level

    def cost(self, level: int) -> float:
        return self.model.cost(self.origin + level)

    @property
    def pilot_levels(self) -> int:
        top = self.model.model.max_level
        return 3 if top is None else min(3, top + 1 - self.origin)

    def stream(self, name: StreamName) -> Stream | Composite:
        if name.kind == AHEAD:
            return look_ahead.stream(self.model, name, functools.partial(self._moves, name), (), Points())
        parts = [
            self._part(name, level)
            for level in range(self.pilot_levels if name == PILOT_STREAM else name.numbers[0] + 1)
        ]
        if name == PILOT_STREAM:
            return Composite(parts, self._pilot)
        return Composite(parts, functools.partial(self._count, name), numbers_per_sample=4 + len(self.thresholds) // 2)

    @functools.cached_property
    def _part(self) -> Callable[[StreamName, int], Stream]:
        return functools.cache(lambda name, level: Stream.of_output(self.model, self.origin + level, name))

    def _refine(self, name: StreamName, evaluate: Evaluate, indices: np.ndarray) -> list[Solved]:
        """The paper's Algorithm 1, for many outcomes at once. Each level gets the undecided ones as one dense batch."""
        solved = [Solved(indices, *self._solve(evaluate, name, 0, indices))]
        for level in range(1, name.numbers[0] + 1):
            indices, value, bound = solved[-1]
            undecided = self._distance(value) <= bound if self.selective else ~np.isnan(value)
            indices = indices[undecided]
            solved.append(Solved(indices, *self._solve(evaluate, name, level, indices)))
        return solved

    def _count(self, name: StreamName, evaluate: Evaluate, indices: np.ndarray) -> Moments:
        """The :class:`Events` of the outcomes that were finite on all their levels."""
        solved = self._refine(name, evaluate, indices)
        if (lost := np.concatenate([at[np.isnan(value)] for at, value, _ in solved])).size:
            solved = [Solved(*(x[~np.isin(level.indices, lost)] for x in level)) for level in solved]
        events = Events.zeros(len(solved), len(self.thresholds))
        events.solved[:] = [len(level.indices) for level in solved]
        events.up[0] = np.count_nonzero(self._fails(solved[0].value), axis=1)
        for i, threshold in enumerate(self.thresholds):
            near = np.abs(solved[0].value - threshold)
            events.blurred[i] = np.count_nonzero(near[near <= 2 * self.model.layout.eps * abs(threshold)])
        for j, fine in enumerate(solved[1:], 1):
            coarse, coarse_bound = solved[j - 1].of(fine.indices)
            before, after = self._fails(coarse), self._fails(fine.value)
            crossing = np.flatnonzero((before != after).any(0))
            before, after = before[:, crossing], after[:, crossing]
            events.up[j] = (after > before).sum(1)
            events.down[j] = (after < before).sum(1)
            for r in range(j - 1 if crossing.size else 0):
                earlier = self._fails(solved[r].of(fine.indices[crossing])[0])
                events.back[j, r] = ((after != before) & (after == earlier)).sum(1)

            change = self._change(coarse, fine.value)
            over = np.flatnonzero(change > coarse_bound)
            width, excess = coarse_bound[over], change[over] - coarse_bound[over]
            events.contradictions[j] = (excess > fine.bound[over]).sum()
            if self.selective:
                # Outcomes are about as dense just outside the band as inside it, where they are seen to overshoot.
                share = divide(excess if self.estimated else excess - fine.bound[over], 2 * width, 1.0)
                events.leak[j] = (np.abs(coarse[over] - self.thresholds[:, None]) <= width) @ np.clip(share, 0, 1)
        return Moments.of_events(len(solved[0].indices), np.concatenate([x.ravel() for x in events]))

    def _moves(self, name: StreamName, outputs: list[Array]) -> list[Array]:
        """Of a look ahead: the change in each indicator, and that among the outcomes that both bounds had decided."""
        (fine, *_), (coarse, *_) = outputs
        move = decided = 1.0 * self._fails(fine) - self._fails(coarse) + 0 * (fine + coarse)
        for (value, *own), level in zip(outputs, name.numbers[1::-1], strict=True):
            bound = own[0] if own else self.bound(StreamName("level", 0, *name.numbers[2:]), level - self.origin)
            decided = decided * (abs(value - self.thresholds[:, None]) > bound)
        return [move, decided]

    def _distance(self, value: np.ndarray) -> np.ndarray:
        """To the nearest threshold."""
        return functools.reduce(np.minimum, (np.abs(value - threshold) for threshold in self.thresholds))

    def _pilot(self, evaluate: Evaluate, indices: np.ndarray) -> np.ndarray:
        """For each level: its bound, its difference from the level before, and whether that is a contradiction."""
        solved = [self._solve(evaluate, PILOT_STREAM, level, indices) for level in range(self.pilot_levels)]
        values, bounds = map(np.stack, zip(*solved, strict=True))
        change = np.r_[0 * values[:1], self._change(values[:-1], values[1:])]
        contradicted = (change > bounds + np.roll(bounds, 1, 0)) & (not self.estimated)
        return np.stack([bounds, change, contradicted], axis=1)

    def _fails(self, value: np.ndarray) -> np.ndarray:
        return value > self.thresholds[:, None] if self.upper else value <= self.thresholds[:, None]

    def _change(self, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        """The part of a difference that rounding cannot explain."""
        return np.maximum(np.abs(fine - coarse) - 4 * self.model.layout.eps * (np.abs(fine) + np.abs(coarse)), 0)

    def _solve(
        self, evaluate: Evaluate, name: StreamName, level: int, indices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and their error bounds. All streams and all thresholds share one kernel for each level."""
        if not len(indices):
            return np.zeros(0), np.zeros(0)
        (outputs,) = evaluate(self._part(name, level), indices)
        self.check_layout()
        if self.error_bound != "model":
            return outputs[0], np.broadcast_to(self.bound(name, level), len(indices))
        if (outputs[1] < 0).any():
            raise ValueError(
                f'with error_bound="model" the error must not be negative, but level {self.origin + level} gave '
                f"{np.nanmin(outputs[1]):g}; return (value, abs(error))"
            )
        return outputs[0], outputs[1]

    def check_layout(self) -> None:
        layout, pair = self.model.layout, self.error_bound == "model"
        if layout.size != 1 + pair or any(layout.is_complex):
            wanted = 'error_bound="model" needs a model that returns (value, error)'
            wanted = wanted if pair else 'the model must return one real number, or with error_bound="model" a pair'
            raise ValueError(f"{wanted}; its output is {layout.describe()}")
        if pair and len(layout.shapes) == 2 and type(layout.structure.unflatten([0, 0])) is dict:
            raise ValueError('error_bound="model" needs the pair (value, error) as a tuple, not as a dict')

    def bound(self, name: StreamName, level: int) -> float:
        """The bound that all outcomes share at ``level``."""
        if not callable(self.error_bound):
            return 0.0 if name == PILOT_STREAM else 2.0 ** ((name.numbers[1] + level * name.numbers[2]) / OCTAVE)
        given = np.asarray(self.error_bound(level := self.origin + level))
        if given.shape or given.dtype.kind not in "fiu" or not 0 <= given < math.inf:
            raise ValueError(f"error_bound({level}) must be a finite number, not below 0; got {given}")
        return float(given)

    def calibrate(self, pilot: Moments, highest_order: float) -> tuple[int, ...]:
        """Return the codes of a geometric bound, whose decay is that of the pilot up to ``highest_order``."""
        if not self.estimated:
            return ()
        size = np.hypot(pilot.mean[1:, 1], np.sqrt(pilot.variance[1:, 1]))
        ratio = max(
            divide(size[1], size[0], float(size[1] > 0)) if len(size) > 1 else 0, self._refinement**-highest_order
        )
        decay = min(math.ceil(OCTAVE * math.log2(min(ratio, SLOWEST))), -1)
        ratio = 2 ** (decay / OCTAVE)
        first = SAFETY * (size / ratio ** np.arange(len(size))).max(initial=0) / (1 - ratio)
        return math.ceil(OCTAVE * math.log2(first)) if first else _UNKNOWN, decay

    def decay(self, name: StreamName, pilot: Moments) -> float:
        """The factor by which the bound falls per level, at the top level of the stream ``name``."""
        top, model = name.numbers[0], self.model.model
        if is_exact(model) and self.origin + top == model.max_level:
            return 0.0
        if self.error_bound == "model":
            before, last = pilot.mean[-2:, 0]
            ratio = max(divide(last, before, 1.0), 1 / self._refinement**2)
        else:
            before, last = self.bound(name, max(top - 1, 0)), self.bound(name, top)
            ratio = divide(last, before, float(last > 0))
        return float(min(ratio, SLOWEST))

    @property
    def _refinement(self) -> float:
        return self.model.model.refinement
