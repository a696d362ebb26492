"""When a run is saved, and whether a saved run is the one that is being asked for."""

import functools
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxmlmc import storage
from jaxmlmc.common import file_format
from jaxmlmc.common.types import PyTree
from jaxmlmc.kernels import tf32
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling import host_exchange
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import Composite, Stream, plain_streams
from jaxmlmc.stats.stream_names import ORDER, StreamName
from jaxmlmc.stats.tallies import State

ROUNDING_ON_A_CPU = 1e-6
"""The relative change that another batch size may make in an output on a CPU."""
ROUNDING_BETWEEN_DEVICES = 1e-4
"""The relative change that another kind of device may make in an output."""
FINGERPRINT_TOLERANCE = 0.02
"""How far the mean of a stream's first samples may move beyond rounding when they are drawn again, in its standard
errors."""
UNPRINTED_SETTINGS = {"key", "args", "law of the inputs"}
"""The settings whose values an error message does not show."""
FILE_EXISTS = b"+"
"""The byte that is put before a checkpoint's content, so that an empty file differs from no file."""


class Checkpoint:
    """The file that ``Runtime(checkpoint=...)`` names. Without one, nothing here does anything."""

    def __init__(self, runtime: Runtime) -> None:
        self.path = None if runtime.checkpoint is None else Path(runtime.checkpoint)
        self._interval = runtime.checkpoint_interval
        self._next_save = time.monotonic() + self._interval

    def read(self) -> Result | None:
        """Return the result in the file, or ``None`` if there is none. Raise ``OSError`` if it could not be written."""
        if self.path is None:
            return None
        data = host_exchange.from_writer(functools.partial(_read_if_writable, self.path))
        if not data:
            return None
        return storage.from_bytes(data.removeprefix(FILE_EXISTS), f"checkpoint {self.path}")

    def save(self, result: Result) -> OSError | None:
        """Write ``result`` to the file. An error is returned, not raised, so that the run goes on and tries again."""
        try:
            if self.path is not None and host_exchange.is_writer():
                result.save(self.path)
        except OSError as error:
            return error
        return None

    def save_if_due(self, make_result: Callable[[], Result]) -> None:
        """Save ``make_result()`` if the checkpoint interval has passed."""
        if self.path is not None and time.monotonic() >= self._next_save:
            self.save(make_result())
            self._next_save = time.monotonic() + self._interval


def _read_if_writable(path: Path) -> bytes:
    """Return ``FILE_EXISTS`` and the file's bytes, or no bytes if there is no file. Raise if a save would fail."""
    scratch = file_format.scratch_path(path.resolve())
    try:
        scratch.touch()
        os.remove(scratch)
        return FILE_EXISTS + path.read_bytes() if path.exists() else b""
    except OSError as error:
        raise type(error)(f"cannot use {path} as the checkpoint: {error.strerror}") from error


def saved_state(previous: object, source: str) -> State:
    """Return the state that an earlier result holds. ``source`` is what an error calls that result."""
    if not isinstance(previous, Result):
        raise TypeError(f"resume must be a Result, got {previous!r}; read a file with ml.load(path)")
    if previous._state is None:
        raise ValueError(
            f"{source} holds no samples: it has been through a JAX transformation, or its method keeps none"
        )
    return previous._state


def verified_state(
    previous: object, source: str, settings: dict[str, PyTree], sampler: Sampler, prepare: Callable[[State], None]
) -> State:
    """Return a copy of the state of an earlier result, once that has proved to be from the same run.

    Args:
        previous: What the user gave as ``resume``, or what the checkpoint holds.
        source: What an error calls ``previous``.
        settings: What identifies the present run. The saved settings must be the same.
        sampler: The present run's sampler. It must give each stream the same first samples, its *fingerprint*.
        prepare: A function that readies the sampler's streams for the saved state.
    """
    state = saved_state(previous, source).copy()
    require_same_settings(state.settings, settings, source)
    if not sampler.devices.profile.is_host:
        state.accelerated = True
    if state.tallies:
        prepare(state)
        _require_same_fingerprints(state, sampler, source)
    return state


def require_same_settings(saved: dict[str, PyTree], present: dict[str, PyTree], source: str) -> None:
    """Raise ``ValueError`` for the first setting in which the saved run differs from the present one."""
    for name in present | saved:
        if saved.get(name) != present.get(name):
            values = "" if name in UNPRINTED_SETTINGS else f" ({saved.get(name)!r}, not {present.get(name)!r})"
            raise ValueError(f"{source} is from a run with another {name}{values}")


def _require_same_fingerprints(state: State, sampler: Sampler, source: str) -> None:
    """Draw the first samples of the saved streams again, and raise ``ValueError`` if their means have changed."""
    names = _streams_to_replay(state, sampler)
    replayed = sampler.replay({name: state.tallies[name].fingerprint_count for name in names})
    rounding = _relative_rounding(state, [sampler.stream(name) for name in names])
    for name, moments in replayed.items():
        tally = state.tallies[name]
        saved_mean = tally.fingerprint_mean
        stderr = np.sqrt(np.nan_to_num(tally.moments.variance) / tally.fingerprint_count)
        allowed = FINGERPRINT_TOLERANCE * stderr + rounding * _output_magnitude(state, saved_mean)
        if moments.mean.shape != saved_mean.shape or (np.abs(moments.mean - saved_mean) > allowed).any():
            raise ValueError(f"{source} is from a run with another model: its samples of {name.in_words} differ now")


def _streams_to_replay(state: State, sampler: Sampler) -> list[StreamName]:
    """Return the names of the streams whose fingerprints are checked.

    Those are all that have samples, with two exceptions. A stream that measures the order has no calls of its own. The
    streams that a black box is composed into are long and dear, so such a stream is checked only if it is the first.
    """
    names = [name for name, tally in state.tallies.items() if tally.drawn and name.kind != ORDER]
    return names[:1] + [name for name in names[1:] if not _is_composed_from_black_box(sampler.stream(name))]


def _is_composed_from_black_box(stream: Stream | Composite) -> bool:
    return isinstance(stream, Composite) and stream.parts[0].is_black_box


def _relative_rounding(state: State, streams: list[Stream | Composite]) -> float:
    """Return the relative change that rounding may make in an output between the saved run and the present one."""
    if not state.accelerated:
        return ROUNDING_ON_A_CPU
    if any(plain_streams(stream)[0].model.allows_tf32() for stream in streams):
        return 4 * tf32.EPS
    return ROUNDING_BETWEEN_DEVICES


def _output_magnitude(state: State, mean: np.ndarray) -> np.ndarray:
    """Return the magnitude of the outputs behind a ``mean`` of shape ``(k, m)``, which sets its rounding error.

    A correction is much smaller than the outputs that it is the difference of, so the first stream shows their size.
    """
    first = next(iter(state.tallies.values())).moments
    by_component = np.nan_to_num(np.abs(first.mean) + np.sqrt(np.nan_to_num(first.variance))).max(0)
    has_same_components = by_component.shape == mean.shape[1:]
    return np.abs(mean) + (by_component if has_same_components else by_component.max())
