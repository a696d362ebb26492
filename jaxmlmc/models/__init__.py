"""Worked problems, each a function that returns a ``Model``, and ``sde`` for equations of one's own."""

from jaxmlmc.models.options import (
    asian_call,
    barrier_call,
    digital_call,
    european_call,
    geometric_asian_call,
    heston_call,
    lookback_call,
)
from jaxmlmc.models.paths import sde

__all__ = [
    "asian_call",
    "barrier_call",
    "digital_call",
    "european_call",
    "geometric_asian_call",
    "heston_call",
    "lookback_call",
    "sde",
]
