"""What is read from a callable, without solving anything."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import uniclass_jax as uc
from tests.structure import values
from tests.structure.atoms import ATOMS, DIM, LOOK_ALIKES, ROWS
from uniclass_jax import structure

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(ROWS, DIM)), RNG.normal(size=ROWS)


def _may_be_certified(function, weight):
    """Read with traced data and a traced weight, as in a run."""

    def convex(A, b, weight):
        program = jax.make_jaxpr(lambda x: weight * function(x, A @ x - b))(jnp.zeros(DIM))
        model = structure.read(program)
        squares = [term for term in model.terms if isinstance(term, structure.Squares)]
        bowl = model._replace(terms=tuple(squares))
        return model.convex, jax.hessian(lambda z: values.value(bowl, z))(0 * model.linear)

    try:
        signs, quadratic = jax.jit(convex)(A, B, weight)
    except structure.Unreadable:
        return False
    return bool(signs) and np.linalg.eigvalsh(quadratic)[0] > -1e-9


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_a_look_alike_is_not_read_as_convex(name):
    assert not _may_be_certified(LOOK_ALIKES[name], 1.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ATOMS)
def test_the_sign_of_a_traced_weight_decides(name):
    assert _may_be_certified(ATOMS[name][0], 1.5)
    assert not _may_be_certified(ATOMS[name][0], -1.5)


def _explained(cost, domain=None, **settings):
    env = uc.envs.replay(cost, (A[None], B[None]), domain or uc.domains.Ball(DIM))
    return uc.explain(env, uc.Config(uc.learners.UniclassOGD(), **settings))


def _lasso(x, p):
    return jnp.sum((p[0] @ x - p[1]) ** 2) + jnp.sum(abs(x))


def test_explain_says_what_was_found():
    text = _explained(_lasso)
    assert "a quadratic, 4 kinks" in text
    assert "interior-point" in text
    assert "one solve serves" in text
    assert "General path" not in text
    assert "6 kinks" in _explained(uc.costs.absolute_error)
    assert "Newton" in _explained(uc.costs.squared_error)
    assert "exact" in uc.explain(uc.envs.drifting_quadratic(3))


def test_explain_names_what_stood_in_the_way():
    assert "`sin` has no rule" in _explained(lambda x, p: _lasso(x, p) + jnp.sin(x).sum())
    assert "`abs` is not convex" in _explained(lambda x, p: -abs(p[0] @ x).sum())
    assert "Custom" in _explained(_lasso, uc.domains.Custom(DIM, lambda x: x))
    assert 'solver="jaxopt"' in _explained(_lasso, solver="jaxopt")
    assert "unique=True" in _explained(_lasso, solver="jaxopt")
