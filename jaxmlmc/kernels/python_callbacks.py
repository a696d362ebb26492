"""Passes a Python callback to a kernel as a number, so that a new trace of the same model needs no new kernel.

Libraries such as diffrax raise their errors through callbacks that are new objects in every trace.
"""

import itertools
import weakref
from collections.abc import Callable

import numpy as np

from jaxmlmc.common.types import Array, PyTree

PRIMITIVES = frozenset({"pure_callback", "io_callback", "debug_callback"})
"""The primitives that call Python."""
_numbers = itertools.count()


class CallbackHandle:
    """Gives a callback a ``number`` that fits an int32. It is valid while the program that holds the handle lives."""

    def __init__(self, callback: Callable[..., PyTree]) -> None:
        self.callback = callback
        self.number = next(_numbers) % 2**31
        _handles[self.number] = self


_handles: weakref.WeakValueDictionary[int, CallbackHandle] = weakref.WeakValueDictionary()


def call_by_number(number: Array, *operands: Array) -> PyTree:
    """Call the callback whose handle has this ``number``, to which ``vmap`` may have given a batch axis.

    This is the one callback that rewritten kernels hold.
    """
    return _handles[int(np.ravel(number)[0])].callback(*operands)
