import runpy
import socket
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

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


def test_greeks():
    assert within(run("greeks")["greeks"], {"spot": 0.636831, "sigma": 37.524035})


def test_calibration():
    assert abs(run("calibrate_volatility")["sigma"] - 0.2) < 4 * 0.05 / 37.5  # the price's error over its vega


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


def test_a_neural_sde_fits_the_prices(elsewhere):
    found = run("neural_sde")
    assert np.abs(found["fitted"].value - found["MARKET"]).max() < 2e-3  # a hundredth of a volatility moves them 4e-3
    assert (elsewhere / "neural_sde.png").exists()


def test_the_design_has_the_least_cvar(elsewhere):
    def exact(damping):
        drift = np.array([[0, 1], [-4, -damping]])
        variance = integrate.quad(lambda t: linalg.expm(drift * t)[0, 1] ** 2, 0, 2)[0]
        return np.sqrt(variance) * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 + 0.05 * damping

    found = run("cvar_design")
    assert within(found["least"], reached := exact(float(found["best"]["damping"])))
    assert reached - optimize.minimize_scalar(exact, bounds=(1, 8)).fun < found["least"].rmse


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


def test_umbridge(server, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(sys, "argv", ["umbridge_client.py", server])
    assert within(run("umbridge_client")["result"], 3.79557188)
