"""Drives a simulator that a UM-Bridge server runs. Needs `pip install umbridge`.

    python examples/umbridge_client.py http://127.0.0.1:4242

The server's model, "forward", takes one vector (initial value, rate) and finds its level in the config.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import umbridge

import jaxmlmc as ml

server = umbridge.HTTPModel(sys.argv[1], "forward")


def simulate(x, level):
    return server([x.tolist()], {"level": level})[0][0]


with ThreadPoolExecutor(4) as requests:
    model = ml.blackbox(simulate, inputs=ml.Normal([10.0, -1.0], [2.0, 0.25]), executor=requests)
    result = ml.mlmc(model, jax.random.key(0), rmse=0.1)
print(result)
