"""Drives a randomly stopped sum to its target: pilots, then a law, then as many draws as the pilots ask for."""

import dataclasses
import hashlib
import math
from typing import Any

import jax
import numpy as np

from jaxmlmc.estimators import constants
from jaxmlmc.estimators.control import PATIENCE, Controller, pilot_counts
from jaxmlmc.estimators.design import Design, given_law, open_ended
from jaxmlmc.estimators.forecast import Forecast
from jaxmlmc.estimators.report import report
from jaxmlmc.estimators.sums import IndependentSum
from jaxmlmc.estimators.target import COST_LIMIT, Target
from jaxmlmc.estimators.telescope import FINEST
from jaxmlmc.result import Result
from jaxmlmc.sampling.run import Run, Stop
from jaxmlmc.state import Name, Tallies, spent
from jaxmlmc.stats import stopping
from jaxmlmc.stats.arrays import divide
from jaxmlmc.stats.guards import trusted_counts
from jaxmlmc.stats.index_sets import Index, below, moved, ordered, simplex

EVERY = ("pilot", "draw", "spare")
"""The words of the streams: pilots, the draws of the estimate, and coarsest samples that use up a budget."""
FEWEST = 32
"""Draws in the smallest run."""
_PILOT, _BUSY = 16, 96  # an index gets this many pilots once the run is expected to reach it that often
_MARGIN = 2.0  # standard errors of the pilots' variance that the number of draws allows for
_CAP_SHARE = 0.4  # of the error, that a cap may leave as bias while it can be raised


class Randomised:
    """The ``Method`` of the unbiased estimator. Pilots alone decide the law and the number of draws."""

    def __init__(self, run: Run, scheme: IndependentSum, target: Target, law: Any, seed: list[int], kind: str) -> None:
        self.scheme, self.target, self.args, self.seed, self.stream = scheme, target, run.args, seed, scheme.stream
        self.cost = scheme.cost_table()
        self.family = law if isinstance(law, str) else None
        self.law = self.family or given_law(law, scheme, self.cost.shape)
        self.top = np.subtract(self.cost.shape, 1).tolist()
        self.first = self.first_pilots()
        self._designs: dict[Any, Design] = {}
        scheme.evaluator.prepare(run.args, scheme.level(0))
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
        if target.budget is not None and self.scheme.evaluator.measured:
            target = dataclasses.replace(target, budget=32 * costs.sum())
        elif target.budget is not None:
            target.afford(2 * costs.sum() + 2 * costs[0], f"2 pilots on each of {len(indices)} indices, and 2 samples")
        return {("pilot", *index): int(n) for index, n in zip(indices, pilot_counts(costs, target), strict=True)}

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

    def step(self, tallies: Tallies) -> dict[Name, int] | Stop:
        if not any(name[0] != "pilot" for name in tallies):
            if not all(name in tallies for name in self.first):
                return self.first
            if step := self.pilots(tallies, self.design(tallies, rough=True)):
                return step
        design = self.design(tallies)
        return self.draws(tallies, design, self.stops(tallies, design))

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
        for _ in range(2):
            bias = design.bias(forecast, draws, self.limit(design) - _on_pilots(tallies))
            room = np.maximum(tolerance**2 - bias**2, 0.1 * tolerance**2)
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
            share = min((self.target.budget / 4 - _on_pilots(tallies)) / max(price, 1e-300), 1)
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
            for at, enough, count in zip(forecast.scheme.indices, trusted, now.count, strict=True):
                counts[at] = max(counts.get(at, 0), 4 * drawn.get(at, 0) if enough > count else 0)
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
        unsure, stalled = forecast.slow(self.asked, caution=1.5), forecast.decay.stalled[:, self.asked].any(1)
        for i, depth in enumerate(forecast.depth.tolist()):
            axis = [scheme.indices[row] for row in scheme.axes[i][1:]]
            following = moved(scheme.indices[0], i, depth + 1)
            can_follow = depth < min(self.top[i], math.log(FINEST, scheme.model.refinement))
            summed = np.indices(self.cost.shape)[i] <= depth
            bias = forecast.left_out(summed, np.arange(scheme.ndim) == i)
            too_biased = design.slow[i] and self.family and (bias > _CAP_SHARE * error)[self.asked].any()
            if too_biased and stalled[i] and depth >= PATIENCE - 1 and scheme.model.max_level is None:
                return Stop(
                    False,
                    f"{scheme.where(i)}the corrections have not begun to fall by level {depth}, so the model does not "
                    "seem to converge; set max_level to look further",
                )
            if unsure[i] and depth > 1:
                wanted |= dict.fromkeys(axis[-3:], 64 if depth < 5 or not forecast.slow(self.asked, -1.5)[i] else 16)
            if can_follow and (too_biased or (unsure[i] and depth < 5) or depth + 1 < 4 - 2 * (scheme.ndim > 1)):
                wanted[following] = 32 if unsure[i] and depth < 5 else _PILOT
        return wanted

    def out_of_reach(self, design: Design, forecast: Forecast, tallies: Tallies) -> Stop | None:
        """Ends a run that rounding, the default limit on cost, or a degenerate ratio puts out of reach."""
        now, scheme = forecast.now, forecast.scheme
        if not self.target.has_tolerance:
            return None
        cost = np.array([design.forecast.cost[index] for index in scheme.indices])
        hopeful = scheme.tolerance(self.target, np.abs(now.value) + 2 * now.stderr)
        stop = Controller(scheme, self.target, now, cost, None, spent(tallies)).out_of_reach(hopeful)
        return stop or (scheme.hopeless(forecast.moments[0]) if self.target.budget is None else None)

    def stops(self, tallies: Tallies, design: Design) -> np.ndarray:
        """How many of the draws that have been begun stop at each index."""
        reached = [tally.drawn for name, tally in tallies.items() if name[0] == "draw"]
        origin = tallies.get(("draw", *self.scheme.indices[0]))
        draws = sum(reached) if self.settings["scheme"] == "coupled" else origin.drawn if origin else 0
        return stopping.draw(design.masses, self.seed, lambda stops: stops.sum() <= draws)

    def streams(self, stops: np.ndarray, word: str = "draw") -> dict[Name, int]:
        counts = self.scheme.stream_counts(stops)
        return {(word, *at): int(counts[at]) for at in ordered(map(tuple, np.argwhere(counts).tolist()))}

    def is_whole(self, tallies: Tallies, stops: np.ndarray) -> bool:
        return self.streams(stops) == {name: tally.drawn for name, tally in tallies.items() if name[0] == "draw"}

    def draws(self, tallies: Tallies, design: Design, done: np.ndarray) -> dict[Name, int] | Stop:
        """The draws that the pilots ask for. More follow only if the draws themselves prove the pilots wrong."""
        if not self.is_whole(tallies, done):
            raise ValueError("the resumed run drew from another law of N; the model's cost or its version has changed")
        wanted, budget = self.needed(design, design.forecast, tallies), self.target.budget
        if self.target.samples is not None and done.sum() > wanted:
            raise ValueError(f"samples asks for fewer than the resumed run has already, {done.sum()}")
        if done.sum() >= wanted:
            if self.target.samples is not None:
                return Stop(True, "drew the given samples")
            forecast = self.forecast(tallies)
            stderr, bias = self.errors(tallies, design, forecast, done)
            if (np.hypot(stderr, bias) <= (tolerance := self.tolerance(forecast))).all():
                return Stop(True, "reached the tolerance")
            if stop := self.out_of_reach(design, forecast, tallies):
                return stop
            if (bias > 0.94 * tolerance).any():
                return self.capped(bias, tolerance)
            wanted = min(max(self.needed(design, forecast, tallies, margin=1), 1.05 * done.sum()), 16 * done.sum())

        left = self.limit(design) - spent(tallies)
        is_paced = self.scheme.evaluator.measured and budget is not None
        allowed = left * ((0.5 if left > 0.1 * budget else 0.8) if is_paced and budget else 1 - 1e-12)
        stops = stopping.draw(
            design.masses, self.seed, lambda n: n.sum() <= wanted and ((n - done) * design.price).sum() <= allowed
        )
        if self.target.samples is not None and stops.sum() < wanted and not is_paced:
            raise ValueError(f"budget={self.limit(design):g} is too small for samples={wanted} with this key")
        if stops.sum() > done.sum() and not (is_paced and budget and left < 0.03 * budget):
            return self.streams(stops)
        return self.use_up(tallies, design, allowed)

    def use_up(self, tallies: Tallies, design: Design, allowed: float) -> dict[Name, int] | Stop:
        """The next draw does not fit, and to skip it would be a bias. What is left goes to the coarsest term."""
        budget, name = self.target.budget, ("spare", *self.scheme.indices[0])
        if budget is None:
            return Stop(False, "the next draw would pass the default limit on cost; pass budget= to spend more")
        if (more := int(allowed // design.price.flat[0])) > 1 and budget - spent(tallies) > 0.03 * budget:
            return {name: more + (tallies[name].drawn if name in tallies else 0)}
        if self.target.has_tolerance:
            return Stop(False, f"budget={budget:g} ran out before the tolerance was reached; raise it")
        return Stop(True, "spent the budget")

    def capped(self, bias: np.ndarray, tolerance: np.ndarray) -> Stop:
        worst = np.argmax(divide(bias, tolerance))
        return Stop(
            False,
            f"the cap on N leaves a bias of {bias[worst]:.2g} in "
            f"{self.scheme.layout.names(np.arange(len(bias)) == worst)}, too much for the tolerance "
            f"{tolerance[worst]:.2g}; raise the model's max_level or the end of the law, and start a new run",
        )

    def errors(self, tallies: Tallies, design: Design, forecast: Forecast, stops: np.ndarray) -> tuple[Any, Any]:
        """The standard error from the formula for the variance, which knows of rare indices that no draw reached."""
        draws = max(float(stops.sum()), 1.0)
        variance = forecast.variance(design.masses, draws, guarded=False) / draws
        if spare := tallies.get(("spare", *self.scheme.indices[0])):
            terms = forecast.increments(design.masses.shape, guarded=False)
            coarsest = terms.variance[self.scheme.indices[0]] + 2 * terms.covariance[:1].sum((0, 1))
            variance = variance - coarsest * (1 / draws - 1 / (stops.sum() + spare.drawn))
        return np.sqrt(np.maximum(variance, 0)), design.bias(forecast, draws, self.limit(design) - _on_pilots(tallies))

    def by_counts(self, tallies: Tallies, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
        """Standard error and bias of the sum of all terms' sample means."""
        count = np.zeros(self.cost.shape)
        for index, (_, drawn) in self.scheme.gather(tallies, EVERY).items():
            count[index] = drawn
        count = count[tuple(slice(at.max() + 1) for at in count.nonzero())]
        variance = forecast.variance(stopping.masses_of(count) / count.flat[0], count.flat[0], means=False)
        beyond = open_ended(self.scheme, self.cost.shape)
        return np.sqrt(variance / count.flat[0]), forecast.left_out(count > 0.5, beyond)

    def result(self, tallies: Tallies, stop: Stop) -> tuple[Result, list[str]]:
        """A run that ended before its draws were whole gives the sum of the sample means, with its bias."""
        scheme, forecast = self.scheme, self.forecast(tallies)
        has_draws = any(name[0] == "draw" for name in tallies)
        design = self.design(tallies, rough=not has_draws and not self.settings["running"])
        stops = self.stops(tallies, design)
        if has_draws and self.is_whole(tallies, stops):
            found, draws = scheme.gather(tallies, EVERY[1:]), stops.sum()
            terms = {at: m.mean * (n / (draws * design.reach[at]) if any(at) else 1) for at, (m, n) in found.items()}
            stderr, bias = self.errors(tallies, design, forecast, stops)
            stderr, stop = _with_rare(terms, draws * design.reach, forecast, stderr, stop)
        else:
            found = scheme.gather(tallies, EVERY)
            terms, draws = {at: moments.mean for at, (moments, _) in found.items()}, found[scheme.indices[0]][1]
            stderr, bias = self.by_counts(tallies, forecast)
        value = scheme.statistic.combine(sum(terms.values()))[0][0]

        every = scheme.gather(tallies, EVERY)
        shown = scheme.on(every)
        moments, count = [every[at][0] for at in shown.indices], np.array([every[at][1] for at in shown.indices], float)
        now = forecast.now
        stalled = now.bias.stalled & (bias > 0) & (not stop.converged)
        now = dataclasses.replace(
            now,
            table=shown.table(moments, count),
            value=value,
            variance=np.eye(len(count), 1) * stderr**2 * count[0],
            count=count,
            bias=now.bias._replace(size=np.where(stalled, np.inf, bias)),
        )
        reviewed, stop = constants.review(forecast.scheme, forecast.now, stop, self.tolerance(forecast), self.args)
        now.variance[0] += (reviewed.variance - forecast.now.variance)[0]
        rates = forecast.scheme.rates(
            forecast.now.table, forecast.now.count, np.array([forecast.cost[at] for at in forecast.scheme.indices])
        )
        cost = np.array([forecast.cost[at] for at in shown.indices])
        result = report(shown, now, moments, rates, spent(tallies), stop, cost)
        variance = design.forecast.variance(design.masses, draws, guarded=False)
        masses = design.masses
        if scheme.chain and scheme.model.ndim is not None:
            masses = stopping.on_diagonal(masses, np.add(scheme.at((len(masses) - 1,)), 1))
        details = {
            "law": masses,
            "survival": stopping.survival(masses),
            "draws": int(draws),
            "expected_cost": design.expected_cost,
            "variance": scheme.layout.unravel(variance, "sum"),
            "work": scheme.layout.unravel(variance * design.expected_cost, "sum"),
            "pilot_cost": _on_pilots(tallies),
        }
        samples = tuple(found[at][1] if at in found else 0 for at in shown.indices)
        result = dataclasses.replace(
            result, method="unbiased", plan=None, samples=samples, details=result.details | details
        )
        return result, forecast.scheme.doubts(forecast.now, forecast.moments, rates) + design.doubts(self.family)


class Running(Randomised):
    """Section 4.1 of the paper: the law follows the samples, and each term is divided by its own count."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.settings["running"] = True

    def design(self, tallies: Tallies, *, rough: bool = False) -> Design:
        return Design(self.forecast(tallies), self.law, self.asked, rough=rough)

    def step(self, tallies: Tallies) -> dict[Name, int] | Stop:
        if not all(name in tallies for name in self.first):
            return self.first
        design, target = self.design(tallies), self.target
        forecast, done = design.forecast, design.forecast.now.count[0]
        if step := self.pilots(tallies, design):
            return step
        more = done
        if target.samples is not None:
            if (more := min(more, target.counts(2)[0] - done)) <= 0:
                return Stop(True, "drew the given samples")
        elif target.has_tolerance:
            tolerance, (stderr, bias) = self.tolerance(forecast), self.by_counts(tallies, forecast)
            if (excess := (np.hypot(stderr, bias) / tolerance).max()) <= 1:
                return Stop(True, "reached the tolerance")
            if ((lasting := design.bias(forecast, done, math.inf)) > 0.94 * tolerance).any() and (stderr < bias).all():
                return self.capped(lasting, tolerance)
            more = done * np.clip(excess**2 - 1, 0.05, 1)
        left = (self.limit(design) - spent(tallies)) * (0.5 if self.scheme.evaluator.measured else 1 - 1e-12)
        masses = np.where(design.price <= left, design.masses, 0)  # this form is biased anyway
        if not masses.any() or left < 0.01 * self.limit(design):
            masses = np.zeros_like(masses)
            masses.flat[0] = 1
        stops = stopping.draw(
            masses / masses.sum(),
            [*self.seed, int(done)],
            lambda n: n.sum() <= max(more, 1) and (n * design.price).sum() <= left,
        )
        if not stops.any() or left < 0.01 * self.limit(design):
            return self.use_up(tallies, design, 0)
        new = self.streams(stops, "pilot")
        return {name: n + (tallies[name].drawn if name in tallies else 0) for name, n in new.items()}


def _on_pilots(tallies: Tallies) -> float:
    return float(sum(tally.spent for name, tally in tallies.items() if name[0] == "pilot"))


def _with_rare(
    terms: dict[Index, np.ndarray], expected: np.ndarray, forecast: Forecast, stderr: np.ndarray, stop: Stop
) -> tuple[np.ndarray, Stop]:
    """Widen the error bar of the rare run that an unlikely index, with its large weight, has thrown off."""
    rare = sum(((forecast.gradient * term).sum(0) for at, term in terms.items() if expected[at] < 1), 0 * stderr)
    if not (thrown := np.abs(rare) > 2 * stderr).any():
        return stderr, stop
    message = f"{stop.message}; a draw reached an unlikely index, so stderr is larger than in most runs"
    return np.where(thrown, np.hypot(stderr, rare), stderr), stop._replace(message=message)
