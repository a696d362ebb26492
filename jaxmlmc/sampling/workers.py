"""Spreads jobs over threads and processes, and returns their results in order."""

import collections
import concurrent.futures
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import jax

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.cache import cores
from jaxmlmc.sampling import hosts

T = TypeVar("T")
Results = tuple[Array, ...]
"""Host arrays and numbers."""
_AHEAD = 4  # jobs queued per thread
_WAVE = 16  # jobs per process between two exchanges


class Job(NamedTuple):
    """Work that returns a tuple of host arrays.

    Attributes:
        run: Does the work.
        recover: Given what ``run`` raised, the job to try instead. Called on the thread that made the job.
        inline: Run on the calling thread, and only when the result is next in line.
    """

    run: Callable[[], Results]
    recover: Callable[[Exception], "Job"] | None = None
    inline: bool = False


Task = tuple[T, Callable[[int], Job]]
"""A label, and a function from the task's number in this process to its job."""


@functools.cache
def _pool(threads: int) -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(threads, "jaxmlmc")


class Workers:
    """One thread per core on a CPU, where XLA makes poor use of cores by itself; two per accelerator."""

    def __init__(self, devices: tuple[jax.Device, ...]) -> None:
        self.threads = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        self._numbers = itertools.count()

    def map(self, tasks: Iterable[Task[T]]) -> Iterator[tuple[T, Results]]:
        """Each label with its result. Every process must give the same tasks, and each gets all results."""
        processes, rank = jax.process_count(), jax.process_index()
        if processes == 1:
            yield from self._map_here(tasks)
            return
        tasks = iter(tasks)
        while wave := list(itertools.islice(tasks, _WAVE * processes)):
            shares = hosts.gather([result for _, result in self._map_here(wave[rank::processes])])
            for i, (label, _) in enumerate(wave):
                yield label, shares[i % processes][i // processes]

    def _map_here(self, tasks: Iterable[Task[T]]) -> Iterator[tuple[T, Results]]:
        queue: collections.deque[tuple[T, Job, concurrent.futures.Future | None]] = collections.deque()
        try:
            for label, make in tasks:
                job = make(next(self._numbers))
                queue.append((label, job, None if job.inline else _pool(self.threads).submit(job.run)))
                while queue and (job.inline or len(queue) > _AHEAD * self.threads):
                    yield _finish(*queue.popleft())
            while queue:
                yield _finish(*queue.popleft())
        finally:
            for _, _, future in queue:
                if future is not None:
                    future.cancel()


def _finish(label: T, job: Job, future: concurrent.futures.Future | None) -> tuple[T, Results]:
    try:
        return label, job.run() if future is None else future.result()
    except Exception as error:
        if job.recover is None:
            raise
        return _finish(label, job.recover(error), None)
