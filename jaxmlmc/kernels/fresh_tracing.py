"""Traces the user's code as it stands now, past the two places where JAX remembers how it stood before.

JAX keeps the trace of a loop body or a branch for as long as that function lives, and the float32 copy of a float64
NumPy array for as long as any trace holds it. Either would serve an old value after the user has edited a global or an
array. What the user has wrapped in ``jax.jit`` is left to JAX's own rule, and traced once.
"""

import itertools
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from jaxmlmc.common.types import PyTree
from jaxmlmc.kernels import purity_check, traced_constants

_LIBRARIES = tuple(str(Path(file).parent / "_")[:-1] for file in (jax.__file__, Path(__file__).parent))
_calls = itertools.count()
_swept = weakref.WeakSet[object]()

Axes = list[tuple[str, int]] | None


class Trace(NamedTuple):
    """The jaxpr of a function, and the types of its outputs."""

    jaxpr: ClosedJaxpr
    outputs: PyTree


class Tracing:
    """The traces of one call of an estimator."""

    def __init__(self) -> None:
        self.snapshot = traced_constants.Snapshots()
        self._checked: set[str] = set()
        self._axes: Axes = None
        self._purity = purity_check.Check()

    def trace(self, function: Callable[..., PyTree], *types: PyTree) -> Trace:
        """Trace ``function``, more than once only where the first trace may hold something stale or random."""
        generators = purity_check.global_generators()
        first, may_be_stale = self._once(function, types, self._axes)
        traces = [first]
        unchecked = {body.debug_info.func_src_info for body in _user_bodies(first.jaxpr.jaxpr)} - self._checked
        self._checked |= unchecked
        if may_be_stale or (unchecked and self._axes is None):
            traces.append(self._once(function, types, self._axes)[0])
            # What a second trace shares with the first came from JAX's cache.
            if _origins(first.jaxpr.jaxpr).keys() & _origins(traces[1].jaxpr.jaxpr).keys():
                self._axes = _new_axes()
                traces.append(self._once(function, types, self._axes)[0])

        def again(past_jit: bool) -> ClosedJaxpr:
            return self._once(function, types, _new_axes() if past_jit or self._axes else None)[0].jaxpr

        self._purity.require_repeatable([each.jaxpr for each in traces], again, generators)
        return traces[-1]

    def _once(self, function: Callable[..., PyTree], types: tuple[PyTree, ...], axes: Axes) -> tuple[Trace, bool]:
        """Return a trace that owns its constants, and whether one of them may have come from an older trace."""
        with jax.disable_jit(False):
            traced, outputs = jax.make_jaxpr(lambda *x: function(*x), axis_env=axes, return_shape=True)(*types)
        copies = [
            weakref.ref(x)
            for x in traced_constants.written_in(traced, _is_outside_jit)
            if traced_constants.is_remembered(x)
        ]
        traced = traced.replace(consts=list(map(self._owned, traced.consts)))
        held = [copy() for copy in copies if copy() is not None]  # those that only this trace held have just died
        for constant in (
            *held,
            *filter(traced_constants.is_remembered, traced_constants.written_in(traced, _is_not_swept)),
        ):
            traced_constants.forget(constant)
        return Trace(traced, outputs), bool(held)

    def _owned(self, constant: object) -> object:
        is_plain = isinstance(constant, np.ndarray) and constant.dtype == jax.dtypes.canonicalize_dtype(constant.dtype)
        return self.snapshot(constant) if is_plain else constant  # type: ignore[arg-type]


def _new_axes() -> Axes:
    """Return an unused axis of a new name. No cache of JAX has a trace that was made under it."""
    return [(f"jaxmlmc call {next(_calls)}", 1)]


def _is_outside_jit(primitive: str, inner: object) -> bool:
    return primitive != "jit"


def _is_not_swept(primitive: str, inner: object) -> bool:
    """Say whether an inner jaxpr is met for the first time, and note that it has been."""
    is_new = inner not in _swept
    _swept.add(inner)
    return is_new


def _user_bodies(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """Yield the traces of the user's functions that loops, branches and the like hold, outside any ``jit``."""
    for equation in jaxpr.eqns:
        for body in () if equation.primitive.name == "jit" else jaxprs_in_params(equation.params):
            is_jitted = [each.params.get("name") for each in body.eqns] == [body.debug_info.func_name]
            if not is_jitted and not (body.debug_info.func_filename or "").startswith(_LIBRARIES):
                yield body
            yield from _user_bodies(body)


def _origins(jaxpr: Jaxpr) -> dict[int, object]:
    """Return the records of where the user's equations were traced, by identity. Transformations keep them."""
    records = (equation.source_info.traceback for body in (jaxpr, *_user_bodies(jaxpr)) for equation in body.eqns)
    return {id(record): record for record in records}
