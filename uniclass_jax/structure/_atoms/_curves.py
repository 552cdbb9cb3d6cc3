"""Smooth functions of one value, which `_smooth` proves convex."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from uniclass_jax.core import Sparse, is_traced
from uniclass_jax.structure import _convexity
from uniclass_jax.structure._atoms._atom import Argument, Atom, Span
from uniclass_jax.structure._branches import GUARDED
from uniclass_jax.structure._convexity import Interval
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import add_cones, add_curves
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._identities import SMOOTH
from uniclass_jax.structure._linear import is_affine
from uniclass_jax.structure._members import gathered, grouped, picked, used_rows
from uniclass_jax.structure._numbers import (
    all_of,
    clipped,
    either,
    fails,
    flattened,
    library,
    shaped,
    surely,
)
from uniclass_jax.structure._scalar import affine_base, bases, inner_bases
from uniclass_jax.structure._smooth import TYPICAL, Function, Proof, prove
from uniclass_jax.structure._unreadable import Unreadable


def of_affine(node: Node, span: Span) -> Iterator[Atom]:
    if base := affine_base(node, GUARDED):
        yield Curve(node, base, span)


def of_atoms(node: Node, span: Span) -> Iterator[Atom]:
    roots = (base.op == "sqrt" for base in bases(node, SMOOTH))
    if affine_base(node, SMOOTH) and not any(roots):
        return  # the formula as a whole has been refuted
    for base in inner_bases(node, GUARDED):
        with contextlib.suppress(Unreadable):
            yield Curve(node, base, span)


class Curve(Atom):
    has_term = True

    def __init__(self, node: Node, base: Node, span: Span) -> None:
        def reach() -> Interval:
            return Interval(*(flattened(end, base.shape) for end in span(base)))

        proof, holds, self.provisional = _proved(node, base, reach)
        self.function, self.numbers, self.shape = proof.function, proof.numbers, node.shape
        self.convex, self.concave = (shaped(all_of(holds, f), node.shape) for f in proof[2:])
        self.as_term, self.arguments = (self.convex, self.concave), [Argument(base)]
        self.base, self.limited = base, self.function.has_edges
        if not is_affine(base):
            f, (low, high) = self._formula()
            u = reach()
            facts = _convexity.shape(f, _common(u, Interval(low, high)))
            # A variable may stand for the base only on a side where no edge cuts its range.
            above, below, up = u.low >= low, u.high <= high, flattened(self.sign, node.shape) > 0
            self.limited = not surely(all_of(above, below))
            rising = all_of(facts.rising, either(up, above, below))
            falling = all_of(facts.falling, either(up, below, above))
            self.arguments = [
                Argument(base, shaped(rising, node.shape), shaped(falling, node.shape))
            ]

    def _formula(self) -> Any:
        numbers = (number[0] for number in self.numbers)
        return self.function.filled([n if is_traced(n) else np.asarray(n) for n in numbers])

    def span(self, span: Span) -> Interval:
        f, domain = self._formula()
        u = Interval(*(flattened(end, self.shape) for end in span(self.base)))
        return Interval(*(shaped(e, self.shape) for e in _convexity.span(f, _common(u, domain))))

    def add(self, draft: Draft, node: Node, weight: Any) -> Sequence[tuple[Node, Any]]:
        add_curves(draft, self.arguments[0].value, self.function, self.numbers, weight)
        return ()

    def bound(self, draft: Draft, t: Node) -> None:
        bound_entries(draft, t, self.arguments[0].value, self.function, self.numbers, self.sign)

    def contracted(self, node: Node, matrix: Sparse) -> tuple[Node, Atom, Sparse] | None:
        return summed(matrix, self.arguments[0].value, self.function, self.numbers, self.sign)


def _common(a: Interval, b: Interval) -> Interval:
    return Interval(clipped(a.low, b.low, None), clipped(a.high, None, b.high))


def _proved(node: Node, base: Node, reach: Any) -> tuple[Proof, Any, bool]:
    """Return a proof on a wide interval, as each end is a constraint, and where `base` is in it.

    Also return whether it needs the whole range, which intervals may have made too wide.
    """
    try:
        return prove(node, base), True, False
    except Unreadable:
        low, high = u = reach()
        if surely(low == -np.inf) and surely(high == np.inf):
            raise
    for half, holds in ((Interval(0.0), low >= 0), (Interval(high=0.0), high <= 0)):
        if not fails(holds):
            # Only a sign was missing if the proof does not depend on those of traced numbers.
            with contextlib.suppress(Unreadable):
                return prove(node, base, half, (TYPICAL, -TYPICAL)), holds, False
    return prove(node, base, u, () if is_affine(base) else (TYPICAL,)), True, True


def bound_entries(
    draft: Draft, t: Node, base: Node, function: Function, numbers: Any, sign: Any
) -> None:
    """Add `sign * function(base) <= sign * t`."""
    members, weight = mapped(lambda u: u.reshape(1, -1), base), flattened(sign, base.shape)
    add_cones(draft, mapped(lambda t: sign * t, t), 1.0, members, function, weight, numbers)


def summed(
    matrix: Sparse, base: Node, function: Function, numbers: Any, sign: Any
) -> tuple[Node, Atom, Sparse] | None:
    """Return the rows of `matrix @ function(base)` as an atom, if that is better."""
    back = used_rows(matrix)
    rows = matrix[back.pattern.rows]
    size, count = matrix.shape[1], len(matrix.values)
    # The edges of an entry must not count where it is masked, and a weight of 0 sees to that.
    masked = is_traced(matrix.values) or len(np.unique(matrix.pattern.columns)) < size
    if (len(rows) >= size or count > 2 * size) and not (function.has_edges and masked):
        return None
    index, weight = grouped([rows])
    xp = library(weight, sign)
    signs = weight * (sign if np.ndim(sign) == 0 else picked(sign, index))
    # A row of zeros has no side to be bounded from, and is left out.
    side = xp.sign(signs.sum(0))
    atom = _Sum(
        gathered([base], index), function, [picked(n, index) for n in numbers], weight, side
    )
    return Node("sum", [base], (len(rows),)), atom, back.with_values(abs(side).astype(weight.dtype))


class _Sum(Atom):
    """Weighted sums of a smooth function, which have been proved convex or concave."""

    def __init__(
        self, members: Node, function: Function, numbers: Any, weight: Any, side: Any
    ) -> None:
        self.members, self.function, self.numbers = members, function, numbers
        self.weight, self.side = weight, either(side < 0, -1.0, 1.0)
        self.convex, self.concave = side >= 0, side < 0

    def bound(self, draft: Draft, t: Node) -> None:
        level, weight = mapped(lambda t: self.side * t, t), self.side * self.weight
        add_cones(draft, level, 1.0, self.members, self.function, weight, self.numbers)
