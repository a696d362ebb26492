"""Spreads jobs over threads and processes, and returns their results in order."""

import collections
import concurrent.futures
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.device_dispatch import Devices, cores
from jaxmlmc.runtime import jit_is_disabled
from jaxmlmc.sampling import host_exchange

T = TypeVar("T")
Results = tuple[Array, ...]
"""Host arrays and numbers."""
_AHEAD = 4  # jobs queued per thread
_WAVE = 16  # jobs per process between two exchanges
_TELLING = 4  # jobs from which a process's time tells its pace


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


Task = tuple[T, Callable[[], Job]]
"""A label, and what makes the job in the process that is to run it."""


@functools.cache
def _pool(threads: int) -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(threads, "jaxmlmc")


class Workers:
    """One thread per core on a CPU, where XLA makes poor use of cores by itself; two per accelerator."""

    def __init__(self, devices: Devices) -> None:
        self.threads = max(cores(), len(devices.all)) if devices.suits.is_host else 2 * len(devices.all)
        self._pace = np.ones(jax.process_count())  # relative seconds for a job, as all processes know them

    def map(self, tasks: Iterable[Task[T]]) -> Iterator[tuple[T, Results]]:
        """Each label with its result. Every process must give the same tasks, and each gets all results."""
        processes, rank = jax.process_count(), jax.process_index()
        if processes == 1:
            yield from self._map_here(tasks)
            return
        tasks = iter(tasks)
        while wave := list(itertools.islice(tasks, _WAVE * processes)):
            owners, start = deal(len(wave), self._pace), time.perf_counter()
            own = [result for _, result in self._map_here(itertools.compress(wave, owners == rank))]
            shares = [iter(share) for share in host_exchange.gather([(time.perf_counter() - start,), *own])]
            seconds = np.array([next(share)[0] for share in shares])
            counts = np.bincount(owners, minlength=processes)
            if counts.min() >= _TELLING:
                pace = np.sqrt(self._pace * seconds / counts)
                self._pace = np.minimum(pace / pace.min(), _WAVE / _TELLING)
            for (label, _), owner in zip(wave, owners, strict=True):
                yield label, next(shares[owner])

    def _map_here(self, tasks: Iterable[Task[T]]) -> Iterator[tuple[T, Results]]:
        queue: collections.deque[tuple[T, Job, concurrent.futures.Future | None]] = collections.deque()
        try:
            for label, make in tasks:
                job = make()
                if jit_is_disabled():  # a debugger follows the calling thread, and the setting may be that thread's own
                    job = job._replace(inline=True)
                queue.append((label, job, None if job.inline else _pool(self.threads).submit(job.run)))
                while queue and (job.inline or len(queue) > _AHEAD * self.threads):
                    yield _finish(*queue.popleft())
            while queue:
                yield _finish(*queue.popleft())
        finally:
            for _, _, future in queue:
                if future is not None:
                    future.cancel()


def deal(jobs: int, pace: np.ndarray) -> np.ndarray:
    """For each job, the process that will be free first, given the time that each takes for one."""
    ends = np.outer(np.arange(1, jobs + 1), pace)
    return np.argsort(ends, axis=None, kind="stable")[:jobs] % len(pace)


def _finish(label: T, job: Job, future: concurrent.futures.Future | None) -> tuple[T, Results]:
    try:
        return label, job.run() if future is None else future.result()
    except Exception as error:
        if job.recover is None:
            raise
        return _finish(label, job.recover(error), None)
