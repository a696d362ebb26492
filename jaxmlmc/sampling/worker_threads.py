"""Spreads jobs over threads and processes, and returns their results in order."""

import collections
import concurrent.futures
import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.kernels.device_dispatch import Devices, cores
from jaxmlmc.runtime import jit_is_disabled
from jaxmlmc.sampling import host_exchange

QUEUED_JOBS_PER_THREAD = 4
"""How many jobs for each thread are started ahead of the one whose result is next in line."""
JOBS_PER_EXCHANGE = 16
"""The mean number of jobs that a process runs between two exchanges of results with the others."""
MIN_TIMED_JOBS = 4
"""The fewest jobs from which a process's time tells how fast it is."""

Label = TypeVar("Label")
Outputs = TypeVar("Outputs", bound=tuple[PyTree, ...])
"""What a job returns. If several processes must exchange it, it is a flat tuple of host arrays and numbers."""


@dataclasses.dataclass(frozen=True)
class Job(Generic[Outputs]):
    """Work that is ready to run.

    Attributes:
        run: The function that does the work.
        recover: A function that is given what ``run`` raised. It returns the job to try instead, or else raises. It is
            called on the thread that made the job.
        inline: Whether the job runs on the calling thread, and only when its result is next in line.
    """

    run: Callable[[], Outputs]
    recover: "Callable[[Exception], Job[Outputs]] | None" = None
    inline: bool = False


class Task(NamedTuple, Generic[Label, Outputs]):
    """A label, and a function that makes the job. Only the process that is to run the job calls that function."""

    label: Label
    make_job: Callable[[], Job[Outputs]]


class _Queued(NamedTuple, Generic[Label, Outputs]):
    """A job whose result has not been collected yet. It has no ``future`` if it is to run on the calling thread."""

    label: Label
    job: Job[Outputs]
    future: concurrent.futures.Future[Outputs] | None


@functools.cache
def _pool(threads: int) -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(threads, "jaxmlmc")


class Workers:
    """The threads and the processes of a run.

    A CPU gets one thread for each core, since XLA makes poor use of cores by itself. Each accelerator gets two.
    """

    def __init__(self, devices: Devices) -> None:
        self._threads = max(cores(), len(devices.all)) if devices.profile.is_host else 2 * len(devices.all)
        # Each process's time for a job, relative to the fastest. All processes hold the same numbers.
        self._relative_times = np.ones(jax.process_count())

    def map(self, tasks: Iterable[Task[Label, Outputs]]) -> Iterator[tuple[Label, Outputs]]:
        """Run the tasks, and yield each label with its job's outputs, in the order of the tasks.

        Every process must give the same tasks, and each gets all outputs.
        """
        if jax.process_count() == 1:
            yield from self._map_over_threads(tasks)
            return
        remaining = iter(tasks)
        while some_tasks := list(itertools.islice(remaining, JOBS_PER_EXCHANGE * jax.process_count())):
            yield from self._map_over_processes(some_tasks)

    def _map_over_processes(self, tasks: list[Task[Label, Outputs]]) -> Iterator[tuple[Label, Outputs]]:
        """Run this process's share of the tasks, exchange the outputs once, and yield those of all tasks in order."""
        owners = assign_jobs(len(tasks), self._relative_times)
        own_tasks = itertools.compress(tasks, owners == jax.process_index())
        start = time.perf_counter()
        own_outputs = [outputs for _, outputs in self._map_over_threads(own_tasks)]
        own_seconds = time.perf_counter() - start

        # Each process sends its time first, and then the outputs of its jobs.
        received = [iter(message) for message in host_exchange.gather([(own_seconds,), *own_outputs])]
        seconds = np.array([next(message)[0] for message in received])
        self._update_relative_times(seconds, np.bincount(owners, minlength=jax.process_count()))
        for task, owner in zip(tasks, owners, strict=True):
            yield task.label, cast(Outputs, next(received[owner]))

    def _update_relative_times(self, seconds: np.ndarray, job_counts: np.ndarray) -> None:
        """Take the geometric mean of each process's old and new time for a job, if all have run enough jobs.

        The ratio to the fastest is capped, so that a slow process still gets jobs enough to be timed again.
        """
        if job_counts.min() >= MIN_TIMED_JOBS:
            times = np.sqrt(self._relative_times * seconds / job_counts)
            self._relative_times = np.minimum(times / times.min(), JOBS_PER_EXCHANGE / MIN_TIMED_JOBS)

    def _map_over_threads(self, tasks: Iterable[Task[Label, Outputs]]) -> Iterator[tuple[Label, Outputs]]:
        """Run the tasks in this process, and yield their outputs in order. An early exit cancels those that wait."""
        queue: collections.deque[_Queued[Label, Outputs]] = collections.deque()
        try:
            for task in tasks:
                job = task.make_job()
                # A debugger follows the calling thread, and the setting that disables jit may be that thread's own.
                is_inline = job.inline or jit_is_disabled()
                future = None if is_inline else _pool(self._threads).submit(job.run)
                queue.append(_Queued(task.label, job, future))
                while queue and (is_inline or len(queue) > QUEUED_JOBS_PER_THREAD * self._threads):
                    yield _collect(queue.popleft())
            while queue:
                yield _collect(queue.popleft())
        finally:
            for queued in queue:
                if queued.future is not None:
                    queued.future.cancel()


def assign_jobs(job_count: int, seconds_per_job: np.ndarray) -> np.ndarray:
    """Return the process that runs each job, given each one's time for a job. It is the one that would finish first."""
    finishing_times = np.outer(np.arange(1, job_count + 1), seconds_per_job)  # Its shape is (jobs, processes).
    earliest = np.argsort(finishing_times, axis=None, kind="stable")[:job_count]
    return earliest % len(seconds_per_job)


def _collect(queued: _Queued[Label, Outputs]) -> tuple[Label, Outputs]:
    """Return a job's label and outputs, after waiting for it or running it here. If it fails, let it recover."""
    job = queued.job
    try:
        outputs = job.run() if queued.future is None else queued.future.result()
    except Exception as error:
        # Only its message tells what an error from XLA means. ``recover`` raises again any that it does not know.
        if job.recover is None:
            raise
        return _collect(_Queued(queued.label, job.recover(error), None))
    return queued.label, outputs
