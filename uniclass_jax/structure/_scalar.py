"""Elementwise operations that add up to a function of one value, and that function's shape."""

import itertools
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from uniclass_jax.structure._convexity import WHOLE_LINE, Interval
from uniclass_jax.structure._graph import Node, rebuilt
from uniclass_jax.structure._linear import is_affine, is_linear
from uniclass_jax.structure._numbers import all_of, either, is_zero, minus, plain, rounding
from uniclass_jax.structure._pieces import (
    COMPARISONS,
    IDENTITY,
    PIECEWISE,
    NotPiecewise,
    Pieces,
    constant,
    restricted,
    slope_at,
    tidied,
    value_at,
)


class Piecewise(NamedTuple):
    """A node as a piecewise quadratic function of another."""

    base: Node
    pieces: Pieces
    jumps: list[Any]
    """How much the slope rises at each break."""
    continuous: Any

    def bends(self, sign: Any) -> Any:
        """Return whether `sign` times the function is convex, for each entry."""
        convex = self.continuous
        for bend in (*self.jumps, *(part[2] for part in self.pieces.parts)):
            if not is_zero(bend):
                convex = convex & (sign * bend >= 0)
        return convex


def written(node: Node) -> Node:
    """Return a sum of squares as the square of its root, if that is how it was written."""
    if (square := node.params.get("written")) is None:
        return node
    return rebuilt(square, rebuilt(square.args[0], *node.args))


def bases(node: Node, ops: Collection[str]) -> Iterator[Node]:
    """Yield each node that alone determines `node` through `ops`, the nearest first."""
    waiting = {node}
    while written(latest := max(waiting, key=lambda n: n.serial)).op in ops:
        waiting = waiting - {latest} | set(written(latest).inputs)
        if len(waiting) == 1:
            yield next(iter(waiting))


def affine_base(node: Node, ops: Collection[str]) -> Node | None:
    return next(filter(is_affine, bases(node, ops)), None)


def inner_bases(node: Node, ops: Collection[str]) -> list[Node]:
    """Return the bases that hold atoms, the farthest first, as it needs the fewest variables.

    Those behind a root come last, since that may be a norm. A base takes in any line of it.
    """
    found = [base for base in bases(node, ops) if not is_affine(base)]
    cut = next((i + 1 for i, base in enumerate(found) if base.op in ("sqrt", "pow")), len(found))
    taken = {
        b for a, b in itertools.pairwise(found) if is_linear(written(a)) and len(a.inputs) == 1
    }
    return [base for base in (*reversed(found[:cut]), *found[cut:]) if base not in taken]


def is_whole(node: Node) -> bool:
    """Tell whether a sum is one piecewise function, whose halves need not be convex alone."""
    if node.op not in ("add", "sub") or len(node.inputs) < 2:
        return False
    if any(map(is_affine, node.inputs)):
        return False
    if base := affine_base(node, PIECEWISE):
        return piecewise(node, base) is not None
    f = piecewise(node, next(bases(node, PIECEWISE), None))
    return f is not None and bool(f.pieces.breaks)


def piecewise(node: Node, base: Node | None, u: Interval = WHOLE_LINE) -> Piecewise | None:
    """Return `node` as a function of a `base` that lies in `u`, if that is piecewise quadratic."""
    if base is None:
        return None
    tests: list[Node] = []
    try:
        whole = _evaluate(node, {base: IDENTITY}, tests)
    except NotPiecewise:
        return None
    whole = whole if u is WHOLE_LINE else restricted(whole, *u)
    pieces, continuous, jumps = tidied(whole), True, []
    for edge, left, right in zip(pieces.breaks, pieces.parts, pieces.parts[1:], strict=False):
        continuous = continuous & _agree(value_at, left, right, edge)
        rise = minus(slope_at(right, edge), slope_at(left, edge))
        curved = not (is_zero(left[2]) and is_zero(right[2]))
        jumps.append(either(_agree(slope_at, left, right, edge), 0.0, rise) if curved else rise)
    # A test can single out one point, as `abs(u) > 0` does, which no piece shows.
    for (low, edge), left in zip(whole.spans()[:-1], whole.parts, strict=False) if tests else ():
        exact = _evaluate(node, {base: constant(edge)}, []).parts[0]
        wide = low is None or edge > low
        wide = wide if u is WHOLE_LINE else all_of(wide, u.low <= edge, edge <= u.high)
        continuous = continuous & either(wide, _agree(value_at, left, exact, edge), True)
    return Piecewise(base, pieces, jumps, continuous)


def _agree(measure: Any, a: Any, b: Any, u: Any) -> Any:
    one, other = measure(a, u), measure(b, u)
    gap = minus(one, other)
    if is_zero(gap):
        return True
    size = sum(measure(tuple(map(abs, part)), abs(u)) for part in (a, b))
    # Strictly below, so that a jump to infinity is one.
    return (one == other) | (abs(gap) < rounding() * size)


def _evaluate(value: Any, known: dict[Node, Pieces], tests: list[Node]) -> Pieces:
    if not isinstance(value, Node):
        return constant(plain(value))
    if value not in known:
        node = written(value)
        if node.op in (*COMPARISONS, "sign"):
            tests.append(node)
        known[value] = PIECEWISE[node.op](*(_evaluate(arg, known, tests) for arg in node.args))
    return known[value]
