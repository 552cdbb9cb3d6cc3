"""Sparse rows of each kind that a banded factorization must find, as SciPy matrices."""

import numpy as np
from scipy import sparse

from uniclass_jax.core import Sparse


def differences(size, order=1):
    rows = sparse.eye_array(size, format="csr")
    for _ in range(order):
        rows = rows[1:] - rows[:-1]
    return rows


def as_ours(matrix):
    if not sparse.issparse(matrix):
        return matrix
    entries = matrix.tocoo()
    return Sparse.of_entries(entries.row, entries.col, entries.data, matrix.shape)


def matrices(kind, size, rng):
    """Return the matrices of some blocks of rows in `size` variables."""
    identity, ones = sparse.eye_array(size, format="csr"), np.ones((1, size))
    match kind:
        case "diagonal":
            return [identity[::2]]
        case "chain":
            return [differences(size), differences(size)]
        case "trend":
            return [differences(size, 2)]
        case "factors":
            return [rng.normal(size=(15, size)), ones]
        case "many factors":
            return [rng.normal(size=(60, size)), differences(size)]
        case "wide":
            return [differences(size, 9)[[*range(size - 9), *[20] * 50]], ones]
        case "shuffled ring with a total":
            ring = identity - identity[np.roll(np.arange(size), 1)]
            return [sparse.vstack([ring, ones], "csr")[:, rng.permutation(size)]]
        case "bound on a maximum":
            bounded = sparse.hstack([differences(size - 1), -np.ones((size - 2, 1))])
            return [bounded, rng.normal(size=(2, size))]
        case "tall beside added variables":
            tall = sparse.hstack([rng.normal(size=(size - 5, 5)), sparse.eye_array(size - 5)])
            return [tall, differences(size)[:4]]
        case "uneven":
            return [
                differences(size),
                sparse.diags_array(rng.normal(size=9)) @ differences(size)[[7] * 9],
            ]
        case "grid":
            side = int(size**0.5)
            along, same = differences(side), sparse.eye_array(side)
            grid = sparse.vstack([sparse.kron(along, same), sparse.kron(same, along)])
            beside = (
                np.ones((grid.shape[0], 1)),
                sparse.csr_array((grid.shape[0], size - side**2 - 1)),
            )
            return [sparse.hstack([grid, *beside]), ones]
    assert kind == "scattered"
    return [sparse.random_array((2 * size, size), density=6 / size, rng=rng)]
