"""Warning when the rounding of float32 is as large as the errors that a fit reports."""

from typing import Any

import numpy as np

from lmjax.fitting.result import Fit
from lmjax.inputs.arrays import PrecisionWarning, is_in_memory
from lmjax.inputs.caller import warn_caller

_HALF_PLACE = float(np.finfo(np.float32).eps) / 2
_NOISY = 100 * _HALF_PLACE  # of the data: a smaller residual is that of exact data, with no errors
_SAMPLE = 1024  # fits that are looked at
_CLOSE = 1e-4  # of the gap between points: an x that moves less cannot move y by its noise
_ADVICE = "Subtract an offset from x, or use float64: jax.config.update('jax_enable_x64', True)."


def warn_of_rounding(fit: Fit, x: Any, y: Any, sigma: Any) -> None:
    """x is as the caller gave it, and y and sigma have the points last."""
    if fit._errors is None or fit.cost.dtype.itemsize > 4 or not is_in_memory(fit.cost):
        return
    slip, count = _slip_of(x), fit.cost.size
    if slip is None and count == 1:  # the usual lone fit, which has no microseconds to spare
        for value, error in zip(fit._values, fit._errors, strict=True):
            if value.size > 1 or _HALF_PLACE * abs(value.item()) > error.item():
                break
        else:
            return
    _warn_if_coarse(fit, slip, y, sigma)


def _warn_if_coarse(fit: Fit, slip: np.ndarray | None, y: Any, sigma: Any) -> None:
    count, coarse = fit.cost.size, {}

    def sampled(array: Any) -> np.ndarray:
        return np.asarray(array).reshape(count, -1)[:: -(-count // _SAMPLE)]

    for name, value in fit.params.items():
        spread = sampled(fit.stderr[name])
        coarse[name] = ((_HALF_PLACE * np.abs(sampled(value)) > spread) & (spread > 0)).any(1)
    if not (is_in_memory(y) and (slip is not None or any(map(np.any, coarse.values())))):
        return
    curves, noise = sampled(y), np.sqrt(sampled(fit.reduced_chi_square))
    noise = noise * np.abs(sampled(np.broadcast_to(1 if sigma is None else sigma, y.shape)))
    with np.errstate(all="ignore"):
        is_noisy = np.nanmin(noise, 1) > _NOISY * np.nanmax(np.abs(curves), 1)
        if slip is not None and curves.shape[1] == len(slip) + 1:
            coarse["x"] = (np.abs(np.diff(curves)) * slip > noise[:, 1:]).any(1)
    if names := [name for name, flags in coarse.items() if np.any(flags & is_noisy)]:
        message = (
            f"Rounding {' and '.join(names)} to float32 matters beside this fit's errors. {_ADVICE}"
        )
        warn_caller(message, PrecisionWarning)


def _slip_of(x: Any) -> np.ndarray | None:
    """How far rounding moves each point, as a share of the gap before it; or None if not far."""
    if type(x) is not np.ndarray or x.dtype.itemsize <= 4 or x.ndim != 1 or len(x) < 2:
        return None
    first, last = x.item(0), x.item(-1)
    if _HALF_PLACE * (abs(first) + abs(last)) * len(x) < _CLOSE * abs(last - first):
        return None
    gaps, moves = np.abs(np.diff(x)), np.abs(x - x.astype(np.float32))[1:]
    return np.divide(moves, gaps, out=np.zeros(len(gaps)), where=gaps > moves)
