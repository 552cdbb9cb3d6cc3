"""The general path certifies no wrong target, whatever the units and origins."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import special
from numpy.testing import assert_allclose
from scipy.special import softmax

import uniclass_jax as uc
from tests.solvers import awkward
from uniclass_jax.solvers._general._certificate import lower_point

slow = pytest.mark.slow


def rounds(cost, params, domain, **settings):
    """Return the first round's `info` for each of the stacked `params`."""
    online = uc.Online(uc.learners.UniclassOGD(0.5), domain, solver="jaxopt", **settings)

    def first(p):
        return online.update(online.init(jax.random.key(0)), cost, p)[1]

    return jax.device_get(jax.jit(lambda params: jax.lax.map(first, params))(params))


@pytest.mark.parametrize(
    ("loss", "bits"),
    [
        ("squares", 32),
        ("absolute", 64),
        *(pytest.param(loss, 64, marks=slow) for loss in ("squares", "power")),
        *(pytest.param(loss, 32, marks=slow) for loss in ("soft", "power", "absolute")),
    ],
)
def test_rescaled_and_shifted_problem_is_solved_or_a_miss(loss, bits):
    digits, allowed = (7, 1e-6) if bits == 64 else (3, 1e-2)
    with jax.enable_x64(bits == 64):
        excess, certified = awkward.outcomes(awkward.solver(loss, 4), loss, 4, digits, 64)
    assert excess[certified].max() < allowed
    assert certified.mean() > 0.9


@pytest.mark.parametrize("kinked", [False, True])
def test_certificate_refutes_a_point_in_a_narrow_valley_and_passes_the_minimizer(kinked):
    days = np.arange(20.0)
    A = np.c_[np.ones(20), 1.7e9 + 86400 * days]

    def cost(z):
        return 1e-9 * jnp.sum(abs(A @ z - days) if kinked else (A @ z - days) ** 2) + 1e-6

    best = np.array([-1.7e9, 1]) / 86400
    points = best + np.outer([0, 1e-3, 0.1, 1], np.array([A[:, 1].mean(), -1]) / 86400)
    test = jax.vmap(lambda z: lower_point(cost, lambda z: z, z, 0.0, kinked, True).refuted)
    assert jax.jit(test)(points).tolist() == [False, True, True, True]


@slow
@pytest.mark.parametrize("bits", [64, 32])
def test_relative_entropy_on_the_simplex_is_solved(bits):
    rng = np.random.default_rng(0)
    losses, priors = rng.normal(size=(100, 6)), rng.dirichlet(np.full(6, 3.0), 100)
    with jax.enable_x64(bits == 64):
        info = rounds(
            lambda x, p: p[0] @ x + special.rel_entr(x, p[1]).sum(),
            (losses, priors),
            uc.domains.Simplex(6),
        )
    errors = abs(info.target - softmax(np.log(priors) - losses, axis=1)).max(axis=1)
    assert errors[info.converged].max() < (1e-6 if bits == 64 else 2e-3)
    assert info.converged.mean() > 0.95


V = np.random.default_rng(2).normal(size=(20, 4))
LABELS = np.array([[0, 0.4, 0.6], [0.5, 0.5, 0], [0.2, 0.3, 0.5], [0, 0, 1.0]])
EDGES = {
    "sharp entropy": (
        lambda x, v: 0.01 * x @ jnp.log(x) - v @ x,
        V,
        lambda: uc.domains.Simplex(4),
        softmax(V / 0.01, axis=1),
    ),
    "labels with zeros": (
        lambda x, q: optax.losses.kl_divergence(jnp.log(x), q),
        LABELS,
        lambda: uc.domains.Simplex(3),
        LABELS,
    ),
    "power": (
        lambda x, v: jnp.sum(x**1.5) + v @ x,
        V,
        lambda: uc.domains.Box(-np.ones(4), 9.0),
        (np.maximum(-V, 0) / 1.5) ** 2,
    ),
    "power on its orthant": (
        lambda x, v: jnp.sum(x**1.5) + v @ x,
        V,
        lambda: uc.domains.Orthant(4),
        (np.maximum(-V, 0) / 1.5) ** 2,
    ),
    "infinite soft limit": (
        lambda x, limit: jnp.sum((x - 1) ** 2) + 10 * jax.nn.relu(x - limit).sum(),
        np.array([[0.5, np.inf]]),
        lambda: uc.domains.Reals(2),
        np.array([[0.5, 1]]),
    ),
    "root": (
        lambda x, v: abs(v) @ x - jnp.sqrt(x).sum(),
        V,
        lambda: uc.domains.Box(np.zeros(4), 1.0),
        np.minimum(0.25 / V**2, 1),
    ),
}


@slow
@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.parametrize("name", EDGES)
def test_target_on_the_edge_of_a_range_has_a_finite_regret(name, bits):
    cost, params, domain, exact = EDGES[name]
    with jax.enable_x64(bits == 64):
        info = rounds(cost, params, domain())
    assert np.isfinite(info.regret).all()
    assert_allclose(info.target[info.converged], exact[info.converged], atol=5e-3)
    # These two end where the cost is NaN on one side, or has no gradient, and may be misses.
    assert info.converged.all() or name in ("power", "sharp entropy")


@slow
@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.parametrize("charge", [None, 1e-6])
def test_mean_variance_with_a_riskless_gain_is_never_certified(charge, bits):
    rng = np.random.default_rng(2)
    returns = 0.02 * rng.normal(size=(20, 3, 6))
    mean = 10 ** rng.uniform(-5, -3, (20, 1)) * rng.normal(size=(20, 6))

    def cost(x, p):
        extra = 0 if charge is None else charge * abs(x[0])
        return 2 * x @ p[1] @ x - p[0] @ x + extra

    with jax.enable_x64(bits == 64):
        risk = np.einsum("tki,tkj->tij", returns, returns) / 3
        info = rounds(cost, (mean, risk), uc.domains.Affine(np.ones((1, 6)), [1.0]))
    assert not info.converged.any()
