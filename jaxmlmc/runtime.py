"""How a run is carried out."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from typing import Literal, get_args

import jax

from jaxmlmc.common.argument_checks import one_of, positive, whole

OnNonfinite = Literal["raise", "drop"]
"""What a run does with a sample that is NaN or infinite."""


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

    devices: int | jax.Device | Sequence[jax.Device] | None = None
    batch_size: int | None = None
    memory: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    on_nonfinite: OnNonfinite = "raise"
    checkpoint_interval: float = 5.0
    rewrite: bool = True

    def __post_init__(self) -> None:
        for name in ("batch_size", "memory"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name), 1))
        one_of("on_nonfinite", self.on_nonfinite, get_args(OnNonfinite))
        positive("checkpoint_interval", self.checkpoint_interval)
        if not isinstance(self.rewrite, bool):
            raise TypeError(f"rewrite must be True or False, got {self.rewrite!r}")
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {self.checkpoint!r}")
        if self.devices is not None:
            object.__setattr__(self, "devices", _checked_devices(self.devices))


def _checked_devices(devices: object) -> int | tuple[jax.Device, ...]:
    """Return the option ``devices`` as a number of devices, or as a tuple of them."""
    if isinstance(devices, jax.Device):
        return (devices,)
    if isinstance(devices, list | tuple):
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise ValueError(f"devices must hold at least one of jax.local_devices(), got {devices!r}")
        return tuple(devices)
    return whole("devices", devices, 1)


def as_runtime(runtime: object) -> Runtime:
    """Return a user's ``runtime``, or the default for ``None``. Raise ``TypeError`` for anything else."""
    if runtime is None:
        return Runtime()
    if not isinstance(runtime, Runtime):
        raise TypeError(f"runtime must be a Runtime, got {runtime!r}")
    return runtime


def local_devices(runtime: Runtime) -> tuple[jax.Device, ...]:
    """Return the devices of this process that a run uses."""
    available = jax.local_devices()
    if isinstance(runtime.devices, int):
        if runtime.devices > len(available):
            raise ValueError(f"devices={runtime.devices}, but this process has only {len(available)}")
        return tuple(available[: runtime.devices])
    chosen = runtime.devices or _devices_set_in_jax() or available
    local = tuple(device for device in chosen if device.process_index == jax.process_index())
    if not local:
        raise ValueError(f"devices holds no device of this process, which has {available}")
    return local


def _devices_set_in_jax() -> list[jax.Device]:
    """Return the devices of ``jax.set_mesh``, or else that of ``jax.default_device``, or else none."""
    with contextlib.suppress(ValueError):  # Under a trace, a mesh has no devices.
        mesh = jax.sharding.get_mesh()
        if not mesh.empty:
            return list(mesh.devices.flat)
    default = jax.config.values["jax_default_device"]
    if isinstance(default, str):  # It names a platform.
        return jax.local_devices(backend=default)[:1]
    return [default] if default else []


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """Return a context in which code runs on one device at a time, whatever ``jax.set_mesh`` has set."""
    return contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def own_transfers() -> contextlib.AbstractContextManager[object]:
    """Return a context for moving operands and outputs. They move on purpose, whatever ``jax_transfer_guard`` says."""
    return jax.transfer_guard("allow")


def jit_is_disabled() -> bool:
    """Return whether the user has asked this thread, through ``jax_disable_jit``, to run JAX code step by step."""
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]
