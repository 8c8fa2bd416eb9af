"""Rules for small dense linear algebra.

Real matrices go to `routines`, which loop over memory. Complex matrices, and the factorisations
that have no routine, are traced from `matrix_functions`.
"""

import functools
from collections.abc import Callable

from jax.extend.core import JaxprEqn

from lmjax.core.named_types import PyTree
from lmjax.kernel import matrix_functions, routines
from lmjax.kernel.lazy_arrays import LazyArray
from lmjax.kernel.nodes import INDEX
from lmjax.kernel.rules.reindexing import joined, transposed
from lmjax.kernel.translation import Rule, Translator, call_routine, unsupported, written_in_jax
from lmjax.tracing.graph import shape_of

# The longest that the shorter side of a matrix may be, for `matrix_functions`. Above this, LAPACK's
# methods are faster than Jacobi's.
_MAX_SIDE_IN_JAX = 32


def _factorise(
    in_jax: Callable[..., PyTree],
    rule_for_reals: Rule | None,
    translator: Translator,
    equation: JaxprEqn,
    *operands: LazyArray,
) -> LazyArray | list[LazyArray]:
    """Return an equation's results by its rule for real matrices, or else by a JAX function."""
    name = equation.primitive.name
    if any(0 in x.shape for x in operands) or equation.params.get("pivoting"):
        return unsupported(translator, equation, what=f"an empty or pivoted {name}")
    if rule_for_reals and all(x.type.startswith("float") for x in operands):
        return rule_for_reals(translator, equation, *operands)

    is_large = min(operands[0].shape[-2:]) > _MAX_SIDE_IN_JAX
    if is_large or equation.params.get("subset_by_index"):
        return unsupported(translator, equation, what=f"a large or partial {name}")
    return written_in_jax(in_jax)(translator, equation, *operands)


def _cholesky(translator: Translator, equation: JaxprEqn, x: LazyArray) -> list[LazyArray]:
    return call_routine(routines.cholesky, [x.shape[-1]], x)


def _triangular_solve(
    translator: Translator, equation: JaxprEqn, triangle: LazyArray, targets: LazyArray
) -> LazyArray:
    """Return X in A X = B, or in X A = B, which is solved as Aᵀ Xᵀ = Bᵀ."""
    params = equation.params
    is_on_left = params["left_side"]
    if not is_on_left:
        targets = _matrix_transpose(targets)
    is_transposed = params["transpose_a"] == is_on_left
    is_lower = params["lower"] != is_transposed

    sizes = (*targets.shape[-2:], is_lower, is_transposed, params["unit_diagonal"])
    (solved,) = call_routine(routines.substitute, sizes, targets, triangle)
    return solved if is_on_left else _matrix_transpose(solved)


def _lu(translator: Translator, equation: JaxprEqn, x: LazyArray) -> list[LazyArray]:
    """Return L and U in one matrix, the row of each pivot, and the order of the rows."""
    _, pivots, order = equation.outvars
    # The routine fills two new arrays of these shapes and types, beside its copy of x.
    filled = [(shape_of(pivots), INDEX), (shape_of(order), INDEX)]
    return call_routine(routines.lu, x.shape[-2:], x, filled=filled)


def _qr(translator: Translator, equation: JaxprEqn, x: LazyArray) -> list[LazyArray]:
    """Return Q, from a JAX function, and R, from a routine."""
    q_variable, r_variable = equation.outvars
    *batch, rows, columns = x.shape
    # The routine works down a column in strips, so zeros fill each one up to a whole number.
    padded_rows = routines.padded_rows(rows)
    zero = x.graph.constant(0, x.type)
    padding = LazyArray(x.graph, (*batch, padded_rows - rows, columns), x.type, lambda _: zero)
    by_columns = _matrix_transpose(joined([x, padding], axis=len(batch)))

    r_shape = shape_of(r_variable)
    sizes = (padded_rows, columns, r_shape[-2])
    _, r = call_routine(routines.householder, sizes, by_columns, filled=[(r_shape, x.type)])

    # The loop of a fit reads R alone, and should not wait for Q to be traced.
    if translator.is_read(q_variable):
        q, _ = written_in_jax(matrix_functions.qr)(translator, equation, x)
    else:
        q, _ = unsupported(translator, equation, x)  # a stand-in, which raises only if it is read
    return [q, r]


def _matrix_transpose(x: LazyArray) -> LazyArray:
    *batch, rows, columns = range(len(x.shape))
    return transposed(x, (*batch, columns, rows))


RULES: dict[str, Rule] = {
    "cholesky": functools.partial(_factorise, matrix_functions.cholesky, _cholesky),
    "triangular_solve": functools.partial(
        _factorise, matrix_functions.triangular_solve, _triangular_solve
    ),
    "lu": functools.partial(_factorise, matrix_functions.lu, _lu),
    "qr": functools.partial(_factorise, matrix_functions.qr, _qr),
    "eigh": functools.partial(_factorise, matrix_functions.eigh, None),
    "svd": functools.partial(_factorise, matrix_functions.svd, None),
    "lu_pivots_to_permutation": written_in_jax(matrix_functions.lu_pivots_to_permutation),
}
