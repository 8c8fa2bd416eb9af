"""Choosing how to solve a problem: its stages, their solvers, and the way to its Jacobian."""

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

MAX_SMALL_SIZE = 64  # above this, QR costs several times what the Jacobian does
_MAX_UNROLLED_IN_KERNEL = 8  # beyond this the sums outgrow the registers, and LLVM gets slow
_MAX_KERNEL_SIZE = 256  # beyond this, the JᵀJ of a vector of fits outgrows the caches
_MAX_ENTRIES_BY_TURNS = 2**17  # of J, for which turns take a few milliseconds
_BY_QR = ("qr", "svd")

Place = Literal["alone", "batch", "kernel"]  # the first two are XLA's


def choose_stages(problem: ResidualProblem, place: Place = "alone") -> tuple[Stage, ...]:
    """The methods are the same in every place; only the form of their code differs."""
    if problem.is_structured:
        careful = Stage(problem.settings.method, repairs=True, is_wide=widens(problem))
        # Both stages of a global fit have one precision, so that they call the same kernels.
        has_quick_stage = problem.members and len(_methods(problem.members[0])) > 1
        quick = careful._replace(quick=True, steps_with_care=True)
        return (quick, careful) if has_quick_stage else (careful,)
    size = problem.layout.size
    # The chart of a pose is long by itself.
    is_long = problem.function.is_long or problem.layout.chart is not None
    is_long &= problem.settings.method.linear_solver == "auto"
    # Many scalars mostly belong to one term each, and a turn would work out every term for each.
    is_long &= size <= _MAX_UNROLLED_IN_KERNEL or any(problem.layout.shapes)

    def stage(method: Method, quick: bool) -> Stage:
        takes_turns = is_long and (not quick or _has_many_cheap_poses(problem))
        limit = _MAX_UNROLLED_IN_KERNEL if place == "kernel" else unrolled.MAX_SIZE
        unroll = size <= limit and (place == "batch" or method.linear_solver == "cholesky")
        return Stage(
            method,
            quick,
            unroll,
            by_columns=is_small(problem) if place == "kernel" else size <= limit,
            by_turns=place != "alone" and size > 2 and is_small(problem) and takes_turns,
            repairs=method.linear_solver in _BY_QR and method.jacobian == "auto",
            rescales=problem.settings.method.linear_solver == "auto" and method.damping != "none",
            is_wide=not quick and widens(problem),
        )

    *first, last = _methods(problem)
    return (*(stage(method, quick=True) for method in first), stage(last, quick=False))


def objection(problem: ResidualProblem) -> str | None:
    """What rules the kernel out before any operation is looked at."""
    method = problem.settings.method
    if problem.members:
        return next(filter(None, map(objection, problem.members)), None)
    if problem.sparsity:
        return problem.sparsity.summary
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
    """For a map over its fits, such as that of a derivative."""
    return "xla" if objection(problem) else problem.settings.method.backend


def is_small(problem: ResidualProblem) -> bool:
    """Whether it suits the kernel, and a quick stage followed by a careful one."""
    size = problem.layout.size
    if size <= MAX_SMALL_SIZE:
        return True
    # A loop hides which term each parameter belongs to, and that is what makes many columns cheap.
    return size <= min(_MAX_KERNEL_SIZE, problem.residual_count) and not problem.function.has_loops


def _has_many_cheap_poses(problem: ResidualProblem) -> bool:
    """Whether the code for their columns would take far longer to compile than turns take to run.

    That code is seconds of work for each pose that the function handles apart from the others.
    """
    size = problem.layout.size
    if problem.layout.chart is None or size <= unrolled.MAX_SIZE:
        return False
    return problem.function.is_long or size * problem.residual_count <= _MAX_ENTRIES_BY_TURNS


def _may_be_a_network(problem: ResidualProblem) -> bool:
    return problem.pools_arrays and any(problem.layout.shapes)


def _finishes_by_qr(problem: ResidualProblem) -> bool:
    """A large network takes hundreds of steps and has no full rank, so QR would only slow it."""
    is_large_network = problem.layout.size > MAX_SMALL_SIZE and _may_be_a_network(problem)
    return is_small(problem) and not is_large_network


def _may_be_stiff(problem: ResidualProblem, has_pattern: bool) -> bool:
    """For a large problem, whose JᵀJ in float32 would lose the smooth modes unnoticed.

    The layers of a network are left in float32, since their training never gets that far.
    """
    shapes = problem.layout.shapes
    has_layers = _may_be_a_network(problem) and len(shapes) > 1 and max(map(len, shapes)) > 1
    return (has_pattern or not has_layers) and jax.default_backend() == "cpu"


def widens(problem: ResidualProblem, has_pattern: bool = False) -> bool:
    """Whether a hard float32 fit is finished in float64; or would be, if it `has_pattern`."""
    if problem.members:
        return all(map(widens, problem.members))
    settings = problem.settings
    has_pattern |= problem.sparsity is not None
    return (
        problem.layout.dtype == np.float32
        and (_finishes_by_qr(problem) or _may_be_stiff(problem, has_pattern))
        and settings.method.linear_solver == "auto"
        and not (problem.jacobian or problem.chunking or problem.is_structured)
        and all(map(can_promote, problem.graphs))
        and jax.default_backend() in ("cpu", "gpu")
    )


def plain_stage(problem: ResidualProblem, place: Place = "alone") -> Stage:
    """The last stage in a form that can be differentiated, and stepped in the caller's dtype."""
    return choose_stages(problem, place)[-1]._replace(repairs=False, rescales=False, is_wide=False)


def _methods(problem: ResidualProblem) -> list[Method]:
    """Easy fits need neither QR nor acceleration, so "auto" tries without them first."""
    method, size = problem.settings.method, problem.layout.size
    is_few = size <= unrolled.MAX_SIZE
    if method.scaling == "auto":
        is_pooled = _may_be_a_network(problem) and not is_few
        method = dataclasses.replace(method, scaling="pooled" if is_pooled else "decaying")
    if problem.sparsity:  # the method of a dense problem of its size, so that both converge alike
        solver, acceleration = problem.sparsity.solver, _accelerates(problem, method)
        return [dataclasses.replace(method, linear_solver=solver, acceleration=acceleration)]
    if method.linear_solver != "auto":
        return [method]
    if (
        not is_few
        and problem.residual_count < size
        and not (method.chunk_rows or problem.constraints)
    ):
        return [dataclasses.replace(method, linear_solver="dual")]
    careful = dataclasses.replace(
        method,
        linear_solver="qr" if _finishes_by_qr(problem) else "cholesky",
        acceleration=_accelerates(problem, method),
    )
    if (
        not is_small(problem)
        or problem.constraints
        or method.acceleration
        or method.damping != "nielsen"
    ):
        return [careful]
    return [dataclasses.replace(method, linear_solver="cholesky", acceleration=False), careful]


def _accelerates(problem: ResidualProblem, method: Method) -> bool:
    """Second derivatives through a `while_loop` would double an already long compilation."""
    if method.acceleration is not None or method.damping == "none":
        return bool(method.acceleration) and method.damping != "none"
    is_dear = "while" in problem.function.primitives or problem.function.is_on_host
    return not (is_dear or problem.has_inner_solve)


def pooled_groups(problem: ResidualProblem) -> tuple[int, ...]:
    """How many parameters in a row share a scale.

    Beside no matrix, a short array is more likely a few constants of mixed units than a layer.
    """
    shapes = problem.layout.shapes
    sizes = tuple(map(math.prod, shapes))
    if problem.settings.method.scaling == "pooled" or any(len(shape) > 1 for shape in shapes):
        return sizes
    return tuple(n for size in sizes for n in ([1] * size if size <= unrolled.MAX_SIZE else [size]))


def choose_objective(
    problem: ResidualProblem, inputs: Inputs, stage: Stage | None = None
) -> Objective:
    by_columns = stage.by_columns if stage else problem.layout.size <= unrolled.MAX_SIZE
    mode = _jacobian_mode(problem, by_columns)
    if stage and stage.by_turns and mode in ("columns", "forward"):
        mode = "turns"
    residual, loss = summed(problem.terms(inputs), functools.partial(problem.residual, inputs))
    return Objective(
        residual,
        mode,
        can_reverse="while" not in problem.function.primitives,
        box=problem.box(inputs),
        columns=functools.partial(problem.given_columns, inputs) if problem.jacobian else None,
        loss=loss,
        split=column_finder(),
        lead=inputs.lead,
        repairs=(
            problem.repairs
            and mode not in ("given", "finite")
            and not (problem.function.has_loops or problem.has_inner_solve)
            and not problem.function.is_on_host
        ),
    )


def choose_system(problem: ResidualProblem, stage: Stage, inputs: Inputs) -> System:
    method = stage.method
    if problem.is_structured:
        return problem.structured_system(inputs, method)
    if chart := problem.layout.chart:
        local = problem.in_a_chart()

        def around(x: Array) -> System:
            return choose_system(local, stage, inputs._replace(centre=x))

        return ChartedSystem(chart, around, problem.layout.ravel(inputs.start))
    objective = choose_objective(problem, inputs, stage)
    if problem.sparsity:
        return problem.sparsity.system(objective, method)
    if method.linear_solver == "cg":
        return MatrixFreeSystem(objective, method)
    if problem.chunking and method.linear_solver == "dual":  # one chunk, for its way to J
        objective = problem.chunking.objective(objective, inputs, jnp.int32(0))
        return DenseSystem(objective, dense_solver("dual", False))
    solver = dense_solver(method.linear_solver, stage.unroll)
    tolerance = problem.rank_tolerance if method.linear_solver in _BY_QR else None
    if problem.chunking:
        chunk = functools.partial(problem.chunking.objective, objective, inputs)
        return ChunkedSystem(chunk, problem.chunking.count, solver, tolerance)
    return DenseSystem(objective, solver, stage.unroll, tolerance)


def _jacobian_mode(problem: ResidualProblem, by_columns: bool) -> str:
    mode, size, function = problem.settings.method.jacobian, problem.layout.size, problem.function
    assert isinstance(mode, str)
    if problem.jacobian:
        return "given"
    if mode == "auto" and function.is_opaque:
        return "finite"
    if mode == "auto":
        is_wide = size > max(unrolled.MAX_SIZE, problem.residual_count)
        can_reverse = "while" not in function.primitives
        mode = "reverse" if function.is_reverse_only or (is_wide and can_reverse) else "forward"
    # Each column would get its own copy of a loop, or its own call to the host.
    is_merged = not (function.has_loops or function.is_on_host or problem.has_inner_solve)
    if mode == "forward" and by_columns and is_merged:
        return "columns"
    return mode
