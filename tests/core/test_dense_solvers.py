import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmjax.core.linear.dense import dense_solver
from lmjax.core.linear.inverse import invert_root


@pytest.mark.parametrize("name", ["cholesky", "qr", "svd", "dual"])
@pytest.mark.parametrize(("rows", "size", "unroll"), [(9, 4, True), (2, 3, True), (12, 20, False)])
def test_steps_equal_a_numpy_solve_on_the_free_set(name, rows, size, unroll):
    rng = np.random.default_rng(0)
    jacobian, residual = rng.normal(size=(rows, size)), rng.normal(size=rows)
    damping, vector, free = rng.uniform(0.1, 1, size), rng.normal(size=size), np.arange(size) != 1
    solver = dense_solver(name, unroll)

    @jax.jit
    def run(columns, residual, damping, free):
        model = solver.condense(0.0, list(columns) if unroll else columns, residual)
        factorization = solver.factor(model, damping, free)
        return factorization.step, factorization.solve(vector), solver.multiply(model, vector)

    step, solved, product = run(jacobian.T, residual, damping, free)
    inverse = np.zeros((size, size))
    matrix = jacobian.T @ jacobian + np.diag(damping)
    inverse[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
    assert_allclose(step, -inverse @ jacobian.T @ residual, atol=1e-12)
    assert_allclose(solved, inverse @ vector, atol=1e-12)
    assert_allclose(product, jacobian.T @ jacobian @ vector, atol=1e-12)


@pytest.mark.parametrize("size", [5, 20])
def test_a_dependent_triple_leaves_the_other_variances_exact(size):
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(30, size))
    jacobian[:, 3] = jacobian[:, 0] - 2 * jacobian[:, 1]
    units = 10.0 ** rng.integers(-9, 9, size)
    inverse = jax.jit(lambda r: invert_root(r, 1e-13))(np.linalg.qr(jacobian * units, mode="r"))
    assert inverse.rank == size - 1
    assert np.flatnonzero(inverse.undetermined).tolist() == [0, 1, 3]
    expected = np.diag(np.linalg.pinv(jacobian.T @ jacobian, rcond=1e-10)) / units**2
    assert_allclose(np.diag(inverse.matrix)[[2, 4]], expected[[2, 4]])
