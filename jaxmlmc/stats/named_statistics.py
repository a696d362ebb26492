"""The statistics that a string names: the mean, a ratio, a variance and a covariance matrix."""

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.stats.accumulators import Covariances, Means, WeightedCovariance
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.estimand import Bounds, Estimand, Noise, Reading, Traits, require_real
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.statistic_checks import Checks

ENOUGH_EFFECTIVE_SAMPLES = 50
"""From this many effective samples of a denominator on, the delta method's error bar for a ratio holds."""
HOPELESS_EFFECTIVE_SAMPLES = 20
"""If ``SAMPLES_BEFORE_GIVING_UP`` samples hold fewer effective ones than this, more will not help."""
SAMPLES_BEFORE_GIVING_UP = 2**20
"""The samples after which a ratio with too few effective ones is given up."""

COVARIANCE_TRAITS = Traits(
    min_samples=2, kurtosis_factor=5.0, finite_moment=4, complex_parts="sum", is_homogeneous=True
)
"""The traits of a statistic that is made of sample covariances. A squared normal has kurtosis 15, five times 3."""


class _Total(Estimand):
    """A statistic whose value is its one total."""

    def read(self, totals: Array, noise: Noise) -> Reading:
        return Reading(value=totals, gradient=namespace(totals).ones_like(totals)[None])


class Mean(_Total):
    """The mean of each output component."""

    name = "mean"
    traits = Traits(is_homogeneous=True)

    def bounds(self, layout: Layout) -> Bounds:
        return tuple((0.0, 1.0) if dtype.kind == "b" else (-np.inf, np.inf) for dtype in layout.dtypes)


class WeightedMean(Mean):
    """The mean under importance sampling, where the last component of an output is the logarithm of its weight."""

    def features(self, output: Array, layout: Layout) -> list[Array]:
        return [output[:-1] * namespace(output).exp(output[-1])]


class _RatioChecks(Checks):
    """Checks that the mean of the denominator does not rest on a few large samples."""

    def needed_samples(self, coarsest: Moments) -> float:
        effective = _effective_samples(coarsest)
        if effective and self.too_few_samples(coarsest):
            return float(coarsest.count * ENOUGH_EFFECTIVE_SAMPLES / effective)
        return 0.0

    def too_few_samples(self, coarsest: Moments) -> list[str]:
        effective = _effective_samples(coarsest)
        if effective >= min(ENOUGH_EFFECTIVE_SAMPLES, float(coarsest.count) / 2):
            return []
        return [
            f"the denominator rests on an effective sample size of {effective:.3g} out of {coarsest.count:.0f}, too "
            "small to trust the ratio or its error bar; sample closer to where the denominator is large"
        ]

    def obstacle(self, coarsest: Moments) -> str | None:
        if coarsest.count >= SAMPLES_BEFORE_GIVING_UP and _effective_samples(coarsest) < HOPELESS_EFFECTIVE_SAMPLES:
            return "the effective sample size is too small to tell how many samples are needed"
        return None

    def details(self, coarsest: Moments) -> dict[str, PyTree]:
        return {"effective_samples": _effective_samples(coarsest)}


def _effective_samples(coarsest: Moments) -> float:
    """Return Kish's effective sample size ``n (E w)**2 / E w**2`` of the denominator ``w``, in its worst component."""
    mean = coarsest.mean[1]
    variance = coarsest.variance[1]
    return float(coarsest.count * np.min(divide(mean**2, mean**2 + variance)))


class Ratio(Estimand):
    """The mean of a numerator over the mean of a denominator. The model returns the two as a pair."""

    name = "ratio"
    traits = Traits(min_samples=2, is_homogeneous=True)
    accumulator = Means(2, tracked=(0, 1))
    checks = _RatioChecks()

    def features(self, output: Array, layout: Layout) -> list[Array]:
        size = self.layout(layout).size
        return [output[:size], namespace(output).broadcast_to(output[size:], output[:size].shape)]

    def read(self, totals: Array, noise: Noise) -> Reading:
        numerator, denominator = totals
        by_numerator = divide(1.0, denominator)
        by_denominator = -divide(divide(numerator, denominator), denominator)
        gradient = namespace(totals).stack([by_numerator, by_denominator])
        return Reading(divide(numerator, denominator, np.nan)[None], gradient[None])

    def layout(self, layout: Layout) -> Layout:
        """Return the layout of the numerator, or raise a ``ValueError`` if the output is not a suitable pair."""
        template = layout.unravel(np.zeros(layout.size))
        is_sequence = isinstance(template, tuple | list) or np.ndim(template) > 0
        if is_sequence and len(template) == 2 and not layout.is_complex[-1]:
            numerator, denominator = map(Layout.of, template)
            if denominator.size == 1 or numerator.matches(denominator):
                return numerator
        raise ValueError(
            'statistic="ratio" needs the output (numerator, denominator), the denominator being one real number or '
            f"shaped like the numerator; got {layout.describe()}"
        )


class _VarianceChecks(Checks):
    """Warns of a negative variance."""

    def warnings(self, value: Array, layout: Layout) -> list[str]:
        is_negative = value < 0
        if not is_negative.any():
            return []
        return [
            f"the estimated variance of {layout.names(is_negative)} is negative, as a sum of noisy corrections "
            "can be; it is left as it is, so ask for a tighter tolerance"
        ]


class Variance(_Total):
    """The variance of each output component."""

    name = "variance"
    traits = COVARIANCE_TRAITS
    accumulator = Covariances([WeightedCovariance(1.0, 0, 0)])
    checks = _VarianceChecks()

    def bounds(self, layout: Layout) -> Bounds:
        return ((0.0, np.inf),) * len(layout.shapes)


class _CovarianceChecks(Checks):
    """Warns of a covariance matrix that is indefinite by more than rounding explains."""

    def warnings(self, value: Array, layout: Layout) -> list[str]:
        matrix = value.reshape(layout.size, layout.size)
        scale = divide(1.0, np.sqrt(np.abs(np.diag(matrix))))
        least_eigenvalue = np.linalg.eigvalsh(matrix * scale * scale[:, None])[0]
        eps = layout.eps or float(np.finfo(np.float32).eps)
        if least_eigenvalue >= -100 * layout.size * eps:
            return []
        return [
            "the estimated covariance matrix is indefinite (its correlation matrix has eigenvalue "
            f"{least_eigenvalue:.2g}), as a sum of noisy corrections can be; it is left as it is, so clip it or ask "
            "for a tighter tolerance"
        ]


class Covariance(_Total):
    """The covariance matrix of all output components, in the order of ``jax.tree.leaves``.

    Each element of its upper triangle is a column.
    """

    name = "covariance"
    traits = COVARIANCE_TRAITS
    accumulator = Covariances([WeightedCovariance(1.0, 0, 1)])
    checks = _CovarianceChecks()

    def features(self, output: Array, layout: Layout) -> list[Array]:
        first, second = np.triu_indices(require_real(layout, self.name).size)
        return [output[first], output[second]]

    def layout(self, layout: Layout) -> Layout:
        return Layout.real(jax.tree.structure(0), [(layout.size, layout.size)])

    def columns(self, layout: Layout) -> int:
        return layout.size * (layout.size + 1) // 2

    def select(self, layout: Layout) -> np.ndarray:
        column = np.zeros((layout.size, layout.size), int)
        column[np.triu_indices(layout.size)] = np.arange(self.columns(layout))
        return np.maximum(column, column.T).ravel()


STATISTICS: dict[str, Estimand] = {each.name: each for each in (Mean(), Variance(), Covariance(), Ratio())}
"""The statistics that users can name by a string. All runs share these objects, so they must hold no knots."""
