"""Programs that are built around a known minimizer, and then disguised.

The multipliers are drawn first, and the linear term is what makes the point stationary. The
disguise adds slack variables, redundant rows and infinite bounds, and then changes the units and
the origin of each variable, the order of the variables, and the units of each row and of the cost.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import uniclass_jax as uc

DIM, SLACKS, ROWS = 5, 2, 8
SIZE = DIM + SLACKS
# The largest change of units, and of origin in units of the problem's own size.
DISGUISES = {64: (1e6, 1e6), 32: (1e3, 1e2)}

# Each kind's term of `u = A @ x - b`, its slope, and how many constraints and kinks hold the point.
KINDS = {
    "linear": (lambda u: 0 * u[0], lambda u: 0 * u, DIM, 0),
    "matrix": (lambda u: u @ u / 2, lambda u: u, 2, 0),
    "squares": (lambda u: u @ u / 2, lambda u: u, 1, 0),
    "kinks": (lambda u: jnp.sum(abs(u)), np.sign, 2, DIM - 2),
    "norm": (jnp.linalg.norm, lambda u: u / np.linalg.norm(u), 2, 0),
    "softplus": (lambda u: jnp.sum(jax.nn.softplus(u)), expit, 2, 0),
}


class Known(NamedTuple):
    """A disguised program, and the map `x = back @ (z - origin)` to the plain one."""

    cost: dict
    domain: dict
    back: np.ndarray
    origin: np.ndarray
    plain: dict


def plain(kind, rng):
    _, slope, held, on_kinks = KINDS[kind]
    x, A, u = rng.normal(size=DIM), rng.normal(size=(ROWS, DIM)), rng.normal(size=ROWS)
    if kind == "matrix":  # singular, so that the constraints must settle the rest
        A[DIM - 1 :] = 0
    y = slope(u)
    u[:on_kinks], y[:on_kinks] = 0, rng.uniform(-0.9, 0.9, on_kinks)
    # One equation, six inequalities, and a lower and an upper bound on each variable.
    E, G = (
        rng.normal(size=(1, DIM)),
        np.vstack([rng.normal(size=(6, DIM)), -np.eye(DIM), np.eye(DIM)]),
    )
    active = np.zeros(len(G), bool)
    active[rng.permutation(6 + DIM)[: held - 1]] = True
    room = np.where(active, 0, rng.uniform(0.1, 3, len(G)))
    room[6:][~active[6:] & (rng.random(2 * DIM) < 0.5)] = np.inf
    multipliers = active * rng.uniform(0.2, 2, len(G))
    nu = rng.normal(size=1)
    data = {"A": A, "b": A @ x - u, "E": E, "e": E @ x, "G": G, "h": G @ x + room}
    return {
        **data,
        "c": -(y @ A + multipliers @ G + nu @ E),
        "x": x,
        "y": y,
        "dual": multipliers,
        "nu": nu,
    }


def draw(kind, seed, bits):
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    p = plain(kind, rng)
    units, far = np.log(DISGUISES[bits]) * rng.random(2)

    def scales(*shape):
        return np.exp(rng.uniform(-units, units, shape))

    def wide(rows):
        return np.pad(rows, [(0, 0), (0, SLACKS)])

    # Two inequalities become equations with a slack. Then come sums and copies of rows.
    G, h, bounds = wide(p["G"][:6]), p["h"][:6], p["h"][6:]
    E = np.vstack([wide(p["E"]), G[:SLACKS] + np.eye(SLACKS, SIZE, DIM)])
    e, G, h = np.r_[p["e"], h[:SLACKS]], G[SLACKS:], h[SLACKS:]
    mix_e, mix_g = rng.integers(0, 2, (1, len(E))), rng.integers(0, 2, (2, len(G)))
    E, e = np.vstack([E, mix_e @ E]), np.r_[e, mix_e @ e]
    G, h = np.vstack([G, mix_g @ G]), np.r_[h, mix_g @ h]
    lower, upper = (
        np.r_[-bounds[:DIM], np.zeros(SLACKS)],
        np.r_[bounds[DIM:], np.full(SLACKS, np.inf)],
    )

    order, scale = rng.permutation(SIZE), scales(SIZE)
    origin = np.exp(far) * rng.normal(size=SIZE) * (rng.random(SIZE) < 0.5) / scale
    back = np.eye(SIZE)[:, order] * scale

    def rows(matrix, limit, weights):
        matrix = matrix @ back
        return weights[:, None] * matrix, weights * (limit + matrix @ origin)

    A, b = rows(wide(p["A"]), p["b"], np.ones(ROWS))
    cost = {"A": A, "b": b, "c": np.pad(p["c"], (0, SLACKS)) @ back, "scale": scales()}
    if kind == "matrix":
        cost = {"P": A.T @ A, "c": cost["c"] - b @ A, "scale": cost["scale"]}
    domain = {
        "box": (lower[order] / scale + origin, upper[order] / scale + origin),
        "equations": rows(E, e, scales(len(e))),
        "inequalities": rows(G, h, scales(len(h))),
    }
    return Known(cost, domain, back[:DIM], origin, p)


@functools.cache
def solver(kind):
    """Return a function that solves a batch of programs through the public interface."""

    def cost(z, p):
        term = z @ p["P"] @ z / 2 if kind == "matrix" else KINDS[kind][0](p["A"] @ z - p["b"])
        return p["scale"] * (term + p["c"] @ z)

    def solve(params, d):
        domains = uc.domains
        parts = (
            domains.Box(*d["box"]),
            domains.Affine(*d["equations"]),
            domains.Polytope(*d["inequalities"]),
        )
        return uc.solve(cost, params, domains.Intersection(*parts))

    return jax.jit(jax.vmap(solve))


def errors(kind, seeds, bits):
    """Return each program's status, and its point's excess cost or violation in the plain units."""
    known = jax.tree.map(lambda *parts: np.stack(parts), *(draw(kind, s, bits) for s in seeds))
    with jax.enable_x64(bits == 64):
        found = solver(kind)(known.cost, known.domain)
    p = known.plain
    x = np.einsum("nij,nj->ni", known.back, np.asarray(found.x, float) - known.origin)

    def cost(x):
        with jax.enable_x64(True):
            terms = jax.vmap(KINDS[kind][0])(np.einsum("nij,nj->ni", p["A"], x) - p["b"])
        return np.asarray(terms) + np.sum(p["c"] * x, axis=1)

    beyond = (
        np.einsum("nij,nj->ni", p["G"], x) - p["h"],
        abs(np.einsum("nij,nj->ni", p["E"], x) - p["e"]),
    )
    return np.asarray(found.status), np.max(np.c_[cost(x) - cost(p["x"]), *beyond], axis=1)
