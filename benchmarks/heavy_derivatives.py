"""First calls whose time goes on tracing and compiling derivatives, each in a new process."""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3, SO3

import benchmarks.harness  # noqa: F401  It turns the disk cache off.
import lmjax
from lmjax.models import heston

jax.config.update("jax_enable_x64", True)

# Each joint's twist in quarter turns, and its offsets along and up, as in a seven-joint arm.
JOINTS = [(0, 0, 0.33), (-1, 0, 0), (1, 0, 0.32), (1, 0.08, 0), (-1, -0.08, 0.38), (1, 0, 0)]
JOINTS += [(1, 0.09, 0.1)]
CONTRACTS = 100.0, np.linspace(75, 125, 13)[:, None], np.geomspace(0.08, 2, 8)[None, :], 0.03


def quotes():
    truth = {"v0": 0.15, "kappa": 4.0, "theta": 0.07, "sigma": 1.2, "rho": -0.55}
    exact = heston.implied_volatility(truth, *CONTRACTS)
    return np.random.default_rng(0).normal(exact, 0.004)


def sensitivities():
    quoted = quotes()
    return lambda: jax.jacrev(lambda q: heston.calibrate(q, *CONTRACTS).params)(quoted)


def feller():
    quoted = quotes()
    rule = lmjax.Constraint(lambda p: 2 * p["kappa"] * p["theta"] - p["sigma"] ** 2, lower=0)
    return lambda: heston.calibrate(quoted, *CONTRACTS, constraints=rule).params


def hand(angles):
    pose = SE3.identity()
    for angle, (twist, along, up) in zip(angles, JOINTS, strict=True):
        pose @= SE3.from_rotation_and_translation(
            SO3.from_x_radians(twist * np.pi / 2), jnp.array([along, 0.0, 0])
        )
        pose @= SE3.from_rotation_and_translation(
            SO3.from_z_radians(angle), jnp.array([0.0, 0, up])
        )
    return pose


def arm():
    rest = np.array([0, 0, 0, -1.5, 0, 1.8, 0])
    goal, bounds = hand(rest + 0.3), (rest - 1.5, rest + 1.5)

    def miss(angles, goal):
        return (goal.inverse() @ hand(angles)).log()

    def total(move):
        return lmjax.solve(miss, rest, (SE3.exp(move) @ goal,), bounds=bounds).params.sum()

    return lambda: jax.jit(jax.grad(total))(jnp.zeros(6))


CALLS = {call.__name__: call for call in (sensitivities, feller, arm)}

if __name__ == "__main__" and sys.argv[1:]:
    call, begun = CALLS[sys.argv[1]](), time.perf_counter()
    first = jax.tree.leaves(jax.block_until_ready(call()))[0].ravel()[0]
    seconds = time.perf_counter() - begun
    print(f"{sys.argv[1]}: {seconds:.1f} s on {lmjax.last_backend().name}, giving {first:.6g}")
elif __name__ == "__main__":
    for name in CALLS:
        subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)
