"""SciPy's `curve_fit` and `least_squares` on lmjax's solver. See docs/scipy.md."""

from lmjax.scipy.curve_fit_api import curve_fit
from lmjax.scipy.host_functions import PerformanceWarning
from lmjax.scipy.least_squares_api import least_squares

__all__ = ["PerformanceWarning", "curve_fit", "least_squares"]
