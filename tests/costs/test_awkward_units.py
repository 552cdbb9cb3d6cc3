"""Exact minimizers are right or counted as misses, whatever the features' units and origins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import uniclass_jax as uc
from uniclass_jax import costs, domains

COUNT, DIM = 200, 4


def first_rounds(cost, params, domain):
    online = uc.Online(uc.learners.UniclassOGD(0.5), domain)
    run = jax.vmap(lambda p: online.update(online.init(jax.random.key(0)), cost, p)[1])
    info = jax.jit(run)(params)
    return np.asarray(info.target, float), np.asarray(info.converged)


def fits(bits, shifted=True):
    """Return features with an intercept, outcomes, and NumPy's fits of them in float64."""
    rng, digits, dtype = np.random.default_rng(0), 3 if bits == 32 else 7, f"float{bits}"
    a = rng.normal(size=(COUNT, 20, DIM))
    y = (a.sum(axis=2) + 0.1 * rng.normal(size=(COUNT, 20))).astype(dtype).astype(float)
    a += shifted * 10 ** rng.uniform(0, digits, (COUNT, 1, DIM))
    a[..., 0] = 1
    a = (a * 10 ** rng.uniform(-digits, digits, (COUNT, 1, DIM))).astype(dtype).astype(float)
    sizes = np.linalg.norm(a, axis=1)
    best = [np.linalg.lstsq(m / s, b)[0] / s for m, b, s in zip(a, y, sizes, strict=True)]
    return a, y, np.array(best)


def excess(a, points, best):
    return np.mean(np.einsum("kij,kj->ki", a, points - best) ** 2, axis=1)


@pytest.mark.parametrize("bits", [32, 64])
def test_least_squares_solves_rescaled_and_shifted_fits(bits):
    a, y, best = fits(bits)
    with jax.enable_x64(bits == 64):
        points, converged = first_rounds(costs.squared_error, (a, y), domains.Reals(DIM))
    assert converged.all()
    assert excess(a, points, best).max() < (1e-4 if bits == 32 else 1e-12)


def test_trend_in_years_is_solved_and_one_in_unix_minutes_is_a_miss(float32):
    steps = np.arange(20.0)
    a = np.stack([np.c_[np.ones(20), clock] for clock in (2005 + steps, 1.7e9 + 128 * steps)])
    points, converged = first_rounds(
        costs.squared_error, (a, np.stack([steps] * 2)), domains.Reals(2)
    )
    assert converged.tolist() == [True, False]
    np.testing.assert_allclose(points[0], [-2005, 1], rtol=1e-3)


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("radius", [np.inf, 1e12])
def test_quadratic_in_any_units_is_least_at_its_centre(bits, radius):
    a, _, centres = fits(bits, shifted=False)
    with jax.enable_x64(bits == 64):
        domain = domains.Reals(DIM) if radius == np.inf else domains.Ball(DIM, radius)
        points, converged = first_rounds(costs.quadratic, (a.mT @ a, centres), domain)
    assert converged.all()
    np.testing.assert_allclose(points, centres, rtol=1e-6)


def test_quadratic_pressed_against_a_ball_is_right_or_a_miss(float32):
    a, _, centres = fits(32, shifted=False)
    hessians = a.mT @ a
    points, converged = first_rounds(costs.quadratic, (hessians, centres), domains.Ball(DIM))
    low, high = np.full((2, COUNT, 1, 1), [[[[-30.0]]], [[[30.0]]]])
    for _ in range(60):  # bisection on the multiplier's logarithm
        middle = (low + high) / 2
        best = np.linalg.solve(hessians + 10**middle * np.eye(DIM), hessians @ centres[..., None])
        outside = np.linalg.norm(best, axis=1, keepdims=True) > 1
        low, high = np.where(outside, middle, low), np.where(outside, high, middle)
    assert converged.mean() > 0.2
    gaps = excess(a, points, centres) - excess(a, best[..., 0], centres)
    assert gaps[converged].max() < 1e-2


def test_penalized_sample_with_large_features_is_right_or_a_miss():
    a, y, _ = fits(32)
    cost, params = costs.penalized(costs.absolute_error, l2=0.1, l1=0.01), (a[:, 0], y[:, 0])
    exact, _ = first_rounds(cost, params, domains.Reals(DIM))
    with jax.enable_x64(False):
        points, converged = first_rounds(cost, params, domains.Reals(DIM))
    values = jax.vmap(cost)
    gaps = values(jnp.asarray(points), params) - values(jnp.asarray(exact), params)
    assert converged.mean() > 0.8
    assert gaps[converged].max() < 1e-2
