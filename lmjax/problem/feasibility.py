"""Refusing a problem whose options cannot work, before it is compiled."""

from lmjax.problem.description import Problem
from lmjax.problem.memory_limits import check_dense_fits
from lmjax.problem.planning import choose_stages
from lmjax.problem.refusals import OWN_JACOBIAN, UNROLLED, check_compatible


def check_feasible(problem: Problem) -> None:
    if problem.settings.loss and not problem.is_structured:
        problem.settings.loss.check_blocks(problem.data_count)
    if problem.is_structured or problem.sparsity:  # it was checked as it was set up
        return
    function = problem.function
    method = choose_stages(problem)[-1].method
    solver = method.linear_solver
    if solver in ("schur", "direct"):
        raise ValueError(
            f"linear_solver={solver!r} is for problems of lmjax.sparse, "
            "and large ones whose Jacobian is sparse."
        )
    if function.is_reverse_only and (solver == "cg" or method.jacobian == "forward"):
        raise ValueError(
            "The function has only a reverse rule (custom_vjp), and forward mode was asked "
            "for. Use Method(jacobian='reverse'), with a linear_solver other than 'cg'."
        )
    if solver == "cg" and (problem.is_unrolled or "while" in function.primitives):
        raise ValueError("linear_solver='cg' cannot be unrolled, nor reverse a while_loop.")
    check_compatible(
        {
            "constraints": problem.constraints,
            "poses": problem.layout.chart,
            "chunk_rows": problem.chunking,
            OWN_JACOBIAN: problem.jacobian,
            UNROLLED: problem.is_unrolled,
            f"linear_solver={solver!r}": True,
        }
    )
    if solver != "cg":
        rows = problem.chunking.size if problem.chunking else problem.residual_count
        check_dense_fits(rows, problem.layout.size, solver, problem.layout.dtype.itemsize)
