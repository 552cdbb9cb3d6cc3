"""Whole solves and runs whose Newton systems are banded."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import uniclass_jax as uc
from benchmarks.size import problems
from uniclass_jax.lowering import code_path

pytestmark = pytest.mark.slow
FINE = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def minimizers(problem):
    for values in zip(*problem.rounds.values(), strict=True):
        x = cp.Variable(problem.domain.dim)
        objective, constraints = problem.model(x, dict(zip(problem.rounds, values, strict=True)))
        cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **FINE)
        yield x.value


@pytest.mark.parametrize(
    ("make", "size", "path", "x64", "distance"),
    [
        (problems.portfolio, 3000, "cpu", True, 1e-5),
        (problems.trend, 300, "accelerator", True, 1e-3),
        (problems.store, 1000, "cpu", False, 2e-2),
    ],
)
def test_a_batch_of_large_solves_finds_the_minimizers_of_cvxpy(make, size, path, x64, distance):
    with jax.enable_x64(x64), code_path(path):
        problem = make(size, 2)
        solve = jax.vmap(lambda params: uc.solve(problem.cost, params, problem.domain))
        found = jax.jit(solve)(problem.rounds)
    assert np.all(found.converged)
    assert np.linalg.norm(found.x - np.array(list(minimizers(problem))), axis=1).max() < distance


def test_a_batch_of_derivatives_in_the_data_agrees_with_central_differences():
    problem, rng = problems.portfolio(600, 2), np.random.default_rng(0)
    direction, weights = rng.normal(size=(2, 600))

    def measured(shift, params):
        moved = {**params, "mean": params["mean"] + shift * direction}
        return weights @ uc.solve(problem.cost, moved, problem.domain).x

    both = jax.jit(jax.vmap(jax.value_and_grad(measured), (None, 0)))
    (below, _), (_, slopes), (above, _) = (both(h, problem.rounds) for h in (-1e-7, 0.0, 1e-7))
    np.testing.assert_allclose(slopes, (above - below) / 2e-7, rtol=1e-3)


def test_prices_that_tie_but_for_rounding_give_the_nearest_of_the_best_plans():
    size = 500
    price = problems.store(size, 1).rounds["price"][0].round(1)
    near = np.random.default_rng(0).uniform(0, 2, size)

    def cost(level, price):
        flow = jnp.diff(level, prepend=0.0)
        return price @ flow + 0.1 * jax.nn.relu(flow).sum()

    found = uc.solve(cost, price, uc.domains.Box(0, np.full(size, 2.0)), near)
    # In tenths the ties are exact. A linear program's nearest minimizer is that of a small pull.
    level = cp.Variable(size)
    flow = cp.diff(cp.hstack([np.zeros(1), level]))
    tenths = (10 * price).round() @ flow + cp.sum(cp.pos(flow))
    pulled = cp.Minimize(tenths + 1e-2 * cp.sum_squares(level - near))
    cp.Problem(pulled, [level >= 0, level <= 2]).solve(cp.CLARABEL, **FINE)
    assert found.converged
    np.testing.assert_allclose(found.x, level.value, atol=1e-4)


def test_a_square_with_a_negative_weight_may_leave_a_large_sum_convex():
    centre = np.random.default_rng(0).normal(size=80)

    def cost(x, weight):
        return jnp.sum((x - centre) ** 2) + weight * jnp.sum(x) ** 2

    for weight in (0.01, -0.01):
        found = uc.solve(cost, weight, uc.domains.Reals(80))
        assert found.converged
        np.testing.assert_allclose(found.x, np.linalg.solve(np.eye(80) + weight, centre), atol=1e-5)
