"""What `grad` takes for a parameter, and what it says of a derivative that is not finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmlmc as ml
from tests.toys import within

normal = ml.random.normal


def gradient(fn, key, args):
    model = ml.Model(lambda key, level, p: fn(normal(key), p), max_level=0)
    return ml.mlmc(ml.grad(model), key, samples=[20_000], args=args)


USES = {
    "index": (lambda z, p: jnp.array([1.0, 2.0, 3.0])[p["n"]] * p["a"] * (1 + z), 3),
    "branch": (lambda z, p: lax.switch(p["n"], [jnp.sin, jnp.cos, jnp.square], p["a"] + z), 3),
    "loop": (lambda z, p: lax.fori_loop(0, p["n"], lambda i, x: x * p["a"], 1 + z), 3),
    "mask": (lambda z, p: ((jnp.arange(5) < p["n"]) * (p["a"] + z)).sum() / p["n"], 1),
    "case": (lambda z, p: jnp.where(p["n"] == 2, 4, 7) * (p["a"] + z), 4),
}


@pytest.mark.parametrize(
    "use", [use if use in ("index", "mask") else pytest.param(use, marks=pytest.mark.slow) for use in USES]
)
def test_an_index_or_a_count_stays_whole(use, key):
    fn, slope = USES[use]
    result = gradient(fn, key, {"a": 1.5, "n": 2})
    assert result.value["n"] is None and result.converged and within(result, slope)


@pytest.mark.slow
def test_an_index_stays_whole_beside_a_start_that_must_be_a_float(key, precision):
    def fn(z, p):
        return lax.scan(lambda s, _: (s * p["growth"][p["pick"]], None), p["spot"], length=2)[0] * (1 + z)

    result = gradient(fn, key, {"spot": 100, "pick": np.array(1), "growth": np.array([1.0, 2.0])})
    assert result.value["pick"] is None and within(result, {"growth": [0, 400], "spot": 4})


@pytest.mark.slow
def test_a_whole_price_is_still_a_parameter(key):
    greeks = ml.grad(ml.models.european_call())
    whole, real = (ml.mlmc(greeks, key, samples=[30], args={"spot": spot}) for spot in (100, 100.0))
    assert whole.value == real.value and whole.value["spot"] > 0


def test_an_index_alone_has_no_gradient(key):
    with pytest.raises(ValueError, match="not an index or a count"):
        gradient(lambda z, n: jnp.ones(2)[n] * z, key, 1)


@pytest.mark.parametrize(
    "fn",
    [
        lambda z, a: jnp.sqrt(jnp.maximum(a + z, 0)),
        pytest.param(lambda z, a: jnp.linalg.norm(jnp.maximum(a + z, 0) * jnp.ones(2)), marks=pytest.mark.slow),
        pytest.param(lambda z, a: (a + z > 0) * 1.0 * jnp.maximum(a + z, 0) ** 0.7, marks=pytest.mark.slow),
    ],
)
def test_a_derivative_that_is_nan_beside_a_finite_value_is_named(fn, key):
    with pytest.raises(ml.SampleError, match=r"only its derivative.*jnp.maximum\(v, 1e-12\)") as caught:
        gradient(fn, key, 1.0)
    assert "min_level" not in str(caught.value)


@pytest.mark.slow
def test_the_way_round_a_root_works(key, precision):
    """The cube of the root keeps the derivative's variance finite. Its mean is 1.5 E sqrt(max(z, 0))."""
    result = gradient(lambda z, a: jnp.sqrt(jnp.maximum(a - 1 + z, 1e-12)) ** 3, key, 1.0)
    assert within(result, 1.5 * 2**-0.75 * jax.scipy.special.gamma(0.75) / np.sqrt(np.pi))


@pytest.mark.slow
def test_a_value_that_is_nan_is_not_blamed_on_the_derivative(key):
    with pytest.raises(ml.SampleError) as caught:
        gradient(lambda z, a: jnp.sqrt(a + z), key, 1.0)
    assert "derivative" not in str(caught.value)
