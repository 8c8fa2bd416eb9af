"""`Constraint`, and reading a list of them into the parts of a problem.

A `ConstraintReader` splits each constraint in two. The trace of its function is compiled in. Its
limits, and the arrays that the function closed over, are passed in as `ConstraintArrays`.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import AnyArray, Numbers, PyTree, Shape
from lmjax.inputs import arrays
from lmjax.inputs.given import take_apart
from lmjax.inputs.slots import cast
from lmjax.problem.constraints import ConstraintArrays
from lmjax.problem.layout import Layout
from lmjax.problem.rows import Leaf, Rows, whole
from lmjax.tracing.numpy_calls import as_one_array, call_traced
from lmjax.tracing.trace import Host, Subject, UserFunction, trace_or_host

# A constraint's function of the parameters.
Function = Callable[[PyTree], Numbers]


@dataclass(frozen=True, eq=False)
class Constraint:
    """The condition lower ≤ function(params) ≤ upper.

    Equal limits make an equality, and None is no limit.

    Attributes:
        function: a smooth function of the parameters, which returns a number or an array. In `fit`
            it is given a dict of them all, and in `solve` their pytree.
        lower: the lower limit, which broadcasts to the function's result. In a batch, any axes
            before those are the batch's. In `fit`, its labels pair it with y's curves or with a
            table's groups.
        upper: the upper limit, in the same forms as `lower`.

    >>> import jax.numpy as jnp, lmjax
    >>> on_circle = Constraint(lambda p: p @ p, 1, 1)
    >>> target = jnp.array([3, 4])
    >>> solution = lmjax.solve(lambda p: p - target, jnp.ones(2), constraints=[on_circle])
    >>> [round(float(p), 4) for p in solution.params]
    [0.6, 0.8]
    """

    function: Function
    lower: Numbers = None
    upper: Numbers = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError("In constraints, write Constraint(function, lower, upper).")
        if self.lower is None and self.upper is None:
            raise ValueError("Each of constraints needs a lower or an upper limit.")
        # Limits that are paired with the fits by labels can be compared only once they are aligned.
        if not (_is_paired_by_labels(self.lower) or _is_paired_by_labels(self.upper)):
            _check_ordered(self.lower, self.upper, "one of constraints")


class EachFit(NamedTuple):
    """A limit that has been laid along the axes of the batch, by its labels."""

    values: AnyArray  # with all the axes of the batch first, and then any of its own


def as_list(constraints: object) -> list[Constraint]:
    """Return the argument `constraints` as a list. It may also be one of them, or None."""
    if isinstance(constraints, Constraint):
        return [constraints]
    if not constraints:
        return []
    if isinstance(constraints, list | tuple) and all(
        isinstance(item, Constraint) for item in constraints
    ):
        return list(constraints)
    raise TypeError("constraints must be a list of lmjax.Constraint(function, lower, upper).")


def check_limits(rules: Sequence[ConstraintArrays]) -> None:
    """Raise if the limits of any constraint are crossed or NaN, in any fit of a batch.

    `rules` has the arrays of each constraint, as `Inputs.rules` does.
    """
    for i, constraint in enumerate(rules):
        _check_ordered(whole(constraint.lower), whole(constraint.upper), f"constraints[{i}]")


@dataclass(frozen=True)
class ConstraintReader:
    """Traces the functions of constraints, and lays out their limits, for one problem.

    Attributes:
        layout: that of the problem's parameters.
        batch: the shape of the batch.
        shown: turns the parameters into what a constraint's function is given.
        key: stands for `shown` in the cache of traces.
        reads: the caller's objects that `shown` calls, such as the functions of ties.
    """

    layout: Layout
    batch: Shape
    shown: Callable[[PyTree], PyTree] = lambda params: params
    key: Hashable = None
    reads: tuple[object, ...] = ()

    def read(
        self,
        functions: Sequence[Function],
        limits: Sequence[tuple[Numbers, Numbers]],
        host: Host | None,
    ) -> tuple[list[UserFunction], tuple[ConstraintArrays, ...]]:
        """Return the trace and the arrays of each constraint.

        This needs only shapes, unless a function has to run on the host.

        Args:
            limits: the lower and the upper limit for each function.
            host: how to run a function that cannot be traced. Without it, such a function raises.
        """
        if host:
            host = host.of_parameters()  # a constraint's function takes no data
        signature = (self.layout, self.key)

        traces = []
        all_arrays = []
        for i, (function, (lower, upper)) in enumerate(zip(functions, limits, strict=True)):
            subject = self.subject(function, i)
            traced = trace_or_host(subject, signature, lambda: (self.layout.abstract(), ()), host)
            traces.append(traced)

            shape = traced.graph.output.shape
            lower = self._read_limit(-np.inf if lower is None else lower, shape, subject.role)
            upper = self._read_limit(np.inf if upper is None else upper, shape, subject.role)
            all_arrays.append(ConstraintArrays(traced.consts, lower, upper))
        return traces, tuple(all_arrays)

    def subject(self, function: Function, place: int) -> Subject:
        """Return the function of the constraint with this index, as it is traced and checked."""
        label = f"constraints[{place}]"

        def call(params: PyTree, _: object) -> AnyArray:
            try:
                value = as_one_array(call_traced(function, self.shown(params)))
            except KeyError as error:
                raise ValueError(f"{label} reads {error}, which is not a parameter.") from error
            if value.dtype.kind in "bc" or not value.size:
                raise TypeError(
                    f"{label} must return real numbers, not {value.dtype}{list(value.shape)}."
                )
            return value.astype(jax.tree.leaves(params)[0].dtype)

        return Subject(role=label, function=function, call=call, reads=self.reads)

    def _read_limit(self, limit: Numbers, shape: Shape, label: str) -> Leaf:
        """Return the limit of a result of this shape: as `Rows` if it has axes of the batch."""
        batch = self.batch
        if isinstance(limit, EachFit):
            # Add an axis of length 1, after the batch's, for each axis of the result that it lacks.
            missing_count = len(batch) + len(shape) - limit.values.ndim
            batch_axes = (slice(None),) * len(batch)
            limit = limit.values[batch_axes + (np.newaxis,) * missing_count]

        array = arrays.as_array(limit, label)
        arrays.check_broadcasts(array.shape, batch + shape, f"A limit of {label}", "its result")
        batch_axis_count = array.ndim - len(shape)
        if batch_axis_count <= 0:
            return cast(array, self.layout.dtype)
        return Rows(array, batch, row_shape=array.shape[batch_axis_count:], dtype=self.layout.dtype)


def _is_paired_by_labels(limit: Numbers) -> bool:
    """Return whether a limit has labels, or has been laid out by them."""
    if isinstance(limit, EachFit):
        return True
    return limit is not None and take_apart(limit, "constraints").indexes is not None


def _check_ordered(lower: Numbers, upper: Numbers, label: str) -> None:
    """Raise if two limits, in any form that a caller may give, are crossed or NaN."""
    lower = None if lower is None else arrays.as_array(lower, label)
    upper = None if upper is None else arrays.as_array(upper, label)
    arrays.check_ordered(lower, upper, label)
