"""Newton's method where smooth pieces meet: the last digits of a target, and its derivative.

Each cut that holds the target in place was taken beside it, where autodiff sees one smooth piece
of the cost or of the domain's edge. Three conditions then fix the target, each within the freedom
that the one before leaves: the pieces meet; the cost is least along them; `x` is nearest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from uniclass_jax.core import Point, Scalar, dot, norm
from uniclass_jax.solvers._general._level import Bundle, Cuts, resolution
from uniclass_jax.solvers._general._polyhedron import PerCut
from uniclass_jax.solvers._general._task import Task

Matrix = Float[Array, "rows dim"]


class Pieces(NamedTuple):
    """The pieces at `point`, and the linear map from their errors to its correction."""

    point: Point
    cuts: Cuts
    offsets: Matrix
    """From each cut of the cost to `point`, as far as its piece can be followed."""
    lever: Scalar
    least: PerCut
    """The pieces' multipliers in the condition that the cost is least."""
    nearest: PerCut
    """Those in the condition that `x` is nearest."""
    inverse: Float[Array, "dim cuts+2*dim"]

    def read(self, task: Task, shift: Point) -> tuple[PerCut, Matrix]:
        """Return each piece's value at `point`, and its gradient at its cut plus `shift`."""
        cuts = self.cuts

        def of_cost(at: Point, offset: Point) -> tuple[Scalar, Point]:
            value, gradient = jax.value_and_grad(task.cost)(at + shift)
            return (value + dot(gradient, offset)) / task.slope, gradient / task.slope

        def of_domain(normal: Point) -> tuple[Scalar, Point]:
            outside = self.point + shift + self.lever * normal
            foot = task.project(outside)
            height = norm(outside - foot)
            normal = (outside - foot) / jnp.where(height > 0, height, 1)
            return dot(normal, self.point - foot), normal

        on_edge = cuts.feasibility[:, None]
        values, gradients = jax.vmap(of_cost)(
            jnp.where(on_edge, task.start, cuts.point), self.offsets
        )
        heights, normals = jax.vmap(of_domain)(cuts.normal * on_edge)
        return jnp.where(cuts.feasibility, heights, values), jnp.where(on_edge, normals, gradients)

    def correction(self, values: PerCut, gradients: Matrix, offset: Point) -> Point:
        """Return the move that undoes errors in the pieces, and in `offset = point - x`."""
        errors = [values, self.least @ gradients, offset + self.nearest @ gradients]
        return -self.inverse @ jnp.concatenate(errors)


def refine(task: Task, bundle: Bundle) -> tuple[Point, Pieces]:
    """Return the bundle's answer after one Newton step, if that is no worse, and its pieces.

    Values alone place a minimizer on a curved piece to half the digits. This finds the rest.
    """
    point, dim = bundle.point, bundle.point.size
    eps, eye = float(jnp.finfo(point.dtype).eps), jnp.eye(dim, dtype=point.dtype)
    radius = norm(point) + task.reach
    blur = 300 * jnp.sqrt(resolution(task)) * radius

    # A proof may give a trace of weight to a cut from far away, which does not touch the point.
    cuts = bundle.cuts
    lift = jnp.where(cuts.feasibility, 0, (bundle.value - cuts.value) / cuts.steepness)
    clearance = lift - jnp.sum(cuts.normal * (point - cuts.point), axis=1)
    touching = clearance * jnp.minimum(cuts.steepness, 1) <= eps**0.45 * radius
    holding = ((bundle.proof > 0) & touching) | (bundle.weights > 0)
    chosen = jnp.argsort(~holding)[: 2 * dim + 2]
    cuts, holding, least, nearest = jax.tree.map(
        lambda a: a[chosen], (cuts, holding, bundle.proof, bundle.weights)
    )
    of_cost, of_domain = holding & ~cuts.feasibility, holding & cuts.feasibility
    cuts = cuts._replace(point=jnp.where(holding[:, None], cuts.point, task.start))
    least, nearest = least * holding / cuts.steepness, nearest / cuts.steepness
    least /= _positive(jnp.sum(least * of_cost))
    offsets, lever = point - cuts.point, eps ** (1 / 3) * radius
    pieces = Pieces(point, cuts, offsets, lever, least, nearest, jnp.zeros(()))

    def along(direction: Point) -> tuple[tuple[PerCut, Matrix], Matrix]:
        found, (_, change) = jax.jvp(lambda d: pieces.read(task, d), (0 * point,), (direction,))
        return found, change

    (values, gradients), hessians = jax.vmap(along, out_axes=(None, 2))(eye)
    hessians = jnp.where(jnp.isfinite(hessians) & holding[:, None, None], hessians, 0)

    # Carry each gradient to the point, so that two cuts of one piece coincide. Near the tip of a
    # cone the Hessian is too large for that, and every cut is a piece of its own.
    gentle = of_cost & (lever * jnp.linalg.norm(hessians, axis=(1, 2)) < 1)
    carried = jnp.einsum("kij,kj->ki", hessians, offsets) * gentle[:, None]
    amounts = jnp.linalg.norm(carried, axis=1)
    # Such a piece can be followed only in the directions in which it does not curve.
    straight = jnp.linalg.solve(eye + lever * hessians, offsets[..., None])[..., 0]
    offsets = jnp.where(gentle[:, None], offsets, straight) * of_cost[:, None]
    values += jnp.sum(carried * offsets, axis=1) / 2
    gradients += carried
    same = jnp.linalg.norm(gradients - cuts.normal, axis=1) <= 30 * eps ** (2 / 3)
    gradients = jnp.where((of_domain & same)[:, None], cuts.normal, gradients) * holding[:, None]

    # First condition: the cost's pieces agree with their mean, and active constraints hold.
    steepest = jnp.max(jnp.linalg.norm(gradients, axis=1) * of_cost)
    unit = _positive(steepest + 0.03 * jnp.max(amounts) / eps**0.45)
    mean = of_cost / jnp.maximum(jnp.sum(of_cost), 1).astype(point.dtype)
    compare = (jnp.diag(holding) - jnp.outer(of_cost, mean)) / jnp.where(of_cost, unit, 1)[:, None]
    left, singular, right = jnp.linalg.svd(compare @ gradients, full_matrices=False)
    binding = singular > eps**0.45
    meet = right.T * _inverted(singular, binding) @ left.T @ compare
    free = right.T * ~binding @ right

    # Second condition, along the directions in which the pieces curve.
    curvature = jnp.einsum("k,kij->ij", least, hessians)
    bends, axes = jnp.linalg.eigh(free @ curvature @ free)
    floor = eps**0.45 * steepest / radius + 30 * eps * jnp.linalg.norm(curvature)
    curved = bends > floor
    settle = axes * _inverted(bends, curved) @ axes.T
    free -= axes * curved @ axes.T

    # Third condition, along the rest.
    hessian = eye + jnp.einsum("k,kij->ij", nearest, hessians)
    approach = free @ jnp.linalg.solve(free @ hessian @ free + eye - free, free)
    inverse = jnp.hstack([meet - settle @ curvature @ meet, settle])
    inverse = jnp.hstack([inverse - approach @ hessian @ inverse, approach])
    pieces = pieces._replace(offsets=offsets, inverse=inverse)

    # The values share a part that may dwarf their differences.
    values = jnp.where(of_cost, values - bundle.value, values) * holding
    offset = jnp.where(jnp.any(nearest > 0), point - task.x, 0)
    move = pieces.correction(values, gradients, offset)
    better = task.project(point + move)
    allowed = 4 * eps * abs(bundle.value) + 2 * resolution(task) * radius * steepest
    accepted = (norm(move) <= blur) & (task.cost(better) / task.slope <= bundle.value + allowed)
    return jnp.where(accepted & bundle.converged, better, point), pieces


def _positive(value: Scalar) -> Scalar:
    return jnp.where(value > 0, value, 1)


def _inverted(values: Point, kept: Array) -> Point:
    return jnp.where(kept, 1 / values, 0)
