"""What a caller sees of a running batch: its options, its progress bar, and its end by Ctrl-C."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from jax.sharding import Mesh

# Unless it is asked for, a progress bar appears only after so long.
_QUIET_SECONDS = 2.0


@dataclass(frozen=True, kw_only=True)
class Batching:
    """Where a batch runs, and what it shows meanwhile.

    Attributes:
        mesh: the devices among which the fits are divided. By default, it is the mesh that the
            data is sharded over, if the data is concrete and has one.
        progress: whether to show a progress bar. By default one appears on a terminal after two
            seconds.
    """

    mesh: Mesh | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {self.mesh!r}.")


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a batch.

    If the exception was not caught, it is `sys.last_value` in an interactive session.

    Attributes:
        result: holds the finished fits; the rest are UNFINISHED.
        finished: how many fits had finished.
    """

    def __init__(self, result: Any, finished: int) -> None:
        super().__init__(f"{finished:,} fits had finished. They are in this exception's .result.")
        self.result = result
        self.finished = finished


@contextlib.contextmanager
def progress_bar(
    count: int | None, progress: bool | None, unit: str = "fit"
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of fits, or other units, that have finished.

    The bar is not made until it is due, since making one takes longer than many a batch.

    Args:
        count: the number of units in all, if that is known.
        progress: as in `Batching`.
        unit: the name of what is counted.
    """
    if progress is None:
        delay = _QUIET_SECONDS
    elif progress:
        delay = 0.0
    else:
        delay = math.inf
    begun = time.monotonic()
    bar = None

    def show(finished: int) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - begun >= delay:
            from tqdm import tqdm

            hidden = False if progress else None  # None hides it unless there is a terminal
            bar = tqdm(
                total=count, initial=finished, unit=unit, unit_scale=bool(count), disable=hidden
            )
        if bar is not None:
            bar.update(finished - bar.n)

    try:
        show(0)
        yield show
    finally:
        if bar is not None:
            bar.close()
