"""Lowering a description to a problem and its inputs, by a template that like calls share.

Building a template traces the caller's functions and checks every shape, so `lower` caches it by
the structure of the call: all that the call says, apart from the values of its numbers. The cache
is a *memo*, which belongs to the caller's functions as they are now, with all that they read.

Those values are checked at each call, but only where they are at hand, as arrays in memory. `whole`
gives an input's values for all the fits at once. A fit whose traced numbers are wrong gets the
status INVALID_INPUT instead.
"""

from typing import NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import Numbers
from lmjax.core.refusals import MISSING_X, NEIGHBOURS, check_compatible
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem, has_points
from lmjax.fitting.description import Description, Functions
from lmjax.fitting.lowering.setup import Template, template_of
from lmjax.inputs import arrays
from lmjax.inputs.constraint_args import check_limits
from lmjax.problem.definition import Inputs
from lmjax.problem.messages import warn_caller
from lmjax.problem.rows import whole
from lmjax.tracing.sameness.memo import Memo
from lmjax.tracing.sameness.watch import beside_the_leaves
from lmjax.tracing.trace import distrust, trace_settings


class Lowered(NamedTuple):
    """A call, with its template.

    Attributes:
        description: what the call says.
        template: what it shares with all calls of its structure.
        numbers: the leaves of its `Points` and its `Known`, which the template binds.
    """

    description: Description
    template: Template
    numbers: list[Numbers]

    def inputs(self) -> Inputs:
        """Return the inputs of the problem, without checking their values."""
        return self.template.binding(self.numbers)

    def prepared(self) -> Batch:
        """Check the values of the inputs, and return the batch that is ready to be solved."""
        template = self.template
        inputs = self.inputs()
        _check_numbers(template.problem, inputs)
        return Batch(template.problem, inputs, template.batch, self.description.batching)

    def warn(self) -> None:
        """Warn of whatever the call may not mean: an ambiguous mask, or digits lost in float32."""
        for remark in self.template.remarks:
            warn_caller(remark)

        dtype = self.template.problem.layout.dtype
        if dtype.itemsize > 4:
            return
        points = self.description.curves.points
        leaves = [points.x] if type(points.x) is np.ndarray else jax.tree.leaves(points.x)
        for leaf in leaves:
            if leaf is points.x or leaf.dtype.kind == "f":  # integers inside x may stay integers
                arrays.warn_if_rounding_matters(leaf, dtype, "x")
        arrays.warn_if_rounding_matters(points.y, dtype, "y")


def lower(description: Description) -> Lowered:
    """Find the template of a call in the cache of its functions, or else build it."""
    curves = description.curves
    numbers, tree = jax.tree.flatten((curves.points, description.known))
    # `x_per_fit` is keyed as text, since True equals 1 and does not mean the same.
    arrangement = repr(curves.x_per_fit), curves.untyped, curves.chosen_rank
    structure = description.choices, arrangement, trace_settings(), tree, *map(_kind_of, numbers)

    # A function also sees the classes and static fields of the data's pytree, so they key it too.
    memo = Memo(*_owners_of_memo(description.functions), *beside_the_leaves(tree))
    try:
        template = memo.get(structure)
    except TypeError:  # an option is an array, which cannot be hashed
        return Lowered(description, template_of(description, tree, numbers), numbers)

    # After a trace has failed its check, the call is made again with `is_fresh`, to use no cache.
    if template is None or distrust.get().is_fresh:
        template = template_of(description, tree, numbers)
        if template.is_reusable:
            memo.put(structure, template)
            # Tracing changes a function that counts its calls, so the memo moves to its new state.
            memo.follow()
    return Lowered(description, template, numbers)


def _owners_of_memo(functions: Functions) -> tuple[object, ...]:
    """Return the functions whose state keys the memo.

    A model with no other function is keyed alone, and so shares the memo that holds its traces.
    """
    has_more_than_model = any(functions[1:])
    return tuple(functions) if has_more_than_model else (functions.model,)


def _kind_of(number: Numbers) -> object:
    """Return all that a template depends on in one of the numbers of a call."""
    kind = type(number)
    if kind is np.ndarray:
        return number.shape, number.dtype
    if kind is float or not hasattr(number, "shape"):
        return kind
    return kind is arrays.Untyped, number.shape, number.dtype, getattr(number, "weak_type", False)


# Checking the values of a call.


def missing_x(problem: CurveProblem, inputs: Inputs) -> np.ndarray | None:
    """Return the masked points whose NaN in x might reach other points, or None if none might."""
    data = inputs.data
    # With `fills_x`, no point reads another's x, and a masked NaN is simply replaced.
    if data.mask is None or problem.fills_x or not arrays.is_in_memory(whole(data.mask)):
        return None

    is_missing = np.zeros((), bool)
    for leaf in jax.tree.leaves(data.x):
        if has_points(leaf, problem.shape) and arrays.is_in_memory(whole(leaf)):
            # Between the batch and the points may lie axes of the leaf's own, as of coordinates.
            rank_in_one_fit = len(getattr(leaf, "row_shape", leaf.shape))
            extra_axes = tuple(range(-rank_in_one_fit, -len(problem.shape)))
            is_missing = is_missing | np.isnan(np.asarray(whole(leaf))).any(extra_axes)

    if is_missing.any():
        is_missing = is_missing & ~np.asarray(whole(data.mask), bool)
    return is_missing if is_missing.any() else None


def _check_numbers(problem: CurveProblem, inputs: Inputs) -> None:
    """Raise if a value that is at hand is one that no fit could use."""
    data = inputs.data
    used = _points_in_use(inputs, len(problem.shape))
    if used is not None:
        _check_sigma(whole(data.sigma), used)
        advice = problem.noise.advice_on_negative_data
        if advice:
            _check_not_negative(whole(data.y), used, advice)
    # `missing_x` finds points only if the model may read its neighbours' x, so that is a given.
    check_compatible({NEIGHBOURS: True, MISSING_X: missing_x(problem, inputs) is not None})

    bounds = zip(problem.names, inputs.lower or (), inputs.upper or (), strict=False)
    for name, lower_bound, upper_bound in bounds:
        arrays.check_ordered(whole(lower_bound), whole(upper_bound), repr(name))
    if data.priors:
        for name, (mean, width) in data.priors.terms.items():
            _check_prior(f"priors[{name!r}]", whole(mean), whole(width))
    for spread in map(whole, data.x_sigma or ()):
        if arrays.is_in_memory(spread) and np.any(np.asarray(spread) < 0):
            raise ValueError("x_sigma must not be negative. A zero means that x is exact.")
    check_limits(inputs.rules)


def _points_in_use(inputs: Inputs, curve_rank: int) -> np.ndarray | None:
    """Return the points whose values must be valid, or None if that cannot be told now."""
    mask = whole(inputs.data.mask)
    skipped = whole(inputs.skipped)
    if not all(flags is None or arrays.is_in_memory(flags) for flags in (mask, skipped)):
        return None
    used = np.asarray(True if mask is None else mask, bool)
    if skipped is None:
        return used
    return used & ~np.asarray(skipped)[(..., *[None] * curve_rank)]


def _check_sigma(sigma: Numbers, used: np.ndarray) -> None:
    """Raise unless sigma is positive at each point in use, in both parts if it is complex."""
    if not arrays.is_in_memory(sigma):
        return
    sigma = np.asarray(sigma)
    is_bad = sigma.real <= 0
    if sigma.dtype.kind == "c":
        is_bad = is_bad | (sigma.imag <= 0)
    if not is_bad.any():  # the usual case, which need not be broadcast against the mask
        return

    is_bad = is_bad & used
    if is_bad.any():
        place = tuple(map(int, np.argwhere(np.atleast_1d(is_bad))[0]))
        raise ValueError(
            f"sigma must be positive, but is not at index {place}. Mask such points, or give "
            "them a real uncertainty."
        )


def _check_not_negative(y: Numbers, used: np.ndarray, advice: str) -> None:
    if arrays.is_in_memory(y) and np.any(np.asarray(y) < 0, where=used):
        raise ValueError(f"{advice}, or mask those points.")


def _check_prior(label: str, mean: Numbers, width: Numbers) -> None:
    """Raise unless a prior has a positive width and a finite mean."""
    if arrays.is_in_memory(width) and not np.all(np.asarray(width) > 0):
        raise ValueError(f"The width in {label} must be positive. For none, use fixed.")
    if arrays.is_in_memory(mean) and not np.all(np.isfinite(mean)):
        raise ValueError(f"The mean in {label} must be finite. For no prior, make the width inf.")
