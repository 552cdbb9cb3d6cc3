"""Seeded problems with a known minimizer, each variable in a unit and origin of its own.

A problem is drawn in natural units, where its minimizer and its cost's variation are about 1. The
multipliers are drawn with the minimizer, and the data are then made to meet the KKT conditions.
"""

import jax
import jax.numpy as jnp
import numpy as np

import uniclass_jax as uc

ROWS = 16
# Each loss of a residual, and its slope.
LOSSES = {
    "squares": (lambda r: r**2 / 2, lambda r: r),
    "soft": (lambda r: jnp.logaddexp(r, -r), np.tanh),
    "power": (lambda r: abs(r) ** 1.5, lambda r: 1.5 * np.sign(r) * abs(r) ** 0.5),
    "absolute": (abs, np.sign),
}


def draw(seed, loss, dim, digits, boxed):
    """Return the problem as posed, and a function from its points to their excess natural cost."""
    rng, rows = np.random.default_rng(seed), max(ROWS, 2 * dim)
    A, best, r = rng.normal(size=(rows, dim)), rng.normal(size=dim), rng.normal(size=rows)
    A[:, 0] = 1
    slopes = LOSSES[loss][1](r)
    if loss == "absolute":
        r[: dim + 1], slopes[: dim + 1] = 0, rng.uniform(-0.8, 0.8, dim + 1)
    held = boxed & (rng.random(dim) < 0.4) & (np.arange(dim) > 0)
    tilt = -A.T @ slopes + held * rng.uniform(0.5, 2, dim)
    b = A @ best - r

    # Natural points are T @ (z - origin). Half the problems move the features' origins, which the
    # intercept takes up, and the others move the variables' own.
    unit = 10.0 ** rng.uniform(-digits / 2, digits / 2, dim)
    far = rng.choice([-1, 1], dim) * 10.0 ** rng.uniform(0, rng.uniform(0, digits), dim)
    T, origin = np.eye(dim), far * unit * (seed % 2)
    T[0, 1:] = far[1:] * (1 - seed % 2)
    T /= unit
    z = origin + np.linalg.solve(T, best)
    room = unit * np.where(np.arange(dim) > 0, 5, np.inf) * (1 if boxed else np.inf)
    posed = {
        "A": A @ T,
        "b": b + A @ T @ origin,
        "tilt": tilt @ T,
        "origin": origin,
        "scale": 10.0 ** rng.uniform(-3, 3),
        "low": np.where(held, z, z - room),
        "high": z + room,
    }

    def excess(point):
        def natural(u):
            with jax.enable_x64(True):
                return float(np.sum(LOSSES[loss][0](A @ u - b)) + tilt @ u)

        return (natural(T @ (np.asarray(point, float) - origin)) - natural(best)) / rows

    return posed, excess


def solver(loss, dim):
    """Return a compiled function from stacked problems to their targets and certificates."""

    def cost(z, p):
        fit = jnp.sum(LOSSES[loss][0](p["A"] @ z - p["b"]))
        return p["scale"] * (fit + p["tilt"] @ (z - p["origin"]))

    def one(p):
        box = uc.domains.Box(p["low"], p["high"])
        online = uc.Online(uc.learners.UniclassOGD(0.5), box, solver="jaxopt")
        data = {name: p[name] for name in ("A", "b", "tilt", "origin", "scale")}
        info = online.update(online.init(jax.random.key(0)), cost, data)[1]
        return info.target, info.converged

    return jax.jit(lambda problems: jax.lax.map(one, problems))


def outcomes(solve, loss, dim, digits, count):
    """Return each problem's excess cost, and whether it was certified."""
    drawn = [draw(seed, loss, dim, digits, seed % 4 > 1) for seed in range(count)]
    stacked = jax.tree.map(lambda *a: np.stack(a), *(posed for posed, _ in drawn))
    points, certified = jax.device_get(solve(stacked))
    return np.array([excess(z) for (_, excess), z in zip(drawn, points, strict=True)]), certified
