"""Says which sample failed, how to replay it, and the way out."""

import contextlib
import dataclasses
import functools
import logging
import re
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxmlmc.errors import SampleError
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import as_index
from jaxmlmc.random.sample_keys import Outcomes, split_index
from jaxmlmc.runtime import jit_is_disabled
from jaxmlmc.sampling.stream_engines import Engines
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.worker_threads import Job, Outputs
from jaxmlmc.stats.stream_names import AHEAD

FINER_LEVELS_TRIED = 8
"""The number of finer levels on which a failed outcome is tried again. A step 256 times as short tames most
stiffness."""
OUT_OF_MEMORY = re.compile(
    r"resource.exhausted|out.of.memory|alloc_failed|resource allocation failed"
    r"|failed to (create|make|initialize) .{0,12}(cufft|blas)|(no|unable to get|without) blas support",
    re.IGNORECASE,
)
"""The messages by which XLA reports a lack of memory. cuFFT and cuBLAS allocate for themselves, and XLA reports their
lack as a failure to make a plan or a handle."""
KERNEL_ERRORS = (RuntimeError, ValueError, FloatingPointError, MemoryError)
"""What JAX raises when a traced program cannot be compiled or run: as when a callback of the user's fails, when memory
runs out, or under ``jax_debug_nans``."""


def recoverable_job(
    engines: Engines,
    stream: Stream,
    indices: range | np.ndarray,
    batch_size: int,
    run: Callable[[], Outputs],
    remake: Callable[[], Job[Outputs]],
) -> Job[Outputs]:
    """Return the job that calls ``run``, which draws these samples of a stream in batches of ``batch_size``.

    If memory runs out, the batch size is halved, and ``remake`` gives the job that is tried instead. If a callback in
    the model raises, the job raises a :class:`SampleError` that names the sample. Any other error passes unchanged. The
    job of a black box runs on the calling thread, and does none of this.
    """
    if stream.is_black_box:
        return Job(run, inline=True)

    def recover(error: Exception) -> Job[Outputs]:
        if isinstance(error, MemoryError) or OUT_OF_MEMORY.search(str(error)):
            if batch_size == 1:
                raise MemoryError(
                    f"one sample at level {stream.level} does not fit in the device's memory; set max_level below it"
                ) from error
            engines.limit_batch_size(stream, batch_size // 2)
            return remake()
        if "callback" in str(error).lower():
            raise _callback_error(engines, stream, np.asarray(indices), error) from error
        raise error

    return Job(run, recover)


def _callback_error(engines: Engines, stream: Stream, indices: np.ndarray, cause: Exception) -> SampleError:
    """Return the error for the first of these samples on which the model raises inside compiled code.

    Bisection finds that sample, except in a look-ahead stream, for which the first of ``indices`` is named.
    """
    while len(indices) > 1 and stream.seed.kind != AHEAD:
        first_half, second_half = np.array_split(indices, 2)
        first_half_fails = _try_samples(engines, lambda: stream, first_half) is None
        indices = first_half if first_half_fails else second_half
    # XLA's message quotes the traceback of the callback, which ends with the user's own error.
    error_lines = [line.strip() for line in str(cause).splitlines() if "Error:" in line or "Exception:" in line]
    summary = error_lines[-1] if error_lines else repr(cause)
    return _sample_error(engines, stream, int(indices[0]), f"raised an error in the model ({summary})", advice="")


def nonfinite_error(engines: Engines, stream: Stream, index: int) -> SampleError:
    """Return the error for a sample that is NaN or infinite, with the likely causes and the remedies."""
    advice = []
    if stream.model.model._fault:
        advice.append(stream.model.model._fault)
    fault_in_args = stream.model.args.not_finite()
    if fault_in_args:
        advice.append(f"The likely cause is that {fault_in_args}.")
    else:
        if any(program.holds_nan for program in stream.programs()):
            advice.append("Check the model's constants for a NaN.")
        remedy = _advice_on_derivative(engines, stream, index) or _advice_on_min_level(engines, stream, index)
        if remedy:
            advice.append(remedy)
    advice.append('To leave such samples out, at the price of a bias, pass runtime=ml.Runtime(on_nonfinite="drop").')
    faults = "missing, NaN or infinite" if stream.is_black_box else "NaN or infinite"
    problem = f"is {faults} (at that level or the coarser one paired with it)"
    return _sample_error(engines, stream, index, problem, " ".join(advice))


def _advice_on_derivative(engines: Engines, stream: Stream, index: int) -> str | None:
    """Return advice if the model is a gradient, and the value that it is the gradient of is finite in this sample."""
    primal = getattr(stream.model.model, "primal", None)
    if primal is None or not _has_one_model(stream):
        return None
    bound_primal = BoundModel(primal, stream.model.args)
    calls = tuple(call._replace(model=bound_primal) for call in stream.calls)
    primal_stream = Stream(stream.seed, calls, stream.cost, points=stream.points)
    values = _try_samples(engines, lambda: primal_stream, np.array([index]))
    if values is None or not np.isfinite(values).all():
        return None
    return (
        "The model's value is finite there, and only its derivative is not. The usual cause is a square root, a norm "
        "or a power at 0, where the slope is infinite: write jnp.sqrt(jnp.maximum(v, 1e-12)) in the place of "
        "jnp.sqrt(jnp.maximum(v, 0)). The other is a branch of jnp.where that is not taken and not finite: give that "
        "branch a harmless operand, as in jnp.where(ok, f(jnp.where(ok, v, 1)), 0)."
    )


def _advice_on_min_level(engines: Engines, stream: Stream, index: int) -> str | None:
    """Return advice to start higher if the same outcome is finite on a finer level, as when a coarse step is unstable.

    A black box and a model with a multi-index are not run again, and get the advice in general terms.
    """
    model = stream.model.model
    if model.max_level == model.min_level or not _has_one_model(stream):
        return None
    if stream.model.simulator is not None or model.ndim is not None:
        return "If only coarse levels fail, start above them, with model.replace(min_level=...)."
    (min_level,) = as_index(model.min_level)
    (failed_level,) = as_index(stream.level)
    last_level = failed_level + FINER_LEVELS_TRIED
    if model.max_level is not None:
        last_level = min(last_level, *as_index(model.max_level))

    def output_at(level: int) -> Stream:
        return dataclasses.replace(Stream.of_output(stream.model, level, stream.seed), points=stream.points)

    for level in range(failed_level, last_level + 1):
        values = _try_samples(engines, functools.partial(output_at, level), np.array([index]))
        if values is None:
            break
        if np.isfinite(values).all() and level > min_level:
            return (
                f"This outcome is finite on level {level}: start there or above, with model.replace(min_level={level})."
            )
    return None


def _has_one_model(stream: Stream) -> bool:
    """Return whether all calls of the stream are of the same model, as those of an ensemble are not."""
    return all(call.model is stream.model for call in stream.calls)


def _try_samples(engines: Engines, make_stream: Callable[[], Stream], indices: np.ndarray) -> np.ndarray | None:
    """Return the variables ``(k, m, n)`` of some samples of ``make_stream()``, or ``None`` if the model fails there."""
    with quietly():
        try:
            stream = make_stream()
            stream.programs()
        except Exception:  # This calls the user's cost and traces the user's model, which may raise anything.
            return None
        # Without jit, running the stream calls the user's model itself once more.
        model_errors = (Exception,) if jit_is_disabled() else KERNEL_ERRORS
        try:
            values, _ = engines.staged(stream, len(indices)).values(indices)
        except model_errors:
            return None
    return values


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence JAX's log during evaluations that are allowed to fail. It would show a long traceback for each."""
    logger = logging.getLogger("jax")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _sample_error(engines: Engines, stream: Stream, index: int, problem: str, advice: str) -> SampleError:
    """Return the error that says "sample ... of level ... ``problem``", with the key or the inputs to replay it."""
    error = SampleError()
    error.level = stream.level
    error.index = index
    if stream.model.model.inputs is None:
        outcomes = Outcomes(engines.seed(stream.seed), *split_index(np.array([index])))
        error.key = outcomes.keys()[0]
        words = np.asarray(jax.random.key_data(error.key)).tolist()
        replay = f"key = jax.random.wrap_key_data(jnp.array({words}, 'uint32'), impl='threefry2x32')"
    else:
        # Unless the points are random, one sample is several draws of the inputs, and all of them are given.
        draws = engines.inputs(stream, np.array([index]))
        error.inputs = jax.tree.map(lambda leaf: leaf[0], draws) if stream.points.is_random else draws
        replay = f"inputs {error.inputs!r}"
    error.args = (f"sample {index} of level {stream.level} {problem}. Replay it with {replay}. {advice}".strip(),)
    return error
