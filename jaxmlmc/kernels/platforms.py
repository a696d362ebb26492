"""What suits each kind of device."""

import math
from typing import NamedTuple

import jax

from jaxmlmc.kernels.cache import Options
from jaxmlmc.runtime import Runtime


class Profile(NamedTuple):
    """Work is counted in the operations of a :class:`Footprint`, of which a CPU core does about 3e10 a second.

    Attributes:
        lanes: The widest useful batch.
        cache: Bytes that the largest array of a batch should fit in.
        memory: Bytes that a batch may use.
        operations: Work in a batch beyond which a wider one gains nothing.
        little_work: Below this, a level is not worth optimising.
        much_work: Above this, a level is worth a kernel for its own shapes.
        many_numbers: Above this many, a stream's moments are worth a kernel that keeps the samples on the device.
    """

    lanes: int
    cache: float
    memory: int
    operations: float
    little_work: float
    much_work: float
    many_numbers: float


CPU = Profile(2048, 2**19, 2**28, operations=3e8, little_work=3e7, much_work=8e9, many_numbers=2**24)
ACCELERATOR = Profile(2**18, math.inf, 2**31, operations=1e11, little_work=0, much_work=1e12, many_numbers=2**18)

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


def memory_limit(runtime: Runtime, device: jax.Device) -> int:
    return runtime.memory or profile(device).memory


def options(device: jax.Device, lanes: int, *, quick: bool = False) -> Options:
    """For XLA. They go to one compilation, and change no setting."""
    if device.platform != "cpu":
        return {}
    return _TUNED | (_QUICK if quick else {}) | (_ONE_THREAD if lanes >= _WIDE or quick else {})
