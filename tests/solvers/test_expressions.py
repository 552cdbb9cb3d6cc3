"""Random sums of the operations that `structure` reads, against cvxpy."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import rel_entr

import uniclass_jax as uc
from tests.solvers import problems
from tests.structure.atoms import ATOMS, DIM, LOOK_ALIKES, ROWS
from tests.structure.compositions import NESTED, ON_THE_ORTHANT
from uniclass_jax import solvers
from uniclass_jax.costs import as_cost
from uniclass_jax.lowering import code_path

TERMS, DRAWS = 4, 6
SUMS = len(ATOMS) // TERMS
DOMAINS = [
    *(problems.domain(name, DIM) for name in ("ball", "box", "simplex", "L1 ball", "polytope")),
    (
        uc.domains.Box(0, np.full(DIM, 0.4), total=1),
        lambda z: [z >= 0, z <= 0.4, cp.sum(z) == 1],
    ),
    (
        uc.domains.Intersection(uc.domains.Orthant(DIM), uc.domains.Ball(DIM, 0.8)),
        lambda z: [z >= 0, cp.norm(z) <= 0.8],
    ),
]


def _solved(functions, domain, rng):
    """Return seeded data, and the solutions. A weight of 0 leaves sets of minimizers."""

    def cost(x, p):
        return sum(w * f(x, A @ x - b) for f, w, A, b in zip(functions, *p, strict=True))

    shape = (DRAWS, len(functions))
    weights = rng.uniform(0.2, 2, shape) * (rng.random(shape) < 0.7)
    data = weights, rng.normal(size=(*shape, ROWS, DIM)), rng.normal(size=(*shape, ROWS))
    plays = rng.normal(size=(DRAWS, DIM))

    def solve(p, x):
        plan = solvers.describe(as_cost(cost), p, domain, solvers.Settings())
        assert plan.obstacle is None
        return solvers.minimizers(as_cost(cost), p, domain, solvers.Settings())(x)

    return data, plays, jax.jit(jax.vmap(solve))(data, plays)


def _least(objective, constraints):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, SUMS))]
)
def test_random_convex_expression_has_the_minimum_that_cvxpy_finds(seed):
    # Every `SUMS` seeds use each atom once.
    order = np.random.default_rng(seed // SUMS).permutation(list(ATOMS))
    domain = DOMAINS[(seed + seed // SUMS) % len(DOMAINS)]
    _check_minimizers(order[seed % SUMS :: SUMS], *domain, np.random.default_rng(seed))


def check_compositions(seed):
    """Every other seed draws atoms that need the domain's signs too."""
    rng = np.random.default_rng(seed)
    names = list(rng.choice(list(NESTED), 2 if seed % 2 else TERMS, replace=False))
    names += list(rng.choice(list(ON_THE_ORTHANT), 2 * (seed % 2), replace=False))
    _check_minimizers(names, *DOMAINS[rng.choice([2, 5, 6] if seed % 2 else len(DOMAINS))], rng)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_random_composition_has_the_minimum_that_cvxpy_finds(seed):
    check_compositions(seed)


def _check_minimizers(names, domain, constraints, rng):
    atoms = ATOMS | NESTED | ON_THE_ORTHANT
    data, plays, found = _solved([atoms[name][0] for name in names], domain, rng)
    assert found.converged.all(), names
    for *p, play, point in zip(*data, plays, np.asarray(found.point), strict=True):
        z = cp.Variable(DIM)
        terms = zip(names, *p, strict=True)
        objective = sum(w * atoms[name][1](z, A @ z - b) for name, w, A, b in terms)
        least = _least(objective, constraints(z))
        assert np.linalg.norm(point - play) <= np.linalg.norm(z.value - play) + 1e-3, names
        z.value = point
        assert objective.value <= least + 1e-6, names
        assert all(np.max(c.violation()) < 1e-9 for c in constraints(z)), names


@pytest.mark.slow
def test_no_certificate_where_a_weight_turns_out_negative():
    atoms = [ATOMS[name][0] for name in ("square", "pinball", "softplus", "max")]

    def cost(x, p):
        return sum(w * f(x, p[1] @ x) for f, w in zip(atoms, p[0], strict=True))

    def solve(p):
        ball = uc.domains.Ball(DIM)
        return solvers.minimizers(as_cost(cost), p, ball, solvers.Settings(unique=True))(0 * p[0])

    signs = np.vstack([np.ones(4), 1 - 2 * np.eye(4)])
    found = jax.jit(jax.vmap(solve))((signs, np.random.default_rng(0).normal(size=(5, ROWS, DIM))))
    assert found.converged.tolist() == [True, False, False, False, False]
    assert np.isfinite(found.point).all()


@pytest.mark.slow
def test_a_maximum_inside_a_square_is_certified_only_at_a_true_minimizer():
    def cost(x, shift):
        return (jnp.max(abs(x)) + shift) ** 2 + x[0]

    def solve(shift):
        box = uc.domains.Box(-1, np.ones(2))
        settings = solvers.Settings(unique=True)
        return solvers.minimizers(as_cost(cost), shift, box, settings)(jnp.zeros(2))

    # With a negative shift the cost is not convex, and the model's minimum is out of its reach.
    found = jax.jit(jax.vmap(solve))(np.array([0.25, -3.0]))
    assert found.converged.tolist() == [True, False]
    assert found.point[0, 0] == pytest.approx(-0.25, abs=1e-6)


@pytest.mark.slow
def test_a_look_alike_is_never_certified_where_a_lower_point_is_in_plain_sight():
    rng, box = np.random.default_rng(0), uc.domains.Box(-1, np.ones(DIM))
    samples = rng.uniform(-1, 1, size=(2000, DIM))

    def cost(x, p):
        return jax.lax.switch(p[0], list(LOOK_ALIKES.values()), x, p[1] @ x - p[2])

    @jax.jit
    def solve(p, x):
        found = solvers.minimizers(as_cost(cost), p, box, solvers.Settings(maxiter=300))(x)
        return found.converged, cost(found.point, p), jax.vmap(cost, (0, None))(samples, p)

    for i, name in enumerate(LOOK_ALIKES):
        for _ in range(8):
            p = (i, rng.normal(size=(ROWS, DIM)), rng.normal(size=ROWS))
            certified, value, others = solve(p, rng.uniform(-1, 1, DIM))
            assert not certified or value <= jnp.min(others) + 1e-6, name


@pytest.mark.parametrize("path", ["cpu", pytest.param("accelerator", marks=pytest.mark.slow)])
def test_sweep_of_a_bare_callable_follows_a_loop_over_cvxpy(path):
    rng, etas = np.random.default_rng(0), np.array([0.3, 1.0])
    A, b = rng.normal(size=(4, 2, DIM)), rng.normal(size=(4, 2))
    box, constraints = problems.domain("box", DIM)
    env = uc.envs.replay(lambda x, p: abs(p[0] @ x - p[1]).sum(), (A, b), box)
    with code_path(path):
        cfg = uc.Config(uc.learners.UniclassOGD())
        result = uc.sweep(jax.random.key(0), env, cfg, num_envs=1, eta=etas)
    assert not result.unconverged.any()
    for eta, loss in zip(etas, result.loss[0], strict=True):
        x, expected = np.zeros(DIM), 0
        for rows, values in zip(A, b, strict=True):
            expected += abs(rows @ x - values).sum()
            kind = problems.KINDS["absolute error"]
            x += eta * (problems.nearest(kind, rows, values, constraints, x) - x)
        assert float(loss) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_kinks_in_more_than_100_dimensions():
    rng, dim = np.random.default_rng(0), 120
    A, b, z = rng.normal(size=(150, dim)), rng.normal(size=150), cp.Variable(dim)
    cost, box = as_cost(lambda x, p: abs(p[0] @ x - p[1]).sum()), uc.domains.Box(-1, np.ones(dim))
    solve = jax.jit(lambda p: solvers.minimizers(cost, p, box, solvers.Settings())(np.zeros(dim)))
    found = solve((A, b))
    _least(cp.norm1(A @ z - b), [cp.abs(z) <= 1])
    assert found.converged
    np.testing.assert_allclose(found.point, z.value, atol=1e-4)
    # With 20 rows left, the minimizers are the solutions of 20 equations.
    found = solve((A * (np.arange(150) < 20)[:, None], b))
    assert found.converged
    np.testing.assert_allclose(found.point, np.linalg.pinv(A[:20]) @ b[:20], atol=1e-8)


@pytest.mark.slow
def test_structured_cost_without_a_minimum_is_reported():
    def cost(x, w):
        return w[0] * jax.nn.softplus(x[0] - x[1]) + w[1] * abs(x[0]) + w[2] * x[1]

    def solve(w):
        settings = solvers.Settings(unique=True)
        return solvers.minimizers(as_cost(cost), w, uc.domains.Reals(2), settings)(jnp.zeros(2))

    weights = np.array([[1, 0, 0], [0, 1, 0.1], [1, 1, 0.5], [1, np.nan, 0.5]])
    found = jax.jit(jax.vmap(solve))(weights)
    assert found.no_minimum.tolist() == [True, True, False, False]
    assert found.converged.tolist() == [False, False, True, False]


@pytest.mark.slow
def test_an_accelerators_line_search_finds_the_same_minimizers():
    centres = 8 * np.random.default_rng(0).normal(size=(8, 2))
    cost, plane = as_cost(lambda x, c: optax.log_cosh(x - c).sum()), uc.domains.Reals(2)

    def solve(c):
        return solvers.minimizers(cost, c, plane, solvers.Settings(unique=True))(0 * c)

    with code_path("accelerator"):
        found = jax.jit(jax.vmap(solve))(centres)
    assert found.converged.all()
    np.testing.assert_allclose(found.point, centres, atol=1e-6)


@pytest.mark.slow
def test_a_faint_ridge_or_an_outlier_does_not_loosen_the_certificate(float32):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(8, 12, DIM)), rng.normal(size=(8, 12))
    b[::2, 0] = 1e8

    def cost(x, p):
        u = p[0] @ x - p[1]
        return 2 * jax.nn.relu(u).sum() - u.sum() + 1e-9 * x @ x

    def solve(p):
        settings = solvers.Settings(unique=True)
        return solvers.minimizers(as_cost(cost), p, uc.domains.Reals(DIM), settings)(jnp.zeros(DIM))

    found = jax.jit(jax.vmap(solve))((A, b))
    assert found.converged.all()
    for rows, values, point in zip(A, b, found.point, strict=True):
        z = cp.Variable(DIM)
        _least(cp.norm1(rows @ z - np.minimum(values, 100)), [])
        np.testing.assert_allclose(point, z.value, atol=1e-3)


@pytest.mark.slow
def test_a_prior_of_zero_holds_its_entry_at_zero():
    priors = np.array([[0.5, 0, 0.3, 0.2], [0.1, 0.2, 0.3, 0.4], [0, 0, 0.5, 0.5]])
    prices, simplex = np.array([0.3, -1, 0.2, 0]), uc.domains.Simplex(DIM)

    def solve(q):
        return uc.solve(lambda x, q: prices @ x + rel_entr(x, q).sum(), q, simplex)

    found, tilted = jax.jit(jax.vmap(solve))(priors), priors * np.exp(-prices)
    assert found.converged.all()
    np.testing.assert_allclose(found.x, tilted / tilted.sum(1, keepdims=True), rtol=1e-6)
