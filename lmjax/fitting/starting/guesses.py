"""Starts from a model's own `guess`."""

import inspect

import numpy as np

from lmjax.core.losses import Loss
from lmjax.fitting.description import Description
from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.names import signature_of
from lmjax.fitting.reading.points import both
from lmjax.fitting.reading.values import plain_starts
from lmjax.inputs import arrays


def with_guesses(description: Description) -> Description:
    """A `guess` of the caller's own may leave out any of `given`, `loss` and `backend`."""
    functions, choices, curves, known = description[:4]
    if not (guess := getattr(functions.model, "guess", None)):
        return description
    missing = signature_of(functions.model).missing(choices.started, functions.ties or ())
    if getattr(guess, "is_the_search", False):  # which runs later, on the whole cost
        missing = tuple(name for name in missing if name in (known.held or ()))
    if not missing:
        return description
    x, y, _, mask, present, *_ = curves.points
    y = y if arrays.is_in_memory(y) or arrays.is_traced(y) else np.asarray(y)
    is_of_points = (
        mask is not None and arrays.broadcasts(mask.shape, y.shape) and mask.shape[-1:] != (1,)
    )
    given = {name: known.starts[name] for name in choices.started}
    loss = functions.loss and Loss(functions.loss, known.loss_scale, choices.loss_block)
    extra = {"given": given, "loss": loss, "backend": description.backend}
    extra = {n: v for n, v in extra.items() if n in inspect.signature(guess).parameters}
    used = both(present, mask if is_of_points else None)
    found = guess(as_model_sees(x), y, used, x_per_fit=bool(curves.x_per_fit), **extra)
    return description.with_starts(plain_starts(found) | given)
