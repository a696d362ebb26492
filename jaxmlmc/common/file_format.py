"""The one file format, for saved results and checkpoints alike. ``docs/large-runs.md`` describes it.

A file is a zip archive of a JSON header and of the arrays ``0.npy``, ``1.npy`` and so on, to which the header refers.
"""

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

FORMAT = "jaxmlmc"
"""The word by which a header shows that the file is one of ours."""
VERSION = 1
"""The version of the format that is written. Files of this and of all earlier versions can be read."""
HEADER_NAME = "header.json"
"""The name of the header within the archive."""
RENAME_PAUSES = (0.01, 0.05, 0.25)
"""The seconds between attempts to rename a file, which a virus scanner may block for a moment."""

Built = TypeVar("Built")


def pack(kind: str, fields: PyTree) -> bytes:
    """Return the bytes of a file that holds ``fields``. The ``kind`` tells a reader which class they belong to."""
    arrays: list[np.ndarray] = []
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "result": encode(fields, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(HEADER_NAME, json.dumps(header))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(data: bytes, name: str, build: Callable[[str, PyTree], Built]) -> Built:
    """Return ``build(kind, fields)`` for the kind and the fields that :func:`pack` put into ``data``.

    Raises:
        ValueError: If the file is damaged, is not one of ours, or is from a newer version. It is called ``name``.
    """
    try:
        header, arrays = _read_archive(data)
    except MemoryError:
        raise
    except Exception as error:
        # Only zipfile, json and NumPy have run so far, and a damaged archive can fail in any of their ways.
        raise _damage_error(name, error) from error
    if header["version"] > VERSION:
        raise ValueError(
            f"{name} is from a newer version of jaxmlmc: it has format {header['version']}, and this version reads up "
            f"to {VERSION}; upgrade jaxmlmc"
        )
    try:
        return build(header["kind"], decode(header["result"], arrays))
    except (LookupError, TypeError, ValueError) as error:  # A field is missing, or holds the wrong thing.
        raise _damage_error(name, error) from error


def _read_archive(data: bytes) -> tuple[dict[str, PyTree], list[np.ndarray]]:
    """Return the header and the arrays of a file. The arrays of a newer version are not read."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        header = json.loads(archive.read(HEADER_NAME))
        if header["format"] != FORMAT:
            raise KeyError("format")
        arrays = []
        if header["version"] <= VERSION:
            for number in range(len(archive.namelist()) - 1):
                member = archive.read(f"{number}.npy")
                arrays.append(np.load(io.BytesIO(member), allow_pickle=False))
    return header, arrays


def _damage_error(name: str, cause: Exception) -> ValueError:
    return ValueError(f"{name} is damaged, or is not a jaxmlmc file ({cause!r})")


def write(data: bytes, path: str | os.PathLike[str]) -> None:
    """Replace the file at ``path`` in one step, so that a crash leaves the old one or the new one."""
    target = Path(path).resolve()
    scratch = scratch_path(target)
    try:
        with scratch.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _rename_with_retries(scratch, target)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def scratch_path(path: Path) -> Path:
    """Return a new name beside ``path``. Each writer has its own, so that two runs cannot mix their bytes."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")


def _rename_with_retries(source: Path, target: Path) -> None:
    for pause in RENAME_PAUSES:
        try:
            os.replace(source, target)
            return
        except OSError:
            time.sleep(pause)
    os.replace(source, target)
