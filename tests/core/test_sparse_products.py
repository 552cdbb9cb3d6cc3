import jax
import jax.numpy as jnp
import numpy as np
import pytest

from uniclass_jax.core import Sparse


def ragged(rng):
    """Rows and columns of all lengths, from empty to full."""
    kept = rng.random((90, 70)) < np.outer(np.linspace(0, 1.2, 90), np.linspace(0, 1.2, 70)) ** 2
    return rng.permutation(rng.normal(size=kept.shape) * kept)


MATRICES = {
    "ragged": ragged,
    "differences": lambda rng: np.diff(np.diag(rng.normal(size=40)), 2, axis=0),
    "full": lambda rng: rng.normal(size=(3, 40)),
    "empty": lambda rng: np.zeros((4, 5)),
}


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("traced", [True, False])
def test_products_are_those_of_the_dense_matrix(kind, traced):
    rng = np.random.default_rng(0)
    dense = MATRICES[kind](rng)
    known, y, z = Sparse.of(dense), *(rng.normal(size=(2, size)) for size in dense.shape)

    def products(matrix, y, z):
        matrix = matrix if traced else known
        return matrix.times(z, abs), matrix.times_transposed(y, jnp.square), matrix.dense()

    found = jax.jit(jax.vmap(products, (None, 0, 0)))(known, y, z)
    np.testing.assert_allclose(found[0], z @ abs(dense).T, atol=1e-13)
    np.testing.assert_allclose(found[1], y @ dense**2, atol=1e-13)
    np.testing.assert_array_equal(found[2][0], dense)


def test_an_infinite_entry_reaches_only_the_rows_that_read_it():
    dense = abs(ragged(np.random.default_rng(0)))
    found = jax.jit(lambda m, z: m.times(z, abs))(Sparse.of(dense), np.r_[np.ones(69), np.inf])
    np.testing.assert_allclose(found, np.where(dense[:, -1] > 0, np.inf, dense.sum(axis=1)))


def test_a_product_has_derivatives_in_the_values_and_the_vector():
    rng = np.random.default_rng(0)
    dense, y, z = ragged(rng), rng.normal(size=90), rng.normal(size=70)
    slopes = jax.jit(jax.grad(lambda m, z: y @ m.times(z, jnp.positive), (0, 1)))
    in_matrix, in_vector = slopes(Sparse.of(dense), z)
    np.testing.assert_allclose(in_matrix.dense(), np.outer(y, z) * (dense != 0), atol=1e-13)
    np.testing.assert_allclose(in_vector, y @ dense, atol=1e-13)
