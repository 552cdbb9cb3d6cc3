"""Maxima of several values, running maxima, and sums of the largest values."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse
from uniclass_jax.structure._atoms._atom import Argument, Atom, Span
from uniclass_jax.structure._atoms._piecewise import lines
from uniclass_jax.structure._convexity import Interval
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import add_limits
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._linear import constant_term, is_affine, is_linear
from uniclass_jax.structure._numbers import cleared, is_zero, library, plain, surely
from uniclass_jax.structure._pieces import PIECEWISE
from uniclass_jax.structure._ranges import monotone_span
from uniclass_jax.structure._scalar import affine_base, piecewise
from uniclass_jax.structure._spellings import entrywise


def maximum(node: Node, span: Span) -> Iterator[Atom]:
    yield Maximum(node)


def running_maximum(node: Node, span: Span) -> Iterator[Atom]:
    yield RunningMaximum(node)


def largest_sums(node: Node, span: Span) -> Iterator[Atom]:
    (ordered,) = node.args
    axis = ordered.params.get("axis", -1) % len(node.shape)
    yield LargestSums(ordered.args[0], axis, np.arange(1, node.shape[axis] + 1))


class Maximum(Atom):
    """Of two values entry by entry, or along axes. Of two values it may be the minimum."""

    polyhedral = True

    def __init__(self, node: Node) -> None:
        self.node, self.arguments = node, [Argument(arg, rising=True) for arg in node.args]
        self.convex, self.concave = node.op != "min", node.op == "min"
        self.axes = tuple(node.params["axes"]) if node.op == "reduce_max" else ()
        self.has_term = node.op != "reduce_max" and all(map(is_affine, node.args))

    def span(self, span: Span) -> Interval:
        return monotone_span(self.node, span)

    def each(self, flags: Any, shape: tuple[int, ...]) -> Any:
        return flags.all(self.axes)

    def add(self, draft: Draft, node: Node, weight: Any) -> Sequence[tuple[Node, Any]]:
        return split(draft, node, weight) if self.has_term else super().add(draft, node, weight)

    def pieces(self, sign: float) -> Sequence[Any] | None:
        elementwise = self.node.op != "reduce_max" and sign == self.sign
        return [argument.value for argument in self.arguments] if elementwise else None

    def bound(self, draft: Draft, t: Node) -> None:
        sign, axes = self.sign, self.axes
        for argument in self.arguments:
            for part in _pieces(draft, argument.value, sign):
                add_limits(
                    draft, mapped(lambda u, t: sign * (u - jnp.expand_dims(t, axes)), part, t)
                )


def _pieces(draft: Draft, value: Any, sign: float) -> Iterator[Any]:
    """Yield values whose maximum is `value`, so that `max(abs(u))` needs no variable for `abs`."""
    if not isinstance(value, Node):
        yield jnp.asarray(value, float)
    elif value in draft.atoms and (parts := draft.atoms[value].pieces(sign)):
        for part in parts:
            yield from _pieces(draft, part, sign)
    elif (
        is_linear(value)
        and not is_affine(value)
        and (f := piecewise(value, affine_base(value, PIECEWISE)))
        and all(is_zero(part[2]) for part in f.pieces.parts)
        and surely(f.bends(sign))
    ):
        yield from lines(f)
    else:
        yield value


def split(draft: Draft, node: Node, weight: Any) -> list[tuple[Node, Any]]:
    """A maximum of two values, hard or soft, is `b + max(a - b, 0)`, where `b` is affine."""
    a, b = sorted(node.args, key=lambda arg: (is_affine(arg), not isinstance(arg, Node)))
    sign, parts = -1 if node.op == "min" else 1, []
    # Where `b` is infinite the excess over it means nothing, and one of the two wins outright.
    level = constant_term(b) if isinstance(b, Node) else plain(b)
    if not is_zero(gone := abs(level) == np.inf):
        b = b if isinstance(b, Node) else jnp.asarray(b, float)
        parts.append((mapped(lambda a, b: jnp.where(sign * level == -np.inf, a, b), a, b), weight))
    elif isinstance(b, Node):
        parts.append((b, weight))
    else:
        draft.constant += (weight * level).sum()
    excess = entrywise("sub", a, b)
    soft = node.op == "logaddexp"
    part = entrywise("softplus", excess) if soft else entrywise(node.op, excess, 0.0)
    return [*parts, (part, cleared(gone, weight))]


class RunningMaximum(Atom):
    convex = polyhedral = True

    def __init__(self, node: Node) -> None:
        self.node, self.arguments = node, [Argument(node.args[0], rising=True)]
        self.axis, self.reverse = node.params["axis"], node.params["reverse"]

    def span(self, span: Span) -> Interval:
        return monotone_span(self.node, span)

    def each(self, flags: Any, shape: tuple[int, ...]) -> Any:
        return library(flags).broadcast_to(flags.all(self.axis, keepdims=True), shape)

    def bound(self, draft: Draft, t: Node) -> None:
        for part in _pieces(draft, self.arguments[0].value, 1.0):
            add_limits(draft, mapped(jnp.subtract, part, t))
        if t.shape[self.axis] > 1:
            sign = 1.0 if self.reverse else -1.0
            add_limits(draft, mapped(lambda t: sign * jnp.diff(t, axis=self.axis), t))


class LargestSums(Atom):
    """The sums of the `k` largest values along an axis, for each of some counts `k`.

    Each is the least `k level + sum(max(u - level, 0))` of any level (Ogryczak and Tamir 2003).
    """

    convex = polyhedral = True

    def __init__(self, u: Node, axis: int, counts: np.ndarray) -> None:
        self.arguments, self.axis, self.counts = [Argument(u, rising=True)], axis, counts
        self.u = u

    def span(self, span: Span) -> Interval:
        counts = self.counts.reshape(-1, *[1] * (len(self.u.shape) - self.axis - 1))
        low, high = (library(end).broadcast_to(end, self.u.shape) for end in span(self.u))
        ends = low.min(self.axis, keepdims=True), high.max(self.axis, keepdims=True)
        return Interval(*(counts * end for end in ends))

    def each(self, flags: Any, shape: tuple[int, ...]) -> Any:
        return library(flags).broadcast_to(flags.all(self.axis, keepdims=True), shape)

    def _level(self) -> tuple[Node, Node]:
        """Return a new level, and the excess of each value over it."""
        u = self.arguments[0].value
        level = Node("level", (), (*u.shape[: self.axis], 1, *u.shape[self.axis + 1 :]))
        return level, mapped(jnp.subtract, u, level)

    def add(self, draft: Draft, node: Node, weight: Any) -> Sequence[tuple[Node, Any]]:
        parts = []
        for i, k in enumerate(self.counts):
            if not is_zero(share := library(weight).take(weight, np.array([i]), self.axis)):
                level, excess = self._level()
                parts += [(level, k * share), (entrywise("max", excess, 0.0), share)]
        return parts

    def bound(self, draft: Draft, t: Node) -> None:
        for i, k in enumerate(self.counts):
            (level, excess), over = self._level(), Node("level", (), self.u.shape)
            add_limits(draft, mapped(jnp.subtract, excess, over))
            add_limits(draft, mapped(jnp.negative, over))

            def rest(level: Any, over: Any, t: Any, i: int = i, k: float = float(k)) -> Any:
                own = jax.lax.slice_in_dim(t, i, i + 1, axis=self.axis)
                return k * level + over.sum(self.axis, keepdims=True) - own

            add_limits(draft, mapped(rest, level, over, t))

    def contracted(self, node: Node, matrix: Sparse) -> tuple[Node, Atom, Sparse]:
        """Keep only the counts that the matrix reads."""
        places = list(np.unravel_index(matrix.pattern.columns, node.shape))
        used, places[self.axis] = np.unique(places[self.axis], return_inverse=True)
        shape = (*node.shape[: self.axis], len(used), *node.shape[self.axis + 1 :])
        columns, size = np.ravel_multi_index(places, shape), int(np.prod(shape))
        fewer = Sparse.of_entries(matrix.pattern.rows, columns, matrix.values, (len(matrix), size))
        atom = LargestSums(self.arguments[0].value, self.axis, self.counts[used])
        return Node(node.op, node.args, shape), atom, fewer
