"""The package's warning and its errors."""

import sys
import warnings
from pathlib import Path
from typing import Any

from jaxmlmc.common.types import Key, Level, PyTree


class ConvergenceWarning(UserWarning):
    """A result missed its target, or something in the run puts its error bar in doubt."""


class SampleError(RuntimeError):
    """One sample failed: it was not finite, or a black-box simulator raised.

    Attributes:
        level: The level that was being sampled.
        index: The sample's position in that level's stream.
        key: The key to replay it with, for a model that takes a key.
        inputs: The inputs to replay it with, for a model that has ``inputs``.
        result: The partial result, which ``resume=`` accepts.
    """

    level: Level | None = None
    index: int | None = None
    key: Key | None = None
    inputs: PyTree = None
    result: Any = None  # This is a Result or None, but that class lies in a higher layer.


class Pending(Exception):
    """A run needs calls of a simulator that the user runs, and has listed them in its record.

    The message gives their number on each level. Make the calls of :meth:`Record.pending`, hand their outputs to
    :meth:`Record.tell`, and start the same run again.

    Attributes:
        result: The estimate so far, or ``None`` if there is none yet.
    """

    result: Any = None


def warn(message: str) -> None:
    """Issue a :class:`ConvergenceWarning` that points at the innermost calling line outside this package."""
    package = Path(__file__).parent
    frame = sys._getframe()
    depth = 1
    while frame.f_back is not None and package in Path(frame.f_code.co_filename).parents:
        frame = frame.f_back
        depth += 1
    warnings.warn(message, ConvergenceWarning, stacklevel=depth)
