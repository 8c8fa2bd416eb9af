"""The table of `Analysis.table`: a DataFrame of results, with a row for each curve.

Each parameter and each derived value has a column, and further ones for its standard error and
for the ends of its interval. `INTERVALS` lists the ways in which those ends can be found.

A *derived value* is a function of the parameters that the caller has asked for. Throughout, `fit`
is the result alone, and `fitted` is its call with the model and the data, ready to be solved again.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lmjax.core.named_types import Numbers
from lmjax.fitting.labels import as_frame
from lmjax.fitting.result import Fit, with_status_names
from lmjax.stats.bootstrap import bootstrap_of, derived_ends
from lmjax.stats.derived_values import Derived
from lmjax.stats.posterior import trusted_intervals
from lmjax.stats.profile import ProfileInterval, derived_profiles_of, profiles_of
from lmjax.stats.propagation import Interval, intervals
from lmjax.stats.revisit import Fitted

if TYPE_CHECKING:
    from pandas import DataFrame

# What follows a quantity's name in the names of its columns, in the order of an `Estimate`.
_SUFFIXES = ("", "_stderr", "_lower", "_upper")

# A table's bootstrap or posterior has this many samples, and a fixed seed so that it is repeatable.
_SAMPLES = 1000
_SEED = 0

# The intervals of the parameters by name, and those of any derived values along a last axis.
_Intervals = tuple[Mapping[str, Interval | ProfileInterval], Interval | None]


def _by_errors(fitted: Fitted, fit: Fit, derived: Derived | None, level: float) -> _Intervals:
    of_derived = Interval(derived.stacked("lower"), derived.stacked("upper")) if derived else None
    return intervals(fit, level), of_derived


def _by_profile(fitted: Fitted, fit: Fit, derived: Derived | None, level: float) -> _Intervals:
    """Return profile intervals. Those of the parameters help to find those of derived values."""
    profiles = profiles_of(fitted, level)
    of_derived = derived_profiles_of(fitted, profiles, derived, level) if derived else None
    return profiles, of_derived


def _by_bootstrap(fitted: Fitted, fit: Fit, derived: Derived | None, level: float) -> _Intervals:
    """Return bootstrap intervals, all from one set of replicates."""
    bootstrap = bootstrap_of(fitted, level, _SAMPLES, _SEED)
    of_derived = derived_ends(fitted, fit, bootstrap, derived, level) if derived else None
    return bootstrap.intervals, of_derived


def _by_posterior(fitted: Fitted, fit: Fit, derived: Derived | None, level: float) -> _Intervals:
    return trusted_intervals(fitted, fit, _SAMPLES, _SEED, level, derived)


INTERVALS = {
    "stderr": _by_errors,
    "profile": _by_profile,
    "bootstrap": _by_bootstrap,
    "posterior": _by_posterior,
}


def table_of(
    fitted: Fitted,
    fit: Fit,
    interval_kind: str | None,
    derived: Derived | None,
    level: float,
    figures: Mapping[str, Numbers],
) -> "DataFrame":
    """Return the table of a fit.

    Args:
        interval_kind: a key of `INTERVALS`, or None for no intervals.
        figures: further columns by name, such as R².
    """
    # For each suffix that applies, an array for each parameter.
    fields: list[Sequence[Numbers]] = [fit._values]
    if fit._errors:
        fields.append(fit._errors)
    estimates = derived.estimates if derived else {}
    if interval_kind and fit._errors:
        of_parameters, of_derived = INTERVALS[interval_kind](fitted, fit, derived, level)
        fields += _lower_and_upper_ends(fit, of_parameters)
        estimates = derived.with_ends(of_derived) if derived and of_derived else {}

    suffixes = _SUFFIXES[: len(fields)]
    scalars_of_fields = [fit._scalars(field) for field in fields]
    columns: dict[str, Numbers] = {}
    for name in scalars_of_fields[0]:
        for suffix, scalars in zip(suffixes, scalars_of_fields, strict=True):
            columns[name + suffix] = scalars[name]
    for name, estimate in estimates.items():
        if name in columns or name in fit._summaries() or name in figures:
            raise ValueError(f"The table has a column {name!r} already. Rename it in derived.")
        for suffix, values in zip(suffixes, estimate, strict=False):
            columns[name + suffix] = values

    # A curve that was never fitted gets NaN, and a figure with a parameter's name gets a prefix.
    # The summaries, such as the cost and the status, come last.
    columns = {name: fit._where_fitted(np.asarray(values)) for name, values in columns.items()}
    columns |= {fit._unclashing(name): values for name, values in figures.items()}
    columns |= fit._summaries()
    return with_status_names(as_frame(columns, fit.cost.shape, fit._own_labels))


def _lower_and_upper_ends(
    fit: Fit, by_name: Mapping[str, Interval | ProfileInterval]
) -> tuple[list[Numbers], list[Numbers]]:
    """Return the ends of each parameter's interval, with NaN for any that a profile left out."""
    lower = []
    upper = []
    for name, value in fit.params.items():
        missing = np.full(value.shape, np.nan)
        lower.append(by_name[name].lower if name in by_name else missing)
        upper.append(by_name[name].upper if name in by_name else missing)
    return lower, upper
