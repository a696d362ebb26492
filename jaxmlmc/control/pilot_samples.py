"""The first samples of a run, which are drawn before anything is known of what it will cost."""

import math

import numpy as np

from jaxmlmc.control.allocator import PILOT
from jaxmlmc.control.target import Target
from jaxmlmc.sampling.streams import Composite, Stream, plain_streams
from jaxmlmc.stats.level_choices import first_pilots

RARE_PILOT = 768
"""So many samples miss an event of 1% in one run of 2,000. Needed by ``test_an_event_of_one_percent_is_met``."""
FREE_OPERATIONS = 1.5e9
"""Work that takes about a twentieth of a second, so that three levels of it take less than one compilation. Needed by
``test_an_event_of_one_percent_is_met``."""


def rare_pilot(stream: Stream | Composite) -> float:
    """Return the samples that meet an event of 1%, if the program shows them to be as good as free, and otherwise 0."""
    parts = plain_streams(stream)
    if any(part.is_black_box for part in parts):
        return 0
    replicates = parts[0].points.replicates
    count = RARE_PILOT if replicates is None else 2 ** math.ceil(math.log2(RARE_PILOT / replicates))
    return count if count * sum(part.operations() for part in parts) <= FREE_OPERATIONS else 0


def first_counts(
    cost: np.ndarray,
    free: np.ndarray,
    target: Target,
    *,
    measured: bool,
    fewest: np.ndarray | int = 2,
    true_cost: np.ndarray | None = None,
) -> np.ndarray:
    """Return the pilots of a run's first terms. They take a quarter of any budget at most.

    Args:
        cost: What one sample of each term is charged.
        free: The samples of each term that are as good as free. They are drawn if a sixteenth of the budget pays.
        target: The run's target.
        measured: Whether a budget is in seconds. It then says nothing about ``cost``, and only makes the pilots small.
        fewest: The fewest samples of a term, unless the budget is too small for them.
        true_cost: The true cost of one sample of each term, where that is known to differ from what is charged.
    """
    counts = first_pilots(cost if true_cost is None else true_cost, fewest)
    with_free = np.maximum(counts, free)
    if target.budget is None or (not measured and 16 * (with_free @ cost) <= target.budget):
        return with_free
    if measured:
        budget = 2 * PILOT * cost.sum()
    else:
        budget = target.budget
        target.afford(2 * cost.sum(), f"the pilots, 2 samples on each of {len(cost)} levels")
    affordable_share = min(budget / 4 / (counts @ cost), 1)
    counts = np.maximum(np.floor(counts * affordable_share), 2)
    return counts if counts @ cost <= budget else np.full(len(cost), 2)
