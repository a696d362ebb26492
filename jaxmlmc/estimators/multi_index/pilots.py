"""The first half of an unbiased run: pilots, until the law of ``N`` and the number of draws are known."""

import hashlib
import math
from typing import Any

import jax
import numpy as np

from jaxmlmc.estimators import constants
from jaxmlmc.estimators.control import PATIENCE, Controller, pilot_counts
from jaxmlmc.estimators.multi_index.design import Design, given_law, open_ended
from jaxmlmc.estimators.multi_index.forecast import Forecast
from jaxmlmc.estimators.multi_index.sums import IndependentSum
from jaxmlmc.estimators.target import COST_LIMIT, Target
from jaxmlmc.estimators.telescope import FINEST
from jaxmlmc.sampling.run import Run, Stop
from jaxmlmc.state import Name, Tallies, spent
from jaxmlmc.stats.guards import trusted_counts
from jaxmlmc.stats.index_sets import Index, below, moved, ordered, simplex

EVERY = ("pilot", "draw", "spare")
"""The words of the streams: pilots, the draws of the estimate, and coarsest samples that use up a budget."""
FEWEST = 32
"""Draws in the smallest run."""
_PILOT, _BUSY = 16, 96  # an index gets this many pilots once the run is expected to reach it that often
_MARGIN = 2.0  # standard errors of the pilots' variance that the number of draws allows for
_PADDING = 0.01  # caution about an index that adds this share to the variance is worth more pilots, if they are cheap
_SETTLED = 5  # the depth from which a slow rate is believed
_FLAT = 0.25  # second moments that fall at a lower rate count as not falling
_CAP_SHARE = 0.4  # of the error, that a cap may leave as bias while it can be raised


class Pilots:
    """Decides which pilots to draw, and what they ask for. ``law`` is a family's name or the user's own law."""

    def __init__(self, run: Run, scheme: IndependentSum, target: Target, law: Any, seed: list[int], kind: str) -> None:
        self.scheme, self.target, self.args, self.seed, self.stream = scheme, target, run.args, seed, scheme.stream
        self.cost = scheme.cost_table()
        self.family = law if isinstance(law, str) else None
        self.law = self.family or given_law(law, scheme, self.cost.shape)
        self.top = np.subtract(self.cost.shape, 1).tolist()
        self.first = self.first_pilots()
        self._designs: dict[Any, Design] = {}
        scheme.evaluator.prepare(scheme.level(0))
        if scheme.evaluator.has_layout:
            scheme.tolerance(target, np.ones(scheme.layout.size))
        freed = [np.isinf(leaf).tolist() for leaf in jax.tree.leaves((target.rmse, target.rtol))]
        self.settings = {
            "method": "unbiased",
            "statistic": scheme.statistic.name,
            "scheme": kind,
            "stopping": self.family or hashlib.blake2b(np.float32(self.law).tobytes(), digest_size=8).hexdigest(),
            "max_level": str(scheme.model.max_level),
            "running": False,
            "set of outputs freed by inf": str(freed) if any(map(np.any, freed)) else "",
        }

    def first_pilots(self) -> dict[Name, int]:
        indices, target = ordered(simplex(2, self.top)), self.target
        costs = np.array([self.scheme.cost_at(index) for index in indices])
        measured = self.scheme.evaluator.measured
        if target.budget is not None and not measured:
            target.afford(2 * costs.sum() + 2 * costs[0], f"2 pilots on each of {len(indices)} indices, and 2 samples")
        counts = pilot_counts(costs, target, measured=measured)
        return {("pilot", *index): int(n) for index, n in zip(indices, counts, strict=True)}

    @property
    def asked(self) -> np.ndarray:
        """The entries that the law is chosen for."""
        size = self.scheme.layout.size
        asked = np.isfinite(self.scheme.tolerance(self.target, np.ones(size)))
        return asked if asked.any() else np.ones(size, bool)

    def forecast(self, tallies: Tallies, words: tuple[str, ...] = EVERY) -> Forecast:
        return Forecast(self.scheme, tallies, words, self.cost, diagonal=self.family == "diagonal")

    def design(self, tallies: Tallies, *, rough: bool = False) -> Design:
        """From the pilots, and from nothing else in the target than the outputs that it frees."""
        name = rough, *sorted((name, tally.drawn) for name, tally in tallies.items() if name[0] == "pilot")
        if name not in self._designs:
            self._designs = {name: Design(self.forecast(tallies, ("pilot",)), self.law, self.asked, rough=rough)}
        return self._designs[name]

    def tolerance(self, forecast: Forecast) -> np.ndarray:
        tolerance = self.scheme.tolerance(self.target, forecast.now.value)
        return np.where(tolerance > 0, tolerance, np.inf)

    def limit(self, design: Design) -> float:
        """The most that the run may spend."""
        return self.target.budget or COST_LIMIT * design.price.flat[0]

    def needed(self, design: Design, forecast: Forecast, tallies: Tallies, *, margin: float = _MARGIN) -> float:
        """The number of draws that the target asks for."""
        if self.target.samples is not None:
            return self.target.counts(2)[0]
        if not self.target.has_tolerance:
            return math.inf
        tolerance, draws = self.tolerance(forecast), 1e6
        if self.target.rtol is not None and margin:
            low = np.maximum(np.abs(forecast.now.value) - margin * forecast.now.stderr, np.abs(forecast.now.value) / 2)
            tolerance = np.minimum(tolerance, np.where(low > 0, self.scheme.tolerance(self.target, low), np.inf))
        # The guarded variance already holds half a standard error.
        safety = 1 + max(margin - 0.5, 0) * np.minimum(forecast.uncertainty(design.masses), 0.5)
        # Pilots overstate the bias of a cap, so they may give it half of the squared error at most.
        least = 0.5 if forecast is design.forecast else 0.1
        for _ in range(2):
            bias = design.bias(forecast, draws, self.limit(design) - on_pilots(tallies))
            room = np.maximum(tolerance**2 - bias**2, least * tolerance**2)
            room = np.where(bias < tolerance, room, np.maximum(tolerance, bias / 2) ** 2)
            draws = max(float((safety * forecast.variance(design.masses, draws) / room).max()), FEWEST)
        return math.ceil(draws)

    def pilots(self, tallies: Tallies, design: Design) -> dict[Name, int] | Stop:
        """More pilots, or none if the law and the number of draws are known well enough."""
        forecast, now = design.forecast, design.forecast.now
        left = (self.target.budget or math.inf) - spent(tallies)
        draws = max(min(self.needed(design, forecast, tallies, margin=0), left / design.expected_cost), 1)
        if stop := self.out_of_reach(design, forecast, tallies):
            return stop
        drawn = {name[1:]: tally.drawn for name, tally in tallies.items() if name[0] == "pilot"}
        wanted = self.deeper(design, draws, drawn)
        if isinstance(wanted, Stop):
            return wanted
        wanted = {index: max(wanted.get(index, 0), n) for index, n in self.wider(design, draws, drawn).items()} | {
            index: n for index, n in wanted.items() if index not in drawn
        }
        if self.target.has_tolerance:
            origin = self.scheme.indices[0]
            search = constants.search_size(forecast.scheme, now, self.tolerance(forecast), self.args)
            wanted[origin] = max(wanted[origin], min(search, 4 * drawn[origin]))

        extra = {index: math.ceil(n) - drawn.get(index, 0) for index, n in wanted.items() if n > drawn.get(index, 0)}
        if self.target.budget is not None:
            pace = forecast.cost.flat[0] / self.cost.flat[0]
            price = pace * sum(n * self.scheme.cost_at(index) for index, n in extra.items())
            share = min((self.target.budget / 4 - on_pilots(tallies)) / max(price, 1e-300), 1)
            extra = {index: int(n * share) for index, n in extra.items() if share >= 0.25}
        extra = {index: n for index, n in extra.items() if n >= (1 if index in drawn else 4)}
        return {("pilot", *index): drawn.get(index, 0) + n for index, n in extra.items()}

    def wider(self, design: Design, draws: float, drawn: dict[Index, int]) -> dict[Index, float]:
        """Pilot counts on the indices that the run will use most.

        ``m`` pilot draws cost a share ``m / draws``, and the margin for their error a share of about ``m**-0.5``. The
        sum is least where ``m`` grows as ``draws**(2/3)``.
        """
        forecast, now, reach = design.forecast, design.forecast.now, design.reach
        size = 0.0
        if self.target.samples is None:
            noise = (forecast.uncertainty(design.masses)[self.asked] ** 2).max() * now.count[0]
            size = min((max(noise, 1) * draws**2) ** (1 / 3), draws / 4, 16 * now.count[0])
        counts = {at: size * reach[at] if np.less(at, reach.shape).all() else 0.0 for at in drawn}
        if self.target.samples is None:
            matters = self.asked & (now.stderr > np.nan_to_num(self.tolerance(forecast) / 100, posinf=0))
            trusted = trusted_counts(now.variance[:, matters], now.table.kurtosis[:, matters], now.count)
            padding = forecast.padding(design.masses)[:, matters].max(1, initial=0)
            for at, enough, count, share in zip(forecast.scheme.indices, trusted, now.count, padding, strict=True):
                price = 3 * count * self.scheme.cost_at(at) * forecast.cost[at] / self.cost[at]
                if enough > count or share > max(_PADDING, 2 * price / (draws * design.expected_cost)):
                    counts[at] = max(counts.get(at, 0), 4 * drawn.get(at, 0))
        wanted = {at: n if n > 1.5 * drawn.get(at, math.inf) else 0.0 for at, n in counts.items()}
        for at in map(tuple, np.argwhere(min(draws, 64 * size or draws) * reach >= _BUSY).tolist()):
            if at not in drawn and all(index in drawn for index in below(at)):
                wanted[at] = max(_PILOT, size * reach[at])
        return wanted

    def deeper(self, design: Design, draws: float, drawn: dict[Index, int]) -> dict[Index, float] | Stop:
        """Pilots along an axis: while it is unclear whether its rate allows a law, or a cap leaves too much bias."""
        forecast, scheme, wanted = design.forecast, design.forecast.scheme, dict[Index, float]()
        error = np.sqrt(forecast.variance(design.masses, draws) / draws)
        if self.target.has_tolerance:
            error = self.tolerance(forecast)
        unsure, beyond = forecast.slow(self.asked, caution=1.5), open_ended(scheme, self.cost.shape)
        surely_slow = forecast.slow(self.asked, caution=-1.5)
        stalled = (forecast.decay.stalled | (forecast.fall < _FLAT * forecast.unit))[:, self.asked].any(1)
        for i, (depth, end) in enumerate(zip(forecast.depth.tolist(), design.masses.shape, strict=True)):
            axis = [scheme.indices[row] for row in scheme.axes[i][1:]]
            following = moved(scheme.indices[0], i, depth + 1)
            can_follow = depth < min(self.top[i], math.log(FINEST, scheme.model.refinement))
            bias = forecast.left_out(np.indices(self.cost.shape)[i] < end, beyond & (np.arange(scheme.ndim) == i))
            too_biased = depth < end and (bias > _CAP_SHARE * error)[self.asked].any()
            if too_biased and stalled[i] and depth >= PATIENCE - 1 and scheme.model.max_level is None:
                return Stop(
                    False,
                    f"{scheme.where(i)}the corrections have not begun to fall by level {depth}, so the model does not "
                    "seem to converge; set max_level to look further",
                )
            is_early = unsure[i] and depth < _SETTLED
            if unsure[i] and depth > 1:
                wanted |= dict.fromkeys(axis[-3:], 4 * _PILOT if is_early or not surely_slow[i] else _PILOT)
            if can_follow and (too_biased or is_early or depth < (3 if scheme.ndim == 1 else 1)):
                wanted[following] = 2 * _PILOT if is_early else _PILOT
        return wanted

    def out_of_reach(self, design: Design, forecast: Forecast, tallies: Tallies) -> Stop | None:
        """Ends a run that rounding, the default limit on cost, or a degenerate ratio puts out of reach."""
        now, scheme = forecast.now, forecast.scheme
        if not self.target.has_tolerance:
            return None
        cost = design.forecast.cost_of(scheme.indices)
        hopeful = scheme.tolerance(self.target, np.abs(now.value) + 2 * now.stderr)
        stop = Controller(scheme, self.target, now, cost, None, spent(tallies)).out_of_reach(hopeful)
        return stop or (scheme.hopeless(forecast.moments[0]) if self.target.budget is None else None)


def on_pilots(tallies: Tallies) -> float:
    return float(sum(tally.spent for name, tally in tallies.items() if name[0] == "pilot"))
