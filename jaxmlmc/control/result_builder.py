"""The one place where a ``Result`` is built."""

from collections.abc import Sequence

import chex
import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.errors import warn
from jaxmlmc.result import Levels, Rates, Result
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.tallies import State

_WARNING = "\nwarning: "


def report(
    method: str,
    layout: Layout,
    found: Summary,
    stop: Stop,
    cost: float,
    kind: type[Result] = Result,
    complex_parts: str = "value",
    state: State | None = None,
) -> Result:
    """Gives the flat arrays of ``found`` the structure of ``layout``."""
    chex.assert_shape([found.value, found.stderr, found.bias], (layout.size,))
    xp, levels, rates = namespace(found.value), found.levels, found.rates
    stderr, bias = (xp.where(xp.isnan(found.value), np.nan, x) for x in (found.stderr, found.bias))
    is_denied = stop.converged and bool(found.failed_checks)
    message = "; ".join([*found.failed_checks, *found.notes] if is_denied else [stop.message, *found.notes])

    def averaged(flat: Array) -> PyTree:
        return layout.unravel(flat, "mean") if np.ndim(flat) else flat

    return kind(
        layout.unravel(found.value, complex_parts),
        *(layout.unravel(error, "norm") for error in (stderr, bias, xp.hypot(stderr, bias))),
        converged=stop.converged and not is_denied,
        message=_WARNING.join([message, *found.warnings, *(() if is_denied else found.failed_checks)]),
        cost=cost,
        samples=tuple(float(n) if 0 < n < 1 else int(n) for n in found.samples),
        method=method,
        levels=levels
        and Levels(
            layout.unravel(levels.mean, complex_parts),
            layout.unravel(levels.variance, "sum"),
            averaged(levels.kurtosis),
            levels.cost,
        ),
        rates=rates and Rates(averaged(rates.alpha), averaged(rates.beta), rates.gamma),
        rate=averaged(found.rate),
        plan=found.plan,
        details=found.details,
        _degrees=averaged(found.degrees),
        _labels=found.labels,
        _bounds=found.bounds,
        _state=state,
    )


def without_estimate(method: str, samples: Sequence[int], message: str, cost: float, state: State) -> Result:
    """For a run that ended before it could give one."""
    unknown = np.full(1, np.nan)
    found = Summary(value=unknown, stderr=unknown, bias=unknown, samples=samples)
    return report(method, Layout.real(jax.tree.structure(0), [()]), found, Stop(False, message), cost, state=state)


def warnings_of(result: Result) -> list[str]:
    """Its doubts, and before them the reason if it did not converge."""
    return result.message.split(_WARNING)[result.converged :]


def announced(result: Result) -> Result:
    for message in warnings_of(result):
        warn(message)
    return result
