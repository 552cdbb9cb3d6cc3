"""A model's value, from the definitions of its terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from uniclass_jax import structure
from uniclass_jax.core import Sparse


def some_slow(cases, every):
    """Leave all but every so many cases to the slow run, as each compiles new operations."""
    slow = pytest.mark.slow
    return [pytest.param(c, marks=[slow] * bool(i % every)) for i, c in enumerate(cases)]


def read(cost, dim):
    return structure.read(jax.make_jaxpr(cost)(jnp.zeros(dim)))


def traced_call(function, numbers):
    """Call with a traced argument, but compile nothing for it alone."""
    return jax.tree.map(lambda a: a[0], jax.vmap(function)(jnp.asarray(numbers, float)[None]))


def _term(term, z):
    matrix, scale, offset = term.form
    u = scale * (z if matrix is None else matrix @ z) + offset
    if isinstance(term, structure.Squares):
        return term.weight * u**2 / 2
    if isinstance(term, structure.Curves):
        return term.weight * term.function(u, term.numbers)
    if isinstance(term, structure.LogSumExps):
        return term.weight * jax.nn.logsumexp(u.reshape(-1, len(term.weight)), axis=0)
    if isinstance(term, structure.Norms):
        return term.weight * jnp.linalg.norm(u.reshape(-1, len(term.weight)), axis=0)
    if isinstance(term, structure.Equations):
        return jnp.where(abs(u) > 1e-9, jnp.inf, 0)
    soft = term.softness > 0
    softness = jnp.where(soft, term.softness, 1)
    if isinstance(term, structure.Kinks):
        y = jnp.clip(jnp.where(soft, u / softness, 1e30 * u), term.low, term.high)
        return y * u - term.softness * y**2 / 2
    return jnp.where(soft, jnp.maximum(u, 0) ** 2 / (2 * softness), jnp.where(u > 1e-9, jnp.inf, 0))


def value(model, z):
    quadratic = 0 if model.quadratic is None else z @ model.quadratic @ z / 2
    terms = sum(_term(term, z).sum() for term in model.terms)
    return model.constant + model.linear @ z + quadratic + terms


def _rows(form):
    """Return the dense matrix and the offsets of a form's values."""
    matrix, scale, offset = form
    matrix = np.eye(scale.shape[1]) if matrix is None else matrix
    matrix = np.asarray(matrix.dense() if isinstance(matrix, Sparse) else matrix)
    return (np.asarray(scale)[..., None] * matrix).reshape(scale.size, -1), np.ravel(offset)


def _is_limit(term):
    hard = isinstance(term, structure.Inequalities) and not np.any(term.softness)
    return hard or isinstance(term, structure.Cones)


def _cuts(term):
    """Return the function that gives linear constraints which a term implies, tight near `z`."""
    matrix, offset = _rows(term.form)
    rows = np.column_stack([matrix, offset])
    if isinstance(term, structure.Curves):
        ends = zip((-1, 1), term.function.domain(term.numbers), strict=True)
        last = np.eye(rows.shape[1])[-1]
        edges = [
            s * (rows - np.outer(np.clip(e, -1e9, 1e9) + 0 * offset, last))
            for s, e in ends
            if e is not None
        ]
        edges = np.vstack([rows[:0], *edges]) + 1e-6 * last
        return lambda z: edges
    if not isinstance(term, structure.Cones):
        return lambda z: rows[offset > -np.inf]
    t, s, *v = rows.reshape(-1, term.weight.shape[1], rows.shape[1])
    low, high = term.function.domain(term.numbers)
    low, high = -30 if low is None else np.maximum(low, -30), 1e2 if high is None else high
    tangent = jax.jit(lambda r: jax.jvp(lambda r: term.function(r, term.numbers), [r], [r**0]))

    def cuts(z):
        ratio = np.array(v) @ z / np.maximum(s @ z, 1e-9)
        ratio = np.clip(ratio, low + 1e-4, np.minimum(high, 1e2 if np.all(low == 0) else 9) - 1e-4)
        heights, slopes = (np.asarray(term.weight * part)[..., None] for part in tangent(ratio))
        return np.vstack([(heights * s + slopes * (v - ratio[..., None] * s)).sum(0) - t, -s])

    return cuts


def least_value(model, x):
    """Return the least value of a model over its added variables, by Kelley's cutting planes."""
    cutters = [_cuts(t) for t in model.terms if _is_limit(t) or isinstance(t, structure.Curves)]
    rest = model._replace(terms=tuple(term for term in model.terms if not _is_limit(term)))
    objective = jax.jit(jax.value_and_grad(lambda z: value(rest, z)))
    z = np.concatenate([x, np.ones(len(model.linear) - len(x))])
    bounds = [*zip(x, x, strict=True), *[(-99, 99)] * (len(z) - len(x)), (-1e6, None)]
    rows, last = np.zeros((0, len(z) + 2)), -1e6
    for _ in range(200):
        inner = z + 1e-9 * (np.arange(len(z)) >= len(x))
        height, slope = map(np.asarray, objective(inner))
        new = [np.insert(cuts(np.append(z, 1)), -1, 0, axis=1) for cuts in cutters]
        if is_finite := np.isfinite([height, *slope]).all():
            new.append([*slope, -1, height - slope @ inner])
        new = np.vstack(new)
        if is_finite and np.max(new @ [*z, last, 1]) < 1e-7:
            return height
        rows = np.vstack([rows, new])
        *z, last = linprog(np.eye(len(z) + 1)[-1], rows[:, :-1], -rows[:, -1], bounds=bounds).x
        z = np.array(z)
    raise AssertionError("the cuts did not close in")
