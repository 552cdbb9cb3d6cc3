"""The smooth functions of one number `v` that formulas are built from, and what is known of each.

An entry gives the value, in a form whose derivatives neither overflow nor cancel, and the `Shape`
on an interval of `v`. Unless it says otherwise, an atom is monotone on each side of 0, so that its
range follows from its values. The log-concave ones are in Bagnoli and Bergstrom, "Log-concave
probability and its applications" (2005): softplus is the integral of the logistic distribution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.structure._numbers import all_of, any_of, difference, either, times


class Shape(NamedTuple):
    """What is proved of a function on an interval, for each entry. None of it is strict."""

    convex: Any = False
    concave: Any = False
    rising: Any = False
    falling: Any = False


class Elementary(NamedTuple):
    """A function of `v` and of parameters, which are the last arguments of each callable."""

    value: Callable[..., Any]
    shape: Callable[..., Shape]
    """From the least and the greatest `v`."""
    inverse: Callable[..., Any] | None = None
    """For an even function, the one that is not negative."""
    least: Callable[..., Any] = lambda *params: -np.inf
    """The `v` below which there is no value."""
    span: tuple[float, float] | None = None
    """The range, if it does not follow from the values."""


def _always(**facts: bool) -> Callable[..., Shape]:
    return lambda low, high, *params: Shape(**facts)


def _bowl(low: Any, high: Any, *params: Any) -> Shape:
    return Shape(convex=True, rising=low >= 0, falling=high <= 0)


@jax.custom_jvp
def _softplus(v: Any) -> Any:
    return jax.nn.softplus(v)


@jax.custom_jvp
def _sigmoid(v: Any) -> Any:
    return jax.nn.sigmoid(v)


@jax.custom_jvp
def _ratio(a: Any, b: Any) -> Any:
    return a / b


@jax.custom_jvp
def _xlogy(a: Any, b: Any) -> Any:
    return a * jnp.log(jnp.where((a == 0) & (b == 0), 1, b))


# JAX's own rules lose the curvature to rounding once the slope is near 1.
_softplus.defjvps(lambda dv, _, v: dv * _sigmoid(v))
_sigmoid.defjvps(lambda dv, value, v: dv * value * _sigmoid(-v))
# And they square a divisor, which underflows long before the curvature of `v log v` overflows.
_ratio.defjvp(lambda p, t: (_ratio(*p), (t[0] - _ratio(*p) * t[1]) / p[1]))
_xlogy.defjvp(lambda p, t: (_xlogy(*p), t[0] * jnp.log(p[1]) + _ratio(*p) * t[1]))


def _log(v: Any, strict: Any) -> Any:
    """Where it is not `strict` it is about to be multiplied by 0, and need only be finite."""
    if isinstance(strict, float) and strict:
        return jnp.log(v)
    return jnp.log(jnp.where((strict != 0) | (v > jnp.finfo(v.dtype).tiny ** 0.25), v, 1))


def _power(v: Any, p: Any) -> Any:
    if isinstance(p, float) and (p.is_integer() or not 1 < p < 2):
        return v ** (int(p) if p.is_integer() else p)
    # At 0 the rule for a power would multiply an infinite derivative by 0.
    guarded = (v == 0) & ((p == 0) | ((p >= 1) & (p < 2)))
    return jnp.where(guarded, (p == 1) * v + (p == 0), jnp.where(guarded, 1, v) ** p)


def _power_shape(low: Any, high: Any, p: Any) -> Shape:
    """Left of 0 only a whole power has a value: that on the right, mirrored or turned over."""
    even, odd, bend = p % 2 == 0, p % 2 == 1, p * (p - 1)
    right, left, mirror = low >= 0, high <= 0, either(even, 1.0, -1.0)

    def holds(on_right: Any, on_left: Any, on_both: Any) -> Any:
        return any_of(all_of(right, on_right), all_of(left, on_left), on_both)

    return Shape(
        convex=holds(bend >= 0, mirror * bend >= 0, any_of(all_of(even, p >= 0), p == 1)),
        concave=holds(bend <= 0, mirror * bend <= 0, bend == 0),
        rising=holds(p >= 0, mirror * p <= 0, all_of(odd, p > 0)),
        falling=holds(p <= 0, mirror * p >= 0, False),
    )


def _root_shape(low: Any, high: Any, c: Any, k: Any) -> Shape:
    """With `c <= 0` there is a kink at 0, or a gap around it."""
    up, down = all_of(c > 0, k >= 0), all_of(c > 0, k <= 0)
    rising = any_of(all_of(up, low >= 0), all_of(down, high <= 0))
    return Shape(up, down, rising, any_of(all_of(up, high <= 0), all_of(down, low >= 0)))


def _xlog_shape(low: Any, high: Any, a: Any, b: Any, c: Any, d: Any) -> Shape:
    """With `w = c + d v`, the second derivative is `(b d w + d (b c - a d)) / w²`."""
    far, near = times(b, d), times(d, difference(times(b, c), times(a, d)))
    return Shape(all_of(far >= 0, near >= 0), all_of(far <= 0, near <= 0))


def _log_cosh(v: Any) -> Any:
    # Each side's form keeps the slope from cancelling. They are one function, also in derivatives.
    size = jnp.where(v < 0, -v, v)
    return size + _softplus(-2 * size) - np.log(2).item()


def _log_mixture(v: Any, a: Any, b: Any) -> Any:
    positive = (a > 0) & (b > 0)
    log_a, log_b = (jnp.log(jnp.where(positive, share, 1)) for share in (a, b))
    # Otherwise the larger exponential is taken out, unless its share is 0.
    out = jnp.where((b > 0) & ((a == 0) | (v > 0)), v, 0)
    most = np.log(jnp.finfo(v.dtype).max).item() / 2
    rest = a * jnp.exp(jnp.minimum(-out, most)) + b * jnp.exp(jnp.minimum(v - out, most))
    other = out + jnp.log(jnp.where(positive, 1, rest))
    return jnp.where(positive, log_a + _softplus(v + log_b - log_a), other)


def _log_mixture_shape(low: Any, high: Any, a: Any, b: Any) -> Shape:
    return Shape(all_of(a >= 0, b >= 0), any_of(a <= 0, b <= 0), b >= 0, b <= 0)


def _with_tail(function: Callable[[Any], Any], second: float) -> Callable[[Any], Any]:
    """Continue a function on the left by its series `v - exp(v) / 2 + second * exp(2 v)`."""

    def value(v: Any) -> Any:
        edge = np.log(jnp.finfo(v.dtype).eps).item() / 3  # the next term is below rounding
        z = jnp.exp(jnp.where(v < edge, v, edge))
        inner = function(jnp.where(v < edge, edge, v))
        return jnp.where(v < edge, v - z / 2 + second * z**2, inner)

    return value


def _log_erfc(v: Any) -> Any:
    # Before the square of `erfc` underflows, its asymptotic series is good to rounding.
    edge = (-np.log(jnp.finfo(v.dtype).tiny).item() / 3) ** 0.5
    far, series = jnp.where(v > edge, v, edge), jnp.ones_like(v)
    for n in range(11, 0, -2):
        series = 1 - n / 2 * (1 / far) ** 2 * series
    tail = jnp.log(series / np.pi**0.5) - jnp.log(far) - far**2
    return jnp.where(v > edge, tail, jnp.log(jax.lax.erfc(jnp.where(v > edge, edge, v))))


def _log_gumbel(v: Any) -> Any:
    z = jnp.exp(jnp.minimum(v, 7))  # beyond, `exp(-z)` is 0 in float64
    return jnp.where(z < 1, jnp.log(-jnp.expm1(-z)), jnp.log1p(-jnp.exp(-z)))


def _huber(v: Any, low: Any, high: Any) -> Any:
    """Return the function that bends as `v²` between two ends, and is straight outside them."""
    nearest, anchor = (jnp.where(u < low, low, jnp.where(u > high, high, u)) for u in (v, 0.0))
    return (nearest - anchor) * (2 * v - nearest - anchor)


_CONVEX_RISING = _always(convex=True, rising=True)
_CONCAVE_RISING = _always(concave=True, rising=True)

ELEMENTARY: dict[str, Elementary] = {
    "exp": Elementary(jnp.exp, _CONVEX_RISING, jnp.log),
    "expm1": Elementary(jnp.expm1, _CONVEX_RISING, jnp.log1p),
    "softplus": Elementary(_softplus, _CONVEX_RISING, lambda y: y + jnp.log(-jnp.expm1(-y))),
    "cosh": Elementary(jnp.cosh, _bowl, jnp.arccosh),
    "erfc": Elementary(jax.lax.erfc, lambda low, high: Shape(low >= 0, high <= 0, falling=True)),
    "log": Elementary(_log, _CONCAVE_RISING, lambda y, _: jnp.exp(y), least=lambda _: 0.0),
    "log1p": Elementary(jnp.log1p, _CONCAVE_RISING, jnp.expm1, least=lambda: -1.0),
    "power": Elementary(
        _power,
        _power_shape,
        lambda y, p: jnp.sign(y) * abs(y) ** (1 / p),
        least=lambda p: either(p % 1 == 0, -np.inf, 0.0),
    ),
    # |v|^p, for p > 2
    "abs_power": Elementary(lambda v, p: abs(v) ** p, _bowl, lambda y, p: y ** (1 / p)),
    "huber": Elementary(_huber, _always(convex=True), span=(0.0, np.inf)),
    # sqrt(c + k v²)
    "root": Elementary(lambda v, c, k: jnp.sqrt(c + k * v**2), _root_shape),
    # (a + b v) log(c + d v): entropy and its relatives
    "xlog": Elementary(
        lambda v, a, b, c, d: _xlogy(a + b * v, c + d * v), _xlog_shape, span=(-np.inf, np.inf)
    ),
    # log(a + b exp(v))
    "log_mixture": Elementary(_log_mixture, _log_mixture_shape),
    "log_cosh": Elementary(_log_cosh, _bowl),
    "log_erfc": Elementary(_log_erfc, _always(concave=True, falling=True)),
    "log_softplus": Elementary(
        _with_tail(lambda v: jnp.log(_softplus(v)), 5 / 24), _CONCAVE_RISING
    ),
    # log(1 - exp(-exp(v)))
    "log_gumbel": Elementary(_with_tail(_log_gumbel, 1 / 24), _CONCAVE_RISING),
}
