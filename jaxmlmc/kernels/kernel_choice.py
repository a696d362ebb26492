"""Chooses the kernel that runs a program, so that compile time goes where the samples are.

The choice rests on the traced program and on the number of samples asked for. It never looks at a clock or at what
is cached, so the same call gives the same bits, first time or second.
"""

import dataclasses
import functools
import logging
import math
from typing import NamedTuple

from jaxmlmc.kernels import template_trials
from jaxmlmc.kernels.bound_model import Call
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.kernels.model_calls import describe
from jaxmlmc.kernels.platform_profiles import CPU, Optimisation
from jaxmlmc.kernels.program_families import Family
from jaxmlmc.kernels.sample_footprint import Footprint
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.model import corners
from jaxmlmc.runtime import jit_is_disabled

_VECTOR_SIZE = 8
"""The batch size that fills a vector register."""
_WORK_TO_FILL_A_VECTOR = 16
"""To fill a vector register, a batch may hold up to this many times the profile's ``operations``."""
_LIVE_ARRAYS = 8
"""The memory of a batch is taken to be this many copies of its largest array."""
_UNEVEN_NARROWING = 4
"""Levels of uneven work that share a template have this many times fewer samples in their largest batch."""
_UNEVEN_HALVINGS = 3
"""Their batch sizes are this many halvings apart, so that few kernels are compiled."""
_UNOPTIMISED_BATCH_SIZE = 32
"""Unoptimised code is not vectorised, so a larger batch than this would only be more padding."""
_EQUATIONS_OF_LARGE_PROGRAM = 256
"""A program of this size takes about a second to optimise in full, which is too long to spend on each level. Needed by
test_a_large_program_for_each_level_is_optimised_lightly."""
_WORK_FOR_LARGEST_BATCH = 16
"""A level with this many times ``much_work`` gets the largest batch size. That saves about a sixth, which must pay for
compiling it."""
_FEW_SAMPLES = 64
"""Up to this many samples keep a batch that is too large, since a smaller one would have to be compiled."""
_MOST_PADDING = 4
"""The batch that so few samples keep may be up to this many times too dear."""
_LONG_RUN = 16
"""A level with this many times ``much_work`` takes seconds. The few percent that XLA gains from knowing every constant
then pay for compiling it again. Needed by test_a_long_run_gets_code_that_knows_its_constants."""
MAX_SHARED_OPERATIONS = _MOST_PADDING * CPU.operations / (CPU.max_batch_size // _UNEVEN_NARROWING)
"""The most operations in a sample for which, on a CPU, a few samples keep the batch size of the coarse levels."""


class KernelChoice(NamedTuple):
    """How a program is to be compiled.

    Attributes:
        template: The kernel template that runs it.
        batch_size: The number of samples that run side by side.
        optimisation: How hard the compiler is to work.
    """

    program: Program
    template: KernelTemplate
    batch_size: int
    optimisation: Optimisation = "full"

    def as_plain(self) -> "KernelChoice":
        """Return the same choice on the plain path."""
        return self._replace(template=KernelTemplate.plain(self.program))


def choose(call: Call, random: bool, samples: float, devices: Devices, *, staged: bool = True) -> KernelChoice:
    """Return the kernel for a call of a model, and log the reasons for it.

    Args:
        random: Whether the points are random, and not quasi-random.
        samples: The number of evaluations in all.
        staged: Whether the inputs come from the host. Only then can a kernel take inputs of any length.
    """
    request = _Request(call, random, samples, devices, staged)
    program, family = request.program_and_family()
    batch_size = request.batch_size(family)
    if request.deserves_largest_batch():
        batch_size = devices.profile.max_batch_size
    optimisation = request.optimisation(program, family)
    if optimisation == "none":
        batch_size = devices.runtime.batch_size or min(batch_size, _UNOPTIMISED_BATCH_SIZE)
    choice = KernelChoice(program, family.template, batch_size, optimisation)
    _log_choice(call, family, choice)
    return choice


@dataclasses.dataclass(frozen=True)
class _Request:
    """The arguments of :func:`choose`, with the rules that it applies to them."""

    call: Call
    random: bool
    samples: float
    devices: Devices
    staged: bool

    @functools.cached_property
    def footprint(self) -> Footprint:
        """The work and the memory of one sample."""
        return self.call.model.footprint(self.call, self.random)

    @property
    def work(self) -> float:
        """The operations of all samples."""
        return self.samples * self.footprint.operations

    @property
    def level_is_operand(self) -> bool:
        """Whether one trace serves all levels."""
        return self.call.model.level_is_operand(self.call)

    @property
    def asks_for_plain_path(self) -> bool:
        """Whether the user has turned rewriting off."""
        return not self.devices.runtime.rewrite or jit_is_disabled()

    @property
    def is_recorded(self) -> bool:
        """Whether the program gives the inputs of a black box with a record, which must not depend on the request."""
        simulator = self.call.model.simulator
        return simulator is not None and simulator.record is not None

    def program_and_family(self) -> tuple[Program, Family]:
        """Return the program with the family that it can join, or alone if one of the rules here sets it apart."""
        model = self.call.model
        profile = self.devices.profile
        program = model.program(self.call, self.random)
        # Families are found even where they are not used, so that a run decides on the same samples on either path.
        batch_size_of = self.batch_size if profile.is_host else None
        if self.call.role == "both":
            for level in corners(self.call.level):
                model.families.of(model.program(model.single(level), self.random), batch_size_of)
            family = Family.of([program], "it has enough work to run together with the level below, on the same noise")
        else:
            family = model.families.of(program, batch_size_of)
        template = family.template
        has_much_work = self.work > profile.much_work
        loops_in_blocks = profile.block > 1

        if self.asks_for_plain_path:
            setting = "jax_disable_jit is set" if jit_is_disabled() else "Runtime(rewrite=False)"
            return program, Family.plain(program, setting)
        if self.is_recorded:
            return program, Family.plain(program, "a record knows its calls by the last bit of their inputs")
        # A callback is a new object in every trace, so a plain program with one would be compiled in every call.
        if self.work > _LONG_RUN * profile.much_work and not loops_in_blocks and not program.callbacks:
            reason = "it has enough work to pay for code that knows its constants"
            return program, Family.plain(program, reason)._replace(template=KernelTemplate.specialised(program))
        if has_much_work and loops_in_blocks and (template.loops or self.level_is_operand):
            program = model.at_known_level(self.call, self.random)
            return program, Family.of([program], "it has much work for loops of any length")
        if has_much_work and template.is_rolled:
            return program, Family.of([program], "it has enough work to pay for a kernel of its own shapes")
        if template.has_rolled_inputs and not self.staged:
            return program, Family.of([program], "inputs of varying length can only come from the host")
        if template.loops:
            failure = template_trials.failure_to_differentiate(template, program, self.batch_size(family))
            if failure:
                return program, Family.plain(program, failure)
        return program, family

    def is_shared(self, family: Family) -> bool:
        """Return whether other levels would use the template of ``family`` too."""
        return family.size > 1 or self.level_is_operand

    def batch_size(self, family: Family) -> int:
        """Return the batch size of this level as a member of ``family``."""
        is_uneven = family.is_uneven or (self.is_shared(family) and not self.footprint.is_certain)
        operations = self.footprint.operations
        if is_uneven and self.samples <= _FEW_SAMPLES and not self.call.model.measured:
            operations /= _MOST_PADDING
        needs = self.footprint._replace(operations=operations, largest=family.least_bytes)
        return choose_batch_size(needs, self.devices, is_uneven=is_uneven)

    def deserves_largest_batch(self) -> bool:
        """Return whether a level that is an operand has the work to pay for a kernel of the largest batch size."""
        profile = self.devices.profile
        if self.work <= _WORK_FOR_LARGEST_BATCH * profile.much_work or not self.level_is_operand:
            return False
        return choose_batch_size(self.footprint, self.devices) == profile.max_batch_size

    def optimisation(self, program: Program, family: Family) -> Optimisation:
        """Return how much optimisation the level's work pays for."""
        model = self.call.model
        profile = self.devices.profile
        # The first level to be traced will get most of the samples sooner or later.
        if model.families.is_first(program) or self.is_recorded or self.asks_for_plain_path or not self.staged:
            return "full"
        if self.work < profile.little_work and not self.is_shared(family) and not model.measured:
            return "none"
        serves_all_levels = family.is_uneven or self.level_is_operand or model.families.is_like_first(program)
        is_large = program.body.equation_count >= _EQUATIONS_OF_LARGE_PROGRAM
        is_long_run = self.work > _LONG_RUN * profile.much_work
        return "light" if is_large and not serves_all_levels and not is_long_run else "full"


def choose_batch_size(needs: Footprint, devices: Devices, *, is_uneven: bool = False) -> int:
    """Return a batch size: large for cheap samples, and small where a large batch would waste work or memory.

    Levels of one template whose work ``is_uneven`` have few batch sizes, and smaller ones, since the finest need few
    samples. The user's ``batch_size`` overrides all this.
    """
    if devices.runtime.batch_size:
        return devices.runtime.batch_size
    profile = devices.profile
    operations = max(needs.operations, 1)
    array_bytes = max(needs.largest, 1)
    largest_size = profile.max_batch_size // _UNEVEN_NARROWING if is_uneven else profile.max_batch_size
    halvings_per_step = _UNEVEN_HALVINGS if is_uneven else 1

    useful = max(min(largest_size, profile.cache / array_bytes, profile.operations / operations), _VECTOR_SIZE)
    most_by_work = _WORK_TO_FILL_A_VECTOR * profile.operations / operations
    most_by_memory = devices.memory / (_LIVE_ARRAYS * array_bytes)
    wanted = max(min(useful, most_by_work, most_by_memory), 1)
    halvings = halvings_per_step * math.ceil(math.log2(largest_size / wanted) / halvings_per_step)
    return max(largest_size >> halvings, 1)


def _log_choice(call: Call, family: Family, choice: KernelChoice) -> None:
    """Log which path a level takes and why, and how its kernel is compiled."""
    if family.template.is_plain:
        path = "the plain path"
    elif family.size > 1:
        path = "a shared kernel"
    else:
        path = "its own kernel"
    log_once = call.model.log_once
    log_once(call.role, logging.INFO, "level %s takes %s: %s", call.level, path, family.reason)
    how = {
        "none": "is not optimised, since it has little work",
        "light": "is optimised lightly, since it is large",
        "full": "is optimised",
    }[choice.optimisation]
    message = "%s has the batch size %d, and its kernel %s"
    log_once(call.role, logging.DEBUG, message, describe(call.level, call.role), choice.batch_size, how)
