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

# Programs and pickles may know a module by a name that it once had.
_EARLIER_NAMES = {
    "curves.algebra": ("algebra", "start_search", "curves.start_search"),
    "curves.shapes": ("faddeeva", "curves.faddeeva"),
    "files.bal": ("bal",),
    "files.g2o": ("g2o", "pose_starts", "files.pose_starts"),
    "files.text_files": ("text_files",),
    "finance.black_scholes": ("black_scholes",),
    "finance.heston": ("heston",),
    "finance.heston_integral": ("heston_integral", "oscillatory", "finance.oscillatory"),
    "finance.quotes": ("quotes",),
    "finance.sabr": ("sabr",),
}
for _present_name, _earlier_names in _EARLIER_NAMES.items():
    _module = sys.modules[f"{__name__}.{_present_name}"]
    for _name in _earlier_names:
        sys.modules[f"{__name__}.{_name}"] = _module
        if "." not in _name:
            globals()[_name] = _module
