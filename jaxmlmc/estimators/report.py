"""From a scheme's flat assessment to a ``Result``."""

from collections.abc import Sequence

import numpy as np

from jaxmlmc.estimators.telescope import Assessment, Telescope
from jaxmlmc.result import Levels, Rates, Result
from jaxmlmc.sampling.run import Stop
from jaxmlmc.stats.arrays import namespace
from jaxmlmc.stats.moments import Moments


def report(
    scheme: Telescope,
    assessment: Assessment,
    moments: Sequence[Moments],
    rates: Rates,
    spent: float,
    stop: Stop,
    cost: np.ndarray,
) -> Result:
    """``cost`` is that of one sample on each level, and ``spent`` that of the whole run."""
    layout, table, xp = scheme.layout, assessment.table, namespace(assessment.value)
    joined = scheme.statistic.complex_parts
    stderr, bias = (xp.where(xp.isnan(assessment.value), np.nan, x) for x in (assessment.stderr, assessment.bias.size))
    samples = tuple(int(n) for n in assessment.count)
    return scheme.result_type(
        layout.unravel(assessment.value, joined),
        *(layout.unravel(error, "norm") for error in (stderr, bias, xp.hypot(stderr, bias))),
        converged=stop.converged,
        message=stop.message,
        cost=spent,
        samples=samples,
        method=scheme.method,
        levels=Levels(
            layout.unravel(table.mean, joined),
            layout.unravel(table.variance, "sum"),
            layout.unravel(table.kurtosis, "mean"),
            cost,
        ),
        rates=Rates(layout.unravel(rates.alpha, "mean"), layout.unravel(rates.beta, "mean"), rates.gamma),
        rate=None if assessment.rate is None else layout.unravel(assessment.rate, "mean"),
        plan=scheme.plan(samples),
        details=scheme.details(moments),
        _degrees=layout.unravel(scheme.degrees(assessment), "mean"),
        _labels=scheme.labels(len(samples)),
    )
