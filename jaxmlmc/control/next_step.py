"""Chooses between the pilots, the algorithm for a tolerance and that for a budget, and keeps a step within limits."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxmlmc.control import stop_reasons
from jaxmlmc.control.adaptive_algorithm import towards_tolerance
from jaxmlmc.control.budget_algorithm import within_budget
from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.run_so_far import RunSoFar
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.target import Target
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.stream_names import AHEAD, ORDER, StreamName
from jaxmlmc.stats.tallies import State, Tallies, drawn, spent


class Step(NamedTuple):
    """The next round of sampling.

    Attributes:
        counts: The samples that some streams are to have in all. At least one count is new.
        guards_cost: What it takes from the guards' allowance.
        sample_cost: The true cost of one sample of the design's streams, where that is known.
    """

    counts: Counts
    guards_cost: float = 0.0
    sample_cost: Mapping[StreamName, float] = {}


def next_step(design: Design, guards: Sequence[Guard], target: Target, state: State) -> Step | Stop:
    """Return the next round, or the reason to stop. It depends on ``state`` alone, and changes nothing."""
    target, tallies = remaining_target(target, state), state.tallies
    pilots = design.pilots(target, tallies)
    if isinstance(pilots, Stop):
        return pilots
    is_new = any(int(count) > drawn(tallies, name) for name, count in pilots.items())
    if target.samples is not None:
        _require_no_more(pilots, tallies)
        return Step(pilots) if is_new else Stop(True, "drew the given samples")
    if is_new:
        return Step(_with_companions(design, pilots, target, tallies))

    charged = RunSoFar(design, guards, target, state, design.assess(tallies, target))
    counts = _urgent_checks(charged) or _decide(charged)
    if isinstance(counts, Stop):
        return counts
    guards_cost = charged.guards_cost or charged.in_true_costs.guards_cost
    if any(name.kind == guard.stream_kind for name in counts for guard in guards):
        return Step(counts, guards_cost)
    if stop := stop_reasons.too_dear(design, target, charged.estimate, charged.spent + charged.price(counts), counts):
        return stop
    sample_cost = {name: charged.in_true_costs.sample_cost(name) for name in (*charged.estimate.terms, *counts)}
    return Step(_with_companions(design, counts, target, tallies), guards_cost, sample_cost)


def remaining_target(target: Target, state: State) -> Target:
    """Return the target with the budget that the design's own tallies may spend."""
    if target.budget is None or not state.other_cost:
        return target
    return dataclasses.replace(target, budget=max(target.budget - state.other_cost, 1e-300))


def _urgent_checks(so_far: RunSoFar) -> Counts | Stop:
    """Return the samples that an urgent guard wants, or stop the run if it has found a fault."""
    urgent = [guard for guard in so_far.guards if guard.is_urgent(so_far.estimate)]
    if counts := so_far.ask_guards(urgent):
        return counts
    found = [fault for guard in urgent if (fault := guard.fault(so_far.state))]
    return Stop(False, found[0]) if found else {}


def _decide(charged: RunSoFar) -> Counts | Stop:
    """Aim at the tolerance by the true costs, and turn to spending the budget once that cannot pay for it."""
    target = charged.target
    if not target.has_tolerance:
        return within_budget(charged)
    step = towards_tolerance(charged.in_true_costs)
    if isinstance(step, Stop) or target.budget is None or charged.in_true_costs.guards_cost:
        return step
    fits = charged.least_cost <= target.budget and charged.price(step) <= charged.left
    if fits and charged.is_new(step := charged.design.affordable(charged.estimate, step, charged.left)):
        return step
    return within_budget(charged)


def _with_companions(design: Design, counts: Counts, target: Target, tallies: Tallies) -> Counts:
    """Add the streams that come cheaply with these counts, if a budget can pay for all of them."""
    if not (companions := design.companions(target, counts, tallies)):
        return counts
    if target.budget is not None:
        price = 0.0
        for name, count in {**counts, **companions}.items():
            stream = design.stream(name)
            assert isinstance(stream, Stream)
            cost = stream.cost - (stream.includes.cost if stream.includes else 0)
            price += max(count - drawn(tallies, name), 0) * (math.inf if design.model.measured else cost)
        if not price <= target.budget - spent(tallies):
            return counts
    return {**counts, **companions}


def _require_no_more(counts: Counts, tallies: Tallies) -> None:
    have = {name: tally.drawn for name, tally in tallies.items() if name.kind not in ("pilot", AHEAD, ORDER)}
    if any(n > counts.get(name, 0) for name, n in have.items()):
        raise ValueError(f"samples asks for fewer than the resumed run has already, {tuple(have.values())}")
