"""`Constraint`, and reading a list of them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.inputs import arrays
from lmjax.inputs.given import take_apart
from lmjax.inputs.slots import cast
from lmjax.problem.constraints import ConstraintArrays
from lmjax.problem.layout import Layout
from lmjax.problem.rows import Rows, whole
from lmjax.tracing.numpy_calls import as_one_array, call_traced
from lmjax.tracing.trace import Host, Subject, UserFunction, trace_or_host

Function = Callable[[Any], Any]  # of the parameters


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ function(params) ≤ upper. Equal limits make an equality, and None is no limit.

    Attributes:
        function: smooth, of the parameters: for `fit` a dict of them all, and for `solve` the
            pytree. It returns a number or an array.
        lower: it broadcasts to that result. In a batch, axes before that are the batch's.
            In `fit`, labels pair it with y's curves or a table's groups.
        upper: like `lower`.

    >>> import jax.numpy as jnp, lmjax
    >>> on_circle = Constraint(lambda p: p @ p, 1, 1)
    >>> found = lmjax.solve(lambda p: p - jnp.array([3, 4]), jnp.ones(2), constraints=[on_circle])
    >>> [round(float(p), 4) for p in found.params]
    [0.6, 0.8]
    """

    function: Callable[[Any], Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError("In constraints, write Constraint(function, lower, upper).")
        if self.lower is None and self.upper is None:
            raise ValueError("Each of constraints needs a lower or an upper limit.")
        if not any(isinstance(a, EachFit) or _is_labelled(a) for a in (self.lower, self.upper)):
            _check_ordered(self.lower, self.upper, "one of constraints")


class EachFit(NamedTuple):
    """A limit that its labels have laid along the batch axes, with any axes of its own last."""

    values: Any


def _is_labelled(limit: Any) -> bool:
    """Two such can be compared only once they are aligned."""
    return limit is not None and take_apart(limit, "constraints").indexes is not None


def _check_ordered(lower: Any, upper: Any, label: str) -> None:
    lower, upper = (None if a is None else arrays.as_array(a, label) for a in (lower, upper))
    arrays.check_ordered(lower, upper, label)


def as_list(constraints: Any) -> list[Constraint]:
    found = [constraints] if isinstance(constraints, Constraint) else constraints or []
    if not isinstance(found, list | tuple) or not all(isinstance(c, Constraint) for c in found):
        raise TypeError("constraints must be a list of lmjax.Constraint(function, lower, upper).")
    return list(found)


def check_limits(rules: Sequence[ConstraintArrays]) -> None:
    for place, (_, lower, upper) in enumerate(rules):
        _check_ordered(whole(lower), whole(upper), f"constraints[{place}]")


@dataclass(frozen=True)
class ConstraintReader:
    layout: Layout
    batch: tuple[int, ...]
    shown: Callable[[Any], Any] = lambda params: params  # what a constraint's function is given
    key: Hashable = None  # of `shown`
    reads: tuple[Any, ...] = ()  # and what that calls

    def read(
        self, functions: Sequence[Function], limits: Sequence[tuple[Any, Any]], host: Host | None
    ) -> tuple[list[UserFunction], tuple[ConstraintArrays, ...]]:
        """From shapes alone, but for a function that runs on the host."""
        traces, rules = [], []
        host = host.of_parameters() if host else None
        for place, (function, pair) in enumerate(zip(functions, limits, strict=True)):
            subject, key = self.subject(function, place), (self.layout, self.key)
            traces.append(
                own := trace_or_host(subject, key, lambda: (self.layout.abstract(), ()), host)
            )
            ends = (b if a is None else a for a, b in zip(pair, (-np.inf, np.inf), strict=True))
            shape = own.graph.output.shape
            rules.append(
                ConstraintArrays(own.consts, *(self._limit(a, shape, subject.role) for a in ends))
            )
        return traces, tuple(rules)

    def subject(self, function: Function, place: int) -> Subject:
        label = f"constraints[{place}]"

        def call(params: Any, _: object) -> Any:
            try:
                value = as_one_array(call_traced(function, self.shown(params)))
            except KeyError as error:
                raise ValueError(f"{label} reads {error}, which is not a parameter.") from error
            if value.dtype.kind in "bc" or not value.size:
                raise TypeError(
                    f"{label} must return real numbers, not {value.dtype}{list(value.shape)}."
                )
            return value.astype(jax.tree.leaves(params)[0].dtype)

        return Subject(label, function, call, self.reads)

    def _limit(self, value: Any, shape: tuple[int, ...], label: str) -> Any:
        batch = self.batch
        if isinstance(value, EachFit):
            missing = len(batch) + len(shape) - value.values.ndim
            value = value.values[(slice(None),) * len(batch) + (None,) * missing]
        array = arrays.as_array(value, label)
        arrays.check_broadcasts(array.shape, batch + shape, f"A limit of {label}", "its result")
        if array.ndim <= len(shape):
            return cast(array, self.layout.dtype)
        return Rows(array, batch, array.shape[array.ndim - len(shape) :], self.layout.dtype)
