"""Degenerate polyhedra in awkward units, and those of the public quadratic programs."""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.optimize import linprog, nnls

from uniclass_jax import domains
from uniclass_jax.domains import Affine, Box, Intersection, Polytope


class Limits(NamedTuple):
    """The points with `lower <= z <= upper`, `E @ z = e` and `G @ z <= g`."""

    lower: np.ndarray
    upper: np.ndarray
    E: np.ndarray
    e: np.ndarray
    G: np.ndarray
    g: np.ndarray

    def domain(self):
        pairs = (Affine, self.E, self.e), (Polytope, self.G, self.g)
        rows = [kind(A, b) for kind, A, b in pairs if len(b)]
        return Intersection(Box(self.lower, self.upper), *rows)

    def in_units(self, units):
        return self._replace(
            lower=self.lower * units, upper=self.upper * units, E=self.E / units, G=self.G / units
        )

    def as_rows(self):
        eye = np.eye(len(self.lower))
        A = np.vstack([self.E, -self.E, self.G, -eye, eye])
        b = np.concatenate([self.e, -self.e, self.g, -self.lower, self.upper])
        kept = (b < np.inf) & A.any(axis=1)
        lengths = np.linalg.norm(A[kept], axis=1)
        return A[kept] / lengths[:, None], b[kept] / lengths

    def violations(self, z, units=1.0):
        """Return each row's excess over the size of its terms, which no change of units alters."""
        A, b = self.as_rows()
        return (A @ z - b) / (abs(A) @ (abs(z) + units))


def draw(rng, decades, empty=False, dim=8):
    """Return a polyhedron, its variables' units, a point, and that point's projection."""
    density, whole = rng.choice([1, 0.4]), rng.random() < 0.5
    A = rng.integers(-2, 3, (13, dim)) * 1.0 if whole else rng.normal(size=(13, dim))
    E, G = np.split(A * (rng.random(A.shape) < density), [3])
    z = rng.normal(size=dim) * (rng.random(dim) < 0.7) + rng.choice([0, 100]) * rng.normal(size=dim)
    slack = rng.random(10) * (rng.random(10) < 0.5)
    E[2], G[9], G[8], G[7] = E[0] + 2 * E[1], G[0] + G[1], -G[2], G[3]
    slack[9], slack[[2, 8]] = slack[0] + slack[1], 0
    e, g = E @ z, G @ z + slack
    if empty:
        y, w = rng.random(9) * (rng.random(9) < 0.5), rng.normal(size=3)
        G[9], g[9] = -y @ G[:9] - w @ E, -y @ g[:9] - w @ e - 0.01 * (1 + abs(z).max())
    lower, upper = z - rng.choice([0, 1, np.inf], dim), z + rng.choice([0, 1, np.inf, np.inf], dim)
    units, (p, q) = 10 ** rng.uniform(-decades, decades, dim), 10 ** rng.uniform(-6, 6, (2, 10))
    limits = Limits(lower, upper, E * p[:3, None], e * p[:3], G * q[:, None], g * q).in_units(units)
    z *= units
    outward = limits.as_rows()[0][limits.violations(z, units) > -1e-13]
    return limits, units, z + np.linalg.norm(z) * rng.random(len(outward)) @ outward, z


@jax.jit
@jax.vmap
def project_each(limits, x):
    return limits.domain().project(x)


PRECISIONS = [(True, 0, 1e-11), (True, 6, 1e-9), (False, 0, 1e-4), (False, 3, 1e-3)]


@pytest.mark.parametrize(("x64", "decades", "tolerance"), PRECISIONS)
def test_projection_is_the_known_one_and_meets_each_row_in_its_own_units(x64, decades, tolerance):
    rng = np.random.default_rng(decades)
    drawn = [draw(rng, decades) for _ in range(200)]
    limits, _, x, known = jax.tree.map(lambda *parts: np.stack(parts), *drawn)
    with jax.enable_x64(x64):
        near, from_origin = (np.asarray(project_each(limits, p), float) for p in (x, 0 * x))
    size = np.linalg.norm(x, axis=1) + np.linalg.norm(known, axis=1)
    assert (np.linalg.norm(near - known, axis=1) <= tolerance * size).all()
    assert (np.sum(from_origin * (from_origin - known), axis=1) <= tolerance * size**2).all()
    for (one, units, *_), *points in zip(drawn, near, from_origin, strict=True):
        assert max(one.violations(z, units).max() for z in points) < tolerance


@pytest.mark.parametrize("x64", [True, False])
def test_constructors_tell_empty_from_filled_in_any_units(x64):
    rng = np.random.default_rng(1)
    with jax.enable_x64(x64):
        for _ in range(60):
            filled, empty = draw(rng, 6)[0], draw(rng, 6, empty=True)[0]
            assert filled.domain().dim == Polytope(*filled.as_rows()).dim == 8
            with pytest.raises(ValueError, match="empty"):
                empty.domain()


def test_data_rounded_to_float32_is_not_empty(float32):
    rng = np.random.default_rng(2)
    for _ in range(40):
        assert Limits(*map(np.float32, draw(rng, 1)[0])).domain().dim == 8


def test_box_with_one_row_is_empty_only_beyond_its_corner():
    box, row = Box([0, -np.inf, 0], [1e-6, np.inf, 1e6]), np.array([[1e6, 0, -1e-6]])
    assert_allclose(Intersection(box, Affine(row, [1])).project(np.ones(3)), [1e-6, 1, 0])
    for beyond in (Affine(row, [1.001]), Affine(row, [-1.001]), Polytope(row, [-1.001])):
        with pytest.raises(ValueError, match="empty"):
            Intersection(box, beyond)


@pytest.mark.parametrize("x64", [True, False])
def test_equations_that_differ_only_in_a_variable_of_small_coefficients(x64):
    A = np.array([[1e6, 1e-6, 0], [1e6, 2e-6, 0], [2e6, 3e-6, 0]])
    with jax.enable_x64(x64):
        assert_allclose(Affine(A, [3, 5, 8]).project(np.full(3, 7)), [1e-6, 2e6, 7], rtol=1e-5)
        with pytest.raises(ValueError, match="empty"):
            Affine(A, [3, 5, 8.01])


def test_equation_that_nearly_repeats_another_costs_no_digits(float32):
    A = np.array([[1, 2, 3], [1.0001, 2, 3.0002], [1, 0, 2]])
    exact = np.linalg.lstsq(A[::2], A[::2].sum(axis=1))[0]
    assert_allclose(Affine(A, A.sum(axis=1)).project(np.zeros(3)), exact, atol=1e-5)


@pytest.mark.parametrize("kind", ["affine", "intersection"])
def test_second_derivatives_in_the_point_and_every_limit(kind):
    rng = np.random.default_rng(3)
    limits = Limits(-rng.random(6), rng.random(6), *map(rng.random, [(2, 6), 2, (3, 6), 3]))
    limits = limits._replace(e=limits.e / 10, g=limits.g / 10)

    @jax.jit
    def twice(limits, x):
        domain = Affine(limits.E, limits.e) if kind == "affine" else limits.domain()
        return jax.lax.scan(lambda z, _: (domain.project(z**2 + x), None), x, length=2)[0]

    check_grads(twice, (limits, rng.normal(size=6) / 2), 2, ["rev"], eps=1e-6)


def test_derivative_on_an_equation_stays_along_it():
    both = Intersection(Affine([[1, 1, 0]], [0]), Polytope([[0, 0, 1]], [1]))
    along = [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 1]]
    assert_allclose(jax.jacfwd(both.project)(jnp.zeros(3)), along, atol=1e-15)


def test_warm_start_changes_neither_the_multipliers_nor_the_proof_of_emptiness():
    rng = np.random.default_rng(4)
    A, b = rng.normal(size=(100, 12, 4)), rng.normal(size=(100, 12)) + 0.8
    A /= np.linalg.norm(A, axis=2, keepdims=True)
    solve = jax.vmap(lambda A, b, warm: domains.shortest_point(A, b, warm, np.inf, True))
    z, y, found = map(np.asarray, jax.jit(solve)(A, b, rng.random(b.shape) < 0.3))
    assert 10 < found.sum() < 90
    assert y.min() >= 0
    pull, slack = np.einsum("pr,prd->pd", y, A), b - np.einsum("prd,pd->pr", A, z)
    assert_allclose(pull, np.where(found[:, None], -z, 0), atol=1e-9)
    assert_allclose(np.minimum(y, slack)[found], 0, atol=1e-9)
    assert (np.sum(y * b, axis=1)[~found] < 0).all()


def public_program(path):
    d = np.load(path)
    dim = len(d["q"])
    A, low, high = (d[name][:-dim] for name in "Alu")
    equal = low == high
    below, above = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    G, g = np.vstack([A[below], -A[above]]), np.r_[high[below], -low[above]]
    return Limits(d["l"][-dim:], d["u"][-dim:], A[equal], high[equal], G, g), d["x"]


@pytest.mark.slow
def test_projections_onto_the_public_programs(shared_data):
    rng = np.random.default_rng(5)
    paths = sorted((shared_data / "programs").glob("*.npz"))
    assert paths
    for path in paths:
        limits, optimum = public_program(path)
        (A, b), domain, noise = limits.as_rows(), limits.domain(), rng.normal(size=len(optimum))
        for x in (0 * noise, optimum, optimum + 1e-9 * noise, 1e3 * noise, 1e9 * noise):
            z = np.asarray(domain.project(x))
            excess = limits.violations(z)
            assert excess.max() < 1e-11, path.name
            cone = np.vstack([A[excess > -1e-9], 0 * z])
            assert nnls(cone.T, x - z, maxiter=10**5)[1] <= 1e-9 * (1 + np.linalg.norm(x - z))
        v = cp.Variable(len(z))
        least = cp.Problem(cp.Minimize(cp.norm(v - noise)), [A @ v <= b]).solve(cp.CLARABEL)
        assert np.linalg.norm(domain.project(noise) - noise) == pytest.approx(least, rel=1e-5)

        units = 10 ** rng.uniform(-6, 6, len(z))
        rescaled = limits.in_units(units)
        for x in (0 * noise, 1e3 * units * noise):
            z = np.asarray(rescaled.domain().project(x))
            assert rescaled.violations(z, units).max() < 1e-9, path.name
            assert (x - z) @ (units * optimum - z) <= 1e-9 * (x @ x + z @ z), path.name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["QSHARE2B", "QRECIPE", "QPCBOEI2"])
def test_support_of_a_degenerate_public_polytope(shared_data, name):
    A, b = public_program(shared_data / "programs" / f"{name}.npz")[0].as_rows()
    rng, polytope = np.random.default_rng(6), Polytope(A, b)
    for a in (rng.random(len(b)) @ A, A[rng.integers(len(b))], rng.integers(2, size=len(b)) @ A):
        highest = -linprog(-a, A, b, bounds=(None, None)).fun
        assert domains.support(polytope, a) == pytest.approx(highest, rel=1e-7, abs=1e-7)
