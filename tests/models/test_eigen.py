import numpy as np
import pytest

from bids_qmri.models.eigen import eigenvalues, leading_vectors, tridiagonalise


@pytest.mark.parametrize(("rows", "columns", "signal"), [(64, 22, 30), (64, 4, 1e4), (9, 44, 3), (64, 22, 0)])
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_values_and_leading_vectors_are_lapacks(rows, columns, signal, scale):
    rng = np.random.default_rng(0)
    for _ in range(50):
        data = scale * (
            rng.normal(size=(rows, columns)) + signal * rng.normal(size=(rows, 2)) @ rng.random((2, columns))
        )
        gram = data.T @ data
        expected, vectors = np.linalg.eigh(gram)
        diagonal, beside, values, work = np.empty((4, columns))
        tridiagonalise(gram, diagonal, beside, work)
        eigenvalues(diagonal, beside, values, work)
        np.testing.assert_allclose(values, expected[::-1], atol=1e-9 * expected[-1])
        basis = np.empty((2, columns))
        leading_vectors(gram, diagonal, beside, values, basis, work)
        np.testing.assert_allclose(basis.T @ basis, vectors[:, -2:] @ vectors[:, -2:].T, atol=1e-5)
