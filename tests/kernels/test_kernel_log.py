"""The log says why a model got one kernel or several."""

import logging

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxmlmc as ml
from jaxmlmc.kernels import kernel_cache, platform_profiles, program_interpreter, simulator_outputs
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.kernel_choice import choose
from jaxmlmc.kernels.user_args import Arguments
from tests.kernels import own_models

normal = ml.random.normal


@pytest.fixture(autouse=True)
def logged(caplog, monkeypatch):
    caplog.set_level(logging.DEBUG, "jaxmlmc")
    monkeypatch.setattr(kernel_cache, "_kept", type(kernel_cache._kept)())


def choose_kernels(model, rounds=([0, 1],), derivatives=False):
    """Traces the levels of each round together and chooses their kernels, without compiling."""
    bound = BoundModel(
        model if isinstance(model, ml.Model) else ml.Model(model), Arguments.of(None), derivatives=derivatives
    )
    for levels in rounds:
        calls = list(map(bound.single, levels))
        for call in calls:
            bound.program(call, True)
        for call in calls:
            choose(call, True, 1, Devices(ml.Runtime()))


def either(level):
    return jnp.cos if level else jnp.sin


APART = {
    "level 0, since it has cos where the other has sin": lambda key, level: either(level)(normal(key)),
    "level 0, since its integer_pow has other parameters": lambda key, level: normal(key) ** (3 + level),
    "level 0, since inside its scan, it has cos where the other has sin": lambda key, level: lax.fori_loop(
        0, 3, lambda _, x: either(level)(x), normal(key)
    ),
    "levels whose arrays have other sizes, since sort needs a whole array": lambda key, level: jnp.sort(
        normal(key, 2 + level)
    )[0],
    "levels whose arrays have other sizes, since an array has over 32768 entries": lambda key, level: normal(
        key, 2**15 + level
    ).sum(),
}


@pytest.mark.parametrize("reason", APART)
def test_it_says_what_keeps_two_levels_apart(reason, caplog):
    choose_kernels(APART[reason])
    assert f"level 1 cannot share with {reason}" in caplog.text


def test_an_accelerator_stores_its_arrays(caplog, monkeypatch):
    monkeypatch.setattr(platform_profiles, "CPU", platform_profiles.ACCELERATOR)
    choose_kernels(own_models.call)
    assert "since arrays become loops only on a CPU" in caplog.text


def test_an_empty_array_is_stored_for_a_gradient(caplog):
    choose_kernels(lambda key, level: (normal(key) * jnp.ones(level)).sum(), [[0, 1, 2]], derivatives=True)
    assert "level 0 cannot share with levels whose arrays have other sizes, since it has an empty array" in caplog.text


def test_a_late_level_that_does_not_fit(caplog):
    choose_kernels(lambda key, level: normal(key, index=level // 2) / (1 + level), [[0, 1], [2]])
    assert "level 2 has a size or a number that does not fit the kernel that earlier levels share" in caplog.text


def test_it_gives_each_batch_size_once(caplog):
    choose_kernels(lambda key, level: either(level)(normal(key)), [[0, 1], [0, 1]])
    assert [message for message in caplog.messages if "batch size" in message] == [
        "level 0 has the batch size 2048, and its kernel is optimised",
        "level 1 has the batch size 32, and its kernel is not optimised, since it has little work",
    ]


@pytest.mark.parametrize("name", ["decay", "call", "average", "projectile", "rod", "logistic"])
def test_no_error_is_caught_for_an_ordinary_model(name, caplog):
    choose_kernels(getattr(own_models, name))
    assert caplog.records and not any(record.exc_info for record in caplog.records)


def broken(*_):
    raise ZeroDivisionError("a fault of ours")


def test_a_fault_in_a_trial_leaves_its_traceback(caplog, monkeypatch):
    monkeypatch.setattr(program_interpreter, "roll", broken)
    choose_kernels(own_models.call)
    assert [record.exc_info[0] for record in caplog.records if record.exc_info] == [ZeroDivisionError]


@pytest.mark.slow
def test_a_fault_in_reading_outputs_is_not_blamed_on_the_simulator(monkeypatch):
    monkeypatch.setattr(simulator_outputs, "_labels", broken)
    with pytest.raises(ZeroDivisionError):
        ml.mc(ml.blackbox(lambda x, level: x, inputs=ml.Normal()), jax.random.key(0), level=0, samples=2)
