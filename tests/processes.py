"""Running code in a new Python process."""

import subprocess
import sys
from pathlib import Path


def in_a_process(code, **environment):
    """The code finds JAX, NumPy, lmjax and the names of tests/curves.py imported."""
    lines = ["import os", f"os.environ.update({environment!r})"]
    lines += ["import jax, jax.numpy as jnp, numpy as np, lmjax", "from tests.curves import *"]
    command = [sys.executable, "-c", "\n".join([*lines, code])]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
