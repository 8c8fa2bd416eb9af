import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import lmjax
from lmjax import Method, Stopping, sparse
from lmjax.inputs.keywords import Options
from lmjax.sparse import Problem, Residuals, Variables
from lmjax.sparse.host_cholesky import Multifrontal, tree_of_fronts
from lmjax.sparse.schur import cholesky
from lmjax.sparse.sparse_setup import prepare_sparse
from tests.compiles import count_compiles

RNG = np.random.default_rng(0)
LEFT, RIGHT, GAIN = RNG.integers(0, 4, 60), RNG.integers(0, 4, 60), RNG.integers(0, 2, 60)
POINT = RNG.integers(0, 11, 60)  # the last of the 12 points is never observed
SEEN = RNG.normal(size=(60, 2))
START = {"a": RNG.normal(size=(4, 3)), "gain": np.ones(2), "point": RNG.normal(size=(12, 2))}
FIXED = np.arange(4) == 0
TIGHT = Stopping(cost_tol=1e-16)


def observe(left, point, right, gain, seen):
    return point + 0.1 * jnp.sin(left[:2] * gain) + 0.3 * right[1:] * left[2] - seen


def problem(seen=SEEN, start=START):
    """Two kept families, a variable picked twice, a fixed one and an unobserved one."""
    picks = [("a", LEFT), ("point", POINT), ("a", RIGHT), ("gain", GAIN)]
    groups = [
        Residuals(observe, picks, (seen,)),
        Residuals(pull, [("a", np.arange(4))], shared=(0.5,)),
        Residuals(pull, [("gain", np.arange(2))], shared=(1.0,)),
    ]
    return Problem(start | {"a": Variables(start["a"], FIXED)}, groups)


def pull(value, to):
    return 3 * (value - to)


def dense(x, seen=SEEN):
    a, gain, point = x[:12].reshape(4, 3), x[12:14], x[14:].reshape(12, 2)
    rows = jax.vmap(observe)(a[LEFT], point[POINT], a[RIGHT], gain[GAIN], seen)
    return jnp.concatenate([rows.ravel(), pull(a, 0.5).ravel(), pull(gain, 1.0)])


def flat(params):
    return np.concatenate([np.ravel(params[name]) for name in START])


FREE = (np.arange(38) >= 3) & (np.arange(38) < 36)
dense_jacobian = jax.jit(jax.jacfwd(dense))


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
