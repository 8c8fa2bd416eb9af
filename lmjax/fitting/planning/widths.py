"""Warning of a function as sigma whose widths are far from the residuals.

Such a function gives the noise itself. People often write one for relative weights, as `mean` for
1 / Y². The likelihood then shrinks the curve, to shrink the widths.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtr, chdtrc, stdtr

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.lowering.cache import Lowered
from lmjax.fitting.noise.likelihoods import FittedWidths
from lmjax.fitting.planning.loss_scale import sample_of
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.inputs.caller import warn_caller
from lmjax.problem.description import Inputs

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
