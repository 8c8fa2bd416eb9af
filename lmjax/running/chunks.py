"""Running a function of a chunk of rows on a whole batch, as searches and statistics do.

On a CPU the function is one kernel, which calls a kernel for each of its maps, and which the disk
cache keeps. The chunks go through `feeding`, as those of a batch of solves do.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lmjax.core.named_types import PyTree
from lmjax.kernel import availability, disk_cache
from lmjax.kernel.availability import noting_falls
from lmjax.kernel.compiled import Draft, Kernel, without_bookkeeping
from lmjax.kernel.machine import Use, host
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.row_map import drafting_ahead, row_shape
from lmjax.problem.rows import Rows, pad, whole
from lmjax.running import backends
from lmjax.running.batching import Batching
from lmjax.running.feeding import Work, fed
from lmjax.running.sharding import across_devices, mesh_of
from lmjax.running.workspaces import ChunkWorkspace
from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.sameness.digest import lasting_name

_CHUNK_VALUES = 2**23  # that a chunk may work on
_BRIEF_VALUES = 2**12  # so few are done before Ctrl-C could matter


def map_chunks(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    arguments: PyTree,
    work: int,
    batching: Batching | None,
    backend: str,
    meanwhile: Callable[[], None] = lambda: None,
) -> PyTree:
    """`function(*static, marks, chunk)` returns a row for each fit, and `marks` flags the `Rows`.

    The result has the batch axes of those, and is NumPy's unless it is traced. `work` is how many
    values a fit needs. `backend` is as in `Method`. `meanwhile` is called if LLVM must be waited
    for, and may prepare what comes next.
    """
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [a if hasattr(a, "shape") else np.asarray(a, jax.typeof(a).dtype) for a in leaves]
    rows, flags = [a for a in leaves if type(a) is Rows], tuple(type(a) is Rows for a in leaves)
    batching, batch, count = batching or Batching(), rows[0].batch, rows[0].shape[0]
    mesh = batching.mesh or mesh_of(map(whole, rows))
    chunks = -(-count // max(_CHUNK_VALUES // work, 1))
    size = -(-count // chunks)
    shapes = tuple(
        jax.ShapeDtypeStruct((size, *a.row_shape) if flag else a.shape, a.dtype)
        for a, flag in zip(leaves, flags, strict=True)
    )
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    device = backends.default_device()
    program = _program_for(function, static, tree, flags, shapes, x64, mesh, device)

    if any(is_traced(whole(leaf)) for leaf in leaves):
        arrays = [a.on_device() if flag else a for a, flag in zip(leaves, flags, strict=True)]
        found = in_equal_chunks(program.jitted, arrays, flags, size)
    else:
        is_plain_cpu = not (mesh or availability.platform or backends.is_accelerator(device))
        kernel = program.kernel(meanwhile) if is_plain_cpu and backend != "xla" else None
        results = program.results
        workspace = ChunkWorkspace(shapes, flags, program.compiled, kernel)
        # XLA compiles under this thread's settings, and has threads of its own.
        is_here = not kernel or count * work <= _BRIEF_VALUES
        task = Work(jax.tree.leaves(results), size, [workspace], x64, device, is_here)
        found = fed(task, leaves, batching.progress).arrays
    shaped = [leaf.reshape(batch + leaf.shape[1:]) for leaf in found]
    return jax.tree.unflatten(jax.tree.structure(program.results), shaped)


def in_equal_chunks(
    run: Callable[..., Sequence[Any]], arrays: Sequence[Any], flags: Sequence[bool], size: int
) -> list[Any]:
    """For arrays that are traced or on an accelerator, and so cannot be fed from the host."""
    count, parts = next(len(a) for a, flag in zip(arrays, flags, strict=True) if flag), []
    if count == size:
        return list(run(*arrays))
    for first in range(0, count, size):
        rows = first + pad(count - first, size)[0]
        parts.append(run(*(a[rows] if flag else a for a, flag in zip(arrays, flags, strict=True))))
    return [jnp.concatenate(own)[:count] for own in zip(*parts, strict=True)]


class _ChunkProgram:
    """A function of one chunk's leaves, which gives the leaves of its results."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        static: tuple[Hashable, ...],
        tree: Any,
        flags: tuple[bool, ...],
        shapes: tuple[jax.ShapeDtypeStruct, ...],
        x64: bool,
        mesh: Mesh | None,
        device: Any,
    ) -> None:
        """The `device` only keeps programs for different ones apart."""
        self._key = function, static, tree, flags, [(a.shape, a.dtype) for a in shapes], x64
        self._tree, self._shapes = tree, shapes
        marks = tree.unflatten(flags)
        bound = functools.partial(function, *static, marks)
        size = next(shape.shape[0] for shape, flag in zip(shapes, flags, strict=True) if flag)
        self._function: Any = across_devices(bound, mesh, marks, size) if mesh else jax.jit(bound)
        self.compiled = noting_falls(self._compiled)
        self.jitted = noting_falls(self._jitted)
        self._results: PyTree = None
        self._kernels: list[Kernel | None] = []  # empty until one has been tried

    def _jitted(self, *leaves: Any) -> list[Any]:
        return jax.tree.leaves(self._function(self._tree.unflatten(leaves)))

    def _compiled(self, *leaves: Any) -> list[Any]:
        """It runs now, even inside a trace of the caller's."""
        return jax.tree.leaves(self._executable(self._tree.unflatten(leaves)))

    @functools.cached_property
    def _traced(self) -> Any:
        return self._function.trace(self._tree.unflatten(self._shapes))

    @functools.cached_property
    def _executable(self) -> Any:
        return self._traced.lower().compile()

    @property
    def results(self) -> PyTree:
        """The shapes of one row's."""
        if self._results is None:
            self._results = jax.tree.map(
                lambda leaf: row_shape(leaf, has_rows=True), self._traced.out_info
            )
        return self._results

    def kernel(self, meanwhile: Callable[[], None]) -> Kernel | None:
        """None if it cannot be one. XLA then runs it, and may still call kernels for its maps."""
        if not self._kernels:
            self._kernels.append(self._new_kernel(meanwhile))
        return self._kernels[0]

    def _new_kernel(self, meanwhile: Callable[[], None]) -> Kernel | None:
        try:
            name = lasting_name((self._key, host())) if disk_cache.is_on() else None
            if name and (stored := disk_cache.load(name)):
                image, self._results = stored
                return Kernel(image)
            with without_bookkeeping(), drafting_ahead():
                # Its own code only moves rows about. The work is in its callees.
                per_row = [False] * len(self._shapes)
                draft = Draft(self._traced.jaxpr, per_row, itemsize=None, use=Use.RARE)
            meanwhile()
            kernel = draft.kernel
        except UnsupportedError:
            return None
        if name:
            disk_cache.store(name, (kernel.image, self.results))
        return kernel


_program_for = functools.lru_cache(maxsize=32)(_ChunkProgram)
