"""Makes one call of a black box again, to see whether the simulator has changed or has noise of its own."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmlmc.kernels.black_box_calls import ATTEMPTS, Reply
from jaxmlmc.record.store import batch_of_one
from jaxmlmc.sampling.call_book import CallBatch, CallBook, describe_failure

AGREEMENT = 1e-6
"""Two calls agree if they differ by this share at most. Threads may add in another order, but no simulator's own noise
is so small."""
AGREEMENT_IF_TOLD = 1e-3
"""The same for an output that was told, which may have been printed with four digits."""


def repeats_itself(book: CallBook) -> bool:
    """Return whether the run's first call gives the same output again. If it now fails, that shows nothing."""
    assert book.first_call is not None
    batch, before = book.first_call
    reply = _call_again(batch, 0)
    return reply.error is not None or _agree(before, book.read(batch, [0], reply.output), AGREEMENT)


def check_record(book: CallBook) -> bool:
    """Repeat the cheapest call in the record, and raise ``ValueError`` if its output differs now.

    Return whether the record had a call.
    """
    cheapest = None if book.store is None or book.simulator.fn is None else book.store.cheapest()
    if book.store is None or cheapest is None:
        return False
    if not book.simulator.check_record:
        return True
    level, inputs, call = cheapest
    batch = CallBatch(book, level, inputs)
    reply = _call_again(batch, 0)
    again = [] if reply.error is not None else book.read(batch, [0], reply.output)
    (call,) = book.store.look_up(level, inputs)  # Now that the function has run, its own classes are known.
    recorded = book.output_of(call)
    tolerance = AGREEMENT_IF_TOLD if call.told else AGREEMENT
    if _agree(jax.tree.leaves(batch_of_one(recorded)), again, tolerance):
        return True
    now = f"it gives {reply.output!r}" if reply.error is None else describe_failure(reply.error)
    raise ValueError(
        f"the simulator has changed since the record {book.simulator.record} was made: call {call.id}, at level "
        f"{level} with inputs {batch.argument([0])!r}, gave {recorded!r}, and now {now}. The record has been left as "
        "it is. Restore the simulator, or give the new one a record of its own, with another path. If it has "
        "randomness of its own, take its seed from the inputs, with ml.Seed(). To use the recorded calls all the "
        "same, pass check_record=False to blackbox"
    ) from reply.error


def check_saved_call(batch: CallBatch, row: int, saved: Sequence[np.ndarray]) -> None:
    """Repeat a call that a saved run holds, and raise ``ValueError`` if its output differs from ``saved``."""
    reply = _call_again(batch, row)
    if reply.error is not None:
        raise batch.error(row, describe_failure(reply.error), "The saved run has an output for it.") from reply.error
    if not _agree(saved, batch.book.read(batch, [row], reply.output), AGREEMENT):
        raise ValueError(f"the saved run is from another model: its calls at level {batch.level} differ now")


def _call_again(batch: CallBatch, row: int) -> Reply:
    """Make one call where the simulator's calls run, and enter it nowhere."""
    simulator = batch.book.simulator
    arguments = (batch.argument([row]), batch.level, *batch.book.args)
    if simulator.executor is None:
        return simulator.call_here(ATTEMPTS, *arguments)
    return Reply(*simulator.submit(ATTEMPTS, None, *arguments).result())


def _agree(first: Sequence[np.ndarray], second: Sequence[np.ndarray], tolerance: float) -> bool:
    """Return whether two outputs' leaves are the same, up to a share of the largest number in each array."""
    return [a.shape for a in first] == [b.shape for b in second] and all(
        np.allclose(a, b, rtol=0, atol=tolerance * np.abs(np.nan_to_num(a * 1.0)).max(initial=0), equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )
