"""Variable projection, for models that are linear in some of their parameters.

For any values of the nonlinear parameters, the best linear ones follow from a small least-squares
problem. A `_Projected` problem has only the nonlinear ones as its unknowns, and the residual that
is left then. It is solved first, and an ordinary fit finishes from its answer.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import partial_eval

from lmjax.core.linear.dense import coefficients, linear_combination, linear_parts
from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.core.objective import Point
from lmjax.core.refusals import check_compatible
from lmjax.core.state import State
from lmjax.core.status import is_success
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.description import Description, describe
from lmjax.fitting.lowering.templates import lower
from lmjax.fitting.parameters.model_tracing import named_layout
from lmjax.fitting.planning.pieces import pieces_of
from lmjax.fitting.planning.run import fit_described, fit_piece, warn_of_pieces, whole_fit
from lmjax.fitting.reading.call import call_of
from lmjax.fitting.result import Fit
from lmjax.problem.definition import Inputs, ResidualProblem, Stage
from lmjax.problem.outcome import Solution
from lmjax.problem.rows import fit_shape
from lmjax.running.checking import faithfully
from lmjax.running.dispatch import solve_many, solve_one
from lmjax.tracing.jax_modes import with_own_settings


@dataclass(frozen=True)
class _Projected(ResidualProblem):
    """A problem in the nonlinear parameters. Its inputs hold the whole fit's as their data."""

    whole: CurveProblem
    linear: tuple[int, ...]  # the places of the linear parameters among those of the whole

    is_bare = False  # it is more than the caller's own residual

    @property
    def residual_count(self) -> int:
        return self.whole.residual_count

    def amplitudes(self, inputs: Inputs) -> None:
        """Return None, since the parameters named as linear are no longer among the unknowns."""
        return None

    def with_members(self, change: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, whole=change(self.whole))

    def residual(self, inputs: Inputs, point: Point) -> Array:
        residual, _ = self._project(inputs, point)
        return residual

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Solution:
        """Return a solution with all the parameters of the whole fit, in a list."""
        _, linear_values = self._project(inputs, state.x)
        params = self._merge(state.x, linear_values)
        return Solution(
            params, state.model.cost, state.status, is_success(state.status), state.steps
        )

    def position(self, result: Solution) -> Array:
        """Return the unknowns at which a stage ended, for the next one to go on from."""
        return jnp.stack(_without_places(result.params, self.linear))

    def columns(
        self, inputs: Inputs, point: Point, values: list[Array]
    ) -> tuple[Array, list[Array]]:
        """Return the residual at these linear values, and its slope in each of them."""
        return linear_parts(
            lambda values: self.whole.residual(inputs.data, self._merge(point, values)), values
        )

    def _project(self, inputs: Inputs, point: Point) -> tuple[Array, Array]:
        """Return the residual at the best linear values, and those values.

        Autodiff through this gives the full Jacobian of Golub and Pereyra (1973).
        """
        zeros = [jnp.zeros((), self.layout.dtype)] * len(self.linear)
        offset, columns = self.columns(inputs, point, zeros)
        values = coefficients(columns, -offset)
        return offset + linear_combination(columns, values), values

    def _merge(self, nonlinear: Point, linear: Iterable[Array]) -> list[Array]:
        """Return the two kinds of values in the order of the whole fit."""
        linear_values = iter(linear)
        nonlinear_values = iter(nonlinear)
        places = range(len(self.whole.names))
        return [next(linear_values if i in self.linear else nonlinear_values) for i in places]


def _without_places(values: Iterable[AnyArray], places: tuple[int, ...]) -> tuple[AnyArray, ...]:
    return tuple(value for place, value in enumerate(values) if place not in places)


@with_own_settings
@faithfully
def separable_fit(
    model: Callable[..., Any],
    x: PyTree,
    y: Numbers,
    p0: Mapping[str, Numbers],
    linear: Sequence[str],
    **options: Any,
) -> Fit:
    """Run `lmjax.fit`, with the linear parameters solved exactly at every step.

    An ordinary fit from the projected solution then applies their bounds and all that is not a
    plain sum of squares, and gives the errors and derivatives; `steps` counts both.

    Args:
        model: as for `lmjax.fit`.
        x: as for `lmjax.fit`.
        y: as for `lmjax.fit`.
        p0: as for `lmjax.fit`.
        linear: the names of those parameters. They need no start.
        **options: go to `lmjax.fit`.
    """
    linear = [linear] if isinstance(linear, str) else list(linear)
    description = describe(call_of(model, x, y, dict.fromkeys(linear, 0.0) | dict(p0), options))
    if description.levels:  # a fit with shared parameters projects out the linear ones itself
        return fit_described(description)
    pieces = pieces_of(description)
    warn_of_pieces(pieces)
    fits = [_fit_piece(piece.lowered.description, linear) for piece in pieces]
    return whole_fit(description, pieces, fits)


def _fit_piece(description: Description, linear: list[str]) -> Fit:
    """Solve the projected problem of one piece, and then the whole one from there."""
    plain = lower(_as_plain_squares(description))
    if plain.template.unknown:
        raise ValueError(f"p0 is missing a start for {list(plain.template.unknown)}.")
    prepared = plain.prepared()
    held = description.known.held or {}
    whole = prepared.problem
    check_compatible({"separable_fit": True, "a Vector": any(whole.layout.shapes)})
    if not 0 < len(linear) < len(whole.names) or held.keys() & set(linear):
        raise ValueError("linear must name some of the parameters, not all, and no fixed one.")

    projected = lax.stop_gradient(_solve_projected(prepared, linear))
    starts = dict(zip(whole.names, projected.params, strict=True))
    starts = {name: jnp.where(jnp.isnan(value), 0, value) for name, value in starts.items()}
    for name in held:  # so that derivatives still reach a fixed value
        given = jnp.asarray(description.known.starts[name], whole.layout.dtype)
        starts[name] += jnp.broadcast_to(given - lax.stop_gradient(given), prepared.shape)
    result = fit_piece(lower(description.with_starts(starts)))
    return dataclasses.replace(result, steps=result.steps + projected.steps)


def _as_plain_squares(description: Description) -> Description:
    """Return the call without whatever would make its cost other than a sum of squares of y."""
    curves = description.curves
    return description._replace(
        functions=description.functions._replace(loss=None, constraints=None),
        choices=description.choices._replace(history=False, derivative="implicit"),
        curves=curves._replace(points=curves.points._replace(x_sigma=None)),
        known=description.known._replace(priors=None, limits=None),
    )


def _solve_projected(prepared: Batch, linear: list[str]) -> Solution:
    """Solve for the nonlinear parameters alone, within their bounds."""
    whole = prepared.problem
    given = prepared.inputs
    places = tuple(place for place, name in enumerate(whole.names) if name in linear)

    def nonlinear(by_parameter: tuple[AnyArray, ...] | None) -> AnyArray:
        return by_parameter and _without_places(by_parameter, places)

    layout = named_layout(((),) * (len(whole.names) - len(places)), whole.layout.dtype)
    problem = _Projected(layout, whole.function, None, whole.settings, whole, places)
    inputs = Inputs(
        start=nonlinear(given.start),
        data=given._replace(start=(), lower=None, upper=None, fixed=None, skipped=None),
        limits=given.limits,
        lower=nonlinear(given.lower),
        upper=nonlinear(given.upper),
        fixed=nonlinear(given.fixed),
        skipped=given.skipped,
    )
    if not whole.function.is_on_host:  # a function on the host has no trace to check
        _check_linear(problem, inputs, linear)
    if prepared.shape:
        return solve_many(problem, inputs, prepared.batching)
    return solve_one(problem, inputs)


def _check_linear(problem: _Projected, inputs: Inputs, names: list[str]) -> None:
    """Raise if the slopes in the linear parameters read any of those parameters."""

    def slopes(values: list[Array], point: Point, inputs: Inputs) -> list[Array]:
        _, columns = problem.columns(inputs, point, values)
        return columns

    scalar = jax.ShapeDtypeStruct((), problem.layout.dtype)
    of_one_fit = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(fit_shape(leaf), leaf.dtype), inputs
    )
    shapes = [scalar] * len(names), [scalar] * problem.layout.size, of_one_fit
    jaxpr = jax.make_jaxpr(slopes)(*shapes).jaxpr
    _, is_read = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    if any(is_read[: len(names)]):
        raise ValueError(
            f"The model is not linear in {names} together. Remove the others from linear."
        )
