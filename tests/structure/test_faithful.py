"""A model has the callable's values, or the callable is not read."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.lax import stop_gradient
from jax.nn import logsumexp, relu, softplus
from jax.scipy.special import entr, xlogy

from tests.structure.values import read, some_slow, traced_call, value
from uniclass_jax import structure

DIM = 3
POINTS = 2 * np.random.default_rng(0).normal(size=(4, DIM))
LIMITS = np.array([0.5, np.inf, 1.5])
SQUARE = np.random.default_rng(1).uniform(0.5, 2, size=(DIM, DIM))

# Each is finite with `LIMITS` for `c`.
LIMITED = {
    "relu": lambda x, c: relu(x - c),
    "relu of a floor": lambda x, c: relu(-c - x),
    "relu of rows": lambda x, c: relu(SQUARE @ x - c),
    "relu with a traced slope": lambda x, c: c[0] * relu(x - c),
    "squared hinge": lambda x, c: jnp.maximum(x - c, 0) ** 2,
    "band": lambda x, c: relu(x - c) + relu(-c[::-1] - x),
    "squared band": lambda x, c: (relu(x - c) + relu(-c - x)) ** 2,
    "tube": lambda x, c: relu(abs(x) - c),
    "distance to a clip": lambda x, c: abs(x - jnp.clip(x, -c, c)),
    "squared distance to a clip": lambda x, c: (x - jnp.clip(x, -1, c)) ** 2,
    "clip": lambda x, c: jnp.clip(x, -c, jnp.inf),
    "minimum": lambda x, c: -jnp.minimum(x, c),
    "where": lambda x, c: jnp.where(x > c, x - c, 0),
    "where, squared": lambda x, c: jnp.where(x > c, (x - c) ** 2, 0),
    "Huber": lambda x, c: jnp.where(abs(x) < c, x**2 / 2, c * (abs(x) - c / 2)),
    "Huber by a clip": lambda x, c: (y := jnp.clip(x, -c, c)) * (x - y / 2),
    "maximum of two lines": lambda x, c: jnp.maximum(x - 1, -c - x),
    "maximum of two rows": lambda x, c: jnp.maximum(x[::-1], SQUARE @ x - c),
    "maximum of two rows, swapped": lambda x, c: jnp.maximum(SQUARE @ x - c, x[::-1]),
    "minimum of two rows": lambda x, c: -jnp.minimum(x[::-1], c - x),
    "softplus": lambda x, c: softplus(x - c),
    "exp": lambda x, c: c[0] * jnp.exp(x - c),
    "inverse root": lambda x, c: (c + 9 - x) ** -0.5,
    "logaddexp with a number": lambda x, c: jnp.logaddexp(x, -c),
    "logaddexp of two rows": lambda x, c: jnp.logaddexp(x[::-1], x - c),
    "logaddexp of a limit": lambda x, c: jnp.logaddexp(x - c, 1.0),
    "masked error": lambda x, c: jnp.where(jnp.isfinite(c), abs(x - c), 0),
    "masked square": lambda x, c: jnp.where(jnp.isfinite(c), (x - c) ** 2, 0),
    "masked cosh": lambda x, c: jnp.where(jnp.isfinite(c), jnp.cosh(x - c), 0),
    "masked NaN": lambda x, c: jnp.where(jnp.isfinite(c), abs(x - jnp.sin(c)), 0),
}


def _is_clean(model):
    rows = [t.form.offset for t in model.terms if not isinstance(t, structure.Inequalities)]
    no_nan = [~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(model)]
    return jnp.array(no_nan + [jnp.isfinite(a).all() for a in (model.linear, *rows)]).all()


def _check_values(cost, numbers, traced=True, points=POINTS):
    def facts(numbers):
        model = read(lambda x: cost(x, numbers).sum(), DIM)
        return model.convex, _is_clean(model), jnp.array([value(model, x) for x in points])

    convex, clean, values = traced_call(facts, numbers) if traced else facts(numbers)
    assert convex
    assert clean
    exact = [cost(jnp.asarray(x), numbers).sum() for x in points]
    np.testing.assert_allclose(values, exact, rtol=100 * np.finfo(values.dtype).eps)


@pytest.mark.parametrize("traced", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("name", some_slow(LIMITED, 7))
def test_a_limit_may_be_infinite(name, traced):
    _check_values(LIMITED[name], LIMITS, traced)


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITED)
def test_a_limit_may_be_infinite_in_float32(name, float32):
    _check_values(LIMITED[name], LIMITS.astype(np.float32))


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITED)
def test_derivative_beside_an_infinite_limit(name):
    def modelled(c):
        return value(read(lambda x: LIMITED[name](x, c).sum(), DIM), POINTS[0])

    def exact(c):
        return LIMITED[name](POINTS[0], c).sum()

    slopes = [(exact(LIMITS + h) - exact(LIMITS - h)) / 2e-6 for h in 1e-6 * np.eye(DIM)]
    for derivative in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(derivative(modelled)(LIMITS), slopes, atol=1e-6)


@pytest.mark.parametrize("cost", [lambda x, c: abs(x - c), lambda x, c: relu(x + c) ** 2])
def test_a_cost_that_is_infinite_everywhere_has_an_infinite_constant(cost):
    _check_values(cost, LIMITS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, c: jnp.max(relu(x - c)),
        lambda x, c: jnp.max(x - c),
        lambda x, c: jnp.linalg.norm(relu(x - c)),
        lambda x, c: jnp.sort(x - c)[1:].sum(),
    ],
)
def test_an_infinite_limit_inside_a_maximum_leaves_no_nan(cost):
    def facts(c):
        model = read(lambda x: cost(x, c), DIM)
        return model.convex & _is_clean(model)

    assert traced_call(facts, LIMITS)


@pytest.mark.parametrize("traced", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("function", [lambda u: -entr(u), lambda u: u**1.5, lambda u: -(u**0.5)])
def test_an_entry_that_is_masked_onto_the_edge_is_a_constant(function, traced):
    def cost(x, mask):
        return function(mask * x)

    def inside(mask):
        matrix, scale, offset = read(lambda x: cost(x, mask).sum(), DIM).terms[0].form
        return scale * (1 if matrix is None else matrix.sum(1)) + offset

    mask = np.array([1.0, 0, 2])
    _check_values(cost, mask, traced, abs(POINTS))
    assert ((traced_call(inside, mask) if traced else inside(mask)) > 0).all()


def test_a_jump_to_infinity_is_the_edge_of_a_domain():
    (curve,) = read(lambda x: jnp.where(x > 0, jnp.inf, -x).sum(), DIM).terms
    assert curve.function.domain(curve.numbers) == (None, 0.0)
    with pytest.raises(structure.Unreadable):
        read(lambda x: jnp.where(x > 0, -jnp.inf, -x).sum(), DIM)


@pytest.mark.parametrize(
    "axes", some_slow([(0, 0), (1, 0), (0, 1), (1, 1), (None, 1), (1, None)], 6)
)
@pytest.mark.parametrize("function", [jnp.logaddexp, lambda a, b: -xlogy(b, a)])
@pytest.mark.parametrize("whole", [pytest.param(True, marks=pytest.mark.slow), False])
def test_each_operand_keeps_its_batch_axis_under_vmap(function, axes, whole):
    def cost(x, c):
        other = c.T + 1 if whole else c[0]
        lanes = jax.vmap(function, (axes[0], axes[1] and axes[1] * whole))
        return jnp.tensordot(lanes(c * x, other).T, np.arange(1.0, 4), 1) * np.arange(2.0, 5)

    _check_values(cost, SQUARE, points=abs(POINTS))


def test_the_derivative_of_a_function_is_not_taken_for_the_function():
    def cost(x):
        return jax.vjp(lambda v: jnp.logaddexp(v, 0.0), jnp.ones(DIM))[1](x)[0].sum()

    assert value(read(cost, DIM), POINTS[0]) == pytest.approx(float(cost(POINTS[0])))


@pytest.mark.parametrize(
    ("a", "b"), [(1e-4, 4e-4), (1.0, 1 + 1e-12), (np.array([0, 1e-4, 1]), np.array([0, 4e-4, 1]))]
)
def test_constants_that_print_alike_are_told_apart(a, b):
    with np.printoptions(precision=3, suppress=True):
        model = read(lambda x: relu(x - jnp.asarray(a)).sum() + relu(x - jnp.asarray(b)).sum(), DIM)
    assert value(model, 2 * np.ones(DIM)) == pytest.approx(np.sum(4 * np.ones(DIM) - a - b), 1e-14)


def test_zeros_of_both_signs_are_told_apart():
    def cost(x, _):
        return sum(jnp.copysign(1.5, zero) * x**2 * k for zero, k in ((0.0, 2), (-0.0, 1)))

    _check_values(cost, 0.0, traced=False)


def test_equal_constants_make_one_value():
    def cost(x, _):  # a function of one value only if both differences are the same node
        return (x + np.array([7.0, 8, 9])) * jnp.log(x + np.array([7.0, 8, 9]))

    model = read(lambda x: cost(x, None).sum(), DIM)
    assert model.terms[0].function.domain(model.terms[0].numbers) == (0.0, None)
    _check_values(cost, 0.0, traced=False)


def _largest(x):
    return stop_gradient(jnp.max(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, c: c[0, 0] * jnp.log(jnp.exp((x - _largest(x)) / c[0, 0]).sum()) + _largest(x),
        lambda x, c: logsumexp(z := x - _largest(x)) - z[1],
        lambda x, c: optax.softmax_cross_entropy(c * x, c),
        lambda x, c: jax.vmap(logsumexp, 1)(c * x),
    ],
)
def test_a_shift_that_cancels_is_read(cost):
    _check_values(cost, SQUARE)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: logsumexp(x) + _largest(x),
        lambda x: logsumexp(x - _largest(x)),
        lambda x: logsumexp(x - _largest(x) * np.arange(1.0, 4)) + _largest(x),
        lambda x: logsumexp(x) + relu(x - _largest(x) + 1).sum(),
        lambda x: x @ x - _largest(x),
    ],
)
def test_a_shift_that_stays_is_not_read(cost):
    with pytest.raises(structure.Unreadable) as caught:
        read(cost, DIM)
    assert caught.value.operation == "stop_gradient"


def test_complex_values_are_not_taken_for_real_ones():
    model = read(lambda x: jnp.sum(abs((SQUARE + 1j) @ x) ** 2), DIM)
    np.testing.assert_allclose(value(model, POINTS[0]), sum(abs((SQUARE + 1j) @ POINTS[0]) ** 2))
    with pytest.raises(structure.Unreadable):
        read(lambda x: jnp.sum(jnp.exp(1j * x).imag), DIM)
