"""The arguments of `fit`, as the caller gave them."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.inputs.constraint_args import Constraint
from lmjax.running.batching import Batching

Model = Callable[..., Any]
Argument = Any  # numbers in any form that `fit` documents: arrays, labelled, with units, or names

# The keywords that may have a value for each point.
OF_POINTS = ("sigma", "mask", "x_sigma", "given")


class Call(NamedTuple):
    model: Model
    x: Argument
    y: Argument
    p0: Argument = None
    sigma: Argument = None
    absolute_sigma: bool = False
    data_covariance: Argument = None
    mask: Argument = None
    nan_policy: str = "propagate"
    x_per_fit: bool | int = False
    bounds: Argument = None
    fixed: Argument = None
    loss: Argument = None
    shared: str | Sequence[str] | Mapping[str, Argument] = ()
    errors: bool = True
    method: Method | None = None
    stopping: Stopping | None = None
    history: bool = False
    derivative: str | Unrolled = "implicit"
    batching: Batching | None = None
    axis: int | str | tuple[int | str, ...] | None = None
    data: Argument = None
    by: Argument = None
    search: bool = False
    x_sigma: Argument = None
    priors: Mapping[str, Argument] | None = None
    constraints: Sequence[Constraint] = ()
    sort_x: bool | None = None
    given: Mapping[str, Argument] | None = None


def call_of(
    model: Model, x: Argument, y: Argument, p0: Argument, keywords: Mapping[str, Any]
) -> Call:
    """For the functions that pass their keywords on to `fit`."""
    known = Call._fields[4:]
    for name in (name for name in keywords if name not in known):
        hints = "".join(f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, known, 1))
        raise TypeError(f"{name!r} is not one of the keywords of lmjax.fit.{hints}")
    return Call(model, x, y, p0, **keywords)
