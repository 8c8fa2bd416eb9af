"""The levels of shared parameters: which curves have a value in common.

Which curves are linked by their levels, and so must be solved together.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lmjax.core.options import check_choice
from lmjax.fitting.reading.call import Argument, Call
from lmjax.fitting.reading.points import Curves
from lmjax.fitting.reading.tables import codes_of, column_of
from lmjax.inputs import arrays
from lmjax.inputs.given import has_dims

# Codes that broadcast to the batch, or the number of one of its axes. Several are crossed.
Level = tuple[np.ndarray | int, ...]


def read_levels(call: Call, curves: Curves) -> dict[str, Level]:
    if not isinstance(call.shared, Mapping):
        return dict.fromkeys([call.shared] if isinstance(call.shared, str) else call.shared, ())
    return {
        name: tuple(_factor(call, curves, f"shared[{name!r}]", key) for key in _keys(level, call))
        for name, level in call.shared.items()
        if level is not False
    }


def flat_codes(name: str, level: Level, batch: tuple[int, ...]) -> np.ndarray:
    """From zero up, for each curve in the flat order."""
    codes = np.zeros(batch, int)
    for factor in level:
        if isinstance(factor, int):
            check_choice(f"shared[{name!r}], an axis", factor, range(-len(batch), len(batch)))
            factor = np.indices(batch, sparse=True)[factor]
        arrays.check_broadcasts(factor.shape, batch, f"shared[{name!r}]", "the batch")
        codes = codes * (factor.max() + 1) + factor
    return np.unique(codes, return_inverse=True)[1].ravel() if level else codes.ravel()


def _keys(level: Argument, call: Call) -> list[Any]:
    if level is None or level is True:
        return []
    if isinstance(level, list | tuple) and call.by is not None:
        return list(level) if all(isinstance(key, str) for key in level) else [level]
    columns = [*getattr(call.y, "coords", ()), *getattr(call.y, "dims", ())]
    is_list = isinstance(level, list | tuple) and all(
        isinstance(k, str) and k in columns for k in level
    )
    return list(level) if is_list else [level]


def _factor(call: Call, curves: Curves, label: str, key: Argument) -> np.ndarray | int:
    labels, groups = curves.labels, curves.groups
    if isinstance(key, int):
        return key
    if isinstance(key, str) and groups and call.by is not None:
        codes = np.broadcast_to(
            codes_of(column_of(call.data, key, label), key)[0], groups.order.shape
        )
        codes, firsts = codes[groups.order], np.cumsum(groups.lengths) - groups.lengths
        if np.any(codes != np.repeat(codes[firsts], groups.lengths)):
            raise ValueError(f"{label} is {key!r}, which changes within a curve. Add it to by.")
        return codes[firsts]
    if isinstance(key, str):
        return _by_label(curves, label, key)
    if labels and has_dims(key) and labels.coords is not None:
        key = key.reindex_like(labels.coords.to_dataset())
        return _along(codes_of(key, label)[0].reshape(key.shape), key.dims, labels.dims)
    if labels and hasattr(key, "iloc") and len(labels.indexes) == 1:
        key = key.reindex(labels.indexes[0])
    return codes_of(key, label)[0].reshape(np.shape(key))


def _by_label(curves: Curves, label: str, key: str) -> np.ndarray | int:
    if not (labels := curves.labels):
        raise ValueError(
            f"{label} is {key!r}, but y has no labels. Give the number of a batch axis, or an "
            "array with a label for each curve."
        )
    if key in labels.dims:
        return labels.dims.index(key)
    if labels.coords is not None and key in labels.coords:
        values = labels.coords[key]
        return _along(codes_of(values, key)[0].reshape(values.shape), values.dims, labels.dims)
    check_choice(label, key, [*labels.dims, *(n for index in labels.indexes for n in index.names)])
    axis, index = next(pair for pair in enumerate(labels.indexes) if key in pair[1].names)
    return _along(codes_of(index.get_level_values(key), key)[0], [labels.dims[axis]], labels.dims)


def _along(codes: np.ndarray, own: Any, dims: tuple[Any, ...]) -> np.ndarray:
    codes = codes.transpose([own.index(dim) for dim in dims if dim in own])
    return codes[tuple(slice(None) if dim in own else None for dim in dims)]


_MAX_PADDING = 4  # the ratio of the sizes of families that run as one batch


class Families(NamedTuple):
    """Sets of linked curves of about one size. Each array has a row for each."""

    curves: np.ndarray  # by their places in the call, part after part; the padding repeats one
    is_real: np.ndarray
    sizes: tuple[int, ...]  # of the parts
    slots: np.ndarray  # for each curve, the places of its common parameters among the family's


def families_of(levels: np.ndarray, parts: Sequence[np.ndarray]) -> list[Families]:
    """`levels` has a row of codes for each curve, and `parts` divides the curves by length."""
    counts = levels.max(0) + 1
    unknowns = levels + np.cumsum(counts) - counts
    pairs = np.unique(unknowns[:, :1] * counts.sum() + unknowns) if counts.max() > 1 else None
    family_of_unknown = np.zeros(counts.sum(), int)
    if pairs is not None:
        graph = sparse.coo_array(
            (np.ones(len(pairs)), np.divmod(pairs, counts.sum())), (counts.sum(),) * 2
        )
        family_of_unknown = connected_components(graph, directed=False)[1]
    slots, family = _places_within(family_of_unknown)[unknowns], family_of_unknown[unknowns[:, 0]]
    sizes = np.bincount(family)
    classes = np.floor(np.log(sizes.max() / sizes) / np.log(_MAX_PADDING))
    return [_padded(classes == kind, family, parts, slots) for kind in np.unique(classes)]


def _padded(
    is_chosen: np.ndarray, family: np.ndarray, parts: Sequence[np.ndarray], slots: np.ndarray
) -> Families:
    rows, tables, flags = np.cumsum(is_chosen) - 1, [], []
    for part in parts:
        curves = part[is_chosen[family[part]]]
        places = _places_within(family[curves])
        table = np.full((is_chosen.sum(), places.max(initial=-1) + 1), -1)
        table[rows[family[curves]], places] = curves
        flags.append(table >= 0)
        tables.append(np.where(flags[-1], table, part[0]))
    whole, is_real = np.hstack(tables), np.hstack(flags)
    sizes = tuple(table.shape[1] for table in tables)
    return Families(whole, is_real, sizes, slots[whole].astype(np.int32) * is_real[..., None])


def _places_within(owners: np.ndarray) -> np.ndarray:
    """For each item, how many before it have the same owner."""
    counts = np.bincount(owners)
    # NumPy sorts narrow integers by their digits, which is several times as fast.
    order = np.argsort(owners.astype(np.min_scalar_type(len(counts))), kind="stable")
    places = np.empty(len(owners), int)
    places[order] = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    return places
