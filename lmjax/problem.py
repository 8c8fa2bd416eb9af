"""One solve from start to result, in pieces that a batch can schedule its own way.

A `Problem` is the static, hashable part, and so the key to compiled code. `Inputs` are its
arrays. Every method here describes a single fit.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.chunking import Chunking
from lmjax.core.audit import audit
from lmjax.core.bounds import Box, movable
from lmjax.core.loop import Loop, best_point, is_running
from lmjax.core.losses import Weighted, robust
from lmjax.core.objective import Objective, Point
from lmjax.core.options import Method
from lmjax.core.state import State, System, select
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import Limits
from lmjax.core.systems import ChunkedSystem, DenseSystem, MatrixFreeSystem
from lmjax.layout import Layout, ravel_residual
from lmjax.linear import unrolled
from lmjax.linear.base import PyTree
from lmjax.linear.dense import dense_solver, is_well_conditioned
from lmjax.loss_setup import LossInputs, LossKind
from lmjax.memory import check_dense_fits
from lmjax.solution import Solution
from lmjax.tracing.graph import Graph

_EARLY_STEPS, _QUICK_STEPS = 4, 30
_COLLAPSE = 1e-2  # of diag(JᵀJ), in one step
_MAX_FUSED_GRAM = 4096  # products; without a matrix product, XLA makes the loop one kernel
_MAX_QR_SIZE = 64  # above this, QR costs several times what the Jacobian does


class Inputs(NamedTuple):
    """The first four hold a leaf for each leaf of the parameters."""

    start: tuple[Any, ...]
    lower: tuple[Any, ...] | None
    upper: tuple[Any, ...] | None
    fixed: tuple[Any, ...] | None
    data: PyTree
    # What each trace closed over: the function, its Jacobian, the function on one example.
    consts: tuple[tuple[Array, ...], ...]
    limits: Array
    schedule: Array | None = None  # λ for each unrolled step
    loss: LossInputs | None = None


class Stage(NamedTuple):
    method: Method
    quick: bool  # leaves a fit unfinished at any sign of trouble


@dataclass(frozen=True)
class Problem:
    layout: Layout
    function: Graph
    jacobian: Graph | None
    method: Method
    history_length: int
    derivative: str | int  # "implicit", "gauss_newton" or a number of unrolled steps
    loss: LossKind | None
    chunking: Chunking | None = dataclasses.field(default=None, kw_only=True)
    in_batch: bool = dataclasses.field(default=False, kw_only=True)

    def residual(self, inputs: Inputs, point: Point) -> Array:
        output = self.function(inputs.consts[0], self.layout.unravel(point), inputs.data)
        return ravel_residual(output, self.layout.dtype)

    def given_columns(self, inputs: Inputs, x: Array) -> Array:
        """Jᵀ from the caller's Jacobian."""
        assert self.jacobian is not None
        columns = self.jacobian(inputs.consts[1], self.layout.unravel(x), inputs.data)
        return jax.vmap(lambda column: ravel_residual(column, x.dtype))(columns)

    def is_valid(self, inputs: Inputs) -> Array:
        box = self.box(inputs)
        valid = jnp.array(True) if box is None else jnp.all(box.lower <= box.upper)
        return valid if inputs.loss is None else valid & (inputs.loss.scale > 0)

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Any:
        return Solution(
            params=self.layout.unravel(state.x),
            cost=state.model.cost,
            status=state.status,
            success=is_success(state.status),
            steps=state.steps,
            history=state.history,
        )

    def position(self, result: Any) -> Array:
        """The flat parameters of a result."""
        return self.layout.ravel(jax.tree.leaves(result.params))

    @property
    def residual_count(self) -> int:
        return sum(
            math.prod(leaf.shape) * (2 if jnp.issubdtype(leaf.dtype, jnp.complexfloating) else 1)
            for leaf in jax.tree.leaves(self.function.output)
        )

    @property
    def is_unrolled(self) -> bool:
        return isinstance(self.derivative, int)

    def check(self) -> None:
        """Refuse what cannot work, before it is compiled."""
        solver = self.stages[-1].method.linear_solver
        if solver in ("schur", "direct"):
            raise ValueError(f"linear_solver={solver!r} is for problems of lmjax.sparse.")
        if self.function.is_reverse_only and (solver == "cg" or self.method.jacobian == "forward"):
            raise ValueError(
                "The function has only a reverse rule (custom_vjp), and forward mode was asked "
                "for. Use Method(jacobian='reverse'), with a linear_solver other than 'cg'."
            )
        if solver == "cg" and (self.is_unrolled or "while" in self.function.primitives):
            raise ValueError("linear_solver='cg' cannot be unrolled, nor reverse a while_loop.")
        if self.loss and self.residual_count % self.loss.block:
            raise ValueError(
                f"The loss has blocks of {self.loss.block}, which do not divide the "
                f"{self.residual_count} residuals."
            )
        if solver != "cg":
            rows = self.chunking.size if self.chunking else self.residual_count
            check_dense_fits(rows, self.layout.size, solver, self.layout.dtype.itemsize)

    @functools.cached_property
    def stages(self) -> tuple[Stage, ...]:
        """Easy fits need neither QR nor acceleration, so "auto" tries without them first."""
        method, size = self.method, self.layout.size
        if method.scaling == "auto":
            scaling = "decaying" if size <= unrolled.MAX_SIZE else "pooled"
            method = dataclasses.replace(method, scaling=scaling)
        if method.linear_solver != "auto":
            return (Stage(method, quick=False),)
        if size > unrolled.MAX_SIZE and self.residual_count < size and not self.chunking:
            return (Stage(dataclasses.replace(method, linear_solver="dual"), quick=False),)
        careful = dataclasses.replace(
            method,
            linear_solver="qr" if size <= _MAX_QR_SIZE else "cholesky",
            acceleration=method.acceleration is not False and method.damping != "none",
        )
        if size > unrolled.MAX_SIZE or method.acceleration or method.damping != "nielsen":
            return (Stage(careful, quick=False),)
        quick = dataclasses.replace(method, linear_solver="cholesky", acceleration=False)
        return Stage(quick, quick=True), Stage(careful, quick=False)

    def box(self, inputs: Inputs) -> Box | None:
        if inputs.lower is None and inputs.upper is None and inputs.fixed is None:
            return None
        absent = (None,) * len(inputs.start)
        start = self.layout.ravel(inputs.start)
        fixed = self.layout.ravel(inputs.fixed or absent, False, bool)
        return Box(
            jnp.where(fixed, start, self.layout.ravel(inputs.lower or absent, -jnp.inf)),
            jnp.where(fixed, start, self.layout.ravel(inputs.upper or absent, jnp.inf)),
        )

    def weighting(self, inputs: Inputs) -> Callable[[Array], Weighted] | None:
        if self.loss is None or inputs.loss is None:
            return None
        return functools.partial(
            robust, *self.loss.bind(inputs.loss), is_early=inputs.loss.is_early
        )

    def objective(self, inputs: Inputs) -> Objective:
        given = functools.partial(self.given_columns, inputs) if self.jacobian else None
        residual = functools.partial(self.residual, inputs)
        can_reverse = "while" not in self.function.primitives
        return Objective(
            residual,
            self._jacobian_mode(),
            can_reverse,
            self.box(inputs),
            given,
            self.weighting(inputs),
        )

    def system(self, inputs: Inputs, method: Method) -> System:
        objective = self.objective(inputs)
        if method.linear_solver == "cg":
            return MatrixFreeSystem(objective, method)
        unroll = self.in_batch and self.layout.size <= unrolled.MAX_SIZE
        solver = dense_solver(method.linear_solver, unroll)
        if self.chunking:
            chunk = functools.partial(self.chunking.objective, objective, inputs)
            return ChunkedSystem(chunk, self.chunking.count, solver)
        is_tiny = self.residual_count * self.layout.size**2 <= _MAX_FUSED_GRAM
        separate = unroll or (is_tiny and method.linear_solver == "cholesky")
        return DenseSystem(objective, solver, separate_columns=separate)

    def loop(self, inputs: Inputs, stage: Stage) -> Loop:
        system = self.system(inputs, stage.method)
        groups = tuple(map(math.prod, self.layout.shapes))
        return Loop(system, stage.method, Limits(*inputs.limits), self.box(inputs), groups)

    def begin(self, inputs: Inputs, stage: Stage, earlier: Any = None) -> State:
        """A state at the start, or where the result of an earlier stage left off."""
        x = self.layout.ravel(inputs.start) if earlier is None else self.position(earlier)
        state = self.loop(inputs, stage).begin(x, self.history_length)
        if earlier is not None:
            state = state._replace(
                steps=earlier.steps, status=earlier.status, history=earlier.history
            )
        status = first_that_holds(
            (~self.is_valid(inputs), Status.INVALID_INPUT),
            (~jnp.all(jnp.isfinite(state.x)), Status.NONFINITE_START),
            otherwise=state.status,
        )
        unknown = jnp.full_like(state.model.cost, jnp.nan)
        return state._replace(status=status, model=state.model._replace(cost=unknown))

    def continues(self, stage: Stage, state: State) -> Array:
        return is_running(state) & (state.steps < _QUICK_STEPS if stage.quick else True)

    def advance(self, inputs: Inputs, stage: Stage, state: State) -> State:
        if not stage.quick:
            return self.loop(inputs, stage).advance(state)
        loss = inputs.loss and inputs.loss._replace(is_early=state.steps < _EARLY_STEPS)
        moved = self.loop(inputs._replace(loss=loss), stage).advance(state)
        # A step that collapses a column may be leaving for a plateau: give up before it.
        collapsed = jnp.any(moved.model.diagonal < _COLLAPSE * state.model.diagonal)
        return moved._replace(
            x=jnp.where(collapsed, state.x, moved.x),
            steps=jnp.where(collapsed, state.steps, moved.steps),
            history=select(collapsed, state.history, moved.history),
            status=jnp.where(collapsed, Status.FLAT_JACOBIAN.value, moved.status),
        )

    def finish(self, inputs: Inputs, stage: Stage, state: State) -> Any:
        status = (self._vouch if stage.quick else self.audit)(inputs, state)
        return self.report(inputs, stage, best_point(state._replace(status=status)))

    def run(self, stage: Stage, inputs: Inputs, earlier: Any = None) -> Any:
        state = lax.while_loop(
            functools.partial(self.continues, stage),
            functools.partial(self.advance, inputs, stage),
            self.begin(inputs, stage, earlier),
        )
        return self.finish(inputs, stage, state)

    def solve(self, inputs: Inputs) -> Any:
        result = self.run(self.stages[0], inputs)
        for stage in self.stages[1:]:
            unfinished = result.status == Status.UNFINISHED.value
            go_on = functools.partial(self.run, stage, inputs)
            result = lax.cond(unfinished, go_on, lambda done: done, result)
        return result

    def _jacobian_mode(self) -> str:
        mode, size = self.method.jacobian, self.layout.size
        assert isinstance(mode, str)
        is_small = size <= unrolled.MAX_SIZE
        if self.jacobian:
            return "given"
        if mode == "auto" and self.function.is_opaque:
            return "finite"
        if mode == "auto":
            is_wide = not is_small and self.residual_count < size
            can_reverse = "while" not in self.function.primitives
            reverse = self.function.is_reverse_only or (is_wide and can_reverse)
            mode = "reverse" if reverse else "forward"
        # Each scalar repeats the function, and XLA merges the repeats unless they are loops.
        if mode == "forward" and is_small and not self.function.has_loops:
            return "scalars"
        return mode

    def _vouch(self, inputs: Inputs, state: State) -> Array:
        """The quick stage's verdict where it is beyond doubt, and UNFINISHED elsewhere."""
        is_sound = (
            is_success(state.status)
            & is_well_conditioned(state.model, movable(self.box(inputs), state.x))
            & (state.model.cost >= _smallest_residual(state.x) ** 2)
        )
        is_hopeless = (state.status == Status.NONFINITE_START.value) | ~self.is_valid(inputs)
        return select(is_sound | is_hopeless, state.status, Status.UNFINISHED.value)

    def audit(self, inputs: Inputs, state: State) -> Array:
        """The final status of a finished state."""
        loop = self.loop(inputs, self.stages[-1])
        status = audit(loop, state)
        # When the squares underflow from the start, a cost of zero means nothing.
        smallest = _smallest_residual(state.x)
        is_tiny = jnp.all(jnp.abs(state.x) * jnp.sqrt(state.model.diagonal) < smallest)
        start = self.layout.ravel(inputs.start)
        first = lax.cond(is_tiny, lambda: loop.system.measure(start)[1], lambda: 0 * start[0])
        return first_that_holds(
            ((first > 0) & (first < smallest), Status.NONFINITE_START), otherwise=status
        )


def _smallest_residual(like: Array) -> float:
    """Below this, the square of a residual has no room left to fall."""
    limits = jnp.finfo(like.dtype)
    return math.sqrt(float(limits.tiny) / float(limits.eps))
