"""Drives a telescoping scheme to its target."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxmlmc.estimators import constants, jumps
from jaxmlmc.estimators.control import Controller, pilot_counts
from jaxmlmc.estimators.report import report
from jaxmlmc.estimators.target import Target
from jaxmlmc.estimators.telescope import Assessment, Telescope
from jaxmlmc.result import Result
from jaxmlmc.sampling.run import Run, Stop
from jaxmlmc.state import Name, Tallies, spent
from jaxmlmc.stats.moments import Moments


class Adaptive:
    """The ``Method`` that takes a :class:`Telescope` to a tolerance, a budget or fixed counts."""

    controller = Controller

    def __init__(self, run: Run, scheme: Telescope, target: Target) -> None:
        self.scheme, self.target, self.run, self.args = scheme, target, run, run.args
        self.settings, self.stream = scheme.settings, scheme.stream
        self.first = self.first_counts()
        scheme.evaluator.prepare(scheme.level(0), random=scheme.points.is_random)
        if scheme.evaluator.has_layout:
            scheme.tolerance(target, np.ones(scheme.layout.size))

    def first_counts(self) -> np.ndarray:
        scheme, target = self.scheme, self.target
        if target.samples is not None:
            counts = np.array(target.counts(scheme.statistic.min_samples), float)
            if len(counts) > (scheme.max_levels or math.inf):
                raise ValueError(f"samples has {len(counts)} counts, but there are only {scheme.max_levels} levels")
            scheme.plan(tuple(map(int, counts)))
            if not scheme.evaluator.measured:
                target.afford(counts @ self.nominal_costs(len(counts)), "these samples")
            return counts
        rows = scheme.max_levels if scheme.exact else min(scheme.min_levels, scheme.max_levels or scheme.min_levels)
        counts = pilot_counts(self.nominal_costs(rows or 1), target, measured=scheme.evaluator.measured)
        return counts if scheme.nested_from is None else np.minimum.accumulate(counts)

    def nominal_costs(self, rows: int) -> np.ndarray:
        return np.array([self.scheme.cost(row) for row in range(rows)])

    def survey(self, tallies: Tallies) -> tuple[list[Moments], np.ndarray, Assessment]:
        """Moments and cost per sample of each level, and what they say."""
        rows = [tallies[self.scheme.name(row)] for row in range(len(tallies))]
        moments, count = [row.moments for row in rows], np.array([row.drawn for row in rows], float)
        cost = (
            [row.spent / row.drawn for row in rows] if self.scheme.evaluator.measured else self.nominal_costs(len(rows))
        )
        return moments, np.array(cost), self.scheme.assess(moments, count, guarded=self.target.samples is None)

    def step(self, tallies: Tallies) -> dict[Name, int] | Stop:
        step = self.fixed(tallies) if self.target.samples is not None else self.adapt(tallies)
        return step if isinstance(step, Stop) else {self.scheme.name(row): int(n) for row, n in enumerate(step)}

    def drawn(self, tallies: Tallies, rows: int) -> np.ndarray:
        names = [self.scheme.name(row) for row in range(max(rows, len(tallies)))]
        return np.array([tallies[name].drawn if name in tallies else 0 for name in names], float)

    def fixed(self, tallies: Tallies) -> np.ndarray | Stop:
        drawn = self.drawn(tallies, len(self.first))
        if len(drawn) > len(self.first) or (drawn > self.first).any():
            raise ValueError(f"samples asks for fewer than the resumed run has already, {tuple(map(int, drawn))}")
        if (drawn < self.first).any():
            return self.first
        unknown = len(drawn) == 1 and not (self.scheme.exact and self.scheme.max_levels == 1)
        return Stop(True, "drew the given samples" + "; one level says nothing of the bias" * unknown)

    def adapt(self, tallies: Tallies) -> np.ndarray | Stop:
        drawn = self.drawn(tallies, len(self.first))
        if (drawn < 2).any():
            return np.maximum(drawn, np.pad(self.first, (0, len(drawn) - len(self.first)), constant_values=2))
        _, cost, now = self.survey(tallies)
        controller = self.controller(self.scheme, self.target, now, cost, self.next_cost(cost), spent(tallies))
        step = controller.decide()
        if isinstance(step, Stop) and step.converged and self.target.has_tolerance:
            needed = constants.search_size(self.scheme, now, self.scheme.tolerance(self.target, now.value), self.args)
            left = ((self.target.budget or math.inf) - spent(tallies)) / cost[0]
            if (more := min(needed - drawn[0], 3 * drawn[0], left) // 1) > 0:
                return drawn + more * (np.arange(len(drawn)) == 0)
        if isinstance(step, Stop) or self.target.budget is None or self.scheme.evaluator.measured:
            return step
        while (extra := self.scheme.surcharge(np.pad(drawn, (0, len(step) - len(drawn))), step)) > 0:
            if controller.price(step) + extra <= self.target.budget:
                break
            step = drawn + (step[: len(drawn)] - drawn) // 2
        if (step[: len(drawn)] == drawn).all() and len(step) == len(drawn):
            step[0] += (self.target.budget - spent(tallies)) // cost[0]
        return step

    def next_cost(self, cost: np.ndarray) -> float | None:
        rows, scheme = len(cost), self.scheme
        if rows >= scheme.level_limit:
            return None
        if not scheme.evaluator.measured:
            return scheme.cost(rows)
        return float(cost[-1] * max(cost[-1] / cost[-2], scheme.model.refinement))

    def result(self, tallies: Tallies, stop: Stop) -> tuple[Result, list[str]]:
        moments, cost, now = self.survey(tallies)
        rates = self.scheme.rates(now.table, now.count, cost)
        doubts = self.scheme.doubts(now, moments, rates)
        jump = jumps.find(self.run, self.scheme, now) if stop.converged else None
        now, stop = constants.review(self.scheme, now, stop, self.scheme.tolerance(self.target, now.value), self.args)
        stop = stop if jump is None else Stop(False, jump)
        if not stop.converged:
            size = np.where(now.bias.stalled, np.inf, np.maximum(now.bias.size, now.table.resolution))
            now = dataclasses.replace(now, bias=now.bias._replace(size=size))
        return report(self.scheme, now, moments, rates, spent(tallies), stop, cost), doubts


def solve(run: Run, scheme: Telescope, target: Target, resume: Any) -> Result:
    return run.solve(Adaptive(run, scheme, target), resume)
