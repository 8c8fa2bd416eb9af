"""A table of results, with a row for each curve."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lmjax.core.named_types import Numbers
from lmjax.fitting.labels import as_frame
from lmjax.fitting.result import Fit, with_status_names
from lmjax.stats.bootstrap import bootstrap_of, derived_ends
from lmjax.stats.derived_values import Derived
from lmjax.stats.posterior import trusted_intervals
from lmjax.stats.profile import derived_profiles_of, profiles_of
from lmjax.stats.propagation import Interval, intervals
from lmjax.stats.revisit import Fitted

_FIELDS = ("", "_stderr", "_lower", "_upper")
_SAMPLES, _SEED = 1000, 0

# Each way to intervals gives those of the parameters by name, and those of any derived values.
_Ends = tuple[Mapping[str, Any], Interval | None]


def _by_errors(fitted: Fitted, fit: Fit, derived: Derived | None, level: float) -> _Ends:
    of_derived = Interval(derived.stacked("lower"), derived.stacked("upper")) if derived else None
    return intervals(fit, level), of_derived


def _by_profile(fitted: Fitted, fit: Fit, derived: Derived | None, level: float) -> _Ends:
    found = profiles_of(fitted, level)
    return found, derived_profiles_of(fitted, found, derived, level) if derived else None


def _by_bootstrap(fitted: Fitted, fit: Fit, derived: Derived | None, level: float) -> _Ends:
    found = bootstrap_of(fitted, level, _SAMPLES, _SEED)
    return found.intervals, derived_ends(fitted, fit, found, derived, level) if derived else None


def _by_posterior(fitted: Fitted, fit: Fit, derived: Derived | None, level: float) -> _Ends:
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
    kind: str | None,
    derived: Derived | None,
    level: float,
    figures: Mapping[str, Numbers],
) -> Any:
    """`kind` is that of the intervals, and `figures` are further columns."""
    fields: list[Sequence[Any]] = [fit._values, *([fit._errors] if fit._errors else [])]
    estimates = derived.estimates if derived else {}
    if kind and fit._errors:
        ends, of_derived = INTERVALS[kind](fitted, fit, derived, level)
        missing = {name: (np.full(a.shape, np.nan),) * 2 for name, a in fit.params.items()}
        fields += [[ends.get(n, missing[n])[side] for n in fit.names] for side in (0, 1)]
        estimates = derived.with_ends(of_derived) if derived and of_derived else {}
    scalars, endings = list(map(fit._scalars, fields)), _FIELDS[: len(fields)]
    columns: dict[str, Numbers] = {
        name + ending: own[name]
        for name in scalars[0]
        for ending, own in zip(endings, scalars, strict=True)
    }
    for name, estimate in estimates.items():
        if name in columns or name in fit._summaries() or name in figures:
            raise ValueError(f"The table has a column {name!r} already. Rename it in derived.")
        columns |= {name + ending: own for ending, own in zip(endings, estimate, strict=False)}
    columns = {name: fit._where_fitted(np.asarray(values)) for name, values in columns.items()}
    columns |= {fit._unclashing(name): values for name, values in figures.items()}
    return with_status_names(as_frame(columns | fit._summaries(), fit.cost.shape, fit._own_labels))
