"""A model's value, from the definitions of its terms."""

import jax
import jax.numpy as jnp
import pytest

from uniclass_jax import structure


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
    if "softness" not in term._fields:  # a sum of squares
        return term.weight * u**2 / 2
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
