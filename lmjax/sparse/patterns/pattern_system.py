"""A plain residual with a known pattern, as a `System` for the loop.

A *colour* is a group of columns that share no row, so that one pass of differentiation gives all
their entries. The colouring ignores the *dense* rows, which take a reverse pass each. The other
rows are *thin*.

`PatternSystem` takes the Jacobian's entries in a pass for each colour, and keeps them as one flat
array. On a CPU, `HostSteps` then solves the damped normal equations on the host, in float64.

Conjugate gradients are far cheaper than a Cholesky factor where JᵀJ is well conditioned, as in
deblurring, and never converge where it is not, as on a long chain. The pattern tells what a
factorisation would cost, but not which case this is. So they get a share of that cost, and the
factor takes over if they fail.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lmjax.core.linear.base import Factorization, Linearization, epsilon, irregular_numbers
from lmjax.core.linear.cg import DampedSystem, Operator, conjugate_gradients
from lmjax.core.objective import Objective
from lmjax.core.options import Method
from lmjax.core.state import System
from lmjax.core.systems import WholeSystem
from lmjax.problem.feasibility import check_fits, fits_in_memory
from lmjax.sparse.block_jacobian import ranges
from lmjax.sparse.host_cholesky import Factorizer, free_in, with_held_marked
from lmjax.sparse.patterns.detection import Colouring, pushed
from lmjax.tracing.host_function import host_call

# The next six constants model the time that each way takes, in nanoseconds. Only ratios matter.
# An iteration of conjugate gradients takes this long for its calls, whatever its size.
_CG_CALLS = 30_000
# It takes this much more for each entry of J.
_CG_ENTRY = 2
# It takes this much more for each unknown.
_CG_UNKNOWN = 8
# Forming JᵀJ takes this long for each product of two entries.
_PAIR = 3
# Each operation on the dense part of the factor takes this long.
_OPERATION = 0.1
# Each entry in the rest of the factor takes this long.
_IN_A_COLUMN = 30

# Outside its densest part, the factor of a grid has about this many entries in a column.
_USUAL_COLUMN = 33
# Conjugate gradients may spend this share of a factorisation's time before it takes over.
_SHARE = 1 / 3
# They are not worth trying if that share buys fewer iterations than this.
_FEWEST_ITERATIONS = 10

# With n unknowns, a column of JᵀJ is full if it has more entries than this times √n. An ordering
# leaves such a column to the end.
_FULL_COLUMN = 10
# JᵀJ is never formed if more pairs of J's entries than this share a row.
_MAX_PAIRS = 2**26
# Forming it takes this many bytes for each such pair.
_PAIR_BYTES = 24
# The iterations that add the dense rows to the factor's solution may leave this relative error.
_EXACT = 1e-8
# The factor is damped by at least this share of its diagonal. Its thin rows alone may be singular,
# where only the dense rows determine some direction.
_LEAST_DAMPING = 1e-13

# Colours are differentiated together, as many at a time as give this many values.
_TOGETHER = 2**24
# The step that decides convergence is solved by conjugate gradients to this tolerance, or better.
_VERDICT_TOLERANCE = 1e-2
# A factor that costs more iterations than this does not pay as a preconditioner, since the solve
# for a derivative needs fewer without it.
_DEAR_FACTOR = 2000


class FactorCost(NamedTuple):
    """An estimate of what one factorisation takes."""

    iterations: float  # of conjugate gradients, in the same time
    memory: float  # bytes


def factor_cost(colouring: Colouring) -> FactorCost:
    """Estimate the cost of factoring JᵀJ, from the side s of the factor's densest part.

    A band of n unknowns takes n s² operations and n s entries. Dissecting a grid that is s wide
    takes about 2 s³ and 8 s², for each of the n / s² squares that it is long. On grids of 2,000 to
    160,000 unknowns the time is right to a factor of about two.
    """
    thin = _without_dense_rows(colouring, colouring.pattern)
    size = thin.shape[1]
    # A row of k entries adds about k² / 2 products of two of them to the upper triangle of JᵀJ.
    pairs = np.sum(np.diff(thin.indptr).astype(float) ** 2) / 2
    if pairs > _MAX_PAIRS:
        return FactorCost(np.inf, np.inf)
    side = max(_separator_size(sparse.csr_array(thin.T @ thin)), 1)
    squares = max(size / side**2, 1)
    operations = min(size * side**2, 2 * side**3 * squares)
    entries = min(size * side, 8 * side**2 * squares)
    time = _PAIR * pairs + _OPERATION * operations + _IN_A_COLUMN * size * min(side, _USUAL_COLUMN)
    of_an_iteration = _CG_CALLS + _CG_ENTRY * colouring.pattern.nnz + _CG_UNKNOWN * size
    return FactorCost(time / of_an_iteration, 8 * entries + _PAIR_BYTES * pairs)


def _separator_size(gram: sparse.csr_array) -> int:
    """Return the width of the band that a breadth-first order leaves, plus the full columns."""
    is_full = np.diff(gram.indptr) > _FULL_COLUMN * gram.shape[0] ** 0.5
    rest = gram[~is_full][:, ~is_full]
    if not rest.nnz:
        return int(is_full.sum())
    places = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    rows, columns = rest.nonzero()
    return int(np.abs(places[rows] - places[columns]).max() + is_full.sum())


def _without_dense_rows(colouring: Colouring, matrix: sparse.csr_array) -> sparse.csr_array:
    return matrix[np.setdiff1d(np.arange(matrix.shape[0]), colouring.dense_rows)]


class HostSteps:
    """Solves the damped equations of one pattern, in NumPy.

    Attributes:
        can_factor: whether the factor would fit in memory.
        allowance: how many iterations conjugate gradients get before it, which may be none.
    """

    def __init__(self, colouring: Colouring, always_factors: bool) -> None:
        self.colouring = colouring
        self.cost = factor_cost(colouring)
        self.can_factor = fits_in_memory(self.cost.memory)
        allowance = 0 if always_factors or not self.can_factor else _SHARE * self.cost.iterations
        self.allowance = int(allowance) if allowance >= _FEWEST_ITERATIONS else 0

    @property
    def summary(self) -> str:
        """The method, as `last_backend` tells it."""
        if not self.can_factor:
            return "conjugate gradients"
        return "conjugate gradients or sparse Cholesky" if self.allowance else "sparse Cholesky"

    def solve(
        self, tolerance: float | None, limit: int, vectors: np.ndarray, entries: np.ndarray
    ) -> np.ndarray:
        """Return the step.

        Args:
            tolerance: of conjugate gradients. With none, the factor is used at once.
            limit: on their iterations, if there can be no factor.
            vectors: the right side, the damping, and the diagonal of JᵀJ. They come as one array,
                since each would cost a transfer. A damping of -1 marks a held parameter.
            entries: of J.
        """
        right, damping, diagonal = vectors.astype(float, copy=False)
        jacobian = self.colouring.matrix(entries.astype(float, copy=False))
        transposed = jacobian.T
        free = free_in(damping)
        system = DampedSystem(
            lambda vector: transposed @ (jacobian @ vector), diagonal, np.abs(damping), free
        )
        with np.errstate(all="ignore"):
            if tolerance and not self.can_factor:
                return system.by_jacobi(right, tolerance, limit).solution
            if tolerance and self.allowance:
                iteration = system.by_jacobi(right, tolerance, self.allowance)
                if iteration.has_converged:
                    return iteration.solution
            if not len(self.colouring.dense_rows):
                return self._factorizer.solve(right, damping, entries)
            return self._with_dense_rows(system, right, damping, entries)

    def _with_dense_rows(
        self, system: DampedSystem, right: np.ndarray, damping: np.ndarray, entries: np.ndarray
    ) -> np.ndarray:
        """Solve by conjugate gradients, with the factor of the thin rows as the preconditioner.

        Each dense row then costs one iteration. Woodbury's identity would lose every digit where a
        dense row outweighs the rest.
        """
        thin = _without_dense_rows(self.colouring, self.colouring.matrix(entries**2))
        damping = np.where(system.free, damping + _LEAST_DAMPING * thin.sum(axis=0), damping)

        def precondition(rest: np.ndarray) -> np.ndarray:
            return self._factorizer.solve(rest, damping, entries)

        # The last argument says that the preconditioner, which lacks rows, is no larger than the
        # matrix. The limit is ten times the iterations that exact arithmetic would need.
        limit = 10 * (len(self.colouring.dense_rows) + 1)
        iteration = conjugate_gradients(system.multiply, precondition, right, _EXACT, limit, True)  # type: ignore[arg-type]
        return iteration.solution + 0 * iteration.energy  # NaN, if there was no factor

    @functools.cached_property
    def _factorizer(self) -> Factorizer:
        """It is built late, since its analysis takes longer than many a whole solve without it."""
        return Factorizer(_EntryProducts(self.colouring))


class _EntryProducts:
    """The upper triangle of JᵀJ for the thin rows, as the `Gram` that a `Factorizer` takes."""

    def __init__(self, colouring: Colouring) -> None:
        size = colouring.pattern.shape[1]
        self.widths = np.ones(size, int)
        # Each entry of J is paired with itself and with those after it in its row.
        entries = np.flatnonzero(~np.isin(colouring.rows, colouring.dense_rows))
        counts = colouring.pattern.indptr[1:][colouring.rows[entries]] - entries
        left = np.repeat(entries, counts)
        right = ranges(entries, counts)
        # The key of an entry of JᵀJ is column × size + row, so that sorting orders them by column.
        keys = colouring.columns[right].astype(np.int64) * size + colouring.columns[left]
        distinct = np.union1d(keys, np.arange(size) * (size + 1))
        self.columns, self.rows = np.divmod(distinct, size)
        # `_partners` has a row for each entry of JᵀJ, and a column for each entry of J. For each
        # pair, it holds the number of the left entry in the column of the right one. `values` puts
        # the entries in place of those numbers, and a product with the entries then sums the pairs.
        places = np.searchsorted(distinct, keys), right
        self._partners = sparse.csr_array((left, places), (len(distinct), len(colouring.rows)))

    def values(self, entries: np.ndarray) -> np.ndarray:
        """Return the entries of JᵀJ, from those of J."""
        entries = entries.astype(float, copy=False)
        partners = self._partners
        parts = entries.take(partners.data), partners.indices, partners.indptr
        return sparse.csr_array(parts, partners.shape) @ entries


@dataclass(frozen=True, eq=False)
class Pattern:
    """What a problem knows of its Jacobian's sparsity. It is static, and equal only to itself."""

    colouring: Colouring
    host: HostSteps | None  # with none, the steps are conjugate gradients in XLA
    # This computes the entries of J on the host. If it is None, the residual is differentiated.
    entries_at: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def of(cls, colouring: Colouring, solver: str) -> "Pattern":
        """Return the pattern with the steps that suit this `solver`: "auto" or "direct"."""
        if solver == "auto" and jax.default_backend() != "cpu":
            return cls(colouring, None)
        host = HostSteps(colouring, always_factors=solver == "direct")
        if solver == "direct":
            what = f"The sparse factor of {len(colouring.colours):,} unknowns"
            check_fits(host.cost.memory, what, "Leave linear_solver='auto'.")
        return cls(colouring, host)

    @property
    def solver(self) -> str:
        return "direct" if self.host else "cg"

    @property
    def summary(self) -> str:
        """The pattern and its method, as `last_backend` tells them."""
        how = self.host.summary if self.host else "conjugate gradients"
        return f"a sparse Jacobian, solved by {how} (colours: {self.colouring.colour_count})"

    def system(self, objective: Objective, method: Method) -> "PatternSystem":
        return PatternSystem(objective, self, method.cg_tol, method.cg_max_steps)

    def without_callbacks(self) -> "Pattern":
        """Return the pattern for a program that cannot call the host, as an exported one cannot."""
        return dataclasses.replace(self, host=None)


@dataclass(frozen=True)
class PatternSystem(WholeSystem):
    """A system whose linearisation keeps the entries of J, row by row."""

    pattern: Pattern
    tolerance: float  # of conjugate gradients
    limit: int  # on their iterations, if no factorisation can take over

    is_explicit = False
    has_cheap_gradient = False
    # Each solve is dear, so in this many first steps λ falls faster, and no step is accelerated.
    swift_steps = 10

    def least_damping(self, x: Array) -> float:
        return _LEAST_DAMPING if self.pattern.host else super().least_damping(x)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        """Return the model at x, from the entries of J, weighted by the loss."""
        if self.pattern.entries_at:
            shape = jax.ShapeDtypeStruct(self.pattern.colouring.rows.shape, x.dtype)
            residual = self.objective.residual(x)
            entries = host_call(self.pattern.entries_at, shape, x)
        else:
            residual, entries = self._differentiate(x)
        cost, residual, weigh = self.objective.apply_loss(residual, is_early)
        if self.objective.loss:
            entries *= _take(weigh(jnp.ones_like(residual)), self._rows)
        terms = jnp.stack([entries * _take(residual, self._rows), entries**2], axis=1)
        gradient, diagonal = self._column_sums(terms).T
        return Linearization(cost, gradient, diagonal, entries)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        rows = self._row_sums(model.factors * _take(vector, self._columns))
        return self._column_sums(model.factors * _take(rows, self._rows))

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        solve = self._solver(model, damping, free, self.tolerance)
        return Factorization(solve(-model.gradient), solve)

    def undamped(self, *arguments: Any) -> tuple[Array, Array, Array]:  # type: ignore[override]
        """Return the Gauss-Newton step as `System` does, but with a stricter tolerance.

        A rough step may miss the directions of low curvature, and the fall in cost along them.
        """
        stricter = dataclasses.replace(self, tolerance=min(self.tolerance, _VERDICT_TOLERANCE))
        return System.undamped(stricter, *arguments)

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        """Return the factor, unless there is none or it is dear; and otherwise the diagonal."""
        host = self.pattern.host
        if not (host and host.can_factor):
            return super().preconditioner(model, free)
        if host.allowance and host.cost.iterations > _DEAR_FACTOR:
            return super().preconditioner(model, free)
        # `least_damping` reads only the dtype of its argument, so the cost serves in place of x.
        return self._solver(model, self.least_damping(model.cost) * model.diagonal, free, None)

    def _solver(
        self, model: Linearization, damping: Array, free: Array, tolerance: float | None
    ) -> Operator:
        """Return a solver of the damped system. With no `tolerance`, one on the host is exact."""
        if self.pattern.host is None:
            product = functools.partial(self.multiply, model)
            system = DampedSystem(product, model.diagonal, damping, free)
            return lambda right: system.by_jacobi(right, self.tolerance, self.limit).solution
        solve = functools.partial(self.pattern.host.solve, tolerance, self.limit)
        step = jax.ShapeDtypeStruct(damping.shape, damping.dtype)

        def on_host(right: Array) -> Array:
            vectors = jnp.where(free, right, 0), with_held_marked(damping, free), model.diagonal
            return host_call(solve, step, jnp.stack(vectors), model.factors)

        return on_host

    def _differentiate(self, x: Array) -> tuple[Array, Array]:
        """Return the residual and the entries of J.

        One more pass, along a probe that moves every parameter, checks the pattern. If the entries
        do not add up to its slope, one was left out, and all are NaN.
        """
        colouring = self.pattern.colouring
        objective = self.objective
        colours = _opaque(colouring.colours)
        # The probe's entries lie between 1 and 3, so every parameter moves.
        probe = jnp.asarray(2 + irregular_numbers(len(x), x.dtype))
        box = objective.box
        is_free = jnp.ones(x.shape, bool) if box is None else box.lower != box.upper

        def one_pass(colour: Array) -> Array:
            seed = jnp.where(colour == colouring.colour_count, probe, colours == colour) * is_free
            return pushed(objective.residual, [x], [seed], objective.mode == "reverse")

        # Each colour has a pass, and the pass after the last colour's is the probe's.
        numbers = jnp.arange(colouring.colour_count + 1, dtype=jnp.int32)
        together = max(_TOGETHER // colouring.pattern.shape[0], 1)
        passes = lax.map(one_pass, numbers, batch_size=together)
        sources = passes[:-1].ravel()
        if len(colouring.dense_rows):
            dense = jax.jacrev(lambda point: objective.residual(point)[colouring.dense_rows])(x)
            sources = jnp.append(sources, jnp.where(is_free[None, :], dense, 0))
        entries = _take(sources, _opaque(colouring.places()))

        terms = entries * _take(probe, self._columns)
        slope, size = self._row_sums(jnp.stack([terms, jnp.abs(terms)], axis=1)).T
        # The terms within one entry may cancel, so each row is allowed the mean row's error too.
        allowed = epsilon(x) ** 0.25 * (size + jnp.mean(size))
        is_wrong = jnp.any(jnp.abs(slope - passes[-1]) > allowed)
        return objective.residual(x), jnp.where(is_wrong, jnp.nan, entries)

    @property
    def _rows(self) -> Array:
        return _opaque(self.pattern.colouring.rows)

    @property
    def _columns(self) -> Array:
        return _opaque(self.pattern.colouring.columns)

    def _row_sums(self, terms: Array) -> Array:
        return _sums(terms, self._rows, self.pattern.colouring.pattern.shape[0])

    def _column_sums(self, terms: Array) -> Array:
        return _sums(terms, self._columns, len(self.pattern.colouring.colours))


def _take(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sums(terms: Array, owners: Array, count: int) -> Array:
    return jax.ops.segment_sum(terms, owners, count, mode="promise_in_bounds")


def _opaque(values: np.ndarray) -> Array:
    """Hide the values of a large constant from XLA, which would work on them as it compiles."""
    return lax.optimization_barrier(values)
