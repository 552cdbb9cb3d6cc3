"""From a method's answer to a point that passes the certificate.

Each lower point that the certificate finds takes the answer's place, until it finds none. If that
moves the answer by no more than its accuracy, the method's verdict stands. Otherwise nothing says
that the new point is the nearest minimizer, or that the cost has a minimum at all. It then counts
only if the searches, started again from elsewhere, come back to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from uniclass_jax.core import Flag, Point, Scalar
from uniclass_jax.costs import Solution
from uniclass_jax.solvers._general._certificate import lower_point
from uniclass_jax.solvers._general._task import Task, norm

# Searches in all. One with kinks is a whole descent, and a smooth one is a single Newton step.
_MOST_SEARCHES = {True: 10, False: 60}
# Far from the play, the regret must be known to this share of itself.
_RESOLVED = 1e-3


class _State(NamedTuple):
    point: Point
    value: Scalar
    answer: Point
    returning: Flag
    """Whether `answer` has passed, and `point` is on its way back to it."""
    departure: Scalar
    """How far from `answer` that way began."""
    running: Flag
    certified: Flag
    searches: Int[Array, ""]


def polish(task: Task, found: Solution, kinked: bool, retry: bool) -> tuple[Solution, Flag]:
    """Return the solution to report, and whether it is not the method's own.

    With `retry`, a miss is searched from too.
    """
    eps, played, claimed = (
        jnp.finfo(task.x.dtype).eps,
        task.cost(task.start),
        task.cost(found.point),
    )
    # A method may end a hair beyond the edge of the cost's range.
    defined = claimed < jnp.inf
    start, converged = jnp.where(defined, found.point, task.start), found.converged & defined
    far = 100 * (norm(task.start) + task.reach)
    weights = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, start.size), start.dtype)

    def advance(s: _State) -> _State:
        # A cost that is 0 at the origin has no rounding there, and would be followed to underflow.
        negligible = jnp.nan_to_num((task.tol * eps) * abs(played - s.value), posinf=0)
        lower, point, value, rounding = lower_point(
            task.cost, task.project, s.point, negligible, kinked, s.running
        )
        answer = jnp.where(s.returning, s.answer, point)
        close = 10 * task.accuracy * task.size(answer)
        stands = converged & (norm(answer - start) <= close)
        came_back = norm(point - answer) < jnp.minimum(close, s.departure / 10)
        # A cost that falls without end seems to stop where its rounding has caught up with it.
        swamped = rounding > _RESOLVED * abs(played - value) + 16 * eps * abs(value)
        passed = ~lower & jnp.isfinite(value) & ~(swamped & (norm(point) > far))
        leaves = passed & ~s.returning & ~stands
        # Each variable moves in its own unit, and by more than the accuracy.
        away = weights * (abs(answer - start) + 100 * close * abs(answer) / task.size(answer))
        # From a corner that move may be projected back, but one toward the play is feasible.
        share = jnp.minimum(100 * close / norm(task.start - answer), 0.5)
        elsewhere = (task.project(answer + away) + answer + share * (task.start - answer)) / 2
        return _State(
            jnp.where(leaves, elsewhere, point),
            value,
            answer,
            s.returning | leaves,
            jnp.where(leaves, norm(elsewhere - answer), s.departure),
            (lower | leaves) & (s.searches < _MOST_SEARCHES[kinked]),
            passed & jnp.where(s.returning, came_back, stands),
            s.searches + 1,
        )

    no = jnp.array(False)
    running = (converged | retry) & ~jnp.asarray(found.no_minimum)
    first = _State(
        start, jnp.where(defined, claimed, played), start, no, 0 * far, running, no, jnp.int32(1)
    )
    last = jax.lax.while_loop(lambda s: s.running, advance, first)
    return Solution(last.answer, last.certified, found.no_minimum), last.returning
