"""From a finished draft to a model, whose matrices all have the same columns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse, is_traced
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._linear import SMALL, Affine
from uniclass_jax.structure._model import (
    Cones,
    Curves,
    Form,
    Inequalities,
    Kinks,
    LogSumExps,
    Model,
    Norms,
    Squares,
    Term,
)
from uniclass_jax.structure._patterns import require_room
from uniclass_jax.structure._quadratics import is_strictly_convex, quadratic_of
from uniclass_jax.structure._unreadable import Unreadable

MOST_VARIABLES = 1_000_000
"""A solver keeps some hundred numbers for each variable, so this many fill about a gigabyte."""
# Rows with at least this share of entries are faster as an array.
_DENSE_SHARE = 1 / 3


def model_of(draft: Draft) -> Model:
    size, dtype = draft.size, jnp.result_type(float)
    if size > MOST_VARIABLES:
        op = list(draft.columns)[-1].op
        raise Unreadable(op, f"brings the variables to more than {MOST_VARIABLES:,}")
    quadratic = quadratic_of(draft)
    constant, linear = draft.constant, np.zeros(size)
    for u, weight in draft.lines:
        constant, linear = constant + weight @ u.offset, linear + u.pulled(weight, size)
    terms = [_term(*term, size) for term in draft.terms]
    for u, weight in draft.squares:
        twice = jnp.asarray(2 * weight[None], dtype)
        terms.append(_term(u, functools.partial(Squares, weight=twice), 1.0, 0.0, size))
    return Model(
        jnp.asarray(constant, dtype),
        jnp.asarray(linear, dtype),
        None if quadratic is None else jnp.asarray(quadratic, dtype),
        _merged(terms),
        jnp.asarray(draft.convex),
        is_strictly_convex(draft, quadratic),
        inequalities=_rows(draft.inequalities, size),
        equations=_rows(draft.equations, size),
        provisional=draft.provisional,
    )


def _matrix(parts: list[Affine], size: int) -> Any:
    """Return the rows of some values, as an array if they are dense or small."""
    height, entries = sum(len(u.offset) for u in parts), sum(u.widths().sum() for u in parts)
    if size > SMALL and entries < _DENSE_SHARE * height * size:
        matrix = Sparse.stacked([u.sparse(size) for u in parts])
        return matrix.with_values(matrix.values.astype(jnp.result_type(float)))
    require_room("dot_general", int(entries))
    return jnp.concatenate([u.dense(size) for u in parts], dtype=float)


def _rows(parts: list[Affine], size: int) -> Form | None:
    if not parts:
        return None
    offset = jnp.concatenate([u.offset for u in parts], dtype=float)[None]
    return Form(_matrix(parts, size), jnp.ones_like(offset), offset)


def _term(u: Affine, make: Callable[[Form], Term], scale: Any, shift: Any, size: int) -> Term:
    matrix, offset = _matrix([u], size), jnp.atleast_2d(scale * u.offset + shift)
    term = make(Form(matrix, jnp.full(offset.shape, scale, float), offset))
    if not isinstance(term, Squares | Kinks | Inequalities | Curves) or not (run := _run(matrix)):
        return term
    # Values that are a run of the variables add only to the diagonal of a Newton step.
    first, diagonal = run
    form = Form(None, term.form.scale * diagonal.astype(offset.dtype), offset)
    if isinstance(term, Curves):
        return term._replace(form=form) if len(matrix) == size else term

    def padded(array: Any, fill: float = 0.0) -> Any:
        return jnp.pad(array, [(0, 0), (first, size - first - len(matrix))], constant_values=fill)

    return type(term)(Form(None, padded(form.scale), padded(offset, -1.0)), *map(padded, term[1:]))


def _run(matrix: Any) -> tuple[int, Any] | None:
    """Return the first column and the entries of a matrix that is one long diagonal."""
    height, size = matrix.shape
    if not isinstance(matrix, Sparse):
        if size > SMALL or is_traced(matrix):
            return None
        matrix = Sparse.of(matrix)
    shifts = np.unique(matrix.pattern.columns - matrix.pattern.rows)
    first = int(shifts[0]) if len(shifts) else 0
    # A short run would be mostly padding.
    if (
        len(shifts) > 1
        or not 0 <= first <= size - height
        or (size > SMALL and 4 * height < 3 * size)
    ):
        return None
    return first, matrix @ np.ones(size, matrix.values.dtype)


def _merged(terms: list[Term]) -> tuple[Term, ...]:
    """Join terms of one build, as each term is compiled on its own."""
    groups: dict[Any, list[Any]] = {}
    for i, term in enumerate(terms):
        matrix, (copies, rows) = term.form.matrix, term.form.scale.shape
        build: Any = None if matrix is None else (isinstance(matrix, Sparse), copies)
        if isinstance(term, Norms | LogSumExps | Cones):
            build = build, rows // term.weight.shape[-1]
        if isinstance(term, Curves | Cones):
            build = i if matrix is None else (build, term.function, len(term.numbers))
        groups.setdefault((type(term), build), []).append(term)
    return tuple(group[0] if len(group) == 1 else _joined(group) for group in groups.values())


def _joined(group: list[Any]) -> Term:
    first, matrices = group[0], [term.form.matrix for term in group]
    grouped = isinstance(first, Norms | LogSumExps | Cones)
    members = first.form.scale.shape[1] // first.weight.shape[-1] if grouped else 1

    def rows(parts: Any, axis: int, xp: Any = jnp) -> Any:
        """Join along the axis of the rows, which runs over the members and then the groups."""
        before, after = parts[0].shape[:axis], parts[0].shape[axis + 1 :]
        split = [part.reshape(*before, members, -1, *after) for part in parts]
        return xp.concatenate(split, axis + 1).reshape(*before, -1, *after)

    if matrices[0] is None:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *group)
    if isinstance(matrices[0], Sparse):
        matrix = Sparse.stacked(matrices)
        numbers = np.split(np.arange(len(matrix)), np.cumsum([*map(len, matrices[:-1])]))
        matrix = matrix[rows(numbers, 0, np)]
    else:
        matrix = rows(matrices, 0)
    form = Form(matrix, *(rows([term.form[i] for term in group], 1) for i in (1, 2)))
    rest = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *(term[1:] for term in group))
    return type(first)(form, *rest)
