"""Smoothing of a stochastic heat equation that is observed with noise at a few points.

Reference: Crisan, Houssineau and Jasra (2017), *Unbiased multi-index Monte Carlo*, section 4.3.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.argument_checks import one_of, positive
from jaxmlmc.common.types import Array
from jaxmlmc.model import Model
from jaxmlmc.random.draws import normal

_END, _NOISE, _GROWTH, _MODES = 0.25, 0.1, 0.5, 4
_OBSERVATIONS = (
    (0.5590, 0.8538, 0.9188, 0.5341),
    (0.1850, 0.4807, 0.4492, 0.3126),
    (0.0201, 0.2427, 0.2890, 0.3199),
    (0.1248, 0.2274, 0.0613, 0.2786),
    (-0.1138, 0.1433, 0.0909, -0.0102),
)


def spde_smoothing(*, sigma: float = 0.05, method: str = "conditioning", observations: Array = None) -> Model:
    """The integral over space and time of ``u``, given noisy values of it, where ``du = (u_xx + u / 2) dt + dW``.

    The domain is ``0 < x < 1`` and ``0 < t < 0.25``. Mode ``n`` of the sine series starts at ``1 / n``, and its noise
    has variance 0.1 per unit of time. Index ``(i, j)`` has ``4 * 2**i`` modes and ``2**j`` exponential Euler steps
    between observations. With the default data, the posterior mean is 0.08342766 at ``sigma=0.05``, 0.08367217 at 0.1
    and 0.08479989 at 0.2.

    Args:
        sigma: Standard deviation of the error of an observation.
        method: ``"conditioning"`` returns a draw from the index's own posterior, by Matheron's rule. ``"ratio"``
            returns ``(likelihood * integral, likelihood)`` of a prior path, for ``statistic="ratio"``. That needs
            ``sigma`` of about 0.1 or more, or else a few paths take all the weight.
        observations: A matrix. Its rows are equally spaced times, the last being 0.25, and its columns equally spaced
            inner points. By default, 5 times by 4 points of one simulated path.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> draw = ml.models.spde_smoothing().fn(jax.random.key(0), (1, 1))
        >>> bool(abs(draw - 0.0834) < 0.03)
        True
    """
    data = np.asarray(_OBSERVATIONS if observations is None else observations, float)
    if data.ndim != 2 or not data.size or not np.isfinite(data).all():
        raise ValueError(f"observations must be a finite matrix of times by points, got shape {data.shape}")
    method = one_of("method", method, ("conditioning", "ratio"))
    return _model(positive("sigma", sigma), method, tuple(map(tuple, data.tolist())))


@functools.lru_cache(maxsize=16)
def _model(sigma: float, method: str, observations: tuple[tuple[float, ...], ...]) -> Model:
    data = np.array(observations)

    def posterior(key: jax.Array, level: tuple[int, int]) -> jax.Array:
        """The prior integral, plus the gain times what separates the data from noisy observations of that path."""
        scheme = _Scheme.at(level, *data.shape)
        gain = scheme.gain(sigma)
        mean = scheme.integral.sum() + (gain * (data - scheme.states @ scheme.sensors)).sum()
        slope = scheme.integral_slope - np.einsum("kp,np,kns->ns", gain, scheme.sensors, scheme.state_slope)
        errors = normal(key, data.shape)
        return mean + ((slope * _noise(key, *slope.shape)).sum() - (sigma * gain * errors).sum())

    # Any constant that all indices share cancels in the ratio. This one keeps the likelihood near 1.
    shift = -_Scheme.at((2, 2), *data.shape).log_evidence(data, sigma)

    def weighted(key: jax.Array, level: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
        scheme = _Scheme.at(level, *data.shape)
        noise = _noise(key, *scheme.integral_slope.shape)
        states = (scheme.state_slope * noise[None]).sum(-1)
        interpolation_error = (
            data - scheme.states @ scheme.sensors - jnp.matmul(states, scheme.sensors, precision="highest")
        )
        likelihood = jnp.exp(shift - (interpolation_error**2).sum() / (2 * sigma**2))
        return likelihood * (scheme.integral.sum() + (scheme.integral_slope * noise).sum()), likelihood

    return Model(posterior if method == "conditioning" else weighted, ndim=2)


def _noise(key: jax.Array, modes: int, steps: int) -> jax.Array:
    """Standard normals, of which an index with fewer modes or steps gets the leading rows and columns."""
    return jax.vmap(lambda mode: normal(key, (steps,), index=mode))(jnp.arange(1, modes + 1))


class _Scheme(NamedTuple):
    """The steps of one index, multiplied out: they are linear in the noise, so no sample has to repeat them.

    Attributes:
        states: ``(times, modes)``, the modes at the observation times without noise.
        state_slope: ``(times, modes, steps)``, what each normal number adds to them.
        integral: ``(modes,)``, each mode's part of the integral without noise.
        integral_slope: ``(modes, steps)``, what each normal number adds to it.
        sensors: ``(modes, points)``, the eigenfunctions at the observed points.
    """

    states: np.ndarray
    state_slope: np.ndarray
    integral: np.ndarray
    integral_slope: np.ndarray
    sensors: np.ndarray

    @classmethod
    def at(cls, level: tuple[int, int], times: int, points: int) -> "_Scheme":
        """A step is ``u <- factor * u + kick``, the kick being the exact stochastic convolution over the step."""
        n = np.arange(1.0, _MODES * 2 ** level[0] + 1)[:, None]
        between = 2 ** level[1]
        steps, rate = times * between, (n * math.pi) ** 2
        dt = _END / steps
        factor = np.exp(-rate * dt) - _GROWTH * np.expm1(-rate * dt) / rate
        kick = np.sqrt(-_NOISE * np.expm1(-2 * rate * dt) / (2 * rate))

        # Column j: the response to a unit added to the state after j steps.
        lag = between * np.arange(1, times + 1)[:, None, None] - np.arange(steps + 1)
        states = np.where(lag >= 0, factor ** np.maximum(lag, 0), 0)
        # The integral over a step, given its two ends, is the trapezoid rule fitted to the mode's exponential.
        end = np.tanh(rate * dt / 2) / rate
        start = end + _GROWTH * (dt - 2 * end) / rate
        later = (start + end * factor) * (1 - factor ** np.arange(steps, -1, -1)) / (1 - factor)
        integral = (later + end * (np.arange(steps + 1) > 0)) * (n % 2) * 2 * math.sqrt(2) / (n * math.pi)

        slopes = (_on_bridge(kick * x[..., 1:], rate, times) for x in (states, integral))
        sensors = math.sqrt(2) * np.sin(n * math.pi * np.arange(1, points + 1) / (points + 1))
        return cls(states[..., 0] / n.T, next(slopes), integral[:, 0] / n[:, 0], next(slopes), sensors)

    def covariance(self, sigma: float) -> np.ndarray:
        """Of the observations, in row-major order."""
        modes = np.einsum("kns,lns->kln", self.state_slope, self.state_slope)
        size = len(self.states) * self.sensors.shape[1]
        signal = np.einsum("kln,np,nq->kplq", modes, self.sensors, self.sensors).reshape(size, size)
        return signal + sigma**2 * np.eye(size)

    def gain(self, sigma: float) -> np.ndarray:
        """The regression of the integral on the observations."""
        cross = np.einsum("kns,ns->kn", self.state_slope, self.integral_slope) @ self.sensors
        return np.linalg.solve(self.covariance(sigma), cross.ravel()).reshape(cross.shape)

    def log_evidence(self, data: np.ndarray, sigma: float) -> float:
        """The logarithm of the mean of ``exp(-misfit**2 / (2 sigma**2))``."""
        interpolation_error = (data - self.states @ self.sensors).ravel()
        covariance = self.covariance(sigma)
        return (
            -float(
                interpolation_error @ np.linalg.solve(covariance, interpolation_error)
                + np.linalg.slogdet(covariance / sigma**2)[1]
            )
            / 2
        )


def _on_bridge(slope: np.ndarray, rate: np.ndarray, coarsest: int) -> np.ndarray:
    """From slopes on the normalised kicks in time order, to slopes on normals ordered from coarse to fine.

    Two kicks ``a, b`` make the kick ``decay * a + b`` of a step twice as long. That and ``a - decay * b`` are a
    rotation of the pair, so each halving of the step needs one new normal number per step and keeps the old ones.
    """
    details = []
    while slope.shape[-1] > coarsest:
        decay = np.exp(-rate * _END / slope.shape[-1])
        a = slope[..., ::2]
        b = slope[..., 1::2]
        details.append((a - decay * b) / np.hypot(1, decay))
        slope = (decay * a + b) / np.hypot(1, decay)
    return np.concatenate([slope, *details[::-1]], axis=-1)
