"""Runs a simulator that JAX cannot trace."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Hashable

import jax
import numpy as np

from jaxmlmc.common.types import Args, Function, Level, PyTree
from jaxmlmc.errors import SampleError
from jaxmlmc.kernels.simulator_outputs import OutputReader


class SimulatorError(SampleError):
    """The simulator raised, ``position`` of the way through a batch."""

    position = 0.0


Finished = dict[Hashable, PyTree]
"""The outputs of calls whose samples have not been counted yet, so that a failure beside them does not lose them."""


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A NumPy function ``fn(x, level)`` with the way to call it on many inputs."""

    fn: Function
    vectorised: bool
    executor: concurrent.futures.Executor | None

    def __call__(self, x: PyTree, level: Level, *args: Args) -> PyTree:
        return self.fn(x, level, *args)

    def run(self, batch: PyTree, level: Level, args: tuple, finished: Finished, read: OutputReader) -> PyTree:
        """The outputs for a batch of inputs. Those have the samples along their first axis, and these their last."""
        size = len(jax.tree.leaves(batch)[0])
        if self.vectorised:
            pieces = min(size, 1 if self.executor is None else 16)
            edges = [size * i // pieces for i in range(pieces + 1)]
            rows: list[PyTree] = [slice(a, b) for a, b in itertools.pairwise(edges)]
        else:
            rows = list(range(size))
        leaves, structure = jax.tree.flatten(batch)
        calls = [jax.tree.unflatten(structure, [leaf[row].copy() for leaf in leaves]) for row in rows]
        outputs = self._call_all(calls, level, args, finished, read)
        if self.vectorised:
            outputs = [_samples_last(output, row) for output, row in zip(outputs, rows, strict=True)]
        join = np.concatenate if self.vectorised else np.stack
        try:
            return jax.tree.map(lambda *parts: join(parts, axis=-1), *outputs)
        except ValueError as error:
            raise ValueError(f"the simulator's output changes shape from one sample to the next: {error}") from None

    def _call_all(
        self, calls: list[PyTree], level: Level, args: tuple, finished: Finished, read: OutputReader
    ) -> list[PyTree]:
        context = id(self.fn), level
        names = [(context, *map(_as_bytes, jax.tree.leaves(x))) for x in calls]
        missing = {name: x for name, x in zip(names, calls, strict=True) if name not in finished}
        if self.executor is None:
            futures = {}
            jobs = {name: functools.partial(self.fn, x, level, *args) for name, x in missing.items()}
        else:
            futures = {name: self.executor.submit(self.fn, x, level, *args) for name, x in missing.items()}
            jobs = {name: future.result for name, future in futures.items()}  # type: ignore[misc]
        try:
            for name, job in jobs.items():
                try:
                    finished[name] = read(job())
                except Exception as cause:
                    error = SimulatorError(f"the simulator raised {cause!r} at level {level}, inputs {missing[name]!r}")
                    error.level, error.inputs = level, missing[name]
                    error.position = (names.index(name) + 1e-6) / len(names)
                    raise error from cause
        except BaseException as error:
            running = {name: future for name, future in futures.items() if not future.cancel()}
            for name, future in running.items():
                if (future.done() or isinstance(error, Exception)) and future.exception() is None:
                    with contextlib.suppress(ValueError):
                        finished[name] = read(future.result())
            raise
        return [finished[name] for name in names]


def _as_bytes(leaf: object) -> Hashable:
    return leaf.tobytes() if isinstance(leaf, np.ndarray | np.generic) else repr(leaf)


def _samples_last(output: PyTree, rows: slice) -> PyTree:
    for leaf in jax.tree.leaves(output):
        if leaf.shape[:1] != (rows.stop - rows.start,):
            raise ValueError(
                f"a vectorised simulator must return one row per sample: {rows.stop - rows.start} samples gave "
                f"an output of shape {leaf.shape}"
            )
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), output)
