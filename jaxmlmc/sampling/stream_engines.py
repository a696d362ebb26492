"""Gives each stream the kernels that its work is worth, from all that one call of an estimator has asked for so far."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar, cast

import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.kernels import plain_path, shared_draws
from jaxmlmc.kernels.bound_model import Call
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.eager_kernel import EagerKernel
from jaxmlmc.kernels.kernel import Kernel
from jaxmlmc.kernels.kernel_choice import KernelChoice, choose, choose_batch_size
from jaxmlmc.kernels.kernel_template import obstacle
from jaxmlmc.kernels.sample_footprint import Footprint
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.random.sample_keys import Words, stream_seed
from jaxmlmc.runtime import jit_is_disabled
from jaxmlmc.sampling.call_queue import CallQueue
from jaxmlmc.sampling.fused_engine import FusedEngine, FusedMoments, FusedValues
from jaxmlmc.sampling.staged_engine import StagedEngine
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import StreamName

MAX_FUSED_OPERATIONS_PER_FEATURE = 200
"""The most operations of the model, for each feature of a sample, at which a stream on a CPU is fused. Beyond this,
taking the moments on the host adds too little time for a fused kernel to pay."""

Engine = TypeVar("Engine", bound=StagedEngine | FusedEngine)
Fused = TypeVar("Fused", bound=FusedEngine)


class Engines:
    """The engines of one sampler. Each is chosen for a task of so many ``samples``, and is kept for later tasks.

    Attributes:
        seed: The function that returns the 64 bits of a stream's seed, given the name in its ``Stream.seed``.
    """

    def __init__(self, root: Words, devices: Devices, calls: CallQueue) -> None:
        self.seed = functools.cache(functools.partial(stream_seed, root))
        self._devices = devices
        self._calls = calls
        self._expected_evaluations = collections.Counter[Program]()
        self._expected_samples = collections.Counter[StreamName]()
        self._batch_size_limits: dict[Program, int] = {}
        self._cached_kernel = functools.cache(Kernel)
        self._engines: dict[Hashable, StagedEngine | FusedEngine] = {}
        self._choices: dict[tuple[Stream, bool], list[KernelChoice]] = {}
        self._joined: dict[Stream, Stream] = {}

    def expect(self, requests: Iterable[tuple[Stream, int]]) -> None:
        """Note that some streams are about to be drawn, each with its number of new samples.

        All are traced before any is given a kernel, so that one kernel can serve all of them.
        """
        for stream, samples in requests:
            self._expected_samples[stream.seed] += samples
            if stream not in self._joined and self._is_worth_joining(stream):
                self._joined[stream] = _with_levels_joined(stream)
            for program in self._as_run(stream).programs():
                self._expected_evaluations[program] += samples * stream.points.copies
        self._choices.clear()

    def for_moments(self, stream: Stream, samples: int, like: Moments | None) -> StagedEngine | FusedMoments:
        """Return an engine that gives moments. ``like`` holds the stream's earlier ones, which show their size."""
        if like is None or not self._is_worth_fusing(stream, like):
            return self.staged(stream, samples)
        # A sample's share of the Gram matrix is work and memory too, and may limit the batch size.
        of_moments = Footprint(like.gram.size, 4 * like.gram[0].size, is_certain=True, random=())
        return self._fused(FusedMoments, stream, samples, choose_batch_size(of_moments, self._devices))

    def for_values(self, stream: Stream, samples: int) -> StagedEngine | FusedValues:
        """Return an engine that gives the variables of single samples. It is fused only on an accelerator."""
        if self._devices.profile.is_host or stream.is_black_box or stream.points.needs_host:
            return self.staged(stream, samples)
        return self.fused_values(stream, samples)

    def fused_values(self, stream: Stream, samples: int) -> FusedValues:
        """Return a fused engine that gives the variables of single samples, and can leave them on its device."""
        return self._fused(FusedValues, stream, samples, self._devices.profile.max_batch_size)

    def staged(self, stream: Stream, samples: int) -> StagedEngine:
        """Return an engine with a kernel for each call of the model. It gives moments, variables and inputs."""
        stream = self._as_run(stream)
        evaluations = samples * stream.points.copies
        choices = [
            choice._replace(batch_size=self._fitted_batch_size(stream, choice.batch_size, evaluations))
            for choice in self._kernel_choices(stream, staged=True)
        ]

        def kernel(call: Call, choice: KernelChoice) -> Kernel | EagerKernel:
            if jit_is_disabled() and call.model.simulator is None:
                return EagerKernel(call.model.uncompiled(call, stream.points.is_random), choice.batch_size)
            return self._cached_kernel(choice, self._devices)

        def build() -> StagedEngine:
            kernels = list(map(kernel, stream.calls, choices))
            return StagedEngine(stream, self.seed(stream.seed), kernels, self._devices, self._calls)

        return self._cached_engine((stream, *choices), build)

    def inputs(self, stream: Stream, indices: np.ndarray) -> PyTree:
        """Return the inputs of the stream's first call in these samples, with the samples along the first axis."""
        inputs_call = stream.calls[0]._replace(role="inputs")
        inputs_stream = dataclasses.replace(stream, calls=(inputs_call,))
        return self.staged(inputs_stream, len(indices)).inputs(indices)

    def max_batch_size(self, stream: Stream) -> int:
        """Return the largest batch size among the stream's calls.

        It ignores whether this process has run out of memory, so that all processes cut a request alike.
        """
        return max(choice.batch_size for choice in self._kernel_choices(self._as_run(stream), staged=True))

    def limit_batch_size(self, stream: Stream, limit: int) -> None:
        """Keep the batches of the stream's programs to at most ``limit``, from now until this sampler's run ends."""
        for program in self._as_run(stream).programs():
            self._batch_size_limits[program] = min(self._batch_size_limits.get(program, limit), limit)

    def _as_run(self, stream: Stream) -> Stream:
        """Return a stream in the form in which it runs. Its two levels may have been joined into one call."""
        return self._joined.get(stream, stream)

    def _is_worth_joining(self, stream: Stream) -> bool:
        """Return whether a correction has so much work in drawing noise that one kernel should draw for both levels."""
        if not self._devices.runtime.rewrite or jit_is_disabled() or not stream.is_difference_on_one_key:
            return False
        fine = stream.programs()[0]
        has_much_work = self._expected_samples[stream.seed] * stream.operations() > self._devices.profile.much_work
        return has_much_work and not obstacle(fine) and not fine.callbacks and shared_draws.is_worthwhile(fine.body)

    def _is_worth_fusing(self, stream: Stream, like: Moments) -> bool:
        """Return whether keeping the stream's samples on the device saves enough time to compile another kernel."""
        profile = self._devices.profile
        expected_numbers = self._expected_samples[stream.seed] * like.shift.size
        if jit_is_disabled() or stream.points.needs_host or expected_numbers < profile.many_numbers:
            return False
        features = like.gram[0].size
        return not profile.is_host or stream.operations() <= MAX_FUSED_OPERATIONS_PER_FEATURE * features

    def _fitted_batch_size(self, stream: Stream, preferred: int, evaluations: int) -> int:
        """Return the user's batch size, or else ``preferred`` cut down for few evaluations, within any limit."""
        batch_size = self._devices.runtime.batch_size or self._devices.profile.fitted(preferred, evaluations)
        for program in stream.programs():
            batch_size = min(batch_size, self._batch_size_limits.get(program, batch_size))
        return batch_size

    def _fused(self, engine_class: type[Fused], stream: Stream, samples: int, max_batch_size: int) -> Fused:
        """Return a fused engine of the given class. It takes the plain path if the rewritten programs raise."""
        runtime = self._devices.runtime
        stream = self._as_run(stream)
        choices = self._kernel_choices(stream, staged=False)
        # The batch of a kernel counts evaluations, and that of a fused engine counts samples of ``copies`` each.
        copies = stream.points.copies
        preferred = min(max_batch_size * copies, *(choice.batch_size for choice in choices))
        batch_size = self._fitted_batch_size(stream, preferred, samples * copies)
        if not runtime.batch_size:
            batch_size = math.ceil(batch_size / copies)

        def make(rewrite: bool) -> Fused:
            return engine_class(stream, self.seed(stream.seed), choices, batch_size, self._devices, rewrite=rewrite)

        def build() -> Fused:
            return plain_path.as_fallback(lambda: make(runtime.rewrite), lambda: make(False))

        return self._cached_engine((engine_class, stream, batch_size, *choices), build)

    def _cached_engine(self, key: Hashable, build: Callable[[], Engine]) -> Engine:
        """Return the engine that is kept under ``key``, and build it if there is none.

        Every task passes here on the calling thread, so this is also where kernels spread to further devices.
        """
        if key not in self._engines:
            self._engines[key] = build()
        self._devices.spread()
        return cast(Engine, self._engines[key])

    def _kernel_choices(self, stream: Stream, *, staged: bool) -> list[KernelChoice]:
        """Return the choice of a kernel for each call of the stream. It holds until the next :meth:`expect`."""
        if (stream, staged) not in self._choices:
            self._choices[stream, staged] = [
                choose(call, stream.points.is_random, self._expected_evaluations[program], self._devices, staged=staged)
                for call, program in zip(stream.calls, stream.programs(), strict=True)
            ]
        return self._choices[stream, staged]


def _with_levels_joined(stream: Stream) -> Stream:
    """Return a correction's stream with one call for both its levels, or as it is if that call cannot be traced."""

    def join() -> Stream:
        joined = dataclasses.replace(stream, calls=(stream.calls[0]._replace(role="both"),))
        joined.programs()
        return joined

    return plain_path.as_fallback(join, lambda: stream)
