"""The first half of an unbiased run: pilots, until the law of ``N`` and the number of draws are known."""

import math
from collections.abc import Hashable

import numpy as np

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.control import constant_outputs, stop_reasons
from jaxmlmc.control.allocator import PILOT
from jaxmlmc.control.design import allowed_error
from jaxmlmc.control.guard import Allowance
from jaxmlmc.control.pilot_samples import first_counts, rare_pilot
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.randomised.moment_forecast import Forecast, last_index
from jaxmlmc.designs.randomised.pilot_growth import PilotCounts, deeper_pilots, wider_pilots
from jaxmlmc.designs.randomised.sampling_schemes import IndependentSum
from jaxmlmc.designs.randomised.stopping_law import Masses, StoppingLaw, SurvivalFunction, given_law
from jaxmlmc.designs.telescope import finer_levels
from jaxmlmc.stats.index_sets import Index, ordered, simplex
from jaxmlmc.stats.level_choices import FIRST_SAMPLES
from jaxmlmc.stats.stopping_index import LawFamily
from jaxmlmc.stats.stream_names import AHEAD, StreamKind, StreamName
from jaxmlmc.stats.tallies import State, Tallies, spent

FEWEST_DRAWS = 32
"""The draws in the smallest run, so that its mean is about normal."""
MARGIN = 2.0
"""The number of draws allows for so many standard errors of what the pilots have measured."""


class UnbiasedPilots:
    """Decides which pilots to draw, and what law and how many draws they ask for.

    Attributes:
        terms: The scheme that samples the terms.
        target: The run's target.
        cost_table: What each term adds to the cost of a draw, in nominal units.
        stopping: The family in which to find the best law, or the masses of the user's own.
    """

    def __init__(self, terms: IndependentSum, target: Target, stopping: LawFamily | SurvivalFunction | Masses) -> None:
        self.terms = terms
        self.target = target
        self.cost_table = terms.cost_table()
        self.stopping: LawFamily | np.ndarray
        if isinstance(stopping, str):
            self.stopping = stopping
        else:
            self.stopping = given_law(stopping, terms.family.grid, self.cost_table.shape)
        self._first_indices = ordered(simplex(2, last_index(self.cost_table.shape)))
        self._last_law: dict[Hashable, StoppingLaw] = {}

    @property
    def asked(self) -> np.ndarray:
        """Marks the components that the law is chosen for: those that have a tolerance, or all if none has."""
        has_tolerance = np.isfinite(allowed_error(self.terms, self.target, np.ones(self.terms.layout.size)))
        return has_tolerance if has_tolerance.any() else ~has_tolerance

    def forecast(self, tallies: Tallies, kinds: tuple[StreamKind, ...]) -> Forecast:
        """Return the moments of all terms, from the streams of these kinds."""
        is_diagonal = isinstance(self.stopping, str) and self.stopping == "diagonal"
        return Forecast(self.terms, tallies, kinds, self.cost_table, diagonal=is_diagonal)

    def law(self, tallies: Tallies, kinds: tuple[StreamKind, ...], *, rough: bool = False) -> StoppingLaw:
        """Return the law for the streams of these kinds. With ``rough``, only closed forms are tried.

        It depends on nothing in the target but which components are asked for. The last law is cached.
        """
        key = rough, *sorted((name, tally.drawn) for name, tally in tallies.items() if name.kind in kinds)
        if key not in self._last_law:
            self._last_law = {key: StoppingLaw(self.forecast(tallies, kinds), self.stopping, self.asked, rough=rough)}
        return self._last_law[key]

    def cost_limit(self, law: StoppingLaw) -> float:
        """Return the most that the run may spend."""
        return self.target.budget or stop_reasons.COST_LIMIT * law.draw_cost.flat[0]

    def draws(self, law: StoppingLaw, tallies: Tallies, *, margin: float = MARGIN) -> float:
        """Return the number of draws that the target asks for, which is infinite under a budget alone.

        For a tolerance it is ``variance / (tolerance**2 - bias**2)``, with a ``margin`` of so many standard errors.
        """
        if not self.target.has_tolerance:
            return math.inf if self.target.samples is None else whole("samples", self.target.samples)
        forecast = law.forecast
        size = np.abs(forecast.estimate.value)
        tolerance = self._tolerance(np.maximum(size - margin * forecast.estimate.stderr, size / 2))
        # The cautious variance already holds half a standard error.
        safety = 1 + max(margin - 0.5, 0) * np.minimum(forecast.relative_error_of_variance(law.masses), 0.5)
        draws = 1e6
        for _ in range(2):  # The bias and the variance depend a little on the number of draws.
            bias = law.bias(forecast, draws, self.cost_limit(law) - spent_on_pilots(tallies))
            # Pilots overstate the bias of a cap, so they may give it half of the squared error at most.
            allowed_variance = np.maximum(tolerance**2 - bias**2, tolerance**2 / 2)
            allowed_variance = np.where(bias < tolerance, allowed_variance, np.maximum(tolerance, bias / 2) ** 2)
            variance = self.target.pool(self.terms.layout, tolerance, safety * forecast.variance(law.masses, draws))
            draws = max(float((variance / allowed_variance).max()), FEWEST_DRAWS)
        return math.ceil(draws)

    def next_counts(self, tallies: Tallies, kinds: tuple[StreamKind, ...], *, rough: bool) -> Counts | Stop:
        """Return the next pilots, or no counts if the law and the number of draws are known well enough."""
        if any(_pilot_name(index) not in tallies for index in self._first_indices):
            return self._first_counts()
        law = self.law(tallies, kinds, rough=rough)
        estimate = law.forecast.estimate
        left = (self.target.budget or math.inf) - spent(tallies)
        expected_draws = max(min(self.draws(law, tallies, margin=0), left / law.expected_cost), 1)
        if self.target.has_tolerance:
            stop = stop_reasons.out_of_reach(self.terms, self.target, estimate, spent(tallies))
            if stop:
                return stop

        drawn = {name.numbers: tally.drawn for name, tally in tallies.items() if name.kind == "pilot"}
        wanted = self._wanted_counts(law, expected_draws, drawn)
        if isinstance(wanted, Stop):
            return wanted
        extra = {at: math.ceil(count) - drawn.get(at, 0) for at, count in wanted.items() if count > drawn.get(at, 0)}
        counts = {}
        for index, count in self._within_budget(extra, law.forecast, tallies).items():
            fewest = 1 if index in drawn else 4
            if count >= fewest:
                counts[_pilot_name(index)] = drawn.get(index, 0) + count
        return counts or self._look_ahead(law, tallies, expected_draws)

    def _tolerance(self, value: np.ndarray) -> np.ndarray:
        """Return the error that each component is allowed, which is infinite where a relative one sees only 0."""
        tolerance = allowed_error(self.terms, self.target, value)
        return np.where(tolerance > 0, tolerance, np.inf)

    def _first_counts(self) -> Counts:
        """Return the first pilots, on the indices of total degree 2 or less."""
        names = [_pilot_name(index) for index in self._first_indices]
        costs = np.array([self.terms.costs.of_term(index) for index in self._first_indices])
        measured = self.terms.model.measured
        if not measured:
            self.target.afford(2 * (costs.sum() + costs[0]), f"2 pilots on each of {len(costs)} indices, and 2 samples")
        is_dear = self.terms.costs.learned({}).is_dear
        free = np.array([0 if is_dear else rare_pilot(self.terms.stream(name)) for name in names])
        # The law of N rests on the rates that these pilots show, so even the dearest get enough to show one.
        fewest = np.maximum(np.ceil(FIRST_SAMPLES * np.sqrt(costs[0] / costs)), PILOT)
        counts = first_counts(costs, free, self.target, measured=measured, fewest=fewest)
        return dict(zip(names, counts, strict=True))

    def _wanted_counts(self, law: StoppingLaw, draws: float, drawn: dict[Index, int]) -> PilotCounts | Stop:
        """Return the pilots that a run of so many draws should have at each index, if there were no budget."""
        estimate = law.forecast.estimate
        tolerance = self._tolerance(estimate.value)
        if self.target.has_tolerance:
            final_error = tolerance
        else:
            final_error = np.sqrt(law.forecast.variance(law.masses, draws) / draws)
        wanted = deeper_pilots(law, final_error)
        if isinstance(wanted, Stop):
            return wanted
        wider = wider_pilots(law, draws, drawn, self.cost_table, tolerance if self.target.samples is None else None)
        for index, count in wider.items():
            if index in drawn or index not in wanted:
                wanted[index] = max(wanted.get(index, 0), count)
        if self.target.has_tolerance:
            zero = law.forecast.grid.zero
            search = constant_outputs.search_size(self.terms, estimate, tolerance)
            wanted[zero] = max(wanted[zero], min(search, 4 * drawn[zero]))
        return wanted

    def _within_budget(self, extra: dict[Index, int], forecast: Forecast, tallies: Tallies) -> dict[Index, int]:
        """Cut further samples down, so that all pilots take a quarter of any budget at most.

        None are left if less than a quarter of them can be paid for.
        """
        if self.target.budget is None:
            return extra
        nominal_cost = sum(count * self.terms.costs.of_term(index) for index, count in extra.items())
        cost = forecast.cost.flat[0] / self.cost_table.flat[0] * nominal_cost
        share = min((self.target.budget / 4 - spent_on_pilots(tallies)) / max(cost, 1e-300), 1)
        return {index: int(count * share) for index, count in extra.items()} if share >= 0.25 else {}

    def _look_ahead(self, law: StoppingLaw, tallies: Tallies, draws: float) -> Counts:
        """Return a look past the finest pilots, or the next pilot in a direction where a look has found a bias.

        It comes before the law is fixed, which would give next to no probability to levels that seem to add nothing.
        """
        forecast = law.forecast
        follows_models_axes = forecast.grid.ndim == (forecast.grid.model.ndim or 1)
        if self.target.samples is not None or not follows_models_axes:
            return {}
        estimate = finer_levels.with_observed_bias(self.terms.tabulator, forecast.estimate, tallies)
        first_cost = sum(count * forecast.cost[name.numbers] for name, count in self._first_counts().items())
        left = (self.target.budget or math.inf) / 3 - spent(tallies)
        for direction in estimate.observed_bias:
            index = estimate.index_set.next_on_axis(direction)
            if index[direction] < forecast.cost.shape[direction] and PILOT * forecast.cost[index] < left:
                return {_pilot_name(index): PILOT}
        allowance = Allowance(
            left=min(max(first_cost, draws * law.expected_cost / 10), left), usual=min(first_cost / 2, left)
        )
        guard = finer_levels.FinerLevels(self.terms.streams.difference, self.terms.costs.learned)
        request = guard.request(estimate, State({}, tallies), allowance)
        return request.counts if request else {}


def _pilot_name(index: Index) -> StreamName:
    return StreamName("pilot", *index)


def is_pilot_or_look(name: StreamName) -> bool:
    """Return whether a stream belongs to the first half of a run, which chooses the law."""
    return name.kind in ("pilot", AHEAD)


def spent_on_pilots(tallies: Tallies) -> float:
    """Return the cost of the pilots and the looks ahead."""
    return spent({name: tally for name, tally in tallies.items() if is_pilot_or_look(name)})
