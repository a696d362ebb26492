"""Evaluates chosen samples of a stream, for methods that choose or keep single outputs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NoReturn, TypeVar

import jax
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.sampling import resident_outputs, sample_failures
from jaxmlmc.sampling.resident_outputs import Stretch, Variables
from jaxmlmc.sampling.stream_engines import Engines
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.worker_threads import Job, Task, Workers
from jaxmlmc.stats.moments import Moments, Products

MAX_SAMPLES_PER_JOB = 2**15
"""The most samples in one job, unless a single batch has more."""

Values = TypeVar("Values")


@dataclasses.dataclass
class Evaluator:
    """The sampler's implementation of :class:`Evaluate`, which adds up what it spends.

    Attributes:
        engines: The sampler's engines.
        workers: The sampler's threads and processes.
        devices: The sampler's devices.
        composed: The indices of the samples that a composite stream is putting together, if it serves one.
        cost: The cost of all that it has evaluated.
        seconds: The time that those evaluations took.
    """

    engines: Engines
    workers: Workers
    devices: Devices
    composed: range | None = None
    cost: float = 0.0
    seconds: float = 0.0

    def __call__(self, stream: Stream, indices: np.ndarray) -> np.ndarray:
        """Return the variables of these samples, of shape ``(k, m, n)``.

        A sample that is not finite raises :class:`SampleError`, or is all NaN if the run drops such samples.
        """

        def job(part: np.ndarray) -> Job[tuple[np.ndarray, float]]:
            engine = self.engines.for_values(stream, len(part))
            return sample_failures.recoverable_job(
                self.engines, stream, part, engine.batch_size, run=lambda: engine.values(part), remake=lambda: job(part)
            )

        values = np.concatenate([of_part for _, of_part in self._run_and_charge(stream, indices, job)], axis=-1)
        is_finite = np.isfinite(values).all((0, 1))
        if not is_finite.all():
            if self.devices.runtime.on_nonfinite != "drop":
                raise sample_failures.nonfinite_error(self.engines, stream, int(indices[is_finite.argmin()]))
            values[..., ~is_finite] = np.nan
        return values

    def stretches(self, stream: Stream, start: int, stop: int) -> list[Stretch]:
        """Return samples ``start`` up to ``stop`` of a stream with one variable, in order.

        They stay on an accelerator, unless several processes must exchange them.
        """
        indices = np.arange(start, stop)
        if self.devices.profile.is_host or stream.is_black_box or jax.process_count() > 1:
            return [Stretch(start, stop, self(stream, indices))]

        def job(part: np.ndarray) -> Job[tuple[list[Array], float]]:
            engine = self.engines.fused_values(stream, len(part))
            return sample_failures.recoverable_job(
                self.engines,
                stream,
                part,
                engine.batch_size,
                run=lambda: engine.batches(part),
                remake=lambda: job(part),
            )

        stretches: list[Stretch] = []
        for part, batches in self._run_and_charge(stream, indices, job):
            batch_size = batches[0].shape[-1]
            starts = part[::batch_size].tolist()
            stops = [*starts[1:], int(part[-1]) + 1]
            stretches += map(Stretch, starts, stops, batches)
        return stretches

    def moments(self, columns: list[list[Stretch]], variables: Variables, products: Products) -> Moments:
        """Return the moments of the samples that are being composed, as :meth:`Evaluate.moments` describes."""
        assert self.composed is not None
        return resident_outputs.moments(columns, self.composed, variables, products, self.devices)

    def raise_for_nonfinite(self, streams: Sequence[Stream], indices: np.ndarray) -> NoReturn:
        """Raise the error that says why the moments of these samples are not finite.

        Evaluating them again raises :class:`SampleError` if one is to blame. If none is, their sums have overflowed.
        """
        for stream in streams:
            self(stream, indices)
        raise OverflowError(f"outputs at level {streams[-1].level} overflow their type; rescale them")

    def _run_and_charge(
        self, stream: Stream, indices: np.ndarray, job: Callable[[np.ndarray], Job[tuple[Values, float]]]
    ) -> list[tuple[np.ndarray, Values]]:
        """Run a job for each part of ``indices``, add up their cost and time, and return each part with its values."""
        if self.composed is not None:  # The sampler could not tell the engines what a composite stream would need.
            self.engines.expect([(stream, len(indices))])
        tasks = (Task(part, functools.partial(job, part)) for part in self._split(stream, indices))
        results = []
        total_seconds = 0.0
        for part, (values, seconds) in self.workers.map(tasks):
            results.append((part, values))
            total_seconds += float(seconds)
        self.cost += stream.charge(len(indices), total_seconds)
        self.seconds += total_seconds
        return results

    def _split(self, stream: Stream, indices: np.ndarray) -> list[np.ndarray]:
        """Cut ``indices`` into the parts for single jobs. A black box has one part for each process.

        On a device whose batch size follows the request, each part is whole batches of some size. Only the last part
        is then padded, and only to the smallest batch.
        """
        if stream.is_black_box:
            return np.array_split(indices, min(jax.process_count(), len(indices)))
        profile = self.devices.profile
        max_batch_size = self.engines.max_batch_size(stream)
        samples_per_job = min(profile.burst / stream.operations(), MAX_SAMPLES_PER_JOB)
        max_part_size = max_batch_size * math.ceil(samples_per_job / max_batch_size)
        parts = []
        start = 0
        while start < len(indices):
            remaining = len(indices) - start
            batch_size = profile.fitted(max_batch_size, remaining) if profile.min_batch_size else 1
            size = min(max_part_size, max(remaining // batch_size, 1) * batch_size)
            parts.append(indices[start : start + size])
            start += size
        return parts
