"""The multigrid solver and its two models, against finite elements assembled one by one and solved by SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxmlmc as ml
from jaxmlmc.models.multigrid import SolverOptions, solve
from jaxmlmc.models.porous import flux
from jaxmlmc.models.stiffness import Stiffness

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
fluxes = jax.jit(jax.vmap(flux))


def assemble(nodes, blocks, size):
    """Sum the element matrices ``(elements, k, k)`` at their nodes ``(elements, k)``."""
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def direct(matrix, load, free):
    u = np.zeros(len(load))
    u[free] = spsolve(matrix[free][:, free].tocsc(), load[free])
    return u


def corners(nx, ny):
    number = np.arange((nx + 1) * (ny + 1)).reshape(nx + 1, ny + 1)
    return [number[i : nx + i, j : ny + j].ravel() for i in (0, 1) for j in (0, 1)]


def direct_flux(kappa):
    n = len(kappa)
    origin, above, beside, opposite = corners(n - 1, n - 1)
    nodes = np.r_[np.c_[beside, origin, opposite], np.c_[above, origin, opposite]]  # the right angle first
    local = np.array([[2, -1, -1], [-1, 1, 0], [-1, 0, 1]]) / 2
    matrix = assemble(nodes, np.exp(kappa.ravel()[nodes].mean(1))[:, None, None] * local, n * n)
    left = 1.0 * (np.arange(n * n) < n)
    return -(matrix @ (left + direct(matrix, -matrix @ left, np.arange(n, n * n - n))))[-n:].sum()


def direct_elliptic(y, level):
    nx, ny = (4 * 2**index for index in level)
    nodes, size = np.stack(corners(nx, ny), 1), (nx + 1) * (ny + 1)
    blocks, load, weight = np.zeros((nx * ny, 4, 4)), np.zeros(size), np.zeros(size)
    for s, t in itertools.product(GAUSS, GAUSS):
        x1, x2 = (nodes[:, 0] // (ny + 1) + s) / nx, (nodes[:, 0] % (ny + 1) + t) / ny
        modes = np.sin(np.pi * x1) * np.cos(np.pi * x2), np.cos(4 * np.pi * x1) * np.sin(4 * np.pi * x2)
        hats, area = np.kron([1 - s, s], [1 - t, t]), 1 / (4 * nx * ny)
        slopes = np.array([nx * np.kron([-1, 1], [1 - t, t]), ny * np.kron([1 - s, s], [-1, 1])])
        blocks += area * (1 + np.exp(2 * y @ modes))[:, None, None] * (slopes.T @ slopes)
        np.add.at(load, nodes, np.tile(area * hats, (len(nodes), 1)))
        np.add.at(weight, nodes, area * np.exp(-((x1 - 0.5) ** 2 + (x2 - 0.2) ** 2) / (2 * 0.16**2))[:, None] * hats)
    free = np.flatnonzero(np.pad(np.ones((nx - 1, ny - 1)), 1))
    return 100 / (0.16 * np.sqrt(2 * np.pi)) * weight @ direct(assemble(nodes, blocks, size), load, free)


def permeabilities(cells):
    """Rough fields of rising contrast, and a constant one, whose solve has nothing to do."""
    rng, line = np.random.default_rng(0), np.linspace(0, 1, cells + 1)
    root = np.linalg.cholesky(np.exp(-np.abs(line[:, None] - line) / 0.1))
    return jnp.asarray([sigma * root @ rng.normal(size=root.shape) @ root.T for sigma in (0, 0.5, 1, 2)])


@pytest.mark.slow
def test_darcy_fluxes_match_a_direct_solve(precision):
    fields = permeabilities(32)
    ours, iterations = fluxes(fields)
    expected = [direct_flux(np.asarray(kappa, float)) for kappa in fields]
    np.testing.assert_allclose(ours, expected, rtol=1e-5 if precision == "float32" else 1e-6)
    assert ours[0] == pytest.approx(1) and iterations[0] < iterations[2] < iterations[3] and iterations[2] <= 10
    np.testing.assert_array_equal(fluxes(fields[jnp.array([1, 1, 0, 0])])[0][0], ours[1])


def test_darcy_is_the_flux_of_its_field_and_has_its_gradient(key, float64):
    kappa, fn = np.asarray(ml.random.gaussian_field(key, (9, 9), length=0.1)), ml.models.darcy().fn
    value, slope = jax.jit(jax.value_and_grad(lambda sigma: fn(key, 0, {"sigma": sigma})))(1.0)
    assert value == pytest.approx(direct_flux(kappa), rel=1e-6)
    assert slope == pytest.approx((direct_flux(1.0001 * kappa) - direct_flux(0.9999 * kappa)) / 2e-4, abs=1e-4)
    with pytest.raises(ValueError, match="sigma"):
        fn(key, 0, {"length": 1.0})


def rough_problem(nx, ny, fixed):
    """Conductances that vary by a factor of about 10 from edge to edge, a load, and the solution."""
    rng = np.random.default_rng(nx)
    edges = np.exp(rng.normal(0, 0.5, (nx, ny + 1))) * nx / ny, np.exp(rng.normal(0, 0.5, (nx + 1, ny))) * ny / nx
    number, load = np.arange((nx + 1) * (ny + 1)).reshape(nx + 1, ny + 1), rng.normal(size=(nx + 1, ny + 1))
    nodes = np.r_[np.c_[number[:-1].ravel(), number[1:].ravel()], np.c_[number[:, :-1].ravel(), number[:, 1:].ravel()]]
    blocks = np.r_[edges[0].ravel(), edges[1].ravel()][:, None, None] * [[1, -1], [-1, 1]]
    free = number[tuple(slice(1, -1) if ends else slice(None) for ends in fixed)].ravel()
    return Stiffness(edges), load, direct(assemble(nodes, blocks, load.size), load.ravel(), free).reshape(load.shape)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nx", "ny", "fixed"), [(64, 8, (True, True)), (4, 32, (True, False)), (14, 14, (False, True))]
)
def test_the_solver_on_stretched_grids(nx, ny, fixed, float64):
    stiffness, load, expected = rough_problem(nx, ny, fixed)
    u, iterations = jax.jit(solve, static_argnums=2)(stiffness, load, SolverOptions(fixed, 1e-10, coarsest=4))
    np.testing.assert_allclose(u, expected, atol=1e-8 * np.abs(expected).max())
    assert iterations <= 40  # the error halves at each step, at least


@pytest.mark.slow
def test_a_solve_that_does_not_converge_is_nan():
    stiffness, load, _ = rough_problem(4, 4, (True, True))
    options = SolverOptions((True, True), 1e-6, coarsest=4, iterations=2)
    u, iterations = jax.jit(jax.vmap(lambda load: solve(stiffness, load, options)))(jnp.array([load, 0 * load]))
    assert np.isnan(u[0]).all() and iterations[0] == 2 and (u[1] == 0).all()


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("level", "precision"), [((5, 0), "float32"), ((1, 5), "float64")], indirect=["precision"])
def test_elliptic_matches_a_direct_solve_on_stretched_grids(level, precision):
    y = np.array([[1.0, -1.0], [-0.3, 0.8]])
    ours = jax.vmap(lambda y: ml.models.elliptic().fn(y, level))(y)
    expected = [direct_elliptic(each, level) for each in y]
    np.testing.assert_allclose(ours, expected, rtol=1e-5 if precision == "float32" else 1e-9)


@pytest.mark.slow
def test_elliptic_has_its_known_moments(float64):
    """By Gauss quadrature over the inputs. Limits are extrapolated from two grids, since the error is of order 2."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    y, weights = np.r_[list(itertools.product(nodes, nodes)), [[0.5, 0.5]]], np.r_[np.kron(weights, weights) / 4, 0]
    values = {k: np.asarray(jax.vmap(lambda y, k=k: ml.models.elliptic().fn(y, (k, k)))(y)) for k in (3, 4)}
    np.testing.assert_allclose([weights @ x for x in values.values()], [0.728085, 0.729189], atol=1e-6)
    limit = (4 * values[4] - values[3]) / 3
    found = weights @ limit, weights @ limit**2 - (weights @ limit) ** 2, limit[-1]
    np.testing.assert_allclose(found, [0.7295579, 0.0164950, 0.6241740], atol=5e-6)


@pytest.mark.slow
def test_the_darcy_probability(key):
    result = ml.failure_probability(ml.models.darcy(), key, threshold=1.5, rmse=0.005, error_bound="estimate")
    assert result.rmse <= 0.005 and abs(result.value - 0.962) < 3 * np.hypot(0.005, 0.003)
    table = result.details["refinement"]
    assert table[0, -1] > 0.5 * table[:, -1].sum()  # most outcomes never leave the coarsest grid
