"""A `Fit` together with the problem that it came from.

Between the points as they were fitted, in padded pieces, and as the caller gave them.

The caller's functions as they were fitted, for an `Analysis` that is asked about them later.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.named_types import Numbers, PyTree
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.description import Functions, describe
from lmjax.fitting.lowering.templates import lower
from lmjax.fitting.noise import kinds
from lmjax.fitting.planning.pieces import Piece, merged, pieces_of
from lmjax.fitting.planning.run import check_answers, linked_pieces
from lmjax.fitting.reading.call import Argument, Model, call_of
from lmjax.fitting.reading.points import Curves, Points, YForm
from lmjax.fitting.reading.several import Variants, variant_number, without_lacking
from lmjax.fitting.result import Fit, Mark, flat, units, with_labels
from lmjax.fitting.sharing.families import Linked, by_owner
from lmjax.inputs import arrays
from lmjax.problem.definition import Inputs
from lmjax.problem.planning import choose_objective
from lmjax.problem.refusals import LIKELIHOOD, ROBUST_LOSS
from lmjax.running.checking import faithfully
from lmjax.tracing.numpy_calls import name_of
from lmjax.tracing.sameness.snapshot import snapshot
from lmjax.tracing.trace import UserFunction

_SAME_SUM = 1e-3  # between two costs, or two sums over the points
_SAME_LIMITS = 1e-2
_ROUNDINGS = 100  # of the model's values, which a cost may owe to the order of operations
_CORRELATED = 0.99  # parameters that cancel like this leave a cost that is mostly rounding
_ADVICE = "Pass the keywords that fit was given: {}. lmjax.Analysis keeps them."


class SolvedPiece(NamedTuple):
    """One piece of the call, started at its solution."""

    fit: Fit
    prepared: Batch
    number: int = 0
    leeway: np.ndarray | None = None  # within which other limits than the fit's make no difference

    def check_reach(self, points: Array | None) -> None:
        """Of the points, beside the solution, that an answer rests on: a table for each fit."""
        if self.leeway is None or arrays.is_traced(points):
            return
        x, unit = self.prepared.map(_point_and_units, _errors(self.fit, self.prepared))
        x, unit = x[..., None, :], unit[..., None, :]
        moves = jnp.nan_to_num(jnp.abs((x if points is None else points) - x) / unit, posinf=np.inf)
        if np.any(moves.max((-1, -2)) + _SAME_LIMITS >= self.leeway):
            raise ValueError(
                "The limits given are not this fit's, and are near enough to change the answer. "
                + _ADVICE.format("bounds, constraints")
            )


class Fitted(NamedTuple):
    pieces: list[Piece]
    parts: list[SolvedPiece]

    def linked(self) -> Linked:
        """For a global fit."""
        if not self.parts[0].prepared.shape:
            raise ValueError("One curve of a global fit cannot be refitted alone. Ask the whole.")
        return linked_pieces(self.pieces, [part.prepared for part in self.parts])

    def curves_of(self, part: SolvedPiece) -> np.ndarray:
        """The places of its curves in the call, with the axes of its batch."""
        curves, shape = self.pieces[part.number].curves, part.prepared.shape
        return np.arange(math.prod(shape)).reshape(shape) if curves is None else curves

    def family_totals(self, values: Numbers, value_axes: int = 0) -> Numbers:
        """For each curve, the sum over those that a global fit links it with, itself included.

        `values` has the batch axes, and then this many of its own.
        """
        if not self.parts[0].fit.shared:
            return values
        families = self.linked().family_numbers()
        rows = values.reshape(len(families), *values.shape[values.ndim - value_axes :])
        totals = by_owner("add", rows, families, families.max() + 1, 0)
        return totals[families].reshape(values.shape)

    def features(self) -> dict[str, object]:
        """As the table of refusals names them."""
        fit, (problem, inputs, *_) = self.parts[0][:2]
        return {
            "shared": fit.shared,
            "constraints": problem.constraints,
            "x_sigma": inputs.data.x_sigma,
            "data_covariance": inputs.data.whitener is not None,
            ROBUST_LOSS: inputs.loss,
            LIKELIHOOD: problem.noise.kind == kinds.DENSITY,
        }

    def without_lacking(self, by_name: dict[str, PyTree]) -> dict[str, PyTree]:
        """With NaN for a parameter that a curve's own model does not have."""
        model, part = self.pieces[0].lowered.description.functions.model, self.parts[0]
        return without_lacking(model, part.fit, by_name) if part.prepared.shape else by_name

    def each(self, function: Callable[[SolvedPiece], PyTree]) -> PyTree:
        found = merged(self.pieces, list(map(function, self.parts)))
        # A function on the host must be alive, and its exception raised, while it is called.
        is_on_host = self.pieces[0].lowered.template.is_on_host
        return jax.block_until_ready(found) if is_on_host else found


@faithfully
def revisit(
    fit: Fit, model: Model, x: Argument, y: Argument, keywords: Mapping[str, Any]
) -> Fitted:
    """Refused if the arguments are not those of the fit, in a way that matters."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of lmjax.fit, not {type(fit).__name__}.")
    call = call_of(model, x, y, fit, {"absolute_sigma": fit.known_noise, **keywords})
    pieces, parts = pieces_of(describe(call)), []
    batch = pieces[0].groups.batch if pieces[0].groups else pieces[0].lowered.template.batch
    if batch != fit.cost.shape:
        raise ValueError(f"y holds a batch {batch}, but fit holds {fit.cost.shape}.")
    if set(fit.shared) != set(pieces[0].lowered.description.choices.shared):
        raise ValueError(f"This fit shares {list(fit.shared)}. " + _ADVICE.format("shared"))
    for number, piece in enumerate(pieces):
        own = _share_of(with_labels(fit, None), piece)
        part = SolvedPiece(own, piece.lowered.prepared().with_scale(own.loss_scale), number)
        check_answers(piece.lowered, part.fit)
        parts.append(_checked(part))
    return Fitted(pieces, parts)


def _share_of(fit: Fit, piece: Piece) -> Fit:
    if piece.groups is None:
        return fit
    count, rank = math.prod(piece.groups.batch), len(piece.groups.batch)
    bare = dataclasses.replace(fit, history=None)
    return jax.tree.map(lambda a: a.reshape(count, *a.shape[rank:])[piece.curves], bare)


def _errors(fit: Fit, prepared: Batch) -> tuple[Any, ...] | None:
    return None if fit.covariance is None else prepared.by_name(fit.stderr)


def _checked(part: SolvedPiece) -> SolvedPiece:
    fit, prepared = part[:2]
    if any(map(arrays.is_traced, jax.tree.leaves(fit))):
        return part
    found = prepared.map(_measure, _errors(fit, prepared))
    if not arrays.is_in_memory(found[0]):
        return part
    (cost, size, free, marks), fit = jax.device_get((found, fit))
    own = np.full_like(marks, np.nan) if fit._fingerprint is None else fit._fingerprint
    with np.errstate(all="ignore"):
        gaps, scale = np.abs(marks - own), np.abs(own)
        margin = _SAME_SUM * (np.abs(cost) + (fit._of_noise is not None) * fit.dof)
        margin += (_ROUNDINGS * np.finfo(cost.dtype).eps * size) ** 2
        has_other_cost = _beyond_rounding(fit, ~(np.abs(cost - fit.cost) <= margin))
    has_other_free = (fit.rank > free) | ((_varied_count(fit) < free) & (cost != 0))
    has_other_free &= not prepared.problem.constraints  # they may hold a parameter too
    if fit.shared:  # its rank is that of the whole, and its curves have shares of its priors
        has_other_free, has_other_cost = False, has_other_cost & (not prepared.inputs.data.priors)
    has_other_points = gaps[..., Mark.POINTS] > _SAME_SUM * scale[..., Mark.POINTS]
    if np.any(fit.success & (has_other_cost | has_other_free | has_other_points)):
        raise ValueError(
            "The model and data do not reproduce this fit. "
            + _ADVICE.format(
                "sigma, mask, loss, bounds, constraints, fixed, x_sigma, priors, given"
            )
        )
    leeway = np.minimum(marks, own)[..., Mark.LEEWAY]
    if fit.shared:
        return part
    differs = gaps[..., Mark.LIMITS] > _SAME_LIMITS
    differs = fit.success & (differs | (gaps[..., Mark.LEEWAY] > _SAME_LIMITS * (1 + leeway)))
    return part._replace(leeway=np.where(differs, leeway, np.nan)) if differs.any() else part


def _beyond_rounding(fit: Fit, differs: np.ndarray) -> np.ndarray:
    """The cost of a degenerate fit cannot be had again, and says nothing of the keywords."""
    if fit.covariance is None:
        return differs & (2 * np.sum(differs & fit.success) > np.sum(fit.success))
    values, errors = (np.asarray(flat(fit, by_name)) for by_name in (fit.params, fit.stderr))
    correlations = np.abs(fit.covariance) / errors[..., None] / errors[..., None, :]
    cancels = np.sum(correlations > _CORRELATED, axis=-1) > 1
    return differs & ~np.any(~np.isfinite(errors) | (errors > np.abs(values)) & cancels, axis=-1)


def _point_and_units(problem: CurveProblem, inputs: Inputs, errors: Any) -> tuple[Array, Array]:
    x = problem.layout.ravel(inputs.start)
    return x, units(problem, x, errors)


def _measure(problem: CurveProblem, inputs: Inputs, errors: Any) -> tuple[Array, ...]:
    """The cost, the size of the weighted model, how many parameters are free, and the marks."""
    x = problem.layout.ravel(inputs.start)
    no_data = inputs._replace(data=inputs.data._replace(y=jnp.zeros_like(inputs.data.y)))
    return (
        problem.reported_cost(inputs.data, choose_objective(problem, inputs).measure(x)[0]),
        jnp.linalg.norm(problem.residual(no_data, x)) * (problem.of_noise is None),
        jnp.sum(movable(problem.box(inputs), x)),
        problem.fingerprint(inputs, x, errors),
    )


def _varied_count(fit: Fit) -> np.ndarray | float:
    if fit.covariance is None:
        return np.inf
    return np.sum(np.diagonal(fit.covariance, axis1=-2, axis2=-1) != 0, axis=-1)


def like_y(
    curves: Curves, whole: Fitted, found: Sequence[Numbers], place: int | None, gap: Any
) -> Any:
    """A value for each point of each piece, in the form of y, or of the curve at this place."""
    shape = curves.points.y.shape
    values, form = _in_order(whole, found, shape, gap), curves.y_form
    form = form or YForm(shape, tuple(range(len(shape))))
    if curves.points.present is not None:
        xp = arrays.library_of(values)
        values = xp.where(xp.asarray(curves.points.present), values, gap)
    if place is None:
        return form.holding(values)
    if curves.groups:
        rows = curves.groups.points_of(place)
        return form.of_rows(rows).holding(values[rows])
    rank = len(shape) - len(whole.parts[0].prepared.problem.shape)
    return form.of_one_curve(rank).holding(values.reshape(-1, *shape[rank:])[place])


def _in_order(
    fitted: Fitted, found: Sequence[Numbers], shape: tuple[int, ...], gap: Any
) -> Numbers:
    """With the axes in the order in which y was read."""
    if fitted.pieces[0].groups is None:
        return found[0]
    xp = arrays.library_of(found)
    values = xp.full(math.prod(shape), gap, found[0].dtype)
    for (_, groups, curves), rows in zip(fitted.pieces, found, strict=True):
        assert groups and curves is not None
        values = groups.with_rows(values, curves, xp.asarray(rows))
    return values.reshape(shape)


def points_of(one: Fitted) -> Points:
    """Of a single curve, in NumPy, with x as its own model takes it."""
    problem = one.parts[0].prepared.problem
    data = one.parts[0].prepared.inputs.data
    model = one.pieces[0].lowered.description.functions.model
    x, cut = data.x, slice(None)
    if type(model) is Variants:
        number = variant_number(data.x)
        x = model.x_of(number, data.x)
        cut = slice(model.variants[number].length)
    used = np.broadcast_to(True if data.mask is None else data.mask, problem.shape)
    y, sigma = (
        a if a is None else np.broadcast_to(a, problem.shape)[cut] for a in (data.y, data.sigma)
    )
    return Points(jax.tree.map(np.asarray, x), y, sigma, used[cut])


_SAME = 1e-4  # of the largest residual
_SAME_IF_EXACT = 1e-7  # of the length of the data, where the residuals are only rounding


class KeptFunctions:
    """A curve at new points needs a new trace. It is made from a snapshot, which is checked.

    The snapshot must give the fit's own traces again. A function on the host has none, and must
    give the fit's residuals.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._lowered = fitted, fitted.pieces[0].lowered
        self._snapshot = snapshot(self._lowered.description.functions)
        self._can_check = not any(map(arrays.is_traced, jax.tree.leaves(fitted.parts[0].fit)))
        self._is_on_host = self._can_check and self._lowered.template.is_on_host
        self._residuals = [_measured(part.prepared) for part in fitted.parts if self._is_on_host]

    def functions(self) -> Functions:
        if self._is_on_host and self._is_problem_as_fitted():
            return self._lowered.description.functions
        if self._can_check and not self._is_snapshot_as_fitted():
            raise self._error()
        return self._snapshot

    def check_problem(self) -> None:
        """Before the fitted problem itself is used again. A trace keeps what it read."""
        if self._is_on_host and not self._is_problem_as_fitted():
            raise self._error()

    def _is_problem_as_fitted(self) -> bool:
        now = (_measured(part.prepared) for part in self._fitted.parts)
        return all(map(_are_close, self._residuals, now))

    def _is_snapshot_as_fitted(self) -> bool:
        again = lower(self._lowered.description._replace(functions=self._snapshot))
        if self._is_on_host:
            now = _measured(again.prepared().started_at(self._fitted.parts[0].fit))
            return _are_close(self._residuals[0], now)
        return all(map(_are_same, self._lowered.template.functions, again.template.functions))

    def _error(self) -> ValueError:
        return ValueError(
            f"{name_of(self._lowered.description.functions.model)} no longer gives the curve that "
            "was fitted: something that it reads has changed, or something that a tie, a "
            "constraint or the noise reads. Put that back, or make the Analysis again."
        )


def _are_same(then: UserFunction, now: UserFunction) -> bool:
    if then is now:
        return True
    pairs = zip(then.consts, now.consts, strict=False)
    return then.graph.digest == now.graph.digest and all(
        a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs
    )


class _Measured(NamedTuple):
    residual: Any
    signal: Any


def _measured(batch: Batch) -> _Measured:
    with jax.core.eval_context():
        return jax.device_get(batch.map(_measure_function))


def _measure_function(problem: CurveProblem, inputs: Inputs) -> _Measured:
    residual = problem.residual(inputs, problem.layout.ravel(inputs.start))
    return _Measured(residual, problem.signal(inputs))


def _are_close(then: _Measured, now: _Measured) -> bool:
    is_finite = np.isfinite(then.residual)
    largest = np.max(np.abs(then.residual), axis=-1, initial=0, where=is_finite)
    allowed = _SAME * largest + _SAME_IF_EXACT * np.nan_to_num(then.signal)
    return bool(np.all((np.abs(now.residual - then.residual) <= allowed[..., None]) | ~is_finite))
