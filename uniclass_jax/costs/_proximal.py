"""Exact minimizers of costs that an L2 term makes strongly convex."""

import jax
import jax.numpy as jnp

from uniclass_jax.core import Flag, Number, Point, Scalar, Tree, acts_as, dot
from uniclass_jax.costs._base import Cost, Solution
from uniclass_jax.costs._linear import Linear
from uniclass_jax.costs._quadratic import SquaredDistance
from uniclass_jax.costs._samples import AbsoluteError, Hinge, SampleCost, single_sample
from uniclass_jax.domains import (
    Ball,
    Domain,
    L1Ball,
    Simplex,
    is_constrained,
    is_entrywise,
    rising_root,
)


@jax.jit
def penalized_minimizer(
    cost: Cost, params: Tree, domain: Domain, l2: Number | None, l1: Number | None
) -> Solution | None:
    """Minimize `cost + 0.5 l2 ‖z‖² + l1 ‖z‖₁`, or return `None`. A given `l2` is above 0."""
    if is_constrained(domain):
        return None
    if acts_as(domain, Simplex):
        l1 = None  # the L1 norm is constant there
    symmetric = acts_as(domain, L1Ball) or (acts_as(domain, Ball) and domain.center is None)
    if l1 is not None and not (is_entrywise(domain) or symmetric):
        return None

    def pulled(pull: Point, curvature: Number) -> Point:
        """Minimize `0.5 curvature ‖z‖² - pull @ z + l1 ‖z‖₁`."""
        if l1 is not None:
            # On these domains, shrinking and then projecting does both at once.
            pull = jnp.where(abs(pull) <= l1, 0.0, pull - l1 * jnp.sign(pull))
        return domain.project(pull / curvature)

    if acts_as(cost, SquaredDistance):
        return Solution(pulled(params, 1.0 if l2 is None else 1 + l2))
    if l2 is None:
        return None
    if isinstance(cost, Linear):
        return Solution(pulled(-jnp.asarray(params, float), l2))
    if not isinstance(cost, SampleCost) or (sample := single_sample(params)) is None:
        return None

    # The minimizer is pulled(s a), where -s is the loss's slope there.
    a, y = sample
    start = dot(a, pulled(jnp.zeros_like(a), l2))
    eps = jnp.finfo(a.dtype).eps

    def slope(prediction: Scalar) -> Scalar:
        return jax.grad(cost.loss)(prediction, y)

    sign = jnp.where(slope(start) <= 0, 1.0, -1.0)

    def point(s: Scalar) -> Point:
        return pulled(sign * s * a, l2)

    def predict(s: Scalar) -> Scalar:
        return dot(a, point(s))

    def is_root(residual: Scalar, s: Scalar) -> Flag:
        # Shrinking by `l1` cancels digits, which a large feature magnifies: `s` can be too coarse.
        return abs(residual) <= eps**0.5 * (abs(y) + abs(start) + dot(abs(a), abs(point(s))) + s)

    most = abs(slope(start))
    # The step that the free quadratic would take. A search from `most` could be far too long.
    damping = l2 / (l2 + dot(a, a))
    if isinstance(cost, AbsoluteError | Hinge):
        # The slope is constant up to the kink at y, so s is at its most or stops at the kink.
        most = jnp.where(most > 0, 1.0, 0.0)
        kinked = (most > 0) & (sign * (predict(most) - y) > 0)
        guess = jnp.where(kinked, jnp.minimum(abs(y - start) * damping, 1.0), 0.0)
        noise = 2 * eps * (abs(y) + abs(start))
        s, found = rising_root(lambda s: sign * (predict(s) - y), guess, noise, kinked)
        found &= ~kinked | is_root(predict(s) - y, s)
        return Solution(point(jnp.where(kinked, s, most)), found)
    guess = most * damping
    s, found = rising_root(lambda s: s + sign * slope(predict(s)), guess, eps * guess, most > 0)
    return Solution(point(s), found & is_root(s + sign * slope(predict(s)), s))
