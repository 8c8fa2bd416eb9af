"""Each family of primitives against JAX, on short axes, which are written out, and on long ones."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import jax.scipy.special as special
import numpy as np
import pytest
from jax import lax

from lmjax.kernel import compiled
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.row_map import map_by_kernel
from tests.kernel.running import assert_agrees_with_jax, by_kernel


def definite(a):
    return a @ a.T + jnp.eye(len(a))


def wild(v):
    """Indices far outside any array, and a few inside."""
    return jnp.concatenate([(v[:-1] ** 3 * 4).astype(int), (v[-1:] * 1e30).astype(int)])


def complex_functions(a, v):
    z = v + 1j * a[0]
    names = "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh abs angle conj square"
    values = [getattr(jnp, name)(z) for name in names.split()]
    return values, z / z[::-1], z**0.7, z**-3, z ** v[0], z @ (1j * a), jnp.where(v > 0, z, 1).sum()


def loops(a, v):
    def halve(carry):
        return carry[0] / 2, carry[1] + 1

    def relax(level, row):
        return 0.5 * level + jnp.sin(row), (level.sum(), level * row)

    return (
        lax.while_loop(lambda c: jnp.abs(c[0]).max() > 0.3, halve, (a[0], 0)),
        jax.vmap(lambda x: lax.while_loop(lambda c: c[0] > 0.1, halve, (x, 0)))(a[0]),
        lax.scan(relax, v, a),
        lax.scan(relax, v, a, reverse=True),
        lax.fori_loop(0, 5, lambda k, pair: (pair[1], pair[0] + v[k]), (a, a.T)),
        lax.scan(lambda c, _: (lax.fori_loop(0, 3, lambda k, u: u * c[0], v), c), a[0], length=3),
    )


def branches(a, v):
    def endless_unless_positive(x):
        return lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x)

    return (
        lax.cond(a[0, 0] > 0, lambda: (a, v), lambda: (-a, v + 1)),
        lax.switch(wild(a[0])[0], [jnp.sin, jnp.cumsum, lambda u: jnp.linalg.solve(a, u)], v),
        lax.cond(a[0, 0] > 0, lambda x: endless_unless_positive(jnp.abs(x)), jnp.cos, a[0, 0]),
    )


def transforms(a, v):
    z, long = a + 1j * v, jnp.concatenate([a.ravel(), v[:1]])  # of prime or awkward length
    return (
        (jnp.fft.fft(z), jnp.fft.ifft2(z), jnp.fft.rfft(a, 21, 0), jnp.fft.irfft(z, 11)),
        (jnp.fft.irfft(jnp.fft.rfft(long) ** 2), jnp.fft.ifft(long, 143), jnp.fft.fft(v[:1])),
        (jnp.fft.rfft2(a), jnp.fft.irfft2(z)),
    )


def spectra(a, v):
    """Only what does not depend on the signs of the vectors."""
    z, found = (a + 1j * a.T * v)[1:, 1:], []
    for matrix in (a, z, jnp.stack([a[:3, :3], jnp.eye(3)])):
        values, vectors = jnp.linalg.eigh(matrix)
        found += [values, (vectors * jnp.sin(values)[..., None, :]) @ vectors.conj().mT]
    for matrix in (a[:, :3], z[:4], jnp.outer(a[0], v)):
        left, values, right = jnp.linalg.svd(matrix)
        found += [
            values,
            left[:, : len(values)] * values @ right[: len(values)],
            left @ left.T.conj(),
        ]
    return found, jnp.linalg.norm(a, 2), jnp.linalg.lstsq(a[:, :2], v)[0]


def complex_solves(a, v):
    z = a + 1j * a.T * v
    return (
        (jnp.linalg.solve(z, v), jnp.linalg.det(z), jnp.linalg.qr(z[:, 2:]), jnp.linalg.qr(a)),
        (jnp.linalg.cholesky(z @ z.conj().T + jnp.eye(len(a))), linalg.expm(a), linalg.expm(z / 9)),
        lax.linalg.triangular_solve(z + 9 * jnp.eye(len(a)), z, transpose_a=True, conjugate_a=True),
    )


FUNCTIONS = {
    "transforms": transforms,
    "spectra": spectra,
    "complex solves": complex_solves,
    "sorting": lambda a, v: (
        (jnp.sort(a, 0), jnp.median(a), jnp.argsort(jnp.round(a)), lax.top_k(jnp.round(a), 3)),
        (jnp.lexsort([a[0], jnp.round(v)]), jnp.argsort(jnp.sqrt(a[1]), descending=True)),
    ),
    "zeta": lambda a, v: (
        [special.polygamma(order, 3 * a[0] ** 2) for order in (0, 1, 4)],
        special.zeta(1.1 + v**2, jnp.exp(3 * a[1])),
    ),
    "arithmetic": lambda a, v: (
        jnp.where(a > 0, jnp.exp(a) * v, a**2 / v),
        [f(3 * a) for f in (jnp.floor, jnp.ceil, jnp.round, jnp.sign, lax.round, jnp.sinc)],
        (
            a % 0.3,
            jnp.clip(a, -0.5, v),
            jnp.logaddexp(a, v),
            jnp.polyval(v[:3], a),
            jnp.hypot(a, v),
        ),
    ),
    "integers": lambda a, v: [
        f(wild(a[0]).astype("i4"), (2 * v).astype("i4"))
        for f in (lax.div, lax.rem, jnp.floor_divide, lax.shift_left, lax.shift_right_arithmetic)
    ],
    "special": lambda a, v: (
        [
            f(a[0])
            for f in (special.gamma, special.erfc, special.i0e, special.digamma, special.ndtr)
        ],
        (special.gammainc(1 + v**2, a[0] ** 2), special.erfinv(jnp.tanh(a[0])), jax.nn.gelu(a[0])),
    ),
    "complex": complex_functions,
    "shapes": lambda a, v: (
        jnp.pad(a.T.reshape(2, -1)[:, ::3], 1)[::-1, None],
        lax.pad(a, 7.0, [(1, -1, 2), (-1, 2, 0)]),
        (jnp.tile(v, 2), jnp.roll(a, 2), jnp.diff(a[0], 2), jnp.tril(a), jnp.repeat(a[0], 2)),
    ),
    "joins": lambda a, v: (
        jnp.concatenate([jnp.stack([a[0], v]), *jnp.split(a, 2)]),
        jnp.stack([a[0], v], -1).reshape(-1) @ jnp.concatenate([v, a[1]]),
    ),
    "folds": lambda a, v: (
        (a.sum(), a.max(), a.min(0), a.prod(1), (a > 2).any(), (a > 0).sum(1), (a > -2).all(0)),
        (jnp.argmax(a, 0), jnp.argmin(a), jax.nn.softmax(a, 0).std(1), a[:0].sum()),
    ),
    "running totals": lambda a, v: (jnp.cumsum(a, 1), lax.cummax(a, 0, True), jnp.cumprod(a[0])),
    "products": lambda a, v: (
        (a @ v, a.T @ a, a @ jnp.sin(a), jnp.einsum("ij,ij->j", a, a), jnp.outer(v, a[0]) @ v),
        jnp.einsum("ij,jk,ki->i", a, a, a),
    ),
    "convolutions": lambda a, v: (
        [jnp.convolve(a[0], v[:-1], mode) for mode in ("full", "same", "valid")],
        jax.scipy.signal.convolve2d(a, a[:2, :3], "same"),
    ),
    "solves": lambda a, v: (
        (jnp.linalg.solve(a, v), jnp.linalg.slogdet(a), jnp.linalg.inv(definite(a))),
        (
            jnp.linalg.cholesky(definite(a)),
            jnp.linalg.cholesky(a @ a.T - 9 * jnp.eye(len(a)))[0, 0],
        ),
        (jnp.linalg.qr(a[:, 1:], "r"), linalg.solve_triangular(definite(a), a, trans=1)),
        lax.linalg.triangular_solve(definite(a), a, lower=True),
    ),
    "reading": lambda a, v: (
        (a[wild(a[0])], v[wild(a[1])], a[wild(a[0]), wild(a[1])], jnp.diagonal(a)),
        (jnp.take(v, wild(a[0])), jnp.take_along_axis(a, wild(a[0])[:, None], 1)),
        (lax.dynamic_slice(a, wild(a[0])[-2:], (2, 3)), jnp.interp(a, jnp.cumsum(v**2) - 2, v)),
    ),
    "writing": lambda a, v: (
        (a.at[1].add(v), v.at[wild(a[0])].add(a[1]), a.at[wild(a[0])[0], 1:].set(v[1:])),
        (v.at[wild(a[0])].max(a[1], mode="clip"), a.at[np.array([3, 0])].set(a[:2])),
        lax.dynamic_update_slice(a, a[:2, :3], wild(a[0])[-2:]),
    ),
    "adding at many places": lambda a, v: (
        jnp.tile(v, 200).at[wild(a.ravel()) * 9].add(a.ravel()),
        jnp.tile(a, (90, 1)).at[wild(a.ravel()) * 5, 1:3].add(a.reshape(-1, 1), mode="clip"),
    ),
    "loops": loops,
    "branches": branches,
    "derivatives": lambda a, v: jax.jacfwd(lambda u: jax.checkpoint(jax.nn.relu)(a @ u) ** 2)(v),
    "constants": lambda a, v: (v, 2.0, a * np.arange(len(v)), jnp.asarray([1.0, 5])[wild(a[0])]),
}


@pytest.mark.parametrize(
    ("size", "itemsize"),
    [(12, 8), *(pytest.param(*own, marks=pytest.mark.slow) for own in [(6, 8), (10, None)])],
)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_family_of_operations(name, size, itemsize):
    rng = np.random.default_rng(0)
    arrays = rng.normal(size=(19, size, size)), rng.normal(size=size)
    options = {"per_row": [True, False], "itemsize": itemsize, "rtol": 1e-9}
    assert_agrees_with_jax(FUNCTIONS[name], *arrays, **options)


@pytest.mark.parametrize("has_threads", [False, True])
def test_a_map_inside_a_loop_is_a_call_of_another_kernel(has_threads, monkeypatch):
    monkeypatch.setattr(compiled, "_WORK_OF_A_THREAD", 1 if has_threads else 2**62)

    def function(a, v):
        def step(_, w):
            values, flags = map_by_kernel(
                lambda row, u: (jnp.tanh(row @ u), row[0] > u[0]), (a, w), (True, False)
            )
            return jnp.where(flags, values, -w)

        return lax.fori_loop(0, 3, step, v)

    rng = np.random.default_rng(0)
    arrays = rng.normal(size=(3, 37, 37)), rng.normal(size=37)
    assert_agrees_with_jax(function, *arrays, per_row=[True, False], rtol=1e-9)


def test_q_is_read_in_a_loop():
    def function(a):
        q = jnp.linalg.qr(a)[0]
        return lax.fori_loop(0, 20, lambda _, own: own @ q, jnp.ones((3, 3)))

    assert_agrees_with_jax(function, np.random.default_rng(0).normal(size=(5, 3, 3)), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("links", range(25, 60, 4))
def test_q_is_first_read_at_the_end_of_a_long_chain(links):
    """A chain is worked out in pieces, and some of these lengths cut it just at Q."""

    def function(a):
        value = jnp.linalg.qr(a)[0]
        for _ in range(links):
            value = 0.9 * jnp.abs(value)
        return value

    assert_agrees_with_jax(function, np.random.default_rng(0).normal(size=(5, 3, 3)), rtol=1e-9)


def test_nan_infinities_and_overflow_are_jaxs():
    edges = np.float32([np.nan, np.inf, -np.inf, 0, -0.0, 3e38, -3e38, 1, -2.5])

    def function(a, b):
        pair = jnp.stack([a, b])
        return (
            (a * b, a / b, a - b, 0 * a, jnp.maximum(a, b), jnp.minimum(a, b), jnp.sign(a), a != b),
            (a.astype("i4"), a.astype("u1"), a.astype(bool), pair.max(), jnp.argmin(pair)),
        )

    assert_agrees_with_jax(function, *(a.ravel() for a in np.meshgrid(edges, edges)), rtol=1e-6)


def test_a_long_row_sums_accurately_and_a_long_chain_needs_no_recursion():
    values = np.random.default_rng(0).uniform(size=(2, 2_000_000)).astype("f")
    (total,) = by_kernel(lambda v: jnp.sum(v * v), values)
    np.testing.assert_allclose(total, np.sum(values.astype(float) ** 2, axis=1), rtol=2e-6)

    def chain(x):
        for _ in range(1000):
            x = 0.999 * x + 1
        return x

    np.testing.assert_allclose(by_kernel(chain, np.zeros((1, 20)))[0], 1000 * (1 - 0.999**1000))


def test_an_unknown_operation_is_named_unless_nothing_uses_it():
    rows = np.ones((2, 4))
    assert by_kernel(lambda v: (lax.linalg.eig(jnp.diag(v)), v.sum())[1], rows)[0].tolist() == [
        4,
        4,
    ]
    with pytest.raises(UnsupportedError, match="eig"):
        by_kernel(lambda v: jnp.linalg.eigvals(jnp.diag(v)).real.sum(), rows)
    with pytest.raises(UnsupportedError, match="debug"):
        by_kernel(lambda v: jax.debug.print("{}", v) or v, rows)
