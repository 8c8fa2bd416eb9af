"""A `Program`: a problem for inputs of given shapes, with the code that was compiled for it.

`program_for` keeps the latest programs, so that new values of the same shapes compile nothing. A
program does nothing before it must. It traces and compiles a stage when that is first asked for,
and does neither if the stage's kernel is in the disk cache.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from lmjax.core.named_types import DType, PyTree, Shape
from lmjax.kernel import disk_cache
from lmjax.kernel.compiled import Image, Kernel, without_bookkeeping
from lmjax.kernel.cuda.launch import CudaKernel
from lmjax.kernel.jobs import compiling
from lmjax.kernel.machine import Use, host
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.row_map import drafting_ahead
from lmjax.problem.definition import Inputs, ResidualProblem, Result
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.planning import choose_stages, kernel_objection
from lmjax.problem.rows import Leaf
from lmjax.problem.stage_run import StageRun, run_stage
from lmjax.tracing.jax_versions import options_for_small_fusions
from lmjax.tracing.sameness.digest import lasting_name

# A batch of fewer than `_FEW_ROWS` fits cannot fill the lanes of a vector. If an input has at least
# `_LONG_ROW` values for each, the points of one fit take the lanes instead.
_FEW_ROWS = 16
_LONG_ROW = 2048

# A batch is *brief*, and so ends too soon for threads or Ctrl-C to matter, if its Jacobians have at
# most about this many values in all.
_BRIEF_WORK = 2**16
# A lone fit may have more. It has no use for threads, and such a step takes a millisecond.
_BRIEF_WORK_ALONE = 2**21

# A function that takes the leaves of the inputs, and returns those of the results.
LeafFunction = Callable[..., list[Array]]


def numbers_as_arrays(leaves: Sequence[Leaf]) -> list[Leaf]:
    """Return the leaves with arrays for Python's numbers, as JAX may give a closed-over scalar."""
    return [
        leaf if hasattr(leaf, "shape") else np.asarray(leaf, jax.typeof(leaf).dtype)
        for leaf in leaves
    ]


class InputSignature(NamedTuple):
    """All that compiled code depends on in the flattened inputs of a problem.

    Attributes:
        tree: the structure of the inputs.
        shapes: the shape and the dtype of each leaf, as one fit sees it.
        per_fit: whether each leaf has a row for each fit. If none has, this is a lone fit.
        x64: JAX's setting at the call.
        has_few_long_rows: whether the fits are too few to fill the lanes of a vector, and long
            enough for the points of each to do so.
    """

    tree: PyTreeDef
    shapes: tuple[tuple[Shape, DType], ...]
    per_fit: tuple[bool, ...]
    x64: bool
    has_few_long_rows: bool = False

    @classmethod
    def of(
        cls, tree: PyTreeDef, leaves: Sequence[Leaf], per_fit: Sequence[bool]
    ) -> "InputSignature":
        """Return the signature of these leaves, of which only the shapes and dtypes are read."""
        shapes = []
        has_few_long_rows = False
        for leaf, has_rows in zip(leaves, per_fit, strict=True):
            shape = leaf.shape
            if has_rows:
                row_count = shape[0]
                shape = shape[1:]
                if row_count < _FEW_ROWS and math.prod(shape) >= _LONG_ROW:
                    has_few_long_rows = True
            shapes.append((shape, leaf.dtype))

        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        return cls(tree, tuple(shapes), tuple(per_fit), x64, has_few_long_rows)

    @property
    def per_fit_tree(self) -> Inputs:
        """The flags of `per_fit`, as a pytree like the inputs."""
        return self.tree.unflatten(self.per_fit)

    def of_chunk(self, count: int) -> list[jax.ShapeDtypeStruct]:
        """Return the shapes of the inputs of this many fits."""
        return [
            jax.ShapeDtypeStruct((count, *shape) if has_rows else shape, dtype)
            for (shape, dtype), has_rows in zip(self.shapes, self.per_fit, strict=True)
        ]


class Program:
    """A problem for inputs with one signature, and its compiled code.

    Each stage has a kernel. That of the first takes the inputs, and that of a later one takes the
    inputs and then the results so far.

    Attributes:
        is_batch: whether any input has a row for each fit.
        refusal: what the kernel cannot take, once that is known.
        stages: those that the kernels run.
        x64: JAX's setting for a whole solve, which is on if any stage works in float64.
        spare_workspaces: the `KernelWorkspace`s of earlier batches, for the next to reuse.
        compiled: XLA's programs, and whatever else is to be dropped when this is.
    """

    def __init__(self, problem: ResidualProblem, signature: InputSignature) -> None:
        check_feasible(problem)
        self.problem = problem
        self.signature = signature
        self.is_batch = any(signature.per_fit)
        self._input_shapes: Inputs = signature.tree.unflatten(
            jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in signature.shapes
        )
        self.refusal = kernel_objection(problem)
        self.stages = choose_stages(problem, "kernel")
        self.x64 = signature.x64 or any(stage.is_wide for stage in self.stages)

        self.spare_workspaces: list[Any] = []
        self.compiled: dict[Hashable, Any] = {}
        self._kernels: dict[int, Kernel] = {}  # by the number of the stage
        self._lock = threading.RLock()

    @functools.cached_property
    def result_shapes(self) -> Result:
        """The shapes of one fit's result, from the cheapest source that has them."""
        if not self.refusal:
            _, shapes = self._first_stored or self._first_trace
            return shapes

        # No kernel will need a trace of the loop, and a report of the start has the same shapes.
        stage = choose_stages(self.problem)[0]._replace(is_wide=False)

        def report_start(inputs: Inputs) -> Result:
            return self.problem.report(inputs, stage, StageRun(self.problem, stage, inputs).begin())

        return jax.eval_shape(report_start, self._input_shapes)

    @functools.cached_property
    def result_leaves(self) -> list[jax.ShapeDtypeStruct]:
        return jax.tree.leaves(self.result_shapes)

    @functools.cached_property
    def result_tree(self) -> PyTreeDef:
        return jax.tree.structure(self.result_shapes)

    @functools.cached_property
    def status_place(self) -> int:
        """The place of the status among the leaves of the result."""
        return self.result_tree.unflatten(range(len(self.result_leaves))).status

    @functools.cached_property
    def brief_count(self) -> int:
        """How many fits are sure to take so little time that neither threads nor Ctrl-C matter."""
        if self.problem.function.is_on_host:  # where Python sees Ctrl-C
            return 1
        if self.problem.function.has_loops:
            return 0

        size = self.problem.layout.size
        # This is the size of J, with a margin on each side for the rest of the work of a step.
        work = (self.problem.residual_count + 8 * size) * (size + 8)
        count = _BRIEF_WORK // work
        if not self.is_batch and work <= _BRIEF_WORK_ALONE:
            return max(count, 1)
        return count

    @property
    def has_long_rows(self) -> bool:
        """Whether each fit fills the lanes by itself, with its points or with its curves."""
        return self.signature.has_few_long_rows or bool(self.problem.members)

    def kernel(self, number: int) -> Kernel:
        """Return the kernel of the stage with this number, which is compiled at the first call.

        Raises:
            UnsupportedError: if the kernel cannot take the problem. `refusal` then says why.
        """
        with self._lock:
            if self.refusal:
                raise UnsupportedError(self.refusal)
            if number not in self._kernels:
                try:
                    with jax.enable_x64(self.x64), without_bookkeeping(), compiling():
                        self._kernels[number] = self._load_or_compile(number)
                except UnsupportedError as error:
                    self.refusal = str(error)
                    raise
            return self._kernels[number]

    def all_kernels(self) -> list[Kernel]:
        return [self.kernel(number) for number in range(len(self.stages))]

    @functools.cached_property
    def cuda_kernel(self) -> CudaKernel:
        """The first stage as a kernel for CUDA. Reading this may raise `UnsupportedError`."""
        reason = kernel_objection(self.problem)
        if reason:
            raise UnsupportedError(reason)
        with jax.enable_x64(self.x64), without_bookkeeping():
            jaxpr, _ = self._first_trace
            return CudaKernel(jaxpr, self.signature.per_fit)

    def xla_stage(
        self, key: Hashable, function: Callable[..., PyTree], *arguments: PyTree
    ) -> PyTree:
        """Call `function`, which XLA compiles when this key is first asked for."""
        with self._lock, jax.enable_x64(self.x64):
            if key not in self.compiled:
                # The heavy work of a global fit is in the kernels that XLA calls.
                options = options_for_small_fusions() if self.problem.members else {}
                with compiling():
                    self.compiled[key] = jax.jit(function).lower(*arguments).compile(options)
        with jax.enable_x64(self.x64):
            return self.compiled[key](*arguments)

    def _load_or_compile(self, number: int) -> Kernel:
        """Return a stage's kernel from the disk cache; or else compile it, and store it there."""
        stored = self._first_stored if number == 0 else self._load_stored(number)
        if stored:
            image, _ = stored
            return Kernel(image)

        per_fit = list(self.signature.per_fit)
        if number == 0:
            jaxpr, _ = self._first_trace
            gate = None
        else:
            jaxpr, _ = self._trace_stage(number, self.result_shapes)
            # The kernel runs only the rows in which its input at the place `gate` is zero. That
            # input is the earlier status, and zero is UNFINISHED.
            gate = len(per_fit) + self.status_place
            per_fit += [True] * len(self.result_leaves)

        # The size of a number sets how many lanes a vector has. With None, the kernel has one.
        itemsize = None
        if self._has_fit_in_each_lane:
            itemsize = 8 if self.stages[number].is_wide else self.problem.layout.dtype.itemsize
        kernel = Kernel.of(jaxpr, per_fit, gate, itemsize, self._expected_use(number))

        if self._disk_name:
            disk_cache.store(f"{self._disk_name} {number}", (kernel.image, self.result_shapes))
        return kernel

    @property
    def _has_fit_in_each_lane(self) -> bool:
        return self.is_batch and not self.has_long_rows

    def _expected_use(self, number: int) -> Use:
        """Return how much a stage's kernel will run, which decides how well it is optimised.

        Few fits of a batch reach a later stage, and polishing it is a fifth of the first call.
        Unpolished, it costs a usual batch 3% of its time, and one whose fits are all hard 25%.
        """
        if number == 0:
            return Use.HOT if self.is_batch else Use.PLAIN
        return Use.RARE if self._has_fit_in_each_lane else Use.PLAIN

    def _trace_stage(self, number: int, *earlier: Result) -> tuple[ClosedJaxpr, Result]:
        """Return the jaxpr of a stage for one fit, and the shapes of its result.

        A later stage is given the shapes of the `earlier` result.
        """
        run = functools.partial(run_stage, self.problem, self.stages[number])
        # A global fit calls further kernels for its curves, which LLVM can compile meanwhile.
        with drafting_ahead() if self.problem.members else contextlib.nullcontext():
            return jax.make_jaxpr(run, return_shape=True)(self._input_shapes, *earlier)

    @functools.cached_property
    def _first_trace(self) -> tuple[ClosedJaxpr, Result]:
        with jax.enable_x64(self.signature.x64 or self.stages[0].is_wide), without_bookkeeping():
            return self._trace_stage(0)

    @functools.cached_property
    def _disk_name(self) -> str | None:
        """The program's name in the disk cache, or None if it is not to be stored.

        It is the same in every process, so that one which finds it on disk need not even trace.
        """
        # A class of the caller's among the parameters may have changed since it was stored.
        has_custom_class = "CustomNode" in str(self.problem.layout.tree)
        if has_custom_class or not disk_cache.is_on():
            return None
        try:
            return lasting_name((self.problem, self.signature, self.stages, host()))
        except UnsupportedError:
            return None

    def _load_stored(self, number: int) -> tuple[Image, Result] | None:
        """Return the image of a stage's kernel and the shapes of a result, if they are on disk."""
        return disk_cache.load(f"{self._disk_name} {number}") if self._disk_name else None

    @functools.cached_property
    def _first_stored(self) -> tuple[Image, Result] | None:
        return self._load_stored(0)


# A kernel is small, but a program of XLA's takes up to 2,000 of Linux's 65,530 memory maps.
program_for = functools.lru_cache(maxsize=24)(Program)
