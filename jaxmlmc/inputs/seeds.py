"""The law of a seed, for a simulator that has a generator of its own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Shape
from jaxmlmc.inputs.law_base import normal_cdf

SEED_NUMBERS: Shape = (2,)
"""The shape of the uniform numbers behind one seed. In float32 each has only 23 bits, so it takes two."""
HOST_SEED_TYPE = np.uint32
"""The type of a black box's seeds in a batch. No other law has it, unless it lists values of this type."""
_HIGH_BITS = 16
"""The bits of a seed that the first uniform number gives."""
_LOW_BITS = 15
"""The bits of a seed that the second uniform number gives."""


@dataclasses.dataclass(frozen=True, eq=False)
class Seed:
    """A whole number in ``[0, 2**31)``, each as likely as any other, for a simulator with a generator of its own.

    The levels of one outcome get the same seed. They are coupled only if the simulator turns one seed into similar
    noise on all of them. A black box gets a Python ``int``, or an array if it is vectorised, and a traced model gets an
    ``int32``.

    Example:
        >>> import jax, numpy as np, jaxmlmc as ml
        >>> model = ml.blackbox(lambda seed, level: np.random.default_rng(seed).random(), inputs=ml.Seed(), max_level=0)
        >>> print(f"{ml.mlmc(model, jax.random.key(0), rmse=0.01).value:.1f}")
        0.5
    """

    def icdf(self, u: jax.typing.ArrayLike) -> jax.Array:
        """Return the quantiles at the probabilities ``u``."""
        scaled = jnp.asarray(u) * 2.0**_HIGH_BITS
        high = _leading_bits(jnp.asarray(u), _HIGH_BITS)
        return high * 2**_LOW_BITS + _leading_bits(scaled - high, _LOW_BITS)

    def _from_uniform(self, u: jax.Array) -> jax.Array:
        """Return the seed that the uniform numbers ``u``, of shape ``(..., 2)``, give.

        The arithmetic is exact, so every kernel finds the same seed. That would not hold for normal numbers, whose
        last bits depend on how the compiler fuses their operations.
        """
        return _leading_bits(u[..., 0], _HIGH_BITS) * 2**_LOW_BITS + _leading_bits(u[..., 1], _LOW_BITS)

    def _from_normal(self, z: jax.Array) -> jax.Array:
        return self._from_uniform(normal_cdf(z))


def plain_if_seed(value: np.ndarray | np.generic) -> np.ndarray | np.generic | int:
    """Return one call's seed as a Python ``int``, which ``random.seed`` needs, and any other input as it is."""
    return int(value) if value.ndim == 0 and value.dtype == HOST_SEED_TYPE else value


def _leading_bits(u: jax.Array, count: int) -> jax.Array:
    """Return the first ``count`` binary digits of numbers in ``[0, 1]``, as an integer."""
    return jnp.minimum(u * 2.0**count, 2.0**count - 1).astype(np.int32)
