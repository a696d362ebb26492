"""What suits each kind of device."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import lax

T = TypeVar("T")
Options = dict[str, int | bool | str]


class Profile(NamedTuple):
    """Work is counted in the operations of a :class:`Footprint`, of which a CPU core does about 3e10 a second.

    Attributes:
        is_host: Whether the host reads the device's memory for nothing, and a step of a loop is as cheap as an entry
            of an array. If so, outputs may pass through NumPy, and levels share a kernel by making arrays into loops.
        lanes: The widest useful batch.
        narrowest: A small request narrows its batches, down to this. ``None`` keeps one width, and so one kernel.
        cache: Bytes that the largest array of a batch should fit in.
        memory: Bytes that a batch may use.
        operations: Work in a batch beyond which a wider one gains nothing.
        little_work: Below this, a level is not worth optimising.
        much_work: Above this, a level is worth a kernel for its own shapes and lengths.
        many_numbers: Above this many, a stream's moments are worth a kernel that keeps the samples on the device.
        block: Light steps that a loop of unknown length takes before the host asks whether it has ended.
        unroll: Light steps in one trip of a loop.
    """

    is_host: bool
    lanes: int
    narrowest: int | None
    cache: float
    memory: int
    operations: float
    little_work: float
    much_work: float
    many_numbers: float
    block: int
    unroll: int

    @property
    def burst(self) -> float:
        """Work that keeps the device busy for about a millisecond."""
        return self.operations / 8

    def fitted(self, lanes: int, samples: int) -> int:
        """A width of at most ``lanes`` that pads so many samples to less than twice as many, or to the narrowest."""
        if self.narrowest is None or samples >= lanes:
            return lanes
        width = self.narrowest
        while width * _WIDTH_RATIO <= samples:
            width *= _WIDTH_RATIO
        return min(width, lanes)


CPU = Profile(
    is_host=True,
    lanes=2048,
    narrowest=None,
    cache=2**19,
    memory=2**28,
    operations=3e8,
    little_work=3e7,
    much_work=8e9,
    many_numbers=2**24,
    block=1,
    unroll=1,
)
ACCELERATOR = Profile(
    is_host=False,
    lanes=2**18,
    narrowest=64,
    cache=math.inf,
    memory=2**31,
    operations=1e11,
    little_work=0,
    much_work=1e12,
    many_numbers=2**12,
    block=32,
    unroll=8,
)
LIGHT = 4096
"""Operations in one step of one sample, up to which launching the step and waiting for it cost more than its work."""
_WIDTH_RATIO = 8  # between one width and the next, each of which must be compiled

# Full-width vectors where the CPU has them, and one object file, since kernels already compile side by side.
_TUNED: Options = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_parallel_codegen_split_count": 1}
# This code compiles in a third of the time, and runs about ten times as long.
_QUICK: Options = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _QUICK["xla_cpu_use_fusion_emitters"] = False
# Wide batches come in such numbers that each core has its own, and XLA's threads would only get in their way.
_WIDE = 64  # lanes from which batches side by side use the cores better than XLA's own threads
_ONE_THREAD: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


def profile(device: jax.Device) -> Profile:
    return CPU if device.platform == "cpu" else ACCELERATOR


def as_compiled(build: Callable[[Profile], T]) -> T:
    """``build(profile)``, for whichever platform the traced code comes to be compiled for."""
    return lax.platform_dependent(cpu=lambda: build(CPU), default=lambda: build(ACCELERATOR))


def options(device: jax.Device, lanes: int, *, quick: bool = False) -> Options:
    """For XLA. They go to one compilation, and change no setting."""
    if device.platform != "cpu":
        return {}
    return _TUNED | (_QUICK if quick else {}) | (_ONE_THREAD if lanes >= _WIDE or quick else {})
