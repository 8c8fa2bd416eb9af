"""SciPy's `curve_fit`, `least_squares` and `leastsq` on lmjax's solver. See docs/scipy.md."""

from lmjax.scipy.curve_fit_api import curve_fit, leastsq
from lmjax.scipy.least_squares_api import least_squares
from lmjax.tracing.host_function import PerformanceWarning

__all__ = ["PerformanceWarning", "curve_fit", "least_squares", "leastsq"]
