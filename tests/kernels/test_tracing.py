"""Whatever the model reads may change between two calls, and the second gives the new answer."""

import dataclasses
import functools
import gc
import importlib
import sys
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxmlmc as ml
from jaxmlmc.kernels import traced_constants
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.user_args import Arguments
from tests.kernels.plain_jax import assert_same_values
from tests.toys import compilations

GAIN = 1.0
WEIGHTS = np.ones(3)


def by_mc(model, args=None):
    return ml.mc(model, jax.random.key(0), level=0, samples=2, args=args).value


def by_estimate(model, args=None):
    return ml.estimate(model, jax.random.key(0), ml.Plan((2,)), args).value


each_way = pytest.mark.parametrize("value", [by_mc, by_estimate])


class Simulator:
    __slots__ = ("offset",)
    factor = 1.0

    def gain(self):
        return GAIN

    def __call__(self, key, level):
        return self.gain() * self.factor + self.offset


@pytest.mark.slow
@each_way
def test_a_global_read_by_a_second_method_a_class_attribute_and_a_slot(value, monkeypatch):
    model = Simulator()
    model.offset = 0.0
    assert value(model) == 1
    with compilations() as compiled:
        monkeypatch.setitem(globals(), "GAIN", 3.0)
        assert value(model) == 3
        monkeypatch.setattr(Simulator, "factor", 2.0)
        assert value(model) == 6
        model.offset = 1.0
        assert value(model) == 7
    assert not compiled


@pytest.mark.slow
@each_way
def test_a_modules_dict_and_a_data_frame(value):
    settings, table = types.ModuleType("settings"), pd.DataFrame({"a": [1.0, 2.0]})
    settings.options = {"scale": 1.0}

    def model(key, level):
        return settings.options["scale"] * jnp.sum(table["a"].to_numpy())

    assert value(model) == 3
    settings.options["scale"] = 2.0
    assert value(model) == 6
    table.loc[0, "a"] = 5.0
    assert value(model) == 14


@pytest.mark.slow
def test_a_reloaded_module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "physics.py").write_text("def law(x): return x + 1")
    physics = importlib.import_module("physics")

    def model(key, level):
        return physics.law(jnp.float32(2))

    assert by_mc(model) == 3
    (tmp_path / "physics.py").write_text("def law(x): return x * x * x")
    importlib.reload(physics)
    assert by_mc(model) == 8
    del sys.modules["physics"]


@pytest.mark.slow
@each_way
@pytest.mark.parametrize("kind", [types.SimpleNamespace, dataclasses.make_dataclass("Box", ["scale"], eq=False)])
def test_a_mutable_object_in_args(value, kind):
    args = {"box": kind(scale=1.0), "table": np.ones(2)}

    def model(key, level, args):
        return args["box"].scale * args["table"].sum()

    assert value(model, args) == 2
    args["box"].scale = 2.0
    args["table"] *= 3
    assert value(model, args) == 12


@jax.custom_jvp
def amplified(x):
    return GAIN * x


amplified.defjvp(lambda x, dx: (amplified(*x), WEIGHTS[0] * dx[0]))


@jax.custom_vjp
def passed(x):
    return x


passed.defvjp(lambda x: (x, None), lambda _, cotangent: (WEIGHTS[0] * cotangent,))


@each_way
def test_the_body_of_a_custom_jvp(value, monkeypatch):
    assert value(lambda key, level, a: amplified(a), 2.0) == 2
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    assert value(lambda key, level, a: amplified(a), 2.0) == 6


@pytest.mark.slow
@pytest.mark.parametrize("function", [amplified, passed])
def test_a_custom_rule_alone(function, monkeypatch):
    def model(key, level, a):
        return function(a)

    slope = jax.grad(functools.partial(by_estimate, model))
    assert slope(2.0) == by_mc(ml.grad(model), 2.0) == 1
    with compilations() as compiled:
        assert float(slope(3.0)) == 1
    monkeypatch.setitem(globals(), "WEIGHTS", np.full(3, 4.0))
    assert slope(2.0) == by_mc(ml.grad(model), 2.0) == 4 and not compiled


def grow(x):
    return x * GAIN * (WEIGHTS * x / x).mean()


def scan_step(x, _):
    return grow(x), None


def loop_step(_, x):
    return grow(x)


def while_step(state):
    return state[0] + 1, grow(state[1])


LOOPS = {
    "scan": lambda key, level, a: lax.scan(scan_step, a, length=1)[0],
    "fori_loop": lambda key, level, a: lax.fori_loop(0, 1, loop_step, a),
    "while_loop": lambda key, level, a: lax.while_loop(lambda state: state[0] < 1, while_step, (0, a))[1],
    "cond": lambda key, level, a: lax.cond(a > 0, grow, jnp.negative, a),
    "checkpoint": lambda key, level, a: jax.checkpoint(grow)(a),
    "gradient": lambda key, level, a: jax.grad(lambda a: lax.scan(scan_step, a, length=1)[0])(a),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_body_that_jax_has_traced_before(name, monkeypatch):
    monkeypatch.setitem(globals(), "WEIGHTS", np.ones(3))
    jax.make_jaxpr(LOOPS[name])(None, 0, np.float32(1))
    for gain in (2.0, 3.0):
        monkeypatch.setitem(globals(), "GAIN", gain)
        assert by_mc(LOOPS[name], 1.0) == pytest.approx(gain)
    WEIGHTS[:] = 2
    assert by_mc(LOOPS[name], 1.0) == pytest.approx(6)


@pytest.mark.first_is_quick
@each_way
@pytest.mark.parametrize("shape", [(), (4,), (2000,)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
def test_an_array_edited_in_place_even_if_jax_holds_a_copy(value, shape, dtype):
    weights = np.ones(shape, dtype)

    def model(key, level):
        return (jnp.ones(shape, int) * weights).mean()

    held = jax.make_jaxpr(model)(None, 0)
    assert value(model) == pytest.approx(1)
    weights *= 2
    assert value(model) == pytest.approx(2) and held


@pytest.mark.slow
def test_a_work_array_that_is_filled_twice_is_taken_as_plain_jax_takes_it(key, precision):
    work = np.zeros(4)

    def model(key, level):
        total = 0
        for value in (1, 10):
            work[:] = value
            total += (jnp.ones(4) * work).sum()
        return total

    assert_same_values(model, key)
    assert_same_values(model, key)  # JAX now holds a trace of its own


@pytest.mark.slow
def test_a_work_array_is_taken_as_each_level_filled_it(key, precision):
    work = np.zeros(4)

    def model(key, level):
        work[:] = level
        return lax.scan(lambda total, x: (total + x, None), 0.0, work)[0]

    held = jax.make_jaxpr(lambda: model(None, 7))()
    assert list(ml.mlmc(model, key, samples=(2, 2, 2)).levels.mean) == [0, 4, 4] and held


@pytest.mark.slow
def test_an_array_edited_in_place_under_a_new_jit():
    weights, kept = np.ones(3), []

    def model(key, level):
        kept.append(jax.jit(lambda x: (x * weights).sum()))
        return kept[-1](1.0)

    assert by_mc(model) == 3
    weights *= 2
    assert by_mc(model) == 6


@pytest.mark.slow
def test_many_constants_need_no_search_of_the_heap(monkeypatch):
    rows = list(np.arange(400.0).reshape(100, 4))
    monkeypatch.delattr(gc, "get_referrers")
    assert by_mc(lambda key, level: sum(jnp.asarray(row) for row in rows).sum()) == 399 * 200


def test_levels_share_one_copy_of_a_large_constant():
    table = np.ones(2000)
    bound = BoundModel(ml.Model(lambda key, level: jnp.sum(table)), Arguments.of(None))
    (first,), (second,) = (bound.program(bound.single(level), True).numbers for level in (0, 1))
    assert first.value is second.value


def test_a_jax_that_keeps_its_copies_another_way_is_left_alone(monkeypatch, caplog):
    monkeypatch.setattr(
        traced_constants, "_eviction_callback", functools.cache(traced_constants._eviction_callback.__wrapped__)
    )
    monkeypatch.setattr(traced_constants.weakref, "getweakrefs", lambda _: [])
    traced_constants.forget(WEIGHTS)
    assert "do not edit it in place" in caplog.text
    assert by_mc(lambda key, level: jnp.sum(WEIGHTS)) == WEIGHTS.sum()


@pytest.mark.slow
def test_the_parameters_of_a_law_edited_in_place():
    centre = np.ones(2)
    model = ml.Model(lambda x, level: x.sum(), inputs=ml.Normal(centre, 0))
    assert by_mc(model) == 2
    centre *= 2
    assert by_mc(model) == 4


@pytest.mark.slow
def test_a_function_under_jit_is_traced_once():
    chex.clear_trace_counter()
    solver = jax.jit(chex.assert_max_traces(lambda x: 2 * x, n=1))

    def model(key, level):
        return lax.fori_loop(0, 3, lambda _, x: solver(x), jnp.float32(1))

    assert by_mc(model) == by_mc(model) == by_estimate(model) == 8


@pytest.mark.slow
@each_way
def test_jax_settings_count_as_in_a_first_call(value):
    def model(key, level):
        return jax.random.uniform(key, (3,))[0] + jnp.finfo(jnp.result_type(float)).nmant

    found = []
    for setting in (
        jax.enable_x64(False),
        jax.enable_x64(True),
        jax.threefry_partitionable(False),
        jax.enable_x64(False),
    ):
        with setting:
            found.append(float(value(model)))
    assert found[0] == found[3] != found[2] and list(map(int, found)) == [23, 52, 23, 23]


@pytest.mark.slow
def test_the_matrix_precision_reaches_the_kernel():
    def model(key, level):
        return jnp.ones((2, 2)) @ (1 + ml.random.uniform(key, (2, 2)) / 1000)

    for precision, is_new in [("highest", True), ("bfloat16", True), ("highest", False)]:
        with jax.default_matmul_precision(precision), compilations() as compiled:
            np.testing.assert_allclose(by_mc(model), 2, atol=0.01)
        assert bool(compiled) == is_new


def test_a_black_box_that_was_mended_starts_afresh(key):
    state = {"scale": 100.0, "calls": 0}

    def simulate(x, level):
        state["calls"] += 1
        if state["calls"] >= 30 and state["scale"] == 100:
            raise RuntimeError("the mesh tangled")
        return state["scale"] * (1 + level)

    model = ml.blackbox(simulate, inputs=ml.Uniform())
    with pytest.raises(ml.SampleError):
        ml.mlmc(model, key, samples=[2, 40])
    state["scale"] = 1.0
    assert ml.mlmc(model, key, samples=[2, 40]).value == 2
