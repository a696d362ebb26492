import runpy
import socket
import subprocess
import sys
import time
import types
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

from tests.problems.cases_builders import merton_price
from tests.toys import free_port, within

EXAMPLES = Path(__file__).parent.parent / "examples"

SERVER = """
import functools, sys, aiohttp.web, umbridge

class Decay(umbridge.Model):
    def get_input_sizes(self, config): return [2]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        (u0, rate), steps = parameters[0], 16 * 2 ** config["level"]
        return [[u0 / (1 - rate / steps) ** steps]]

aiohttp.web.run_app = functools.partial(aiohttp.web.run_app, host="127.0.0.1")
umbridge.serve_models([Decay("forward")], int(sys.argv[1]))
"""


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


@pytest.mark.slow
def test_greeks():
    assert within(run("greeks")["greeks"], {"spot": 0.636831, "sigma": 37.524035})


@pytest.mark.slow
def test_a_finite_element_solver_of_unknown_cost():
    """The reference is the mean of level 1 by 256 quasi-random points, and the rest by Richardson's extrapolation."""
    found = run("finite_elements")
    solve, draws = found["mean_temperature"], stats.qmc.MultivariateNormalQMC(np.zeros(9), rng=0).random(256)
    rest = np.mean([solve(z, 2) - solve(z, 1) for z in draws[:32]]) * 4 / 3
    assert within(found["result"], np.mean([solve(z, 1) for z in draws]) + rest)


@pytest.mark.slow
def test_calibration():
    assert abs(run("calibrate_volatility")["sigma"] - 0.2) < 4 * 0.05 / 37.5  # the price's error over its vega


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.mark.slow
def test_a_neural_sde_fits_the_prices(elsewhere):
    found = run("neural_sde")
    assert np.abs(found["fitted"].value - found["MARKET"]).max() < 2e-3  # a hundredth of a volatility moves them 4e-3
    assert (elsewhere / "neural_sde.png").exists()


@pytest.mark.slow
def test_the_design_has_the_least_cvar(elsewhere):
    def exact(damping):
        drift = np.array([[0, 1], [-4, -damping]])
        variance = integrate.quad(lambda t: linalg.expm(drift * t)[0, 1] ** 2, 0, 2)[0]
        return np.sqrt(variance) * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 + 0.05 * damping

    found = run("cvar_design")
    assert within(found["least"], reached := exact(float(found["best"]["damping"])))
    assert reached - optimize.minimize_scalar(exact, bounds=(1, 8)).fun < found["least"].rmse


def test_the_flood_model_agrees_with_scipy(elsewhere):
    scope = run("river_flood")
    laws, gumbel = dict(scope["river"]), stats.gumbel_r(1013, 558)
    laws["flow"] = types.SimpleNamespace(
        ppf=lambda u: gumbel.ppf(gumbel.cdf(500) + u * np.diff(gumbel.cdf([500, 3000])))
    )
    laws["strickler"] = stats.truncnorm(-15 / 8, np.inf, 30, 8)
    peer = stats.sobol_indices(
        func=lambda x: np.array(scope["overflow"](dict(zip(laws, x, strict=True))), float),
        n=2**15,
        dists=list(laws.values()),
        rng=0,
    )
    for ours, theirs in ((scope["result"].first, peer.first_order), (scope["result"].total, peer.total_order)):
        np.testing.assert_allclose([ours.value[name] for name in laws], theirs, atol=4 * 2e-3)


@pytest.mark.slow
def test_the_option_has_mertons_price(elsewhere):
    result = run("option_risk")["result"]
    assert abs(result.value["price"] - 100 * merton_price()) < 4 * result.rmse["price"]


@pytest.mark.slow
def test_the_nested_risk_is_that_of_black_and_scholes(elsewhere):
    def loss(p):
        """It falls with the price, so its quantile is the put's value at the opposite quantile of the price."""
        price, spread = 100 * np.exp(0.1 * stats.norm.isf(p) - 0.005), 0.2 * np.sqrt(0.75)
        d = np.log(price / 100) / spread + spread / 2
        return 100 * stats.norm.cdf(spread - d) - price * stats.norm.cdf(-d) - 7.9656

    result = run("nested_risk")["result"]
    assert abs(result.value["var"] - loss(0.99)) < 4 * result.rmse["var"]
    assert abs(result.value["es"] - integrate.quad(loss, 0.99, 1)[0] / 0.01) < 4 * result.rmse["es"]


@pytest.mark.slow
def test_the_aquifer_is_lowest_at_its_wells(elsewhere):
    result = run("groundwater")["result"]
    assert np.abs(np.subtract(np.unravel_index(result.value.argmin(), (17, 17)), (0.35 * 16, 0.6 * 16))).max() < 1
    assert not result.value[0].any() and np.sqrt(np.mean(result.rmse**2)) <= 4e-3


@pytest.mark.slow
def test_the_wells_narrow_the_permeability_about_the_truth(elsewhere):
    found = run("permeability")
    mean, deviation = found["result"].value["mean"], np.sqrt(found["result"].value["variance"])
    truth = found["log_permeability"](found["truth"], found["CELLS"])
    assert (np.abs(mean - truth) < 4 * deviation).all() and (deviation < found["prior_deviation"]).all()
    assert (elsewhere / "permeability.png").exists()


@pytest.mark.slow
def test_the_gene_makes_the_mean_of_its_rate_equations(elsewhere):
    result = run("gene_expression")["result"]
    mean = linalg.expm(2 * np.array([[0, 0, 0], [3, -1, 0], [0, 8, -0.2]]))[2, 0]
    assert abs(result.value["mean"] - mean) < 4 * result.rmse["mean"]


@pytest.mark.slow
def test_diffrax():
    result = run("diffrax_sde")["result"]
    assert within(result, 0.243418) and result.rates.beta > 1.5


@pytest.fixture
def server():
    port = free_port()
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)], stdout=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


@pytest.mark.slow
def test_umbridge(server, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(sys, "argv", ["umbridge_client.py", server])
    assert within(run("umbridge_client")["result"], 3.79557188)
