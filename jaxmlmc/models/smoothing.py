"""Smoothing of a stochastic heat equation that is observed with noise at a few points.

Reference: Crisan, Houssineau and Jasra (2017), *Unbiased multi-index Monte Carlo*, section 4.3.
"""

import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.argument_checks import one_of, positive
from jaxmlmc.common.types import ArrayLike
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import cached
from jaxmlmc.random.draws import normal

SmoothingMethod: TypeAlias = Literal["conditioning", "ratio"]
"""The ways in which ``spde_smoothing`` takes the observations into account."""

_FINAL_TIME = 0.25
"""The time of the last observation."""
_NOISE_VARIANCE = 0.1
"""The variance of each mode's noise per unit of time."""
_GROWTH = 0.5
"""The coefficient of the linear term of the equation."""
_COARSEST_MODES = 4
"""The number of modes at index 0."""
_OBSERVATIONS = (
    (0.5590, 0.8538, 0.9188, 0.5341),
    (0.1850, 0.4807, 0.4492, 0.3126),
    (0.0201, 0.2427, 0.2890, 0.3199),
    (0.1248, 0.2274, 0.0613, 0.2786),
    (-0.1138, 0.1433, 0.0909, -0.0102),
)
"""The default data: 5 times by 4 points of one simulated path."""


def spde_smoothing(
    *, sigma: float = 0.05, method: SmoothingMethod = "conditioning", observations: ArrayLike | None = None
) -> Model:
    """Return the model of the integral of ``u`` over space and time, given noisy values of ``u``.

    The equation is ``du = (u_xx + u / 2) dt + dW``, for ``0 < x < 1`` and ``0 < t < 0.25``. Mode ``n`` of the sine
    series starts at ``1 / n``, and its noise has variance 0.1 per unit of time. Index ``(i, j)`` has ``4 * 2**i`` modes
    and ``2**j`` exponential Euler steps between observations. With the default data, the posterior mean is 0.08342766
    at ``sigma=0.05``, 0.08367217 at 0.1 and 0.08479989 at 0.2.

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
    one_of("method", method, get_args(SmoothingMethod))
    return _smoothing_model(positive("sigma", sigma), method, tuple(map(tuple, data.tolist())))


@cached
def _smoothing_model(sigma: float, method: SmoothingMethod, observations: tuple[tuple[float, ...], ...]) -> Model:
    """Return the model of :func:`spde_smoothing`, for arguments that have been checked and can be hashed."""
    data = np.array(observations)
    times, points = data.shape

    def posterior_draw(key: jax.Array, level: tuple[int, int]) -> jax.Array:
        """Return a draw of the integral given the data, by Matheron's rule.

        It is the integral of a prior path, plus the gain times what separates the data from noisy observations of that
        path. All of that is linear in the path's noise and in the errors of its observations.
        """
        scheme = _Scheme.at(level, times, points)
        gain = scheme.gain(sigma)
        mean = scheme.integral.sum() + (gain * scheme.mean_residual(data)).sum()
        slope = scheme.integral_slope - np.einsum("kp,np,kns->ns", gain, scheme.sensors, scheme.state_slope)
        errors = normal(key, data.shape)
        from_noise = (slope * _noise(key, *slope.shape)).sum()
        from_errors = (sigma * gain * errors).sum()
        return mean + (from_noise - from_errors)

    # Any constant factor that all indices share cancels in the ratio. This one keeps the likelihood near 1.
    log_factor = -_Scheme.at((2, 2), times, points).log_evidence(data, sigma)

    def weighted_prior_draw(key: jax.Array, level: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
        """Return ``(likelihood * integral, likelihood)`` of a prior path."""
        scheme = _Scheme.at(level, times, points)
        noise = _noise(key, *scheme.integral_slope.shape)
        state_noise = (scheme.state_slope * noise[None]).sum(-1)
        residual = scheme.mean_residual(data) - jnp.matmul(state_noise, scheme.sensors, precision="highest")
        likelihood = jnp.exp(log_factor - (residual**2).sum() / (2 * sigma**2))
        integral = scheme.integral.sum() + (scheme.integral_slope * noise).sum()
        return likelihood * integral, likelihood

    return Model(posterior_draw if method == "conditioning" else weighted_prior_draw, ndim=2)


def _noise(key: jax.Array, modes: int, steps: int) -> jax.Array:
    """Return standard normals ``(modes, steps)``. An index with fewer of either gets the leading rows and columns."""
    return jax.vmap(lambda mode: normal(key, (steps,), index=mode))(jnp.arange(1, modes + 1))


class _Scheme(NamedTuple):
    """The steps of one index, multiplied out: they are linear in the noise, so no sample has to repeat them.

    In the sums below, ``k`` and ``l`` are times, ``n`` is a mode, ``s`` a step, and ``p`` and ``q`` are points.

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
        """Return the scheme of an index, for observations at so many times and points.

        An exponential Euler step of a mode is ``u <- factor * u + kick``, where the *kick* is the exact stochastic
        convolution over the step. Mode ``n`` has the eigenfunction ``sqrt(2) sin(n pi x)``, and starts at ``1 / n``.
        """
        mode_level, time_level = level
        n = np.arange(1.0, _COARSEST_MODES * 2**mode_level + 1)[:, None]
        decay_rate = (n * math.pi) ** 2
        steps_between = 2**time_level
        steps = times * steps_between
        dt = _FINAL_TIME / steps
        factor = np.exp(-decay_rate * dt) - _GROWTH * np.expm1(-decay_rate * dt) / decay_rate
        kick_std = np.sqrt(-_NOISE_VARIANCE * np.expm1(-2 * decay_rate * dt) / (2 * decay_rate))

        # Column j of a response is the effect of a unit that is added to the mode after j steps. So column 0 carries
        # the initial value, and the others carry the kicks.
        lag = steps_between * np.arange(1, times + 1)[:, None, None] - np.arange(steps + 1)
        state_response = np.where(lag >= 0, factor ** np.maximum(lag, 0), 0)
        # The integral of an eigenfunction over space is 2 sqrt(2) / (n pi) for an odd n, and 0 for an even one.
        time_integral = _time_integral_response(decay_rate, factor, steps)
        integral_response = time_integral * (n % 2) * 2 * math.sqrt(2) / (n * math.pi)

        return cls(
            states=state_response[..., 0] / n.T,
            state_slope=_from_coarse_to_fine(kick_std * state_response[..., 1:], decay_rate, times),
            integral=integral_response[:, 0] / n[:, 0],
            integral_slope=_from_coarse_to_fine(kick_std * integral_response[..., 1:], decay_rate, times),
            sensors=math.sqrt(2) * np.sin(n * math.pi * np.arange(1, points + 1) / (points + 1)),
        )

    def mean_residual(self, data: np.ndarray) -> np.ndarray:
        """Return the data less their prior mean, of shape ``(times, points)``."""
        return data - self.states @ self.sensors

    def covariance(self, sigma: float) -> np.ndarray:
        """Return the covariance matrix of the observations, in row-major order, if their errors have this deviation."""
        of_modes = np.einsum("kns,lns->kln", self.state_slope, self.state_slope)
        size = len(self.states) * self.sensors.shape[1]
        of_signal = np.einsum("kln,np,nq->kplq", of_modes, self.sensors, self.sensors).reshape(size, size)
        return of_signal + sigma**2 * np.eye(size)

    def gain(self, sigma: float) -> np.ndarray:
        """Return the coefficients of the regression of the integral on the observations, as ``(times, points)``."""
        cross_covariance = np.einsum("kns,ns->kn", self.state_slope, self.integral_slope) @ self.sensors
        return np.linalg.solve(self.covariance(sigma), cross_covariance.ravel()).reshape(cross_covariance.shape)

    def log_evidence(self, data: np.ndarray, sigma: float) -> float:
        """Return the logarithm of the prior mean of the likelihood, ``exp(-|data - u|**2 / (2 sigma**2))``."""
        residual = self.mean_residual(data).ravel()
        covariance = self.covariance(sigma)
        squared_distance = residual @ np.linalg.solve(covariance, residual)
        log_determinant = np.linalg.slogdet(covariance / sigma**2).logabsdet
        return -float(squared_distance + log_determinant) / 2


def _time_integral_response(decay_rate: np.ndarray, factor: np.ndarray, steps: int) -> np.ndarray:
    """Return what a unit that is added to a mode after ``j`` steps adds to its integral over time.

    The result has the shape ``(modes, steps + 1)``, and the arrays that are given ``(modes, 1)``. The integral over a
    step, given its two ends, is the trapezoid rule fitted to the mode's exponential.
    """
    dt = _FINAL_TIME / steps
    weight_of_end = np.tanh(decay_rate * dt / 2) / decay_rate
    weight_of_start = weight_of_end + _GROWTH * (dt - 2 * weight_of_end) / decay_rate
    steps_left = np.arange(steps, -1, -1)
    from_later_steps = (weight_of_start + weight_of_end * factor) * (1 - factor**steps_left) / (1 - factor)
    from_own_step = np.where(np.arange(steps + 1) > 0, weight_of_end, 0)
    return from_later_steps + from_own_step


def _from_coarse_to_fine(slope: np.ndarray, decay_rate: np.ndarray, coarsest_steps: int) -> np.ndarray:
    """Turn slopes ``(..., modes, steps)`` on the normalised kicks in time order into slopes on nested normal numbers.

    Those are ordered from coarse to fine. Two kicks ``a, b`` make the kick ``decay * a + b`` of a step twice as long.
    That and ``a - decay * b`` are a rotation of the pair, so each halving of the step needs one new normal number per
    step and keeps the old ones.
    """
    details = []
    while slope.shape[-1] > coarsest_steps:
        decay = np.exp(-decay_rate * _FINAL_TIME / slope.shape[-1])
        a = slope[..., ::2]
        b = slope[..., 1::2]
        details.append((a - decay * b) / np.hypot(1, decay))
        slope = (decay * a + b) / np.hypot(1, decay)
    return np.concatenate([slope, *reversed(details)], axis=-1)
