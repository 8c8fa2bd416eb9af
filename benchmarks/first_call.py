"""The time to a first answer: the first call of a new process, compilation included.

Each job is a function that prepares its data and returns the call that is timed.
"""

import functools
import os
import statistics
import tempfile
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3, SO3

import lmjax
from benchmarks import calibration, curves, peers
from benchmarks.harness import Call, in_new_process, measure, time_once, use_float64, workload
from benchmarks.printing import Table, duration, factor
from lmjax.models import heston

Job = Callable[[], Call]


def _first_call_of(job: Job) -> float:
    seconds, _ = time_once(job())
    return seconds


def _median_first_call(job: Job) -> float:
    return statistics.median(in_new_process(_first_call_of, job) for _ in range(3))


def _batch(name: str, fitter: str) -> Call:
    """A whole workload, by lmjax, by optimistix or by a SciPy loop."""
    library = np if fitter == "a SciPy loop" else jnp
    if name == "t2_map":
        use_float64()
    if name == "spectra":
        twins = curves.spectra(24, curves.float32_x(1000), 256)
        work = twins.in_numpy if library is np else twins.in_jax
    else:
        work = workload(name, library)

    if fitter == "lmjax":
        return lambda: lmjax.fit(*work)
    if fitter == "optimistix":
        solve = jax.jit(jax.vmap(peers.optimistix_solve(work)))
        return lambda: solve(work.start, work.y)
    return lambda: peers.scipy_loop(work, np.arange(len(work.y)))


def beside_peers() -> Table:
    for label, name, peer in (
        ("t2_map, a real scan of 41,109 voxels", "t2_map", "a SciPy loop"),
        ("65,536 spots", "spots", "optimistix"),
        ("256 spectra of 24 parameters", "spectra", "a SciPy loop"),
    ):
        job = functools.partial(_batch, name, "lmjax")
        ours = _median_first_call(job)
        theirs = in_new_process(_first_call_of, functools.partial(_batch, name, peer))
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, LMJAX_CACHE=cache):
            in_new_process(_first_call_of, job)
            from_disk = in_new_process(_first_call_of, job)
        yield {
            "job": label,
            "lmjax": duration(ours),
            "in the next process": duration(from_disk),
            "peer": peer,
            "its time": duration(theirs),
            "over the peer": factor(theirs / ours),
        }


def _t2_map_with_no_start() -> Call:
    work = workload("t2_map", jnp)
    return lambda: lmjax.fit(work.model, work.x, work.y).cost


def _t2_map_by_a_ready_made_curve() -> Call:
    work = workload("t2_map", jnp)
    return lambda: lmjax.fit(lmjax.models.exponential, work.x, work.y).cost


def _gradient_of_t2_map() -> Call:
    work = workload("t2_map", jnp)
    gradient = jax.grad(lambda y: lmjax.fit(*work._replace(y=y)).params["t2"].sum())
    return lambda: gradient(work.y)


def _unrolled_gradient() -> Call:
    t = np.linspace(0, 4, 32)
    y = np.random.default_rng(5).normal(2 * np.exp(-0.8 * t) + 0.3, 0.05, (256, 32))

    def model(t, height, rate, floor):
        return height * jnp.exp(-rate * t) + floor

    def loss(start):
        return jnp.sum(lmjax.fit(model, t, y, start, derivative=lmjax.Unrolled(5)).params["rate"])

    return functools.partial(jax.jit(jax.grad(loss)), np.ones((256, 3)))


def _running_maximum() -> Call:
    def model(x, height, rate):
        return height * jax.lax.cummax(jnp.sin(rate * x))

    x = np.linspace(0.05, 4, 3000)
    y = np.random.default_rng(5).normal(2 * np.maximum.accumulate(np.sin(2.7 * x)), 0.02)
    return lambda: lmjax.fit(model, x, y, [2.05, 2.73]).cost


# A camera is calibrated from views of a board. A lens is a focal length, a centre and a distortion.
_BOARD = np.c_[0.2 * np.mgrid[-2:3, -2:2].reshape(2, -1).T, np.zeros(20)]
_TRUE_LENS = np.array([500, 320, 240, -0.1])
_FIRST_LENS = np.array([450.0, 300, 250, 0])


def _project(lens, poses: SE3):
    seen = jax.vmap(lambda pose: pose @ _BOARD)(poses)
    flat = seen[..., :2] / seen[..., 2:]
    return lens[0] * flat * (1 + lens[3] * jnp.sum(flat**2, -1, keepdims=True)) + lens[1:3]


def _views(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the twists to start from, and the pixels at which the board was seen."""
    rng = np.random.default_rng(5)
    twists = rng.normal([0, 0, 2.5, 0, 0, 0], 0.2, (count, 6))
    return twists + 0.03, rng.normal(_project(_TRUE_LENS, SE3.exp(twists)), 0.3)


def _focal_length(poses: SE3, pixels):
    solution = lmjax.solve(lambda p, seen: _project(*p) - seen, (_FIRST_LENS, poses), (pixels,))
    lens, _ = solution.params
    return lens[0]


def _camera(poses: int) -> Call:
    twists, pixels = _views(poses)
    return functools.partial(_focal_length, SE3.exp(twists), pixels)


def _camera_gradient() -> Call:
    twists, pixels = _views(6)
    return functools.partial(jax.jit(jax.grad(_focal_length, 1)), SE3.exp(twists), pixels)


def _camera_gradient_by_optimistix() -> Call:
    """It has no manifolds, and so solves for the twists."""
    import optimistix

    def residual(params, seen):
        lens, twists = params
        return _project(lens, SE3.exp(twists)) - seen

    def focal_length(twists, pixels):
        solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        lens, _ = optimistix.least_squares(residual, solver, (_FIRST_LENS, twists), pixels).value
        return lens[0]

    return functools.partial(jax.jit(jax.grad(focal_length, 1)), *_views(6))


# Each joint's twist in quarter turns, and its offsets along and up, as in a seven-joint arm.
_JOINTS = (
    (0, 0, 0.33),
    (-1, 0, 0),
    (1, 0, 0.32),
    (1, 0.08, 0),
    (-1, -0.08, 0.38),
    (1, 0, 0),
    (1, 0.09, 0.1),
)


def _hand(angles) -> SE3:
    pose = SE3.identity()
    for angle, (twist, along, up) in zip(angles, _JOINTS, strict=True):
        link = SO3.from_x_radians(twist * np.pi / 2)
        pose @= SE3.from_rotation_and_translation(link, jnp.array([along, 0.0, 0]))
        joint = SO3.from_z_radians(angle)
        pose @= SE3.from_rotation_and_translation(joint, jnp.array([0.0, 0, up]))
    return pose


def _arm_gradient() -> Call:
    rest = np.array([0, 0, 0, -1.5, 0, 1.8, 0])
    goal = _hand(rest + 0.3)

    def miss(angles, goal):
        return (goal.inverse() @ _hand(angles)).log()

    def sum_of_angles(move):
        bounds = (rest - 1.5, rest + 1.5)
        return lmjax.solve(miss, rest, (SE3.exp(move) @ goal,), bounds=bounds).params.sum()

    return functools.partial(jax.jit(jax.grad(sum_of_angles)), jnp.zeros(6))


def _heston_sensitivities() -> Call:
    quotes, contracts = calibration.simulated_surface()
    return lambda: jax.jacrev(lambda quotes: heston.calibrate(quotes, *contracts).params)(quotes)


def _heston_under_fellers_constraint() -> Call:
    quotes, contracts = calibration.simulated_surface()
    feller = lmjax.Constraint(lambda p: 2 * p["kappa"] * p["theta"] - p["sigma"] ** 2, lower=0)
    return lambda: heston.calibrate(quotes, *contracts, constraints=feller).params


_HEAVY_JOBS = {
    "t2_map with no start": _t2_map_with_no_start,
    "t2_map by a ready-made curve, with no start": _t2_map_by_a_ready_made_curve,
    "the gradient of t2_map": _gradient_of_t2_map,
    "the gradient of 256 fits with `Unrolled(5)`": _unrolled_gradient,
    "a `cummax` of 3,000 points": _running_maximum,
    "a camera with 6 `SE3` poses": functools.partial(_camera, 6),
    "the same with 12": functools.partial(_camera, 12),
    "the same with 30": functools.partial(_camera, 30),
    "its gradient, with 6": _camera_gradient,
    "that gradient by optimistix": _camera_gradient_by_optimistix,
    "the gradient of a robot arm's angles": _arm_gradient,
    "the sensitivities of a Heston calibration": _heston_sensitivities,
    "a Heston calibration under Feller's constraint": _heston_under_fellers_constraint,
}


def _first_and_warm(job: Job) -> tuple[float, float]:
    use_float64()
    timing = measure(job(), budget=0.5)
    return timing.first, timing.warm


def heavier_calls() -> Table:
    """Calls that have more to trace and compile than a plain fit."""
    for name, job in _HEAVY_JOBS.items():
        first, warm = in_new_process(_first_and_warm, job)
        yield {"job": name, "first call": duration(first), "later calls": duration(warm)}


TABLES = (beside_peers, heavier_calls)
