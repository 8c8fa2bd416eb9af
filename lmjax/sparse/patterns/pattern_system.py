"""A plain residual with a known pattern, as a `System` for the loop."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.objective import Objective
from lmjax.core.options import Method
from lmjax.core.state import System
from lmjax.core.systems import WholeSystem
from lmjax.linear.base import Factorization, Linearization, epsilon, scattered
from lmjax.linear.cg import DampedSystem, Operator
from lmjax.problem.memory_limits import check_fits
from lmjax.sparse.patterns.colouring import Colouring
from lmjax.sparse.patterns.detection import pushed
from lmjax.sparse.patterns.host_steps import HostSteps
from lmjax.tracing.host_call import host_call

_LEAST_DAMPING = 1e-13  # JᵀJ is formed in float64
_TOGETHER = 2**24  # entries that are worked out in one pass
_VERDICT_TOLERANCE = 1e-2  # of conjugate gradients, for the step that decides convergence
_DEAR_FACTOR = 2000  # iterations: a derivative needs fewer than this without one


@dataclass(frozen=True, eq=False)
class Pattern:
    colouring: Colouring
    host: HostSteps | None  # with none, the steps are conjugate gradients in XLA
    # A host's own way to the entries. Otherwise the residual is differentiated.
    entries_at: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def of(cls, colouring: Colouring, solver: str) -> "Pattern":
        """`solver` is "auto" or "direct"."""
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
        how = self.host.summary if self.host else "conjugate gradients"
        return f"a sparse Jacobian, solved by {how} (colours: {self.colouring.colour_count})"

    def system(self, objective: Objective, method: Method) -> "PatternSystem":
        return PatternSystem(objective, self, method.cg_tol, method.cg_max_steps)

    def without_callbacks(self) -> "Pattern":
        return dataclasses.replace(self, host=None)


@dataclass(frozen=True)
class PatternSystem(WholeSystem):
    """The linearisation keeps the entries of J, row by row."""

    pattern: Pattern
    tolerance: float  # of conjugate gradients
    limit: int  # on their iterations, if no factorisation can take over
    is_explicit = has_cheap_gradient = False
    swift_steps = 10

    def least_damping(self, x: Array) -> float:
        return _LEAST_DAMPING if self.pattern.host else super().least_damping(x)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        if self.pattern.entries_at:
            shape = jax.ShapeDtypeStruct(self.pattern.colouring.rows.shape, x.dtype)
            residual = self.objective.residual(x)
            entries = host_call(self.pattern.entries_at, shape, x)
        else:
            residual, entries = self._differentiate(x)
        cost, residual, weigh = self.objective.weighed(residual, is_early)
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
        """An inexact step may miss the soft directions, in which much of the fall may lie."""
        stricter = dataclasses.replace(self, tolerance=min(self.tolerance, _VERDICT_TOLERANCE))
        return System.undamped(stricter, *arguments)

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        host = self.pattern.host
        if not (host and host.can_factor) or host.allowance and host.cost.iterations > _DEAR_FACTOR:
            return super().preconditioner(model, free)
        return self._solver(model, self.least_damping(model.cost) * model.diagonal, free, None)

    def _solver(
        self, model: Linearization, damping: Array, free: Array, tolerance: float | None
    ) -> Operator:
        """With no `tolerance`, it is exact."""
        if self.pattern.host is None:
            product = functools.partial(self.multiply, model)
            system = DampedSystem(product, model.diagonal, damping, free)
            return lambda right: system.by_jacobi(right, self.tolerance, self.limit).solution
        solve = functools.partial(self.pattern.host.solve, tolerance, self.limit)
        step = jax.ShapeDtypeStruct(damping.shape, damping.dtype)

        def on_host(right: Array) -> Array:
            vectors = jnp.where(free, right, 0), jnp.where(free, damping, -1), model.diagonal
            return host_call(solve, step, jnp.stack(vectors), model.factors)

        return on_host

    def _differentiate(self, x: Array) -> tuple[Array, Array]:
        """One more pass, in a direction with no pattern, shows an entry that was left out: NaN."""
        colouring, objective = self.pattern.colouring, self.objective
        colours = _opaque(colouring.colours)
        probe = jnp.asarray(2 + scattered(len(x), x.dtype))
        box = objective.box
        is_free = jnp.ones(x.shape, bool) if box is None else box.lower != box.upper

        def one_pass(colour: Array) -> Array:
            seed = jnp.where(colour == colouring.colour_count, probe, colours == colour) * is_free
            return pushed(objective.residual, [x], [seed], objective.mode == "reverse")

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
        allowed = epsilon(x) ** 0.25 * (size + jnp.mean(size))  # terms of one entry may cancel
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
    """XLA would otherwise work on a large constant as it compiles."""
    return lax.optimization_barrier(values)
