"""Notices a pathwise gradient that is zero only because the output moves in jumps."""

from typing import Any

import jax
import numpy as np

from jaxmlmc.estimators.telescope import Assessment, SingleLevel, Telescope
from jaxmlmc.kernels.args import Args
from jaxmlmc.kernels.bound import BoundModel
from jaxmlmc.sampling.run import Run
from jaxmlmc.stats.statistics import STATISTICS
from jaxmlmc.wrappers import Gradient, parameters

_SAMPLES, _PROBES, _STEP = 1024, 16, 0.1


def find(run: Run, scheme: Telescope, now: Assessment) -> str | None:
    """Move each parameter whose derivative was zero in every sample, and see whether the output moves."""
    if not isinstance(scheme.model, Gradient) or scheme.statistic.name != "mean":
        return None
    zero = (now.table.mean == 0).all(0) & (now.table.variance == 0).all(0)
    if not zero.any():
        return None
    model = scheme.model.primal
    numbers, rebuild = parameters(run.args.on_host().value)

    def mean(numbers: list[Any]) -> np.ndarray:
        primal = SingleLevel(BoundModel(model, Args.of(rebuild(numbers, True))), STATISTICS["mean"], scheme.level(0))
        (moments,) = run.sampler(primal.stream).replay({primal.name(0): int(min(_SAMPLES, now.count[0]))}).values()
        return moments.mean[0]

    (bound := run.bind(model)).prepare(scheme.level(0))
    base, outputs = mean(numbers), bound.layout
    if any(outputs.is_complex):
        return None
    # The entries of the Jacobian, as a matrix of outputs by parameters.
    blocks = iter(jax.tree.leaves(scheme.layout.unravel(np.arange(len(zero)))))
    entries = np.block([[np.reshape(next(blocks), (-1, x.size)) for x in numbers] for _ in outputs.shapes])
    places = [(i, at) for i, x in enumerate(numbers) for at in np.ndindex(x.shape)]
    jumps = np.zeros_like(zero)
    for column in np.flatnonzero(zero[entries].any(0))[:_PROBES]:
        moved, (i, at) = [np.array(x) for x in numbers], places[column]
        moved[i][at] += _STEP * (abs(moved[i][at]) or 1)
        jumps[entries[:, column]] = zero[entries[:, column]] & (mean(moved) != base)
    if not jumps.any():
        return None
    return (
        f"the pathwise gradient ({scheme.layout.names(jumps)}) is zero in every sample although the output changes "
        "with that parameter. The output has jumps, as an indicator does, so this is not the gradient of the mean; "
        "smooth it, for example by conditioning"
    )
