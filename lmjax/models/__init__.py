"""Ready-made models. A curve from here finds its own start: `lmjax.fit(gaussian, x, y)`."""

from lmjax.models import black_scholes, heston, sabr
from lmjax.models.algebra import Curve
from lmjax.models.bal import bundle, read_bal, write_bal
from lmjax.models.curves import (
    damped_sine,
    double_exponential,
    exponential,
    gaussian,
    gaussian_2d,
    hill,
    logistic,
    lorentzian,
    michaelis_menten,
    polynomial,
    power_law,
    pseudo_voigt,
    voigt,
)
from lmjax.models.g2o import pose_graph, read_g2o, write_g2o

__all__ = [
    "Curve",
    "black_scholes",
    "bundle",
    "damped_sine",
    "double_exponential",
    "exponential",
    "gaussian",
    "gaussian_2d",
    "heston",
    "hill",
    "logistic",
    "lorentzian",
    "michaelis_menten",
    "polynomial",
    "pose_graph",
    "power_law",
    "pseudo_voigt",
    "read_bal",
    "read_g2o",
    "sabr",
    "voigt",
    "write_bal",
    "write_g2o",
]
