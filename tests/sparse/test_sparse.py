import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import lmjax
from lmjax import Method, sparse
from lmjax.sparse import Problem, Residuals, Variables
from tests.compiles import count_compiles
from tests.small_blocks import (
    FREE,
    RNG,
    SEEN,
    START,
    TIGHT,
    dense,
    dense_jacobian,
    flat,
    problem,
)


def by_scipy(seen):
    def whole(free):
        x = flat(START)
        x[FREE] = free
        return x

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    found = least_squares(
        lambda f: np.asarray(jax.jit(dense)(whole(f), seen)),
        flat(START)[FREE],
        lambda f: np.asarray(dense_jacobian(whole(f), seen))[:, FREE],
        **tight,
    )
    return whole(found.x)


@pytest.mark.slow
def test_the_solution_its_covariance_and_new_values_that_compile_nothing():
    solution, expected = sparse.solve(problem(), stopping=TIGHT), by_scipy(SEEN)
    assert solution.success
    assert_allclose(flat(solution.params), expected, atol=1e-6)
    with count_compiles() as compiles:
        sparse.solve(problem(SEEN + 1, jax.tree.map(lambda a: a + 1, START)))
    assert not compiles

    jacobian = np.asarray(dense_jacobian(expected))[:, FREE]
    observed, unobserved = sparse.covariance(problem(), solution, "point", [0, 11])
    assert_allclose(observed, np.linalg.inv(jacobian.T @ jacobian)[11:13, 11:13], rtol=1e-5)
    assert np.isinf(unobserved).all()


@pytest.mark.slow
def test_the_derivative_in_the_data_matches_differences():
    def total(problem):
        return jnp.sum(sparse.solve(problem, stopping=TIGHT).params["point"] ** 2)

    slope = jax.jit(jax.grad(lambda seen: total(problem(seen))))(SEEN)
    nudge = 1e-3 * RNG.normal(size=SEEN.shape)
    ends = [np.sum(by_scipy(SEEN + sign * nudge)[14:] ** 2) for sign in (1, -1)]
    assert_allclose(np.sum(slope * nudge), (ends[0] - ends[1]) / 2, rtol=1e-3)


@pytest.mark.slow
def test_a_block_loss_a_retraction_and_progress(capsys):
    points = np.repeat([-0.3, -0.1, 0.1, 0.3, 20], 2).reshape(5, 2)
    positive = sparse.Manifold(2, lambda value, step: value * jnp.exp(step))
    group = Residuals(jnp.subtract, [("centre", np.zeros(5, int))], (points,), loss="huber")
    problem = Problem({"centre": Variables(np.full((1, 2), 3.0), manifold=positive)}, group)
    solution = sparse.solve(problem, stopping=TIGHT, progress=True)
    assert_allclose(solution.params["centre"], 0.1767767, rtol=1e-6)
    assert f"{solution.steps} steps" in capsys.readouterr().err


@pytest.mark.slow
def test_rotations_from_the_identity_by_the_path_that_stays_on_an_accelerator():
    truth, points = jaxlie.SO3.exp(np.array([0.3, -2.0, 1.0])), RNG.normal(size=(9, 3))
    group = Residuals(
        lambda r, p, q: r @ p - q, [("r", np.zeros(9, int))], (points, truth @ points)
    )
    problem = Problem({"r": jaxlie.SO3.identity((1,))}, group)
    run = jax.jit(
        lambda problem: sparse.solve(problem, method=Method(linear_solver="cg")).params["r"].log()
    )
    assert_allclose(run(problem), [[0.3, -2, 1]], rtol=1e-9)
    cuda = jax.export.export(jax.jit(lambda: run(problem)), platforms=["cuda"])()
    assert "custom_call" not in cuda.mlir_module()


@pytest.mark.parametrize(
    ("variables", "data", "error", "message"),
    [
        ([("a", [0, 4])], (), IndexError, r"picks 'a'\[4\] in block 1.*0 to 3"),
        ([("a", [-1])], (), IndexError, r"picks 'a'\[-1\]"),
        ([("b", [0])], (), ValueError, "'b' is not one of"),
        ([("a", [0.0])], (), ValueError, "integer array"),
        ([("a", [0])], (np.ones(2),), ValueError, "one row a block"),
    ],
)
def test_bad_statements(variables, data, error, message):
    with pytest.raises(error, match=message):
        sparse.solve(Problem({"a": START["a"]}, Residuals(jnp.sin, variables, data)))


def test_a_sparse_solver_is_refused_for_a_dense_problem():
    with pytest.raises(ValueError, match="lmjax.sparse"):
        lmjax.solve(jnp.sin, 1.0, method=Method(linear_solver="schur"))


@pytest.mark.slow
@pytest.mark.parametrize("is_held", [True, False])
def test_the_variance_at_the_end_of_a_long_chain_in_float32(is_held):
    places = np.arange(3000)
    gaps = Residuals(lambda a, b: 0.7 * (b - a - 1), [("h", places[:-1]), ("h", places[1:])])
    with jax.enable_x64(False):
        chain = Problem({"h": Variables(np.zeros(3000), (places == 0) & is_held)}, [gaps])
        solution = sparse.solve(chain)
        variance = sparse.covariance(chain, solution, "h", [2999])
    assert solution.success
    assert_allclose(np.ptp(solution.params["h"]), 2999, rtol=1e-5)
    assert_allclose(variance, 2999 / 0.49 if is_held else np.inf, rtol=1e-3)
