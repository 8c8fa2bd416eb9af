"""The `loss` of `solve`: one for the whole residual, or a prefix of it with one for each term."""

from typing import Any

import numpy as np

from lmjax.inputs.keywords import split_loss
from lmjax.inputs.prefixes import subtrees_under
from lmjax.linear.base import PyTree
from lmjax.problem.layout import real_count
from lmjax.problem.loss_kinds import POISSON, RICE, LossInputs, LossKind, LossOfEachTerm
from lmjax.problem.terms import WithPrior


def read_loss(loss: PyTree, residual: PyTree, dtype: np.dtype) -> tuple[Any, Any]:
    """What is compiled and what is passed in, for a residual of these shapes."""
    if not isinstance(loss, dict | list | tuple):
        return _read_one(loss, dtype)
    data = residual.data if isinstance(residual, WithPrior) else residual
    terms = subtrees_under(loss, data, "loss", "what the residual returns")
    terms = [(own, term) for own, term in terms if real_count(term)]
    kinds, inputs = zip(*(_read_one(own, dtype) for own, _ in terms), strict=True)
    if not any(kinds):
        return None, None
    return LossOfEachTerm(tuple(real_count(term) for _, term in terms), kinds), inputs


def _read_one(loss: Any, dtype: np.dtype) -> tuple[LossKind | None, LossInputs | None]:
    kind, inputs = split_loss(loss, dtype)
    if kind == POISSON:
        raise ValueError("The Poisson loss needs counts and a model of them: use lmjax.fit.")
    if kind == RICE:
        raise ValueError("The Rician loss needs magnitudes and a model of them: use lmjax.fit.")
    if np.ndim(getattr(loss, "scale", 0)):
        raise ValueError("The scale of loss must be one number. Divide the residuals by the rest.")
    return kind, inputs
