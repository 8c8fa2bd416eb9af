"""The steps and factors of the sparse solvers, beside dense ones."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmjax import Method
from lmjax.inputs.keywords import Options
from lmjax.sparse.multifrontal import Multifrontal, tree_of_fronts
from lmjax.sparse.schur import cholesky
from lmjax.sparse.sparse_setup import prepare_sparse
from tests.small_blocks import (
    FREE,
    START,
    dense,
    dense_jacobian,
    flat,
    problem,
)


@pytest.mark.parametrize("solver", ["schur", "cg", "direct"])
def test_each_structured_step_equals_the_dense_step(solver):
    method = Method(linear_solver=solver, cg_tol=1e-14)
    prepared, inputs = prepare_sparse(problem(), Options(method=method))
    x, damping, free = flat(START), np.linspace(0.1, 1, 38), FREE & ~np.isin(np.arange(38), (5, 20))

    @jax.jit
    def step(inputs):
        system = prepared.structured_system(inputs, prepared.settings.method)
        return system.factor(system.linearize(x), damping, free).step

    jacobian, expected = np.asarray(dense_jacobian(x))[:, free], np.zeros(38)
    normal = jacobian.T @ jacobian + np.diag(damping[free])
    expected[free] = np.linalg.solve(normal, -jacobian.T @ dense(x))
    assert_allclose(step(inputs), expected, atol=1e-11)


def test_the_multifrontal_factorisation_equals_a_dense_solve():
    rng = np.random.default_rng(1)
    widths, (first, second) = rng.integers(1, 8, 300), rng.integers(0, 300, (2, 600))
    block = np.repeat(np.arange(300), widths)
    linked = np.eye(300, dtype=bool)
    linked[first, second] = linked[second, first] = True
    half = np.triu(linked[block][:, block] * rng.normal(size=(len(block),) * 2))
    matrix, (rows, columns) = half + half.T + 40 * np.eye(len(block)), np.nonzero(half)
    tree = tree_of_fronts(block[rows], block[columns], widths)
    solver, right = Multifrontal(tree, rows, columns), rng.normal(size=len(block))
    assert len(tree.fronts) > 10
    assert not solver.factor((matrix - 35 * np.eye(len(block)))[rows, columns])
    for _ in range(2):
        assert solver.factor(matrix[rows, columns])
        assert_allclose(solver.solve(right), np.linalg.solve(matrix, right), atol=1e-14)


def test_the_factor_by_blocks_equals_lapacks():
    root = np.random.default_rng(2).normal(size=(100, 110))
    assert_allclose(jax.jit(cholesky)(root @ root.T), np.linalg.cholesky(root @ root.T), atol=1e-11)


def test_a_tau_that_equals_the_dense_default_is_kept():
    prepared, _ = prepare_sparse(problem(), Options(method=Method(tau=1e-3)))
    assert prepared.settings.method.tau == 1e-3
