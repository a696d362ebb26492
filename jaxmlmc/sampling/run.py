"""The loop behind every adaptive method: ask what to sample, sample it, and keep the run safe meanwhile."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxmlmc.errors import warn
from jaxmlmc.kernels.args import Args
from jaxmlmc.kernels.bound import BoundModel, under_transformation
from jaxmlmc.model import Model
from jaxmlmc.random.keys import key_data, key_words
from jaxmlmc.result import Result
from jaxmlmc.runtime import as_runtime
from jaxmlmc.sampling.checkpoint import Checkpoint, adopt
from jaxmlmc.sampling.progress import Progress
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.state import Name, State, Tallies, spent


class Stop(NamedTuple):
    """The end of a run, and why."""

    converged: bool
    message: str


class Method(Protocol):
    """An estimator. It remembers nothing: the tallies decide, so a resumed run goes on as an unbroken one would."""

    settings: dict[str, Any]
    """Strings and numbers that a saved run must share. ``settings["method"]`` is the estimator's name."""

    def stream(self, name: Name) -> Stream | Composite:
        """The stream that a name stands for."""

    def step(self, tallies: Tallies) -> dict[Name, int] | Stop:
        """The total counts to reach next, of which at least one must be new."""

    def result(self, tallies: Tallies, stop: Stop) -> tuple[Result, list[str]]:
        """The estimate and any warnings. After an interruption the last step is only partly done, but every stream
        that it asked for has at least two samples."""


class Run:
    """One call of an estimator."""

    def __init__(self, key: Any, args: Any, runtime: Any) -> None:
        self._key, self.args, self.runtime = key_data(key), Args.of(args), as_runtime(runtime)
        leaves = (self._key, *self.args.arrays, jax.device_put(np.float32(0)))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            raise under_transformation()

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *error: Any) -> None:
        pass

    def bind(self, model: Model) -> BoundModel:
        return BoundModel(model, self.args)

    def sampler(self, streams: Any) -> Sampler:
        return Sampler(streams, key_words(np.asarray(self._key)), self.runtime)

    def solve(self, method: Method, resume: Any = None) -> Result:
        """Run ``method`` to its end. An exception on the way carries the partial result as ``error.result``."""
        sampler, checkpoint = self.sampler(method.stream), Checkpoint(self.runtime)
        settings = method.settings | {"key": np.asarray(self._key).tolist(), "args": self.args.digest()}
        saved = [(checkpoint.read(), f"checkpoint {checkpoint.path}"), (resume, "resume")]
        states = [adopt(previous, source, settings, sampler) for previous, source in saved if previous is not None]
        state = max(states, key=lambda state: spent(state.tallies), default=State(settings))
        sampler.finished.update(state.finished)
        state.finished = sampler.finished
        progress = Progress(self.runtime.progress, settings["method"])
        try:
            for stop in _rounds(method, state, sampler):  # noqa: B007
                progress.show(spent(state.tallies), _heading_for(state))
                checkpoint.save_if_due(lambda: _partial(method, state))
            assert stop is not None
            result, doubts = _result(method, state, stop)
            checkpoint.save(result)
        except BaseException as error:
            if state.tallies:
                error.result = _partial(method, state)  # type: ignore[attr-defined]
                error.add_note("The samples so far are in this exception's .result, which resume= accepts.")
                with contextlib.suppress(OSError):
                    checkpoint.save(error.result)  # type: ignore[attr-defined]
            raise
        finally:
            progress.close()
        for doubt in doubts:
            warn(doubt)
        return result


def _rounds(method: Method, state: State, sampler: Sampler) -> Iterator[Stop | None]:
    """``None`` whenever there are new samples, and at last the reason to stop."""
    while True:
        yield from sampler.extend(state.tallies, state.wanted)
        for name, tally in state.tallies.items():
            if tally.moments.count < min(2, tally.drawn):
                raise ValueError(f"{tally.dropped} of the {tally.drawn} samples of {_label(name)} are not finite")
        step = method.step(state.tallies)
        if isinstance(step, Stop):
            state.wanted = {}
            yield step
            return
        state.wanted = {name: int(count) for name, count in step.items()}
        assert any(name not in state.tallies or n > state.tallies[name].drawn for name, n in state.wanted.items())


def _result(method: Method, state: State, stop: Stop) -> tuple[Result, list[str]]:
    result, doubts = method.result(state.tallies, stop)
    if dropped := {_label(name): tally.dropped for name, tally in state.tallies.items() if tally.dropped}:
        counts = ", ".join(f"{count} of {label}" for label, count in dropped.items())
        doubts = [*doubts, f"dropped samples that were not finite ({counts}); the error bar leaves out this bias"]
        result = dataclasses.replace(result, details=result.details | {"dropped": sum(dropped.values())})
    messages = [result.message, *doubts]
    result = dataclasses.replace(result, message="\nwarning: ".join(messages), _state=state.copy())
    return result, doubts if result.converged else messages


def _partial(method: Method, state: State) -> Result:
    stop = Stop(False, "the run has not finished; call it again with resume= or the same checkpoint")
    started = all(name in state.tallies and state.tallies[name].moments.count > 1 for name in state.wanted)
    if started:
        return _result(method, state, stop)[0]
    return Result(
        *[np.float64(np.nan)] * 4,
        converged=False,
        message=f"{stop.message}; there is no estimate while a level is waiting for its first samples",
        cost=spent(state.tallies),
        samples=tuple(tally.drawn for tally in state.tallies.values()),
        method=method.settings["method"],
        _state=state.copy(),
    )


def _heading_for(state: State) -> float:
    return sum(t.spent * max(state.wanted.get(name, 0) / t.drawn, 1) for name, t in state.tallies.items())


def _label(name: Name) -> str:
    return " ".join(map(str, name))
