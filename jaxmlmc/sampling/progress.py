"""A progress bar that appears once a run has proved long, and only where someone can see it."""

import sys
import time
from typing import Any

from jaxmlmc.sampling import hosts

DELAY = 2.0  # seconds before the bar shows, so that short runs print nothing


class Progress:
    def __init__(self, wanted: bool | None, title: str) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._shown = (watched if wanted is None else wanted) and hosts.is_writer()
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

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
