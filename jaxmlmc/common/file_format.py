"""The one file format, for saved results and checkpoints alike. ``docs/large-runs.md`` describes it."""

import contextlib
import io
import json
import os
import time
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxmlmc.common.pytrees import decode, encode
from jaxmlmc.common.types import PyTree

FORMAT, VERSION = "jaxmlmc", 1
_HEADER = "header.json"
_PAUSES = (0.01, 0.05, 0.25)  # seconds between attempts at a rename, which a virus scanner may block for a moment
Built = TypeVar("Built")


def pack(kind: str, fields: PyTree) -> bytes:
    arrays: list[np.ndarray] = []
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "result": encode(fields, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(data: bytes, name: str, build: Callable[[str, PyTree], Built]) -> Built:
    """``build(kind, fields)``. ``name`` is for the error."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["version"] <= VERSION:
                members = (archive.read(f"{n}.npy") for n in range(len(archive.namelist()) - 1))
                arrays = [np.load(io.BytesIO(member), allow_pickle=False) for member in members]
                return build(header["kind"], decode(header["result"], arrays))
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive can fail in any of zipfile's, json's or NumPy's ways
        raise ValueError(f"{name} is damaged, or is not a jaxmlmc file ({error!r})") from error
    raise ValueError(
        f"{name} is from a newer version of jaxmlmc: it has format {header['version']}, and this version reads up to "
        f"{VERSION}; upgrade jaxmlmc"
    )


def write(data: bytes, path: str | os.PathLike[str]) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new one."""
    scratch = scratch_path(target := Path(path).resolve())
    try:
        with scratch.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _rename(scratch, target)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def scratch_path(path: Path) -> Path:
    """Each writer has its own, so that two runs with one path cannot mix their bytes."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")


def _rename(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with contextlib.suppress(OSError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)
