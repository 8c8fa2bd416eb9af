import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

from lmjax.fitting.curve_setup import FitOptions, prepare_fit
from lmjax.kernel.compiled import write_source
from lmjax.kernel.machine import Target, host
from lmjax.problem.planning import choose_stages
from lmjax.problem.stage_run import run_stage
from tests.curves import T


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
    problem, inputs, *_ = prepare_fit(model, T, np.sin(T), [1, 1], FitOptions())
    closed = jax.make_jaxpr(
        lambda one: run_stage(problem, choose_stages(problem, "kernel")[-1], one)
    )(inputs)
    per_row = [leaf is not inputs.consts[0][0] for leaf in jax.tree.leaves(inputs)]
    text, _, lanes = write_source(closed, per_row, target, itemsize=8)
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
