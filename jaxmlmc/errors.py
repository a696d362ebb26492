"""The package's warning, its sampling error, and the argument checks that modules share."""

import math
import numbers
import sys
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any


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

    level: Any = None
    index: int | None = None
    key: Any = None
    inputs: Any = None
    result: Any = None


def warn(message: str) -> None:
    """Issue a :class:`ConvergenceWarning` that points at the caller's own line."""
    package, frame, depth = Path(__file__).parent, sys._getframe(), 1
    while frame.f_back is not None and package in Path(frame.f_code.co_filename).parents:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=depth)


def _as_number(name: str, value: Any, kind: str) -> Any:
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be {kind}, got {value!r}")
    return number


def whole(name: str, value: Any, minimum: int = 0) -> int:
    """``value`` as an int of at least ``minimum``. A float such as ``1e6`` counts."""
    number = _as_number(name, value, "a whole number")
    if not (math.isfinite(number) and number == int(number) and number >= minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(number)


def positive(name: str, value: Any) -> float:
    """``value`` as a finite float above zero."""
    number = _as_number(name, value, "a number")
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(number)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """``value``, which must be among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value
