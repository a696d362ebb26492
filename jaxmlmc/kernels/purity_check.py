"""Finds randomness that does not come from the key. Tracing would freeze one draw of it into every sample."""

import hashlib
import pickle
import random
import sys
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxmlmc.kernels import kernel_cache
from jaxmlmc.kernels.traced_constants import constants_in, excerpt

_COIN_FLIPS = 20
"""A function that draws from a global generator is traced this often before its draws are taken to be unused, since a
draw may have only two values. Needed by test_randomness_from_outside_the_key_is_named."""
_MOST_TRACES = 4
"""Any other function is impure if no two in a row of this many traces agree."""
_RELATIVE_TOLERANCE = 1e-4
"""Constants that agree to this share of their size are the same, since threaded linear algebra does not repeat to the
last bit. Needed by test_constants_that_repeat_are_not_taken_for_random."""

Fingerprint = list[np.ndarray]
"""A few entries of each constant of a trace."""
TraceAgain = Callable[[bool], ClosedJaxpr]
"""Makes one more trace of a function. Given ``True``, it traces what is under ``jit`` again too."""


def global_generator_states() -> tuple[object, ...]:
    """Return the states of the generators behind ``random`` and ``np.random``, without importing the latter."""
    in_numpy = pickle.dumps(np.random.get_state(legacy=False)) if "numpy.random" in sys.modules else None
    return random.getstate(), in_numpy


class PurityCheck:
    """Compares traces of one function, for the first function of a call and for any that moves a global generator."""

    def __init__(self) -> None:
        self._is_first = True
        self._has_harmless_draws = False

    def require_repeatable(
        self, traces: Sequence[ClosedJaxpr], trace_again: TraceAgain, generators: tuple[object, ...]
    ) -> None:
        """Raise if the constants of a function differ from one trace to the next.

        Args:
            traces: The traces that have been made anyway.
            generators: The :func:`global_generator_states` before the first trace.
        """
        is_first = self._is_first
        self._is_first = False
        if generators != global_generator_states() and not self._has_harmless_draws:
            _require_harmless_draws(trace_again)
            self._has_harmless_draws = True
        elif is_first:
            fingerprints = list(map(_fingerprint, traces[-2:]))
            # Constants that have been seen to repeat in an earlier call need no further trace.
            digest = hashlib.blake2b(b"".join(x.tobytes() for x in fingerprints[-1]), digest_size=16).digest()
            kernel_cache.keep(("repeats", digest), lambda: _require_two_that_agree(fingerprints, trace_again))


def _require_harmless_draws(trace_again: TraceAgain) -> None:
    """Raise if what a function draws from a global generator changes its constants."""
    expected = _fingerprint(trace_again(True))  # True has the code under jit traced again too.
    for _ in range(_COIN_FLIPS):
        generators = global_generator_states()
        if _differ(expected, _fingerprint(trace_again(True))):
            raise _impurity_error()
        if generators == global_generator_states():  # The function seeds the generator itself.
            return


def _require_two_that_agree(fingerprints: list[Fingerprint], trace_again: TraceAgain) -> None:
    """Trace until two in a row agree, or raise. A first trace may differ for a good reason, such as filling a table."""
    while len(fingerprints) < 2 or _differ(fingerprints[-2], fingerprints[-1]):
        if len(fingerprints) == _MOST_TRACES:
            raise _impurity_error()
        fingerprints.append(_fingerprint(trace_again(False)))


def _fingerprint(traced: ClosedJaxpr) -> Fingerprint:
    """Return excerpts of the constants on the host. JAX's own arrays are left out: they were made before the trace."""
    constants = constants_in(traced, lambda *_: True)
    return [excerpt(np.asarray(x)) for x in constants if isinstance(x, np.ndarray | np.generic | int | float)]


def _differ(one: Fingerprint, other: Fingerprint) -> bool:
    return len(one) != len(other) or not all(map(_agree, one, other))


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two excerpts have the same bits, or are floats that differ only by rounding."""
    if one.tobytes() == other.tobytes():
        return True
    if one.shape != other.shape or one.dtype.kind not in "fc":
        return False
    size = np.abs(one[np.isfinite(one)]).max(initial=0)
    return np.allclose(one, other, rtol=0, atol=_RELATIVE_TOLERANCE * size, equal_nan=True)


def _impurity_error() -> ValueError:
    return ValueError(
        "two traces of the same function gave different constants, so it has randomness from outside the key, such as "
        "np.random or Python's random, or other state that changes. JAX would freeze one draw into every sample. Draw "
        "from the key with ml.random or jax.random, or declare inputs=; make any fixed random table outside the model"
    )
