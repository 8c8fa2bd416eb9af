"""What can be learnt of the plans for a GPU without one: that they compile, and that they agree.

`compiling` needs `jax[cuda12]`, which `make bench-cuda` installs in an environment of its own.
"""

import importlib.util
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import topologies

import lmjax
from benchmarks import peers
from benchmarks.harness import Skipped, Workload, in_new_process, shared, workload
from benchmarks.printing import Row, Table, duration, percent
from lmjax.kernel.cuda import launch
from testbeds import nist
from testbeds.simulated_gpu import as_a_gpu

_WORKLOADS = ("t2_map", "qpcr", "spots")
_COMPILED_FITS = 1_000_000
_ARCHITECTURES = ("sm_70", "sm_80", "sm_90")
_SAMPLED_FITS = {"auto": 8000, "kernel": 250}  # the kernel's PTX is interpreted, which is slow


def _registers(ptx: str, architecture: str) -> int:
    """Assemble PTX by NVIDIA's compiler, and check that no register is spilled."""
    import nvidia

    ptxas = next(path for root in nvidia.__path__ for path in Path(root).glob("*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rows.ptx").write_text(ptx)
        command = [ptxas, "-v", f"-arch={architecture}", "rows.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    assert set(re.findall(r"(\d+) bytes spill stores", log)) == {"0"}
    return int(re.search(r"(\d+) registers", log)[1])


def _without_branches(module: str) -> str:
    """Return the computations of an XLA module that every call runs."""
    bodies = dict(re.findall(r"^(ENTRY|%[\w.-]+) (.*?)^}", module, re.MULTILINE | re.DOTALL))
    reached = ["ENTRY"]
    for name in reached:
        called = re.findall(r"(?:body|condition|calls|to_apply)=(%[\w.-]+)", bodies[name])
        reached += [callee for callee in dict.fromkeys(called) if callee not in reached]
    return "".join(bodies[name] for name in reached)


def _count_kernels(computations: str) -> int:
    return len(re.findall(r" (fusion|custom-call)\(", computations))


def _processor_seconds() -> float:
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


class Compilation(NamedTuple):
    seconds: float  # of the processor, tracing included
    kernels: int  # that every call launches
    kernels_for_hard_fits: int
    host_loops: int
    registers: list[list[int]]  # for each kernel of lmjax's own, on each architecture


def compile_for_an_a100(name: str, plan: str, with_gradient: bool) -> Compilation:
    """`plan` is "optimistix", or a back end of lmjax's. The card is only described."""
    os.environ["EQX_ON_ERROR"] = "nan"  # a described card cannot take optimistix's error callback
    jax.config.update("jax_enable_x64", name != "spots")
    work = workload(name, jnp)
    card = shared("speed/a100.txtpb").read_text()
    topology = topologies.get_topology_desc(platform="cuda", target_config=card, topology="1x1x1")
    place = jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices), "one"), jax.P())

    def fit(y: Array, start: Array) -> lmjax.Fit | Array:
        if plan == "optimistix":
            return jax.vmap(peers.optimistix_solve(work))(start, y)
        return lmjax.fit(work.model, work.x, y, start, method=lmjax.Method(backend=plan))

    def loss(y: Array, start: Array) -> Array:
        result = fit(y, start)
        params = result if plan == "optimistix" else result.params
        return sum(jnp.sum(values**2) for values in jax.tree.leaves(params))

    shapes = [
        jax.ShapeDtypeStruct((_COMPILED_FITS, rows.shape[1]), rows.dtype, sharding=place)
        for rows in (work.y, work.start)
    ]
    written = []

    def write_and_keep(*arguments, write_ptx=launch.write_ptx):
        written.append(write_ptx(*arguments))
        return written[-1]

    begun = _processor_seconds()
    with mock.patch.object(launch, "write_ptx", write_and_keep):
        module = jax.jit(jax.grad(loss) if with_gradient else fit).lower(*shapes).compile()
    seconds = _processor_seconds() - begun

    always_run = _without_branches(module.as_text())
    kernels = _count_kernels(always_run)
    return Compilation(
        seconds=seconds,
        kernels=kernels,
        kernels_for_hard_fits=_count_kernels(module.as_text()) - kernels,
        host_loops=always_run.count(" while("),
        registers=[[_registers(ptx.text, chip) for chip in _ARCHITECTURES] for ptx in written],
    )


def _compilation_row(name: str, plan: str, with_gradient: bool) -> Row:
    compilation = in_new_process(compile_for_an_a100, name, plan, with_gradient)
    row = {
        "job": f"the gradient of {name}" if with_gradient else name,
        "plan": plan if plan == "optimistix" else f'`"{plan}"`',
        "compiling": duration(compilation.seconds),
        "kernels": str(compilation.kernels),
        "more for hard fits": str(compilation.kernels_for_hard_fits),
        "loops on the host": str(compilation.host_loops),
    }
    if compilation.registers:
        row["most registers"] = str(np.max(compilation.registers))
    return row


def compiling() -> Table:
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        raise Skipped("it needs JAX's CUDA build: run make bench-cuda")
    for name in _WORKLOADS:
        for with_gradient in (False, True):
            for plan in ("optimistix", "auto", "kernel"):
                yield _compilation_row(name, plan, with_gradient)


def _agreement_of(work: Workload, backend: str, has_options: bool) -> dict[str, float]:
    """Return the shares that agree with the CPU's kernel, and the share that was handed to it."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(work.y))[: _SAMPLED_FITS[backend]]
    sample = work._replace(y=work.y[rows], start=work.start[rows])
    options = {}
    if has_options:
        reach = np.abs(work.start).max(0)
        noise = np.std(np.diff(work.y))
        options = {
            "bounds": (work.start.min(0) - reach, 2 * reach),
            "mask": rng.random(sample.y.shape) > 0.05,
            "sigma": noise * rng.uniform(0.5, 1.5, work.y.shape[1]).astype(work.y.dtype),
            "loss": lmjax.Loss("huber", 0.3),
        }
    expected = lmjax.fit(*sample, **options)
    with as_a_gpu() as record:
        fit = jax.device_get(lmjax.fit(*sample, **options, method=lmjax.Method(backend=backend)))
    same_verdict = np.where(expected.success, fit.success, fit.status == expected.status)
    tolerance = np.finfo(work.y.dtype).eps ** 0.5
    same_cost = np.isclose(fit.cost, expected.cost, rtol=tolerance, equal_nan=True)
    return {"agree": np.mean(same_verdict & same_cost), "handed": record.handed_off / len(rows)}


def _nist_by_the_default_plan() -> Row:
    outcomes = []
    with jax.enable_x64(True), as_a_gpu() as record:
        for name, model in nist.MODELS.items():
            problem = nist.read(shared(f"data/nist/{name}.dat"))
            for start in problem.starts:
                fit = lmjax.fit(model, problem.x, problem.y, start)
                digits = nist.digits(fit.params.values(), problem.values)
                outcomes.append(bool(fit.success) and digits >= 7)
    return {
        "fits": "NIST's 54 runs",
        "plan": '`"auto"`',
        "right": percent(np.mean(outcomes)),
        "handed to the CPU": percent(record.handed_off / len(outcomes)),
    }


def agreement() -> Table:
    """Both plans, run on the CPU, plainly and with options. A row has the worse of the two."""
    for name in _WORKLOADS:
        for backend, count in _SAMPLED_FITS.items():
            with jax.enable_x64(name != "spots"):
                work = workload(name, jnp)
                runs = [_agreement_of(work, backend, has_options) for has_options in (False, True)]
            yield {
                "fits": f"{count:,} of {name}",
                "plan": f'`"{backend}"`',
                "right": percent(min(run["agree"] for run in runs)),
                "handed to the CPU": percent(max(run["handed"] for run in runs)),
            }
    yield _nist_by_the_default_plan()


TABLES = (compiling, agreement)
