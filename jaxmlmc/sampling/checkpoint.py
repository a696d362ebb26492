"""When a run is saved, and whether a saved run is the one that is being asked for."""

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
from jaxmlmc.stats.stream_names import ORDER
from jaxmlmc.stats.tallies import State

_ON_A_CPU, _BETWEEN_DEVICES = 1e-6, 1e-4  # the relative change that another batch size or device may make in an output


class Checkpoint:
    """The file that ``Runtime(checkpoint=...)`` names. Without one, nothing here does anything."""

    def __init__(self, runtime: Runtime) -> None:
        self.path = None if runtime.checkpoint is None else Path(runtime.checkpoint)
        self._interval = runtime.checkpoint_interval
        self._due = time.monotonic() + self._interval

    def read(self) -> Result | None:
        """What the file holds, if it exists. Fails if it could not be written later."""
        if self.path is None:
            return None
        data = host_exchange.from_writer(self._read)
        return storage.from_bytes(data[1:], f"checkpoint {self.path}") if data else None

    def _read(self) -> bytes:
        assert self.path is not None
        scratch = file_format.scratch_path(self.path.resolve())
        try:
            scratch.touch()
            os.remove(scratch)
            return b"+" + self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise type(error)(f"cannot use {self.path} as the checkpoint: {error.strerror}") from error

    def save(self, result: Result) -> OSError | None:
        """What went wrong, if anything. The run goes on, and the next save tries again."""
        try:
            if self.path is not None and host_exchange.is_writer():
                result.save(self.path)
        except OSError as error:
            return error
        return None

    def save_if_due(self, result: Callable[[], Result]) -> None:
        if self.path is not None and time.monotonic() >= self._due:
            self.save(result())
            self._due = time.monotonic() + self._interval


def adopt(
    previous: object, source: str, settings: dict[str, PyTree], sampler: Sampler, prepare: Callable[[State], None]
) -> State:
    """The state of ``previous``, once it has proved to be the same run. ``prepare`` readies the streams for it."""
    if not isinstance(previous, Result):
        raise TypeError(f"resume must be a Result, got {previous!r}; read a file with ml.load(path)")
    if previous._state is None:
        raise ValueError(f"{source} holds no samples: it has been through a JAX transformation, or no sampler made it")
    state = previous._state.copy()
    for word in settings | state.settings:
        if state.settings.get(word) != (value := settings.get(word)):
            values = (
                ""
                if word in {"key", "args", "law of the inputs"}
                else f" ({state.settings.get(word)!r}, not {value!r})"
            )
            raise ValueError(f"{source} is from a run with another {word}{values}")
    prepare(state)
    # Every stream is drawn again, but of the long and dear ones that a black box is composed into, only the first.
    # A stream that measures the order has no calls of its own.
    names = [name for name, tally in state.tallies.items() if tally.drawn and name.kind != ORDER]
    names = [name for i, name in enumerate(names) if i == 0 or not _is_dear(sampler.stream(name))]
    replayed = sampler.replay({name: state.tallies[name].fingerprint_count for name in names})
    state.accelerated |= not sampler.devices.suits.is_host
    is_rough = any(plain_streams(sampler.stream(name))[0].model.allows_tf32() for name in names)
    precision = _ON_A_CPU if not state.accelerated else 4 * tf32.EPS if is_rough else _BETWEEN_DEVICES
    for name, moments in replayed.items():
        tally = state.tallies[name]
        now, then = moments.mean, tally.fingerprint_mean
        spread = np.sqrt(np.nan_to_num(tally.moments.variance) / tally.fingerprint_count)
        if now.shape != then.shape or (np.abs(now - then) > 0.02 * spread + precision * _size(state, then)).any():
            raise ValueError(f"{source} is from a run with another model: its samples of {name} differ now")
    return state


def _is_dear(stream: Stream | Composite) -> bool:
    return isinstance(stream, Composite) and stream.parts[0].is_black_box


def _size(state: State, mean: np.ndarray) -> np.ndarray:
    """Of the outputs behind a mean, which sets their rounding error."""
    first = next(iter(state.tallies.values())).moments
    size = np.nan_to_num(np.abs(first.mean) + np.sqrt(np.nan_to_num(first.variance))).max(0)
    return np.abs(mean) + (size if size.shape == mean.shape[1:] else size.max())
