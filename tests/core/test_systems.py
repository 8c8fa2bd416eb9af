"""Matrix-free, dual and chunked solves against the dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from lmjax import Method
from tests.curves import decay, errors, values

RNG = np.random.default_rng(0)
FEATURES, TARGETS = RNG.normal(size=(50, 20)), RNG.normal(size=50)


def residual(p, features, targets):
    linear = features @ p
    return linear + 0.1 * jnp.sin(linear) - targets


def solved_with_slope(method):
    def loss(targets):
        options = {"bounds": (-0.2, None), "method": method}
        solution = lmjax.solve(residual, np.zeros(20), (FEATURES, targets), **options)
        return jnp.sum(solution.params**2), solution

    return jax.jit(jax.grad(loss, has_aux=True))(TARGETS)


@pytest.mark.slow
def test_cg_and_chunks_give_the_dense_solution_and_derivative():
    expected_slope, expected = solved_with_slope(Method(linear_solver="cholesky"))
    assert expected.params.min() == -0.2
    for method in (Method(linear_solver="cg"), Method(chunk_rows=16, linear_solver="cholesky")):
        slope, solution = solved_with_slope(method)
        assert solution.success
        assert_allclose(solution.params, expected.params, atol=1e-7)
        assert_allclose(slope, expected_slope, atol=1e-7)


@pytest.mark.slow
def test_a_wide_problem_forms_no_square_of_its_parameters():
    matrix = RNG.normal(size=(3, 100_000))
    solution = lmjax.solve(residual, np.zeros(100_000), (matrix, TARGETS[:3]))
    assert solution.success and solution.cost < 1e-20


@pytest.mark.slow
def test_a_chunked_fit_has_the_same_errors_and_memory_that_does_not_grow():
    def run(t, y, method):
        return lmjax.fit(decay, t, y, [1, 1], sigma=1 + t, mask=t > 0.1, method=method)

    t = np.linspace(0, 4, 1000)
    y = RNG.normal(decay(t, 2, 0.7), 0.1)
    chunked = Method(chunk_rows=128, linear_solver="qr")
    found, expected = run(t, y, chunked), run(t, y, Method(linear_solver="qr"))
    assert_allclose([values(found), errors(found)], [values(expected), errors(expected)], rtol=1e-7)

    many = jax.ShapeDtypeStruct((10**7,), float)
    program = jax.jit(lambda t, y: lmjax.fit(decay, t, y, [1, 1], method=chunked)).lower(many, many)
    assert program.compile().memory_analysis().temp_size_in_bytes < 10**6


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="linear_solver='cg'"):
        lmjax.solve(lambda p: jnp.cumsum(p) - 1, np.zeros(2_000_000))
    with pytest.raises(ValueError, match="chunk_rows needs the data in args"):
        lmjax.solve(lambda p: FEATURES @ p, np.zeros(20), method=Method(chunk_rows=8))


@jax.custom_vjp
def doubled_in_reverse_only(p):
    return 2 * p


doubled_in_reverse_only.defvjp(lambda p: (2 * p, None), lambda _, slope: (2 * slope,))


def doubled_in_a_loop(p):
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, 2 * s[1]), (0, p))[1]


@pytest.mark.parametrize(
    ("residual", "method", "derivative", "other"),
    [
        (jnp.sin, {"linear_solver": "cg"}, lmjax.Unrolled(3), "unrolled derivatives"),
        (doubled_in_a_loop, {"linear_solver": "cg"}, None, "a function with a while_loop"),
        (jnp.sin, {"linear_solver": "cg", "jacobian": "finite"}, None, "a Jacobian of your own"),
        (jnp.sin, {"linear_solver": "dual", "chunk_rows": 2}, None, "linear_solver='dual'"),
        (jnp.sin, {"jacobian": jnp.diag, "chunk_rows": 2}, None, "a Jacobian of your own"),
        (doubled_in_reverse_only, {"linear_solver": "cg"}, None, "linear_solver='cg'"),
        (doubled_in_reverse_only, {"jacobian": "forward"}, None, "jacobian='forward'"),
    ],
)
def test_a_method_that_cannot_serve_is_refused_by_name(residual, method, derivative, other):
    keywords = {"derivative": derivative} if derivative else {}
    with pytest.raises(ValueError, match=f"cannot be combined with {other}"):
        lmjax.solve(residual, np.ones(4), method=Method(**method), **keywords)
