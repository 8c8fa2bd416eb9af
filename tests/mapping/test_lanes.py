import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from lmjax.mapping.lanes import lanes

FUNCTIONS = {
    "elementwise": lambda a, s: jnp.where(a > 0, jnp.exp(a) * s[0], a**2 + jnp.sin(s)),
    "shapes": lambda a, s: jnp.pad(a.T.reshape(2, 10)[:, ::3], 1)[::-1, None],
    "joins": lambda a, s: jnp.concatenate([jnp.stack([a[0], s]), *jnp.split(a, 2)]),
    "folds": lambda a, s: (a.sum(), a.max(), a.min(0), a.prod(1), (a > 0).any(), (a > 0).sum()),
    "scans": lambda a, s: (jnp.cumsum(a, 1), jnp.argmax(a, 0), lax.cummax(a, 0)),
    "products": lambda a, s: (a @ s, a.T @ a, jnp.einsum("ij,ij->j", a, a), jnp.outer(s, a[0])),
    "branches": lambda a, s: lax.cond(a[0, 0] > 0, lambda: (a, s), lambda: (-a, s + 1)),
    "loops": lambda a, s: lax.while_loop(lambda v: v < 9, lambda v: v * 2 + 1, a[0, 0] ** 2),
    "indexing": lambda a, s: (a[jnp.argmax(a[:, 0])], a.at[1].add(s), jnp.sort(a), jnp.tile(a, 2)),
    "libraries": lambda a, s: (
        jnp.fft.fft(a),
        jnp.linalg.inv(a @ a.T),
        jnp.interp(a, s * 0 + jnp.arange(5), s),
    ),
    "custom rules": lambda a, s: (
        jax.nn.relu(a),
        jax.checkpoint(jnp.tanh)(a),
        jax.scipy.special.erfc(a),
    ),
    "constants": lambda a, s: (s, 2.0, jnp.zeros((2, 0)).sum(), a[:0].sum()),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_equal_vmap(name):
    rng = np.random.default_rng(0)
    batched, shared = rng.normal(size=(4, 5, 8)), rng.normal(size=5)
    found = jax.jit(lanes(FUNCTIONS[name], (True, False), 8))(batched, shared)
    expected = jax.jit(jax.vmap(FUNCTIONS[name], (-1, None), -1))(batched, shared)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-10, atol=1e-13), found, expected)
