"""The graph of a jaxpr, and the lines that its nodes come from."""

import functools

import jax
import jax.numpy as jnp
import optax
import pytest

import uniclass_jax as uc
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._spellings import respell
from uniclass_jax.structure._trace import graph


def _output(function):
    return graph(jax.make_jaxpr(function)(jnp.zeros(3)), Node("point", (), (3,)), respell)


def _first(x):
    return jnp.linalg.norm(x)


def _second(x):
    return jnp.linalg.norm(x)  # traced already, from another line


@jax.jit
def _inner(x):
    return x**2


def _library(x):
    return optax.huber_loss(x)


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (_second, "return jnp.linalg.norm(x)  # traced already, from another line"),
        (lambda x: _inner(x + 1), "return x**2"),
        (_library, "return optax.huber_loss(x)"),
    ],
)
def test_a_node_knows_the_line_that_the_user_wrote(function, text):
    _output(_first)
    place = _output(function).place
    assert place.startswith(f"{__file__}:")
    assert place.endswith(f": {text}")


def test_a_cost_of_the_package_has_no_line_of_the_user():
    cost = functools.partial(uc.costs.absolute_error, params=(jnp.ones((2, 3)), jnp.ones(2)))
    assert _output(cost).place is None


def test_hypot_is_one_node():
    program = jax.make_jaxpr(lambda x: jnp.hypot(x, 2 * x))(jnp.zeros(3))
    node = graph(program, Node("point", (), (3,)), lambda node: node)
    assert (node.op, len(node.inputs)) == ("hypot", 2)
