"""A million fits compiled for an A100 that is only described, beside optimistix. Nothing is run.

It needs `jax[cuda12]` and no GPU: `make bench-cuda`. Times are seconds of CPU, tracing included.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import lmjax
from benchmarks import peers
from benchmarks.harness import shared, workloads
from lmjax.kernel.cuda import launch

FITS = 1_000_000
ARCHITECTURES = ("sm_70", "sm_80", "sm_90")


def assemble(ptx: str, architecture: str) -> dict[str, int]:
    import nvidia

    ptxas = next(found for root in nvidia.__path__ for found in Path(root).glob("*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rows.ptx").write_text(ptx)
        command = [ptxas, "-v", f"-arch={architecture}", "rows.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    counts = re.findall(r"(\d+) (registers|bytes spill stores)", log)
    return {name: int(count) for count, name in counts}


def without_branches(module: str) -> str:
    """The computations of an XLA module that every call runs, which leaves out its conditionals."""
    bodies = dict(re.findall(r"^(ENTRY|%[\w.-]+) (.*?)^}", module, re.MULTILINE | re.DOTALL))
    reached = ["ENTRY"]
    for name in reached:
        called = re.findall(r"(?:body|condition|calls|to_apply)=(%[\w.-]+)", bodies[name])
        reached += [callee for callee in dict.fromkeys(called) if callee not in reached]
    return "".join(bodies[name] for name in reached)


def count_kernels(computations: str) -> int:
    return len(re.findall(r" (fusion|custom-call)\(", computations))


def compile_one(name: str, fitter: str, with_gradient: str = "") -> dict[str, Any]:
    jax.config.update("jax_enable_x64", name != "spots")
    work, card = getattr(workloads(), name)(jnp), shared("speed/a100.txtpb").read_text()
    device = topologies.get_topology_desc(
        platform="cuda", target_config=card, topology="1x1x1"
    ).devices[0]
    place = jax.NamedSharding(jax.sharding.Mesh(np.array([device]), "one"), jax.P())
    solve = peers.optimistix_solve(work)

    def run(y: Any, start: Any) -> tuple[Any, Any]:
        if fitter == "optimistix":
            found = jax.vmap(lambda *row: solve(lambda p, y: work.model(work.x, *p) - y, *row))(
                start, y
            )
            return jnp.sum(found**2), found
        fit = lmjax.fit(work.model, work.x, y, start, method=lmjax.Method(backend=fitter))
        return sum(jnp.sum(value**2) for value in fit.params.values()), fit

    written, write = [], launch.write_ptx
    launch.write_ptx = lambda *given: written.append(write(*given)) or written[-1]
    function = jax.grad(lambda *a: run(*a)[0]) if with_gradient else lambda *a: run(*a)[1]
    shapes = [
        jax.ShapeDtypeStruct((FITS, a.shape[1]), a.dtype, sharding=place)
        for a in (work.y, work.start)
    ]
    begun = sum(os.times()[:4])
    text = jax.jit(function).lower(*shapes).compile().as_text()
    always_run = without_branches(text)
    return {
        "seconds": round(sum(os.times()[:4]) - begun, 1),
        "kernels": count_kernels(always_run),
        "kernels for hard fits": count_kernels(text) - count_kernels(always_run),
        "host loops": always_run.count(" while("),
        "ptxas": [{own: assemble(ptx.text, own) for own in ARCHITECTURES} for ptx in written],
    }


os.environ["EQX_ON_ERROR"] = "nan"  # a described card cannot take optimistix's error callback
if sys.argv[1:]:
    print(json.dumps(compile_one(*sys.argv[1:])))
else:
    for case in (
        [n, f, *g]
        for n in ("t2_map", "qpcr", "spots")
        for g in ([], ["gradient"])
        for f in ("optimistix", "auto", "kernel")
    ):
        found = subprocess.check_output([sys.executable, "-m", __spec__.name, *case], text=True)
        print(*case, found, end="", flush=True)
