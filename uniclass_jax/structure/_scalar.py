"""Elementwise operations that add up to a function of one value, and that function's shape."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._linear import is_affine
from uniclass_jax.structure._numbers import either, is_zero, minus, plain, rounding
from uniclass_jax.structure._pieces import (
    COMPARISONS,
    IDENTITY,
    PIECEWISE,
    NotPiecewise,
    Pieces,
    constant,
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


def bases(node: Node, ops: Collection[str]) -> Iterator[Node]:
    """Yield each node that alone determines `node` through `ops`, the nearest first."""
    waiting = {node}
    while (latest := max(waiting, key=lambda n: n.serial)).op in ops:
        waiting = waiting - {latest} | set(latest.inputs)
        if len(waiting) == 1:
            yield next(iter(waiting))


def affine_base(node: Node, ops: Collection[str]) -> Node | None:
    return next(filter(is_affine, bases(node, ops)), None)


def piecewise(node: Node, base: Node | None) -> Piecewise | None:
    """Return `node` as a function of `base`, if that is piecewise quadratic."""
    if base is None:
        return None
    tests: list[Node] = []
    try:
        whole = _evaluate(node, {base: IDENTITY}, tests)
    except NotPiecewise:
        return None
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
        if value.op in (*COMPARISONS, "sign"):
            tests.append(value)
        known[value] = PIECEWISE[value.op](*(_evaluate(arg, known, tests) for arg in value.args))
    return known[value]
