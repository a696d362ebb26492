"""Notices a pathwise gradient that misses a part of the derivative, because the output jumps.

There are two checks. :func:`gaps` compares the gradient with differences of values, before the run. After it, each
parameter whose derivative was zero in every sample is moved, to see whether the output moves.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.output_layout import unpack
from jaxmlmc.common.types import Args, Array, Level
from jaxmlmc.control.design import Design
from jaxmlmc.control.pilot_samples import FREE_OPERATIONS
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.control.target import Target
from jaxmlmc.errors import SampleError
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.user_args import Arguments
from jaxmlmc.random.sample_keys import Words
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Stream, plain_streams
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import State
from jaxmlmc.wrappers import Gradient, parameters

MAX_DIRECTIONS = 8
"""Each parameter is compared on its own if there are so few. Otherwise so many random directions are."""
DIFFERENCE_STEP = 0.02
"""The step of a difference, as a share of the parameter's size. A few outcomes in a hundred then cross a jump that
matters."""
CALLS_PER_COMPARISON = 5
"""The value at both ends of a step, and the gradient at both ends and in the middle."""
USUAL_COMPARISONS = 256, 8192
"""The least and the most samples in each direction. Some tens of crossings stand clear of their noise."""
FEWEST_COMPARISONS = 32
"""If the budget or the fixed counts leave fewer samples than this in each direction, nothing is compared."""
SHARE_OF_BUDGET = 0.05
"""The share of a budget that the comparisons may take."""
SIGNIFICANT = 4.5
"""A gap counts from so many standard errors, which a sound model passes in one comparison of 100,000."""
ROUNDINGS = 100
"""The number of rounding errors that a long simulation may add up to."""

MAX_MOVED_PARAMETERS = 16
"""The most parameters with a zero derivative that are moved, so that the check stays a small part of the run."""
MOVE = 0.1
"""How far such a parameter is moved, as a share of its size."""
SAMPLES_PER_MOVE = 1024
"""The samples on which a move is tried. They are enough for a few to cross a jump."""


class Gap(NamedTuple):
    """How far each output's difference quotient is from its pathwise derivative, along one step in the parameters.

    Attributes:
        name: The parameter that the step moves, as the user would write it.
        step: The step, in the flattened parameters.
        size: The mean gap of each output.
        unexplained: The part of its size that noise, curvature and rounding do not explain, if it is positive.
    """

    name: str
    step: np.ndarray
    size: np.ndarray
    unexplained: np.ndarray


def gaps(design: Design, target: Target, state: State, root: Words, runtime: Runtime) -> list[Gap]:
    """Compare, outcome by outcome, the change over a step with Simpson's rule on the derivative.

    They agree if the output is continuous, kinks or not. The cost is added to ``state``, unless the run is a resumed
    one that has paid it before. A model that is no gradient has no gaps.
    """
    model = design.model.model
    if not isinstance(model, Gradient) or design.statistic.name != "mean" or any(design.model.layout.is_complex):
        return []
    numbers, rebuild = parameters(model.primal, design.model.args.on_host().value)
    steps = _steps(numbers, rebuild(numbers, False))
    level = design.typical_level(target)
    one_call = Stream.of_output(design.model, level, StreamName("differences"))
    count = _number_of_comparisons(design, target, one_call, len(steps))
    if count < FEWEST_COMPARISONS:
        return []

    sampler = Sampler(design.stream, root, dataclasses.replace(runtime, on_nonfinite="drop"))
    flat = np.concatenate([np.ravel(array) for array in numbers])
    shapes = [array.shape for array in numbers]
    found, total_cost = [], 0.0
    for name, step in steps:
        ends = [(flat + sign * step).astype(flat.dtype) for sign in (1, -1)]
        args_at_ends = [Arguments.of(rebuild(unpack(end, shapes), True)) for end in ends]
        values = [BoundModel(model.primal, args) for args in args_at_ends]
        gradients = [*(BoundModel(model, args) for args in args_at_ends), design.model]
        calls = tuple(bound.single(level) for bound in (*values, *gradients))
        stream = Stream(one_call.seed, calls, CALLS_PER_COMPARISON * one_call.cost, _concatenated)
        try:
            outputs, cost = sampler.outputs(stream, count)
        except SampleError:  # The step has left the range in which the model is defined.
            continue
        total_cost += cost
        if outputs.shape[1] == count:
            found.append(_gap(name, step, outputs, _jacobian_positions(design, numbers), values[0].layout.eps))
    if not state.tallies:
        state.discarded_cost += total_cost
    return found


def failed_checks(design: Design, estimate: Estimate, found: list[Gap], root: Words, runtime: Runtime) -> list[str]:
    """Say where the gradient is wrongly zero, or where a gap is larger than half of its error bar."""
    wrongly_zero = _zero_but_moving(design, estimate, root, runtime)
    if wrongly_zero or not found:
        return wrongly_zero
    model = design.model.model
    assert isinstance(model, Gradient)
    numbers, _ = parameters(model.primal, design.model.args.value)
    error = estimate.rmse[_jacobian_positions(design, numbers)]

    def matters(gap: Gap) -> bool:
        error_along_step = np.sqrt(error**2 @ gap.step**2)
        return bool(((gap.unexplained > 0) & (np.abs(gap.size) > error_along_step / 2)).any())

    wrong = list(filter(matters, found))
    if not wrong:
        return []
    size = np.abs(wrong[0].size).max() / np.linalg.norm(wrong[0].step)
    return [
        f"the pathwise gradient in {', '.join(gap.name for gap in wrong)} is about {size:.2g} away from a finite "
        "difference on the same keys. The output jumps with that parameter, as it does at a barrier or an "
        "indicator, so this is not the gradient of the mean. Smooth the jump, for example by conditioning, or estimate "
        "a finite difference of the model"
    ]


def _steps(numbers: Sequence[Array], args: Args) -> list[tuple[str, np.ndarray]]:
    """Return the steps to compare along, each with the name of what it moves. ``numbers`` are from ``args``."""
    names = [f"args{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(args)]
    # A parameter that is 0 takes the size of the largest in its array, or 1.
    size = np.concatenate([np.where(x == 0, np.abs(x).max() or 1, np.abs(x)).ravel() for x in numbers])
    if len(size) <= MAX_DIRECTIONS:
        labels = [
            f"{name}{list(position)}" if position else name
            for name, array in zip(names, numbers, strict=False)
            for position in np.ndindex(array.shape)
        ]
        return list(zip(labels, DIFFERENCE_STEP * np.diag(size), strict=True))
    random_step = DIFFERENCE_STEP * size * np.random.default_rng(0).choice([-1, 1], len(size))
    array_of_parameter = np.repeat(range(len(numbers)), [array.size for array in numbers])
    groups = np.array_split(range(len(numbers)), min(len(numbers), MAX_DIRECTIONS))
    return [
        (" or ".join(names[i] for i in group), random_step * np.isin(array_of_parameter, group)) for group in groups
    ]


def _number_of_comparisons(design: Design, target: Target, one_call: Stream, steps: int) -> int:
    """Return the samples for each step: what is nearly free, but a small part of a budget or of fixed counts."""
    calls = CALLS_PER_COMPARISON * steps
    count = np.clip(4 * FREE_OPERATIONS / calls / one_call.operations(), *USUAL_COMPARISONS)
    if target.budget is not None and not design.model.measured:
        count = min(count, SHARE_OF_BUDGET * target.budget / calls / one_call.cost)
    if target.samples is not None:
        fixed_counts = design.pilots(target, {})
        if not isinstance(fixed_counts, Stop):
            count = min(count, max(fixed_counts.values()) * design.allocator.rules.points / calls)
    return int(count)


def _concatenated(outputs: list[Array]) -> list[Array]:
    return [namespace(outputs[0]).concatenate(outputs)]


def _gap(name: str, step: np.ndarray, outputs: np.ndarray, positions: np.ndarray, eps: float) -> Gap:
    """Return the gap along a step, from the two values and the three Jacobians that are stacked in ``outputs``.

    The distance of the trapezoidal rule from Simpson's bounds the effect of curvature.
    """
    values, jacobians = np.split(outputs, [2 * len(positions)])
    value_ahead, value_behind = np.split(values, 2)
    ahead, behind, middle = (np.einsum("opn,p->on", each[positions], step) for each in np.split(jacobians, 3))
    simpson = (ahead + 4 * middle + behind) / 6
    trapezoid = (ahead + behind) / 2
    by_outcome = (value_ahead - value_behind) / 2 - simpson
    size = by_outcome.mean(1)
    noise = SIGNIFICANT * by_outcome.std(1) / np.sqrt(by_outcome.shape[1])
    curvature = 1.5 * np.abs((simpson - trapezoid).mean(1))
    rounding = ROUNDINGS * eps * np.abs(value_ahead).mean(1)
    return Gap(name, step, size, np.abs(size) - (noise + curvature) - rounding)


def _jacobian_positions(design: Design, numbers: Sequence[Array]) -> np.ndarray:
    """Return where the derivative of each output in each parameter lies in the flat result, as a matrix."""
    blocks = jax.tree.leaves(design.layout.unravel(np.arange(design.layout.size)))
    rows = (blocks[start : start + len(numbers)] for start in range(0, len(blocks), len(numbers)))
    return np.block([[np.reshape(block, (-1, x.size)) for block, x in zip(row, numbers, strict=True)] for row in rows])


def _zero_but_moving(design: Design, estimate: Estimate, root: Words, runtime: Runtime) -> list[str]:
    """Move each parameter whose derivative was zero in every sample, and say so if the output moves."""
    model = design.model.model
    is_zero = (estimate.levels.mean == 0).all(0) & (estimate.stderr == 0)
    if not isinstance(model, Gradient) or design.statistic.name != "mean" or not is_zero.any():
        return []
    first_term = estimate.terms[0]
    level: Level = plain_streams(design.stream(first_term))[0].level
    count = int(min(SAMPLES_PER_MOVE, estimate.count[0]))
    numbers, rebuild = parameters(model.primal, design.model.args.on_host().value)

    def primal_at(numbers: Sequence[Array]) -> BoundModel:
        return BoundModel(model.primal, Arguments.of(rebuild(list(numbers), True)))

    def mean_output(primal: BoundModel) -> Array:
        sampler = Sampler(lambda name: Stream.of_output(primal, level, name), root, runtime)
        return sampler.replay({first_term: count})[first_term].mean[0]

    unmoved = primal_at(numbers)
    unmoved_mean = mean_output(unmoved)
    if any(unmoved.layout.is_complex):
        return []
    positions = _jacobian_positions(design, numbers)
    addresses = [(i, position) for i, array in enumerate(numbers) for position in np.ndindex(array.shape)]
    jumps = np.zeros_like(is_zero)
    for parameter in np.flatnonzero(is_zero[positions].any(0))[:MAX_MOVED_PARAMETERS]:
        i, position = addresses[parameter]
        moved = [np.array(array) for array in numbers]
        moved[i][position] += MOVE * (abs(moved[i][position]) or 1)
        column = positions[:, parameter]
        jumps[column] = is_zero[column] & (mean_output(primal_at(moved)) != unmoved_mean)
    if not jumps.any():
        return []
    return [
        f"the pathwise gradient ({design.layout.names(jumps)}) is zero in every sample although the output changes "
        "with that parameter. The output has jumps, as an indicator does, so this is not the gradient of the mean; "
        "smooth it, for example by conditioning"
    ]
