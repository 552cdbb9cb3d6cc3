from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import uniclass_jax as uc
from uniclass_jax import costs, domains
from uniclass_jax.core import is_valid
from uniclass_jax.domains import Ball, Box, Intersection, L1Ball, Orthant, Reals, Simplex

KEY, CENTER = jax.random.key(0), np.array([3.0, -2.0, 1.0])
MATRIX = np.arange(6.0).reshape(2, 3) - 2


class Line(NamedTuple):
    slope: Any
    level: Any


def least(objective, z, constraints):
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    return z.value


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        (Reals((2, 3)), MATRIX),
        (Orthant(shape=(2, 3)), np.maximum(MATRIX, 0)),
        (Ball((2, 3), 2.0), 2 * MATRIX / np.linalg.norm(MATRIX)),
        (Ball((2, 3), center=1), 1 + (MATRIX - 1) / np.linalg.norm(MATRIX - 1)),
        (Box([-1, 0, 1], np.full((2, 3), 2)), [[-1, 0, 1], [1, 2, 2]]),
        (Box(0, np.ones((2, 3)), total=2), [[0, 0, 0], [0, 1, 1]]),
    ],
)
def test_a_matrix_is_projected_in_its_own_shape(domain, expected):
    assert domain.dim == 6
    assert_allclose(jax.jit(type(domain).project)(domain, MATRIX), expected, atol=1e-12)


def test_a_dimension_and_a_shape_replace_each_other():
    ball = Ball(dim=3, radius=2.0)
    assert (ball.dim, ball.shape, jax.tree.leaves(ball)) == (3, (3,), [2.0])
    assert ball.replace(dim=4).shape == (4,)
    assert ball.replace(shape=(2, 2)).replace(radius=1.0).shape == (2, 2)
    assert Reals(()).project(2.0).shape == ()


def test_like_is_one_ball_over_a_models_parameters():
    model = {"layer": {"w": np.ones((2, 2)), "b": np.ones(2)}, "line": Line(1.0, 1.0), "relu": ()}
    ones = jax.tree.map(jnp.asarray, model)
    for domain, x, entry in [
        (domains.like(model), ones, 1),
        (domains.like(jax.eval_shape(lambda: ones), 2.0), ones, 2 / 8**0.5),
        (domains.like(model, 2.0).replace(center=model), jax.tree.map(jnp.negative, ones), 0.29289),
    ]:
        projected = jax.jit(domain.project)(x)
        assert jax.tree.map(jnp.shape, projected) == jax.tree.map(np.shape, model)
        assert_allclose(ravel_pytree(projected)[0], entry, atol=1e-5)


def test_exact_minimizers_on_a_ball_with_a_centre_match_cvxpy():
    ball, z, rng = Ball(3, 1.5, center=CENTER), cp.Variable(3), np.random.default_rng(0)
    a, c, root = rng.normal(size=(3,)), rng.normal(size=3), rng.normal(size=(3, 3))
    values, vectors = np.linalg.eigh(root.T @ root)
    y = a @ CENTER + 0.5
    for cost, params, objective in [
        (costs.linear, a, a @ z),
        (costs.quadratic, (root.T @ root, c), cp.sum_squares(root @ (z - c))),
        (costs.quadratic, (costs.Spectral(values, vectors), c), cp.sum_squares(root @ (z - c))),
        (costs.absolute_error, (a, y), 1e3 * cp.abs(a @ z - y) + cp.sum_squares(z)),
        (costs.penalized(costs.linear, l2=1.0), a, a @ z + cp.sum_squares(z) / 2),
    ]:
        found = jax.jit(cost.nearest)(np.zeros(3), params, ball)
        assert_allclose(found.point, least(objective, z, [cp.norm(z - CENTER) <= 1.5]), atol=2e-4)
    assert costs.penalized(costs.linear, l2=1.0, l1=1.0).nearest(c, a, ball) is None
    assert domains.support(ball, a) == pytest.approx(a @ CENTER + 1.5 * np.linalg.norm(a))
    assert domains.reach(ball) == pytest.approx(14**0.5 + 1.5)


@pytest.mark.parametrize("other", ["ball", "box"])
def test_intersection_with_a_ball_that_has_a_centre_matches_cvxpy(other):
    z, x = cp.Variable(3), np.array([9.0, 4.0, -7.0])
    part, limit = {
        "ball": (Ball(3, 3.0), cp.norm(z) <= 3),
        "box": (Box(-9, np.array([3.0, -1.9, 9])), z <= [3, -1.9, 9]),
    }[other]
    expected = least(cp.sum_squares(z - x), z, [limit, cp.norm(z - CENTER) <= 1.5])
    assert_allclose(Intersection(Ball(3, 1.5, center=CENTER), part).project(x), expected, atol=2e-4)


@pytest.mark.parametrize("name", ["ons", "bandit-ogd"])
def test_a_learner_plays_alike_on_a_ball_that_has_moved(name):
    centres = 2 * np.random.default_rng(0).normal(size=(20, 3))
    cfg = uc.Config(uc.learners.get(name), trace=True)

    def plays(center):
        env = uc.envs.replay(costs.squared_distance, centres + center, Ball(3, center=center))
        return uc.simulate(KEY, env, cfg.replace(x1=center)).trace.x - center

    assert_allclose(plays(CENTER), plays(0 * CENTER), atol=1e-9)


@pytest.mark.parametrize("endless", [False, True])
def test_support_of_a_box_with_a_total_is_that_of_a_linear_program(endless):
    rng, support = np.random.default_rng(0), jax.jit(domains.support)
    for _ in range(40):
        lower, upper = -rng.random(5), rng.random(5)
        lower[rng.random(5) < 0.3 * endless], upper[rng.random(5) < 0.3 * endless] = -np.inf, np.inf
        a, total = rng.integers(-1, 2, 5) * 1.0, rng.uniform(-0.3, 0.3)
        best = linprog(
            -a, None, None, np.ones((1, 5)), [total], list(zip(lower, upper, strict=True))
        )
        expected = np.inf if best.status == 3 else -best.fun
        assert support(Box(lower, upper, total), a) == pytest.approx(expected)


@pytest.mark.parametrize("build", [Simplex, L1Ball, lambda n: Box(0, np.full(n, 3 / n), total=1)])
def test_a_hundred_thousand_entries_take_linear_memory(build):
    n, x = 100_000, np.random.default_rng(0).normal(size=100_000) / 1e4

    def use(domain, x):
        return domain.project(x), domains.support(domain, x), is_valid(domain)

    compiled = jax.jit(use).lower(build(n), x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * x.nbytes
    point, top, valid = compiled(build(n), x)
    assert valid
    assert abs(point).sum() == pytest.approx(1)
    assert point @ x <= top <= abs(x).max()


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Ball((2, 0)), "each size in shape must be at least 1"),
        (lambda: Ball(3, center=[1, 2]), r"center has shape \(2,\)"),
        (lambda: Ball(2, center=[1, np.nan]), "center must be finite"),
        (lambda: Ball(3, shape=(2, 2)), "Give one"),
        (lambda: Box(np.zeros((2, 3)), np.ones(2)), r"lower has shape \(2, 3\)"),
        (lambda: Box(np.eye(2), 0.5), r"lower\[0, 0\]"),
        (lambda: domains.like({"w": np.ones(2), "f": jnp.tanh}), r"tree\['f'\] must be an array"),
        (lambda: domains.like({}), "holds no number"),
        (lambda: uc.envs.tracking(3).replace(domain=Ball(3, center=1)), "around the origin"),
    ],
)
def test_misuse_is_named(attempt, words):
    with pytest.raises((ValueError, TypeError), match=words):
        attempt()
