"""Small dense linear algebra, handed to the routines that work on memory."""

import functools
from collections.abc import Callable
from typing import Any

from lmjax.kernel import matrix_functions, routines
from lmjax.kernel.lazy_arrays import LazyArray
from lmjax.kernel.nodes import INDEX
from lmjax.kernel.rules.reindexing import joined, transposed
from lmjax.kernel.translation import Rule, Translator, call_routine, unsupported, written_in_jax

_MAX_IN_JAX = 32  # rows; LAPACK's methods are faster than Jacobi's above this


def _mirrored(x: LazyArray) -> LazyArray:
    rank = len(x.shape)
    return transposed(x, (*range(rank - 2), rank - 1, rank - 2))


def _cholesky(translator: Translator, equation: Any, x: LazyArray) -> list[LazyArray]:
    return call_routine(routines.cholesky, x.shape[-1:], x)


def _triangular_solve(
    translator: Translator, equation: Any, a: LazyArray, b: LazyArray
) -> LazyArray:
    params = equation.params
    is_flipped = params["transpose_a"] == params["left_side"]  # X A = B is Aᵀ Xᵀ = Bᵀ
    b = b if params["left_side"] else _mirrored(b)
    sizes = (*b.shape[-2:], params["lower"] != is_flipped, is_flipped, params["unit_diagonal"])
    (solved,) = call_routine(routines.substitute, sizes, b, a)
    return solved if params["left_side"] else _mirrored(solved)


def _lu(translator: Translator, equation: Any, x: LazyArray) -> list[LazyArray]:
    return call_routine(
        routines.lu, x.shape[-2:], x, filled=[(v.aval.shape, INDEX) for v in equation.outvars[1:]]
    )


def _qr(translator: Translator, equation: Any, x: LazyArray) -> list[LazyArray]:
    *batch, rows, columns = x.shape
    padded = routines.padded_rows(rows)
    zero = x.graph.constant(0, x.type)
    zeros = LazyArray(x.graph, (*batch, padded - rows, columns), x.type, lambda _: zero)
    shape = equation.outvars[1].aval.shape
    _, upper = call_routine(
        routines.householder,
        (padded, columns, shape[-2]),
        _mirrored(joined([x, zeros], len(batch))),
        filled=[(shape, x.type)],
    )
    # The loop itself reads R alone, and should not wait for Q to be traced.
    rule: Any = (
        written_in_jax(matrix_functions.qr)
        if translator.is_read(equation.outvars[0])
        else unsupported
    )
    return [rule(translator, equation, x)[0], upper]


def _factorization(
    in_jax: Callable[..., Any],
    for_reals: Rule | None,
    translator: Translator,
    equation: Any,
    *operands: LazyArray,
) -> Any:
    params, name = equation.params, equation.primitive.name
    if any(0 in x.shape for x in operands) or params.get("pivoting"):
        return unsupported(translator, equation, what=f"an empty or pivoted {name}")
    if for_reals and all(x.type[0] == "f" for x in operands):
        return for_reals(translator, equation, *operands)
    if min(operands[0].shape[-2:]) > _MAX_IN_JAX or params.get("subset_by_index"):
        return unsupported(translator, equation, what=f"a large or partial {name}")
    return written_in_jax(in_jax)(translator, equation, *operands)


RULES: dict[str, Rule] = {
    name: functools.partial(_factorization, getattr(matrix_functions, name), for_reals)
    for name, for_reals in {
        "cholesky": _cholesky,
        "triangular_solve": _triangular_solve,
        "lu": _lu,
        "qr": _qr,
        "eigh": None,
        "svd": None,
    }.items()
}
RULES["lu_pivots_to_permutation"] = written_in_jax(matrix_functions.lu_pivots_to_permutation)
