"""Finding what makes a large problem cheap: a sparse Jacobian, or residuals for each example.

A plain residual of many parameters says nothing of its structure, but its trace does. If each
residual depends on few parameters, the problem gets a `Pattern`, and its Jacobian then takes a few
passes. If instead it is a map over examples, as a network's is, it is cut into chunks of them.

A pattern may depend on the values of some arrays, such as indices or the abscissae of an `interp`.
Those are said to *decide* it. Two caches remember which arrays decide, and the pattern for their
values, so that a change in any other array needs no new detection. An array's *place* is its index
in the list of the function's constants and data.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from scipy import sparse

from lmjax.core.named_types import AnyArray, PyTree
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
# A pattern must need this many times fewer passes and entries than a dense Jacobian.
_MIN_GAIN = 4
# A pattern may have this many entries.
_MAX_ENTRIES = 2**28
# The Jacobian of one chunk of examples has about this many entries.
_CHUNK_ENTRIES = 2**22
_CHEAP_STEP = 2**31  # operations of a dense step, dozens of which take as long as compiling

_deciding_places = LatestUsed[list[int]](8)  # among a function's constants and data
_patterns = LatestUsed[tuple[Pattern | None]](8)  # in a tuple, to tell None from a cache miss


def with_structure(
    problem: ResidualProblem, inputs: Inputs, arguments: Arguments, residual: Callable[..., PyTree]
) -> tuple[ResidualProblem, Inputs]:
    """Return the problem with a pattern or in chunks, if it is large and either applies."""
    if problem.layout.size < MIN_SIZE or not _may_be_restructured(problem):
        return problem, inputs
    pattern = _cached_pattern(problem, inputs)
    if pattern:
        return dataclasses.replace(problem, sparsity=pattern), inputs
    if problem.function.is_reverse_only:  # it has a `custom_vjp`, and is left whole
        return problem, inputs
    with contextlib.suppress(TypeError, ValueError, UntraceableError):  # it has no examples
        return _by_examples(problem, inputs, arguments, residual)
    return problem, inputs


def _may_be_restructured(problem: ResidualProblem) -> bool:
    """Say whether the problem is a plain, traced one, whose caller left the method open."""
    method = problem.settings.method
    if problem.jacobian or problem.chunking or problem.constraints or problem.layout.chart:
        return False
    if problem.function.is_on_host or problem.function.is_opaque:
        return False
    if problem.is_unrolled or method.backend == "kernel":
        return False
    return method.linear_solver in ("auto", "direct") and method.jacobian == "auto"


def _cached_pattern(problem: ResidualProblem, inputs: Inputs) -> Pattern | None:
    """Return the pattern for the present values of the deciding arrays, if one is worth having."""
    leaves = [*inputs.consts.function, *inputs.data]
    are_known = tuple(not (isinstance(leaf, Rows) or arrays.is_traced(leaf)) for leaf in leaves)
    solver = problem.settings.method.linear_solver
    key = (problem.function, are_known, solver)

    deciding = _deciding_places.get(key)
    if deciding is not None:
        remembered = _patterns.get((key, _digest(leaves, deciding)))
        if remembered:
            return remembered[0]
        # Floats that decide, such as abscissae, may be new at every call. Each new pattern is
        # compiled, which a small problem would not repay.
        do_floats_decide = any(np.asarray(leaves[place]).dtype.kind == "f" for place in deciding)
        is_cheap = problem.residual_count * problem.layout.size**2 < _CHEAP_STEP
        if do_floats_decide and is_cheap and solver == "auto":
            return None

    pattern, deciding = _detect_pattern(problem, leaves, are_known, len(inputs.consts.function))
    _deciding_places.put(key, deciding)
    _patterns.put((key, _digest(leaves, deciding)), (pattern,))
    return pattern


def _digest(leaves: Sequence[AnyArray], places: Sequence[int]) -> bytes:
    """Return a hash of the values of the leaves at these places."""
    digest = hashlib.sha256()
    for place in places:
        digest.update(np.asarray(leaves[place]).tobytes())
    return digest.digest()


def _detect_pattern(
    problem: ResidualProblem,
    leaves: Sequence[AnyArray],
    are_known: Sequence[bool],
    const_count: int,
) -> tuple[Pattern | None, list[int]]:
    """Return the pattern, if it is thin enough, and the places of the leaves that decided it.

    Args:
        leaves: the function's `const_count` constants, followed by its data.
        are_known: for each leaf, whether its values are at hand and the same for every fit.
    """
    size = problem.layout.size
    # An index may depend on the precision, so this takes the one that the solve will have.
    is_wide = widens(problem, has_pattern=True)
    function = promoted(problem.function) if is_wide else problem.function
    deciding: set[int] = set()

    def read(place: int) -> np.ndarray:
        deciding.add(place)
        leaf = np.asarray(leaves[place])
        return leaf.astype(with_precision(leaf.dtype, FLOAT64)) if is_wide else leaf

    given = [
        Dependence(known=functools.partial(read, place) if is_known else None)
        for place, is_known in enumerate(are_known)
    ]
    # Each element of the parameters depends on itself alone.
    identity = sparse.eye_array(size, dtype=bool, format="csr")
    ends = np.cumsum([0, *map(math.prod, problem.layout.shapes)])
    parameters = [Dependence(identity[first:last]) for first, last in itertools.pairwise(ends)]
    inputs = [
        *map(constant, function.fixed_consts),
        *given[:const_count],
        *parameters,
        *given[const_count:],
    ]

    most_entries = min(problem.residual_count * size // _MIN_GAIN, _MAX_ENTRIES)
    with jax.enable_x64(True) if is_wide else contextlib.nullcontext():
        matrix = pattern_of(function, inputs, size, most_entries)
    if matrix is None:
        return None, sorted(deciding)

    # Dense rows that are spared the colouring take reverse mode, which cannot pass a `while`.
    can_reverse = "while" not in function.primitives
    colouring = coloured(matrix, most=size // _MIN_GAIN, spares_rows=can_reverse)
    if colouring is None:
        return None, sorted(deciding)
    return Pattern.of(colouring, problem.settings.method.linear_solver), sorted(deciding)


def _by_examples(
    problem: ResidualProblem, inputs: Inputs, arguments: Arguments, residual: Callable[..., PyTree]
) -> tuple[ResidualProblem, Inputs]:
    """Return the problem in chunks of examples, if its trace on one proves to be that on all.

    One reverse pass then gives each example its rows of the Jacobian.
    """
    axes, total = arguments.example_axes(problem.function)
    example = arguments.trace(residual, problem.layout, example_axes=axes)

    pairs = zip(example.consts, inputs.consts.function, strict=True)
    has_same_consts = all(_is_same_array(of_one, of_all) for of_one, of_all in pairs)
    # The rows will be in the order of the examples, which blocks, terms and priors would notice.
    loss = problem.settings.loss
    is_loss_rowwise = loss is None or (isinstance(loss, LossKind) and loss.block == 1)
    has_no_prior = problem.data_count == problem.residual_count
    if not (has_same_consts and is_loss_rowwise and has_no_prior):
        return problem, inputs
    if not is_same_but_longer(example.graph, problem.function):
        return problem, inputs

    size = problem.layout.size
    rows = problem.residual_count
    if rows < size:  # the step is then solved with J Jᵀ, which needs all the rows at once
        examples_in_a_chunk = total
    else:
        rows_in_a_chunk = _CHUNK_ENTRIES // size
        examples_in_a_chunk = max(rows_in_a_chunk * total // rows, 1)
    of_one_example = dataclasses.replace(problem, function=example.graph)
    problem = chunked(problem, of_one_example, axes, total, examples_in_a_chunk)
    return problem, inputs._replace(consts=inputs.consts._replace(example=example.consts))


def _is_same_array(first: AnyArray, second: AnyArray) -> bool:
    return first is second or (arrays.is_in_memory(first) and np.array_equal(first, second))
