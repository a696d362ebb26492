"""The permeability of an aquifer, inferred from the pressure in nine wells. Writes permeability.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.sparse.linalg import cg

import jaxmlmc as ml

CELLS, WAVES, NOISE = 16, 16, 0.05
WELLS = np.array([0.25, 0.5, 0.75])
SPECTRUM = (1 + (np.arange(WAVES)[:, None] ** 2 + np.arange(WAVES) ** 2) / 6) ** -1.5
AMPLITUDES = 1.3 * SPECTRUM / np.linalg.norm(SPECTRUM)


def log_permeability(z, n):
    """The field of 256 standard normal numbers, at the nodes of a grid with n cells a side."""
    waves = np.cos(np.pi * np.linspace(0, 1, n + 1)[:, None] * np.arange(WAVES))
    return waves @ (AMPLITUDES * z) @ waves.T


def readings(z, level):
    """Solves Darcy's equation under even rain, with pressure 0 at the edges, and gives the wells' log-pressures."""
    n = CELLS * 2**level
    field = log_permeability(z, n)
    along_x, along_y = jnp.exp((field[1:] + field[:-1]) / 2), jnp.exp((field[:, 1:] + field[:, :-1]) / 2)

    def outflow(inner):
        p = jnp.pad(inner, 1)
        x, y = along_x * jnp.diff(p, axis=0), along_y * jnp.diff(p, axis=1)
        return -(jnp.diff(x, axis=0)[:, 1:-1] + jnp.diff(y, axis=1)[1:-1])

    angles = np.pi * np.arange(1, n) / n
    sines, eigenvalues = np.sqrt(2 / n) * np.sin(np.outer(angles, np.arange(1, n))), 2 - 2 * np.cos(angles)
    scale = jnp.exp(-field[1:-1, 1:-1] / 2)

    def as_if_uniform(flow):
        return scale * (sines @ (sines @ (scale * flow) @ sines / (eigenvalues[:, None] + eigenvalues)) @ sines)

    pressure, _ = cg(outflow, jnp.ones((n - 1, n - 1)) / n**2, M=as_if_uniform, tol=1e-4, maxiter=100)
    nodes = (WELLS * n).astype(int) - 1
    return jnp.log(pressure[nodes][:, nodes])


def field_and_fit(z, level, data):
    return log_permeability(z, CELLS), -0.5 * (((readings(z, level) - data) / NOISE) ** 2).sum()


rng = np.random.default_rng(0)
truth = rng.normal(size=(WAVES, WAVES))
truth[1, 0], truth[1, 2] = -1.5, 1.5  # These waves give the ground some large features.
data = readings(truth, 3) + NOISE * rng.normal(size=(3, 3))
model = ml.Model(field_and_fit, inputs=ml.Normal(shape=(WAVES, WAVES)), cost=lambda level: 5**level, max_level=3)

if __name__ == "__main__":
    moments = {"mean": "mean", "variance": "variance"}
    result = ml.posterior(model, jax.random.key(0), rmse=0.01, norm="rms", statistic=moments, args=data)
    print(result)

    waves = np.eye(WAVES**2).reshape(-1, WAVES, WAVES)
    prior_deviation = np.linalg.norm([log_permeability(z, CELLS) for z in waves], axis=0)
    signed, positive = {"cmap": "RdBu_r", "vmin": -2, "vmax": 2}, {"cmap": "viridis", "vmin": 0, "vmax": 1.5}
    panels = {
        "true log-permeability": (log_permeability(truth, CELLS), signed),
        "posterior mean (the prior's is 0)": (result.value["mean"], signed),
        "prior standard deviation": (prior_deviation, positive),
        "posterior standard deviation": (np.sqrt(result.value["variance"]), positive),
    }
    figure, axes = plt.subplots(2, 2, figsize=(7, 6), layout="constrained")
    for ax, (title, (field, colours)) in zip(axes.flat, panels.items(), strict=True):
        image = ax.imshow(field.T, origin="lower", extent=(0, 1, 0, 1), interpolation="bicubic", **colours)
        ax.scatter(*np.meshgrid(WELLS, WELLS), c="white", edgecolors="black")
        ax.set(title=title, xticks=[], yticks=[])
        if ax in axes[:, 1]:
            figure.colorbar(image, ax=ax)
    figure.savefig("permeability.png", dpi=110)
