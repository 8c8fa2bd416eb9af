"""Regularised inversion: minimise ½‖r‖² + ½β‖L(p - reference)‖².

β belongs to the problem and shapes the answer. The solver's λ only shapes the path to it.

An `_Inversion` appends √β L(p - reference) to the caller's residual, and hands that to `solve`.
`regularized` does so for one β, `l_curve` for many, and `discrepancy` searches for one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from scipy import sparse

from lmjax.core.linear.base import matmul
from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.options import Stopping
from lmjax.core.state import select
from lmjax.inputs import arrays
from lmjax.problem.layout import ravel_residual
from lmjax.problem.outcome import Solution
from lmjax.problem.terms import WithPrior
from lmjax.running.derivatives.gate import without_derivative
from lmjax.solving.crossing import Crossing, find_crossing
from lmjax.solving.solve import solve
from lmjax.solving.structure import MIN_SIZE
from lmjax.tracing.jax_modes import with_own_settings
from lmjax.tracing.stand_ins.functions import sparse_product

# The search for β, in factors of the β at which the data and the prior weigh the same.
_FIRST = math.log(1e2)
_LOWEST = math.log(1e-10)
_HIGHEST = math.log(1e8)
# A solution becomes the search's next start only if its misfit is above this factor of the target.
# From a start nearer the target, a solve with loose tolerances may stop at once, whatever β is.
_STILL_SMOOTH = math.log(1.5)
# If more than this share of a matrix is filled, a dense product is the faster.
_MOST_FILLED = 0.05
_TOLERANCE = 1e-3  # on the misfit, relative
# Three points of an L-curve have no bend if they span less than this share of the longest span.
_CROWDED = 0.02

Operator = Any  # L: a function of the parameters, a dense or a sparse matrix, or None


class Regularized(NamedTuple):
    """A solution for one β.

    Attributes:
        solution: of the whole cost.
        beta: the weight of the prior.
        misfit: ‖r‖².
        roughness: ‖L(p - reference)‖².
        status: a `Crossing`.
    """

    solution: Solution
    beta: Array
    misfit: Array
    roughness: Array
    status: Array

    @property
    def params(self) -> PyTree:
        """The parameters of the solution."""
        return self.solution.params

    @property
    def success(self) -> Array:
        """Whether the solve has converged, at a β that does what was asked."""
        return self.solution.success & (self.status == Crossing.FOUND.value)

    @property
    def message(self) -> str:
        """How the solve, or the search for β, ended."""
        status = Crossing(int(self.status))
        if status == Crossing.FAILED and not self.solution.success:
            return self.solution.message
        return _MESSAGES.get(status, self.solution.message)


_MESSAGES = {
    Crossing.FAILED: (
        "No β reaches the target: the misfit jumps across it, as it does between two minima."
    ),
    Crossing.STAYS_BELOW: (
        "No β reaches the target: even the smoothest model fits better. The noise is overstated, "
        "or the prior alone explains the data."
    ),
    Crossing.STAYS_ABOVE: (
        "No β reaches the target: even the roughest model fits worse. The noise is understated, "
        "or the model cannot explain the data."
    ),
}


class LCurve(NamedTuple):
    """Solutions for many β.

    Attributes:
        points: a `Regularized`, stacked along β from the largest down.
        corner: the index of the sharpest bend.
    """

    points: Regularized
    corner: Array


def _as_matrix(operator: ArrayLike | sparse.sparray, size: int) -> Array | sparse.coo_array:
    """Check the shape of L. A large one of mostly zeros stays sparse, to show its pattern."""
    is_plain = isinstance(operator, np.ndarray) or sparse.issparse(operator)
    matrix = operator if is_plain else jnp.asarray(operator)
    if len(np.shape(matrix)) != 2 or np.shape(matrix)[1] != size:
        raise ValueError(f"operator has shape {np.shape(matrix)}, but needs {size} columns.")
    if not is_plain:
        return matrix
    entries = sparse.coo_array(matrix)
    is_sparse = size >= MIN_SIZE and entries.nnz <= _MOST_FILLED * math.prod(entries.shape)
    return entries if is_sparse else jnp.asarray(entries.toarray())


class _Inversion:
    """A residual with its prior, ready to be solved for any β."""

    def __init__(
        self,
        residual: Callable[..., PyTree],
        params: PyTree,
        args: tuple[Any, ...],
        operator: Operator,
        reference: PyTree,
        options: dict[str, Any],
    ) -> None:
        self.dtype = arrays.working_dtype(jax.tree.leaves((params, args)))
        self.start = jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), params)
        self.residual = residual
        self.args = args
        self.options = options
        matrix = None
        if operator is not None and not callable(operator):
            flat_start, _ = ravel_pytree(self.start)
            matrix = _as_matrix(operator, flat_start.size)

        def prior(params: PyTree) -> Array:
            """Return L(p - reference), flat."""
            if reference is not None:
                params = jax.tree.map(jnp.subtract, params, jax.tree.broadcast(reference, params))
            flat = ravel_residual(operator(params) if callable(operator) else params, self.dtype)
            if sparse.issparse(matrix):
                return sparse_product(matrix, flat).astype(flat.dtype)
            return flat if matrix is None else matmul(matrix.astype(flat.dtype), flat)

        def stacked(params: PyTree, root_beta: Array, *args: Any) -> WithPrior:
            return WithPrior(residual(params, *args), root_beta * prior(params))

        self.prior = prior
        self.stacked = stacked

    def data_residual(self, params: PyTree) -> Array:
        return ravel_residual(self.residual(params, *self.args), self.dtype)

    def solve(self, beta: Numbers, start: PyTree) -> Regularized:
        """Solve for one β from this start, and measure both parts of the cost."""
        beta = jnp.asarray(beta, self.dtype)
        solution = solve(self.stacked, start, (jnp.sqrt(beta), *self.args), **self.options)
        misfit = jnp.sum(self.data_residual(solution.params) ** 2)
        roughness = jnp.sum(self.prior(solution.params) ** 2)
        status = jnp.where(solution.success, Crossing.FOUND.value, Crossing.FAILED.value)
        return Regularized(solution, beta, misfit, roughness, status.astype(jnp.int32))

    def log_balance(self) -> Array:
        """Return log(‖J‖² / ‖L‖²) at the start: the log β at which data and prior weigh the same.

        Each norm is estimated from one random projection. This frees the search for β of units.
        """

        def squared_norm(function: Callable[[PyTree], Array]) -> Array:
            values, pull_back = jax.vjp(function, self.start)
            probe = jax.random.normal(jax.random.key(0), values.shape, values.dtype)
            projection, _ = ravel_pytree(pull_back(probe))
            return jnp.sum(projection**2)

        balance = jnp.log(squared_norm(self.data_residual) / squared_norm(self.prior))
        return lax.stop_gradient(jnp.where(jnp.isfinite(balance), balance, 0))


@with_own_settings
def regularized(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    beta: Numbers,
    operator: Operator = None,
    reference: PyTree = None,
    **options: Any,
) -> Regularized:
    """Solve for one β.

    Args:
        residual: the data residuals, divided by their standard deviations.
        params: the start.
        args: as for `lmjax.solve`.
        beta: the weight of the prior.
        operator: L, as a matrix on the flattened parameters or a function of their pytree.
            None is the identity.
        reference: a prefix of `params`. None is zero.
        **options: go to `lmjax.solve`. A loss is for the data alone.

    >>> round(float(regularized(lambda p: p - 3, 0.0, beta=2.0).params), 4)
    1.0
    """
    _check_betas(beta)
    inversion = _Inversion(residual, params, args, operator, reference, options)
    return inversion.solve(beta, inversion.start)


@with_own_settings
def discrepancy(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    target: Numbers = None,
    operator: Operator = None,
    reference: PyTree = None,
    **options: Any,
) -> Regularized:
    """Choose β so that the misfit ‖r‖² meets a target.

    The search goes from smooth models to rough ones, each started from a smoother one. If no β
    reaches the target, `success` is false and β is NaN. The solution's derivatives hold β constant.

    Args:
        residual: as for `regularized`.
        params: as for `regularized`.
        args: as for `regularized`.
        target: by default, the number of residuals.
        operator: as for `regularized`.
        reference: as for `regularized`.
        **options: as for `regularized`.
    """
    if isinstance(target, int | float) and not target > 0:
        raise ValueError(f"target must be a positive misfit, not {target}.")
    inversion = _Inversion(residual, params, args, operator, reference, options)
    if target is None:
        target = jax.eval_shape(inversion.data_residual, inversion.start).size

    def evaluate(log_beta: Array, points: tuple[PyTree, PyTree]) -> tuple[Array, Array, PyTree]:
        """Return log(misfit / target). `points` are the next start and the last solution."""
        start, _ = points
        trial = lax.stop_gradient(inversion.solve(jnp.exp(log_beta), start))
        excess = lax.stop_gradient(jnp.log(trial.misfit / target))
        next_start = select(excess > _STILL_SMOOTH, trial.params, start)
        return excess, trial.success, (next_start, trial.params)

    balance = inversion.log_balance()
    start = lax.stop_gradient(inversion.start)
    log_beta, status, (_, last_solution) = find_crossing(
        evaluate,
        start=balance + _FIRST,
        limits=(balance + _LOWEST, balance + _HIGHEST),
        stride=math.log(10),
        tolerance=_tolerance_under(options.get("stopping")),
        payload=(start, start),
    )
    # One more solve, outside the search, gives the solution its derivatives.
    result = inversion.solve(jnp.exp(log_beta), last_solution)
    beta = jnp.where(status == Crossing.FOUND.value, result.beta, jnp.nan)
    # To differentiate β raises an error that ends with this advice. β is declared to depend on the
    # misfit and the target, so that a derivative by any input reaches it.
    advice = "the β that discrepancy chooses. Its other results have one, at a constant β."
    beta = without_derivative(beta, (result.misfit, target), advice)
    return result._replace(beta=beta, status=status)


def _tolerance_under(stopping: Stopping | None) -> float:
    """Return the tolerance on the misfit.

    A solve that stops early leaves the misfit uncertain by the root of its `cost_tol`.
    """
    cost_tol = stopping and stopping.cost_tol
    return max(_TOLERANCE, math.sqrt(cost_tol) if isinstance(cost_tol, float) else 0)


@with_own_settings
def l_curve(
    residual: Callable[..., PyTree],
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    betas: Numbers,
    operator: Operator = None,
    reference: PyTree = None,
    **options: Any,
) -> LCurve:
    """Solve for each β, warm-started, and find the corner of log roughness against log misfit.

    Args:
        residual: as for `regularized`.
        params: as for `regularized`.
        args: as for `regularized`.
        betas: the weights to try.
        operator: as for `regularized`.
        reference: as for `regularized`.
        **options: as for `regularized`.
    """
    _check_betas(betas)
    betas = jnp.sort(jnp.ravel(jnp.asarray(betas)), descending=True)
    if len(betas) < 3:
        raise ValueError("betas needs at least three values to show a corner.")
    inversion = _Inversion(residual, params, args, operator, reference, options)
    results = [inversion.solve(betas[0], inversion.start)]
    for beta in betas[1:]:
        results.append(inversion.solve(beta, results[-1].params))
    points = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    return LCurve(points, _corner_of(points))


def _corner_of(points: Regularized) -> Array:
    """Return the index at which the circle through a point and its two neighbours is tightest.

    Where β no longer matters the points crowd together, and their bends mean nothing.
    """
    path = jnp.log(jnp.stack([points.misfit, points.roughness], axis=1))
    before = path[1:-1] - path[:-2]
    after = path[2:] - path[1:-1]
    sides = jnp.linalg.norm(jnp.stack([before, after, before + after]), axis=2)
    # The circle's curvature is twice the cross product over the product of the triangle's sides.
    # As β falls the path runs left and then up, so the corner turns clockwise, which is positive.
    bend = (before[:, 1] * after[:, 0] - before[:, 0] * after[:, 1]) / jnp.prod(sides, axis=0)
    # A misfit or a roughness of zero has no logarithm, and so no place on the curve.
    span = jnp.where(jnp.isfinite(sides).all(axis=0), sides[2], 0)
    is_candidate = points.success[1:-1] & (span > _CROWDED * jnp.max(span))
    return 1 + jnp.argmax(jnp.where(is_candidate, bend, -jnp.inf))


def _check_betas(betas: Numbers) -> None:
    if not arrays.is_traced(betas) and not np.all(np.asarray(betas) >= 0):
        raise ValueError("beta must be zero or positive.")
