import collections
import concurrent.futures
import contextlib
import dataclasses
import logging
import sqlite3
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import jaxmlmc as ml
from jaxmlmc.inputs import plain_if_seed
from jaxmlmc.record import database
from jaxmlmc.record.store import CallStore, Status, batch_of_one

LAWS = {"load": ml.Normal(), "field": ml.Uniform(shape=2)}


def model_of(inputs=LAWS, **options):
    return ml.Model(lambda x, level: 0.0, inputs=inputs, **options)


def batch(*loads):
    loads = np.array(loads, float)
    return {"load": loads, "field": np.stack([loads / 7, loads / 3], axis=1)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls 100% #1?.db"


def test_a_call_is_known_by_its_level_and_its_exact_inputs(path):
    store = CallStore(path, model_of())
    store.finish(1, batch(1, 2), np.array([10.0, 20.0]), 0.5)
    store.fail(1, batch(3), "no mesh \udcff", 0.25)
    store.ask("run", [(1, batch(4))])
    found = CallStore(path, model_of()).look_up(1, batch(2, 3, 4, np.nextafter(2, 3), 2))
    assert [call.status.name for call in found] == ["FINISHED", "FAILED", "PENDING", "UNKNOWN", "FINISHED"]
    assert found[0] == (Status.FINISHED, 2, 20.0, None, 0.5, False)
    assert found[1].error.startswith("no mesh")
    assert store.look_up(0, batch(2))[0].status is Status.UNKNOWN
    assert store.look_up(0, batch()) == []
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_call_may_finish_and_a_finished_one_never_changes(path):
    store = CallStore(path, model_of())
    store.fail(0, batch(1), "no licence", 1.0)
    store.finish(0, batch(1), np.array([5.0]), 2.0)
    store.finish(0, batch(1), np.array([6.0]), 3.0)
    store.fail(0, batch(1), "no licence", 4.0)
    assert store.look_up(0, batch(1)) == [(Status.FINISHED, 1, 5.0, None, 2.0, False)]


def test_asking_again_keeps_ids_and_replaces_only_that_run_s_list(path):
    store = CallStore(path, model_of())
    assert store.ask("a", [(0, batch(1, 2, 2)), (1, batch(1)), (0, batch(3))]) == {0: 3, 1: 1}
    assert store.ask("b", [(0, batch(3, 4))]) == {0: 2}
    store.finish(0, batch(4), np.zeros(1), 1.0)
    assert store.ask("a", [(0, batch(5, 4, 2))]) == {0: 2}
    assert [call.id for call in store.look_up(0, batch(1, 2, 3, 4, 5))] == [1, 2, 4, 5, 6]
    with contextlib.closing(sqlite3.connect(path)) as connection:
        assert connection.execute("SELECT * FROM requests").fetchall() == [(2, "a"), (4, "b"), (6, "a")]


Pair = collections.namedtuple("Pair", ["second", "first"])
LEAVES = arrays.arrays(
    st.sampled_from(["?", "i4", "i8", "u8", "f4", "f8", ">f8", "c16"]),
    arrays.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=3),
)
TREES = st.recursive(
    LEAVES,
    lambda trees: st.one_of(
        st.lists(trees, min_size=1, max_size=3),
        st.tuples(trees, st.none()),
        st.dictionaries(st.text(max_size=3), trees, min_size=1, max_size=3),
        st.dictionaries(st.sampled_from([0.5, 2.5]), trees, min_size=1),
    ),
    max_leaves=5,
)


@pytest.mark.slow
@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(output=TREES)
def test_any_output_comes_back_exactly(tmp_path_factory, output):
    path = tmp_path_factory.mktemp("record") / "calls.db"
    CallStore(path, model_of(ndim=2)).finish((1, 2), batch(1), batch_of_one(output), 1.0)
    (call,) = CallStore(path, model_of(ndim=2)).look_up((1, 2), batch(1))
    assert jax.tree.structure(call.output) == jax.tree.structure(output)
    for back, leaf in zip(jax.tree.leaves(call.output), jax.tree.leaves(output), strict=True):
        assert (back.shape, back.dtype.name) == (leaf.shape, leaf.dtype.name)
        assert back.tobytes() == leaf.astype(back.dtype).tobytes()


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Forces:
    lift: float
    drag: float


def test_the_user_s_classes_come_back_once_the_store_has_seen_them(path):
    output = Pair(Forces(1.0, 2.0), 3)
    CallStore(path, model_of()).finish(0, batch(1), batch_of_one(output), 1.0)
    store = CallStore(path, model_of())
    assert store.look_up(0, batch(1))[0].output.second == {"lift": 1.0, "drag": 2.0}
    store.use_classes_of(batch_of_one(Pair(Forces(0.0, 0.0), 0)))
    back = store.look_up(0, batch(1))[0].output
    assert type(back) is Pair and back == output


def test_the_cheapest_call_is_on_one_of_the_model_s_levels(path):
    store = CallStore(path, model_of())
    assert store.cheapest() is None
    store.fail(1, batch(1), "no mesh", 0.1)
    for level, load, seconds in [(0, 2, 1.0), (1, 3, 3.0), (1, 4, 2.0)]:
        store.finish(level, batch(load), np.array([10.0 * load]), seconds)
    assert store.cheapest()[2].output == 20
    level, inputs, call = CallStore(path, model_of(min_level=1)).cheapest()
    assert (level, call.output) == (1, 40)
    np.testing.assert_equal(inputs, batch(4))


@dataclasses.dataclass
class Solver:
    tolerance: float


def growing(level):
    return {**LAWS, "noise": ml.Normal(shape=2**level)}


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({}, {"inputs": {**LAWS, "load": ml.Normal(0.1)}}, r"inputs\['load'\] is Normal\(loc=0.0.*loc=0.1,"),
        ({}, {"inputs": {**LAWS, "load": ml.LogNormal()}}, "LogNormal"),
        ({}, {"inputs": {**LAWS, "field": ml.Uniform(shape=3)}}, r"shape=\(3\)"),
        ({}, {"inputs": {"load": ml.Normal()}}, "absent here"),
        ({}, {"ndim": 2}, "a level has the form 2 there"),
        ({"inputs": scipy.stats.gamma(2)}, {"inputs": scipy.stats.gamma(3)}, "gamma"),
        ({"inputs": ml.Choice(range(99))}, {"inputs": ml.Choice(range(1, 100))}, "Choice"),
        ({"inputs": growing}, {"inputs": lambda level: growing(min(level, 1))}, "at level 2"),
        ({}, {"args": 1.0}, "args is absent there"),
        ({"args": {"k": 1.0}}, {"args": {"k": np.nextafter(1, 2)}}, r"args\['k'\] is 1.0 there"),
        ({"args": np.zeros(5000)}, {"args": np.eye(1, 5000, 2500)[0]}, "args is array"),
        ({"args": Solver(1e-3)}, {"args": Solver(1e-4)}, "tolerance=0.001"),
        ({"args": np.sin}, {"args": np.cos}, "sin"),
    ],
)
def test_a_record_of_another_model_is_refused_and_left_as_it_is(path, first, second, cause):
    def opened(args=None, **options):
        return CallStore(path, model_of(**options), args)

    early = opened(**second)
    opened(**first).finish(2, batch(1), np.ones(1), 1.0)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        opened(**second)
    with pytest.raises(ValueError, match=cause):
        early.fail((0, 0) if "ndim" in second else 0, batch(1), "late", 1.0)
    assert opened(**first).look_up(2, batch(1))[0].output == 1
    assert path.read_bytes() == before


def test_the_same_model_in_other_words_is_accepted(path):
    first = model_of([scipy.stats.gamma(2), ml.Normal(0.3)])
    CallStore(path, first, {"k": 2.0, "n": 3}).finish(0, batch(1), np.ones(1), 1.0)
    second = model_of([scipy.stats.gamma(a=2.0), ml.Normal(0.1 + 0.2, 1)], max_level=3)
    assert CallStore(path, second, {"n": np.asarray(3), "k": np.asarray(2.0)}).look_up(0, batch(1))[0].output == 1


def test_args_that_refer_to_themselves_or_to_the_process_are_recognised(path):
    def args():
        solver = Solver(None)
        solver.tolerance = [solver, np, logging.getLogger("solver"), object()]
        return solver

    CallStore(path, model_of(), args()).finish(0, batch(1), np.ones(1), 1.0)
    logging.getLogger(str(path))
    assert CallStore(path, model_of(), args()).look_up(0, batch(1))[0].output == 1


@pytest.mark.parametrize("kind", ["text", "database", "newer", "cut"])
def test_a_file_that_cannot_be_read_is_refused_and_left_as_it_is(path, kind):
    if kind in ("newer", "cut"):
        CallStore(path, model_of())
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 2" if kind == "newer" else "CREATE TABLE mine (x)")
    if kind in ("text", "cut"):
        path.write_bytes(b"call,load\n1,2\n" if kind == "text" else path.read_bytes()[:5000])
    before = path.read_bytes()
    with pytest.raises(ValueError, match={"newer": "upgrade", "cut": "damaged"}.get(kind, "not a jaxmlmc record")):
        CallStore(path, model_of())
    assert path.read_bytes() == before


def test_a_path_that_cannot_hold_a_record_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder"):
        CallStore(tmp_path / "missing" / "calls.db", model_of())
    with pytest.raises(IsADirectoryError):
        CallStore(tmp_path, model_of())


def test_a_lock_that_is_never_released_is_reported(path, monkeypatch):
    store = CallStore(path, model_of())
    monkeypatch.setattr(database, "LOCK_WAIT_SECONDS", 0.3)
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        with pytest.raises(TimeoutError, match="another process"):
            store.look_up(0, batch(1))


WRITER = """
import sys, numpy as np, jaxmlmc as ml
from jaxmlmc.record.store import CallStore
print(flush=True)
sys.stdin.readline()
store = CallStore(sys.argv[1], ml.Model(lambda x, level: x, inputs=ml.Normal()))
for x in np.arange(50.0, 1e6):
    store.finish(0, np.array([x]), np.array([x * x]), 1.0)
    print(x, flush=True)
"""


@pytest.mark.slow
def test_threads_share_a_file_with_a_process_that_is_then_killed(path):
    command = [sys.executable, "-c", WRITER, str(path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as other:
        try:
            other.stdout.readline()
            print(file=other.stdin, flush=True)
            store = CallStore(path, model_of(ml.Normal()))
            with concurrent.futures.ThreadPoolExecutor(4) as pool:
                list(pool.map(lambda x: store.finish(0, x, x * x, 1.0), np.arange(100.0)[:, None]))
            committed = [float(other.stdout.readline()) for _ in range(100)]
        finally:
            other.kill()
        committed += map(float, other.stdout.read().split())
    inputs = np.arange(committed[-1] + 1)
    found = store.look_up(0, inputs)
    assert [call.output for call in found] == list(inputs**2)
    assert len({call.id for call in found}) == len(inputs)


def test_the_draws_of_every_kind_of_law_are_recorded_as_a_black_box_gets_them(path):
    laws = {
        "material": ml.Choice({"grade": [2**40 + 1, 3], "is_cast": [True, False], "impedance": [1j, 0.1]}),
        "joined": ml.Correlated(Pair(ml.Normal(), ml.Uniform()), np.eye(2)),
        "pair": scipy.stats.multivariate_normal([0, 1]),
        "new": scipy.stats.Normal(mu=1, sigma=2),
        "seed": ml.Seed(),
    }
    store = CallStore(path, model_of(laws))
    given = []

    def simulate(x, level):
        given.append(x)
        store.finish(level, batch_of_one(x), np.ones(1), len(given))
        return x["new"]

    ml.mlmc(ml.blackbox(simulate, inputs=laws, max_level=0), jax.random.key(0), samples=8)
    _, inputs, call = CallStore(path, model_of(laws)).cheapest()
    np.testing.assert_equal(inputs, batch_of_one(given[0]))
    assert call.id == 1 and type(plain_if_seed(inputs["seed"][0])) is int
    done = ml.Record(path).done()
    assert done["material.grade"].tolist() == [x["material"]["grade"] for x in given]
    assert done["seed"].tolist() == [x["seed"] for x in given]
    ml.Record(path).tell(done)
