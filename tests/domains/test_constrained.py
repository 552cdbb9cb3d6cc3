import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import uniclass_jax as uc
from uniclass_jax.domains import (
    PSD,
    Ball,
    Box,
    Constrained,
    Intersection,
    Product,
    Reals,
    Simplex,
)

KEY, A, FAR = jax.random.key(0), np.array([[1.0, 2, 0], [0, 1, -1]]), np.array([3.0, 1, -1])


def curved(limit, unit=1.0):
    def inequalities(x):
        return {"rows": A @ x - limit * unit, "norm": jnp.linalg.norm(x[:2]) - 0.8 * unit}

    return Constrained(Box(-2 * unit, np.full(3, 2 * unit)), inequalities, lambda x: x.sum() - unit)


def flat(limit):
    return Constrained(Reals(3), lambda x: A @ x - limit, lambda x: x.sum() - 1)


def by_cvxpy(objective, limit):
    z = cp.Variable(3)
    limits = [A @ z <= limit, cp.sum(z) == 1, cp.norm(z[:2]) <= 0.8, z >= -2, z <= 2]
    cp.Problem(cp.Minimize(objective(z)), limits).solve(cp.CLARABEL)
    return z.value, [limit.dual_value for limit in limits[:3]]


def nearest(x, limit):
    return by_cvxpy(lambda z: cp.sum_squares(z - x), limit)[0]


@pytest.mark.parametrize("limit", [0.5, 1.0, 3.0])
def test_minimizer_and_shaped_multipliers_match_cvxpy(limit):
    found = uc.solve(uc.costs.squared_distance, FAR, curved(limit))
    x, (rows, total, norm) = by_cvxpy(lambda z: cp.sum_squares(z - FAR) / 2, limit)
    assert found.converged
    assert_allclose(found.x, x, atol=1e-4)
    assert_allclose(found.duals.inequalities["rows"], rows, atol=1e-4)
    assert_allclose(found.duals.inequalities["norm"], norm, atol=1e-4)
    assert_allclose(found.duals.equations, total, atol=1e-4)
    assert found.duals.equations.shape == ()


def test_an_empty_set_is_infeasible():
    found = uc.solve(uc.costs.squared_distance, FAR, curved(-3.0))
    assert (found.status, found.value) == (uc.Status.INFEASIBLE, np.inf)
    assert "empty" in found.problems()[0]


@pytest.mark.slow
def test_projection_matches_cvxpy_and_leaves_a_point_that_is_inside():
    for x in 2 * np.random.default_rng(0).normal(size=(5, 3)):
        point = curved(1.0).project(x)
        assert_allclose(point, nearest(x, 1.0), atol=1e-4)
        assert_allclose(curved(1.0).project(point), point, atol=1e-12)
    assert curved(1.0).project([0.5, 0.25, 0.25]).tolist() == [0.5, 0.25, 0.25]
    with pytest.raises(ValueError, match="the set is empty"):
        curved(-3.0).project(FAR)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
def test_contains_allows_rounding_and_no_more(unit):
    points = [[0.5, 0.25 + 1e-7, 0.25], [0.5, 0.251, 0.249], [0.4, 0.25, 0.25], [0.9, 0, 0.1]]
    inside = jax.jit(jax.vmap(Constrained.contains, (None, 0)))
    assert inside(curved(1.0, unit), unit * np.array(points)).tolist() == [True] + [False] * 3


def test_only_numbers_that_convexity_does_not_rest_on_may_change_without_compiling():
    def kind(limit, power):
        return jax.tree.structure(Constrained(Reals(2), lambda x: abs(x) ** power - limit))

    assert kind(1.0, 1.5) == kind(2.0, 1.5) != kind(1.0, 2.5)


def test_two_compiled_functions_that_hold_other_arrays_are_other_sets():
    inside = jax.jit(Constrained.contains)
    sets = [Constrained(Reals(2), jax.jit(lambda x, b=b: x - b)) for b in (np.ones(2), -np.ones(2))]
    assert [bool(inside(domain, np.zeros(2))) for domain in sets] == [True, False]


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Constrained(3, jnp.sum), "base must be a domain"),
        (lambda: Constrained(Reals(3), [jnp.sum]), "must be one function"),
        (lambda: Constrained(Reals(2), lambda x: A @ x), r"failed on a traced point of shape \(2,"),
        (lambda: Constrained(Reals(3), lambda x: x <= 1), "returned booleans"),
        (lambda: Constrained(Reals(3), lambda x: None), "must return real arrays"),
        (lambda: Constrained(Reals(3), lambda x: x - np.nan), "holds NaN"),
        (lambda: Constrained(Reals(3), equations=lambda x: x - np.inf), "NaN or infinity"),
        (
            lambda: Constrained(Reals(3), lambda x: jnp.sin(x) - 0.5),
            "inequalities cannot be used.*`sin`.*test_constrained.py",
        ),
        (lambda: Constrained(Reals(3), lambda x: 1 - x @ x), "not convex"),
        (lambda: Constrained(Reals(3), lambda x: 1 - abs(x)), "not convex"),
        (lambda: Constrained(Reals(3), equations=lambda x: x @ x - 1), "not affine"),
        (lambda: Constrained(PSD(2), jnp.trace), "PSD is known only by its projection"),
        (lambda: Product([flat(1.0), PSD(2)]), "Product: this PSD"),
        (lambda: Intersection(Constrained(Reals(4), jnp.sum), PSD(2)), "Intersection: this PSD"),
    ],
)
def test_misuse_is_named(attempt, words):
    with pytest.raises((ValueError, TypeError), match=words):
        attempt()


@pytest.mark.slow
def test_it_works_with_only_the_domains_imported():
    code = "from uniclass_jax import domains as d; assert d.Constrained(d.Reals(2), sum).dim == 2"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_nested_sets_products_and_intersections_match_cvxpy():
    inner = Intersection(Constrained(Simplex(3), lambda w: w[0] - 0.4), Ball(3, 0.3, center=0.4))
    base = Product({"w": inner, "m": Reals((2, 2))})
    domain = Constrained(
        Constrained(base, lambda x: x["m"] - 1), equations=lambda x: x["m"][0, 0] - x["w"][1]
    )
    centre = {"w": FAR, "m": np.array([[2.0, 3], [0, -1]])}
    w, m = cp.Variable(3), cp.Variable((2, 2))
    limits = [m <= 1, m[0, 0] == w[1], w[0] <= 0.4, cp.norm(w - 0.4) <= 0.3, w >= 0, cp.sum(w) == 1]
    distance = cp.sum_squares(w - FAR) + cp.sum_squares(m - centre["m"])
    cp.Problem(cp.Minimize(distance / 2), limits).solve(cp.CLARABEL)
    found = uc.solve(uc.costs.squared_distance, centre, domain)
    assert_allclose(found.x["w"], w.value, atol=1e-4)
    assert_allclose(found.duals.inequalities, limits[0].dual_value, atol=1e-4)
    assert_allclose(found.duals.equations, limits[1].dual_value, atol=1e-4)
    z = cp.Variable(3)
    limits = [z[0] <= 0.4, cp.norm(z - 0.4) <= 0.3, z >= 0, cp.sum(z) == 1]
    cp.Problem(cp.Minimize(cp.sum_squares(z - FAR)), limits).solve(cp.CLARABEL)
    assert_allclose(inner.project(FAR), z.value, atol=1e-4)


@pytest.mark.slow
def test_derivatives_of_a_projection_match_finite_differences_also_inside():
    slopes = jax.jit(jax.jacrev(lambda x, limit: curved(limit).project(x), (0, 1)))
    way = np.array([0.3, -0.5, 0.7])
    for x in (FAR, np.array([0.25, 0.25, 0.5])):
        by_point, by_limit = slopes(x, 0.9)
        ends = [curved(0.9 + step).project(x + step * way) for step in (1e-5, -1e-5)]
        assert_allclose(by_point @ way + by_limit, (ends[0] - ends[1]) / 2e-5, atol=1e-4)


@pytest.mark.slow
def test_projection_in_float32_and_awkward_units(float32):
    for unit in (1e-3, 1.0, 1e4):
        assert_allclose(curved(1.0, unit).project(unit * FAR) / unit, nearest(FAR, 1.0), atol=2e-3)


@pytest.mark.slow
def test_a_changing_set_with_a_delay_plays_as_a_plain_loop_does_and_reports_an_empty_round():
    limits, centres = np.array([1.0, 0.6, 0.2, 0.9]), np.random.default_rng(0).normal(size=(4, 3))
    cfg = uc.Config(uc.learners.UniclassOGD(0.5), trace=True, delay=1)

    def cost(x, p):
        return jnp.sum((x - p[0]) ** 2)

    def domain(p):
        return curved(p[1])

    result = uc.simulate(KEY, uc.envs.replay(cost, (centres, limits), domain), cfg)
    targets, own = list(map(nearest, centres, limits)), nearest(np.zeros(3), limits[0])
    for t, limit in enumerate(limits):
        assert_allclose(result.trace.x[t], nearest(own, limit), atol=1e-4)
        own = (own + targets[t - 1]) / 2 if t else own
    assert_allclose(result.trace.target, targets, atol=1e-4)
    limits[2] = -3
    with pytest.warns(RuntimeWarning, match="domain is empty"):
        result = uc.simulate(KEY, uc.envs.replay(cost, (centres, limits), domain), cfg)
    assert np.isnan(result.regret)


def test_online_with_a_delay_takes_known_and_traced_limits_alike():
    online, cost = (
        uc.Online(uc.learners.UniclassPA(), flat(1.0), delay=2),
        uc.costs.squared_distance,
    )

    def step(state, limit):
        return online.update(state, cost, FAR, domain=flat(limit))

    def run(limits):
        return jax.lax.scan(step, step(online.init(KEY, cost, FAR), 0.5)[0], limits)[1].target

    assert jax.eval_shape(run, np.ones(5)).shape == (5, 3)


def wavy(x, centre):
    """Convex, but by no rule."""
    return jnp.sum((x - centre) ** 2 + 0.5 * jnp.sin(x))


@pytest.mark.slow
def test_a_cost_that_is_not_read_has_the_minimizer_multipliers_and_derivative_of_scipy():
    def solve(limit):
        base = Box(-2, [1.5, 2, 2])
        return uc.solve(
            wavy, FAR, Constrained(base, lambda x: A @ x - limit, lambda x: x.sum() - 1)
        )

    def by_scipy(limit):
        rows = {"type": "ineq", "fun": lambda x: np.append(limit - A @ x, 1.5 - x[0])}
        limits = [rows, {"type": "eq", "fun": lambda x: x.sum() - 1}]
        return minimize(
            wavy, np.zeros(3), (FAR,), "SLSQP", jax.grad(wavy), constraints=limits, tol=1e-14
        )

    both = jax.jit(lambda limit: jax.jvp(solve, (limit,), (1.0,)))
    (found, change), ends = both(1.0), [by_scipy(1.001), by_scipy(0.999)]
    assert found.converged
    assert_allclose(found.x, by_scipy(1.0).x, atol=1e-6)
    assert_allclose(change.x, (ends[0].x - ends[1].x) / 2e-3, atol=1e-4)
    assert_allclose(found.duals.inequalities.sum(), (ends[1].fun - ends[0].fun) / 2e-3, atol=1e-4)


@pytest.mark.slow
def test_a_point_just_outside_many_equations_is_projected_in_float32(float32):
    """The squared distance is then below the rounding of the point."""
    rng = np.random.default_rng(0)
    rows, inner = rng.normal(size=(12, 20)) * np.geomspace(1, 1e3, 20), rng.uniform(1, 2, 20)
    domain = Constrained(Box(0, np.full(20, 3)), equations=lambda x: rows @ x - rows @ inner)
    for size in np.geomspace(1e-6, 1e-2, 9):
        step = size * rng.normal(size=20)
        expected = inner + step - np.linalg.pinv(rows) @ rows @ step
        assert_allclose(domain.project(inner + step), expected, atol=5e-3)
