"""The result of `fit`."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from lmjax.core.state import History
from lmjax.core.status import Status
from lmjax.problem import display


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Fit:
    """A pytree of arrays. In a batch, each has the batch axes first.

    A failed fit holds its best point so far, and NaN errors.

    Attributes:
        names: the parameters, in the order of the covariance's rows.
        known_noise: true with absolute sigma or counts; false if it comes from the residuals.
        covariance: infinite for a parameter that the data cannot determine, and zero for a
            fixed one. None with `errors=False`.
        cost: ½Σr² of the weighted residuals.
        status: a `Status` value.
        success: whether the status is one of convergence.
        steps: trial steps taken, rejected ones included.
        rank: how many combinations of the free parameters the data determine.
        dof: unmasked points minus rank.
        reduced_chi_square: 2 × cost / dof.
        history: per-step diagnostics if they were asked for, else None.
        shared: the parameters that the curves of a global fit have in common. Their values and
            errors repeat over the batch, as do the status, steps, rank, dof and reduced
            chi-square of the whole; the cost is each curve's own.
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
    def message(self) -> str:
        """What the status means and what to try; for a batch, a line for each status."""
        return display.status_text(self.status)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each fit, indexed by its place in the batch."""
        import pandas as pd

        columns: dict[str, Any] = dict(self.params)
        if self._errors is not None:
            columns |= {f"{name}_stderr": error for name, error in self.stderr.items()}
        for name in ("cost", "reduced_chi_square", "dof", "rank", "steps", "success", "status"):
            columns[f"fit_{name}" if name in self.names else name] = getattr(self, name)
        shape = np.shape(self.status)
        index = pd.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
        frame = pd.DataFrame({name: np.asarray(a).ravel() for name, a in columns.items()}, index)
        status = frame.columns[-1]
        frame[status] = pd.Categorical.from_codes(frame[status], [s.name for s in Status])
        return frame

    def _repr_html_(self) -> str | None:
        return display.html(self._heading(), self._table()) if display.is_printable(self) else None

    def __repr__(self) -> str:
        if not display.is_printable(self):
            return f"Fit(params={self.params}, cost={self.cost}, status={self.status})"
        return f"{self._heading()}\n{display.table_text(self._table())}"

    def _heading(self) -> str:
        if np.ndim(self.status):
            return f"{display.batch_heading(self.success, self.steps)}\n{self.message}"
        return (
            f"{self.message}\n{self.steps} steps, cost {self.cost:.7g}, reduced chi-square "
            f"{self.reduced_chi_square:.5g}, {self.dof} degrees of freedom, rank {self.rank}"
        )

    def _table(self) -> display.Table:
        errors = self._errors or [np.full(np.shape(self.status), np.nan)] * len(self.names)
        columns = zip(self.names, self._values, errors, strict=True)
        if np.ndim(self.status) == 0:
            return [["parameter", "value", "stderr", ""]] + [
                [name, f"{value:.7g}", f"{error:.4g}", self._remark(error)]
                for name, value, error in columns
            ]
        good = np.asarray(self.success)
        table = [["of converged", "5%", "median", "95%", "median stderr", "undetermined"]]
        for name, values, spreads in columns if good.any() else ():
            kept = np.asarray(spreads)[good]
            figures = [*np.percentile(np.asarray(values)[good], [5, 50, 95]), np.median(kept)]
            label = f"{name} (shared)" if name in self.shared else name
            table.append([label, *(f"{f:.5g}" for f in figures), f"{np.isinf(kept).sum():,}"])
        return table

    def _remark(self, error: Any) -> str:
        if np.isinf(error):
            return "undetermined by the data"
        return "fixed" if error == 0 and self.cost > 0 else ""
