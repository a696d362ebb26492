"""Finds the volatility at which a call has its market price, by gradient descent through `estimate`."""

import jax
import optax

import jaxmlmc as ml

MARKET_PRICE = 10.450584  # that of a volatility of 0.2
model, key, sigma = ml.models.european_call(), jax.random.key(0), 0.3

# One adaptive run chooses the levels and sample counts. With those and the key fixed, the price is smooth in sigma.
plan = ml.mlmc(model, key, rmse=0.05, args={"sigma": sigma}).plan
optimiser = optax.sgd(3e-4)


def loss(sigma):
    return (ml.estimate(model, key, plan, {"sigma": sigma}).value - MARKET_PRICE) ** 2


def step(carry, _):
    sigma, state = carry
    updates, state = optimiser.update(jax.grad(loss)(sigma), state)
    return (optax.apply_updates(sigma, updates), state), None


(sigma, _), _ = jax.lax.scan(step, (sigma, optimiser.init(sigma)), length=10)
print(f"implied volatility {sigma:.4f}")
