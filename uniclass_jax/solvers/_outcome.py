"""What a solve returns."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uniclass_jax.core import Flag, Point


class Status(enum.IntEnum):
    """How a solve ended."""

    SOLVED = 0
    INACCURATE = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NOT_CONVEX = 4


class Duals(NamedTuple):
    """The multipliers of `f + inequalities @ g + equations @ h`."""

    inequalities: Any
    equations: Any


class Outcome(NamedTuple):
    """A nearest minimizer, how far to trust it, and the multipliers if the method has them."""

    point: Point
    status: Array
    duals: Duals | None = None

    @property
    def converged(self) -> Flag:
        return self.status == Status.SOLVED.value

    @property
    def no_minimum(self) -> Flag:
        return self.status == Status.UNBOUNDED.value


def status_of(
    solved: Any, infeasible: Any = False, unbounded: Any = False, convex: Any = True
) -> Array:
    """Return the status for what has been proved. No other proof holds without convexity."""
    status = jnp.where(solved, jnp.int32(Status.SOLVED.value), jnp.int32(Status.INACCURATE.value))
    status = jnp.where(unbounded, Status.UNBOUNDED.value, status)
    status = jnp.where(infeasible, Status.INFEASIBLE.value, status)
    return jnp.where(convex, status, Status.NOT_CONVEX.value)
