"""Checks of arguments, whose errors name the argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any


def _as_number(name: str, value: Any, kind: str) -> Any:
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be {kind}, got {value!r}")
    return number


def whole(name: str, value: object, minimum: int = 0) -> int:
    """``value`` as an int of at least ``minimum``. A float such as ``1e6`` counts."""
    number = _as_number(name, value, "a whole number")
    if not (math.isfinite(number) and number == int(number) and number >= minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(number)


def positive(name: str, value: object) -> float:
    """``value`` as a finite float above zero."""
    number = _as_number(name, value, "a number")
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(number)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """``value``, which must be among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def require_functions(**given: object) -> None:
    for name, value in given.items():
        if not callable(value):
            raise TypeError(f"{name} must be a function, got {value!r}")
