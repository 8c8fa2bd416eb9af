"""`Fit`, the result of `fit`, and the fingerprint that it carries.

A `Fit` is a pytree of arrays, which can print itself and turn into a DataFrame or a Dataset. It is
pickled, so its fields never change their meaning, and a new one needs a default.

A `Fit` does not keep its data, so a statistic must be given them again. The *fingerprint* is a few
numbers, or *marks*, by which that later call can tell whether it has the keywords that the fit had.
`Mark` lists them, and `CurveProblem.fingerprint` computes them.
"""

import enum
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.bounds import movable
from lmjax.core.named_types import AnyArray, Shape
from lmjax.core.state import History
from lmjax.core.status import Status
from lmjax.fitting.labels import DataFrame, Dataset, Labels, as_dataset, as_frame, key_text
from lmjax.fitting.noise import kinds
from lmjax.fitting.parameters.vectors import flat_names, joined, parted
from lmjax.inputs.arrays import library
from lmjax.problem import messages
from lmjax.problem.definition import Inputs, ResidualProblem
from lmjax.tracing.jax_modes import is_traced

# A batch with more curves than this is printed as a summary, and not curve by curve.
_MOST_LISTED = 20
# A curve that has one of these statuses was never fitted, and its values are only its start.
_UNFITTED = [Status.INVALID_INPUT, Status.NONFINITE_START, Status.SKIPPED]
# A better start might mend these failures.
_FROM_A_POOR_START = [
    status
    for status in Status
    if not status.success and status.name not in ("UNFINISHED", "INVALID_INPUT", "SKIPPED")
]

# The multiples of the golden ratio, less their whole parts, lie evenly between 0 and 1. So they
# give each bound and constraint a distinct weight in a fingerprint.
_GOLDEN = 0.618034

# Values or errors by the name of each scalar, such as "rate" or "heights[0]". Each array has the
# shape of the batch.
ScalarColumns = dict[str, np.ndarray]


class Mark(enum.IntEnum):
    """The places on the last axis of a fingerprint. NaN stands for what is not known."""

    POINTS = 0  # a sum over the points, their weights and the loss
    LIMITS = 1  # a sum over the bounds and constraints, in which the near ones count most
    LEEWAY = 2  # how far the nearest of those is, in the `units` of the parameters
    IS_WEIGHTED = 3  # 1 if the data had a sigma or a covariance in numbers, and else 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`, as a pytree of arrays. In a batch, each has the batch axes first.

    `params` and `stderr` give the values and their standard errors by name. A failed fit holds its
    best point so far, and NaN errors.

    Attributes:
        names: the parameters, in the order of the covariance's rows. A `Vector` has a row for
            each element.
        known_noise: true with absolute sigma or a likelihood; false if the errors are scaled by
            the residuals.
        covariance: that of the parameters, or None with `errors=False`. It is infinite for a
            parameter that the data cannot determine, zero for a fixed one, and NaN where the square
            of an error is out of range.
        cost: ½Σr² of the weighted residuals, those of priors included. With a function as
            sigma, the Rician loss or a `Likelihood`, the data's part is minus their log likelihood.
        status: a `Status` value.
        success: whether the status is one of convergence.
        steps: the trial steps taken, rejected ones and those of any search included.
        rank: how many combinations of the free parameters the data determine.
        dof: the unmasked points minus the rank. If that leaves none, priors count as points too.
        reduced_chi_square: 2 × cost / dof of the data alone. With a function as sigma or the Rician
            loss it is Pearson's. It is NaN under a `Likelihood`, which has no χ².
        history: diagnostics for each step if they were asked for, or else None.
        shared: the parameters that the curves of a global fit have in common. Their values and
            errors repeat over the curves that they link, as do the steps, rank, dof and reduced
            chi-square of those curves. The cost is each curve's own, and so is the status of a
            curve whose unshared parameters have failed. Curves that nothing links are separate
            fits.
        ambiguous: whether a search met another minimum that fits about as well. It is None if there
            was no search.
        loss_scale: the scale that `Loss(scale="mad")` found, or else None.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    known_noise: bool = field(metadata={"static": True})
    # These two are tuples in the order of `names`, because JAX would sort the keys of a dict.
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
    # The labels that the batch axes of y had.
    _labels: Labels | None = field(default=None, metadata={"static": True})
    ambiguous: Array | None = None
    # Its last axis is in the order of `Mark`.
    _fingerprint: Array | None = None
    # A marker of each fit's place among the labels, from `Labels.places`. The labels are static, so
    # a `jax.tree.map` that sorts or thins the fits leaves them behind, but it moves these too.
    _places: Array | None = None
    loss_scale: Array | None = None
    # The parameters that are not the model's. None unless the cost is a whole log likelihood.
    _of_noise: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    _noise: kinds.NoiseKind = field(default=kinds.GAUSSIAN, metadata={"static": True})
    # Under a robust loss: what multiplies (JᵀJ)⁻¹, and the mean of the loss's second derivative.
    _robust_variance: Array | None = None
    _robust_slope: Array | None = None
    # In a global fit: how many curves were solved together with each curve, itself included.
    _family_size: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, and bring one in an earlier format up to date."""
        fields = vars(self)
        fields.update(state)

        # A format with no places has only the first mark of the fingerprint, with no axis for it.
        if "_places" not in state:
            points = state.get("_fingerprint")
            if points is not None:
                unknown_marks = [np.full_like(points, np.nan)] * (len(Mark) - 1)
                fields["_fingerprint"] = np.stack([points, *unknown_marks], axis=-1)
            labels = state.get("_labels")
            if labels and labels.shape == np.shape(self.status):
                fields["_places"] = labels.places()

        # A format that does not name its noise tells counts apart by a negative first mark.
        if "_noise" not in state:
            if self._of_noise is not None:
                fields["_noise"] = kinds.DENSITY
            if self._fingerprint is not None:
                marks = np.array(self._fingerprint)
                if np.any(marks[..., Mark.POINTS] < 0):
                    marks[..., Mark.POINTS] *= -1
                    fields.update(_noise=kinds.POISSON, _fingerprint=marks)

    @property
    def params(self) -> dict[str, Array]:
        """The value of each parameter, by name."""
        return dict(zip(self.names, self._values, strict=True))

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard error of each parameter, by name. A fit with `errors=False` has none."""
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
        lines = [messages.status_text(self.status)]
        status = np.asarray(self.status)
        was_searched = self.ambiguous is not None

        if not was_searched and np.isin(status, _FROM_A_POOR_START).any():
            lines.append("Pass search=True to look for a better start.")
        elif was_searched and np.any(status == Status.NONFINITE_START):
            lines.append(
                "The search found no finite cost. Check the data, and give a start or bounds."
            )

        if self._noise == kinds.DENSITY and self._of_noise and not np.any(self.success):
            lines.append(
                f"The likelihood's arguments {list(self._of_noise)} are taken for parameters. "
                "Pass any that are known in given=."
            )

        ambiguous_count = 0 if self.ambiguous is None else int(np.sum(self.ambiguous))
        if ambiguous_count:
            where = f" in {ambiguous_count:,} fits" if status.ndim else ""
            lines.append(
                f"Another minimum fits about as well{where}. Bounds can choose between them."
            )

        separator = "\n" if status.ndim else " "
        return separator.join(lines)

    # Conversion to pandas and xarray.

    def to_dataframe(self) -> DataFrame:
        """Return a pandas DataFrame with a row for each fit, indexed by y's labels or by place."""
        columns = self._scalars(self._fitted_values())
        if self._errors is not None:
            for name, error in self._scalars(self._errors).items():
                columns[f"{name}_stderr"] = error
        columns |= self._summaries()
        return with_status_names(as_frame(columns, np.shape(self.status), self._own_labels))

    def to_xarray(self) -> Dataset:
        """Return an xarray Dataset over y's batch dimensions, with their coordinates."""
        # Each variable is the names of its axes that follow the batch's, and its array.
        variables: dict[str, tuple[tuple[str, ...], AnyArray]] = {}
        axes = {}
        for name, shape, value in zip(self.names, self._shapes, self._fitted_values(), strict=True):
            axes[name] = (f"{name}_index",) * len(shape)
            variables[name] = (axes[name], value)
        if self._errors is not None:
            for name, error in self.stderr.items():
                variables[f"{name}_stderr"] = (axes[name], error)
            variables[self._unclashing("covariance")] = (("cov_i", "cov_j"), self.covariance)
        for name, value in self._summaries().items():
            variables[name] = ((), value)

        dataset = as_dataset(variables, np.shape(self.status), self._own_labels)
        if not self._errors:
            return dataset
        scalar_names = list(flat_names(self.names, self._shapes))
        return dataset.assign_coords(cov_i=scalar_names, cov_j=scalar_names)

    def _where_fitted(self, values: AnyArray) -> AnyArray:
        """Return values that begin with the batch axes, with NaN for each curve never fitted."""
        xp = library(values)
        is_unfitted = xp.isin(xp.asarray(self.status), xp.array(_UNFITTED))
        further_axes = (1,) * (np.ndim(values) - is_unfitted.ndim)
        return xp.where(is_unfitted.reshape(is_unfitted.shape + further_axes), np.nan, values)

    def _fitted_values(self) -> list[np.ndarray]:
        return [self._where_fitted(np.asarray(value)) for value in self._values]

    @property
    def _shapes(self) -> list[Shape]:
        """The shape of each parameter, without the batch axes."""
        return [np.shape(value)[np.ndim(self.status) :] for value in self._values]

    @property
    def _own_labels(self) -> Labels | None:
        """The labels in the order in which a tree map has left the fits, if that can be told."""
        labels = self._labels
        if labels is None or self._places is None:
            return None
        if is_traced(self._places):
            return labels if labels.shape == self._places.shape else None
        return labels.at(np.asarray(self._places))

    def _scalars(self, leaves: Iterable[AnyArray]) -> ScalarColumns:
        """Split an array for each parameter into an array for each of its scalars."""
        table_shape = (*np.shape(self.status), -1)
        table = np.concatenate([np.reshape(np.asarray(leaf), table_shape) for leaf in leaves], -1)
        scalar_names = flat_names(self.names, self._shapes)
        return dict(zip(scalar_names, np.moveaxis(table, -1, 0), strict=True))

    def _summaries(self) -> dict[str, AnyArray]:
        """Return the fields that have one value for each fit, as columns. The status is last."""
        names = [name for name in ("ambiguous", "loss_scale") if getattr(self, name) is not None]
        names += ["cost", "reduced_chi_square", "dof", "rank", "steps", "success", "status"]
        return {self._unclashing(name): getattr(self, name) for name in names}

    def _unclashing(self, name: str) -> str:
        """Return the name of a field's column, with a prefix if a parameter has that name."""
        return f"fit_{name}" if name in self.names else name

    # Printing.

    def __repr__(self) -> str:
        if not messages.is_printable(self):
            return f"Fit(params={self.params}, cost={self.cost}, status={self.status})"
        return f"{self._heading()}\n{messages.table_text(self._table())}"

    def _repr_html_(self) -> str | None:
        """Return what a notebook shows, or None to have it fall back on `__repr__`."""
        if not messages.is_printable(self):
            return None
        return messages.html(self._heading(), self._table())

    def _heading(self) -> str:
        """Return the lines that are printed above the table."""
        if np.ndim(self.status):
            return f"{messages.batch_heading(self.status, self.steps)}\n{self.message}"
        return (
            f"{self.message}\n{self.steps} steps, cost {self.cost:.7g}, reduced chi-square "
            f"{self.reduced_chi_square:.5g}, {self.dof} degrees of freedom, rank {self.rank}"
        )

    def _table(self) -> messages.Table:
        """Return the printed table, whose form depends on how many fits there are."""
        values = self._scalars(self._values)
        errors = self._scalars(
            self._errors or [np.full(np.shape(value), np.nan) for value in self._values]
        )
        if np.ndim(self.status) == 0:
            return self._table_of_parameters(values, errors)
        if np.size(self.status) <= _MOST_LISTED:
            return self._table_of_curves(values, errors)
        return self._table_of_percentiles(values, errors)

    def _table_of_parameters(self, values: ScalarColumns, errors: ScalarColumns) -> messages.Table:
        """Return a row for each scalar of a lone fit."""
        table = [["parameter", "value", "stderr", ""]]
        for name, value in values.items():
            error = errors[name]
            table.append([name, f"{value:.7g}", f"{error:.4g}", self._remark_on(error)])
        return table

    def _table_of_curves(self, values: ScalarColumns, errors: ScalarColumns) -> messages.Table:
        """Return a row for each curve of a small batch."""
        shape = np.shape(self.status)
        labels = self._own_labels
        key_title = " ".join(map(str, labels.dims)) if labels else "curve"

        table = [[key_title, *map(self._title_of, values), "status"]]
        for number, place in enumerate(np.ndindex(shape)):
            cells = [
                messages.with_error(float(values[name][place]), float(errors[name][place]))
                for name in values
            ]
            table.append([key_text(labels, shape, number), *cells, self.status_name[place]])
        return table

    def _table_of_percentiles(self, values: ScalarColumns, errors: ScalarColumns) -> messages.Table:
        """Return a row for each scalar, which sums up the converged fits of a large batch."""
        table = [["of converged", "5%", "median", "95%", "median stderr", "undetermined"]]
        converged = np.asarray(self.success)
        if not converged.any():
            return table

        for name in values:
            percentiles = np.percentile(values[name][converged], [5, 50, 95])
            converged_errors = errors[name][converged]
            cells = [f"{figure:.5g}" for figure in (*percentiles, np.median(converged_errors))]
            undetermined_count = np.isinf(converged_errors).sum()
            table.append([self._title_of(name), *cells, f"{undetermined_count:,}"])
        return table

    def _title_of(self, scalar_name: str) -> str:
        """Return the name of a scalar, with a note if its parameter is shared."""
        parameter, _, _ = scalar_name.partition("[")
        return f"{scalar_name} (shared)" if parameter in self.shared else scalar_name

    def _remark_on(self, error: AnyArray) -> str:
        """Explain an error that is infinite or zero. In an exact fit, zero does not mean fixed."""
        if np.isinf(error):
            return "undetermined by the data"
        return "fixed" if error == 0 and self.cost != 0 else ""


def with_status_names(frame: DataFrame) -> DataFrame:
    """Turn the statuses in the last column of a DataFrame into their names, in place."""
    import pandas as pd

    column = frame.columns[-1]
    frame[column] = pd.Categorical.from_codes(frame[column], [status.name for status in Status])
    return frame


def with_labels(fit: Fit, labels: Labels | None) -> Fit:
    """Return the fit with these labels on its batch axes."""
    if labels is fit._labels:
        return fit
    places = jax.device_put(labels.places()) if labels else None
    return replace(fit, _labels=labels, _places=places)


def of_model(fit: Fit) -> dict[str, Array]:
    """Return the parameters that a fit's model takes, without those of its noise."""
    noise_names = fit._of_noise or ()
    return {name: value for name, value in fit.params.items() if name not in noise_names}


def flat(fit: Fit, by_name: dict[str, Array]) -> Array:
    """Join values or errors in one array, with a last axis in the order of the covariance."""
    return joined(by_name.values(), fit._shapes)


def named(fit: Fit, rows: Array) -> dict[str, Array]:
    """Split such an array by the names of the parameters, which reverses `flat`."""
    return dict(zip(fit.names, parted(rows, fit._shapes), strict=True))


def units(problem: ResidualProblem, x: Array, errors: Sequence[Array] | None) -> Array:
    """Return how far each scalar is likely to move, which is the unit of its distance from a limit.

    That is its standard error, but no less than √ε of its size. With no errors it is its size.
    `errors` leaves out the tied parameters.
    """
    if errors is None:
        return jnp.abs(x)
    return jnp.maximum(problem.layout.ravel(errors), problem.resolution**0.5 * jnp.abs(x))


def limit_marks(
    problem: ResidualProblem, inputs: Inputs, x: Array, unit: Array
) -> tuple[Array, Array]:
    """Return `Mark.LIMITS` and `Mark.LEEWAY`, which describe the bounds and constraints near x.

    A limit's *slack* is how far inside it x lies. Its *reach* is how much that slack could change
    if each scalar moved by its `unit`. Their ratio d is the limit's distance, and the marks are
    Σ weight / (1 + d) and the least d.
    """
    box = problem.box(inputs)
    free = movable(box, x)
    slacks = []
    reaches = []

    # The limits are numbered with the bounds first, and a constraint has the same number whether
    # there are bounds or not. Each scalar has two bounds.
    first_number = 2 * len(x)
    if box is not None and (inputs.lower or inputs.upper):
        first_number = 0
        slacks += [jnp.where(free, slack, jnp.inf) for slack in (x - box.lower, box.upper - x)]
        reaches += [unit, unit]
    if problem.constraints:
        constraints = problem.rules(inputs)
        values = constraints.values(x)
        slopes = jnp.abs(constraints.slopes(x, free))
        slacks += [values - constraints.lower, constraints.upper - values]
        reach = jnp.sum(jnp.where(slopes > 0, slopes * unit[None, :], 0), axis=1)
        reaches += [reach, reach]
    if not slacks:
        return jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)

    slack = jnp.concatenate(slacks)
    reach = jnp.concatenate(reaches)
    distances = jnp.where(slack > 0, jnp.where(slack < jnp.inf, slack / reach, jnp.inf), 0)

    # Each limit has its own weight, so that one cannot pass for another.
    numbers = np.arange(first_number, first_number + len(slack))
    weights = 1 + (numbers * _GOLDEN % 1).astype(x.dtype)
    return jnp.sum(weights / (1 + distances)), jnp.min(distances)
