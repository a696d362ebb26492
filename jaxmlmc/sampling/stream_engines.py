"""Gives each stream the kernels that its work is worth, from all that one call has asked for so far."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.kernels import plain_path
from jaxmlmc.kernels.black_box_calls import Finished
from jaxmlmc.kernels.bound_model import Call
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.eager_kernel import EagerKernel
from jaxmlmc.kernels.kernel import Kernel
from jaxmlmc.kernels.kernel_choice import KernelChoice, choose, width
from jaxmlmc.kernels.sample_footprint import Footprint
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.random.sample_keys import Words, stream_seed
from jaxmlmc.runtime import jit_is_disabled
from jaxmlmc.sampling.fused_engine import Fused, FusedValues
from jaxmlmc.sampling.staged_engine import Staged
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import StreamName

Engine = TypeVar("Engine", Staged, Fused, FusedValues)
_ON_HOST = 200
"""Operations of the model for each feature of a sample, beyond which the moments on the host add too little time for a
fused kernel to pay."""


class Engines:
    """Of one sampler. Each is chosen for a task of so many ``samples``."""

    def __init__(self, root: Words, devices: Devices, finished: Finished) -> None:
        self._devices, self._finished = devices, finished
        self.seed = functools.cache(functools.partial(stream_seed, root))
        self._evaluations = collections.Counter[Program]()
        self._samples = collections.Counter[StreamName]()
        self._room: dict[Program, int] = {}
        self._kernel = functools.cache(Kernel)
        self._engines: dict[tuple, Staged | Fused | FusedValues] = {}
        self._choices: dict[tuple, list[KernelChoice]] = {}

    def expect(self, requests: Iterable[tuple[Stream, int]]) -> None:
        """Note streams with their numbers of new samples. All are traced before any is given a kernel, so that the
        kernel can be one for all of them."""
        for stream, samples in requests:
            self._samples[stream.seed] += samples
            for program in stream.programs():
                self._evaluations[program] += samples * stream.points.copies
        self._choices.clear()

    def for_moments(self, stream: Stream, samples: int, like: Moments | None) -> Staged | Fused:
        """``like`` shows how large the moments are."""
        suits = self._devices.suits
        if like is None or jit_is_disabled() or self._samples[stream.seed] * like.shift.size < suits.many_numbers:
            return self.staged(stream, samples)
        if suits.is_host and _ON_HOST * like.gram[0].size < stream.operations():
            return self.staged(stream, samples)
        most = width(Footprint(like.gram.size, 4 * like.gram[0].size, True, ()), self._devices)
        return self._fused(Fused, stream, samples, most)

    def for_values(self, stream: Stream, samples: int) -> Staged | FusedValues:
        if self._devices.suits.is_host or stream.is_black_box:
            return self.staged(stream, samples)
        return self._fused(FusedValues, stream, samples, self._devices.suits.lanes)

    def staged(self, stream: Stream, samples: int) -> Staged:
        choices = [
            choice._replace(lanes=self._fitted(stream, choice.lanes, samples * stream.points.copies))
            for choice in self._choose(stream, staged=True)
        ]

        def kernel(call: Call, choice: KernelChoice) -> Kernel | EagerKernel:
            if jit_is_disabled() and call.model.simulator is None:
                return EagerKernel(call.model.uncompiled(call, stream.points.is_random), choice.lanes)
            return self._kernel(choice, self._devices)

        def build() -> Staged:
            kernels = list(map(kernel, stream.calls, choices))
            return Staged(stream, self.seed(stream.seed), kernels, self._devices, self._finished)

        return self._kept((stream, *choices), build)

    def inputs(self, stream: Stream, indices: np.ndarray) -> PyTree:
        """What the first call of these samples is given."""
        asked = dataclasses.replace(stream, calls=(stream.calls[0]._replace(role="inputs"),))
        return self.staged(asked, len(indices)).inputs(indices)

    def widest(self, stream: Stream) -> int:
        """Whatever memory this process has run out of, so that all processes cut a request alike."""
        return max(choice.lanes for choice in self._choose(stream, staged=True))

    def narrow(self, stream: Stream, lanes: int) -> None:
        """From now on, and for this call only."""
        for program in stream.programs():
            self._room[program] = min(self._room.get(program, lanes), lanes)

    def _fitted(self, stream: Stream, lanes: int, samples: int) -> int:
        lanes = self._devices.runtime.batch_size or self._devices.suits.fitted(lanes, samples)
        return min([lanes, *(self._room.get(program, lanes) for program in stream.programs() if self._room)])

    def _fused(self, kind: Callable[..., Engine], stream: Stream, samples: int, most: int) -> Engine:
        choices: list[KernelChoice] = self._choose(stream, staged=False)
        copies = stream.points.copies
        lanes = self._fitted(stream, min(most * copies, *(choice.lanes for choice in choices)), samples * copies)
        lanes = lanes if self._devices.runtime.batch_size else math.ceil(lanes / copies)
        make = functools.partial(kind, stream, self.seed(stream.seed), choices, lanes, self._devices)

        def build() -> Engine:
            return plain_path.as_fallback(
                lambda: make(rewrite=self._devices.runtime.rewrite), lambda: make(rewrite=False)
            )

        return self._kept((kind, stream, lanes, *choices), build)

    def _kept(self, name: tuple, build: Callable[[], Engine]) -> Engine:
        if name not in self._engines:
            self._engines[name] = build()
        self._devices.spread()
        return self._engines[name]  # type: ignore[return-value]

    def _choose(self, stream: Stream, *, staged: bool) -> list[KernelChoice]:
        if (stream, staged) not in self._choices:
            self._choices[stream, staged] = [
                choose(call, stream.points.is_random, self._evaluations[program], self._devices, staged=staged)
                for call, program in zip(stream.calls, stream.programs(), strict=True)
            ]
        return self._choices[stream, staged]
