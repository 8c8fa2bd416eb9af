"""Telling a mask that selects whole fits from one that selects points."""

from typing import NamedTuple

from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers

_ADVICE = (
    "mask has shape {}, which could select points or whole fits. Write mask[None] for points, "
    "and mask[..., None] for fits."
)


class Masks(NamedTuple):
    """One of the two at least is None."""

    of_points: Numbers = None
    of_fits: Numbers = None
    remarks: tuple[str, ...] = ()  # to warn of


def split_mask(mask: Numbers, batch: tuple[int, ...], curve: tuple[int, ...]) -> Masks:
    if mask is None or not batch:
        return Masks(mask)
    shape = tuple(mask.shape)
    if len(shape) > len(curve) and set(shape[len(shape) - len(curve) :]) == {1} and shape != batch:
        return Masks(of_fits=mask[(..., *[0] * len(curve))])
    if shape != batch:
        return Masks(mask)
    if not arrays.broadcasts(shape, batch + curve):
        return Masks(of_fits=mask)
    if len(shape) > len(curve):
        raise ValueError(_ADVICE.format(shape))
    return Masks(mask, remarks=(f"{_ADVICE.format(shape)} It is taken to select points.",))
