"""The mean temperature of a plate of uncertain conductivity, from a finite-element library that knows nothing of JAX.

It needs scikit-fem. No cost is stated: the run times the calls, and finds that each level is far dearer than the last.
"""

import functools

import jax
import numpy as np
import skfem
from skfem.helpers import dot, grad

import jaxmlmc as ml

MODES = np.array([(i, j) for i in range(1, 4) for j in range(1, 4)])
INPUTS = ml.Normal(shape=len(MODES))


@functools.cache
def discretisation(level):
    """Linear triangles on 8 x 8 squares at level 0, with the load and the modes of the field at the Gauss points."""
    basis = skfem.Basis(skfem.MeshTri().refined(3 + level), skfem.ElementTriP1())
    x, y = np.asarray(basis.global_coordinates())
    modes = np.array([np.cos(i * np.pi * x) * np.cos(j * np.pi * y) * 2 / (i * i + j * j) for i, j in MODES])
    return basis, skfem.LinearForm(lambda v, _: 10 * v).assemble(basis), modes


def mean_temperature(z, level):
    """Solves -div(a grad u) = 10 with u = 0 on the boundary, where log(a) is a random field, and integrates u."""
    basis, load, modes = discretisation(level)
    conductivity = np.exp(0.5 * np.tensordot(z, modes, 1))
    stiffness = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v))).assemble(basis, a=conductivity)
    return load @ skfem.solve(*skfem.condense(stiffness, load, D=basis.get_dofs())) / 10


if __name__ == "__main__":
    result = ml.mlmc(ml.blackbox(mean_temperature, inputs=INPUTS), jax.random.key(0), rmse=5e-4)
    print(result)
