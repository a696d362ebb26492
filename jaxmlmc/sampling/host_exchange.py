"""Exchanges between the processes of a ``jax.distributed`` run."""

import io
from collections.abc import Callable

import jax
import numpy as np

from jaxmlmc.common.types import Array

_FIRST_MESSAGE = 2**14  # bytes; nearly every exchange fits, and then takes one collective of a known shape


def is_writer() -> bool:
    return jax.process_index() == 0


def gather(results: list[tuple[Array, ...]]) -> list[list[tuple[Array, ...]]]:
    """Every process's list of tuples of arrays, in the order of the processes."""
    buffer = io.BytesIO()
    for array in ([len(result) for result in results], *(a for result in results for a in result)):
        np.save(buffer, array, allow_pickle=False)
    shares = []
    for message in _gather_bytes(buffer.getvalue()):
        stream = io.BytesIO(message)
        shares.append([tuple(np.load(stream) for _ in range(length)) for length in np.load(stream)])
    return shares


def from_writer(read: Callable[[], bytes]) -> bytes:
    """What ``read`` gives on the first process. If it raises there, every process raises."""
    if jax.process_count() == 1:
        return read()
    try:
        message = b"+" + (read() if is_writer() else b"")
    except OSError as error:
        _gather_bytes(b"-" + str(error).encode())
        raise
    message = _gather_bytes(message)[0]
    if message.startswith(b"-"):
        raise OSError(message[1:].decode())
    return message[1:]


def _gather_bytes(message: bytes) -> list[bytes]:
    """As bytes, since float64 would not survive a device with 64-bit types turned off."""
    from jax.experimental import multihost_utils

    framed = len(message).to_bytes(8, "little") + message
    size = _FIRST_MESSAGE
    while True:
        own = np.frombuffer(framed[:size].ljust(size, b"\0"), np.uint8)
        rows = [row.tobytes() for row in multihost_utils.process_allgather(own)]
        ends = [8 + int.from_bytes(row[:8], "little") for row in rows]
        if max(ends) <= size:
            return [row[8:end] for row, end in zip(rows, ends, strict=True)]
        size = 1 << (max(ends) - 1).bit_length()
