"""The statistics that a string names: the mean, a ratio, a variance and a covariance matrix."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.estimand import Bounds, Estimand, LevelStatistics, TermEstimate, require_real, transform
from jaxmlmc.stats.moments import Moments, Products


class Ratio(Estimand):
    """The mean of a numerator over the mean of a denominator."""

    name, depth = "ratio", 2
    min_samples = 2
    _ENOUGH = 50  # effective samples, from which the delta method's error bar holds
    _DEGENERATE, _GIVE_UP = 20, 2**20  # with fewer effective samples than this, out of that many, more will not help

    def series(self, output: Array, layout: Layout) -> list[Array]:
        size = self.layout(layout).size
        return [output[:size], namespace(output).broadcast_to(output[size:], output[:size].shape)]

    def products(self, corners: int) -> Products:
        return (0, 0), (1, 1)

    def terms(self, moments: Moments, corners: int) -> TermEstimate:
        kurtosis = namespace(moments.gram).maximum(moments.kurtosis(0), moments.kurtosis(1))
        return TermEstimate(moments.mean, moments.covariance, kurtosis)

    def combine(self, total: Array) -> tuple[Array, Array]:
        top, bottom = total
        gradient = namespace(total).stack([divide(1.0, bottom), -divide(divide(top, bottom), bottom)])
        return divide(top, bottom, np.nan)[None], gradient[None]

    def layout(self, layout: Layout) -> Layout:
        template = layout.unravel(np.zeros(layout.size))
        is_pair = isinstance(template, tuple | list) or np.ndim(template) > 0
        if is_pair and len(template) == 2 and not layout.is_complex[-1]:
            top, bottom = map(Layout.of, template)
            if bottom.size == 1 or top.matches(bottom):
                return top
        raise ValueError(
            'statistic="ratio" needs the output (numerator, denominator), the denominator being one real number or '
            f"shaped like the numerator; got {layout.describe()}"
        )

    def bounds(self, layout: Layout) -> None:
        return None

    def effective_samples(self, coarsest: Moments) -> float:
        """Kish's effective sample size of the denominator at the coarsest level; the least over the entries."""
        mean, variance = coarsest.mean[1], coarsest.variance[1]
        return float(coarsest.count * np.min(divide(mean**2, mean**2 + variance)))

    def obstacle(self, coarsest: Moments) -> str | None:
        is_hopeless = coarsest.count >= self._GIVE_UP and self.effective_samples(coarsest) < self._DEGENERATE
        return "the effective sample size is too small to size the run from" if is_hopeless else None

    def details(self, coarsest: Moments) -> dict[str, float]:
        return {"effective_samples": self.effective_samples(coarsest)}

    def needed_samples(self, coarsest: Moments) -> float:
        effective = self.effective_samples(coarsest)
        return float(coarsest.count * self._ENOUGH / effective) if effective and self.too_few_samples(coarsest) else 0.0

    def too_few_samples(self, coarsest: Moments) -> list[str]:
        effective = self.effective_samples(coarsest)
        if effective >= min(self._ENOUGH, coarsest.count / 2):
            return []
        return [
            f"the denominator rests on an effective sample size of {effective:.3g} out of {coarsest.count:.0f}, too "
            "small to trust the ratio or its error bar; sample closer to where the denominator is large"
        ]


class Quadratic(Estimand):
    """Components that are sums of covariances between series.

    A correction is a signed sum of covariances over the corners. Written on the corners' sums and differences, as
    ``Var(fine) - Var(coarse) = Cov(fine - coarse, fine + coarse)`` is, it loses nothing to cancellation.
    """

    min_samples = 2
    tail = 5.0  # a squared normal has kurtosis 15
    finite_moment = 4
    complex_parts = "sum"
    components: tuple[tuple[tuple[float, int, int], ...], ...]
    """For each component, the terms ``(weight, i, j)`` of ``sum(weight * Cov(series[i], series[j]))``."""

    def variables(self, corners: Sequence[Array], layout: Layout) -> list[Array]:
        return [x for series in zip(*(self.series(c, layout) for c in corners), strict=True) for x in transform(series)]

    def products(self, corners: int) -> Products:
        pairs = {pair for row in self._weights(corners) for pair in row}
        return tuple(sorted(pairs | {(corners - 1, corners - 1)}))

    def terms(self, moments: Moments, corners: int) -> TermEstimate:
        """With the exact covariance of sample covariances, ``A / n + B / (n (n - 1))``."""
        a, b = np.array(moments.products).T
        weights = self.matrix(corners)
        sigma = moments.covariance
        n = moments.count
        crossed = sigma[a[:, None], a] * sigma[b[:, None], b] + sigma[a[:, None], b] * sigma[b[:, None], a]
        pairwise = divide(n * moments.product_covariance + crossed, n - 1, np.nan)
        half = (weights[:, :, None, None] * pairwise[None]).sum(1)
        covariance = (weights[None, :, :, None] * half[:, None]).sum(2)
        return TermEstimate((weights[:, :, None] * sigma[a, b][None]).sum(1), covariance, moments.kurtosis(corners - 1))

    def resolution(self, size: Array) -> Array:
        return namespace(size).stack(
            [sum(abs(w) * size[i] * size[j] for w, i, j in terms) for terms in self.components]
        )

    def matrix(self, corners: int) -> np.ndarray:
        """The components, from the covariances of the pairs in :meth:`products`."""
        pairs = self.products(corners)
        return np.array([[row.get(pair, 0.0) for pair in pairs] for row in self._weights(corners)])

    def _weights(self, corners: int) -> list[dict[tuple[int, int], float]]:
        rows: list[dict[tuple[int, int], float]] = [{} for _ in self.components]
        for row, terms in zip(rows, self.components, strict=True):
            for weight, i, j in terms:
                for s in range(corners):
                    first, second = sorted((i * corners + s, (j + 1) * corners - 1 - s))
                    row[first, second] = row.get((first, second), 0.0) + weight / corners
        return rows


class Variance(Quadratic):
    """The variance of each output."""

    name = "variance"
    components = (((1.0, 0, 0),),)

    def bounds(self, layout: Layout) -> Bounds:
        return ((0.0, np.inf),) * len(layout.shapes)

    def warnings(self, table: LevelStatistics, coarsest: Moments, layout: Layout) -> list[str]:
        if not (table.value < 0).any():
            return []
        return [
            f"the estimated variance of {layout.names(table.value < 0)} is negative, as a sum of noisy corrections "
            "can be; it is left as it is, so ask for a tighter tolerance"
        ]


class Covariance(Quadratic):
    """The covariance matrix of all outputs, in the order of ``jax.tree.leaves``."""

    name = "covariance"
    components = (((1.0, 0, 1),),)

    def bounds(self, layout: Layout) -> None:
        return None

    def series(self, output: Array, layout: Layout) -> list[Array]:
        return [output[index] for index in np.triu_indices(require_real(layout, self.name).size)]

    def select(self, layout: Layout) -> np.ndarray | slice:
        position = np.zeros((layout.size, layout.size), int)
        position[np.triu_indices(layout.size)] = np.arange(layout.size * (layout.size + 1) // 2)
        return np.maximum(position, position.T).ravel()

    def layout(self, layout: Layout) -> Layout:
        return Layout.real(jax.tree.structure(0), [(layout.size, layout.size)])

    def warnings(self, table: LevelStatistics, coarsest: Moments, layout: Layout) -> list[str]:
        matrix = table.value.reshape(layout.size, layout.size)
        scale = divide(1.0, np.sqrt(np.abs(np.diag(matrix))))
        least = np.linalg.eigvalsh(matrix * scale * scale[:, None])[0]
        if least >= -100 * layout.size * (layout.eps or float(np.finfo(np.float32).eps)):
            return []
        return [
            f"the estimated covariance matrix is indefinite (its correlation matrix has eigenvalue {least:.2g}), as a "
            "sum of noisy corrections can be; it is left as it is, so clip it or ask for a tighter tolerance"
        ]


STATISTICS = {statistic.name: statistic for statistic in (Estimand(), Variance(), Covariance(), Ratio())}
