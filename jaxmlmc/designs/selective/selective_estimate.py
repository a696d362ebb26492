"""The estimate of a run with selective refinement, from its crossings and its looks ahead."""

import dataclasses

import numpy as np

from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.selective.outcome_refiner import PILOT_STREAM, Refiner, codes_of, current_terms
from jaxmlmc.designs.selective.threshold_crossings import Crossings
from jaxmlmc.designs.telescope.index_set import PATIENCE
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.convergence_rates import Bias
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.stream_names import AHEAD
from jaxmlmc.stats.tallies import Tallies

LEAK_SHARE = 0.25
"""The share of the error that outcomes outside the bound may cause. It adds 3% to the RMSE."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SelectiveEstimate(Estimate):
    """An estimate whose terms are levels. All outcomes with that top level or a higher one are samples of a term.

    Attributes:
        crossings: The events that it rests on.
        top_level: The finest level in use, as the model numbers it.
        decay: The factor by which the error falls per level; 0 if the top level is exact.
        solve_cost: The cost of one solve on each level, and on the next if there is one.
        leaks: Whether errors beyond the bound cause a bias that matters.
        observed_bias: The bias that a look ahead has shown, beyond what the crossings suggest.
        escaped_bias: The bias that it has shown in outcomes which the bound had decided, and which no level will mend.
    """

    crossings: Crossings
    top_level: int
    decay: float
    solve_cost: np.ndarray
    leaks: bool
    observed_bias: np.ndarray
    escaped_bias: np.ndarray

    @property
    def has_finer_level(self) -> bool:
        """Whether the run may use a level past the top one."""
        return len(self.solve_cost) > len(self.terms)


def estimate_from(refiner: Refiner, tallies: Tallies, crossings: Crossings, error: np.ndarray) -> SelectiveEstimate:
    """Return the estimate from the crossings of the current terms, in a run that is heading for this ``error``."""
    terms = current_terms(tallies)
    top = len(terms) - 1
    solve_cost = np.array([refiner.cost(level) for level in range(min(top + 2, refiner.levels))])
    if refiner.model.measured:
        solve_cost = crossings.seconds_per_solve(np.array([tallies[name].spent for name in terms]), solve_cost)

    decay = refiner.bound.decay(top, codes_of(terms[-1]), tallies[PILOT_STREAM].moments)
    allowed_leak = LEAK_SHARE * error
    expected_bias = crossings.bias(decay) + np.minimum(crossings.leak, allowed_leak)  # No level cures a larger leak.
    observed_bias, escaped_bias = _bias_in_looks(refiner, tallies, crossings, expected_bias, allowed_leak)
    bias = Bias(
        size=np.maximum(expected_bias, observed_bias),
        least=crossings.bias(decay, discount=2.5),
        ratio=divide(1.0, decay, np.inf),
        stalled=crossings.is_stalled & (len(terms) >= PATIENCE and decay > 0),
    )
    variance = crossings.central_moment(2)
    kurtosis = divide(crossings.central_moment(4), variance**2)
    return SelectiveEstimate(
        terms=terms,
        levels=LevelStatistics(crossings.value, crossings.mean, variance, kurtosis, resolution=0 * expected_bias),
        value=crossings.value,
        variance=crossings.variance,
        count=crossings.count,
        cost=crossings.share_solved * solve_cost[: len(terms)],
        bias=bias,
        kurtosis=np.eye(len(terms), 1) * crossings.kurtosis,
        crossings=crossings,
        top_level=refiner.origin + top,
        decay=decay,
        solve_cost=solve_cost,
        leaks=bool((crossings.leak > allowed_leak).any()),
        observed_bias=observed_bias,
        escaped_bias=escaped_bias,
    )


def _bias_in_looks(
    refiner: Refiner, tallies: Tallies, crossings: Crossings, expected_bias: np.ndarray, allowed_leak: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``observed_bias`` and the ``escaped_bias`` of a :class:`SelectiveEstimate`."""
    observed = 0 * expected_bias
    escaped = 0 * expected_bias
    top_level = refiner.origin + len(crossings.count) - 1
    for name, tally in tallies.items():
        count = tally.moments.count
        if name.kind != AHEAD or count <= 1:
            continue
        (start,), (end,) = look_ahead.ends(name, 1)
        if start > top_level:
            continue
        move, decided_move = tally.moments.mean
        stderr, decided_stderr = np.sqrt(tally.moments.variance / count)
        if end > top_level:
            term = start - refiner.origin
            move_past_top = move - crossings.mean[term + 1 :].sum(0)
            noise = np.sqrt(4 * crossings.cautious_second_moment[term] / count) + crossings.unit / count
            observed = np.maximum(
                observed, look_ahead.unexplained_bias(move_past_top, stderr, noise, 1.5 * expected_bias)
            )
        leak_noise = np.sqrt(allowed_leak * crossings.unit / count)
        escaped = np.maximum(
            escaped, look_ahead.unexplained_bias(decided_move, decided_stderr, leak_noise, allowed_leak)
        )
    return np.where(escaped == 0, observed, 0), escaped if refiner.selective else np.zeros_like(escaped)
