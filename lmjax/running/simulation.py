"""Running on the CPU as if the kernel were ruled out, or as if the CPU were a GPU. For tests."""

import contextlib
from collections.abc import Iterator

import jax

from lmjax.kernel import pretence
from lmjax.kernel.row_map import forget_row_maps
from lmjax.running.program import program_for


@contextlib.contextmanager
def simulating(platform: pretence.Platform) -> Iterator[None]:
    """For "cuda", the caller must stand something in for the launch of PTX by `jax.ffi`."""
    _switch(platform, lowers_anew=platform == "cuda")
    try:
        yield
    finally:
        _switch(None, lowers_anew=platform == "cuda")


def _switch(platform: pretence.Platform | None, lowers_anew: bool) -> None:
    pretence.platform = platform
    program_for.cache_clear()
    if lowers_anew:
        forget_row_maps()
        jax.clear_caches()
