"""Rules for updating λ, to pass as `Method(damping=...)`."""

from lmjax.core.damping import GaussNewton, Marquardt, Nielsen, Thresholds

__all__ = ["GaussNewton", "Marquardt", "Nielsen", "Thresholds"]
