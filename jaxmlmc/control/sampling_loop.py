"""The loop behind every adaptive method: decide what to sample, sample it, and keep the run safe meanwhile."""

import contextlib
import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Args, Key, PyTree
from jaxmlmc.control import gradient_check, kept_calls, model_audits, statistic_placement
from jaxmlmc.control.design import Design, NoEstimateYet, allowed_error
from jaxmlmc.control.final_checks import misleading_budget, reviewed_result
from jaxmlmc.control.guards import guards_of
from jaxmlmc.control.next_step import Step, next_step, remaining_target
from jaxmlmc.control.result_builder import warnings_of, without_estimate
from jaxmlmc.control.round_drawing import RoundDrawer, cost_after_round
from jaxmlmc.control.run_summary import Findings, Stop
from jaxmlmc.control.running_estimate import has_new_samples
from jaxmlmc.control.target import Target
from jaxmlmc.errors import Pending, warn
from jaxmlmc.inputs import fingerprint
from jaxmlmc.kernels.bound_model import BoundModel, under_transformation
from jaxmlmc.kernels.user_args import Arguments
from jaxmlmc.model import Model, inputs_at
from jaxmlmc.random.sample_keys import key_data, key_words
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime, as_runtime, local_devices, without_mesh
from jaxmlmc.sampling.checkpoint import Checkpoint, saved_state, verified_state
from jaxmlmc.sampling.progress_display import Progress
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.proposal import Proposal
from jaxmlmc.stats.stream_names import ORDER, StreamName
from jaxmlmc.stats.tallies import State, drawn


class Run:
    """One call of an estimator.

    Attributes:
        root: The two words of the user's key, from which every stream's seed is made.
        args: The user's ``args``.
        runtime: The user's ``runtime``, with its devices filled in.
        models: The models that have been bound to it.
        proposal: Where the run samples, once :meth:`learn` has been called.
    """

    def __init__(self, key: Key, args: Args, runtime: Runtime | None) -> None:
        data = key_data(key)
        self.args = Arguments.of(args)
        runtime = as_runtime(runtime)
        constant = jax.device_put(np.float32(0))  # Under jit, even this is traced.
        if is_traced([data, self.args.arrays, constant]):
            raise under_transformation()
        self._key = np.asarray(data)
        self.root = key_words(self._key)
        self.models: list[BoundModel] = []
        # The devices are read now, while any mesh of the user's is still set.
        self.runtime = dataclasses.replace(runtime, devices=local_devices(runtime))
        self.proposal: Proposal | None = None

    def learn(self, search: Callable[[Sampler], Proposal], resume: Result | None) -> Proposal:
        """Return the proposal for importance sampling: that of a saved run, or else the one that ``search`` finds.

        The search goes far from the usual inputs, so its sampler turns a failed sample into NaN.
        """
        saved = _saved_results(Checkpoint(self.runtime), resume)
        states = {source: saved_state(result, source) for source, result in saved.items()}
        for source, state in states.items():
            if state.proposal is None and not kept_calls.is_of_search(state):
                raise ValueError(f"{source} is from a run without importance sampling")
        learned = [state for state in states.values() if state.proposal is not None]
        self.proposal = max(learned, key=lambda state: state.cost, default=State({})).proposal
        if self.proposal is None:
            runtime = dataclasses.replace(self.runtime, on_nonfinite="drop")
            sampler = Sampler(_no_stream, self.root, runtime)
            keeping = kept_calls.during_search(sampler.calls, runtime, self._own_settings(), states.items())
            with without_mesh(), keeping if self.has_black_box else contextlib.nullcontext():
                self.proposal = search(sampler)
        return self.proposal

    def bind(self, model: Model) -> BoundModel:
        """Return the model together with this call's ``args``."""
        self.models.append(BoundModel(model, self.args, number=len(self.models)))
        return self.models[-1]

    @property
    def has_black_box(self) -> bool:
        """Whether any of its models is a simulator that JAX cannot trace."""
        return any(model.simulator is not None for model in self.models)

    def solve(self, design: Design, target: Target, resume: Result | None = None) -> Result:
        """Take ``design`` to its target, and issue any warnings.

        An exception on the way carries the partial result as ``error.result``.
        """
        with without_mesh():
            loop = _Loop(self, design, target, resume)
            result = loop.run()
        for message in warnings_of(result):
            if message != loop.budget_warning:  # That one was issued as soon as it was known.
                warn(message)
        return result

    def solve_quietly(self, design: Design, target: Target) -> Result:
        """Take ``design`` to its target, and leave its warnings in the result's message."""
        with without_mesh():
            return _Loop(self, design, target, None).run()

    def settings(self, design: Design) -> dict[str, PyTree]:
        """Return all that a saved run must share with this one to be resumed."""
        settings = design.settings | self._own_settings()
        model = design.model.model
        laws = inputs_at(model, model.min_level)
        if laws is not None and (digest := fingerprint(laws)):
            settings["law of the inputs"] = digest
        if self.proposal is not None:
            settings["importance"] = True
        return settings

    def _own_settings(self) -> dict[str, PyTree]:
        return {"key": self._key.tolist(), "args": self.args.digest()}


class _Loop:
    """Draws what :func:`next_step` asks for until it says to stop.

    All that steers the run is in ``state``. The other attributes that change hold findings for the result's message,
    which a resumed run makes again.
    """

    def __init__(self, call: Run, design: Design, target: Target, resume: Result | None) -> None:
        if design.model.has_layout:  # A tolerance of the wrong shape fails here, before any sampling.
            allowed_error(design, target, np.ones(design.layout.size))
        self.call = call
        self.design = design
        self.target = target
        self.guards = guards_of(design, call.proposal)
        self.guard_by_kind = {guard.stream_kind: guard for guard in self.guards if guard.stream_kind}
        self.sampler = Sampler(self._stream, call.root, call.runtime)
        self.checkpoint = Checkpoint(call.runtime)
        self.progress = Progress(call.runtime.progress, design.method)
        self.state = self._first_state(resume)
        self.gradient_gaps: list[gradient_check.Gap] = []
        self.noise_warning: str | None = None
        self.budget_warning: str | None = None
        self._first_cost = self.state.cost

    def run(self) -> Result:
        """Run to the end, and save on the way. Whatever goes wrong, the samples and the calls so far are kept."""
        watching = kept_calls.watching(self.sampler.calls, self.checkpoint, self.progress, self._show_and_save)
        with watching if self.call.has_black_box else contextlib.nullcontext():
            try:
                return self._run_and_save()
            except BaseException as error:
                self._keep_work(error)
                raise
            finally:
                self.progress.close()

    def _run_and_save(self) -> Result:
        state = self.state
        self._prepare_streams(state)
        self.gradient_gaps = gradient_check.gaps(self.design, self.target, state, self.call.root, self.call.runtime)
        stop = self._sample_until_stop()
        self.sampler.calls.close_lists()
        state.uncounted_calls = {}
        state.chunk_sizes = {}
        state.has_repeated_call = False
        result = self._result(stop)
        if failure := self.checkpoint.save(result):
            warn(f"the checkpoint is out of date: {failure}. Keep this result with its save method")
        return result

    def _keep_work(self, error: BaseException) -> None:
        """Save the work so far, if there is any, and attach it to the exception that ends the run."""
        if not self.state.tallies and not self.sampler.calls.unrecorded():
            return
        partial = self._partial_result()
        self.checkpoint.save(partial)
        if isinstance(error, Pending):
            error.result = self._estimate_so_far()
        else:
            error.result = partial  # type: ignore[attr-defined]
            error.add_note("The samples so far are in this exception's .result, which resume= accepts.")

    def _show_and_save(self) -> None:
        """Move the progress bar, which also counts calls that no tally holds yet, and save the checkpoint if due."""
        state = self.state
        done = max(state.cost, self._first_cost + self.sampler.calls.cost)
        self.progress.show(done, cost_after_round(state) + state.other_cost)
        self.checkpoint.save_if_due(self._partial_result)

    def _sample_until_stop(self) -> Stop:
        """Draw one round after another, and return the reason why no more are wanted."""
        design, state = self.design, self.state
        drawer = RoundDrawer(design, self.target, state, self.sampler, self.guard_by_kind.keys())
        has_checked_noise = False
        while True:
            for _ in drawer.draw():
                self._show_and_save()
            if state.tallies and not has_checked_noise:
                target = remaining_target(self.target, state)
                self.noise_warning = model_audits.own_noise(design, target, self.sampler, state)
                has_checked_noise = True
            if self.budget_warning is None and (warning := misleading_budget(design, self.target, state)):
                self.budget_warning = warning
                warn(warning)  # At the end of the run it would come too late.
            if statistic_placement.move(design, self.target, state):
                self.sampler.restart()
            step = next_step(design, self.guards, self.target, state)
            if isinstance(step, Stop):
                state.wanted = {}
                return step
            assert has_new_samples(step.counts, state.tallies | state.checks), "a round must ask for a new sample"
            state.wanted = {name: int(count) for name, count in step.counts.items() if count >= 1}
            state.guards_cost += step.guards_cost
            self._announce(step)

    def _announce(self, step: Step) -> None:
        """Tell the progress display how long the round should take. New streams are judged by the dearest old one."""
        seconds, cost = self.sampler.seconds_per_sample, step.sample_cost
        timed = [name for name in cost if name in seconds]
        if not timed:
            return
        dearest = max(timed, key=cost.__getitem__)
        seconds_per_cost = seconds[dearest] / max(cost[dearest], 1e-300)
        missing = {name: self.state.wanted.get(name, 0) - drawn(self.state.tallies, name) for name in cost}
        missing = {name: count for name, count in missing.items() if count > 0}
        what = ", ".join(f"{count:,} samples of {name.in_words}" for name, count in missing.items())
        duration = sum(count * seconds.get(name, seconds_per_cost * cost[name]) for name, count in missing.items())
        self.progress.announce(f"{what}; {step.advice}" if step.advice else what, duration)

    def _stream(self, name: StreamName) -> Stream | Composite:
        """Return a stream from whoever owns it: a guard, or the design."""
        return self.guard_by_kind.get(name.kind, self.design).stream(name)

    def _first_state(self, resume: Result | None) -> State:
        """Return the state that has got furthest: that of the checkpoint, that of ``resume``, or a new one."""
        settings = self.call.settings(self.design)
        self.sampler.calls.run_name = kept_calls.run_name(settings)
        states = [
            verified_state(result, source, settings, self.sampler, self._prepare_streams)
            for source, result in _saved_results(self.checkpoint, resume).items()
            if self.call.proposal is None or not kept_calls.is_of_search(result._state)
        ]
        proposal = self.call.proposal
        new_state = State(settings, proposal=proposal, discarded_cost=proposal.cost if proposal else 0.0)
        state = max(states, key=lambda state: (state.cost, len(state.uncounted_calls)), default=new_state)
        state.accelerated |= not self.sampler.devices.profile.is_host
        self.sampler.calls.restore(state.uncounted_calls)
        self.sampler.chunk_sizes.planned.update(state.chunk_sizes)
        # From here on the state shares this dict with the model, which fills it.
        self.design.model.call_seconds.update(state.call_seconds)
        state.call_seconds = self.design.model.call_seconds
        return state

    def _prepare_streams(self, state: State) -> None:
        """Make the streams mean what they do in ``state``, by giving the statistic its placement."""
        statistic_placement.place(self.design, self.target, state, self.sampler)
        if self.design.model.has_layout:
            self.design.statistic.prepare()
        self.sampler.restart()

    def _result(self, stop: Stop) -> Result:
        """Return the result of the samples so far, with the findings of the checks that the loop itself has made."""
        design, call = self.design, self.call
        target = remaining_target(self.target, self.state)
        estimate = design.assess(self.state.tallies, target)
        warnings = [self.budget_warning] if self.budget_warning else []
        failed_checks: list[str] = []
        if stop.converged:
            failed_checks += gradient_check.failed_checks(design, estimate, self.gradient_gaps, call.root, call.runtime)
        # A simulator's own noise makes a Sobol' index wrong, but it only makes a mean dear.
        if self.noise_warning and design.statistic.traits.is_pick_and_freeze:
            failed_checks.append(self.noise_warning)
        elif self.noise_warning:
            warnings.append(self.noise_warning)
        findings = Findings(warnings=warnings, failed_checks=failed_checks)
        return reviewed_result(design, self.guards, target, self.state, estimate, stop, findings)

    def _partial_result(self) -> Result:
        """Return the result of a run that is still going on, which has no value until each term has two samples."""
        state, tallies = self.state, self.state.tallies
        if self.call.has_black_box:
            state.uncounted_calls = self.sampler.calls.unrecorded()
            state.chunk_sizes = dict(self.sampler.chunk_sizes.planned)
        message = "the run has not finished; call it again with resume= or the same checkpoint"
        terms = (name for name in state.wanted if not name.is_optional and name.kind not in self.guard_by_kind)
        if tallies and all(name in tallies and tallies[name].moments.count > 1 for name in terms):
            with contextlib.suppress(NoEstimateYet):
                return self._result(Stop(False, message))
        message += "; there is no estimate while a level is waiting for its first samples"
        samples = [tally.drawn for name, tally in tallies.items() if name.kind != ORDER]
        return without_estimate(self.design.method, samples, message, state.cost, state.copy())

    def _estimate_so_far(self) -> Result | None:
        """Return the result of the rounds before the one that waits for the user, if they give an estimate."""
        tallies = self.state.tallies
        if tallies and not self.design.pilots(remaining_target(self.target, self.state), tallies):
            with contextlib.suppress(NoEstimateYet):
                return self._result(Stop(False, "the run has not finished; it waits for the outputs of pending calls"))
        return None


def _saved_results(checkpoint: Checkpoint, resume: Result | None) -> dict[str, Result]:
    """Return the results that a run may go on from, under the names that an error gives them."""
    saved = {f"checkpoint {checkpoint.path}": checkpoint.read(), "resume": resume}
    return {source: result for source, result in saved.items() if result is not None}


def _no_stream(name: StreamName) -> Stream:
    """Stand in for the streams of a design, in a sampler that is only handed whole streams."""
    raise KeyError(name)
