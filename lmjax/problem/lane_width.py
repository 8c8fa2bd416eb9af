"""How many fits run side by side on a CPU."""

from lmjax.linear import unrolled
from lmjax.mapping.compiler import FUSES_LOOPS
from lmjax.problem.description import Problem

_CACHE_BYTES, _MAX_LANE_BYTES = 2**18, 2**18


def lane_count(problem: Problem) -> int:
    size = problem.layout.size
    lane_bytes = problem.residual_count * (size + 2) * problem.layout.dtype.itemsize
    if size > unrolled.MAX_SIZE or lane_bytes > _MAX_LANE_BYTES:
        return 1
    if FUSES_LOOPS:
        return 16 if size <= 8 else 32  # many parameters compile twice as slowly in 16 lanes
    return 64 if 64 * lane_bytes <= _CACHE_BYTES else 32
