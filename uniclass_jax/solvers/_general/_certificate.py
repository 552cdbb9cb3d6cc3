"""A test of a minimizer that reads only the cost, the projection and the point.

A small gradient proves nothing, since "small" depends on the units and origins of the variables.
So the test is a search for a feasible point that costs less by more than rounding, in a metric that
it learns from the cost at the point: the Hessian's if the cost is smooth (`_newton`), and that of
Shor's r-algorithm if it may have kinks (`_dilation`). Neither is told anything by the method that
found the point, and neither compares a length or a slope with a fixed number.

A point that is found refutes. That none is found is evidence, and no proof.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Flag, Point, Scalar
from uniclass_jax.solvers._general._dilation import dilation_search
from uniclass_jax.solvers._general._newton import newton_search

# Rounding is measured by moving each entry this many units in its last place, in each pattern.
_ULPS, _PATTERNS = 2, 4


class Verdict(NamedTuple):
    """Whether the point is refuted, and the lowest point known."""

    refuted: Flag
    point: Point
    value: Scalar
    rounding: Scalar
    """That of the cost at the point that was tested."""


def lower_point(
    cost: Callable[[Point], Scalar],
    project: Callable[[Point], Point],
    point: Point,
    negligible: Scalar,
    kinked: bool,
    active: Flag,
) -> Verdict:
    """Look for a point that is lower by more than `negligible` and the rounding at both points."""
    value, rounding = _with_rounding(cost, project, point)
    search = dilation_search if kinked else newton_search
    margin = rounding + negligible + jnp.finfo(point.dtype).tiny ** 0.75  # room to divide by slopes
    other = search(cost, project, point, margin, active)
    lower, its_rounding = _with_rounding(cost, project, other)
    found = active & (lower + its_rounding < value - margin)
    return Verdict(found, jnp.where(found, other, point), jnp.where(found, lower, value), rounding)


def _with_rounding(
    cost: Callable[[Point], Scalar], project: Callable[[Point], Point], point: Point
) -> tuple[Scalar, Scalar]:
    """Return the cost, and how much it varies among the feasible points that round to `point`."""
    eps = jnp.finfo(point.dtype).eps
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PATTERNS // 2, point.size))
    moves = _ULPS * eps * jnp.asarray(np.vstack([signs, -signs]), point.dtype) * point
    values = jax.vmap(cost)(jnp.vstack([point, jax.vmap(project)(point + moves)]))
    changes = abs(values - values[0])
    return values[0], jnp.max(jnp.where(changes < jnp.inf, changes, 0)) + 2 * eps * abs(values[0])
