"""The paper's practical form of the unbiased estimator, which trades a small bias for having no separate pilots."""

import math
from typing import Any

import numpy as np

from jaxmlmc.estimators.multi_index.design import Design
from jaxmlmc.estimators.multi_index.randomised import Randomised
from jaxmlmc.sampling.run import Stop
from jaxmlmc.state import Name, Tallies, spent
from jaxmlmc.stats import stopping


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
