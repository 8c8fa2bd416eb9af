"""Which curves are linked by their levels, and so must be solved together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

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
