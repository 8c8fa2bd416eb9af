"""Warning when the rounding of float32 is as large as the errors that a fit reports.

Warning of a function as sigma whose widths are far from the residuals.

Such a function gives the noise itself. People often write one for relative weights, as `mean` for
1 / Y². The likelihood then shrinks the curve, to shrink the widths.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtr, chdtrc, stdtr

from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.lowering.templates import Lowered
from lmjax.fitting.noise.likelihoods import FittedWidths
from lmjax.fitting.planning.loss_scale import sample_of
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.inputs.arrays import PrecisionWarning, is_in_memory
from lmjax.problem.definition import Inputs
from lmjax.problem.messages import warn_caller

_HALF_PLACE = float(np.finfo(np.float32).eps) / 2
_NOISY = 100 * _HALF_PLACE  # of the data: a smaller residual is that of exact data, with no errors
_SAMPLE = 1024  # fits that are looked at
_CLOSE = 1e-4  # of the gap between points: an x that moves less cannot move y by its noise
_ADVICE = "Subtract an offset from x, or use float64: jax.config.update('jax_enable_x64', True)."


def warn_of_rounding(fit: Fit, x: Any, y: Any, sigma: Any) -> None:
    """x is as the caller gave it, and y and sigma have the points last."""
    if fit._errors is None or fit.cost.dtype.itemsize > 4 or not is_in_memory(fit.cost):
        return
    slip, count = _slip_of(x), fit.cost.size
    if slip is None and count == 1:  # the usual lone fit, which has no microseconds to spare
        for value, error in zip(fit._values, fit._errors, strict=True):
            if value.size > 1 or _HALF_PLACE * abs(value.item()) > error.item():
                break
        else:
            return
    _warn_if_coarse(fit, slip, y, sigma)


def _warn_if_coarse(fit: Fit, slip: np.ndarray | None, y: Any, sigma: Any) -> None:
    count, coarse = fit.cost.size, {}

    def sampled(array: Any) -> np.ndarray:
        return np.asarray(array).reshape(count, -1)[:: -(-count // _SAMPLE)]

    for name, value in fit.params.items():
        spread = sampled(fit.stderr[name])
        coarse[name] = ((_HALF_PLACE * np.abs(sampled(value)) > spread) & (spread > 0)).any(1)
    if not (is_in_memory(y) and (slip is not None or any(map(np.any, coarse.values())))):
        return
    curves, noise = sampled(y), np.sqrt(sampled(fit.reduced_chi_square))
    noise = noise * np.abs(sampled(np.broadcast_to(1 if sigma is None else sigma, y.shape)))
    with np.errstate(all="ignore"):
        is_noisy = np.nanmin(noise, 1) > _NOISY * np.nanmax(np.abs(curves), 1)
        if slip is not None and curves.shape[1] == len(slip) + 1:
            coarse["x"] = (np.abs(np.diff(curves)) * slip > noise[:, 1:]).any(1)
    if names := [name for name, flags in coarse.items() if np.any(flags & is_noisy)]:
        message = (
            f"Rounding {' and '.join(names)} to float32 matters beside this fit's errors. {_ADVICE}"
        )
        warn_caller(message, PrecisionWarning)


def _slip_of(x: Any) -> np.ndarray | None:
    """How far rounding moves each point, as a share of the gap before it; or None if not far."""
    if type(x) is not np.ndarray or x.dtype.itemsize <= 4 or x.ndim != 1 or len(x) < 2:
        return None
    first, last = x.item(0), x.item(-1)
    if _HALF_PLACE * (abs(first) + abs(last)) * len(x) < _CLOSE * abs(last - first):
        return None
    gaps, moves = np.abs(np.diff(x)), np.abs(x - x.astype(np.float32))[1:]
    return np.divide(moves, gaps, out=np.zeros(len(gaps)), where=gaps > moves)


_SUSPECT = 1.6  # a reduced χ² this far from 1, either way. Shrinking alone leaves it at 0.38.
_FAR = 2  # times too wide or too narrow
_SHIFTED = 0.4  # widths, between the curve and the data. Shrinking leaves 0.62.
_MISSIZED_BY_CHANCE, _SHIFTED_BY_CHANCE = 1e-4, 1e-2


def warn_of_widths(lowered: Lowered, fit: Fit) -> None:
    has_function = type(lowered.template.problem.noise) is FittedWidths
    if not (has_function and arrays.is_in_memory(fit.cost)):
        return
    rows = sample_of(np.asarray(fit.success) & (np.asarray(fit.dof) > 0))
    is_alone = not lowered.template.problem.of_noise  # no parameter can make up for the widths
    if not len(rows) or not is_alone and _is_near_one(np.ravel(fit.reduced_chi_square)[rows]):
        return
    prepared = lowered.prepared().started_at(fit)
    found = [prepared.row(row).map(_moments) for row in rows.tolist()]
    means, squares, points = np.array(found, float).T
    dof, rank = (np.ravel(count)[rows] for count in (fit.dof, fit.rank))
    spare = points * dof / (dof + rank)  # a curve of a global fit has a share of the dof
    size, shift = np.sqrt(np.median(squares / spare)), np.median(means)
    chance = min(tail(spare.sum(), squares.sum()) for tail in (chdtr, chdtrc))
    is_missized = not 1 / _FAR < size < _FAR and chance < _MISSIZED_BY_CHANCE
    chance = 2 * stdtr(spare.sum(), -abs(shift) * np.sqrt(points.sum()) / max(size, 1e-9))
    if is_missized or abs(shift) > _SHIFTED and chance < _SHIFTED_BY_CHANCE:
        warn_caller(
            f"In units of the widths that the function as sigma gives, the residuals are "
            f"{shift:.1f} ± {size:.2g}, and not 0 ± 1. It is taken for the noise itself, so the "
            "values and their errors may be far off. For relative weights, give it a factor to "
            "fit, as in sigma=lambda mean, noise: noise * mean."
        )


def _is_near_one(reduced_chi_squares: np.ndarray) -> bool:
    return bool(1 / _SUSPECT < np.median(reduced_chi_squares) < _SUSPECT)


def _moments(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array, Array]:
    """The mean of the scores, the sum of their squares about it, and their number."""
    scores = problem.noise.scores(problem, inputs, problem.layout.ravel(inputs.start))
    used = problem.used_points(inputs.data).ravel()
    mean = jnp.mean(scores, where=used)
    return mean, jnp.sum((scores - mean) ** 2, where=used), jnp.sum(used)
