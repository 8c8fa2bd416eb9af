"""A plain residual with a known pattern, as a `System` for the loop."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from lmjax.core.objective import Objective
from lmjax.core.options import Method
from lmjax.core.state import System
from lmjax.linear.base import Factorization, Linearization, epsilon, matmul, reciprocal, scattered
from lmjax.linear.cg import Operator, conjugate_gradients
from lmjax.problem.memory_limits import check_fits
from lmjax.sparse.patterns.colouring import Colouring
from lmjax.sparse.patterns.factoring import Factorizer, separator_size
from lmjax.tracing.host_call import host_call

_MAX_SEPARATOR = 750  # a factorisation then takes about a second, and CG is faster
_MAX_PAIRS = 2**25  # of entries that share a row, each of which takes 24 bytes
_FILL = 8  # a grid's factor, in squares of its separator
_LEAST_DAMPING = 1e-13  # JᵀJ is formed in float64
_TOGETHER = 2**24  # entries that are worked out in one pass


@dataclass(frozen=True, eq=False)
class Pattern:
    colouring: Colouring
    solver: str  # "direct" or "cg"
    factorizer: Factorizer | None
    # A host's own way to the entries. Otherwise the residual is differentiated.
    entries_at: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def of(cls, colouring: Colouring, matrix: sparse.csr_array, solver: str) -> "Pattern":
        """`solver` may be "auto"."""
        thin = matrix[np.setdiff1d(np.arange(matrix.shape[0]), colouring.dense_rows)]
        pairs = np.sum(np.diff(thin.indptr).astype(float) ** 2) / 2
        if solver == "auto" and (pairs > _MAX_PAIRS or jax.default_backend() != "cpu"):
            return cls(colouring, "cg", None)
        check_fits(8 * int(pairs), "This sparse JᵀJ", "Leave linear_solver='auto'.")
        gram = sparse.csr_array(thin.T @ thin)
        if (side := separator_size(gram)) > _MAX_SEPARATOR and solver == "auto":
            return cls(colouring, "cg", None)
        what = f"The sparse factor of {matrix.shape[1]:,} unknowns"
        check_fits(
            8 * min(_FILL * side**2, matrix.shape[1] ** 2), what, "Leave linear_solver='auto'."
        )
        return cls(colouring, "direct", Factorizer(colouring, gram))

    @property
    def summary(self) -> str:
        how = "sparse Cholesky" if self.solver == "direct" else "conjugate gradients"
        return f"a sparse Jacobian, solved by {how} (colours: {len(self.colouring.owners)})"

    def system(self, objective: Objective, method: Method) -> "PatternSystem":
        return PatternSystem(self, objective, method)

    def without_callbacks(self) -> "Pattern":
        return dataclasses.replace(self, solver="cg", factorizer=None)


class Entries(NamedTuple):
    coloured: Array  # [colours, rows]
    dense: Array  # [dense rows, parameters]


@dataclass(frozen=True)
class PatternSystem(System):
    pattern: Pattern
    objective: Objective
    method: Method
    is_explicit = has_cheap_gradient = False

    def measure(self, x: Array) -> tuple[Array, Array]:
        return self.objective.measure(x)

    def gradient(self, x: Array) -> Array:
        return self.objective.gradient(x)

    def least_damping(self, x: Array) -> float:
        return _LEAST_DAMPING if self.pattern.factorizer else super().least_damping(x)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        if self.pattern.entries_at:
            shape = jax.ShapeDtypeStruct(self.pattern.colouring.owners.shape, x.dtype)
            found = host_call(self.pattern.entries_at, shape, x), jnp.zeros((0, len(x)), x.dtype)
            residual, entries = self.objective.residual(x), Entries(*found)
        else:
            residual, entries = self._differentiate(x)
        cost, residual, weigh = self.objective.weighed(residual, is_early)
        weights = weigh(jnp.ones_like(residual))
        entries = Entries(
            entries.coloured * weights[None, :], entries.dense * weights[self._dense, None]
        )
        squares = Entries(entries.coloured**2, entries.dense**2)
        return Linearization(
            cost,
            self._pull(entries, residual),
            self._pull(squares, jnp.ones_like(residual)),
            entries,
        )

    def multiply(self, model: Linearization, vector: Array) -> Array:
        return self._pull(model.factors, self._push(model.factors, vector))

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        solve = self._solver(model, damping, free)
        return Factorization(solve(-model.gradient), solve)

    def preconditioner(self, model: Linearization, free: Array) -> Operator:
        if self.pattern.factorizer is None:
            return super().preconditioner(model, free)
        return self._solver(model, self.least_damping(model.cost) * model.diagonal, free)

    def _solver(self, model: Linearization, damping: Array, free: Array) -> Operator:
        def direct(right: Array) -> Array:
            assert self.pattern.factorizer
            shape = jax.ShapeDtypeStruct(damping.shape, damping.dtype)
            system = jnp.where(free, damping, -1), *model.factors
            return host_call(
                self.pattern.factorizer.solve, shape, jnp.where(free, right, 0), *system
            )

        def iterative(right: Array) -> Array:
            jacobi = reciprocal(model.diagonal + damping, free)
            return conjugate_gradients(
                lambda v: jnp.where(free, self.multiply(model, v) + damping * v, 0),
                lambda v: jacobi * v,
                jnp.where(free, right, 0),
                self.method.cg_tol,
                self.method.cg_max_steps,
            )

        return direct if self.pattern.factorizer else iterative

    def _differentiate(self, x: Array) -> tuple[Array, Entries]:
        """One more pass, in a direction with no pattern, shows an entry that was left out: NaN."""
        colours, box = _opaque(self.pattern.colouring.colours), self.objective.box
        count, rows = self.pattern.colouring.owners.shape
        probe = jnp.asarray(2 + scattered(len(x), x.dtype))
        is_free = jnp.ones(x.shape, bool) if box is None else box.lower != box.upper

        def one(colour: Array) -> tuple[Array, Array]:
            seed = jnp.where(colour == count, probe, colours == colour) * is_free
            return jax.jvp(self.objective.residual, (x,), (seed,))

        numbers = jnp.arange(count + 1, dtype=jnp.int32)
        residuals, slopes = lax.map(one, numbers, batch_size=max(_TOGETHER // rows, 1))
        dense = jnp.zeros((0, len(x)), x.dtype)
        if len(self._dense):
            dense = (
                jax.jacrev(lambda p: self.objective.residual(p)[self._dense])(x) * is_free[None, :]
            )
        entries = Entries(jnp.where(self._owners < len(x), slopes[:-1], 0), dense)
        size = self._push(Entries(*map(jnp.abs, entries)), probe)
        allowed = epsilon(x) ** 0.25 * (size + jnp.mean(size))  # terms of one entry may cancel
        is_wrong = jnp.any(jnp.abs(self._push(entries, probe) - slopes[-1]) > allowed)
        return residuals[0], entries._replace(
            coloured=jnp.where(is_wrong, jnp.nan, entries.coloured)
        )

    @functools.cached_property
    def _dense(self) -> np.ndarray:
        return self.pattern.colouring.dense_rows

    @property
    def _owners(self) -> Array:
        return _opaque(self.pattern.colouring.owners)

    def _push(self, entries: Entries, vector: Array) -> Array:
        rows = jnp.sum(
            entries.coloured * vector.at[self._owners].get(mode="fill", fill_value=0), axis=0
        )
        return rows.at[self._dense].set(matmul(entries.dense, vector))

    def _pull(self, entries: Entries, rows: Array) -> Array:
        total = matmul(rows[self._dense], entries.dense)
        return total.at[self._owners].add(entries.coloured * rows[None, :], mode="drop")


def _opaque(values: np.ndarray) -> Array:
    """XLA would otherwise work on a large constant as it compiles."""
    return lax.optimization_barrier(values)
