"""Atoms inside atoms, in the spellings that people use, each again in cvxpy's terms.

All take the point `x`, of 4 entries, and `u = A @ x - b`, of 6.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.nn import logsumexp, relu, softplus
from jax.numpy import exp, inf, log, sqrt
from jax.numpy.linalg import norm
from jax.scipy.special import entr, kl_div, rel_entr, xlog1py, xlogy

_MIX = np.random.default_rng(1).normal(size=(4, 6))
_GRAM = _MIX.T @ _MIX  # of rank 4
_SEGMENTS = np.array([2, 0, 2, 1, 2, 0])
_MASK = np.array([True, False, True, True, False, True])
_W, _Q = np.array([0.5, 0, 2, 1, 0.3, 1]), np.array([0.1, 0.2, 0.3, 0.4])
_COUNTS = np.array([2.0, 0, 1, 3])


def _norms(u):
    return norm(u.reshape(3, 2), axis=1)


def _twins(u):
    return cp.norm(cp.reshape(u, (3, 2), order="C"), axis=1)


def _by_segments(twin, u):
    return cp.hstack([twin(u[np.flatnonzero(k == _SEGMENTS)]) for k in range(3)])


def _huber(d):
    return jnp.where(d < 1.5, d**2, 3 * d - 2.25)


def _twin(function, twin):
    """For a function of `u` alone."""
    return lambda x, u: function(u), lambda x, u: twin(u)


# These are convex everywhere.
NESTED = {
    name: _twin(*pair)
    for name, pair in {
        "hinge of norms": (
            lambda u: relu(_norms(u) - 1).sum(),
            lambda u: cp.sum(cp.pos(_twins(u) - 1)),
        ),
        "squared hinge of a norm": (
            lambda u: jnp.maximum(norm(u) - 2, 0) ** 2,
            lambda u: cp.pos(cp.norm(u) - 2) ** 2,
        ),
        "largest norm": (lambda u: _norms(u).max(), lambda u: cp.max(_twins(u))),
        "two largest norms": (
            lambda u: jax.lax.top_k(_norms(u), 2)[0].sum(),
            lambda u: cp.sum_largest(_twins(u), 2),
        ),
        "logsumexp of norms": (lambda u: logsumexp(_norms(u)), lambda u: cp.log_sum_exp(_twins(u))),
        "Huber of norms": (
            lambda u: _huber(_norms(u)).sum(),
            lambda u: cp.sum(cp.huber(_twins(u), 1.5)),
        ),
        "optax's Huber of norms": (
            lambda u: optax.huber_loss(_norms(u)).sum(),
            lambda u: cp.sum(cp.huber(_twins(u))) / 2,
        ),
        "squared sum of norms": (lambda u: _norms(u).sum() ** 2, lambda u: cp.sum(_twins(u)) ** 2),
        "cubed norm": (lambda u: norm(u / 3) ** 3, lambda u: cp.norm(u / 3) ** 3),
        "squares to 0.75": (lambda u: (u @ u) ** 0.75, lambda u: cp.norm(u) ** 1.5),
        "softplus of a norm": (
            lambda u: softplus(norm(u) - 2),
            lambda u: cp.logistic(cp.norm(u) - 2),
        ),
        "clamped root": (
            lambda u: sqrt(jnp.maximum(jnp.sum(u * u), 4.0)),
            lambda u: cp.maximum(cp.norm(u), 2),
        ),
        "3-norm": (lambda u: norm(u, 3), lambda u: cp.pnorm(u, 3)),
        "1.5-norm": (lambda u: norm(u, 1.5), lambda u: cp.pnorm(u, 1.5)),
        "4-norm": (lambda u: jnp.mean(u**4) ** 0.25, lambda u: cp.pnorm(u, 4) / 6**0.25),
        "3-norm of norms": (lambda u: norm(_norms(u), 3), lambda u: cp.pnorm(_twins(u), 3)),
        "abs to 1.5": (lambda u: jnp.sum(abs(u) ** 1.5), lambda u: cp.sum(cp.abs(u) ** 1.5)),
        "a square to 0.75": (lambda u: jnp.sum((u**2) ** 0.75), lambda u: cp.sum(cp.abs(u) ** 1.5)),
        "abs to 2.5": (lambda u: jnp.mean(abs(u) ** 2.5), lambda u: cp.sum(cp.abs(u) ** 2.5) / 6),
        "cubed hinge": (lambda u: jnp.mean(relu(u) ** 3), lambda u: cp.sum(cp.pos(u) ** 3) / 6),
        "hypot": (lambda u: jnp.hypot(u[::2], u[1::2]).sum(), lambda u: cp.sum(_twins(u))),
        "weighted norm": (
            lambda u: sqrt(1 + jnp.sum(_W * u * u)),
            lambda u: cp.norm(cp.hstack([1, cp.multiply(_W**0.5, u)])),
        ),
        "norms of segments": (
            lambda u: sqrt(jax.ops.segment_sum(u**2, _SEGMENTS, 3)).sum(),
            lambda u: cp.sum(_by_segments(cp.norm, u)),
        ),
        "maxima of segments": (
            lambda u: jax.ops.segment_max(abs(u), _SEGMENTS, 3).sum(),
            lambda u: cp.sum(_by_segments(cp.norm_inf, u)),
        ),
        "minima of segments": (
            lambda u: -jax.ops.segment_min(u, _SEGMENTS, 3).sum(),
            lambda u: -cp.sum(_by_segments(cp.min, u)),
        ),
        "std": (jnp.std, lambda u: cp.norm(u - cp.mean(u)) / 6**0.5),
        "downside deviation": (
            lambda u: sqrt(jnp.mean(jnp.minimum(u, 0) ** 2)),
            lambda u: cp.norm(cp.neg(u)) / 6**0.5,
        ),
        "root of a form": (lambda u: sqrt(u @ _GRAM @ u), lambda u: cp.norm(_MIX @ u)),
        "hinge of a form": (
            lambda u: relu(jnp.einsum("i,ij,j", u, _GRAM, u) / 9 - 1),
            lambda u: cp.pos(cp.sum_squares(_MIX @ u) / 9 - 1),
        ),
        "largest of written-out forms": (
            lambda u: jnp.max(u[:3] ** 2 + u[:3] * u[3:] + u[3:] ** 2),
            lambda u: cp.max(cp.square(u[:3] + u[3:] / 2) + 0.75 * cp.square(u[3:])),
        ),
        "largest sum of squares": (
            lambda u: jnp.sum(u.reshape(3, 2) ** 2, axis=1).max(),
            lambda u: cp.max(_twins(u) ** 2),
        ),
        "largest Huber": (lambda u: _huber(abs(u)).max(), lambda u: cp.max(cp.huber(u, 1.5))),
        "largest elastic net": (
            lambda u: jnp.max(u**2 + abs(u)),
            lambda u: cp.max(u**2 + cp.abs(u)),
        ),
        "hinge of a logistic loss": (
            lambda u: relu(softplus(u).sum() - 4),
            lambda u: cp.pos(cp.sum(cp.logistic(u)) - 4),
        ),
        "hinge of logsumexp": (
            lambda u: relu(logsumexp(u.reshape(3, 2), axis=1)).sum(),
            lambda u: cp.sum(cp.pos(cp.log_sum_exp(cp.reshape(u, (3, 2), order="C"), axis=1))),
        ),
        "hinge of CVaR": (
            lambda u: relu(jnp.sort(u)[-2:].mean() - 0.5),
            lambda u: cp.pos(cp.sum_largest(u, 2) / 2 - 0.5),
        ),
        "drawdown": (
            lambda u: jnp.mean(jax.lax.cummax(u) - u),
            lambda u: cp.mean(cp.cummax(u) - u),
        ),
        "lowest to come": (
            lambda u: -jax.lax.cummin(u, reverse=True).mean(),
            lambda u: cp.mean(cp.cummax(-u[::-1])),
        ),
        "masked maximum": (
            lambda u: jnp.max(abs(u), where=_MASK, initial=-inf),
            lambda u: cp.norm_inf(u[_MASK]),
        ),
        "masked logsumexp": (
            lambda u: logsumexp(u, where=_MASK),
            lambda u: cp.log_sum_exp(u[_MASK]),
        ),
        "masked logsumexp in a hinge": (
            lambda u: relu(logsumexp(jnp.where(_MASK, u, -inf))),
            lambda u: cp.pos(cp.log_sum_exp(u[_MASK])),
        ),
        "weighted logsumexp": (
            lambda u: logsumexp(u, b=_W),
            lambda u: cp.log_sum_exp(u[_W > 0] + np.log(_W[_W > 0])),
        ),
        "log1p of exponentials": (
            lambda u: jnp.log1p(exp(u).sum()),
            lambda u: cp.log_sum_exp(cp.hstack([0, u])),
        ),
        "Cox": (
            lambda u: jnp.mean(jax.lax.cumlogsumexp(u, reverse=True) - u),
            lambda u: sum(cp.log_sum_exp(u[i:]) - u[i] for i in range(6)) / 6,
        ),
        "logaddexp of sizes": (
            lambda u: jnp.logaddexp(abs(u[0]), norm(u[1:])),
            lambda u: cp.log_sum_exp(cp.hstack([cp.abs(u[0]), cp.norm(u[1:])])),
        ),
    }.items()
}

# These are convex for `x >= 0`, and most of them only there.
ON_THE_ORTHANT = {
    "cube": (lambda x, u: jnp.sum(x**3), lambda x, u: cp.sum(x**3)),
    "signed square": (lambda x, u: x @ abs(x), lambda x, u: cp.sum_squares(x)),
    "inverse": (lambda x, u: jnp.sum(_Q / x) / 9, lambda x, u: _Q @ cp.inv_pos(x) / 9),
    "largest inverse": (
        lambda x, u: jnp.max(1 / (x + _Q)),
        lambda x, u: cp.max(cp.inv_pos(x + _Q)),
    ),
    "queue": (
        lambda x, u: jnp.sum(x / (1.1 + _Q - x)),
        lambda x, u: (1.1 + _Q) @ cp.inv_pos(1.1 + _Q - x) - 4,
    ),
    "squares over a value": (
        lambda x, u: u @ u / (x[0] + 1),
        lambda x, u: cp.quad_over_lin(u, x[0] + 1),
    ),
    "each square over a value": (
        lambda x, u: jnp.sum(u[:2] ** 2 / (x[:2] + 0.5)),
        lambda x, u: sum(cp.quad_over_lin(u[i], x[i] + 0.5) for i in range(2)),
    ),
    "a form over a root": (
        lambda x, u: u @ _GRAM @ u / (9 + sqrt(x[1])),
        lambda x, u: cp.quad_over_lin(_MIX @ u, 9 + cp.sqrt(x[1])),
    ),
    "geometric mean": (lambda x, u: -(jnp.prod(x) ** 0.25), lambda x, u: -cp.geo_mean(x)),
    "geometric mean by logs": (
        lambda x, u: -exp(_Q @ log(x)),
        lambda x, u: -cp.geo_mean(x, [1, 2, 3, 4]),
    ),
    "root of a product": (
        lambda x, u: -sqrt(x[0] * (x[1] + x[2])),
        lambda x, u: -cp.geo_mean(cp.hstack([x[0], x[1] + x[2]])),
    ),
    "Cobb-Douglas": (
        lambda x, u: -2 * x[0] ** 0.25 * x[3] ** 0.5,
        lambda x, u: -2 * cp.geo_mean(cp.hstack([x[0], x[3], 1]), [1, 2, 1]),
    ),
    "inverse product": (
        lambda x, u: 1 / ((x[0] + 1) * (x[1] + 0.5)),
        lambda x, u: cp.inv_prod(cp.hstack([x[0] + 1, x[1] + 0.5])),
    ),
    "log of a product": (
        lambda x, u: -log(jnp.prod(x + _Q)),
        lambda x, u: -cp.sum(cp.log(x + _Q)),
    ),
    "square times an inverse": (
        lambda x, u: u[0] ** 2 * (2 / (x[0] + 1)),
        lambda x, u: 2 * cp.quad_over_lin(u[0], x[0] + 1),
    ),
    "harmonic mean": (
        lambda x, u: -4 / jnp.sum(1 / (x + _Q)),
        lambda x, u: -cp.harmonic_mean(x + _Q),
    ),
    "squared sum of roots": (lambda x, u: -(sqrt(x).sum() ** 2), lambda x, u: -cp.pnorm(x, 0.5)),
    "smallest log": (lambda x, u: -jnp.min(log(x + _Q)), lambda x, u: -cp.min(cp.log(x + _Q))),
    "log of a minimum": (lambda x, u: -log(jnp.min(x + _Q)), lambda x, u: -cp.log(cp.min(x + _Q))),
    "hinge of an entropy": (
        lambda x, u: relu(1.5 - entr(x).sum()),
        lambda x, u: cp.pos(1.5 - cp.sum(cp.entr(x))),
    ),
    "guarded entropy": (
        lambda x, u: jnp.where(x > 0, x * log(jnp.where(x > 0, x, 1)), 0).sum(),
        lambda x, u: -cp.sum(cp.entr(x)),
    ),
    "rel_entr to data": (
        lambda x, u: rel_entr(x, _Q).sum(),
        lambda x, u: cp.sum(cp.rel_entr(x, _Q)),
    ),
    "kl_div from counts": (
        lambda x, u: kl_div(_COUNTS, x + _Q).sum(),
        lambda x, u: cp.sum(cp.kl_div(_COUNTS, x + _Q)),
    ),
    "xlog1py": (lambda x, u: -xlog1py(_COUNTS, x).sum(), lambda x, u: -_COUNTS @ cp.log1p(x)),
    "kl_div of two values": (
        lambda x, u: kl_div(x[:2], x[2:] + 0.1).sum(),
        lambda x, u: cp.sum(cp.kl_div(x[:2], x[2:] + 0.1)),
    ),
    "Jensen-Shannon": (
        lambda x, u: jnp.sum(rel_entr(x, m := (x + _Q) / 2) + rel_entr(_Q, m)),
        lambda x, u: cp.sum(cp.rel_entr(x, (x + _Q) / 2) + cp.rel_entr(_Q, (x + _Q) / 2)),
    ),
    "rel_entr to the mean": (
        lambda x, u: rel_entr(x, x.mean()).sum(),
        lambda x, u: cp.sum(cp.rel_entr(x, cp.mean(x))),
    ),
    "xlogy of a ratio": (
        lambda x, u: xlogy(x[:2], x[:2] / (x[2:] + 0.1)).sum(),
        lambda x, u: cp.sum(cp.rel_entr(x[:2], x[2:] + 0.1)),
    ),
    "difference of xlogy": (
        lambda x, u: xlogy(x, x).sum() - xlogy(x, x[::-1] + _Q).sum(),
        lambda x, u: cp.sum(cp.rel_entr(x, x[::-1] + _Q)),
    ),
    "capacity": (
        lambda x, u: -jnp.sum((s := x[:2] + 0.1) * jnp.log1p(x[2:] / (0.5 * s))),
        lambda x, u: cp.sum(cp.rel_entr(x[:2] + 0.1, x[:2] + 0.1 + 2 * x[2:])),
    ),
}

# Each is a small step from one of the above, and is not convex for `-1 <= x <= 1`.
NESTED_LOOK_ALIKES = {
    "distance from a sphere": lambda x, u: abs(norm(x) - 0.5),
    "squared distance from a sphere": lambda x, u: (norm(x) - 0.5) ** 2,
    "hinge inside a sphere": lambda x, u: relu(0.5 - norm(x)),
    "smallest norm": lambda x, u: _norms(u).min(),
    "middle norm": lambda x, u: jnp.sort(_norms(u))[1],
    "difference of norms in a hinge": lambda x, u: relu(norm(u) - 5 * norm(x)),
    "log of a norm": lambda x, u: jnp.log1p(norm(x)),
    "squared maximum": lambda x, u: jnp.max(x) ** 2,
    "squared logsumexp": lambda x, u: (logsumexp(x) - 1.5) ** 2,
    "norm of logs": lambda x, u: norm(log(x + 1.01)),
    "half norm": lambda x, u: norm(x, 0.5),
    "3-norm without abs": lambda x, u: jnp.cbrt(jnp.sum(x**3)),
    "squares to 0.4": lambda x, u: (x @ x) ** 0.4,
    "power outside a sphere": lambda x, u: (norm(x) - 0.5) ** 1.5,
    "root of a saddle": lambda x, u: sqrt(2 + x[0] ** 2 + 3 * x[0] * x[1] + x[1] ** 2),
    "root of a difference": lambda x, u: sqrt(2 + x[0] ** 2 - x[1] ** 2),
    "hinge of a saddle": lambda x, u: relu(x[0] * x[1] + 0.5),
    "root of a product": lambda x, u: -sqrt(x[0] * x[1]),
    "product of roots": lambda x, u: -jnp.prod((x + 1) ** 0.5),
    "convex geometric mean": lambda x, u: jnp.prod(x + 1) ** 0.25,
    "inverse across its pole": lambda x, u: 1 / x[0],
    "square over any value": lambda x, u: u[0] ** 2 / x[0],
    "square over a norm": lambda x, u: u[0] ** 2 / (1 + norm(x)),
    "ratio of lines": lambda x, u: x[0] / (x[1] + 1.1),
    "value times a log": lambda x, u: -(x[0] + 1) * log(x[1] + 1.1),
    "ratio entropy of either sign": lambda x, u: xlogy(x[0], x[0] / x[1]),
    "entropy that is 0 below 0": lambda x, u: jnp.where(x > 0, x * log(abs(x)), 0).sum(),
    "entropy with a pit": lambda x, u: jnp.where((v := x + 1) > 0, v * log(v), -1).sum(),
    "log that is 0 at 0": lambda x, u: jnp.where((v := x + 1) > 0, -log(v), 0).sum(),
    "running minimum": lambda x, u: jax.lax.cummin(x).sum(),
    "signed logsumexp": lambda x, u: logsumexp(x[:2], b=np.array([9, -1.0])),
}
