"""The scale of a robust loss: finding it from the residuals, and warning if it is far from them.

Under `scale="mad"` the scale is c × median |r| / 0.6745. The quotient estimates the standard
deviation of Gaussian noise, and the constant c makes the loss 95% efficient on such noise. The
residuals r depend on the scale, so the fit is repeated until the two agree.

A *rounding* of the data is ε times their size. A problem's `signal` is the norm of its data in the
units of the residual, and its `resolution` is the ε of its results.
"""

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

# A loss whose scale is found has this efficiency on Gaussian noise.
EFFICIENCY = 0.95
# Each loss has that efficiency at a scale of this many standard deviations.
_TUNING = {"huber": 1.345, "soft_l1": 1.287, "cauchy": 2.385, "arctan": 2.571, "tukey": 4.685}
# Any other loss, such as the caller's own, is given a scale of this many.
_USUAL_TUNING = 2.0
# The absolute value of a standard normal number has this median.
_MEDIAN_SIZE = 0.6745
# The refits stop at this many, or once no scale changes by more than the share `_SETTLED`.
_MAX_REFITS = 20
_SETTLED = 1e-4
# A residual of less than this many roundings of the data is no noise.
_EXACT_ROUNDINGS = 100

# With a median residual of more than this many scales, most points count as outliers.
_TOO_SMALL = 1.5
# With a scale of more than this many times the residuals, the loss does nothing.
_TOO_LARGE = 100
# Under any loss, too small a scale gives a reduced χ² above this. So a fit with less needs no look
# at its residuals to rule that out.
_COST_OF_OUTLIERS = 0.15
# To decide on a warning, at most this many fits of a batch are looked at.
_SAMPLE = 8

# Solves the pieces of a call, and returns a fit for each.
Solver = Callable[[Sequence[Batch]], list[Fit]]


def with_first_scale(prepared: Batch) -> Batch:
    """Give the loss the scale of the data themselves, under which no point is an outlier yet."""
    return prepared.with_scale(prepared.map(_size_of_data))


def refit_until_scales_settle(
    solve: Solver, pieces: Sequence[Batch], fits: list[Fit], linked: Linked | None = None
) -> list[Fit]:
    """Fit the pieces again until each scale is that of its residuals, and return the last fits.

    Curves that are `linked` by shared parameters share a scale too. Traced fits cannot be tested
    here, so they are always refitted `_MAX_REFITS` times.
    """
    loss = pieces[0].problem.settings.loss
    assert loss
    tuning = _TUNING.get(loss.function, _USUAL_TUNING) / _MEDIAN_SIZE  # type: ignore[arg-type]

    def scales_for(fits: list[Fit]) -> list[Array]:
        return _scales_of_residuals(pieces, fits, linked, tuning)

    def refit(fits: list[Fit], scales: list[Array]) -> list[Fit]:
        rescaled = [
            dataclasses.replace(fit, loss_scale=scale)
            for fit, scale in zip(fits, scales, strict=True)
        ]
        # A refit starts at the last answer and makes no search, so `ambiguous` is carried over.
        refitted = solve(list(map(Batch.started_at, pieces, rescaled)))
        return [
            dataclasses.replace(
                new, steps=new.steps + old.steps, ambiguous=old.ambiguous, loss_scale=old.loss_scale
            )
            for old, new in zip(rescaled, refitted, strict=True)
        ]

    fits = refit(fits, scales_for(fits))
    if any(map(arrays.is_traced, jax.tree.leaves(fits))):
        return lax.fori_loop(1, _MAX_REFITS, lambda _, fits: refit(fits, scales_for(fits)), fits)

    for _ in range(1, _MAX_REFITS):
        scales = scales_for(fits)
        is_settled = all(
            np.allclose(scale, np.asarray(fit.loss_scale), rtol=_SETTLED, atol=0)
            for scale, fit in zip(scales, fits, strict=True)
        )
        if is_settled:
            break
        fits = refit(fits, scales)
    return fits


def warn_of_scale(lowered: Lowered, fit: Fit) -> None:
    """Warn if the residuals are far from a loss's default scale, which is 1 in whatever units."""
    scale = lowered.description.known.loss_scale
    # Only the default scale is judged, and only for a fit whose numbers can be read now.
    if type(scale) is not float or scale != 1 or not arrays.is_in_memory(fit.cost):
        return
    problem = lowered.template.problem
    # A fit has a `loss_scale` if that was found from its residuals.
    if problem.settings.loss is None or fit.loss_scale is not None:
        return
    rows = sample_of(fit.success)
    if not len(rows):
        return

    mean_square = np.median(np.ravel(fit.reduced_chi_square)[rows])
    if mean_square > _COST_OF_OUTLIERS:
        # The scale may be too small, or a few outliers may be dear. The median residual tells.
        prepared = lowered.prepared().started_at(fit)
        measured = [prepared.row(row).map(_residual_sizes) for row in rows.tolist()]
        size = np.nanmedian([sizes for sizes, _ in measured])
        is_far = size > _TOO_SMALL
    else:
        # The scale may be too large, unless the data are exact. A fit keeps no data, but has a
        # *fingerprint*, a few numbers by which they are known again. One of those is about the sum
        # of |y| over the points.
        fingerprints = np.asarray(fit._fingerprint).reshape(fit.cost.size, -1)
        data_size = np.abs(fingerprints[rows, Mark.POINTS]).max()
        rounding = np.finfo(np.float32).eps * data_size / problem.residual_count
        size = mean_square**0.5
        is_far = _EXACT_ROUNDINGS * rounding < size < 1 / _TOO_LARGE

    if is_far:
        warn_caller(
            f"The loss has its default scale of 1, but the residuals are near {size:.2g}. "
            "Pass lmjax.Loss(kind, scale='mad'), or a scale near the noise."
        )


def sample_of(is_wanted: Numbers) -> np.ndarray:
    """Return the flat indices of a few flagged fits, evenly spread, by which a warning judges."""
    rows = np.flatnonzero(is_wanted)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE), dtype=int)]


def _size_of_data(problem: CurveProblem, inputs: Inputs) -> Array:
    """Return the root mean square of a fit's data in the units of its residual, or 1 for zeros."""
    size = problem.signal(inputs) / math.sqrt(problem.residual_count)
    return jnp.where(size > 0, size, 1)


def _scales_of_residuals(
    pieces: Sequence[Batch], fits: list[Fit], linked: Linked | None, tuning: float
) -> list[Array]:
    """Return each piece's scales: `tuning` times the typical residual, but above rounding."""
    measured = [started.map(_residual_sizes) for started in map(Batch.started_at, pieces, fits)]
    xp = arrays.library(*filter(arrays.is_traced, jax.tree.leaves(measured)))
    sizes = [xp.asarray(piece_sizes) for piece_sizes, _ in measured]
    floors = [xp.asarray(floor) for _, floor in measured]
    fitted_shares = [
        xp.asarray(fit.rank) / xp.maximum(xp.asarray(fit.dof + fit.rank), 1) for fit in fits
    ]
    if linked:
        typical_sizes = _typical_sizes_of_families(linked, sizes, fitted_shares)
    else:
        typical_sizes = list(map(_typical_size, sizes, fitted_shares))

    scales = []
    for typical_size, floor in zip(typical_sizes, floors, strict=True):
        scale = xp.maximum(tuning * typical_size, floor)
        scales.append(jnp.asarray(xp.where(scale > 0, scale, 1), floors[0].dtype))
    return scales


def _residual_sizes(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array]:
    """Return the size of each block of a fit's residuals, and the least size that is no rounding.

    A block is what the loss takes as one point. One that is not used has the size NaN.
    """
    assert problem.settings.loss
    block = problem.settings.loss.block
    rounding = problem.resolution * problem.signal(inputs)
    residual = problem.residual(inputs, problem.layout.ravel(inputs.start))
    residuals_per_point = 2 if problem.is_complex else 1
    used = jnp.repeat(problem.used_points(inputs.data).ravel(), residuals_per_point)

    if block == 1:
        sizes = jnp.abs(residual)
    else:
        sizes = jnp.linalg.norm(residual.reshape(-1, block), axis=1)
    sizes = jnp.where(used.reshape(-1, block).any(1), sizes, jnp.nan)
    return sizes, _EXACT_ROUNDINGS * rounding / math.sqrt(problem.residual_count)


def _typical_sizes_of_families(
    linked: Linked, sizes: list[Array], fitted_shares: list[Array]
) -> list[Array]:
    """Return, for each curve, the `_typical_size` of its whole family. Lists run over pieces."""
    xp = arrays.library(*sizes)
    length = max(piece_sizes.shape[-1] for piece_sizes in sizes)
    padded = []
    for piece_sizes in sizes:
        rows = piece_sizes.reshape(-1, piece_sizes.shape[-1])
        padded.append(xp.pad(rows, ((0, 0), (0, length - rows.shape[1])), constant_values=np.nan))

    call_order = np.argsort(np.concatenate(linked.places), kind="stable")
    curve_sizes = xp.concatenate(padded)[call_order]
    curve_shares = xp.concatenate([shares.ravel() for shares in fitted_shares])[call_order]

    by_family = []
    for families in linked.families:
        pooled = xp.where(families.is_real[..., None], curve_sizes[families.curves], np.nan)
        pooled = pooled.reshape(len(families.curves), -1)
        share = xp.max(xp.where(families.is_real, curve_shares[families.curves], 0), axis=1)
        by_family.append(_typical_size(pooled, share))

    by_curve = xp.concatenate(by_family)[linked.family_numbers()]
    return [
        by_curve[places].reshape(shares.shape)
        for places, shares in zip(linked.places, fitted_shares, strict=True)
    ]


def _typical_size(sizes: Array, fitted_share: Array) -> Array:
    """Return the median along the last axis, without NaN, or on a short curve a size above it.

    A fit of rank p can pass through p of its n points. If that is near half of them, the median
    would shrink to nothing, refit by refit. So this takes the sorted size at index 2p. That index
    is kept between (n - 1) / 2, which is the plain median, and (n + p - 1) / 2, which is the median
    of the n - p sizes that the fit cannot remove.

    Args:
        fitted_share: the rank of the fit, as a share of its points.
    """
    xp = arrays.library(sizes)
    ordered = xp.sort(sizes)
    count = xp.sum(~xp.isnan(sizes), -1)
    removed = xp.round(fitted_share * count).astype(count.dtype)

    # The wanted index may lie halfway between two, so it is worked out doubled.
    doubled_index = xp.clip(4 * removed, count - 1, count + removed - 1)
    neighbours = xp.stack([doubled_index // 2, (doubled_index + 1) // 2], -1)
    neighbours = xp.clip(neighbours, 0, xp.maximum(count - 1, 0)[..., None])
    return xp.mean(xp.take_along_axis(ordered, neighbours, -1), -1)
