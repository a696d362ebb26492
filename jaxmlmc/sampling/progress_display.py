"""A progress bar that appears once a run has proved long, and only where someone can see it."""

import logging
import sys
import time
from typing import TYPE_CHECKING

from jaxmlmc.sampling import host_exchange

if TYPE_CHECKING:
    from tqdm.auto import tqdm

LONG_ROUND = 60.0
"""The expected seconds from which a round is announced before it starts."""
DELAY = 2.0
"""The seconds before the bar shows, so that short runs print nothing."""


class Progress:
    """The progress bar of one run. Only the first process shows it.

    Args:
        wanted: The option ``Runtime.progress``. With ``None``, a terminal or a notebook shows the bar after ``DELAY``.
        title: The name of the method.
    """

    def __init__(self, wanted: bool | None, title: str) -> None:
        is_enabled = _is_interactive() if wanted is None else wanted
        self._is_shown = is_enabled and host_exchange.is_writer()
        self._shown_from = time.monotonic() + (0 if wanted else DELAY)
        self._title = title
        self._bar: tqdm | None = None

    def show(self, done: float, total: float) -> None:
        """Move the bar to ``done`` of ``total``, in units of cost. The total grows as a method learns what it needs."""
        if not self._is_shown or time.monotonic() < self._shown_from:
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc=self._title, total=total, initial=done, unit=" cost", unit_scale=True, leave=False)
        self._bar.total = max(total, done)
        self._bar.update(done - self._bar.n)

    def announce(self, what: str, seconds: float) -> None:
        """Say what is about to run and how long it should take, if that is long."""
        if seconds >= LONG_ROUND:
            self.say(f"about to run {what}, which should take about {duration(seconds)}")

    def say(self, text: str) -> None:
        """Log a line, and write it above the bar if that is shown."""
        message = f"{self._title}: {text}"
        logging.getLogger("jaxmlmc").info(message)
        if self._is_shown:
            from tqdm.auto import tqdm

            tqdm.write(message, file=sys.stderr)

    def close(self) -> None:
        """Remove the bar, if it has appeared."""
        if self._bar is not None:
            self._bar.close()


def _is_interactive() -> bool:
    """Return whether this process runs in a notebook or writes to a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def duration(seconds: float) -> str:
    """Write a time in the largest unit of which it has two or more."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:,.0f} seconds"
