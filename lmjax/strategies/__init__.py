"""Strategies that are built from many solves."""

from lmjax.solving.crossing import Crossing
from lmjax.strategies.multistart import MultiStart, multistart, multistart_fit
from lmjax.strategies.regularization import LCurve, Regularized, discrepancy, l_curve, regularized
from lmjax.strategies.separable import separable_fit

__all__ = [
    "Crossing",
    "LCurve",
    "MultiStart",
    "Regularized",
    "discrepancy",
    "l_curve",
    "multistart",
    "multistart_fit",
    "regularized",
    "separable_fit",
]
