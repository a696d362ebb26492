"""Chooses batch sizes from a stream's traced program, without running it, so that every run batches alike."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax

from jaxmlmc.model import coarsest
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.args import Args
from jaxmlmc.sampling.evaluator import abstract_outcomes
from jaxmlmc.sampling.streams import Stream


class Profile(NamedTuple):
    """What suits a kind of device."""

    lanes: int  # the widest useful batch
    cache: float  # bytes that the largest array of a batch should fit in
    memory: int  # bytes that a batch may use
    operations: float  # operations in a batch beyond which a wider one gains nothing


CPU = Profile(lanes=2048, cache=2**19, memory=2**28, operations=3e8)
ACCELERATOR = Profile(lanes=2**18, cache=math.inf, memory=2**31, operations=1e11)

_VECTOR = 8  # lanes that fill a vector register
_LIVE_ARRAYS = 8  # a batch's memory, in copies of its largest array
_UNKNOWN_TRIPS = 16  # assumed for a while loop
_OPERATIONS_PER_COST = 2000  # the least that a unit of declared cost is taken to need


class Footprint(NamedTuple):
    """One sample's number of operations, and the bytes in its largest array."""

    operations: float
    largest: float


class Size(NamedTuple):
    """Samples in a batch, and the number of batches that keeps a device busy for about a millisecond."""

    lanes: int
    burst: float


def profile(device: Any) -> Profile:
    return CPU if device.platform == "cpu" else ACCELERATOR


def memory_limit(runtime: Runtime, device: Any) -> int:
    return runtime.memory or profile(device).memory


def choose(stream: Stream, args: Args, runtime: Runtime, device: Any, *, static: bool = False) -> Size:
    """Wide batches for cheap samples; narrow ones where a wide batch would waste work or memory.

    With ``static``, the stream is sized for its level alone, even if it could share a kernel.
    """
    suits, stream = profile(device), dataclasses.replace(stream, traced=False) if static else stream
    # Levels that share a kernel have few widths, and narrower ones, since the finest need only a few samples.
    widest, stride = (suits.lanes // 4, 3) if stream.traced else (suits.lanes, 1)
    name = ("footprint", stream.kind, None if stream.traced else stream.level)
    operations, largest = stream.evaluator.keep(name, lambda: _trace(stream, args, widest))
    relative = stream.cost / stream.evaluator.cost(coarsest(stream.evaluator.model))
    if stream.traced:  # the loop bound is not in the program
        operations = declared = operations * relative / _UNKNOWN_TRIPS
    else:
        declared = max(operations, _OPERATIONS_PER_COST * relative)
    lanes = max(min(widest, suits.cache / largest, suits.operations / declared), _VECTOR)
    lanes = min(lanes, 16 * suits.operations / declared, memory_limit(runtime, device) / (_LIVE_ARRAYS * largest))
    halvings = stride * math.ceil(math.log2(widest / max(lanes, 1)) / stride)
    width = runtime.batch_size or max(widest >> halvings, 1)
    return Size(width, suits.operations / 8 / (width * max(operations, 20 * relative)))


def _trace(stream: Stream, args: Args, lanes: int) -> Footprint:
    def sample(outcomes: Any, level: Any, args: Args) -> Any:
        return stream.sample(outcomes, level if stream.traced else stream.level, args)

    program = jax.make_jaxpr(sample)(abstract_outcomes(lanes), jax.ShapeDtypeStruct((), "int32"), args)
    operations, largest = _measure(program)
    outputs = [math.prod(aval.shape) for aval in program.out_avals]
    features = 1 + len(outputs) + len(stream.products)
    operations += features**2 * outputs[0]
    return Footprint(operations / lanes, max(largest, 4 * features * outputs[0]) / lanes)


def _measure(program: Any) -> Footprint:
    operations = largest = 0.0
    for equation in program.eqns:
        sizes = [math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars]
        for size, var in zip(sizes, equation.outvars, strict=True):
            largest = max(largest, size * getattr(getattr(var.aval, "dtype", None), "itemsize", 4))
        values = [v for p in equation.params.values() for v in (p if isinstance(p, tuple) else (p,))]
        inner = [_measure(value) for value in values if hasattr(value, "eqns")]
        if inner:
            trips = _UNKNOWN_TRIPS if equation.primitive.name == "while" else equation.params.get("length", 1)
            operations += trips * sum(part.operations for part in inner)
            largest = max(largest, *(part.largest for part in inner))
        else:
            operations += sum(sizes) * _depth(equation)
    return Footprint(operations, largest)


def _depth(equation: Any) -> float:
    """Operations per element of the result."""
    name = equation.primitive.name
    if name == "dot_general":
        contracted = equation.params["dimension_numbers"][0][0]
        return math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    if name in {"cholesky", "lu", "qr", "eigh", "eig", "svd", "triangular_solve"}:
        return equation.invars[0].aval.shape[-1]
    return 100 if name.startswith("random_") or name == "fft" else 1
