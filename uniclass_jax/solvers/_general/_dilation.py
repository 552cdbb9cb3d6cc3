"""A search for a lower point of a cost with kinks, by Shor's r-algorithm.

Walk along `-B B' g` until the cost rises. Then, with `r` the unit vector along `B' (g_new - g)`,

    B <- B (I - (1 - 1 / alpha) r r'),

which shortens later steps across the kink or valley that was just crossed. `B` starts as a diagonal
that removes the variables' units. The iterate may leave the domain. Its `g` is then the gradient at
its projection plus `2 |g @ n| n`, for the outward normal `n`, and still points away from all
minimizers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from uniclass_jax.core import Flag, Point, Scalar, dot

# Shor recommends 2 to 4.
_ALPHA = 3.0
# The search may go on for this many times its patience while it keeps gaining.
_LONGEST = 8


class _State(NamedTuple):
    iterate: Point
    gradient: Point
    """Where this line began."""
    latest: Point
    """The gradient at `iterate`."""
    metric: Float[Array, "dim dim"]
    direction: Point
    length: Scalar
    steps: Int[Array, ""]
    """Along this line."""
    inner: Point
    """A moving mean of feasible points, which lies off the domain's edge."""
    best: Point
    least: Scalar
    idle: Int[Array, ""]
    """Evaluations since the last gain."""
    evaluations: Int[Array, ""]


def dilation_search(
    cost: Callable[[Point], Scalar],
    project: Callable[[Point], Point],
    point: Point,
    margin: Scalar,
    active: Flag,
) -> Point:
    """Return the lowest point found. Gains below `margin` are not looked for."""
    eps = jnp.finfo(point.dtype).eps
    # Enough to shorten every axis by half the digits, at three evaluations a dilation.
    patience = int(3 * (point.size + 2) * np.log(float(eps) ** -0.5) / np.log(_ALPHA))
    slopes, inner = _typical_slopes(cost, project, point)

    def running(s: _State) -> Flag:
        return active & (s.idle < patience) & (s.evaluations < _LONGEST * patience)

    def advance(s: _State) -> _State:
        z = s.iterate + s.length * s.direction
        foot = project(z)
        # On the edge a slope may be infinite, or hidden by a `where`, as an entropy's is.
        feasible = foot + eps * (s.inner - foot)
        value, raw = jax.value_and_grad(cost)(feasible)
        normal = _normal(project, z, foot)
        gradient = raw + 2 * abs(dot(raw, normal)) * normal
        defined = jnp.isfinite(value + jnp.sum(gradient))
        turns = defined & ~(dot(gradient, s.direction) < 0)

        # Beyond the cost's range, the entries without a slope show which edge was crossed.
        edge = jnp.where(jnp.isfinite(raw), 0, jnp.sign(s.direction) * slopes)
        across = _unit(jnp.where(defined, gradient - s.gradient, edge) @ s.metric)
        across *= (turns | ~defined) & (s.evaluations > 0)
        metric = s.metric - (1 - 1 / _ALPHA) * jnp.outer(s.metric @ across, across)
        gradient = jnp.where(defined, gradient, s.latest)
        direction, turned = -metric @ _unit(gradient @ metric), turns | ~defined
        # Keep the metric from underflow, by moving its size into the length.
        size = jnp.max(abs(metric) * slopes[:, None])
        # Ever longer steps cross many orders of magnitude in a few evaluations.
        growth = jnp.maximum(s.steps, 1).astype(size.dtype)
        factor = jnp.where(turns, jnp.where(s.steps == 0, 0.9, 1), growth)
        # Rounding grows with the distance from the origin.
        gains = value < s.least - margin - 2 * eps * dot(slopes, abs(feasible - point))
        # A zero gradient leaves nothing to gain.
        ends = defined & jnp.all(gradient == 0)
        return _State(
            jnp.where(defined, z, s.iterate),
            jnp.where(turned, gradient, s.gradient),
            gradient,
            metric / size,
            jnp.where(turned, direction, s.direction) / size,
            s.length * size * jnp.where(defined, factor, 0.7),
            jnp.where(turned, 0, s.steps + 1),
            jnp.where(defined, s.inner + (foot - s.inner) / patience, s.inner),
            jnp.where(gains, feasible, s.best),
            jnp.where(gains, value, s.least),
            jnp.where(ends, patience, jnp.where(gains, 0, s.idle + 1)),
            s.evaluations + 1,
        )

    # It starts beside the point, as autodiff can give a false zero where pieces tie.
    zero, beside = jnp.int32(0), point + 4 * eps * (inner - point)
    first = _State(
        iterate=beside,
        gradient=jnp.zeros_like(point),
        latest=jnp.zeros_like(point),
        metric=jnp.diag(1 / slopes),
        direction=jnp.zeros_like(point),
        length=margin + eps * dot(slopes, abs(point) + abs(inner)),
        steps=zero,
        inner=inner,
        best=point,
        least=cost(point),
        idle=zero,
        evaluations=zero,
    )
    return jax.lax.while_loop(running, advance, first).best


def _typical_slopes(
    cost: Callable[[Point], Scalar], project: Callable[[Point], Point], point: Point
) -> tuple[Point, Point]:
    """Return each variable's largest slope at a few points nearby, and the mean of those."""
    draws = np.random.default_rng(0).normal(size=(4, point.size))
    draws[0] = abs(draws[0])  # logarithms and powers are defined for positive entries
    # An entry of 0 tells nothing of its unit. The dilations correct a poor guess.
    sizes = jnp.where(point != 0, abs(point), jnp.max(abs(point)) + jnp.all(point == 0))
    moves = jnp.asarray(np.vstack([draws, -draws]), point.dtype) * sizes
    points = jax.vmap(project)(point + jnp.finfo(point.dtype).eps ** 0.25 * moves)
    points = jnp.where(jnp.isnan(jax.vmap(cost)(points))[:, None], point, points)
    inner = jnp.mean(points, axis=0)
    slopes = abs(jax.vmap(jax.grad(cost))((points + inner) / 2))
    slopes = jnp.max(jnp.where(slopes < jnp.inf, slopes, 0), axis=0)
    return jnp.where(slopes > 0, slopes, jnp.max(slopes) + jnp.all(slopes == 0)), inner


def _normal(project: Callable[[Point], Point], z: Point, foot: Point) -> Point:
    """Return the outward normal at the projection `foot` of `z`, or 0 if `z` is inside."""
    # A normal taken from two close points is mostly rounding. Project again from farther out.
    lever = jnp.finfo(z.dtype).eps ** 0.25 * jnp.max(abs(foot))
    distance = jnp.max(abs(z - foot))
    far = foot + (z - foot) * jnp.maximum(lever / jnp.where(distance > 0, distance, 1), 1)
    outward = far - project(far)
    return _unit(outward) * (jnp.max(abs(outward)) > lever / 64)


def _unit(v: Point) -> Point:
    largest = jnp.max(abs(v))
    v /= jnp.where(largest > 0, largest, 1)
    return v * jax.lax.rsqrt(jnp.maximum(dot(v, v), 1))
