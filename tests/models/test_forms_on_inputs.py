"""The worked problems that take a key, in their form on inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as ml
from jaxmlmc.inputs import draw
from jaxmlmc.random.fields import square_field, square_field_size


@pytest.mark.first_is_quick
@pytest.mark.parametrize("length", [0.1, 0.3])
def test_a_field_on_inputs_has_the_exact_covariance(length, float64):
    modes = jax.vmap(lambda z: square_field(z, 5, length).ravel())(jnp.eye(square_field_size(5, length)))
    points = np.indices((5, 5)).reshape(2, -1).T / 4
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    np.testing.assert_allclose(modes.T @ modes, np.exp(-distances / length), atol=1e-5)


def test_a_field_refuses_the_inputs_of_another_grid():
    with pytest.raises(ValueError, match="takes 256 inputs"):
        square_field(jnp.zeros(1024), 9, 0.1)


@pytest.mark.parametrize(
    "model",
    [ml.models.noisy_normal(), pytest.param(ml.models.darcy(), marks=pytest.mark.slow)],
    ids=["normal", "darcy"],
)
def test_both_forms_have_the_same_moments_and_coupling(model, key):
    def from_inputs(key, level):
        return model.qmc.fn(draw(model.qmc.inputs(level), key, nested=True), level)

    def moments(fn, keys):
        coarse, fine = jax.jit(jax.vmap(lambda key: (fn(key, 0), fn(key, 1))))(keys)
        return np.array([coarse, fine, coarse**2, fine**2, (fine - coarse) ** 2], float)

    keys = jax.random.split(key, (2, 2000))
    difference = moments(model.fn, keys[0]) - moments(from_inputs, keys[1])
    np.testing.assert_array_less(abs(difference.mean(1)), 4 * difference.std(1) / np.sqrt(2000))


@pytest.mark.slow
def test_the_gradient_of_the_flux_in_its_inputs(key, float64):
    x, direction = jax.random.normal(key, (2, 256))
    flux = jax.jit(jax.value_and_grad(lambda x: ml.models.darcy().qmc.fn(x, 0)))
    difference = (flux(x + 1e-2 * direction)[0] - flux(x - 1e-2 * direction)[0]) / 2e-2
    assert float(flux(x)[1] @ direction) == pytest.approx(float(difference), rel=1e-2)
