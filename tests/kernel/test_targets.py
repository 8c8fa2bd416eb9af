import functools
import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

from lmjax.kernel.compiled import write_source
from lmjax.kernel.driver import Job
from lmjax.kernel.machine import Target, host
from lmjax.problem.planning import choose_stages
from lmjax.problem.stage_run import run_stage
from tests.curves import T, decay, noisy_decays
from tests.kernel.lowering import lowered
from tests.kernel.running import assert_agrees_with_jax
from tests.kernel.test_rules import FUNCTIONS


@pytest.mark.parametrize(
    ("target", "width", "instruction"),
    [
        (Target("aarch64-unknown-linux-gnu", "generic", "+neon"), 2, "fmla\tv"),
        (Target("x86_64-unknown-linux-gnu", "haswell", "+avx2"), 4, "%ymm"),
        (Target("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f"), 8, "%zmm"),
    ],
)
def test_a_fit_compiles_to_each_processors_vectors(target, width, instruction):
    def model(t, height, shift):
        return height * jnp.interp(t - shift, T, T**2) * jnp.sin(t * shift)

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = target.machine()
    except RuntimeError:
        pytest.skip(f"this llvmlite was built without {target.triple}")
    problem, inputs, *_ = lowered(model, T, np.sin(T), [1, 1])
    closed = jax.make_jaxpr(
        lambda one: run_stage(problem, choose_stages(problem, "kernel")[-1], one)
    )(inputs)
    per_row = [leaf is not inputs.consts.function[0] for leaf in jax.tree.leaves(inputs)]
    text, _, lanes, *_ = write_source(closed, per_row, target, itemsize=8)
    assert lanes == width and instruction in machine.emit_assembly(llvm.parse_assembly(text))


@pytest.mark.slow
def test_the_kernel_and_batch_tests_pass_without_avx512():
    if host().vector_bytes < 64:
        pytest.skip("this processor has no AVX-512 to turn off")
    environment = os.environ | {"LMJAX_DISABLE_FEATURES": "avx512"}
    check = "from lmjax.kernel.machine import host; assert host().vector_bytes == 32"
    subprocess.run([sys.executable, "-c", check], check=True, env=environment)
    tests = ["tests/kernel", "tests/running/test_batches.py", "tests/fitting/test_cases.py"]
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", *tests]
    subprocess.run(command, check=True, env=environment)


_HARNESS = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
void run(long *job, void *scratch);
double lmjax_c_sin(double x) { return sin(x); }
double lmjax_c_cos(double x) { return cos(x); }
double lmjax_c_tan(double x) { return tan(x); }
double lmjax_c_fmod(double x, double y) { return fmod(x, y); }
int main(int count, char **words) { /* one block of memory, whose job holds offsets into it */
    long size = atol(words[1]), *job = aligned_alloc(64, size);
    if (fread(job, 1, size, stdin) != size) return 1;
    for (int k = atoi(words[2]); k < atoi(words[3]); k += 2) job[k] += (long)job;
    run(job, aligned_alloc(64, atol(words[4]) + 64));
    return fwrite(job, 1, size, stdout) != size;
}
"""


def on_aarch64(folder, function, *arrays, per_row):
    count, target = (
        len(arrays[per_row.index(True)]),
        Target("aarch64-unknown-linux-gnu", "generic", "+neon"),
    )
    closed = jax.make_jaxpr(function)(
        *(a[0] if own else a for a, own in zip(arrays, per_row, strict=True))
    )
    text, scratch_bytes, *_ = write_source(closed, per_row, target, itemsize=8)
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        *target[1:], 1, "pic", "small"
    )
    (folder / "kernel.o").write_bytes(machine.emit_object(llvm.parse_assembly(text)))
    (folder / "main.c").write_text(_HARNESS)
    subprocess.run(
        ["aarch64-linux-gnu-gcc", "-static", "main.c", "kernel.o", "-lm"], cwd=folder, check=True
    )
    every = [
        *map(np.array, arrays),
        *(np.zeros((count, *a.shape), a.dtype) for a in closed.out_avals),
    ]
    job = np.zeros(Job.OPERANDS + 2 * len(every), np.int64)
    places = np.cumsum([size + -size % 64 for size in (job.nbytes, *(a.nbytes for a in every))])
    job[[Job.COUNT, Job.CLAIM]], job[Job.OPERANDS :: 2] = count, places[:-1]
    job[Job.OPERANDS + 1 :: 2] = [a.nbytes // count for a in every]
    block = b"".join(a.tobytes() + bytes(-a.nbytes % 64) for a in (job, *every))
    command = [
        "qemu-aarch64",
        "a.out",
        *map(str, (len(block), int(Job.OPERANDS), len(job), scratch_bytes)),
    ]
    block = subprocess.check_output(command, input=block, cwd=folder)
    found = [
        np.frombuffer(block, a.dtype, a.size, k).reshape(a.shape)
        for a, k in zip(every, places, strict=False)
    ]
    return found[len(arrays) :]


@pytest.mark.slow
def test_the_aarch64_kernel_under_an_emulator(tmp_path):
    if not (shutil.which("qemu-aarch64") and shutil.which("aarch64-linux-gnu-gcc")):
        pytest.skip("needs qemu-user and gcc-aarch64-linux-gnu")
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    run, rng = functools.partial(on_aarch64, tmp_path), np.random.default_rng(0)
    arrays = rng.normal(size=(7, 10, 10)), rng.normal(size=10)
    for name in ("arithmetic", "integers", "complex", "solves", "reading", "loops", "sorting"):
        assert_agrees_with_jax(FUNCTIONS[name], *arrays, per_row=[True, False], rtol=1e-9, run=run)
    y = noisy_decays(33)
    problem, inputs, *_ = lowered(decay, T, y[0], [1, -1])
    for stage in choose_stages(problem, "kernel"):

        def solve(row, stage=stage):
            fit = run_stage(problem, stage, inputs._replace(data=inputs.data._replace(y=row)))
            return jnp.where(fit.success, fit.covariance, 0), fit.success

        assert_agrees_with_jax(solve, y, rtol=1e-5, run=run)
