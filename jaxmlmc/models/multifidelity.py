"""Problems for the multifidelity estimators, with known means and variances."""

import functools

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.model import Model

_INPUTS = 400


def _padded(leading: list[float], rest: float) -> np.ndarray:
    return np.r_[leading, np.full(_INPUTS - len(leading), rest)]


@functools.cache
def sparse_linear() -> Model:
    """``w . x`` for 400 standard normal inputs, with ``w = 1, 1/2, 1/5, 1/10, 1/20, 1/50`` and then ``1/100``.

    The mean is 0 and the variance 1.3423. ``fn(x, 0)`` also takes a table of inputs, one run per row.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(50, 400))
        >>> sparse_linear().fn(x, 0).shape
        (50,)
    """
    weights = 1 / _padded([1, 2, 5, 10, 20, 50], 100)

    def fn(x: Array, level: int) -> Array:
        return (x * np.broadcast_to(weights, x.shape)).sum(-1)

    return Model(fn, inputs=Normal(shape=(_INPUTS,)), max_level=0)


@functools.cache
def sobol_g() -> Model:
    """Sobol's g function: the product of ``(|4 x - 2| + c) / (1 + c)`` over 400 inputs, uniform on (0, 1).

    With ``c = 1, 2, 5, 10, 20, 50, 100, 200`` and then 500, the mean is 1 and the variance 0.1386271. No linear
    function of ``x`` is correlated with it; one of ``|x - 0.5|`` is. ``fn(x, 0)`` also takes a table of inputs.
    """
    damping = 1 / (1 + _padded([1, 2, 5, 10, 20, 50, 100, 200], 500))

    def fn(x: Array, level: int) -> Array:
        return (1 + (abs(4 * x - 2) - 1) * np.broadcast_to(damping, x.shape)).prod(-1)

    return Model(fn, inputs=Uniform(shape=(_INPUTS,)), max_level=0)


@functools.cache
def polynomial_ensemble() -> Model:
    """``x**5``, with ``x`` uniform on (0, 1), and its cheaper stand-ins ``x**4`` to ``x``. The mean is 1/6.

    Level ``l`` is ``x**(l + 1)`` and costs ``10**(l - 4)``. ``mfmc`` and ``mlblue`` take the five levels as their
    models, best first. The covariance of ``x**i`` and ``x**j`` is ``1 / (i + j + 1) - 1 / ((i + 1) (j + 1))``.
    """
    return Model(
        lambda x, level: x ** (level + 1),
        inputs=Uniform(),
        cost=lambda level: 10.0 ** (level - 4),
        max_level=4,
        refinement=10,
        exact_top=True,
    )
