"""A density where it jumps: at an edge of the support, beside an atom, and at a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml


def exact(law, transform=lambda x: x):
    return ml.Model(lambda x, level: transform(x), inputs=law, max_level=0)


UNIFORM, CAPPED = exact(stats.uniform()), exact(ml.Normal(), lambda x: jnp.minimum(x, 1.25))
STEP = exact(ml.Uniform(), lambda u: jnp.where(u < 0.5, u, 2 * u - 0.5))
MOVING = ml.Model(lambda u, level: u * (1 + 4.0**-level / 5), inputs=ml.Uniform())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "point", "density", "tolerance"),
    [
        *((UNIFORM, point, 1, 0.03) for point in (0, 0.998, 0.95, 0.88)),
        (UNIFORM, 1, 1, 0.1),
        (UNIFORM, 1.003, 0, 0.03),
        (exact(stats.expon()), 0, 1, 0.03),
        (CAPPED, 1.2, stats.norm.pdf(1.2), 0.01),
        (CAPPED, 1.27, 0, 0.01),
        (STEP, 0.51, 0.5, 0.03),
        pytest.param(MOVING, 0.99, 1, 0.05, marks=pytest.mark.slow),
    ],
)
def test_a_density_at_and_beside_an_edge(model, point, density, tolerance, key, precision):
    result = ml.mlmc(model, key, rmse=tolerance, statistic=ml.Density(point))
    assert result.converged and abs(result.value - density) < 4 * tolerance


@pytest.mark.slow
def test_a_whole_curve_with_its_edges(key):
    points = np.linspace(-0.25, 1.25, 25)
    result = ml.mlqmc(UNIFORM, key, rmse=0.02, statistic={"pdf": ml.Density(points), "mean": "mean"})
    np.testing.assert_allclose(result.value["pdf"], stats.uniform.pdf(points), atol=stats.t.isf(1e-5, 15) * 0.02)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("model", "point", "cause"),
    [
        (CAPPED, 1.25, "has an atom"),
        (CAPPED, 1.25 - 1e-6, "has an atom"),
        (exact(ml.Normal(), jnp.square), 0, "without bound"),
        (STEP, 0.5, "too sharply"),
    ],
)
def test_a_density_that_cannot_be_resolved_does_not_converge(model, point, cause, key):
    with pytest.warns(ml.ConvergenceWarning, match=cause):
        assert not ml.mlmc(model, key, rmse=0.03, statistic=ml.Density(point)).converged


def test_one_sample_at_the_point_is_no_atom(key):
    """The point is an output that the run will draw."""
    outputs = []
    model = ml.blackbox(lambda x, level: outputs.append(x) or x, inputs=ml.Normal(), vectorised=True, max_level=0)
    ml.mlmc(model, key, samples=[2000])
    point = float(outputs[-1][-1])
    result = ml.mlmc(model, key, samples=[2000], statistic=ml.Density(point))
    assert abs(result.value - stats.norm.pdf(point)) < 4 * result.stderr


@pytest.mark.slow
def test_a_sloping_density_at_an_edge_has_no_hidden_bias(key):
    """A straight line through the two nearest tents is 3.5% too low here, which is 8 standard errors."""
    result = ml.mlmc(exact(stats.expon()), key, samples=[10**6], statistic=ml.Density(0.0))
    assert abs(result.value - 1) < 4 * result.stderr


@pytest.mark.slow
def test_an_edge_is_not_forgotten_when_the_width_is_halved():
    """About one run in 50 halves its width by chance before it has seen the jump. A symmetric kernel then gives 1/2."""
    statistic = ml.Density(0.998)
    values = [ml.mlmc(UNIFORM, jax.random.key(seed), rmse=0.1, statistic=statistic).value for seed in range(200)]
    assert np.abs(np.subtract(values, 1)).max() < 4.5 * 0.1
