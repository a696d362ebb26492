"""Checks of arguments, whose errors name the argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar, cast

Choice = TypeVar("Choice", bound=str)


def whole(name: str, value: object, minimum: int = 0) -> int:
    """Return ``value`` as an int, or raise unless it is whole and at least ``minimum``. A float such as 1e6 counts."""
    number = _as_number(name, value, "a whole number")
    if not (math.isfinite(number) and number == int(number) and number >= minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(number)


def positive(name: str, value: object) -> float:
    """Return ``value`` as a float, or raise unless it is finite and above zero."""
    number = _as_number(name, value, "a number")
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(number)


def one_of(name: str, value: object, choices: Collection[Choice]) -> Choice:
    """Return ``value``, or raise ``ValueError`` unless it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return cast(Choice, value)


def require_functions(**given: object) -> None:
    """Raise ``TypeError`` if one of the keyword arguments cannot be called."""
    for name, value in given.items():
        if not callable(value):
            raise TypeError(f"{name} must be a function, got {value!r}")


def _as_number(name: str, value: Any, description: str) -> float:
    """Return a real number or an array of shape ``()`` as a Python number. Raise for all else, even for a bool."""
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be {description}, got {value!r}")
    return cast(float, number)
