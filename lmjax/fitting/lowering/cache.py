"""Lower: from a description to a problem and its inputs, by a template that like calls share."""

from typing import NamedTuple

import jax
import numpy as np

from lmjax.fitting.batch import Batch
from lmjax.fitting.description import Description, Functions
from lmjax.fitting.lowering.checks import check_numbers
from lmjax.fitting.lowering.setup import Template, template_of
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.inputs.caller import warn_caller
from lmjax.problem.description import Inputs
from lmjax.tracing.sameness.memo import Memo
from lmjax.tracing.sameness.watch import beside_the_leaves
from lmjax.tracing.trace import distrust, trace_settings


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
