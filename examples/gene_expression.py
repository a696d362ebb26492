"""How many proteins a gene has made after some time. Writes gene_expression.png."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as ml

TRANSCRIPTION, TRANSLATION, MRNA_DECAY, PROTEIN_DECAY, TIME = 3.0, 8.0, 1.0, 0.2, 2.0

gene = ml.models.reactions(
    propensities=lambda x: jnp.array([TRANSCRIPTION, TRANSLATION * x[0], MRNA_DECAY * x[0], PROTEIN_DECAY * x[1]]),
    changes=[[1, 0], [0, 1], [-1, 0], [0, -1]],  # of the mRNA and of the protein
    x0=[0, 0],
    payoff=lambda x: x[1],
    t1=TIME,
    steps=16,
)
result = ml.mlmc(
    gene,
    jax.random.key(0),
    statistic={"mean": "mean", "law": ml.CDF(np.arange(0, 73, 3))},
    rmse={"mean": 0.4, "law": 0.015},
)
print(f"{result.value['mean']:.1f} proteins on average, but at most 9 in {result.value['law'][3]:.0%} of cells")

ax = ml.plot.distribution(result)
ax.set(xlabel="proteins")
ax.figure.savefig("gene_expression.png", dpi=110)
