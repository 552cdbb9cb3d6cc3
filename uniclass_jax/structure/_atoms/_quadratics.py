"""Sums of products of affine values, such as `x @ S @ x`.

The objective takes them as they are. Inside another atom or a constraint, each sum is factored into
squares, which also shows whether it is convex.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse, is_traced
from uniclass_jax.structure._atoms._atom import Atom, Span
from uniclass_jax.structure._cholesky import semidefinite_root
from uniclass_jax.structure._convexity import WHOLE_LINE
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._factors import factors, is_sparse
from uniclass_jax.structure._forms import add_cones
from uniclass_jax.structure._formula import U, call
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._linear import behind, coefficients, is_affine
from uniclass_jax.structure._members import gathered, grouped, picked, used_rows
from uniclass_jax.structure._numbers import all_of, either, is_zero, shaped
from uniclass_jax.structure._patterns import require_room
from uniclass_jax.structure._pieces import PIECEWISE
from uniclass_jax.structure._products import add_product
from uniclass_jax.structure._scalar import affine_base
from uniclass_jax.structure._smooth import function_of
from uniclass_jax.structure._unreadable import Unreadable, blaming

# Below the first size a dense factor is the faster, and beyond the second it takes seconds.
_ALWAYS_DENSE, _MOST_DENSE = 64, 2000
Terms = list[tuple[Node, Sparse]]
"""Sources, each with its coefficients."""


def _is_product(node: Node) -> bool:
    return is_op(node, "mul", "dot_general", "square") and all(map(is_affine, node.args))


def product(node: Node, span: Span) -> Iterator[Atom]:
    if _is_product(node):
        yield Product()


class Product(Atom):
    """Neither convex nor concave. The solver checks the sum of all that the objective has."""

    has_term, as_term = True, (True, True)

    def add(self, draft: Draft, node: Node, weight: Any) -> Sequence[tuple[Node, Any]]:
        add_product(draft, node, weight)
        return ()


class Quadratic(Atom):
    """`sign * sum(members ** 2, axis=0)`."""

    def __init__(self, members: Node, sign: Any, valid: Any) -> None:
        self.members, self.side = members, sign
        self.convex, self.concave = all_of(valid, sign > 0), all_of(valid, sign < 0)

    def bound(self, draft: Draft, t: Node) -> None:
        square = function_of(call("power", U, 2.0), WHOLE_LINE)[0]
        add_cones(draft, mapped(lambda t: self.side * t, t), 1.0, self.members, square)


def with_products_gathered(draft: Draft, terms: Terms) -> Terms:
    """Replace the products in each row by one atom, as only their sum need be convex."""
    products = [term for term in terms if _is_product(term[0])]
    crossed = [term for term in products if not affine_base(term[0], PIECEWISE)]
    if not crossed:
        return terms
    back, named = used_rows(*(matrix for _, matrix in crossed)), crossed[-1][0]
    rows, rest = back.pattern.rows, [term for term in terms if not _is_product(term[0])]
    for source, matrix in products:
        if len(others := np.setdiff1d(matrix.pattern.rows, rows)):
            kept = np.isin(np.arange(len(matrix)), others).astype(back.values.dtype)
            rest.append((source, Sparse.diagonal(kept) @ matrix))
    with blaming(named):
        form = _Form([(source, matrix[rows]) for source, matrix in products])
        members, sign, valid = form.squares()
    squares = Node("quadratic", named.args, (len(rows),))
    squares.origin = named.origin
    draft.atoms[squares] = Quadratic(members, sign, valid)
    return [*rest, (squares, back), (form.line(), back)]


def factored(total: Node) -> tuple[Node, Any] | None:
    """Return members whose squares add up to a quadratic `total`, and where there are such."""
    sources = behind(total)
    products = list(filter(_is_product, sources))
    if not products or not all(s in products or is_affine(s) for s in sources):
        return None
    offset, matrices = coefficients(total, sources, sources)
    members, valid = _Form(list(zip(sources, matrices, strict=True))).completed(offset)
    return members, shaped(valid, total.shape)


def _known(array: Any) -> Any:
    return array if is_traced(array) else np.asarray(array)


def _roots(matrices: Any) -> tuple[Any, Any]:
    roots, valid = map(_known, semidefinite_root(matrices))
    if not is_traced(roots):
        roots = roots[:, : max(1, np.count_nonzero(roots.any((0, 2))))]
    return roots, valid


class _Form:
    """Each row of a sum as `sum(weight * left * right, axis=0)`, both affine in some `values`."""

    def __init__(self, terms: Terms) -> None:
        lefts, rights = zip(*(_sides(source) for source, _ in terms), strict=True)
        spread = []
        for left, (_, matrix) in zip(lefts, terms, strict=True):
            (count, size), rows = left.shape, np.tile(matrix.pattern.rows, left.shape[0])
            columns = (size * np.arange(count)[:, None] + matrix.pattern.columns).reshape(-1)
            values = picked(matrix.values, np.tile(np.arange(len(matrix.values)), count))
            spread.append(Sparse.of_entries(rows, columns, values, (len(matrix), count * size)))
        index, weight = grouped(spread)
        both = mapped(
            lambda *sides: jnp.stack(sides), gathered(lefts, index), gathered(rights, index)
        )
        variables = behind(both)
        if any(variable.op == "shift" for variable in variables):
            raise Unreadable("stop_gradient")
        offset, parts = coefficients(both, variables, variables)
        size, groups = sum(part.shape[1] for part in parts), index.shape[1]
        starts = np.cumsum([0, *(part.shape[1] for part in parts)])
        placed = [part.placed(int(a), size) for part, a in zip(parts, starts, strict=False)]
        joined = sum(placed[1:], placed[0])
        # Each row's matrix has only the columns that this row reads.
        owners, columns = joined.pattern.rows % groups, joined.pattern.columns
        reads = Sparse.of_entries(owners, columns, np.ones(len(owners)), (groups, size))
        keys = reads.pattern.rows.astype(np.int64) * size + reads.pattern.columns
        slots = np.searchsorted(keys, owners.astype(np.int64) * size + columns)
        slots -= np.searchsorted(reads.pattern.rows, owners)
        entries = grouped([reads])[0].T
        local = Sparse.of_entries(
            joined.pattern.rows, slots, joined.values, (len(joined), entries.shape[1])
        )
        self.weight, self.both, self.offset, self.local = weight, both, offset, local
        self.values = gathered(variables, entries)

    def squares(self) -> tuple[Node, Any, Any]:
        """Return members and a sign whose squares make the part of degree 2, and where they do."""
        if members := self._sparse():
            return members[0], 1.0, members[1]
        inner = self._matrices()[:, :-1, :-1]
        sign = either(_known(jnp.trace(inner, axis1=1, axis2=2)) < 0, -1.0, 1.0)
        roots, valid = _roots(jnp.reshape(sign, (-1, 1, 1)) * inner)
        return mapped(lambda v: jnp.einsum("gij,gj->ig", roots, v), self.values), sign, valid

    def line(self) -> Node:
        """Return what `squares` leaves."""
        left, right = self.offset.reshape(self.both.shape)
        return mapped(
            lambda u: (self.weight * (left * u[1] + right * (u[0] - left))).sum(0), self.both
        )

    def completed(self, level: Any) -> tuple[Node, Any]:
        """Return members whose squares make the whole with a `level` added, and where they do."""
        if is_zero(self.offset) and is_zero(level) and (members := self._sparse()):
            return members
        roots, valid = _roots(self._matrices().at[:, -1, -1].add(level))
        slopes, levels = roots[..., :-1], roots[..., -1].T
        return mapped(lambda v: jnp.einsum("gij,gj->ig", slopes, v) + levels, self.values), valid

    def _matrices(self) -> Any:
        """Return for each row the matrix `M` of `w @ M @ w`, where `w` is its values and 1."""
        groups, size = self.values.shape
        if size > _MOST_DENSE:
            raise Unreadable("mul", f"makes a dense quadratic in over {_MOST_DENSE:,} variables")
        require_room("mul", max(len(self.local), groups * size) * size)
        left, right = jnp.column_stack([self.local.dense(), self.offset]).reshape(
            *self.both.shape, -1
        )
        forms = jnp.einsum("mg,mgi,mgj->gij", self.weight, left, right)
        return (forms + jnp.swapaxes(forms, 1, 2)) / 2

    def _sparse(self) -> tuple[Node, Any] | None:
        """Return sparse members for the part of degree 2 of one large row, if there are such."""
        (groups, size), count = self.values.shape, len(self.weight)
        left, right = self.local[:count], self.local[count:]
        widths = [
            np.bincount(side.pattern.rows, minlength=len(self.local)) for side in (left, right)
        ]
        if groups > 1 or size <= _ALWAYS_DENSE or not is_sparse(int(widths[0] @ widths[1]), size):
            return None
        half = left.T @ (Sparse.diagonal(self.weight[:, 0] / 2) @ right)
        if not (found := factors(self.values, half + half.T, size)):
            return None
        nodes, flags = zip(*found, strict=True)
        members = mapped(lambda *rows: jnp.concatenate([r.reshape(-1, 1) for r in rows]), *nodes)
        return members, all_of(*flags)


def _sides(source: Node) -> tuple[Any, Any]:
    """Return two values whose products, summed over a first axis, are the flat `source`."""
    if is_affine(source):
        size = math.prod(source.shape)
        return mapped(lambda u: u.reshape(1, size), source), np.ones((1, size))
    a, b = source.args[0], source.args[-1]
    if source.op != "dot_general":
        return mapped(lambda u: u.reshape(1, -1), a), mapped(lambda u: u.reshape(1, -1), b)
    places = []
    for arg, summed, batch in zip((a, b), *source.params["dimension_numbers"], strict=True):
        rest = [axis for axis in range(len(arg.shape)) if axis not in (*summed, *batch)]
        index = np.arange(math.prod(arg.shape)).reshape(arg.shape).transpose(*summed, *batch, *rest)
        sizes = [math.prod(arg.shape[axis] for axis in axes) for axes in (summed, batch, rest)]
        places.append(index.reshape(sizes))
    left, right = np.broadcast_arrays(places[0][..., None], places[1][:, :, None])
    return gathered([a], left.reshape(len(left), -1)), gathered([b], right.reshape(len(left), -1))
