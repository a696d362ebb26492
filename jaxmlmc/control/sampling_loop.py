"""The loop behind every adaptive method: decide what to sample, sample it, and keep the run safe meanwhile."""

import dataclasses
import logging
import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Args, Key, PyTree
from jaxmlmc.control import gradient_check, model_audits, statistic_placement
from jaxmlmc.control.design import Design
from jaxmlmc.control.final_checks import misleading_budget, reviewed_result
from jaxmlmc.control.guards.heavy_tails import HeavyTails
from jaxmlmc.control.next_step import Step, next_step, remaining_target
from jaxmlmc.control.result_builder import warnings_of, without_estimate
from jaxmlmc.control.run_summary import Findings, Stop
from jaxmlmc.control.target import Target
from jaxmlmc.errors import warn
from jaxmlmc.inputs import fingerprint
from jaxmlmc.kernels.bound_model import BoundModel, under_transformation
from jaxmlmc.kernels.user_args import Arguments
from jaxmlmc.model import Model, inputs_at
from jaxmlmc.random.sample_keys import key_data, key_words
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime, as_runtime, local_devices, without_mesh
from jaxmlmc.sampling import sample_failures
from jaxmlmc.sampling.checkpoint import Checkpoint, adopt
from jaxmlmc.sampling.progress_display import Progress
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.sobol_indices import SobolIndices
from jaxmlmc.stats.stream_names import AHEAD, ORDER, StreamName
from jaxmlmc.stats.tallies import State, Tally, drawn, spent

logger = logging.getLogger("jaxmlmc")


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
        self.root = key_words(self._key)

    def bind(self, model: Model) -> BoundModel:
        return BoundModel(model, self.args)

    def solve(self, design: Design, target: Target, resume: Result | None = None) -> Result:
        """Take ``design`` to its target, and issue any warnings.

        An exception on the way carries the partial result as ``error.result``.
        """
        with without_mesh():
            loop = _Loop(self, design, target, resume)
            result = loop.run()
        for message in warnings_of(result):
            if message != loop.budget_warning:
                warn(message)
        return result

    def solve_quietly(self, design: Design, target: Target) -> Result:
        """Take ``design`` to its target, and leave its warnings in the result's message."""
        with without_mesh():
            return _Loop(self, design, target, None).run()

    def settings(self, design: Design) -> dict[str, PyTree]:
        """Return all that a saved run must share with this one to be resumed."""
        settings = design.settings | {"key": self._key.tolist(), "args": self.args.digest()}
        laws = inputs_at(design.model.model, design.model.model.min_level)
        if laws is not None and (digest := fingerprint(laws)):
            settings["law of the inputs"] = digest
        return settings


class _Loop:
    """Draws what :func:`next_step` asks for until it says to stop."""

    def __init__(self, run: Run, design: Design, target: Target, resume: Result | None) -> None:
        if design.model.has_layout:
            design.tolerance(target, np.ones(design.layout.size))  # A wrong shape fails before any sampling.
        self.call, self.design, self.target = run, design, target
        self.guards = [HeavyTails(design), *design.guards()]
        self.owners = {guard.stream_kind: guard for guard in self.guards if guard.stream_kind}
        self.sampler = Sampler(self._stream, run.root, run.runtime)
        self.checkpoint = Checkpoint(run.runtime)
        self.progress = Progress(run.runtime.progress, design.method)
        self.state = self._first_state(resume)
        self.jumps = gradient_check.differences(design, target, self.state, run.root, run.runtime)
        self.own_noise: str | None = None
        self.budget_warning: str | None = None

    def run(self) -> Result:
        """Run to the end, and save on the way. Whatever goes wrong, the samples so far are kept."""
        try:
            result = self._result(self._sample_until_stop())
            if failure := self.checkpoint.save(result):
                warn(f"the checkpoint is out of date: {failure}. Keep this result with its save method")
            return result
        except BaseException as error:
            if self.state.tallies:
                error.result = partial = self._partial_result()  # type: ignore[attr-defined]
                error.add_note("The samples so far are in this exception's .result, which resume= accepts.")
                self.checkpoint.save(partial)
            raise
        finally:
            self.progress.close()

    def _sample_until_stop(self) -> Stop:
        design, state, is_audited = self.design, self.state, False
        while True:
            for _ in self._draw_wanted():
                self.progress.show(state.cost, _heading_for(state) + state.other_cost)
                self.checkpoint.save_if_due(self._partial_result)
            if state.tallies and not is_audited:
                target, is_audited = remaining_target(self.target, state), True
                self.own_noise = model_audits.own_noise(design, target, self.sampler, state.tallies)
            if self.budget_warning is None and (warning := misleading_budget(design, self.target, state)):
                self.budget_warning = warning
                warn(warning)  # At the end of the run it would come too late.
            if statistic_placement.move(design, self.target, state):
                self.sampler.restart()
            step = next_step(design, self.guards, self.target, state)
            if isinstance(step, Stop):
                state.wanted = {}
                return step
            state.wanted = {name: int(count) for name, count in step.counts.items() if count >= 1}
            assert any(n > drawn(state.tallies | state.checks, name) for name, n in state.wanted.items())
            state.guards_cost += step.guards_cost
            self._announce(step)

    def _draw_wanted(self) -> Iterator[None]:
        """Draw the samples of the present round, yielding whenever there are new ones."""
        state = self.state
        if state.wanted and not state.tallies:
            model_audits.require_finite_inputs(self.sampler, next(iter(state.wanted)))
        if any(name.kind in self.owners for name in state.wanted):
            yield from self.sampler.extend(state.checks, state.wanted)
        elif state.wanted and all(name.kind == AHEAD for name in state.wanted):
            self._try_finer_levels()
            yield
        else:
            yield from _extend(self.design, remaining_target(self.target, state), state, self.sampler)
        for name, tally in state.tallies.items():
            if tally.moments.count < min(2, tally.drawn) and not name.is_optional:
                raise ValueError(f"{tally.dropped} of the {tally.drawn} samples of {name} are not finite")

    def _try_finer_levels(self) -> None:
        """Look past the finest level. A model that cannot run so fine still gets its answer."""
        try:
            with sample_failures.quietly():
                list(self.sampler.extend(self.state.tallies, self.state.wanted))
        except Exception:  # A model may raise anything on a level that it does not have.
            logger.info("could not look past the finest level", exc_info=True)
            for name in self.state.wanted:
                self.state.tallies.setdefault(name, Tally.empty())

    def _announce(self, step: Step) -> None:
        """Tell the progress display how long the round should take. New streams are judged by the dearest old one."""
        seconds, cost = self.sampler.seconds_per_sample, step.sample_cost
        if not (timed := [name for name in cost if name in seconds]):
            return
        dearest = max(timed, key=cost.__getitem__)
        new = {name: self.state.wanted.get(name, 0) - drawn(self.state.tallies, name) for name in cost}
        new = {name: count for name, count in new.items() if count > 0}
        each = {name: seconds.get(name, seconds[dearest] * cost[name] / max(cost[dearest], 1e-300)) for name in new}
        what = ", ".join(f"{count:,} samples of {name}" for name, count in new.items())
        self.progress.announce(what, sum(count * each[name] for name, count in new.items()))

    def _stream(self, name: StreamName) -> Stream | Composite:
        return self.owners.get(name.kind, self.design).stream(name)

    def _first_state(self, resume: Result | None) -> State:
        """Return the state that has got furthest: that of the checkpoint, that of ``resume``, or a new one."""
        settings, sampler = self.call.settings(self.design), self.sampler
        saved = [(self.checkpoint.read(), f"checkpoint {self.checkpoint.path}"), (resume, "resume")]
        states = [adopt(each, source, settings, sampler, self._prepare) for each, source in saved if each is not None]
        self._prepare(state := max(states, key=lambda state: state.cost, default=State(settings)))
        state.accelerated |= not sampler.devices.suits.is_host
        sampler.finished.update(state.finished)
        state.finished = sampler.finished
        self.design.model.call_seconds.update(state.call_seconds)
        state.call_seconds = self.design.model.call_seconds
        return state

    def _prepare(self, state: State) -> None:
        statistic_placement.place(self.design, self.target, state, self.sampler)
        if self.design.model.has_layout:
            self.design.statistic.prepare()
        self.sampler.restart()

    def _result(self, stop: Stop) -> Result:
        design, target = self.design, remaining_target(self.target, self.state)
        estimate = design.assess(self.state.tallies, target)
        warnings = [self.budget_warning] if self.budget_warning else []
        failed_checks = list[str]()
        if stop.converged:
            failed_checks += gradient_check.failed_checks(
                design, estimate, self.jumps, self.call.root, self.call.runtime
            )
        if self.own_noise:  # A simulator's own noise makes a Sobol' index wrong, and a mean only dear.
            (failed_checks if isinstance(design.statistic, SobolIndices) else warnings).append(self.own_noise)
        return reviewed_result(
            design, self.guards, target, self.state, estimate, stop, Findings((), warnings, failed_checks)
        )

    def _partial_result(self) -> Result:
        state, tallies = self.state, self.state.tallies
        message = "the run has not finished; call it again with resume= or the same checkpoint"
        needed = (name for name in state.wanted if name.kind not in (AHEAD, ORDER, *self.owners))
        is_started = all(name in tallies and tallies[name].moments.count > 1 for name in needed)
        if is_started and self.design.can_assess(tallies):
            return self._result(Stop(False, message))
        message += "; there is no estimate while a level is waiting for its first samples"
        samples = [tally.drawn for name, tally in tallies.items() if name.kind != ORDER]
        return without_estimate(self.design.method, samples, message, state.cost, state.copy())


def _extend(design: Design, target: Target, state: State, sampler: Sampler) -> Iterator[None]:
    """Draw the design's own samples. Under a budget in seconds, the first streams are timed on two samples first."""
    tallies = state.tallies
    if design.model.measured and target.budget is not None and not tallies and target.samples is None:
        for name, count in state.wanted.items():
            yield from sampler.extend(tallies, {name: min(count, 2)})
            target.afford(spent(tallies) + 2 * tallies[name].spent * (len(tallies) < len(state.wanted)), "the pilots")
        missing = _heading_for(state) - spent(tallies)
        if (share := (target.budget - spent(tallies)) / 4 / max(missing, 1e-300)) < 1:
            state.wanted = {name: max(int(share * count), drawn(tallies, name)) for name, count in state.wanted.items()}
    for _ in sampler.extend(tallies, state.wanted):
        yield
        if design.model.measured and target.samples is not None and spent(tallies) > (target.budget or math.inf) / 2:
            target.afford(_heading_for(state), "these samples")


def _heading_for(state: State) -> float:
    """Return what the design's streams will have cost at the end of this round, as far as they have begun."""
    tallies = state.tallies.items()
    return sum(t.spent * max(state.wanted.get(name, 0) / t.drawn, 1) for name, t in tallies if t.drawn)
