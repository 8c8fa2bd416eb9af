"""Lowering the single arguments of a call, for the template that `setup` builds.

`RowReader` marks the values that differ from fit to fit, and `split_mask` tells a mask of points
from one of whole fits. The `with_...` functions each add one feature to a problem of plain least
squares: another noise, errors in x, or priors. `whitener` turns the covariance of a curve's points
into the matrix that makes their noise independent.

All of these work on *slots*, which stand for the call's arrays, with their shapes and dtypes but no
values. The *template* is the problem with slots in its inputs, and each call *binds* its numbers to
them. Only the whitener's own arithmetic sees numbers, and it runs then.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from lmjax.core.named_types import DType, Numbers, PyTree, Shape
from lmjax.core.options import check_choice
from lmjax.core.refusals import NEIGHBOURS, check_compatible
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.noise.gaussian import Column, Distances
from lmjax.fitting.noise.interface import Noise
from lmjax.fitting.noise.likelihoods import Counts, Density, FittedWidths, Magnitudes
from lmjax.fitting.parameters.model_tracing import ties_key
from lmjax.fitting.parameters.names import Parameters
from lmjax.fitting.parameters.noise_function import NoiseArguments, NoiseFunction
from lmjax.fitting.parameters.vectors import read_value
from lmjax.fitting.priors import Priors
from lmjax.fitting.reading.values import EVERY, Known
from lmjax.inputs import arrays
from lmjax.inputs.constraint_args import ConstraintReader
from lmjax.inputs.given import Slices
from lmjax.inputs.slots import Slot, cast
from lmjax.problem.definition import Inputs
from lmjax.problem.layout import Layout
from lmjax.problem.rows import Leaf, Rows, fit_shape
from lmjax.problem.terms import POISSON, RICE
from lmjax.tracing.pointwise import is_pointwise
from lmjax.tracing.trace import UserFunction

_AMBIGUOUS_MASK = (
    "mask has shape {}, which could select points or whole fits. Write mask[None] for points, "
    "and mask[..., None] for fits."
)
# The whiteners of a batch are made at once up to this many values, and else as the fits need them.
_MOST_HELD = 2**22
# How far a covariance may be from symmetric, as a share of its largest entry. Rounding to float32
# leaves less.
_ASYMMETRY = 1e-4


class RowReader(NamedTuple):
    """Turns arguments into the inputs of a batch: one value for all the fits, or a row for each.

    Attributes:
        shape: that of the batch.
        names: the parameters that are not tied.
        layout: their shapes and their dtype.
    """

    shape: Shape
    names: tuple[str, ...]
    layout: Layout

    def rows(self, array: Numbers, rank: int, dtype: np.dtype) -> Leaf:
        """Return an array in this dtype, as `Rows` if it has more axes than one fit's `rank`."""
        if array is None:
            return None
        batch_rank = len(array.shape) - rank
        if batch_rank <= 0:
            return cast(array, dtype)
        return Rows(array, self.shape, tuple(array.shape[batch_rank:]), dtype)

    def value(self, value: Numbers, label: str, param_shape: Shape, dtype: np.dtype) -> Leaf:
        """Return a start, bound or the like, for a parameter of this shape."""
        if value is None:
            return None
        array = read_value(value, label, param_shape, self.shape)
        return self.rows(array, len(param_shape), dtype)

    def by_name(
        self, values: Mapping[str, Numbers] | None, argument: str, dtype: np.dtype
    ) -> PyTree:
        """Return a tuple with a value, or None, for each parameter. Unknown names are refused.

        A value under the key `EVERY` serves each parameter that has none of its own.
        """
        if values is None:
            return None
        for name in values.keys() - {EVERY}:
            check_choice(argument, name, self.names)
        return tuple(
            self.value(values.get(name, values.get(EVERY)), f"{argument}[{name!r}]", shape, dtype)
            for name, shape in zip(self.names, self.layout.shapes, strict=True)
        )


class Masks(NamedTuple):
    """The caller's mask, by what it selects. At least one of the two masks is None.

    Attributes:
        of_points: true for the points to use.
        of_fits: true for the curves to fit.
        remarks: what to warn of, if the mask could have meant the other.
    """

    of_points: Numbers = None
    of_fits: Numbers = None
    remarks: tuple[str, ...] = ()


def split_mask(mask: Numbers, batch: Shape, curve: Shape) -> Masks:
    """Tell from its shape whether a mask selects points or whole fits.

    It selects fits if it has the shape of the batch, or ends with a length of 1 for each axis of a
    curve. One that has the shape of the batch and also broadcasts to y is ambiguous. That is an
    error, unless it has no more axes than a curve: then it selects points, with a warning.
    """
    if mask is None or not batch:
        return Masks(of_points=mask)

    shape = tuple(mask.shape)
    batch_rank = len(shape) - len(curve)
    if shape != batch:
        if batch_rank > 0 and set(shape[batch_rank:]) == {1}:
            return Masks(of_fits=mask[(..., *[0] * len(curve))])
        return Masks(of_points=mask)

    if not arrays.broadcasts(shape, batch + curve):
        return Masks(of_fits=mask)
    advice = _AMBIGUOUS_MASK.format(shape)
    if batch_rank > 0:
        raise ValueError(advice)
    return Masks(of_points=mask, remarks=(f"{advice} It is taken to select points.",))


def with_priors(problem: CurveProblem, inputs: Inputs, known: Known, batch: RowReader) -> Inputs:
    """Return the inputs with the call's priors among their data."""
    dtype = problem.layout.dtype
    terms = {}
    for name, pair in (known.priors or {}).items():
        check_choice("priors", name, problem.order)
        shape = problem.all_shapes[problem.order.index(name)]
        mean, width = (batch.value(value, f"priors[{name!r}]", shape, dtype) for value in pair)
        terms[name] = mean, width

    # Priors that are correlated have L⁻¹ as one flat row, where L Lᵀ is their correlation.
    whiteners = {}
    for names, flat in (known.prior_whiteners or {}).items():
        label = f"The covariance in priors[{names}]"
        whiteners[names] = batch.value(flat, label, flat.values.shape[-1:], dtype)

    priors = Priors(terms, inputs.fixed, whiteners or None)
    return inputs._replace(data=inputs.data._replace(priors=priors))


def constraint_reader(parameters: Parameters, layout: Layout, batch: Shape) -> ConstraintReader:
    """Return a reader for constraints that take all the parameters by name, the tied ones too."""
    ties = tuple(parameters.ties.values())
    return ConstraintReader(layout, batch, parameters.by_name, ties_key(parameters, layout), ties)


def with_x_errors(
    problem: CurveProblem, inputs: Inputs, spreads: Sequence[Slot | None], batch: RowReader
) -> tuple[CurveProblem, Inputs]:
    """Give a problem the noise of points that are uncertain in x too.

    `spreads` has the `x_sigma` of each leaf of x, or None for one that is exact.
    """
    (point_count,) = problem.shape
    shapes = list(map(fit_shape, jax.tree.leaves(inputs.data.x)))
    point_axes = tuple(_last_axis_of_length(shape, point_count) for shape in shapes)
    check_compatible({"x_sigma": True, NEIGHBOURS: not is_pointwise(problem.function, point_axes)})

    rows = []
    columns = []
    for leaf, (spread, shape, axis) in enumerate(zip(spreads, shapes, point_axes, strict=True)):
        rows.append(batch.rows(spread, len(shape), problem.layout.dtype))
        if spread is None:
            continue
        if axis is None:
            raise ValueError(
                f"x_sigma must be 0 for the part of x of shape {shape}, which all points share."
            )
        arrays.check_broadcasts(spread.shape, batch.shape + shape, "x_sigma", "x")
        # Each place along the leaf's other axes is one uncertain coordinate of the points.
        other_lengths = shape[:axis] + shape[axis + 1 :]
        columns += [Column(leaf, axis, place) for place in np.ndindex(other_lengths)]

    data = inputs.data._replace(x_sigma=tuple(rows))
    is_robust = inputs.loss is not None
    noise = Distances(problem.known_noise, is_robust, tuple(columns))
    problem = dataclasses.replace(problem, noise=noise).guarded()
    return problem, inputs._replace(data=data)


def _last_axis_of_length(shape: Shape, length: int) -> int | None:
    return max((axis for axis, size in enumerate(shape) if size == length), default=None)


# Noise that is not a Gaussian of known width.


def with_noise(
    problem: CurveProblem, inputs: Inputs, function: NoiseFunction | None, names: tuple[str, ...]
) -> tuple[CurveProblem, Inputs, list[UserFunction]]:
    """Give a problem of least squares the `Noise` that its loss or the caller's function asks for.

    Args:
        names: the parameters of that function.

    Returns:
        The problem, its inputs, and the trace of the function if there is one.
    """
    loss = problem.settings.loss
    if function is None and loss not in (POISSON, RICE):
        return problem, inputs, []

    noise: Noise
    traces = []
    if loss == POISSON:
        noise = Counts()
    elif function is None:
        if inputs.data.sigma is None:
            raise ValueError(
                "The Rician loss needs sigma, the noise of each channel. To fit that too, pass "
                "sigma=lambda mean, noise: noise."
            )
        noise = Magnitudes()
    else:
        traced = _trace_noise(problem, inputs, function, names)
        if function.is_density:
            noise = Density(traced.graph, names)
        elif loss == RICE:
            noise = Magnitudes(traced.graph, names)
        else:
            noise = FittedWidths(traced.graph, names)
        inputs = inputs._replace(data=inputs.data._replace(noise_consts=traced.consts))
        traces.append(traced)

    settings = problem.settings._replace(loss=None)  # the noise now says what a point costs
    return dataclasses.replace(problem, noise=noise, settings=settings), inputs, traces


def _trace_noise(
    problem: CurveProblem, inputs: Inputs, function: NoiseFunction, names: tuple[str, ...]
) -> UserFunction:
    """Trace the caller's function for the noise on one curve, and check what it returns."""

    def for_each_point(dtype: np.dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(problem.shape, dtype)

    dtype = problem.layout.dtype
    params = tuple(jax.ShapeDtypeStruct(problem.shapes_by_name[name], dtype) for name in names)
    given = inputs.data.given or {}
    points = NoiseArguments(
        y=for_each_point(dtype) if function.is_density else None,
        means=for_each_point(dtype),
        given={name: for_each_point(values.dtype) for name, values in given.items()},
    )
    traced = function.traced(names, params, points)

    # One width may serve all the points, but a density is needed for each.
    output = traced.graph.output
    fits_curve = arrays.broadcasts(output.shape, problem.shape)
    if not fits_curve or output.dtype.kind == "c" or (function.is_density and not output.shape):
        role = function.role.capitalize() if function.is_density else function.role
        raise ValueError(
            f"{role} must return a real number for each point of a curve, {problem.shape}, not "
            f"{output.dtype} of shape {output.shape}."
        )
    return traced


# Points whose noise is correlated.


def whitener(covariance: Slot, mask: Slot | None, curve: Shape, dtype: np.dtype) -> Slot:
    """Return the slot of L⁻¹, where L Lᵀ is the covariance of the points that are in use.

    The row and the column of a masked point are those of the identity, so it affects no other.
    """
    size = math.prod(curve)
    if covariance.shape[-2:] != (size, size) or covariance.dtype.kind == "c":
        raise ValueError(
            f"data_covariance is {covariance.dtype} of shape {covariance.shape}, but a curve has "
            f"{size} points, so it must be real and its last two axes must be {(size, size)}."
        )
    sources = [covariance] if mask is None else [covariance, mask]
    batch_of_mask = () if mask is None else mask.shape[: -len(curve)]
    batch = np.broadcast_shapes(covariance.shape[:-2], batch_of_mask)
    make = functools.partial(_make_whiteners, batch, curve, dtype)
    return covariance.slots.derived(make, sources, (*batch, size, size), dtype)


def _make_whiteners(
    batch: Shape, curve: Shape, dtype: np.dtype, covariance: Numbers, mask: Numbers = True
) -> Numbers:
    """Work out the value of `whitener`: by LAPACK if the numbers are at hand, or else in JAX."""
    if not (arrays.is_traced(covariance) or arrays.is_traced(mask)):
        flat_mask = np.broadcast_to(mask, batch + curve).reshape(*batch, -1)
        lazy = _Whiteners(covariance, flat_mask, dtype)
        return lazy if batch and math.prod(lazy.shape) > _MOST_HELD else lazy[...]

    used = jnp.broadcast_to(jnp.asarray(mask, bool), batch + curve).reshape(*batch, -1)
    identity = jnp.eye(used.shape[-1], dtype=dtype)
    with jax.numpy_rank_promotion("allow"):
        is_kept = used[..., :, None] & used[..., None, :]
        kept = jnp.where(is_kept, jnp.asarray(covariance, dtype), identity)
    lower = jnp.linalg.cholesky(kept)
    return solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)


class _Whiteners:
    """A whitener for each fit, made when it is sliced. All at once would outweigh the data."""

    def __init__(self, covariance: Numbers, used: np.ndarray, dtype: np.dtype) -> None:
        self.shape = (*used.shape, used.shape[-1])
        self.dtype = dtype
        self._covariance = np.broadcast_to(covariance, self.shape)
        self._used = used.astype(bool)

    def __getitem__(self, box: Slices | EllipsisType) -> np.ndarray:
        covariance = self._covariance[box]
        used = self._used[box]
        whiteners = np.empty(covariance.shape, self.dtype)
        for fit in np.ndindex(used.shape[:-1]):
            is_kept = used[fit][:, None] & used[fit]
            whiteners[fit] = _inverse_root(np.where(is_kept, covariance[fit], np.eye(len(is_kept))))
        return whiteners

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse of a covariance's lower Cholesky factor."""
    from scipy.linalg import lapack

    lower, failure = lapack.dpotrf(matrix, lower=True)
    # Written so that NaN fails too.
    if failure or not np.abs(matrix - matrix.T).max() <= _ASYMMETRY * np.abs(matrix).max():
        raise ValueError("data_covariance must be symmetric and positive definite.")
    inverse, _ = lapack.dtrtri(lower, lower=True)
    return inverse
