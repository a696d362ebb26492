"""Selective refinement: each outcome is solved on finer levels only while its side of the threshold is in doubt.

Levels count from the model's ``min_level`` here. The stream ``("level", top, *codes)`` follows each of its outcomes up
to the level ``top`` at most, under the error bound with those codes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.selective.error_bounds import Codes, ErrorBound, GivenBound
from jaxmlmc.designs.selective.threshold_crossings import WEIGHT_POWERS, Events
from jaxmlmc.designs.telescope.index_set import finest_level
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import as_index
from jaxmlmc.sampling.sample_points import Points, SameArray
from jaxmlmc.sampling.streams import Composite, Evaluate, Stream
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies

PILOT_STREAM = StreamName("pilot", 0)
"""Outcomes that are solved on the first levels whatever their values, to calibrate the bound or to test it."""
PILOT_LEVELS = 3
"""The levels of the pilot: the fewest that give two corrections, and so their decay."""


def term_name(top: int, codes: Codes) -> StreamName:
    """Return the name of the outcomes that may be followed up to ``top``, under the bound with these codes."""
    return StreamName("level", top, *codes)


def top_of(name: StreamName) -> int:
    """Return the finest level that the outcomes of a term's stream may reach."""
    return name.numbers[0]


def codes_of(name: StreamName) -> Codes:
    """Return the codes of the bound in the name of a term's stream. The pilot's has none."""
    return name.numbers[1:]


def current_terms(tallies: Tallies) -> list[StreamName]:
    """Return the streams that count, by top level. They are those with the widest bound so far."""
    names = [name for name in tallies if name.kind == "level"]
    widest = max(map(codes_of, names), default=())
    return sorted(name for name in names if codes_of(name) == widest)


class Solved(NamedTuple):
    """The numbers of the outcomes that reached one level, in rising order, with their values and error bounds there.

    ``weight`` holds their importance weights, which are 1 for ordinary points.
    """

    indices: np.ndarray
    value: np.ndarray
    bound: np.ndarray
    weight: np.ndarray

    def at(self, positions: np.ndarray) -> "Solved":
        """Return the outcomes that an array of positions or a mask selects."""
        return Solved(*(field[positions] for field in self))

    def only(self, indices: np.ndarray) -> "Solved":
        """Return the outcomes with these numbers, which must all be here."""
        are_consecutive = len(self.indices) and self.indices[-1] - self.indices[0] < len(self.indices)
        return self.at(indices - self.indices[0] if are_consecutive else np.searchsorted(self.indices, indices))

    def sums(self, is_counted: np.ndarray, power: int) -> np.ndarray:
        """Return the sum of a power of the weights over the outcomes that each row of a mask selects."""
        return np.count_nonzero(is_counted, axis=-1) if power == 0 else is_counted @ self.weight**power


@dataclasses.dataclass(frozen=True)
class Refiner:
    """Makes the streams of a run, and solves their outcomes.

    Attributes:
        model: The model.
        thresholds: The thresholds, as a flat array.
        upper: Whether an outcome fails above a threshold, and not at or below it.
        error_bound: The bound as the user gave it.
        selective: Whether an outcome is left at the first level that decides it.
        points: Ordinary random points, or weighted ones.
    """

    model: BoundModel
    thresholds: np.ndarray
    upper: bool
    error_bound: GivenBound
    selective: bool
    points: Points = dataclasses.field(default_factory=Points)

    @functools.cached_property
    def bound(self) -> ErrorBound:
        return ErrorBound(self.error_bound, self.model.model, self.origin)

    @functools.cached_property
    def origin(self) -> int:
        """The model's level that counts as level 0 here."""
        return as_index(self.model.model.min_level)[0]

    @property
    def levels(self) -> int:
        """The number of levels that a run may use."""
        return finest_level(self.model.model.refinement, self._max_level) + 1 - self.origin

    @property
    def pilot_levels(self) -> int:
        """The number of levels that the pilot is solved on."""
        return PILOT_LEVELS if self._max_level is None else min(PILOT_LEVELS, self._max_level + 1 - self.origin)

    @property
    def _max_level(self) -> int | None:
        max_level = self.model.model.max_level
        return None if max_level is None else as_index(max_level)[0]

    def cost(self, level: int) -> float:
        """Return what one solve at ``level`` is charged."""
        return self.model.cost(self.origin + level)

    def stream(self, name: StreamName) -> Stream | Composite:
        """Return the stream of a term, of the pilot or of a look ahead."""
        if name.kind == AHEAD:
            return look_ahead.stream(self.model, name, functools.partial(self._moves, name), (), self.points)
        if name == PILOT_STREAM:
            parts = [self._outputs(name, level) for level in range(self.pilot_levels)]
            return Composite(parts, self._pilot, evaluates_all_parts=True)
        parts = [self._outputs(name, level) for level in range(top_of(name) + 1)]
        compose = functools.partial(self._count_events, name)
        numbers_per_sample = 4 + len(self.thresholds) // 2
        return Composite(parts, compose, numbers_per_sample=numbers_per_sample, evaluates_all_parts=not self.selective)

    def check_layout(self) -> None:
        """Raise unless the model returns one real number, or a pair of them if it gives its own bound."""
        layout = self.model.layout
        if self.bound.is_from_model:
            size = 2
            wanted = 'error_bound="model" needs a model that returns (value, error)'
        else:
            size = 1
            wanted = 'the model must return one real number, or with error_bound="model" a pair'
        if layout.size != size or any(layout.is_complex):
            raise ValueError(f"{wanted}; its output is {layout.describe()}")
        if self.bound.is_from_model and len(layout.shapes) == 2 and type(layout.structure.unflatten([0, 0])) is dict:
            raise ValueError('error_bound="model" needs the pair (value, error) as a tuple, not as a dict')

    @functools.cached_property
    def _outputs(self) -> Callable[[StreamName, int], Stream]:
        """A function that returns the stream of a name's outputs at a level, and always the same object."""

        def outputs(name: StreamName, level: int) -> Stream:
            return dataclasses.replace(Stream.of_output(self.model, self.origin + level, name), points=self.points)

        return functools.cache(outputs)

    def _without_weight(self, output: Array) -> tuple[Array, Array]:
        """Return the model's own part of a flat output, and the weight of each outcome."""
        if self.points.proposal is None:
            return output, np.broadcast_to(np.ones((), output.dtype), output.shape[1:])
        return output[:-1], np.exp(output[-1])

    def _solve(self, evaluate: Evaluate, name: StreamName, level: int, indices: np.ndarray) -> Solved:
        """Solve some outcomes at one level. All streams and all thresholds share one kernel for each level."""
        if not len(indices):
            return Solved(indices, np.zeros(0), np.zeros(0), np.zeros(0))
        (flat,) = evaluate(self._outputs(name, level), indices)
        outputs, weight = map(np.asarray, self._without_weight(flat))
        self.check_layout()
        if not self.bound.is_from_model:
            bound = np.broadcast_to(self.bound.at(level, codes_of(name)), len(indices))
            return Solved(indices, outputs[0], bound, weight)
        value, error = outputs
        if (error < 0).any():
            raise ValueError(
                f'with error_bound="model" the error must not be negative, but level {self.origin + level} gave '
                f"{np.nanmin(error):g}; return (value, abs(error))"
            )
        return Solved(indices, value, error, weight)

    def _refine(self, name: StreamName, evaluate: Evaluate, indices: np.ndarray) -> list[Solved]:
        """Return, for each level up to the top, the outcomes that were solved there.

        This is Algorithm 1 of Elfverson, Hellman and Målqvist (2016), for many outcomes at once. Each level gets the
        undecided ones as one dense batch.
        """
        solved = [self._solve(evaluate, name, 0, indices)]
        for level in range(1, top_of(name) + 1):
            coarse = solved[-1]
            if self.selective:
                is_undecided = self._distance_to_thresholds(coarse.value) <= coarse.bound
            else:
                is_undecided = ~np.isnan(coarse.value)
            solved.append(self._solve(evaluate, name, level, coarse.indices[is_undecided]))
        return solved

    def _count_events(self, name: StreamName, evaluate: Evaluate, indices: np.ndarray) -> Moments:
        """Refine some outcomes, and return the flattened :class:`Events` of those that were finite on all levels.

        Weighted outcomes give one set of events for each of the ``WEIGHT_POWERS``.
        """
        solved = _without_nan(self._refine(name, evaluate, indices))
        powers = (0,) if self.points.proposal is None else WEIGHT_POWERS
        sums = [counts.ravel() for power in powers for counts in self._events(solved, power)]
        return Moments.of_events(len(solved[0].indices), np.concatenate(sums))

    def _events(self, solved: list[Solved], power: int) -> Events:
        """Return the events of some outcomes, each of which counts as this power of its weight."""
        events = Events.zeros(len(solved), len(self.thresholds))
        events.solved[:] = [len(level.indices) for level in solved]
        events.up[0] = solved[0].sums(self._fails(solved[0].value), power)
        for i, threshold in enumerate(self.thresholds):
            distance = np.abs(solved[0].value - threshold)
            is_blurred = (distance > 0) & (distance <= 2 * self.model.layout.eps * abs(threshold))
            events.blurred[i] = solved[0].sums(is_blurred, power)
        for level in range(1, len(solved)):
            fine = solved[level]
            coarse = solved[level - 1].only(fine.indices)
            self._record_crossings(events, level, coarse, fine, solved[: level - 1], power)
            self._record_overshoots(events, level, coarse, fine, power)
        return events

    def _record_crossings(
        self, events: Events, level: int, coarse: Solved, fine: Solved, earlier: list[Solved], power: int
    ) -> None:
        """Enter the outcomes that change sides at ``level``, and those that so return to an earlier level's side."""
        before, after = self._fails(coarse.value), self._fails(fine.value)
        crossing = np.flatnonzero((before != after).any(0))
        if not crossing.size:
            return
        before, after = before[:, crossing], after[:, crossing]
        fine = fine.at(crossing)
        events.up[level] = fine.sums(after > before, power)
        events.down[level] = fine.sums(after < before, power)
        for earlier_level, solved in enumerate(earlier):
            side = self._fails(solved.only(fine.indices).value)
            events.back[level, earlier_level] = fine.sums((after != before) & (after == side), power)

    def _record_overshoots(self, events: Events, level: int, coarse: Solved, fine: Solved, power: int) -> None:
        """Enter the contradictions and the leak, from the outcomes that change by more than their coarse bound."""
        change = self._change(coarse.value, fine.value)
        overshooting = np.flatnonzero(change > coarse.bound)
        coarse, fine = coarse.at(overshooting), fine.at(overshooting)
        excess = change[overshooting] - coarse.bound
        events.contradictions[level] = (excess > fine.bound).sum()
        if self.selective:
            # Outcomes are about as dense just outside the band of doubt as inside it, where they are seen to overshoot.
            overshoot = excess if self.bound.is_estimated else excess - fine.bound
            share_of_band = np.clip(divide(overshoot, 2 * coarse.bound, 1.0), 0, 1)
            is_in_band = np.abs(coarse.value - self.thresholds[:, None]) <= coarse.bound
            events.leak[level] = is_in_band @ (share_of_band * fine.weight**power)

    def _pilot(self, evaluate: Evaluate, indices: np.ndarray) -> np.ndarray:
        """Return ``BOUND``, ``CHANGE`` and ``CONTRADICTED`` for some outcomes, of shape ``(levels, 3, outcomes)``."""
        solved = [self._solve(evaluate, PILOT_STREAM, level, indices) for level in range(self.pilot_levels)]
        values = np.stack([level.value for level in solved])
        bounds = np.stack([level.bound for level in solved])
        change = np.r_[0 * values[:1], self._change(values[:-1], values[1:])]
        is_contradicted = (change > bounds + np.roll(bounds, 1, 0)) & (not self.bound.is_estimated)
        return np.stack([bounds, change, is_contradicted], axis=1)

    def _moves(self, name: StreamName, outputs: list[Array]) -> list[Array]:
        """Return the two variables of a look ahead, each of shape ``(thresholds, outcomes)``.

        The first is the change in each indicator. The second is that change where the bounds at both ends had decided
        the outcome, and 0 elsewhere.
        """
        start, end, *codes = name.numbers
        weight = self._without_weight(outputs[0])[1]
        outputs = [self._without_weight(output)[0] for output in outputs]
        fine, coarse = (output[0] for output in outputs)
        move = 1.0 * self._fails(fine) - self._fails(coarse) + 0 * (fine + coarse)  # The last term keeps a NaN.
        decided_move = move
        for (value, *own_bound), level in zip(outputs, (end, start), strict=True):
            bound = own_bound[0] if own_bound else self.bound.at(level - self.origin, tuple(codes))
            decided_move = decided_move * (abs(value - self.thresholds[:, None]) > bound)
        return [move * weight, decided_move * weight]

    def _fails(self, value: SameArray) -> SameArray:
        """Return the indicator of failure, of shape ``(thresholds, outcomes)``."""
        return value > self.thresholds[:, None] if self.upper else value <= self.thresholds[:, None]

    def _distance_to_thresholds(self, value: np.ndarray) -> np.ndarray:
        """Return the distance from each value to the nearest threshold."""
        return functools.reduce(np.minimum, (np.abs(value - threshold) for threshold in self.thresholds))

    def _change(self, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        """Return the part of ``|fine - coarse|`` that rounding cannot explain."""
        rounding = 4 * self.model.layout.eps * (np.abs(fine) + np.abs(coarse))
        return np.maximum(np.abs(fine - coarse) - rounding, 0)


def _without_nan(solved: list[Solved]) -> list[Solved]:
    """Take the outcomes that gave NaN on any level out of all levels."""
    lost = np.concatenate([level.indices[np.isnan(level.value)] for level in solved])
    if not lost.size:
        return solved
    return [level.at(~np.isin(level.indices, lost)) for level in solved]
