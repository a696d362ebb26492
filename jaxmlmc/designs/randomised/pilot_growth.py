"""Where an unbiased run needs more pilots: further along an axis, or on the indices that its draws will use most."""

import numpy as np

from jaxmlmc.control import stop_reasons
from jaxmlmc.control.allocator import PILOT
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.designs.randomised.moment_forecast import is_inside
from jaxmlmc.designs.randomised.stopping_law import StoppingLaw, open_ended
from jaxmlmc.designs.telescope.index_grid import in_direction
from jaxmlmc.designs.telescope.index_set import PATIENCE, finest_level
from jaxmlmc.stats.cautious_variances import trusted_counts
from jaxmlmc.stats.index_sets import Index, below

PilotCounts = dict[Index, float]
"""The pilot samples that some indices should have in all."""

VISITS_FOR_A_PILOT = 96
"""An index gets a pilot once the run is expected to reach it this often, so that the pilot adds a sixth at most."""
CAUTION_WORTH_A_PILOT = 0.01
"""Caution about an index that adds this share to the variance is worth more pilots, if they are cheap."""
SETTLED_DEPTH = 5
"""The depth from which a slow rate is believed, since coarse levels are seldom asymptotic."""
STALLED_RATE = 0.25
"""Second moments that fall at a lower rate than this count as not falling."""
CAP_SHARE = 0.4
"""The share of the error that a cap may leave as bias while it can be raised. That is a sixth of the squared error."""


def deeper_pilots(law: StoppingLaw, error: np.ndarray) -> PilotCounts | Stop:
    """Return pilots along each axis, while it is unclear whether its rate allows a law, or a cap leaves too much bias.

    ``error`` is what the run is heading for. The run stops if an axis that leaves too much bias does not converge.
    """
    forecast = law.forecast
    index_set, grid = forecast.index_set, forecast.grid
    may_be_slow = forecast.is_slow(law.asked, caution=1.5)
    is_surely_slow = forecast.is_slow(law.asked, caution=-1.5)
    is_flat = forecast.log_fall < STALLED_RATE * forecast.log_refinement
    is_stalled = (is_flat | np.asarray(forecast.mean_decay.stalled)) & law.asked
    least_depth = 3 if grid.ndim == 1 else 1

    wanted: PilotCounts = {}
    for direction, depth in enumerate(forecast.depth.tolist()):
        is_within_law = depth < law.masses.shape[direction]
        is_too_biased = is_within_law and (_bias_of_cap(law, direction) > CAP_SHARE * error)[law.asked].any()
        has_waited_enough = depth >= PATIENCE - 1 and grid.model.max_level is None
        if is_too_biased and is_stalled[direction].any() and has_waited_enough:
            return stop_reasons.stalled(forecast.terms, is_stalled[direction], depth, in_direction(grid, direction))

        is_unsettled = may_be_slow[direction] and depth < SETTLED_DEPTH
        if may_be_slow[direction] and depth > 1:
            count = 4 * PILOT if is_unsettled or not is_surely_slow[direction] else PILOT
            for position in index_set.axes[direction][1:][-3:]:  # These are the last three corrections.
                wanted[index_set.indices[position]] = count
        max_depth = min(forecast.cost.shape[direction] - 1, finest_level(grid.model.refinement, None))
        if depth < max_depth and (is_too_biased or is_unsettled or depth < least_depth):
            wanted[index_set.next_on_axis(direction)] = 2 * PILOT if is_unsettled else PILOT
    return wanted


def _bias_of_cap(law: StoppingLaw, direction: int) -> np.ndarray:
    """Return the bias that the end of the law leaves in one direction alone."""
    forecast = law.forecast
    table = forecast.cost.shape
    is_summed = np.indices(table)[direction] < law.masses.shape[direction]
    is_this_direction = np.arange(len(table)) == direction
    return forecast.left_out(is_summed, open_ended(forecast.grid, table) & is_this_direction)


def wider_pilots(
    law: StoppingLaw, draws: float, drawn: dict[Index, int], cost_table: np.ndarray, tolerance: np.ndarray | None
) -> PilotCounts:
    """Return pilots on the indices that the run will use most. An index that would grow by little gets the count 0.

    Args:
        law: The law so far.
        draws: The number of draws that the run is expected to make.
        drawn: The pilot samples that each index has.
        cost_table: What each term adds to the cost of a draw, in nominal units.
        tolerance: The error that each component is allowed, or ``None`` if the user has fixed the number of draws. The
            pilots then need not measure the variance well, and only new indices get any.
    """
    survival = law.survival
    pilot_draws = 0.0 if tolerance is None else _best_pilot_draws(law, draws)
    counts = {index: pilot_draws * survival[index] if is_inside(index, survival.shape) else 0.0 for index in drawn}
    if tolerance is not None:
        for index in _with_doubtful_variance(law, draws, cost_table, tolerance):
            counts[index] = max(counts.get(index, 0), 4 * drawn.get(index, 0))
    wanted = {index: count if index in drawn and count > 1.5 * drawn[index] else 0.0 for index, count in counts.items()}

    trusted_draws = min(draws, 64 * pilot_draws) if pilot_draws else draws
    for index in map(tuple, np.argwhere(trusted_draws * survival >= VISITS_FOR_A_PILOT).tolist()):
        if index not in drawn and all(lower in drawn for lower in below(index)):
            wanted[index] = max(PILOT, pilot_draws * survival[index])
    return wanted


def _best_pilot_draws(law: StoppingLaw, draws: float) -> float:
    """Return the number of draws that the pilots should amount to.

    ``m`` pilot draws cost a share ``m / draws``, and the margin for their error a share of about ``m**-0.5``. The sum
    is least where ``m`` grows as ``draws**(2/3)``.
    """
    present = law.forecast.estimate.count[0]
    squared_error_of_one = (law.forecast.relative_error_of_variance(law.masses)[law.asked] ** 2).max() * present
    best = (max(squared_error_of_one, 1) * draws**2) ** (1 / 3)
    return min(best, draws / 4, 16 * present)


def _with_doubtful_variance(
    law: StoppingLaw, draws: float, cost_table: np.ndarray, tolerance: np.ndarray
) -> list[Index]:
    """Return the indices whose variance cannot be trusted, or whose caution costs more than four times the pilots."""
    forecast = law.forecast
    estimate = forecast.estimate
    matters = law.asked & (estimate.stderr > np.nan_to_num(tolerance / 100, posinf=0))
    kurtosis = np.asarray(estimate.levels.kurtosis)
    trusted = trusted_counts(estimate.variance, kurtosis, estimate.count, np.where(matters, 0, np.inf))
    share_of_caution = forecast.share_of_caution(law.masses)[:, matters].max(1, initial=0)
    doubtful = []
    for position, index in enumerate(estimate.index_set.indices):
        count = estimate.count[position]
        added_cost = 3 * count * forecast.terms.costs.of_term(index) * forecast.cost[index] / cost_table[index]
        least_share = max(CAUTION_WORTH_A_PILOT, 2 * added_cost / (draws * law.expected_cost))
        if trusted[position] > count or share_of_caution[position] > least_share:
            doubtful.append(index)
    return doubtful
