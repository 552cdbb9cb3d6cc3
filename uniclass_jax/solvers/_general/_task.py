"""One minimization problem, with the scales that make every later test free of units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Flag, Number, Point, Scalar, dot

# A search that gets this far from the origin has no end. By bytes a number.
FARTHEST = {4: 1e15, 8: 1e30}


class Task(NamedTuple):
    """Find the minimizer of `cost` over the set of `project` that is nearest to `x`."""

    cost: Callable[[Point], Scalar]
    project: Callable[[Point], Point]
    x: Point
    start: Point
    """`x`, or a point of the domain where the cost has a gradient if it has none at `x`."""
    reach: Scalar
    """A length over which the cost is worth looking at."""
    slope: Scalar
    """The size of the gradient over that length."""
    step: Scalar
    """A first guess at one over the curvature."""
    tol: Scalar

    @property
    def accuracy(self) -> Scalar:
        """The relative distance to the target that `tol` stands for."""
        return jnp.sqrt(self.tol)

    def runs_on(self, z: Point) -> Flag:
        """Tell whether the domain goes on far beyond `z`, seen from `x`."""
        return norm(self.project(z + 1e3 * (z - self.x)) - z) > 1e2 * norm(z - self.x)

    def size(self, z: Point) -> Scalar:
        """Return the length that errors near `z` are relative to. It is never 0."""
        return norm(z) + 0.01 * self.reach


def scaled_task(
    cost: Callable[[Point], Scalar],
    project: Callable[[Point], Point],
    x: Point,
    tol: Number | None,
    kinked: bool,
) -> Task:
    """Measure the problem's scales from the gradients at two points."""
    finest = 4 * jnp.finfo(x.dtype).eps
    tol = jnp.maximum(1e-13 if tol is None else tol, finest).astype(x.dtype)
    # Positive entries lead into the orthant, and uneven ones keep off symmetric kinks.
    heading = 1 + np.modf(np.arange(1, x.size + 1) * (1 + 5**0.5) / 2)[0]
    unit = jnp.asarray(heading / np.linalg.norm(heading), x.dtype)
    # Two projections tell a small domain. A polytope's diameter would take many linear programs.
    ends = jax.vmap(project)(jnp.stack([x + unit, x - unit]))
    width = 4 * norm(ends[0] - ends[1])
    reach = jnp.maximum(norm(x), jnp.where(width > 0, jnp.minimum(width, 1), 1))
    away = reach * unit

    def slope_at(z: Point) -> tuple[Point, Flag]:
        value, gradient = jax.value_and_grad(cost)(z)
        return gradient, jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))

    def retry(state: tuple[Point, Point, Flag, Scalar]) -> tuple[Point, Point, Flag, Scalar]:
        # A mean of spread points lies off the domain's edge, where a cost may be infinite.
        lever = jnp.array([1.0, 1.0, 1.0, -1.0, 1e3, -1e3], x.dtype)[state[3]]
        inner = jnp.mean(jax.vmap(project)(jnp.stack([0 * x, lever * away, -away / 8])), axis=0)
        z = x + jnp.array([1e-3, 0.5, 1.0, 1.0, 1.0, 1.0], x.dtype)[state[3]] * (inner - x)
        return z, *slope_at(z), state[3] + 1

    start, gradient, _, _ = jax.lax.while_loop(
        lambda state: ~state[2] & (state[3] < 6), retry, (x, *slope_at(x), jnp.int32(0))
    )
    if kinked:
        # Where `max` and `abs` tie, as they do at the origin, autodiff can give a false zero.
        beside = start + finest * away
        second, usable = slope_at(beside)
        false_zero = usable & jnp.all(gradient == 0) & jnp.any(second != 0)
        start, gradient = (
            jnp.where(false_zero, beside, start),
            jnp.where(false_zero, second, gradient),
        )
    here = length(gradient)
    downhill = gradient / jnp.where(here > 0, here, 1)
    probe = (start + project(start + away / 2 - reach * downhill)) / 2
    other, usable = slope_at(probe)
    change = jnp.where(usable, length(other - gradient), 0)
    slope = jnp.maximum(here, change)
    slope = jnp.where(slope > 0, slope, 1)
    span = norm(probe - start)
    curved = (change > 0) & (span > 0)
    step = jnp.minimum(jnp.where(curved, span / change, jnp.inf), 4 * reach / slope)
    return Task(cost, project, x, start, reach, slope, step, tol)


def norm(v: Point) -> Scalar:
    """Return the Euclidean norm where no derivative is needed.

    A guard at 0 would read the sum of squares, which XLA then computes anew for each later use.
    """
    return jnp.sqrt(dot(v, v))


def length(v: Point) -> Scalar:
    """Return the norm of a vector whose squares may overflow or underflow."""
    largest = jnp.max(jnp.abs(v))
    return largest * norm(v / jnp.where(largest > 0, largest, 1))
