"""Gives each stream the kernels that its work is worth, from all that one call has asked for so far."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable

import jax
import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.kernels.choice import Choice, choose, width
from jaxmlmc.kernels.footprint import Footprint
from jaxmlmc.kernels.kernel import Kernel
from jaxmlmc.kernels.platforms import profile
from jaxmlmc.kernels.program import Program
from jaxmlmc.kernels.simulator import Finished
from jaxmlmc.random.keys import Words, stream_seed
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.fused import Fused
from jaxmlmc.sampling.staged import Staged
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.tallies import Name

_ON_HOST = 200  # operations that NumPy's passes over one feature of one sample are worth, times the least share of the
# work that they must be for a fused kernel to pay


class Engines:
    """Of one sampler."""

    def __init__(self, root: Words, runtime: Runtime, devices: tuple[jax.Device, ...], finished: Finished) -> None:
        self._runtime, self._devices, self._finished = runtime, devices, finished
        self.seed = functools.cache(functools.partial(stream_seed, root))
        self._evaluations = collections.Counter[Program]()
        self._samples = collections.Counter[Name]()
        self._widest: dict[Program, int] = {}
        self._kernel = functools.cache(Kernel)
        self._engines: dict[tuple, Staged | Fused] = {}
        self._choices: dict[tuple, list[Choice]] = {}

    def expect(self, requests: Iterable[tuple[Stream, int]]) -> None:
        """Note streams with their numbers of new samples. All are traced before any is given a kernel, so that the
        kernel can be one for all of them."""
        for stream, samples in requests:
            self._samples[stream.seed] += samples
            for program in stream.programs():
                self._evaluations[program] += samples * stream.points.copies
        self._choices.clear()

    def staged(self, stream: Stream, task: int) -> Staged:
        device, choices = self._devices[task % len(self._devices)], self._choose(stream, staged=True)
        if (name := (stream, device, *choices)) not in self._engines:
            kernels = [self._kernel(choice, device) for choice in choices]
            self._engines[name] = Staged(stream, self.seed(stream.seed), kernels, self._runtime, device, self._finished)
        return self._engines[name]  # type: ignore[return-value]

    def best(self, stream: Stream, like: Moments | None, task: int) -> Staged | Fused:
        """``like`` shows how large the moments are."""
        device = self._devices[task % len(self._devices)]
        if like is None or self._samples[stream.seed] * like.shift.size < profile(device).many_numbers:
            return self.staged(stream, task)
        if device.platform == "cpu" and _ON_HOST * like.gram[0].size < stream.operations():
            return self.staged(stream, task)
        choices, copies = self._choose(stream, staged=False), stream.points.copies
        most = width(Footprint(like.gram.size, 4 * like.gram[0].size, True, ()), self._runtime, device)
        lanes = self._runtime.batch_size or min(most, math.ceil(min(choice.lanes for choice in choices) / copies))
        lanes = min([lanes, *(self._widest.get(choice.program, lanes) for choice in choices)])
        if (name := (stream, device, lanes, *choices)) not in self._engines:
            drop = self._runtime.on_nonfinite == "drop"
            self._engines[name] = Fused(stream, self.seed(stream.seed), choices, lanes, device, drop=drop)
        return self._engines[name]

    def inputs(self, stream: Stream, indices: np.ndarray) -> PyTree:
        """What the first call of these samples is given."""
        asked = dataclasses.replace(stream, calls=(stream.calls[0]._replace(role="inputs"),))
        return self.staged(asked, 0).inputs(indices)

    def widest(self, stream: Stream) -> int:
        return max(choice.lanes for choice in self._choose(stream, staged=True))

    def narrow(self, stream: Stream, lanes: int) -> None:
        """From now on, and for this call only."""
        for program in stream.programs():
            self._widest[program] = min(self._widest.get(program, lanes), lanes)
        self._choices.clear()

    def _choose(self, stream: Stream, *, staged: bool) -> list[Choice]:
        if (stream, staged) not in self._choices:
            random, where = stream.points.is_random, (self._runtime, self._devices[0])
            choices = [
                choose(call, random, self._evaluations[program], *where, staged=staged)
                for call, program in zip(stream.calls, stream.programs(), strict=True)
            ]
            self._choices[stream, staged] = [
                choice._replace(lanes=min(choice.lanes, self._widest.get(choice.program, choice.lanes)))
                for choice in choices
            ]
        return self._choices[stream, staged]
