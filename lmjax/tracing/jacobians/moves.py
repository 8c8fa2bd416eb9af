"""Operations that only move elements, and what they do to the owners of those elements."""

from collections.abc import Callable

import numpy as np
from jax.extend.core import JaxprEqn

from lmjax.tracing.graph import shape_of

# From an equation, its operand's owners and how many axes of layers those have, to its results'.
Move = Callable[[JaxprEqn, np.ndarray, int], list[np.ndarray]]


def _broadcast(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    rank = len(equation.params["shape"])
    kept = equation.params["broadcast_dimensions"]
    return [np.expand_dims(owners, [depth + axis for axis in range(rank) if axis not in kept])]


def _reshape(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    if order := equation.params.get("dimensions"):
        owners = _transposed(owners, depth, order)
    return [owners.reshape(owners.shape[:depth] + shape_of(equation.outvars[0]))]


def _squeeze(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return [owners.squeeze(tuple(depth + axis for axis in equation.params["dimensions"]))]


def _transpose(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return [_transposed(owners, depth, equation.params["permutation"])]


def _transposed(owners: np.ndarray, depth: int, order: tuple[int, ...]) -> np.ndarray:
    return owners.transpose(*range(depth), *(depth + axis for axis in order))


def _slice(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    params = equation.params
    strides = params["strides"] or [1] * (owners.ndim - depth)
    ranges = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
    return [owners[(slice(None),) * depth + ranges]]


def _reverse(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return [np.flip(owners, tuple(depth + axis for axis in equation.params["dimensions"]))]


def _split(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    ends = np.cumsum(equation.params["sizes"])
    return np.split(owners, ends[:-1], depth + equation.params["axis"])


def _unstack(equation: JaxprEqn, owners: np.ndarray, depth: int) -> list[np.ndarray]:
    return list(map(np.asarray, np.moveaxis(owners, depth + equation.params["axis"], 0)))


def whole_axes_of_gather(equation: JaxprEqn) -> dict[int, int]:
    """The operand's axes that it passes through unchanged, in order, with their new places."""
    numbers = equation.params["dimension_numbers"]
    shape = shape_of(equation.invars[0])
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = [axis for axis in range(len(shape)) if axis not in dropped]
    whole = {
        axis: place
        for axis, place in zip(windows, numbers.offset_dims, strict=True)
        if equation.params["slice_sizes"][axis] == shape[axis]
    }
    rank = len(shape_of(equation.outvars[0]))
    of_indices = [place for place in range(rank) if place not in numbers.offset_dims]
    batching = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    whole |= {axis: of_indices[own] for axis, own in batching}
    return dict(sorted(whole.items()))


MOVES: dict[str, Move] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "transpose": _transpose,
    "unstack": _unstack,
}
