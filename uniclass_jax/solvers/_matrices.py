"""New matrices from a form's rows. A `Sparse` one stays sparse, and a dense one may have lanes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from uniclass_jax.core import Sparse, taken
from uniclass_jax.solvers._linalg import largest, members, total
from uniclass_jax.structure import Form

Matrix: TypeAlias = Any


def row_scaled(matrix: Matrix, weights: Array) -> Matrix:
    if isinstance(matrix, Sparse):
        return matrix.with_values(matrix.values * taken(weights, matrix.pattern.rows))
    return matrix * weights[:, None]


def rows_of(form: Form) -> Matrix:
    """Return `A`, for a form with one copy."""
    return row_scaled(form.matrix, form.scale[0])


def stacked(matrices: Sequence[Matrix]) -> Matrix:
    if any(isinstance(matrix, Sparse) for matrix in matrices):
        return Sparse.stacked([Sparse.of(matrix) for matrix in matrices])
    return jnp.concatenate(matrices)


def by_kind(matrices: Sequence[Matrix]) -> list[Matrix]:
    """Return the dense matrices as one, and the sparse ones as another."""
    kinds = ([m for m in matrices if isinstance(m, Sparse) == kind] for kind in (False, True))
    return [stacked(some) for some in kinds if some]


def mixed(matrix: Matrix, shares: Array) -> Matrix:
    """Return one row for each group: the sum of its members' rows, times their `shares`."""
    groups = shares.shape[1]
    rows = row_scaled(matrix, shares.reshape(-1, *shares.shape[2:]))
    if not isinstance(rows, Sparse):
        return total(members(rows[None], groups))
    places = rows.pattern.rows % groups, rows.pattern.columns
    return Sparse.of_entries(*places, rows.values, (groups, rows.shape[1]))


def less_multiples(matrix: Matrix, multiples: Array, common: Matrix) -> Matrix:
    """Return each member's row, less a multiple of its group's row in `common`."""
    if not isinstance(matrix, Sparse):
        return matrix - (multiples[:, :, None] * common).reshape(matrix.shape)
    return matrix + row_scaled(common[np.arange(len(matrix)) % len(common)], -multiples.ravel())


def centred(form: Form, left: Array, right: Array) -> Matrix:
    """Return `(I - left @ right.T) @ A` within each group, for vectors from `members`."""
    rows = rows_of(form)
    return less_multiples(rows, left, mixed(rows, right))


def magnitudes(forms: Sequence[Form]) -> list[Matrix]:
    """Return `|A|` for each form whose rows tie variables together."""
    return [absolute(row_scaled(m, largest(abs(scale)))) for m, scale, _ in forms if m is not None]


def absolute(matrix: Matrix) -> Matrix:
    return matrix.with_values(abs(matrix.values)) if isinstance(matrix, Sparse) else abs(matrix)
