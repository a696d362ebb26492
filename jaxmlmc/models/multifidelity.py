"""Problems for the multifidelity estimators, with known means and variances."""

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import cached

_INPUTS = 400
"""The number of inputs of the two problems in many dimensions."""


def _padded(leading: list[float], rest: float) -> np.ndarray:
    """Return a vector with a number for each input: the ``leading`` ones, and then ``rest`` for all others."""
    return np.r_[leading, np.full(_INPUTS - len(leading), rest)]


@cached
def sparse_linear() -> Model:
    """Return the model of ``w . x`` for 400 standard normal inputs. Its mean is 0 and its variance 1.3423.

    The weights are ``w = 1, 1/2, 1/5, 1/10, 1/20, 1/50`` and then ``1/100``. ``fn(x, 0)`` also takes a table of
    inputs, one run per row.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(50, 400))
        >>> sparse_linear().fn(x, 0).shape
        (50,)
    """
    weights = 1 / _padded([1, 2, 5, 10, 20, 50], 100)

    def fn(x: Array, level: int) -> Array:
        return (x * np.broadcast_to(weights, x.shape)).sum(-1)

    return Model(fn, inputs=Normal(shape=(_INPUTS,)), max_level=0)


@cached
def sobol_g() -> Model:
    """Return the model of Sobol's g function of 400 inputs. Its mean is 1 and its variance 0.1386271.

    It is the product of ``(|4 x - 2| + c) / (1 + c)`` over the inputs, which are uniform on (0, 1), with
    ``c = 1, 2, 5, 10, 20, 50, 100, 200`` and then 500. No linear function of ``x`` is correlated with it; one of
    ``|x - 0.5|`` is. ``fn(x, 0)`` also takes a table of inputs.
    """
    damping = 1 / (1 + _padded([1, 2, 5, 10, 20, 50, 100, 200], 500))

    def fn(x: Array, level: int) -> Array:
        factors = 1 + (abs(4 * x - 2) - 1) * np.broadcast_to(damping, x.shape)
        return factors.prod(-1)

    return Model(fn, inputs=Uniform(shape=(_INPUTS,)), max_level=0)


@cached
def polynomial_ensemble() -> Model:
    """Return the model of ``x**5``, with its cheaper stand-ins ``x**4`` to ``x``. Its mean is 1/6.

    The input ``x`` is uniform on (0, 1). Level ``l`` is ``x**(l + 1)`` and costs ``10**(l - 4)``. ``mfmc`` and
    ``mlblue`` take the five levels as their models, best first. The covariance of ``x**i`` and ``x**j`` is
    ``1 / (i + j + 1) - 1 / ((i + 1) (j + 1))``.
    """
    return Model(
        lambda x, level: x ** (level + 1),
        inputs=Uniform(),
        cost=lambda level: 10.0 ** (level - 4),
        max_level=4,
        refinement=10,
        exact_top=True,
    )
