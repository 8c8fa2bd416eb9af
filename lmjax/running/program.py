"""A problem for inputs of given shapes, with the kernels that were compiled for it."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from lmjax.kernel import disk_cache
from lmjax.kernel.compiled import Image, Kernel, without_bookkeeping
from lmjax.kernel.cuda.launch import CudaKernel
from lmjax.kernel.jobs import compiling
from lmjax.kernel.machine import Use, host
from lmjax.kernel.nodes import UnsupportedError
from lmjax.kernel.row_map import drafting_ahead
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.planning import choose_stages, objection
from lmjax.problem.stage_run import StageRun, run_stage
from lmjax.tracing.jax_versions import options_for_small_fusions
from lmjax.tracing.sameness.digest import lasting_name

_FEW, _LONG = 16, 2048  # rows, and values in each
_BRIEF_WORK = 2**16  # values of the Jacobian
_BRIEF_ALONE = 2**21  # a lone fit has no use for threads, and such a step takes a millisecond


class InputSignature(NamedTuple):
    """Of the flattened inputs. With no leaf `per_fit`, it is a lone fit."""

    tree: Any
    shapes: tuple[tuple[tuple[int, ...], Any], ...]  # and dtypes, as one fit sees them
    per_fit: tuple[bool, ...]
    x64: bool
    is_few: bool = False  # long rows, too few to fill the lanes, which their points then do

    @classmethod
    def of(cls, tree: Any, leaves: Sequence[Any], per_fit: Sequence[bool]) -> "InputSignature":
        pairs = list(zip(leaves, per_fit, strict=True))
        shapes = tuple([(leaf.shape[flag:], leaf.dtype) for leaf, flag in pairs])
        rows = [leaf.shape for leaf, flag in pairs if flag and leaf.shape[0] < _FEW]
        is_few = any(math.prod(shape[1:]) >= _LONG for shape in rows)
        return cls(tree, shapes, tuple(per_fit), jax.config.jax_enable_x64, is_few)  # type: ignore[attr-defined]

    def of_chunk(self, count: int) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the inputs of this many fits."""
        return [
            jax.ShapeDtypeStruct((count, *shape) if flag else shape, dtype)
            for (shape, dtype), flag in zip(self.shapes, self.per_fit, strict=True)
        ]


class Program:
    """A later stage's kernel takes the inputs and then the results so far."""

    def __init__(self, problem: ResidualProblem, signature: InputSignature) -> None:
        check_feasible(problem)
        self.problem, self.signature = problem, signature
        self.is_batch = any(signature.per_fit)
        self.single: Inputs = signature.tree.unflatten(
            jax.ShapeDtypeStruct(*s) for s in signature.shapes
        )
        self.refusal = objection(problem)  # what the kernel cannot take, once that is known
        self.stages = choose_stages(problem, "kernel")
        self.x64 = signature.x64 or any(stage.is_wide for stage in self.stages)  # for whole solves
        self.spare_workspaces: list[Any] = []
        self.compiled: dict[Any, Any] = {}  # XLA's programs, which go when this does
        self._kernels: dict[int, Kernel] = {}
        self._lock = threading.RLock()

    @functools.cached_property
    def _first_trace(self) -> tuple[Any, Any]:
        run = functools.partial(run_stage, self.problem, self.stages[0])
        with jax.enable_x64(self.signature.x64 or self.stages[0].is_wide), without_bookkeeping():
            return self._traced(run, self.single)

    def _traced(self, run: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
        """A stage's jaxpr, and the shapes of its result."""
        with drafting_ahead() if self.problem.members else contextlib.nullcontext():
            return jax.make_jaxpr(run, return_shape=True)(*arguments)

    @functools.cached_property
    def result(self) -> Any:
        """The shapes of one fit's."""
        if not self.refusal:
            return (self._first_stored or self._first_trace)[1]
        stage = choose_stages(self.problem)[0]._replace(is_wide=False)

        def unsolved(one: Inputs) -> Any:
            return self.problem.report(one, stage, StageRun(self.problem, stage, one).begin())

        return jax.eval_shape(unsolved, self.single)

    @functools.cached_property
    def result_leaves(self) -> list[Any]:
        return jax.tree.leaves(self.result)

    @functools.cached_property
    def result_tree(self) -> Any:
        return jax.tree.structure(self.result)

    @functools.cached_property
    def status_place(self) -> int:
        return self.result_tree.unflatten(range(len(self.result_leaves))).status

    @functools.cached_property
    def brief_count(self) -> int:
        """How many fits are sure to take so little time that neither threads nor Ctrl-C matter."""
        size = self.problem.layout.size
        work = (self.problem.residual_count + 8 * size) * (size + 8)
        if self.problem.function.is_on_host:  # where Python sees Ctrl-C
            return 1
        if self.problem.function.has_loops:
            return 0
        return max(_BRIEF_WORK // work, not self.is_batch and work <= _BRIEF_ALONE)

    def kernel(self, number: int) -> Kernel:
        """A stage's, compiled when it is first asked for. Raises `UnsupportedError`."""
        with self._lock:
            if self.refusal:
                raise UnsupportedError(self.refusal)
            if number not in self._kernels:
                try:
                    with jax.enable_x64(self.x64), without_bookkeeping(), compiling():
                        self._kernels[number] = self._compile(number)
                except UnsupportedError as error:
                    self.refusal = str(error)
                    raise
            return self._kernels[number]

    def all_kernels(self) -> list[Kernel]:
        return list(map(self.kernel, range(len(self.stages))))

    @functools.cached_property
    def cuda_kernel(self) -> CudaKernel:
        """The first stage's. Raises `UnsupportedError`."""
        if reason := objection(self.problem):
            raise UnsupportedError(reason)
        with jax.enable_x64(self.x64), without_bookkeeping():
            return CudaKernel(self._first_trace[0], self.signature.per_fit)

    def xla_stage(self, key: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function`, which XLA compiles when this key is first asked for."""
        with self._lock, jax.enable_x64(self.x64):
            if key not in self.compiled:
                # The heavy work of a global fit is in the kernels that XLA calls.
                options = options_for_small_fusions() if self.problem.members else {}
                with compiling():
                    self.compiled[key] = jax.jit(function).lower(*arguments).compile(options)
        with jax.enable_x64(self.x64):
            return self.compiled[key](*arguments)

    @functools.cached_property
    def _name(self) -> str | None:
        """The same in every process, so that one which finds it on disk need not even trace."""
        is_plain = "CustomNode" not in str(self.problem.layout.tree)  # a class may have changed
        if not (is_plain and disk_cache.is_on()):
            return None
        try:
            return lasting_name((self.problem, self.signature, self.stages, host()))
        except UnsupportedError:
            return None

    def _stored(self, number: int) -> tuple[Image, Any] | None:
        """A stage's kernel, and the shapes of a result."""
        return disk_cache.load(f"{self._name} {number}") if self._name else None

    @functools.cached_property
    def _first_stored(self) -> tuple[Image, Any] | None:
        return self._stored(0)

    @property
    def has_long_rows(self) -> bool:
        """Whether each fit fills the lanes by itself, with its points or with its curves."""
        return self.signature.is_few or bool(self.problem.members)

    @property
    def _has_lanes(self) -> bool:
        return self.is_batch and not self.has_long_rows

    def _use_of(self, number: int) -> Use:
        """Few fits of a batch reach a later stage, and polishing it is a fifth of the first call.

        Unpolished, it costs a usual batch 3% of its time, and one whose fits are all hard 25%.
        """
        if number == 0:
            return Use.HOT if self.is_batch else Use.PLAIN
        return Use.RARE if self._has_lanes else Use.PLAIN

    def _compile(self, number: int) -> Kernel:
        if stored := self._stored(number) if number else self._first_stored:
            return Kernel(stored[0])
        per_fit, gate = list(self.signature.per_fit), None
        if not number:
            closed = self._first_trace[0]
        else:
            run = functools.partial(run_stage, self.problem, self.stages[number])
            closed = self._traced(run, self.single, self.result)[0]
            gate = len(per_fit) + self.status_place  # a status of zero is UNFINISHED
            per_fit += [True] * len(self.result_leaves)
        itemsize = 8 if self.stages[number].is_wide else self.problem.layout.dtype.itemsize
        kernel = Kernel.of(
            closed, per_fit, gate, itemsize if self._has_lanes else None, self._use_of(number)
        )
        if self._name:
            disk_cache.store(f"{self._name} {number}", (kernel.image, self.result))
        return kernel


# A kernel is small, but a program of XLA's takes up to 2,000 of Linux's 65,530 memory maps.
program_for = functools.lru_cache(maxsize=24)(Program)
