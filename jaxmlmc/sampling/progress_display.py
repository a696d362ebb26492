"""A progress bar that appears once a run has proved long, and only where someone can see it."""

import logging
import sys
import time
from typing import Any

from jaxmlmc.sampling import host_exchange

LONG_ROUND = 60.0  # seconds from which a round is announced before it starts
DELAY = 2.0  # seconds before the bar shows, so that short runs print nothing


class Progress:
    def __init__(self, wanted: bool | None, title: str) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._shown = (watched if wanted is None else wanted) and host_exchange.is_writer()
        self._from = time.monotonic() + (0 if wanted else DELAY)
        self._title = title
        self._bar: Any = None

    def show(self, done: float, total: float) -> None:
        """Both in cost units. The total grows as the method learns what it needs."""
        if not self._shown or time.monotonic() < self._from:
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc=self._title, total=total, initial=done, unit=" cost", unit_scale=True, leave=False)
        self._bar.total = max(total, done)
        self._bar.update(done - self._bar.n)

    def announce(self, what: str, seconds: float) -> None:
        """Say what is about to run and how long it should take, if that is long."""
        if seconds < LONG_ROUND:
            return
        message = f"{self._title}: about to run {what}, which should take about {_duration(seconds)}"
        logging.getLogger("jaxmlmc").info(message)
        if self._shown:
            from tqdm.auto import tqdm

            tqdm.write(message, file=sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _duration(seconds: float) -> str:
    """Write a time in the largest unit of which it has two or more."""
    units = [("days", 86400), ("hours", 3600), ("minutes", 60)]
    name, size = next(((name, size) for name, size in units if seconds >= 2 * size), ("seconds", 1))
    return f"{seconds / size:,.0f} {name}"
