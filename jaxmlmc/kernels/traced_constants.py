"""Takes the NumPy constants of a trace as the model used them, safe from earlier traces and from later edits.

JAX narrows a float64 or int64 array when a trace first uses it, and serves that copy to every other trace for as long
as any holds it. After the user has edited the array, the copy is stale. JAX has no public way to drop it, so
:func:`forget` is the one place that leans on how JAX keeps it, and it first tests that JAX still does so.
"""

import functools
import logging
import weakref
from collections.abc import Callable, Iterator
from typing import cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmlmc.kernels.traced_program import jaxprs_in

_WORTH_SHARING = 1024
"""Levels share one copy of an array of this many numbers. Needed by test_levels_share_one_copy_of_a_large_constant."""


class Snapshots:
    """The copies that one call has taken of NumPy constants."""

    def __init__(self) -> None:
        self._large: dict[tuple[object, ...], np.ndarray] = {}

    def __call__(self, constant: np.ndarray) -> np.ndarray:
        """Return a copy of ``constant``, which may be one that an earlier level was given."""
        if constant.size < _WORTH_SHARING:
            return np.array(constant)
        known = self._large.get(name := (constant.shape, constant.dtype, excerpt(constant).tobytes()))
        if known is None or not (known is constant or _has_same_bits(known, constant)):
            known = self._large[name] = np.array(constant)
        return known


def _has_same_bits(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(np.ravel(one).view(np.uint8), np.ravel(np.asarray(other)).view(np.uint8))


def excerpt(constant: np.ndarray) -> np.ndarray:
    """Return a few entries from all over an array, which tell most arrays apart at no cost."""
    return np.asarray(constant).flat[:: constant.size // 32 + 1]


def written_in(traced: ClosedJaxpr | Jaxpr, enters: Callable[[str, object], bool]) -> Iterator[object]:
    """Yield the constants of a jaxpr, and of each inner jaxpr for which ``enters(primitive name, jaxpr)`` holds."""
    jaxpr = cast(Jaxpr, getattr(traced, "jaxpr", traced))
    yield from getattr(traced, "consts", ())
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in jaxprs_in(equation.params):
            if enters(equation.primitive.name, inner):
                yield from written_in(inner, enters)


def is_remembered(constant: object) -> bool:
    """Say whether it is a copy of a user's array that JAX would serve to the next trace too."""
    if not isinstance(constant, np.ndarray) or not weakref.getweakrefcount(constant):
        return False
    is_view = weakref.getweakrefcount(constant.base) > 0  # a view of the user's own array cannot be stale
    return not is_view and any(link.__callback__ is _eviction() is not None for link in weakref.getweakrefs(constant))


def forget(constant: object) -> None:
    """Make JAX copy the user's array afresh for the next trace. Traces that hold the old copy keep it."""
    if (evict := _eviction()) is not None:
        for link in weakref.getweakrefs(constant):
            if link.__callback__ is evict:
                evict(link)


@functools.cache
def _eviction() -> Callable[[weakref.ref], object] | None:
    """Return what JAX calls when a copy dies, if calling it sooner is seen to work on an array of our own.

    Without it nothing is touched, and an edited array is as stale as it is in plain JAX.
    """
    array = np.zeros(2)

    def as_traced() -> np.ndarray:
        with jax.enable_x64(False):
            return cast(np.ndarray, next(written_in(jax.make_jaxpr(lambda: array)(), lambda *_: True)))

    try:
        held = as_traced()
        array += 1
        if as_traced()[0] == 1:
            return None
        (link,) = weakref.getweakrefs(held)
        (evict := link.__callback__)(link)
        if as_traced()[0] == 1:
            return evict
    except Exception:  # whatever another version of JAX makes of this
        pass
    logging.getLogger(__name__).warning(
        "JAX %s may keep old copies of NumPy arrays: replace an array that a model reads, and do not edit it in place",
        jax.__version__,
    )
    return None
