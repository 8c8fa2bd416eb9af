"""The result of `mixed_effects`. Pickles name this module."""

from dataclasses import dataclass

import numpy as np

from lmjax.core.named_types import Numbers
from lmjax.core.status import Status
from lmjax.fitting.labels import key_text
from lmjax.fitting.parameters.vectors import flat_names
from lmjax.fitting.result import Fit
from lmjax.problem import messages

# A message names at most this many curves.
_MOST_NAMED = 8
_ENDINGS = {
    Status.MAX_STEPS: (
        "The population's parameters were still moving. Try a closer start, centre x, or pass a "
        "larger stopping=Stopping(max_steps=...)."
    ),
    Status.NONFINITE_START: (
        "Some or all of the curves have no finite likelihood. Check the data, and start where the "
        "model is defined for every curve."
    ),
    Status.FLAT_JACOBIAN: (
        "The data do not determine every typical value here: this is a plateau or a ridge, not a "
        "peak. Start where the model overlaps the data, or fix a redundant parameter."
    ),
}
_STUCK = (
    "No step improves the likelihood, but it is not at a maximum. Try another start, fewer random "
    "parameters, or float64."
)


@dataclass(frozen=True, repr=False, eq=False)
class Population:
    """What a batch of curves says of its parameters. The values are NumPy's.

    An error is NaN after a failure, and infinite for what the data do not determine.

    Attributes:
        params: the typical values, by name: the mean of a normal parameter, the median of a
            lognormal one, and the one value of a common one. A parameter that is fixed at another
            value in each curve has none.
        stderr: their standard errors.
        spread: the standard deviation of each random parameter among the curves, or of its
            logarithm if it is lognormal.
        spread_stderr: their standard errors.
        correlation: of the random parameters, or of their logarithms, in the order of `spread`.
        noise: the standard deviation of a point, in units of `sigma` if that was given; or None if
            the noise is known, or has parameters of its own among `params`.
        log_likelihood: the marginal one, by Laplace's formula.
        status: a `Status`, of the loop over the population's parameters.
        steps: that this loop took.
        curves: each curve's most probable values. The errors of its random parameters take the
            population as known, and those of the common ones are the population's.
        failed: the labels or places of the curves whose own fits failed.
    """

    params: dict[str, Numbers]
    stderr: dict[str, Numbers]
    spread: dict[str, Numbers]
    spread_stderr: dict[str, Numbers]
    correlation: np.ndarray
    noise: float | None
    log_likelihood: float
    status: Status
    steps: int
    curves: Fit
    failed: tuple[str, ...]
    _lognormal: tuple[str, ...]
    _left_out: int  # of the failed curves, those that have no finite likelihood
    _overall: Fit  # the population as one fit, for `stats`

    @property
    def success(self) -> bool:
        """Whether the population's parameters have converged."""
        return self.status.success

    @property
    def message(self) -> str:
        """How the loop ended, and which curves have failed."""
        ending = "Converged." if self.success else _ENDINGS.get(self.status, _STUCK)
        return " ".join(filter(None, [f"{self.status.name}. {ending}", self._of_failures()]))

    def _of_failures(self) -> str:
        """Return the sentence on the curves that failed, if any did."""
        if not self.failed:
            return ""
        names = ", ".join(self.failed[:_MOST_NAMED])
        if len(self.failed) > _MOST_NAMED:
            names += ", ..."
        text = f"Curves whose fits failed ({len(self.failed):,}): {names}. See curves.message."
        if self._left_out:
            text += f" Those with no finite likelihood ({self._left_out:,}) are left out."
        return text

    def _repr_html_(self) -> str:
        return messages.html(self._heading(), self._table())

    def __repr__(self) -> str:
        return f"{self._heading()}\n{messages.table_text(self._table())}"

    def _heading(self) -> str:
        """Return the verdict, and a line of figures about the whole."""
        count = np.sum(np.asarray(self.curves.status) != Status.SKIPPED)
        figures = f"{count:,} curves, {self.steps} steps, log likelihood {self.log_likelihood:.7g}"
        noise = "" if self.noise is None else f", noise {self.noise:.5g}"
        return f"{self.message}\n{figures}{noise}"

    def _table(self) -> messages.Table:
        """Return a row for each scalar, with correlations only if there are any."""
        errors = _scalars(self.stderr)
        spreads = _scalars(self.spread)
        spread_errors = _scalars(self.spread_stderr)
        is_correlated = np.any(np.tril(self.correlation, -1) != 0)

        heading = ["parameter", "typical", "stderr", "varies as", "spread", "stderr"]
        if is_correlated:
            heading += [f"corr. {name}" for name in spreads]
        table = [heading]
        for name, value in _scalars(self.params).items():
            row = [name, f"{value:.6g}", f"{errors[name]:.3g}"]
            if name in spreads:
                parameter, _, _ = name.partition("[")
                row.append("lognormal" if parameter in self._lognormal else "normal")
                row += [f"{spreads[name]:.4g}", f"{spread_errors[name]:.3g}"]
                if is_correlated:
                    row += [f"{value:.2f}" for value in self.correlation[list(spreads).index(name)]]
            elif not errors[name]:
                row.append("fixed")
            table.append(row + [""] * (len(heading) - len(row)))
        return table


def _scalars(by_name: dict[str, Numbers]) -> dict[str, float]:
    """Return the values by the names of their scalars, such as "height[2]"."""
    names = flat_names(by_name, list(map(np.shape, by_name.values())))
    return dict(zip(names, np.hstack(list(by_name.values())), strict=True))


def names_of_failed(curves: Fit) -> tuple[str, ...]:
    """Return the label or the place of each curve that was fitted and failed."""
    status = np.asarray(curves.status)
    places = np.flatnonzero(~np.asarray(curves.success) & (status != Status.SKIPPED))
    labels = curves._own_labels
    return tuple(key_text(labels, status.shape, place) for place in places.tolist())
