"""Both plans for a GPU, run on the CPU: their agreement with its kernel, and the host's share.

The PTX is interpreted, so it gets a sample of each workload.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks.harness import shared, workloads
from testbeds import nist
from testbeds.simulated_gpu import as_a_gpu

COUNTS = {"auto": 8000, "kernel": 250}


def compare(work: Any, backend: str, has_options: bool) -> str:
    rng = np.random.default_rng(0)
    rows, noise = rng.permutation(len(work.y))[: COUNTS[backend]], np.std(np.diff(work.y))
    options = {
        "bounds": (work.start.min(0) - np.abs(work.start).max(0), 2 * np.abs(work.start).max(0)),
        "mask": rng.random(work.y[rows].shape) > 0.05,
        "sigma": noise * rng.uniform(0.5, 1.5, work.y.shape[1]).astype(work.y.dtype),
        "loss": lmjax.Loss("huber", 0.3),
    }
    arguments, options = (
        (work.model, work.x, work.y[rows], work.start[rows]),
        options if has_options else {},
    )
    right = lmjax.fit(*arguments, **options)
    with as_a_gpu() as record:
        found = jax.device_get(
            lmjax.fit(*arguments, **options, method=lmjax.Method(backend=backend))
        )
    verdicts = np.where(right.success, found.success, found.status == right.status)
    costs = np.isclose(
        found.cost, right.cost, rtol=np.finfo(work.y.dtype).eps ** 0.5, equal_nan=True
    )
    host = record.handed_off / len(rows)
    return f"verdicts {verdicts.mean():.2%}, costs {costs.mean():.2%}, on the host {host:.1%}"


for name in ("t2_map", "qpcr", "spots"):
    with jax.enable_x64(name != "spots"):
        for case in ((backend, flag) for backend in COUNTS for flag in (False, True)):
            found = compare(getattr(workloads(), name)(jnp), *case)
            print(f"{name}, {case[0]}{' with options' * case[1]}: {found}", flush=True)
with jax.enable_x64(True), as_a_gpu() as record:
    good = 0
    for name, model in nist.MODELS.items():
        problem = nist.read(shared(f"data/nist/{name}.dat"))
        for start in problem.starts:
            fit = lmjax.fit(model, problem.x, problem.y, start)
            good += bool(fit.success and nist.digits(fit.params.values(), problem.values) >= 7)
print(f"NIST by the default plan: {good} of 54 to 7 digits, {record.handed_off} on the host")
