"""Checks of what the estimates take for granted: that inputs are numbers, and that a black box repeats itself."""

import collections
import dataclasses
import math

import jax
import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.target import Target
from jaxmlmc.errors import SampleError
from jaxmlmc.inputs import flatten_laws, is_trusted
from jaxmlmc.model import inputs_at
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Stream, plain_streams
from jaxmlmc.stats.sobol_indices import SobolIndices
from jaxmlmc.stats.stream_names import ORDER, StreamName
from jaxmlmc.stats.tallies import Tallies, spent

_DRAWS = 1024  # of a user's law: they find a fault in half a percent of its range
_AGREEMENT = 1e-6  # relative: threads may add in another order, but no simulator's own noise is so small


def require_finite_inputs(sampler: Sampler, name: StreamName) -> None:
    """A model may turn a NaN input into an ordinary output, as an indicator does."""
    call = plain_streams(sampler.stream(name))[0].calls[0]
    inputs = inputs_at(call.model.model, call.level)
    if inputs is None or all(map(is_trusted, flatten_laws(inputs)[0])):
        return
    for path, drawn in jax.tree.leaves_with_path(sampler.inputs(Stream(name, (call,), 0), _DRAWS)):
        if not (finite := np.isfinite(drawn).reshape(_DRAWS, -1).all(1)).all():
            raise SampleError(
                f"the law of inputs{jax.tree_util.keystr(path)} gave NaN or infinity in {(~finite).sum()} of {_DRAWS} "
                "draws; check its parameters, and that its icdf is finite for all u between 0 and 1"
            )


def own_noise(design: Design, target: Target, sampler: Sampler, tallies: Tallies) -> str | None:
    """Repeats the first call of each black box, and charges for it, where a sample is several calls on one outcome."""
    calls = [
        [call for part in plain_streams(sampler.stream(name)) for call in part.calls]
        for name in tallies
        if name.kind != ORDER
    ]
    uses = [collections.Counter(call.model for call in sample) for sample in calls]
    least = 1 if isinstance(design.statistic, SobolIndices) else 2 if target.samples is None else math.inf
    for model in dict.fromkeys(model for each in uses for model, count in each.items() if count >= least):
        if model.simulator is None or model.first_call is None:
            continue
        level, inputs, before = model.first_call
        name, tally = next(iter(tallies.items()))
        cost = tally.spent / tally.drawn if model.measured else model.cost(level)
        if spent(tallies) + cost > (target.budget or math.inf):
            continue
        again = model.simulator.run(inputs, level, model.args.on_host().trailing, {}, model.readings)
        if not model.measured:
            tallies[name] = dataclasses.replace(tally, spent=tally.spent + cost)
        for a, b in zip(*(jax.tree.leaves(x) for x in (before, again)), strict=True):
            if not np.allclose(a, b, rtol=0, atol=_AGREEMENT * np.abs(np.nan_to_num(a * 1.0)).max(), equal_nan=True):
                return (
                    f"the simulator gave different outputs for the same inputs at level {level}, so it has "
                    f"randomness of its own, and {design.method} relies on repeating an outcome. Take its noise, or "
                    "its seed, from inputs"
                )
    return None
