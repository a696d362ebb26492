"""The one sampler: turns "samples i to j of stream s" into moments."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.errors import SampleError
from jaxmlmc.kernels.black_box_calls import Finished, SimulatorError
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.random.sample_keys import Words
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling import device_accumulation, sample_failures
from jaxmlmc.sampling.sample_evaluation import Evaluator
from jaxmlmc.sampling.stream_engines import Engines
from jaxmlmc.sampling.streams import Composite, Stream, plain_streams
from jaxmlmc.sampling.worker_threads import Job, Results, Task, Workers
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, Tally, drawn

_PIECES, _BURSTS = 16, 32  # a request is cut into about this many tasks, each of at most this many bursts
_WITNESSES = 2048  # the most samples in a stream's first task, which a resumed run draws again
_HOST_SECONDS, _HOST_BYTES = 0.5, 2**23  # the most that a chunk on the host should take
_POOLED = 4  # calls in a row that each worker of an executor gets in a chunk, so that it seldom waits for the others


class Piece(NamedTuple):
    """Samples ``start`` to ``stop`` of a stream, and any moments that it has from before."""

    name: StreamName
    start: int
    stop: int
    like: Moments | None = None


class Drawn(NamedTuple):
    piece: Piece
    moments: Moments
    cost: float


class Sampler:
    """Draws samples for one run. Results are merged in the order of their indices, whatever ran them."""

    def __init__(self, streams: Callable[[StreamName], Stream | Composite], root: Words, runtime: Runtime) -> None:
        self.stream = functools.cache(streams)
        self.finished: Finished = {}
        self.devices = devices = Devices(runtime)
        self._engines = Engines(root, devices, self.finished)
        self._workers = Workers(devices)
        self._evaluator = functools.partial(Evaluator, self._engines, self._workers, devices)
        self._quickest: dict[StreamName, float] = {}
        self._chunks: dict[StreamName, int] = {}
        self.seconds_per_sample: dict[StreamName, float] = {}
        """The time that each stream's latest samples took, without compilation."""

    def extend(self, tallies: Tallies, wanted: dict[StreamName, int]) -> Iterator[None]:
        """Bring each stream up to its wanted count, yielding whenever ``tallies`` has grown.

        New streams first give a few samples each, so that they compile side by side and fail early. A stream that
        another includes waits for that one.
        """

        def missing(name: StreamName) -> Piece:
            tally = tallies.get(name)
            return Piece(name, tally.drawn, wanted[name], tally.moments) if tally else Piece(name, 0, wanted[name])

        names = [name for name in wanted if wanted[name] > missing(name).start]
        self._expect(list(map(missing, names)))
        waiting = {s.seed for s in map(self.stream, names) if isinstance(s, Stream) and s.includes}
        for group in ([name for name in names if name not in waiting], [name for name in names if name in waiting]):
            for new in (True, False):
                pieces = [missing(name) for name in group if (name not in tallies) == new]
                for samples in self._draw([p for p in pieces if p.stop > p.start], first_only=new):
                    add_to_tallies(tallies, self.stream(samples.piece.name), samples)
                    yield

    def replay(self, counts: dict[StreamName, int]) -> dict[StreamName, Moments]:
        """The moments of the first samples of some streams, drawn again and charged to nothing."""
        pieces = [Piece(name, 0, count) for name, count in counts.items()]
        found = dict[StreamName, Moments]()
        self._expect(pieces)
        for piece, moments, _ in self._draw(pieces, first_only=False):
            found[piece.name] = found[piece.name].merge(moments) if piece.name in found else moments
        return found

    def inputs(self, stream: Stream, samples: int) -> PyTree:
        """Of the first samples of a stream, along the first axis."""
        return self._engines.inputs(stream, np.arange(samples))

    def outputs(self, stream: Stream, samples: int) -> tuple[np.ndarray, float]:
        """The first variable of the first samples that are not dropped, of shape ``(m, n)``; and their cost."""
        self._engines.expect([(stream, samples)])
        values = (evaluate := self._evaluator())(stream, np.arange(samples))
        return values[0][:, np.isfinite(values[0]).all(0)], evaluate.cost

    def restart(self) -> None:
        """Forget the streams, whose meaning has changed."""
        self.stream.cache_clear()

    def _expect(self, pieces: list[Piece]) -> None:
        """What a composite stream will evaluate is not known yet, so its parts are only traced."""
        requests: list[tuple[Stream, int]] = []
        for piece in pieces:
            stream = self.stream(piece.name)
            count = piece.stop - piece.start
            requests += [(stream, count)] if isinstance(stream, Stream) else [(part, 0) for part in stream.parts]
        self._engines.expect(requests)

    def _draw(self, pieces: list[Piece], *, first_only: bool) -> Iterator[Drawn]:
        streams = [self.stream(piece.name) for piece in pieces]
        compiled = {i: s for i, s in enumerate(streams) if isinstance(s, Stream) and not s.is_black_box}
        tasks = (task for i, stream in compiled.items() for task in self._tasks(stream, pieces[i], first_only))
        for (stream, piece), (gram, shift, unit, seconds) in self._workers.map(tasks):
            if not _is_finite(moments := Moments(gram, shift, unit, stream.products)):
                self._evaluator().explain([stream], np.arange(piece.start, piece.stop))
            self.seconds_per_sample[piece.name] = float(seconds) / (piece.stop - piece.start)
            yield Drawn(piece, moments, stream.charge(piece.stop - piece.start, seconds))
        for i, piece in enumerate(pieces):
            if i not in compiled:
                yield from self._draw_on_host(piece, first_only)

    def _tasks(self, stream: Stream, piece: Piece, first_only: bool) -> Iterator[Task[tuple[Stream, Piece]]]:
        """The cut depends on the request and the model alone, so that a run repeats bit for bit."""
        lanes = math.ceil(self._engines.widest(stream) / math.gcd(self._engines.widest(stream), stream.points.copies))
        burst = self.devices.suits.burst / stream.operations()
        batches = math.ceil(min(max((piece.stop - piece.start) / _PIECES, burst), _BURSTS * burst) / lanes)
        step = min(lanes * min(batches, device_accumulation.MAX_BATCHES), device_accumulation.MAX_SAMPLES)
        if first_only and (narrowest := self.devices.suits.narrowest):  # its outputs come to the host
            step = min(step, max(narrowest // stream.points.copies, 2))
        elif first_only:
            step = min(step, max(lanes * math.ceil(min(burst, _WITNESSES) / lanes), 2))

        def job(part: Piece) -> Job:
            engine = self._engines.for_moments(stream, part.stop - part.start, part.like)

            def run() -> Results:
                moments, seconds = engine.moments(part.start, part.stop, part.like)
                return moments.gram, moments.shift, moments.unit, seconds

            return sample_failures.guarded(
                self._engines, stream, range(part.start, part.stop), engine.lanes, run, lambda: job(part)
            )

        for start in range(piece.start, piece.start + 1 if first_only else piece.stop, step):
            part = piece._replace(start=start, stop=min(start + step, piece.stop))
            yield (stream, part), functools.partial(job, part)

    def _draw_on_host(self, piece: Piece, first_only: bool) -> Iterator[Drawn]:
        """Chunks grow while they are quick, so that a slow simulator is counted and saved sample by sample."""
        name, start, stream = piece.name, piece.start, self.stream(piece.name)
        while start < piece.stop:
            size = self._chunks.get(name, 1 if isinstance(stream, Stream) else 64)
            stop = min(start + size, piece.stop)
            try:
                yield self._chunk(Piece(name, start, stop))
            except SimulatorError as error:
                if isinstance(stream, Stream) and jax.process_count() == 1:
                    failed = start + int(error.position * (stop - start))
                    error.index = failed if stream.points.is_random else None
                    yield from self._salvage(Piece(name, start, failed))
                raise
            start = piece.stop if first_only else stop

    def _chunk(self, piece: Piece) -> Drawn:
        stream = self.stream(piece.name)
        indices = np.arange(piece.start, piece.stop)
        remembered, parts = len(self.finished), plain_streams(stream)
        evaluate = self._evaluator(range(piece.start, piece.stop) if isinstance(stream, Composite) else None)
        found = stream.compose(evaluate, indices) if isinstance(stream, Composite) else evaluate(stream, indices)
        if not isinstance(found, Moments):
            values = np.asarray(found, float)
            finite = np.isfinite(values).all((0, 1))
            found = Moments.of(values if finite.all() else values[..., finite], stream.products)
        elif not _is_finite(found):
            evaluate.explain(parts, indices)
        for call in list(self.finished)[remembered:]:  # their samples are counted now
            del self.finished[call]
        width = (isinstance(stream, Composite) and stream.width) or found.shift.size
        size = min(16 * len(indices), _HOST_BYTES / (8 * width))
        if simulators := [call.model.simulator for part in parts for call in part.calls if call.model.simulator]:
            # Only a black box is paced by the clock. An executor's chunks grow until they keep all its workers busy.
            seconds = max(evaluate.seconds, 1e-9)
            is_pooled = any(simulator.executor for simulator in simulators)
            quickest = min(self._quickest.get(piece.name, seconds), seconds)
            if len(indices) >= _POOLED:  # a single call may be quick by chance
                self._quickest[piece.name] = quickest
            most = max(_HOST_SECONDS, _POOLED * quickest * is_pooled) * len(indices) / seconds
            size = self.devices.runtime.batch_size or max(min(size, most), _POOLED * is_pooled * jax.process_count())
        self._chunks[piece.name] = int(max(size, jax.process_count()))
        self.seconds_per_sample[piece.name] = evaluate.seconds / len(indices)
        return Drawn(piece, found, evaluate.cost)

    def _salvage(self, piece: Piece) -> Iterator[Drawn]:
        """Count the samples before a failed one, whose calls have finished."""
        if piece.stop > piece.start:
            with contextlib.suppress(SampleError):
                yield self._chunk(piece)


def add_to_tallies(tallies: Tallies, stream: Stream | Composite, samples: Drawn) -> None:
    """Add samples to the tally of their stream, and to that of a stream which it includes."""
    piece, moments, cost = samples
    if isinstance(stream, Stream) and stream.includes and drawn(tallies, stream.seed) == piece.start:
        its_cost = cost * (stream.includes.cost / stream.cost)
        if not stream.model.measured:
            its_cost = (piece.stop - piece.start) * stream.includes.cost
        _add(tallies, stream.seed, moments.split(stream.includes.blocks)[0], piece.stop, its_cost)
        cost -= its_cost
    _add(tallies, piece.name, moments, piece.stop, cost)


def _add(tallies: Tallies, name: StreamName, moments: Moments, count: int, cost: float) -> None:
    """Merge new samples into a stream's tally, which then has ``count`` samples."""
    if (old := tallies.get(name)) is None:
        tallies[name] = Tally(moments, count, cost, count, moments.mean)
    else:
        tallies[name] = dataclasses.replace(
            old, moments=old.moments.merge(moments), drawn=count, spent=old.spent + cost
        )


def _is_finite(moments: Moments) -> bool:
    return bool(np.isfinite(moments.gram).all() and np.isfinite(moments.shift).all())
