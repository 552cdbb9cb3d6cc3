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
from uniclass_jax.structure._forms import add_cones
from uniclass_jax.structure._formula import U, call
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._linear import behind, coefficients, is_affine
from uniclass_jax.structure._members import gathered, grouped, picked, used_rows
from uniclass_jax.structure._numbers import all_of, either, shaped
from uniclass_jax.structure._pieces import PIECEWISE
from uniclass_jax.structure._products import add_product
from uniclass_jax.structure._scalar import affine_base
from uniclass_jax.structure._smooth import function_of
from uniclass_jax.structure._unreadable import Unreadable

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
    """Replace the products among `terms` by one atom, as only their sum need be convex."""
    products = [term for term in terms if _is_product(term[0])]
    if all(affine_base(source, PIECEWISE) for source, _ in products):
        return terms
    back = used_rows(*(matrix for _, matrix in products))
    rows, first = back.pattern.rows, products[-1][0]
    matrices, values = _matrices([(source, matrix[rows]) for source, matrix in products])
    inner, slope, level = matrices[:, :-1, :-1], 2 * matrices[:, -1, :-1], matrices[:, -1, -1]
    sign = either(_known(jnp.trace(inner, axis1=1, axis2=2)) < 0, -1.0, 1.0)
    roots, valid = _roots(jnp.reshape(sign, (-1, 1, 1)) * inner)
    members = mapped(lambda v: jnp.einsum("gij,gj->ig", roots, v), values)
    squares = Node("quadratic", first.args, (len(rows),))
    squares.origin = first.origin
    draft.atoms[squares] = Quadratic(members, sign, valid)
    line = mapped(lambda v: jnp.sum(slope * v, axis=1) + level, values)
    return [*(term for term in terms if not _is_product(term[0])), (squares, back), (line, back)]


def factored(total: Node) -> tuple[Node, Any] | None:
    """Return members whose squares add up to a quadratic `total`, and where there are such."""
    sources = behind(total)
    products = list(filter(_is_product, sources))
    if not products or not all(s in products or is_affine(s) for s in sources):
        return None
    offset, matrices = coefficients(total, sources, sources)
    terms: list[tuple[Any, Sparse]] = list(zip(sources, matrices, strict=True))
    forms, values = _matrices(terms)
    roots, valid = _roots(forms.at[:, -1, -1].add(offset))
    members = mapped(
        lambda v: jnp.einsum("gij,gj->ig", roots[..., :-1], v) + roots[..., -1].T, values
    )
    return members, shaped(valid, total.shape)


def _known(array: Any) -> Any:
    return array if is_traced(array) else np.asarray(array)


def _roots(matrices: Any) -> tuple[Any, Any]:
    roots, valid = map(_known, semidefinite_root(matrices))
    if not is_traced(roots):
        roots = roots[:, : max(1, np.count_nonzero(roots.any((0, 2))))]
    return roots, valid


def _matrices(terms: Terms) -> tuple[Any, Node]:
    """Write each row of a sum as `w @ M @ w`, where `w` is some entries of the variables, and 1.

    Return the matrices `M`, and the node of those entries.
    """
    lefts, rights = zip(*(_factors(source) for source, _ in terms), strict=True)
    spread = []
    for left, (_, matrix) in zip(lefts, terms, strict=True):
        (count, size), rows = left.shape, np.tile(matrix.pattern.rows, left.shape[0])
        columns = (size * np.arange(count)[:, None] + matrix.pattern.columns).reshape(-1)
        values = picked(matrix.values, np.tile(np.arange(len(matrix.values)), count))
        spread.append(Sparse.of_entries(rows, columns, values, (len(matrix), count * size)))
    index, weight = grouped(spread)
    both = mapped(lambda *sides: jnp.stack(sides), gathered(lefts, index), gathered(rights, index))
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
    left, right = jnp.column_stack([local.dense(), offset]).reshape(2, *index.shape, -1)
    forms = jnp.einsum("mg,mgi,mgj->gij", weight, left, right)
    return (forms + jnp.swapaxes(forms, 1, 2)) / 2, gathered(variables, entries)


def _factors(source: Node) -> tuple[Any, Any]:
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
