import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lmjax.tracing.pointwise import is_same_but_longer
from lmjax.tracing.sameness.digest import intern

KNOTS = np.linspace(0, 1, 30)


def pads(function):
    traces = (jax.make_jaxpr(function, return_shape=True)(np.ones(n), 1.0) for n in (12, 17))
    return is_same_but_longer(*(intern(closed.jaxpr, output) for closed, output in traces))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: jnp.where(x > 0, a * jnp.exp(-x), 0) + jnp.ones_like(x),
        lambda x, a: jnp.interp(x - a, KNOTS, KNOTS**2),
        lambda x, a: jnp.sum(jnp.sin(x[:, None] * KNOTS * a), 1) + jax.nn.softplus(x),
        lambda x, a: jnp.stack([x, x**2], 1) @ jnp.array([a, 1]) + jnp.polyval(KNOTS[:3], x),
        lambda x, a: jax.vmap(lambda v: jax.lax.while_loop(lambda u: u > a, jnp.sqrt, v))(x),
    ],
)
def test_a_pointwise_model_may_be_padded(function):
    assert pads(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: x / x.sum(),
        lambda x, a: x - x[0],
        lambda x, a: x - x[-1],
        lambda x, a: x[::-1],
        lambda x, a: x / len(x),
        lambda x, a: x ** len(x),
        lambda x, a: x * jnp.arange(len(x)),
        lambda x, a: x / jnp.ones_like(x).sum(),
        lambda x, a: jnp.cumsum(x),
        lambda x, a: jnp.convolve(x, KNOTS[:3], "same"),
        lambda x, a: jnp.outer(x, x).sum(0),
        lambda x, a: jnp.interp(x - a, x, x),
        lambda x, a: jnp.roll(x, 1),
        lambda x, a: jnp.sort(x),
        lambda x, a: jax.lax.scan(lambda c, v: (c + v, c), a, x)[1],
    ],
)
def test_any_other_may_not(function):
    assert not pads(function)
