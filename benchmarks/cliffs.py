"""First calls whose code could grow far faster than their problems, each in a new process."""

import functools
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3

import lmjax
from benchmarks.harness import measure

BOARD = np.c_[0.2 * np.mgrid[-2:3, -2:2].reshape(2, -1).T, np.zeros(20)]
LENS = np.array([500, 320, 240, -0.1])  # a focal length, the centre, and a distortion
FIRST_LENS = np.array([450.0, 300, 250, 0])
rng = np.random.default_rng(5)


def project(lens: Any, poses: SE3) -> Any:
    seen = jax.vmap(lambda pose: pose @ BOARD)(poses)
    flat = seen[..., :2] / seen[..., 2:]
    return lens[0] * flat * (1 + lens[3] * jnp.sum(flat**2, -1, keepdims=True)) + lens[1:3]


def views(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The twists to start from, and the pixels at which the board was seen."""
    twists = rng.normal([0, 0, 2.5, 0, 0, 0], 0.2, (count, 6))
    return twists + 0.03, rng.normal(project(LENS, SE3.exp(twists)), 0.3)


def focal_length(poses: SE3, pixels: Any) -> Any:
    found = lmjax.solve(lambda p, seen: project(*p) - seen, (FIRST_LENS, poses), (pixels,))
    return found.params[0][0]


def poses(count: int) -> Callable[[], Any]:
    twists, pixels = views(count)
    return functools.partial(focal_length, SE3.exp(twists), pixels)


def camera_gradient() -> Callable[[], Any]:
    twists, pixels = views(6)
    return functools.partial(jax.jit(jax.grad(focal_length, 1)), SE3.exp(twists), pixels)


def camera_gradient_by_optimistix() -> Callable[[], Any]:
    """It has no manifolds, and so solves for the twists."""
    import optimistix

    def residual(params: Any, seen: Any) -> Any:
        return project(params[0], SE3.exp(params[1])) - seen

    def its_focal_length(twists: Any, pixels: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        return optimistix.least_squares(residual, solver, (FIRST_LENS, twists), pixels).value[0][0]

    return functools.partial(jax.jit(jax.grad(its_focal_length, 1)), *views(6))


def unrolled_gradient() -> Callable[[], Any]:
    t = np.linspace(0, 4, 32)
    y = rng.normal(2 * np.exp(-0.8 * t) + 0.3, 0.05, (256, 32))

    def model(t: Any, height: Any, rate: Any, floor: Any) -> Any:
        return height * jnp.exp(-rate * t) + floor

    def loss(start: Any) -> Any:
        return jnp.sum(lmjax.fit(model, t, y, start, derivative=lmjax.Unrolled(5)).params["rate"])

    return functools.partial(jax.jit(jax.grad(loss)), np.ones((256, 3)))


def running_maximum() -> Callable[[], Any]:
    def model(x: Any, height: Any, rate: Any) -> Any:
        return height * jax.lax.cummax(jnp.sin(rate * x))

    x = np.linspace(0.05, 4, 3000)
    y = rng.normal(2 * np.maximum.accumulate(np.sin(2.7 * x)), 0.02)
    return lambda: lmjax.fit(model, x, y, [2.05, 2.73]).params["rate"]


CALLS = {f"{count}_poses": functools.partial(poses, count) for count in (6, 8, 12, 30)} | {
    make.__name__: make
    for make in (camera_gradient, camera_gradient_by_optimistix, unrolled_gradient, running_maximum)
}

if __name__ == "__main__" and sys.argv[1:]:
    jax.config.update("jax_enable_x64", True)
    first, warm, result = measure(CALLS[sys.argv[1]](), budget=1)
    backend = getattr(lmjax.last_backend(), "name", "XLA")
    print(
        f"{sys.argv[1]}: first call {first:.1f} s, then {warm * 1e3:.1f} ms, on {backend}, "
        f"giving {np.ravel(result)[0]:.6g}"
    )
elif __name__ == "__main__":
    for name in CALLS:
        subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)
