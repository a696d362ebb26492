"""Trains the drift and volatility of an SDE to two moments: a scaled plan against the best single-level mini-batch.

Both use the same optimiser, and get the fewest steps that bring the loss on the finest level, which has a closed form,
down to the goal in the mean over some keys. The mini-batch is plain JAX, and may use any level and batch size.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from scipy import optimize

import jaxmlmc as ml
from benchmarks.common import QUICK, row, seconds

FINEST, START, TRUE = 9, np.array([0.5, 0.2]), np.array([1.0, 0.3])
GOAL, KEYS = (1e-3, 2) if QUICK else (2e-6, 12)
"""For the sum of the squared relative errors of the two moments."""


def exact(parameters, level):
    """The first two moments after Euler's steps."""
    (drift, sigma), n = np.asarray(parameters, float), 2**level
    return np.array([1 + drift / n, (1 + drift / n) ** 2 + sigma**2 / n]) ** n


WANTED = exact(TRUE, FINEST)
NEWTON = np.linalg.inv(optimize.approx_fprime(TRUE, lambda p: exact(p, FINEST) / WANTED))


def finest_loss(parameters):
    return np.sum((exact(parameters, FINEST) / WANTED - 1) ** 2)


def by_plan(plan):
    model = ml.models.sde(lambda t, x, p: p[0] * x, lambda t, x, p: p[1] * x, 1.0, lambda x, p: jnp.stack([x, x * x]))
    return lambda p, key: ml.estimate(model, key, plan, p).value


def by_batch(level, size):
    def moments(p, key):
        def step(i, x):
            return x * (1 + p[0] / 2**level + p[1] / 2 ** (level / 2) * ml.random.normal(key, size, index=i))

        x = lax.fori_loop(0, 2**level, step, jnp.ones(size))
        return jnp.stack([x.mean(), (x * x).mean()])

    return moments


def trainer(moments):
    """Preconditioned descent with a falling step. The gradient and the error come from independent estimates."""

    def train(key, steps):
        optimiser = optax.sgd(lambda i: 3 / (i + 6))

        def step(i, carry):
            (p, state), (first, second) = carry, jax.random.split(jax.random.fold_in(key, i))
            error = NEWTON @ (moments(p, first) / WANTED - 1)
            slope = error @ NEWTON @ jax.jacfwd(lambda p: moments(p, second) / WANTED)(p)
            updates, state = optimiser.update(jnp.clip(slope, -2, 2), state)
            return optax.apply_updates(p, updates), state

        return lax.fori_loop(0, steps, step, (jnp.asarray(START), optimiser.init(START)))[0]

    return jax.jit(train)


def time_to_goal(moments, limit):
    """Seconds for one training, its steps, and seconds to compile; or infinity, if it would pass the limit."""
    train, keys = trainer(moments), jax.random.split(jax.random.key(0), KEYS)
    compiling = seconds(lambda: train(keys[0], 0).block_until_ready())
    steps, losses = 50, []
    while True:
        taken = seconds(lambda steps=steps: losses.append(np.mean([finest_loss(train(key, steps)) for key in keys])))
        if losses[-1] <= GOAL:
            return taken / KEYS, steps, compiling
        growth = float(np.clip(np.nan_to_num(losses[-1] / GOAL, nan=4), 1.25, 2.5))
        if taken / KEYS * growth > limit:
            return np.inf, steps, compiling
        steps = int(steps * growth)


def quickest(candidates):
    found = np.inf, 0, 0, ""
    for name, moments in candidates:
        found = min(found, (*time_to_goal(moments, min(found[0], 20)), name))
    return found


def can_reach(level):
    return finest_loss(optimize.fsolve(lambda p: exact(p, level) - WANTED, TRUE)) < GOAL


def main():
    model = ml.models.sde(lambda t, x: x, lambda t, x: 0.3 * x, 1.0, lambda x: jnp.stack([x, x * x]) / WANTED)
    levels = ml.mlmc(model, jax.random.key(1), samples=[4000] * (FINEST + 1)).levels
    plans = []
    for start, size in ((4, 4096), (4, 2048)):
        variance = np.r_[0.5, levels.variance[start + 1 :].sum(1)]  # a whole level's is about 0.5
        counts = np.sqrt(variance / levels.cost[start:])
        plan = ml.Plan(tuple(np.round(1e6 * counts / counts[0]).astype(int)), min_level=start).scaled(size * 1e-6)
        plans.append((f"counts {plan.samples[0]} to {plan.samples[-1]:.2g}", by_plan(plan)))
    choices = itertools.product(filter(can_reach, range(FINEST + 1)), (4096, 1024, 256))
    ours = quickest(plans[: 1 if QUICK else None])
    theirs = quickest((f"level {level}, batch {size}", by_batch(level, size)) for level, size in choices)
    note = " against ".join(
        f"{t:.2f} s ({name}; {steps} steps; compiling {c:.1f} s)" for t, steps, c, name in (ours, theirs)
    )
    row("Training to a loss: a scaled plan over the best mini-batch", theirs[0] / ours[0], at_least=5, note=note)


if __name__ == "__main__":
    main()
