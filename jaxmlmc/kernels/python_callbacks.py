"""Passes a Python callback to a kernel as a number, so that a new trace of the same model needs no new kernel.

Libraries such as diffrax raise their errors through callbacks that are new objects in every trace.
"""

import itertools
import weakref
from collections.abc import Callable

import numpy as np

from jaxmlmc.common.types import Array, PyTree

PRIMITIVES = frozenset({"pure_callback", "io_callback", "debug_callback"})
_numbers = itertools.count()


class Ticket:
    """Stands for a callback, for as long as the program that holds the ticket lives."""

    def __init__(self, callback: Callable[..., PyTree]) -> None:
        self.callback, self.number = callback, next(_numbers) % 2**31
        _issued[self.number] = self


_issued: weakref.WeakValueDictionary[int, Ticket] = weakref.WeakValueDictionary()


def redeem(number: Array, *operands: Array) -> PyTree:
    """The callback of every kernel. ``vmap`` may have given ``number`` a batch axis."""
    return _issued[int(np.ravel(number)[0])].callback(*operands)
