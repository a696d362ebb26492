"""Sizes the damper of a randomly shaken oscillator, for the least CVaR of its loss. Writes cvar_design.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxmlmc as ml

P, PRICE, STEPS = 0.95, 0.05, 2000


def oscillator(payoff):
    """The state is displacement and velocity. Only the velocity is shaken."""
    return ml.models.sde(
        lambda t, x, args: jnp.stack([x[1], -4 * x[0] - args["damping"] * x[1]]),
        lambda t, x, args: jnp.array([[0.0], [1.0]]),
        jnp.zeros(2),
        payoff,
        t1=2.0,
        steps=16,
    )


def loss(x, args):
    return x[0] + PRICE * args["damping"]


def shortfall(x, args):
    """Its mean is least when `edge` is the quantile, and is then the CVaR. A mean has an unbiased gradient."""
    return args["edge"] + jnp.maximum(loss(x, args) - args["edge"], 0) / (1 - P)


model, plan = oscillator(shortfall), ml.Plan(samples=(25_600, 1600, 400, 100, 25, 6)).scaled(0.02)
optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))


def step(carry, key):
    args, state = carry
    updates, state = optimiser.update(jax.grad(lambda args: ml.estimate(model, key, plan, args).value)(args), state)
    return (optax.apply_updates(args, updates), state), args["damping"]


start = {"damping": 1.0, "edge": 0.5}
(best, _), path = jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(jax.random.key(0), STEPS))

dampings = jnp.linspace(1, 6, 11)
*risks, least = (
    ml.mlmc(oscillator(loss), jax.random.key(1), rmse=4e-3, statistic=ml.CVaR(P), args={"damping": damping})
    for damping in [*dampings, best["damping"]]
)
print(f"damping {best['damping']:.2f}, CVaR {least.value:.3f} ± {least.rmse:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(path)
left.set(xlabel="step", ylabel="damping")
right.errorbar(dampings, [risk.value for risk in risks], [2 * risk.rmse for risk in risks], capsize=2)
right.plot(best["damping"], least.value, "o", label="the design")
right.set(xlabel="damping", ylabel="95% CVaR of the loss")
right.legend()
figure.savefig("cvar_design.png", dpi=110)
