"""A progress bar that a compiled loop updates."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

_bars: dict[int, tqdm] = {}
_handles = itertools.count()


@contextlib.contextmanager
def progress_bar() -> Iterator[np.int32]:
    """The handle that `show` takes."""
    handle = next(_handles)
    with tqdm(unit=" steps") as _bars[handle]:
        try:
            yield np.int32(handle)
            jax.effects_barrier()
        finally:
            del _bars[handle]


def show(handle: Any, steps: Any, cost: Any) -> None:
    if (bar := _bars.get(int(handle))) is not None:
        bar.set_postfix(cost=f"{float(cost):.7g}", refresh=False)
        bar.update(int(steps) - bar.n)
