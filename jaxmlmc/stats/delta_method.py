"""The delta method: from each term's correction to the totals, to its correction to the statistic."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.stats.accumulators import TermEstimate
from jaxmlmc.stats.array_namespace import namespace, quadratic_form
from jaxmlmc.stats.estimand import Estimand, LevelStatistics, Noise
from jaxmlmc.stats.moments import Moments


def level_statistics(
    statistic: Estimand, terms: Sequence[TermEstimate], counts: Sequence[Array], coarsest: Moments, layout: Layout
) -> LevelStatistics:
    """Linearise the statistic about the sum of the terms that have ``counts``.

    With ``g`` the gradient at that sum, a term with correction ``d`` and covariance ``S`` has the mean ``g d`` and the
    variance ``g S g'``. The first term takes the rest of the value, so that the means add up to it.

    Args:
        statistic: The statistic to read.
        terms: The corrections to its totals.
        counts: The samples of each term of the sum. Any further terms are linearised too, but are no part of the sum.
        coarsest: The moments of the first term, whose size gives the rounding error.
        layout: The layout of the model's output.
    """
    xp = namespace(coarsest.gram)
    selection = _cached_selection(statistic, layout) if xp is np else statistic.select(layout)
    accumulator = statistic.accumulator
    summed = len(counts)
    corrections = xp.asarray([term.estimate for term in terms])
    covariances = xp.asarray([term.covariance for term in terms])
    kurtosis = xp.asarray([term.kurtosis for term in terms])

    size = xp.abs(coarsest.mean) + xp.sqrt(xp.nan_to_num(coarsest.variance))
    rounding = accumulator.resolution(size * (layout.eps / 2))
    noise = Noise(
        covariance=(covariances[:summed] / xp.stack(counts)[:, None, None, None]).sum(0),
        finest_correction=corrections[summed - 1] if summed > 1 else 0 * corrections[0],
        samples=counts[0],
    )
    totals = accumulator.significant(corrections[:summed].sum(0), rounding)
    reading = statistic.read(totals, noise)

    variance = xp.maximum(quadratic_form(reading.gradient[None], covariances[:, None]), 0)
    finer_means = (reading.gradient[None] * corrections[1:, None]).sum(-2)
    first_mean = reading.value - finer_means[: summed - 1].sum(0)
    mean = xp.concatenate([first_mean[None], finer_means])
    resolution = (xp.abs(reading.gradient) * rounding[None]).sum(-2)

    def by_component(values: Array) -> Array:
        """Turn the last two axes, ``(p, m)``, into one for the components of the result."""
        return values.reshape(*values.shape[:-2], -1)[..., selection]

    return LevelStatistics(
        value=by_component(reading.value),
        mean=by_component(mean),
        variance=by_component(variance),
        kurtosis=by_component(xp.broadcast_to(kurtosis[:, None], mean.shape)),
        resolution=by_component(resolution),
        interpolation_error=by_component(reading.interpolation_error + xp.zeros_like(reading.value)),
        better_placement=reading.better_placement,
    )


@functools.lru_cache(maxsize=8)
def _cached_selection(statistic: Estimand, layout: Layout) -> np.ndarray | slice:
    """Return ``statistic.select(layout)``, for use on the host only.

    JAX remembers the type that it gave an index array, even after a change of precision, so it needs a new array.
    """
    return statistic.select(layout)
