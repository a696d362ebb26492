"""Keeps the calls of a run's black boxes safe while they are made: in the loop, and in a search before it."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator

from jaxmlmc.common.pytrees import plain
from jaxmlmc.common.types import PyTree
from jaxmlmc.control.result_builder import without_estimate
from jaxmlmc.control.termination import unwinding_on_sigterm
from jaxmlmc.errors import Pending
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.call_queue import CallQueue
from jaxmlmc.sampling.checkpoint import Checkpoint, require_same_settings
from jaxmlmc.sampling.progress_display import Progress
from jaxmlmc.sampling.slow_calls import naming_slow_calls
from jaxmlmc.stats.tallies import State

SEARCH = "search for a proposal"
"""The method in the settings of a run that was saved during its search. It holds nothing but calls."""


def run_name(settings: dict[str, PyTree]) -> str:
    """Return the name under which a run with these settings lists calls in a record."""
    return hashlib.sha256(json.dumps(plain(settings), sort_keys=True).encode()).hexdigest()


@contextlib.contextmanager
def watching(
    calls: CallQueue, checkpoint: Checkpoint, progress: Progress, on_progress: Callable[[], None]
) -> Iterator[None]:
    """Within the block, report progress while calls run, name slow ones, and let SIGTERM wait for a checkpoint."""
    calls.on_progress = on_progress
    on_sigterm = contextlib.nullcontext() if checkpoint.path is None else unwinding_on_sigterm()
    with on_sigterm, naming_slow_calls(calls, progress.say):
        yield


def is_of_search(state: State | None) -> bool:
    """Return whether a run was saved before its search had ended."""
    return state is not None and state.settings.get("method") == SEARCH


@contextlib.contextmanager
def during_search(
    calls: CallQueue, runtime: Runtime, settings: dict[str, PyTree], saved: Iterable[tuple[str, State]]
) -> Iterator[None]:
    """Give a search the calls of the ``saved`` ones, each with its name for errors, and save its own on the way.

    A search has no state but its calls. It is resumed by making it again, with those at hand.
    """
    settings = {"method": SEARCH} | settings
    earlier = {}
    for source, state in saved:
        require_same_settings(state.settings, settings, source)
        earlier.update(state.uncounted_calls)
    calls.restore(earlier)
    calls.run_name = run_name(settings)
    calls.failures.judges_later_blocks = False  # A search may go on to where the simulator always fails.
    checkpoint = Checkpoint(runtime)

    def so_far() -> Result:
        message = "the search has not finished; call it again with resume= or the same checkpoint"
        return without_estimate(SEARCH, [], message, 0.0, State(settings, uncounted_calls=calls.unrecorded()))

    with watching(calls, checkpoint, Progress(runtime.progress, "search"), lambda: checkpoint.save_if_due(so_far)):
        try:
            yield
        except BaseException as error:
            if calls.unrecorded() and not isinstance(error, Pending):
                error.result = so_far()  # type: ignore[attr-defined]
            raise
        finally:
            if calls.unrecorded():
                checkpoint.save(so_far())
    calls.close_lists()
