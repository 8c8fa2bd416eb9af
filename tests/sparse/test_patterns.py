"""Large plain residuals: the pattern that is found, and the solves that rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import lmjax
import lmjax.scipy
from lmjax.sparse import Problem, Residuals, Variables
from testbeds import more_garbow_hillstrom as mgh

SIZE = 300
Y = 2 * np.sin(np.linspace(0, 9, SIZE)) + np.cos(np.arange(SIZE) ** 2.0)
ROUGH = 3 * np.diff(np.eye(SIZE), axis=0)


def smoothing(p, y):
    """With a dense column, and a dense row."""
    return p[1:] + 0.1 * p[0] - y[1:], 3 * jnp.diff(p), p.sum() - 5


MATRIX = np.vstack([np.eye(SIZE)[1:] + 0.1 * np.eye(SIZE)[:1], ROUGH, np.ones(SIZE)])
TARGET = np.r_[Y[1:], np.zeros(SIZE - 1), 5]


def test_a_sparse_jacobian_is_found_and_factored():
    found = lmjax.solve(smoothing, np.zeros(SIZE), (Y,))
    assert found.success and "sparse Cholesky" in lmjax.last_backend().reason
    assert_allclose(found.params, np.linalg.lstsq(MATRIX, TARGET)[0], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_with_bounds_a_loss_and_a_batch(x64):
    options = {"bounds": (-1, 1), "loss": "soft_l1"}
    best = optimize.least_squares(lambda p: MATRIX @ p - TARGET, 0 * Y, lambda p: MATRIX, **options)
    with jax.enable_x64(x64):
        found = lmjax.solve_batch(
            smoothing, 0 * Y, (np.stack([-Y, Y]),), in_axes=(None, 0), **options
        )
    assert found.success.all() and "sparse" in lmjax.last_backend().reason
    assert_allclose(found.cost[1], best.cost, 1e-5)


@pytest.mark.slow
def test_its_derivative_and_its_export():
    middle = jax.jit(lambda y: lmjax.solve(smoothing, np.zeros(SIZE), (y,)).params[150])
    wanted = np.linalg.pinv(MATRIX)[150]
    assert_allclose(jax.grad(middle)(Y)[1:], wanted[: SIZE - 1], atol=1e-7)
    assert_allclose(jax.export.export(middle)(Y).call(Y), wanted @ TARGET, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, BCOO.fromdense])
def test_a_sparse_matrix_in_a_regularised_residual(form):
    blur = np.eye(SIZE) + 0.5 * np.eye(SIZE, k=3)
    matrix = form(blur)
    found = lmjax.strategies.regularized(
        lambda p: matrix @ p - Y, 0 * Y, beta=9.0, operator=jnp.diff
    )
    assert "sparse Jacobian" in lmjax.last_backend().reason
    wanted = np.linalg.solve(blur.T @ blur + ROUGH.T @ ROUGH, blur.T @ Y)
    assert_allclose(found.params, wanted, atol=1e-6)


@pytest.mark.slow
def test_new_indices_get_a_new_pattern():
    for order in (np.arange(SIZE), np.arange(SIZE)[::-1]):
        found = lmjax.solve(lambda p, order: p[order] - Y, 0 * Y, (order,))
        assert_allclose(found.params[order], Y, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "is_sparse"), [(300, False), (3000, True)])
def test_new_places_get_a_new_pattern_if_that_repays_compiling(size, is_sparse):
    knots = np.linspace(0, 1, size)

    def residual(p, places):
        return np.interp(places, knots, p) - (1 + 2 * places), np.diff(p, 2)

    for call, places in enumerate(np.random.default_rng(0).random((2, 2 * size))):
        found = lmjax.solve(residual, np.zeros(size), (places,))
        assert ("sparse" in lmjax.last_backend().reason) == (is_sparse or call == 0)
        assert_allclose(found.params, 1 + 2 * knots, 1e-9)


@pytest.mark.slow
def test_a_reverse_rule_keeps_its_sparsity():
    reversed_in_reverse = jax.custom_vjp(lambda a: jnp.sin(a[::-1]))
    reversed_in_reverse.defvjp(
        lambda a: (jnp.sin(a[::-1]), a), lambda a, force: (jnp.cos(a) * force[::-1],)
    )
    found = lmjax.solve(lambda p: reversed_in_reverse(p) - Y / 4, 0 * Y)
    assert "sparse" in lmjax.last_backend().reason
    assert_allclose(found.params, np.arcsin(Y[::-1] / 4), atol=1e-9)


def steep_valley(size):
    return lambda x: (1e3 * (x[1::2] - x[::2] ** 2), 1 - x[::2]), np.resize([-1.2, 1], size)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [mgh.penalty_1, mgh.variably_dimensioned, mgh.broyden_banded, steep_valley]
)
def test_sparse_steps_converge_as_dense_ones_do(problem):
    dense = lmjax.solve(*problem(260), method=lmjax.Method(jacobian="forward"))
    found = lmjax.solve(*problem(260))
    assert found.success and "sparse" in lmjax.last_backend().reason
    assert found.steps <= 2 * dense.steps
    assert_allclose(found.cost, dense.cost, 1e-9, 1e-25)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1, 1e-4])
def test_an_image_is_solved_whether_or_not_conjugate_gradients_arrive(weight):
    side = 64
    step, one = sparse.csr_array(np.diff(np.eye(side), 2, axis=0)), sparse.eye_array(side)
    y = np.random.default_rng(0).normal(size=(side, side))
    bends = sparse.vstack([sparse.kron(step, one), sparse.kron(one, step)])
    normal = sparse.csc_array(bends.T @ bends + weight**2 * sparse.eye_array(side**2))

    def residual(p):
        return weight * (p - y), jnp.diff(p, 2, axis=0), jnp.diff(p, 2, axis=1)

    found = lmjax.solve(residual, 0 * y)
    assert found.success and "conjugate gradients or" in lmjax.last_backend().reason
    assert_allclose(found.params.ravel(), spsolve(normal, weight**2 * y.ravel()), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [250, 260])
def test_a_stiff_smoother_keeps_its_smooth_modes_in_float32(size):
    y, bends = Y[:size] + 1, 1e5 * np.diff(np.eye(size), 2, axis=0)
    wanted = np.linalg.lstsq(np.vstack([np.eye(size), bends]), np.r_[y, np.zeros(size - 2)])[0]
    with jax.enable_x64(False):
        found = lmjax.solve(lambda p: (p - y, 1e5 * jnp.diff(p, 2)), np.zeros(size))
    assert found.success
    assert_allclose(found.params, wanted, atol=1e-3)


@pytest.mark.slow
def test_a_start_that_is_orthogonal_to_each_column_need_not_be_a_minimum():
    def residual(u, load):
        return u**3 - jnp.diff(jnp.pad(u, 1), 2) * 2001**2 - load

    sine = np.sin(np.pi * np.arange(1, 2001) / 2001)
    with jax.enable_x64(False):
        found = lmjax.solve(residual, 0 * sine, (np.pi**2 * sine + sine**3,))
    assert_allclose(found.params, sine, atol=1e-5)


@pytest.mark.slow
def test_a_beam_that_is_too_stiff_to_solve_is_no_success():
    found = lmjax.solve(lambda u: jnp.diff(jnp.pad(u, 2), 4) * 1003.0**4 - 1, np.zeros(1000))
    assert found.cost < 1e-3 or not found.success


@pytest.mark.slow
def test_places_on_a_grid_keep_their_indices_in_float32():
    def residual(p, x):
        return p[jnp.asarray(x * 2.5).astype(int)] - np.sin(np.arange(4 * SIZE)), jnp.diff(p)

    x = np.arange(4 * SIZE, dtype=np.float32) / 10
    matrix = np.vstack([np.eye(SIZE)[(x * 2.5).astype(int)], ROUGH / 3])
    wanted = np.linalg.lstsq(matrix, np.r_[np.sin(np.arange(4 * SIZE)), np.zeros(SIZE - 1)])[0]
    with jax.enable_x64(False):
        found = lmjax.solve(residual, np.zeros(SIZE), (x,))
    assert "sparse" in lmjax.last_backend().reason
    assert_allclose(found.params, wanted, atol=1e-4)


def chain(u):
    return (3 - u) * u + 1 - np.append(0, u[:-1]) - 2 * np.append(u[1:], 0)


def untraceable(u):
    return chain(np.array([float(a) for a in u]))


BAND = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(SIZE, SIZE))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lmjax.PerformanceWarning")
@pytest.mark.parametrize("function", [chain, untraceable])
def test_jac_sparsity(function):
    wanted = optimize.least_squares(chain, -np.ones(SIZE), method="lm")
    found = lmjax.scipy.least_squares(function, -np.ones(SIZE), jac_sparsity=BAND)
    assert found.success
    assert_allclose(found.x, wanted.x, 1e-7)
    assert_allclose(found.jac, wanted.jac, atol=1e-5)
    with pytest.raises(ValueError, match="too thin"):
        lmjax.scipy.least_squares(function, -np.ones(SIZE), jac_sparsity=sparse.triu(BAND))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lmjax.PerformanceWarning")
@pytest.mark.parametrize("scale", [1e-9, 1e6])
@pytest.mark.parametrize("size", [70, SIZE])
def test_a_true_pattern_saves_calls_at_any_size_and_scale(size, scale):
    calls = []

    def residual(u):
        calls.append(0)
        return untraceable(u / scale)

    band, start = BAND.tocsr()[:size, :size], np.r_[0, np.full(size - 1, -scale)]
    found = lmjax.scipy.least_squares(residual, start, jac_sparsity=band)
    assert found.success and len(calls) < 300
    assert_allclose(chain(found.x / scale), 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lmjax.PerformanceWarning")
def test_a_small_problem_does_without_a_pattern_that_is_too_thin():
    found = lmjax.scipy.least_squares(untraceable, -np.ones(9), jac_sparsity=np.eye(9))
    assert_allclose(chain(found.x), 0, atol=1e-9)


@pytest.mark.slow
def test_a_sparse_jac_whose_entries_are_zero_at_the_start():
    points = []

    def residual(u):
        return u + 0.1 * np.roll(u, 1) ** 2 - Y

    def jac(u):
        points.append(u)
        return sparse.csr_array(np.eye(SIZE) + 0.2 * np.roll(np.diag(u), 1, 0))

    assert np.abs(lmjax.scipy.least_squares(residual, 0 * Y, jac).fun).max() < 1e-9
    assert len(points) < 50  # the first pattern is given up at once


@pytest.mark.slow
def test_bounds_in_a_sparse_problem():
    index, matrix = np.arange(SIZE), np.vstack([np.eye(SIZE), ROUGH])
    groups = [
        Residuals(lambda h, y: h - y, [("h", index)], (Y,)),
        Residuals(lambda a, b: 3 * (b - a), [("h", index[:-1]), ("h", index[1:])]),
    ]

    def heights(top):
        problem = Problem({"h": Variables(0 * Y, bounds=(-1, top))}, groups)
        return lmjax.sparse.solve(problem, stopping=lmjax.Stopping(cost_tol=1e-14)).params["h"]

    def by_scipy(top):
        return optimize.lsq_linear(matrix, np.r_[Y, 0 * Y[1:]], (-1, top), "bvls").x

    found, slope = jax.jvp(heights, (1.0,), (1.0,))
    assert_allclose(found, by_scipy(1), atol=1e-6)
    assert_allclose(slope, (by_scipy(1 + 1e-6) - by_scipy(1)) / 1e-6, atol=1e-4)
