"""A model while it is being read, when the number of its variables is not yet known."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._model import (
    Curves,
    Form,
    Inequalities,
    Kinks,
    Model,
    Squares,
    Term,
    Unreadable,
)
from uniclass_jax.structure._numbers import library, rounding, surely

# A step of a structured solve costs the cube of this.
MOST_VARIABLES = 2000


class Affine(NamedTuple):
    """Flat affine values: for each variable that they read, its first column and a matrix."""

    matrices: dict[int, Any]
    offset: Any

    def dense(self, size: int) -> Any:
        xp = library(self.matrices)
        padded = (
            xp.pad(xp.asarray(matrix), [(0, 0), (start, size - start - matrix.shape[1])])
            for start, matrix in self.matrices.items()
        )
        return sum(padded, np.zeros((len(self.offset), size), jnp.result_type(float)))


class Draft:
    """What the rules have found so far."""

    def __init__(self, point: Node) -> None:
        self.columns: dict[Node, int] = {}
        self.size = 0
        self.constant: Any = 0.0
        self.convex: Any = True
        self.lines: list[tuple[Affine, Any]] = []
        self.squares: list[tuple[Affine, Any]] = []
        self.products: list[Any] = []
        """Symmetric matrices `M` that add `x @ M @ x / 2`."""
        self.kinks: list[tuple[Node, Any]] = []
        """Those whose weights are known only at run time."""
        self._terms: list[tuple[Affine, Callable[[Form], Term], Any, Any]] = []
        self.dim = math.prod(point.shape)
        self.add_variable(point)

    def add_variable(self, node: Node) -> None:
        self.columns[node] = self.size
        self.size += math.prod(node.shape)
        if self.size > MOST_VARIABLES:
            raise Unreadable(node.op, f"brings the variables to more than {MOST_VARIABLES:,}")

    def require(self, convex: Any, op: str) -> None:
        """Note that the term of `op` is convex only where these flags hold."""
        if is_traced(convex):
            self.convex = self.convex & jnp.all(convex)
        elif not np.all(convex):
            raise Unreadable(op, "is not convex where it stands")

    def add_term(
        self, u: Affine, make: Callable[[Form], Term], scale: Any = 1.0, shift: Any = 0.0
    ) -> None:
        """Add the term that `make` builds on `scale * u + shift`, which has a row for each copy."""
        self._terms.append((u, make, scale, shift))

    def model(self) -> Model:
        size, dtype = self.size, jnp.result_type(float)
        self._diagonals_as_squares()
        constant, linear = self.constant, np.zeros(size)
        for u, weight in self.lines:
            constant, linear = constant + weight @ u.offset, linear + weight @ u.dense(size)
        terms = [_term(*term, size) for term in self._terms]
        for u, weight in self.squares:
            twice = jnp.asarray(2 * weight[None], dtype)
            terms.append(_term(u, functools.partial(Squares, weight=twice), 1.0, 0.0, size))
        quadratic = None
        if self.products or not all(surely(weight >= 0) for _, weight in self.squares):
            matrix = sum(self.products, np.zeros((self.dim, self.dim)))
            quadratic = jnp.pad(jnp.asarray(matrix, dtype), (0, size - self.dim))
        return Model(
            jnp.asarray(constant, dtype),
            jnp.asarray(linear, dtype),
            quadratic,
            _merged(terms),
            jnp.asarray(self.convex),
            self._is_strictly_convex(),
        )

    def _diagonals_as_squares(self) -> None:
        """A product such as `0.5 * x @ x` is a sum of squares, and needs no factoring."""
        products, self.products = self.products, []
        for matrix in products:
            if is_traced(matrix) or np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()):
                self.products.append(matrix)
            else:
                entries = Affine({0: np.eye(self.dim)}, np.zeros(self.dim, matrix.dtype))
                self.squares.append((entries, matrix.diagonal() / 2))

    def _is_strictly_convex(self) -> bool:
        """Tell what the known quadratic parts show. Raise if they are all, and are not convex."""
        known = [m for m in self.products if not is_traced(m)]
        matrix = np.pad(sum(known, np.zeros((self.dim, self.dim))), (0, self.size - self.dim))
        hidden = [w for u, w in self.squares if is_traced((u.matrices, w))]
        for u, weight in self.squares:
            if not is_traced((u.matrices, weight)):
                rows = np.asarray(u.dense(self.size), float)
                matrix += rows.T @ (2 * weight[:, None] * rows)
        if not np.isfinite(matrix).all():
            return False
        norms = np.sqrt(np.maximum(abs(np.diagonal(matrix)), np.finfo(float).tiny))
        bends = np.linalg.eigvalsh(matrix / norms / norms[:, None]) if matrix.any() else np.zeros(1)
        complete = len(known) == len(self.products)
        if complete and not hidden and bends[0] < -rounding() * abs(bends[-1]):
            raise Unreadable("square", "and the products beside it are not convex")
        rest_convex = complete and all(surely(weight >= 0) for weight in hidden)
        return bool(rest_convex and bends[0] > rounding() * abs(bends[-1]))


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
