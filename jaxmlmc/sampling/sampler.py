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
from jaxmlmc.kernels.cache import cores
from jaxmlmc.kernels.platforms import profile
from jaxmlmc.kernels.simulator import Finished, SimulatorError
from jaxmlmc.random.keys import Words
from jaxmlmc.runtime import Runtime, local_devices
from jaxmlmc.sampling import accumulate, failures
from jaxmlmc.sampling.engines import Engines
from jaxmlmc.sampling.streams import Composite, Stream, plain_streams
from jaxmlmc.sampling.workers import Job, Results, Task, Workers
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.tallies import Name, Tallies, Tally

_PIECES, _BURSTS = 16, 32  # a request is cut into about this many tasks, each of at most this many bursts
_WITNESSES = 2048  # the most samples in a stream's first task, which a resumed run draws again
_HOST_SECONDS, _HOST_BYTES = 0.5, 2**23  # the most that a chunk on the host should take


class Piece(NamedTuple):
    """Samples ``start`` to ``stop`` of a stream, and any moments that it has from before."""

    name: Name
    start: int
    stop: int
    like: Moments | None = None


class Drawn(NamedTuple):
    piece: Piece
    moments: Moments
    cost: float


class Sampler:
    """Draws samples for one run. Results are merged in the order of their indices, whatever ran them."""

    def __init__(self, streams: Callable[[Name], Stream | Composite], root: Words, runtime: Runtime) -> None:
        self.stream = functools.cache(streams)
        self.finished: Finished = {}
        self._runtime, self._drop, devices = runtime, runtime.on_nonfinite == "drop", local_devices(runtime)
        self._engines, self._workers = Engines(root, runtime, devices, self.finished), Workers(devices)
        self._burst = profile(devices[0]).operations / 8  # keeps a device busy for about a millisecond
        self._chunks: dict[Name, int] = {}

    def extend(self, tallies: Tallies, wanted: dict[Name, int]) -> Iterator[None]:
        """Bring each stream up to its wanted count, yielding whenever ``tallies`` has grown.

        New streams first give a few samples each, so that they compile side by side and fail early.
        """

        def missing(name: Name) -> Piece:
            tally = tallies.get(name)
            return Piece(name, tally.drawn, wanted[name], tally.moments) if tally else Piece(name, 0, wanted[name])

        names = [name for name in wanted if wanted[name] > missing(name).start]
        self._expect(list(map(missing, names)))
        for new in (True, False):
            pieces = [missing(name) for name in names if (name not in tallies) == new]
            for piece, moments, cost in self._draw([p for p in pieces if p.stop > p.start], first_only=new):
                if (old := tallies.get(piece.name)) is None:
                    tallies[piece.name] = Tally(moments, piece.stop, cost, piece.stop, moments.mean)
                else:
                    merged, total = old.moments.merge(moments), old.spent + cost
                    tallies[piece.name] = dataclasses.replace(old, moments=merged, drawn=piece.stop, spent=total)
                yield

    def replay(self, counts: dict[Name, int]) -> dict[Name, Moments]:
        """The moments of the first samples of some streams, drawn again and charged to nothing."""
        pieces, found = [Piece(name, 0, count) for name, count in counts.items()], dict[Name, Moments]()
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
        values, seconds = self._evaluate(stream, np.arange(samples))
        return values[0][:, np.isfinite(values[0]).all(0)], _charge(stream, samples, seconds)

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
            if not (np.isfinite(gram).all() and np.isfinite(shift).all()):
                self._evaluate(stream, np.arange(piece.start, piece.stop))
                raise OverflowError(f"outputs at level {stream.level} overflow their type; rescale them")
            cost = _charge(stream, piece.stop - piece.start, seconds)
            yield Drawn(piece, Moments(gram, shift, unit, stream.products), cost)
        for i, piece in enumerate(pieces):
            if i not in compiled:
                yield from self._draw_on_host(piece, first_only)

    def _tasks(self, stream: Stream, piece: Piece, first_only: bool) -> Iterator[Task[tuple[Stream, Piece]]]:
        """The cut depends on the request and the model alone, so that a run repeats bit for bit."""
        lanes = math.ceil(self._engines.widest(stream) / math.gcd(self._engines.widest(stream), stream.points.copies))
        burst = self._burst / stream.operations()
        batches = math.ceil(min(max((piece.stop - piece.start) / _PIECES, burst), _BURSTS * burst) / lanes)
        step = min(lanes * min(batches, accumulate.MAX_BATCHES), accumulate.MAX_SAMPLES)
        step = min(step, max(lanes * math.ceil(min(burst, _WITNESSES) / lanes), 2)) if first_only else step

        def job(part: Piece, number: int) -> Job:
            engine = self._engines.best(stream, part.like, number)

            def run() -> Results:
                moments, seconds = engine.moments(part.start, part.stop, part.like)
                return moments.gram, moments.shift, moments.unit, seconds

            return self._guarded(stream, range(part.start, part.stop), run, lambda: job(part, number))

        for start in range(piece.start, piece.start + 1 if first_only else piece.stop, step):
            part = piece._replace(start=start, stop=min(start + step, piece.stop))
            yield (stream, part), functools.partial(job, part)

    def _guarded(
        self, stream: Stream, indices: range | np.ndarray, run: Callable[[], Results], again: Callable[[], Job]
    ) -> Job:
        """A job that is tried again with half the batch if memory runs out."""
        lanes = self._engines.widest(stream)

        def recover(error: Exception) -> Job:
            if not _is_out_of_memory(error) and "callback" in str(error).lower():
                raise failures.raised(self._engines, stream, np.asarray(indices), error) from error
            if not _is_out_of_memory(error):
                raise error
            if lanes == 1:
                raise MemoryError(
                    f"one sample at level {stream.level} does not fit in the device's memory; set max_level below it"
                ) from error
            self._engines.narrow(stream, lanes // 2)
            return again()

        return Job(run, recover)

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
        stream, indices = self.stream(piece.name), np.arange(piece.start, piece.stop)
        cost = seconds = 0.0
        remembered, parts = len(self.finished), plain_streams(stream)
        simulators = [call.model.simulator for part in parts for call in part.calls if call.model.simulator]

        def evaluate(inner: Stream, chosen: np.ndarray) -> np.ndarray:
            nonlocal cost, seconds
            if inner is not stream:
                self._engines.expect([(inner, len(chosen))])
            values, taken = self._evaluate(inner, chosen)
            cost, seconds = cost + _charge(inner, len(chosen), taken), seconds + taken
            return values

        found = stream.compose(evaluate, indices) if isinstance(stream, Composite) else evaluate(stream, indices)
        if isinstance(found, Moments):
            assert isinstance(stream, Composite)
            moments, width = found, stream.width
        else:
            values = np.asarray(found, float)
            finite = np.isfinite(values).all((0, 1))
            moments = Moments.of(values if finite.all() else values[..., finite], stream.products)
            width = moments.shift.size
        for call in list(self.finished)[remembered:]:  # their samples are counted now
            del self.finished[call]
        # Only a black box is paced by the clock; other chunks must be the same in every run.
        most = _HOST_SECONDS * len(indices) / max(seconds, 1e-9) if simulators else math.inf
        least = jax.process_count() * (4 * cores() if any(simulator.executor for simulator in simulators) else 1)
        size = max(min(16 * len(indices), most, _HOST_BYTES / (8 * width)), least)
        self._chunks[piece.name] = (self._runtime.batch_size if simulators else None) or int(size)
        return Drawn(piece, moments, cost)

    def _salvage(self, piece: Piece) -> Iterator[Drawn]:
        """Count the samples before a failed one, whose calls have finished."""
        if piece.stop > piece.start:
            with contextlib.suppress(SampleError):
                yield self._chunk(piece)

    def _evaluate(self, stream: Stream, indices: np.ndarray) -> tuple[np.ndarray, float]:
        """Chosen samples of a stream, shaped ``(k, m, n)``, and the seconds that they took."""

        def job(share: np.ndarray, number: int) -> Job:
            run = functools.partial(self._engines.staged(stream, number).values, share)
            again = functools.partial(job, share, number)
            return Job(run, inline=True) if stream.is_black_box else self._guarded(stream, share, run, again)

        if stream.is_black_box:
            shares = np.array_split(indices, min(jax.process_count(), len(indices)))
        else:
            lanes = self._engines.widest(stream)
            step = lanes * math.ceil(min(self._burst / stream.operations(), 2**15) / lanes)
            shares = [indices[i : i + step] for i in range(0, len(indices), step)]
        results = [result for _, result in self._workers.map((None, functools.partial(job, s)) for s in shares)]
        values = np.concatenate([result[0] for result in results], axis=-1)
        if not (finite := np.isfinite(values).all((0, 1))).all():
            if not self._drop:
                raise failures.not_finite(self._engines, stream, int(indices[finite.argmin()]))
            values[..., ~finite] = np.nan
        return values, float(sum(result[1] for result in results))


def _charge(stream: Stream, samples: int, seconds: float) -> float:
    return float(seconds) if stream.model.measured else samples * stream.cost


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
