"""From a finished draft to a model, whose matrices all have the same columns."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._linear import Affine
from uniclass_jax.structure._model import (
    Curves,
    Form,
    Inequalities,
    Kinks,
    Model,
    Squares,
    Term,
)
from uniclass_jax.structure._numbers import rounding, surely
from uniclass_jax.structure._unreadable import Unreadable


def model_of(draft: Draft) -> Model:
    size, dtype = draft.size, jnp.result_type(float)
    _diagonals_as_squares(draft)
    constant, linear = draft.constant, np.zeros(size)
    for u, weight in draft.lines:
        constant, linear = constant + weight @ u.offset, linear + weight @ u.dense(size)
    terms = [_term(*term, size) for term in draft.terms]
    for u, weight in draft.squares:
        twice = jnp.asarray(2 * weight[None], dtype)
        terms.append(_term(u, functools.partial(Squares, weight=twice), 1.0, 0.0, size))
    quadratic = None
    if draft.products or not all(surely(weight >= 0) for _, weight in draft.squares):
        matrix = sum(draft.products, np.zeros((draft.dim, draft.dim)))
        quadratic = jnp.pad(jnp.asarray(matrix, dtype), (0, size - draft.dim))
    return Model(
        jnp.asarray(constant, dtype),
        jnp.asarray(linear, dtype),
        quadratic,
        _merged(terms),
        jnp.asarray(draft.convex),
        _is_strictly_convex(draft),
        inequalities=_rows(draft.inequalities, size),
        equations=_rows(draft.equations, size),
        provisional=draft.provisional,
    )


def _diagonals_as_squares(draft: Draft) -> None:
    """A product such as `0.5 * x @ x` is a sum of squares, and needs no factoring."""
    products, draft.products = draft.products, []
    for matrix in products:
        if is_traced(matrix) or np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()):
            draft.products.append(matrix)
        else:
            entries = Affine({0: np.eye(draft.dim)}, np.zeros(draft.dim, matrix.dtype))
            draft.squares.append((entries, matrix.diagonal() / 2))


def _is_strictly_convex(draft: Draft) -> bool:
    """Tell what the known quadratic parts show. Raise if they are all, and are not convex."""
    known = [m for m in draft.products if not is_traced(m)]
    matrix = np.pad(sum(known, np.zeros((draft.dim, draft.dim))), (0, draft.size - draft.dim))
    hidden = [w for u, w in draft.squares if is_traced((u.matrices, w))]
    for u, weight in draft.squares:
        if not is_traced((u.matrices, weight)):
            rows = np.asarray(u.dense(draft.size), float)
            matrix += rows.T @ (2 * weight[:, None] * rows)
    if not np.isfinite(matrix).all():
        return False
    norms = np.sqrt(np.maximum(abs(np.diagonal(matrix)), np.finfo(float).tiny))
    bends = np.linalg.eigvalsh(matrix / norms / norms[:, None]) if matrix.any() else np.zeros(1)
    complete = len(known) == len(draft.products)
    if complete and not hidden and bends[0] < -rounding() * abs(bends[-1]):
        raise Unreadable("square", "and the products beside it are not convex")
    rest_convex = complete and all(surely(weight >= 0) for weight in hidden)
    return bool(rest_convex and bends[0] > rounding() * abs(bends[-1]))


def _rows(parts: list[Affine], size: int) -> Form | None:
    if not parts:
        return None
    offset = jnp.concatenate([u.offset for u in parts], dtype=float)[None]
    return Form(
        jnp.concatenate([u.dense(size) for u in parts], dtype=float), jnp.ones_like(offset), offset
    )


def _term(u: Affine, make: Callable[[Form], Term], scale: Any, shift: Any, size: int) -> Term:
    matrix, offset = u.dense(size), jnp.atleast_2d(scale * u.offset + shift)
    term = make(Form(jnp.asarray(matrix, float), jnp.full(offset.shape, scale, float), offset))
    if is_traced(matrix) or not isinstance(term, Squares | Kinks | Inequalities | Curves):
        return term
    # Values that are a run of the point's own entries add only to the diagonal of a Newton step.
    first = int(np.argmax(matrix[0] != 0))
    diagonal, after = np.diagonal(matrix, first), size - first - len(matrix)
    if after < 0 or np.count_nonzero(matrix) > np.count_nonzero(diagonal):
        return term
    form = Form(None, term.form.scale * diagonal.astype(offset.dtype), offset)
    if isinstance(term, Curves):
        return term._replace(form=form) if len(matrix) == size else term

    def padded(array: Any, fill: float = 0.0) -> Any:
        return jnp.pad(array, [(0, 0), (first, after)], constant_values=fill)

    return type(term)(Form(None, padded(form.scale), padded(offset, -1.0)), *map(padded, term[1:]))


def _merged(terms: list[Term]) -> tuple[Term, ...]:
    """Join terms of one build, as each term is compiled on its own."""
    groups: dict[Any, list[Any]] = {}
    for i, term in enumerate(terms):
        copies = None if term.form.matrix is None else len(term.form.scale)
        key = (type(term), copies) if isinstance(term, Squares | Kinks | Inequalities) else i
        groups.setdefault(key, []).append(term)

    def joined(group: list[Any]) -> Term:
        if len(group) == 1:
            return group[0]
        matrices = [term.form.matrix for term in group]
        dense = matrices[0] is not None
        fields = zip(*((*term.form[1:], *term[1:]) for term in group), strict=True)
        scale, offset, *rest = (jnp.concatenate(field, axis=int(dense)) for field in fields)
        form = Form(jnp.concatenate(matrices) if dense else None, scale, offset)
        return type(group[0])(form, *rest)

    return tuple(map(joined, groups.values()))
