"""NVIDIA's assembler and XLA's GPU compiler, in the environment that `make test-slow` sets up."""

import json
import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
COMPILE = """
import json
from benchmarks.gpu_plans import compile_for_an_a100
print(json.dumps(compile_for_an_a100{}._asdict()))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "workload, plan, with_gradient",
    [("t2_map", "auto", False), ("spots", "kernel", False), ("t2_map", "kernel", True)],
)
def test_a_million_fits_compile_for_an_a100(workload, plan, with_gradient, shared_data):
    python = ROOT / os.environ.get("CUDA_VENV", ".venv-cuda") / "bin/python"
    if not (python.parent.parent / ".cuda").exists():
        pytest.skip("there is no environment with jax[cuda12]")
    command = [python, "-c", COMPILE.format((workload, plan, with_gradient))]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    compiled = json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))
    if plan == "auto":
        assert compiled["host_loops"] == 1 and compiled["kernels"] < 100
    else:
        assert compiled["host_loops"] == 0 and compiled["kernels"] <= 40
        assert len(compiled["registers"]) == 1 + with_gradient
        assert all(0 < count <= 255 for counts in compiled["registers"] for count in counts)
