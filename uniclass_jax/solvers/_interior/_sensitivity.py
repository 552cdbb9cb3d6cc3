"""Derivatives of a minimizer and its multipliers, of any order, by implicit differentiation.

With the active rows as equations, the Lagrangian `L(z, y)` stays stationary as the program moves:

    [H   J.T] [dz]     [d grad_z L]
    [J   -S ] [dy] = - [d grad_y L]

This is solved by iterative refinement, from the regularized matrix that a step of the method has.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from uniclass_jax.core import Tree, usual_modes
from uniclass_jax.lowering import lanewise, opaque
from uniclass_jax.solvers import _linalg as linalg
from uniclass_jax.solvers._cones import Tangent, joined, parts, subgradient, summed
from uniclass_jax.solvers._curves import derivatives, edges, inside
from uniclass_jax.solvers._factor import Factor, Rows, qr
from uniclass_jax.solvers._interior._blocks import Block
from uniclass_jax.solvers._interior._face import side_of
from uniclass_jax.solvers._interior._newton import regularization
from uniclass_jax.solvers._interior._solve import Found, lanes_for
from uniclass_jax.solvers._linalg import members, push, ratio, total
from uniclass_jax.solvers._matrices import centred
from uniclass_jax.solvers._program import (
    Ball,
    Piecewise,
    Program,
    Term,
    presolved,
    values,
)
from uniclass_jax.structure import Cones, Curves, LogSumExps, Norms, Squares

# Each gains a factor of `eps ** (1/3)` over the squared condition number of the active rows.
_REFINEMENTS = 8


def differentiable(program: Program, found: Found, dim: int, dormant: Any = None) -> Tree:
    """Return `found.z` and `found.ys`, as functions of the program.

    `dormant(x)` is a part of the cost that is 0 everywhere, but may not stay so.
    """
    rows = zip(jax.lax.stop_gradient(program).terms, found.ys, found.active, strict=True)
    ys = [_unknowns(*row) for row in rows]
    return _solution(dim, (program, dormant), found._replace(ys=ys))


def _unknowns(term: Term, y: Array, active: Array) -> Array:
    """Return a term's multipliers as `_lagrangian` takes them."""
    match term:
        case Ball():
            return jnp.sqrt(jnp.sum(y**2)) + 0 * y
        case Cones():
            return jnp.where(_cone_rows(term, active)[1], subgradient(term, y), y)
    return y


def _cone_rows(term: Cones, active: Array) -> tuple[Array, Array]:
    """Return the groups whose one constraint is smooth, and the rows that an apex holds at 0."""
    on_side, at_apex, held = parts(term, active)
    return on_side & ~at_apex, joined(
        on_side & at_apex, at_apex, held & at_apex & (term.weight != 0)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(dim: int, data: Tree, found: Found) -> tuple[Array, list[Array]]:
    return found.z, found.ys


@_solution.defjvp
@usual_modes()
def _differentiate(dim: int, primals: Tree, tangents: Tree) -> Tree:
    data, found = primals
    solution = opaque(functools.partial(_solution, dim), *primals)

    def lagrangian(data: Tree, solution: tuple[Array, list[Array]]) -> Array:
        (program, dormant), (z, ys) = data, solution
        bowl = 0 if program.quadratic is None else z @ program.quadratic @ z / 2
        rows = zip(program.terms, program.arguments(z), ys, found.active, found.ys, strict=True)
        rest = bowl + (0 if dormant is None else dormant(z[:dim]))
        return program.linear @ z + rest + sum(jnp.sum(_lagrangian(*row)) for row in rows)

    slopes = jax.grad(lagrangian, 1)
    pushed = jax.jvp(lambda data: slopes(data, solution), (data,), tangents[:1])[1]
    system = jax.linearize(functools.partial(slopes, data), solution)[1]
    fixed, at = jax.lax.stop_gradient((data, solution))
    rough = _rough_inverse(
        fixed[0], found, dim, jax.linearize(functools.partial(slopes, fixed), at)[1]
    )
    # One vector, as JAX cannot transpose a solve of which some parts are known to be 0.
    right, unravel = ravel_pytree(pushed)

    def flat(function: Any) -> Any:
        return lambda vector: ravel_pytree(function(unravel(vector)))[0]

    def refined(system: Any, right: Array) -> Array:
        def refine(_: Any, guess: Array) -> Array:
            return guess + flat(rough)(right - system(guess))

        return jax.lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(right))

    return solution, unravel(
        jax.lax.custom_linear_solve(flat(system), -right, refined, symmetric=True)
    )


def _lagrangian(term: Term, u: Array, y: Array, active: Array, found: Array) -> Array:
    """Return a term's part of `L`. A multiplier that is no unknown of it adds `-y²/2`."""
    idle = -(y**2) / 2
    match term:
        case Piecewise(_, low, _, softness):
            force = y if low is None else jnp.where(active, y, side_of(term, u, found)[1])
            part = force * (u if softness is None else u - softness * force / 2)
            return jnp.where(active, part, idle + (0 if low is None else part))
        case Ball(_, radius):
            return jnp.where(_first(active), y * (jnp.sum(u**2) - radius**2) / (2 * radius), idle)
        case Norms():
            return jnp.sum(jnp.where(active, y * u, idle)) + jnp.sum(
                values(term, jnp.where(active, 0, u))
            )
        case Curves():
            at_edge, edge = _at_edge(term, u, active)
            elsewhere = jax.lax.stop_gradient(_well_inside(term, u))
            safe = jnp.where(at_edge | (inside(term, u) != u), elsewhere, u)
            smooth = term.weight * term.function(safe, term.numbers)
            return jnp.where(at_edge, y * (u - edge), smooth + idle)
        case Cones():
            (t, s, v), (smooth, held) = parts(term, u), _cone_rows(term, active)
            s, elsewhere = jnp.where(smooth, s, 1), jax.lax.stop_gradient(_well_inside(term, 0 * v))
            v = jnp.where(smooth & (inside(term, v / s) == v / s), v / s, elsewhere)
            beyond = s * summed(term.weight * term.function(v, term.numbers)) - t
            first, *others = parts(term, jnp.where(held, y * u, idle))
            return joined(jnp.where(smooth, parts(term, y)[0] * beyond, first), *others)
    return jnp.sum(values(term, u)) + jnp.sum(idle)


def _first(active: Array) -> Array:
    """A ball has one multiplier, which stands in the first of its rows."""
    first = (jnp.arange(active.shape[1]) == 0).reshape(1, -1, *[1] * (active.ndim - 2))
    return first & linalg.largest(active, 2)


def _at_edge(term: Curves, u: Array, active: Array) -> tuple[Array, Array]:
    """Return the rows that an edge of their function's domain holds, and the nearer edge."""
    nearest = jnp.full_like(u, jnp.inf)
    for _, edge in edges(term):
        nearest = jnp.where(abs(u - edge) < abs(u - nearest), edge, nearest)
    on = jnp.isfinite(nearest) & (term.weight != 0) & (active | (inside(term, u) != u))
    return on, jnp.where(on, nearest, 0)


def _well_inside(term: Curves | Cones, u: Array) -> Array:
    """Return a point at which the function has derivatives of all orders."""
    u = inside(term, u)
    return (inside(term, u - 1) + inside(term, u + 1)) / 2


def _rough_inverse(program: Program, found: Found, dim: int, system: Any) -> Any:
    """Return the inverse of the system, for active rows that yield a little."""
    z, ys = found.z, found.ys
    like = jax.eval_shape(_Factor(dim), (program, found))
    factored, weights = lanewise(_Factor(dim), (program, found), like, lanes_for(len(z)))
    none = [jnp.zeros_like(y) for y in ys]

    def inverse(right: Tree) -> Tree:
        pulls = [weight * b for weight, b in zip(weights, right[1], strict=True)]
        dz = factored.solve(right[0] + system((0 * z, pulls))[0])
        moves = zip(weights, system((dz, none))[1], pulls, strict=True)
        return dz, [weight * move - pull for weight, move, pull in moves]

    return inverse


@dataclasses.dataclass(frozen=True)
class _Factor:
    """Factor `H + J.T @ W @ J`, and return it with `W`. The point has `dim` entries."""

    dim: int

    def __call__(self, args: tuple[Program, Found]) -> tuple[Factor, list[Array]]:
        given, (z, ys, _, active, lengths, several, *_) = args
        program = presolved(given)[0]
        us, curved = program.arguments(z), []
        for i, (term, u) in enumerate(zip(program.terms, us, strict=True)):
            if isinstance(term, Squares):
                curved.append(Block(term).rows(term.weight))
            elif (some := _curvature(term, u, ys[i], active[i])) is not None:
                curved.append(some)
        bends = (total(w**2 * linalg.times(m, lengths**2, jnp.square)) for m, w, _ in curved)
        bend = sum(bends, 0 * z[0]) / len(z)
        bend, relative = jnp.where(bend > 0, bend, 1), regularization(z)
        added = (jnp.arange(len(z)) >= self.dim).reshape(-1, *[1] * (z.ndim - 1))
        rows = [Rows(None, jnp.where(added | several, jnp.sqrt(relative * bend) / lengths, 0))]
        weights = []
        for term, u, y, flags in zip(given.terms, us, ys, active, strict=False):
            delta = relative / bend * push(term.form, lengths**2, jnp.square)
            weight, hard = _constraint(term, u, y, flags, delta)
            weights.append(weight)
            rows += hard
        return qr(rows + curved, 4 * float(jnp.finfo(z.dtype).eps)), weights


def _constraint(
    term: Term, u: Array, y: Array, active: Array, delta: Array
) -> tuple[Array, list[Rows]]:
    """Return `W`, and the rows of `J.T @ W @ J`."""
    match term:
        case Piecewise(softness=softness):
            ease = delta if softness is None else jnp.where(softness > 0, softness, delta)
        case Ball(form, radius):
            weight = ratio(linalg.largest(active, 2).astype(u.dtype), linalg.largest(delta, 2))
            normal = Rows(linalg.pull(form, u / radius)[None], jnp.sqrt(weight)[None])
            return jnp.where(_first(active), weight, 1), [normal]
        case Cones():
            (smooth, held), tangent = _cone_rows(term, active), Tangent.of(term, u, y, active)
            firm = jnp.where(smooth, ratio(1, tangent.spread(delta, 2)[0]), 0)
            one = joined(firm, 0 * firm, 0 * term.weight)
            fixed = jnp.where(held, ratio(1, delta), 0)
            rows = [Rows(tangent.matrix(), jnp.sqrt(one[0])), Block(term).rows(fixed)]
            return jnp.where(one + fixed > 0, one + fixed, 1), rows
        case Norms():
            ease = delta
        case Curves():
            active, ease = _at_edge(term, u, active)[0], delta
        case _:
            return jnp.ones_like(u), []
    weight = jnp.where(active, ratio(1, ease), 0)
    return jnp.where(active, weight, 1), [Block(term).rows(weight)]


def _curvature(term: Term, u: Array, y: Array, active: Array) -> Rows | None:
    """Return the rows of a presolved term's part of `H`."""
    match term:
        case Curves():
            second = jnp.where(_at_edge(term, u, active)[0], 0, derivatives(term, u)[1])
        case Ball():
            second = jnp.where(active, y / term.radius, 0)
        case Norms():
            grouped = members(jnp.where(active, 0, u), len(term.weight))
            length = jnp.sqrt(total(grouped**2))
            unit, root = ratio(grouped, length), jnp.sqrt(ratio(term.weight, length)) + 0 * grouped
            return Rows(centred(term.form, unit, unit), root.reshape(u.shape)[0])
        case Cones():
            tangent, weight = Tangent.of(term, u, y, active), parts(term, y)[0]
            weight = jnp.where(_cone_rows(term, active)[0], weight / parts(term, u)[1], 0)
            bends = joined(0 * weight, 0 * weight, weight * tangent.curvature)
            return Rows(tangent.matrix(), jnp.sqrt(bends[0]))
        case LogSumExps():
            shares = jax.nn.softmax(members(u, len(term.weight)), axis=0)
            root = jnp.sqrt(term.weight * shares).reshape(u.shape)[0]
            return Rows(centred(term.form, 1 + 0 * shares, shares), root)
        case _:
            return None
    return Block(term).rows(second)
