"""`uc.solve`: its statuses and multipliers, and the edges of what it is given."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import softmax

import uniclass_jax as uc
from uniclass_jax import Status, domains

KEY, HALF = jax.random.key(0), uc.Config(uc.learners.UniclassOGD(0.5))


def squared(x, p):
    return jnp.mean((p[0] @ x - p[1]) ** 2)


def each(cost, params, domain):
    """Solve for each row of `params`, in one program."""
    return jax.vmap(lambda p: uc.solve(cost, p, domain))(params)


def test_a_variable_that_only_an_equation_mentions():
    rows = np.random.default_rng(0).normal(size=(100, 1, 3))

    def solve(row):
        return uc.solve(lambda x, _: x[0] ** 2 + x[1] ** 2, None, domains.Affine(row, np.ones(1)))

    found = jax.vmap(solve)(rows)
    assert found.converged.all()
    np.testing.assert_allclose(found.x, np.eye(3)[2] / rows[:, 0], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("bits", "spreads", "beyond"), [(32, 1e3, 1e6), (64, 1e9, 1e14)])
def test_a_fit_far_from_the_origin_is_solved_where_qr_can_and_else_missed(bits, spreads, beyond):
    rng, kind = np.random.default_rng(0), np.dtype(f"float{bits}")
    far = np.r_[np.geomspace(1, spreads, 96), np.geomspace(spreads, beyond, 32)]
    plain = rng.normal(size=(128, 30, 2))
    A = np.concatenate([np.ones((128, 30, 1)), plain + far[:, None, None]], axis=2).astype(kind)
    b = (plain.sum(axis=2) + rng.normal(size=(128, 30))).astype(kind)
    with jax.enable_x64(bits == 64):
        found = each(squared, (A, b), domains.Reals(3))
    assert np.all(np.asarray(found.converged)[:96])
    for rows, values, x, converged in zip(A, b, np.asarray(found.x), found.converged, strict=True):
        features = rows[:, 1:].astype(float)
        slopes = np.linalg.lstsq(features - features.mean(axis=0), values - values.mean())[0]
        assert not converged or np.allclose(x[1:], slopes, atol=0.1)


@pytest.mark.parametrize("bits", [64, 32])
def test_a_fit_with_dependent_columns_gives_the_shortest_coefficients(bits):
    # Columns for all of three groups beside an intercept, and a total beside its parts.
    rng = np.random.default_rng(0)
    groups, parts = np.eye(3)[np.arange(30) % 3], rng.normal(size=(128, 30, 2))
    fixed = np.broadcast_to(np.c_[np.ones(30), groups], (128, 30, 4))
    A = np.concatenate([fixed, parts, 0.3 * parts[..., :1] + 0.7 * parts[..., 1:]], axis=2)
    b = rng.normal(size=(128, 30))
    with jax.enable_x64(bits == 64):
        found = each(squared, (A, b), domains.Reals(7))
    assert np.all(found.converged)
    np.testing.assert_allclose(
        found.x, (np.linalg.pinv(A, 1e-10) @ b[..., None])[..., 0], atol=1e-4
    )


RISKLESS = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]])


def mean_variance(x, p):
    return x @ p[0] @ x - p[1] @ x


def test_the_statuses_of_a_quadratic_are_told_apart():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    risks = turn @ np.array([np.eye(3), RISKLESS, np.diag([1.0, 1, -0.1])]) @ turn.T
    found = each(mean_variance, (risks, np.ones((3, 3))), domains.Reals(3))
    assert found.status.tolist() == [Status.SOLVED, Status.UNBOUNDED, Status.NOT_CONVEX]
    assert found.value[:2].tolist() == [pytest.approx(-0.75), -np.inf]
    unbounded, not_convex = found.problems()
    assert "Bound the domain" in unbounded
    assert "semidefinite" in not_convex
    assert "maxiter" not in unbounded + not_convex


def barrier(x, shift):
    return x @ x - jnp.log(x[0] + x[1] - shift)


def test_a_cost_that_is_nowhere_finite_is_infeasible_and_a_short_budget_inaccurate():
    box = domains.Box(np.zeros(2), 1.0)
    found = uc.solve(barrier, 3.0, box)
    assert found.status is Status.INFEASIBLE
    assert np.isnan(found.x).all()
    assert found.value == np.inf
    assert "Loosen" in found.problems()[0]
    assert uc.solve(barrier, 1.5, box).converged
    short = uc.solve(barrier, 1.5, box, maxiter=2)
    assert short.status is Status.INACCURATE
    assert "maxiter" in short.problems()[0]
    with pytest.warns(RuntimeWarning, match="infeasible"):
        assert uc.simulate(KEY, uc.envs.replay(barrier, np.array([1.5, 3]), box), HALF).fault & 256


def test_an_empty_domain_under_a_transformation_is_infeasible():
    def solve(limit):
        slab = domains.Polytope(np.array([[1.0, 1], [-1, -1]]), jnp.array([limit, -1]))
        return uc.solve(uc.costs.squared_distance, np.zeros(2), slab).status

    assert jax.vmap(solve)(np.array([2, 0.5])).tolist() == [Status.SOLVED, Status.INFEASIBLE]


def test_a_run_on_a_cost_that_is_not_convex_says_so_and_keeps_its_totals():
    env = uc.envs.replay(lambda x, w: w * abs(x - 0.1).sum(), np.array([1.0, -1]), domains.Ball(2))
    result = uc.simulate(KEY, env, HALF)
    assert (result.fault, result.unconverged) == (128, 1)
    assert np.isfinite(result.regret)
    assert "not convex" in result.problems()[0]
    assert "maxiter" not in " ".join(result.problems())


def test_squares_of_both_signs_count_as_their_sum():
    def cost(x, weight):
        return jnp.sum((x - 1) ** 2) + weight * jnp.sum(x) ** 2

    found = each(cost, np.array([0.5, -0.25, -1]), domains.Reals(2))
    assert found.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.NOT_CONVEX]
    np.testing.assert_allclose(found.x[:2], [[0.5, 0.5], [2, 2]])


def distance(x, centre):
    return 0.5 * jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    ("cost", "solver"),
    [
        (distance, "auto"),
        pytest.param(uc.costs.squared_distance, "auto", marks=pytest.mark.slow),
        pytest.param(
            lambda x, c: jax.lax.cond(x[0] < 9, distance, distance, x, c),
            "jaxopt",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_multipliers_are_those_of_cvxpy(cost, solver):
    rng = np.random.default_rng(0)
    G, E, centre = rng.normal(size=(5, 4)), rng.normal(size=(2, 4)), 3 * rng.normal(size=4)
    z = cp.Variable(4)
    rows = [G @ z <= np.ones(5), E @ z == np.zeros(2)]
    value = cp.Problem(cp.Minimize(cp.sum_squares(z - centre) / 2), rows).solve(cp.CLARABEL)
    both = domains.Intersection(domains.Polytope(G, np.ones(5)), domains.Affine(E, np.zeros(2)))
    found = uc.solve(cost, centre, both, solver=solver)
    assert found.converged
    assert found.value == pytest.approx(value, rel=1e-6)
    assert np.max(rows[0].dual_value) > 0.1
    np.testing.assert_allclose(found.duals.inequalities, rows[0].dual_value, atol=1e-5)
    np.testing.assert_allclose(found.duals.equations, rows[1].dual_value, atol=1e-5)


def test_the_value_falls_with_a_limit_by_its_multiplier_which_has_a_derivative_too():
    def solve(limit):
        found = uc.solve(distance, np.full(2, 2.0), domains.Polytope(np.ones((1, 2)), limit))
        return found.value, found.duals.inequalities[0]

    # The value is (4 - limit)² / 4.
    np.testing.assert_allclose(jax.jit(jax.jacrev(solve))(np.ones(1)), [[-1.5], [-0.5]], rtol=1e-6)


@pytest.mark.parametrize("limit", [5.0, 1e10, np.inf])
def test_of_a_set_of_minimizers_it_gives_the_nearest_however_far_the_set_goes(limit):
    box = domains.Box(np.zeros(3), limit)
    for near, nearest in [(None, [0, 0, 0]), ([1.0, 3, -1], [0, 3, 0])]:
        found = uc.solve(_priced, np.array([1.0, 0, 0]), box, near)
        assert found.converged
        np.testing.assert_allclose(found.x, nearest, atol=1e-6)


def _priced(x, prices):
    return prices @ x


def test_points_keep_their_shape():
    domain = domains.Product({"w": domains.Ball(2), "b": domains.Reals(1)})
    found = uc.solve(lambda x, _: distance(x["w"], 3.0) + abs(x["b"][0] - 2), None, domain)
    np.testing.assert_allclose(found.x["w"], [0.5**0.5] * 2)
    np.testing.assert_allclose(found.x["b"], [2])
    assert found.duals.inequalities.shape == found.duals.equations.shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"near": np.zeros(3)}, "near has shape"),
        ({"near": [np.nan, 0]}, "near must be finite"),
        ({"tol": 0.0}, "tol must be"),
        ({"maxiter": 0}, "maxiter must be"),
        ({"solver": "newton"}, "solver must be"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        uc.solve(distance, np.zeros(2), domains.Ball(2), **change)


@pytest.mark.parametrize("bits", [64, 32])
def test_a_sharp_entropy_has_a_finite_regret_even_if_each_play_is_the_last_target(bits):
    prices = np.random.default_rng(2).normal(size=(6, 4))

    def cost(x, p):
        return -p @ x + 0.003 * jnp.sum(x * jnp.log(x))

    with jax.enable_x64(bits == 64):
        env = uc.envs.replay(cost, prices, domains.Simplex(4))
        result = uc.simulate(KEY, env, uc.Config(uc.learners.UniclassOGD(1.0), trace=True))
    assert not result.problems()
    np.testing.assert_allclose(result.trace.target, softmax(prices / 0.003, axis=1), atol=1e-4)


def test_a_minimizer_on_the_edge_of_a_powers_domain():
    def solve(slopes):
        box = domains.Box(-np.ones(2), 5.0)
        found = uc.solve(lambda x, g: jnp.sum(x**1.5) + g @ x, slopes, box)
        return found.x, found

    moves, found = jax.jacfwd(solve, has_aux=True)(np.array([-3.0, 1]))
    assert found.converged
    assert found.value == pytest.approx(-4)
    np.testing.assert_allclose(found.x, [4, 0], atol=1e-9)
    np.testing.assert_allclose(moves, [[-8 / 3, 0], [0, 0]], atol=1e-6)


def test_labels_with_zeros(float32):
    labels = np.array([[0, 0.4, 0.6], [0, 0, 1], [0.2, 0.3, 0.5]])
    found = each(lambda x, q: optax.losses.kl_divergence(jnp.log(x), q), labels, domains.Simplex(3))
    assert found.converged.all()
    np.testing.assert_allclose(found.x, labels, atol=1e-5)
    np.testing.assert_allclose(found.value, 0, atol=1e-5)


TERMS = [
    lambda x: jnp.sum(x * jnp.log(x)),
    lambda x: jnp.sum(jax.nn.relu(x - 0.4) ** 2),
    lambda x: optax.huber_loss(x, delta=0.4).sum(),
    lambda x: jnp.sum(abs(x - 0.4)),
    lambda x: jnp.max(x),
    lambda x: jnp.sort(x)[1:].sum(),
    lambda x: jnp.linalg.norm(x),
    lambda x: jnp.sum(x) ** 2,
]


@pytest.mark.slow
def test_derivative_in_a_weight_that_is_zero():
    centre = np.array([0.2, 0.3, 0.6])

    def cost(x, weights):
        return distance(x, centre) + sum(w * f(x) for w, f in zip(weights, TERMS, strict=True))

    moves = jax.jit(jax.jacfwd(lambda w: uc.solve(cost, w, domains.Reals(3)).x))(np.zeros(8))
    np.testing.assert_allclose(-moves.T, [jax.grad(f)(centre) for f in TERMS], atol=1e-6)


@jax.custom_vjp
def _clipped(x):
    return jnp.clip(x, -1, 1)


_clipped.defvjp(lambda x: (_clipped(x), x), lambda x, g: (g * (abs(x) < 1),))


def test_the_general_path_needs_no_derivative_of_a_projection():
    found = uc.solve(distance, np.array([3, 0.5]), domains.Custom(2, _clipped))
    assert found.converged
    np.testing.assert_allclose(found.x, [1, 0.5], atol=1e-6)
