"""The loop behind every adaptive method: decide what to sample, sample it, and keep the run safe meanwhile."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxmlmc.common.trees import is_traced
from jaxmlmc.common.types import Args, Key
from jaxmlmc.control import anchors, audits, gradient_check, reasons, unvaried
from jaxmlmc.control.decide import next_step
from jaxmlmc.control.design import Design, Stop
from jaxmlmc.control.report import announced, report, without_estimate
from jaxmlmc.control.target import Target
from jaxmlmc.errors import warn
from jaxmlmc.inputs import fingerprint
from jaxmlmc.kernels.args import Arguments
from jaxmlmc.kernels.bound import BoundModel, under_transformation
from jaxmlmc.model import Model, inputs_at
from jaxmlmc.random.keys import key_data, key_words
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime, as_runtime, local_devices, without_mesh
from jaxmlmc.sampling import failures
from jaxmlmc.sampling.checkpoint import Checkpoint, adopt
from jaxmlmc.sampling.progress import Progress
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.stats.tallies import AHEAD, State, drawn, label, spent

_TIMED = 2  # samples that tell the time of a stream: the fewest that it needs anyway


class Run:
    """One call of an estimator: its key, ``args`` and ``runtime``."""

    def __init__(self, key: Key, args: Args, runtime: Runtime | None) -> None:
        data = key_data(key)
        self.args = Arguments.of(args)
        self.runtime = as_runtime(runtime)
        if is_traced([data, self.args.arrays, jax.device_put(np.float32(0))]):  # under jit, even a constant is
            raise under_transformation()
        self._key = np.asarray(data)
        self.runtime = dataclasses.replace(self.runtime, devices=local_devices(self.runtime))  # while any mesh is set
        self.root, self._faults = key_words(self._key), list[str]()

    def bind(self, model: Model) -> BoundModel:
        return BoundModel(model, self.args)

    def solve(self, design: Design, target: Target, resume: Result | None = None) -> Result:
        """Take ``design`` to its target, and issue any warnings."""
        return announced(self.solve_quietly(design, target, resume))

    def solve_quietly(self, design: Design, target: Target, resume: Result | None = None) -> Result:
        """An exception on the way carries the partial result as ``error.result``."""
        with without_mesh():
            return self._solve(design, target, resume)

    def _solve(self, design: Design, target: Target, resume: Result | None) -> Result:
        if design.model.has_layout:
            design.tolerance(target, np.ones(design.layout.size))  # a wrong shape fails before any sampling
        sampler = Sampler(design.stream, self.root, self.runtime)
        checkpoint = Checkpoint(self.runtime)
        settings = design.settings | {"key": self._key.tolist(), "args": self.args.digest()}
        laws = inputs_at(design.model.model, design.model.model.min_level)
        if laws is not None and (digest := fingerprint(laws)):
            settings["law of the inputs"] = digest
        prepare = functools.partial(_prepare, design, target, sampler)
        saved = [(checkpoint.read(), f"checkpoint {checkpoint.path}"), (resume, "resume")]
        states = [adopt(each, source, settings, sampler, prepare) for each, source in saved if each is not None]
        prepare(state := max(states, key=lambda state: state.cost, default=State(settings)))
        state.accelerated |= not sampler.devices.suits.is_host
        self._jumps = gradient_check.differences(design, target, state, self.root, self.runtime)
        sampler.finished.update(state.finished)
        state.finished = sampler.finished
        progress = Progress(self.runtime.progress, design.method)
        try:
            for stop in _rounds(design, target, state, sampler, self._faults):  # noqa: B007
                progress.show(state.cost, _heading_for(state) + state.earlier)
                checkpoint.save_if_due(lambda: self._partial(design, target, state))
            assert stop is not None
            result = self._result(design, target, state, stop)
            if failure := checkpoint.save(result):
                warn(f"the checkpoint is out of date: {failure}. Keep this result with its save method")
            return result
        except BaseException as error:
            if state.tallies:
                error.result = partial = self._partial(design, target, state)  # type: ignore[attr-defined]
                error.add_note("The samples so far are in this exception's .result, which resume= accepts.")
                checkpoint.save(partial)
            raise
        finally:
            progress.close()

    def _result(self, design: Design, target: Target, state: State, stop: Stop) -> Result:
        """The design's summary, with the checks that every method gets."""
        tallies, notes, objections = state.tallies, list[str](), list[str]()
        now = design.assess(tallies, _left(target, state))
        objections += design.statistic.objections(now.table, design.model.layout)
        if stop.converged and np.any(now.table.misfit > 0.8 * design.tolerance(target, now.value)):
            objections.append("the distribution changes too sharply here to be resolved to this tolerance; loosen it")
        if stop.converged:
            objections += gradient_check.objections(design, now, self._jumps, self.root, self.runtime)
        if (unseen := unvaried.unseen_events(design, now)).any():
            now = unvaried.with_one_more(design, now, unseen, design.tolerance(target, now.value))
            whole = design.layout.by_leaf(unseen, np.logical_and)  # zeros within a field need no word
            seen = unvaried.describe(design.layout, whole, now.count[0])
            if unseen.all() and stop.converged:
                objections.append(f"{seen}. Ask for a tighter tolerance or more samples, or make the event less rare")
            elif whole.any():
                notes.append(seen)
        found = design.summarise(now, tallies)
        if unseen.any():
            found = dataclasses.replace(found, degrees=np.where(unseen, unvaried.UNSEEN_DEGREES, found.degrees))
        if design.statistic.mixtures:  # a simulator's own noise makes an index wrong, and a mean only dear
            objections += self._faults
        else:
            found = dataclasses.replace(found, doubts=[*found.doubts, *self._faults])
        found = dataclasses.replace(found, notes=[*found.notes, *notes], objections=[*found.objections, *objections])
        if state.accelerated and (rough := reasons.rough_products(design, now, stop)):
            found = dataclasses.replace(found, doubts=[*found.doubts, rough])
        if not stop.converged or found.objections:
            unknown = now.bias.stalled & (found.bias > 0)
            least = now.table.resolution
            found = dataclasses.replace(found, bias=np.where(unknown, np.inf, np.maximum(found.bias, least)))
        if dropped := {
            label(name): tally.dropped for name, tally in tallies.items() if tally.dropped and name[0] != AHEAD
        }:
            counts = ", ".join(f"{count} of {stream}" for stream, count in dropped.items())
            doubt = f"dropped samples that were not finite ({counts}); the error bar leaves out this bias"
            details = found.details | {"dropped": sum(dropped.values())}
            found = dataclasses.replace(found, doubts=[*found.doubts, doubt], details=details)
        kind, parts = design.result_type, design.statistic.complex_parts
        return report(design.method, design.layout, found, stop, state.cost, kind, parts, state.copy())

    def _partial(self, design: Design, target: Target, state: State) -> Result:
        tallies = state.tallies
        message = "the run has not finished; call it again with resume= or the same checkpoint"
        needed = (name for name in state.wanted if name[0] != AHEAD)
        is_started = all(name in tallies and tallies[name].moments.count > 1 for name in needed)
        if is_started and design.can_assess(tallies):
            return self._result(design, target, state, Stop(False, message))
        message += "; there is no estimate while a level is waiting for its first samples"
        samples = [tally.drawn for tally in tallies.values()]
        return without_estimate(design.method, samples, message, state.cost, state.copy())


def _prepare(design: Design, target: Target, sampler: Sampler, state: State) -> None:
    anchors.place(design, target, state, sampler)
    if design.model.has_layout:
        design.statistic.prepare()
    sampler.restart()


def _left(target: Target, state: State) -> Target:
    """With the budget that the tallies may spend."""
    if target.budget is None or not state.earlier:
        return target
    return dataclasses.replace(target, budget=max(target.budget - state.earlier, 1e-300))


def _rounds(design: Design, target: Target, state: State, sampler: Sampler, faults: list[str]) -> Iterator[Stop | None]:
    """``None`` whenever there are new samples, and at last the reason to stop. Audits add to ``faults``."""
    tallies, is_audited = state.tallies, False
    while True:
        if state.wanted and not tallies:
            audits.require_finite_inputs(sampler, next(iter(state.wanted)))
        if all(name[0] == AHEAD for name in state.wanted):
            design.model.tried.update(state.wanted)  # a model that cannot run so fine still gets its answer
            with contextlib.suppress(Exception), failures.quietly():
                list(sampler.extend(tallies, state.wanted))
        else:
            yield from _extend(design, _left(target, state), state, sampler)
        for name, tally in tallies.items():
            if tally.moments.count < min(2, tally.drawn) and name[0] != AHEAD:
                raise ValueError(f"{tally.dropped} of the {tally.drawn} samples of {label(name)} are not finite")
        if tallies and not is_audited:
            is_audited = True
            fault = audits.own_noise(design, _left(target, state), sampler, tallies)
            faults += [fault] if fault else []
        if anchors.move(design, target, state):
            sampler.restart()
        step = next_step(design, _left(target, state), tallies)
        if isinstance(step, Stop):
            state.wanted = {}
            yield step
            return
        state.wanted = {name: int(count) for name, count in step.items() if count >= 1}
        assert any(n > drawn(tallies, name) for name, n in state.wanted.items())


def _extend(design: Design, target: Target, state: State, sampler: Sampler) -> Iterator[None]:
    """Under a budget in seconds, the first streams are timed on a few samples before they get their pilots."""
    tallies = state.tallies
    if design.model.measured and target.budget is not None and not tallies and target.samples is None:
        for name, count in state.wanted.items():
            yield from sampler.extend(tallies, {name: min(count, _TIMED)})
            target.afford(spent(tallies) + 2 * tallies[name].spent * (len(tallies) < len(state.wanted)), "the pilots")
        missing = _heading_for(state) - spent(tallies)
        if (share := (target.budget - spent(tallies)) / 4 / max(missing, 1e-300)) < 1:
            state.wanted = {name: max(int(share * count), drawn(tallies, name)) for name, count in state.wanted.items()}
    for _ in sampler.extend(tallies, state.wanted):
        yield
        if design.model.measured and target.samples is not None and spent(tallies) > (target.budget or math.inf) / 2:
            target.afford(_heading_for(state), "these samples")


def _heading_for(state: State) -> float:
    return sum(t.spent * max(state.wanted.get(name, 0) / t.drawn, 1) for name, t in state.tallies.items())
