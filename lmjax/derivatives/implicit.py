"""Attaching the implicit derivative to a solve, alone or in a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from lmjax.derivatives.gate import is_inexact
from lmjax.derivatives.tangent import Form, has_brief_form, has_quick_stage, result_tangents
from lmjax.kernel.row_functions import Places
from lmjax.kernel.row_map import RowMap, row_shape
from lmjax.problem.description import Inputs, Problem
from lmjax.problem.planning import row_backend, widens
from lmjax.tracing.settings import without_waiting

Solver = Callable[[Inputs], Any]
Flags = tuple[bool, ...]  # for each leaf of the inputs


def with_implicit_derivative(problem: Problem, solver: Solver, per_fit: Flags | None) -> Solver:
    """`per_fit` marks the leaves that have a row for each fit, and is None for a single fit."""

    @jax.custom_jvp
    def solve(inputs: Inputs) -> Any:
        return solver(inputs)

    @without_waiting
    def rule(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Any, Any]:
        result = solve(*primals)  # through the rule again, which gives the higher orders
        moving = {
            place: tangent
            for place, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }
        found = iter(_tangents(problem, per_fit, result, primals[0], moving))
        return result, jax.tree.map(
            lambda a: (
                next(found) if is_inexact(a) else SymbolicZero(jax.typeof(a).to_tangent_aval())
            ),
            result,
        )

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def _tangents(
    problem: Problem, per_fit: Flags | None, result: Any, inputs: Inputs, moving: dict[int, Any]
) -> list[Any]:
    leaves, tree = jax.tree.flatten((result, inputs))
    outputs, is_batch = jax.tree.leaves(result), per_fit is not None
    flags = per_fit or (False,) * (len(leaves) - len(outputs))
    careful = _Tangents(problem, tree, tuple(moving), Form.CAREFUL)
    plan = RowMap(
        careful,
        (*[is_batch] * len(outputs), *flags, *(flags[place] for place in moving)),
        tuple((k, row_shape(leaf, is_batch)) for k, leaf in enumerate(outputs) if is_inexact(leaf)),
        backend=row_backend(problem),
        shortcut=replace(careful, form=Form.QUICK) if has_quick_stage(problem) else None,
        is_wide=widens(problem),
        brief=replace(careful, form=Form.BRIEF) if has_brief_form(problem) else None,
    )
    return plan(*leaves, *moving.values())


@dataclass(frozen=True)
class _Tangents:
    """Of one fit's result, from it, its inputs, and the tangents of those that are `moving`."""

    problem: Problem
    tree: Any
    moving: Places
    form: Form

    def __call__(self, leaves: Sequence[Any], wanted: Places) -> list[Any]:
        result, inputs = self.tree.unflatten(leaves[: self.tree.num_leaves])
        tangents = dict(zip(self.moving, leaves[self.tree.num_leaves :], strict=True))
        return result_tangents(self.problem, result, inputs, tangents, wanted, self.form)
