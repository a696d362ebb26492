"""Reads what ``Result.save`` and checkpoints write."""

import dataclasses
import os
from pathlib import Path

from jaxmlmc.common import file_format
from jaxmlmc.common.types import PyTree
from jaxmlmc.plan import Plan
from jaxmlmc.result import Levels, Rates, Result, SobolResult
from jaxmlmc.statistic import restored
from jaxmlmc.stats.tallies import State


def load(path: str | os.PathLike[str]) -> Result:
    """Read a saved result or a checkpoint. The file holds data only, and no code is run.

    Raises:
        ValueError: If the file is damaged, is not one of ours, or is from a newer version.
    """
    return from_bytes(Path(path).read_bytes(), str(path))


def from_bytes(data: bytes, name: str) -> Result:
    """Return the result that the bytes of a file hold. An error calls the file ``name``."""
    return file_format.unpack(data, name, _result_from_fields)


def _result_from_fields(kind: str, fields: dict[str, PyTree]) -> Result:
    """Return the result whose ``_to_bytes`` saved these fields. Their names have no leading underscore."""
    for name, named_tuple in (("levels", Levels), ("rates", Rates)):
        if fields[name] is not None:
            fields[name] = named_tuple(**fields[name])
    fields["plan"] = _restored_plan(fields.get("plan"))
    fields.setdefault("bounds", None)  # A file need not have this field.
    if fields["state"] is not None:
        fields["state"] = State.from_saved(fields["state"])
    result_class = {each._KIND: each for each in (Result, SobolResult)}[kind]
    return result_class(**{field.name: fields[field.name.removeprefix("_")] for field in dataclasses.fields(Result)})


def _restored_plan(saved: dict[str, PyTree] | None) -> Plan | None:
    """Return the saved plan, or ``None`` if there is none or if its statistic cannot be restored."""
    if saved is None:
        return None
    try:
        saved["statistic"] = restored(saved["statistic"])
    except KeyError:  # The functions of an ml.Statistic are not saved.
        return None
    return Plan(**saved)
