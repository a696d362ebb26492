"""Tells the user which kernel each level takes, and why."""

import logging

log = logging.getLogger("jaxmlmc.kernels")
"""At ``INFO``, it gets the path that each level takes and the reason. At ``DEBUG``, it also gets what keeps levels
apart, the batch size of each, and the traceback of any error that was caught."""


class LogOnce:
    """Writes each message to the log only once, since a run chooses its kernels again in every round."""

    def __init__(self) -> None:
        self._written: set[tuple[object, ...]] = set()

    def __call__(self, topic: str, severity: int, message: str, *values: object) -> None:
        """Log ``message % values``, unless that has been said on the same ``topic``."""
        if (topic, message, *values) not in self._written:
            self._written.add((topic, message, *values))
            log.log(severity, message, *values)


def summary(error: Exception) -> str:
    """Return the type of an exception and the first line of its message."""
    return f"{type(error).__name__}: {error}".splitlines()[0]
