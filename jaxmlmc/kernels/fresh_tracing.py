"""Traces the user's code as it stands now, past the two places where JAX remembers how it stood before.

JAX keeps the trace of a loop body or a branch for as long as that function lives, and the float32 copy of a float64
NumPy array for as long as any trace holds it. Either would serve an old value after the user has edited a global or an
array. What the user has wrapped in ``jax.jit`` is left to JAX's own rule, and traced once.
"""

import itertools
import os
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from jaxmlmc.common.types import PyTree
from jaxmlmc.kernels import purity_check, traced_constants
from jaxmlmc.kernels.jaxpr_evaluation import Trace

_LIBRARY_FOLDERS = (f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parent.parent}{os.sep}")
"""The folders of JAX and of this package. Functions from them are not the user's."""
_axis_numbers = itertools.count()
_visited_jaxprs = weakref.WeakSet[object]()

AxisEnv = list[tuple[str, int]] | None
"""The named axes that a function is traced under, with their sizes. They are part of the keys of JAX's caches."""


class Tracing:
    """Makes the traces of one call of an estimator.

    Attributes:
        snapshot: Copies a NumPy constant, so that it is safe from later edits.
    """

    def __init__(self) -> None:
        self.snapshot = traced_constants.Snapshots()
        self._checked_functions: set[str] = set()
        self._axis_env: AxisEnv = None
        self._purity = purity_check.PurityCheck()

    def trace(self, function: Callable[..., PyTree], *types: PyTree) -> Trace:
        """Trace ``function`` for operands of these ``types``, and raise if it has randomness from outside its key.

        It is traced more than once only where the first trace may hold something stale or random.
        """
        generators = purity_check.global_generator_states()
        traces = self._trace_until_fresh(function, types)

        def trace_again(past_jit: bool) -> ClosedJaxpr:
            axis_env = _new_axis_env() if past_jit or self._axis_env else None
            trace, _ = self._trace_once(function, types, axis_env)
            return trace.jaxpr

        self._purity.require_repeatable([trace.jaxpr for trace in traces], trace_again, generators)
        return traces[-1]

    def _trace_until_fresh(self, function: Callable[..., PyTree], types: tuple[PyTree, ...]) -> list[Trace]:
        """Return up to three traces, of which the last holds nothing from before this call of the estimator."""
        first, may_be_stale = self._trace_once(function, types, self._axis_env)
        functions = {body.debug_info.func_src_info for body in _user_bodies(first.jaxpr.jaxpr)}
        may_be_cached = self._axis_env is None and not functions <= self._checked_functions
        self._checked_functions |= functions
        if not may_be_stale and not may_be_cached:
            return [first]
        second, _ = self._trace_once(function, types, self._axis_env)
        # What a second trace shares with the first came from JAX's cache.
        if _tracebacks(first.jaxpr.jaxpr).keys().isdisjoint(_tracebacks(second.jaxpr.jaxpr)):
            return [first, second]
        self._axis_env = _new_axis_env()
        third, _ = self._trace_once(function, types, self._axis_env)
        return [first, second, third]

    def _trace_once(
        self, function: Callable[..., PyTree], types: tuple[PyTree, ...], axis_env: AxisEnv
    ) -> tuple[Trace, bool]:
        """Return a trace that owns its constants, and whether one of them may have come from an older trace."""
        with jax.disable_jit(False):
            traced, outputs = jax.make_jaxpr(lambda *x: function(*x), axis_env=axis_env, return_shape=True)(*types)
        copies = [
            weakref.ref(constant)
            for constant in traced_constants.constants_in(traced, _is_outside_jit)
            if traced_constants.is_cached_copy(constant)
        ]
        traced = traced.replace(consts=list(map(self._owned, traced.consts)))
        # The copies that only this trace held have just died.
        held_elsewhere = [copy() for copy in copies if copy() is not None]
        remaining = traced_constants.constants_in(traced, _visit_if_new)
        for constant in (*held_elsewhere, *filter(traced_constants.is_cached_copy, remaining)):
            traced_constants.forget(constant)
        return Trace(traced, outputs), bool(held_elsewhere)

    def _owned(self, constant: object) -> object:
        """Return a snapshot of a NumPy array that has one of JAX's present types, and any other constant as it is."""
        if isinstance(constant, np.ndarray) and constant.dtype == jax.dtypes.canonicalize_dtype(constant.dtype):
            return self.snapshot(constant)
        return constant


def _new_axis_env() -> AxisEnv:
    """Return an unused axis of a new name. No cache of JAX has a trace that was made under it."""
    return [(f"jaxmlmc call {next(_axis_numbers)}", 1)]


def _is_outside_jit(primitive: str, inner: object) -> bool:
    return primitive != "jit"


def _visit_if_new(primitive: str, inner: object) -> bool:
    """Return whether an inner jaxpr is met for the first time, and note that it has been."""
    is_new = inner not in _visited_jaxprs
    _visited_jaxprs.add(inner)
    return is_new


def _user_bodies(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """Yield the traces of the user's functions that loops, branches and the like hold, outside any ``jit``."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            continue
        for body in jaxprs_in_params(equation.params):
            is_jitted = [each.params.get("name") for each in body.eqns] == [body.debug_info.func_name]
            is_from_library = (body.debug_info.func_filename or "").startswith(_LIBRARY_FOLDERS)
            if not is_jitted and not is_from_library:
                yield body
            yield from _user_bodies(body)


def _tracebacks(jaxpr: Jaxpr) -> dict[int, object]:
    """Return the records of where the user's equations were traced, by identity. Transformations keep them."""
    records = (equation.source_info.traceback for body in (jaxpr, *_user_bodies(jaxpr)) for equation in body.eqns)
    return {id(record): record for record in records}
