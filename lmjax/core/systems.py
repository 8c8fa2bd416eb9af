"""The systems on which the loop runs for a plain residual function.

`DenseSystem` forms the whole Jacobian, and hands it to a direct solver. `ChunkedSystem` does so for
a few rows at a time. `MatrixFreeSystem` has only products with J and Jᵀ, and solves by conjugate
gradients. `ChartedSystem` wraps any of them for parameters that hold poses.

`System` says what each method returns. Sparse problems and global fits have systems of their own,
in higher layers.

To *condense* J and r is to reduce them to the form that a solver keeps, such as JᵀJ and Jᵀr. The
result is the model. A system `is_explicit` if a matrix of parameters by parameters is affordable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.linear.base import Factorization, Linearization, Spectrum, epsilon
from lmjax.core.linear.cg import DampedSystem, Operator
from lmjax.core.linear.dense import DenseSolver, is_well_conditioned
from lmjax.core.linear.inverse import spectrum
from lmjax.core.manifolds import Chart
from lmjax.core.named_types import PyTree
from lmjax.core.objective import Objective
from lmjax.core.options import Method
from lmjax.core.state import Survey, System

# This many random projections estimate each entry of diag(JᵀJ) to about 35%.
_PROJECTIONS = 16


@dataclass(frozen=True)
class WholeSystem(System):
    """The base of the systems that evaluate all of their residuals at once."""

    objective: Objective

    @property
    def has_cheap_gradient(self) -> bool:  # type: ignore[override]
        return self.objective.can_reverse

    def measure(self, x: Array) -> tuple[Array, Array]:
        return self.objective.measure(x)

    def gradient(self, x: Array) -> Array:
        return self.objective.gradient(x)

    def bend(self, x: Array, velocity: Array) -> Array:
        return self.objective.bend(x, velocity)


class _CondensedSystem(System):
    """The base of the systems whose Jacobian a dense solver condenses.

    Attributes:
        solver: condenses J and r, and solves for steps.
        tolerance: if the solver keeps the QR factor [R Qᵀr], the distance from the others' span
            within which a column of unit length is dependent. None for any other solver.
    """

    solver: DenseSolver
    tolerance: float | None

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        return self.solver.factor(model, damping, free)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        return self.solver.multiply(model, vector)

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        return is_well_conditioned(model, free, unroll=False)

    def spectrum(self, model: Linearization, free: Array) -> Spectrum | None:
        return spectrum(model.factors, free, self.tolerance) if self.tolerance else None

    def least_damping(self, x: Array) -> float:
        return self.tolerance**2 if self.tolerance else super().least_damping(x)

    def undamped(
        self, x: Array, model: Linearization, free: Array, proven: Array | float = math.inf
    ) -> tuple[Array, Array, Array]:
        """Take the step from the QR factor if there is one, which needs no damping at all."""
        columns = self.spectrum(model, free)
        if columns is None:
            return super().undamped(x, model, free, proven)
        return columns.step, columns.fall, jnp.array(False)

    def survey(self, x: Array, free: Array, linear: Array | None) -> Survey:
        """Find the rank too, if there is a QR factor, and solve for the `linear` parameters.

        A column counts toward the rank only if it is clearly independent: by √ε, and by 100 times
        the tolerance.
        """
        if not self.tolerance:
            return super().survey(x, free, linear)

        model = self.linearize_roughly(x)
        clear_distance = max(epsilon(x) ** 0.5, 100 * self.tolerance)
        rank = jnp.sum(spectrum(model.factors, free, clear_distance).pivots > 0, dtype=jnp.int32)
        if linear is None:
            return Survey(cost=model.cost, step=jnp.zeros_like(x), rank=rank, model=model)

        refit = spectrum(model.factors, linear, clear_distance**0.5)
        # The cost and the fall may cancel, so the last digits of their difference are not trusted.
        doubt = jnp.minimum(refit.fall, clear_distance * model.cost)
        return Survey(cost=model.cost - refit.fall + doubt, step=refit.step, rank=rank, model=model)

    def linearize_roughly(self, x: Array) -> Linearization:
        """Linearise for a probe, which may leave out the derivatives that are not finite."""
        return self.linearize(x)


@dataclass(frozen=True)
class DenseSystem(WholeSystem, _CondensedSystem):
    """A system that forms its whole Jacobian.

    Attributes:
        separate_columns: whether the solver gets J as a list of columns, which is faster across
            many fits. One matrix compiles sooner.
    """

    solver: DenseSolver
    separate_columns: bool = False
    tolerance: float | None = None

    def hessian(self, x: Array) -> Array | None:
        return self.objective.hessian(x) if self.objective.mode == "columns" else None

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        """Form J, and condense it."""
        cost, columns, residual = self.objective.linearize(x, is_early)
        if not self.separate_columns:
            columns = jnp.asarray(columns)
        return self.solver.condense(cost, columns, residual)

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        return is_well_conditioned(model, free, unroll=self.separate_columns)

    def linearize_roughly(self, x: Array) -> Linearization:
        """Put zeros, and not differences, in place of the derivatives that are not finite."""
        cost, columns, residual = replace(self.objective, repairs=False).linearize(x)
        columns = jnp.asarray(columns)
        return self.solver.condense(cost, jnp.where(jnp.isfinite(columns), columns, 0), residual)


@dataclass(frozen=True)
class ChunkedSystem(_CondensedSystem):
    """A dense system that is gathered from chunks of rows, so that J is never whole.

    Attributes:
        chunk: gives the objective of the chunk with this index.
        count: how many chunks there are.
    """

    chunk: Callable[[Array], Objective]
    count: int
    solver: DenseSolver
    tolerance: float | None

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        """Condense each chunk, and merge them."""

        def linearize_chunk(objective: Objective) -> Linearization:
            return DenseSystem(objective, self.solver).linearize(x, is_early)

        return self._gather(linearize_chunk, self.solver.merge)

    def measure(self, x: Array) -> tuple[Array, Array]:
        """Add up the chunks' costs, and take the largest of their residuals."""

        def merge(total: tuple[Array, Array], part: tuple[Array, Array]) -> tuple[Array, Array]:
            total_cost, total_largest = total
            cost, largest = part
            return total_cost + cost, jnp.maximum(total_largest, largest)

        return self._gather(lambda objective: objective.measure(x), merge)

    def gradient(self, x: Array) -> Array:
        return self._gather(lambda objective: objective.gradient(x), jnp.add)

    def bend(self, x: Array, velocity: Array) -> Array:
        return self._gather(lambda objective: objective.bend(x, velocity), jnp.add)

    def _gather(
        self, part: Callable[[Objective], PyTree], merge: Callable[[PyTree, PyTree], PyTree]
    ) -> PyTree:
        """Work out `part` for each chunk in turn, and merge it into a total that starts at zero."""

        @jax.checkpoint  # so that a reverse pass keeps no chunk either
        def add(total: PyTree, index: Array) -> tuple[PyTree, None]:
            return merge(total, part(self.chunk(index))), None

        shapes = jax.eval_shape(lambda: part(self.chunk(jnp.int32(0))))
        zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        total, _ = lax.scan(add, zeros, jnp.arange(self.count, dtype=jnp.int32))
        return total


@dataclass(frozen=True)
class MatrixFreeSystem(WholeSystem):
    """A system with only products with J and Jᵀ. The `factors` of its model are the point itself.

    Attributes:
        method: holds the limits of the conjugate gradients.
    """

    method: Method
    is_explicit = False

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        """Find the cost and the gradient, and estimate diag(JᵀJ).

        For a random z with independent entries of unit variance, E[(Jᵀz)²] = diag(JᵀJ). Drawing the
        same z at each point keeps the estimate smooth.
        """
        operators = self.objective.operators(x)
        shape = operators.residual.shape

        def add_projection(total: Array, key: Array) -> tuple[Array, None]:
            z = jax.random.uniform(key, shape, jnp.float32, -(3**0.5), 3**0.5)
            return total + operators.pull_back(z.astype(x.dtype)) ** 2, None

        zeros = jnp.zeros_like(x)
        keys = jax.random.split(jax.random.key(0), _PROJECTIONS)
        total, _ = lax.scan(add_projection, zeros, keys)
        return Linearization(
            cost=operators.cost,
            gradient=operators.pull_back(operators.residual),
            diagonal=total / _PROJECTIONS,
            factors=x,
        )

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        """Factor nothing, and solve each right-hand side by conjugate gradients."""
        system = DampedSystem(self._normal_product(model), model.diagonal, damping, free)

        def solve(right: Array) -> Array:
            return system.by_jacobi(right, self.method.cg_tol, self.method.cg_max_steps).solution

        return Factorization(solve(-model.gradient), solve)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        return self._normal_product(model)(vector)

    def _normal_product(self, model: Linearization) -> Operator:
        """Return the product with JᵀJ at the model's point."""
        operators = self.objective.operators(model.factors)
        return lambda vector: operators.pull_back(operators.push(vector))


@dataclass(frozen=True)
class ChartedSystem(System):
    """A system for poses, whose derivatives are taken in the chart around each point.

    Attributes:
        around: gives the plain system in the coordinates of the chart around a point.
        origin: any point, for what does not depend on one.
    """

    chart: Chart = field()  # with no default, although `System` has one
    around: Callable[[Array], System]
    origin: Array

    @property
    def is_explicit(self) -> bool:  # type: ignore[override]
        return self.around(self.origin).is_explicit

    def measure(self, x: Array) -> tuple[Array, Array]:
        return self.around(x).measure(self.coordinates(x))

    def gradient(self, x: Array) -> Array:
        return self.around(x).gradient(self.coordinates(x))

    def gradient_after(self, x: Array, step: Array) -> Array:
        return self.around(x).gradient(self.coordinates(x) + step)

    def hessian(self, x: Array) -> Array | None:
        return self.around(x).hessian(self.coordinates(x))

    def bend(self, x: Array, velocity: Array) -> Array:
        return self.around(x).bend(self.coordinates(x), velocity)

    def survey(self, x: Array, free: Array, linear: Array | None) -> Survey:
        return self.around(x).survey(self.coordinates(x), free, linear)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        """Linearise around x. A matrix-free model keeps x, whose coordinates lack the poses."""
        model = self.around(x).linearize(self.coordinates(x), is_early)
        return model if self.is_explicit else model._replace(factors=x)

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        system, local_model = self._in_its_chart(model)
        return system.factor(local_model, damping, free)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        system, local_model = self._in_its_chart(model)
        return system.multiply(local_model, vector)

    def undamped(
        self, x: Array, model: Linearization, free: Array, proven: Array | float = math.inf
    ) -> tuple[Array, Array, Array]:
        system, local_model = self._in_its_chart(model)
        return system.undamped(x, local_model, free, proven)

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        return self.around(self.origin).is_well_conditioned(model, free)

    def spectrum(self, model: Linearization, free: Array) -> Spectrum | None:
        return self.around(self.origin).spectrum(model, free)

    def least_damping(self, x: Array) -> float:
        return self.around(x).least_damping(x)

    def _in_its_chart(self, model: Linearization) -> tuple[System, Linearization]:
        """Return a plain system that can solve with the model, and the model as it expects it."""
        if self.is_explicit:  # the model holds its matrix, so the point does not matter
            return self.around(self.origin), model
        x = model.factors
        return self.around(x), model._replace(factors=self.coordinates(x))
