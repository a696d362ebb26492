"""Runs a simulator that JAX cannot trace."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxmlmc.common.types import Args, Function, Level, PyTree
from jaxmlmc.errors import SampleError
from jaxmlmc.inputs import plain_if_seed
from jaxmlmc.kernels.simulator_outputs import OutputReader

_PIECES = 16
"""The most pieces that a batch is cut into, where a vectorised simulator has an executor."""
_UNREADABLE = (ValueError, TypeError, RuntimeError)
"""What :class:`OutputReader`, NumPy or another array library raises for an output that cannot be made into arrays."""


class SimulatorError(SampleError):
    """The simulator raised. ``position`` is the share of its batch that came before the call that failed."""

    position = 0.0


Finished = dict[Hashable, PyTree]
"""The outputs of calls whose samples have not been counted yet, so that a failure beside them does not lose them."""


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A NumPy function ``fn(x, level)``, with the way to call it on many inputs."""

    fn: Function
    vectorised: bool
    executor: concurrent.futures.Executor | None

    def __call__(self, x: PyTree, level: Level, *args: Args) -> PyTree:
        return self.fn(x, level, *args)

    def run(
        self, batch: PyTree, level: Level, args: tuple[Args, ...], finished: Finished, read: OutputReader
    ) -> PyTree:
        """Return the outputs for a batch of inputs, with the samples along the last axis of each leaf.

        Args:
            batch: The inputs, with the samples along the first axis of each leaf.
            args: What to append to each call.
            finished: Calls that are in it are not repeated, and new ones are added to it.
            read: Turns what the simulator returns into arrays.
        """
        leaves, structure = jax.tree.flatten(batch)
        size = len(leaves[0])

        def take(samples: int | slice) -> PyTree:
            return jax.tree.unflatten(structure, [plain_if_seed(leaf[samples].copy()) for leaf in leaves])

        if not self.vectorised:
            outputs = self._call_all([take(i) for i in range(size)], level, args, finished, read)
            return _joined(np.stack, outputs)
        count = min(size, 1 if self.executor is None else _PIECES)
        edges = [size * i // count for i in range(count + 1)]
        pieces = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        outputs = self._call_all([take(piece) for piece in pieces], level, args, finished, read)
        outputs = [_samples_last(each, piece.stop - piece.start) for each, piece in zip(outputs, pieces, strict=True)]
        return _joined(np.concatenate, outputs)

    def _call_all(
        self, inputs: list[PyTree], level: Level, args: tuple[Args, ...], finished: Finished, read: OutputReader
    ) -> list[PyTree]:
        """Return the output of one call for each of ``inputs``.

        Raise a :class:`SimulatorError` for the first call that fails. Those that succeeded stay in ``finished``.
        """
        names: list[Hashable] = [((id(self.fn), level), *map(_leaf_key, jax.tree.leaves(x))) for x in inputs]
        missing = {name: x for name, x in zip(names, inputs, strict=True) if name not in finished}
        futures: dict[Hashable, concurrent.futures.Future[PyTree]] = {}
        jobs: dict[Hashable, Callable[[], PyTree]]
        if self.executor is None:
            jobs = {name: functools.partial(self.fn, x, level, *args) for name, x in missing.items()}
        else:
            futures = {name: self.executor.submit(self.fn, x, level, *args) for name, x in missing.items()}
            jobs = {name: future.result for name, future in futures.items()}

        def failure(name: Hashable, cause: Exception) -> SimulatorError:
            error = SimulatorError(f"the simulator raised {cause!r} at level {level}, inputs {missing[name]!r}")
            error.level = level
            error.inputs = missing[name]
            # The offset keeps the position from being rounded down to that of the call before.
            error.position = (names.index(name) + 1e-6) / len(names)
            return error

        try:
            for name, job in jobs.items():
                try:
                    output = job()
                except Exception as cause:  # Only the user's simulator and executor have run here.
                    raise failure(name, cause) from cause
                try:
                    finished[name] = read(output)
                except _UNREADABLE as cause:
                    raise failure(name, cause) from cause
        except BaseException as error:
            # After an interrupt, which is no Exception, the user should not have to wait for the running calls.
            _keep_outputs(futures, finished, read, wait=isinstance(error, Exception))
            raise
        return [finished[name] for name in names]


def _keep_outputs(
    futures: dict[Hashable, concurrent.futures.Future[PyTree]], finished: Finished, read: OutputReader, *, wait: bool
) -> None:
    """Cancel the calls that have not started, and add the outputs of those that succeed to ``finished``."""
    started = {name: future for name, future in futures.items() if not future.cancel()}
    for name, future in started.items():
        if (wait or future.done()) and future.exception() is None:
            with contextlib.suppress(ValueError):
                finished[name] = read(future.result())


def _leaf_key(leaf: object) -> Hashable:
    """Return a key for the value of one leaf of the inputs."""
    return leaf.tobytes() if isinstance(leaf, np.ndarray | np.generic) else repr(leaf)


def _samples_last(output: PyTree, samples: int) -> PyTree:
    """Move the first axis of each leaf to the end, and raise if that axis does not have one row for each sample."""
    for leaf in jax.tree.leaves(output):
        if leaf.shape[:1] != (samples,):
            raise ValueError(
                f"a vectorised simulator must return one row per sample: {samples} samples gave "
                f"an output of shape {leaf.shape}"
            )
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), output)


def _joined(join: Callable[..., np.ndarray], outputs: list[PyTree]) -> PyTree:
    """Join the outputs leaf by leaf along the last axis, with ``np.stack`` or ``np.concatenate``."""
    try:
        return jax.tree.map(lambda *parts: join(parts, axis=-1), *outputs)
    except ValueError as error:
        raise ValueError(f"the simulator's output changes shape from one sample to the next: {error}") from None
