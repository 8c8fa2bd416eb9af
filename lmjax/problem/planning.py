"""Choosing how to solve a problem: its stages, their solvers, and the way to its Jacobian.

Most fits are easy, and a few are hard. So a small problem has two stages: a quick one by Cholesky's
factorisation, and a careful one by QR, with acceleration and perhaps in float64, for the fits that
the first leaves unfinished. Any other problem has one stage.

`choose_stages` settles every option that was left at "auto", from the static problem alone.
`choose_system` then builds the `System` that the loop runs for a stage and its inputs.
`kernel_objection` says whether the kernel, which is lmjax's own compiler, may run it.

A *structured* problem brings a `System` of its own, as a sparse problem or a global fit does. The
*members* of a global fit are the plain problems of its curves. A stage that *unrolls* writes its
factorisations out as scalar code. One that goes *by columns* leaves out of each column of J the
terms that its parameter does not reach. A function is *long* if a copy of it for each parameter
would take seconds to compile.
"""

import dataclasses
import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear import unrolled
from lmjax.core.linear.dense import dense_solver
from lmjax.core.objective import Objective
from lmjax.core.options import Method
from lmjax.core.state import System
from lmjax.core.systems import ChartedSystem, ChunkedSystem, DenseSystem, MatrixFreeSystem
from lmjax.kernel import availability
from lmjax.problem.definition import Inputs, ResidualProblem, Stage
from lmjax.problem.terms import summed
from lmjax.tracing.jacobian_columns import column_finder
from lmjax.tracing.promotion import can_promote
from lmjax.tracing.properties import depends_on_signs

# Where a fit runs: in XLA, alone or in a batch; or else in the kernel.
Place = Literal["alone", "batch", "kernel"]

# Above this many parameters, QR costs several times what the Jacobian does.
MAX_SMALL_SIZE = 64
# Above this many, unrolled sums outgrow the registers, and LLVM gets slow.
_MAX_UNROLLED_IN_KERNEL = 8
# Above this many, the JᵀJ of a vector of fits outgrows the caches.
_MAX_KERNEL_SIZE = 256

# For a Jacobian of this many entries, a loop over the parameters takes a few milliseconds.
_MAX_ENTRIES_BY_TURNS = 2**17

# These linear solvers keep a QR factor of J.
_BY_QR = ("qr", "svd")


# The stages.


def choose_stages(problem: ResidualProblem, place: Place = "alone") -> tuple[Stage, ...]:
    """Return the stages of a solve: a careful one, perhaps with a quick one before it.

    The methods are the same in every place; only the form of their code differs.
    """
    if problem.is_structured:
        return _structured_stages(problem)

    *quick_methods, last_method = _choose_methods(problem)
    quick_stages = [_stage_for(problem, method, place, quick=True) for method in quick_methods]
    return (*quick_stages, _stage_for(problem, last_method, place, quick=False))


def plain_stage(problem: ResidualProblem, place: Place = "alone") -> Stage:
    """Return the last stage in a form that can be differentiated, and in the caller's dtype."""
    return choose_stages(problem, place)[-1]._replace(repairs=False, rescales=False, is_wide=False)


def _structured_stages(problem: ResidualProblem) -> tuple[Stage, ...]:
    """Return the stages of a sparse problem or a global fit, whose method is settled already.

    A global fit has a quick stage if its first curve would. Both stages then have one precision and
    take the same steps, so that they call the same kernels.
    """
    careful = Stage(problem.settings.method, repairs=True, is_wide=widens(problem))
    if problem.members and len(_choose_methods(problem.members[0])) > 1:
        return careful._replace(quick=True, steps_with_care=True), careful
    return (careful,)


def _stage_for(problem: ResidualProblem, method: Method, place: Place, quick: bool) -> Stage:
    """Return a stage with this method, and the form of code that suits the place."""
    if place == "kernel":
        can_unroll = problem.layout.size <= _MAX_UNROLLED_IN_KERNEL
        by_columns = is_small(problem)
    else:
        can_unroll = problem.layout.size <= unrolled.MAX_SIZE
        by_columns = can_unroll

    return Stage(
        method=method,
        quick=quick,
        unroll=can_unroll and (place == "batch" or method.linear_solver == "cholesky"),
        by_columns=by_columns,
        by_turns=place != "alone" and _takes_turns(problem, quick),
        repairs=method.linear_solver in _BY_QR and method.jacobian == "auto",
        rescales=problem.settings.method.linear_solver == "auto" and method.damping != "none",
        is_wide=not quick and widens(problem),
    )


def _takes_turns(problem: ResidualProblem, quick: bool) -> bool:
    """Return whether a stage finds J in a loop, with a turn for each parameter.

    Columns that are written out compile the function once for each parameter, which is too slow
    for a long one. The loop compiles sooner and runs slower, so a quick stage seldom takes it.
    """
    layout = problem.layout
    if layout.size <= 2 or not is_small(problem) or problem.settings.method.linear_solver != "auto":
        return False
    # If the parameters are many separate scalars, most belong to one term of the model each. A
    # column then needs only that term, where a turn would work out all of them.
    if layout.size > _MAX_UNROLLED_IN_KERNEL and not any(layout.shapes):
        return False
    if quick:
        return _has_many_cheap_poses(problem)
    return problem.function.is_long or layout.chart is not None  # a pose's chart is long by itself


def _has_many_cheap_poses(problem: ResidualProblem) -> bool:
    """Return whether the columns of its poses would take far longer to compile than turns to run.

    Their code is seconds of work for each pose that the function handles apart from the others.
    """
    size = problem.layout.size
    if problem.layout.chart is None or size <= unrolled.MAX_SIZE:
        return False
    return problem.function.is_long or size * problem.residual_count <= _MAX_ENTRIES_BY_TURNS


# The method of each stage.


def _choose_methods(problem: ResidualProblem) -> list[Method]:
    """Return the method of each stage, with its scaling and its linear solver settled.

    Easy fits need neither QR nor acceleration, so "auto" tries without them first.
    """
    method = problem.settings.method
    size = problem.layout.size
    has_many_parameters = size > unrolled.MAX_SIZE
    if method.scaling == "auto":
        is_pooled = _may_be_a_network(problem) and has_many_parameters
        method = dataclasses.replace(method, scaling="pooled" if is_pooled else "decaying")

    if problem.sparsity:  # the method of a dense problem of its size, so that both converge alike
        sparse = dataclasses.replace(
            method,
            linear_solver=problem.sparsity.solver,
            acceleration=_accelerates(problem, method),
        )
        return [sparse]
    if method.linear_solver != "auto":
        return [method]

    is_underdetermined = has_many_parameters and problem.residual_count < size
    if is_underdetermined and not (method.chunk_rows or problem.constraints):
        return [dataclasses.replace(method, linear_solver="dual")]

    careful = dataclasses.replace(
        method,
        linear_solver="qr" if _finishes_by_qr(problem) else "cholesky",
        acceleration=_accelerates(problem, method),
    )
    has_default_steps = not method.acceleration and method.damping == "nielsen"
    if is_small(problem) and not problem.constraints and has_default_steps:
        quick = dataclasses.replace(method, linear_solver="cholesky", acceleration=False)
        return [quick, careful]
    return [careful]


def _accelerates(problem: ResidualProblem, method: Method) -> bool:
    """Return whether the careful stage bends its steps by geodesic acceleration.

    By default it does, unless second derivatives are dear. Through a `while_loop` they would
    double an already long compilation.
    """
    if method.damping == "none":
        return False
    if method.acceleration is not None:
        return bool(method.acceleration)
    is_dear = "while" in problem.function.primitives or problem.function.is_on_host
    return not (is_dear or problem.has_inner_solve)


def is_small(problem: ResidualProblem) -> bool:
    """Return whether the problem suits the kernel, and a quick stage followed by a careful one."""
    size = problem.layout.size
    if size <= MAX_SMALL_SIZE:
        return True
    # A loop hides which term each parameter belongs to, and that is what makes many columns cheap.
    return size <= min(_MAX_KERNEL_SIZE, problem.residual_count) and not problem.function.has_loops


def _may_be_a_network(problem: ResidualProblem) -> bool:
    """Return whether some of the parameters are arrays that may be the layers of a network."""
    return problem.pools_arrays and any(problem.layout.shapes)


def _finishes_by_qr(problem: ResidualProblem) -> bool:
    """Return whether the careful stage factors by QR.

    A large network takes hundreds of steps and has no full rank, so QR would only slow it.
    """
    is_large_network = problem.layout.size > MAX_SMALL_SIZE and _may_be_a_network(problem)
    return is_small(problem) and not is_large_network


def pooled_groups(problem: ResidualProblem) -> tuple[int, ...]:
    """Return the length of each run of parameters that shares one scale, if scales are pooled.

    Each array is such a run. But where no parameter is a matrix, a short array is more likely a few
    constants of mixed units than a layer. So it is split up, unless the caller asked for "pooled".
    """
    shapes = problem.layout.shapes
    sizes = tuple(map(math.prod, shapes))
    has_matrix = any(len(shape) > 1 for shape in shapes)
    if problem.settings.method.scaling == "pooled" or has_matrix:
        return sizes

    groups: list[int] = []
    for size in sizes:
        groups += [1] * size if size <= unrolled.MAX_SIZE else [size]
    return tuple(groups)


# The precision.


def widens(problem: ResidualProblem, has_pattern: bool = False) -> bool:
    """Return whether a hard float32 fit is finished in float64.

    Args:
        has_pattern: ask instead whether it would be, if it were given a pattern of sparsity.
    """
    if problem.members:
        return all(map(widens, problem.members))
    has_pattern |= problem.sparsity is not None
    return (
        problem.layout.dtype == np.float32
        and (_finishes_by_qr(problem) or _may_be_stiff(problem, has_pattern))
        and problem.settings.method.linear_solver == "auto"
        and not (problem.jacobian or problem.chunking or problem.is_structured)
        and all(map(can_promote, problem.graphs))
        and jax.default_backend() in ("cpu", "gpu")
    )


def _may_be_stiff(problem: ResidualProblem, has_pattern: bool) -> bool:
    """Return whether a large problem is solved in float64, which it is only on a CPU.

    In float32, the smallest eigenvalues of its JᵀJ would be lost unnoticed. The layers of a network
    are left in float32, since their training never gets that far. A problem is taken for a network
    if it has several arrays with a matrix among them, and a dense Jacobian.
    """
    shapes = problem.layout.shapes
    has_layers = _may_be_a_network(problem) and len(shapes) > 1 and max(map(len, shapes)) > 1
    return (has_pattern or not has_layers) and jax.default_backend() == "cpu"


# The back end.


def kernel_objection(problem: ResidualProblem) -> str | None:
    """Return what rules the kernel out before any operation is looked at, or None."""
    if problem.members:
        return next(filter(None, map(kernel_objection, problem.members)), None)
    if problem.sparsity:
        return problem.sparsity.summary

    method = problem.settings.method
    reasons = {
        "Method(backend='xla')": method.backend == "xla" or availability.platform == "xla",
        "a sparse problem": problem.is_structured,
        "chunk_rows": problem.chunking is not None,
        f"more than {_MAX_KERNEL_SIZE} parameters": problem.layout.size > _MAX_KERNEL_SIZE,
        f"more than {MAX_SMALL_SIZE} parameters, with a loop or with fewer residuals": (
            not is_small(problem)
        ),
        f"linear_solver={method.linear_solver!r}": method.linear_solver in ("svd", "cg"),
        "a function of the signs of eigenvectors": depends_on_signs(problem.function),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def row_backend(problem: ResidualProblem) -> str:
    """Return the back end for a map over the problem's fits, such as that of a derivative."""
    return "xla" if kernel_objection(problem) else problem.settings.method.backend


# What the loop runs.


def choose_system(problem: ResidualProblem, stage: Stage, inputs: Inputs) -> System:
    """Return the system that linearises the problem, and solves for the steps of this stage."""
    method = stage.method
    if problem.is_structured:
        return problem.structured_system(inputs, method)

    if problem.layout.chart:
        in_chart = problem.in_a_chart()

        def system_around(x: Array) -> System:
            return choose_system(in_chart, stage, inputs._replace(centre=x))

        start = problem.layout.ravel(inputs.start)
        return ChartedSystem(problem.layout.chart, system_around, start)

    objective = choose_objective(problem, inputs, stage)
    if problem.sparsity:
        return problem.sparsity.system(objective, method)
    if method.linear_solver == "cg":
        return MatrixFreeSystem(objective, method)
    if problem.chunking and method.linear_solver == "dual":
        # There is only one chunk. It serves to find J by one reverse pass for each example.
        objective = problem.chunking.objective(objective, inputs, jnp.int32(0))
        return DenseSystem(objective, dense_solver("dual", False))

    solver = dense_solver(method.linear_solver, stage.unroll)
    rank_tolerance = problem.rank_tolerance if method.linear_solver in _BY_QR else None
    if problem.chunking:
        chunk_objective = functools.partial(problem.chunking.objective, objective, inputs)
        return ChunkedSystem(chunk_objective, problem.chunking.count, solver, rank_tolerance)
    return DenseSystem(objective, solver, stage.unroll, rank_tolerance)


def choose_objective(
    problem: ResidualProblem, inputs: Inputs, stage: Stage | None = None
) -> Objective:
    """Return the rows and the loss of all the problem's terms, with a way to their Jacobian.

    Without a stage, that way is the one of a lone fit in XLA.
    """
    mode = _jacobian_mode(problem, stage)
    repairs = (
        problem.repairs and mode not in ("given", "finite") and not _has_loop_or_host_call(problem)
    )
    residual, loss = summed(problem.terms(inputs), functools.partial(problem.residual, inputs))
    return Objective(
        residual=residual,
        mode=mode,
        can_reverse="while" not in problem.function.primitives,
        box=problem.box(inputs),
        columns=functools.partial(problem.given_columns, inputs) if problem.jacobian else None,
        loss=loss,
        split=column_finder(),
        lead=inputs.lead,
        repairs=repairs,
    )


def _jacobian_mode(problem: ResidualProblem, stage: Stage | None) -> str:
    """Return how the Jacobian is found, as `Objective.mode` names it."""
    function = problem.function
    size = problem.layout.size
    mode = problem.settings.method.jacobian
    assert isinstance(mode, str)
    if problem.jacobian:
        return "given"

    if mode == "auto":
        if function.is_opaque:
            return "finite"
        has_fewer_rows = size > max(unrolled.MAX_SIZE, problem.residual_count)
        can_reverse = "while" not in function.primitives
        reverses = function.is_reverse_only or (has_fewer_rows and can_reverse)
        mode = "reverse" if reverses else "forward"
    if mode != "forward":
        return mode

    # Forward mode has three forms.
    if stage and stage.by_turns:
        return "turns"
    by_columns = stage.by_columns if stage else size <= unrolled.MAX_SIZE
    # Each column would get its own copy of a loop, or its own call to the host.
    return "columns" if by_columns and not _has_loop_or_host_call(problem) else "forward"


def _has_loop_or_host_call(problem: ResidualProblem) -> bool:
    return problem.function.has_loops or problem.function.is_on_host or problem.has_inner_solve
