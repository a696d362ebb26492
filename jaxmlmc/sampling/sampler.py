"""The one sampler: turns "samples i to j of stream s" into moments."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc.errors import SampleError
from jaxmlmc.random.keys import Outcomes, Words, split_index, stream_seed
from jaxmlmc.runtime import Runtime, local_devices
from jaxmlmc.sampling import loop, sizing
from jaxmlmc.sampling.args import Args
from jaxmlmc.sampling.kernel import Kernel, Placed
from jaxmlmc.sampling.simulator import SimulatorError
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.sampling.workers import Job, Task, Workers, cores
from jaxmlmc.state import Name, Tallies, Tally
from jaxmlmc.stats.moments import Moments

_PIECES, _BURSTS = 16, 32  # a request is cut into about this many tasks, each of at most this many bursts
_HOST_SECONDS, _HOST_BYTES = 0.5, 2**23  # the most that a chunk on the host should take


class Piece(NamedTuple):
    """Samples ``start`` to ``stop`` of a stream."""

    name: Name
    start: int
    stop: int


class Sampler:
    """Draws samples for one run. Results are merged in the order of their indices, whatever ran them."""

    def __init__(
        self, streams: Callable[[Name], Stream | Composite], root: Words, args: Args, runtime: Runtime
    ) -> None:
        self.stream = functools.cache(streams)
        self._seed = functools.cache(functools.partial(stream_seed, root))
        self._args, self._runtime, self._drop = args.on_host(), runtime, runtime.on_nonfinite == "drop"
        self._devices = local_devices(runtime)
        self._placed = [(device, jax.device_put(self._args, device)) for device in self._devices]
        self._workers = Workers(self._devices)
        self._chunks: dict[Name, int] = {}

    def extend(self, tallies: Tallies, wanted: dict[Name, int]) -> Iterator[None]:
        """Bring each stream up to its wanted count, yielding whenever ``tallies`` has grown.

        New streams first give a few samples each, so that they compile side by side and fail early.
        """
        for new in (True, False):
            names = [name for name in wanted if (name not in tallies) == new and wanted[name] > 0]
            ranges = [Piece(name, 0 if new else tallies[name].drawn, wanted[name]) for name in names]
            for piece, moments, cost in self._draw(ranges, first_only=new):
                if (old := tallies.get(piece.name)) is None:
                    tallies[piece.name] = Tally(moments, piece.stop, cost, piece.stop, moments.mean)
                else:
                    merged = old.moments.merge(moments)
                    tallies[piece.name] = Tally(
                        merged, piece.stop, old.spent + cost, old.witness_count, old.witness_mean
                    )
                yield

    def replay(self, name: Name, count: int) -> Moments:
        """The moments of a stream's first samples, drawn again and charged to nothing."""
        drawn = [moments for _, moments, _ in self._draw([Piece(name, 0, count)], first_only=False)]
        return functools.reduce(Moments.merge, drawn)

    def _draw(self, ranges: list[Piece], *, first_only: bool) -> Iterator[tuple[Piece, Moments, float]]:
        on_host = [piece for piece in ranges if self._is_on_host(self.stream(piece.name))]
        tasks = (task for piece in ranges if piece not in on_host for task in self._tasks(piece, first_only))
        for piece, (*arrays, seconds) in self._workers.map(tasks):
            stream = self._plain(piece.name)
            gram, shift, unit = (np.asarray(array, float) for array in arrays)
            if not (np.isfinite(gram).all() and np.isfinite(shift).all()):
                self._evaluate(stream, np.arange(piece.start, piece.stop))
                raise OverflowError(f"outputs at level {stream.level} overflow {arrays[0].dtype}; rescale them")
            cost = _charge(stream, piece.stop - piece.start, seconds)
            yield piece, Moments(gram, shift, unit, stream.products), cost
        for piece in on_host:
            yield from self._draw_on_host(piece, first_only)

    def _plain(self, name: Name) -> Stream:
        stream = self.stream(name)
        assert isinstance(stream, Stream)
        return stream

    @staticmethod
    def _is_on_host(stream: Stream | Composite) -> bool:
        return isinstance(stream, Composite) or stream.evaluator.simulator is not None

    def _kernel(self, stream: Stream) -> tuple[Kernel, sizing.Size]:
        size = sizing.choose(stream, self._args, self._runtime, self._devices[0])
        name = ("kernel", stream.kind, None if stream.traced else stream.level, size.lanes, self._drop)
        return stream.evaluator.keep(name, lambda: Kernel(stream, size.lanes, drop=self._drop)), size

    def _on(self, number: int) -> Placed:
        return self._placed[number % len(self._placed)]

    def _tasks(self, piece: Piece, first_only: bool) -> Iterator[Task[Piece]]:
        """The cut depends on the request and the model alone, so that a run repeats bit for bit."""
        if piece.stop <= piece.start:
            return
        stream = self._plain(piece.name)
        kernel, (lanes, burst) = self._kernel(stream)
        batches = 1 if first_only else np.clip((piece.stop - piece.start) / lanes / _PIECES, burst, _BURSTS * burst)
        step = min(lanes * min(math.ceil(batches), loop.MAX_BATCHES), loop.MAX_SAMPLES)
        seed = self._seed(stream.seed)

        def job(part: Piece, number: int) -> Job:
            return kernel.moments_job(self._on(number), seed, stream.level, part.start, part.stop)

        for start in range(piece.start, piece.start + 1 if first_only else piece.stop, step):
            part = Piece(piece.name, start, min(start + step, piece.stop))
            yield part, functools.partial(job, part)

    def _draw_on_host(self, piece: Piece, first_only: bool) -> Iterator[tuple[Piece, Moments, float]]:
        """Chunks grow while they are quick, so that a slow simulator is counted and saved sample by sample."""
        name, start, stream = piece.name, piece.start, self.stream(piece.name)
        while start < piece.stop:
            size = self._chunks.get(name, 1 if isinstance(stream, Stream) else 64)
            stop = min(start + size, piece.stop)
            try:
                yield from self._chunk(Piece(name, start, stop))
            except SimulatorError as error:
                if isinstance(stream, Stream) and jax.process_count() == 1:
                    failed = start + int(error.position * (stop - start))
                    error.index = failed if stream.replay is None else None
                    yield from self._salvage(Piece(name, start, failed))
                raise
            start = piece.stop if first_only else stop

    def _chunk(self, piece: Piece) -> Iterator[tuple[Piece, Moments, float]]:
        stream, indices = self.stream(piece.name), np.arange(piece.start, piece.stop)
        cost = seconds = 0.0
        marks: dict[Any, int] = {}

        def evaluate(inner: Stream, chosen: np.ndarray) -> np.ndarray:
            nonlocal cost, seconds
            if (simulator := inner.evaluator.simulator) is not None:
                marks.setdefault(simulator, simulator.mark())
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
        for simulator, mark in marks.items():
            simulator.forget(mark)
        # Only a black box is paced by the clock; other chunks must be the same in every run.
        most = _HOST_SECONDS * len(indices) / max(seconds, 1e-9) if marks else math.inf
        least = 4 * cores() * jax.process_count() if any(s.executor for s in marks) else jax.process_count()
        size = max(min(16 * len(indices), most, _HOST_BYTES / (8 * width)), least)
        self._chunks[piece.name] = (self._runtime.batch_size if marks else None) or int(size)
        yield piece, moments, cost

    def _salvage(self, piece: Piece) -> Iterator[tuple[Piece, Moments, float]]:
        """Count the samples before a failed one. The simulator remembers the calls that it had finished."""
        if piece.stop > piece.start:
            with contextlib.suppress(SampleError):
                yield from self._chunk(piece)

    def _evaluate(self, stream: Stream, indices: np.ndarray) -> tuple[np.ndarray, float]:
        """Chosen samples of a stream, shaped ``(k, m, n)``, and the seconds that they took."""
        seed, tasks = self._seed(stream.seed), list[Task[None]]()
        if stream.evaluator.simulator is not None:
            for share in np.array_split(indices, min(jax.process_count(), len(indices))):
                tasks.append((None, functools.partial(self._simulate, stream, Outcomes(seed, *split_index(share)))))
        else:
            kernel, (lanes, burst) = self._kernel(stream)
            capacity = lanes * min(math.ceil(burst), 16)

            def job(share: np.ndarray, number: int) -> Job:
                return kernel.values_job(self._on(number), seed, stream.level, share, capacity)

            tasks += [
                (None, functools.partial(job, indices[i : i + capacity])) for i in range(0, len(indices), capacity)
            ]
        results = [result for _, result in self._workers.map(tasks)]
        values = np.concatenate([result[0] for result in results], axis=-1, dtype=float)
        if not (finite := np.isfinite(values).all((0, 1))).all():
            if not self._drop:
                raise _not_finite(stream, seed, int(indices[finite.argmin()]))
            values[..., ~finite] = np.nan
        return values, float(sum(result[1] for result in results))

    def _simulate(self, stream: Stream, outcomes: Outcomes, number: int) -> Job:
        def run() -> tuple[Any, ...]:
            before = stream.evaluator.simulator.seconds
            with np.errstate(invalid="ignore"):
                values = np.stack(stream.sample(outcomes, stream.level, self._args))
            return values, stream.evaluator.simulator.seconds - before

        return Job(run, inline=True)


def _charge(stream: Stream, samples: int, seconds: float) -> float:
    return float(seconds) if stream.evaluator.measured else samples * stream.cost


def _not_finite(stream: Stream, seed: Words, index: int) -> SampleError:
    outcome = Outcomes(seed, *split_index([index]))
    batch = (stream.replay or stream.evaluator.draw)(outcome, stream.level)
    given = batch if stream.replay else jax.tree.map(lambda x: x[0], batch)
    if stream.evaluator.model.inputs is None:
        words = np.asarray(jax.random.key_data(given)).tolist()
        how = f"key = jax.random.wrap_key_data(jnp.array({words}, 'uint32'), impl='threefry2x32')"
    else:
        how = f"inputs {jax.tree.map(lambda x: np.asarray(x)[()], given)!r}"
    error = SampleError(
        f"sample {index} of level {stream.level} is NaN or infinite (at that level or the coarser one paired with it). "
        f"Replay it with {how}. To leave such samples out, at the price of a bias, pass "
        'runtime=ml.Runtime(on_nonfinite="drop").'
    )
    error.level, error.index = stream.level, index
    setattr(error, "key" if stream.evaluator.model.inputs is None else "inputs", given)
    return error
