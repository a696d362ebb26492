"""Chooses between the pilots, the algorithm for a tolerance and that for a budget, and keeps a step within limits."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxmlmc.control import stop_reasons
from jaxmlmc.control.adaptive_algorithm import towards_tolerance
from jaxmlmc.control.budget_algorithm import within_budget
from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Guard, Request
from jaxmlmc.control.run_so_far import Decision, RunSoFar
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts, at_least_both, has_new_samples
from jaxmlmc.control.target import Target
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import State, Tallies, drawn, spent


class Step(NamedTuple):
    """The next round of sampling.

    Attributes:
        counts: The samples that some streams are to have in all. At least one count is new.
        guards_cost: What the round takes from the guards' allowance.
        sample_cost: The true cost of one sample of the design's streams, where that is known.
        advice: What the user should know if the round takes long.
    """

    counts: Counts
    guards_cost: float = 0.0
    sample_cost: Mapping[StreamName, float] = {}
    advice: str | None = None


def next_step(design: Design, guards: Sequence[Guard], target: Target, state: State) -> Step | Stop:
    """Return the next round, or the reason to stop. It depends on ``state`` alone, and changes nothing."""
    target = remaining_target(target, state)
    tallies = state.tallies
    pilots = design.pilots(target, tallies)
    if isinstance(pilots, Stop):
        return pilots
    if target.samples is not None:
        _require_no_fewer_than_drawn(pilots, tallies)
        return Step(pilots) if has_new_samples(pilots, tallies) else Stop(True, "drew the given samples")
    if has_new_samples(pilots, tallies):
        return Step(_with_companions(design, pilots, target, tallies))

    so_far = RunSoFar(design, guards, target, state, design.assess(tallies, target))
    decision = _urgent_checks(so_far) or _decide(so_far)
    if isinstance(decision, Stop):
        return decision
    counts, guards_cost = decision if isinstance(decision, Request) else (decision, 0.0)
    if any(name.kind == guard.stream_kind for name in counts for guard in guards):
        return Step(counts, guards_cost)
    if stop := stop_reasons.too_dear(design, target, so_far.estimate, so_far.spent + so_far.price(counts), counts):
        return stop
    sample_cost = {name: so_far.in_true_costs.sample_cost(name) for name in (*so_far.estimate.terms, *counts)}
    advice = (
        None if state.proposal else stop_reasons.advice_on_rare_event(design, so_far.estimate, max(counts.values()))
    )
    checks = Request({}, 0.0) if isinstance(decision, Request) else _checks_beside(so_far, counts)
    if target.budget is not None:
        target = dataclasses.replace(target, budget=target.budget - checks.cost)
    counts = at_least_both(_with_companions(design, counts, target, tallies), checks.counts)
    return Step(counts, guards_cost + checks.cost, sample_cost, advice)


def remaining_target(target: Target, state: State) -> Target:
    """Return the target with the budget that the design's own tallies may spend."""
    if target.budget is None or not state.other_cost:
        return target
    return dataclasses.replace(target, budget=max(target.budget - state.other_cost, 1e-300))


def _urgent_checks(so_far: RunSoFar) -> Request | Stop | None:
    """Return the request of an urgent guard, or stop the run if such a guard has found a fault.

    Where rounds are dear, its request waits for the next samples of the terms.
    """
    urgent = [guard for guard in so_far.guards if guard.is_urgent(so_far.estimate)]
    if not so_far.rounds_are_dear and (request := so_far.ask_guards(urgent)):
        return request
    for guard in urgent:
        if fault := guard.fault(so_far.state):
            return Stop(False, fault)
    return None


def _checks_beside(so_far: RunSoFar, counts: Counts) -> Request:
    """Return the guards' samples that share a dear round: those of all if it may be the last, else the urgent ones."""
    if not so_far.rounds_are_dear:
        return Request({}, 0.0)
    may_be_last = so_far.target.has_tolerance and so_far.reaches_tolerance(counts)
    guards = [guard for guard in so_far.guards if may_be_last or guard.is_urgent(so_far.estimate)]
    return so_far.ask_guards_beside(counts, guards)


def _decide(so_far: RunSoFar) -> Decision:
    """Aim at the tolerance by the true costs, and turn to spending the budget once that cannot pay for it."""
    target = so_far.target
    if not target.has_tolerance:
        return within_budget(so_far)
    decision = towards_tolerance(so_far.in_true_costs)
    if isinstance(decision, Stop) or target.budget is None:
        return decision
    if isinstance(decision, Request) and decision.cost:  # The guards' allowance already keeps within the budget.
        return decision
    counts = decision.counts if isinstance(decision, Request) else decision
    if so_far.least_cost <= target.budget and so_far.price(counts) <= so_far.left:
        counts = so_far.design.allocator.affordable(so_far.estimate, counts, so_far.left)
        if so_far.is_new(counts):
            return counts
    return within_budget(so_far)


def _with_companions(design: Design, counts: Counts, target: Target, tallies: Tallies) -> Counts:
    """Add the streams that come cheaply with these counts, if a budget can pay for all of them."""
    companions = design.refinement.companions(target, counts, tallies)
    if not companions:
        return counts
    together = {**counts, **companions}
    if target.budget is None or _charge_for(design, together, tallies) <= target.budget - spent(tallies):
        return together
    return counts


def _charge_for(design: Design, counts: Counts, tallies: Tallies) -> float:
    """Return what reaching these counts is charged. It needs no estimate, and so cannot foresee a cost in seconds."""
    if design.model.measured:
        return math.inf
    charge = 0.0
    for name, count in counts.items():
        stream = design.stream(name)
        assert isinstance(stream, Stream)
        own_cost = stream.cost - (stream.includes.cost if stream.includes else 0)
        charge += max(count - drawn(tallies, name), 0) * own_cost
    return charge


def _require_no_fewer_than_drawn(counts: Counts, tallies: Tallies) -> None:
    """Raise if a resumed run already has more samples than the user's fixed counts."""
    have = {name: tally.drawn for name, tally in tallies.items() if name.kind != "pilot" and not name.is_optional}
    if any(count > counts.get(name, 0) for name, count in have.items()):
        raise ValueError(f"samples asks for fewer than the resumed run has already, {tuple(have.values())}")
