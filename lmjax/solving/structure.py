"""Finding what makes a large problem cheap: a sparse Jacobian, or residuals for each example."""

import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from lmjax.inputs import arrays
from lmjax.inputs.residual_args import Arguments
from lmjax.problem.chunking import chunked
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.rows import Rows
from lmjax.sparse.patterns.colouring import coloured
from lmjax.sparse.patterns.detection import Value, constant, pattern_of
from lmjax.sparse.patterns.pattern_system import Pattern
from lmjax.tracing.latest_used import LatestUsed
from lmjax.tracing.numpy_calls import UntraceableError
from lmjax.tracing.pointwise import is_same_but_longer

MIN_SIZE = 257  # fewer parameters take milliseconds anyway
_MIN_GAIN = 4  # times fewer passes, or entries, than a dense Jacobian has
_MAX_ENTRIES = 2**28
_CHUNK_ENTRIES = 2**22

_patterns = LatestUsed[tuple[Pattern | None]](8)


def with_structure(
    problem: Problem, inputs: Inputs, arguments: Arguments, residual: Callable[..., Any]
) -> tuple[Problem, Inputs]:
    method, function = problem.settings.method, problem.function
    is_plain = not (
        problem.jacobian or problem.chunking or problem.constraints or problem.layout.chart
    )
    is_traced = not (function.is_on_host or function.is_opaque or function.is_reverse_only)
    is_open = method.linear_solver in ("auto", "direct") and method.jacobian == "auto"
    is_open &= not (method.acceleration or problem.is_unrolled or method.backend == "kernel")
    if not (problem.layout.size >= MIN_SIZE and is_plain and is_traced and is_open):
        return problem, inputs
    if pattern := _pattern(problem, inputs):
        return dataclasses.replace(problem, sparsity=pattern), inputs
    with contextlib.suppress(TypeError, ValueError, UntraceableError):  # it has no examples
        return _by_examples(problem, inputs, arguments, residual)
    return problem, inputs


def pattern_from(matrix: sparse.csr_array, solver: str, spares_rows: bool) -> Pattern | None:
    colouring = coloured(matrix, matrix.shape[1] // _MIN_GAIN, spares_rows)
    return Pattern.of(colouring, matrix, solver) if colouring else None


def _pattern(problem: Problem, inputs: Inputs) -> Pattern | None:
    """It holds for these values of the integers, which may be indices, and for any floats."""
    function, size, solver = (
        problem.function,
        problem.layout.size,
        problem.settings.method.linear_solver,
    )
    digest = hashlib.sha256()

    def value(leaf: Any) -> Value:
        is_known = (
            not isinstance(leaf, Rows)
            and not arrays.is_traced(leaf)
            and np.asarray(leaf).dtype.kind in "iub"
        )
        digest.update(np.asarray(leaf).tobytes() + b"," if is_known else b";")
        return constant(leaf) if is_known else Value()

    before, after = (
        [*map(constant, function.own), *map(value, inputs.consts.function)],
        [*map(value, inputs.data)],
    )
    key = function, digest.digest(), solver
    if found := _patterns.get(key):
        return found[0]
    every, ends = (
        sparse.eye_array(size, dtype=bool, format="csr"),
        np.cumsum([0, *map(math.prod, problem.layout.shapes)]),
    )
    own = [Value(every[first:last]) for first, last in zip(ends, ends[1:], strict=False)]
    most = min(problem.residual_count * size // _MIN_GAIN, _MAX_ENTRIES)
    matrix = pattern_of(function, [*before, *own, *after], size, most)
    pattern = (
        None if matrix is None else pattern_from(matrix, solver, "while" not in function.primitives)
    )
    _patterns.put(key, (pattern,))
    return pattern


def _by_examples(
    problem: Problem, inputs: Inputs, arguments: Arguments, residual: Callable[..., Any]
) -> tuple[Problem, Inputs]:
    """If the trace on one example proves to be that on all, a reverse pass gives each its rows."""
    axes, total = arguments.example_axes(problem.function)
    example = arguments.trace(residual, problem.layout, example_axes=axes)
    pairs = zip(example.consts, inputs.consts.function, strict=True)
    is_same = all(a is b or arrays.is_in_memory(a) and np.array_equal(a, b) for a, b in pairs)
    is_same &= problem.settings.loss is None or problem.settings.loss.block == 1
    is_same &= problem.data_count == problem.residual_count
    if not (is_same and is_same_but_longer(example.graph, problem.function)):
        return problem, inputs
    size, rows = problem.layout.size, problem.residual_count
    chunk = total if rows < size else max(_CHUNK_ENTRIES // size * total // rows, 1)
    one = dataclasses.replace(problem, function=example.graph)
    return chunked(problem, one, axes, total, chunk), inputs._replace(
        consts=inputs.consts._replace(example=example.consts)
    )
