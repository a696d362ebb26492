"""Drives an ensemble of models to its target: a pilot of all of them, and then the groups that a design asks for."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmlmc.errors import whole
from jaxmlmc.estimators import constants
from jaxmlmc.estimators.members import Members, known_covariance
from jaxmlmc.estimators.target import COST_LIMIT, Target
from jaxmlmc.estimators.telescope import Assessment, SingleLevel
from jaxmlmc.result import Levels, Result
from jaxmlmc.sampling.run import Run, Stop
from jaxmlmc.state import Name, Tallies, spent
from jaxmlmc.stats import groups
from jaxmlmc.stats.arrays import divide
from jaxmlmc.stats.groups import Counts, Group, Weights
from jaxmlmc.stats.guards import trusted_counts, upper_variance
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.statistics import STATISTICS

_PILOT, _PILOT_PER_MODEL, _SPARE = 32, 8, 3  # the first pilot; and the least, beyond one sample per model
_MARGIN = 0.99  # aim just inside the tolerance
_ROUNDING = 1 - 1e-9  # keeps a sum of costs within the budget


class Design(NamedTuple):
    """What sets one ensemble method apart: see ``stats.nested`` and ``stats.blue``."""

    method: str
    weights: Callable[[np.ndarray, Counts], Weights]
    plan: Callable[[np.ndarray, np.ndarray, Counts, float | None], dict[Group, float]]


@dataclasses.dataclass(frozen=True)
class Survey:
    """What the samples so far say. ``variance`` and ``kurtosis`` have a row for each group in ``moments``."""

    moments: dict[Group, Moments]
    covariance: np.ndarray
    weights: Weights
    value: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray
    count: np.ndarray
    doubts: list[str]

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt((1 / self.count) @ self.variance)


class Ensemble:
    """The ``Method`` behind ``mfmc`` and ``mlblue``. A stream is a group of models on common outcomes."""

    def __init__(self, run: Run, design: Design, members: Members, target: Target, covariance: Any) -> None:
        self.design, self.members, self.target, self.args = design, members, target, run.args
        self.costs, self.stream = members.costs, members.stream
        self.known = None if covariance is None else known_covariance(covariance, len(members))
        self.settings = {"method": design.method, "costs": self.costs.tolist(), "covariance": self.known is not None}
        self.budget = math.inf if target.budget is None else target.budget * _ROUNDING
        self.best = SingleLevel(members.all[0][0], STATISTICS["mean"], members.all[0][1])
        self.fixed = None if target.samples is None else self.given_counts(target.samples)
        self.pilot = tuple(sorted(set[int]().union(*self.fixed) if self.fixed else range(len(members))))
        self.first = self.first_counts()
        if self.best.evaluator.has_layout:
            self.check_output()

    def given_counts(self, samples: Any) -> dict[Group, float]:
        """``samples`` by group. Counts by model are nested: each is run on the samples of those with fewer."""
        models = range(len(self.members))
        if isinstance(samples, Mapping) and self.design.method != "mfmc":
            for group in samples:
                if not (isinstance(group, tuple) and group and set(group) <= set(models)):
                    raise ValueError(f"a group in samples must be a tuple of numbers below {len(models)}: {group!r}")
            counts = {tuple(sorted(set(map(int, g)))): whole(f"samples[{g}]", n) for g, n in samples.items()}
        else:
            if np.shape(samples) != (len(models),):
                raise ValueError(f"samples must have one count for each of the {len(models)} models, got {samples!r}")
            runs = [whole("samples", n) for n in samples]
            if any(0 < n < runs[0] for n in runs):
                raise ValueError(f"samples must give each model at least the count of the first, or 0; got {samples!r}")
            steps = sorted({0, *runs})
            counts = {tuple(i for i in models if runs[i] > a): b - a for a, b in itertools.pairwise(steps)}
        if not any(0 in group and n for group, n in counts.items()):
            raise ValueError("samples must include the first model, whose mean is wanted")
        return {group: n for group, n in counts.items() if n}

    def first_counts(self) -> dict[Group, float]:
        pilot, least, each = self.pilot, len(self.pilot) + _SPARE, self.costs.sum()
        if self.fixed is not None:
            self.target.afford(groups.price(self.fixed, self.costs), "these samples")
            if self.known is None and self.fixed.get(pilot, 0) < least:
                raise ValueError(f"samples must run the models {pilot} together {least} times, or give covariance")
            return self.fixed
        if self.known is None:
            self.target.afford(least * each, f"the pilot, {least} runs of every model")
            return {pilot: max(min(max(_PILOT, _PILOT_PER_MODEL * len(pilot)), self.budget / 2 / each) // 1, least)}
        self.target.afford(2 * each, "2 runs of every model")
        return {pilot: 2} if self.target.has_tolerance else self.plan(self.known, self.emphasis(self.known), {}, True)

    def check_output(self) -> None:
        layout = self.members.layout
        self.target.tolerance(layout, np.ones(layout.size))
        if self.known is not None and len(self.known) != layout.size:
            raise ValueError(
                f"covariance must have one matrix for each of the {layout.size} real outputs, on its first two axes; "
                f"got {len(self.known)}"
            )

    def survey(self, tallies: Tallies) -> Survey:
        """Weights come from the pilot, but each group's variance from its own samples, so poor weights show."""
        self.check_output()
        moments = {name[1:]: tally.moments for name, tally in tallies.items()}
        count = np.array([each.count for each in moments.values()])
        rounding = max(8 * self.members.layout.eps, 1e-14) if self.members.layout.eps else 1e-6
        own = {g: groups.covariance(each, len(g), rounding) for g, each in moments.items() if each.count > 1}
        covariance = self.known
        if covariance is None:
            covariance = np.zeros((self.members.layout.size, len(self.members), len(self.members)))
            covariance[:, np.array(self.pilot)[:, None], np.array(self.pilot)] = own[self.pilot]
        weights = self.design.weights(covariance, dict(zip(moments, count, strict=True)))
        # The weights of each model but the first add up to 0, so a common origin changes only the rounding.
        origin = {i: each.mean[position] for g, each in moments.items() for position, i in enumerate(g)}
        means = {g: each.mean[: len(g)] - [origin[i] for i in g] for g, each in moments.items()}
        value = origin[0] + sum((weights[g] * means[g].T).sum(1) for g in moments)

        expected, n = groups.predicted(weights, covariance), count[:, None]
        seen = np.stack([groups.spread(weights[g], own[g]) if g in own else 0 * value for g in moments])
        kurtosis, doubts = np.stack([groups.kurtosis(each, len(g)) for g, each in moments.items()]), []
        if self.known is None:
            # Weights that were fitted to the pilot look better on it than they are.
            fitted, size = (weights[self.pilot][:, 1:] != 0).sum(1), moments[self.pilot].count
            optimism = ((size - 1) / np.maximum(size - 1 - fitted, 1)) ** 2
            seen[list(moments).index(self.pilot)] *= optimism
            variance = upper_variance(seen, kurtosis, n, expected * optimism)
        else:
            noise = np.sqrt(np.maximum(kurtosis - 1, 2) / n)
            wrong = (seen > expected * (1.2 + 6 * noise) + 1e-3 * n * ((1 / count) @ expected)) & (n > 8)
            variance = np.where(wrong, seen, expected)
            if wrong.any():
                doubts.append(
                    f"the samples of {self.members.layout.names(wrong.any(0))} vary more than covariance says, so the "
                    "error bar follows the samples; check the order of its rows, or leave it out"
                )
        return Survey(moments, covariance, weights, value, variance, kurtosis, count, doubts)

    def step(self, tallies: Tallies) -> dict[Name, int] | Stop:
        drawn = {name[1:]: float(tally.drawn) for name, tally in tallies.items()}
        step: Counts | Stop
        if self.fixed is not None:
            if any(n > self.fixed.get(group, 0) for group, n in drawn.items()):
                raise ValueError(f"samples asks for fewer than the resumed run has already, by group: {drawn}")
            step = Stop(True, "drew the given samples") if drawn == self.fixed else self.fixed
        elif not drawn:
            step = self.first
        else:
            step = self.adapt(self.survey(tallies), drawn)
        return step if isinstance(step, Stop) else {("models", *group): int(n) for group, n in step.items()}

    def adapt(self, now: Survey, drawn: dict[Group, float]) -> Counts | Stop:
        target, stderr = self.target, now.stderr
        tolerance, left = (
            target.tolerance(self.members.layout, now.value),
            self.budget - groups.price(drawn, self.costs),
        )
        if not target.has_tolerance:
            if left < 0.01 * self.budget:
                return Stop(True, "spent the budget")
            counts = self.plan(now.covariance, self.emphasis(now.covariance), drawn, True)
            return self.piloted(now, drawn, counts) or (Stop(True, "spent the budget") if counts == drawn else counts)
        if (stderr <= tolerance).all():
            return self.to_trust(now, drawn, tolerance) or Stop(True, "reached the tolerance")

        # A relative tolerance is approached with care, since the value that it rests on is itself uncertain.
        hopeful = target.tolerance(self.members.layout, np.abs(now.value) + 2 * stderr)
        resolution = self.assess_best(now).table.resolution
        if (coarse := (resolution > hopeful) & (stderr > tolerance)).any():
            return Stop(
                False,
                f"the tolerance of {self.members.layout.names(coarse)} is down at the rounding error of its type; "
                'loosen it, or compute in float64, with jax.config.update("jax_enable_x64", True)',
            )
        goal = np.maximum(tolerance, np.minimum(hopeful, stderr / 2))
        expected = np.sqrt((1 / now.count) @ groups.predicted(now.weights, now.covariance))
        unit = np.where(expected * stderr > 0, goal, np.inf) * np.where(expected > 0, divide(expected, stderr), 1)
        counts = self.plan(now.covariance, _MARGIN**0.5 * unit, drawn, False)
        if counts == drawn:
            counts = {group: math.ceil(1.05 * n) for group, n in drawn.items()}
        if groups.price(counts, self.costs) > self.budget:
            counts = self.plan(now.covariance, unit, drawn, True)
            if counts == drawn or left < 0.01 * self.budget:
                excess = f"{divide(stderr, tolerance).max():.3g} times the tolerance"
                return Stop(False, f"budget={target.budget:g} ran out with the error at {excess}; raise it")
        elif target.budget is None and sum(counts.values()) > COST_LIMIT:
            hint = "; the mean may be 0, so give rmse as well as rtol" if target.rmse is None else ""
            return Stop(
                False,
                f"the tolerance would cost {groups.price(counts, self.costs):.2g}, in more than the default limit of "
                f"{COST_LIMIT:.0g} samples; loosen it, or pass budget= to spend that much{hint}",
            )
        return self.piloted(now, drawn, counts) or counts

    def plan(self, covariance: np.ndarray, unit: np.ndarray, drawn: Counts, spend: bool) -> dict[Group, float]:
        """The design's counts for a standard error of ``unit``; or, to ``spend`` the budget, for the least multiple."""
        live = np.isfinite(unit) & (unit > 0) & (covariance[:, 0, 0] > 0)
        scaled = covariance[live] / unit[live, None, None] / unit[live, None, None]
        scaled = scaled if live.any() else np.eye(len(self.costs))[None]
        return self.design.plan(scaled, self.costs, drawn, self.budget if spend else None)

    @staticmethod
    def emphasis(covariance: np.ndarray) -> np.ndarray:
        """With a budget alone, each output's error counts in units of its own deviation."""
        return np.sqrt(covariance[:, 0, 0])

    def piloted(self, now: Survey, drawn: dict[Group, float], counts: Counts) -> Counts | None:
        """A longer pilot, if ``counts`` are too dear to rest on this one.

        A pilot of ``n`` loses about ``models / n`` of the efficiency and takes ``n / runs`` of the cost, where ``runs``
        is what the whole cost would buy of it. Heavy tails, and an output that has not varied yet, call for more.
        """
        if self.known is not None:
            return None
        have, runs = drawn[self.pilot], groups.price(counts, self.costs) / self.costs.sum()
        kurtosis = now.kurtosis[list(now.moments).index(self.pilot)].max()
        wanted = max(math.sqrt(4 * len(self.pilot) * runs), 5 * kurtosis) if now.covariance[:, 0, 0].any() else runs
        # What the plan asks of this group anyway costs nothing, and keeps a noisy variance from overshooting.
        wanted = max(wanted, min(100 * kurtosis, counts[self.pilot] / 2))
        left = (self.budget - groups.price(drawn, self.costs)) / self.costs.sum()
        wanted = min(wanted, runs / 2, 8 * have, have + left / 2) // 1
        return drawn | {self.pilot: wanted} if wanted > 1.25 * have else None

    def to_trust(self, now: Survey, drawn: dict[Group, float], tolerance: np.ndarray) -> Counts | None:
        """More samples, if the variances that met the tolerance rest on a few extreme ones, or on none."""
        if self.known is not None:
            return None
        asked = np.isfinite(tolerance) & (now.stderr > tolerance / 100)
        wanted = dict(
            zip(drawn, trusted_counts(now.variance[:, asked], now.kurtosis[:, asked], now.count), strict=True)
        )
        search = constants.search_size(self.best, self.assess_best(now), tolerance, self.args)
        wanted[self.pilot] = max(wanted[self.pilot], search)
        counts = {group: max(n, min(wanted[group], 4 * n)) for group, n in drawn.items()}
        return counts if counts != drawn and groups.price(counts, self.costs) <= self.budget else None

    def pooled(self, now: Survey, model: int) -> Moments:
        """The moments of one model over all its runs."""
        parts = [each.select([g.index(model)], ((0, 0),)) for g, each in now.moments.items() if model in g]
        return functools.reduce(Moments.merge, parts, Moments.of(np.zeros((1, len(now.value), 0)), ((0, 0),)))

    def assess_best(self, now: Survey) -> Assessment:
        """The estimate, set against the samples of the first model alone."""
        pooled = self.pooled(now, 0)
        alone = self.best.assess([pooled], np.array([pooled.count]), guarded=False)
        return dataclasses.replace(alone, value=now.value, variance=now.stderr[None] ** 2 * pooled.count)

    def result(self, tallies: Tallies, stop: Stop) -> tuple[Result, list[str]]:
        now, layout, cost = self.survey(tallies), self.members.layout, spent(tallies)
        tolerance = self.target.tolerance(layout, now.value)
        best, stop = constants.review(self.best, self.assess_best(now), stop, tolerance, self.args)
        drawn = {name[1:]: tally.drawn for name, tally in sorted(tallies.items())}
        pooled = [self.pooled(now, model) for model in range(len(self.members))]
        mean, variance, kurtosis = np.stack([(m.mean[0], m.variance[0], m.kurtosis(0)) for m in pooled], axis=1)
        share = divide(now.variance / now.count[:, None], now.stderr**2)
        degrees = divide(1.0, (1 / np.maximum(now.count - 1, 1)) @ share**2 * (self.known is None), np.inf)
        details = {
            "groups": drawn,
            "weights": {group: layout.unravel(now.weights[group].T, "mean") for group in drawn},
            "covariance": layout.unravel(now.covariance.transpose(1, 2, 0), "sum"),
            "plain_stderr": layout.unravel(np.sqrt(now.covariance[:, 0, 0] * self.costs[0] / cost), "norm"),
        }
        result = Result(
            layout.unravel(now.value),
            *(layout.unravel(error, "norm") for error in (best.stderr, 0 * best.stderr, best.stderr)),
            converged=stop.converged,
            message=stop.message,
            cost=cost,
            samples=tuple(int(n) for n in groups.evaluations(drawn, len(self.members))),
            method=self.design.method,
            levels=Levels(
                layout.unravel(mean), layout.unravel(variance, "sum"), layout.unravel(kurtosis, "mean"), self.costs
            ),
            details=details,
            _degrees=layout.unravel(degrees, "mean"),
            _labels=tuple(f"model {i}" for i in range(len(self.members))),
        )
        return result, now.doubts
