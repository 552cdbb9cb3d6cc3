"""A search for a lower point of a smooth cost, along a projected Newton step.

Let `g` and `H` be the cost's gradient and Hessian at `y`, and `J` the projection's Jacobian at
`y - s g`, for a small `s`. `J` projects onto the active face, and `J (I - J) / s` is that face's
curvature times its multiplier. The step `d` solves

    (J H J + J (I - J) / s) d = -J g.

The matrix is scaled to a unit diagonal, which removes the variables' units. Its eigenvalues that
are only rounding give no length but still a direction, which is searched apart: a valley that
narrow is what a distant origin makes. A third search, along `-g`, releases constraints.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from uniclass_jax.core import Flag, Point, Scalar, Tree, dot
from uniclass_jax.lowering import has_forward_derivative

Rows = Float[Array, "rows dim"]

# Beyond this many dimensions, the step is taken within a Krylov space of this many.
LARGEST_DENSE = 64
# Each pass halves the logarithm of a scale's error, so these leave 2 of a factor of 1e20.
_EQUILIBRATION_PASSES = 6
# On a parabola, the best of step lengths this far apart has 40% of the whole gain.
_RATIO = 8.0


def newton_search(
    cost: Callable[[Point], Scalar],
    project: Callable[[Point], Point],
    point: Point,
    margin: Scalar,
    active: Flag,
) -> Point:
    """Return the lowest point found. Gains below `margin` are not looked for."""
    value, gradient = jax.value_and_grad(cost)(point)
    onto_face, reduced = _on_face(project, point, gradient, _derivative(jax.grad(cost), point))
    steps = jax.vmap(onto_face)(_newton_steps(reduced, onto_face(gradient)))
    directions = jnp.vstack([steps, -gradient])

    def along(direction: Point) -> tuple[Point, Scalar]:
        def lengthen(state: Tree) -> Tree:
            length, best, most, _ = state
            trial = point + length * direction
            z = project(trial)
            # By convexity no gain exceeds the tangent's. One that does is rounding.
            gain = jnp.minimum(value - cost(z), dot(gradient, point - z))
            # A projection from far outside loses digits, and its result may be infeasible.
            near = jnp.max(abs(trial - z)) <= 16 * jnp.max(abs(point) + abs(z))
            better = near & (gain > most)
            onward = near & (gain >= most - margin) & (length < jnp.inf)
            return (
                length * _RATIO,
                jnp.where(better, z, best),
                jnp.where(better, gain, most),
                onward,
            )

        slope = -dot(gradient, direction)
        # The shortest length that could gain `margin`, on a grid that holds Newton's length of 1.
        shortest = _RATIO ** jnp.ceil((jnp.log(margin) - jnp.log(slope)) / np.log(_RATIO))
        shortest = jnp.maximum(shortest, jnp.finfo(point.dtype).tiny)
        first = (shortest, point, jnp.zeros_like(value), active & (slope > 0))
        return jax.lax.while_loop(lambda state: state[3], lengthen, first)[1:3]

    points, gains = jax.vmap(along)(directions)
    return points[jnp.argmax(gains >= jnp.max(gains) - margin)]


def _derivative(function: Callable[[Point], Point], at: Point) -> Callable[[Point], Point]:
    """Return the product with a Jacobian, by differences if JAX has no forward rule for it."""
    if has_forward_derivative(function, at):
        return jax.linearize(function, at)[1]
    here, size = function(at), jnp.finfo(at.dtype).eps ** (2 / 3) * _positive(jnp.max(abs(at)))

    def difference(v: Point) -> Point:
        step = size / _positive(jnp.max(abs(v)))
        return (function(at + step * v) - here) / step

    return difference


def _on_face(
    project: Callable[[Point], Point], y: Point, g: Point, hessian: Callable[[Point], Point]
) -> tuple[Callable[[Point], Point], Callable[[Point], Point]]:
    """Return the products with `J` and with the Newton matrix."""
    limits = jnp.finfo(y.dtype)
    root, unit = limits.eps**0.5, g / _positive(jnp.max(abs(g)))
    # One step along `-g` is lost in rounding for entries of gentle slope, so each has its own.
    nudged = y - jnp.sign(g) * (root * abs(y) + limits.tiny**0.5)
    free = (g == 0) | (project(nudged) != y)
    unit *= free
    length = root * dot(abs(unit), abs(y)) / _positive(dot(unit, unit)) + limits.tiny**0.5
    jacobian = _derivative(project, y - length * unit)
    per_step = jnp.max(abs(g)) / length

    def onto_face(v: Point) -> Point:
        return free * jacobian(free * v)

    def reduced(v: Point) -> Point:
        along = onto_face(v)
        bent = along - onto_face(along)
        # On a flat face this is rounding, which `1 / s` would magnify.
        bent = jnp.where(jnp.max(abs(bent)) > 16 * limits.eps * jnp.max(abs(v)), bent, 0)
        return onto_face(hessian(along)) + jnp.where(bent == 0, 0, per_step * bent)

    return onto_face, reduced


def _newton_steps(matrix: Callable[[Point], Point], gradient: Point) -> Rows:
    """Return the parts of Newton's step in which `matrix` is curved, and in which it is flat."""
    dim, eps = gradient.size, jnp.finfo(gradient.dtype).eps
    if dim <= LARGEST_DENSE:
        images = jax.vmap(matrix)(jnp.eye(dim, dtype=gradient.dtype))
        scale = jax.lax.rsqrt(_positive(jnp.diag(images)))
        basis, small = jnp.diag(scale), scale[:, None] * images * scale
    else:
        basis, images = _krylov_basis(matrix, gradient)
        small = basis @ images.T
    values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(small), small, 0))
    axes = vectors.T @ basis
    slopes = axes @ gradient
    curved = values > 4 * eps * values[-1]
    return -jnp.stack([jnp.where(curved, slopes / values, 0), slopes * ~curved]) @ axes


def _krylov_basis(matrix: Callable[[Point], Point], start: Point) -> tuple[Rows, Rows]:
    """Return Arnoldi's basis for the equilibrated matrix, in the point's units, and its images."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_EQUILIBRATION_PASSES, 4, start.size))

    def equilibrate(scale: Point, signs: Rows) -> tuple[Point, None]:
        """Take Ruiz's step, with the rows' norms estimated from products with random signs."""
        rows = scale * jnp.max(abs(jax.vmap(matrix)(signs * scale)), axis=0)
        return scale * jax.lax.rsqrt(_positive(rows)), None

    scale, _ = jax.lax.scan(equilibrate, jnp.ones_like(start), jnp.asarray(signs, start.dtype))

    def extend(state: tuple[Rows, Point], row: Array) -> tuple[tuple[Rows, Point], Point]:
        basis, v = state
        for _ in range(2):  # Gram-Schmidt needs a second pass, and no third
            v -= (basis @ v) @ basis
            v /= _positive(jnp.max(abs(v)))
        v /= _positive(jnp.linalg.norm(v))
        image = matrix(scale * v)
        return (basis.at[row].set(v), scale * image), image

    empty = jnp.zeros((LARGEST_DENSE, start.size), start.dtype)
    (basis, _), images = jax.lax.scan(extend, (empty, scale * start), jnp.arange(LARGEST_DENSE))
    return basis * scale, images


def _positive(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)
