"""What XLA's CPU compiler does with a pool of lanes, which changed with JAX 0.12."""

from typing import Any

import jax

# From 0.12, barriers last through fusion and a whole loop becomes one kernel. Before, each
# fusion is a call of its own, and barriers are dropped first unless a pass is turned off.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)

CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
if not FUSES_LOOPS:
    CPU_OPTIONS["xla_disable_hlo_passes"] = "cse_barrier_expander"
