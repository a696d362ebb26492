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
    return file_format.unpack(data, name, _build)


def _build(kind: str, fields: dict[str, PyTree]) -> Result:
    try:
        fields["plan"] = fields["plan"] and fields["plan"] | {"statistic": restored(fields["plan"]["statistic"])}
    except KeyError:  # the functions of an ml.Statistic are not saved
        fields["plan"] = None
    for name, cls in (("levels", Levels), ("rates", Rates), ("plan", Plan)):
        fields[name] = fields[name] and cls(**fields[name])
    fields.setdefault("bounds", None)
    fields["state"] = fields["state"] and State.from_saved(fields["state"])
    build = {each._KIND: each for each in (Result, SobolResult)}[kind]
    return build(**{field.name: fields[field.name.removeprefix("_")] for field in dataclasses.fields(Result)})
