"""What one fit is, apart from how it is solved.

A fit has two parts. A `ResidualProblem` is static and hashable, and so is the key to compiled code.
`Inputs` are its arrays, which may change from call to call without compiling anything.

`ResidualProblem` itself is the problem of `solve`. Curves, global fits and sparse problems are its
subclasses, and many of its methods are there for them to override.

A hard float32 fit is finished in float64, and is then said to be wide. `in_float64` and
`with_floats` widen a problem and its arrays, and `nearest_narrow` rounds a point back.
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
from lmjax.core.named_types import DType, Numbers, PyTree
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

# What a problem's `report` returns: a `Solution`, or a subclass's own pytree such as a `Fit`.
Result = PyTree

# A value for each leaf of the parameters.
PerLeaf = tuple[Numbers, ...]

# *Amplitudes*, the parameters in which the residual is linear, are not looked for among more
# parameters than this.
_MAX_WITH_AMPLITUDES = 64
# The rank of a Jacobian that comes from one-sided differences has at least this tolerance, which is
# some tens of times their error.
_ONE_SIDED_RANK = 5e-7


class Settings(NamedTuple):
    """The options that are compiled in."""

    method: Method
    history_length: int = 0  # how many entries a `History` has; zero for none
    derivative: str | int = "implicit"  # or another name, or a number of unrolled steps
    loss: Any = None  # a `LossKind`; or in `solve`, perhaps a `LossOfEachTerm`


class Consts(NamedTuple):
    """The arrays that each trace of the caller's functions closed over."""

    function: tuple[Array, ...] = ()  # the residual function or the model
    jacobian: tuple[Array, ...] = ()  # the caller's Jacobian
    example: tuple[Array, ...] = ()  # the function on one example, for a problem in chunks


class Inputs(NamedTuple):
    """The arrays of one fit. In a batch, each leaf that differs from fit to fit is a `Rows`."""

    start: PerLeaf
    data: PyTree  # what the function takes beside the parameters
    limits: Array  # the tolerances and the most steps, as `pack_limits` gives them
    lower: PerLeaf | None = None  # a leaf with no bound is None
    upper: PerLeaf | None = None
    fixed: PerLeaf | None = None  # true where a parameter stays at its start
    consts: Consts = Consts()
    schedule: Array | None = None  # λ for each unrolled step
    loss: Any = None  # `LossInputs`, or a tuple with those of each term
    skipped: Array | None = None  # true for a fit that is not wanted
    centre: Array | None = None  # of the chart, for a problem that is `in_a_chart`
    rules: tuple[ConstraintArrays, ...] = ()  # the limits and the consts of each constraint
    penalty: Penalty | None = None  # with none, the cost leaves the constraints out
    # A step whose linear effect is added to the residual, so that a point near the minimum becomes
    # a true one. See `Objective`.
    lead: Array | None = None
    holding: Holding | None = None  # the curves that a global fit holds or leaves out


class Stage(NamedTuple):
    """One run of the loop, with nothing left at "auto".

    A quick stage takes cheap steps and keeps only the easy fits. A careful one finishes the rest.
    """

    method: Method
    quick: bool = False  # leaves a fit unfinished at any sign of trouble
    unroll: bool = False  # writes the factorisations out, which is faster across many fits
    by_columns: bool = False  # leaves out of each column of J the terms that it lacks
    by_turns: bool = False  # differentiates in a loop, so that the function is compiled once
    repairs: bool = False  # takes differences where a derivative is not finite
    rescales: bool = False  # first moves the linear parameters, if they are far off
    is_wide: bool = False  # runs a float32 problem in float64
    steps_with_care: bool = False  # is quick, but the later stage would take the very same steps


class Progress(NamedTuple):
    """Where a stage left off, which is where the next one begins."""

    x: Array  # the flat parameters
    steps: Array
    status: Array
    history: History | None


class Sparsity(Protocol):
    """The places where a Jacobian may be other than zero, and a way to solve with them."""

    @property
    def solver(self) -> str:
        """The name of the linear solver: "direct" or "cg"."""

    @property
    def summary(self) -> str:
        """A description of the pattern and its solver, for `last_backend`."""

    def system(self, objective: Objective, method: Method) -> System:
        """Return the system that linearises the objective with this pattern."""

    def without_callbacks(self) -> "Sparsity":
        """Return the same pattern with a solver that never calls the host."""


@dataclass(frozen=True)
class ResidualProblem:
    """The static part of a fit: the caller's traced functions, and the options compiled in.

    Attributes:
        layout: how the parameters lie in one flat vector.
        function: the trace of the residual function, or of a curve's model.
        jacobian: the trace of the caller's Jacobian, if one was given.
        settings: the options.
        chunking: how the data are divided, if the system is built a chunk at a time.
        result_dtype: the dtype of the results, if the problem is wide and so has another.
        chart: the chart that its points are coordinates in, after `in_a_chart`.
        constraints: the trace of each constraint's function.
        sparsity: the pattern of the Jacobian, if it is solved as a sparse one.
        repairs: see `with_repairs`.
    """

    layout: Layout
    function: Graph
    jacobian: Graph | None
    settings: Settings
    _: dataclasses.KW_ONLY
    chunking: Chunking | None = None
    result_dtype: DType = None
    chart: Chart | None = None
    constraints: tuple[Graph, ...] = ()
    sparsity: Sparsity | None = None
    repairs: bool = False

    # Whether it is the caller's residual and no more, as in `solve`.
    is_bare: ClassVar[bool] = True
    # Whether it brings its own `System`, from `structured_system`.
    is_structured: ClassVar[bool] = False
    # Whether it tries the step that passed the test of the cost. Under a loose `cost_tol`, that
    # step still gains digits.
    takes_last_step: ClassVar[bool] = False
    # Whether its arrays of parameters may be the layers of a network. The scalars of such an array
    # are *pooled*: they share one scale in the damping.
    pools_arrays: ClassVar[bool] = True
    # Whether working out the residual takes an iteration of lmjax's own. That is dear, as a loop in
    # the caller's function is, though derivatives do not go through its steps.
    has_inner_solve: ClassVar[bool] = False

    # What the problem is like.

    @property
    def members(self) -> tuple["ResidualProblem", ...]:
        """The plain problems that a structured one is made of, such as a global fit's curves."""
        return ()

    @property
    def graphs(self) -> tuple[Graph, ...]:
        """The traces of all the caller's functions that enter the cost."""
        loss = self.settings.loss
        loss_graphs = loss.graphs if loss else ()
        return (self.function, *self.constraints, *loss_graphs)

    @property
    def residual_count(self) -> int:
        """The number of real residuals."""
        return real_count(self.function.output)

    @property
    def data_count(self) -> int:
        """The number of residuals that come before those of a prior."""
        output = self.function.output
        return real_count(output.data) if isinstance(output, WithPrior) else self.residual_count

    @property
    def is_unrolled(self) -> bool:
        """Whether it takes a fixed number of steps, and is differentiated through them."""
        return isinstance(self.settings.derivative, int)

    @property
    def resolution(self) -> float:
        """The ε of the results, which is float32's even while the problem is wide."""
        return float(jnp.finfo(self.result_dtype or self.layout.dtype).eps)

    @property
    def rank_tolerance(self) -> float:
        """The relative size below which a direction of J does not count towards its rank.

        For N residuals, and entries of J with the relative accuracy a, it is

            min(8 min(√N, 16) a, √ε).

        Exact derivatives have a = ε, and central differences a = ε^(2/3). A function on the host
        has one-sided differences, and gets at least `_ONE_SIDED_RANK`.
        """
        eps = epsilon(self.layout)
        is_differenced = self.settings.method.jacobian == "finite" or self.function.is_opaque
        accuracy = eps ** (2 / 3) if is_differenced and not self.jacobian else eps
        tolerance = min(8 * min(math.sqrt(self.residual_count), 16) * accuracy, eps**0.5)

        is_one_sided = self.function.is_on_host and not (is_differenced or self.jacobian)
        return max(tolerance, _ONE_SIDED_RANK) if is_one_sided else tolerance

    def amplitudes(self, inputs: Inputs) -> np.ndarray | None:
        """Mark the parameters in which the residual is linear, unless that is all or none."""
        if self.is_structured or self.layout.chart or self.layout.size > _MAX_WITH_AMPLITUDES:
            return None

        # Among the inputs of the trace, the parameters come after the constants.
        shapes = self.layout.shapes
        const_count = len(self.function.fixed_consts) + len(inputs.consts.function)
        is_linear = jointly_linear(self.function, const_count, len(shapes))
        if all(is_linear) or not any(is_linear):
            return None
        return np.repeat(is_linear, list(map(math.prod, shapes)))

    def signal(self, inputs: Inputs) -> Array | None:
        """Return the length of the data in the units of the residual, if the data are known."""
        return None

    def is_valid(self, inputs: Inputs) -> Array:
        """Return whether all bounds and limits are in order, and a loss's scale is positive."""
        box = self.box(inputs)
        valid = jnp.array(True) if box is None else jnp.all(box.lower <= box.upper)
        for constraint in inputs.rules:
            valid &= jnp.all(constraint.lower <= constraint.upper)
        if inputs.loss is not None:
            valid &= self.settings.loss.is_valid(inputs.loss)
        return valid

    # The cost.

    def residual(self, inputs: Inputs, point: Point) -> Array:
        """Return the residual at a flat point, as one real vector."""
        if self.chart:
            point = self._from_chart(inputs, jnp.asarray(point))
        output = self.function(inputs.consts.function, self.layout.unravel(point), inputs.data)
        return ravel_residual(output, self.layout.dtype)

    def terms(self, inputs: Inputs) -> list[CostTerm]:
        """Return the terms whose sum is the cost: the data's, then any prior's and any penalty."""
        data_count = self.data_count
        loss = self.weighting(inputs)
        terms = [CostTerm(data_count, lambda _, residual: residual[:data_count], loss)]
        if data_count < self.residual_count:
            prior_count = self.residual_count - data_count
            terms.append(CostTerm(prior_count, lambda _, residual: residual[data_count:]))
        if inputs.penalty:
            terms.append(_penalty_term(self.rules(inputs), inputs.penalty))
        return terms

    def weighting(self, inputs: Inputs) -> Weighting | None:
        """Return the loss of the data's rows, or None for half the sum of their squares."""
        if self.settings.loss is None or inputs.loss is None:
            return None
        return self.settings.loss.weighting(inputs.loss)

    def given_columns(self, inputs: Inputs, x: Array) -> Array:
        """Return Jᵀ from the caller's Jacobian."""
        assert self.jacobian is not None
        columns = self.jacobian(inputs.consts.jacobian, self.layout.unravel(x), inputs.data)
        return jax.vmap(lambda column: ravel_residual(column, x.dtype))(columns)

    def structured_system(self, inputs: Inputs, method: Method) -> System:
        """Return the system of a problem that `is_structured`."""
        raise NotImplementedError

    # Where the parameters may go.

    def first_point(self, inputs: Inputs) -> Array:
        """Return the flat point at which the first stage begins."""
        return self.layout.ravel(inputs.start)

    def box(self, inputs: Inputs) -> Box | None:
        """Return the flat bounds, if there are any. Both of a fixed parameter's are its start."""
        if inputs.lower is None and inputs.upper is None and inputs.fixed is None:
            return None
        absent = (None,) * len(inputs.start)
        start = self.layout.ravel(inputs.start)
        is_fixed = self.layout.ravel(inputs.fixed or absent, default=False, dtype=bool)
        lower = self.layout.ravel(inputs.lower or absent, default=-jnp.inf)
        upper = self.layout.ravel(inputs.upper or absent, default=jnp.inf)
        return Box(jnp.where(is_fixed, start, lower), jnp.where(is_fixed, start, upper))

    def rules(self, inputs: Inputs) -> DenseConstraints:
        """Return the constraints of a plain problem, as functions of its flat point."""

        def unravel(point: Point) -> PyTree:
            if self.chart:
                point = self._from_chart(inputs, jnp.asarray(point))
            elif self.layout.chart:
                point = self._with_fixed_poses(inputs, self.layout.chart, jnp.asarray(point))
            return self.layout.unravel(point)

        return DenseConstraints(self.constraints, inputs.rules, unravel, self.layout.chart)

    def all_constraints(self, inputs: Inputs) -> Constraints:
        """Return the constraints of any problem. A structured one has those of all its blocks."""
        return self.rules(inputs)

    def _from_chart(self, inputs: Inputs, coordinates: Array) -> Array:
        """Return the flat parameters that have these coordinates around `inputs.centre`."""
        assert self.chart and inputs.centre is not None
        point = self.chart.point(inputs.centre, coordinates)
        return self._with_fixed_poses(inputs, self.chart, point)

    def _with_fixed_poses(self, inputs: Inputs, chart: Chart | None, x: Array) -> Array:
        """Return x with each fixed pose taken from the start, so that derivatives reach that."""
        if not (chart and inputs.fixed):
            return x
        is_fixed_pose = self.layout.ravel(inputs.fixed, default=False, dtype=bool) & ~chart.is_flat
        return jnp.where(is_fixed_pose, self.layout.ravel(inputs.start), x)

    # Other forms of the same problem.

    def with_graphs(self, change: Callable[[Graph], Graph]) -> Self:
        """Return the problem with a change made to the trace of each function in the cost."""
        loss = self.settings.loss
        if loss:
            loss = loss.with_graphs(change)
        return dataclasses.replace(
            self,
            settings=self.settings._replace(loss=loss),
            function=change(self.function),
            constraints=tuple(map(change, self.constraints)),
        )

    def with_members(self, change: Callable[[Any], Any]) -> Self:
        """Return the problem with a change made to each problem that it is made of."""
        return self

    def in_a_chart(self) -> "ResidualProblem":
        """Return a problem with poses as a plain one, in coordinates around `inputs.centre`."""
        layout = dataclasses.replace(self.layout, chart=None)
        return dataclasses.replace(self, layout=layout, chart=self.layout.chart)

    def in_float64(self) -> Self:
        """Return the wide form, which computes in float64 and keeps the dtype of its results."""
        return dataclasses.replace(
            self.with_graphs(promoted).with_members(ResidualProblem.in_float64),
            layout=dataclasses.replace(self.layout, dtype=FLOAT64),
            result_dtype=self.layout.dtype,
        )

    def for_derivatives(self) -> Self:
        """Return the form with true second derivatives, which the steps can do without."""
        return self.with_members(lambda member: member.for_derivatives())

    def guarded(self) -> Self:
        """Return the form whose derivatives take 0 × ∞ as zero, in every order and direction."""
        changed = self.with_graphs(guarded).with_members(ResidualProblem.guarded)
        return dataclasses.replace(changed, repairs=False)

    def with_repairs(self) -> Self:
        """Return the form that takes differences where a derivative is not finite.

        The careful steps use it. `guarded` would not do for them: it makes the slope of √p at zero
        vanish, and p would stay there.
        """
        return dataclasses.replace(self, repairs=True)

    # What a subclass may do while a stage runs.

    def first_holding(self, earlier: Result | None) -> Holding | None:
        """Return the `Holding` that a careful stage begins with, if members can fail separately.

        `earlier` is the result of the stage before, if there was one.
        """
        return None

    def review_holding(self, inputs: Inputs, loop: Loop, state: State) -> State:
        """Return the state to go on from, after each step of a state that has a `Holding`."""
        raise NotImplementedError

    def observe(self, inputs: Inputs, state: State) -> None:
        """See the state after each step, as a progress bar must."""

    # The result.

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Result:
        """Return the result of a stage that ended in this state."""
        return Solution(
            params=self._params_at(inputs, state.x),
            cost=state.model.cost,
            status=state.status,
            success=is_success(state.status),
            steps=state.steps,
            history=state.history,
        )

    def position(self, result: Result) -> Array:
        """Return the flat parameters of a result."""
        return self.layout.ravel(jax.tree.leaves(result.params))

    def progress(self, result: Result) -> Progress:
        """Return what a later stage needs of a result."""
        return Progress(
            x=self.position(result),
            steps=result.steps,
            status=result.status,
            history=result.history,
        )

    def with_point(self, inputs: Inputs, result: Result, x: Array) -> Result:
        """Return the result with the parameters of another point, and all else as it was."""
        return dataclasses.replace(result, params=self._params_at(inputs, x))

    def parameter_places(self, result: Result) -> set[int]:
        """Return the indices of the leaves of a result that `with_point` sets."""
        return set(range(len(self.layout.shapes))) if self.is_bare else set()

    def _params_at(self, inputs: Inputs, x: Array) -> PyTree:
        return self.layout.unravel(self._with_fixed_poses(inputs, self.layout.chart, x))


def _penalty_term(constraints: Constraints, penalty: Penalty) -> CostTerm:
    """Return the term of the augmented Lagrangian, which has a row for each constraint."""

    def rows(point: Point, _: Array) -> Array:
        return constraints.penalty_rows(constraints.values(point), penalty.weights, penalty.shifts)

    return CostTerm(len(constraints.lower), rows)


def with_floats(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Return the pytree with its real and complex leaves in the precision of a real dtype."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, with_precision(leaf.dtype, dtype)), tree)


def nearest_narrow(values: Array) -> Array:
    """Return the nearest values that float32 can hold, as float64.

    The barrier keeps a compiler from cancelling the two conversions.
    """
    return lax.optimization_barrier(values.astype(np.float32)).astype(FLOAT64)
