"""Lowering what is known beside the data: errors in x, priors and constraints.

Arguments as the rows of a batch.

Telling a mask that selects whole fits from one that selects points.

Choosing the `Noise` of a call, and tracing the caller's function for it.

From the covariance of a curve's points to the matrix that makes their noise independent.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from lmjax.core.named_types import Numbers
from lmjax.core.options import check_choice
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
from lmjax.inputs.slots import Slot, cast
from lmjax.problem.definition import Inputs
from lmjax.problem.layout import Layout
from lmjax.problem.refusals import NEIGHBOURS, check_compatible
from lmjax.problem.rows import Rows, fit_shape
from lmjax.problem.terms import POISSON, RICE
from lmjax.tracing.pointwise import is_pointwise
from lmjax.tracing.trace import UserFunction


class RowReader(NamedTuple):
    shape: tuple[int, ...]
    names: tuple[str, ...]
    layout: Layout

    def rows(self, array: Any, rank: int, dtype: np.dtype) -> Any:
        """`Rows` if the array has more axes than the `rank` of one fit's value."""
        if array is None:
            return None
        if len(array.shape) <= rank:
            return cast(array, dtype)
        return Rows(array, self.shape, tuple(array.shape[len(array.shape) - rank :]), dtype)

    def value(self, value: Any, label: str, own: tuple[int, ...], dtype: np.dtype) -> Any:
        """For a parameter of shape `own`."""
        if value is None:
            return None
        return self.rows(read_value(value, label, own, self.shape), len(own), dtype)

    def by_name(self, values: Mapping[str, Any] | None, argument: str, dtype: np.dtype) -> Any:
        """A leaf, or None, for each parameter."""
        if values is None:
            return None
        for name in values.keys() - {EVERY}:
            check_choice(argument, name, self.names)
        return tuple(
            self.value(values.get(name, values.get(EVERY)), f"{argument}[{name!r}]", own, dtype)
            for name, own in zip(self.names, self.layout.shapes, strict=True)
        )


_ADVICE = (
    "mask has shape {}, which could select points or whole fits. Write mask[None] for points, "
    "and mask[..., None] for fits."
)


class Masks(NamedTuple):
    """One of the two at least is None."""

    of_points: Numbers = None
    of_fits: Numbers = None
    remarks: tuple[str, ...] = ()  # to warn of


def split_mask(mask: Numbers, batch: tuple[int, ...], curve: tuple[int, ...]) -> Masks:
    if mask is None or not batch:
        return Masks(mask)
    shape = tuple(mask.shape)
    if len(shape) > len(curve) and set(shape[len(shape) - len(curve) :]) == {1} and shape != batch:
        return Masks(of_fits=mask[(..., *[0] * len(curve))])
    if shape != batch:
        return Masks(mask)
    if not arrays.broadcasts(shape, batch + curve):
        return Masks(of_fits=mask)
    if len(shape) > len(curve):
        raise ValueError(_ADVICE.format(shape))
    return Masks(mask, remarks=(f"{_ADVICE.format(shape)} It is taken to select points.",))


def with_noise(
    problem: CurveProblem, inputs: Inputs, function: NoiseFunction | None, names: tuple[str, ...]
) -> tuple[CurveProblem, Inputs, list[UserFunction]]:
    """From a problem of least squares. `names` are the parameters of the function."""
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
        traced = _traced(problem, inputs, function, names)
        kind = Density if function.is_density else Magnitudes if loss == RICE else FittedWidths
        noise = kind(traced.graph, names)
        inputs = inputs._replace(data=inputs.data._replace(noise_consts=traced.consts))
        traces.append(traced)
    settings = problem.settings._replace(loss=None)
    return dataclasses.replace(problem, noise=noise, settings=settings), inputs, traces


def _traced(
    problem: CurveProblem, inputs: Inputs, function: NoiseFunction, names: tuple[str, ...]
) -> UserFunction:
    def for_each_point(dtype: np.dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(problem.shape, dtype)

    dtype = problem.layout.dtype
    own = tuple(jax.ShapeDtypeStruct(problem.shapes_by_name[name], dtype) for name in names)
    given = {name: for_each_point(a.dtype) for name, a in (inputs.data.given or {}).items()}
    y = for_each_point(dtype) if function.is_density else None
    traced = function.traced(names, own, NoiseArguments(y, for_each_point(dtype), given))
    output = traced.graph.output
    is_laid_out = arrays.broadcasts(output.shape, problem.shape)
    if not is_laid_out or output.dtype.kind == "c" or function.is_density and not output.shape:
        role = function.role.capitalize() if function.is_density else function.role
        raise ValueError(
            f"{role} must return a real number for each point of a curve, {problem.shape}, not "
            f"{output.dtype} of shape {output.shape}."
        )
    return traced


_MOST_HELD = 2**22  # values: more are made as the fits need them
_ASYMMETRY = 1e-4  # of the largest entry: float32 rounding leaves less


def whitener(covariance: Slot, mask: Slot | None, curve: tuple[int, ...], dtype: np.dtype) -> Slot:
    """L⁻¹, where L Lᵀ is the covariance of the points that are in use."""
    size = math.prod(curve)
    if covariance.shape[-2:] != (size, size) or covariance.dtype.kind == "c":
        raise ValueError(
            f"data_covariance is {covariance.dtype} of shape {covariance.shape}, but a curve has "
            f"{size} points, so it must be real and its last two axes must be {(size, size)}."
        )
    sources = [covariance] if mask is None else [covariance, mask]
    batch = np.broadcast_shapes(covariance.shape[:-2], mask.shape[: -len(curve)] if mask else ())
    make = functools.partial(_made, batch, curve, dtype)
    return covariance.slots.derived(make, sources, (*batch, size, size), dtype)


def _made(
    batch: tuple[int, ...],
    curve: tuple[int, ...],
    dtype: np.dtype,
    matrix: Numbers,
    mask: Numbers = True,
) -> Numbers:
    if not (arrays.is_traced(matrix) or arrays.is_traced(mask)):
        found = _Whiteners(matrix, np.broadcast_to(mask, batch + curve).reshape(*batch, -1), dtype)
        return found if batch and math.prod(found.shape) > _MOST_HELD else found[...]
    used = jnp.broadcast_to(jnp.asarray(mask, bool), batch + curve).reshape(*batch, -1)
    identity = jnp.eye(used.shape[-1], dtype=dtype)
    with jax.numpy_rank_promotion("allow"):
        kept = jnp.where(
            used[..., :, None] & used[..., None, :], jnp.asarray(matrix, dtype), identity
        )
    lower = jnp.linalg.cholesky(kept)
    return solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)


class _Whiteners:
    """One for each fit, made when it is sliced: all at once would outweigh the data."""

    def __init__(self, covariance: Numbers, used: np.ndarray, dtype: np.dtype) -> None:
        self.shape, self.dtype = (*used.shape, used.shape[-1]), dtype
        self._covariance, self._used = np.broadcast_to(covariance, self.shape), used.astype(bool)

    def __getitem__(self, box: Any) -> np.ndarray:
        covariance, used = self._covariance[box], self._used[box]
        found = np.empty(covariance.shape, self.dtype)
        for place in np.ndindex(used.shape[:-1]):
            kept = used[place][:, None] & used[place]
            found[place] = _inverse_root(np.where(kept, covariance[place], np.eye(len(kept))))
        return found

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    from scipy.linalg import lapack

    lower, failure = lapack.dpotrf(matrix, lower=True)
    if failure or not np.abs(matrix - matrix.T).max() <= _ASYMMETRY * np.abs(matrix).max():
        raise ValueError("data_covariance must be symmetric and positive definite.")
    return lapack.dtrtri(lower, lower=True)[0]


def with_priors(problem: CurveProblem, inputs: Inputs, known: Known, batch: RowReader) -> Inputs:
    terms, whiteners = {}, {}
    for name, pair in (known.priors or {}).items():
        check_choice("priors", name, problem.order)
        own, label = problem.all_shapes[problem.order.index(name)], f"priors[{name!r}]"
        mean, width = (batch.value(value, label, own, problem.layout.dtype) for value in pair)
        terms[name] = mean, width
    for group, flat in (known.prior_whiteners or {}).items():
        label, own = f"The covariance in priors[{group}]", flat.values.shape[-1:]
        whiteners[group] = batch.value(flat, label, own, problem.layout.dtype)
    priors = Priors(terms, inputs.fixed, whiteners or None)
    return inputs._replace(data=inputs.data._replace(priors=priors))


def constraint_reader(
    parameters: Parameters, layout: Layout, batch: tuple[int, ...]
) -> ConstraintReader:
    key, ties = ties_key(parameters, layout), tuple(parameters.ties.values())
    return ConstraintReader(layout, batch, parameters.by_name, key, ties)


def with_x_errors(
    problem: CurveProblem, inputs: Inputs, spreads: Sequence[Slot | None], batch: RowReader
) -> tuple[CurveProblem, Inputs]:
    shapes, (count,) = list(map(fit_shape, jax.tree.leaves(inputs.data.x))), problem.shape
    axes = tuple(len(s) - 1 - s[::-1].index(count) if count in s else None for s in shapes)
    check_compatible({"x_sigma": True, NEIGHBOURS: not is_pointwise(problem.function, axes)})
    columns, rows = list[Column](), list[Any]()
    for leaf, (spread, shape, axis) in enumerate(zip(spreads, shapes, axes, strict=True)):
        rows.append(batch.rows(spread, len(shape), problem.layout.dtype))
        if spread is None:
            continue
        if axis is None:
            raise ValueError(
                f"x_sigma must be 0 for the part of x of shape {shape}, which all points share."
            )
        arrays.check_broadcasts(spread.shape, batch.shape + shape, "x_sigma", "x")
        columns += [Column(leaf, axis, k) for k in np.ndindex(shape[:axis] + shape[axis + 1 :])]
    data = inputs.data._replace(x_sigma=tuple(rows))
    noise = Distances(problem.known_noise, inputs.loss is not None, tuple(columns))
    problem = dataclasses.replace(problem, noise=noise).guarded()
    return problem, inputs._replace(data=data)
