"""A `Fit` together with the problem that it came from.

A `Fit` holds no model and no data, and most statistics need both. They work on a `Fitted`, which
holds each piece of the call, started at its solution. A piece is one batch of padded curves: arrays
make a single piece, and curves of different lengths make a few.

There are two ways to a `Fitted`. `revisit` builds one from arguments that the caller passes again,
and checks that those reproduce the fit. An `Analysis` keeps the one that it fitted, and its
`KeptFunctions` check that the caller's functions have not changed since.

A fit's *limits* are its bounds and constraints. Its *fingerprint* is a few numbers that the `Fit`
keeps: a checksum of its points, a checksum of its limits, and the distance to the nearest limit.
That distance is in *units*, which are the standard errors, or with no errors the parameters' sizes.

`like_y` and `points_of` lead back from the padded pieces to the points as the caller gave them.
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
from lmjax.core.named_types import AnyArray, Numbers, PyTree, Shape
from lmjax.core.refusals import LIKELIHOOD, ROBUST_LOSS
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
from lmjax.problem.rows import whole
from lmjax.running.checking import faithfully
from lmjax.running.derivatives.gate import without_derivative
from lmjax.tracing.numpy_calls import name_of
from lmjax.tracing.sameness.snapshot import snapshot
from lmjax.tracing.trace import UserFunction

# Two costs, or two checksums of the points, are the same to within this relative difference.
_SUM_TOLERANCE = 1e-3

# Two fingerprints show the same bounds and constraints if they differ by no more than this.
_LIMITS_TOLERANCE = 1e-2

# A cost may owe this many roundings of the model's values to the order of operations.
_MODEL_ROUNDINGS = 100

# Parameters that are more correlated than this can cancel, and leave a cost that is mostly
# rounding.
_CANCELLING_CORRELATION = 0.99

# A function on the host is unchanged if no residual has moved by more than the sum of a share of
# the largest residual and a share of the length of the data. The second is for an exact fit, whose
# residuals are only rounding.
_RESIDUAL_TOLERANCE = 1e-4
_EXACT_FIT_TOLERANCE = 1e-7

_ADVICE = "Pass the keywords that fit was given: {}. lmjax.Analysis keeps them."

# The standard error of each parameter that is not tied, or None for a fit with no errors.
_Errors = tuple[AnyArray, ...] | None


class SolvedPiece(NamedTuple):
    """One piece of the call, started at its solution.

    Attributes:
        fit: the results of the piece's curves.
        prepared: their problem and its inputs.
        number: the piece's index among those of the call.
        leeway: None, unless the bounds or constraints that were passed again differ from the
            fit's. It then says how far each fit may move, in the `units` of its parameters, before
            that matters. It is NaN for a fit whose limits do not differ.
    """

    fit: Fit
    prepared: Batch
    number: int = 0
    leeway: np.ndarray | None = None

    def check_reach(self, points: Array | None) -> None:
        """Raise if an answer rests on points that come near limits which are not the fit's.

        `points` has the batch axes, an axis of points, and one of the untied scalars. None stands
        for the solution alone.
        """
        if self.leeway is None or arrays.is_traced(points):
            return
        x, unit = self.prepared.map(_point_and_units, _errors_as_inputs(self))
        x = x[..., None, :]
        unit = unit[..., None, :]
        if points is None:
            points = x

        distances = jnp.nan_to_num(jnp.abs(points - x) / unit, posinf=np.inf)
        if np.any(distances.max((-1, -2)) + _LIMITS_TOLERANCE >= self.leeway):
            raise ValueError(
                "The limits given are not this fit's, and are near enough to change the answer. "
                + _ADVICE.format("bounds, constraints")
            )


class Fitted(NamedTuple):
    """A whole call of `fit`, started at its solution."""

    pieces: list[Piece]
    parts: list[SolvedPiece]  # each piece with its results

    def each(self, function: Callable[[SolvedPiece], PyTree]) -> PyTree:
        """Apply a function to each part, and merge the results into the batch of the call."""
        result = merged(self.pieces, [function(part) for part in self.parts])
        # A function on the host must be alive, and its exception raised, while it is called.
        is_on_host = self.pieces[0].lowered.template.is_on_host
        return jax.block_until_ready(result) if is_on_host else result

    def curves_of(self, part: SolvedPiece) -> np.ndarray:
        """Return the flat index in the call of each curve of a part, with the part's batch axes."""
        curves = self.pieces[part.number].curves
        if curves is not None:
            return curves
        shape = part.prepared.shape
        return np.arange(math.prod(shape)).reshape(shape)

    def linked(self) -> Linked:
        """Return the curves of a global fit, with the links that shared parameters make."""
        if not self.parts[0].prepared.shape:
            raise ValueError("One curve of a global fit cannot be refitted alone. Ask the whole.")
        return linked_pieces(self.pieces, [part.prepared for part in self.parts])

    def family_totals(self, values: Numbers, value_axes: int = 0) -> Numbers:
        """Return, for each curve, the sum over its family: itself and the curves linked with it.

        `values` has the batch axes, and then `value_axes` more.
        """
        if not self.parts[0].fit.shared:
            return values
        families = self.linked().family_numbers()
        value_shape = values.shape[values.ndim - value_axes :]
        rows = values.reshape(len(families), *value_shape)
        totals = by_owner("add", rows, families, families.max() + 1, 0)
        return totals[families].reshape(values.shape)

    def features(self) -> dict[str, object]:
        """Return the fit's features that a statistic may refuse, as `refusals` names them."""
        part = self.parts[0]
        problem = part.prepared.problem
        inputs = part.prepared.inputs
        return {
            "shared": part.fit.shared,
            "constraints": problem.constraints,
            "x_sigma": inputs.data.x_sigma,
            "data_covariance": inputs.data.whitener is not None,
            ROBUST_LOSS: inputs.loss,
            LIKELIHOOD: problem.noise.kind == kinds.DENSITY,
        }

    def without_lacking(self, by_name: dict[str, PyTree]) -> dict[str, PyTree]:
        """Return these results with NaN where a curve's model lacks the parameter.

        That happens in a fit of several models.
        """
        part = self.parts[0]
        if not part.prepared.shape:
            return by_name
        model = self.pieces[0].lowered.description.functions.model
        return without_lacking(model, part.fit, by_name)

    def without_derivative(self, result: PyTree, advice: str) -> PyTree:
        """Return a result that raises, with this advice, if its derivative is asked for."""
        sources = [(part.fit, jax.tree.map(whole, part.prepared.inputs)) for part in self.parts]
        return without_derivative(result, sources, advice)


class _Remeasured(NamedTuple):
    """What the arguments that were passed again give at a fit's point."""

    cost: AnyArray
    model_size: AnyArray  # the length of the weighted model; zero if the cost is a likelihood
    free_count: AnyArray  # of the parameters
    fingerprint: AnyArray  # its last axis is in the order of `Mark`


class _HostResiduals(NamedTuple):
    """What a function that runs on the host gives at each fit's point."""

    residual: AnyArray
    signal: AnyArray  # the length of the data, in the units of the residual


class KeptFunctions:
    """The caller's functions as they were fitted, for an `Analysis` that is asked about them later.

    A curve at new points needs a new trace. That is made from a snapshot of the functions, which
    must first give the fit's traces again. A function that runs on the host has no trace, and must
    give the fit's residuals instead.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._lowered = fitted.pieces[0].lowered
        self._snapshot = snapshot(self._lowered.description.functions)
        self._can_check = not _has_tracers(fitted.parts[0].fit)
        self._is_on_host = self._can_check and self._lowered.template.is_on_host
        self._residuals = []
        if self._is_on_host:
            self._residuals = [_host_residuals(part.prepared) for part in fitted.parts]

    def functions(self) -> Functions:
        """Return functions that give the curve which was fitted, or raise if none do."""
        if self._is_on_host and self._is_problem_as_fitted():
            return self._lowered.description.functions
        if self._can_check and not self._is_snapshot_as_fitted():
            raise self._error()
        return self._snapshot

    def check_problem(self) -> None:
        """Raise if the fitted problem has changed. Call it before that is used again.

        Only a function on the host can change it, since a trace keeps what it read.
        """
        if self._is_on_host and not self._is_problem_as_fitted():
            raise self._error()

    def _is_problem_as_fitted(self) -> bool:
        current = (_host_residuals(part.prepared) for part in self._fitted.parts)
        return all(map(_are_close, self._residuals, current))

    def _is_snapshot_as_fitted(self) -> bool:
        """Lower the snapshot, and compare its traces or its residuals with the fit's."""
        again = lower(self._lowered.description._replace(functions=self._snapshot))
        if self._is_on_host:
            current = _host_residuals(again.prepared().started_at(self._fitted.parts[0].fit))
            return _are_close(self._residuals[0], current)
        return all(map(_are_same_trace, self._lowered.template.functions, again.template.functions))

    def _error(self) -> ValueError:
        """Return the error that says that the functions have changed."""
        return ValueError(
            f"{name_of(self._lowered.description.functions.model)} no longer gives the curve that "
            "was fitted: something that it reads has changed, or something that a tie, a "
            "constraint or the noise reads. Put that back, or make the Analysis again."
        )


@faithfully
def revisit(
    fit: Fit, model: Model, x: Argument, y: Argument, keywords: Mapping[str, Any]
) -> Fitted:
    """Rebuild a fit's problem from its arguments.

    It raises if they differ from those of the fit in a way that matters.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of lmjax.fit, not {type(fit).__name__}.")
    call = call_of(model, x, y, fit, {"absolute_sigma": fit.known_noise, **keywords})
    pieces = pieces_of(describe(call))

    first = pieces[0]
    batch = first.groups.batch if first.groups else first.lowered.template.batch
    if batch != fit.cost.shape:
        raise ValueError(f"y holds a batch {batch}, but fit holds {fit.cost.shape}.")
    if set(fit.shared) != set(first.lowered.description.choices.shared):
        raise ValueError(f"This fit shares {list(fit.shared)}. " + _ADVICE.format("shared"))

    parts = []
    for number, piece in enumerate(pieces):
        piece_fit = _fit_of_piece(with_labels(fit, None), piece)
        prepared = piece.lowered.prepared().with_scale(piece_fit.loss_scale)
        check_answers(piece.lowered, piece_fit)
        parts.append(_check_reproduces(SolvedPiece(piece_fit, prepared, number)))
    return Fitted(pieces, parts)


def like_y(
    curves: Curves, fitted: Fitted, by_piece: Sequence[Numbers], place: int | None, gap: float
) -> Argument:
    """Return a value for each point, in the form in which the caller gave y.

    Args:
        curves: the data of the whole call.
        fitted: the whole call too, even if only one curve is wanted.
        by_piece: the values of each piece's padded points.
        place: the flat index of the only curve that is wanted, or None for all.
        gap: the value of a point that is missing.
    """
    shape = curves.points.y.shape
    values = _in_order_of_y(fitted, by_piece, shape, gap)
    form = curves.y_form or YForm(shape, order=tuple(range(len(shape))))
    if curves.points.present is not None:
        xp = arrays.library_of(values)
        values = xp.where(xp.asarray(curves.points.present), values, gap)

    if place is None:
        return form.holding(values)
    if curves.groups:
        rows = curves.groups.points_of(place)
        return form.of_rows(rows).holding(values[rows])
    batch_ndim = len(shape) - len(fitted.parts[0].prepared.problem.shape)
    by_curve = values.reshape(-1, *shape[batch_ndim:])
    return form.of_one_curve(batch_ndim).holding(by_curve[place])


def points_of(curve: Fitted) -> Points:
    """Return the points of a single curve in NumPy, with x as that curve's model takes it."""
    problem = curve.parts[0].prepared.problem
    data = curve.parts[0].prepared.inputs.data
    model = curve.pieces[0].lowered.description.functions.model
    x = data.x
    length = None
    if type(model) is Variants:  # which pads curves of several models or lengths to one form
        number = variant_number(data.x)
        x = model.x_of(number, data.x)
        length = model.variants[number].length

    def for_each_point(values: Numbers) -> np.ndarray:
        return np.broadcast_to(values, problem.shape)[:length]

    return Points(
        x=jax.tree.map(np.asarray, x),
        y=for_each_point(data.y),
        sigma=None if data.sigma is None else for_each_point(data.sigma),
        mask=for_each_point(True if data.mask is None else data.mask),
    )


def _fit_of_piece(fit: Fit, piece: Piece) -> Fit:
    """Return the results of a piece's curves, from those of the whole call."""
    if piece.groups is None:
        return fit
    batch = piece.groups.batch

    def rows_of_piece(leaf: AnyArray) -> AnyArray:
        return leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :])[piece.curves]

    return jax.tree.map(rows_of_piece, dataclasses.replace(fit, history=None))


def _check_reproduces(part: SolvedPiece) -> SolvedPiece:
    """Raise unless the problem has the fit's cost, free parameters and points.

    Other bounds or constraints are no error until an answer comes near them, so the part is
    returned with its `leeway`. Nothing is checked under a trace.
    """
    if _has_tracers(part.fit):
        return part
    now = part.prepared.map(_remeasure, _errors_as_inputs(part))
    if not arrays.is_in_memory(now.cost):
        return part
    now, fit = jax.device_get((now, part.fit))

    stored = fit._fingerprint
    if stored is None:  # a fit from an earlier release; every comparison with NaN passes
        stored = np.full_like(now.fingerprint, np.nan)
    with np.errstate(all="ignore"):
        gaps = np.abs(now.fingerprint - stored)
        has_other_cost = _has_other_cost(fit, now)
    # The fit had more free parameters if its rank is higher, and fewer if fewer have a variance.
    has_other_free = (fit.rank > now.free_count) | (
        (_varied_count(fit) < now.free_count) & (now.cost != 0)  # an exact fit's errors are all 0
    )
    has_other_free &= not part.prepared.problem.constraints  # they may hold a parameter too
    if fit.shared:  # its rank is that of the whole, and its curves have shares of its priors
        has_other_free = False
        has_other_cost &= not part.prepared.inputs.data.priors
    has_other_points = gaps[..., Mark.POINTS] > _SUM_TOLERANCE * np.abs(stored)[..., Mark.POINTS]
    if np.any(fit.success & (has_other_cost | has_other_free | has_other_points)):
        raise ValueError(
            "The model and data do not reproduce this fit. "
            + _ADVICE.format(
                "sigma, mask, loss, bounds, constraints, fixed, x_sigma, priors, given"
            )
        )
    if fit.shared:
        return part

    leeway = np.minimum(now.fingerprint, stored)[..., Mark.LEEWAY]
    has_other_sum = gaps[..., Mark.LIMITS] > _LIMITS_TOLERANCE
    has_other_nearest = gaps[..., Mark.LEEWAY] > _LIMITS_TOLERANCE * (1 + leeway)
    has_other_limits = fit.success & (has_other_sum | has_other_nearest)
    if not has_other_limits.any():
        return part
    return part._replace(leeway=np.where(has_other_limits, leeway, np.nan))


def _has_other_cost(fit: Fit, now: _Remeasured) -> np.ndarray:
    """Return where the cost differs from the fit's by more than rounding can explain.

    The margin is a share of the cost, plus the square of the weighted model's rounding. The cost
    of a degenerate fit cannot be had again, and says nothing of the keywords.
    """
    # `_of_noise` is None for least squares. Any other cost is a log likelihood, which may be near
    # zero, and so is judged against the dof too.
    least_size = np.zeros_like(fit.dof) if fit._of_noise is None else fit.dof
    margin = _SUM_TOLERANCE * (np.abs(now.cost) + least_size)
    margin += (_MODEL_ROUNDINGS * np.finfo(now.cost.dtype).eps * now.model_size) ** 2
    differs = ~(np.abs(now.cost - fit.cost) <= margin)

    if fit.covariance is None:  # nothing shows which fits are degenerate, so the majority decides
        return differs & (2 * np.sum(differs & fit.success) > np.sum(fit.success))

    values = np.asarray(flat(fit, fit.params))
    errors = np.asarray(flat(fit, fit.stderr))
    correlations = np.abs(fit.covariance) / errors[..., None] / errors[..., None, :]
    cancels = np.sum(correlations > _CANCELLING_CORRELATION, axis=-1) > 1  # one is the diagonal's
    is_degenerate = ~np.isfinite(errors) | ((errors > np.abs(values)) & cancels)
    return differs & ~np.any(is_degenerate, axis=-1)


def _varied_count(fit: Fit) -> np.ndarray | float:
    """Return how many parameters have a variance, or infinity for a fit with no errors."""
    if fit.covariance is None:
        return np.inf
    return np.sum(np.diagonal(fit.covariance, axis1=-2, axis2=-1) != 0, axis=-1)


def _remeasure(problem: CurveProblem, inputs: Inputs, errors: _Errors) -> _Remeasured:
    """Measure one curve's problem at its start, which is the fit's point."""
    x = problem.layout.ravel(inputs.start)
    # With y = 0, the residual of least squares is the weighted model.
    no_data = inputs._replace(data=inputs.data._replace(y=jnp.zeros_like(inputs.data.y)))
    is_least_squares = problem.of_noise is None
    cost, _ = choose_objective(problem, inputs).measure(x)
    return _Remeasured(
        cost=problem.reported_cost(inputs.data, cost),
        model_size=jnp.linalg.norm(problem.residual(no_data, x)) * is_least_squares,
        free_count=jnp.sum(movable(problem.box(inputs), x)),
        fingerprint=problem.fingerprint(inputs, x, errors),
    )


def _errors_as_inputs(part: SolvedPiece) -> _Errors:
    return None if part.fit.covariance is None else part.prepared.by_name(part.fit.stderr)


def _point_and_units(problem: CurveProblem, inputs: Inputs, errors: _Errors) -> tuple[Array, Array]:
    x = problem.layout.ravel(inputs.start)
    return x, units(problem, x, errors)


def _has_tracers(fit: Fit) -> bool:
    return any(map(arrays.is_traced, jax.tree.leaves(fit)))


def _in_order_of_y(
    fitted: Fitted, by_piece: Sequence[Numbers], shape: Shape, gap: float
) -> Numbers:
    """Return the values of the pieces' points in one array, laid out as y was when it was read."""
    if fitted.pieces[0].groups is None:
        return by_piece[0]
    xp = arrays.library_of(by_piece)
    values = xp.full(math.prod(shape), gap, by_piece[0].dtype)
    for piece, rows in zip(fitted.pieces, by_piece, strict=True):
        assert piece.groups and piece.curves is not None
        values = piece.groups.with_rows(values, piece.curves, xp.asarray(rows))
    return values.reshape(shape)


def _are_same_trace(then: UserFunction, now: UserFunction) -> bool:
    """Return whether two traces have the same operations and closed over the same values."""
    if then is now:
        return True
    if then.graph.digest != now.graph.digest:
        return False
    return all(
        old is new or np.array_equal(old, new, equal_nan=True)
        for old, new in zip(then.consts, now.consts, strict=False)
    )


def _host_residuals(batch: Batch) -> _HostResiduals:
    """Evaluate each fit's residual now, even if the caller is inside a trace."""
    with jax.core.eval_context():
        return jax.device_get(batch.map(_residual_and_signal))


def _residual_and_signal(problem: CurveProblem, inputs: Inputs) -> _HostResiduals:
    residual = problem.residual(inputs, problem.layout.ravel(inputs.start))
    return _HostResiduals(residual, problem.signal(inputs))


def _are_close(then: _HostResiduals, now: _HostResiduals) -> bool:
    """Return whether every residual that was finite is still nearly what it was."""
    is_finite = np.isfinite(then.residual)
    largest = np.max(np.abs(then.residual), axis=-1, initial=0, where=is_finite)
    allowed = _RESIDUAL_TOLERANCE * largest + _EXACT_FIT_TOLERANCE * np.nan_to_num(then.signal)
    is_close = np.abs(now.residual - then.residual) <= allowed[..., None]
    return bool(np.all(is_close | ~is_finite))
