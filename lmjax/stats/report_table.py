"""A table of results, with a row for each curve."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.labels import as_frame
from lmjax.fitting.result import Fit, with_status_names
from lmjax.inputs.arrays import Numbers
from lmjax.problem.description import Inputs
from lmjax.problem.refusals import LIKELIHOOD, ROBUST_LOSS
from lmjax.stats.propagation import Estimate
from lmjax.stats.revisit import Fitted

_FIELDS = ("", "_stderr", "_lower", "_upper")


def table_of(
    fitted: Fitted,
    fit: Fit,
    intervals: Mapping[str, Any] | None,
    derived: Mapping[str, Estimate],
) -> Any:
    """`intervals` has two ends first for each parameter that has them."""
    fields: list[Sequence[Any]] = [fit._values, *([fit._errors] if fit._errors else [])]
    if intervals is not None:
        missing = {name: (np.full(a.shape, np.nan),) * 2 for name, a in fit.params.items()}
        fields += [[intervals.get(n, missing[n])[side] for n in fit.names] for side in (0, 1)]
    scalars = list(map(fit._scalars, fields))
    columns: dict[str, Numbers] = {
        n + end: own[n] for n in scalars[0] for end, own in zip(_FIELDS, scalars, strict=False)
    }
    for name, estimate in derived.items():
        if name in columns or name in fit._summaries():
            raise ValueError(f"The table has a column {name!r} already. Rename it in derived.")
        if estimate.value.shape != fit.cost.shape:
            raise ValueError(f"derived[{name!r}] must return one number for each curve.")
        columns |= {
            name + end: own for end, own in zip(_FIELDS[: len(fields)], estimate, strict=False)
        }
    shares = fitted.each(lambda part: part.prepared.map(_r_squared))
    columns[fit._unclashing("r_squared")] = np.where(fit.success, shares, np.nan)
    columns[fit._unclashing("p_value")] = _p_value(fitted, fit)
    return with_status_names(as_frame(columns | fit._summaries(), fit.cost.shape, fit._own_labels))


def _r_squared(problem: CurveProblem, inputs: Inputs) -> Array:
    """Unweighted, over the points in use."""
    used = problem.used_points(inputs.data)
    y = jnp.where(used, inputs.data.y, 0)
    gap = jnp.where(used, y - problem.predict(inputs, problem.layout.ravel(inputs.start)), 0)
    unit, spread = jnp.max(jnp.abs(y)), jnp.where(used, y - jnp.sum(y) / jnp.sum(used), 0)
    return 1 - jnp.sum(jnp.abs(gap / unit) ** 2) / jnp.sum(jnp.abs(spread / unit) ** 2)


def _p_value(fitted: Fitted, fit: Fit) -> np.ndarray:
    """The chance of a larger χ², where the noise is given and not fitted."""
    features = fitted.features()
    if not fit.known_noise or fit._of_noise or features[ROBUST_LOSS] or features[LIKELIHOOD]:
        return np.full(fit.cost.shape, np.nan)
    dof = np.asarray(fit.dof, float)
    return np.where(fit.success, chdtrc(dof, dof * np.asarray(fit.reduced_chi_square)), np.nan)
