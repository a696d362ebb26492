"""A simulator that JAX cannot trace, and one call of it as the worker makes it.

``sampling/call_queue.py`` decides which calls are made, and when.
"""

import concurrent.futures
import copy
import dataclasses
import pickle
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import Args, Function, Level, PyTree
from jaxmlmc.errors import SampleError

ATTEMPTS = 2
"""How often a call that raises is made, since a node or a licence may fail for a moment."""
RETRY_PAUSE = 0.02
"""The seconds that a worker waits before it tries a call again. Ctrl-C also ends the programs that a simulator has
started, and the run needs a moment to tell its workers that those are not to be started again."""

ReplyFields = tuple[PyTree, float, Exception | None]
"""The fields of a :class:`Reply`."""


class SimulatorError(SampleError):
    """A call of the simulator failed."""


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A function ``fn(x, level)``, or ``None`` if the user makes the calls, with the options of :func:`blackbox`."""

    fn: Function | None
    vectorised: bool
    executor: concurrent.futures.Executor | None
    record: str | None = None
    check_record: bool = True
    from_columns: Callable[[dict[str, Any]], PyTree] | None = None

    def __call__(self, x: PyTree, level: Level, *args: Args) -> PyTree:
        if self.fn is None:
            raise TypeError("this black box has no function, so its calls can only be asked for and told")
        return self.fn(x, level, *args)

    def call_here(self, attempts: int, x: PyTree, level: Level, *args: Args) -> "Reply":
        """Make a call on this thread, up to ``attempts`` times."""
        assert self.fn is not None
        return Reply(*timed(self.fn, attempts, _copied)(x, level, *args))

    def submit(
        self, attempts: int, is_abandoned: threading.Event | None, x: PyTree, level: Level, *args: Args
    ) -> concurrent.futures.Future[ReplyFields]:
        """Give a call to the executor. It is timed, and tried again, in the worker."""
        assert self.fn is not None and self.executor is not None
        if type(self.executor).__module__.partition(".")[0] == "distributed":
            # Dask sends an inner function by value, so its workers need neither this package nor JAX.
            return self.executor.submit(timed(self.fn, attempts, copy.deepcopy), x, level, *args)
        return self.executor.submit(_PicklableCall(self.fn, attempts, is_abandoned), x, level, *args)

    @property
    def takes_whole_rounds(self) -> bool:
        """Whether all calls of a round should be handed over together: to an executor, or to the user."""
        return self.fn is None or self.executor is not None


class Reply(NamedTuple):
    """What a worker gives back: the output of a call or the error that it raised, and the seconds that it took."""

    output: PyTree
    seconds: float
    error: Exception | None = None

    def __reduce__(self) -> tuple[type["Reply"], ReplyFields]:
        return Reply, (self.output, self.seconds, None if self.error is None else _for_another_process(self.error))


@dataclasses.dataclass(frozen=True)
class _PicklableCall:
    """The function that :func:`timed` makes, in a form that ``pickle`` can send to another process."""

    fn: Function
    attempts: int
    is_abandoned: threading.Event | None = None

    def __call__(self, x: PyTree, level: Level, *args: Args) -> Reply:
        return Reply(*timed(self.fn, self.attempts, _copied, self.is_abandoned)(x, level, *args))

    def __reduce__(self) -> tuple[type["_PicklableCall"], tuple[Function, int]]:
        return _PicklableCall, (self.fn, self.attempts)


def timed(
    fn: Function, attempts: int, copied: Callable[[PyTree], PyTree], is_abandoned: threading.Event | None = None
) -> Callable[..., ReplyFields]:
    """Return a function that calls ``fn`` up to ``attempts`` times while it raises, and gives the fields of a reply.

    Each attempt gets its own inputs from ``copied``, since the simulator may change them. No further attempt is made
    once ``is_abandoned`` is set, which says that the run no longer waits.
    """

    def call(x: PyTree, level: Level, *args: Args) -> ReplyFields:
        attempts_left = attempts
        while True:
            own_inputs = copied(x)
            start = time.perf_counter()
            try:
                return fn(own_inputs, level, *args), time.perf_counter() - start, None
            except Exception as error:  # Only the user's simulator has run here.
                seconds = time.perf_counter() - start
                attempts_left -= 1
                if not attempts_left or (is_abandoned is not None and is_abandoned.wait(RETRY_PAUSE)):
                    return None, seconds, error

    return call


def _copied(inputs: PyTree) -> PyTree:
    """Return the inputs with copies of their arrays. This is several times quicker than ``copy.deepcopy``."""
    leaves, structure = jax.tree.flatten(inputs)
    return jax.tree.unflatten(structure, [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves])


def _for_another_process(error: Exception) -> Exception:
    """Return the error, or a stand-in if it cannot be unpickled, with its traceback as a note."""
    try:
        sendable: Exception = pickle.loads(pickle.dumps(error))
    except Exception:  # The error is of the user's own class, whose methods may raise anything.
        sendable = RuntimeError(repr(error))
    if error.__traceback__ is not None:
        sendable.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    return sendable
