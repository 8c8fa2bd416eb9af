"""Ready-made models. A curve from here finds its own start: `lmjax.fit(gaussian, x, y)`."""

import sys

from lmjax.models.curves.algebra import Curve
from lmjax.models.curves.shapes import (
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
from lmjax.models.files.bal import bundle, read_bal, write_bal
from lmjax.models.files.g2o import pose_graph, read_g2o, write_g2o
from lmjax.models.finance import black_scholes, heston, sabr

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

# Programs and pickles may name these modules without their folders.
for _folder, _names in {
    "curves": "algebra faddeeva",
    "files": "bal g2o pose_starts text_files",
    "finance": "black_scholes heston heston_integral oscillatory quotes sabr",
}.items():
    for _name in _names.split():
        globals()[_name] = sys.modules[f"{__name__}.{_name}"] = sys.modules[
            f"{__name__}.{_folder}.{_name}"
        ]
# Pickled sums of curves may name their terms by this module.
for _name in ("start_search", "curves.start_search"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[f"{__name__}.curves.algebra"]
