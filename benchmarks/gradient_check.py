"""How often `ml.grad` says that a pathwise gradient is wrong, on payoffs that jump and on payoffs that do not."""

import warnings

import jax
import jax.numpy as jnp

import jaxmlmc as ml
from benchmarks.common import QUICK, row

KEYS = 2 if QUICK else 200


def call(price):
    return jnp.maximum(price - 100, 0)


PAYOFFS = {
    "a barrier": lambda price, low: call(price) * (low > 85),
    "a digital added to a call": lambda price, low: call(price) + 5.0 * (price > 110),
    "a call": lambda price, low: call(price),
    "a lookback": lambda price, low: price - low,
    "a smooth payoff": lambda price, low: 100 * jnp.sin(price / 50),
}


def warnings_on(payoff):
    @jax.jit
    def priced(dw, spot):
        path = spot * jnp.exp(jnp.cumsum(0.03 / len(dw) + 0.2 * dw))
        return payoff(path[-1], path.min())

    model = ml.grad(
        ml.Model(
            lambda key, level, spot: priced(ml.random.brownian(key, level, steps=8), spot), max_level=2, exact_top=True
        )
    )
    return sum(not ml.mlmc(model, jax.random.key(seed), rmse=0.01, args=100.0).converged for seed in range(KEYS))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.ConvergenceWarning)
    for number, (name, payoff) in enumerate(PAYOFFS.items()):
        goal = {"at_least": 95} if number < 2 else {"at_most": 1}
        row(
            f"`ml.grad` of {name}: runs that warn",
            100 * warnings_on(payoff) / KEYS,
            unit="%",
            note=f"of {KEYS}",
            **goal,
        )
