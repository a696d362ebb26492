import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from jaxmlmc.random import counts
from tests.problems import cases_builders as cases
from tests.toys import within

normal = ml.random.normal


@pytest.mark.slow
@pytest.mark.parametrize("case", list(cases.cases()), ids=lambda case: case.model.__name__)
def test_the_answer(case):
    assert within(case.run(0, rmse=case.tolerances[1]), case.truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "rate"),
    [
        (cases.partial_information, 1.5),
        (lambda: ml.models.nested(normal, lambda key, x: x + normal(key), lambda x, y: y * y), 2),
        (lambda: cases.heston_model(lambda x: jnp.exp(x[0])), 2),
        (lambda: cases.heston_model(lambda x: jnp.exp(x[0]), "milstein"), 1),
        (lambda: cases.merton_model(lambda x: x), 2),
        (cases.birth_and_death, 1),
    ],
)
def test_the_rate_at_which_the_variance_falls(key, model, rate):
    report = ml.diagnose(model(), key, levels=7, samples=10_000)
    assert abs(np.log2(report.levels.variance[4] / report.levels.variance[6]) / 2 - rate) < 0.25
    assert report.levels.consistency.max() < 4.5


@pytest.mark.slow
def test_args_and_pytrees(key, precision):
    model = ml.models.nested(
        lambda key, p: {"x": p * normal(key)},
        lambda key, x, p: (x["x"] + normal(key), 1),
        lambda x, y, p: {"square": y[0] ** 2, "one": y[1]},
    )
    assert within(ml.mlmc(model, key, rmse=0.05, args=2.0), {"square": 4, "one": 1})
    assert within(ml.mlmc(ml.grad(model), key, rmse=0.05, args=2.0), {"square": 4, "one": 0})


@pytest.mark.slow
def test_many_jumps_in_a_step_are_the_same_on_both_levels(key, precision):
    model = ml.models.sde(
        lambda t, x, p: p,
        lambda t, x, p: 0.0,
        0.0,
        lambda x, most, p: jnp.stack([x, most]),
        track=(0.0, lambda most, step, p: jnp.maximum(most, step.x_next - step.x)),
        jump_rate=lambda p: 20.0,
        jump=lambda key, t, x, p: x + 1,
    )
    result = ml.mlmc(model, key, samples=[4000, 200], args=0.0)
    assert within(result, [20, 1]) and (result.levels.variance[1] == 0).all()
    assert abs(result.levels.variance[0, 0] / 20 - 1) < 4 * np.sqrt(2.05 / 4000)
    slope = jax.jit(jax.grad(lambda p: ml.estimate(model, key, ml.Plan((8, 4)), p).value[0]))
    assert slope(0.5) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_counts_stay_whole_and_never_go_below_zero(key):
    model = ml.models.reactions(lambda x: 5 * x, [[-1]], [3], lambda x: x[0])
    found = np.array(jax.jit(jax.vmap(lambda key: model.coupled(key, 1)))(jax.random.split(key, 500)))
    assert (found % 1 == 0).all() and found.min() == 0


def test_refusals(key):
    sde, reactions, flat = ml.models.sde, ml.models.reactions, lambda t, x: 1.0
    for make, message in [
        (lambda: sde(flat, flat, 0.0, abs, jump_rate=-1, jump=flat), "jump_rate must be positive"),
        (lambda: sde(flat, flat, 0.0, abs, jump_rate=1), "need both"),
        (lambda: sde(flat, flat, 0.0, abs, scheme="antithetic", refinement=4), "refinement=2"),
        (lambda: ml.mlmc(sde(flat, flat, 0.0, abs, jump_rate=1, jump=lambda *_: jnp.ones(2)), key, rmse=1), "shape"),
        (lambda: reactions(abs, [[1, 0]], [1], abs), "2 columns"),
        (lambda: reactions(abs, [[0.5]], [1], abs), "whole numbers"),
        (lambda: ml.mlmc(reactions(abs, [[1], [-1]], [1], abs), key, rmse=1), "2 reactions"),
        (lambda: ml.mlmc(cases.birth_and_death(), key, rmse=1, reuse_from=1), "needs fn"),
        (lambda: ml.mlqmc(cases.partial_information(), key, rmse=1), "needs a model with inputs"),
        (lambda: ml.random.poisson(key, -1.0), "negative"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            make()
    with pytest.raises(ml.SampleError, match="negative"):
        ml.mlmc(reactions(lambda x: x - 5, [[1]], [1], lambda x: x > 0), key, rmse=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-3, 0.3, 5, 15.99, 16, 40, 1e3, 1e6])
def test_poisson_fits_its_law(key, rate, precision):
    size, law = 1_000_000, stats.poisson(rate)
    drawn = np.asarray(jax.jit(ml.random.poisson, static_argnums=2)(key, rate, size))
    edges = np.unique(law.ppf(np.r_[2e-5, np.linspace(0.002, 0.998, 60), 1 - 2e-5]))
    edges = edges[law.sf(edges) * size > 5]
    expected = size * np.diff(np.r_[0, law.cdf(edges), 1])
    assert stats.chisquare(np.bincount(np.searchsorted(edges, drawn), minlength=len(expected)), expected).pvalue > 1e-4


@pytest.mark.slow
def test_the_expansion_is_as_close_as_its_constant_says(float64):
    z = np.linspace(-7, 7, 4_000_001)
    masses = np.bincount(
        np.asarray(counts._by_expansion(jnp.asarray(z), jnp.asarray(16.0))), stats.norm.pdf(z) * (z[1] - z[0])
    )
    assert np.abs(masses - stats.poisson.pmf(range(len(masses)), 16)).sum() / 2 < 1e-5


@pytest.mark.slow
def test_poisson_is_independent_of_normal(key):
    assert abs(np.corrcoef(ml.random.poisson(key, 4.0, 10_000), normal(key, 10_000))[0, 1]) < 0.04
