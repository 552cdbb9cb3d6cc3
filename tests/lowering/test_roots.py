"""Derivatives of a user's cost where a norm in it is 0."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import uniclass_jax as uc

CENTRES = 0.3 * np.random.default_rng(6).normal(size=(6, 3))
S = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]])

NORMS = {
    "norm": jnp.linalg.norm,
    "rows": lambda x: jnp.linalg.norm(S * x, axis=1).sum(),
    "3-norm": lambda x: jnp.linalg.norm(x, 3),
    "1.5-norm": lambda x: jnp.sum(abs(x) ** 1.5) ** (1 / 1.5),
    "std": jnp.std,
    "dot": lambda x: jnp.sqrt(x @ x),
    "form": lambda x: jnp.sqrt(x @ S @ x),
    "half power": lambda x: jnp.sum(x**2) ** 0.5,
    "entries": lambda x: jnp.sqrt(x[0] * x[0] + x[1] * x[1]),
    "hinges": lambda x: jnp.sqrt(jnp.mean(jnp.square(jax.nn.relu(x)))),
    "optax": optax.tree_utils.tree_norm,
    "complex": lambda x: jnp.linalg.norm(jnp.fft.fft(x)),
    "inside jit": lambda x: jax.jit(lambda u: jnp.sqrt(u))(jax.jit(jnp.vdot)(x, x)),
    "checkpoint": jax.checkpoint(jnp.linalg.norm),
    "after a scan": lambda x: jnp.sqrt(jax.lax.scan(lambda s, a: (s + a**2, None), 0.0, x)[0]),
    "in a scan": lambda x: jax.lax.map(lambda row: jnp.linalg.norm(row * x), S).sum(),
    "in a branch": lambda x: jax.lax.cond(x[0] < 1, jnp.linalg.norm, jnp.sum, x),
}


def as_posed(function):
    cost = uc.envs.replay(lambda x, p: function(x) + p @ x, CENTRES, uc.domains.Ball(3)).cost
    return lambda x: cost(x, CENTRES[0])


@pytest.mark.parametrize("name", NORMS)
def test_norm_has_the_subgradient_zero_at_its_tip_and_is_unchanged_elsewhere(name):
    cost = as_posed(NORMS[name])
    both = jax.jit(lambda x: (jax.grad(cost)(x), jax.jacfwd(cost)(x)))
    assert_allclose(both(np.zeros(3)), [CENTRES[0]] * 2)
    plain = jax.jit(jax.grad(NORMS[name]))(CENTRES[1]) + CENTRES[0]
    assert_allclose(both(CENTRES[1]), [plain] * 2)


def test_hypot_has_a_subgradient_at_its_tip():
    slope = jax.grad(as_posed(lambda x: jnp.hypot(x[0], x[1])))(np.zeros(3)) - CENTRES[0]
    assert np.linalg.norm(slope) <= 1


@pytest.mark.parametrize("bits", [32, 64])
def test_squared_norm_has_its_hessian_where_the_residual_is_zero(bits):
    with jax.enable_x64(bits == 64):
        cost = as_posed(lambda x: 1e4 * jnp.linalg.norm(S @ (x - 1)) ** 2)
        assert_allclose(jax.jit(jax.hessian(cost))(jnp.ones(3)), 2e4 * S @ S, rtol=1e-5)


@pytest.mark.parametrize(
    "root",
    [
        lambda x: jnp.sqrt(x).sum(),
        lambda x: jnp.sum(x**0.5),
        lambda x: jnp.sqrt(x[0] * x[1]),
        lambda x: jnp.sqrt(1 - (x[0] - 1) ** 2),
        lambda x: jnp.sqrt(jnp.prod(x)),
    ],
)
def test_infinite_slope_is_not_made_finite(root):
    assert not np.isfinite(jax.jit(jax.grad(as_posed(lambda x: -root(x))))(np.zeros(3))).all()


def regret(cost, learner):
    env = uc.envs.replay(cost, CENTRES, uc.domains.Ball(3))
    return uc.simulate(jax.random.key(0), env, uc.Config(learner)).regret


def test_regret_has_a_slope_in_eta_from_the_origin_and_with_no_residual(float32):
    def cost(x, p):
        return jnp.linalg.norm(x - p) ** 2 + 0 * jnp.linalg.norm(x)

    def by_hand(eta):
        x, total = np.zeros(3), 0
        for centre in CENTRES:
            total, x = total + np.sum((x - centre) ** 2), x + eta * (centre - x)
        return total

    slope = jax.grad(lambda eta: regret(cost, uc.learners.UniclassOGD(eta)))(0.5)
    assert_allclose(slope, (by_hand(0.5 + 1e-6) - by_hand(0.5 - 1e-6)) / 2e-6, rtol=1e-3)


def test_gradient_descent_leaves_the_tip_of_a_norm():
    def cost(x, p):
        return jnp.sum((x - p) ** 2) + 0.1 * jnp.linalg.norm(x)

    online = uc.Online(uc.learners.get("ogd", eta=0.25), uc.domains.Ball(3))
    state, _ = online.update(online.init(jax.random.key(0)), cost, CENTRES[0])
    assert_allclose(online.play(state), 0.5 * CENTRES[0])
