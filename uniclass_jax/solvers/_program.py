"""The standard form: a cost's model and a domain's constraints as one convex program.

    minimize  c @ z + z @ P @ z / 2 + sum over the terms of  f(A @ z + b)

A constraint is a term that is 0 where it holds and infinite elsewhere. A term's multipliers `y`
are a subgradient of `f` at `u = A @ z + b`. So `z` is a minimizer exactly if there are multipliers
with `c + P @ z + sum of A.T @ y = 0`.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from uniclass_jax.core import Sparse, safe_sqrt
from uniclass_jax.domains import Constraints
from uniclass_jax.solvers._cones import edge_forms
from uniclass_jax.solvers._curves import heights
from uniclass_jax.solvers._factor import (
    diagonal,
    square_root,
    weighted_square,
)
from uniclass_jax.solvers._linalg import SMALL, members, pull, push, total
from uniclass_jax.solvers._matrices import stacked
from uniclass_jax.structure import (
    Cones,
    Curves,
    Equations,
    Form,
    Inequalities,
    Kinks,
    LogSumExps,
    Model,
    Norms,
    Squares,
)


class Piecewise(NamedTuple):
    """The sum of `max(y u - softness y²/2 for low <= y <= high)`. `None` stands for no bound.

    Without softness this is an equation, an inequality or a kink, as `y` has no bound, one or
    two. With softness it is a square, a squared hinge or Huber's loss.
    """

    form: Form
    low: Array | None = None
    high: Array | None = None
    softness: Array | None = None
    free: Array | None = None
    """Rows on which the bounds do not count."""

    @property
    def is_constraint(self) -> bool:
        return self.high is None and self.softness is None

    @property
    def is_inequality(self) -> bool:
        return self.is_constraint and self.low is not None

    def interval(self) -> tuple[Any, Any]:
        """Return the bounds on `y` as numbers."""
        low, high = (-jnp.inf if self.low is None else self.low), self.high
        low = low if self.free is None else jnp.where(self.free, -jnp.inf, low)
        return low, jnp.inf if high is None else high


class Ball(NamedTuple):
    """The constraint `‖u‖ <= radius`."""

    form: Form
    radius: Array


Term: TypeAlias = Piecewise | Ball | Squares | Norms | LogSumExps | Curves | Cones

Places: TypeAlias = list[tuple[int, int]]
"""The numbers of some terms, each with how many of its first rows are meant."""


class Program(NamedTuple):
    linear: Array
    quadratic: Array | None
    terms: tuple[Term, ...]

    def arguments(self, z: Array) -> list[Array]:
        """Return each term's `u`."""
        return [push(term.form, z) + term.form.offset for term in self.terms]


def is_constraint(term: Term) -> bool:
    return isinstance(term, Ball | Cones) or (isinstance(term, Piecewise) and term.is_constraint)


def values(term: Term, u: Array) -> Array:
    """Return the parts of a term's value. A constraint's are 0, whether it holds or not."""
    match term:
        case Squares():
            return term.weight * u**2 / 2
        case Piecewise():
            low, high = term.interval()
            softness = jnp.zeros_like(u) if term.softness is None else abs(term.softness)
            y = jnp.clip(jnp.where(u == 0, 0, u / softness), low, high)
            return jnp.where(jnp.isinf(y) | (y == 0), 0, y * (u - softness * y / 2))
        case Norms():
            return term.weight * safe_sqrt(total(members(u, len(term.weight)) ** 2))
        case LogSumExps():
            return term.weight * jax.nn.logsumexp(members(u, len(term.weight)), axis=0)
        case Curves():
            return heights(term, u)
    return 0 * u


def program_of(model: Model, limits: Constraints, dim: int) -> tuple[Program, list[Places]]:
    """Return the program, and where the domain's inequalities and its equations stand in it.

    An L1 ball adds a bound on the size of each entry as a variable.
    """
    known = len(model.linear)
    size = known + dim * len(limits.diamonds)
    terms = [_widened(_standard(term), size) for term in model.terms]
    walls = [form for term in terms if isinstance(term, Cones) for form in edge_forms(term)]
    terms += map(inequalities, walls)
    limits = limits.padded(0, size - dim)
    rows = list(limits.inequalities)
    for i, (mask, radius) in enumerate(limits.diamonds):
        rows.append((_diamond(mask, dim, known + i * dim), jnp.append(jnp.zeros(2 * dim), radius)))
    places: list[Places] = []
    kinds: list[Any] = [
        (rows, limits.inequalities, model.inequalities, inequalities),
        (limits.equations, limits.equations, model.equations, Piecewise),
    ]
    for pairs, own, functions, make in kinds:
        places.append([])
        if pairs:
            A = stacked([jax.tree.map(lambda a: jnp.asarray(a, float), A) for A, _ in pairs])
            b = jnp.concatenate([limit for _, limit in pairs], dtype=float)
            places[-1].append((len(terms), sum(len(limit) for _, limit in own)))
            terms.append(make(Form(A, jnp.ones_like(b)[None], -b[None])))
        if functions is not None:
            places[-1].append((len(terms), len(functions.matrix)))
            terms.append(_widened(make(functions), size))
    sides = [(sign, b) for sign, b in ((-1, limits.lower), (1, limits.upper)) if b is not None]
    if sides:
        scale = jnp.stack([jnp.full(size, sign, float) for sign, _ in sides])
        offset = jnp.stack([-sign * jnp.asarray(bound, float) for sign, bound in sides])
        terms.append(inequalities(Form(None, scale, offset)))
    for mask, radius, center in limits.balls:
        scale = jnp.asarray(mask, float)[None]
        offset = 0 * scale if center is None else -scale * center
        terms.append(Ball(Form(None, scale, offset), jnp.asarray(radius, float)))
    quadratic = None if model.quadratic is None else jnp.pad(model.quadratic, (0, size - known))
    return Program(jnp.pad(model.linear, (0, size - known)), quadratic, tuple(terms)), places


def _diamond(mask: Any, dim: int, first: int) -> Any:
    """Return the rows `x - sizes`, `-x - sizes` and `sum(sizes)`, for sizes from column `first`."""
    size, index, ones = len(mask), np.arange(dim), np.ones(dim)
    rows = np.concatenate([index, index + dim, index, index + dim, np.full(dim, 2 * dim)])
    columns = np.concatenate([index, index, *[index + first] * 3])
    entries = jnp.concatenate([mask[:dim], -mask[:dim], -ones, -ones, ones], dtype=float)
    matrix = Sparse.of_entries(rows, columns, entries, (2 * dim + 1, size))
    return matrix.dense() if size <= SMALL else matrix


def inequalities(form: Form, softness: Array | None = None) -> Piecewise:
    """Return the constraints `u <= 0`. A row whose offset is minus infinity always holds."""
    off = form.offset == -jnp.inf
    form = Form(form.matrix, jnp.where(off, 0, form.scale), jnp.where(off, -1, form.offset))
    return Piecewise(form, jnp.zeros_like(form.scale), None, softness)


def _standard(term: Any) -> Term:
    match term:
        case Inequalities():
            return inequalities(*term)
        case Kinks() | Equations():
            return Piecewise(*term)
        case LogSumExps(Form(matrix, scale, offset), weight):
            off, lowest = offset == -jnp.inf, -(jnp.finfo(offset.dtype).max ** 0.25)
            form = Form(matrix, jnp.where(off, 0, scale), jnp.where(off, lowest, offset))
            return LogSumExps(form, weight)
    return term


def _widened(term: Term, size: int) -> Term:
    """Return the term as a function of `size` variables, of which it reads the first."""
    matrix, scale, offset = term.form
    known = scale.shape[1] if matrix is None else matrix.shape[1]
    if known == size:
        return term
    if matrix is None:
        matrix = jnp.eye(known) if size <= SMALL else Sparse.diagonal(np.ones(known, scale.dtype))
    if isinstance(matrix, Sparse):
        return term._replace(form=Form(matrix.placed(0, size), scale, offset))
    return term._replace(form=Form(jnp.pad(matrix, [(0, 0), (0, size - known)]), scale, offset))


def presolved(program: Program) -> tuple[Program, Array, Array]:
    """Return the program with the squares of a factor of `P` as a last term, in place of `P`.

    Also return whether it is convex, and whether it had to be `folded`. A row that adds nothing,
    such as one of weight 0, is replaced by a harmless one.
    """
    convex = jnp.ones(program.linear.shape[1:], bool)
    fold = ~convex
    if program.quadratic is not None:
        rows, convex = square_root(program.quadratic)
        if weights := [term.weight for term in program.terms if isinstance(term, Squares)]:
            fold = ~convex | (sum(total(jnp.minimum(w, 0), 2) for w in weights) < 0)
            program, first = folded(program, fold), (rows, convex)
            rows, convex = jax.lax.cond(
                jnp.any(fold), square_root, lambda _: first, program.quadratic
            )
        ones = jnp.ones_like(program.linear)[None]
        program = program._replace(
            terms=(*program.terms, Squares(Form(rows, ones, 0 * ones), ones))
        )
    return (
        Program(program.linear, None, tuple(map(_without_idle_rows, program.terms))),
        convex,
        fold,
    )


def folded(program: Program, fold: Array) -> Program:
    """Move the squares into `P` if `fold` holds: their sum may be convex where a part is not."""
    linear, quadratic, terms = program.linear, program.quadratic, list(program.terms)
    for i, term in enumerate(terms):
        if isinstance(term, Squares) and quadratic is not None:
            moved = term._replace(weight=jnp.where(fold, term.weight, 0))
            linear += pull(term.form, moved.weight * term.form.offset)
            quadratic += _hessian(moved)
            terms[i] = term._replace(weight=term.weight - moved.weight)
    return Program(linear, quadratic, tuple(terms))


def _hessian(term: Squares) -> Array:
    matrix, scale, _ = term.form
    weights = total(term.weight * scale**2)
    if matrix is None:
        return diagonal(weights)
    return weighted_square(matrix.dense() if isinstance(matrix, Sparse) else matrix, weights)


def _without_idle_rows(term: Term) -> Term:
    def only(on: Array) -> Form:
        return Form(term.form.matrix, *(jnp.where(on, part, 0) for part in term.form[1:]))

    match term:
        case Piecewise(_, low, high, softness) if low is not None and high is not None:
            on = high != low
            return Piecewise(only(on), jnp.where(on, low, -1), jnp.where(on, high, 1), softness)
        case Norms():
            on = term.weight != 0
            rows = jnp.broadcast_to(on, members(term.form.scale, len(on)).shape)
            return Norms(only(rows.reshape(term.form.scale.shape)), jnp.where(on, term.weight, 1))
    return term
