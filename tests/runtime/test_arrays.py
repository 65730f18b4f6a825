import jax
import numpy as np
import pytest

from bgre_jax._runtime import arrays as _arrays

pytestmark = pytest.mark.usefixtures("x64")


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def test_sums_and_lookups_by_label():
    values, labels = normal(2, 3, 9), np.array([3, 0, 0, 3, 1, 3, 0, 1, 3])
    sums = _arrays.group_sum(values, labels, 5)
    np.testing.assert_allclose(sums, values @ np.eye(5)[labels])
    np.testing.assert_array_equal(_arrays.by_unit(sums, labels), np.asarray(sums)[..., labels])


@pytest.mark.parametrize("size", [0, 1, 5, 6, 21, 130])
def test_products_agree_with_einsum_unrolled_or_not(size):
    columns, common, own = normal(size, 4, 3), normal(size), normal(size, 3)
    left, right = normal(2, size, 3), normal(4, size, 3)
    combine = jax.jit(_arrays.combine)
    np.testing.assert_allclose(combine(columns, common), np.einsum("jrn,j->rn", columns, common))
    np.testing.assert_allclose(combine(columns, own), np.einsum("jrn,jn->rn", columns, own))
    crossed = jax.jit(_arrays.cross)(left, right)
    np.testing.assert_allclose(crossed, np.einsum("arn,brn->abn", left, right))
    np.testing.assert_allclose(_arrays.gram(right), np.einsum("arn,brn->ab", right, right))


@pytest.mark.parametrize("shape", [(1,), (7,), (6, 3), (70, 3)])
def test_logs_are_summed_four_at_a_time(shape):
    logs = normal(*shape)
    np.testing.assert_allclose(_arrays.sum_of_logs(np.exp(logs)), logs.sum(0))


def test_a_maximum_is_shared_by_nested_batches():
    values = normal(3, 4)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(_arrays.batch_max))(values), values.max())


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("size", [0, 1, 5, 6])
def test_factors_and_solves_agree_with_numpy_unrolled_or_not(size, batch):
    root, vector, matrix = normal(size, 8, *batch), normal(size, *batch), normal(size, 2, *batch)
    products = np.einsum("ar...,br...->ab...", root, root)

    @jax.jit
    def results(products):
        factor = _arrays.cholesky(_arrays.add_diagonal(products, 0.5))
        backward = _arrays.solve_triangular(factor, vector, transposed=True)
        return factor, _arrays.log_diagonal(factor), backward, _arrays.solve(factor, matrix)

    found = results(products)
    for index in np.ndindex(batch):
        at = (..., *index)
        precision = products[at] + 0.5 * np.eye(size)
        factor = np.linalg.cholesky(precision)
        expected = [
            factor,
            np.linalg.slogdet(precision)[1] / 2,
            np.linalg.solve(factor.T, vector[at]),
            np.linalg.solve(precision, matrix[at]),
        ]
        for value, truth in zip(found, expected, strict=True):
            np.testing.assert_allclose(np.asarray(value)[at], truth, atol=1e-12)
