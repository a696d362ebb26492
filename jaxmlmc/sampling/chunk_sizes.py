"""How many samples to take at a time of a stream that is put together on the host: a black box's, or a composite.

The sizes of these *chunks* decide only how a request is cut, and never which samples are drawn. They follow the clock
only for a black box with neither a record nor an executor, so that a slow one is counted sample by sample. All others
are cut alike in every run, and so their sums are rounded alike.
"""

import math

import jax

from jaxmlmc.kernels.black_box_calls import Simulator
from jaxmlmc.sampling.streams import Composite, Stream, plain_streams
from jaxmlmc.stats.stream_names import StreamName

FIRST_COMPOSITE_CHUNK = 64
"""The samples in the first chunk of a composite stream. That of a black box's own stream has one."""
MAX_GROWTH = 16
"""The largest factor between the size of one chunk and that of the next."""
MAX_CHUNK_SECONDS = 0.5
"""The longest that a chunk should take, where it follows the clock."""
MAX_CHUNK_BYTES = 2**23
"""The most memory that the float64 numbers of a chunk should take."""
MAX_HELD_BYTES = 2**27
"""The most memory that the inputs and outputs of one stream's uncounted calls should take."""
BYTES_PER_CALL = 2**12
"""What a single call is taken to need besides its numbers, for its Python objects and for saving it in a checkpoint."""
BYTES_PER_ROW = 2**8
"""The same for one row of a vectorised call."""
UNKNOWN_OUTPUT_SIZE = 2**12
"""The numbers that an output is taken to have until one has been seen."""
MIN_HELD_CALLS = 256
"""So many calls are held however large they are, so that the workers of an executor have enough to do."""


class ChunkSizes:
    """The size of each stream's next chunk. A user's ``batch_size`` fixes those of a black box after the first.

    Attributes:
        planned: The sizes for the streams that have had a chunk. An unfinished run saves them.
    """

    def __init__(self, batch_size: int | None) -> None:
        self.planned: dict[StreamName, int] = {}
        self._batch_size = batch_size

    def next_size(self, name: StreamName, stream: Stream | Composite) -> int:
        """Return the most samples that the stream's next chunk may have."""
        first_size = 1 if isinstance(stream, Stream) else FIRST_COMPOSITE_CHUNK
        return self.planned.get(name, first_size)

    def record(
        self, name: StreamName, stream: Stream | Composite, samples: int, numbers_per_sample: int, seconds: float
    ) -> None:
        """Choose the size of the stream's next chunk, given that the last had ``samples`` and took ``seconds``."""
        size = min(MAX_GROWTH * samples, MAX_CHUNK_BYTES / (8 * numbers_per_sample))
        simulators = simulators_of(stream)
        if any(simulator.record or simulator.executor for simulator in simulators):
            size = self._batch_size or min(size, most_samples_held(stream))
        elif simulators:
            size = self._batch_size or min(size, MAX_CHUNK_SECONDS * samples / max(seconds, 1e-9))
        self.planned[name] = int(max(size, jax.process_count()))


def simulators_of(stream: Stream | Composite) -> list[Simulator]:
    """Return the simulator of each call of a black box that a sample may make."""
    models = [call.model for part in plain_streams(stream) for call in part.calls]
    return [model.simulator for model in models if model.simulator is not None]


def most_samples_held(stream: Stream | Composite) -> int:
    """Return the most samples of a black box's stream whose calls should be in memory at once."""
    first = plain_streams(stream)[0]
    calls_per_sample = first.points.copies * len(first.calls)
    bytes_per_sample = 0
    for call in first.calls:
        model = call.model
        if model.simulator is not None:
            inputs = sum(map(math.prod, model.standards(call.level).shapes))
            outputs = model.layout.size if model.has_layout else UNKNOWN_OUTPUT_SIZE
            overhead = BYTES_PER_ROW if model.simulator.vectorised else BYTES_PER_CALL
            bytes_per_sample += first.points.copies * (8 * (inputs + outputs) + overhead)
    return max(MAX_HELD_BYTES // bytes_per_sample, math.ceil(MIN_HELD_CALLS / calls_per_sample))
