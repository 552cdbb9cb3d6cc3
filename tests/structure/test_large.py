"""Loops, products and large problems: the model has the callable's value, and stays sparse."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import sparse
from scipy.sparse.linalg import spsolve

import uniclass_jax as uc
from tests.structure import values
from tests.structure.values import some_slow
from uniclass_jax import structure
from uniclass_jax.core import Sparse
from uniclass_jax.lowering._jaxprs import equations

DYNAMICS, PUSH = np.array([[1.0, 0.2], [0.0, 1.0]]), np.array([0.02, 0.2])
PRICE = np.array([[2.0, 0.5], [0.5, 1.0]])


def _stage(p, traced=False):
    A, Q = (DYNAMICS * (1 - p[2] / 10), PRICE * p[3]) if traced else (DYNAMICS, PRICE)

    def stage(s, u):
        s = A @ s + PUSH * u
        return s, s @ Q @ s + 0.1 * u**2 + 0.05 * jnp.abs(u)

    return stage


def _by_scan(x, p, traced=False):
    return lax.scan(_stage(p, traced), p[:2], x)[1].sum()


def _by_fori_loop(x, p):
    def step(k, carry):
        s, paid = _stage(p)(carry[0], x[k])
        return s, carry[1] + 0.99**k * paid

    last, total = lax.fori_loop(0, len(x), step, (p[:2], 0.0))
    return total + last @ last


def _discounted(x, p):
    def step(carry, inputs):
        level = 0.95 * carry[0] + inputs[0] - inputs[1]
        return (level, 0.9 * carry[1] + abs(level)), None

    return lax.scan(step, (1.0, 0.0), (x, p))[0][1]


def _by_python(x, p, traced=False):
    s, total = p[:2], 0.0
    for u in x:
        s, paid = _stage(p, traced)(s, u)
        total += paid
    return total


def _factors(x, p):
    loadings = jnp.stack([p, p[::-1], jnp.sin(9 * p)], 1)
    f = loadings.T @ x
    return f @ (jnp.outer(p[:3], p[:3]) + np.eye(3)) @ f + x @ (p * x) + abs(x - p).sum()


def _variance(x, p):
    loadings = jnp.stack([p, p**2], 1)
    return 0.5 * x @ loadings @ (p[0] * PRICE) @ loadings.T @ x + x @ (p * x)


def _covariance(x, p):
    loadings = np.random.default_rng(0).normal(size=(len(x), 2))
    return p[0] * jnp.sum(x * (loadings @ (PRICE @ (loadings.T @ x)) / 2 + x))


def _substeps(x, p):
    def step(s, u):
        s = lax.fori_loop(0, 3, lambda _, s: 0.9 * DYNAMICS @ s + PUSH * u, s)
        return s, s @ s

    return lax.scan(step, p[:2], x)[1].sum()


def _chain(x, p):
    return 2 * jnp.sum((x - p) ** 2) - 2 * x[1:] @ x[:-1]


def _laplacian(x, p):
    return (x - p) @ (2 * (x - p) - jnp.roll(x - p, 1) - jnp.roll(x - p, -1))


COSTS = {
    "scan": _by_scan,
    "factors": _factors,
    "scan of a traced system": lambda x, p: _by_scan(x, p, True),
    "fori_loop": _by_fori_loop,
    "discounted total": _discounted,
    "battery": lambda x, p: jnp.sum((jnp.cumsum(p * x - p[0]) - 1) ** 2) + abs(x).sum(),
    "trend": lambda x, p: jnp.sum(jnp.cosh(x - p)) + p[0] * abs(jnp.diff(x, 2)).sum(),
    "ridge": lambda x, p: 0.1 * x @ x + p[0] * jnp.sum(x**2) + p @ x,
    "spread": lambda x, p: abs(p * x - jnp.mean(p * x)).sum(),
    "variance": _variance,
    "covariance": _covariance,
    "chain": _chain,
    "laplacian": _laplacian,
    "softmax": lambda x, p: jax.nn.logsumexp((p * x).reshape(-1, 2), axis=1).sum(),
    "two norms": lambda x, p: jnp.linalg.norm((x - p).reshape(-1, 2), axis=1).sum()
    + 2 * jnp.linalg.norm(jnp.diff(x)[1:].reshape(-1, 2), axis=1).sum(),
    "two curves": lambda x, p: jnp.exp(jnp.diff(x)).sum() + 2 * jnp.exp(x[::2] * p[::2]).sum(),
    "power": lambda x, p: jnp.sum(((z := (x + 1j * p) * jnp.exp(1j * p)) * z.conj()).real),
}  # fmt: skip
LOOPS = {"loop": _by_python, "loop of a traced system": lambda x, p: _by_python(x, p, True)}


def _reading(cost):
    def read(p):
        model = values.read(lambda x: cost(x, p), len(p))
        return model._replace(strictly_convex=None, provisional=None)

    return read


def _value(model, x):
    """Return the model's value at the point, with the states that its equations give."""
    z = np.pad(x, (0, len(model.linear) - len(x)))
    for matrix, _, offset in (t.form for t in model.terms if isinstance(t, structure.Equations)):
        m = Sparse.of(matrix)
        ties = sparse.csc_array((m.values, (m.pattern.rows, m.pattern.columns)), m.shape)
        z[len(x) :] = spsolve(ties[:, len(x) :], -(ties @ z + offset[0]))
    terms = tuple(term for term in model.terms if not isinstance(term, structure.Equations))
    return jax.jit(values.value)(model._replace(terms=terms), z)


def _check(cost, size):
    x, p = np.random.default_rng(0).uniform(0.1, 1, (2, size))
    model = jax.jit(_reading(cost))(p)
    assert model.convex
    np.testing.assert_allclose(_value(model, x - 0.5), jax.jit(cost)(x - 0.5, p), rtol=1e-9)
    return model


@pytest.mark.parametrize("name", some_slow(list(COSTS), 5))
def test_a_large_model_is_sparse_and_has_the_value_of_the_callable(name):
    model = _check(COSTS[name], 400)
    assert model.quadratic is None
    assert sum(leaf.size for leaf in jax.tree.leaves(model)) < 40 * 400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"), [("fori_loop", 6), ("scan of a traced system", 48), ("factors", 48)]
)
def test_a_smaller_model_has_the_value_of_the_callable(name, size):
    _check(COSTS[name], size)


@pytest.mark.slow
def test_a_short_loop_inside_a_long_one_adds_no_variables():
    assert len(_check(_substeps, 100).linear) == 100 + 2 * 101


@pytest.mark.slow
def test_a_known_band_stays_sparse_under_a_traced_weight():
    band = 2 * np.eye(100) - np.eye(100, k=1) - np.eye(100, k=-1)
    assert _check(lambda x, p: p[0] * x @ band @ x, 100).quadratic is None


@pytest.mark.slow
def test_an_unstable_system_is_lifted_even_if_short():
    def cost(x, p):
        return lax.scan(lambda s, u: (1.3 * s + u, s * s + u * u), p[0], x)[1].sum()

    assert len(_check(cost, 48).linear) == 48 + 49


@pytest.mark.parametrize(
    ("name", "size"),
    [("loop", 8), pytest.param("loop of a traced system", 92, marks=pytest.mark.slow)],
)
def test_the_stages_of_a_python_loop_are_read_as_one(name, size):
    model = _check(LOOPS[name], size)
    assert len(model.terms) <= 5
    assert (model.quadratic is None) == (size > 8)


def _program(cost, size):
    return jax.make_jaxpr(_reading(cost))(jax.ShapeDtypeStruct((size,), float))


@pytest.mark.parametrize("name", some_slow(["factors", "fori_loop", "battery", "softmax"], 4))
def test_reading_grows_linearly(name):
    few, many = (_program(COSTS[name], size) for size in (400, 10_000))
    assert len(list(equations(many))) <= len(list(equations(few))) + 10
    arrays = [v.aval for e in equations(many) for v in e.outvars] + list(many.consts)
    assert max(array.size for array in arrays) <= 20 * 10_000


@pytest.mark.slow
def test_a_form_under_a_root_stays_sparse():
    def cost(x, p):
        return jnp.sqrt(_variance(x, p))

    _check(cost, 100)
    assert sum(array.size for array in _program(cost, 10_000).out_avals) < 20 * 10_000


@pytest.mark.slow
def test_a_running_maximum_in_the_carry_is_read():
    def cost(x, p):
        def step(carry, u):
            s = 0.9 * carry[0] + u
            return (s, jnp.maximum(carry[1], abs(s))), None

        return lax.scan(step, (p[0], 0.0), x)[0][1] + 1e-3 * x @ x

    # From 5, the first state is at least 3.5, and the later ones need little to stay below it.
    found = uc.solve(cost, np.array([5.0]), uc.domains.Box(-np.ones(40), 1.0))
    np.testing.assert_allclose(found.x, -np.eye(40)[0], atol=1e-5)


def test_a_small_problem_is_read_without_a_gather():
    def cost(x, p):
        return jnp.sum((jnp.outer(p, p) @ x - p) ** 2) + abs(jnp.diff(p * x)).sum() + x @ (p * x)

    names = {equation.primitive.name for equation in equations(_program(cost, 6))}
    assert not names & {"gather", "scatter", "scatter-add"}


def test_a_long_python_loop_meets_no_recursion_limit():
    def cost(x, p):
        for _ in range(600):
            p = 0.9 * p + 0.1 * x
        return jnp.sum((p - 1) ** 2)

    model = values.read(lambda x: cost(x, np.zeros(3)), 3)
    np.testing.assert_allclose(values.value(model, np.arange(3.0)), 2.0)


@pytest.mark.parametrize(
    ("cost", "reason"),
    [
        (lambda x, p: abs(jnp.fft.fft(x).real).sum(), "the limit is 30,000,000"),
        (lambda x, p: x @ jnp.cumsum(x), "50,005,000 entries"),
        (lambda x, p: x @ x - x.sum() ** 2 / 20_000, "need a dense matrix"),
        (lambda x, p: x @ x - 1.1 * x[1:] @ x[:-1], "need a dense matrix"),
    ],
)
def test_what_would_be_too_dense_is_refused(cost, reason):
    with pytest.raises(structure.Unreadable, match=reason):
        _program(cost, 10_000)


@pytest.mark.parametrize(
    ("cost", "strictly"),
    [
        (_by_scan, True),
        (_chain, True),
        (lambda x, p: jnp.sum(jnp.cumsum(x) ** 2), True),
        (lambda x, p: jnp.sum(jnp.cumsum(x)[1:] ** 2), False),
        (_laplacian, False),
        (lambda x, p: x @ (p * x), False),
    ],
)
def test_strict_convexity_of_a_large_problem(cost, strictly):
    found = []
    jax.eval_shape(
        lambda p: found.append(values.read(lambda x: cost(x, p), 400).strictly_convex), np.ones(400)
    )
    assert found == [strictly]


@pytest.mark.slow
def test_a_negative_weight_or_an_indefinite_block_is_not_convex():
    p = np.linspace(0.1, 1, 400)
    for name, at in (("ridge", 0), ("variance", 0), ("scan of a traced system", 3)):
        read = jax.jit(_reading(COSTS[name]))
        assert read(p).convex
        assert not read(np.where(np.arange(400) == at, -1.0, p)).convex


@pytest.mark.slow
def test_a_lifted_rollout_has_the_minimizer_and_its_derivative():
    def cost(x, p):
        def step(s, u):
            s = DYNAMICS @ s + PUSH * u
            return s, s @ PRICE @ s + 0.1 * u**2 + p[2] * abs(s[1] - 7)

        return lax.scan(step, p[:2], x)[1].sum()

    def best(p):
        u, s = cp.Variable(100), cp.Variable((101, 2))
        paid = cp.sum_squares(s[1:] @ np.linalg.cholesky(PRICE)) + 0.1 * cp.sum_squares(u)
        ties = [s[0] == p[:2], s[1:] == s[:-1] @ DYNAMICS.T + cp.outer(u, PUSH), cp.abs(u) <= 1]
        problem = cp.Problem(cp.Minimize(paid + p[2] * cp.norm1(s[1:, 1] - 7)), ties)
        problem.solve("CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        return u.value

    # The kink's weight is 0, so its derivative comes from the states as the point gives them.
    p, move = np.array([1.5, -0.5, 0.0]), np.array([0.3, 0.2, 1.0])
    box = uc.domains.Box(-np.ones(100), 1.0)
    x, rate = jax.jvp(lambda p: uc.solve(cost, p, box).x, (p,), (move,))
    np.testing.assert_allclose(x, best(p), atol=1e-5)
    np.testing.assert_allclose(rate, (best(p + 1e-3 * move) - best(p)) / 1e-3, atol=1e-3)
