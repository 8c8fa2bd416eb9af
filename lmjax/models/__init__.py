"""Ready-made models. A curve from here finds its own start: `lmjax.fit(gaussian, x, y)`."""

from lmjax.models.curves import (
    damped_sine,
    double_exponential,
    exponential,
    gaussian,
    gaussian_2d,
    logistic,
    lorentzian,
    michaelis_menten,
)

__all__ = [
    "damped_sine",
    "double_exponential",
    "exponential",
    "gaussian",
    "gaussian_2d",
    "logistic",
    "lorentzian",
    "michaelis_menten",
]
