"""Streams that count events themselves, so that the many samples in which nothing happens cost the host nothing."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmlmc.sampling.run import Run
from jaxmlmc.sampling.sampler import Piece, Sampler
from jaxmlmc.sampling.streams import Evaluate
from jaxmlmc.stats.moments import Moments


class Counter:
    """The ``compose`` of a ``Composite`` in a :class:`CountingRun`.

    Args:
        count: ``count(evaluate, indices)`` gives the number of samples kept, and a vector that says in how many of
            them each event happened.
        width: The numbers per sample that it holds in memory meanwhile.
    """

    def __init__(self, count: Callable[[Evaluate, np.ndarray], tuple[int, np.ndarray]], width: int) -> None:
        self._count, self._width = count, width

    def __call__(self, evaluate: Evaluate, indices: np.ndarray) -> list[np.ndarray]:
        kept, events = self._count(evaluate, indices)
        gram = np.array([[np.full_like(events, kept), events], [events, events]])
        self.moments = Moments(gram, np.zeros((1, len(events))), np.ones((1, len(events))), ())
        return [np.zeros((self._width, 1))]  # the sampler sizes its next chunk by this


class CountingRun(Run):
    """A run whose streams may be made of a :class:`Counter`."""

    def sampler(self, *arguments: Any, **options: Any) -> Sampler:
        sampler = super().sampler(*arguments, **options)
        sampler.__class__ = _CountingSampler
        return sampler


class _CountingSampler(Sampler):
    def _chunk(self, piece: Piece) -> Iterator[tuple[Piece, Moments, float]]:
        compose = getattr(self.stream(piece.name), "compose", None)
        for part, moments, cost in super()._chunk(piece):
            yield part, compose.moments if isinstance(compose, Counter) else moments, cost
