"""The one place where a ``Result`` is built."""

from collections.abc import Sequence

import chex
import jax
import numpy as np

from jaxmlmc.common.output_layout import ComplexParts, Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.errors import warn
from jaxmlmc.result import Levels, Rates, Result
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.tallies import State

_BEFORE_A_WARNING = "\nwarning: "


def build_result(
    method: str,
    layout: Layout,
    summary: Summary,
    stop: Stop,
    cost: float,
    complex_parts: ComplexParts = "value",
    state: State | None = None,
) -> Result:
    """Return the result, in which the flat arrays of ``summary`` have the structure of ``layout``.

    ``complex_parts`` says how the real and the imaginary part of a complex output make one value: as a complex number,
    or as their sum, which is how they make a variance.
    """
    chex.assert_shape([summary.value, summary.stderr, summary.bias], (layout.size,))
    xp = namespace(summary.value)
    stderr = xp.where(xp.isnan(summary.value), np.nan, summary.stderr)
    bias = xp.where(xp.isnan(summary.value), np.nan, summary.bias)

    def averaged(flat: Array | float | None) -> PyTree:
        """Unravel a quantity that the two parts of a complex output share, unless it is one number or ``None``."""
        return flat if flat is None or isinstance(flat, float) or not np.ndim(flat) else layout.unravel(flat, "mean")

    levels, rates = summary.levels, summary.rates
    if levels is not None:
        mean = layout.unravel(levels.mean, complex_parts)
        levels = Levels(mean, layout.unravel(levels.variance, "sum"), averaged(levels.kurtosis), levels.cost)
    if rates is not None:
        rates = Rates(averaged(rates.alpha), averaged(rates.beta), rates.gamma)
    return summary.result_type(
        value=layout.unravel(summary.value, complex_parts),
        stderr=layout.unravel(stderr, "norm"),
        bias=layout.unravel(bias, "norm"),
        rmse=layout.unravel(xp.hypot(stderr, bias), "norm"),
        converged=stop.converged and not summary.failed_checks,
        message=_message(summary, stop),
        cost=cost,
        samples=tuple(float(count) if 0 < count < 1 else int(count) for count in summary.samples),
        method=method,
        levels=levels,
        rates=rates,
        rate=averaged(summary.rate),
        plan=summary.plan,
        details=summary.details,
        _degrees=averaged(summary.degrees),
        _labels=summary.labels,
        _bounds=summary.bounds,
        _state=state,
    )


def _message(summary: Summary, stop: Stop) -> str:
    """Return the reason for stopping, then the notes, then the warnings. Failed checks replace a claim of success."""
    if stop.converged and summary.failed_checks:
        reasons, warnings = summary.failed_checks, summary.warnings
    else:
        reasons, warnings = [stop.message], [*summary.warnings, *summary.failed_checks]
    return _BEFORE_A_WARNING.join(["; ".join([*reasons, *summary.notes]), *warnings])


def without_estimate(method: str, samples: Sequence[int], message: str, cost: float, state: State) -> Result:
    """Return a result of NaN, for a run that ended before it had an estimate. It can still be resumed."""
    unknown = np.full(1, np.nan)
    summary = Summary(value=unknown, stderr=unknown, bias=unknown, samples=samples)
    scalar = Layout.real(jax.tree.structure(0), [()])
    return build_result(method, scalar, summary, Stop(False, message), cost, state=state)


def warnings_of(result: Result) -> list[str]:
    """Return the warnings in a result's message, and before them the reason if it did not converge."""
    reason, *warnings = result.message.split(_BEFORE_A_WARNING)
    return warnings if result.converged else [reason, *warnings]


def announced(result: Result) -> Result:
    """Issue the result's warnings, and return it."""
    for message in warnings_of(result):
        warn(message)
    return result
