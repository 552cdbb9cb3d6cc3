"""The one round, for arguments that `Online` has checked. Points are vectors here."""

import functools
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from uniclass_jax import solvers
from uniclass_jax.core import (
    Flag,
    Point,
    Scalar,
    Tree,
    amended,
    dot,
    off_the_kink,
    round_key,
    safe_sqrt,
)
from uniclass_jax.costs import Cost
from uniclass_jax.domains import Domain
from uniclass_jax.engine._result import faults_of
from uniclass_jax.engine._state import State
from uniclass_jax.learners import Feedback, Learner, Problem


class Lesson(NamedTuple):
    """One round, as the learner will be shown it."""

    cost: Cost
    params: Tree
    domain: Domain
    x: Point
    target: Point


def play_round(
    state: State,
    learner: Learner,
    problem: Problem,
    x: Point,
    cost: Cost,
    params: Tree,
    settings: solvers.Settings | None,
) -> tuple[State, Scalar, Flag]:
    """Score `x` and let the learner learn. Also return the regret, and whether all converged.

    Without `settings` nothing is solved, and the play stands in for the target in the totals.
    """
    unique = settings is not None and settings.unique
    solve = solvers.minimizers(cost, params, problem.domain, settings)
    # Starting from the last target keeps the play out of the solve, so vmap shares it.
    origin = state.last_target if unique else x
    solution = solve(origin)
    target = solution.point
    scored = off_the_kink(target, jax.lax.stop_gradient(origin))
    regret, least = cost.gap(x, scored, params), cost(scored, params)
    # A CPU overwrites the plays in place, and does not copy them, if it must score them first.
    shown, regret = jax.lax.platform_dependent(
        (target, regret), cpu=jax.lax.optimization_barrier, default=lambda pair: pair
    )

    def teach(lesson: Lesson, t: Int[Array, ""], fresh: bool) -> tuple[Tree, Flag]:
        converged = [jnp.asarray(True)]

        def nearest(points: jax.Array) -> jax.Array:
            if unique:
                return jnp.broadcast_to(lesson.target, points.shape)
            again = solve if fresh else solvers.minimizers(*lesson[:3], settings)
            others = jax.vmap(again)(jnp.atleast_2d(points))
            converged.append(jnp.all(others.converged))
            return others.point.reshape(points.shape)

        def value(z: Point) -> Scalar:
            return lesson.cost(z, lesson.params)

        key = round_key(state.seed, t)
        feedback = Feedback(t + 1, lesson.x, lesson.target, value, nearest, key)
        if settings is None:
            feedback = _without_target(feedback, type(learner).__name__)
        learned = learner.update(state.learner, feedback, amended(problem, domain=lesson.domain))
        _check_same_shapes(state.learner, learned, type(learner).__name__)
        return learned, functools.reduce(jnp.logical_and, converged)

    lesson, pending = Lesson(cost, params, problem.domain, x, shown), state.pending
    if pending is None:
        learned, converged = teach(lesson, state.t, True)
    else:
        delay = len(pending.x)
        due, pending = _swap(pending, lesson, state.t % delay)
        learned, converged = jax.lax.cond(
            state.t >= delay,
            lambda: teach(due, state.t - delay, False),
            lambda: (state.learner, jnp.asarray(True)),
        )

    converged &= solution.converged
    move = target - state.last_target
    jump = jnp.where(state.t == 0, 0.0, dot(move, move))
    state = amended(
        state,
        t=state.t + 1,
        learner=learned,
        last_target=target,
        regret=state.regret.add(regret),
        least_loss=state.least_loss.add(least),
        path_length=state.path_length.add(safe_sqrt(jump)),
        squared_path_length=state.squared_path_length.add(jump),
        unconverged=state.unconverged + ~converged,
        fault=state.fault | faults_of(solution.status),
        pending=pending,
    )
    return state, regret, converged


def _without_target(feedback: Feedback, name: str) -> Feedback:
    def refuse(_: Tree) -> NoReturn:
        raise ValueError(
            f"{name} reads each round's minimizer, so it cannot run with targets=False."
        )

    class Blind(Feedback):
        target = nearest = property(refuse)

    return Blind._make(feedback._replace(target=None, nearest=None))  # type: ignore[arg-type]


def waiting_room(like: Lesson, delay: int) -> Lesson:
    """Return a ring of `delay` rounds. Copies of a real one fill it, so that all are solvable."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (delay, *jnp.shape(a))), like)


def _swap(ring: Lesson, lesson: Lesson, slot: Int[Array, ""]) -> tuple[Lesson, Lesson]:
    """Return the round in a slot of the ring, and the ring with `lesson` in its place."""
    due = jax.tree.map(lambda a: a[slot], ring)
    if shapes_of(due) != shapes_of(lesson):
        raise ValueError(
            "Online: with a delay, every round needs the cost and the kind of domain that init "
            "was given, and params of the same shapes. If a weight or a sparse matrix of a "
            "Constrained changes, build the first domain inside jit too, so that it is traced."
        )
    return due, jax.tree.map(lambda a, new: a.at[slot].set(new), ring, lesson)


def shapes_of(tree: Tree) -> Tree:
    """Return what two trees share if one can take the other's place in a loop."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [jnp.shape(leaf) for leaf in leaves]


def _check_same_shapes(before: Tree, after: Tree, name: str) -> None:
    if shapes_of(before) != shapes_of(after):
        raise ValueError(
            f"{name}: update must return a state of the shapes that it was given, "
            f"{jax.tree.map(jnp.shape, before)}, not {jax.tree.map(jnp.shape, after)}."
        )
