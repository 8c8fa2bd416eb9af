"""The result of `fit`.

A few numbers by which a later call can tell whether it has the keywords that a fit had.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.state import History
from lmjax.core.status import Status
from lmjax.fitting.labels import Labels, as_dataset, as_frame, key_text
from lmjax.fitting.noise import kinds
from lmjax.fitting.parameters.vectors import flat_names, joined, parted
from lmjax.inputs.arrays import library
from lmjax.problem import messages
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.tracing.jax_modes import is_traced

_GOLDEN = 0.618034  # its multiples, less their whole parts, lie evenly


class Mark(enum.IntEnum):
    """The places on the last axis of a fingerprint. NaN stands for what is not known."""

    POINTS = 0  # a sum over the points, their weights and the loss
    LIMITS = 1  # a sum over the bounds and constraints, in which the near ones count most
    LEEWAY = 2  # how far the nearest of those is, in the `units` of the parameters
    IS_WEIGHTED = 3


def units(problem: ResidualProblem, x: Array, errors: Sequence[Array] | None) -> Array:
    """How far each parameter is likely to move. `errors` leaves out the tied ones."""
    if errors is None:
        return jnp.abs(x)
    return jnp.maximum(problem.layout.ravel(errors), problem.resolution**0.5 * jnp.abs(x))


def limit_marks(
    problem: ResidualProblem, inputs: Inputs, x: Array, unit: Array
) -> tuple[Array, Array]:
    box, slacks, reaches = problem.box(inputs), [], []
    free = movable(box, x)
    if box is not None and (inputs.lower or inputs.upper):
        slacks += [jnp.where(free, a, jnp.inf) for a in (x - box.lower, box.upper - x)]
        reaches += [unit] * 2
    if problem.constraints:
        rules = problem.rules(inputs)
        values, slopes = rules.values(x), jnp.abs(rules.slopes(x, free))
        slacks += [values - rules.lower, rules.upper - values]
        reaches += [jnp.sum(jnp.where(slopes > 0, slopes * unit[None, :], 0), axis=1)] * 2
    if not slacks:
        return jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
    slack, reach = jnp.concatenate(slacks), jnp.concatenate(reaches)
    distances = jnp.where(slack > 0, jnp.where(slack < jnp.inf, slack / reach, jnp.inf), 0)
    # Each limit has its own weight, so that one cannot pass for another.
    first = 0 if box is not None and (inputs.lower or inputs.upper) else 2 * len(x)
    weights = 1 + (np.arange(first, first + len(slack)) * _GOLDEN % 1).astype(x.dtype)
    return jnp.sum(weights / (1 + distances)), jnp.min(distances)


_MOST_LISTED = 20  # curves; a larger batch is summed up
_UNFITTED = [Status.INVALID_INPUT, Status.NONFINITE_START, Status.SKIPPED]
_FROM_A_POOR_START = [
    s for s in Status if not s.success and s.name not in ("UNFINISHED", "INVALID_INPUT", "SKIPPED")
]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Fit:
    """A pytree of arrays. In a batch, each has the batch axes first.

    A failed fit holds its best point so far, and NaN errors.

    Attributes:
        names: the parameters, in the order of the covariance's rows. A `Vector` has a row for
            each element.
        known_noise: true with absolute sigma or a likelihood; false if the errors are scaled by
            the residuals.
        covariance: infinite for a parameter that the data cannot determine, and zero for a
            fixed one. NaN where the square of an error is out of range. None with `errors=False`.
        cost: ½Σr² of the weighted residuals, those of priors included. With a function as
            sigma, the Rician loss or a `Likelihood`, the data's part is minus their log likelihood.
        status: a `Status` value.
        success: whether the status is one of convergence.
        steps: trial steps taken, rejected ones and those of any search included.
        rank: how many combinations of the free parameters the data determine.
        dof: unmasked points minus rank. If that leaves none, priors count as points too.
        reduced_chi_square: 2 × cost / dof of the data alone, or for such a likelihood Pearson's.
            It is NaN under a `Likelihood`, which has no χ².
        history: per-step diagnostics if they were asked for, else None.
        shared: the parameters that the curves of a global fit have in common. Their values and
            errors repeat over the curves that they link, as do the steps, rank, dof and reduced
            chi-square of those curves. The cost is each curve's own, and so is the status of one
            whose own parameters have failed. Curves that nothing links are separate fits.
        ambiguous: whether a search met another minimum that fits about as well. None without one.
        loss_scale: what `Loss(scale="mad")` found, or else None.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    known_noise: bool = field(metadata={"static": True})
    # Tuples, because JAX would sort the keys of a dict.
    _values: tuple[Array, ...]
    _errors: tuple[Array, ...] | None
    covariance: Array | None
    cost: Array
    status: Array
    success: Array
    steps: Array
    rank: Array
    dof: Array
    reduced_chi_square: Array
    history: History | None = None
    shared: tuple[str, ...] = field(default=(), metadata={"static": True})
    _labels: Labels | None = field(default=None, metadata={"static": True})
    ambiguous: Array | None = None
    _fingerprint: Array | None = None  # its last axis is in the order of `Mark`
    _places: Array | None = None  # of each fit among the labels, so that a tree map moves them too
    loss_scale: Array | None = None
    # The parameters that are not the model's; None unless the cost is a whole log likelihood.
    _of_noise: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    _noise: kinds.NoiseKind = field(default=kinds.GAUSSIAN, metadata={"static": True})
    # Under a robust loss: what multiplies (JᵀJ)⁻¹, and the mean of the loss's second derivative.
    _robust_variance: Array | None = None
    _robust_slope: Array | None = None
    _family_size: Array | None = None  # in a global fit: the curves that a curve is linked with

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier formats have no places, and only the first mark. None names its noise."""
        marks, labels = state.get("_fingerprint"), state.get("_labels")
        vars(self).update(state)
        if "_places" not in state and marks is not None:
            others = [np.full_like(marks, np.nan)] * (len(Mark) - 1)
            vars(self)["_fingerprint"] = np.stack([marks, *others], axis=-1)
        if "_places" not in state and labels and labels.shape == np.shape(self.status):
            vars(self)["_places"] = labels.places()
        if "_noise" not in state and self._of_noise is not None:
            vars(self)["_noise"] = kinds.DENSITY
        if "_noise" not in state and self._fingerprint is not None:
            marks = np.array(self._fingerprint)
            if np.any(marks[..., Mark.POINTS] < 0):  # which is how counts were told apart
                marks[..., Mark.POINTS] *= -1
                vars(self).update(_noise=kinds.POISSON, _fingerprint=marks)

    @property
    def params(self) -> dict[str, Array]:
        return dict(zip(self.names, self._values, strict=True))

    @property
    def stderr(self) -> dict[str, Array]:
        if self._errors is None:
            raise AttributeError("This fit has no errors: it was run with errors=False.")
        return dict(zip(self.names, self._errors, strict=True))

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters with an infinite error; in a batch, in any of its fits."""
        return tuple(name for name, error in self.stderr.items() if np.isinf(error).any())

    @property
    def status_name(self) -> Any:
        """The name of the status; for a batch, a NumPy array of them."""
        return messages.status_names(self.status)

    @property
    def message(self) -> str:
        """What the status means and what to try; for a batch, a line for each status."""
        lines, status = [messages.status_text(self.status)], np.asarray(self.status)
        if self.ambiguous is None and np.isin(status, _FROM_A_POOR_START).any():
            lines.append("Pass search=True to look for a better start.")
        elif self.ambiguous is not None and np.any(status == Status.NONFINITE_START):
            lines.append(
                "The search found no finite cost. Check the data, and give a start or bounds."
            )
        if self._noise == kinds.DENSITY and self._of_noise and not np.any(self.success):
            lines.append(
                f"The likelihood's arguments {list(self._of_noise)} are taken for parameters. "
                "Pass any that are known in given=."
            )
        if count := 0 if self.ambiguous is None else int(np.sum(self.ambiguous)):
            where = f" in {count:,} fits" if status.ndim else ""
            lines.append(
                f"Another minimum fits about as well{where}. Bounds can choose between them."
            )
        return ("\n" if status.ndim else " ").join(lines)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each fit, indexed by y's labels or else by place."""
        columns = self._scalars(self._fitted_values())
        if self._errors is not None:
            columns |= {f"{name}_stderr": e for name, e in self._scalars(self._errors).items()}
        columns |= self._summaries()
        return with_status_names(as_frame(columns, np.shape(self.status), self._own_labels))

    def to_xarray(self) -> Any:
        """An xarray Dataset over y's batch dimensions, with their coordinates."""
        pairs = zip(self.names, self._shapes, strict=True)
        own = {name: (f"{name}_index",) * len(shape) for name, shape in pairs}
        values = zip(self.names, self._fitted_values(), strict=True)
        fields: dict[str, Any] = {name: (own[name], value) for name, value in values}
        if self._errors is not None:
            fields |= {f"{name}_stderr": (own[name], e) for name, e in self.stderr.items()}
            fields[self._unclashing("covariance")] = ("cov_i", "cov_j"), self.covariance
        fields |= {name: ((), value) for name, value in self._summaries().items()}
        dataset = as_dataset(fields, np.shape(self.status), self._own_labels)
        rows = list(flat_names(self.names, self._shapes))
        return dataset.assign_coords(cov_i=rows, cov_j=rows) if self._errors else dataset

    def _where_fitted(self, values: Any) -> Any:
        """NaN for a curve that was never fitted, whose values are only its start."""
        xp = library(values)
        is_unfitted = xp.isin(xp.asarray(self.status), xp.array(_UNFITTED))
        own_axes = (1,) * (np.ndim(values) - is_unfitted.ndim)
        return xp.where(is_unfitted.reshape(is_unfitted.shape + own_axes), np.nan, values)

    def _fitted_values(self) -> list[np.ndarray]:
        return [self._where_fitted(np.asarray(value)) for value in self._values]

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(value)[np.ndim(self.status) :] for value in self._values]

    @property
    def _own_labels(self) -> Labels | None:
        """In the order in which a tree map has left the fits, or None if that cannot be told."""
        labels = self._labels
        if labels is None or self._places is None:
            return None
        if is_traced(self._places):
            return labels if labels.shape == self._places.shape else None
        return labels.at(np.asarray(self._places))

    def _scalars(self, leaves: Any) -> dict[str, np.ndarray]:
        rows = np.concatenate(
            [np.reshape(a, (*np.shape(self.status), -1)) for a in map(np.asarray, leaves)], -1
        )
        return dict(
            zip(flat_names(self.names, self._shapes), np.moveaxis(rows, -1, 0), strict=True)
        )

    def _summaries(self) -> dict[str, Any]:
        names = ("cost", "reduced_chi_square", "dof", "rank", "steps", "success", "status")
        searched: tuple[str, ...] = () if self.ambiguous is None else ("ambiguous",)
        searched += () if self.loss_scale is None else ("loss_scale",)
        return {self._unclashing(name): getattr(self, name) for name in searched + names}

    def _unclashing(self, name: str) -> str:
        return f"fit_{name}" if name in self.names else name

    def _repr_html_(self) -> str | None:
        return (
            messages.html(self._heading(), self._table()) if messages.is_printable(self) else None
        )

    def __repr__(self) -> str:
        if not messages.is_printable(self):
            return f"Fit(params={self.params}, cost={self.cost}, status={self.status})"
        return f"{self._heading()}\n{messages.table_text(self._table())}"

    def _heading(self) -> str:
        if np.ndim(self.status):
            return f"{messages.batch_heading(self.status, self.steps)}\n{self.message}"
        return (
            f"{self.message}\n{self.steps} steps, cost {self.cost:.7g}, reduced chi-square "
            f"{self.reduced_chi_square:.5g}, {self.dof} degrees of freedom, rank {self.rank}"
        )

    def _table(self) -> messages.Table:
        scalars = self._scalars(self._values)
        errors = self._scalars(self._errors or [np.full(np.shape(a), np.nan) for a in self._values])
        columns = zip(scalars, scalars.values(), errors.values(), strict=True)
        if np.ndim(self.status) == 0:
            return [["parameter", "value", "stderr", ""]] + [
                [name, f"{value:.7g}", f"{error:.4g}", self._remark(error)]
                for name, value, error in columns
            ]
        if np.size(self.status) <= _MOST_LISTED:
            return self._row_for_each(scalars, errors)
        good = np.asarray(self.success)
        table = [["of converged", "5%", "median", "95%", "median stderr", "undetermined"]]
        for name, values, spreads in columns if good.any() else ():
            kept = np.asarray(spreads)[good]
            figures = [*np.percentile(np.asarray(values)[good], [5, 50, 95]), np.median(kept)]
            label = f"{name} (shared)" if name.partition("[")[0] in self.shared else name
            table.append([label, *(f"{f:.5g}" for f in figures), f"{np.isinf(kept).sum():,}"])
        return table

    def _row_for_each(
        self, values: dict[str, np.ndarray], errors: dict[str, np.ndarray]
    ) -> messages.Table:
        shape, labels = np.shape(self.status), self._own_labels
        heads = [f"{n} (shared)" if n.partition("[")[0] in self.shared else n for n in values]
        table = [[" ".join(map(str, labels.dims)) if labels else "curve", *heads, "status"]]
        for number, place in enumerate(np.ndindex(shape)):
            cells = [
                messages.with_error(float(values[n][place]), float(errors[n][place]))
                for n in values
            ]
            table.append([key_text(labels, shape, number), *cells, self.status_name[place]])
        return table

    def _remark(self, error: Any) -> str:
        if np.isinf(error):
            return "undetermined by the data"
        return "fixed" if error == 0 and self.cost != 0 else ""


def with_status_names(frame: Any) -> Any:
    """For a DataFrame that has the statuses in its last column."""
    import pandas as pd

    status = frame.columns[-1]
    frame[status] = pd.Categorical.from_codes(frame[status], [s.name for s in Status])
    return frame


def with_labels(fit: Fit, labels: Labels | None) -> Fit:
    if labels is fit._labels:
        return fit
    places = jax.device_put(labels.places()) if labels else None
    return replace(fit, _labels=labels, _places=places)


def of_model(fit: Fit) -> dict[str, Array]:
    """The parameters that its model takes."""
    return {n: value for n, value in fit.params.items() if n not in (fit._of_noise or ())}


def flat(fit: Fit, by_name: dict[str, Array]) -> Array:
    """Values or errors, with a last axis in the order of the covariance's rows."""
    return joined(by_name.values(), fit._shapes)


def named(fit: Fit, rows: Array) -> dict[str, Array]:
    """The reverse of `flat`."""
    return dict(zip(fit.names, parted(rows, fit._shapes), strict=True))
