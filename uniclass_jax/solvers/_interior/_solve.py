"""One program's minimizer and status, for each lane of a batch."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from uniclass_jax.core import Tree
from uniclass_jax.lowering import lanewise
from uniclass_jax.solvers._certificate import is_infeasible, is_optimal, is_unbounded
from uniclass_jax.solvers._cones import nearest_coordinates
from uniclass_jax.solvers._interior._face import has_flat_direction
from uniclass_jax.solvers._interior._iterate import Answer, Run
from uniclass_jax.solvers._linalg import SMALL, flattened, largest, push, times, total
from uniclass_jax.solvers._outcome import status_of
from uniclass_jax.solvers._program import Piecewise, Program, is_constraint, presolved, values
from uniclass_jax.structure import Cones

# Enough lanes to hide each kernel's overhead, and few enough that they stay in the cache.
_LANES = 128
# A row that counts as active may have a slack of `tol ** 0.75`, so a face is known only so well.
_OF_A_FACE = 0.7


class Found(NamedTuple):
    """What a solve found. None of it has a derivative."""

    z: Array
    ys: list[Array]
    status: Array
    active: list[Array]
    lengths: Array
    several: Array
    """Whether the minimizers may form a set."""
    folded: Array
    least: Array
    """The program's value."""
    blur: Array
    """How far from that the cost of a minimizer may lie."""


@dataclasses.dataclass(frozen=True)
class Method:
    """What is fixed at compile time. The point is the first `dim` variables."""

    dim: int
    budget: int
    unique: bool = False
    face: bool = False
    """Whether the program is the projection onto a set of minimizers."""

    def solve(self, program: Program, tol: Array, wanted: Array) -> Found:
        """Solve a program. Lanes that are not `wanted` may be skipped."""
        like = jax.eval_shape(_blank, program)
        return lanewise(self, (program, tol, wanted), like, lanes_for(len(program.linear)))

    def __call__(self, args: Tree) -> Found:
        program, tol, wanted = args
        run = functools.partial(self._run, program, tol)
        return jax.lax.cond(jnp.any(wanted), run, lambda _: _blank(program), wanted)

    def _run(self, given: Program, tol: Array, wanted: Array) -> Found:
        program, convex, folded = presolved(given)
        accuracy, factored = tol**_OF_A_FACE if self.face else tol, given.quadratic is not None
        certify = functools.partial(is_optimal, program, tol=accuracy, factored=factored)
        run = Run(program, tol, self.budget, certify)
        answer = run.answer(wanted & convex)
        active, lengths = run.active(answer), run.scaling.lengths
        failed = wanted & convex & ~answer.certified
        infeasible = unbounded = several = no = jnp.zeros_like(failed)
        if not self.face:
            diagnose = functools.partial(_diagnosis, run, answer, failed)
            infeasible, unbounded = jax.lax.cond(jnp.any(failed), diagnose, lambda: (no, no))
        if not self.unique:
            several = has_flat_direction(
                program, answer.z, answer.ys, active, lengths, self.dim, answer.certified
            )
        status, count = status_of(answer.certified, infeasible, unbounded, convex), len(given.terms)
        z, ys, active = answer.z, answer.ys[:count], active[:count]
        least, blur = _value(given, z, tol**0.75 * (abs(z) + lengths), tol)
        return Found(z, ys, status, active, lengths, several, folded, least, blur)


def _value(program: Program, z: Array, step: Array, tol: Array) -> tuple[Array, Array]:
    """Return the cost at `z`, and how much it may differ within a `step` of it."""
    parts, changes = [program.linear * z], [program.linear * step]
    if program.quadratic is not None:
        parts.append(z * times(program.quadratic, z) / 2)
        changes.append(step * times(program.quadratic, abs(z) + step, abs))
    for term, u in zip(program.terms, program.arguments(z), strict=True):
        if not is_constraint(term):
            move = push(term.form, step, abs)
            parts.append(here := values(term, u))
            changes.append(abs(values(term, u + move) - here) + abs(values(term, u - move) - here))
            if isinstance(term, Piecewise):  # another minimizer may lie at the end of a flat piece
                changes += [values(term, move), values(term, -move)]
    part, change = (flattened(arrays, tol) for arrays in (parts, changes))
    return total(part), jnp.sqrt(tol) * total(abs(part)) + total(abs(change))


def _diagnosis(run: Run, answer: Answer, failed: Array) -> tuple[Array, Array]:
    """Return whether the program is infeasible, and whether it is unbounded.

    The regularized iterates then diverge, along a ray that proves it (Banjac et al. 2019).
    """
    lengths, reaches = run.scaling.lengths, run.scaling.reaches
    tol, dz = run.tol**0.75, answer.last.dz
    ray = dz / largest(abs(dz) / lengths)
    ray = jnp.where(abs(ray) <= tol * lengths, 0, ray)
    pairs = list(zip(answer.last.aimed, reaches, strict=True))
    most = functools.reduce(jnp.maximum, [largest(abs(y) * r, 2) for y, r in pairs], 0 * tol)
    ys = [jnp.where((abs(y) * r <= tol * most) & (r > 0), 0, y) for y, r in pairs]
    triples = zip(run.program.terms, ys, answer.ys, strict=True)
    ys = [nearest_coordinates(t, y, near) if isinstance(t, Cones) else y for t, y, near in triples]
    proofs = is_infeasible(run.program, ys, tol), is_unbounded(run.program, ray, tol)
    return failed & proofs[0], failed & proofs[1]


def _blank(program: Program) -> Found:
    """Return the answer of a lane that is not wanted."""
    z, ys = jnp.zeros_like(program.linear), [jnp.zeros_like(t.form.scale) for t in program.terms]
    no = jnp.zeros(z.shape[1:], bool)
    return Found(z, ys, status_of(no), [y > 0 for y in ys], z + 1, no, no, z[0], z[0])


def lanes_for(size: int) -> int:
    """Return how many problems with `size` variables are solved side by side."""
    return _LANES if size <= SMALL else 1
