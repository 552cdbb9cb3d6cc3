"""The active-set method, on the polytopes that trouble such methods."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, nnls

import uniclass_jax as uc
from uniclass_jax.domains import Polytope, at_top

ROWS, DIM = 12, 5


@jax.jit
def project(A, b, x):
    return Polytope(A, b).project(x)


@jax.jit
def top(A, b, x, a):
    return at_top(Polytope(A, b), x, a)


def awkward_polytope(rng, kind):
    A, inside = rng.normal(size=(ROWS, DIM)), rng.normal(size=DIM)
    slack = rng.uniform(0, 1, ROWS)
    if kind == 1:  # many rows through one vertex
        slack[:9] = 0
        A[:9, 0] = abs(A[:9, 0]) + 0.5
    elif kind == 2:  # two equations, and a repeated row
        A[1], A[3], A[5], slack[:4], slack[5] = -A[0], -A[2], A[4], 0, slack[4]
    elif kind == 3:  # whole numbers, which tie
        A, inside, slack = rng.integers(-1, 2, A.shape) * 1.0, inside.round(), slack.round()
    elif kind == 4:  # nearly parallel rows
        A[1:4] = A[0] + 1e-2 * A[1:4]
        slack[:4] *= 1e-2
    scales = 2.0 ** rng.integers(-12, 12, ROWS)
    return A * scales[:, None], (A @ inside + slack) * scales


def problems(count):
    rng = np.random.default_rng(0)
    A, b = map(np.array, zip(*(awkward_polytope(rng, i % 5) for i in range(count)), strict=True))
    return A, b, rng.normal(size=(count, DIM)) * 3, rng.integers(-2, 3, (count, DIM)) * 1.0


def unit_rows(A, b):
    lengths = np.maximum(np.linalg.norm(A, axis=1), 1e-300)
    return A / lengths[:, None], b / lengths


def test_projection_meets_the_optimality_conditions():
    A, b, x, _ = problems(300)
    for *rows, start, z in zip(A, b, x, jax.vmap(project)(A, b, x), strict=True):
        normals, offsets = unit_rows(*rows)
        excess = normals @ np.asarray(z) - offsets
        assert excess.max() < 1e-11
        cone = np.vstack([normals[excess > -1e-9], np.zeros(DIM)])
        assert nnls(cone.T, start - np.asarray(z))[1] < 1e-9


def test_float32_projection_is_close_to_float64():
    A, b, x, _ = problems(300)
    exact = np.asarray(jax.vmap(project)(A, b, x))
    with jax.enable_x64(False):
        assert_allclose(jax.vmap(project)(A, b, x), exact, atol=1e-3)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-7), (False, 1e-3)])
def test_highest_point_matches_a_linear_program(x64, tolerance):
    A, b, x, a = problems(150)
    with jax.enable_x64(x64):
        found = jax.device_get(jax.vmap(top)(A, b, x, a))
    assert found.converged.all()
    assert 0 < found.unbounded.sum() < len(x)
    for i in range(len(x)):
        rows = unit_rows(A[i], b[i])
        program = linprog(-a[i], *rows, bounds=(None, None), options={"presolve": False})
        assert found.unbounded[i] == (program.status != 0)
        if program.status == 0:
            assert_allclose(a[i] @ found.point[i], -program.fun, rtol=tolerance, atol=tolerance)


def test_diameter_is_that_of_the_bounding_box():
    assert_allclose(Polytope([[-1, 0], [0, -1], [4, 3]], [0, 0, 12]).diameter, 5)
    assert Polytope([[-1, 0], [0, -1], [4, -3]], [0, 0, 12]).diameter == np.inf


def test_emptiness_that_tracing_hides_shows_in_the_result():
    @jax.jit
    def run(upper):
        domain = Polytope(np.array([[1.0], [-1.0]]), jax.numpy.array([upper, -1.0]))
        env = uc.envs.replay(uc.costs.squared_distance, np.zeros((2, 1)), domain)
        return uc.simulate(jax.random.key(0), env, uc.Config(uc.learners.UniclassOGD()))

    assert_allclose(run(2.0).loss, 1.0)
    assert np.isnan(run(0.5).loss)
    assert "empty domain" in run(0.5).problems()[0]
