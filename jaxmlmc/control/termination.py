"""Lets a run save its checkpoint when it gets SIGTERM, which is how a scheduler ends a job."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

import jax


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into an exception within the block, and let the signal end the process once the block is left.

    Nothing changes if the program has a handler of its own, if this is not the main thread, or if there are several
    processes, whose exchanges a handler cannot interrupt.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL or jax.process_count() > 1:
        yield
        return
    is_terminated = False

    def terminate(number: int, frame: FrameType | None) -> None:
        nonlocal is_terminated
        if not is_terminated:  # A second signal must not break into the saving.
            is_terminated = True
            raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if is_terminated:
            signal.raise_signal(signal.SIGTERM)
