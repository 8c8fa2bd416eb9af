"""A small sparse problem, and the same problem as one dense residual."""

import jax
import jax.numpy as jnp
import numpy as np

from lmjax import Stopping
from lmjax.sparse import Problem, Residuals, Variables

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
