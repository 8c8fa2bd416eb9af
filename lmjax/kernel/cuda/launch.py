"""Launching PTX from a program of XLA's.

XLA's own target for PTX is internal, and is chosen over a handler that calls the driver because it
can be checked without a card: XLA's compiler assembles the code, and XLA's tests cover the launch.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.kernel.compiled import faults_as_refusals
from lmjax.kernel.cuda.ptx import BLOCK, ENTRY, Pack, write_ptx
from lmjax.kernel.nodes import UnsupportedError

_MAX_BLOCKS = 1024  # several for each multiprocessor of a large card
_MAX_SCRATCH_BYTES = 2**30


class CudaKernel:
    """Maps a jaxpr over the rows of the inputs marked in `per_row`. Raises `UnsupportedError`."""

    def __init__(self, closed: Any, per_row: Sequence[bool]) -> None:
        with faults_as_refusals(), np.errstate(all="ignore"):
            self.ptx = write_ptx(closed, per_row)
        if self.ptx.scratch_bytes > _MAX_SCRATCH_BYTES:
            raise UnsupportedError(f"{self.ptx.scratch_bytes / 1e9:.1f} GB of memory for one block")
        self._per_row, self._results = per_row, closed.out_avals

    def __call__(self, *leaves: Array) -> list[Array]:
        rows = next(
            (a.shape[:1] for a, has_rows in zip(leaves, self._per_row, strict=True) if has_rows), ()
        )
        ptx, count = self.ptx, math.prod(rows)
        results = [jnp.zeros(rows + aval.shape, aval.dtype) for aval in self._results]
        if not count:
            return results
        tiles, scratch = -(-count // BLOCK), max(ptx.scratch_bytes, 1)
        blocks = min(tiles, _MAX_BLOCKS, _MAX_SCRATCH_BYTES // scratch)
        shapes = [
            jax.ShapeDtypeStruct((tiles, pack.size, BLOCK), pack.type) for pack in ptx.outputs
        ]
        sizes = {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "shared_mem_bytes": 0}
        sizes |= {"block_x": BLOCK, "block_y": 1, "block_z": 1}
        *packed, _ = jax.ffi.ffi_call(
            "__gpu$xla.gpu.ptx", [*shapes, jax.ShapeDtypeStruct((blocks, scratch), np.uint8)]
        )(
            np.int32(tiles),
            *(_packed(pack, leaves, count) for pack in ptx.inputs),
            name=ENTRY,
            kernel_type="ptx",
            kernel_data=ptx.text,
            **{name: np.int32(size) for name, size in sizes.items()},
        )
        for pack, array in zip(ptx.outputs, packed, strict=True):
            table = array.mT.reshape(-1, pack.size)
            for place, own in pack.members.items():
                results[place] = _like(table[:count, own], results[place])
        return results


def _packed(pack: Pack, leaves: Sequence[Array], count: int) -> Array:
    """The last tile is filled with copies of the last row."""
    members = [leaves[place] for place in pack.members]
    reals = (jnp.stack([a.real, a.imag], -1) if jnp.iscomplexobj(a) else a for a in members)
    table = jnp.concatenate([a.reshape(count if pack.has_rows else 1, -1) for a in reals], axis=1)
    if not pack.has_rows:
        return table
    filler = jnp.broadcast_to(table[-1:], (-count % BLOCK, pack.size))
    return jnp.concatenate([table, filler]).reshape(-1, BLOCK, pack.size).mT


def _like(table: Array, like: Array) -> Array:
    table = lax.complex(table[:, ::2], table[:, 1::2]) if jnp.iscomplexobj(like) else table
    return table.reshape(like.shape)
