"""How a run is carried out."""

import contextlib
import dataclasses
import os
from typing import Any

import jax

from jaxmlmc.common.argument_checks import one_of, positive, whole


@dataclasses.dataclass(frozen=True)
class Runtime:
    """How a run is carried out. Apart from ``on_nonfinite="drop"``, nothing here changes which samples are drawn.

    Args:
        devices: A list of local JAX devices, or how many to use. By default those of ``jax.set_mesh`` or
            ``jax.default_device``, and otherwise all.
        batch_size: Samples evaluated together. By default it suits the device and shrinks as levels get dearer.
        memory: Bytes that one batch may use, 256 MiB on a CPU and 2 GiB elsewhere by default. It also bounds the
            outputs that sample reuse keeps.
        checkpoint: A file to save the run in as it goes. If it exists, the run carries on from it.
        progress: Whether to show a progress bar. By default, long runs show one in a terminal or a notebook.
        on_nonfinite: ``"raise"`` stops at a NaN or an infinity. ``"drop"`` leaves such samples out, and warns.
        checkpoint_interval: Seconds between saves.
        rewrite: Whether levels may be rewritten so that they share compiled code. With ``False``, each runs as its own
            traced program, unchanged. The samples are the same, to rounding.
    """

    devices: Any = None
    batch_size: int | None = None
    memory: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    on_nonfinite: str = "raise"
    checkpoint_interval: float = 5.0
    rewrite: bool = True

    def __post_init__(self) -> None:
        for name in ("batch_size", "memory"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name), 1))
        one_of("on_nonfinite", self.on_nonfinite, ("raise", "drop"))
        positive("checkpoint_interval", self.checkpoint_interval)
        if not isinstance(self.rewrite, bool):
            raise TypeError(f"rewrite must be True or False, got {self.rewrite!r}")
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
    if isinstance(runtime.devices, int) and runtime.devices > len(available):
        raise ValueError(f"devices={runtime.devices}, but this process has only {len(available)}")
    if isinstance(runtime.devices, int):
        return tuple(available[: runtime.devices])
    own = tuple(d for d in runtime.devices or _set_in_jax() or available if d.process_index == jax.process_index())
    if not own:
        raise ValueError(f"devices holds no device of this process, which has {available}")
    return own


def without_mesh() -> contextlib.AbstractContextManager:
    """For code that runs on one device at a time, whatever ``jax.set_mesh`` has set."""
    return contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def own_transfers() -> contextlib.AbstractContextManager[object]:
    """Return a context for moving operands and outputs. They move on purpose, whatever ``jax_transfer_guard`` says."""
    return jax.transfer_guard("allow")


def jit_is_disabled() -> bool:
    """Say whether the user has asked this thread, through ``jax_disable_jit``, to run JAX code step by step."""
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def _set_in_jax() -> list[jax.Device]:
    """Those of ``jax.set_mesh``, or else that of ``jax.default_device``."""
    with contextlib.suppress(ValueError):  # under a trace, a mesh has no devices
        if not (mesh := jax.sharding.get_mesh()).empty:
            return list(mesh.devices.flat)
    default = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=default)[:1] if isinstance(default, str) else [default] if default else []
