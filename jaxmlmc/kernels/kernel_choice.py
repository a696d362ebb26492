"""Which kernel runs a program: compile time goes where the samples are.

The choice rests on the traced program and on the number of samples asked for. It never looks at a clock or at what
is cached, so the same call gives the same bits, first time or second.
"""

import math
from typing import NamedTuple

from jaxmlmc.kernels import sample_footprint, template_trials
from jaxmlmc.kernels.bound_model import Call
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.kernels.platform_profiles import CPU
from jaxmlmc.kernels.program_families import Family
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.runtime import jit_is_disabled

_VECTOR = 8  # lanes that fill a vector register
_LIVE_ARRAYS = 8  # a batch's memory, in copies of its largest array
_QUICK_LANES = 32  # unoptimised code is not vectorised, so more lanes would only be more padding
_WIDENING = 16  # times much work: the widest batch saves about a sixth, which must pay for compiling it
_FEW, _PADDING = 64, 4  # so few samples keep a batch up to this many times too dear, since a narrower one must compile
_LONG_RUN = 16
"""Times much work, from which a level takes seconds. The few percent that XLA gains from knowing every constant then
pay for compiling the plain program. Needed by test_a_long_run_takes_the_plain_path."""
WIDEST_SHARED = _PADDING * CPU.operations / (CPU.lanes // 4)
"""The most operations in a sample for which, on a CPU, a few samples keep the batch width of the coarse levels."""


class KernelChoice(NamedTuple):
    """A program, the form and the batch width to run it in, and whether to skip optimisation."""

    program: Program
    form: KernelTemplate
    lanes: int
    quick: bool = False

    def as_plain(self) -> "KernelChoice":
        """Return the same choice on the plain path."""
        return self._replace(form=KernelTemplate.plain(self.program))


def choose(call: Call, random: bool, samples: float, devices: Devices, *, staged: bool = True) -> KernelChoice:
    """For ``samples`` evaluations in all. Only a kernel that is ``staged`` from the host takes inputs of any length."""
    model, suits = call.model, devices.suits
    program = model.program(call, random)
    own = model.footprint(call, random)

    def is_shared(family: Family) -> bool:
        return family.size > 1 or model.has_any_level(call)

    def width_of(family: Family) -> int:
        is_uneven = family.is_uneven or (is_shared(family) and not own.is_certain)
        operations = own.operations / (_PADDING if is_uneven and samples <= _FEW and not model.measured else 1)
        return width(own._replace(operations=operations, largest=family.smallest), devices, is_uneven=is_uneven)

    # The family is found even where it is not used, so that a run decides on the same samples on either path.
    family = model.families.of(program, width_of if suits.is_host else None)
    work = samples * own.operations
    is_asked_for = not devices.runtime.rewrite or jit_is_disabled()
    if is_asked_for:
        family = Family.plain(program, "jax_disable_jit is set" if jit_is_disabled() else "Runtime(rewrite=False)")
    elif work > _LONG_RUN * suits.much_work and suits.block == 1 and not program.tickets:
        # A callback is a new object in every trace, so a plain program with one would be compiled in every call.
        family = Family.plain(program, "it has enough work to pay for code that knows its constants")
    elif work > suits.much_work and suits.block > 1 and (family.form.loops or model.has_any_level(call)):
        family = Family.of([program := model.at_known_level(call, random)], "it has much work for loops of any length")
    elif family.form.is_rolled and work > suits.much_work:
        family = Family.of([program], "it has enough work to pay for a kernel of its own shapes")
    elif family.form.has_rolled_inputs and not staged:
        family = Family.of([program], "inputs of varying length can only come from the host")
    elif family.form.loops and (
        failure := template_trials.failure_to_differentiate(family.form, program, width_of(family))
    ):
        family = Family.plain(program, failure)
    model.tell(call, family)
    form, lanes = family.form, width_of(family)
    if work > _WIDENING * suits.much_work and model.has_any_level(call) and width(own, devices) == suits.lanes:
        lanes = suits.lanes
    # The first level to be traced, and any that share, will get most of the samples sooner or later.
    is_minor = not is_shared(family) and not model.families.is_first(program)
    if is_minor and work < suits.little_work and staged and not model.measured and not is_asked_for:
        return KernelChoice(program, form, devices.runtime.batch_size or min(lanes, _QUICK_LANES), quick=True)
    return KernelChoice(program, form, lanes)


def width(needs: sample_footprint.Footprint, devices: Devices, *, is_uneven: bool = False) -> int:
    """Wide batches for cheap samples; narrow ones where a wide batch would waste work or memory.

    Levels of one form whose work ``is_uneven`` have few widths, and narrower ones, since the finest need few samples.
    """
    suits = devices.suits
    operations = max(needs.operations, 1)
    largest = max(needs.largest, 1)
    widest, stride = (suits.lanes // 4, 3) if is_uneven else (suits.lanes, 1)
    lanes = max(min(widest, suits.cache / largest, suits.operations / operations), _VECTOR)
    lanes = min(lanes, 16 * suits.operations / operations, devices.memory / (_LIVE_ARRAYS * largest))
    halvings = stride * math.ceil(math.log2(widest / max(lanes, 1)) / stride)
    return devices.runtime.batch_size or max(widest >> halvings, 1)
