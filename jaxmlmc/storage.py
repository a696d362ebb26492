"""The one file format, for saved results and checkpoints alike. ``docs/large-runs.md`` describes it."""

import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxmlmc.plan import Plan
from jaxmlmc.result import Levels, Rates, Result, SobolResult
from jaxmlmc.state import State, Tally
from jaxmlmc.stats.moments import Moments
from jaxmlmc.trees import decode, encode

FORMAT, VERSION = "jaxmlmc", 1
_HEADER = "header.json"
_KINDS = {"result": Result, "sobol": SobolResult}


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new one."""
    data, target = to_bytes(result), Path(path).resolve()
    scratch = scratch_path(target)
    try:
        with scratch.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def scratch_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def load(path: str | os.PathLike[str]) -> Result:
    """Read a saved result or a checkpoint. The file holds data only, and no code is run.

    Raises:
        ValueError: If the file is damaged, is not one of ours, or is from a newer version.
    """
    return from_bytes(Path(path).read_bytes(), str(path))


def to_bytes(result: Result) -> bytes:
    fields = {name.removeprefix("_"): value for name, value in _fields(result).items()}
    fields |= {name: fields[name] and fields[name]._asdict() for name in ("levels", "rates")}
    fields["plan"] = result.plan and _fields(result.plan)
    if (state := result._state) is not None:
        tallies = {name: _fields(t) | {"moments": _fields(t.moments)} for name, t in state.tallies.items()}
        fields["state"] = {"settings": state.settings, "tallies": tallies, "wanted": state.wanted}
    arrays: list[np.ndarray] = []
    kind = "sobol" if isinstance(result, SobolResult) else "result"
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "result": encode(fields, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def from_bytes(data: bytes, name: str) -> Result:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["version"] <= VERSION:
                members = (archive.read(f"{n}.npy") for n in range(len(archive.namelist()) - 1))
                arrays = [np.load(io.BytesIO(member), allow_pickle=False) for member in members]
                return _build(_KINDS[header["kind"]], decode(header["result"], arrays))
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive can fail in any of zipfile's, json's or NumPy's ways
        raise ValueError(f"{name} is damaged, or is not a jaxmlmc file ({error!r})") from error
    raise ValueError(
        f"{name} is from a newer version of jaxmlmc: it has format {header['version']}, and this version reads up to "
        f"{VERSION}; upgrade jaxmlmc"
    )


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _build(kind: type[Result], fields: dict[str, Any]) -> Result:
    for name, cls in (("levels", Levels), ("rates", Rates), ("plan", Plan)):
        fields[name] = fields[name] and cls(**fields[name])
    if (state := fields["state"]) is not None:
        tallies = {name: Tally(**t | {"moments": Moments(**t["moments"])}) for name, t in state["tallies"].items()}
        fields["state"] = State(**state | {"tallies": tallies})
    return kind(**{field.name: fields[field.name.removeprefix("_")] for field in dataclasses.fields(Result)})
