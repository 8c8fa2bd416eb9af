"""The names of the kinds of noise. A `Fit` stores one, so they are plain text and never change."""

from typing import Final, Literal

NoiseKind = Literal["gaussian", "robust", "poisson", "rician", "density"]

GAUSSIAN: Final = "gaussian"  # whether its widths are given or fitted
ROBUST: Final = "robust"  # Gaussian, but for some outliers
POISSON: Final = "poisson"  # that of counts
RICIAN: Final = "rician"  # that of the magnitude of a complex signal
DENSITY: Final = "density"  # known only by the caller's `Likelihood`
