"""The batch sizes, the thresholds of work and the compiler options that suit each kind of device."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
from jax import lax

T = TypeVar("T")
Options = dict[str, int | bool | str]
"""Options for one compilation by XLA."""
Optimisation = Literal["none", "light", "full"]
"""How hard the compiler works on a kernel."""


class Profile(NamedTuple):
    """What suits one kind of device.

    Work is counted in the operations of a :class:`Footprint`, of which a CPU core does about 3e10 a second.

    Attributes:
        is_host: Whether the host reads the device's memory for nothing, and a step of a loop is as cheap as an entry
            of an array. If so, outputs may pass through NumPy, and levels share a kernel by making arrays into loops.
        max_batch_size: The largest useful batch size.
        min_batch_size: A small request gets smaller batches, down to this size. ``None`` keeps one size, and so one
            kernel.
        cache: The bytes that the largest array of a batch should fit in.
        memory: The bytes that a batch may use.
        operations: The work in a batch beyond which a larger batch gains nothing.
        little_work: A level with less work than this is not worth optimising.
        much_work: A level with more work than this is worth a kernel for its own shapes and lengths.
        many_numbers: A stream with more numbers than this is worth a kernel that keeps the samples on the device and
            gives only their moments.
        block: The number of light steps that a loop of unknown length takes before the host asks whether it has ended.
        unroll: The number of light steps in one trip of a loop.
    """

    is_host: bool
    max_batch_size: int
    min_batch_size: int | None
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
        """The work that keeps the device busy for about a millisecond."""
        return self.operations / 8

    def fitted(self, largest: int, samples: int) -> int:
        """Return a batch size for so many samples, which is at most ``largest``.

        It pads them to less than twice as many, or to ``min_batch_size``.
        """
        if self.min_batch_size is None or samples >= largest:
            return largest
        batch_size = self.min_batch_size
        while batch_size * _BATCH_SIZE_RATIO <= samples:
            batch_size *= _BATCH_SIZE_RATIO
        return min(batch_size, largest)


CPU = Profile(
    is_host=True,
    max_batch_size=2048,
    min_batch_size=None,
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
    max_batch_size=2**18,
    min_batch_size=64,
    cache=math.inf,
    memory=2**31,
    operations=1e11,
    little_work=0,
    much_work=1e12,
    many_numbers=2**12,
    block=32,
    unroll=8,
)
LIGHT_STEP_OPERATIONS = 4096
"""A loop's step is light if it has at most this many operations for one sample. Launching it and waiting for it then
cost more than its work."""
_BATCH_SIZE_RATIO = 8
"""The ratio of one batch size of a small request to the next. Each of them must be compiled."""

_TUNED: Options = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_parallel_codegen_split_count": 1}
"""These ask for the widest vectors that the CPU has, and for one object file, since kernels compile side by side."""
_OLDER_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_OPTIMISATIONS: dict[Optimisation, Options] = {
    "none": {"xla_backend_optimization_level": 0, **_OLDER_EMITTERS},
    "light": {"xla_backend_optimization_level": 1, **_OLDER_EMITTERS},
    "full": {},
}
"""Without optimisation, code compiles in a third of the time or less, and runs five to ten times as long. With light
optimisation, a large program compiles in about half the time, and runs about as fast as with full."""
_ONE_THREAD_BATCH_SIZE = 64
"""Batches of this size or more come in such numbers that each core has its own. Side by side they use the cores better
than XLA's own threads, which would only get in their way."""
_ONE_THREAD: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
"""These keep a kernel on the thread that calls it."""


def profile(device: jax.Device) -> Profile:
    """Return the profile of a device. All that are no CPU have the same."""
    return CPU if device.platform == "cpu" else ACCELERATOR


def for_each_platform(build: Callable[[Profile], T]) -> T:
    """Trace ``build(profile)`` for each profile. The compiler keeps the one for the platform that it compiles for."""
    return lax.platform_dependent(cpu=lambda: build(CPU), default=lambda: build(ACCELERATOR))


def options(device: jax.Device, batch_size: int, optimisation: Optimisation = "full") -> Options:
    """Return XLA's options for a kernel of this ``batch_size``. They go to one compilation, and change no setting."""
    if device.platform != "cpu":
        return {}
    chosen = _TUNED | _OPTIMISATIONS[optimisation]
    if optimisation == "none" or batch_size >= _ONE_THREAD_BATCH_SIZE:
        chosen |= _ONE_THREAD
    return chosen
