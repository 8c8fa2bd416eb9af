"""Solving the families of a global fit, and gathering their curves into a `Fit`.

A family is a set of curves that shared parameters link. Each is a fit of its own, with its own
level of noise.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.losses import Influence
from lmjax.core.status import Status
from lmjax.fitting.cost.curve_problem import CurveProblem, Ending, Estimates
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.global_problem import GlobalProblem, Joint
from lmjax.fitting.sharing.linked import Linked, Run
from lmjax.inputs.caller import warn_caller
from lmjax.problem.description import Inputs
from lmjax.problem.linearisation import as_at_the_answer
from lmjax.problem.rows import map_rows


class _Curve(NamedTuple):
    estimates: Estimates
    ending: Ending
    is_empty: Array  # it has no values of its own, and has not been fitted


def solve_runs(linked: Linked, runs: Sequence[Run]) -> list[Joint]:
    batching = linked.pieces[0].batching
    if batching and (batching.mesh or batching.progress) and len(runs[0].families.curves) == 1:
        warn_caller("A global fit is one solve, so batching applies only to the search for starts.")
    return [run.solve(batching) for run in runs]


def fits_of(linked: Linked, runs: Sequence[Run], joints: Sequence[Joint]) -> list[Fit]:
    """One for each piece."""
    curves = np.concatenate([run.families.curves.ravel() for run in runs])
    is_real = np.concatenate([run.families.is_real.ravel() for run in runs])
    rows = np.flatnonzero(is_real)[np.argsort(curves[is_real], kind="stable")]
    picks = [
        rows[places].reshape(piece.shape).astype(np.int32)
        for places, piece in zip(linked.places, linked.pieces, strict=True)
    ]
    shared = tuple(name for name in linked.curve.names if name in linked.levels)
    fits = _assembled(
        linked.curve, shared, [joint._replace(history=None) for joint in joints], picks
    )
    histories = [joint.history for joint in joints]
    if len(joints) > 1 and histories[0]:
        histories = [jax.tree.map(lambda *own: jnp.vstack(own), *histories)]
    return [dataclasses.replace(fit, history=histories[0]) for fit in fits]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _assembled(
    curve: CurveProblem, shared: tuple[str, ...], joints: list[Joint], picks: list[Array]
) -> list[Fit]:
    joints = [j if j.status.ndim else jax.tree.map(lambda a: a[None], j) for j in joints]

    def by_curve(joint: Joint) -> _Curve:
        totals = joint.totals
        ending = Ending(
            joint.status,
            joint.steps,
            totals.rank,
            totals.points - totals.rank,
            totals.cost,
            Influence(totals.squares, totals.slopes),
            family_size=jnp.sum(joint.points > 0, axis=1, dtype=jnp.int32),
        )
        ending = jax.tree.map(lambda a: jnp.broadcast_to(a[:, None], joint.points.shape), ending)
        curves = _Curve(joint.rows, ending, is_empty=joint.points == 0)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), curves)

    def fit_of(curves: _Curve) -> Fit:
        def own_values(name: str, value: Array) -> Array:
            own_axes = (1,) * (value.ndim - curves.is_empty.ndim)
            is_empty = curves.is_empty.reshape(curves.is_empty.shape + own_axes)
            return value if name in shared else jnp.where(is_empty, jnp.nan, value)

        values = tuple(map(own_values, curve.order, curves.estimates.values))
        status = jnp.where(curves.is_empty, Status.SKIPPED.value, curves.ending.status)
        fit = curve.as_fit(
            curves.estimates._replace(values=values), curves.ending._replace(status=status)
        )
        return dataclasses.replace(fit, shared=shared)

    everything = jax.tree.map(lambda *own: jnp.concatenate(own), *map(by_curve, joints))
    return [fit_of(jax.tree.map(operator.itemgetter(own), everything)) for own in picks]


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
    curves, inverses = system.curves, problem.examine(inputs, system, x)[0]
    slopes = curves.each(
        lambda curve, one, at: curve.tie_slopes(one, jnp.stack(at)), x, by_xla=True
    )
    slots = curves.spread(jnp.arange(problem.form.common_size))
    left, right = (slopes[k] @ inverses.reach[k] for k in (first, second))
    common = inverses.common[jnp.ix_(slots[first], slots[second])]
    return slopes[first] @ inverses.blocks[first] @ slopes[first].T, left @ common @ right.T
