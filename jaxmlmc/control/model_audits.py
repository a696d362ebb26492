"""Checks of what the estimates take for granted: that inputs are numbers, and that a black box repeats itself."""

import collections
import dataclasses
import math
import sys
import traceback

import jax
import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.target import Target
from jaxmlmc.errors import Pending, SampleError
from jaxmlmc.inputs import flatten_laws, is_trusted
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import inputs_at
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Stream, plain_streams
from jaxmlmc.stats.stream_names import ORDER, StreamName
from jaxmlmc.stats.tallies import State, Tallies, spent

TRIAL_DRAWS = 1024
"""The draws that try a law of the user's. They find a fault in half a percent of its range."""
_NOT_THE_USERS = {"jaxmlmc", "jax", "jaxlib", "numpy", *sys.stdlib_module_names}


def is_failure_of_model(error: Exception) -> bool:
    """Return whether an error means that the model cannot run a level, and not that the package has a fault.

    A model may raise anything on a level that it does not have. So the error counts if it has passed through the
    model's code, or is one with which the package and JAX refuse a model: a bad output, or too little memory.
    """
    if isinstance(error, Pending):
        return False
    if isinstance(error, SampleError | ValueError | MemoryError | jax.errors.JaxRuntimeError):
        return True
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    if any(name.startswith("jaxmlmc.models") or name.partition(".")[0] not in _NOT_THE_USERS for name in modules):
        return True
    return isinstance(error.__cause__, Exception) and is_failure_of_model(error.__cause__)


def require_finite_inputs(sampler: Sampler, name: StreamName) -> None:
    """Raise if a law of the user's gives NaN or infinity, which an indicator would turn into an ordinary output."""
    call = plain_streams(sampler.stream(name))[0].calls[0]
    inputs = inputs_at(call.model.model, call.level)
    if inputs is None or all(map(is_trusted, flatten_laws(inputs)[0])):
        return
    for path, draws in jax.tree.leaves_with_path(sampler.inputs(Stream(name, (call,), 0), TRIAL_DRAWS)):
        is_finite = np.isfinite(draws).reshape(TRIAL_DRAWS, -1).all(1)
        if not is_finite.all():
            raise SampleError(
                f"the law of inputs{jax.tree_util.keystr(path)} gave NaN or infinity in {(~is_finite).sum()} of "
                f"{TRIAL_DRAWS} draws; check its parameters, and that its icdf is finite for all u between 0 and 1"
            )


def own_noise(design: Design, target: Target, sampler: Sampler, state: State) -> str | None:
    """Repeat the first call of each black box that must repeat itself, and return a warning if its output differs.

    The call is charged to the first tally, once in a run however often that is interrupted. It is skipped if the budget
    cannot pay for it, or if the user makes the calls.
    """
    tallies = state.tallies
    is_paid_for = state.has_repeated_call
    for model in _models_that_must_repeat(design, target, sampler, tallies):
        level = sampler.calls.first_level(model)
        if level is None:
            continue
        name, tally = next(iter(tallies.items()))
        cost = tally.spent / tally.drawn if model.measured else model.cost(level)
        if not is_paid_for and spent(tallies) + cost > (target.budget or math.inf):
            continue
        repeats_itself = sampler.calls.repeats_itself(model)
        if not is_paid_for and not model.measured:
            tallies[name] = dataclasses.replace(tally, spent=tally.spent + cost)
        state.has_repeated_call = True
        if not repeats_itself:
            return (
                f"the simulator gave different outputs for the same inputs at level {level}, so it has "
                f"randomness of its own, and {design.method} relies on repeating an outcome. Take its noise, or "
                "its seed, from inputs"
            )
    return None


def _models_that_must_repeat(design: Design, target: Target, sampler: Sampler, tallies: Tallies) -> list[BoundModel]:
    """Return the models that one sample calls more than once on the same inputs, or on a mixture of them.

    With fixed sample counts, the cost is to be exactly that of those samples, so only Sobol' indices are checked.
    """
    if not design.statistic.traits.is_pick_and_freeze and target.samples is not None:
        return []
    fewest_calls = 1 if design.statistic.traits.is_pick_and_freeze else 2
    models: list[BoundModel] = []
    for name in tallies:
        if name.kind != ORDER:
            streams = plain_streams(sampler.stream(name))
            calls = collections.Counter(call.model for stream in streams for call in stream.calls)
            models += [model for model, count in calls.items() if count >= fewest_calls and model not in models]
    return models
