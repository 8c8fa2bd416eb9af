"""Starts, bounds and the other values that may differ from fit to fit, as plain arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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

EVERY = "*"  # in place of a name, for a bound on all the parameters
_PLAIN = frozenset({bool, int, float, np.float32, np.float64})
_OF_RESULTS = "cost reduced_chi_square dof rank loss_scale steps success status ambiguous".split()  # noqa: SIM905

ByName = dict[str, Numbers | Vector]


class Known(NamedTuple):
    """What a call says beside its points. Each array may have axes of the batch."""

    starts: ByName
    held: ByName | None = None  # true where a parameter keeps its start
    lower: ByName | None = None
    upper: ByName | None = None
    priors: dict[str, tuple[Numbers, Numbers]] | None = None  # a mean and a width
    limits: tuple[tuple[Numbers, Numbers], ...] | None = None  # of each constraint
    loss_scale: Numbers = None
    skipped: Numbers = None  # true for a fit that is not wanted
    prior_whiteners: dict[tuple[str, ...], Vector] | None = None


def starts_by_name(signature: ModelSignature, p0: Argument, fixed: Argument) -> dict[str, Argument]:
    """With the values in `fixed` among them, and without those that are to be sought."""
    starts = {} if p0 is None else _by_name(signature, p0)
    if fixed is not None and isinstance(fixed, Mapping):
        held = fixed_values(fixed)
        starts = (signature.defaults if p0 is None else held) | starts | held
    elif p0 is None:
        starts = signature.defaults
    return {n: v for n, v in starts.items() if v is not None or n not in signature.required}


def fixed_values(fixed: Argument) -> dict[str, Argument]:
    """Those that are given as values, and so need no start."""
    pairs = fixed.items() if isinstance(fixed, Mapping) else ()
    for name, text in (pair for pair in pairs if isinstance(pair[1], str)):
        raise TypeError(
            f"fixed[{name!r}] is the text {text!r}. Write True or False without quotes, a "
            "number, or for a tie a function of the parameters, such as lambda p: p['a'] / 2. "
            "The name of a column needs data=."
        )
    return {name: value for name, value in pairs if not callable(value) and not _is_flag(value)}


def _is_flag(value: Argument) -> bool:
    given = take_apart(value.values if isinstance(value, Vector) else value, "fixed")
    return bool(given.values.dtype == np.bool_)


def _by_name(signature: ModelSignature, p0: Argument) -> dict[str, Argument]:
    if type(p0) in (list, tuple, np.ndarray):
        return from_sequence(signature, p0)
    if isinstance(p0, Fit):
        return _from_fit(p0)
    if has_dims(p0) and p0.dims:  # by a coordinate of the names, or else by its last axis
        names = set(signature.named)
        dim = next((d for d in p0.dims if d in p0.indexes and set(p0.indexes[d]) <= names), None)
        if dim is not None:
            return {name: p0.sel({dim: name}, drop=True) for name in p0.indexes[dim]}
        p0 = [p0[..., k] for k in range(p0.shape[-1])]
    if not hasattr(p0, "keys"):
        return from_sequence(signature, p0)
    starts = {name: p0[name] for name in p0.keys()}  # noqa: SIM118
    if hasattr(p0, "columns") and "status" in starts:  # a table of results
        extra = {*_OF_RESULTS, *(f"{name}_stderr" for name in starts)} - {*signature.named}
        starts = {name: value for name, value in starts.items() if name not in extra}
    return starts


def _from_fit(fit: Fit) -> dict[str, Any]:
    labels, starts = fit._own_labels, {}
    value: Any
    for (name, value), shape in zip(fit.params.items(), fit._shapes, strict=True):
        if labels:
            dims = None if labels.coords is None else (*labels.dims, *[name] * len(shape))
            value = Given(f"p0[{name!r}]", value, (*labels.indexes, *[None] * len(shape)), dims)
        starts[name] = Vector(value) if shape else value
    return starts


def read_known(
    call: Call, starts: Mapping[str, Argument], signature: ModelSignature, frame: Frame | None
) -> Known:
    """Each value is laid along the batch axes of y, in the unit of its parameter's start."""
    reader = _ValueReader(frame)
    plain = {name: reader.plain(value, "p0", name) for name, value in starts.items()}
    lower, upper = (None, None) if call.bounds is None else reader.bounds(call, plain, signature)
    priors, whiteners = (None, None) if call.priors is None else one_by_one(call.priors, plain)
    return Known(
        plain,
        None if call.fixed is None else reader.flags(call.fixed) or None,
        lower,
        upper,
        reader.priors(priors) if priors else None,
        call.constraints
        and tuple((reader.limit(c.lower), reader.limit(c.upper)) for c in as_list(call.constraints))
        or None,
        None if call.loss is None else reader.loss_scale(call),
        prior_whiteners=whiteners,
    )


def plain_starts(starts: Mapping[str, Argument]) -> ByName:
    return {name: _ValueReader(None).plain(value, "p0", name) for name, value in starts.items()}


class _ValueReader:
    def __init__(self, frame: Frame | None) -> None:
        self.frame, self.starts = frame, dict[str, Given]()

    def plain(self, value: Argument, argument: str, name: str, is_spread: bool = False) -> Any:
        kind = type(value)
        if kind in _PLAIN or kind is np.ndarray and value.dtype.kind in "biuf":
            return value
        if kind is Vector:
            return Vector(self.plain(value.values, argument, name, is_spread))
        given = self._along_batch(take_apart(value, f"{argument}[{name!r}]"))
        if argument == "p0":
            self.starts[name] = given
        start = self.starts.get(name) or Given(f"p0[{name!r}]", None)
        found = given.in_unit_of(start, is_spread).filled()
        # Python's numbers leave the precision open.
        is_open = kind is list and all(type(item) in (int, float) for item in value)
        return found.view(Untyped) if is_open else found

    def flags(self, fixed: Argument) -> ByName:
        if not isinstance(fixed, Mapping):
            return dict.fromkeys([fixed] if isinstance(fixed, str) else fixed, True)
        return {
            name: self.plain(value, "fixed", name) if _is_flag(value) else True
            for name, value in fixed.items()
            if not callable(value)
        }

    def bounds(self, call: Call, starts: ByName, signature: ModelSignature) -> list[ByName]:
        bounds, ties = call.bounds, ties_in(call.fixed)
        if isinstance(bounds, Mapping):
            pairs = {
                n: as_pair(pair, f"bounds[{n!r}]", "lower, upper") for n, pair in bounds.items()
            }
            sides = [{name: pair[k] for name, pair in pairs.items()} for k in (0, 1)]
        else:
            pair = as_pair(
                bounds, "bounds, unless it is a dict {name: (lower, upper)},", "lower, upper"
            )
            names = signature.order(starts, ties)
            sides = [self._side(side, names) for side in pair]
        for name in ties:
            ends = [side.pop(name, None) for side in sides]
            if any(end is not None and not np.all(np.isinf(end)) for end in ends):
                raise ValueError(
                    f"{name!r} is tied, so it takes no bounds. Bound the parameters that it "
                    f"depends on, or pass constraints=[lmjax.Constraint(lambda p: p[{name!r}], "
                    "lower, upper)]."
                )
        return [
            {n: end if end is None else self.plain(end, "bounds", n) for n, end in side.items()}
            for side in sides
        ]

    def _side(self, side: Argument, names: tuple[str, ...]) -> ByName:
        if side is None or type(side) in _PLAIN:
            return {EVERY: side}
        if hasattr(side, "keys"):
            return {name: side[name] for name in side.keys()}  # noqa: SIM118
        if not isinstance(side, list | tuple):
            if np.ndim(side) == 0:
                has_unit = take_apart(side, "bounds").unit is not None
                return dict.fromkeys(names if has_unit else [EVERY], side)
            side = [side[k, ...] for k in range(len(side))]
        if len(side) != len(names):
            raise ValueError(f"bounds has {len(side)} values on one side, for parameters {names}.")
        return dict(zip(names, side, strict=True))

    def priors(self, priors: Argument) -> dict[str, tuple[Numbers, Numbers]]:
        pairs = {
            n: as_pair(p, f"priors[{n!r}]", "mean, standard deviation") for n, p in priors.items()
        }
        return {
            name: (self.plain(mean, "priors", name), self.plain(width, "priors", name, True))
            for name, (mean, width) in pairs.items()
        }

    def limit(self, limit: Argument) -> Numbers:
        if limit is None or type(limit) in _PLAIN:
            return limit
        given = take_apart(limit, "a limit in constraints")
        laid = self._along_batch(given)
        values = laid.in_unit_of(Given("a constraint's value", None)).filled()
        return values if laid is given else EachFit(values)

    def loss_scale(self, call: Call) -> Numbers:
        scale = call.loss.scale if isinstance(call.loss, Loss) else 1.0
        if type(scale) in _PLAIN or isinstance(scale, str):  # which is found later
            return 1.0 if isinstance(scale, str) else scale
        is_weighted = call.sigma is not None or call.data_covariance is not None
        like = Given("a weighted residual" if is_weighted else "y", None)
        laid = self._along_batch(take_apart(scale, "the scale of loss"))
        return laid.in_unit_of(
            like if is_weighted or not self.frame else self.frame.y, True
        ).filled()

    def _along_batch(self, given: Given) -> Given:
        frame = self.frame
        return frame and frame.points is not None and frame.laid_along(given, frame.batch) or given
