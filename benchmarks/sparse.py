"""`lmjax.sparse`: bundle adjustment beside Ceres, and pose graphs beside GTSAM."""

import re
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import lmjax
from benchmarks.harness import PeakMemory, Skipped, measure, shared, use_float64
from benchmarks.printing import Row, Table, duration, factor, gigabytes
from lmjax import models, sparse
from lmjax.models.files.bal import reprojection_error


def _row(name: str, problem: sparse.Problem, peer: str, cost: float, seconds: float) -> Row:
    """`cost` and `seconds` are the peer's."""
    ours = measure(lambda: sparse.solve(problem), repeats=7, budget=4)
    assert ours.result.success
    return {
        "file": name,
        "cost": f"{ours.result.cost:.7g}",
        f"cost of {peer}": f"{cost:.7g}",
        "time": duration(ours.warm),
        f"over {peer}": factor(seconds / ours.warm),
        "first call": duration(ours.first),
    }


def bundles() -> Table:
    use_float64()
    with tempfile.TemporaryDirectory() as folder:
        program = f"{folder}/ceres_bal"
        source = Path(__file__).with_name("ceres_bal.cc")
        build = ["g++", "-O3", "-DNDEBUG", "-I/usr/include/eigen3", source, "-lceres", "-lglog"]
        if subprocess.run([*build, "-o", program], capture_output=True).returncode:
            raise Skipped("it needs g++ and Debian's libceres-dev")
        for cameras, points in ((49, 7776), (21, 11315)):
            path = shared(f"data/bal/problem-{cameras}-{points}-pre.txt")
            runs = [subprocess.check_output([program, path]).split() for _ in range(3)]
            cost, _, seconds = np.median(np.array(runs, float), axis=0)
            yield _row(f"BAL, {cameras} cameras", models.read_bal(path), "Ceres", cost, seconds)


def _pose_graph(name: str, group: str) -> Row:
    import gtsam

    problem = models.read_g2o(shared(f"data/posegraph/{name}.g2o"))
    with tempfile.TemporaryDirectory() as folder:
        # GTSAM reads what lmjax writes, so that it has the same start. It stops at a FIX line.
        copy = Path(folder, "graph.g2o")
        models.write_g2o(copy, problem)
        copy.write_text(re.sub("FIX .*\n", "", copy.read_text()))
        graph, start = gtsam.readG2o(str(copy), group == "SE3")
    if group == "SE3":
        graph.add(gtsam.NonlinearEqualityPose3(0, start.atPose3(0)))
    else:
        graph.add(gtsam.NonlinearEqualityPose2(0, start.atPose2(0)))

    def by_gtsam() -> float:
        optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start)
        optimizer.optimize()
        return optimizer.error()

    theirs = measure(by_gtsam)
    return _row(f"{name}, {group}", problem, "GTSAM", theirs.result, theirs.warm)


def pose_graphs() -> Table:
    use_float64()
    for name in ("intel", "MIT", "CSAIL"):
        yield _pose_graph(name, "SE2")
    for name in ("parking-garage", "sphere2500"):
        yield _pose_graph(name, "SE3")


def _simulated_bundle(cameras: int) -> sparse.Problem:
    """Each camera has 1,000 observations, and each point 5, with half a pixel of noise."""
    rng = np.random.default_rng(0)
    typical_view = [0, 0, 0, 0, 0, -10, 500, 0, 0]
    views = rng.normal(typical_view, [0.5] * 3 + [1] * 3 + [9, 0, 0], (cameras, 9))
    points = rng.uniform(-2, 2, (200 * cameras, 3))
    point_index = np.repeat(np.arange(len(points)), 5)
    first_cameras = rng.integers(cameras, size=(len(points), 1))
    camera_index = (first_cameras + [0, 1, 3, 7, 15]).ravel() % cameras
    project = jax.jit(jax.vmap(reprojection_error, (0, 0, None)))
    pixels = project(views[camera_index], points[point_index], np.zeros(2))
    first_views = rng.normal(views, [0.005] * 3 + [0.05] * 3 + [2, 0, 0])
    first_points = rng.normal(points, 0.05)
    seen = rng.normal(pixels, 0.5)
    return models.bundle(first_views, first_points, camera_index, point_index, seen)


def _seconds_for_a_cg_iteration(problem: sparse.Problem) -> float:
    """Take the difference of two solves that force different numbers of iterations."""

    def seconds_for(iterations: int) -> float:
        method = lmjax.Method(linear_solver="cg", cg_tol=1e-30, cg_max_steps=iterations)
        stopping = lmjax.Stopping(max_steps=0)  # which still solves for the first step
        return measure(lambda: sparse.solve(problem, method=method, stopping=stopping), 3).warm

    return (seconds_for(42) - seconds_for(2)) / 40


def _scaling_row(cameras: int) -> Row:
    problem = _simulated_bundle(cameras)
    with PeakMemory() as memory:
        timing = measure(lambda: sparse.solve(problem), repeats=1)
    assert timing.result.success
    return {
        "cameras": f"{cameras:,}",
        "observations": f"{1000 * cameras:,}",
        "time": duration(timing.warm),
        "first call": duration(timing.first),
        "memory": gigabytes(memory.gigabytes),
        "an iteration of CG": duration(_seconds_for_a_cg_iteration(problem)),
    }


def scaling() -> Table:
    use_float64()
    yield _scaling_row(100)
    yield _scaling_row(1000)


TABLES = (bundles, pose_graphs, scaling)
