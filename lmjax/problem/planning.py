"""Choosing how to solve a problem: its stages, their solvers, and the way to its Jacobian."""

import dataclasses
import functools

from lmjax.core.objective import Objective
from lmjax.core.state import System
from lmjax.core.systems import ChunkedSystem, DenseSystem, MatrixFreeSystem
from lmjax.linear import unrolled
from lmjax.linear.dense import dense_solver
from lmjax.problem.description import Inputs, Problem, Stage

_MAX_FUSED_GRAM = 4096  # products; without a matrix product, XLA makes the loop one kernel
_MAX_QR_SIZE = 64  # above this, QR costs several times what the Jacobian does


def choose_stages(problem: Problem, in_batch: bool = False) -> tuple[Stage, ...]:
    """Easy fits need neither QR nor acceleration, so "auto" tries without them first."""
    method, size = problem.settings.method, problem.layout.size
    if problem.is_structured:
        return (Stage(method),)
    is_small = size <= unrolled.MAX_SIZE
    stage = functools.partial(Stage, unroll=in_batch and is_small)
    if method.scaling == "auto":
        method = dataclasses.replace(method, scaling="decaying" if is_small else "pooled")
    if method.linear_solver != "auto":
        return (stage(method),)
    if not is_small and problem.residual_count < size and not problem.chunking:
        return (stage(dataclasses.replace(method, linear_solver="dual")),)
    careful = dataclasses.replace(
        method,
        linear_solver="qr" if size <= _MAX_QR_SIZE else "cholesky",
        acceleration=method.acceleration is not False and method.damping != "none",
    )
    if not is_small or method.acceleration or method.damping != "nielsen":
        return (stage(careful),)
    quick = dataclasses.replace(method, linear_solver="cholesky", acceleration=False)
    return stage(quick, quick=True), stage(careful)


def choose_objective(problem: Problem, inputs: Inputs) -> Objective:
    return Objective(
        functools.partial(problem.residual, inputs),
        _jacobian_mode(problem),
        can_reverse="while" not in problem.function.primitives,
        box=problem.box(inputs),
        columns=functools.partial(problem.given_columns, inputs) if problem.jacobian else None,
        loss=problem.weighting(inputs),
    )


def choose_system(problem: Problem, stage: Stage, inputs: Inputs) -> System:
    method = stage.method
    if problem.is_structured:
        return problem.structured_system(inputs, method)
    objective = choose_objective(problem, inputs)
    if method.linear_solver == "cg":
        return MatrixFreeSystem(objective, method)
    solver = dense_solver(method.linear_solver, stage.unroll)
    if problem.chunking:
        chunk = functools.partial(problem.chunking.objective, objective, inputs)
        return ChunkedSystem(chunk, problem.chunking.count, solver)
    is_tiny = problem.residual_count * problem.layout.size**2 <= _MAX_FUSED_GRAM
    separate = stage.unroll or (is_tiny and method.linear_solver == "cholesky")
    return DenseSystem(objective, solver, separate_columns=separate)


def _jacobian_mode(problem: Problem) -> str:
    mode, size, function = problem.settings.method.jacobian, problem.layout.size, problem.function
    assert isinstance(mode, str)
    is_small = size <= unrolled.MAX_SIZE
    if problem.jacobian:
        return "given"
    if mode == "auto" and function.is_opaque:
        return "finite"
    if mode == "auto":
        is_wide = not is_small and problem.residual_count < size
        can_reverse = "while" not in function.primitives
        mode = "reverse" if function.is_reverse_only or (is_wide and can_reverse) else "forward"
    # Each scalar repeats the function, and XLA merges the repeats unless they are loops.
    if mode == "forward" and is_small and not function.has_loops:
        return "scalars"
    return mode
