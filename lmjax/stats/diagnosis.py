"""Why a fit is poorly determined, or slow."""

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
from lmjax.core.status import Status
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.parameters.vectors import flat_names
from lmjax.fitting.result import Fit
from lmjax.problem import messages
from lmjax.problem.definition import Inputs
from lmjax.problem.linearisation import answer_stage, by_qr
from lmjax.problem.refusals import check_compatible
from lmjax.running.derivatives.hessians import whitened_at
from lmjax.running.derivatives.stationary import Stationary
from lmjax.stats.revisit import Fitted, SolvedPiece, revisit
from lmjax.tracing.jax_modes import with_own_settings

_SLOW_RATE = 0.5
_INVOLVED = 1e-4  # of a parameter's axis, squared, in the null space


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Diagnosis:
    """A pytree of arrays, batch axes first. The lists of names cover any fit of a batch.

    Attributes:
        names: of the parameters.
        singular_values: of the weighted Jacobian with columns of unit length, largest first.
            Each fixed parameter adds a zero at the end.
        directions: the right singular vectors, one a row, in those scaled parameters.
        condition_number: the largest singular value over the smallest, fixed ones aside.
        null_projector: onto the scaled directions that the data cannot determine.
        is_at_bound: for each parameter that is not fixed.
        is_on_plateau: whether the fit failed because the model does not respond to some
            parameter at this point. The null directions then say nothing about the data.
        convergence_rate: the factor by which an undamped step shrinks the error here. It is 0
            for a zero residual, and nears or passes 1 as large residuals meet a curved model.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    singular_values: Array
    directions: Array
    condition_number: Array
    null_projector: Array
    is_at_bound: Array
    convergence_rate: Array
    is_on_plateau: Any = False

    def filter_factors(self, damping: float) -> Array:
        """σ² / (σ² + λ): how much of each direction a step takes.

        Args:
            damping: λ.
        """
        return self.singular_values**2 / (self.singular_values**2 + damping)

    @property
    def combinations(self) -> tuple[tuple[str, ...], ...]:
        """Groups of parameters that can trade against each other without changing the fit."""
        size = len(self.names)
        off_plateau = ~np.asarray(self.is_on_plateau)[..., None, None]
        linked = (
            ((np.abs(self.null_projector) > _INVOLVED) & off_plateau)
            .reshape(-1, size, size)
            .any(axis=0)
        )
        labels = connected_components(linked, directed=False)[1]
        groups = [(labels == label) & np.diagonal(linked) for label in np.unique(labels)]
        return tuple(self._named(group) for group in groups if group.any())

    @property
    def undetermined(self) -> tuple[str, ...]:
        return self._named(self._is_null & ~np.asarray(self.is_on_plateau)[..., None])

    @property
    def _is_null(self) -> np.ndarray:
        return np.diagonal(self.null_projector, axis1=-2, axis2=-1) > _INVOLVED

    @property
    def at_bound(self) -> tuple[str, ...]:
        return self._named(np.asarray(self.is_at_bound))

    @property
    def is_slow(self) -> Array:
        return self.convergence_rate > _SLOW_RATE

    def __repr__(self) -> str:
        if not messages.is_printable(self):
            return f"Diagnosis(names={self.names}, singular_values={self.singular_values})"
        worst = "worst " if np.ndim(self.condition_number) else ""
        lines = [f"{worst}condition number {np.nanmax(self.condition_number):.3g}"]
        if np.any(self.is_on_plateau):
            names = self._named(self._is_null & np.asarray(self.is_on_plateau)[..., None])
            lines.append(
                f"The fit ended on a plateau, where the model does not respond to "
                f"{', '.join(names) or 'a parameter'}. Start where the model overlaps the data."
                + self._in_how_many(self.is_on_plateau)
            )
        is_lost = self._is_null & ~np.asarray(self.is_on_plateau)[..., None]
        lines += [
            f"The data cannot {'separate' if len(group) > 1 else 'determine'} "
            f"{' and '.join(group)}: fix {'one of them' if len(group) > 1 else 'it'}."
            + self._in_how_many(is_lost[..., np.isin(self.names, group)].any(-1))
            for group in self.combinations
        ]
        if self.at_bound:
            lines.append(
                f"At a bound, where standard errors mislead: {', '.join(self.at_bound)}."
                + self._in_how_many(np.any(self.is_at_bound, axis=-1))
            )
        if np.any(self.is_slow):
            lines.append(
                f"Convergence is slow and linear (rate {np.nanmax(self.convergence_rate):.2f}): "
                "the residual is large for so curved a model. Check it, or use a robust loss."
                + self._in_how_many(self.is_slow)
            )
        return "\n".join(lines)

    def _in_how_many(self, flags: Any) -> str:
        return f" ({np.sum(flags):,} of {np.size(flags):,} fits)" if np.ndim(flags) else ""

    def _repr_html_(self) -> str:
        return messages.html(repr(self), [[]])

    def _named(self, flags: np.ndarray) -> tuple[str, ...]:
        return tuple(name for j, name in enumerate(self.names) if flags[..., j].any())


@with_own_settings
def diagnose(fit: Fit, model: Callable[..., Any], x: Any, y: Any, **options: Any) -> Diagnosis:
    """Examine the Jacobian at the fit's point.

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
    def of_part(part: SolvedPiece) -> Diagnosis:
        part.check_reach(None)
        is_on_plateau = part.fit.status == Status.FLAT_JACOBIAN.value
        return replace(part.prepared.map_answers(_diagnose), is_on_plateau=is_on_plateau)

    check_compatible({"shared": fitted.parts[0].fit.shared, "diagnose": True})
    return fitted.each(of_part)


def _diagnose(problem: CurveProblem, inputs: Inputs) -> Diagnosis:
    exact = problem.settings._replace(derivative="implicit")
    problem = replace(problem.for_derivatives(), settings=exact)
    x, box, stage = (
        problem.layout.ravel(inputs.start),
        problem.box(inputs),
        by_qr(answer_stage(problem)),
    )
    free = movable(box, x)
    moving = free if box is None else box.has_inside(x)
    found = whitened_at(Stationary(problem, stage, inputs, x, moving))
    upper = found.model.factors[:, :-1]
    _, values, directions = jnp.linalg.svd(upper * column_scales(upper)[None, :])
    is_null = values <= problem.rank_tolerance
    projector = matmul(directions.T, jnp.where(is_null[:, None], directions, 0))
    # Gauss-Newton multiplies the error by -(JᵀJ)⁻¹(H - JᵀJ), on the parameters that move.
    excess = jnp.linalg.eigvalsh(found.excess)
    return Diagnosis(
        flat_names(problem.names, problem.layout.shapes),
        singular_values=values,
        directions=directions,
        condition_number=values[0] / values[jnp.sum(free) - 1],
        null_projector=jnp.where(free[:, None] & free[None, :], projector, 0),
        is_at_bound=free & ~moving & ~jnp.isnan(x),
        convergence_rate=jnp.max(jnp.abs(excess)),
        is_on_plateau=jnp.array(False),
    )
