"""Reading starts, bounds and the other values that may differ from fit to fit.

`starts_by_name` first gives `p0`, in any of its forms, as a dict. `read_known` then makes a plain
array of each start, bound, prior and limit. One that has labels is laid along the batch axes of y,
and one that has a unit is converted to the unit of its parameter's start.

To *lay* a value along those axes, as a `Frame` does, is to put its own axes and its labels in their
order. A `Given` is a value that has been taken apart into its numbers, its labels and its unit.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lmjax.core.losses import Loss
from lmjax.core.named_types import Numbers
from lmjax.fitting.parameters.names import ModelSignature, from_sequence, ties_in
from lmjax.fitting.parameters.vectors import Vector
from lmjax.fitting.priors import as_pair, one_by_one
from lmjax.fitting.reading.call import Argument, Call
from lmjax.fitting.reading.frame import Frame
from lmjax.fitting.result import Fit
from lmjax.inputs.arrays import Untyped
from lmjax.inputs.constraint_args import EachFit, as_list
from lmjax.inputs.given import Given, has_dims, take_apart

# A value for each of some parameters, by their names.
ByName = dict[str, Numbers | Vector]

# This stands in place of a name, for a bound on all the parameters.
EVERY = "*"
# These usual types of scalar can have no labels and no unit, and so are passed on as they are.
_PLAIN = frozenset({bool, int, float, np.float32, np.float64})
# When `p0` is a table of results, these columns are left out, as are those of the errors.
_OF_RESULTS = "cost reduced_chi_square dof rank loss_scale steps success status ambiguous".split()  # noqa: SIM905


class Known(NamedTuple):
    """What a call says beside its points. Each array may have axes of the batch.

    Attributes:
        starts: those that were given, and the values at which parameters are fixed.
        held: true where a parameter keeps its start.
        lower: the lower bounds.
        upper: the upper bounds.
        priors: the mean and the width of each parameter that has a prior.
        limits: the lower and the upper limit of each constraint.
        loss_scale: the scale of a robust loss.
        skipped: true for a fit that is not wanted.
        prior_whiteners: for each set of names whose priors are correlated, L⁻¹ in one flat row,
            where L Lᵀ is their correlation.
    """

    starts: ByName
    held: ByName | None = None
    lower: ByName | None = None
    upper: ByName | None = None
    priors: dict[str, tuple[Numbers, Numbers]] | None = None
    limits: tuple[tuple[Numbers, Numbers], ...] | None = None
    loss_scale: Numbers = None
    skipped: Numbers = None
    prior_whiteners: dict[tuple[str, ...], Vector] | None = None


def starts_by_name(signature: ModelSignature, p0: Argument, fixed: Argument) -> dict[str, Argument]:
    """Return the starts, with the values in `fixed` among them.

    Without `p0` they are the model's defaults. A start of None for a parameter that has no default
    is left out, and so is sought.
    """
    starts = signature.defaults if p0 is None else _p0_as_dict(signature, p0)
    if fixed is not None and isinstance(fixed, Mapping):  # the first test is the quicker
        held = fixed_values(fixed)
        if p0 is not None:
            starts = held | starts  # their names come first
        starts = starts | held
    return {
        name: start
        for name, start in starts.items()
        if start is not None or name not in signature.required
    }


def fixed_values(fixed: Argument) -> dict[str, Argument]:
    """Return the entries of `fixed` that are values, not flags or ties, and so need no start."""
    if not isinstance(fixed, Mapping):
        return {}
    for name, value in fixed.items():
        if isinstance(value, str):
            raise TypeError(
                f"fixed[{name!r}] is the text {value!r}. Write True or False without quotes, a "
                "number, or for a tie a function of the parameters, such as lambda p: p['a'] / 2. "
                "The name of a column needs data=."
            )
    return {
        name: value for name, value in fixed.items() if not (callable(value) or _is_flag(value))
    }


def read_known(
    call: Call, starts: Mapping[str, Argument], signature: ModelSignature, frame: Frame | None
) -> Known:
    """Return what a call says beside its points, with each value laid along the batch of y."""
    reader = _ValueReader(frame)
    starts = {name: reader.read(value, "p0", name) for name, value in starts.items()}

    held = lower = upper = priors = limits = loss_scale = whiteners = None
    if call.bounds is not None:
        lower, upper = reader.read_bounds(call, starts, signature)
    if call.priors is not None:
        priors, whiteners = one_by_one(call.priors, starts)
    if call.fixed is not None:
        held = reader.read_flags(call.fixed) or None
    priors = reader.read_priors(priors) if priors else None
    if call.constraints:
        limits = tuple(
            (reader.read_limit(constraint.lower), reader.read_limit(constraint.upper))
            for constraint in as_list(call.constraints)
        )
    if call.loss is not None:
        loss_scale = reader.read_loss_scale(call)
    return Known(
        starts, held, lower, upper, priors, limits or None, loss_scale, prior_whiteners=whiteners
    )


def plain_starts(starts: Mapping[str, Argument]) -> ByName:
    """Return starts as plain arrays, without laying them along any batch."""
    return {name: _ValueReader(None).read(value, "p0", name) for name, value in starts.items()}


def _is_flag(value: Argument) -> bool:
    given = take_apart(value.values if isinstance(value, Vector) else value, "fixed")
    return bool(given.values.dtype == np.bool_)


def _p0_as_dict(signature: ModelSignature, p0: Argument) -> dict[str, Argument]:
    """Return the starts in a sequence, a `Fit`, a DataArray, a mapping or a table, by name."""
    if type(p0) in (list, tuple, np.ndarray):
        return from_sequence(signature, p0)
    if isinstance(p0, Fit):
        return _starts_from_fit(p0)
    if has_dims(p0) and p0.dims:  # by a coordinate of the names, or else by its last axis
        for dim in p0.dims:
            if dim in p0.indexes and set(p0.indexes[dim]) <= set(signature.named):
                return {name: p0.sel({dim: name}, drop=True) for name in p0.indexes[dim]}
        return from_sequence(signature, p0)
    if not hasattr(p0, "keys"):
        return from_sequence(signature, p0)

    starts = {name: p0[name] for name in p0.keys()}  # noqa: SIM118
    if hasattr(p0, "columns") and "status" in starts:  # a table of results
        errors = [f"{name}_stderr" for name in starts]
        not_parameters = {*_OF_RESULTS, *errors} - set(signature.named)
        starts = {name: value for name, value in starts.items() if name not in not_parameters}
    return starts


def _starts_from_fit(fit: Fit) -> dict[str, Argument]:
    """Return the parameters of an earlier fit under its labels, so that they follow those of y."""
    labels = fit._own_labels
    starts = {}
    value: Argument
    for (name, value), shape in zip(fit.params.items(), fit._shapes, strict=True):
        if labels:
            # The axis of a vector has no labels, and is named after its parameter.
            indexes = (*labels.indexes, *[None] * len(shape))
            dims = None if labels.coords is None else (*labels.dims, *[name] * len(shape))
            value = Given(f"p0[{name!r}]", value, indexes=indexes, dims=dims)
        starts[name] = Vector(value) if shape else value
    return starts


class _ValueReader:
    """Makes plain arrays of one call's values. It must read the starts first, for their units."""

    def __init__(self, frame: Frame | None) -> None:
        self.frame = frame
        self.starts: dict[str, Given] = {}  # those that may have a unit

    def read(
        self, value: Argument, argument: str, name: str, is_spread: bool = False
    ) -> Numbers | Vector:
        """Return `argument[name]` along the batch, and in the unit of that parameter's start.

        `is_spread` says that the value is a difference, as the width of a prior is.
        """
        kind = type(value)
        if kind in _PLAIN or (kind is np.ndarray and value.dtype.kind in "biuf"):
            return value
        if kind is Vector:
            return Vector(self.read(value.values, argument, name, is_spread))

        given = self._along_batch(take_apart(value, f"{argument}[{name!r}]"))
        if argument == "p0":
            self.starts[name] = given
        # A plain start was not kept, and counts as having no unit.
        start = self.starts.get(name) or Given(f"p0[{name!r}]", None)
        values = given.in_unit_of(start, is_spread).filled()

        # A list of Python's numbers has no say in the precision of the fit, as `Untyped` records.
        is_untyped = kind is list and all(type(item) in (int, float) for item in value)
        return values.view(Untyped) if is_untyped else values

    def read_flags(self, fixed: Argument) -> ByName:
        """Return where each parameter in `fixed` keeps its start. Ties are left out."""
        if not isinstance(fixed, Mapping):
            names = [fixed] if isinstance(fixed, str) else fixed
            return dict.fromkeys(names, True)
        return {
            name: self.read(value, "fixed", name) if _is_flag(value) else True
            for name, value in fixed.items()
            if not callable(value)
        }

    def read_bounds(self, call: Call, starts: ByName, signature: ModelSignature) -> list[ByName]:
        """Return the lower bounds and the upper, from a pair for each name or one pair for all."""
        ties = ties_in(call.fixed)
        if isinstance(call.bounds, Mapping):
            lower = {}
            upper = {}
            for name, pair in call.bounds.items():
                lower[name], upper[name] = as_pair(pair, f"bounds[{name!r}]", "lower, upper")
            sides = [lower, upper]
        else:
            label = "bounds, unless it is a dict {name: (lower, upper)},"
            pair = as_pair(call.bounds, label, "lower, upper")
            names = signature.order(starts, ties)
            sides = [_side_by_name(side, names) for side in pair]

        for name in ties:
            ends = [side.pop(name, None) for side in sides]
            if any(end is not None and not np.all(np.isinf(end)) for end in ends):
                raise ValueError(
                    f"{name!r} is tied, so it takes no bounds. Bound the parameters that it "
                    f"depends on, or pass constraints=[lmjax.Constraint(lambda p: p[{name!r}], "
                    "lower, upper)]."
                )

        for side in sides:
            for name, end in side.items():
                if end is not None:
                    side[name] = self.read(end, "bounds", name)
        return sides

    def read_priors(self, priors: Mapping[str, Argument]) -> dict[str, tuple[Numbers, Numbers]]:
        """Return the mean and the width of each prior."""
        pairs = {
            name: as_pair(prior, f"priors[{name!r}]", "mean, standard deviation")
            for name, prior in priors.items()
        }
        return {
            name: (
                self.read(mean, "priors", name),
                self.read(width, "priors", name, is_spread=True),
            )
            for name, (mean, width) in pairs.items()
        }

    def read_limit(self, limit: Argument) -> Numbers:
        """Return one limit of a constraint, as an `EachFit` if labels lay it along the batch."""
        if limit is None or type(limit) in _PLAIN:
            return limit
        given = take_apart(limit, "a limit in constraints")
        laid = self._along_batch(given)
        values = laid.in_unit_of(Given("a constraint's value", None)).filled()
        return values if laid is given else EachFit(values)

    def read_loss_scale(self, call: Call) -> Numbers:
        """Return the scale of the loss, which is in the unit of y unless residuals are weighted."""
        scale = call.loss.scale if isinstance(call.loss, Loss) else 1.0
        if isinstance(scale, str):  # it is found later
            return 1.0
        if type(scale) in _PLAIN:
            return scale

        if call.sigma is not None or call.data_covariance is not None:
            residual = Given("a weighted residual", None)
        else:
            residual = self.frame.y if self.frame else Given("y", None)
        laid = self._along_batch(take_apart(scale, "the scale of loss"))
        return laid.in_unit_of(residual, is_spread=True).filled()

    def _along_batch(self, given: Given) -> Given:
        """Lay a value along the batch axes of y, if labels say how. If not, return it as it is."""
        if self.frame is None or self.frame.points is None:
            return given
        return self.frame.laid_along(given, self.frame.batch) or given


def _side_by_name(side: Argument, names: tuple[str, ...]) -> ByName:
    """Return one side of `bounds=(lower, upper)` as a new dict. `names` are all the parameters."""
    if side is None or type(side) in _PLAIN:
        return {EVERY: side}
    if hasattr(side, "keys"):
        return {name: side[name] for name in side.keys()}  # noqa: SIM118
    if not isinstance(side, list | tuple):
        if np.ndim(side) == 0:
            # A quantity must be converted to the unit of each start in turn.
            has_unit = take_apart(side, "bounds").unit is not None
            return dict.fromkeys(names if has_unit else [EVERY], side)
        side = [side[i, ...] for i in range(len(side))]
    if len(side) != len(names):
        raise ValueError(f"bounds has {len(side)} values on one side, for parameters {names}.")
    return dict(zip(names, side, strict=True))
