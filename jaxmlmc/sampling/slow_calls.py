"""Names a call of a black box that takes much longer than the others."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from jaxmlmc.sampling.call_queue import CallQueue
from jaxmlmc.sampling.call_wave import Piece
from jaxmlmc.sampling.progress_display import duration

SLOW_SECONDS = 3.0
"""No call is named before it has run this long."""
SLOW_FACTOR = 5
"""A call is slow once it has taken this many times as long as the longest that has finished on its level."""
FIRST_CALL_SECONDS = 10.0
"""If none has finished there, one call of that level is named after this long."""
LONGEST_INPUTS = 300
"""The most characters of a call's inputs that are shown."""


@contextlib.contextmanager
def naming_slow_calls(calls: CallQueue, say: Callable[[str], None]) -> Iterator[None]:
    """Watch the oldest running call, and ``say`` if it is slow. A thread does so, since the run's own may be in it."""
    is_over = threading.Event()
    watcher = threading.Thread(target=_watch, args=(calls, say, is_over), name="jaxmlmc-slow-calls", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        is_over.set()
        watcher.join()


def _watch(calls: CallQueue, say: Callable[[str], None], is_over: threading.Event) -> None:
    """Name each slow call once. Its time counts from when it became the oldest, since not all executors tell more."""
    watched: Piece | None = None
    since = 0.0
    is_named = False
    named_levels = set()
    while not is_over.wait(SLOW_SECONDS / 12):
        oldest = calls.oldest_running()
        if oldest is not watched:
            watched = oldest
            since = time.monotonic()
            is_named = False
        if watched is None or is_named:
            continue
        seconds = time.monotonic() - since
        level = (watched.batch.book, watched.batch.level)
        pace = calls.paces.get(level)
        longest = 0.0 if pace is None else pace.longest
        if longest:
            is_named = seconds > max(SLOW_SECONDS, SLOW_FACTOR * longest)
        else:
            is_named = seconds > FIRST_CALL_SECONDS and level not in named_levels
        if is_named:
            named_levels.add(level)
            say(_describe(watched, seconds, longest))


def _describe(piece: Piece, seconds: float, longest: float) -> str:
    inputs = repr(piece.batch.argument(piece.rows))
    if len(inputs) > LONGEST_INPUTS:
        inputs = inputs[:LONGEST_INPUTS] + "..."
    others = f"the others there took at most {longest:.3g} s" if longest else "none there has finished yet"
    return (
        f"still waiting for a slow call at level {piece.batch.level}, which has been running for over "
        f"{duration(seconds)}; {others}. Its inputs are {inputs}"
    )
