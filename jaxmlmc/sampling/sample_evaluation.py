"""Evaluates chosen samples of a stream, for methods that choose or keep single outputs."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NoReturn, cast

import jax
import numpy as np

from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.sampling import resident_outputs, sample_failures
from jaxmlmc.sampling.fused_engine import FusedValues
from jaxmlmc.sampling.resident_outputs import Stretch, Variables
from jaxmlmc.sampling.stream_engines import Engines
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.worker_threads import Job, Results, Workers
from jaxmlmc.stats.moments import Moments, Products

_SHARE = 2**15  # samples in one job, unless a batch has more


@dataclasses.dataclass
class Evaluator:
    """It adds up what it spends. ``span`` holds the samples that a composite stream is putting together, if any."""

    engines: Engines
    workers: Workers
    devices: Devices
    span: range | None = None
    cost: float = 0.0
    seconds: float = 0.0

    def __call__(self, stream: Stream, indices: np.ndarray) -> np.ndarray:
        """Shaped ``(k, m, n)``. A sample that is dropped is NaN."""

        def job(share: np.ndarray) -> Job:
            engine = self.engines.for_values(stream, len(share))
            run = functools.partial(engine.values, share)
            return sample_failures.guarded(self.engines, stream, share, engine.lanes, run, lambda: job(share))

        values = np.concatenate([found for _, found in self._map(stream, indices, job)], axis=-1)
        if not (finite := np.isfinite(values).all((0, 1))).all():
            if self.devices.runtime.on_nonfinite != "drop":
                raise sample_failures.not_finite(self.engines, stream, int(indices[finite.argmin()]))
            values[..., ~finite] = np.nan
        return values

    def stretches(self, stream: Stream, start: int, stop: int) -> list[Stretch]:
        """They stay on an accelerator, unless several processes must exchange them."""
        indices = np.arange(start, stop)
        if self.devices.suits.is_host or stream.is_black_box or jax.process_count() > 1:
            return [Stretch(start, stop, self(stream, indices))]

        def job(share: np.ndarray) -> Job:
            engine = cast(FusedValues, self.engines.for_values(stream, len(share)))
            run = functools.partial(engine.batches, share)
            return sample_failures.guarded(self.engines, stream, share, engine.lanes, run, lambda: job(share))

        found = list[Stretch]()
        for share, batches in self._map(stream, indices, job):
            edges = [*share[:: batches[0].shape[-1]].tolist(), int(share[-1]) + 1]
            found += map(Stretch, edges, edges[1:], batches)
        return found

    def moments(self, columns: list[list[Stretch]], variables: Variables, products: Products) -> Moments:
        assert self.span is not None
        return resident_outputs.moments(columns, self.span.start, self.span.stop, variables, products, self.devices)

    def explain(self, streams: Sequence[Stream], indices: np.ndarray) -> NoReturn:
        """Why the moments of these samples are not finite."""
        for stream in streams:
            self(stream, indices)
        raise OverflowError(f"outputs at level {streams[-1].level} overflow their type; rescale them")

    def _map(self, stream: Stream, indices: np.ndarray, job: Callable[[np.ndarray], Job]) -> list[Results]:
        """Each share of the samples, with what its job gives."""
        if self.span is not None:
            self.engines.expect([(stream, len(indices))])
        tasks = ((share, functools.partial(job, share)) for share in self._shares(stream, indices))
        done = list(self.workers.map(tasks))
        seconds = float(sum(taken for _, (_, taken) in done))
        self.cost, self.seconds = self.cost + stream.charge(len(indices), seconds), self.seconds + seconds
        return [(share, found) for share, (found, _) in done]

    def _shares(self, stream: Stream, indices: np.ndarray) -> list[np.ndarray]:
        """Where widths follow the request, only the last share is padded, and only to the narrowest batch."""
        if stream.is_black_box:
            return np.array_split(indices, min(jax.process_count(), len(indices)))
        suits = self.devices.suits
        widest = self.engines.widest(stream)
        edges = [0]
        most = widest * math.ceil(min(suits.burst / stream.operations(), _SHARE) / widest)
        while (left := len(indices) - edges[-1]) > 0:
            lanes = suits.fitted(widest, left) if suits.narrowest else 1
            edges.append(edges[-1] + min(most, max(left // lanes, 1) * lanes))
        return [indices[start:stop] for start, stop in itertools.pairwise(edges)]
