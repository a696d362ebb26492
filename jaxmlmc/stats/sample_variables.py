"""From the outputs of one sample to the variables that a stream accumulates for a statistic."""

from collections.abc import Sequence

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.several_statistics import Several


def term_variables(statistic: Estimand, corners: Sequence[Array], layout: Layout) -> list[Array]:
    """Return the variables of a term, each ``(m, batch)``, from the flat outputs at its ``corners``.

    With antithetic pairs, the features of each twin are taken first, and only then averaged. If the corners hold the
    pairs of several corrections, those corrections add up.
    """

    def of_corners(outputs: Sequence[Array]) -> list[Array]:
        features = [statistic.features(output, layout) for output in outputs]
        return statistic.accumulator.variables(features)

    if not statistic.traits.is_antithetic or len(corners) <= 2:
        return of_corners(corners)
    by_pair = [of_corners(corners[start : start + 2]) for start in range(0, len(corners), 2)]
    return [namespace(corners[0]).divide(sum(differences), 2) for differences in zip(*by_pair, strict=True)]


def unbounded_variables(statistic: Estimand, output: Array, layout: Layout) -> list[Array]:
    """Return the arrays, with the batch as their last axis, of which the error bar needs the ``finite_moment``."""
    if isinstance(statistic, Several):
        unbounded = [part for part, _ in statistic.placed_parts(layout) if part.traits.finite_moment]
        variables = [variable for part in unbounded for variable in unbounded_variables(part, output, layout)]
        return [namespace(output).concatenate(variables)]
    if statistic.traits.finite_moment > 2:
        return [output]
    return statistic.features(output, layout)
