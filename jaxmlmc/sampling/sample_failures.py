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
from jaxmlmc.model import as_index, coarsest
from jaxmlmc.random.sample_keys import Outcomes, split_index
from jaxmlmc.sampling.stream_engines import Engines
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.worker_threads import Job, Results
from jaxmlmc.stats.stream_names import AHEAD

_FINER = 8  # levels on which a failed outcome is tried again: a step 256 times as short tames most stiffness
# cuFFT and cuBLAS allocate for themselves, and XLA reports that as a failure to make a plan or a handle.
_NO_MEMORY = re.compile(
    r"resource.exhausted|out.of.memory|alloc_failed|resource allocation failed"
    r"|failed to (create|make|initialize) .{0,12}(cufft|blas)|(no|unable to get|without) blas support",
    re.IGNORECASE,
)


def not_finite(engines: Engines, stream: Stream, index: int) -> SampleError:
    model = stream.model
    causes = [fault] if (fault := stream.model.model._fault) else []
    if names := model.args.not_finite():
        causes.append(f"The likely cause is that {names}.")
    elif any(program.holds_nan for program in stream.programs()):
        causes.append("Check the model's constants for a NaN.")
    if not names and (remedy := _only_the_derivative(engines, stream, index) or _finer_start(engines, stream, index)):
        causes.append(remedy)
    causes.append('To leave such samples out, at the price of a bias, pass runtime=ml.Runtime(on_nonfinite="drop").')
    faults = "missing, NaN or infinite" if stream.is_black_box else "NaN or infinite"
    what = f"is {faults} (at that level or the coarser one paired with it)"
    return _error(engines, stream, index, what, " ".join(causes))


def guarded(
    engines: Engines,
    stream: Stream,
    indices: range | np.ndarray,
    lanes: int,
    run: Callable[[], Results],
    again: Callable[[], Job],
) -> Job:
    """A job that names the sample if the model raises, and is made ``again``, narrower, if memory runs out."""

    def recover(error: Exception) -> Job:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            if "callback" in str(error).lower():
                raise _raised(engines, stream, np.asarray(indices), error) from error
            raise error
        if lanes == 1:
            raise MemoryError(
                f"one sample at level {stream.level} does not fit in the device's memory; set max_level below it"
            ) from error
        engines.narrow(stream, lanes // 2)
        return again()

    return Job(run, inline=True) if stream.is_black_box else Job(run, recover)


def _raised(engines: Engines, stream: Stream, indices: np.ndarray, cause: Exception) -> SampleError:
    """The model raised on one of these samples, inside compiled code. Halving finds the first."""

    def fails(some: np.ndarray) -> bool:
        return _attempt(lambda: engines.staged(stream, len(some)).values(some)) is None

    while len(indices) > 1 and stream.seed[0] != AHEAD:
        first, second = np.array_split(indices, 2)
        indices = first if fails(first) else second
    said = [line.strip() for line in str(cause).splitlines() if "Error:" in line or "Exception:" in line] or [
        repr(cause)
    ]
    return _error(engines, stream, int(indices[0]), f"raised an error in the model ({said[-1]})", "")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For evaluations that are allowed to fail. JAX would log a long traceback for each."""
    logger = logging.getLogger("jax")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _attempt(evaluate: Callable[[], tuple[np.ndarray, float]]) -> np.ndarray | None:
    try:
        with quietly():
            return evaluate()[0]
    except Exception:  # whatever the user's model raises
        return None


def _only_the_derivative(engines: Engines, stream: Stream, index: int) -> str | None:
    """Return advice if the model is a gradient, and the value that it is the gradient of is finite in this sample."""
    bound = stream.model
    if (primal := getattr(bound.model, "primal", None)) is None or any(c.model is not bound for c in stream.calls):
        return None
    of_values = BoundModel(primal, bound.args)
    calls = tuple(call._replace(model=of_values) for call in stream.calls)
    values = Stream(stream.seed, calls, stream.cost, points=stream.points)
    found = _attempt(lambda: engines.staged(values, 1).values(np.array([index])))
    if found is None or not np.isfinite(found).all():
        return None
    return (
        "The model's value is finite there, and only its derivative is not. The usual cause is a square root, a norm "
        "or a power at 0, where the slope is infinite: write jnp.sqrt(jnp.maximum(v, 1e-12)) in the place of "
        "jnp.sqrt(jnp.maximum(v, 0)). The other is a branch of jnp.where that is not taken and not finite: give that "
        "branch a harmless operand, as in jnp.where(ok, f(jnp.where(ok, v, 1)), 0)."
    )


def _finer_start(engines: Engines, stream: Stream, index: int) -> str | None:
    """Whether the same outcome is finite on finer levels, as it is when a coarse step is unstable."""
    bound, model = stream.model, stream.model.model
    if model.max_level == coarsest(model) or any(call.model is not bound for call in stream.calls):
        return None
    if bound.simulator is not None or model.ndim is not None:
        return "If only coarse levels fail, start above them, with model.replace(min_level=...)."
    top = min(as_index(stream.level)[0] + _FINER, np.inf if model.max_level is None else model.max_level)

    def values(level: int) -> tuple[np.ndarray, float]:
        alone = dataclasses.replace(Stream.of_output(bound, level, stream.seed), points=stream.points)
        return engines.staged(alone, 1).values(np.array([index]))

    for level in range(stream.level, int(top) + 1):
        if (found := _attempt(functools.partial(values, level))) is None:
            break
        if np.isfinite(found).all() and level > coarsest(model):
            return (
                f"This outcome is finite on level {level}: start there or above, with model.replace(min_level={level})."
            )
    return None


def _error(engines: Engines, stream: Stream, index: int, what: str, advice: str) -> SampleError:
    error = SampleError()
    error.level, error.index = stream.level, index
    if stream.model.model.inputs is None:
        error.key = Outcomes(engines.seed(stream.seed), *split_index([index])).keys()[0]
        words = np.asarray(jax.random.key_data(error.key)).tolist()
        how = f"key = jax.random.wrap_key_data(jnp.array({words}, 'uint32'), impl='threefry2x32')"
    else:
        batch = engines.inputs(stream, np.array([index]))
        error.inputs = jax.tree.map(lambda x: x[0], batch) if stream.points.is_random else batch
        how = f"inputs {error.inputs!r}"
    error.args = (f"sample {index} of level {stream.level} {what}. Replay it with {how}. {advice}".strip(),)
    return error
