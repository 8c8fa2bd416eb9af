"""Running a function of a chunk of rows on a whole batch, as searches and statistics do.

A *row* is one fit's part of an array. On a CPU the function is one kernel, which the disk cache
keeps. It calls a further kernel for each of its *maps*, which are its calls of `map_by_kernel`.

The chunks go through `feeding`, as those of a batch of solves do. Arrays that are traced cannot be
fed from the host, and are sliced where they are.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from lmjax.core.named_types import AnyArray, PyTree
from lmjax.kernel import availability, disk_cache
from lmjax.kernel.availability import noting_falls
from lmjax.kernel.compiled import Draft, Kernel, without_bookkeeping
from lmjax.kernel.machine import Use, host
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.row_map import drafting_ahead, row_shape
from lmjax.problem.rows import Rows, pad, whole
from lmjax.running import backends
from lmjax.running.batching import Batching
from lmjax.running.feeding import Work, feed_batch
from lmjax.running.program import LeafFunction, numbers_as_arrays
from lmjax.running.sharding import across_devices, mesh_of
from lmjax.running.workspaces import ChunkWorkspace
from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.sameness.digest import lasting_name

# A chunk works on at most this many values, which bounds its memory, unless one fit has more.
_CHUNK_VALUES = 2**23
# A batch of at most this many values ends before Ctrl-C could matter, so it needs no other thread.
_BRIEF_VALUES = 2**12


def map_chunks(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    arguments: PyTree,
    values_per_fit: int,
    batching: Batching | None,
    backend: str,
    meanwhile: Callable[[], None] = lambda: None,
) -> PyTree:
    """Return the results of a function for every fit of a batch, computed chunk by chunk.

    Args:
        function: is called as `function(*static, per_fit, chunk)`, and returns a row for each fit.
            `chunk` is like `arguments`, with an array of rows in place of each `Rows`. `per_fit` is
            like it too, and is true at those leaves.
        static: the first arguments of the function, for which it is compiled.
        arguments: a pytree whose leaves are `Rows`, or are shared by all fits.
        values_per_fit: how many values a fit works on, which sets the length of a chunk.
        batching: where the batch runs, and what it shows.
        backend: as in `Method`.
        meanwhile: is called if LLVM must be waited for, and may prepare what comes next.

    Returns:
        The results, with the batch axes of the `Rows`. They are NumPy's unless they are traced.
    """
    batching = batching or Batching()
    leaves, tree = jax.tree.flatten(arguments)
    leaves = numbers_as_arrays(leaves)
    per_fit = tuple(type(leaf) is Rows for leaf in leaves)
    rows = [leaf for leaf in leaves if type(leaf) is Rows]
    count = rows[0].shape[0]

    chunk_size = _equal_chunk_size(count, values_per_fit)
    shapes = tuple(
        jax.ShapeDtypeStruct((chunk_size, *leaf.row_shape) if has_rows else leaf.shape, leaf.dtype)
        for leaf, has_rows in zip(leaves, per_fit, strict=True)
    )
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    mesh = batching.mesh or mesh_of(map(whole, rows))
    device = backends.default_device()
    program = _chunk_program_for(function, static, tree, per_fit, shapes, x64, mesh, device)

    if any(is_traced(whole(leaf)) for leaf in leaves):
        arrays = [leaf.on_device() if type(leaf) is Rows else leaf for leaf in leaves]
        results = in_equal_chunks(program.jitted, arrays, per_fit, chunk_size)
    else:
        # `availability.platform` is set only where a test makes the CPU stand for another platform.
        is_plain_cpu = not (mesh or availability.platform or backends.is_accelerator(device))
        kernel = program.kernel(meanwhile) if is_plain_cpu and backend != "xla" else None
        work = Work(
            row_results=jax.tree.leaves(program.row_results),
            capacity=chunk_size,
            workspaces=[ChunkWorkspace(shapes, per_fit, program.compiled, kernel)],
            x64=x64,
            device=device,
            # XLA compiles under this thread's settings, and has threads of its own.
            is_in_this_thread=not kernel or count * values_per_fit <= _BRIEF_VALUES,
        )
        results = feed_batch(work, leaves, batching.progress).outputs

    shaped = [leaf.reshape(rows[0].batch + leaf.shape[1:]) for leaf in results]
    return jax.tree.unflatten(jax.tree.structure(program.row_results), shaped)


def in_equal_chunks(
    run: LeafFunction, arrays: Sequence[AnyArray], per_fit: Sequence[bool], chunk_size: int
) -> list[AnyArray]:
    """Call `run` on each chunk of the arrays, and join its results.

    This is for arrays that are traced or on an accelerator, and so cannot be fed from the host. A
    short last chunk is padded with copies of its last row.
    """
    pairs = list(zip(arrays, per_fit, strict=True))
    count = next(len(array) for array, has_rows in pairs if has_rows)
    if count == chunk_size:
        return list(run(*arrays))

    chunk_results = []
    for first in range(0, count, chunk_size):
        offsets, _ = pad(count - first, chunk_size)
        rows = first + offsets
        chunk_results.append(
            run(*(array[rows] if has_rows else array for array, has_rows in pairs))
        )
    return [jnp.concatenate(parts)[:count] for parts in zip(*chunk_results, strict=True)]


def _equal_chunk_size(count: int, values_per_fit: int) -> int:
    """Return the length that divides `count` fits most evenly among the fewest chunks."""
    capacity = max(_CHUNK_VALUES // values_per_fit, 1)
    chunk_count = -(-count // capacity)  # rounded up, as is the next
    return -(-count // chunk_count)


class _ChunkProgram:
    """A function of the leaves of one chunk, in each of the forms in which it may run.

    The `device` only keeps the programs for different ones apart in the cache.

    Attributes:
        jitted: the form that joins a trace of the caller's.
        compiled: the form that XLA runs at once, even inside such a trace.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        static: tuple[Hashable, ...],
        tree: PyTreeDef,
        per_fit: tuple[bool, ...],
        shapes: tuple[jax.ShapeDtypeStruct, ...],
        x64: bool,
        mesh: Mesh | None,
        device: jax.Device,
    ) -> None:
        layout = [(leaf.shape, leaf.dtype) for leaf in shapes]
        self._disk_key = (function, static, tree, per_fit, layout, x64)
        self._tree = tree
        self._shapes = shapes

        per_fit_tree = tree.unflatten(per_fit)
        of_chunk = functools.partial(function, *static, per_fit_tree)
        if mesh:
            chunk_size = shapes[per_fit.index(True)].shape[0]
            self._function = across_devices(of_chunk, mesh, per_fit_tree, chunk_size)
        else:
            self._function = jax.jit(of_chunk)

        # If a map falls back from the kernel to XLA, both forms record the reason at every run.
        self.compiled = noting_falls(self._call_executable)
        self.jitted = noting_falls(self._call_jitted)
        self._row_results: PyTree = None
        self._kernel: Kernel | None = None
        self._has_tried_kernel = False

    @property
    def row_results(self) -> PyTree:
        """The shapes of one row's results. They come with a stored kernel, or else from a trace."""
        if self._row_results is None:
            self._row_results = jax.tree.map(
                lambda leaf: row_shape(leaf, has_rows=True), self._traced.out_info
            )
        return self._row_results

    def kernel(self, meanwhile: Callable[[], None]) -> Kernel | None:
        """Return the function as a kernel, or None if it cannot be one.

        XLA then runs it, and may still call kernels for its maps.
        """
        if not self._has_tried_kernel:
            self._kernel = self._load_or_compile(meanwhile)
            self._has_tried_kernel = True
        return self._kernel

    def _load_or_compile(self, meanwhile: Callable[[], None]) -> Kernel | None:
        """Return the kernel from the disk cache; or else compile it, and store it there."""
        try:
            # The name must be the same in another process. `host()` is the kind of processor.
            name = lasting_name((self._disk_key, host())) if disk_cache.is_on() else None
            stored = disk_cache.load(name) if name else None
            if stored:
                image, self._row_results = stored
                return Kernel(image)

            # Both of these only save time: the first suspends garbage collection, and the second
            # has LLVM compile each map as soon as it is traced.
            with without_bookkeeping(), drafting_ahead():
                # This kernel only moves rows about, and the work is in those of its maps. So it
                # takes each array whole, in a single lane, and is compiled in a hurry.
                per_row = [False] * len(self._shapes)
                draft = Draft(self._traced.jaxpr, per_row, itemsize=None, use=Use.RARE)
            # LLVM compiles the draft on another thread, until its kernel is asked for.
            meanwhile()
            kernel = draft.kernel
        except UnsupportedError:
            return None

        if name:
            disk_cache.store(name, (kernel.image, self.row_results))
        return kernel

    def _call_jitted(self, *leaves: AnyArray) -> list[Array]:
        return jax.tree.leaves(self._function(self._tree.unflatten(leaves)))

    def _call_executable(self, *leaves: AnyArray) -> list[Array]:
        return jax.tree.leaves(self._executable(self._tree.unflatten(leaves)))

    @functools.cached_property
    def _traced(self) -> jax.stages.Traced:
        return self._function.trace(self._tree.unflatten(self._shapes))

    @functools.cached_property
    def _executable(self) -> jax.stages.Compiled:
        return self._traced.lower().compile()


_chunk_program_for = functools.lru_cache(maxsize=32)(_ChunkProgram)
