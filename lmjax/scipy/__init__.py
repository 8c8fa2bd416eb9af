"""SciPy's `curve_fit` and `least_squares` on lmjax's solver. See docs/scipy.md."""

from lmjax.scipy.curve import curve_fit
from lmjax.scipy.functions import PerformanceWarning
from lmjax.scipy.squares import least_squares

__all__ = ["PerformanceWarning", "curve_fit", "least_squares"]
