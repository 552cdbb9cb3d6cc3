"""Proofs of convexity, against the callable's own values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf, erfc, xlogy

from tests.structure.formulas import FORMULAS, NOT_CONVEX, C
from tests.structure.values import read, some_slow, traced_call, value
from uniclass_jax import structure
from uniclass_jax.structure._convexity import Interval
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._smooth import prove
from uniclass_jax.structure._spellings import respell
from uniclass_jax.structure._trace import graph

SIZE = 64


def _derivatives(function, u):
    def slope(u):
        return jax.jvp(function, (u,), (jnp.ones_like(u),))[1]

    return function(u), *jax.jvp(slope, (u,), (jnp.ones_like(u),))


def _within(low, high, reach):
    low, high = (
        np.maximum(low, np.minimum(high, 0) - reach),
        np.minimum(high, np.maximum(low, 0) + reach),
    )
    return jnp.asarray(np.linspace(low, high, SIZE + 2)[1:-1], float)


def _proof(function, u=None):
    """Return what is proved of an elementwise function of `SIZE` entries."""
    point = Node("point", (), (SIZE,))
    program = jax.make_jaxpr(function)(jnp.zeros(SIZE))
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        return prove(graph(program, point, respell), point, u or Interval())


def _ends(function, numbers):
    low, high = function.domain(numbers)
    return jnp.max(-np.inf if low is None else low), jnp.min(np.inf if high is None else high)


@pytest.mark.parametrize("traced", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("name", some_slow(FORMULAS, 10))
def test_formula_is_read_with_its_values_and_its_domain(name, traced):
    formula, domain = FORMULAS[name]
    x = _within(*domain, reach=2)

    def facts(c):
        model = read(lambda x: formula(x, c).sum(), SIZE)
        curve = model.terms[0]
        matrix, scale, offset = curve.form
        ends = jnp.stack(_ends(curve.function, curve.numbers)) - offset[0, 0]
        ends /= scale[0, 0] * (1 if matrix is None else matrix[0, 0])
        return model.convex, value(model, x), jnp.sort(ends)

    convex, total, ends = traced_call(facts, C) if traced else facts(C)
    assert convex
    assert float(total) == pytest.approx(float(formula(x, C).sum()), rel=1e-10)
    np.testing.assert_allclose(ends, domain, atol=1e-12)


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_look_alike_is_left_to_the_general_path(name):
    for sign in (1, -1):

        def convex(c, sign=sign):
            return read(lambda x: sign * NOT_CONVEX[name](x, c).sum(), SIZE).convex

        with pytest.raises(structure.Unreadable):
            traced_call(convex, C)


@pytest.mark.parametrize(
    ("formula", "domain"),
    [
        (jax.nn.softplus, (None, None)),
        (jnp.log, (0.0, None)),
        (lambda u: u**1.5, (0.0, None)),
        (lambda u: jnp.log1p(-u), (None, 1.0)),
    ],
)
def test_an_unlimited_side_is_none(formula, domain):
    proof = _proof(formula)
    assert proof.function.domain(proof.numbers) == domain


@pytest.mark.parametrize(
    ("name", "interval", "convex"),
    [
        ("cube", (0.0, np.inf), True),
        ("cube", (-np.inf, 0.0), False),
        ("any power", (0.0, 1.0), False),
        ("c / u", (0.0, 1.0), True),
        ("c / u", (-1.0, 0.0), False),
        ("1 / u²", (-1.0, 0.0), True),
        ("exp(1 / u)", (0.0, np.inf), True),
        ("queue", (0.0, C), True),
        ("erf", (0.0, np.inf), False),
    ],
)
def test_an_interval_of_u_settles_signs(name, interval, convex):
    proof = _proof(lambda u: NOT_CONVEX[name](u, C), Interval(*interval))
    assert (proof.convex, proof.concave) == (convex, not convex)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "places"),
    [
        ("u log(u / c)", [1e-30, 1e30]),
        ("log cosh", [-30, 0, 30]),
        ("log(exp + exp)", [-30, 30]),
        ("Bernoulli cumulant", [-80, 80]),
        ("log(1 - 1 / (1 + exp))", [-80, 80]),
        ("log softplus", [-80, -6, -5, 1e6]),
        ("cloglog", [-80, -6, -5, 4]),
        ("probit by erf", [-1e4, -300, -12, -9, 0, 10]),
    ],
)
def test_curvature_survives_far_out_in_float32(name, places):
    def curvature(places):
        proof = _proof(lambda u: FORMULAS[name][0](u, C))
        u = jnp.resize(jnp.array(places, float), SIZE)
        assert np.isfinite(_derivatives(lambda u: proof.function(u, ()), 5 * u)).all()
        return _derivatives(lambda u: proof.function(u, ()), u)[2]

    exact = curvature(places)
    with jax.enable_x64(False):
        np.testing.assert_allclose(curvature(places), exact, rtol=1e-2)
    assert (exact > 0).all()


@pytest.mark.parametrize(
    ("formula", "u"),
    [
        (lambda u, c: -xlogy(c, u), -1.0),
        (lambda u, c: -xlogy(c, u), 0.0),
        (lambda u, c: xlogy(c, c / u), 0.0),
        (lambda u, c: jnp.sqrt(c / u), -1.0),
        (lambda u, c: jnp.log(1 - c + c * jnp.exp(u)), 1e3),
        (lambda u, c: jnp.log(c + (1 - c) * jnp.exp(u)), -1e3),
        (lambda u, c: jnp.exp(u + c * jnp.exp(-u)), -1e3),
        (lambda u, c: u * jnp.log1p(c * u), -1e3),
        (lambda u, c: c * u * jnp.log(u), 1e-200),
    ],
)
def test_a_coefficient_of_zero_leaves_finite_derivatives(formula, u):
    def facts(c):
        model = read(lambda x: formula(x, c).sum(), SIZE)
        (curve,) = model.terms
        found = _derivatives(lambda u: curve.function(u, curve.numbers), jnp.full((1, SIZE), u))
        return model.convex, _ends(curve.function, curve.numbers), found

    convex, (low, high), found = traced_call(facts, 0.0)
    assert convex
    assert low < u < high
    assert np.isfinite(np.array(found)).all()


def test_derivative_in_a_label_of_zero():
    x = np.linspace(0.1, 2, SIZE)
    slope = jax.grad(lambda c: value(read(lambda x: -xlogy(c, x).sum(), SIZE), x))(0.0)
    assert slope == pytest.approx(-np.log(x).sum())


def test_a_formula_that_doubles_at_each_step_is_given_up():
    def cost(x):
        for _ in range(40):
            x = jnp.exp(x) + jnp.cosh(x)
        return jnp.exp(x).sum()

    with pytest.raises(structure.Unreadable, match="too long"):
        read(cost, SIZE)


UNARY = [
    *(jnp.exp, jnp.log, jnp.sqrt, jnp.square) * 3,
    *(jnp.expm1, jnp.log1p, jnp.cosh, jax.lax.rsqrt, jax.nn.softplus, jax.nn.sigmoid, erf, erfc),
    *(lambda v, p=p: v**p for p in (-2, -1, -0.5, 0.3, 0.75, 1.5, 2.5, 3, 4)),
    lambda v: jnp.log(1 - jnp.exp(v)),
]
BINARY = [jnp.add, jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.logaddexp, jnp.power, xlogy]
NUMBERS = [-2, -1, -0.5, 0, 0.25, 0.5, 1, 1, 2, 3]


def _random_formula(rng, depth):
    """Return a function of `u` and of an array of numbers."""
    kind, i = rng.random(), rng.integers(4)
    if depth == 0:
        return lambda u, c: u
    f = _random_formula(rng, depth - 1)
    if kind < 0.5:
        outer = UNARY[rng.integers(len(UNARY))]
        return lambda u, c: outer(f(u, c))
    op, order = BINARY[rng.integers(len(BINARY))], rng.choice([1, -1])
    g = _random_formula(rng, rng.integers(depth)) if kind < 0.7 else lambda u, c: c[i]
    order = -1 if op is xlogy else order  # the logarithm of a number may have no value at all
    return lambda u, c: op(*(f(u, c), g(u, c))[::order])


def _drawn(seed):
    """Return a formula, and its numbers: one set, two sets, or one for each entry."""
    rng = np.random.default_rng(seed)
    formula = _random_formula(rng, rng.integers(2, 6))
    sets = (SIZE, 1, 2)[seed % 3]
    return formula, np.tile(rng.choice(NUMBERS, (4, sets)), SIZE // sets)


def check(seed):
    """Test all that is claimed of a random formula. Return whether anything is."""
    formula, c = _drawn(seed)
    given = [Interval(), Interval(), Interval(0.0), Interval(-3.0, -0.5)][seed % 4]
    functions = []

    def claims(c):
        function, *rest = _proof(lambda u: formula(u, c), given)
        functions.append(function)
        return rest

    try:
        numbers, convex, concave = traced_call(claims, c) if seed % 3 == 0 else claims(c)
    except structure.Unreadable:
        return False
    convex, concave, (function,) = np.asarray(convex), np.asarray(concave), functions
    low, high = function.domain(numbers)
    low = np.broadcast_to(-np.inf if low is None else low, (1, SIZE))[0]
    high = np.broadcast_to(np.inf if high is None else high, (1, SIZE))[0]
    claimed = np.broadcast_to(convex | concave, SIZE)
    low, high = np.where(claimed, low, 0), np.where(claimed, high, 1)

    def formula_at(u):
        return np.asarray(formula(jnp.asarray(u), c))

    for reach in (0.7, 3):
        u = _within(low, high, reach)
        true, (found, *slopes) = formula_at(u), _derivatives(lambda u: function(u, numbers), u)
        # Far out the callable overflows or cancels, where the formula that was read need not.
        sound = claimed & ~(abs(np.asarray(found)) > 15) & ~np.isinf(true)
        assert np.isclose(found, true, rtol=1e-5, atol=1e-5)[sound].all(), seed
        assert np.isfinite(np.array(slopes)[:, sound]).all(), seed
        bends = np.diff(np.where(sound, true, np.nan), 2, axis=0)
        assert not (convex & (bends < -1e-7)).any(), seed
        assert not (concave & (bends > 1e-7)).any(), seed
    gaps = np.geomspace(1e-3, 2.9, SIZE // 2)[:, None] * np.pi / 3
    outside = np.concatenate([low - gaps, high + gaps])
    beyond = claimed & (outside > given.low) & (outside < given.high)
    assert not np.isfinite(formula_at(outside))[beyond].any(), seed
    return claimed.any()


@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 3000), marks=pytest.mark.slow)]
)
def test_every_claim_about_a_random_formula_holds(seeds):
    assert sum(map(check, seeds)) > len(seeds) / 4
