"""The arguments of `fit`, as the caller gave them."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.inputs.constraint_args import Constraint
from lmjax.running.batching import Batching

# The caller's function of x and of named parameters.
Model = Callable[..., Any]
# Numbers in any form that `fit` documents: arrays, labelled, with units, or names of columns.
Argument = Any

# The keywords that may have a value for each point.
OF_POINTS = ("sigma", "mask", "x_sigma", "given")


class Call(NamedTuple):
    """One call of `fit`, not yet checked. Each field is the argument of that name."""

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
    model: Model, x: Argument, y: Argument, p0: Argument, keywords: Mapping[str, Argument]
) -> Call:
    """Return the `Call` of a function that passes its keywords on to `fit`, or refuse a keyword."""
    allowed = Call._fields[4:]  # all that come after p0
    for name in keywords:
        if name not in allowed:
            nearest = difflib.get_close_matches(name, allowed, n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(f"{name!r} is not one of the keywords of lmjax.fit.{hint}")
    return Call(model, x, y, p0, **keywords)
