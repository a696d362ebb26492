import runpy
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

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
