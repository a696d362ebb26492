"""The one sampler: turns "samples i to j of stream s" into moments."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.errors import SampleError
from jaxmlmc.kernels.black_box_calls import SimulatorError
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.random.sample_keys import Words
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling import device_accumulation, sample_failures
from jaxmlmc.sampling.call_book import NoOutputError
from jaxmlmc.sampling.call_queue import CallQueue
from jaxmlmc.sampling.chunk_sizes import ChunkSizes, simulators_of
from jaxmlmc.sampling.resident_outputs import moments_of_finite
from jaxmlmc.sampling.round_rehearsal import RoundRehearsal
from jaxmlmc.sampling.sample_evaluation import Evaluator
from jaxmlmc.sampling.stream_engines import Engines
from jaxmlmc.sampling.streams import Composite, Stream, plain_streams
from jaxmlmc.sampling.worker_threads import Job, Task, Workers
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, Tally, drawn

TASKS_PER_REQUEST = 16
"""A request is cut into about this many tasks, for the threads and the processes to share."""
MAX_BURSTS_PER_TASK = 32
"""The most work in one task. A *burst* is the work that keeps a device busy for about a millisecond."""
MAX_FINGERPRINT_SAMPLES = 2048
"""The most samples in a stream's first task, before rounding up to whole batches. A resumed run draws them again."""

_TaskResult = tuple[Array, Array, Array, float]
"""The ``gram``, ``shift`` and ``unit`` of a task's moments and its seconds, in a form that processes can exchange."""


class Piece(NamedTuple):
    """Samples ``start`` up to ``stop`` of the stream ``name``.

    ``like`` holds the moments that the stream has so far, if any. They show the shape and the scale of the new ones.
    """

    name: StreamName
    start: int
    stop: int
    like: Moments | None = None

    @property
    def size(self) -> int:
        """The number of samples."""
        return self.stop - self.start


class Drawn(NamedTuple):
    """A piece of a stream that has been drawn, with the moments and the total cost of its samples."""

    piece: Piece
    moments: Moments
    cost: float


class Sampler:
    """The source of all samples of one run. Results are merged in the order of their indices, whatever ran them.

    Attributes:
        stream: The function that returns the stream of a name. It remembers them until :meth:`restart`.
        calls: The calls of the run's black boxes.
        chunk_sizes: How the streams that are put together on the host are cut.
        devices: The devices that the run uses.
        seconds_per_sample: The time that each stream's latest samples took, without compilation.
    """

    def __init__(self, streams: Callable[[StreamName], Stream | Composite], root: Words, runtime: Runtime) -> None:
        self.stream = functools.cache(streams)
        self.calls = CallQueue(runtime)
        self.devices = Devices(runtime)
        self.seconds_per_sample: dict[StreamName, float] = {}
        self._engines = Engines(root, self.devices, self.calls)
        self._workers = Workers(self.devices)
        self._drops = runtime.on_nonfinite == "drop"
        self.chunk_sizes = ChunkSizes(runtime.batch_size)

    def extend(self, tallies: Tallies, wanted: dict[StreamName, int]) -> Iterator[None]:
        """Bring each stream up to its wanted count, yielding whenever ``tallies`` has grown.

        New streams first give a few samples each, so that they compile side by side and fail early. A stream that
        another includes waits for that one. The calls of black boxes may all be made first; see ``RoundRehearsal``.
        """

        def missing(names: list[StreamName]) -> list[Piece]:
            pieces = [_missing_piece(tallies, name, wanted[name]) for name in names]
            return [piece for piece in pieces if piece.size > 0]

        def draw_and_add(names: list[StreamName], *, first_only: bool) -> Iterator[None]:
            for samples in self._draw(missing(names), rehearsal, first_only=first_only):
                add_to_tallies(tallies, self.stream(samples.piece.name), samples)
                self.calls.close_reading(are_counted=True)
                yield

        pieces = missing(list(wanted))
        self._expect(pieces)
        rehearsal = self._rehearsal(pieces)
        names = [piece.name for piece in pieces]
        included = {stream.seed for stream in map(self.stream, names) if isinstance(stream, Stream) and stream.includes}
        sooner = [name for name in names if name not in included]
        later = [name for name in names if name in included]
        try:
            rehearsal.begin()
        except SimulatorError:
            # New streams still get one sample each, since a resumed run recognises its model by those.
            new = [name for name in sooner if name not in tallies and _has_small_start(self.stream(name))]
            with contextlib.suppress(SampleError):
                yield from draw_and_add([] if self._drops else new, first_only=True)
            raise
        for group in (sooner, later):
            yield from draw_and_add([name for name in group if name not in tallies], first_only=True)
            yield from draw_and_add([name for name in group if name in tallies], first_only=False)
        if pieces:
            self.calls.forget(only_counted=False)

    def replay(self, counts: dict[StreamName, int]) -> dict[StreamName, Moments]:
        """Return the moments of the first ``counts`` samples of some streams, drawn again and charged to nothing."""
        pieces = [Piece(name, 0, count) for name, count in counts.items()]
        self._expect(pieces)
        totals: dict[StreamName, Moments] = {}
        rehearsal = self._rehearsal(pieces)
        rehearsal.begin()
        for samples in self._draw(pieces, rehearsal, first_only=False):
            name = samples.piece.name
            totals[name] = totals[name].merge(samples.moments) if name in totals else samples.moments
        self.calls.forget(only_counted=False)
        return totals

    def inputs(self, stream: Stream, samples: int) -> PyTree:
        """Return the model's inputs in the first samples of a stream, with the samples along the first axis."""
        return self._engines.inputs(stream, np.arange(samples))

    def values(self, stream: Stream, samples: int) -> tuple[np.ndarray, float]:
        """Return the first variable of a stream's first samples, of shape ``(m, samples)``, and their cost.

        A sample that is dropped is NaN.
        """
        self._engines.expect([(stream, samples)])
        evaluate = self._evaluator()
        return evaluate(stream, np.arange(samples))[0], evaluate.cost

    def outputs(self, stream: Stream, samples: int) -> tuple[np.ndarray, float]:
        """Return what :meth:`values` does, without the samples that are dropped."""
        values, cost = self.values(stream, samples)
        return values[:, np.isfinite(values).all(0)], cost

    def restart(self) -> None:
        """Forget the streams, whose meaning has changed."""
        self.stream.cache_clear()

    def _evaluator(self, composed: range | None = None) -> Evaluator:
        """Return an evaluator that has spent nothing yet."""
        return Evaluator(self._engines, self._workers, self.devices, composed)

    def _rehearsal(self, pieces: list[Piece]) -> RoundRehearsal:
        """Return the rehearsal of a round of these pieces, which has not begun."""
        self.calls.withdraw()  # An error that the run has survived may have left requests behind.
        samples = {piece.name: range(piece.start, piece.stop) for piece in pieces}
        return RoundRehearsal(samples, self.stream, self.calls, self._evaluator())

    def _expect(self, pieces: list[Piece]) -> None:
        """Tell the engines how many samples are about to be drawn, so that they can choose kernels for that work."""
        requests: list[tuple[Stream, int]] = []
        for piece in pieces:
            stream = self.stream(piece.name)
            if isinstance(stream, Stream):
                requests.append((stream, piece.size))
            else:  # What a composite stream will evaluate is not known yet, so its parts are only traced.
                requests += [(part, 0) for part in stream.parts]
        self._engines.expect(requests)

    def _draw(self, pieces: list[Piece], rehearsal: RoundRehearsal, *, first_only: bool) -> Iterator[Drawn]:
        """Draw the pieces, and yield them part by part. With ``first_only``, draw only the first part of each."""
        compiled: list[tuple[Stream, Piece]] = []
        on_host: list[Piece] = []
        for piece in pieces:
            stream = self.stream(piece.name)
            if isinstance(stream, Stream) and not stream.is_black_box:
                compiled.append((stream, piece))
            else:
                on_host.append(piece)
        yield from self._draw_compiled(compiled, first_only)
        for piece in on_host:
            yield from self._draw_on_host(piece, rehearsal, first_only)

    def _draw_compiled(self, pieces: list[tuple[Stream, Piece]], first_only: bool) -> Iterator[Drawn]:
        """Draw pieces of streams that JAX can trace, as tasks that run side by side."""
        tasks = (task for stream, piece in pieces for task in self._tasks(stream, piece, first_only))
        for (stream, part), (gram, shift, unit, seconds) in self._workers.map(tasks):
            moments = Moments(gram, shift, unit, stream.products)
            if not _is_finite(moments):
                self._evaluator().raise_for_nonfinite([stream], np.arange(part.start, part.stop))
            self.seconds_per_sample[part.name] = float(seconds) / part.size
            yield Drawn(part, moments, stream.charge(part.size, seconds))

    def _tasks(
        self, stream: Stream, piece: Piece, first_only: bool
    ) -> Iterator[Task[tuple[Stream, Piece], _TaskResult]]:
        """Cut a piece into tasks, each of which is labelled with the stream and its own part of the piece."""
        task_size = self._task_size(stream, piece.size, first_only)
        for start in range(piece.start, piece.stop, task_size):
            part = piece._replace(start=start, stop=min(start + task_size, piece.stop))
            yield Task((stream, part), functools.partial(self._moments_job, stream, part))
            if first_only:
                return

    def _task_size(self, stream: Stream, samples: int, is_first: bool) -> int:
        """Return the samples in one task of a request for ``samples``. A stream's first task is a short one.

        The size depends on the request and the model alone, and never on a clock, so that a run repeats bit for bit.
        """
        profile = self.devices.profile
        batch_size = self._engines.max_batch_size(stream)
        # A sample is several draws of the inputs. This is the least number of samples whose draws fill whole batches.
        block = batch_size // math.gcd(batch_size, stream.points.copies)
        samples_per_burst = profile.burst / stream.operations()
        wanted = min(max(samples / TASKS_PER_REQUEST, samples_per_burst), MAX_BURSTS_PER_TASK * samples_per_burst)
        blocks = min(math.ceil(wanted / block), device_accumulation.MAX_BATCHES)
        size = min(block * blocks, device_accumulation.MAX_SAMPLES)
        if not is_first:
            return size
        if profile.min_batch_size:  # The outputs of a first task come to the host, so it gets the smallest batch.
            first_size = profile.min_batch_size // stream.points.copies
        else:
            first_size = block * math.ceil(min(samples_per_burst, MAX_FINGERPRINT_SAMPLES) / block)
        return min(size, max(first_size, 2))

    def _moments_job(self, stream: Stream, part: Piece) -> Job[_TaskResult]:
        """Return the job that computes the moments of ``part``."""
        engine = self._engines.for_moments(stream, part.size, part.like)

        def run() -> _TaskResult:
            moments, seconds = engine.moments(part.start, part.stop, part.like)
            return moments.gram, moments.shift, moments.unit, seconds

        remake = functools.partial(self._moments_job, stream, part)
        indices = range(part.start, part.stop)
        return sample_failures.recoverable_job(self._engines, stream, indices, engine.batch_size, run, remake)

    def _draw_on_host(self, piece: Piece, rehearsal: RoundRehearsal, first_only: bool) -> Iterator[Drawn]:
        """Draw a piece of a black box's stream or of a composite one, and yield it chunk by chunk."""
        stream = self.stream(piece.name)
        start = piece.start
        while start < piece.stop:
            stop = min(start + self.chunk_sizes.next_size(piece.name, stream), piece.stop)
            rehearsal.before_chunk(piece.name, start, stop)
            samples = self._draw_first_outputs(Piece(piece.name, start, stop), piece.stop)
            yield samples
            if first_only:
                return
            start = samples.piece.stop

    def _draw_first_outputs(self, chunk: Piece, limit: int) -> Drawn:
        """Draw a chunk. If failed samples are dropped, lengthen it up to ``limit`` until a call shows an output."""
        may_lengthen = self._drops and jax.process_count() == 1
        while True:
            try:
                return self._draw_chunk(chunk)
            except NoOutputError:
                if not may_lengthen or chunk.stop == limit:
                    raise
            chunk = chunk._replace(stop=min(chunk.stop + chunk.size, limit))

    def _draw_chunk(self, chunk: Piece) -> Drawn:
        """Draw one chunk on the host, and choose the size of the stream's next one from it."""
        stream = self.stream(chunk.name)
        evaluate = self._evaluator(range(chunk.start, chunk.stop) if isinstance(stream, Composite) else None)
        moments = _moments_on_host(stream, np.arange(chunk.start, chunk.stop), evaluate)
        numbers_per_sample = moments.shift.size
        if isinstance(stream, Composite) and stream.numbers_per_sample:
            numbers_per_sample = stream.numbers_per_sample
        self.chunk_sizes.record(chunk.name, stream, chunk.size, numbers_per_sample, evaluate.seconds)
        self.seconds_per_sample[chunk.name] = evaluate.seconds / chunk.size
        if any(simulator.record for simulator in simulators_of(stream)):  # Those seconds are the calls' own.
            self.seconds_per_sample[chunk.name] *= self.calls.wait_per_second
        return Drawn(chunk, moments, evaluate.cost)


def _missing_piece(tallies: Tallies, name: StreamName, count: int) -> Piece:
    """Return the samples that a stream lacks to have ``count``. The size is not positive if it has enough."""
    if name not in tallies:
        return Piece(name, 0, count)
    return Piece(name, tallies[name].drawn, count, tallies[name].moments)


def _has_small_start(stream: Stream | Composite) -> bool:
    """Return whether a stream's first chunk is one sample, and needs no call from the user."""
    return isinstance(stream, Stream) and all(simulator.fn is not None for simulator in simulators_of(stream))


def _moments_on_host(stream: Stream | Composite, indices: np.ndarray, evaluate: Evaluator) -> Moments:
    """Return the moments of some consecutive samples, without those that are dropped."""
    samples = stream.compose(evaluate, indices) if isinstance(stream, Composite) else evaluate(stream, indices)
    if not isinstance(samples, Moments):
        return moments_of_finite(np.asarray(samples, float), stream.products)
    if not _is_finite(samples):
        evaluate.raise_for_nonfinite(plain_streams(stream), indices)
    return samples


def _is_finite(moments: Moments) -> bool:
    return bool(np.isfinite(moments.gram).all() and np.isfinite(moments.shift).all())


def add_to_tallies(tallies: Tallies, stream: Stream | Composite, samples: Drawn) -> None:
    """Add samples to the tally of their stream, and to that of a stream which it includes.

    The included stream gets them only if they are the next that it needs. It then bears its own part of the cost.
    """
    piece = samples.piece
    cost = samples.cost
    if isinstance(stream, Stream) and stream.includes and drawn(tallies, stream.seed) == piece.start:
        if stream.model.measured:
            included_cost = cost * (stream.includes.cost / stream.cost)
        else:
            included_cost = piece.size * stream.includes.cost
        included_moments = samples.moments.split(stream.includes.blocks)[0]
        _add_to_tally(tallies, stream.seed, included_moments, piece.stop, included_cost)
        cost -= included_cost
    _add_to_tally(tallies, piece.name, samples.moments, piece.stop, cost)


def _add_to_tally(tallies: Tallies, name: StreamName, moments: Moments, count: int, cost: float) -> None:
    """Merge new samples into a stream's tally, which then has ``count`` samples. The first ones are its fingerprint."""
    old = tallies.get(name)
    if old is None:
        tallies[name] = Tally(moments, count, cost, fingerprint_count=count, fingerprint_mean=np.asarray(moments.mean))
    else:
        merged = old.moments.merge(moments)
        tallies[name] = dataclasses.replace(old, moments=merged, drawn=count, spent=old.spent + cost)
