"""Models whose levels cost 8 or more times the one below, through the public functions."""

import logging
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmlmc as ml
from jaxmlmc.sampling import progress_display
from tests.control.made_up import proportional
from tests.toys import LINEAR, within

INPUTS = ml.Normal(shape=2)
LEAST = proportional(2, 3).least_cost


def formula(z, level):
    return 1 + 0.2 * z[0] - 0.2 * 4.0**-level * (1 + 0.25 * z[1])


class Simulator:
    """The formula as a black box. A call takes `seconds * 8**level` on a clock that only it advances."""

    def __init__(self, monkeypatch=None, seconds=1e-3):
        self.work, self.levels = 0.0, set()
        if monkeypatch is not None:
            monkeypatch.setattr(time, "perf_counter", lambda: self.work * seconds)

    def __call__(self, z, level):
        self.work += 8.0 ** np.sum(level)
        self.levels.add(level)
        return formula(z, np.min(level)) + (0.1 * 4.0 ** -level[1] * z[1] if isinstance(level, tuple) else 0)


def looping(z, level):
    """The formula, after a loop of `100 * 8**level` steps that changes nothing."""
    still = lax.fori_loop(0, 100 * 8**level, lambda i, x: jnp.minimum(x, x + 1), z[0])
    return formula((still, z[1]), level)


def work(result):
    return np.dot(result.samples, proportional(2, 3).pair_costs(len(result.samples) - 1))


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 2e-3])
def test_a_stated_cost_is_what_is_charged_and_spent(key, tolerance):
    simulator = Simulator()
    result = ml.mlmc(ml.blackbox(simulator, inputs=INPUTS, cost=lambda level: 8**level), key, rmse=tolerance)
    assert within(result, 1) and result.cost == simulator.work < 1.5 * LEAST(tolerance)
    assert max(simulator.levels) == len(result.samples) - 1


@pytest.mark.slow
def test_the_cost_of_a_traced_model_is_learned(key, precision):
    result = ml.mlmc(ml.Model(looping, inputs=INPUTS), key, rmse=5e-3)
    assert within(result, 1) and work(result) < 1.5 * LEAST(5e-3) and result.rates.gamma == pytest.approx(3, abs=0.2)
    np.testing.assert_allclose(result.levels.cost, [1, 3, 6, 12])
    assert result.details["true_cost"][-1] / result.details["true_cost"][-2] == pytest.approx(8, rel=0.15)
    assert ml.estimate(ml.Model(looping, inputs=INPUTS), key, result.plan).value == pytest.approx(
        result.value, rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 2e-3])
def test_the_cost_of_a_black_box_is_learned(key, monkeypatch, tolerance):
    simulator = Simulator(monkeypatch)
    result = ml.mlmc(ml.blackbox(simulator, inputs=INPUTS), key, rmse=tolerance)
    assert within(result, 1) and simulator.work < 1.5 * LEAST(tolerance) and result.rates.gamma == pytest.approx(3)


@pytest.mark.slow
def test_a_learned_cost_is_saved_with_the_run(key, monkeypatch, tmp_path):
    box = ml.blackbox(Simulator(monkeypatch), inputs=INPUTS)
    (first := ml.mlmc(box, key, rmse=1e-2)).save(tmp_path / "run")
    monkeypatch.undo()
    monkeypatch.setattr(time, "perf_counter", lambda: 1e3 * box.fn.fn.work**2)  # Every later call seems slow.
    again = ml.mlmc(box, key, rmse=1e-2, resume=ml.load(tmp_path / "run"))
    assert again.samples == first.samples and again.rates.gamma == first.rates.gamma


@pytest.mark.slow
def test_a_quick_black_box_is_not_timed(key, monkeypatch):
    result = ml.mlmc(ml.blackbox(Simulator(monkeypatch, seconds=1e-12), inputs=INPUTS), key, rmse=1e-2)
    assert result.rates.gamma == pytest.approx(1) and "true_cost" not in result.details


@pytest.mark.slow
def test_a_cheap_model_keeps_the_default_cost(key):
    def model(z, level):
        return formula(z, level) + 0 * jnp.sum(jnp.sin(z[0] * jnp.arange(2**level - 1)))

    assert "true_cost" not in ml.mlmc(ml.Model(model, inputs=INPUTS), key, rmse=2e-2).details


def test_a_budget_in_units_far_from_the_truth_is_warned_of(key):
    with pytest.warns(ml.ConvergenceWarning, match="budget counts a call as costing 2..level") as caught:
        result = ml.mlmc(ml.Model(looping, inputs=INPUTS, max_level=3), key, budget=2000)
    assert len(caught) == 1 and 1900 < result.cost <= 2000 and "budget counts" in result.message


METHODS = {
    "variance": (lambda box, key: ml.mlmc(box, key, rmse=2e-3, statistic="variance"), 0.04, 2),
    "quantile": (
        lambda box, key: ml.mlmc(box, key, rmse=8e-3, statistic=ml.Quantile(0.8)),
        stats.norm(1, 0.2).ppf(0.8),
        3,
    ),
    "mlqmc": (lambda box, key: ml.mlqmc(box, key, rmse=5e-3, replicates=8), 1, 3),
    "sobol": (lambda box, key: ml.sobol(box, key, rmse=0.05).first, [1, 0], 2),
    "failure": (
        lambda box, key: ml.failure_probability(
            box, key, threshold=0.8, rmse=0.01, error_bound=lambda n: 0.5 * 4.0**-n
        ),
        stats.norm.cdf(-1),
        4,
    ),
}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_learns_the_cost_and_stays_on_the_levels_it_needs(key, monkeypatch, method):
    (call, truth, finest), learned, stated = METHODS[method], Simulator(monkeypatch), Simulator()
    result = call(ml.blackbox(learned, inputs=INPUTS), key)
    call(ml.blackbox(stated, inputs=INPUTS, cost=lambda level: 8**level), key)
    assert within(result, truth) and len(result.samples) - 1 <= finest and learned.work < 1.5 * stated.work
    assert max(learned.levels | stated.levels) <= finest + 1  # A look ahead may be able to afford one more.


@pytest.mark.slow
@pytest.mark.parametrize("order", [None, (2, 2)])
def test_mimc_on_dear_indices(key, monkeypatch, order):
    def simulate(z, level):
        work.append(8.0 ** sum(level))
        return 1 + 0.2 * z[0] - (1 + 0.25 * z[1]) * (0.2 * 4.0 ** -level[0] + 0.1 * 4.0 ** -level[1])

    work = []
    monkeypatch.setattr(time, "perf_counter", lambda: 1e-3 * sum(work))
    result = ml.mimc(ml.blackbox(simulate, inputs=INPUTS, ndim=2, order=order), key, rmse=7e-3)
    assert within(result, 1) and max(work) <= 8**3 and sum(work) < 2e4


@pytest.mark.slow
def test_a_long_round_is_announced(key, monkeypatch, capsys, caplog):
    box = ml.blackbox(Simulator(monkeypatch, seconds=1.0), inputs=INPUTS)
    with caplog.at_level(logging.INFO, "jaxmlmc"):
        ml.mlmc(box, key, rmse=1e-2, runtime=ml.Runtime(progress=True))
    said = capsys.readouterr().err
    assert "mlmc: about to run" in said and "samples of level 3" in said and " minutes" in said and caplog.messages
    monkeypatch.setattr(progress_display, "LONG_ROUND", 1e9)
    ml.mlmc(box, key, rmse=1e-2, runtime=ml.Runtime(progress=True))
    assert "about to run" not in capsys.readouterr().err


@pytest.mark.slow
def test_a_stated_order_serves_estimate_and_the_quasi_random_form(key):
    plan = ml.Plan((100, 100))
    assert ml.estimate(LINEAR.replace(order=1), key, plan).bias == pytest.approx(0.5, rel=0.25)
    assert ml.estimate(LINEAR, key, plan).bias > 1
    model = ml.models.european_call().replace(order=1, max_level=5, min_level=1)
    assert (model.qmc.order, model.qmc.max_level, model.qmc.min_level) == (1, 5, 1)
    gradient = ml.grad(model).replace(min_level=2)
    assert gradient.order == 1 and gradient.min_level == gradient.primal.min_level == 2


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: ml.Model(formula, order=0), "order"),
        (lambda: ml.Model(formula, order=(1, 2)), "order must be one number"),
        (lambda: ml.Model(formula, order=(1, 2), ndim=3), "ndim=3"),
        (lambda: ml.blackbox(formula, inputs=INPUTS, order="2"), "order"),
        (lambda: LINEAR.replace(minlevel=1), "no option 'minlevel'.*min_level"),
        (lambda: LINEAR.replace(min_level=3, max_level=2), "above max_level"),
    ],
)
def test_bad_options_are_named(call, named):
    with pytest.raises((TypeError, ValueError), match=named):
        call()


def poisson(key, level):
    """The mean of the solution of a 2-D Poisson problem with a random diagonal term, by a dense solve."""
    n = 2 ** (level + 1) - 1
    second = (2 * jnp.eye(n) - jnp.eye(n, k=1) - jnp.eye(n, k=-1)) * (n + 1) ** 2
    matrix = jnp.kron(second, jnp.eye(n)) + jnp.kron(jnp.eye(n), second) + 10 * ml.random.uniform(key) * jnp.eye(n * n)
    return jnp.linalg.solve(matrix, jnp.ones(n * n)).sum() / (n + 1) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("cost", [None, lambda level: 64.0**level])
def test_a_dense_solve_stops_at_the_level_it_needs(cost):
    odd = np.arange(1, 400, 2)[:, None] * np.pi
    truth = np.sum(64 / (odd * odd.T) ** 2 * np.log1p(10 / (odd**2 + odd.T**2)) / 10)
    result = ml.mlmc(ml.Model(poisson, cost=cost), jax.random.key(0), rmse=6e-4)
    assert within(result, truth) and len(result.samples) <= 4 and result.rates.gamma > 4
