"""The loop behind every adaptive method: decide what to sample, sample it, and keep the run safe meanwhile."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxmlmc.common.types import Args, Key
from jaxmlmc.control import gradient_check, unvaried
from jaxmlmc.control.decide import next_step
from jaxmlmc.control.design import Design, Stop
from jaxmlmc.control.report import announced, report, without_estimate
from jaxmlmc.control.target import Target
from jaxmlmc.kernels.args import Arguments
from jaxmlmc.kernels.bound import BoundModel, under_transformation
from jaxmlmc.model import Model
from jaxmlmc.random.keys import key_data, key_words
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime, as_runtime
from jaxmlmc.sampling.checkpoint import Checkpoint, adopt
from jaxmlmc.sampling.progress import Progress
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.stats.tallies import Name, State, spent


class Run:
    """One call of an estimator: its key, ``args`` and ``runtime``."""

    def __init__(self, key: Key, args: Args, runtime: Runtime | None) -> None:
        data, self.args, self.runtime = key_data(key), Arguments.of(args), as_runtime(runtime)
        if any(isinstance(x, jax.core.Tracer) for x in (data, *self.args.arrays, jax.device_put(np.float32(0)))):
            raise under_transformation()
        self._key = np.asarray(data)
        self.root = key_words(self._key)

    def bind(self, model: Model) -> BoundModel:
        return BoundModel(model, self.args)

    def solve(self, design: Design, target: Target, resume: Result | None = None) -> Result:
        """Take ``design`` to its target, and issue any warnings."""
        return announced(self.solve_quietly(design, target, resume))

    def solve_quietly(self, design: Design, target: Target, resume: Result | None = None) -> Result:
        """An exception on the way carries the partial result as ``error.result``."""
        if design.model.has_layout:
            design.tolerance(target, np.ones(design.layout.size))  # a wrong shape fails before any sampling
        sampler, checkpoint = Sampler(design.stream, self.root, self.runtime), Checkpoint(self.runtime)
        settings = design.settings | {"key": self._key.tolist(), "args": self.args.digest()}
        saved = [(checkpoint.read(), f"checkpoint {checkpoint.path}"), (resume, "resume")]
        states = [adopt(previous, source, settings, sampler) for previous, source in saved if previous is not None]
        state = max(states, key=lambda state: spent(state.tallies), default=State(settings))
        sampler.finished.update(state.finished)
        state.finished, progress = sampler.finished, Progress(self.runtime.progress, design.method)
        try:
            for stop in _rounds(design, target, state, sampler):  # noqa: B007
                progress.show(spent(state.tallies), _heading_for(state))
                checkpoint.save_if_due(lambda: self._partial(design, target, state))
            assert stop is not None
            checkpoint.save(result := self._result(design, target, state, stop))
            return result
        except BaseException as error:
            if state.tallies:
                error.result = partial = self._partial(design, target, state)  # type: ignore[attr-defined]
                error.add_note("The samples so far are in this exception's .result, which resume= accepts.")
                with contextlib.suppress(OSError):
                    checkpoint.save(partial)
            raise
        finally:
            progress.close()

    def _result(self, design: Design, target: Target, state: State, stop: Stop) -> Result:
        """The design's summary, with the checks that every method gets."""
        tallies, notes, objections = state.tallies, list[str](), list[str]()
        now = design.assess(tallies, target)
        if stop.converged:
            objections += gradient_check.objections(design, now, self.root, self.runtime)
        if (unseen := unvaried.unseen_events(design, now)).any():
            now = unvaried.with_one_more(now, unseen, design.tolerance(target, now.value))
            seen = unvaried.describe(design.layout, unseen, now.count[0])
            if unseen.all() and stop.converged:
                objections.append(f"{seen}. Ask for a tighter tolerance or more samples, or make the event less rare")
            else:
                notes.append(seen)
        found = design.summarise(now, tallies)
        found = dataclasses.replace(found, notes=[*found.notes, *notes], objections=[*found.objections, *objections])
        if not stop.converged or found.objections:
            unknown, least = now.bias.stalled & (found.bias > 0), now.table.resolution
            found = dataclasses.replace(found, bias=np.where(unknown, np.inf, np.maximum(found.bias, least)))
        if dropped := {_label(name): tally.dropped for name, tally in tallies.items() if tally.dropped}:
            counts = ", ".join(f"{count} of {label}" for label, count in dropped.items())
            doubt = f"dropped samples that were not finite ({counts}); the error bar leaves out this bias"
            details = found.details | {"dropped": sum(dropped.values())}
            found = dataclasses.replace(found, doubts=[*found.doubts, doubt], details=details)
        kind, parts = design.result_type, design.statistic.complex_parts
        return report(design.method, design.layout, found, stop, spent(tallies), kind, parts, state.copy())

    def _partial(self, design: Design, target: Target, state: State) -> Result:
        tallies, message = state.tallies, "the run has not finished; call it again with resume= or the same checkpoint"
        is_started = all(name in tallies and tallies[name].moments.count > 1 for name in state.wanted)
        if is_started and design.can_assess(tallies):
            return self._result(design, target, state, Stop(False, message))
        message += "; there is no estimate while a level is waiting for its first samples"
        samples = [tally.drawn for tally in tallies.values()]
        return without_estimate(design.method, samples, message, spent(tallies), state.copy())


def _rounds(design: Design, target: Target, state: State, sampler: Sampler) -> Iterator[Stop | None]:
    """``None`` whenever there are new samples, and at last the reason to stop."""
    while True:
        yield from sampler.extend(state.tallies, state.wanted)
        for name, tally in state.tallies.items():
            if tally.moments.count < min(2, tally.drawn):
                raise ValueError(f"{tally.dropped} of the {tally.drawn} samples of {_label(name)} are not finite")
        step = next_step(design, target, state.tallies)
        if isinstance(step, Stop):
            state.wanted = {}
            yield step
            return
        state.wanted = {name: int(count) for name, count in step.items() if count >= 1}
        assert any(name not in state.tallies or n > state.tallies[name].drawn for name, n in state.wanted.items())


def _heading_for(state: State) -> float:
    return sum(t.spent * max(state.wanted.get(name, 0) / t.drawn, 1) for name, t in state.tallies.items())


def _label(name: Name) -> str:
    return " ".join(map(str, name))
