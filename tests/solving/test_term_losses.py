"""A loss for each term of a residual, against a general minimiser of the cost as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import lmjax
from lmjax import Loss

Y = np.random.default_rng(0).normal(np.repeat([0, 2.0, 1], 4), 0.2)


def residual(x, y):
    return {"steps": 2 * jnp.diff(x), "data": x - y}


def losses(scale=0.1):
    return {"data": None, "steps": Loss("soft_l1", scale)}


def best(scale=0.1, y=Y, **options):
    def cost(x):
        steps = 2 * np.diff(x)
        pull = 2 * steps / np.hypot(1, steps / scale)
        value = np.sum((x - y) ** 2) / 2 + scale**2 * np.sum(np.hypot(1, steps / scale) - 1)
        return value, x - y + np.r_[0, pull] - np.r_[pull, 0]

    return optimize.minimize(cost, y, jac=True, method="SLSQP", tol=1e-16, **options)


def test_total_variation():
    found = lmjax.solve(residual, Y, (Y,), loss=losses())
    assert found.success
    assert_allclose(found.cost, best().fun, 1e-10)
    assert_allclose(found.params, best().x, atol=1e-6)


OUR_CEILING = lmjax.Constraint(jnp.sum, None, 10)
CEILING = optimize.LinearConstraint(np.ones(len(Y)), ub=10)
OPTIONS = {
    "bounds": ({"bounds": (0.1, 1.5)}, {"bounds": [(0.1, 1.5)] * len(Y)}),
    "constraints": ({"constraints": [OUR_CEILING]}, {"constraints": CEILING}),
    "cg": ({"method": lmjax.Method(linear_solver="cg")}, {}),
    "xla": ({"method": lmjax.Method(backend="xla")}, {}),
    "history": ({"history": True}, {}),
    "unrolled": ({"derivative": lmjax.Unrolled(30)}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", OPTIONS)
def test_it_works_with_the_other_options_in_a_batch(name, x64):
    ours, scipys = OPTIONS[name]
    both = np.stack([Y[::-1], Y])
    with jax.enable_x64(x64):
        found = lmjax.solve_batch(residual, both, (both,), loss=losses(), **ours)
    assert_allclose(found.params[1], best(**scipys).x, atol=1e-5 if x64 else 2e-3)


@pytest.mark.slow
def test_its_derivative_by_the_scale():
    slope = jax.jacrev(lambda s: lmjax.solve(residual, Y, (Y,), loss=losses(s)).params)(0.1)
    assert_allclose(slope, (best(0.101).x - best(0.099).x) / 0.002, atol=1e-3)


@pytest.mark.slow
def test_the_same_loss_on_every_term_is_one_loss():
    def parts(x):
        return (x - Y) * (1 + 0.5j), [jnp.diff(x), x[:0]]

    loss = Loss(jnp.log1p, 0.5)
    one, each = (lmjax.solve(parts, Y, loss=own) for own in (loss, (loss, loss)))
    assert_allclose(each.params, one.params, 1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"loss": {"step": "huber", "data": None}}, "loss must be a prefix of what the residual"),
        ({"loss": {"steps": Loss("huber", block=2), "data": None}}, "do not divide the 11"),
        ({"loss": {"steps": "poisson", "data": None}}, "use lmjax.fit"),
        ({"loss": losses(), "method": lmjax.Method(chunk_rows=4)}, "each term.*chunk_rows"),
        ({"loss": losses(), "errors": True}, "each term.*errors"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        lmjax.solve(residual, Y, (Y,), **keywords)


def test_a_curve_has_one_loss():
    with pytest.raises(ValueError, match="each term cannot be combined with fit"):
        lmjax.fit(lambda x, a: a * x, Y, Y, [1], loss=losses())
