"""Large plain residuals: the pattern that is found, and the solves that rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import lmjax
import lmjax.scipy
from lmjax.inputs.keywords import Options
from lmjax.solving.residual_setup import prepare
from lmjax.sparse import Problem, Residuals, Variables
from lmjax.sparse.patterns.detection import Dependence, coloured, constant, pattern_of
from lmjax.tracing.graph import Graph
from testbeds import more_garbow_hillstrom as mgh

SIDE, SIZE = 4, 300
ORDER = np.random.default_rng(0).integers(-2, SIDE + 2, SIDE)
CROSS = BCOO.fromdense(np.eye(SIDE)[::-1] + np.eye(SIDE, k=1))
PLACES = np.random.default_rng(0).uniform(0, SIDE**2 - 1, (SIDE, SIDE))
ORDER_OF_ALL = np.random.default_rng(0).permutation(SIDE**2)
rounded = jax.custom_jvp(lambda a: (a * 2**30).astype(jnp.int64) / 2**30)
rounded.defjvp(lambda values, slopes: (rounded(values[0]), slopes[0]))
reversed_in_reverse = jax.custom_vjp(lambda a: jnp.sin(a[::-1]))
reversed_in_reverse.defvjp(
    lambda a: (jnp.sin(a[::-1]), a), lambda a, force: (jnp.cos(a) * force[::-1],)
)
EXACT = [
    lambda a, b: jnp.sin(a) * b,
    lambda a, b: a.T + b[::-1],
    lambda a, b: a + b[:, 1:2],
    lambda a, b: a * b.sum(0),
    lambda a, b: jnp.roll(a, 1, 1) - jnp.pad(b[:-1], ((1, 0), (0, 0))),
    lambda a, b: a[ORDER] + b.at[:, ORDER].get(mode="fill", fill_value=3.0),
    lambda a, b: a.at[ORDER].add(b),
    lambda a, b: a @ jnp.tanh(b),
    lambda a, b: jnp.einsum("ij,kj->ki", a, b),
    lambda a, b: jnp.stack([a, b], 1).reshape(SIDE, -1)[:, 1::2],
    lambda a, b: lax.dynamic_update_slice(a, b[:2, :2], (1, 5)),
    lambda a, b: jax.scipy.signal.convolve(a, np.arange(1.0, 4)[:, None], "same") + b,
    lambda a, b: CROSS @ a + b,
    lambda a, b: jnp.abs(a + 1j * b),
    lambda a, b: jax.scipy.ndimage.map_coordinates(a, [PLACES / 5, PLACES.T / 5], 1) + b,
    lambda a, b: lax.conv(a.reshape(1, 2, -1), np.ones((4, 2, 2)), [2], "VALID")[0] + b,
    lambda a, b: rounded(a) + b,
    lambda a, b: reversed_in_reverse(a) + b,
]
LOOSE = [
    lambda a, b: jnp.interp(PLACES, ORDER_OF_ALL, a.ravel(), period=SIDE**2) + b,
    lambda a, b: jnp.interp(PLACES, np.arange(SIDE**2), a.ravel()) + b,
    lambda a, b: jnp.cumsum(a, 1) + jnp.where(a.sum() > 0, b, a),
    lambda a, b: a.at[1].set(b[0]) + b.max(1),
    lambda a, b: a[jnp.argsort(b[0])],
    lambda a, b: lax.cond(a[0, 0] > 0, lambda: a.T, lambda: b),
    lambda a, b: a + lax.scan(lambda c, r: (c * r, c), a[0], b)[1] + jnp.sort(b),
    lambda a, b: jax.nn.relu(a) + jnp.fft.fft(b[0]).real,
]


def found_and_true(function, rng):
    point = rng.normal(size=2 * SIDE**2)
    flat = lambda p: function(*p.reshape(2, SIDE, SIDE)).ravel()  # noqa: E731
    closed = jax.make_jaxpr(flat)(point)
    inputs = [
        *map(constant, closed.consts),
        Dependence(sparse.eye_array(len(point), dtype=bool).tocsr()),
    ]
    graph = Graph(closed.jaxpr, None)
    jacobian = jax.jacrev if graph.is_reverse_only else jax.jacfwd
    pattern = pattern_of(graph, inputs, len(point), 10**6)
    return pattern, np.asarray(jax.jit(jacobian(flat))(point)) != 0


@pytest.mark.slow
@pytest.mark.parametrize("function", EXACT)
def test_each_rule_gives_just_the_entries_that_there_are(function):
    pattern, true = found_and_true(function, np.random.default_rng(0))
    assert_array_equal(pattern.toarray(), true)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 25))]
)
def test_no_entry_of_a_random_program_lies_outside_its_pattern(seed):
    rng = np.random.default_rng(seed)
    steps = rng.choice(EXACT + LOOSE, 2 + seed % 2)

    def program(*values):
        for step in steps:
            values = step(*values), values[0]
        return values[0]

    pattern, true = found_and_true(program, rng)
    assert pattern.toarray()[true].all()
    colouring = coloured(pattern, 99, False)
    assert len(set(colouring.places())) == pattern.nnz  # no two entries of a row share a pass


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
@pytest.mark.parametrize(("count", "scales"), [(40, False), (400, False), (40, True)])
def test_residuals_for_each_example(count, scales):
    def residual(weights, x, y):
        gaps = jax.vmap(lambda own: jnp.tanh(own @ weights))(x) - y
        return gaps / len(x) ** 0.5 if scales else gaps

    rng = np.random.default_rng(0)
    x, y = rng.normal(0, 0.1, (count, SIZE)), rng.uniform(-0.3, 0.3, count)
    setup = prepare(residual, 0 * Y, (x, y), Options(), finds_structure=True)
    assert (setup.problem.chunking is None) == scales
    best = optimize.least_squares(lambda w: np.tanh(x @ w) - y, 0 * Y, ftol=1e-14, gtol=1e-14)
    found = lmjax.solve(residual, 0 * Y, (x, y))
    assert found.success
    assert_allclose(found.cost, best.cost * (count > SIZE), 1e-7, 1e-20)  # or it is exact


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
