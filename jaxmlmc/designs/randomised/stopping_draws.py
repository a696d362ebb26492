"""A run's draws of the stopping index ``N``, and the samples that they call for.

*Stops* are the numbers of draws that stop at each index, as an array with the shape of the law's masses.
"""

import numpy as np

from jaxmlmc.designs.randomised.sampling_schemes import IndependentSum
from jaxmlmc.designs.randomised.stopping_law import StoppingLaw
from jaxmlmc.stats import stopping_index
from jaxmlmc.stats.index_sets import ordered
from jaxmlmc.stats.stream_names import StreamKind, StreamName
from jaxmlmc.stats.tallies import Tallies, drawn

ALL_BUT_ROUNDING = 1 - 1e-12
"""A cost that is within this share of a budget stays within the budget however it is summed."""


class StoppingDraws:
    """The endless sequence of draws that a seed and a law fix.

    Attributes:
        safe_share: The share of what is left that one round may plan for. Seconds cannot be foreseen well.
        spare_name: The stream of the coarsest term's samples that use up what the draws leave of a budget.
    """

    def __init__(self, terms: IndependentSum, seed: list[int]) -> None:
        self.terms = terms
        self.seed = seed
        self.safe_share = 0.5 if terms.model.measured else ALL_BUT_ROUNDING
        self.spare_name = StreamName("spare", *terms.family.grid.zero)

    def counts(self, stops: np.ndarray, kind: StreamKind = "draw") -> dict[StreamName, float]:
        """Return the samples that these stops call for, in streams of the given kind."""
        counts = self.terms.stream_counts(stops)
        indices = ordered(map(tuple, np.argwhere(counts).tolist()))
        return {StreamName(kind, *index): int(counts[index]) for index in indices}

    def done(self, tallies: Tallies, law: StoppingLaw) -> np.ndarray | None:
        """Return the stops of the draws that the tallies hold, or ``None`` if some draws are not whole."""
        have = {name: tally.drawn for name, tally in tallies.items() if name.kind == "draw"}
        if self.terms.scheme == "coupled":
            draws = sum(have.values())
        else:
            draws = have.get(StreamName("draw", *self.terms.family.grid.zero), 0)
        stops = stopping_index.draw(law.masses, self.seed, lambda stops: stops.sum() <= draws)
        return stops if self.counts(stops) == have else None

    def extended(self, law: StoppingLaw, done: np.ndarray, max_draws: float, left: float) -> np.ndarray:
        """Return the stops of the longest start of the sequence that costs at most ``left`` more than those ``done``.

        It ends at the first draw that does not fit, since to skip a dear one would be a bias.
        """
        max_cost = law.cost_of(done) + left * self.safe_share
        return stopping_index.draw(
            law.masses, self.seed, lambda stops: stops.sum() <= max_draws and law.cost_of(stops) <= max_cost
        )

    def running_batch(self, tallies: Tallies, law: StoppingLaw, draws: float, left: float) -> dict[StreamName, float]:
        """Return the counts after so many fresh draws of the running form, whose samples are all pilots too.

        Draws that cost more than is ``left`` are taken out of the law, since that form is biased anyway.
        """
        max_cost = left * self.safe_share
        masses = np.where(law.draw_cost <= max_cost, law.masses, 0)
        if not masses.any():
            masses.flat[0] = 1
        seed = [*self.seed, int(law.forecast.estimate.count[0])]
        stops = stopping_index.draw(
            masses / masses.sum(), seed, lambda stops: stops.sum() <= max(draws, 1) and law.cost_of(stops) <= max_cost
        )
        return {name: drawn(tallies, name) + count for name, count in self.counts(stops, "pilot").items()}
