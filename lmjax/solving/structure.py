"""Finding what makes a large problem cheap: a sparse Jacobian, or residuals for each example."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy import sparse

from lmjax.inputs import arrays
from lmjax.inputs.residual_args import Arguments
from lmjax.problem.chunking import chunked
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.problem.planning import widens
from lmjax.problem.rows import Rows
from lmjax.problem.terms import LossKind
from lmjax.sparse.patterns.detection import Dependence, coloured, constant, pattern_of
from lmjax.sparse.patterns.pattern_system import Pattern
from lmjax.tracing.numpy_calls import UntraceableError
from lmjax.tracing.pointwise import is_same_but_longer
from lmjax.tracing.promotion import FLOAT64, promoted, with_precision
from lmjax.tracing.sameness.memo import LatestUsed

MIN_SIZE = 257  # fewer parameters take milliseconds anyway
_MIN_GAIN = 4  # times fewer passes, or entries, than a dense Jacobian has
_MAX_ENTRIES = 2**28
_CHUNK_ENTRIES = 2**22
_CHEAP_STEP = 2**31  # operations of a dense step, dozens of which take as long as compiling

_deciding = LatestUsed[list[int]](8)  # for a function: the places of the arrays that set indices
_patterns = LatestUsed[tuple[Pattern | None]](8)


def with_structure(
    problem: ResidualProblem, inputs: Inputs, arguments: Arguments, residual: Callable[..., Any]
) -> tuple[ResidualProblem, Inputs]:
    method, function = problem.settings.method, problem.function
    is_plain = not (
        problem.jacobian or problem.chunking or problem.constraints or problem.layout.chart
    )
    is_traced = not (function.is_on_host or function.is_opaque)
    is_open = method.linear_solver in ("auto", "direct") and method.jacobian == "auto"
    is_open &= not (problem.is_unrolled or method.backend == "kernel")
    if not (problem.layout.size >= MIN_SIZE and is_plain and is_traced and is_open):
        return problem, inputs
    if pattern := _pattern(problem, inputs):
        return dataclasses.replace(problem, sparsity=pattern), inputs
    if function.is_reverse_only:
        return problem, inputs
    with contextlib.suppress(TypeError, ValueError, UntraceableError):  # it has no examples
        return _by_examples(problem, inputs, arguments, residual)
    return problem, inputs


def _pattern(problem: ResidualProblem, inputs: Inputs) -> Pattern | None:
    """It holds for these values of the arrays that decide an index, and for any of the others."""
    leaves = [*inputs.consts.function, *inputs.data]
    are_known = tuple(not (isinstance(leaf, Rows) or arrays.is_traced(leaf)) for leaf in leaves)
    key = problem.function, are_known, problem.settings.method.linear_solver
    if (deciding := _deciding.get(key)) is not None:
        if found := _patterns.get((key, _digest(leaves, deciding))):
            return found[0]
        # Each new pattern is compiled, which a small problem with ever new places would not repay.
        has_new_places = any(np.asarray(leaves[place]).dtype.kind == "f" for place in deciding)
        is_cheap = problem.residual_count * problem.layout.size**2 < _CHEAP_STEP
        if has_new_places and is_cheap and problem.settings.method.linear_solver == "auto":
            return None
    pattern, deciding = _detected(problem, leaves, are_known, len(inputs.consts.function))
    _deciding.put(key, deciding)
    _patterns.put((key, _digest(leaves, deciding)), (pattern,))
    return pattern


def _digest(leaves: Sequence[Any], places: Sequence[int]) -> bytes:
    digest = hashlib.sha256()
    for place in places:
        digest.update(np.asarray(leaves[place]).tobytes())
    return digest.digest()


def _detected(
    problem: ResidualProblem, leaves: Sequence[Any], are_known: Sequence[bool], const_count: int
) -> tuple[Pattern | None, list[int]]:
    """The pattern, and the places of the leaves whose values went into it."""
    size = problem.layout.size
    is_wide = widens(problem, has_pattern=True)  # and an index may depend on the precision
    function = promoted(problem.function) if is_wide else problem.function
    deciding: set[int] = set()

    def read(place: int) -> Any:
        deciding.add(place)
        leaf = np.asarray(leaves[place])
        return leaf.astype(with_precision(leaf.dtype, FLOAT64)) if is_wide else leaf

    given = [
        Dependence(known=functools.partial(read, place) if is_known else None)
        for place, is_known in enumerate(are_known)
    ]
    identity = sparse.eye_array(size, dtype=bool, format="csr")
    ends = np.cumsum([0, *map(math.prod, problem.layout.shapes)])
    parameters = [Dependence(identity[first:last]) for first, last in itertools.pairwise(ends)]
    inputs = [*map(constant, function.own), *given[:const_count], *parameters, *given[const_count:]]
    most = min(problem.residual_count * size // _MIN_GAIN, _MAX_ENTRIES)
    with jax.enable_x64(True) if is_wide else contextlib.nullcontext():
        matrix = pattern_of(function, inputs, size, most)
    if matrix is None:
        return None, sorted(deciding)
    colouring = coloured(matrix, size // _MIN_GAIN, "while" not in function.primitives)
    solver = problem.settings.method.linear_solver
    return colouring and Pattern.of(colouring, solver), sorted(deciding)


def _by_examples(
    problem: ResidualProblem, inputs: Inputs, arguments: Arguments, residual: Callable[..., Any]
) -> tuple[ResidualProblem, Inputs]:
    """If the trace on one example proves to be that on all, a reverse pass gives each its rows."""
    axes, total = arguments.example_axes(problem.function)
    example = arguments.trace(residual, problem.layout, example_axes=axes)
    pairs = zip(example.consts, inputs.consts.function, strict=True)
    is_same = all(a is b or arrays.is_in_memory(a) and np.array_equal(a, b) for a, b in pairs)
    loss = problem.settings.loss  # the rows will be in the order of the examples
    is_same &= loss is None or isinstance(loss, LossKind) and loss.block == 1
    is_same &= problem.data_count == problem.residual_count
    if not (is_same and is_same_but_longer(example.graph, problem.function)):
        return problem, inputs
    size, rows = problem.layout.size, problem.residual_count
    chunk = total if rows < size else max(_CHUNK_ENTRIES // size * total // rows, 1)
    one = dataclasses.replace(problem, function=example.graph)
    return chunked(problem, one, axes, total, chunk), inputs._replace(
        consts=inputs.consts._replace(example=example.consts)
    )
