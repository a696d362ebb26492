"""How a run is carried out."""

import dataclasses
import os
from typing import Any

import jax

from jaxmlmc.common.checks import one_of, positive, whole


@dataclasses.dataclass(frozen=True)
class Runtime:
    """How a run is carried out. Apart from ``on_nonfinite="drop"``, nothing here changes which samples are drawn.

    Args:
        devices: A list of local JAX devices, or how many to use. All of them by default.
        batch_size: Samples evaluated together. By default it suits the device and shrinks as levels get dearer.
        memory: Bytes that one batch may use, 256 MiB on a CPU and 2 GiB elsewhere by default. It also bounds the
            outputs that sample reuse keeps.
        checkpoint: A file to save the run in as it goes. If it exists, the run carries on from it.
        progress: Whether to show a progress bar. By default, long runs show one in a terminal or a notebook.
        on_nonfinite: ``"raise"`` stops at a NaN or an infinity. ``"drop"`` leaves such samples out, and warns.
        checkpoint_interval: Seconds between saves.
    """

    devices: Any = None
    batch_size: int | None = None
    memory: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    on_nonfinite: str = "raise"
    checkpoint_interval: float = 5.0

    def __post_init__(self) -> None:
        for name in ("batch_size", "memory"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name), 1))
        one_of("on_nonfinite", self.on_nonfinite, ("raise", "drop"))
        positive("checkpoint_interval", self.checkpoint_interval)
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {self.checkpoint!r}")
        if isinstance(self.devices, jax.Device):
            object.__setattr__(self, "devices", (self.devices,))
        elif isinstance(self.devices, list | tuple):
            if not self.devices or not all(isinstance(device, jax.Device) for device in self.devices):
                raise ValueError(f"devices must hold at least one of jax.local_devices(), got {self.devices!r}")
            object.__setattr__(self, "devices", tuple(self.devices))
        elif self.devices is not None:
            object.__setattr__(self, "devices", whole("devices", self.devices, 1))


def as_runtime(runtime: object) -> Runtime:
    if runtime is not None and not isinstance(runtime, Runtime):
        raise TypeError(f"runtime must be a Runtime, got {runtime!r}")
    return runtime or Runtime()


def local_devices(runtime: Runtime) -> tuple[jax.Device, ...]:
    """The devices of this process that the run uses."""
    available = jax.local_devices()
    if isinstance(runtime.devices, tuple):
        own = tuple(device for device in runtime.devices if device.process_index == jax.process_index())
        if not own:
            raise ValueError(f"devices holds no device of this process, which has {available}")
        return own
    if runtime.devices is not None and runtime.devices > len(available):
        raise ValueError(f"devices={runtime.devices}, but this process has only {len(available)}")
    return tuple(available[: runtime.devices])
