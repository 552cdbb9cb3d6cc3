"""The range of each value, by interval arithmetic from those of the atoms and of the point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse, is_traced
from uniclass_jax.structure._convexity import WHOLE_LINE, Interval
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._linear import behind, coefficients, is_affine
from uniclass_jax.structure._members import at_columns, row_sums
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    cleared,
    either,
    is_finite,
    none_of,
    plain,
    shaped,
    surely,
)
from uniclass_jax.structure._scalar import is_whole
from uniclass_jax.structure._unreadable import Unreadable


class Ranges:
    """Intervals that hold the values wherever the point lies within its `bounds`, if it has any."""

    def __init__(self, atom: Callable[[Node], Any], bounds: Interval | None) -> None:
        self.atom, self.bounds, self.known = atom, bounds, dict[Node, Interval]()

    def span(self, value: Any) -> Interval:
        if not isinstance(value, Node):
            return Interval(plain(value), plain(value))
        if value not in self.known:
            low, high = self._span(value)
            # An end that is NaN proves nothing.
            low, high = either(low == low, low, -np.inf), either(high == high, high, np.inf)
            self.known[value] = Interval(plain(low), plain(high))
        return self.known[value]

    def _span(self, node: Node) -> Interval:
        if node.op == "point":
            return self.bounds or WHOLE_LINE
        if node.op == "shift":  # it cancels, so any value will do
            return Interval(0.0, 0.0)
        if node.op == "state" and (value := node.params["value"]).op == "cumsum":
            return monotone_span(value, self.span)
        if node.op in ("level", "state") or (self.bounds is None and is_affine(node)):
            return WHOLE_LINE
        if (sources := behind(node, is_whole)) == [node]:
            try:
                return self.atom(node).span(self.span)
            except Unreadable:
                return WHOLE_LINE
        offset, matrices = coefficients(node, sources, sources)
        parts = [_image(m, self.span(s), s.shape) for s, m in zip(sources, matrices, strict=True)]
        ends = []
        for side, far in enumerate((-np.inf, np.inf)):
            terms = [plain(offset), *(part[side] for part in parts)]
            known = any_of(*(term == far for term in terms if not is_traced(term)))
            ends.append(shaped(far if surely(known) else sum(terms), node.shape))
        return Interval(*ends)


def monotone_span(node: Node, span: Callable[[Any], Interval]) -> Interval:
    """Return the range of an operation that rises with each of its operands."""
    assert node.apply is not None
    ends = zip(*map(span, node.args), strict=True)
    shapes = [np.shape(arg) if not isinstance(arg, Node) else arg.shape for arg in node.args]

    def value(args: Any) -> Any:
        assert node.apply is not None
        full = (jnp.full(shape, a, float) for a, shape in zip(args, shapes, strict=True))
        return plain(jax.jit(node.apply)(*full))

    return Interval(*map(value, ends))


def _image(matrix: Sparse, u: Interval, shape: tuple[int, ...]) -> Interval:
    """Return the range of `matrix @ u`. A product with infinity would spoil a derivative."""
    low, high = (at_columns(matrix, end, shape) for end in u)
    values, ends = matrix.values, []
    free = all_of(*(not is_traced(end) and abs(end) == np.inf for end in (low, high)))
    for far, same, opposite in ((-np.inf, low, high), (np.inf, high, low)):
        end = either(values > 0, same, opposite)
        endless = none_of(is_finite(end))
        unlimited = row_sums(matrix, free) > 0
        if not surely(unlimited):
            unlimited = any_of(unlimited, row_sums(matrix, all_of(endless, values != 0)) > 0)
        ends.append(
            far
            if surely(unlimited)
            else either(unlimited, far, row_sums(matrix, values * cleared(endless, end)))
        )
    return Interval(*ends)
