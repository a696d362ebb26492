"""Finds all calls that a round needs of its black boxes, so that they go out together before any sample is counted.

The samples are then put together as always, in order, from outputs that are at hand. So the order in which replies come
changes nothing.
"""

import contextlib
from collections.abc import Callable
from typing import NoReturn

import jax
import numpy as np

from jaxmlmc.sampling.call_queue import CallQueue
from jaxmlmc.sampling.chunk_sizes import most_samples_held, simulators_of
from jaxmlmc.sampling.resident_outputs import Stretch, Variables
from jaxmlmc.sampling.sample_evaluation import Evaluator
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.moments import Products
from jaxmlmc.stats.stream_names import StreamName


class RoundRehearsal:
    """Makes the calls of one round ahead of its chunks, for the streams whose calls go to an executor or to the user.

    An executor gets a *window* of each stream at a time, which is all of it unless the outputs would fill the memory.
    Several processes share out each chunk instead, and have no rehearsal.

    Args:
        samples: The samples that the round needs of each stream.
        stream: The function that returns the stream of a name.
        calls: The run's calls.
        evaluate: An evaluator whose cost counts for nothing.
    """

    def __init__(
        self,
        samples: dict[StreamName, range],
        stream: Callable[[StreamName], Stream | Composite],
        calls: CallQueue,
        evaluate: Evaluator,
    ) -> None:
        self._stream = stream
        self._calls = calls
        self._evaluate = evaluate
        self._uncounted = {name: indices for name, indices in samples.items() if _is_rehearsed(stream(name))}
        self._called_up_to = {name: indices.start for name, indices in self._uncounted.items()}

    def begin(self) -> None:
        """Make the calls of the first window of each stream."""
        self._call_windows({})

    def before_chunk(self, name: StreamName, start: int, stop: int) -> None:
        """See to it that the calls of these samples have been made, and forget counted ones that are of no more use."""
        if name not in self._uncounted:
            self._calls.forget(only_counted=True)
            return
        end = self._uncounted[name].stop
        self._uncounted[name] = range(start, end)
        if stop > self._called_up_to[name]:
            self._calls.forget(only_counted=True)
            self._call_windows({name: stop})
        self._uncounted[name] = range(stop, end)

    def _call_windows(self, at_least: dict[StreamName, int]) -> None:
        """Move each stream's window on, ``at_least`` to the given index, and make the calls in one wave after another.

        A composite stream learns from each wave which calls it needs in the next.
        """
        windows = {}
        for name, uncounted in self._uncounted.items():
            stream = self._stream(name)
            stop = uncounted.stop
            if all(simulator.fn is not None for simulator in simulators_of(stream)):
                stop = min(max(uncounted.start + most_samples_held(stream), at_least.get(name, 0)), stop)
            start = max(uncounted.start, self._called_up_to[name])
            if start < stop:
                windows[name] = np.arange(start, stop)
                self._called_up_to[name] = stop
        try:
            while windows:
                windows = {name: indices for name, indices in windows.items() if not self._request(name, indices)}
                self._calls.complete()
        finally:
            self._calls.withdraw()
            self._calls.close_reading(are_counted=False)

    def _request(self, name: StreamName, indices: np.ndarray) -> bool:
        """Request the calls that these samples are known to need, and return whether they can need no others."""
        stream = self._stream(name)
        stand_in = _StandIn(self._evaluate)
        if isinstance(stream, Stream):
            stand_in.request(stream, indices)
        elif stream.evaluates_all_parts:
            for part in stream.parts:
                stand_in.request(part, indices)
        else:
            with contextlib.suppress(_EndOfRehearsal):
                stream.compose(stand_in, indices)
        return not stand_in.is_waiting


def _is_rehearsed(stream: Stream | Composite) -> bool:
    return jax.process_count() == 1 and any(simulator.takes_whole_rounds for simulator in simulators_of(stream))


class _EndOfRehearsal(Exception):
    """A composite stream has asked for all the calls that it can ask for so far."""


class _StandIn:
    """An :class:`Evaluate` that requests calls, and makes none.

    Attributes:
        is_waiting: Whether the stream had to stop for want of outputs on which its further calls may depend.
    """

    def __init__(self, evaluate: Evaluator) -> None:
        self.is_waiting = False
        self._evaluate = evaluate

    def request(self, stream: Stream, indices: np.ndarray) -> bool:
        """Request the calls of these samples, and return whether all have finished already."""
        return self._evaluate.engines.staged(stream, len(indices)).request(indices)

    def __call__(self, stream: Stream, indices: np.ndarray) -> np.ndarray:
        if not self.request(stream, indices):
            self.is_waiting = True
            raise _EndOfRehearsal
        return self._evaluate(stream, indices)

    def stretches(self, stream: Stream, start: int, stop: int) -> list[Stretch]:
        """Request the samples, and return none of them. No call depends on them, since they only go to ``moments``."""
        self.request(stream, np.arange(start, stop))
        return []

    def moments(self, columns: list[list[Stretch]], variables: Variables, products: Products) -> NoReturn:
        raise _EndOfRehearsal
