"""What a caller can say about how a batch runs, and how one ends early."""

from dataclasses import dataclass
from typing import Any

from jax.sharding import Mesh

_QUIET_SECONDS = 2.0


@dataclass(frozen=True, kw_only=True)
class Batching:
    """Where a batch runs, and what it shows meanwhile.

    Attributes:
        mesh: divide the fits among all of these devices. By default, the mesh that the data
            is sharded over, if it is concrete and has one.
        progress: a progress bar. By default one appears on a terminal after two seconds.
    """

    mesh: Mesh | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {self.mesh!r}.")


def progress_bar(count: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    hidden, delay = (None, _QUIET_SECONDS) if progress is None else (not progress, 0)
    return tqdm(total=count, unit="fit", unit_scale=True, disable=hidden, delay=delay)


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
