"""What one fit is, apart from how it is solved.

A `ResidualProblem` is the static, hashable part, and so the key to compiled code.
`Inputs` are its arrays.

Between float32 and the float64 in which a hard fit is finished.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.bounds import Box
from lmjax.core.linear.base import epsilon
from lmjax.core.loop import Loop
from lmjax.core.losses import Weighting
from lmjax.core.manifolds import Chart
from lmjax.core.named_types import PyTree
from lmjax.core.objective import Objective, Point
from lmjax.core.options import Method
from lmjax.core.state import History, Holding, Penalty, State, System
from lmjax.core.status import is_success
from lmjax.problem.chunking import Chunking
from lmjax.problem.constraints import ConstraintArrays, Constraints, DenseConstraints
from lmjax.problem.layout import Layout, ravel_residual, real_count
from lmjax.problem.outcome import Solution
from lmjax.problem.terms import CostTerm, WithPrior
from lmjax.tracing.graph import Graph
from lmjax.tracing.promotion import FLOAT64, promoted, with_precision
from lmjax.tracing.properties import jointly_linear
from lmjax.tracing.singular_points import guarded

_MAX_WITH_AMPLITUDES = 64  # parameters
_ONE_SIDED_RANK = 5e-7  # some tens of the error of a one-sided difference


class Settings(NamedTuple):
    """The options that are compiled in."""

    method: Method
    history_length: int = 0
    derivative: str | int = "implicit"  # or another name, or a number of unrolled steps
    loss: Any = None  # a `LossKind`; or in `solve`, perhaps a `LossOfEachTerm`


class Consts(NamedTuple):
    """What each trace closed over."""

    function: tuple[Array, ...] = ()
    jacobian: tuple[Array, ...] = ()
    example: tuple[Array, ...] = ()  # the function on one example, for a problem in chunks


class Inputs(NamedTuple):
    start: tuple[Any, ...]  # a leaf for each leaf of the parameters, as in the bounds and `fixed`
    data: PyTree
    limits: Array
    lower: tuple[Any, ...] | None = None
    upper: tuple[Any, ...] | None = None
    fixed: tuple[Any, ...] | None = None
    consts: Consts = Consts()
    schedule: Array | None = None  # λ for each unrolled step
    loss: Any = None  # `LossInputs`, or a tuple with those of each term
    skipped: Array | None = None  # true for a fit that is not wanted
    centre: Array | None = None  # of the chart, for a problem in one
    rules: tuple[ConstraintArrays, ...] = ()  # one for each constraint
    penalty: Penalty | None = None  # with none, the cost leaves the constraints out
    lead: Array | None = None  # as in `Objective`
    holding: Holding | None = None


class Stage(NamedTuple):
    """One run of the loop, with nothing left at "auto"."""

    method: Method
    quick: bool = False  # leaves a fit unfinished at any sign of trouble
    unroll: bool = False  # writes the factorisations out, which is faster across many fits
    by_columns: bool = False  # leaves out of each column of J the terms that it lacks
    by_turns: bool = False  # differentiates in a loop, so that the function is compiled once
    repairs: bool = False  # takes differences where a derivative is not finite
    rescales: bool = False  # moves amplitudes that are far off before anything else
    is_wide: bool = False  # runs a float32 problem in float64
    steps_with_care: bool = False  # is quick, but the later stage would take the very same steps


class Progress(NamedTuple):
    """Where a stage left off."""

    x: Array
    steps: Array
    status: Array
    history: History | None


class Sparsity(Protocol):
    """Where a Jacobian may be other than zero."""

    @property
    def solver(self) -> str: ...

    @property
    def summary(self) -> str: ...

    def system(self, objective: Objective, method: Method) -> System: ...

    def without_callbacks(self) -> "Sparsity": ...


@dataclass(frozen=True)
class ResidualProblem:
    layout: Layout
    function: Graph
    jacobian: Graph | None
    settings: Settings
    chunking: Chunking | None = dataclasses.field(default=None, kw_only=True)
    result_dtype: Any = dataclasses.field(default=None, kw_only=True)  # if not the layout's
    chart: Chart | None = dataclasses.field(default=None, kw_only=True)  # that its points are in
    constraints: tuple[Graph, ...] = dataclasses.field(default=(), kw_only=True)
    sparsity: "Sparsity | None" = dataclasses.field(default=None, kw_only=True)
    repairs: bool = dataclasses.field(default=False, kw_only=True)  # see `with_repairs`

    is_bare: ClassVar[bool] = True  # whether it is the caller's residual and no more, as in `solve`
    is_structured: ClassVar[bool] = False  # whether it brings its own `System`
    takes_last_step: ClassVar[bool] = False  # for a loose cost_tol, where it still gains digits
    pools_arrays: ClassVar[bool] = True  # whether its arrays may be the layers of a network
    has_inner_solve: ClassVar[bool] = False  # a loop in the residual, which derivatives pass by

    @property
    def members(self) -> tuple["ResidualProblem", ...]:
        """The plain problems that a structured one is made of, if it is."""
        return ()

    @property
    def graphs(self) -> tuple[Graph, ...]:
        """Of the caller's functions in the cost."""
        loss = self.settings.loss
        return (self.function, *self.constraints, *(loss.graphs if loss else ()))

    def residual(self, inputs: Inputs, point: Point) -> Array:
        if self.chart:
            point = self._from_chart(inputs, jnp.asarray(point))
        output = self.function(inputs.consts.function, self.layout.unravel(point), inputs.data)
        return ravel_residual(output, self.layout.dtype)

    def terms(self, inputs: Inputs) -> list[CostTerm]:
        """The cost is their sum. The first is that of the data."""
        count = self.data_count
        terms = [CostTerm(count, lambda _, residual: residual[:count], self.weighting(inputs))]
        if count < self.residual_count:
            terms.append(
                CostTerm(self.residual_count - count, lambda _, residual: residual[count:])
            )
        if penalty := inputs.penalty:
            rules = self.rules(inputs)

            def rows(point: Point, _: Array) -> Array:
                return rules.penalty_rows(rules.values(point), penalty.weights, penalty.shifts)

            terms.append(CostTerm(len(rules.lower), rows))
        return terms

    def rules(self, inputs: Inputs) -> DenseConstraints:
        def unravel(point: Point) -> PyTree:
            if self.chart:
                point = self._from_chart(inputs, jnp.asarray(point))
            elif chart := self.layout.chart:
                point = self._holding_poses(inputs, chart, jnp.asarray(point))
            return self.layout.unravel(point)

        return DenseConstraints(self.constraints, inputs.rules, unravel, self.layout.chart)

    def all_rules(self, inputs: Inputs) -> Constraints:
        """A structured problem has those of each of its blocks."""
        return self.rules(inputs)

    def first_point(self, inputs: Inputs) -> Array:
        return self.layout.ravel(inputs.start)

    def for_derivatives(self) -> Self:
        """With true second derivatives, where the steps can do without."""
        return self.with_members(lambda member: member.for_derivatives())

    def in_a_chart(self) -> "ResidualProblem":
        """With points that are coordinates around `inputs.centre`."""
        layout = dataclasses.replace(self.layout, chart=None)
        return dataclasses.replace(self, layout=layout, chart=self.layout.chart)

    def _from_chart(self, inputs: Inputs, coordinates: Array) -> Array:
        assert self.chart and inputs.centre is not None
        return self._holding_poses(inputs, self.chart, self.chart.point(inputs.centre, coordinates))

    def _holding_poses(self, inputs: Inputs, chart: Chart | None, x: Array) -> Array:
        """A fixed pose comes from the start, so that derivatives reach it."""
        if not (chart and inputs.fixed):
            return x
        is_held = self.layout.ravel(inputs.fixed, False, bool) & ~chart.is_flat
        return jnp.where(is_held, self.layout.ravel(inputs.start), x)

    def given_columns(self, inputs: Inputs, x: Array) -> Array:
        """Jᵀ from the caller's Jacobian."""
        assert self.jacobian is not None
        columns = self.jacobian(inputs.consts.jacobian, self.layout.unravel(x), inputs.data)
        return jax.vmap(lambda column: ravel_residual(column, x.dtype))(columns)

    def structured_system(self, inputs: Inputs, method: Method) -> System:
        raise NotImplementedError

    def is_valid(self, inputs: Inputs) -> Array:
        box = self.box(inputs)
        valid = jnp.array(True) if box is None else jnp.all(box.lower <= box.upper)
        for rule in inputs.rules:
            valid &= jnp.all(rule.lower <= rule.upper)
        return valid if inputs.loss is None else valid & self.settings.loss.is_valid(inputs.loss)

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

    def weighting(self, inputs: Inputs) -> Weighting | None:
        """The loss, as a function of the residual and of whether the step is an early one."""
        if self.settings.loss is None or inputs.loss is None:
            return None
        return self.settings.loss.weighting(inputs.loss)

    def amplitudes(self, inputs: Inputs) -> np.ndarray | None:
        """The parameters in which the residual is linear, unless that is all or none of them."""
        shapes = self.layout.shapes
        if self.is_structured or self.layout.chart or self.layout.size > _MAX_WITH_AMPLITUDES:
            return None
        flags = jointly_linear(
            self.function, len(self.function.own) + len(inputs.consts.function), len(shapes)
        )
        return np.repeat(flags, list(map(math.prod, shapes))) if len(set(flags)) == 2 else None

    def with_graphs(self, change: Callable[[Graph], Graph]) -> Self:
        """With this change made to each of the caller's functions."""
        loss = self.settings.loss and self.settings.loss.with_graphs(change)
        return dataclasses.replace(
            self,
            settings=self.settings._replace(loss=loss),
            function=change(self.function),
            constraints=tuple(map(change, self.constraints)),
        )

    def with_members(self, change: Callable[[Any], Any]) -> Self:
        """With this change made to each problem that it is made of."""
        return self

    def in_float64(self) -> Self:
        return dataclasses.replace(
            self.with_graphs(promoted).with_members(ResidualProblem.in_float64),
            layout=dataclasses.replace(self.layout, dtype=FLOAT64),
            result_dtype=self.layout.dtype,
        )

    def guarded(self) -> Self:
        """With derivatives that take 0 × ∞ as zero, in every order and direction."""
        changed = self.with_graphs(guarded).with_members(ResidualProblem.guarded)
        return dataclasses.replace(changed, repairs=False)

    def with_repairs(self) -> Self:
        """For careful steps, which take differences where a derivative is not finite.

        A guard would not do for them: it makes the slope of √p at zero vanish, and p would stay.
        """
        return dataclasses.replace(self, repairs=True)

    def signal(self, inputs: Inputs) -> Array | None:
        """The length of the data in the units of the residual, if they are known."""
        return None

    @property
    def resolution(self) -> float:
        """ε of the results."""
        return float(jnp.finfo(self.result_dtype or self.layout.dtype).eps)

    @property
    def rank_tolerance(self) -> float:
        eps = epsilon(self.layout)
        is_differenced = self.settings.method.jacobian == "finite" or self.function.is_opaque
        accuracy = eps ** (2 / 3) if is_differenced and not self.jacobian else eps
        tolerance = min(8 * min(math.sqrt(self.residual_count), 16) * accuracy, eps**0.5)
        is_one_sided = self.function.is_on_host and not (is_differenced or self.jacobian)
        return max(tolerance, _ONE_SIDED_RANK) if is_one_sided else tolerance

    def first_holding(self, earlier: Any) -> Holding | None:
        """For a problem whose members can fail by themselves. `earlier` is a result, or None."""
        return None

    def reviewed(self, inputs: Inputs, loop: Loop, state: State) -> State:
        """A state that has a `Holding`, after each step."""
        raise NotImplementedError

    def observe(self, inputs: Inputs, state: State) -> None:
        """Sees the state after each step."""

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Any:
        return Solution(
            params=self.layout.unravel(self._holding_poses(inputs, self.layout.chart, state.x)),
            cost=state.model.cost,
            status=state.status,
            success=is_success(state.status),
            steps=state.steps,
            history=state.history,
        )

    def position(self, result: Any) -> Array:
        """The flat parameters of a result."""
        return self.layout.ravel(jax.tree.leaves(result.params))

    def parameter_places(self, result: Any) -> set[int]:
        """Which leaves of a result `with_point` sets."""
        return set(range(len(self.layout.shapes))) if self.is_bare else set()

    def with_point(self, inputs: Inputs, result: Any, x: Array) -> Any:
        """The result with the parameters of another point."""
        params = self.layout.unravel(self._holding_poses(inputs, self.layout.chart, x))
        return dataclasses.replace(result, params=params)

    def progress(self, result: Any) -> Progress:
        return Progress(self.position(result), result.steps, result.status, result.history)

    @property
    def residual_count(self) -> int:
        return real_count(self.function.output)

    @property
    def data_count(self) -> int:
        """The residuals that come before those of a prior."""
        output = self.function.output
        return real_count(output.data) if isinstance(output, WithPrior) else self.residual_count

    @property
    def is_unrolled(self) -> bool:
        return isinstance(self.settings.derivative, int)


_NARROW = np.finfo(np.float32)
_ROUNDINGS = 32


def with_floats(tree: PyTree, dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, with_precision(leaf.dtype, dtype)), tree)


def nearest_narrow(values: Array) -> Array:
    return lax.optimization_barrier(values.astype(np.float32)).astype(FLOAT64)


def best_rounding(loop: Loop, state: State) -> Array:
    """A point that float32 can hold.

    Where large terms cancel, so do a few units in the last place of them all, and some such
    multiple of x rounds far better than x itself.
    """

    system, box = loop.system, loop.box
    is_free = True if box is None else box.has_inside(state.x)

    def consider(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        stretch = jnp.where(is_free, 1 + 0.3 * float(_NARROW.eps) * k.astype(FLOAT64), 1)
        point = nearest_narrow(state.x * stretch if box is None else box.clip(state.x * stretch))
        rise = jnp.sum((point - state.x) * system.multiply(state.model, point - state.x))
        is_better = rise < 0.5 * best[0]
        return jnp.where(is_better, rise, best[0]), jnp.where(is_better, point, best[1])

    first = jnp.full_like(state.model.cost, jnp.inf), nearest_narrow(state.x)
    return lax.fori_loop(0, _ROUNDINGS, consider, first)[1]
