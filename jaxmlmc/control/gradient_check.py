"""Notices a pathwise gradient that is zero only because the output moves in jumps."""

import jax
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.control.design import Assessment, Design
from jaxmlmc.kernels.args import Arguments
from jaxmlmc.kernels.bound import BoundModel
from jaxmlmc.random.keys import Words
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.wrappers import Gradient, parameters

_SAMPLES = 1024  # enough for a few of them to cross a jump
_PROBES = 16  # parameters that are tried, so that the check stays a small part of the run
_STEP = 0.1  # of a parameter's size


def objections(design: Design, now: Assessment, root: Words, runtime: Runtime) -> list[str]:
    """Move each parameter whose derivative was zero in every sample, and see whether the output moves."""
    model, zero = design.model.model, (now.table.mean == 0).all(0) & (now.stderr == 0)
    if not isinstance(model, Gradient) or design.statistic.name != "mean" or not zero.any():
        return []
    first, name = design.stream(now.rows[0]), now.rows[0]
    level = (first if isinstance(first, Stream) else first.parts[0]).level
    numbers, rebuild = parameters(design.model.args.on_host().value)

    def mean(primal: BoundModel) -> np.ndarray:
        sampler = Sampler(lambda name: Stream.of_output(primal, level, name), root, runtime)
        return sampler.replay({name: int(min(_SAMPLES, now.count[0]))})[name].mean[0]

    def bound(numbers: list[Array]) -> BoundModel:
        return BoundModel(model.primal, Arguments.of(rebuild(numbers, True)))

    base, outputs = mean(primal := bound(numbers)), primal.layout
    if any(outputs.is_complex):
        return []
    # The entries of the Jacobian, as a matrix of outputs by parameters.
    blocks = iter(jax.tree.leaves(design.layout.unravel(np.arange(len(zero)))))
    entries = np.block([[np.reshape(next(blocks), (-1, x.size)) for x in numbers] for _ in outputs.shapes])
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
