"""The first half of an unbiased run: pilots, until the law of ``N`` and the number of draws are known."""

import math

import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.control import constant_outputs, stop_reasons
from jaxmlmc.control.allocator import PILOT
from jaxmlmc.control.guard import Allowance
from jaxmlmc.control.pilot_samples import first_counts, rare_pilot
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.randomised.moment_forecast import Forecast
from jaxmlmc.designs.randomised.sampling_schemes import IndependentSum
from jaxmlmc.designs.randomised.stopping_law import Law, given_law, open_ended
from jaxmlmc.designs.telescope import finer_levels
from jaxmlmc.designs.telescope.index_set import PATIENCE, finest_level
from jaxmlmc.stats.cautious_variances import trusted_counts
from jaxmlmc.stats.index_sets import Index, below, moved, ordered, simplex
from jaxmlmc.stats.level_choices import FIRST_SAMPLES
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import State, Tallies, spent

_FEWEST = 32  # draws in the smallest run, so that its mean is about normal
_BUSY = 96  # an index gets pilots once the run is expected to reach it this often, so that they add a sixth at most
_MARGIN = 2.0  # standard errors of the pilots' variance that the number of draws allows for
_PADDING = 0.01  # caution about an index that adds this share to the variance is worth more pilots, if they are cheap
_SETTLED = 5  # the depth from which a slow rate is believed, since coarse levels are seldom asymptotic
_FLAT = 0.25  # second moments that fall at a lower rate count as not falling
_CAP_SHARE = 0.4  # of the error, that a cap may leave as bias while it can be raised: a sixth of its square


class Pilots:
    """Decides which pilots to draw, and what they ask for. ``stopping`` is a family's name or the user's own law."""

    def __init__(self, terms: IndependentSum, target: Target, stopping: PyTree) -> None:
        self.terms, self.target, self.cost = terms, target, terms.cost_table()
        self.family = stopping if isinstance(stopping, str) else None
        self.given = self.family or given_law(stopping, terms.index_set, self.cost.shape)
        self.top = np.subtract(self.cost.shape, 1).tolist()
        self._laws: dict[tuple, Law] = {}

    @property
    def asked(self) -> np.ndarray:
        """The entries that the law is chosen for."""
        asked = np.isfinite(self.terms.tolerance(self.target, np.ones(self.terms.layout.size)))
        return asked | ~asked.any()

    def forecast(self, tallies: Tallies, words: tuple[str, ...]) -> Forecast:
        return Forecast(self.terms, tallies, words, self.cost, diagonal=self.family == "diagonal")

    def law(self, tallies: Tallies, words: tuple[str, ...], *, rough: bool = False) -> Law:
        """From the streams with these words, and from nothing else in the target than the outputs that it frees."""
        name = rough, *sorted((name, tally.drawn) for name, tally in tallies.items() if name.kind in words)
        if name not in self._laws:
            self._laws = {name: Law(self.forecast(tallies, words), self.given, self.asked, rough=rough)}
        return self._laws[name]

    def tolerance(self, value: np.ndarray) -> np.ndarray:
        tolerance = self.terms.tolerance(self.target, value)
        return np.where(tolerance > 0, tolerance, np.inf)

    def limit(self, law: Law) -> float:
        """The most that the run may spend."""
        return self.target.budget or stop_reasons.COST_LIMIT * law.price.flat[0]

    def draws(self, law: Law, tallies: Tallies, *, margin: float = _MARGIN) -> float:
        """The number that the target asks for."""
        if not self.target.has_tolerance:
            return int(self.target.samples) if self.target.samples else math.inf
        forecast = law.forecast
        size = np.abs(law.forecast.estimate.value)
        draws = 1e6
        tolerance = self.tolerance(np.maximum(size - margin * forecast.estimate.stderr, size / 2))
        # The guarded variance already holds half a standard error.
        safety = 1 + max(margin - 0.5, 0) * np.minimum(forecast.uncertainty(law.masses), 0.5)
        for _ in range(2):
            bias = law.bias(forecast, draws, self.limit(law) - on_pilots(tallies))
            # Pilots overstate the bias of a cap, so they may give it half of the squared error at most.
            room = np.maximum(tolerance**2 - bias**2, tolerance**2 / 2)
            room = np.where(bias < tolerance, room, np.maximum(tolerance, bias / 2) ** 2)
            variance = self.target.pool(self.terms.layout, tolerance, safety * forecast.variance(law.masses, draws))
            draws = max(float((variance / room).max()), _FEWEST)
        return math.ceil(draws)

    def more(self, tallies: Tallies, words: tuple[str, ...], *, rough: bool) -> Counts | Stop:
        """None if the law and the number of draws are known well enough."""
        if any(StreamName("pilot", *index) not in tallies for index in simplex(2, self.top)):
            return self._first()
        law = self.law(tallies, words, rough=rough)
        target = self.target
        origin = self.terms.index_set.indices[0]
        forecast = law.forecast
        left = (target.budget or math.inf) - spent(tallies)
        draws = max(min(self.draws(law, tallies, margin=0), left / law.expected_cost), 1)
        if target.has_tolerance and (
            stop := stop_reasons.out_of_reach(self.terms, target, forecast.estimate, spent(tallies))
        ):
            return stop
        drawn = {name.numbers: tally.drawn for name, tally in tallies.items() if name.kind == "pilot"}
        if isinstance(deeper := self._deeper(law, draws), Stop):
            return deeper
        wider = self._wider(law, draws, drawn)
        wanted = deeper | {at: max(deeper.get(at, 0), n) for at, n in wider.items() if at in drawn or at not in deeper}
        if target.has_tolerance:
            search = constant_outputs.search_size(
                self.terms, forecast.estimate, self.tolerance(forecast.estimate.value)
            )
            wanted[origin] = max(wanted[origin], min(search, 4 * drawn[origin]))

        extra = {index: math.ceil(n) - drawn.get(index, 0) for index, n in wanted.items() if n > drawn.get(index, 0)}
        if target.budget is not None:  # pilots take a quarter of it at most
            price = forecast.cost.flat[0] / self.cost.flat[0] * sum(n * self.terms.cost(at) for at, n in extra.items())
            share = min((target.budget / 4 - on_pilots(tallies)) / max(price, 1e-300), 1)
            extra = {index: int(n * share) for index, n in extra.items() if share >= 0.25}
        counts = {
            StreamName("pilot", *at): drawn.get(at, 0) + n for at, n in extra.items() if n >= (1 if at in drawn else 4)
        }
        return counts or self._look_ahead(law, tallies, draws)

    def _look_ahead(self, law: Law, tallies: Tallies, draws: float) -> Counts:
        """Before the law is fixed, since it would give next to no probability to levels that seem to add nothing."""
        if self.target.samples is not None or law.forecast.index_set.ndim != (self.terms.model.model.ndim or 1):
            return {}
        estimate = finer_levels.with_observed_bias(self.terms.tabulator, law.forecast.estimate, tallies)
        pilots = sum(count * law.forecast.cost[name.numbers] for name, count in self._first().items())
        left = (self.target.budget or math.inf) / 3 - spent(tallies)
        for direction in estimate.observed_bias:
            index = moved(estimate.index_set.indices[0], direction, len(estimate.index_set.axes[direction]))
            if index[direction] <= self.top[direction] and PILOT * law.forecast.cost[index] < left:
                return {StreamName("pilot", *index): PILOT}
        most = min(max(pilots, draws * law.expected_cost / 10), left)
        guard = finer_levels.FinerLevels(self.terms.difference, self.terms.true_cost)
        request = guard.request(estimate, State({}, tallies), Allowance(most, min(pilots / 2, left)))
        return request.counts if request else {}

    def _first(self) -> Counts:
        indices = ordered(simplex(2, self.top))
        measured = self.terms.model.measured
        costs = np.array(list(map(self.terms.cost, indices)))
        if not measured:
            self.target.afford(2 * (costs.sum() + costs[0]), f"2 pilots on each of {len(costs)} indices, and 2 samples")
        is_dear = self.terms.true_cost({}).is_dear
        least = np.array(
            [0 if is_dear else rare_pilot(self.terms.stream(StreamName("pilot", *index))) for index in indices]
        )
        # The law of N rests on the rates that these pilots show, so even the dearest get enough to show one.
        fewest = np.maximum(np.ceil(FIRST_SAMPLES * np.sqrt(costs[0] / costs)), PILOT)
        counts = first_counts(costs, least, self.target, measured=measured, fewest=fewest)
        return {StreamName("pilot", *index): count for index, count in zip(indices, counts, strict=True)}

    def _wider(self, law: Law, draws: float, drawn: dict[Index, int]) -> dict[Index, float]:
        """Pilot counts on the indices that the run will use most.

        ``m`` pilot draws cost a share ``m / draws``, and the margin for their error a share of about ``m**-0.5``. The
        sum is least where ``m`` grows as ``draws**(2/3)``.
        """
        forecast = law.forecast
        estimate = law.forecast.estimate
        reach = law.reach
        size = 0.0
        if self.target.samples is None:
            noise = (forecast.uncertainty(law.masses)[self.asked] ** 2).max() * estimate.count[0]
            size = min((max(noise, 1) * draws**2) ** (1 / 3), draws / 4, 16 * estimate.count[0])
        counts = {at: size * reach[at] if np.less(at, reach.shape).all() else 0.0 for at in drawn}
        if self.target.samples is None:
            matters = self.asked & (estimate.stderr > np.nan_to_num(self.tolerance(estimate.value) / 100, posinf=0))
            trusted = trusted_counts(
                estimate.variance, estimate.levels.kurtosis, estimate.count, np.where(matters, 0, np.inf)
            )
            padding = forecast.padding(law.masses)[:, matters].max(1, initial=0)
            for at, enough, count, share in zip(
                estimate.index_set.indices, trusted, estimate.count, padding, strict=True
            ):
                price = 3 * count * self.terms.cost(at) * forecast.cost[at] / self.cost[at]
                if enough > count or share > max(_PADDING, 2 * price / (draws * law.expected_cost)):
                    counts[at] = max(counts.get(at, 0), 4 * drawn.get(at, 0))
        wanted = {at: n if n > 1.5 * drawn.get(at, math.inf) else 0.0 for at, n in counts.items()}
        for at in map(tuple, np.argwhere(min(draws, 64 * size or draws) * reach >= _BUSY).tolist()):
            if at not in drawn and all(index in drawn for index in below(at)):
                wanted[at] = max(PILOT, size * reach[at])
        return wanted

    def _deeper(self, law: Law, draws: float) -> dict[Index, float] | Stop:
        """Pilots along an axis: while it is unclear whether its rate allows a law, or a cap leaves too much bias."""
        forecast = law.forecast
        index_set = law.forecast.index_set
        wanted = dict[Index, float]()
        error = np.sqrt(forecast.variance(law.masses, draws) / draws)
        if self.target.has_tolerance:
            error = self.tolerance(forecast.estimate.value)
        may_be_slow, is_slow = (forecast.slow(self.asked, caution=caution) for caution in (1.5, -1.5))
        stalled = (forecast.decay.stalled | (forecast.fall < _FLAT * forecast.unit)) & self.asked
        beyond = open_ended(index_set, self.cost.shape)
        directions = np.arange(index_set.ndim)
        for i, (depth, end) in enumerate(zip(forecast.depth.tolist(), law.masses.shape, strict=True)):
            bias = forecast.left_out(np.indices(self.cost.shape)[i] < end, beyond & (directions == i))
            too_biased = depth < end and (bias > _CAP_SHARE * error)[self.asked].any()
            if too_biased and stalled[i].any() and depth >= PATIENCE - 1 and index_set.model.max_level is None:
                return stop_reasons.stalled(self.terms, stalled[i], depth, index_set.where(i))
            is_early = may_be_slow[i] and depth < _SETTLED
            if may_be_slow[i] and depth > 1:
                last = [index_set.indices[row] for row in index_set.axes[i][1:][-3:]]
                wanted |= dict.fromkeys(last, 4 * PILOT if is_early or not is_slow[i] else PILOT)
            can_follow = depth < min(self.top[i], finest_level(index_set.model.refinement, None))
            if can_follow and (too_biased or is_early or depth < (3 if index_set.ndim == 1 else 1)):
                wanted[moved(index_set.indices[0], i, depth + 1)] = 2 * PILOT if is_early else PILOT
        return wanted


def on_pilots(tallies: Tallies) -> float:
    return float(sum(tally.spent for name, tally in tallies.items() if name.kind in ("pilot", AHEAD)))
