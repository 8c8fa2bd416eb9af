"""The sparsity that is read from a trace, beside that of the Jacobian itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import lmjax
import lmjax.scipy
from lmjax.inputs.keywords import Options
from lmjax.solving.residual_setup import prepare
from lmjax.sparse.patterns.detection import Dependence, coloured, constant, pattern_of
from lmjax.tracing.graph import Graph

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
