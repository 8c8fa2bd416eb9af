"""Warning of a function as sigma whose widths are far from the residuals.

Such a function gives the noise itself. People often write one for relative weights, as `mean` for
1 / Y². The likelihood then shrinks the curve, to shrink the widths.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtr, chdtrc

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.lowering.cache import Lowered
from lmjax.fitting.noise.likelihoods import FittedWidths
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.inputs.caller import warn_caller
from lmjax.problem.description import Inputs

_SAMPLE = 8  # fits that are looked at
_SUSPECT = 1.6  # a reduced χ² this far from 1, either way. Shrinking alone leaves it at 0.38.
_FAR = 2  # times too wide or too narrow
_BY_CHANCE = 1e-4


def warn_of_widths(lowered: Lowered, fit: Fit) -> None:
    if type(lowered.template.problem.noise) is not FittedWidths or not arrays.is_in_memory(
        fit.cost
    ):
        return
    rows = np.flatnonzero(np.asarray(fit.success) & (np.asarray(fit.dof) > 0))
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE), dtype=int)]
    if not len(rows) or 1 / _SUSPECT < np.median(np.ravel(fit.reduced_chi_square)[rows]) < _SUSPECT:
        return
    prepared = lowered.prepared().started_at(fit)
    squares, points = np.transpose([prepared.row(row).map(_scatter) for row in rows.tolist()])
    dof, rank = (np.ravel(count)[rows] for count in (fit.dof, fit.rank))
    spare = points * dof / (dof + rank)  # a curve of a global fit has a share of the dof
    size = np.sqrt(np.median(squares / spare))
    chance = min(tail(spare.sum(), squares.sum()) for tail in (chdtr, chdtrc))
    if not 1 / _FAR < size < _FAR and chance < _BY_CHANCE:
        warn_caller(
            f"The residuals are {size:.2g} times the widths that the function as sigma gives. It "
            "is taken for the noise itself, so the values and their errors may be far off. For "
            "relative weights, give it a factor to fit, as in sigma=lambda mean, noise: noise * "
            "mean."
        )


def _scatter(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array]:
    """The sum of the squared scores about their mean, which shrinking moves; and their number."""
    scores = problem.noise.scores(problem, inputs, problem.layout.ravel(inputs.start))
    used = problem.used_points(inputs.data).ravel()
    return jnp.sum((scores - jnp.mean(scores, where=used)) ** 2, where=used), jnp.sum(used)
