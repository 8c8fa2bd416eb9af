"""Solving with the Hessian H at a solution, in three ways.

H is about JᵀJ, so to form it costs twice the digits that the fit lost. That is harmless for most
fits, and they take `formed`. The others take `whitened`, which works in the coordinates z of
δ = B z, where B comes from the fit's own QR factor and makes JᵀJ the identity. `iterative` is for
problems too large for a matrix.

H also has the term Σ rᵢ ∇²rᵢ. At the true minimum r has no part in the range of J, but rounding and
tolerances leave one. In a narrow, curved valley that part alone would decide H, so the last two
take it out first.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.linear import unrolled
from lmjax.core.linear.base import (
    Linearization,
    diagonal_matrix,
    diagonal_of,
    epsilon,
    matmul,
    reciprocal,
    root,
    scattered,
)
from lmjax.core.linear.cg import Operator, conjugate_gradients
from lmjax.core.linear.inverse import directions_of, invert_definite
from lmjax.core.state import select
from lmjax.running.derivatives.stationary import Stationary

MAX_CG_STEPS = 5000
_TOGETHER = 64  # products with the Hessian that are taken at once, where there are more
_EASY = 1e5  # a variance inflation that leaves the tolerances of a fit no effect on H⁻¹
_EASY_IF_ROUGH = 3e3  # in float32, or with differences
_NUDGE = 4  # roundings of a parameter
_SETTLED = 3e-3  # the share of H⁻¹ that may be rounding
_SMALL_STEP = 1e-2  # of a parameter
_ROUNDINGS = 16  # of the model's terms, which a residual may owe to them alone
_MAX_REFINEMENTS = 30
_REFINED = 1e-14  # of the cost: a fall that is not worth another step
_SOLVED = 1e-2  # the share of its first residual that CG may truly leave


class Solver(NamedTuple):
    point: Stationary  # at which the derivative is to be taken
    solve: Operator  # H⁻¹, on the moves that the bounds and constraints allow
    is_trusted: Array


def formed(point: Stationary) -> Solver:
    """It is trusted if H is definite and well conditioned."""
    free = point.free
    is_exact = point.problem.settings.derivative != "gauss_newton"
    hessian = point.system().hessian(point.x) if is_exact else None
    if hessian is None:
        identity = jnp.eye(len(free), dtype=point.x.dtype)
        hessian = lax.map(point.curvature(), identity, batch_size=_TOGETHER)
    hessian = jnp.where(free[:, None] & free[None, :], hessian, 0)
    inverse = invert_definite(hessian, unroll=len(free) <= unrolled.MAX_SIZE).matrix
    inflation = diagonal_of(inverse) * diagonal_of(hessian)
    is_sound = (diagonal_of(inverse) > 0) & (inflation > 0.5) & _is_easy(point, inflation)

    def solve(force: Array) -> Array:
        return jnp.sum(inverse * jnp.where(free, force, 0)[:, None], axis=0)

    return Solver(point, solve, jnp.all(is_sound | ~free))


def _is_easy(point: Stationary, inflation: Array) -> Array:
    """`inflation` is a parameter's variance over what it would be if the others were known."""
    problem = point.problem
    is_rough = (
        problem.resolution > 1e-10 or problem.function.is_on_host or problem.function.is_opaque
    )
    return inflation < (_EASY_IF_ROUGH if is_rough else _EASY)


class Whitened(NamedTuple):
    """The problem at one point, in the coordinates z."""

    model: Linearization
    moves: Array  # B, with the null vectors of J in place of its zero columns
    lead: Array  # as in `Objective`
    excess: Array  # Bᵀ (H - JᵀJ) B
    inverse: Array  # of Bᵀ H B
    whole_inverse: Array  # of H
    is_easy: Array
    is_sound: Array  # whether H has the rank of J, and is as symmetric as it should be


def whitened(point: Stationary) -> Solver:
    """For a hard fit, it is trusted only if H⁻¹ is the same a few roundings away."""
    found, is_trusted = point.as_constant(_examined)
    point = point.led_by(found.lead, found.model)
    moves = _in_plane(point, found.moves)
    curvature = point.curvature()

    def multiply(vector: Array) -> Array:
        return _pulled(point, moves, curvature(matmul(moves, vector)))

    def solve(force: Array) -> Array:
        # The inverse is a constant, and higher derivatives come from `multiply`.
        along = lax.custom_linear_solve(
            multiply,
            _pulled(point, moves, force),
            lambda _, right: matmul(found.inverse, right),
            symmetric=True,
        )
        return matmul(moves, along)

    return Solver(point, solve, is_trusted)


class _Visits(NamedTuple):
    made: Array
    first: Whitened
    is_trusted: Array


def _examined(point: Stationary) -> tuple[Whitened, Array]:
    """The point and its neighbours share a loop, so that the model is compiled once."""
    system = point.system()
    nudge = _NUDGE * point.problem.resolution * scattered(len(point.free), point.x.dtype)
    nudge = jnp.where(point.free, nudge * system.magnitude(point.x), 0)
    visit = jax.jit(lambda x: whitened_at(point.at(x)))

    def advance(visits: _Visits) -> _Visits:
        is_first = visits.made == 0
        nearby = system.retract(point.x, jnp.where(visits.made == 1, nudge, -nudge))
        found = visit(jnp.where(is_first, point.x, nearby))
        first = select(is_first, found, visits.first)
        return _Visits(visits.made + 1, first, found.is_sound & _agree(first, found))

    def goes_on(visits: _Visits) -> Array:
        # One neighbour would not do: rounding errors take few values, and so often coincide.
        return (visits.made < 3) & visits.is_trusted & ~visits.first.is_easy

    nothing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), visit.eval_shape(point.x))
    last = lax.while_loop(goes_on, advance, _Visits(jnp.int32(0), nothing, jnp.array(True)))
    return last.first, last.is_trusted


def _agree(one: Whitened, other: Whitened) -> Array:
    inverse = one.whole_inverse
    sizes = root(jnp.abs(diagonal_of(inverse)))
    allowed = _SETTLED * sizes[:, None] * sizes[None, :]
    return jnp.all((jnp.abs(other.whole_inverse - inverse) <= allowed) | (allowed == 0))


def whitened_at(point: Stationary) -> Whitened:
    free, system, resolution = point.free, point.system(), point.problem.resolution
    model = system.linearize(point.x)
    point = dataclasses.replace(point, model=model)
    magnitude = system.magnitude(point.x)
    units = jnp.where(free, point.plane.scale if point.plane else _units(model, magnitude), 0)
    columns = jnp.where(free[None, :], model.factors[:, :-1], 0) * units[None, :]
    if point.plane:
        columns = matmul(columns, point.plane.along)
    directions = directions_of(columns, point.problem.rank_tolerance).of_least_norm()
    moves = _in_plane(point, units[:, None] * (directions.root + directions.null_vectors))

    # Where J itself vanishes at a minimum, Gauss-Newton's step is huge, and r is not its work.
    in_range = matmul(matmul(model.factors[:, -1], columns), directions.root)
    lead = -matmul(moves, in_range)
    if any(term.loss for term in point.problem.terms(point.inputs)):
        lead = _refined(point, jnp.where(directions.is_kept[None, :], moves, 0), lead)
    terms = jnp.sum(root(model.diagonal) * magnitude)
    rounding = _ROUNDINGS * resolution * terms
    leeway = _SMALL_STEP * magnitude + rounding * root(jnp.sum(moves**2, axis=1))
    lead = jnp.where(jnp.all(jnp.abs(lead) <= leeway), lead, 0)

    together = _TOGETHER if len(free) > _TOGETHER else None
    products = lax.map(point.led_by(lead, model).curvature(), moves.T, batch_size=together)
    hessian = matmul(jnp.where(free[None, :], products, 0), moves)
    # A residual that is nothing but rounding has no curvature, though H would show some.
    is_exact = 2 * model.cost <= (_ROUNDINGS * epsilon(terms) * terms) ** 2
    gram = diagonal_matrix(directions.is_kept.astype(terms.dtype))
    hessian = jnp.where(is_exact, gram, hessian)
    excess = matmul(gram, matmul(hessian - gram, gram))
    inverse, is_sound = _invert(hessian, directions.rank, resolution**0.5)
    held = jnp.round(jnp.trace(point.plane.across)) if point.plane else 0
    is_easy = directions.rank + held == jnp.sum(free)
    inflation = jnp.max(jnp.sum(directions.root**2, axis=1))
    is_easy &= _is_easy(point, inflation)
    is_sound &= epsilon(inflation) * jnp.sqrt(inflation) <= _SETTLED  # the rounding of J itself
    whole_inverse = matmul(moves, matmul(inverse, moves.T))
    return Whitened(model, moves, lead, excess, inverse, whole_inverse, is_easy, is_sound)


def _refined(point: Stationary, half: Array, lead: Array) -> Array:
    """The steps of a loss only guess at its curvature, so it takes some of them to the minimum."""

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, lead, _ = carry
        slope = _pulled(point, half, point.led_by(lead, point.model).slope({}))
        return rounds + 1, lead - matmul(half, slope), jnp.sum(slope**2) / 2

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        rounds, _, fall = carry
        assert point.model
        return (rounds < _MAX_REFINEMENTS) & (fall > _REFINED * point.model.cost)

    first = jnp.int32(0), lead, jnp.asarray(jnp.inf, lead.dtype)
    return lax.while_loop(goes_on, advance, first)[1]


def _units(model: Linearization, magnitude: Array) -> Array:
    """The moves that change the residual by one.

    Where J has no column, a move by the parameter's own size stands for the whole residual.
    """
    length = root(2 * model.cost)
    by_size = jnp.maximum(magnitude, 1) * reciprocal(length, length > 0)
    return jnp.where(model.diagonal > 0, lax.rsqrt(model.diagonal), by_size)


def _invert(hessian: Array, least_rank: Array, tolerance: float) -> tuple[Array, Array]:
    """A generalised inverse of Bᵀ H B, and whether it is sound.

    A null vector of J counts if the cost curves along it, as at the minimum of a square system
    with no root.
    """
    scale = lax.rsqrt(jnp.maximum(jnp.abs(diagonal_of(hessian)), 1))
    scales = scale[:, None] * scale[None, :]
    scaled = (hessian + hessian.T) / 2 * scales
    directions = directions_of(scaled, tolerance)
    one_sided = matmul(directions.root, matmul(scaled, directions.root).T)
    inverse = (one_sided + one_sided.T) / 2
    skew = jnp.max(jnp.abs(inverse)) * jnp.max(jnp.abs(hessian * scales - scaled))
    return inverse * scales, (directions.rank >= least_rank) & (skew <= _SETTLED)


def iterative(point: Stationary) -> Solver:
    """Conjugate gradients, preconditioned by the fit's solver. They give NaN if they fail."""
    frozen = point.frozen()
    system = frozen.system()
    model = system.linearize(frozen.x)
    free = point.free & (model.diagonal > 0)
    precondition = system.preconditioner(model, free)
    if point.problem.result_dtype:  # the point was rounded, and one step undoes that
        step = -precondition(jnp.where(free, model.gradient, 0))
        closer = system.retract(frozen.x, step)
        is_closer = system.measure(closer)[0] < model.cost
        point = point.at(point.x + jnp.where(is_closer, closer - frozen.x, 0))
    curvature = point.curvature()

    def multiply(vector: Array) -> Array:
        return jnp.where(free, curvature(jnp.where(free, vector, 0)), 0)

    def by_cg(multiply: Operator, right: Array) -> Array:
        right = jnp.where(free, right, 0)
        found = conjugate_gradients(
            multiply, precondition, right, epsilon(right) ** 0.6, MAX_CG_STEPS
        ).solution
        # The residual that CG carries along falls for ever. The true one shows what was reached.
        both = jnp.stack([right, right - multiply(found)])
        first, last = lax.map(lambda rest: jnp.sum(rest * precondition(rest)), both)
        return jnp.where(last <= _SOLVED**2 * first, found, jnp.nan)

    def solve(force: Array) -> Array:
        return lax.custom_linear_solve(multiply, jnp.where(free, force, 0), by_cg, symmetric=True)

    return Solver(point, solve, jnp.array(True))


def _in_plane(point: Stationary, moves: Array) -> Array:
    return point.plane.projected(moves) if point.plane else moves


def _pulled(point: Stationary, moves: Array, force: Array) -> Array:
    """Bᵀ force. That on a parameter which is not free may be NaN."""
    return jnp.sum(moves * jnp.where(point.free, force, 0)[:, None], axis=0)
