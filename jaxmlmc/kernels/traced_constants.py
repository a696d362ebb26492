"""Takes the NumPy constants of a trace as the model used them, safe from earlier traces and from later edits.

JAX narrows a float64 or int64 array when a trace first uses it, and serves that copy to every other trace for as long
as any holds it. After the user has edited the array, the copy is stale. JAX has no public way to drop it, so
:func:`forget` is the one place that leans on how JAX keeps it, and it first tests that JAX still does so.
"""

import functools
import logging
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmlmc.kernels.traced_program import jaxprs_in, without_constants

_WORTH_SHARING = 1024
"""Levels share one copy of an array of this many numbers. Needed by test_levels_share_one_copy_of_a_large_constant."""
_EXCERPT_SIZE = 32
"""The most entries in an excerpt of an array."""
_OTHER_JAX_ERRORS = (AttributeError, LookupError, StopIteration, TypeError, ValueError)
"""What the test of JAX's cache raises if a version of JAX has no such constant, weak reference or callback."""


class Snapshots:
    """The copies that one call of an estimator has taken of NumPy constants."""

    def __init__(self) -> None:
        self._large: dict[tuple[object, ...], np.ndarray] = {}

    def __call__(self, constant: np.ndarray) -> np.ndarray:
        """Return a copy of ``constant``, which may be one that an earlier level was given."""
        if constant.size < _WORTH_SHARING:
            return np.array(constant)
        name = (constant.shape, constant.dtype, excerpt(constant).tobytes())
        earlier = self._large.get(name)
        if earlier is None or not (earlier is constant or _have_same_bits(earlier, constant)):
            self._large[name] = np.array(constant)
        return self._large[name]


def _have_same_bits(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(np.ravel(one).view(np.uint8), np.ravel(np.asarray(other)).view(np.uint8))


def excerpt(constant: np.ndarray) -> np.ndarray:
    """Return a few entries from all over an array, which tell most arrays apart at no cost."""
    return np.asarray(constant).flat[:: constant.size // _EXCERPT_SIZE + 1]


def constants_in(traced: ClosedJaxpr | Jaxpr, enters: Callable[[str, object], bool]) -> Iterator[Any]:
    """Yield the constants of a jaxpr, and of each inner jaxpr for which ``enters(primitive name, jaxpr)`` holds."""
    jaxpr = without_constants(traced)
    yield from getattr(traced, "consts", ())
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in jaxprs_in(equation.params):
            if enters(equation.primitive.name, inner):
                yield from constants_in(inner, enters)


def is_cached_copy(constant: object) -> bool:
    """Return whether a constant is a copy of a user's array that JAX would serve to the next trace too."""
    if not isinstance(constant, np.ndarray) or not weakref.getweakrefcount(constant):
        return False
    if weakref.getweakrefcount(constant.base) > 0:  # It is a view of the user's own array, and so cannot be stale.
        return False
    evict = _eviction_callback()
    return evict is not None and any(link.__callback__ is evict for link in weakref.getweakrefs(constant))


def forget(constant: object) -> None:
    """Make JAX copy the user's array afresh for the next trace. Traces that hold the old copy keep it."""
    evict = _eviction_callback()
    if evict is not None:
        for link in weakref.getweakrefs(constant):
            if link.__callback__ is evict:
                evict(link)


@functools.cache
def _eviction_callback() -> Callable[[weakref.ref], object] | None:
    """Return what JAX calls when a copy dies, if calling it sooner is seen to work on an array of our own.

    Return ``None`` if JAX serves no stale copy. If it does and the callback fails, warn and return ``None`` too.
    Nothing is touched then, and an edited array is as stale as it is in plain JAX.
    """
    log = logging.getLogger(__name__)
    array = np.zeros(2)

    def traced_copy() -> np.ndarray:
        with jax.enable_x64(False):
            return next(constants_in(jax.make_jaxpr(lambda: array)(), lambda *_: True))

    def sees_the_edit() -> bool:
        return traced_copy()[0] == 1

    try:
        old_copy = traced_copy()
        array += 1
        if sees_the_edit():
            return None
        (link,) = weakref.getweakrefs(old_copy)
        evict = link.__callback__
        evict(link)
        if sees_the_edit():
            return evict
    except _OTHER_JAX_ERRORS:
        log.debug("JAX does not keep its copies of NumPy arrays in the expected way", exc_info=True)
    log.warning(
        "JAX %s may keep old copies of NumPy arrays: replace an array that a model reads, and do not edit it in place",
        jax.__version__,
    )
    return None
