"""Solving the families of a global fit, and gathering their curves into a `Fit`.

A family is a set of curves that shared parameters link. Each is a fit of its own, with its own
level of noise.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.fitting.batch import Batch
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.global_problem import GlobalProblem
from lmjax.fitting.sharing.linked import Linked
from lmjax.inputs.arrays import library_of
from lmjax.inputs.caller import warn_caller
from lmjax.problem.description import Inputs
from lmjax.problem.linearisation import as_at_the_answer
from lmjax.problem.outcome import Solution
from lmjax.problem.rows import map_rows


def solve_runs(linked: Linked) -> list[Solution]:
    runs, batching = linked.runs(), linked.pieces[0].batching
    if batching and (batching.mesh or batching.progress) and len(runs[0].families.curves) == 1:
        warn_caller("A global fit is one solve, so batching applies only to the search for starts.")
    return [run.solve(batching) for run in runs]


def fits_of(linked: Linked, solutions: Sequence[Solution]) -> list[Fit]:
    """One for each piece, from a solution for each of its runs."""
    curves = np.concatenate([families.curves.ravel() for families in linked.families])
    is_real = np.concatenate([families.is_real.ravel() for families in linked.families])
    rows = np.flatnonzero(is_real)[np.argsort(curves[is_real], kind="stable")]
    xp = library_of(solutions)

    def flat(fits: Fit) -> Fit:
        rank = fits.cost.ndim
        return jax.tree.map(lambda a: xp.asarray(a).reshape(-1, *a.shape[rank:]), fits)

    everything = jax.tree.map(
        lambda *own: xp.concatenate(own), *(flat(s.aux.fits) for s in solutions)
    )
    history = solutions[0].history
    if history and len(solutions) > 1:
        history = jax.tree.map(lambda *own: xp.vstack(own), *(s.history for s in solutions))

    def of_piece(piece: Batch, places: np.ndarray) -> Fit:
        fit = jax.tree.map(operator.itemgetter(rows[places].reshape(piece.shape)), everything)
        return jax.device_put(dataclasses.replace(fit, history=history))

    return list(map(of_piece, linked.pieces, linked.places))


def between(linked: Linked, fit: Fit, first: Any, second: Any) -> Array:
    """The covariance of two curves, by their places. `fit` is the first's, which has the noise."""
    for run in linked.runs():
        curves = np.where(run.families.is_real, run.families.curves, -1)
        for family in np.flatnonzero((curves == first).any(1) & (curves == second).any(1)):
            inputs = map_rows(lambda rows, k=family: rows.take(k, k + 1)[0], run.inputs)  # type: ignore[misc]
            rows = (int(np.argmax(curves[family] == place)) for place in (first, second))
            with jax.enable_x64(True):
                own, cross = _blocks(run.problem, inputs, *rows)
            ratios = np.diagonal(np.asarray(fit.covariance)) / np.where(
                np.diagonal(own), np.diagonal(own), np.nan
            )
            return jnp.asarray(np.asarray(cross) * np.nanmin(ratios), fit.cost.dtype)
    return jnp.zeros_like(jnp.asarray(fit.covariance))


@functools.partial(jax.jit, static_argnums=0)
def _blocks(problem: GlobalProblem, inputs: Inputs, first: int, second: int) -> tuple[Array, Array]:
    """Of (JᵀJ)⁻¹: the first curve's with itself, and with the second."""
    problem, inputs = as_at_the_answer(problem, inputs)
    system, x = problem.structured_system(inputs, problem.settings.method), inputs.start[0]
    curves, inverses = system.curves, problem.examine(inputs, system, x).inverses
    slopes = curves.each(
        lambda curve, one, at: curve.tie_slopes(one, jnp.stack(at)), x, by_xla=True
    )
    slots = curves.spread(jnp.arange(problem.form.common_size))
    left, right = (slopes[k] @ inverses.reach[k] for k in (first, second))
    common = inverses.common[jnp.ix_(slots[first], slots[second])]
    return slopes[first] @ inverses.blocks[first] @ slopes[first].T, left @ common @ right.T
