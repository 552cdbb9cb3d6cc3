"""The points that lie in several sets."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import (
    Condition,
    Flag,
    Point,
    Scalar,
    Tree,
    amended,
    by_forward_mode,
    dot,
    is_traced,
    norm,
)
from uniclass_jax.domains._ball import Ball, from_center, plus_center
from uniclass_jax.domains._base import Domain
from uniclass_jax.domains._box import onto_slice
from uniclass_jax.domains._constrained import (
    is_constrained,
    project_by_solving,
    refuse_projection_only,
)
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._layout import Layout, Shaped, layout_of
from uniclass_jax.domains._polyhedron import tolerance
from uniclass_jax.domains._projection import is_filled, onto_polyhedron
from uniclass_jax.domains._queries import constraints
from uniclass_jax.domains._search import rising_root

_MOST_CYCLES = 20_000


class Intersection(Shaped):
    """The points in all of the given sets, as in `Intersection(Simplex(9), Ball(9, 0.5))`.

    Linear constraints are projected onto together and exactly, and a ball adds one search along a
    ray. Any other set takes part by Dykstra's method. Should a search fail, the result is NaN.
    """

    parts: tuple[Domain, ...]

    def __init__(self, *domains: Domain, parts: Sequence[Domain] = ()) -> None:
        self._set("parts", (*domains, *parts))
        self.__post_init__()

    def prepare(self) -> None:
        if not self.parts:
            raise ValueError("Intersection: give it one domain at least.")
        for part in self.parts:
            if not isinstance(part, Domain):
                raise TypeError(f"Intersection: each argument must be a domain, not {part!r}.")
        layouts = {layout_of(part) for part in self.parts}
        # A set of vectors may constrain the entries of a matrix or a pytree.
        if len({a.dim for a in layouts}) > 1 or sum(not a.is_vector for a in layouts) > 1:
            shapes = " and ".join(str(layout_of(part)) for part in self.parts)
            raise ValueError(f"Intersection: the domains' points differ in shape: {shapes}.")
        nested = (p.parts if isinstance(p, Intersection) else (p,) for p in self.parts)
        self._set("parts", tuple(part for parts in nested for part in parts))
        if any(map(is_constrained, self.parts)):
            refuse_projection_only("Intersection", list(self.parts))

    def conditions(self) -> Iterator[Condition]:
        if is_constrained(self):  # each solve tells whether it is empty
            return
        limits = self._constraints()
        if limits is None or not _is_polyhedron(limits):
            filled = self.contains(self._project(jnp.zeros(self.dim)))
        else:
            filled = is_filled(limits) if _rows(limits) > 1 else _slice_is_filled(limits)
        yield filled, "the set is empty: no point was found in all of the domains."

    @property
    def layout(self) -> Layout:
        return min(map(layout_of, self.parts), key=lambda layout: layout.is_vector)

    def _project(self, x: Point) -> Point:
        return project_by_solving(self, x) if is_constrained(self) else _project(self, x)

    def contains(self, x: Tree) -> Flag:
        return jnp.all(jnp.stack([part.contains(self.layout.flatten(x)) for part in self.parts]))

    @property
    def diameter(self) -> Scalar:
        return self._least(lambda part: part.diameter)

    def _constraints(self) -> Constraints | None:
        ball, others = self._ball_and_others()
        known = [constraints(part) for part in [*others, *filter(None, [ball])]]
        return None if any(k is None for k in known) else functools.reduce(Constraints.meet, known)  # type: ignore[arg-type]

    def _extent(self) -> Scalar:
        return self._least(lambda part: part._extent())

    def _reach(self) -> Scalar:
        return self._least(lambda part: part._reach())

    def _support(self, a: Point) -> Scalar:
        return self._least(lambda part: part._support(a))

    def _least(self, measure: Callable[[Domain], Scalar]) -> Scalar:
        return jnp.min(jnp.array([measure(part) for part in self.parts], float))

    def _ball_and_others(self) -> tuple[Ball | None, list[Domain]]:
        """Return the least of the balls around the origin, or else any ball, and what remains."""
        balls = {i: part for i, part in enumerate(self.parts) if type(part) is Ball}
        if not balls:
            return None, list(self.parts)
        taken = [i for i, ball in balls.items() if ball.center is None] or [min(balls)]
        least = jnp.min(jnp.array([balls[i].radius for i in taken], float))
        others = [part for i, part in enumerate(self.parts) if i not in taken]
        return amended(balls[taken[0]], radius=least), others


@jax.jit
def _project(whole: Intersection, x: Point) -> Point:
    ball, others = whole._ball_and_others()
    if ball is None:
        return _onto_all(others, x)
    if not others:
        return ball.project(x)

    away = from_center(ball, x)

    # The ball's multiplier only scales `x` about the centre, and the answer's distance from the
    # centre rises with that scale.
    def scaled(scale: Scalar) -> Point:
        return _onto_all(others, plus_center(ball, scale * away))

    def excess(scale: Scalar) -> Scalar:
        point = from_center(ball, scaled(scale))
        return dot(point, point) - ball.radius**2

    beyond, noise = excess(jnp.ones(())), 4 * jnp.finfo(x.dtype).eps * ball.radius * ball._reach()
    guess = jnp.minimum(ball.radius / norm(away), 1)
    scale, found = rising_root(excess, guess, noise, beyond > noise)
    return scaled(jnp.where(beyond > noise, scale, 1)) * jnp.where(found, 1, jnp.nan)


def _onto_all(parts: list[Domain], x: Point) -> Point:
    steps = _projections(parts)
    if len(steps) == 1:
        return steps[0](x)
    return by_forward_mode(lambda args, _: _dykstra(_projections(args[0]), args[1]), (parts, x))


def _projections(parts: list[Domain]) -> list[Callable[[Point], Point]]:
    """Return a projection for each part, but one for all those that are polyhedra."""
    flat, curved = [], []
    for part in parts:
        limits = constraints(part)
        if limits is None or not _is_polyhedron(limits):
            curved.append(part.project)
        else:
            flat.append((part, limits))
    if len(flat) < 2:
        return [*curved, *(part.project for part, _ in flat)]
    joint = functools.reduce(Constraints.meet, (limits for _, limits in flat))
    return [*curved, functools.partial(_onto_polyhedron, joint)]


def _is_polyhedron(limits: Constraints) -> bool:
    return not (limits.balls or limits.diamonds or limits.convex or limits.affine)


def _rows(limits: Constraints) -> int:
    return sum(len(b) for _, b in (*limits.equations, *limits.inequalities))


def _slice_is_filled(limits: Constraints) -> Flag:
    """Tell whether a box meets one row at most, by the corner where that row is least."""
    xp: Any = jnp if is_traced(limits) else np
    lower = -np.inf if limits.lower is None else xp.asarray(limits.lower)
    upper = np.inf if limits.upper is None else xp.asarray(limits.upper)
    filled = xp.all(lower <= upper)
    for A, b in (*limits.equations, *limits.inequalities):
        for sign in (1, -1) if limits.equations else (1,):
            a, level = sign * xp.asarray(A)[0], sign * xp.asarray(b)[0]
            terms = a * xp.where(a > 0, lower, xp.where(a < 0, upper, 0))
            filled &= terms.sum() <= level + tolerance(terms) * abs(terms).sum()
    return filled


def _onto_polyhedron(limits: Constraints, x: Point) -> Point:
    if _rows(limits) > 1:
        return onto_polyhedron(limits, x)
    lower = jnp.full_like(x, -jnp.inf if limits.lower is None else limits.lower)
    upper = jnp.full_like(x, jnp.inf if limits.upper is None else limits.upper)
    boxed = jnp.where(x < lower, lower, x)
    boxed = jnp.where(boxed > upper, upper, boxed)
    for A, b in (*limits.equations, *limits.inequalities):
        a, level = jnp.asarray(A[0], float), jnp.asarray(b[0], float)
        sliced = onto_slice(lower, upper, a, level, x)
        return sliced if limits.equations else jnp.where(dot(a, boxed) <= level, boxed, sliced)
    return boxed


def _dykstra(projections: list[Callable[[Point], Point]], x: Point) -> Point:
    """Project onto each set in turn, after putting back what that set took off the last time."""
    eps = jnp.finfo(x.dtype).eps

    def cycle(state: Any) -> Any:
        point, taken, _, count = state
        moved, again = jnp.zeros(()), []
        for project, off in zip(projections, taken, strict=True):
            nearest = project(point + off)
            again.append(point + off - nearest)
            point, moved = nearest, jnp.maximum(moved, norm(nearest - point))
        return point, again, ~(moved > 8 * eps * (norm(x) + norm(point))), count + 1

    first = (x, [jnp.zeros_like(x)] * len(projections), jnp.array(False), jnp.int32(0))
    point, _, still, _ = jax.lax.while_loop(lambda s: ~s[2] & (s[3] < _MOST_CYCLES), cycle, first)
    return point * jnp.where(still, 1, jnp.nan)
