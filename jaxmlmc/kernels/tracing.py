"""Traces the user's code as it stands now, past the two places where JAX remembers how it stood before.

JAX keeps the trace of a loop body or a branch for as long as that function lives, and the float32 copy of a float64
NumPy array for as long as any trace holds it. Either would serve an old value after the user has edited a global or an
array. What the user has wrapped in ``jax.jit`` is left to JAX's own rule, and traced once.
"""

import gc
import itertools
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxmlmc.common.types import PyTree

_LIBRARIES = tuple(str(Path(file).parent / "_")[:-1] for file in (jax.__file__, Path(__file__).parent))
_WORTH_SHARING = 1024  # numbers in an array
_calls = itertools.count()
_originals: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


class Tracing:
    """The traces of one call of an estimator."""

    def __init__(self) -> None:
        self._checked: set[str] = set()
        self._axes: list[tuple[str, int]] | None = None
        self._copies: dict[int, np.ndarray] = {}

    def trace(self, function: Callable[..., PyTree], *types: PyTree) -> tuple[ClosedJaxpr, PyTree]:
        """The jaxpr of ``function``, and the types of its outputs."""

        def once() -> tuple[ClosedJaxpr, PyTree]:
            return jax.make_jaxpr(lambda *x: function(*x), axis_env=self._axes, return_shape=True)(*types)

        traced, outputs = once()
        unchecked = {body.debug_info.func_src_info for body in _user_bodies(traced.jaxpr)} - self._checked
        if self._axes is None and unchecked:
            self._checked |= unchecked
            # What a second trace shares with the first came from JAX's cache. An unused axis of a new name misses it.
            if _origins(traced.jaxpr).keys() & _origins(once()[0].jaxpr).keys():
                self._axes = [(f"jaxmlmc call {next(_calls)}", 1)]
                return once()
        return traced, outputs

    def snapshot(self, constant: np.ndarray) -> np.ndarray:
        """A constant of a trace, with the values that the user's array has now. Levels share one copy of it."""
        original = _original(constant)
        known = self._copies.get(id(original))
        now = np.asarray(original, constant.dtype)
        if known is None or now.size < _WORTH_SHARING or known.dtype != now.dtype or not np.array_equal(known, now):
            known = self._copies[id(original)] = now.copy()
        return known


def _user_bodies(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """The traces of the user's functions that loops, branches and the like hold, outside any ``jit``."""
    for equation in jaxpr.eqns:
        for body in () if equation.primitive.name == "jit" else jaxprs_in_params(equation.params):
            is_jitted = [each.params.get("name") for each in body.eqns] == [body.debug_info.func_name]
            if not is_jitted and not (body.debug_info.func_filename or "").startswith(_LIBRARIES):
                yield body
            yield from _user_bodies(body)


def _origins(jaxpr: Jaxpr) -> dict[int, object]:
    """By identity, the records of where the user's equations were traced. They survive differentiation and ``vmap``."""
    records = (equation.source_info.traceback for body in (jaxpr, *_user_bodies(jaxpr)) for equation in body.eqns)
    return {id(record): record for record in records}


def _original(constant: np.ndarray) -> np.ndarray:
    """The array that JAX made ``constant`` from by narrowing its type, if it did and that array still lives.

    The only link between the two is in JAX's cache: weak references to both, which have the same callback.
    """
    references = weakref.getweakrefs(constant)
    if not references or weakref.getweakrefcount(constant.base):
        return constant

    def candidates() -> Iterator[Any]:
        yield from list(_originals.values())
        holders = gc.get_referrers(*(reference.__callback__ for reference in references if reference.__callback__))
        yield from (holder() for holder in holders if type(holder) is weakref.ref)

    for array in candidates():
        is_wider = type(array) is np.ndarray and array.shape == constant.shape and array.dtype != constant.dtype
        if is_wider and _as_traced(array) is constant:
            _originals[id(array)] = array
            return array
    return constant


def _as_traced(array: np.ndarray) -> Any:
    traced = jax.make_jaxpr(lambda: array)()
    (output,) = traced.jaxpr.outvars
    return output.val if isinstance(output, Literal) else traced.consts[0]
