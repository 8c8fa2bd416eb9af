"""From the end of the ascent to a `Population`.

A curve's random parameters are μ + L u, with u standard normal. The *ascent* maximises the marginal
likelihood over the population's *vector*, which has a *location* for each free scalar (its value,
or its μ), then the entries of L, and last any level of noise. The `Summit` is where that ended.

The error of a quantity of the population follows from the Hessian at the summit, and from the
quantity's derivatives by the vector, which are called its *slopes*. A curve's own errors follow
from the covariance of its u, which is part of its `Share` of the likelihood.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import AnyArray, DType, Numbers, Shape
from lmjax.core.status import Status, is_success
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem, Ending, Estimates
from lmjax.fitting.description import Description
from lmjax.fitting.parameters.vectors import joined, parted
from lmjax.fitting.planning.pieces import Piece
from lmjax.fitting.planning.run import whole_fit
from lmjax.fitting.result import Fit, Mark
from lmjax.problem.rows import whole
from lmjax.strategies.mixed.ascent import Summit
from lmjax.strategies.mixed.curvature import Coordinates
from lmjax.strategies.mixed.marginal import Marginal
from lmjax.strategies.population import Population, names_of_failed

# A spread under this share of its error is nearer to zero than the ascent can tell.
_AT_ZERO = 0.02


def _root_for(slopes: np.ndarray, coordinates: Coordinates, summit: Summit) -> np.ndarray:
    """Return R such that R Rᵀ is the covariance of some quantities, or NaN if the ascent failed.

    `slopes` has a row for each quantity. The chain rule takes them from the vector to the ascent's
    coordinates, in which the Hessian is held.
    """
    if summit.curvature is None:
        return np.full((len(slopes), 1), np.nan)
    return summit.curvature.root_for(slopes * coordinates.slopes(summit.evaluation.vector))


def _errors_of(slopes: np.ndarray, coordinates: Coordinates, summit: Summit) -> np.ndarray:
    return np.linalg.norm(_root_for(slopes, coordinates, summit), axis=1)


def curve_fits(
    curve: CurveProblem, marginal: Marginal, coordinates: Coordinates, summit: Summit
) -> list[Fit]:
    """Return a fit of each piece's curves, in the caller's parameters and not in u."""
    shares = summit.evaluation.shares
    effects = marginal.effects
    covariance = np.einsum("nia,nja->nij", shares.slopes @ shares.covariance, shares.slopes)

    # A common parameter does not depend on u, and gets the population's error.
    # `effects` counts only the scalars that are not tied, while the covariance has them all.
    in_vector = effects.of_common
    among_untied = [effects.free[number] for number in in_vector]
    is_untied = np.repeat(np.isin(curve.order, curve.names), _sizes(curve.all_shapes))
    among_all = np.flatnonzero(is_untied)[among_untied]
    common_errors = _errors_of(np.eye(effects.size)[in_vector], coordinates, summit)
    covariance[:, among_all, among_all] = common_errors**2

    is_converged = is_success(summit.evaluation.status)  # type: ignore[arg-type]
    covariance[~is_converged] = np.nan
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    status = np.where(shares.points > 0, summit.evaluation.status, Status.SKIPPED)
    rank = np.full(marginal.count, len(effects.random))  # a curve fits only its u
    # As in any fit, the priors count as points if there are none to spare.
    dof = np.where(shares.points > rank, shares.points - rank, shares.points)
    marks: Any = np.full((marginal.count, len(Mark)), np.nan)
    estimates = Estimates(
        values=parted(shares.values, curve.all_shapes),
        errors=parted(errors, curve.all_shapes) if curve.errors else None,
        covariance=covariance if curve.errors else None,
        cost=shares.own_cost,
        marks=marks,
    )
    counts = np.nan_to_num([status, summit.evaluation.steps, rank, dof]).astype(np.int32)
    status, steps, rank, dof = counts
    ending = Ending(
        status=status, steps=steps, rank=rank, dof=dof, misfit=shares.misfit, influence=None
    )
    fit = curve.as_fit(estimates, ending)

    leaves, tree = jax.tree.flatten(dataclasses.replace(fit, known_noise=True))
    leaves = [
        leaf.astype(curve.layout.dtype) if leaf.dtype.kind == "f" else leaf for leaf in leaves
    ]
    by_piece = zip(*map(marginal.by_piece, leaves), strict=True)
    return jax.device_put([jax.tree.unflatten(tree, of_piece) for of_piece in by_piece])


def population_of(
    description: Description,
    pieces: list[Piece],
    fits: list[Fit],
    batches: list[Batch],
    coordinates: Coordinates,
    summit: Summit,
) -> Population:
    """Gather the result. `fits` and `batches` are those of the pieces."""
    effects = coordinates.effects
    evaluation = summit.evaluation
    curves = whole_fit(description, pieces, fits)
    typical = _typical_values(batches, coordinates, summit)
    spreads, spread_errors, correlation = _variation(coordinates, summit)
    problem = batches[0].problem
    owners = np.repeat(problem.names, _sizes(problem.layout.shapes))
    random = list(dict.fromkeys(owners[list(effects.random)].tolist()))
    shapes = [problem.shapes_by_name[name] for name in random]
    is_counted = evaluation.is_usable
    cost = np.sum(evaluation.shares.cost[is_counted]) if is_counted.any() else np.nan
    status = np.concatenate([np.ravel(fit.status) for fit in fits])
    return Population(
        params=typical.params,
        stderr=typical.stderr,
        spread=_by_name(random, shapes, spreads),
        spread_stderr=_by_name(random, shapes, spread_errors),
        correlation=correlation,
        noise=float(evaluation.vector[-1]) if effects.has_noise_level else None,
        log_likelihood=-float(cost),
        status=summit.status,
        steps=summit.steps,
        curves=curves,
        failed=names_of_failed(curves),
        _lognormal=tuple(dict.fromkeys(owners[list(effects.lognormal)].tolist())),
        _left_out=int(np.sum(~is_counted & (status != Status.SKIPPED))),
        _overall=_as_one_fit(typical, summit, cost, problem.layout.dtype),
    )


def _sizes(shapes: Sequence[Shape]) -> list[int]:
    return list(map(math.prod, shapes))


def _by_name(
    names: Sequence[str], shapes: Sequence[Shape], scalars: AnyArray
) -> dict[str, Numbers]:
    """Cut flat scalars into the parameters of these shapes."""
    return {name: value[()] for name, value in zip(names, parted(scalars, shapes), strict=True)}


class _Typical(NamedTuple):
    """The typical values, with their errors and their covariance."""

    params: dict[str, Numbers]
    stderr: dict[str, Numbers]
    covariance: np.ndarray


def _typical_values(batches: list[Batch], coordinates: Coordinates, summit: Summit) -> _Typical:
    """Return the typical value of each parameter, tied ones too.

    One that differs from curve to curve, by way of a fixed value, is left out.
    """
    effects = coordinates.effects
    problem = batches[0].problem
    free = list(effects.free)
    locations = summit.evaluation.vector[: len(free)].copy()
    locations[effects.is_logarithm] = np.exp(locations[effects.is_logarithm])

    # A row of scalars for each curve, which differ only in their fixed values.
    table = np.concatenate([np.asarray(batch.scalars_of("start", 0), float) for batch in batches])
    table[:, free] = locations
    slopes = np.zeros((table.shape[1], effects.size))
    slopes[free, range(len(free))] = np.where(effects.is_logarithm, locations, 1)
    if problem.ties:  # a tied parameter is kept only if all curves agree, so the first gives slopes
        inputs = jax.tree.map(whole, batches[0].row(0).inputs)
        rows = table.astype(problem.layout.dtype)
        slopes = np.asarray(problem.tie_slopes(inputs, rows[0])) @ slopes
        with_tied = jax.vmap(lambda row: problem.all_values(inputs, row))(rows)
        table = np.asarray(joined(with_tied, problem.all_shapes), float)

    scalar_varies = np.any(table != table[0], axis=0) & ~np.isnan(table[0])
    varies = _by_name(problem.order, problem.all_shapes, scalar_varies)
    kept = [name for name in problem.order if not np.any(varies[name])]
    is_kept = np.repeat(np.isin(problem.order, kept), _sizes(problem.all_shapes))
    root = _root_for(slopes[is_kept], coordinates, summit)
    shapes = [np.shape(varies[name]) for name in kept]
    return _Typical(
        params=_by_name(kept, shapes, table[0, is_kept]),
        stderr=_by_name(kept, shapes, np.linalg.norm(root, axis=1)),
        covariance=root @ root.T,
    )


def _variation(
    coordinates: Coordinates, summit: Summit
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the spreads, their errors and their correlations.

    A spread is the length of its row of L, and two correlate by the cosine of their rows.
    """
    effects = coordinates.effects
    root = effects.root(summit.evaluation.vector)
    spreads = np.linalg.norm(root, axis=1)
    # A row of zeros has no direction, so it takes that of its diagonal entry.
    units = np.where(spreads[:, None] > 0, root, np.eye(len(root)))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    # The gradient of a row's length is its unit vector. In the vector, L follows the locations.
    slopes = np.zeros((len(root), effects.size))
    for number, (row, column) in enumerate(effects.entries, len(effects.free)):
        slopes[row, number] = units[row, column]
    errors = _errors_of(slopes, coordinates, summit)
    is_zero = (spreads < _AT_ZERO * errors) & np.isfinite(errors)
    correlation = np.where(is_zero[:, None] | is_zero[None, :], 0, np.clip(units @ units.T, -1, 1))
    np.fill_diagonal(correlation, 1)
    return np.where(is_zero, 0, spreads), errors, correlation


def _as_one_fit(typical: _Typical, summit: Summit, cost: float, dtype: DType) -> Fit:
    """Return the population as one fit by likelihood, with all that `stats` asks of such a fit."""
    shares = summit.evaluation.shares
    is_counted = summit.evaluation.is_usable
    marks = np.full(len(Mark), np.nan)
    marks[Mark.POINTS] = np.sum(shares.mark[is_counted])
    rank = len(summit.evaluation.vector)
    floats: dict[str, Any] = {
        "_values": tuple(typical.params.values()),
        "_errors": tuple(typical.stderr.values()),
        "covariance": typical.covariance,
        "cost": cost,
        "reduced_chi_square": np.nan,
        "_fingerprint": marks,
    }
    counts: dict[str, Any] = {
        "status": summit.status.value,
        "steps": summit.steps,
        "rank": rank,
        "dof": np.sum(shares.points[is_counted]) - rank,
    }
    figures = jax.tree.map(lambda value: np.asarray(value, dtype), floats)
    figures |= jax.tree.map(np.int32, counts) | {"success": np.asarray(summit.status.success)}
    return Fit(names=tuple(typical.params), known_noise=True, _of_noise=(), **figures)
