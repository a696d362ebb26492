"""A simulator that JAX cannot trace, and one call of it as the worker makes it.

``sampling/call_queue.py`` decides which calls are made, and when.
"""

import concurrent.futures
import dataclasses
import pickle
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxmlmc.common.types import Args, Function, Level, PyTree
from jaxmlmc.errors import SampleError

RETRY_PAUSE = 0.02
"""The seconds that a worker waits before it tries a call again. Ctrl-C also ends the programs that a simulator has
started, and the run needs a moment to tell its workers that those are not to be started again."""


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

    @property
    def takes_whole_rounds(self) -> bool:
        """Whether all calls of a round should be handed over together: to an executor, or to the user."""
        return self.fn is None or self.executor is not None


class Reply(NamedTuple):
    """What a worker gives back: the output of a call or the error that it raised, and the seconds that it took."""

    output: PyTree
    seconds: float
    error: Exception | None = None

    def __reduce__(self) -> tuple[type["Reply"], tuple[PyTree, float, Exception | None]]:
        return Reply, (self.output, self.seconds, None if self.error is None else _for_another_process(self.error))


@dataclasses.dataclass(frozen=True)
class TimedCall:
    """Calls ``fn`` and times it, in whichever thread or process it is sent to.

    Attributes:
        fn: The user's function.
        attempts: How often it is called at most, if it raises.
        is_abandoned: Is set once the run no longer waits for its workers. It does not reach other processes.
    """

    fn: Function
    attempts: int
    is_abandoned: threading.Event | None = None

    def __call__(self, x: PyTree, level: Level, *args: Args) -> Reply:
        start = time.perf_counter()
        try:
            # The simulator may change its inputs, and a second attempt needs them as they were.
            output = self.fn(jax.tree.map(lambda leaf: leaf.copy(), x), level, *args)
        except Exception as error:  # Only the user's simulator has run here.
            reply = Reply(None, time.perf_counter() - start, error)
        else:
            return Reply(output, time.perf_counter() - start)
        if self.attempts == 1 or (self.is_abandoned is not None and self.is_abandoned.wait(RETRY_PAUSE)):
            return reply
        return dataclasses.replace(self, attempts=self.attempts - 1)(x, level, *args)

    def __reduce__(self) -> tuple[type["TimedCall"], tuple[Function, int]]:
        return TimedCall, (self.fn, self.attempts)


def _for_another_process(error: Exception) -> Exception:
    """Return the error, or a stand-in if it cannot be unpickled, with its traceback as a note."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:  # The error is of the user's own class, whose methods may raise anything.
        copy = RuntimeError(repr(error))
    if error.__traceback__ is not None:
        copy.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    return copy
