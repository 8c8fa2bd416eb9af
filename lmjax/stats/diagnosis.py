"""Finding out why a fit is poorly determined, or slow.

The singular values of the Jacobian at the fit's point show which combinations of the parameters
the data cannot determine. The part of the Hessian that Gauss-Newton's method leaves out shows how
fast that method converges there. A `Diagnosis` holds both, and prints them as advice.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components

from lmjax.core.bounds import movable
from lmjax.core.linear.base import matmul
from lmjax.core.linear.inverse import column_scales
from lmjax.core.named_types import AnyArray
from lmjax.core.refusals import check_compatible
from lmjax.core.status import Status
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import flat_names
from lmjax.fitting.reading.call import Argument
from lmjax.fitting.result import Fit
from lmjax.problem import messages
from lmjax.problem.definition import Inputs
from lmjax.problem.linearisation import answer_stage, by_qr
from lmjax.running.derivatives.hessians import whitened_at
from lmjax.running.derivatives.stationary import Stationary
from lmjax.stats.revisit import Fitted, SolvedPiece, revisit
from lmjax.tracing.jax_modes import with_own_settings

# Convergence is slow if a step leaves more than this share of the error.
_SLOW_RATE = 0.5

# An entry of the projector onto the null space counts if it exceeds this. An entry on the diagonal
# is the squared length of the part of a parameter's axis that lies in the null space.
_NULL_THRESHOLD = 1e-4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What the Jacobian at a fit's point says about that fit. Print it for advice.

    It is a pytree of arrays, with the batch axes first. Its lists of names hold each parameter
    that is affected in any fit of a batch.

    Attributes:
        names: the names of the parameters.
        singular_values: those of the weighted Jacobian with columns of unit length, largest first.
            Each fixed parameter adds a zero at the end.
        directions: the right singular vectors, one a row, in those scaled parameters.
        condition_number: the largest singular value over the smallest, fixed ones aside.
        null_projector: the projector onto the scaled directions that the data cannot determine.
        is_at_bound: whether each parameter lies on a bound. It is false for a fixed one.
        is_on_plateau: whether the fit failed because the model does not respond to some
            parameter at this point. The null directions then say nothing about the data.
        convergence_rate: the factor by which an undamped step shrinks the error here, which is the
            spectral radius of (JᵀJ)⁻¹ (H - JᵀJ) for the Jacobian J and the cost's Hessian H. It is
            0 for a zero residual, and nears or passes 1 as large residuals meet a curved model.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    singular_values: Array
    directions: Array
    condition_number: Array
    null_projector: Array
    is_at_bound: Array
    convergence_rate: Array
    is_on_plateau: AnyArray = False

    def filter_factors(self, damping: float) -> Array:
        """Return σ² / (σ² + λ) for each singular value σ: how much of its direction a step takes.

        Args:
            damping: λ.
        """
        return self.singular_values**2 / (self.singular_values**2 + damping)

    @property
    def combinations(self) -> tuple[tuple[str, ...], ...]:
        """The groups of parameters that can trade against each other without changing the fit."""
        # Two parameters are linked if the null space of any fit mixes them.
        size = len(self.names)
        is_off_plateau = ~np.asarray(self.is_on_plateau)[..., None, None]
        links_of_fits = (np.abs(self.null_projector) > _NULL_THRESHOLD) & is_off_plateau
        links = links_of_fits.reshape(-1, size, size).any(axis=0)

        _, labels = connected_components(links, directed=False)
        groups = [(labels == label) & np.diagonal(links) for label in np.unique(labels)]
        return tuple(self._names_where(group) for group in groups if group.any())

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The names of the parameters that the data cannot determine."""
        return self._names_where(self._is_undetermined)

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The names of the free parameters that lie on a bound."""
        return self._names_where(np.asarray(self.is_at_bound))

    @property
    def is_slow(self) -> Array:
        """Whether each fit's `convergence_rate` exceeds one half."""
        return self.convergence_rate > _SLOW_RATE

    def __repr__(self) -> str:
        if not messages.is_printable(self):
            return f"Diagnosis(names={self.names}, singular_values={self.singular_values})"

        worst = "worst " if np.ndim(self.condition_number) else ""
        lines = [f"{worst}condition number {np.nanmax(self.condition_number):.3g}"]
        if np.any(self.is_on_plateau):
            names = self._names_where(self._is_null & np.asarray(self.is_on_plateau)[..., None])
            lines.append(
                f"The fit ended on a plateau, where the model does not respond to "
                f"{', '.join(names) or 'a parameter'}. Start where the model overlaps the data."
                + _in_how_many(self.is_on_plateau)
            )

        is_undetermined = self._is_undetermined
        for group in self.combinations:
            if len(group) > 1:
                advice = f"The data cannot separate {' and '.join(group)}: fix one of them."
            else:
                advice = f"The data cannot determine {group[0]}: fix it."
            is_affected = is_undetermined[..., np.isin(self.names, group)].any(-1)
            lines.append(advice + _in_how_many(is_affected))

        if self.at_bound:
            lines.append(
                f"At a bound, where standard errors mislead: {', '.join(self.at_bound)}."
                + _in_how_many(np.any(self.is_at_bound, axis=-1))
            )
        if np.any(self.is_slow):
            lines.append(
                f"Convergence is slow and linear (rate {np.nanmax(self.convergence_rate):.2f}): "
                "the residual is large for so curved a model. Check it, or use a robust loss."
                + _in_how_many(self.is_slow)
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return messages.html(repr(self), [[]])

    @property
    def _is_null(self) -> np.ndarray:
        """Whether each parameter of each fit has a part in the null space."""
        return np.diagonal(self.null_projector, axis1=-2, axis2=-1) > _NULL_THRESHOLD

    @property
    def _is_undetermined(self) -> np.ndarray:
        return self._is_null & ~np.asarray(self.is_on_plateau)[..., None]

    def _names_where(self, flags: np.ndarray) -> tuple[str, ...]:
        """Return the names of the parameters whose flag is set in any fit."""
        return tuple(name for i, name in enumerate(self.names) if flags[..., i].any())


@with_own_settings
def diagnose(
    fit: Fit, model: Callable[..., Any], x: Argument, y: Argument, **options: Any
) -> Diagnosis:
    """Examine the Jacobian at the fit's point, for what makes the fit poorly determined or slow.

    Args:
        fit: a `Fit`, of one curve or a batch.
        model: as it was fitted.
        x: as it was fitted.
        y: as it was fitted.
        **options: the other keywords that `fit` was given.
    """
    return diagnosis_of(revisit(fit, model, x, y, options))


@with_own_settings
def diagnosis_of(fitted: Fitted) -> Diagnosis:
    """Return the diagnosis of each curve. A global fit is refused."""

    def diagnose_part(part: SolvedPiece) -> Diagnosis:
        # This raises if bounds or constraints other than the fit's lie near its solution.
        part.check_reach(None)
        is_on_plateau = part.fit.status == Status.FLAT_JACOBIAN.value
        return replace(part.prepared.map_answers(_diagnose_fit), is_on_plateau=is_on_plateau)

    check_compatible({"shared": fitted.parts[0].fit.shared, "diagnose": True})
    return fitted.each(diagnose_part)


def _diagnose_fit(problem: CurveProblem, inputs: Inputs) -> Diagnosis:
    """Return the diagnosis of one fit, all but `is_on_plateau`, which its status tells."""
    settings = problem.settings._replace(derivative="implicit")
    problem = replace(problem.for_derivatives(), settings=settings)
    x = problem.layout.ravel(inputs.start)
    box = problem.box(inputs)
    stage = by_qr(answer_stage(problem))
    is_free = movable(box, x)
    is_moving = is_free if box is None else box.has_inside(x)
    # The problem is linearised, and its Hessian H is formed in coordinates that make JᵀJ the
    # identity. The `excess` of the result is H - JᵀJ in those coordinates.
    whitened = whitened_at(Stationary(problem, stage, inputs, x, is_moving))

    # The factors are [R Qᵀr], where J = QR. So R has the singular values of J.
    upper = whitened.model.factors[:, :-1]
    _, singular_values, directions = jnp.linalg.svd(upper * column_scales(upper)[None, :])
    is_null = singular_values <= problem.rank_tolerance
    projector = matmul(directions.T, jnp.where(is_null[:, None], directions, 0))

    # Gauss-Newton multiplies the error by -(JᵀJ)⁻¹(H - JᵀJ), on the parameters that move.
    error_factors = jnp.linalg.eigvalsh(whitened.excess)
    return Diagnosis(
        names=flat_names(problem.names, problem.layout.shapes),
        singular_values=singular_values,
        directions=directions,
        condition_number=singular_values[0] / singular_values[jnp.sum(is_free) - 1],
        null_projector=jnp.where(is_free[:, None] & is_free[None, :], projector, 0),
        is_at_bound=is_free & ~is_moving & ~jnp.isnan(x),
        convergence_rate=jnp.max(jnp.abs(error_factors)),
        is_on_plateau=jnp.array(False),
    )


def _in_how_many(flags: AnyArray) -> str:
    """Return a remark on how many fits of a batch are flagged, or nothing for a lone fit."""
    if not np.ndim(flags):
        return ""
    return f" ({np.sum(flags):,} of {np.size(flags):,} fits)"
