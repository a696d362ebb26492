"""Plays the user of a black box without a function, who answers every round from a formula."""

import collections
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import jaxmlmc as ml
from tests.control.made_up import FinishedRun

INPUTS = {"z": ml.Normal(shape=4)}


def run(estimator, hierarchy, key, *, cost="stated", runtime=None, **options):
    """Take an estimator to its end by ask and tell. The `cost` is "stated", "timed" by a told column, or "unknown"."""
    calls = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "calls.sqlite"
        model = ml.blackbox(None, inputs=INPUTS, record=path, cost=hierarchy.cost if cost == "stated" else None)
        while True:
            try:
                result = estimator(model, key, runtime=runtime, **options)
            except ml.Pending:
                calls.append(answer(ml.Record(path), hierarchy, tells_seconds=cost == "timed"))
            else:
                return FinishedRun.of(hierarchy, result, calls)


def answer(record, hierarchy, *, tells_seconds):
    """Tell the outputs of all pending calls, and return their number on each level."""
    pending = record.pending()
    levels = np.asarray(pending["level"])
    z = np.array([pending[f"z[{number}]"] for number in range(4)], float)
    table = {"call": pending["call"], "y": np.zeros(len(levels))}
    for level in set(levels.tolist()):
        table["y"][levels == level] = hierarchy.output(z[:, levels == level], level)
    if tells_seconds:
        table["seconds"] = hierarchy.cost(levels)
    record.tell(table)
    return collections.Counter(levels.tolist())


def with_executor(hierarchy):
    """Return a black box that gives the outputs of `answer` by itself, and waits for an executor in each round."""

    def simulate(x, level):
        return {"y": hierarchy.output(x["z"].T.astype(float), level)}

    return ml.blackbox(simulate, inputs=INPUTS, vectorised=True, cost=hierarchy.cost, executor=ThreadPoolExecutor(1))
