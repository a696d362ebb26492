"""Places a statistic whose features depend on where the distribution lies, and moves it if it was placed badly."""

import math

import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.pilot_samples import FREE_OPERATIONS
from jaxmlmc.control.target import Target
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.estimand import moved_placement
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import State, spent

_DEAR_PILOT = 32  # a pilot of dear samples is this many times smaller
_MISFIT = 0.3  # of the error, that an anchor may cause: a tenth of its square
_LATE = 0.3  # of a budget, after which it is too late to start again
# The same few samples could move an anchor to and fro for ever.
_RESTARTS = 16  # times its own cost that a run may have given up


def place(design: Design, target: Target, state: State, sampler: Sampler) -> None:
    """From the outputs of a pilot, unless the run has an anchor already."""
    knots = design.statistic.knots
    stream = Stream.of_output(design.model, design.typical_level(target), StreamName("anchor"))
    if knots is None:
        return
    if state.placement is None and (count := knots.pilot_size):
        if stream.is_black_box or count * stream.operations() > 4 * FREE_OPERATIONS:
            count = max(count // _DEAR_PILOT, min(count, 16))
        if target.budget is not None:
            count = min(count, 16 if design.model.measured else max(int(target.budget / 8 / stream.cost), 2))
        outputs, cost = sampler.outputs(stream, count)
        state.placement, state.discarded_cost = (
            knots.first_placement(outputs, design.model.layout),
            state.discarded_cost + cost,
        )
    elif knots.pilot_size and not design.model.has_layout:  # a black box shows it by a call
        sampler.outputs(stream, 1)
    knots.placement = state.placement


def move(design: Design, target: Target, state: State) -> bool:
    """If the anchor's error would matter after the next round, take a better one and give up the samples so far."""
    statistic, tallies = design.statistic, state.tallies
    if statistic.knots is None:
        return False
    if state.placement is None or target.samples is not None or not tallies or design.pilots(target, tallies):
        return False
    estimate = design.assess(tallies, target)
    share = state.cost / (target.budget or math.inf)
    if (
        estimate.levels.better_placement is None
        or share > _LATE
        or estimate.count[0] * design.rules.points < statistic.checks.fewest_samples
    ):
        return False
    if state.discarded_cost > _RESTARTS * spent(tallies):
        return False
    error = design.tolerance(target, estimate.value) if target.has_tolerance else estimate.stderr * math.sqrt(share)
    is_wrong = estimate.levels.interpolation_error > _MISFIT * np.maximum(error, estimate.stderr / 4)
    placement = moved_placement(statistic, estimate.levels, is_wrong, design.model.layout)
    if np.allclose(placement[1], state.placement[1], rtol=0.1, atol=0) or not np.isfinite(placement).all():
        return False
    state.placement = statistic.knots.placement = placement
    state.discarded_cost, state.wanted = state.discarded_cost + spent(tallies), {}
    tallies.clear()
    state.discarded_cost, state.guards_cost = state.discarded_cost + spent(state.checks), 0.0
    state.checks.clear()
    return True
