"""Lower: from a description to a problem and its inputs, by a template that like calls share.

Checking the numbers of a call, where they are at hand. Traced ones get INVALID_INPUT instead.
"""

from typing import NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import Numbers
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem, has_points
from lmjax.fitting.description import Description, Functions
from lmjax.fitting.lowering.setup import Template, template_of
from lmjax.inputs import arrays
from lmjax.inputs.constraint_args import check_limits
from lmjax.problem.definition import Inputs
from lmjax.problem.messages import warn_caller
from lmjax.problem.refusals import MISSING_X, NEIGHBOURS, check_compatible
from lmjax.problem.rows import whole
from lmjax.tracing.sameness.memo import Memo
from lmjax.tracing.sameness.watch import beside_the_leaves
from lmjax.tracing.trace import distrust, trace_settings


def check_numbers(problem: CurveProblem, inputs: Inputs) -> None:
    data, used = inputs.data, _in_use(inputs, len(problem.shape))
    if used is not None:
        _check_sigma(whole(data.sigma), used)
    if used is not None and (advice := problem.noise.advice_on_negative_data):
        _check_not_negative(whole(data.y), used, advice)
    check_compatible({NEIGHBOURS: True, MISSING_X: missing_x(problem, inputs) is not None})
    for name, *pair in zip(problem.names, inputs.lower or (), inputs.upper or (), strict=False):
        arrays.check_ordered(whole(pair[0]), whole(pair[1]), repr(name))
    for name, pair in data.priors.terms.items() if data.priors else ():
        _check_prior(f"priors[{name!r}]", *map(whole, pair))
    for spread in map(whole, data.x_sigma or ()):
        if arrays.is_in_memory(spread) and np.any(np.asarray(spread) < 0):
            raise ValueError("x_sigma must not be negative. A zero means that x is exact.")
    check_limits(inputs.rules)


def missing_x(problem: CurveProblem, inputs: Inputs) -> np.ndarray | None:
    """The masked points whose NaN in x might reach other points, or None if there are none."""
    data, rank = inputs.data, len(problem.shape)
    if data.mask is None or problem.fills_x or not arrays.is_in_memory(whole(data.mask)):
        return None
    found = np.zeros((), bool)
    for leaf in jax.tree.leaves(data.x):
        if has_points(leaf, problem.shape) and arrays.is_in_memory(values := whole(leaf)):
            extra = range(-len(getattr(leaf, "row_shape", leaf.shape)), -rank)
            found = found | np.isnan(np.asarray(values)).any(tuple(extra))
    found = found & ~np.asarray(whole(data.mask), bool) if found.any() else found
    return found if found.any() else None


def _in_use(inputs: Inputs, rank: int) -> np.ndarray | None:
    """The points whose values must be valid, or None if that cannot be told now."""
    mask, skipped = whole(inputs.data.mask), whole(inputs.skipped)
    if not all(flags is None or arrays.is_in_memory(flags) for flags in (mask, skipped)):
        return None
    used = np.asarray(True if mask is None else mask, bool)
    return used if skipped is None else used & ~np.asarray(skipped)[(..., *[None] * rank)]


def _check_sigma(sigma: Numbers, used: np.ndarray) -> None:
    if not arrays.is_in_memory(sigma):
        return
    sigma = np.asarray(sigma)
    is_bad = (sigma.real <= 0) | ((sigma.imag <= 0) if sigma.dtype.kind == "c" else False)
    if is_bad.any() and (is_bad := is_bad & used).any():
        place = tuple(map(int, np.argwhere(np.atleast_1d(is_bad))[0]))
        raise ValueError(
            f"sigma must be positive, but is not at index {place}. Mask such points, or give "
            "them a real uncertainty."
        )


def _check_not_negative(y: Numbers, used: np.ndarray, advice: str) -> None:
    if arrays.is_in_memory(y) and np.any(np.asarray(y) < 0, where=used):
        raise ValueError(f"{advice}, or mask those points.")


def _check_prior(label: str, mean: Numbers, width: Numbers) -> None:
    if arrays.is_in_memory(width) and not np.all(np.asarray(width) > 0):
        raise ValueError(f"The width in {label} must be positive. For none, use fixed.")
    if arrays.is_in_memory(mean) and not np.all(np.isfinite(mean)):
        raise ValueError(f"The mean in {label} must be finite. For no prior, make the width inf.")


class Lowered(NamedTuple):
    description: Description
    template: Template
    numbers: list[Numbers]

    def inputs(self) -> Inputs:
        """Unchecked."""
        return self.template.binding(self.numbers)

    def prepared(self) -> Batch:
        template, inputs = self.template, self.inputs()
        check_numbers(template.problem, inputs)
        return Batch(template.problem, inputs, template.batch, self.description.batching)

    def warn(self) -> None:
        """Of whatever the call may not mean."""
        problem, points = self.template.problem, self.description.curves.points
        for remark in self.template.remarks:
            warn_caller(remark)
        if (dtype := problem.layout.dtype).itemsize > 4:
            return
        for leaf in [points.x] if type(points.x) is np.ndarray else jax.tree.leaves(points.x):
            if leaf is points.x or leaf.dtype.kind == "f":
                arrays.warn_if_rounding_matters(leaf, dtype, "x")
        arrays.warn_if_rounding_matters(points.y, dtype, "y")


def lower(description: Description) -> Lowered:
    functions, choices, curves, known = description[:4]
    numbers, tree = jax.tree.flatten((curves.points, known))
    layout = repr(curves.x_per_fit), curves.untyped, curves.chosen_rank
    structure = choices, layout, trace_settings(), tree, *map(_kind, numbers)
    memo = Memo(*_all_of(functions), *beside_the_leaves(tree))
    try:
        template = memo.get(structure)
    except TypeError:  # an option is an array
        return Lowered(description, template_of(description, tree, numbers), numbers)
    if template is None or distrust.get().is_fresh:
        template = template_of(description, tree, numbers)
        if template.is_reusable:
            memo.put(structure, template)
            memo.follow()
    return Lowered(description, template, numbers)


def _all_of(functions: Functions) -> tuple[object, ...]:
    """A model alone shares its memo with its own traces."""
    return tuple(functions) if any(functions[1:]) else (functions.model,)


def _kind(number: Numbers) -> object:
    kind = type(number)
    if kind is np.ndarray:
        return number.shape, number.dtype
    if kind is float or not hasattr(number, "shape"):
        return kind
    return kind is arrays.Untyped, number.shape, number.dtype, getattr(number, "weak_type", False)
