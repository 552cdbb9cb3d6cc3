import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse

from tests.solvers.patterns import as_ours, differences, matrices
from uniclass_jax.lowering import code_path
from uniclass_jax.solvers import _factor
from uniclass_jax.solvers._banded import BandedFactor
from uniclass_jax.solvers._factor import Rows, factor, newton_work, qr

SIZE = 150
KINDS = [
    *("diagonal", "chain", "trend", "factors", "shuffled ring with a total"),
    "many factors",
    *("bound on a maximum", "tall beside added variables", "uneven", "wide", "grid", "scattered"),
]


@pytest.fixture
def always_banded(monkeypatch):
    """At this size, a dense factorization of the wider patterns would be chosen as the quicker."""
    monkeypatch.setattr(_factor, "_DENSE_SPEED", 1e-3)


def solver(given, floor, method=qr):
    ours = [None, *map(as_ours, given)]

    def solve(weights, b):
        blocks = [Rows(m, w) for m, w in zip(jax.tree.map(jnp.asarray, ours), weights, strict=True)]
        return method(blocks, floor).solve(b)

    return solve


def stacked(given, weights, floor):
    dense = [np.eye(SIZE), *(m.toarray() if sparse.issparse(m) else m for m in given)]
    rows = np.vstack([m * w[:, None].astype(float) for m, w in zip(dense, weights, strict=True)])
    norms = abs(rows).sum(axis=0)
    return np.vstack([rows / norms, floor * np.eye(SIZE)]), norms


def error_and_condition(given, weights, floor, b, x):
    """Return the error in `B @ x`, which a stable QR keeps to `eps` times the condition number.

    The normal equations have its square.
    """
    rows, norms = stacked(given, weights, floor)
    q, r = np.linalg.qr(rows)
    expected = q @ linalg.solve_triangular(r, b / norms, trans="T")
    error = np.linalg.norm(rows @ (np.asarray(x, float) * norms) - expected)
    return error / np.linalg.norm(expected), np.linalg.cond(r)


def drawn(given, rng, decades, dtype):
    counts = [SIZE, *(m.shape[0] for m in given)]
    weights = [10 ** rng.uniform(-decades / 2, decades / 2, count) for count in counts]
    weights[0] = np.maximum(weights[0] * (rng.random(SIZE) < 0.7), 10 ** (-decades / 2))
    return [w.astype(dtype) for w in weights], rng.normal(size=SIZE).astype(dtype)


@pytest.mark.usefixtures("always_banded")
@pytest.mark.parametrize(
    ("kind", "path", "dtype"),
    [(kind, "cpu", np.float64) for kind in KINDS]
    + [(kind, "cpu", np.float32) for kind in ("trend", "bound on a maximum")]
    + [(kind, "accelerator", np.float64) for kind in ("uneven", "bound on a maximum")],
)
def test_factor_is_as_accurate_as_a_dense_qr_under_weights_of_any_size(kind, path, dtype):
    rng, eps = np.random.default_rng(0), float(np.finfo(dtype).eps)
    given = matrices(kind, SIZE, rng)
    with jax.enable_x64(dtype == np.float64), code_path(path):
        solve = jax.jit(solver(given, eps / 4))
        for decades in np.array([0, 0.2, 0.5, 0.7, 1]) * (20 if dtype == np.float64 else 6):
            weights, b = drawn(given, rng, decades, dtype)
            x = solve(weights, b)
            error, condition = error_and_condition(given, weights, eps / 4, b, x)
            assert x.dtype == dtype
            assert error < 20 * eps * condition


@pytest.mark.parametrize("path", ["cpu", "accelerator"])
def test_variables_that_only_dense_rows_hold_keep_their_digits(path):
    rng = np.random.default_rng(1)
    given, floor = [differences(SIZE), rng.normal(size=(6, SIZE))], np.finfo(float).eps / 4
    # Six stretches of the chain can each slide freely, so the band alone is singular.
    weights = [np.zeros(SIZE), 1.0 * (np.arange(1, SIZE) % 25 > 0), np.ones(6)]
    b = rng.normal(size=SIZE)
    with code_path(path):
        x = jax.jit(solver(given, floor))(weights, b)
    assert error_and_condition(given, weights, floor, b, x)[0] < 1e-13


def test_a_flat_direction_is_held_by_the_floor_alone():
    floor, rows = 1e-15, Rows(as_ours(differences(SIZE, 2)), jnp.ones(SIZE - 2))

    @jax.jit
    def lengths(diagonal):
        found = factor([Rows(None, diagonal), rows], floor, jnp.array(True))
        return jnp.linalg.norm(floor**2 * found.solve_scaled(jnp.ones(SIZE))) / SIZE**0.5

    assert 0.5 < lengths(jnp.zeros(SIZE)) < 2  # the floor is only four roundings
    assert lengths(jnp.zeros(SIZE).at[:2].set(1)) < 1e-15


@pytest.mark.parametrize("path", ["cpu", "accelerator"])
def test_a_batch_of_factors_passes_through_a_branch_and_solves_each_system(path):
    rng = np.random.default_rng(2)
    given = matrices("shuffled ring with a total", SIZE, rng)
    problems = [drawn(given, rng, 2, float) for _ in range(3)]

    def branching(blocks, floor):
        return jax.lax.cond(blocks[0].weights[0] > 1, *[lambda: qr(blocks, floor)] * 2)

    with code_path(path):
        batch = jax.tree.map(lambda *parts: np.stack(parts), *problems)
        xs = jax.jit(jax.vmap(solver(given, 1e-16, branching)))(*batch)
    for (weights, b), x in zip(problems, xs, strict=True):
        assert error_and_condition(given, weights, 1e-16, b, x)[0] < 1e-12


@pytest.mark.parametrize("method", [qr, lambda *args: factor(*args, jnp.array(True))])
def test_scattered_rows_are_factored_as_dense_ones(method):
    rng = np.random.default_rng(3)
    given = [*matrices("scattered", SIZE, rng), *matrices("diagonal", SIZE, rng)]
    weights, b = drawn(given, rng, 1, float)
    x = jax.jit(solver(given, 1e-16, method))(weights, b)
    assert error_and_condition(given, weights, 1e-16, b, x)[0] < 1e-13


@pytest.mark.parametrize("kind", KINDS[:-2])
def test_work_and_memory_grow_linearly(kind):
    def measured(size):
        ours = list(map(as_ours, matrices(kind, size, np.random.default_rng(0))))
        blocks = [Rows(None, np.ones(size)), *(Rows(m, np.ones(len(m))) for m in ours)]
        found = jax.eval_shape(lambda blocks: qr(blocks, 1e-16), blocks)
        assert isinstance(found, BandedFactor)
        return np.array([newton_work(ours, size), sum(a.size for a in jax.tree.leaves(found))])

    assert np.all(measured(5000) < 10.5 * measured(500))


def test_a_chain_with_a_leaf_in_its_middle_is_ordered_from_an_end():
    size, rng = 1001, np.random.default_rng(4)
    leaf = sparse.coo_array(([1.0, 1.0], ([0, 0], [500, size - 1])), (1, size))
    chain = sparse.hstack([differences(size - 1, 2), sparse.csr_array((size - 3, 1))])
    rows = as_ours(sparse.vstack([chain, leaf], "csr")[:, rng.permutation(size)])
    blocks = [Rows(None, np.ones(size)), Rows(rows, np.ones(len(rows)))]
    assert jax.eval_shape(lambda blocks: qr(blocks, 1e-16), blocks).plan.shape.reach <= 3


def test_work_of_a_dense_matrix_is_cubic():
    matrix = jax.ShapeDtypeStruct((6000, 3000), float)
    assert 3000**3 < newton_work([None, matrix], 3000) < 4 * 3000**3
