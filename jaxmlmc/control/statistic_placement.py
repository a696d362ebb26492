"""Places a statistic whose features depend on where the distribution lies, and moves it if it was placed badly."""

import dataclasses
import math

import numpy as np

from jaxmlmc.control.design import Design, allowed_error
from jaxmlmc.control.pilot_samples import FREE_OPERATIONS
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.control.target import Target
from jaxmlmc.sampling.call_book import NoOutputError
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.estimand import moved_placement
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import State, spent

DEAR_PILOT_DIVISOR = 32
"""A pilot of dear samples is this many times smaller than the statistic would like."""
SMALL_PILOT = 16
"""The size that a pilot of dear samples keeps, and the most that one gets under a budget in seconds."""
MAX_INTERPOLATION_SHARE = 0.3
"""The share of the error that the placement may cause, which is a tenth of its square."""
TOO_LATE = 0.3
"""The share of a budget after which it is too late to start again."""
MAX_DISCARDED = 16
"""A run stops moving its statistic once it has given up this many times its own cost, since the same few samples could
move it to and fro for ever. Needed by ``test_a_placement_that_moves_to_and_fro_comes_to_rest``."""


def place(design: Design, target: Target, state: State, sampler: Sampler) -> None:
    """Give the statistic the run's placement. If the run has none yet, take one from the outputs of a pilot."""
    knots = design.statistic.knots
    if knots is None:
        return
    stream = Stream.of_output(design.model, design.typical_level(target), StreamName("anchor"))
    stream = dataclasses.replace(stream, points=Points.under(state.proposal))
    if state.placement is None and knots.pilot_size:
        outputs, cost = sampler.outputs(stream, _pilot_size(knots.pilot_size, stream, target))
        state.placement = np.asarray(knots.first_placement(outputs, design.model.layout))
        state.discarded_cost += cost
    elif knots.pilot_size and not design.model.has_layout:  # A black box shows its layout only when it is called.
        _call_until_an_output(sampler, stream, _pilot_size(knots.pilot_size, stream, target))
    knots.placement = state.placement


def _call_until_an_output(sampler: Sampler, stream: Stream, most: int) -> None:
    """Draw the pilot's first sample again, or ``most`` of its samples if that one was dropped."""
    try:
        sampler.outputs(stream, 1)
    except NoOutputError:
        sampler.outputs(stream, most)


def _pilot_size(wanted: int, stream: Stream, target: Target) -> int:
    """Return the ``wanted`` number of outputs, or fewer if they are dear. They take an eighth of a budget at most."""
    count = wanted
    if stream.is_black_box or count * stream.operations() > 4 * FREE_OPERATIONS:
        count = max(count // DEAR_PILOT_DIVISOR, min(count, SMALL_PILOT))
    if target.budget is None:
        return count
    affordable = SMALL_PILOT if stream.model.measured else max(int(target.budget / 8 / stream.cost), 2)
    return min(count, affordable)


def move(design: Design, target: Target, state: State) -> bool:
    """Move the statistic and give up the samples so far, if its interpolation error would matter after the next round.

    Return whether it has moved.
    """
    statistic = design.statistic
    if statistic.knots is None or state.placement is None or target.samples is not None or not state.tallies:
        return False
    if design.pilots(target, state.tallies):
        return False
    estimate = design.assess(state.tallies, target)
    if not _may_start_again(design, target, state, estimate):
        return False
    is_too_coarse = estimate.levels.interpolation_error > _allowed_interpolation_error(design, target, state, estimate)
    placement = np.asarray(moved_placement(statistic, estimate.levels, is_too_coarse, design.model.layout))
    keeps_its_widths = np.allclose(placement[1], state.placement[1], rtol=0.1, atol=0)
    if keeps_its_widths or not np.isfinite(placement).all():
        return False
    state.placement = statistic.knots.placement = placement
    _discard_samples(state)
    return True


def _may_start_again(design: Design, target: Target, state: State, estimate: Estimate) -> bool:
    """Return whether the samples are enough to suggest a better placement, and the run can still afford to move."""
    return (
        estimate.levels.better_placement is not None
        and estimate.count[0] * design.allocator.rules.points >= design.statistic.checks.fewest_samples
        and state.cost / (target.budget or math.inf) <= TOO_LATE
        and state.discarded_cost <= MAX_DISCARDED * spent(state.tallies)
    )


def _allowed_interpolation_error(design: Design, target: Target, state: State, estimate: Estimate) -> np.ndarray:
    """Return a share of the error that the run will have at its end, or after its next stage if that is larger."""
    if target.has_tolerance:
        final_error = allowed_error(design, target, estimate.value)
    else:
        final_error = estimate.stderr * math.sqrt(state.cost / (target.budget or math.inf))
    return MAX_INTERPOLATION_SHARE * np.maximum(final_error, estimate.stderr / 4)


def _discard_samples(state: State) -> None:
    """Forget all tallies, but not their cost."""
    state.discarded_cost += spent(state.tallies)
    state.discarded_cost += spent(state.checks)
    state.tallies.clear()
    state.checks.clear()
    state.wanted = {}
    state.guards_cost = 0.0
