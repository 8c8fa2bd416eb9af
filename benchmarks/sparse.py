"""Bundle adjustment beside Ceres (needs Debian's libceres-dev), and pose graphs beside GTSAM."""

import re
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import gtsam
import jax

from benchmarks.harness import measure, shared
from lmjax import models, sparse

jax.config.update("jax_enable_x64", True)


def compare(path: Path, problem: Any, peer: str, cost: float, steps: float, seconds: float) -> None:
    ours = measure(lambda: sparse.solve(problem), 7)
    print(
        f"{path.name}\n  lmjax  cost {ours.result.cost:.7g} in {ours.result.steps} steps, "
        f"{ours.warm:.3f} s (first call {ours.first:.1f} s), success {ours.result.success}\n"
        f"  {peer:6} cost {cost:.7g} in {steps:.0f} steps, {seconds:.3f} s: lmjax takes "
        f"{ours.warm / seconds:.2f}x its time",
        flush=True,
    )


def bundles(folder: str) -> None:
    source, program = Path(__file__).with_name("ceres_bal.cc"), f"{folder}/ceres_bal"
    build = ["g++", "-O3", "-DNDEBUG", "-I/usr/include/eigen3", source, "-lceres", "-lglog"]
    if subprocess.run([*build, "-o", program], capture_output=True).returncode:
        print("skipped: the Ceres driver did not build")
        return
    for name in ("problem-49-7776-pre.txt", "problem-21-11315-pre.txt"):
        path = shared(f"data/bal/{name}")
        runs = [map(float, subprocess.check_output([program, path]).split()) for _ in range(5)]
        compare(
            path, models.read_bal(path), "Ceres", *map(statistics.median, zip(*runs, strict=True))
        )


def pose_graph(name: str, is_3d: bool) -> None:
    path = shared(f"data/posegraph/{name}")
    problem = models.read_g2o(path)
    with tempfile.TemporaryDirectory() as folder:  # so that GTSAM gets the same start
        models.write_g2o(copy := Path(folder, name), problem)
        copy.write_text(re.sub("FIX .*\n", "", copy.read_text()))  # it stops reading at one
        graph, start = gtsam.readG2o(str(copy), is_3d)
    if is_3d:
        graph.add(gtsam.NonlinearEqualityPose3(0, start.atPose3(0)))
    else:
        graph.add(gtsam.NonlinearEqualityPose2(0, start.atPose2(0)))

    def run() -> tuple[float, int]:
        optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start)
        optimizer.optimize()
        return optimizer.error(), optimizer.iterations()

    peer = measure(run)
    compare(path, problem, "GTSAM", *peer.result, peer.warm)


if __name__ == "__main__":
    for name in ("intel", "MIT", "CSAIL", "parking-garage", "sphere2500"):
        pose_graph(f"{name}.g2o", is_3d=name in ("parking-garage", "sphere2500"))
    with tempfile.TemporaryDirectory() as folder:
        bundles(folder)
