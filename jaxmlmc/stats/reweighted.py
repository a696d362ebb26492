"""Any statistic that is a function of means, under a posterior: each mean becomes a ratio of two weighted means.

This is the multilevel ratio estimator of Scheichl, Stuart and Teckentrup (2017). A flat output ends with its
log-likelihood and the logarithm of its importance weight, and its *weight* ``w`` is the exponential of their sum. The
posterior mean of a feature ``f`` is ``c + E[(f - c) w] / E[w]`` for any ``c``. The denominator is the *normaliser*, and
is the last total of every column.
"""

import dataclasses

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.stats.accumulators import Means
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.estimand import Bounds, Estimand, Noise, Reading
from jaxmlmc.stats.knots import Knots
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.normal_mixture import thinned
from jaxmlmc.stats.statistic_checks import Checks

ENOUGH_EFFECTIVE_SAMPLES = 100
"""From this many effective samples on, the error bar of a posterior mean is trusted."""
HOPELESS_EFFICIENCY, SAMPLES_BEFORE_GIVING_UP = 2e-3, 2**13
"""A run without a budget stops if less than this share is effective, once it has so many samples."""
LARGEST_LOG_WEIGHT = 100.0
"""Weights are near 1. They are capped here so that a run whose search has failed can still report that."""


class Reweighted(Estimand):
    """A statistic under the posterior. It runs on the host only.

    Args:
        plain: The statistic, which must be a function of means.
        typical_output: A flat quantity in the bulk of the posterior. Its features are the ``c`` that is taken off all
            others, so that a large offset costs no precision.
    """

    def __init__(self, plain: Estimand, typical_output: np.ndarray | None) -> None:
        self.plain = plain
        self.name = plain.name
        self.traits = dataclasses.replace(plain.traits, min_samples=2, finite_moment=2, is_homogeneous=False)
        self.checks = _WeightChecks(plain.checks)
        self.knots = None if plain.knots is None else _PosteriorKnots(plain.knots)
        self._typical_output = typical_output
        self._output_layout: Layout | None = None

    @property
    def accumulator(self) -> Means:
        plain = self.plain.accumulator
        tracked = [feature for feature, _ in plain.products(1)]
        return _WeightedMeans(self, plain.feature_count + 1, [*tracked, plain.feature_count])

    def features(self, output: Array, layout: Layout) -> list[Array]:
        self._output_layout = layout
        weight = np.exp(np.minimum(output[-2] + output[-1], LARGEST_LOG_WEIGHT))
        plain = self.plain.features(output[:-2], layout)
        centred = (feature - centre[:, None] for feature, centre in zip(plain, self.centres(), strict=True))
        weighted = [np.where(weight == 0, 0, feature * weight) for feature in centred]
        return [*weighted, np.broadcast_to(weight, weighted[0].shape)]

    def centres(self) -> np.ndarray:
        """Return the features ``(c, m)`` of the typical output, under the present placement."""
        layout = self._output_layout
        assert layout is not None
        typical = np.zeros(layout.size) if self._typical_output is None else self._typical_output
        features = np.array(self.plain.features(typical[:, None], layout), float)[..., 0]
        return np.where(np.isfinite(features), features, 0)

    def centres_rounding(self) -> np.ndarray:
        """Return the error ``(c, m)`` that rounding an output causes in features as large as the :meth:`centres`."""
        assert self._output_layout is not None
        return np.abs(self.centres()) * self._output_layout.eps / 2

    def read(self, totals: Array, noise: Noise) -> Reading:
        """Read the plain statistic at the ratios, with the chain rule for its gradient and their covariance."""
        normaliser = totals[-1]
        ratios = divide(totals[:-1], normaliser[None])
        identity = np.broadcast_to(np.eye(len(ratios))[:, :, None], (len(ratios), *ratios.shape))
        jacobian = divide(np.concatenate([identity, -ratios[:, None]], axis=1), normaliser[None, None])
        noise_of_ratios = Noise(
            covariance=np.einsum("ikm,jkm->ijm", np.einsum("ijm,jkm->ikm", jacobian, noise.covariance), jacobian),
            finest_correction=np.einsum("ijm,jm->im", jacobian, noise.finest_correction),
            samples=noise.samples,
        )
        reading = self.plain.read(self.centres() + ratios, noise_of_ratios)
        return reading._replace(
            value=np.where(normaliser[None] == 0, np.nan, reading.value),
            gradient=np.einsum("pim,ijm->pjm", reading.gradient, jacobian),
        )

    def layout(self, layout: Layout) -> Layout:
        self._output_layout = layout
        return self.plain.layout(layout)

    def bounds(self, layout: Layout) -> Bounds | None:
        return self.plain.bounds(layout)

    def columns(self, layout: Layout) -> int:
        return self.plain.columns(layout)

    def select(self, layout: Layout) -> np.ndarray | slice:
        self._output_layout = layout
        return self.plain.select(layout)

    def prepare(self) -> None:
        self.plain.prepare()


def effective_samples(coarsest: Moments) -> float:
    """Return Kish's effective sample size ``n (E w)**2 / E w**2`` of the weights in a first term's moments."""
    mean = coarsest.mean[-1, 0]
    return float(coarsest.count * divide(mean**2, mean**2 + coarsest.variance[-1, 0]))


class _WeightedMeans(Means):
    """Means of centred features, whose rounding error is still that of the features before they were centred."""

    def __init__(self, statistic: Reweighted, feature_count: int, tracked: list[int]) -> None:
        super().__init__(feature_count, tracked)
        self._statistic = statistic

    def resolution(self, rounding: Array) -> Array:
        return rounding + np.pad(self._statistic.centres_rounding(), ((0, 1), (0, 0)))


class _PosteriorKnots(Knots):
    """The plain statistic's knots, placed from those outputs of a weighted pilot that stand for the posterior."""

    def __init__(self, plain: Knots) -> None:
        self._plain = plain
        self.pilot_size = plain.pilot_size

    @property
    def placement(self) -> Array | None:
        return self._plain.placement

    @placement.setter
    def placement(self, placement: Array | None) -> None:
        self._plain.placement = placement

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        kept = thinned(np.asarray(outputs[-2] + outputs[-1]))
        return self._plain.first_placement(outputs[:-2, kept], layout)


class _WeightChecks(Checks):
    """The plain statistic's checks of its value, and a check that enough samples carry the weight."""

    def __init__(self, plain: Checks) -> None:
        super().__init__(plain.fewest_samples)
        self._plain = plain
        self._enough = max(ENOUGH_EFFECTIVE_SAMPLES, plain.fewest_samples)

    def needed_samples(self, coarsest: Moments) -> float:
        effective = effective_samples(coarsest)
        return 1.1 * float(coarsest.count) * self._enough / effective if 0 < effective < self._enough else 0.0

    def too_few_samples(self, coarsest: Moments) -> list[str]:
        effective = effective_samples(coarsest)
        if effective >= ENOUGH_EFFECTIVE_SAMPLES:
            return []
        return [
            f"the posterior rests on {effective:.3g} effective samples out of {coarsest.count:.0f}, and an error bar "
            f"needs {ENOUGH_EFFECTIVE_SAMPLES}"
        ]

    def obstacle(self, coarsest: Moments) -> str | None:
        effective = effective_samples(coarsest)
        if coarsest.count < SAMPLES_BEFORE_GIVING_UP or effective >= HOPELESS_EFFICIENCY * coarsest.count:
            return None
        return f"the weights are so uneven that {coarsest.count:.0f} samples are worth only {effective:.3g}"

    def failed_checks(self, value: Array, layout: Layout) -> list[str]:
        return self._plain.failed_checks(value, layout)

    def warnings(self, value: Array, layout: Layout) -> list[str]:
        return self._plain.warnings(value, layout)

    def description(self) -> dict[str, PyTree]:
        return self._plain.description()

    def details(self, coarsest: Moments) -> dict[str, PyTree]:
        return self.description() | {"effective_samples": effective_samples(coarsest)}
