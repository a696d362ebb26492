"""Finds randomness that does not come from the key. Tracing would freeze one draw of it into every sample."""

import hashlib
import pickle
import random
import sys
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxmlmc.kernels import kernel_cache
from jaxmlmc.kernels.traced_constants import excerpt, written_in

_COIN_FLIPS = 20
"""Traces of a function that draws from a global generator, before its draws are taken to be unused. A draw may have
only two values. Needed by test_randomness_from_outside_the_key_is_named."""
_ROUNDING = 1e-4
"""Constants that agree to this share of their size are the same, since threaded linear algebra does not repeat to the
last bit. Needed by test_constants_that_repeat_are_not_taken_for_random."""

Fingerprint = list[np.ndarray]
"""A few entries of each constant of a trace."""


def global_generators() -> tuple[object, ...]:
    """Return the states of the generators behind ``random`` and ``np.random``, without importing the latter."""
    in_numpy = pickle.dumps(np.random.get_state(legacy=False)) if "numpy.random" in sys.modules else None
    return random.getstate(), in_numpy


class Check:
    """Compares traces of one function, for the first function of a call and for any that moves a global generator."""

    def __init__(self) -> None:
        self._is_first, self._has_harmless_draws = True, False

    def require_repeatable(
        self, traces: Sequence[ClosedJaxpr], again: Callable[[bool], ClosedJaxpr], generators: tuple[object, ...]
    ) -> None:
        """Raise if the constants of a function differ from one trace to the next.

        Args:
            traces: Those that have been made anyway.
            again: Makes one more. Given ``True``, it traces what is under ``jit`` again too.
            generators: The :func:`global_generators` before the first trace.
        """
        is_first, self._is_first = self._is_first, False
        if generators != global_generators() and not self._has_harmless_draws:
            expected = _fingerprint(again(True))
            for _ in range(_COIN_FLIPS):
                generators = global_generators()
                if _differ(expected, _fingerprint(again(True))):
                    raise _impure()
                if generators == global_generators():  # it seeds the generator itself
                    break
            self._has_harmless_draws = True
        elif is_first:
            found = list(map(_fingerprint, traces[-2:]))
            digest = hashlib.blake2b(b"".join(x.tobytes() for x in found[-1]), digest_size=16).digest()
            kernel_cache.keep(("repeats", digest), lambda: _settle(found, again))


def _settle(found: list[Fingerprint], again: Callable[[bool], ClosedJaxpr]) -> None:
    """Trace until two in a row agree. A first trace may differ for good reasons, such as a table that it fills."""
    while len(found) < 2 or _differ(*found[-2:]):
        if len(found) == 4:
            raise _impure()
        found.append(_fingerprint(again(False)))


def _fingerprint(traced: ClosedJaxpr) -> Fingerprint:
    """JAX's own arrays are left out: they were made before the trace."""
    on_host = (x for x in written_in(traced, lambda *_: True) if isinstance(x, np.ndarray | np.generic | int | float))
    return [excerpt(np.asarray(x)) for x in on_host]


def _differ(one: Fingerprint, other: Fingerprint) -> bool:
    return len(one) != len(other) or not all(map(_agree, one, other))


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    if one.tobytes() == other.tobytes():
        return True
    if one.shape != other.shape or one.dtype.kind not in "fc":
        return False
    size = np.abs(one[np.isfinite(one)]).max(initial=0)
    return np.allclose(one, other, rtol=0, atol=_ROUNDING * size, equal_nan=True)


def _impure() -> ValueError:
    return ValueError(
        "two traces of the same function gave different constants, so it has randomness from outside the key, such as "
        "np.random or Python's random, or other state that changes. JAX would freeze one draw into every sample. Draw "
        "from the key with ml.random or jax.random, or declare inputs=; make any fixed random table outside the model"
    )
