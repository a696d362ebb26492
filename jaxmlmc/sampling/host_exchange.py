"""Exchanges between the processes of a ``jax.distributed`` run."""

import io
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxmlmc.common.types import ArrayLike

FIRST_MESSAGE_BYTES = 2**14
"""The size in which a message is first sent. Nearly every one fits, and then takes one collective of a known shape."""
LENGTH_BYTES = 8
"""The size of the integer that comes before a message and gives its length."""
SUCCESS = b"+"
"""The first byte of a message that holds what was read."""
FAILURE = b"-"
"""The first byte of a message that holds the text of an error."""


def is_writer() -> bool:
    """Return whether this is the first process, which alone reads and writes checkpoints and shows progress."""
    return jax.process_index() == 0


def gather(tuples: Sequence[tuple[ArrayLike, ...]]) -> list[list[tuple[np.ndarray, ...]]]:
    """Send this process's tuples of arrays to all. Return the list of each process, in the order of the processes."""
    return [_decode_tuples(message) for message in _gather_bytes(_encode_tuples(tuples))]


def _encode_tuples(tuples: Sequence[tuple[ArrayLike, ...]]) -> bytes:
    """Return the lengths of the tuples, and then all their arrays, one after the other in NumPy's format."""
    buffer = io.BytesIO()
    np.save(buffer, [len(arrays) for arrays in tuples], allow_pickle=False)
    for arrays in tuples:
        for array in arrays:
            np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _decode_tuples(message: bytes) -> list[tuple[np.ndarray, ...]]:
    """Return the tuples that :func:`_encode_tuples` put into ``message``."""
    buffer = io.BytesIO(message)
    lengths = np.load(buffer)
    return [tuple(np.load(buffer) for _ in range(length)) for length in lengths]


def from_writer(read: Callable[[], bytes]) -> bytes:
    """Return, in every process, what ``read`` gives in the first. If it raises ``OSError`` there, all raise that."""
    if jax.process_count() == 1:
        return read()
    try:
        content = read() if is_writer() else b""
    except OSError as error:
        _gather_bytes(FAILURE + str(error).encode())
        raise
    message = _gather_bytes(SUCCESS + content)[0]
    if message.startswith(FAILURE):
        raise OSError(message.removeprefix(FAILURE).decode())
    return message.removeprefix(SUCCESS)


def _gather_bytes(message: bytes) -> list[bytes]:
    """Send this process's message to all, and return the message of each process.

    Everything travels as bytes, since float64 would not survive a device with 64-bit types turned off. A collective
    needs one size for all, so if the lengths show that a message was cut short, all send again in a size that fits.
    """
    from jax.experimental import multihost_utils

    frame = len(message).to_bytes(LENGTH_BYTES, "little") + message
    size = FIRST_MESSAGE_BYTES
    while True:
        sent = np.frombuffer(frame[:size].ljust(size, b"\0"), np.uint8)
        frames = [row.tobytes() for row in multihost_utils.process_allgather(sent)]
        ends = [LENGTH_BYTES + int.from_bytes(received[:LENGTH_BYTES], "little") for received in frames]
        if max(ends) <= size:
            return [received[LENGTH_BYTES:end] for received, end in zip(frames, ends, strict=True)]
        size = 1 << (max(ends) - 1).bit_length()  # This is the next power of two.
