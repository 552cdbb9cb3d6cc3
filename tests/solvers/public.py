"""The quadratic programs of Maros and Meszaros, posed as a user would."""

import numpy as np

import uniclass_jax as uc


def cost(x, p):
    return 0.5 * x @ p[0] @ x + p[1] @ x


def solve(path):
    """Return the solution, and its error in the cost and in the rows, relative to their terms."""
    d = dict(np.load(path))
    n = len(d["q"])
    A, low, high = d["A"][:-n], d["l"][:-n], d["u"][:-n]
    equal = low == high
    below, above = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    parts = [uc.domains.Box(d["l"][-n:], d["u"][-n:])]
    if equal.any():
        parts.append(uc.domains.Affine(A[equal], high[equal]))
    if (below | above).any():
        rows = np.vstack([A[below], -A[above]])
        parts.append(uc.domains.Polytope(rows, np.r_[high[below], -low[above]]))
    found = uc.solve(cost, (d["P"], d["q"]), uc.domains.Intersection(*parts))
    x = np.asarray(found.x)
    terms = np.array([x @ d["P"] @ x / 2, d["q"] @ x, d["r"]])
    beyond = np.maximum(d["l"] - d["A"] @ x, d["A"] @ x - d["u"])
    violation = np.max(beyond / (1 + abs(d["A"]) @ abs(x)))
    return found, abs(terms.sum() - d["optimum"]) / max(abs(terms).sum(), 1), violation
