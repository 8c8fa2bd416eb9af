"""Lists of curves, which may differ in length."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from lmjax.fitting.labels import Labels
from lmjax.fitting.reading.arranging import each_array, read_arrays
from lmjax.fitting.reading.call import OF_POINTS, Argument, Call
from lmjax.fitting.reading.frame import Frame
from lmjax.fitting.reading.groups import Groups
from lmjax.fitting.reading.points import Curves
from lmjax.fitting.reading.y_form import YForm
from lmjax.inputs import arrays
from lmjax.inputs.given import Given, joined, take_apart
from lmjax.problem.refusals import GROUPS, check_compatible


def is_list_of_curves(y: Argument) -> bool:
    return type(y) in (list, tuple) and len(y) > 0 and all(np.ndim(curve) == 1 for curve in y)


def read_lists(call: Call) -> Curves:
    ys = [take_apart(curve, f"y[{k}]") for k, curve in enumerate(call.y)]

    def whole(value: Argument, name: str) -> Any:
        is_for_all = name != "x" and not isinstance(value, list | tuple) and not np.ndim(value)
        if value is None or is_for_all:
            return value
        if type(value) not in (list, tuple) or len(value) != len(ys):
            raise ValueError(
                f"y is a list of {len(ys)} curves, so {name} must be a list of as many."
            )
        parts = [
            each_array(part, f"{name}[{k}]", functools.partial(_along, ys[k]))
            for k, part in enumerate(value)
        ]
        return jax.tree.map(lambda *leaves: replace(joined(leaves, -1), name=name), *parts)

    changes = {n: whole(getattr(call, n), n) for n in ("x", *OF_POINTS) if n != "given"}
    changes["given"] = call.given and {n: whole(a, f"given[{n!r}]") for n, a in call.given.items()}
    lengths = np.array([curve.shape[0] for curve in ys])
    groups = Groups(np.arange(lengths.sum()), lengths, lengths.shape, bool(call.sort_x))
    call = call._replace(y=replace(joined(ys, -1), name="y"), **changes)
    return end_to_end(call, groups, None, YForm(groups.order.shape, (0,), lengths=lengths))


def _along(y: Given, leaf: Argument, label: str) -> Given:
    given = take_apart(leaf, label)
    if not given.shape:
        return given.moved(lambda array: arrays.library(array).broadcast_to(array, y.shape))
    if given.shape[-1] != y.shape[0]:
        raise ValueError(f"{label} has {given.shape[-1]} points, but {y.name} has {y.shape[0]}.")
    return Frame(y, (0,)).following(given, len(given.shape) - 1, 0)


def end_to_end(call: Call, groups: Groups, labels: Labels | None, y_form: YForm) -> Curves:
    """From arguments that hold all the points as one long curve."""
    present = {name: getattr(call, name) is not None for name in ("axis", "data_covariance")}
    check_compatible(present | {GROUPS: True})
    curves = read_arrays(call._replace(x_per_fit=False))
    count = len(groups.order)
    for name, value in curves.points._asdict().items():
        for shape in (leaf.shape for leaf in jax.tree.leaves(value)):
            if shape[-1:] not in ((), (count,)):
                raise ValueError(f"{name} has shape {shape}, but there are {count} points in all.")
    like = np.broadcast_to(False, (*groups.batch, 1))
    indexes, unit = (
        (*labels.indexes, None) if labels else None,
        curves.frame and curves.frame.y.unit,
    )
    frame = Frame(Given("the groups", like, indexes, unit=unit), (1,))
    return curves._replace(frame=frame, groups=groups, labels=labels, y_form=y_form)
