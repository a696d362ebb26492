"""A model means what plain JAX makes of it. The plain path runs it so, and stands behind every rewrite."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import jaxmlmc as ml
from jaxmlmc.kernels import (
    jaxpr_parsing,
    kernel_cache,
    kernel_template,
    platform_profiles,
    program_interpreter,
    rewritable_primitives,
)
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.kernel_choice import choose
from jaxmlmc.kernels.user_args import Arguments
from tests.kernels import own_models
from tests.kernels.plain_jax import assert_same_gradient, assert_same_values, keys_of, run_once
from tests.toys import compilations

normal, uniform, brownian = ml.random.normal, ml.random.uniform, ml.random.brownian
PLAIN = ml.Runtime(rewrite=False)
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def logged(caplog):
    caplog.set_level(logging.INFO, "jaxmlmc")


@pytest.fixture
def empty_cache(monkeypatch):
    monkeypatch.setattr(kernel_cache, "_kept", type(kernel_cache._kept)())


def templates(model, samples=1, levels=(0, 1, 2)):
    """The templates that levels are given, found without compiling."""
    bound = BoundModel(ml.Model(model), Arguments.of(None))
    calls = list(map(bound.single, levels))
    for call in calls:
        bound.program(call, True)
    return [choose(call, True, samples, Devices(ml.Runtime())).template for call in calls]


def tilted(key, level, a=0.5):
    return jnp.exp(a * jax.random.key_data(key)[0] / 2.0**32) + 0.5**level


@pytest.mark.slow
def test_without_rewriting_each_level_has_its_own_kernel(key, precision, caplog, empty_cache):
    with compilations() as compiled:
        plain = ml.mlmc(tilted, key, samples=(9, 9, 9), runtime=PLAIN)
    assert len(compiled) == 3 and "level 2 takes the plain path: Runtime(rewrite=False)" in caplog.text
    np.testing.assert_allclose(plain.levels.mean, ml.mlmc(tilted, key, samples=(9, 9, 9)).levels.mean, rtol=1e-6)
    assert "level 2 takes a shared kernel" in caplog.text


@slow
@pytest.mark.parametrize(
    ("method", "model", "options"),
    [
        (ml.mlmc, own_models.call, {"rmse": 0.1}),
        (ml.mlmc, ml.models.european_call(), {"rmse": 0.1, "args": {"spot": 90.0}}),
        (ml.mlmc, own_models.oscillator, {"samples": (9, 9)}),
        (ml.mlqmc, own_models.logistic, {"rmse": 1e-3}),
    ],
)
def test_both_paths_draw_the_same_samples(key, method, model, options):
    rewritten, plain = (method(model, key, runtime=runtime, **options) for runtime in (None, PLAIN))
    assert rewritten.samples == plain.samples and rewritten.cost == plain.cost
    assert rewritten.value == pytest.approx(plain.value, rel=1e-5)


@slow
def test_the_gradient_of_estimate_without_jit(key):
    with jax.disable_jit():
        slope = jax.grad(
            lambda a: ml.estimate(lambda key, level, a: a * a / (1 + level), key, ml.Plan((4, 2)), a).value
        )
        assert float(slope(3.0)) == pytest.approx(3)


@slow
def test_estimate_and_its_gradient_on_the_plain_path(key, precision):
    def value(a, runtime):
        return ml.estimate(tilted, key, ml.Plan((9, 5)), a, runtime=runtime).value

    found = (run_once(lambda a, own=own: jax.value_and_grad(value)(a, own), 0.5) for own in (PLAIN, None))
    np.testing.assert_allclose(*found, rtol=1e-5)


@pytest.mark.slow
def test_the_plain_path_sees_edits_and_compiles_only_for_them(key):
    small, large = np.ones(2), np.ones(2000)

    def value(a):
        def model(key, level, a):
            return (a * small).sum() + (a * large).max()

        with compilations() as compiled:
            result = ml.mc(model, key, level=0, samples=2, args=a, runtime=PLAIN)
        return result.value, len(compiled)

    assert value(1.0)[0] == 3 and value(2.0) == (6, 0)
    large *= 2
    assert value(1.0) == (4, 0)
    small *= 2
    assert value(1.0) == (6, 1)


def test_rewrite_must_be_a_boolean():
    with pytest.raises(TypeError, match="rewrite"):
        ml.Runtime(rewrite="no")


@pytest.mark.parametrize("samples", [3, pytest.param(100, marks=slow)])
def test_without_jit_the_model_sees_its_samples(key, samples):
    seen = []

    def model(key, level, a):
        seen.append(word := jax.random.key_data(key)[0])
        return lax.fori_loop(0, 1 + level, lambda _, x: a * x, word / 2.0**32)

    expected = ml.mlmc(model, key, samples=(samples, 2), args=0.5)
    with jax.disable_jit():
        assert ml.mlmc(model, key, samples=(samples, 2), args=0.5).value == pytest.approx(expected.value)
    numbers = {int(word) for word in seen if not isinstance(word, jax.core.Tracer)}
    own = set(jax.random.key_data(keys_of(key, 0, samples))[:, 0].tolist())
    assert (own <= numbers) == (samples == 3) and numbers


RUNS = {
    "mlmc": lambda key: ml.mlmc(own_models.call, key, rmse=1.0).value,
    "a builder": lambda key: ml.mlmc(ml.models.european_call(), key, samples=(4, 2), args={"spot": 90.0}).value,
    "mlqmc": lambda key: ml.mlqmc(own_models.logistic, key, samples=(4, 2)).value,
    "sobol": lambda key: ml.sobol(own_models.logistic, key, samples=(80, 70)).first.value["rate"],
    "a quantile": lambda key: ml.mc(tilted, key, level=0, samples=500, statistic=ml.Quantile(0.5)).value,
    "a gradient": lambda key: ml.mlmc(ml.grad(tilted), key, rmse=0.05, args=0.5).value,
    "a black box": lambda key: ml.mc(ml.blackbox(lambda x, _: x, inputs=ml.Normal()), key, level=0, samples=4).value,
    "estimate": lambda key: ml.estimate(tilted, key, ml.Plan((4, 2)), 0.5).value,
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=slow) for name in RUNS])
@pytest.mark.parametrize("setting", [jax.disable_jit, lambda: jax.transfer_guard("disallow")], ids=["no jit", "guard"])
def test_settings_for_debugging_change_no_result(key, name, setting):
    with setting():
        found = RUNS[name](key)
    assert float(found) == pytest.approx(float(RUNS[name](key)), rel=1e-4)


def test_a_transfer_guard_on_all_threads(key):
    jax.config.update("jax_transfer_guard", "disallow")
    try:
        assert ml.mlmc(lambda key, level: 2 + 0 * tilted(key, level), key, samples=(4, 2)).value == 2
    finally:
        jax.config.update("jax_transfer_guard", None)


@dataclasses.dataclass(eq=False)
class Gain:
    value: float


def amplifier():
    """A primitive of the user's own, which multiplies by a number or by a `Gain`."""
    primitive = Primitive("amplify")
    primitive.def_abstract_eval(lambda x, gain: x)
    batching.primitive_batchers[primitive] = lambda x, axes, gain: (primitive.bind(*x, gain=gain), axes[0])
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x, gain: x * getattr(gain, "value", gain), False))
    return primitive


def test_an_unknown_primitive_is_plain_and_an_unknown_parameter_is_never_stale(key, caplog):
    primitive, gain = amplifier(), Gain(2.0)

    def value(gain):
        return ml.mc(lambda key, level: primitive.bind(jnp.ones(()), gain=gain), key, level=0, samples=2).value

    assert value(gain) == 2 and "the plain path: the primitive amplify" in caplog.text
    gain.value = 3.0
    assert value(gain) == 3 and value(4.0) == 4 and value(5.0) == 5
    with compilations() as compiled:
        assert value(4.0) == 4
    assert not compiled


def test_an_unknown_parameter_of_a_known_primitive_is_plain(monkeypatch, caplog):
    monkeypatch.setitem(
        rewritable_primitives._PARAMETERS, "scan", rewritable_primitives._PARAMETERS["scan"] - {"unroll"}
    )
    assert all(each.is_plain for each in templates(own_models.call)) and "the parameter unroll of scan" in caplog.text


def test_every_parameter_of_a_loop_or_a_call_is_in_the_key():
    def structure(**options):
        traced = jax.make_jaxpr(jax.checkpoint(jnp.sin, **options))(1.0)
        return jaxpr_parsing.read(traced, np.array).body.structure

    assert structure() == structure() != structure(prevent_cse=False)


def broken(*_, **__):
    raise ZeroDivisionError("a fault in a rewrite")


@pytest.mark.parametrize(
    "place", [(kernel_template, "interpret"), (jaxpr_parsing._Parser, "shareable_jaxprs")], ids=["rewriting", "reading"]
)
def test_a_rewrite_that_raises_takes_the_plain_path(key, place, monkeypatch, caplog, empty_cache):
    monkeypatch.setattr(*place, broken)
    assert_same_values(lambda key, level: jnp.arange(2 + level).sum() * tilted(key, level), key, (2, 2))
    assert "the plain path" in caplog.text and "Traceback" in caplog.text and "a fault in a rewrite" in caplog.text


@slow
def test_so_does_one_that_cannot_be_lowered_in_any_engine(key, monkeypatch, caplog, empty_cache):
    unlowerable, expected = Primitive("unlowerable"), ml.mlmc(tilted, key, samples=(9999, 9), runtime=PLAIN).value
    unlowerable.def_abstract_eval(lambda x: x)
    batching.primitive_batchers[unlowerable] = lambda x, axes: (unlowerable.bind(*x), axes[0])
    monkeypatch.setattr(
        kernel_template, "interpret", lambda *x: list(map(unlowerable.bind, program_interpreter.interpret(*x)))
    )
    monkeypatch.setattr(platform_profiles, "CPU", platform_profiles.CPU._replace(many_numbers=0))
    assert ml.mlmc(tilted, key, samples=(9999, 9)).value == pytest.approx(expected)
    assert ml.estimate(tilted, key, ml.Plan((9999, 9))).value == pytest.approx(expected)
    assert "unlowerable" in caplog.text


@slow
def test_so_does_one_that_cannot_be_transposed(key, monkeypatch, caplog, empty_cache):
    def without_reverse_mode(scope, inputs):
        outputs = program_interpreter.interpret(scope, inputs)
        return [lax.while_loop(lambda y: y > 1e9, jnp.sin, y) for y in outputs] if scope.lengths else outputs

    monkeypatch.setattr(kernel_template, "interpret", without_reverse_mode)
    assert_same_gradient(lambda key, level, a: (a.sum() * uniform(key, 2 + level)).max(), key, (3, 2), jnp.ones(9))
    assert "the plain path: the rewritten program raised ValueError" in caplog.text


def test_the_users_own_fault_surfaces_as_plain_jax_gives_it(key):
    unbatched = Primitive("unbatched")
    unbatched.def_abstract_eval(lambda x: x)
    with pytest.raises(NotImplementedError, match="unbatched") as raised:
        ml.mlmc(lambda key, level: unbatched.bind(tilted(key, level)), key, samples=(2, 2))
    assert "rewrit" not in repr(raised.value.__context__)


def smoothed(key, level, sweeps=12):
    u = normal(key, 32 * 2**level)
    for _ in range(sweeps):
        u = (2 * u + jnp.roll(u, 1) + jnp.roll(u, -1)) / 4
    return (u * u).mean()


def test_a_stencil_is_not_copied_for_each_of_its_reads(caplog):
    assert not any(each.is_rolled for each in templates(smoothed)) and "computed more than 3 times" in caplog.text


def first_exit(key, level):
    steps = brownian(key, level, steps=16)

    def is_inside(state):
        return (state[0] < len(steps)) & (abs(state[1]) < 1)

    return lax.while_loop(is_inside, lambda state: (state[0] + 1, state[1] + steps[state[0]]), (0, 0.0))[0] / len(steps)


def read_in_a_branch(key, level):
    steps = brownian(key, level, steps=4)
    return lax.cond(normal(key) > 0, steps.max, steps.min)


def drawn_in_a_branch(key, level):
    return lax.cond(normal(key) > 0, lambda: brownian(key, level, steps=4).max(), lambda: 0.0)


def read_at_random(key, level):
    return brownian(key, level, steps=4)[(4 * uniform(key)).astype(int)]


def read_whole_at_every_step(key, level):
    steps = brownian(key, level, steps=4)
    return lax.fori_loop(0, len(steps), lambda _, x: jnp.cos(x * steps).mean(), 1.0)


def read_many_times_over(key, level):
    steps = brownian(key, level, steps=4)
    return lax.fori_loop(0, 50 * len(steps), lambda i, x: x / 2 + steps[i // 50], 1.0)


DEAR = [first_exit, read_in_a_branch, drawn_in_a_branch, read_at_random, read_whole_at_every_step, read_many_times_over]


@pytest.mark.parametrize("model", DEAR)
def test_a_path_is_stored_where_walking_it_would_cost_more(model):
    assert not any(each.is_rolled for each in templates(model))


@slow
@pytest.mark.parametrize("model", [*DEAR, lambda key, level: smoothed(key, level, 4)])
def test_those_models_have_the_values_of_plain_jax(key, model, precision):
    assert_same_values(model, key)


def test_an_unrolled_loop_keeps_its_constants():
    def model(key, level):
        x = tilted(key, level)
        for i in range(1100):
            x = lax.add(x, np.float32(i))
        return x

    assert templates(model, levels=[0])[0].is_plain


def test_a_long_run_gets_code_that_knows_its_constants():
    assert [templates(own_models.call, samples)[2].is_plain for samples in (1e3, 1e10)] == [False, True]
