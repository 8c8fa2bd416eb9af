"""Solving with the Hessian H at a solution, in three ways.

H is about JᵀJ, whose condition number is the square of J's, so forming it loses twice as many
digits as the fit did. That is harmless for most fits, and they take `formed_solver`. The others
take `whitened_solver`, which writes a step δ as B z and works in the coordinates z. B comes from
the fit's own QR factor, and makes JᵀJ the identity. `iterative_solver` is for problems too large
for a matrix.

H also has the term Σ rᵢ ∇²rᵢ. At the true minimum r has no part in the range of J, but rounding and
tolerances leave one. In a narrow, curved valley that part alone would decide H, so the last two
take it out first. The step whose linear effect does so is the *lead*, as in `Objective`.

A parameter's *inflation* is its variance over what that would be if the others were known. A fit is
*easy* if no inflation is large.

A `Stationary` is a solution, with the equations that hold there. Its `curvature` multiplies by H,
and its *plane* is that of the moves which keep the active constraints. A *force* is a right-hand
side for H, such as a change in the gradient. A *rounding* of a number is ε times its size, and a
problem's `resolution` is the ε of its results.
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
    guarded_sqrt,
    irregular_numbers,
    matmul,
    reciprocal,
)
from lmjax.core.linear.cg import Operator, conjugate_gradients
from lmjax.core.linear.inverse import directions_of, invert_definite
from lmjax.core.state import select
from lmjax.running.derivatives.stationary import Stationary

# Conjugate gradients take at most this many iterations for a solve with H.
MAX_CG_STEPS = 5000
# The true residual that conjugate gradients leave may be this share of their first.
_SOLVED = 1e-2
# At most this many products with the Hessian are taken at once.
_PRODUCTS_AT_ONCE = 64

# An inflation below this leaves the tolerances of a fit no effect on H⁻¹.
_EASY = 1e5
# This is the limit in float32, or where derivatives are finite differences.
_EASY_IF_ROUGH = 3e3

# The neighbours of a hard fit's solution lie up to this many roundings of each parameter away.
_NUDGE = 4
# H⁻¹ is trusted only if rounding makes up no more than this share of it.
_SETTLED = 3e-3

# A lead may move each parameter by this share of its size, beyond what rounding explains.
_SMALL_STEP = 1e-2
# The terms that the model adds up are rounded, which may leave a residual of this many roundings of
# their size.
_ROUNDINGS = 16
# Under a loss the lead is refined at most this many times, and only while the cost falls by over
# this share of itself.
_MAX_REFINEMENTS = 30
_REFINED = 1e-14


class HessianSolver(NamedTuple):
    """A means to solve with the Hessian at a solution."""

    point: Stationary  # at which the derivative is to be taken
    solve: Operator  # H⁻¹, on the moves that the bounds and constraints allow
    is_trusted: Array


class Whitened(NamedTuple):
    """The problem at one point, in the coordinates z.

    Attributes:
        model: the linearisation there.
        basis: B, with the null vectors of J in place of its zero columns.
        lead: the step whose linear effect takes out of r its part in the range of J.
        excess: Bᵀ (H - JᵀJ) B.
        inverse: that of Bᵀ H B.
        hessian_inverse: that of H itself.
        is_easy: whether J has full rank on the allowed moves, and no inflation is large.
        is_sound: whether H has the rank of J, and is as symmetric as it should be.
    """

    model: Linearization
    basis: Array
    lead: Array
    excess: Array
    inverse: Array
    hessian_inverse: Array
    is_easy: Array
    is_sound: Array


class _Visits(NamedTuple):
    """The state of the loop that whitens at a solution, and then at its neighbours."""

    made: Array  # how many points have been visited
    first: Whitened  # at the solution
    is_trusted: Array  # whether all of them were sound, and agreed with the first


class _LeadRefinement(NamedTuple):
    """The state of the loop that refines a lead."""

    rounds: Array
    lead: Array
    fall: Array  # of the cost, as the latest round predicted it


def formed_solver(point: Stationary) -> HessianSolver:
    """Form H and invert it. That is trusted if H is definite and well conditioned."""
    free = point.free
    hessian = None
    if point.problem.settings.derivative != "gauss_newton":
        hessian = point.system().hessian(point.x)  # None if the system cannot form it
    if hessian is None:
        identity = jnp.eye(len(free), dtype=point.x.dtype)
        hessian = lax.map(point.curvature(), identity, batch_size=_PRODUCTS_AT_ONCE)
    hessian = jnp.where(free[:, None] & free[None, :], hessian, 0)
    inverse = invert_definite(hessian, unroll=len(free) <= unrolled.MAX_SIZE).matrix

    # A definite matrix has no inflation below 1, so a much lower one shows a failure.
    inflation = diagonal_of(inverse) * diagonal_of(hessian)
    is_sound = (diagonal_of(inverse) > 0) & (inflation > 0.5) & _is_easy(point, inflation)

    def solve(force: Array) -> Array:
        return _transposed_product(point, inverse, force)

    return HessianSolver(point, solve, is_trusted=jnp.all(is_sound | ~free))


def whitened_solver(point: Stationary) -> HessianSolver:
    """Solve with H in the coordinates z.

    For a hard fit, that is trusted only if H⁻¹ is the same a few roundings away.
    """
    whitened, is_trusted = point.as_constant(_whiten_and_check)
    point = point.with_lead(whitened.lead, whitened.model)
    basis = _in_plane(point, whitened.basis)
    curvature = point.curvature()

    def multiply(z: Array) -> Array:
        return _transposed_product(point, basis, curvature(matmul(basis, z)))

    def by_inverse(_: Operator, right: Array) -> Array:
        return matmul(whitened.inverse, right)

    def solve(force: Array) -> Array:
        # The inverse is a constant, and higher derivatives come from `multiply`.
        right = _transposed_product(point, basis, force)
        z = lax.custom_linear_solve(multiply, right, by_inverse, symmetric=True)
        return matmul(basis, z)

    return HessianSolver(point, solve, is_trusted)


def iterative_solver(point: Stationary) -> HessianSolver:
    """Solve with H by conjugate gradients, preconditioned by the fit's own solver.

    It is always trusted, since it gives NaN by itself if they fail.
    """
    frozen = point.frozen()
    system = frozen.system()
    model = system.linearize(frozen.x)
    free = point.free & (model.diagonal > 0)
    precondition = system.preconditioner(model, free)

    # The solution of a wide problem was rounded to the caller's dtype, and one step undoes that.
    if point.problem.result_dtype:
        step = -precondition(jnp.where(free, model.gradient, 0))
        closer = system.retract(frozen.x, step)
        closer_cost = system.measure(closer)[0]
        point = point.at(point.x + jnp.where(closer_cost < model.cost, closer - frozen.x, 0))
    curvature = point.curvature()

    def multiply(vector: Array) -> Array:
        return jnp.where(free, curvature(jnp.where(free, vector, 0)), 0)

    def squared_norm(residual: Array) -> Array:
        return jnp.sum(residual * precondition(residual))

    def by_cg(multiply: Operator, right: Array) -> Array:
        right = jnp.where(free, right, 0)
        tolerance = epsilon(right) ** 0.6  # 4e-10 in float64, and 7e-5 in float32
        run = conjugate_gradients(multiply, precondition, right, tolerance, MAX_CG_STEPS)

        # The residual that CG carries along falls for ever. The true one shows what was reached.
        residuals = jnp.stack([right, right - multiply(run.solution)])
        before, after = lax.map(squared_norm, residuals)
        return jnp.where(after <= _SOLVED**2 * before, run.solution, jnp.nan)

    def solve(force: Array) -> Array:
        return lax.custom_linear_solve(multiply, jnp.where(free, force, 0), by_cg, symmetric=True)

    return HessianSolver(point, solve, is_trusted=jnp.array(True))


def whitened_at(point: Stationary) -> Whitened:
    """Find the coordinates z at a point, and form and invert the Hessian in them."""
    free = point.free
    system = point.system()
    model = system.linearize(point.x)
    point = dataclasses.replace(point, model=model)
    magnitude = system.magnitude(point.x)
    plane = point.plane

    # The factors are [R Qᵀr], where J = QR. The columns of R are scaled to unit length, and
    # projected onto the plane by `along`. The `root` of their directions then makes them
    # orthonormal, and is B in those units.
    units = plane.scale if plane else _unit_moves(model, magnitude)
    units = jnp.where(free, units, 0)
    columns = jnp.where(free[None, :], model.factors[:, :-1], 0) * units[None, :]
    if plane:
        columns = matmul(columns, plane.along)
    directions = directions_of(columns, point.problem.rank_tolerance).of_least_norm()
    basis = _in_plane(point, units[:, None] * (directions.root + directions.null_vectors))

    # The lead is Gauss-Newton's step, -B BᵀJᵀr.
    residual_in_range = matmul(matmul(model.factors[:, -1], columns), directions.root)
    lead = -matmul(basis, residual_in_range)
    if any(term.loss for term in point.problem.terms(point.inputs)):
        lead = _refine_lead(point, jnp.where(directions.is_kept[None, :], basis, 0), lead)

    # Where J itself vanishes at a minimum, Gauss-Newton's step is huge, and r is not left over from
    # an early stop. So a lead that is larger than tolerances and rounding explain is dropped.
    size_of_terms = jnp.sum(guarded_sqrt(model.diagonal) * magnitude)
    rounding = _ROUNDINGS * point.problem.resolution * size_of_terms
    leeway = _SMALL_STEP * magnitude + rounding * guarded_sqrt(jnp.sum(basis**2, axis=1))
    lead = jnp.where(jnp.all(jnp.abs(lead) <= leeway), lead, 0)

    # A residual that is nothing but rounding has no curvature, though H would show some.
    hessian = _hessian_in_basis(point.with_lead(lead, model), basis)
    is_exact_fit = 2 * model.cost <= (_ROUNDINGS * epsilon(size_of_terms) * size_of_terms) ** 2
    gram = diagonal_matrix(directions.is_kept.astype(size_of_terms.dtype))  # Bᵀ JᵀJ B
    hessian = jnp.where(is_exact_fit, gram, hessian)
    excess = matmul(gram, matmul(hessian - gram, gram))
    inverse, is_sound = _invert(hessian, directions.rank, point.problem.resolution**0.5)

    # `across` projects onto the moves that change the constraints, so its trace is their rank.
    constraint_rank = jnp.round(jnp.trace(plane.across)) if plane else 0
    has_full_rank = directions.rank + constraint_rank == jnp.sum(free)
    inflation = jnp.max(jnp.sum(directions.root**2, axis=1))
    is_easy = has_full_rank & _is_easy(point, inflation)
    # The rounding of J itself changes H⁻¹ by a share of about ε √inflation.
    is_sound &= epsilon(inflation) * jnp.sqrt(inflation) <= _SETTLED

    return Whitened(
        model=model,
        basis=basis,
        lead=lead,
        excess=excess,
        inverse=inverse,
        hessian_inverse=matmul(basis, matmul(inverse, basis.T)),
        is_easy=is_easy,
        is_sound=is_sound,
    )


def _whiten_and_check(point: Stationary) -> tuple[Whitened, Array]:
    """Return `whitened_at(point)`, and whether it can be trusted.

    A hard fit is whitened at a neighbour on each side too. The three points share a loop, so that
    the model is compiled once.
    """
    system = point.system()
    shares = _NUDGE * point.problem.resolution * irregular_numbers(len(point.free), point.x.dtype)
    nudge = jnp.where(point.free, shares * system.magnitude(point.x), 0)

    @jax.jit  # traced once, for its shapes and for the loop
    def whiten(x: Array) -> Whitened:
        return whitened_at(point.at(x))

    def visit_next(visits: _Visits) -> _Visits:
        is_first = visits.made == 0
        neighbour = system.retract(point.x, jnp.where(visits.made == 1, nudge, -nudge))
        latest = whiten(jnp.where(is_first, point.x, neighbour))
        first = select(is_first, latest, visits.first)
        return _Visits(visits.made + 1, first, latest.is_sound & _inverses_agree(first, latest))

    def goes_on(visits: _Visits) -> Array:
        # One neighbour would not do: rounding errors take few values, and so often coincide.
        return (visits.made < 3) & visits.is_trusted & ~visits.first.is_easy

    shapes = whiten.eval_shape(point.x)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    visits = lax.while_loop(goes_on, visit_next, _Visits(jnp.int32(0), blank, jnp.array(True)))
    return visits.first, visits.is_trusted


def _inverses_agree(first: Whitened, other: Whitened) -> Array:
    """Return whether each element Cᵢⱼ of C = H⁻¹ is the same in both, to a share of √|Cᵢᵢ Cⱼⱼ|."""
    inverse = first.hessian_inverse
    sizes = guarded_sqrt(jnp.abs(diagonal_of(inverse)))
    allowed = _SETTLED * sizes[:, None] * sizes[None, :]
    return jnp.all((jnp.abs(other.hessian_inverse - inverse) <= allowed) | (allowed == 0))


def _is_easy(point: Stationary, inflation: Array) -> Array:
    """Return whether an inflation is small enough for the precision of this problem."""
    function = point.problem.function
    # The limit of 1e-10 only tells the ε of float32 from that of float64.
    is_rough = point.problem.resolution > 1e-10 or function.is_on_host or function.is_opaque
    return inflation < (_EASY_IF_ROUGH if is_rough else _EASY)


def _unit_moves(model: Linearization, magnitude: Array) -> Array:
    """Return the move of each parameter that changes the residual by one.

    Where J has no column, a move by the parameter's own size stands for the whole residual.
    """
    residual_norm = guarded_sqrt(2 * model.cost)
    by_size = jnp.maximum(magnitude, 1) * reciprocal(residual_norm, residual_norm > 0)
    return jnp.where(model.diagonal > 0, lax.rsqrt(model.diagonal), by_size)


def _refine_lead(point: Stationary, basis: Array, lead: Array) -> Array:
    """Return the lead under a robust loss, by repeating the step -B Bᵀg for the gradient g.

    The steps of a loss only guess at its curvature, so it takes some of them to reach the minimum.
    Here `basis` is B without the null vectors.
    """

    def refine(last: _LeadRefinement) -> _LeadRefinement:
        gradient = point.with_lead(last.lead, point.model).gradient({})
        whitened_gradient = _transposed_product(point, basis, gradient)
        return _LeadRefinement(
            rounds=last.rounds + 1,
            lead=last.lead - matmul(basis, whitened_gradient),
            fall=jnp.sum(whitened_gradient**2) / 2,
        )

    def goes_on(last: _LeadRefinement) -> Array:
        assert point.model
        return (last.rounds < _MAX_REFINEMENTS) & (last.fall > _REFINED * point.model.cost)

    first = _LeadRefinement(rounds=jnp.int32(0), lead=lead, fall=jnp.asarray(jnp.inf, lead.dtype))
    return lax.while_loop(goes_on, refine, first).lead


def _hessian_in_basis(point: Stationary, basis: Array) -> Array:
    """Return Bᵀ H B, from the product of H with each column of B."""
    batch_size = _PRODUCTS_AT_ONCE if len(point.free) > _PRODUCTS_AT_ONCE else None
    products = lax.map(point.curvature(), basis.T, batch_size=batch_size)
    return matmul(jnp.where(point.free[None, :], products, 0), basis)


def _invert(hessian: Array, least_rank: Array, tolerance: float) -> tuple[Array, Array]:
    """Return a generalised inverse of Bᵀ H B, and whether it is sound.

    It is sound if it has at least the rank of J, and if the asymmetry that rounding left in the
    matrix would hardly change it. A null vector of J counts if the cost curves along it, as at the
    minimum of a square system with no root.
    """
    scale = lax.rsqrt(jnp.maximum(jnp.abs(diagonal_of(hessian)), 1))
    scales = scale[:, None] * scale[None, :]
    symmetric = (hessian + hessian.T) / 2 * scales

    directions = directions_of(symmetric, tolerance)
    # With the root W, W Wᵀ inverts MᵀM. So W (M W)ᵀ inverts the symmetric M, even if indefinite.
    one_sided = matmul(directions.root, matmul(symmetric, directions.root).T)
    inverse = (one_sided + one_sided.T) / 2

    skew = jnp.max(jnp.abs(inverse)) * jnp.max(jnp.abs(hessian * scales - symmetric))
    return inverse * scales, (directions.rank >= least_rank) & (skew <= _SETTLED)


def _in_plane(point: Stationary, moves: Array) -> Array:
    """Return the moves, projected so that they keep the active constraints."""
    return point.plane.projected(moves) if point.plane else moves


def _transposed_product(point: Stationary, matrix: Array, force: Array) -> Array:
    """Return matrixᵀ force, without the force on parameters that are not free: it may be NaN."""
    return jnp.sum(matrix * jnp.where(point.free, force, 0)[:, None], axis=0)
