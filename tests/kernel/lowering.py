"""The way from a call of `fit` to what the back ends are given."""

from lmjax.fitting.description import describe
from lmjax.fitting.lowering.templates import lower
from lmjax.fitting.reading.call import Call


def lowered(model, x, y, p0):
    """Return the problem and the inputs that `fit` would run."""
    return lower(describe(Call(model, x, y, p0))).prepared()
