"""The scale of a robust loss: finding it from the residuals, and warning if it is far from them."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.named_types import Numbers
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.lowering.templates import Lowered
from lmjax.fitting.result import Fit, Mark
from lmjax.fitting.sharing.families import Linked
from lmjax.inputs import arrays
from lmjax.problem.definition import Inputs
from lmjax.problem.messages import warn_caller

EFFICIENCY = 0.95  # for Gaussian noise, of a loss whose scale is found
# In standard deviations: the scales at which each loss has it.
_TUNING = {"huber": 1.345, "soft_l1": 1.287, "cauchy": 2.385, "arctan": 2.571, "tukey": 4.685}
_USUAL_TUNING = 2.0
_MEDIAN_SIZE = 0.6745  # of a standard normal number
_ROUNDS, _SETTLED = 20, 1e-4  # the second is a relative change of the scale
_EXACT = 100  # roundings of the data: a smaller residual is no noise
_TOO_SMALL = 1.5  # scales: with a larger median residual, most points count as outliers
_TOO_LARGE = 100  # times the residuals: with a larger scale, the loss does nothing
_COST_OF_OUTLIERS = 0.15  # for each point: under any loss, too small a scale costs more
_SAMPLE = 8  # fits that are looked at

Solver = Callable[[Sequence[Batch]], list[Fit]]


def with_first_scale(prepared: Batch) -> Batch:
    """That of the data themselves, under which no point is an outlier yet."""
    return prepared.with_scale(prepared.map(_spread_of_data))


def at_their_own_scales(
    solve: Solver, pieces: Sequence[Batch], fits: list[Fit], linked: Linked | None = None
) -> list[Fit]:
    """Fitted again until the scale is that of the residuals. Curves that are linked share one."""
    kind = pieces[0].problem.settings.loss
    assert kind
    tuning = _TUNING.get(kind.function, _USUAL_TUNING) / _MEDIAN_SIZE  # type: ignore[arg-type]

    def scales_for(fits: list[Fit]) -> list[Array]:
        found = [started.map(_sizes) for started in map(Batch.started_at, pieces, fits)]
        xp = arrays.library(*filter(arrays.is_traced, jax.tree.leaves(found)))
        sizes, floors = ([xp.asarray(a) for a in own] for own in zip(*found, strict=True))
        shares = [xp.asarray(f.rank) / xp.maximum(xp.asarray(f.dof + f.rank), 1) for f in fits]
        typical = _of_families(linked, sizes, shares) if linked else map(_typical, sizes, shares)
        scales = (xp.maximum(tuning * a, floor) for a, floor in zip(typical, floors, strict=True))
        return [jnp.asarray(xp.where(a > 0, a, 1), floors[0].dtype) for a in scales]

    def refitted(fits: list[Fit], scales: list[Array]) -> list[Fit]:
        fits = [dataclasses.replace(fit, loss_scale=s) for fit, s in zip(fits, scales, strict=True)]
        return [
            dataclasses.replace(
                new, steps=new.steps + old.steps, ambiguous=old.ambiguous, loss_scale=old.loss_scale
            )
            for old, new in zip(fits, solve(list(map(Batch.started_at, pieces, fits))), strict=True)
        ]

    fits = refitted(fits, scales_for(fits))
    if any(map(arrays.is_traced, jax.tree.leaves(fits))):
        return lax.fori_loop(1, _ROUNDS, lambda _, own: refitted(own, scales_for(own)), fits)
    for _ in range(1, _ROUNDS):
        pairs = zip(scales := scales_for(fits), fits, strict=True)
        if all(np.allclose(new, np.asarray(fit.loss_scale), _SETTLED, 0) for new, fit in pairs):
            break
        fits = refitted(fits, scales)
    return fits


def warn_of_scale(lowered: Lowered, fit: Fit) -> None:
    """Where a robust loss has the default scale, which is 1 in whatever units."""
    scale = lowered.description.known.loss_scale
    if type(scale) is not float or scale != 1 or not arrays.is_in_memory(fit.cost):
        return
    is_robust = lowered.template.problem.settings.loss is not None
    if not (is_robust and fit.loss_scale is None and len(rows := sample_of(fit.success))):
        return
    square = np.median(np.ravel(fit.reduced_chi_square)[rows])
    if square > _COST_OF_OUTLIERS:
        prepared = lowered.prepared().started_at(fit)
        sizes = [prepared.row(row).map(_sizes)[0] for row in rows.tolist()]
        size = np.nanmedian(sizes)
        is_far = size > _TOO_SMALL
    else:
        data = np.abs(np.asarray(fit._fingerprint).reshape(fit.cost.size, -1)[rows, Mark.POINTS])
        rounding = np.finfo(np.float32).eps * data.max() / lowered.template.problem.residual_count
        is_far = _EXACT * rounding < (size := square**0.5) < 1 / _TOO_LARGE
    if is_far:
        warn_caller(
            f"The loss has its default scale of 1, but the residuals are near {size:.2g}. "
            "Pass lmjax.Loss(kind, scale='mad'), or a scale near the noise."
        )


def sample_of(is_wanted: Numbers) -> np.ndarray:
    """The flat places of a few of the flagged fits, evenly spread, by which a warning judges."""
    rows = np.flatnonzero(is_wanted)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE), dtype=int)]


def _sizes(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array]:
    """Of each block of residuals, or NaN if it is not used; and the least that is no rounding."""
    assert problem.settings.loss
    block, rounding = problem.settings.loss.block, problem.resolution * problem.signal(inputs)
    residual = problem.residual(inputs, problem.layout.ravel(inputs.start))
    used = jnp.repeat(problem.used_points(inputs.data).ravel(), 1 + problem.is_complex)
    sizes = (
        jnp.abs(residual) if block == 1 else jnp.linalg.norm(residual.reshape(-1, block), axis=1)
    )
    sizes = jnp.where(used.reshape(-1, block).any(1), sizes, jnp.nan)
    return sizes, _EXACT * rounding / math.sqrt(problem.residual_count)


def _spread_of_data(problem: CurveProblem, inputs: Inputs) -> Array:
    spread = problem.signal(inputs) / math.sqrt(problem.residual_count)
    return jnp.where(spread > 0, spread, 1)


def _of_families(linked: Linked, sizes: list[Array], shares: list[Array]) -> list[Array]:
    """`_typical` of each family, for each of its curves. The lists run over the pieces."""
    xp, length = arrays.library(*sizes), max(own.shape[-1] for own in sizes)
    rows = [own.reshape(-1, own.shape[-1]) for own in sizes]
    rows = [xp.pad(a, ((0, 0), (0, length - a.shape[1])), constant_values=np.nan) for a in rows]
    order = np.argsort(np.concatenate(linked.places), kind="stable")
    table = xp.concatenate(rows)[order]
    share = xp.concatenate([own.ravel() for own in shares])[order]
    found = []
    for curves, is_real, *_ in linked.families:
        together = xp.where(is_real[..., None], table[curves], np.nan).reshape(len(curves), -1)
        found.append(_typical(together, xp.max(xp.where(is_real, share[curves], 0), axis=1)))
    of_curves = xp.concatenate(found)[linked.family_numbers()]
    return [of_curves[k].reshape(own.shape) for k, own in zip(linked.places, shares, strict=True)]


def _typical(sizes: Array, fitted_share: Array) -> Array:
    """The median along the last axis, without NaN; or on a short curve a size somewhat above it.

    A fit can pass through as many points as it has parameters. If that is near half of them, the
    median would shrink to nothing, round by round. So twice that many sizes lie below this one,
    though it is no higher than the median of those that the fit cannot remove.
    """
    xp = arrays.library(sizes)
    ordered, count = xp.sort(sizes), xp.sum(~xp.isnan(sizes), -1)
    removed = xp.round(fitted_share * count).astype(count.dtype)
    twice = xp.clip(4 * removed, count - 1, count + removed - 1)  # the place, from zero
    places = xp.stack([twice // 2, (twice + 1) // 2], -1)
    places = xp.clip(places, 0, xp.maximum(count - 1, 0)[..., None])
    return xp.mean(xp.take_along_axis(ordered, places, -1), -1)
