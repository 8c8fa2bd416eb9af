"""Variable projection, for models that are linear in some of their parameters."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import partial_eval

from lmjax.core.linear.dense import coefficients, combined, linear_parts
from lmjax.core.objective import Point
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
from lmjax.problem.refusals import check_compatible
from lmjax.problem.rows import fit_shape
from lmjax.running.checking import faithfully
from lmjax.running.dispatch import solve_many, solve_one
from lmjax.tracing.jax_modes import with_own_settings


@dataclass(frozen=True)
class _Projected(ResidualProblem):
    """A problem in the nonlinear parameters. Its inputs hold the whole fit's as their data."""

    whole: CurveProblem
    linear: tuple[int, ...]

    is_bare = False

    @property
    def residual_count(self) -> int:
        return self.whole.residual_count

    def amplitudes(self, inputs: Inputs) -> None:
        return None

    def with_members(self, change: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, whole=change(self.whole))

    def residual(self, inputs: Inputs, point: Point) -> Array:
        return self._project(inputs, point)[0]

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Solution:
        params = self._merge(state.x, self._project(inputs, state.x)[1])
        return Solution(
            params, state.model.cost, state.status, is_success(state.status), state.steps
        )

    def position(self, result: Solution) -> Array:
        return jnp.stack([value for j, value in enumerate(result.params) if j not in self.linear])

    def columns(
        self, inputs: Inputs, point: Point, values: list[Array]
    ) -> tuple[Array, list[Array]]:
        """The residual at these linear values, and its slope in each of them."""
        return linear_parts(
            lambda values: self.whole.residual(inputs.data, self._merge(point, values)), values
        )

    def _project(self, inputs: Inputs, point: Point) -> tuple[Array, Array]:
        """The residual at the best linear values, and those values.

        Autodiff through this gives the full Jacobian of Golub and Pereyra (1973).
        """
        zeros = [jnp.zeros((), self.layout.dtype)] * len(self.linear)
        offset, columns = self.columns(inputs, point, zeros)
        values = coefficients(columns, -offset)
        return offset + combined(columns, values), values

    def _merge(self, nonlinear: Point, linear: Any) -> list[Array]:
        sources = {True: iter(linear), False: iter(nonlinear)}
        return [next(sources[j in self.linear]) for j in range(len(self.whole.names))]


@with_own_settings
@faithfully
def separable_fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Mapping[str, Any],
    linear: Sequence[str],
    **options: Any,
) -> Fit:
    """`lmjax.fit`, with the linear parameters solved exactly at every step.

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
    if description.levels:  # a global fit projects them by itself
        return fit_described(description)
    pieces = pieces_of(description)
    warn_of_pieces(pieces)
    fits = [_fit_piece(piece.lowered.description, linear) for piece in pieces]
    return whole_fit(description, pieces, fits)


def _fit_piece(description: Description, linear: list[str]) -> Fit:
    plain = lower(_as_plain_squares(description))
    if plain.template.unknown:
        raise ValueError(f"p0 is missing a start for {list(plain.template.unknown)}.")
    prepared, held = plain.prepared(), description.known.held or {}
    whole = prepared.problem
    check_compatible({"separable_fit": True, "a Vector": any(whole.layout.shapes)})
    if not 0 < len(linear) < len(whole.names) or held.keys() & set(linear):
        raise ValueError("linear must name some of the parameters, not all, and no fixed one.")
    projected = lax.stop_gradient(_projected(prepared, linear))
    starts = dict(zip(whole.names, projected.params, strict=True))
    starts = {name: jnp.where(jnp.isnan(value), 0, value) for name, value in starts.items()}
    for name in held:  # so that derivatives still reach a fixed value
        given = jnp.asarray(description.known.starts[name], whole.layout.dtype)
        starts[name] += jnp.broadcast_to(given - lax.stop_gradient(given), prepared.shape)
    result = fit_piece(lower(description.with_starts(starts)))
    return dataclasses.replace(result, steps=result.steps + projected.steps)


def _as_plain_squares(description: Description) -> Description:
    functions, choices, curves, known = description[:4]
    return description._replace(
        functions=functions._replace(loss=None, constraints=None),
        choices=choices._replace(history=False, derivative="implicit"),
        curves=curves._replace(points=curves.points._replace(x_sigma=None)),
        known=known._replace(priors=None, limits=None),
    )


def _projected(prepared: Batch, linear: list[str]) -> Solution:
    whole, data, batch, batching = prepared
    places = tuple(j for j, name in enumerate(whole.names) if name in linear)

    def nonlinear(leaves: Any) -> Any:
        return leaves and tuple(leaf for j, leaf in enumerate(leaves) if j not in places)

    layout = named_layout(((),) * (len(whole.names) - len(places)), whole.layout.dtype)
    problem = _Projected(layout, whole.function, None, whole.settings, whole, places)
    rest = data._replace(start=(), lower=None, upper=None, fixed=None, skipped=None)
    inputs = Inputs(
        start=nonlinear(data.start),
        data=rest,
        limits=data.limits,
        lower=nonlinear(data.lower),
        upper=nonlinear(data.upper),
        fixed=nonlinear(data.fixed),
        skipped=data.skipped,
    )
    if not whole.function.is_on_host:  # of which no trace can tell
        _check_linear(problem, inputs, linear)
    return solve_many(problem, inputs, batching) if batch else solve_one(problem, inputs)


def _check_linear(problem: _Projected, inputs: Inputs, names: list[str]) -> None:
    """The slopes in the linear parameters must not read those parameters."""
    scalar = jax.ShapeDtypeStruct((), problem.layout.dtype)
    single = jax.tree.map(lambda a: jax.ShapeDtypeStruct(fit_shape(a), a.dtype), inputs)
    slopes = jax.make_jaxpr(lambda values, point, one: problem.columns(one, point, values)[1])
    jaxpr = slopes([scalar] * len(names), [scalar] * problem.layout.size, single).jaxpr
    if any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][: len(names)]):
        raise ValueError(
            f"The model is not linear in {names} together. Remove the others from linear."
        )
