"""Fits a neural local volatility to the prices of calls, with Equinox and optax. Writes neural_sde.png."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy import stats

import jaxmlmc as ml

STRIKES, STEPS = np.linspace(0.7, 1.3, 7), 1500


def black(spot, strike, sigma):
    d = np.log(spot / strike) / sigma + sigma / 2
    return spot * stats.norm.cdf(d) - strike * stats.norm.cdf(d - sigma)


MARKET = black(2.0, STRIKES + 1, 0.1)  # the prices if the diffusion is 0.1 (x + 1)


def diffusion(t, x, net):
    return 0.3 * jax.nn.softplus(net(3 * (x - 1)))


model = ml.models.sde(lambda t, x, net: 0.0, diffusion, 1.0, lambda x, net: jnp.maximum(x - STRIKES, 0), steps=2)
plan = ml.Plan(samples=(512, 32, 8, 2, 0.5, 0.25))  # the two finest levels run only now and then
optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))


def loss(net, key):
    """The square of one estimate would be too large by its variance. The product of two independent ones is not."""
    first, second = jax.lax.map(lambda each: ml.estimate(model, each, plan, net).value - MARKET, jax.random.split(key))
    return first @ second


@eqx.filter_jit
def step(net, state, key):
    updates, state = optimiser.update(eqx.filter_grad(loss)(net, key), state)
    return eqx.apply_updates(net, updates), state


net = start = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
state = optimiser.init(eqx.filter(net, eqx.is_array))
for key in jax.random.split(jax.random.key(1), STEPS):
    net, state = step(net, state, key)

fitted = ml.mlmc(model, jax.random.key(2), rmse=2e-4, args=net)
print(f"largest error of a price: {np.abs(fitted.value - MARKET).max():.4f}")

x = jnp.linspace(0.7, 1.3, 61)
figure, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
ax.plot(x, 0.1 * (x + 1), "k--", label="the market's")
for label, each in {"before training": start, "after": net}.items():
    ax.plot(x, jax.vmap(lambda x, each=each: diffusion(0, x, each))(x), label=label)
ax.set(xlabel="price", ylabel="diffusion")
ax.legend(loc="lower right")
figure.savefig("neural_sde.png", dpi=110)
