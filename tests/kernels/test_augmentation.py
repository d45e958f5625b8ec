import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import bvsjax as bvs
from tests.helpers import crime, split


def augmented(X, diagonal):
    problem = bvs.prepare(X, np.arange(len(X)) ** 2.0)
    parts = bvs.kernels.oda(problem, diagonal=diagonal).augmentation
    return np.asarray(problem.gram), *map(np.asarray, parts)


@pytest.mark.usefixtures("x64")
@given(
    seed=st.integers(0, 2**16),
    rows=st.sampled_from([4, 30, 500]),
    common=st.sampled_from([0.0, 1.0, 1e4]),
    duplicate=st.booleans(),
)
def test_the_added_rows_make_any_design_orthogonal(seed, rows, common, duplicate):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 6)) + common * np.outer(rng.normal(size=rows), rng.random(6) < 0.5)
    if duplicate:
        X[:, 1] = X[:, 0]
    gram, diagonal, completion, root = augmented(X, "tuned")
    np.testing.assert_allclose(gram + root @ root.T, np.diag(diagonal), atol=1e-11 * rows)
    np.testing.assert_allclose(gram + completion, np.diag(diagonal), atol=1e-11 * rows)
    assert np.exp(np.log(diagonal).mean()) < 1.005 * np.linalg.eigvalsh(gram)[-1]


def test_the_scalar_diagonal_is_the_papers(x64):
    gram, diagonal, _, _ = augmented(split(crime())[0], "scalar")
    np.testing.assert_allclose(diagonal, np.linalg.eigvalsh(gram)[-1] + 0.001, rtol=1e-12)


def test_tuning_finds_a_known_optimum(x64):
    # For independent blocks of equal correlation r, the best δ is n(1 + (size − 1)r) in each.
    correlation = linalg.block_diag(0.8 + 0.2 * np.eye(6), 0.5 + 0.5 * np.eye(2), np.eye(2))
    X = linalg.hadamard(16)[:, 1:11] @ np.linalg.cholesky(correlation).T
    best = 16 * np.repeat([5.0, 1.5, 1.0], [6, 2, 2])
    np.testing.assert_allclose(augmented(X, "tuned")[1], best, rtol=0.03)
