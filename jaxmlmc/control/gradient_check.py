"""Notices a pathwise gradient that misses a part of the derivative, because the output jumps."""

import contextlib
import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.output_layout import unpack
from jaxmlmc.common.types import Args, Array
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
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import State
from jaxmlmc.wrappers import Gradient, parameters

_SAMPLES = 1024  # enough for a few of them to cross a jump
_PROBES = 16  # parameters that are tried, so that the check stays a small part of the run
_STEP = 0.1  # of a parameter's size
_ROUNDINGS = 100  # that a long simulation may add up to
_DIRECTIONS = 8  # in args: each parameter if there are so few, and otherwise a random one in each of the first leaves
_DIFFERENCE_STEP = 0.02  # of a parameter's size: a few outcomes in a hundred then cross a jump that matters
_COMPARED = 256, 8192  # samples in each direction: some tens of crossings stand clear of their noise
_SHARE = 0.05  # of a budget
_SIGNIFICANT = 4.5  # standard errors: a sound model passes it in one comparison of 100,000


class Difference(NamedTuple):
    """Along a ``direction`` in the parameter of this ``name``: how far each output's difference quotient is from its
    pathwise derivative, and the part of that which noise, curvature and rounding do not explain."""

    name: str
    direction: np.ndarray
    gap: np.ndarray
    excess: np.ndarray


def differences(design: Design, target: Target, state: State, root: Words, runtime: Runtime) -> list[Difference]:
    """Compares, outcome by outcome, the change over a step with Simpson's rule on the derivative.

    They agree if the output is continuous, kinks or not. The trapezoidal rule's distance from Simpson's bounds the
    effect of curvature. The cost goes to ``state``, unless it has been paid before.
    """
    model, level = design.model.model, design.typical_level(target)
    if not isinstance(model, Gradient) or design.statistic.name != "mean" or any(design.model.layout.is_complex):
        return []
    numbers, rebuild = parameters(model.primal, design.model.args.on_host().value)
    directions, found = _directions(numbers, rebuild(numbers, False)), []
    stream = Stream.of_output(design.model, level, StreamName("differences"))
    each = 5 * len(directions)
    count = np.clip(4 * FREE_OPERATIONS / each / stream.operations(), *_COMPARED)
    if target.budget is not None and not design.model.measured:
        count = min(count, _SHARE * target.budget / each / stream.cost)
    if target.samples is not None and not isinstance(given := design.pilots(target, {}), Stop):
        count = min(count, max(given.values()) * design.rules.points / each)
    if (count := int(count)) < 32:
        return []
    sampler = Sampler(design.stream, root, dataclasses.replace(runtime, on_nonfinite="drop"))
    cost = 0.0
    flat = np.concatenate([np.ravel(x) for x in numbers])
    unravel = functools.partial(unpack, shapes=[x.shape for x in numbers])
    for name, direction in directions:
        sides = [Arguments.of(rebuild(unravel((flat + s * direction).astype(flat.dtype)), True)) for s in (1, -1)]
        values = [BoundModel(model.primal, side) for side in sides]
        calls = [bound.single(level) for bound in (*values, *(BoundModel(model, side) for side in sides), design.model)]
        with contextlib.suppress(SampleError):  # a step may leave the range in which the model is defined
            every = Stream(
                stream.seed, tuple(calls), 5 * stream.cost, lambda outputs: [namespace(outputs[0]).concatenate(outputs)]
            )
            outputs, taken = sampler.outputs(every, count)
            cost += taken
            if outputs.shape[1] == count:
                found.append(
                    Difference(
                        name, direction, *_compared(outputs, _entries(design, numbers), direction, values[0].layout.eps)
                    )
                )
    state.discarded_cost += 0 if state.tallies else cost
    return found


def _directions(numbers: list[Array], args: Args) -> list[tuple[str, np.ndarray]]:
    names = [f"args{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(args)]
    leaf = np.repeat(range(len(numbers)), [x.size for x in numbers])
    size = np.concatenate([np.where(x == 0, np.abs(x).max() or 1, np.abs(x)).ravel() for x in numbers])
    if len(leaf) <= _DIRECTIONS:
        places = [str(list(at)) * bool(at) for x in numbers for at in np.ndindex(x.shape)]
        return [
            (names[i] + at, step) for i, at, step in zip(leaf, places, _DIFFERENCE_STEP * np.diag(size), strict=True)
        ]
    steps = _DIFFERENCE_STEP * size * np.random.default_rng(0).choice([-1, 1], len(leaf))
    groups = np.array_split(range(len(numbers)), min(len(numbers), _DIRECTIONS))
    return [(" or ".join(names[i] for i in group), steps * np.isin(leaf, group)) for group in groups]


def _compared(outputs: np.ndarray, entries: np.ndarray, direction: np.ndarray, eps: float) -> tuple[np.ndarray, ...]:
    up, down = np.split(outputs[: 2 * len(entries)], 2)
    ahead, behind, middle = (
        np.einsum("opn,p->on", x[entries], direction) for x in np.split(outputs[2 * len(entries) :], 3)
    )
    simpson = (ahead + 4 * middle + behind) / 6
    trapezoid = (ahead + behind) / 2
    gaps = (up - down) / 2 - simpson
    explained = _SIGNIFICANT * gaps.std(1) / np.sqrt(gaps.shape[1]) + 1.5 * np.abs((simpson - trapezoid).mean(1))
    return gaps.mean(1), np.abs(gaps.mean(1)) - explained - _ROUNDINGS * eps * np.abs(up).mean(1)


def _entries(design: Design, numbers: list[Array]) -> np.ndarray:
    """The entries of the Jacobian, as a matrix of outputs by parameters."""
    blocks = jax.tree.leaves(design.layout.unravel(np.arange(design.layout.size)))
    rows = (blocks[at : at + len(numbers)] for at in range(0, len(blocks), len(numbers)))
    return np.block([[np.reshape(block, (-1, x.size)) for block, x in zip(row, numbers, strict=True)] for row in rows])


def failed_checks(
    design: Design, estimate: Estimate, found: list[Difference], root: Words, runtime: Runtime
) -> list[str]:
    """Where a difference is larger than the error bar allows for."""
    if (zero := _zero_but_moving(design, estimate, root, runtime)) or not found:
        return zero
    model = design.model.model
    assert isinstance(model, Gradient)
    numbers, _ = parameters(model.primal, design.model.args.value)
    error = np.hypot(estimate.stderr, estimate.bias.size)[_entries(design, numbers)]
    wrong = [x for x in found if ((x.excess > 0) & (np.abs(x.gap) > np.sqrt(error**2 @ x.direction**2) / 2)).any()]
    if not wrong:
        return []
    size = np.abs(wrong[0].gap).max() / np.linalg.norm(wrong[0].direction)
    return [
        f"the pathwise gradient in {', '.join(x.name for x in wrong)} misses about {size:.2g} of what differences of "
        "values on the same keys show. The output jumps with that parameter, as it does at a barrier or an indicator, "
        "so this is not the gradient of the mean. Smooth the jump, for example by conditioning, or estimate a finite "
        "difference of the model"
    ]


def _zero_but_moving(design: Design, estimate: Estimate, root: Words, runtime: Runtime) -> list[str]:
    """Move each parameter whose derivative was zero in every sample, and see whether the output moves."""
    model = design.model.model
    zero = (estimate.levels.mean == 0).all(0) & (estimate.stderr == 0)
    if not isinstance(model, Gradient) or design.statistic.name != "mean" or not zero.any():
        return []
    first, name = design.stream(estimate.terms[0]), estimate.terms[0]
    level = (first if isinstance(first, Stream) else first.parts[0]).level
    numbers, rebuild = parameters(model.primal, design.model.args.on_host().value)

    def mean(primal: BoundModel) -> np.ndarray:
        sampler = Sampler(lambda name: Stream.of_output(primal, level, name), root, runtime)
        return sampler.replay({name: int(min(_SAMPLES, estimate.count[0]))})[name].mean[0]

    def bound(numbers: list[Array]) -> BoundModel:
        return BoundModel(model.primal, Arguments.of(rebuild(numbers, True)))

    base, outputs = mean(primal := bound(numbers)), primal.layout
    if any(outputs.is_complex):
        return []
    entries = _entries(design, numbers)
    places = [(i, at) for i, x in enumerate(numbers) for at in np.ndindex(x.shape)]
    jumps = np.zeros_like(zero)
    for column in np.flatnonzero(zero[entries].any(0))[:_PROBES]:
        moved, (i, at) = [np.array(x) for x in numbers], places[column]
        moved[i][at] += _STEP * (abs(moved[i][at]) or 1)
        jumps[entries[:, column]] = zero[entries[:, column]] & (mean(bound(moved)) != base)
    objection = (
        f"the pathwise gradient ({design.layout.names(jumps)}) is zero in every sample although the output changes "
        "with that parameter. The output has jumps, as an indicator does, so this is not the gradient of the mean; "
        "smooth it, for example by conditioning"
    )
    return [objection] if jumps.any() else []
