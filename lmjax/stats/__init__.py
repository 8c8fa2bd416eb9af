"""Uncertainty and diagnosis for the result of `lmjax.fit`, alone or in a batch.

A `Fit` holds no model and no data. A function that needs them takes them again, followed by the
keywords that the fit was given. `lmjax.Analysis` keeps them all, and has most of these functions
as methods.
"""

from lmjax.solving.crossing import Crossing
from lmjax.stats.bootstrap import Bootstrap, bootstrap
from lmjax.stats.comparison import Comparison, FTest, aic, bic, compare, f_test
from lmjax.stats.diagnosis import Diagnosis, diagnose
from lmjax.stats.posterior import Posterior
from lmjax.stats.profile import ProfileInterval, profile_intervals
from lmjax.stats.propagation import (
    Estimate,
    Interval,
    confidence_band,
    correlation,
    derived,
    intervals,
    prediction_band,
)

__all__ = [
    "Bootstrap",
    "Comparison",
    "Crossing",
    "Diagnosis",
    "Estimate",
    "FTest",
    "Interval",
    "Posterior",
    "ProfileInterval",
    "aic",
    "bic",
    "bootstrap",
    "compare",
    "confidence_band",
    "correlation",
    "derived",
    "diagnose",
    "f_test",
    "intervals",
    "prediction_band",
    "profile_intervals",
]
