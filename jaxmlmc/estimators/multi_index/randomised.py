"""Drives a randomly stopped sum to its target: pilots, then a law, then as many draws as the pilots ask for."""

import dataclasses
from typing import Any

import numpy as np

from jaxmlmc.estimators import constants
from jaxmlmc.estimators.multi_index.design import Design, open_ended
from jaxmlmc.estimators.multi_index.forecast import Forecast
from jaxmlmc.estimators.multi_index.pilots import EVERY, Pilots, on_pilots
from jaxmlmc.estimators.report import report
from jaxmlmc.estimators.telescope import Assessment
from jaxmlmc.result import Result
from jaxmlmc.sampling.run import Stop
from jaxmlmc.state import Name, Tallies, spent
from jaxmlmc.stats import stopping
from jaxmlmc.stats.arrays import divide
from jaxmlmc.stats.index_sets import Index, ordered


class Randomised(Pilots):
    """The ``Method`` of the unbiased estimator. Pilots alone decide the law and the number of draws."""

    def step(self, tallies: Tallies) -> dict[Name, int] | Stop:
        if not any(name[0] != "pilot" for name in tallies):
            if not all(name in tallies for name in self.first):
                return self.first
            if step := self.pilots(tallies, self.design(tallies, rough=True)):
                return step
        design = self.design(tallies)
        return self.draws(tallies, design, self.stops(tallies, design))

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
        return np.sqrt(np.maximum(variance, 0)), design.bias(forecast, draws, self.limit(design) - on_pilots(tallies))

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
        stops, every = self.stops(tallies, design), scheme.gather(tallies, EVERY)
        if has_draws and self.is_whole(tallies, stops):
            used, draws = scheme.gather(tallies, EVERY[1:]), int(stops.sum())
            terms = {at: m.mean * (n / (draws * design.reach[at]) if any(at) else 1) for at, (m, n) in used.items()}
            stderr, bias = self.errors(tallies, design, forecast, stops)
            stderr, stop = _with_rare(terms, draws * design.reach, forecast, stderr, stop)
        else:
            used, draws = every, every[scheme.indices[0]][1]
            terms = {at: moments.mean for at, (moments, _) in every.items()}
            stderr, bias = self.by_counts(tallies, forecast)
        bias = np.where(forecast.now.bias.stalled & (bias > 0) & (not stop.converged), np.inf, bias)
        reviewed, stop = constants.review(forecast.scheme, forecast.now, stop, self.tolerance(forecast), self.args)

        shown = scheme.on(every)
        moments, count = [every[at][0] for at in shown.indices], np.array([every[at][1] for at in shown.indices], float)
        # The error of a random sum is not a sum over its terms, so the first row holds all of it.
        variance = stderr**2 * count[0] + (reviewed.variance - forecast.now.variance)[0]
        value = scheme.statistic.combine(sum(terms.values()))[0][0]
        table, left = shown.table(moments, count), forecast.now.bias._replace(size=bias)
        now = Assessment(table, value, np.eye(len(count), 1) * variance, count, left)
        rates = forecast.scheme.rates(forecast.now.table, forecast.now.count, forecast.cost_of(forecast.scheme.indices))
        result = report(shown, now, moments, rates, spent(tallies), stop, forecast.cost_of(shown.indices))
        pilot_cost = 0.0 if self.settings["running"] else on_pilots(tallies)
        result = dataclasses.replace(
            result,
            samples=tuple(used[at][1] if at in used else 0 for at in shown.indices),
            details=result.details | design.details(draws) | {"pilot_cost": pilot_cost},
        )
        return result, forecast.scheme.doubts(forecast.now, forecast.moments, rates) + design.doubts(self.family)


def _with_rare(
    terms: dict[Index, np.ndarray], expected: np.ndarray, forecast: Forecast, stderr: np.ndarray, stop: Stop
) -> tuple[np.ndarray, Stop]:
    """Widen the error bar of the rare run that an unlikely index, with its large weight, has thrown off."""
    rare = sum(((forecast.gradient * term).sum(0) for at, term in terms.items() if expected[at] < 1), 0 * stderr)
    if not (thrown := np.abs(rare) > 2 * stderr).any():
        return stderr, stop
    message = f"{stop.message}; a draw reached an unlikely index, so stderr is larger than in most runs"
    return np.where(thrown, np.hypot(stderr, rare), stderr), stop._replace(message=message)
