"""How many samples to take at a time of a stream that is put together on the host: a black box's, or a composite.

Chunks grow while they are quick, so that a slow simulator is counted and saved sample by sample. Their sizes decide
only how a request is cut, and never which samples are drawn.
"""

import jax

from jaxmlmc.sampling.streams import Composite, Stream, plain_streams
from jaxmlmc.stats.stream_names import StreamName

FIRST_COMPOSITE_CHUNK = 64
"""The samples in the first chunk of a composite stream. That of a black box's own stream has one."""
MAX_GROWTH = 16
"""The largest factor between the size of one chunk and that of the next."""
MAX_CHUNK_SECONDS = 0.5
"""The longest that a chunk of a black box should take, since its samples are counted and saved only when it ends."""
MAX_CHUNK_BYTES = 2**23
"""The most memory that the float64 numbers of a chunk should take."""
CALLS_PER_WORKER = 4
"""The calls in a row that each worker of an executor gets in a chunk, so that it seldom waits for the others."""


class ChunkSizes:
    """The size of each stream's next chunk. A user's ``batch_size`` fixes those of a black box after the first."""

    def __init__(self, batch_size: int | None) -> None:
        self._batch_size = batch_size
        self._next_size: dict[StreamName, int] = {}
        self._quickest_seconds: dict[StreamName, float] = {}

    def next_size(self, name: StreamName, stream: Stream | Composite) -> int:
        """Return the most samples that the stream's next chunk may have."""
        first_size = 1 if isinstance(stream, Stream) else FIRST_COMPOSITE_CHUNK
        return self._next_size.get(name, first_size)

    def record(
        self, name: StreamName, stream: Stream | Composite, samples: int, numbers_per_sample: int, seconds: float
    ) -> None:
        """Choose the size of the stream's next chunk, given that the last had ``samples`` and took ``seconds``."""
        size = min(MAX_GROWTH * samples, MAX_CHUNK_BYTES / (8 * numbers_per_sample))
        models = [call.model for part in plain_streams(stream) for call in part.calls]
        simulators = [model.simulator for model in models if model.simulator]
        if simulators:  # Only a black box is paced by the clock.
            has_executor = any(simulator.executor for simulator in simulators)
            size = min(size, self._size_by_clock(name, samples, max(seconds, 1e-9), has_executor))
            if has_executor:
                size = max(size, CALLS_PER_WORKER * jax.process_count())
            size = self._batch_size or size
        self._next_size[name] = int(max(size, jax.process_count()))

    def _size_by_clock(self, name: StreamName, samples: int, seconds: float, has_executor: bool) -> float:
        """Return the samples that fit in the time of one chunk, at the pace of ``samples`` in ``seconds``.

        With an executor, a chunk may take as long as ``CALLS_PER_WORKER`` of the quickest chunks so far. Chunks then
        grow until they keep all its workers busy.
        """
        quickest = min(self._quickest_seconds.get(name, seconds), seconds)
        if samples >= CALLS_PER_WORKER:  # A single call may be quick by chance.
            self._quickest_seconds[name] = quickest
        allowed_seconds = MAX_CHUNK_SECONDS
        if has_executor:
            allowed_seconds = max(allowed_seconds, CALLS_PER_WORKER * quickest)
        return allowed_seconds * samples / seconds
