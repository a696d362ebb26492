"""Runs a simulator that JAX cannot trace."""

import concurrent.futures
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmlmc.errors import SampleError
from jaxmlmc.model import Level


class SimulatorError(SampleError):
    """The simulator raised, ``position`` of the way through a batch."""

    position = 0.0


class Simulator:
    """A NumPy function ``fn(x, level)`` with the way to call it on many inputs.

    Calls that finished in a batch that then failed are remembered, so that they are never made again.
    """

    __slots__ = ("_finished", "executor", "fn", "seconds", "vectorised")

    def __init__(self, fn: Callable[..., Any], vectorised: bool, executor: concurrent.futures.Executor | None) -> None:
        self.fn, self.vectorised, self.executor = fn, vectorised, executor
        self.seconds = 0.0
        self._finished: dict[Any, Any] = {}

    def __call__(self, x: Any, level: Level, *args: Any) -> Any:
        return self.fn(x, level, *args)

    def run(self, batch: Any, level: Level, args: tuple[Any, ...]) -> Any:
        """The outputs for a batch of inputs, with the samples along the last axis."""
        size = len(jax.tree.leaves(batch)[0])
        if self.vectorised:
            pieces = min(size, 1 if self.executor is None else 16)
            edges = [size * i // pieces for i in range(pieces + 1)]
            rows: list[Any] = [slice(a, b) for a, b in itertools.pairwise(edges)]
        else:
            rows = list(range(size))
        leaves, structure = jax.tree.flatten(batch)
        calls = [jax.tree.unflatten(structure, [leaf[row] for leaf in leaves]) for row in rows]
        start = time.perf_counter()
        outputs = self._call_all(calls, level, args)
        self.seconds += time.perf_counter() - start
        if self.vectorised:
            outputs = [_samples_last(output, row) for output, row in zip(outputs, rows, strict=True)]
        join = np.concatenate if self.vectorised else np.stack
        try:
            return jax.tree.map(lambda *parts: join(parts, axis=-1), *outputs)
        except ValueError as error:
            raise ValueError(f"the simulator's output changes shape from one sample to the next: {error}") from None

    def forget(self, mark: int) -> None:
        """Drop the calls finished since ``mark()``, now that their samples are counted."""
        for name in list(self._finished)[mark:]:
            del self._finished[name]

    def mark(self) -> int:
        return len(self._finished)

    def _call_all(self, calls: list[Any], level: Level, args: tuple[Any, ...]) -> list[Any]:
        context = (level, *map(_as_bytes, jax.tree.leaves(args)))
        names = [(context, *map(_as_bytes, jax.tree.leaves(x))) for x in calls]
        missing = {name: x for name, x in zip(names, calls, strict=True) if name not in self._finished}
        if self.executor is None:
            futures = {}
            jobs = {name: functools.partial(self.fn, x, level, *args) for name, x in missing.items()}
        else:
            futures = {name: self.executor.submit(self.fn, x, level, *args) for name, x in missing.items()}
            jobs = {name: future.result for name, future in futures.items()}  # type: ignore[misc]
        try:
            for name, job in jobs.items():
                try:
                    self._finished[name] = jax.tree.map(np.array, job())
                except Exception as cause:
                    error = SimulatorError(f"the simulator raised {cause!r} at level {level}, inputs {missing[name]!r}")
                    error.level, error.inputs = level, missing[name]
                    error.position = (names.index(name) + 1e-6) / len(names)
                    raise error from cause
        except BaseException as error:
            running = {name: future for name, future in futures.items() if not future.cancel()}
            for name, future in running.items():
                if (future.done() or isinstance(error, Exception)) and future.exception() is None:
                    self._finished[name] = jax.tree.map(np.array, future.result())
            raise
        return [self._finished[name] for name in names]


def _as_bytes(leaf: Any) -> Any:
    return leaf.tobytes() if isinstance(leaf, np.ndarray | np.generic) else repr(leaf)


def _samples_last(output: Any, rows: slice) -> Any:
    for leaf in jax.tree.leaves(output):
        if leaf.shape[:1] != (rows.stop - rows.start,):
            raise ValueError(
                f"a vectorised simulator must return one row per sample: {rows.stop - rows.start} samples gave "
                f"an output of shape {leaf.shape}"
            )
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), output)
