"""Failure probabilities by multilevel Monte Carlo with selective refinement."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmlmc.errors import one_of
from jaxmlmc.estimators.crossings import Crossings
from jaxmlmc.estimators.failure_control import FIRST, LEAK, Decision
from jaxmlmc.estimators.selective import OCTAVE, PILOT, SAFETY, Refiner
from jaxmlmc.estimators.target import Target
from jaxmlmc.estimators.telescope import FINEST
from jaxmlmc.layout import Layout
from jaxmlmc.model import as_model, is_exact, single_index
from jaxmlmc.result import Levels, Rates, Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.run import Run, Stop
from jaxmlmc.state import Name, Tallies, spent
from jaxmlmc.stats.arrays import divide
from jaxmlmc.stats.rates import fitted_order

_CALIBRATION, _AUDIT = 48, 8  # pilot outcomes that estimate a bound, and that test a given one
_SEARCH, _SEARCH_BLACK_BOX = 2**24, 2**14
_WIDENINGS = 8  # the most times that an estimated bound is doubled


def failure_probability(
    model: Any,
    key: Any,
    *,
    threshold: Any,
    rmse: Any = None,
    rtol: Any = None,
    budget: float | None = None,
    samples: Any = None,
    error_bound: Callable[[int], Any] | str,
    tail: str = "lower",
    selective: bool = True,
    args: Any = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """The probability ``P(X <= threshold)`` for the limit ``X`` of a model that returns one number.

    With ``Q_l`` the indicator of failure at level ``l``, ``P = E Q_0 + sum_l E(Q_l - Q_(l-1))``. An outcome is solved
    on a finer level only while ``|X_l - threshold| <= error_bound(l)``: otherwise its side is already known.

    Args:
        model: A :class:`Model`, or a function ``fn(key, level)``.
        key: A JAX key. The same key gives the same result.
        threshold: A number. An array gives those points of the distribution function.
        rmse: The root-mean-square error to reach: a scalar, or shaped like ``threshold``.
        rtol: The same, relative to the probability. Given both, the looser counts.
        budget: The most to spend, in the model's cost units. Alone, it is spent for the least error.
        samples: Fixed numbers of outcomes to follow up to level 0, up to level 1, and so on.
        error_bound: A bound on ``|X - X_l|``, in the units of the output. It is a function of the level; or
            ``"model"``, if the model returns ``(value, error)``; or ``"estimate"``, which takes 3 times the
            root-mean-square error that a pilot suggests, and doubles that if it proves too small.
        tail: ``"upper"`` gives ``P(X > threshold)``.
        selective: ``False`` solves every outcome on all its levels, for comparison.
        args: Passed to the model as its last argument. New values need no new compilation.
        resume: An earlier result for the same model, key, ``args``, threshold and bound. All its samples are kept.
        runtime: Devices, batch size, checkpoints and progress.

    Returns:
        A result whose ``details`` hold ``"refinement"``, where entry ``[j, l]`` counts the outcomes with top level
        ``l`` that stopped at level ``j``; ``"contradictions"``, the number of refinements that changed a value by more
        than the bound allows; and, unless the model gives it, ``"error_bound"`` for each level.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> model, key = ml.models.noisy_normal(), jax.random.key(0)
        >>> result = ml.failure_probability(model, key, threshold=0.8, rmse=0.05, error_bound=lambda level: 0.5**level)
        >>> bool(abs(result.value - 0.788) < 0.15), result.converged
        (True, True)

    Reference:
        Elfverson, Hellman and Målqvist, *A multilevel Monte Carlo method for computing failure probabilities*.
    """
    model, target = single_index(as_model(model), "failure_probability"), Target(rmse, rtol, budget, samples)
    upper = one_of("tail", tail, ("lower", "upper")) == "upper"
    if not callable(error_bound) and not (isinstance(error_bound, str) and error_bound in ("model", "estimate")):
        raise ValueError(f'error_bound must be a function of the level, "model" or "estimate"; got {error_bound!r}')
    if not isinstance(selective, bool | np.bool_):
        raise TypeError(f"selective must be True or False, got {selective!r}")
    with Run(key, args, runtime) as run:
        thresholds = _as_thresholds(threshold)
        evaluator = run.bind(model)
        evaluator.require_fn("failure_probability")
        evaluator.prepare()
        refiner = Refiner(evaluator, thresholds.ravel(), upper, error_bound, bool(selective))
        return run.solve(Failure(refiner, Layout.of(thresholds), target), resume)


def _as_thresholds(threshold: Any) -> np.ndarray:
    thresholds = np.asarray(threshold)
    if thresholds.dtype.kind not in "fiu":
        raise TypeError(f"threshold must be a real number or an array of them, got {threshold!r}")
    if not (thresholds.size and np.isfinite(thresholds).all()):
        raise ValueError(f"threshold must be finite and not empty, got {threshold!r}")
    return thresholds.astype(float)


class Failure:
    """The ``Method``: a pilot, and then one stream for each top level."""

    def __init__(self, refiner: Refiner, layout: Layout, target: Target) -> None:
        self.refiner, self.layout, self.target, self.stream = refiner, layout, target, refiner.stream
        self.evaluator, self.model = refiner.evaluator, refiner.evaluator.model
        if self.evaluator.has_layout:
            refiner.check_layout()
        target.tolerance(layout, np.ones(layout.size))
        top, kind = self.model.max_level, refiner.error_bound
        self.level_limit = round(math.log(FINEST, self.model.refinement)) + 1 if top is None else top + 1
        self.settings = {
            "method": "failure_probability",
            "threshold": refiner.thresholds.tolist(),
            "tail": "upper" if refiner.upper else "lower",
            "selective": refiner.selective,
            "error_bound": [refiner.bound(PILOT, j) for j in range(refiner.pilot_levels)] if callable(kind) else kind,
        }
        self.pilots, self.first = self.first_counts()

    def first_counts(self) -> tuple[int, np.ndarray]:
        """Outcomes for the pilot and for the first levels. They take a quarter of any budget at most."""
        target, pilots = self.target, _CALIBRATION if self.refiner.estimated else _AUDIT
        if target.samples is not None:
            first = np.array(target.counts(2), float)
            if len(first) > self.level_limit:
                raise ValueError(f"samples has {len(first)} counts, but there are only {self.level_limit} levels")
        else:
            levels = np.arange(self.level_limit if is_exact(self.model) else self.refiner.pilot_levels)
            first = FIRST * 2.0 ** np.minimum(levels, 2)
        if target.budget is None:
            return pilots, first
        worst = np.cumsum([self.evaluator.cost(j) for j in range(max(len(first), self.refiner.pilot_levels))])
        pilot_cost, worst = worst[self.refiner.pilot_levels - 1], worst[: len(first)]
        if target.samples is None:
            share = 0.25 if self.evaluator.measured else target.budget / 4 / (pilots * pilot_cost + first @ worst)
            pilots = max(int(pilots * min(share, 1)), pilots // 4)
            first = np.maximum(np.floor(first * min(share, 1)), 2)
        if not self.evaluator.measured:
            target.afford(pilots * pilot_cost + first @ worst, "the first outcomes if all are refined")
        return pilots, first

    def step(self, tallies: Tallies) -> dict[Name, int] | Stop:
        if PILOT not in tallies:
            return {PILOT: self.pilots}
        names = self.names(tallies)
        codes = names[0][2:] if names else self.refiner.calibrate(tallies[PILOT].moments)
        drawn = np.array([tallies[name].drawn for name in names], float)
        step: np.ndarray | Stop
        if self.target.samples is not None:
            step = self.fixed(drawn)
        elif len(names) < len(self.first):
            step = np.r_[drawn, self.first[len(names) :]]
        elif self.must_widen(decision := self.decision(tallies), codes, tallies):
            step, codes = self.first, (codes[0] + OCTAVE, codes[1])
        else:
            step = decision.decide()
        return step if isinstance(step, Stop) else {("level", top, *codes): int(n) for top, n in enumerate(step)}

    @staticmethod
    def names(tallies: Tallies) -> list[Name]:
        """The streams that count: those with the widest bound so far."""
        codes = max((name[2:] for name in tallies if name != PILOT), default=())
        return sorted(name for name in tallies if name != PILOT and name[2:] == codes)

    def fixed(self, drawn: np.ndarray) -> np.ndarray | Stop:
        if len(drawn) > len(self.first) or (drawn > self.first[: len(drawn)]).any():
            raise ValueError(f"samples asks for fewer than the resumed run has already, {tuple(map(int, drawn))}")
        if drawn.sum() < self.first.sum():
            return self.first
        unknown = len(drawn) == 1 and self.level_limit > 1
        return Stop(True, "drew the given samples" + "; one level says nothing of the bias" * unknown)

    def decision(self, tallies: Tallies) -> Decision:
        names = self.names(tallies)
        rows = [tallies[name] for name in names]
        now, levels = Crossings.of(rows, self.layout.size), len(rows)
        cost = np.array([self.evaluator.cost(j) for j in range(min(levels + 1, self.level_limit))])
        if self.evaluator.measured:
            cost = _seconds_per_solve(now, np.array([row.spent for row in rows]), cost)
        return Decision(
            now,
            self.target,
            self.layout,
            self.refiner.decay(names[-1], tallies[PILOT].moments),
            cost[:levels],
            cost[levels] if levels < self.level_limit else None,
            spent(tallies),
            _SEARCH_BLACK_BOX if self.evaluator.simulator else _SEARCH,
            patient=self.model.max_level is not None,
        )

    def must_widen(self, decision: Decision, codes: tuple[int, ...], tallies: Tallies) -> bool:
        """Whether to start again with twice the estimated bound, because errors beyond it would bias the result."""
        if not self.refiner.estimated or not _leaks(decision).any():
            return False
        doublings = (codes[0] - self.refiner.calibrate(tallies[PILOT].moments)[0]) // OCTAVE
        restart = self.first @ decision.worst[: len(self.first)]
        return doublings < _WIDENINGS and decision.left > 2 * decision.spent + restart

    def result(self, tallies: Tallies, stop: Stop) -> tuple[Result, list[str]]:
        common: dict[str, Any] = {"cost": spent(tallies), "method": self.settings["method"]}
        if not (names := self.names(tallies)):
            unknown = self.layout.unravel(np.full(self.layout.size, np.nan))
            return Result(*[unknown] * 4, converged=False, message=stop.message, samples=(), **common), []
        decision = self.decision(tallies)
        now, shaped = decision.now, self.layout.unravel
        pilot = tallies[PILOT].moments
        audited = int(np.rint(pilot.count * pilot.mean[:, 2].sum()))
        stop, doubts = self.review(decision, stop, audited, int(pilot.count) * (len(pilot.mean) - 1))
        details = {"refinement": now.table, "contradictions": int(now.events.contradictions.sum()) + audited}
        if self.refiner.error_bound != "model":
            details["error_bound"] = np.array([self.refiner.bound(names[0], j) for j in range(len(names))])
        bias = np.where(decision.stalled & (not stop.converged), np.inf, decision.bias)
        variance, cost = now.central(2), np.array([tallies[name].spent / tallies[name].drawn for name in names])
        return Result(
            *map(shaped, (now.value, decision.stderr, bias, np.hypot(decision.stderr, bias))),
            converged=stop.converged,
            message=stop.message,
            samples=tuple(map(int, now.drawn)),
            levels=Levels(shaped(now.mean), shaped(variance), shaped(divide(now.central(4), variance**2)), cost),
            rates=self.rates(now, cost),
            details=details,
            **common,
        ), doubts

    def rates(self, now: Crossings, cost: np.ndarray) -> Rates:
        base, moved = self.model.refinement, (now.up + now.down)[1:]
        share, noise = moved / now.count[1:, None], np.sqrt(moved) / now.count[1:, None]
        alpha, beta = (self.layout.unravel(fitted_order(x, noise, base)) for x in (abs(now.mean[1:]), share))
        return Rates(alpha, beta, -fitted_order(cost[1:, None], 0 * cost[1:, None], base)[0])

    def review(self, decision: Decision, stop: Stop, audited: int, audits: int) -> tuple[Stop, list[str]]:
        """Say what the run has shown of the bound, and of events that it never saw."""
        now, notes, doubts = decision.now, [stop.message], []
        if now.unseen.any():
            notes.append(
                f"all {now.count[0]:,.0f} outcomes were on one side of {'the' if now.unseen.all() else 'a'} threshold, "
                f"so the other side has a probability below about {3 / now.count[-1]:.1g}"
            )
        count, refinements = int(now.events.contradictions.sum()) + audited, int(now.solved[1:].sum()) + audits
        leaks = _leaks(decision).any()
        seen = f"{count:,} of {refinements:,} refinements contradict the error bound"
        if self.refiner.estimated and not leaks:
            notes.append(f"the error bound is estimated, with a safety factor of at least {SAFETY:g}")
            notes += [f"{seen}, which the bias allows for"] * bool(count)
        elif count or leaks:
            doubts.append(
                f"{seen}: they changed the value by more than it allows. "
                + ("Outcomes may have been left on the wrong side of the threshold; " * self.refiner.selective)
                + ("give a larger error_bound" if self.refiner.selective else "Selective refinement would be biased")
            )
        if coarse := (now.rounding > np.hypot(decision.stderr, decision.bias) / 2).any():
            doubts.append(
                f"rounding near the threshold may move the probability by {now.rounding.max():.1g}; subtract the "
                'offset from the output, or compute in float64, with jax.config.update("jax_enable_x64", True)'
            )
        broken = coarse or (self.refiner.selective and (leaks or audited > 0))
        if broken and stop.converged:
            return Stop(False, "; ".join([*doubts, *notes[1:]])), []
        return Stop(stop.converged, "; ".join(notes)), doubts


def _leaks(decision: Decision) -> np.ndarray:
    """Thresholds at which errors beyond the bound cause a bias that matters."""
    target = decision.target
    if target.has_tolerance:
        return decision.now.leak > LEAK * decision.hopeful
    progress = decision.spent / target.budget if target.samples is None and target.budget else 1
    return decision.now.leak > LEAK * decision.stderr * math.sqrt(progress)


def _seconds_per_solve(now: Crossings, seconds: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """From the time that each stream took. Where that does not tell, a level keeps its nominal ratio to the last."""
    cost = np.zeros(len(nominal))
    cost[0] = max(seconds[0] / now.drawn[0], 1e-12)
    for j in range(1, len(cost)):
        cost[j] = cost[j - 1] * nominal[j] / nominal[j - 1]
        if j < len(seconds) and now.solved[j, j] >= 4:
            cost[j] = max((seconds[j] - cost[:j] @ now.solved[:j, j]) / now.solved[j, j], cost[j - 1])
    return cost
