"""Strategies that are built from many solves."""

from lmjax.solving.crossing import Crossing
from lmjax.strategies.mixed.front import mixed_effects
from lmjax.strategies.multistart import MultiStart, multistart, multistart_fit
from lmjax.strategies.population import Population
from lmjax.strategies.regularization import LCurve, Regularized, discrepancy, l_curve, regularized
from lmjax.strategies.separable import separable_fit

__all__ = [
    "Crossing",
    "LCurve",
    "MultiStart",
    "Population",
    "Regularized",
    "discrepancy",
    "l_curve",
    "mixed_effects",
    "multistart",
    "multistart_fit",
    "regularized",
    "separable_fit",
]
