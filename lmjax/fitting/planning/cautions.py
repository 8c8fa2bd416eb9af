"""Two warnings about a finished fit, for mistakes that would otherwise pass in silence.

`warn_of_rounding` says when the rounding of float32 is as large as the errors that a fit reports.

`warn_of_widths` says when a function as sigma gives widths that are far from the residuals. Such a
function gives the noise itself, but people often write one for relative weights, as `mean` for
1 / Y². The likelihood then shrinks the curve, to shrink the widths. With `mean` and exact
data, it settles where y / mean is the golden ratio. Each residual is then 0.62 widths, and the
reduced χ² is 0.38.

Both look only at results that are in memory, and only at a sample of a large batch.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtr, chdtrc, stdtr

from lmjax.core.named_types import Numbers, PyTree
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.lowering.templates import Lowered
from lmjax.fitting.noise.likelihoods import FittedWidths
from lmjax.fitting.planning.loss_scale import sample_of
from lmjax.fitting.reading.points import Points
from lmjax.fitting.result import Fit
from lmjax.inputs.arrays import PrecisionWarning, is_in_memory
from lmjax.problem.definition import Inputs
from lmjax.problem.messages import warn_caller

# The largest share of a value by which rounding to float32 moves it.
_ROUNDING = float(np.finfo(np.float32).eps) / 2
# A residual below this share of the data is that of exact data, which have no errors.
_LEAST_NOISE = 100 * _ROUNDING
# An x that moves by less than this share of the gap between points cannot move y by its noise.
_HARMLESS_SLIP = 1e-4
# The most fits whose rounding is looked at.
_ROUNDING_SAMPLE = 1024
_ADVICE = "Subtract an offset from x, or use float64: jax.config.update('jax_enable_x64', True)."

# A reduced χ² is suspect if it is this many times above or below 1. Shrinking alone leaves 0.38.
_SUSPECT_FACTOR = 1.6
# Widths are of the wrong size if they are this many times too wide or too narrow.
_MISSIZED_FACTOR = 2
# A curve is shifted if it lies this many widths from the data. Shrinking leaves 0.62.
_SHIFTED_WIDTHS = 0.4
# Each is reported only if chance would do as much with less than this probability.
_MISSIZED_BY_CHANCE = 1e-4
_SHIFTED_BY_CHANCE = 1e-2


def warn_of_rounding(fit: Fit, points: Points) -> None:
    """Warn if rounding a parameter or x to float32 matters beside the fit's errors.

    Args:
        points: the call's data, in which x is still as the caller gave it.
    """
    if fit._errors is None or fit.cost.dtype.itemsize > 4 or not is_in_memory(fit.cost):
        return
    slips = _slips_of(points.x)
    if slips is None and fit.cost.size == 1:
        # The usual lone fit has no microseconds to spare, so its scalars are checked as floats.
        for value, error in zip(fit._values, fit._errors, strict=True):
            if value.size > 1 or _ROUNDING * abs(value.item()) > error.item():
                break
        else:
            return

    names = _coarsely_rounded(fit, slips, points.y, points.sigma)
    if names:
        message = (
            f"Rounding {' and '.join(names)} to float32 matters beside this fit's errors. {_ADVICE}"
        )
        warn_caller(message, PrecisionWarning)


def warn_of_widths(lowered: Lowered, fit: Fit) -> None:
    """Warn if the residuals, in units of the widths from a function as sigma, are not 0 ± 1.

    Their size is tested against χ², and their mean against Student's t.
    """
    problem = lowered.template.problem
    if type(problem.noise) is not FittedWidths or not is_in_memory(fit.cost):
        return
    rows = sample_of(np.asarray(fit.success) & (np.asarray(fit.dof) > 0))
    if not len(rows):
        return
    if problem.of_noise:  # a parameter of the noise can make up for the widths
        reduced_chi_square = np.median(np.ravel(fit.reduced_chi_square)[rows])
        if 1 / _SUSPECT_FACTOR < reduced_chi_square < _SUSPECT_FACTOR:
            return

    prepared = lowered.prepared().started_at(fit)
    moments = [prepared.row(row).map(_moments_of_scores) for row in rows.tolist()]
    means, squares, point_counts = np.array(moments, float).T
    dof = np.ravel(fit.dof)[rows]
    rank = np.ravel(fit.rank)[rows]
    curve_dof = point_counts * dof / (dof + rank)  # a curve of a global fit has a share of the dof
    total_dof = curve_dof.sum()

    size = np.sqrt(np.median(squares / curve_dof))
    size_chance = min(chdtr(total_dof, squares.sum()), chdtrc(total_dof, squares.sum()))
    is_of_right_size = 1 / _MISSIZED_FACTOR < size < _MISSIZED_FACTOR
    is_missized = not is_of_right_size and size_chance < _MISSIZED_BY_CHANCE

    shift = np.median(means)
    shift_chance = 2 * stdtr(total_dof, -abs(shift) * np.sqrt(point_counts.sum()) / max(size, 1e-9))
    is_shifted = abs(shift) > _SHIFTED_WIDTHS and shift_chance < _SHIFTED_BY_CHANCE

    if is_missized or is_shifted:
        warn_caller(
            f"In units of the widths that the function as sigma gives, the residuals are "
            f"{shift:.1f} ± {size:.2g}, and not 0 ± 1. It is taken for the noise itself, so the "
            "values and their errors may be far off. For relative weights, give it a factor to "
            "fit, as in sigma=lambda mean, noise: noise * mean."
        )


def _slips_of(x: PyTree) -> np.ndarray | None:
    """Return how far rounding moves each x but the first, as a share of the gap before it.

    It is None unless x is one array of more than 32 bits, whose ends show that it may move far.
    """
    if type(x) is not np.ndarray or x.dtype.itemsize <= 4 or x.ndim != 1 or len(x) < 2:
        return None
    first = x.item(0)
    last = x.item(-1)
    if _ROUNDING * (abs(first) + abs(last)) * len(x) < _HARMLESS_SLIP * abs(last - first):
        return None
    gaps = np.abs(np.diff(x))
    moves = np.abs(x - x.astype(np.float32))[1:]
    return np.divide(moves, gaps, out=np.zeros(len(gaps)), where=gaps > moves)


def _coarsely_rounded(fit: Fit, slips: np.ndarray | None, y: Numbers, sigma: Numbers) -> list[str]:
    """Return the names of what is rounded too coarsely in some fit whose data have noise.

    A parameter is if its rounding exceeds its standard error, and x is if its rounding moves y by
    more than the noise.
    """
    count = fit.cost.size
    stride = math.ceil(count / _ROUNDING_SAMPLE)

    def sample(array: Numbers) -> np.ndarray:
        return np.asarray(array).reshape(count, -1)[::stride]

    is_coarse = {}
    for name, value in fit.params.items():
        errors = sample(fit.stderr[name])
        is_coarse[name] = ((_ROUNDING * np.abs(sample(value)) > errors) & (errors > 0)).any(1)
    if not is_in_memory(y):
        return []
    if slips is None and not any(map(np.any, is_coarse.values())):
        return []

    curves = sample(y)
    widths = np.broadcast_to(1 if sigma is None else sigma, y.shape)
    noise = np.sqrt(sample(fit.reduced_chi_square)) * np.abs(sample(widths))
    with np.errstate(all="ignore"):
        is_noisy = np.nanmin(noise, 1) > _LEAST_NOISE * np.nanmax(np.abs(curves), 1)
        if slips is not None and curves.shape[1] == len(slips) + 1:
            is_coarse["x"] = (np.abs(np.diff(curves)) * slips > noise[:, 1:]).any(1)
    return [name for name, flags in is_coarse.items() if np.any(flags & is_noisy)]


def _moments_of_scores(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array, Array]:
    """Return the mean of a fit's scores, the sum of their squares about it, and their number.

    A score is a residual in units of its width.
    """
    scores = problem.noise.scores(problem, inputs, problem.layout.ravel(inputs.start))
    used = problem.used_points(inputs.data).ravel()
    mean = jnp.mean(scores, where=used)
    return mean, jnp.sum((scores - mean) ** 2, where=used), jnp.sum(used)
