"""The matrices of affine maps, against JAX's own Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from tests.structure.values import some_slow
from uniclass_jax.core import Sparse
from uniclass_jax.structure import _linear
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._spellings import respell
from uniclass_jax.structure._trace import graph

N = 48
RNG = np.random.default_rng(0)
PICKS, ORDER = RNG.integers(N, size=N), RNG.permutation(N)
INCIDENCE = np.eye(N)[PICKS] - np.eye(N)[ORDER]
TURN = np.array([[0.9, 0.2], [-0.1, 0.8]])


def _rollout(x, p, **settings):
    def step(s, inputs):
        s = (p[:4].reshape(2, 2) / 4) @ s + inputs[0] * jnp.array([0.0, inputs[1]])
        return s, s[0] - inputs[0]

    last, seen = lax.scan(step, p[4:6], (x, p), **settings)
    return seen + last[1]


def _counted(x, p):
    def step(i, carry):
        s, previous, out = carry
        return TURN @ s + x[i] * jnp.asarray(p)[i], x[i], out.at[i].set(s[1] + x[i] - previous)

    return lax.fori_loop(0, N, step, (x[:2], 0.0, jnp.zeros(N)))[2]


def _index(p):
    return jnp.argsort(p)


# Each takes and gives N values, and may read N numbers.
MAPS = {
    "diff": lambda x, p: jnp.pad(jnp.diff(x, 2), 1, constant_values=p[0]),
    "roll": lambda x, p: jnp.roll(x, 5) - 2 * x[::-1],
    "join": lambda x, p: jnp.concatenate([x[1::2], p[:4], -x[:20]]),
    "gather": lambda x, p: x[PICKS] + jnp.take(x, PICKS + 9, fill_value=0.0),
    "set": lambda x, p: x.at[ORDER[:9]].set(3 * x[:9]).at[PICKS].add(p * x),
    "segments": lambda x, p: jax.ops.segment_sum(x, PICKS, N),
    "transpose": lambda x, p: x.reshape(2, 4, 6).transpose(2, 0, 1).ravel(),
    "scale": lambda x, p: p * x - x / (2 + p**2) + p,
    "mask": lambda x, p: jnp.where(PICKS > 20, x, jnp.where(p > 0, 0.0, x[ORDER])),
    "sums": lambda x, p: (x.reshape(6, 8).sum(0) + (p * x).reshape(6, 8).sum(1)[:, None]).ravel(),
    "arrow": lambda x, p: (p * x + x[0]).at[3].set(p @ x),
    "incidence": lambda x, p: INCIDENCE @ x + x @ INCIDENCE,
    "thin": lambda x, p: x.at[:2].set(jnp.stack([p, p**2]) @ x),
    "einsum": lambda x, p: jnp.einsum(
        "bij,kbj->kib", p[:12].reshape(3, 2, 2), x.reshape(8, 3, 2)
    ).ravel(),
    "right": lambda x, p: (x.reshape(16, 3) @ p[:9].reshape(3, 3)).ravel(),
    "convolve": lambda x, p: jnp.convolve(x, p[:3], "same") + jnp.convolve(p, x[:4], "same"),
    "image": lambda x, p: jax.scipy.signal.convolve2d(x.reshape(6, 8), TURN, "same").ravel(),
    "cumsum": lambda x, p: lax.cumsum((p * x).reshape(8, 6), 1, reverse=True).ravel(),
    "picked at run time": lambda x, p: x.reshape(8, 6)[:, _index(p[:6])].ravel(),
    "placed at run time": lambda x, p: lax.dynamic_update_slice(
        x.at[_index(p)[:3]].add(x[:3]), lax.dynamic_slice(x, [p.argmax()], [4]), [p.argmin()]
    ),
    "solve": lambda x, p: jnp.linalg.solve(
        5 * np.eye(4) + p[:16].reshape(4, 4), x.reshape(4, 12)
    ).ravel(),
    "triangle": lambda x, p: jax.scipy.linalg.solve_triangular(
        5 * np.eye(6) + p[:36].reshape(6, 6), x.reshape(6, 8)
    ).ravel(),
    "complex": lambda x, p: ((p + 2j) * (x + 1j * x[::-1]).conj() / (1j + p))[PICKS].imag,
    "fft": lambda x, p: jnp.fft.irfft(jnp.fft.rfft(x) * (1j * p[:25])) + jnp.fft.fft(x).real,
    "scan": _rollout,
    "reverse scan": lambda x, p: _rollout(x, p, reverse=True),
    "fori_loop": _counted,
    "bcoo": lambda x, p: sparse.BCOO((p, np.stack([PICKS, ORDER], 1)), shape=(N, N)) @ x,
    "bcsr": lambda x, p: sparse.BCSR((p, ORDER, np.r_[0, np.sort(PICKS[1:]), N]), shape=(N, N)) @ x,
}  # fmt: skip


def _read(function, size=N):
    point = Node("point", (), (size,))
    program = jax.make_jaxpr(function)(jnp.zeros(size))
    with jax.ensure_compile_time_eval():
        node = graph(program, point, respell)
        assert _linear.behind(node) == [point]
        offset, (matrix,) = _linear.coefficients(node, [point], [point])
    return offset, matrix


def _check(function, seed):
    numbers = np.random.default_rng(seed).normal(size=(2, N))

    def both(p):
        offset, matrix = _read(lambda x: function(x, p))
        zero = jnp.zeros(N)
        return (offset, matrix.dense()), (function(zero, p), jax.jacfwd(function)(zero, p))

    found, right = jax.jit(jax.vmap(both))(numbers)
    known = _read(lambda x: function(x, numbers[0]))
    assert isinstance(known[1].values, np.ndarray)
    for ours, alone, theirs in zip(found, (known[0], known[1].dense()), right, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
        np.testing.assert_allclose(alone, theirs[0], atol=1e-10)


@pytest.mark.parametrize("name", some_slow(list(MAPS), 6))
def test_a_map_has_its_jacobian(name):
    _check(MAPS[name], 0)


def _composition(seed):
    a, b, c = np.random.default_rng(seed).choice(list(MAPS.values()), 3)
    return lambda x, p: a(b(x, p), p[::-1]) - c(x, p)


@pytest.mark.parametrize("seed", some_slow(range(5), 5))
def test_a_random_composition_has_its_jacobian(seed):
    _check(_composition(seed), seed)


def test_coefficients_have_derivatives():
    def function(x, p):
        return MAPS["arrow"](MAPS["scale"](x, p), p)

    weights, p = RNG.normal(size=(N, N)), RNG.normal(size=N)
    ours = jax.grad(lambda p: jnp.sum(weights * _read(lambda x: function(x, p))[1].dense()))
    theirs = jax.grad(lambda p: jnp.sum(weights * jax.jacfwd(function)(jnp.zeros(N), p)))
    np.testing.assert_allclose(jax.jit(ours)(p), jax.jit(theirs)(p), atol=1e-10)


@pytest.mark.parametrize(
    ("name", "entries"),
    [("scale", N), ("arrow", 3 * N - 3), ("einsum", 2 * N), ("picked at run time", 6 * N)],
)
def test_traced_numbers_keep_the_pattern_tight(name, entries):
    matrix = jax.eval_shape(lambda p: _read(lambda x: MAPS[name](x, p))[1], np.ones(N))
    assert isinstance(matrix, Sparse)
    assert matrix.values.shape == (entries,)


def test_a_masked_row_of_nan_spoils_no_other():
    rows = RNG.normal(size=(3, N))
    rows[1] = np.nan
    offset, matrix = jax.jit(lambda rows: _read(lambda x: rows @ x))(rows)
    np.testing.assert_array_equal(matrix.dense()[::2], rows[::2])
    assert np.isnan(offset).tolist() == [False, True, False]
