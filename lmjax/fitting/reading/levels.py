"""Which curves have a shared parameter in common, and so which must be solved together.

A shared parameter has one value for each of its *levels*: one for all the curves, say, or one for
each plate. `read_levels` reads the caller's `shared` as *factors*, each of which gives every curve
a code. Curves have the same level if they agree in all the factors of that parameter.

A *family* is a set of curves that are linked by their levels, directly or through other curves.
Each family is one fit. `families_of` finds them, and pads those of like size into batches.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lmjax.core.named_types import Shape
from lmjax.core.options import check_choice
from lmjax.fitting.labels import Labels
from lmjax.fitting.reading.call import Argument, Call
from lmjax.fitting.reading.points import Curves, Groups
from lmjax.fitting.reading.tables import column_of, factorize
from lmjax.inputs import arrays
from lmjax.inputs.given import has_dims

# Codes that broadcast to the batch, or the number of one of its axes.
Factor = np.ndarray | int
# The factors that together define one parameter's levels. With none, all the curves have one value.
Level = tuple[Factor, ...]

# The largest ratio between the sizes of families that run as one batch.
_MAX_PADDING = 4


def read_levels(call: Call, curves: Curves) -> dict[str, Level]:
    """Return the factors of each shared parameter, by its name."""
    if not isinstance(call.shared, Mapping):
        names = [call.shared] if isinstance(call.shared, str) else call.shared
        return dict.fromkeys(names, ())

    levels = {}
    for name, choice in call.shared.items():
        if choice is not False:
            keys = _keys_of_factors(choice, call)
            levels[name] = tuple(_factor(call, curves, f"shared[{name!r}]", key) for key in keys)
    return levels


def flat_codes(name: str, level: Level, batch: Shape) -> np.ndarray:
    """Return the level of each curve, numbered from zero up, in the flat order of the batch."""
    codes = np.zeros(batch, int)
    if not level:
        return codes.ravel()

    for factor in level:
        if isinstance(factor, int):
            check_choice(f"shared[{name!r}], an axis", factor, range(-len(batch), len(batch)))
            factor = np.indices(batch, sparse=True)[factor]
        arrays.check_broadcasts(factor.shape, batch, f"shared[{name!r}]", "the batch")
        codes = codes * (factor.max() + 1) + factor
    _, codes = np.unique(codes, return_inverse=True)
    return codes.ravel()


def _keys_of_factors(choice: Argument, call: Call) -> list[Argument]:
    """Split a value of `shared` into one key for each factor.

    A list is several keys if it names columns of the table, or coordinates or dimensions of y. Any
    other list is one key, with a label for each curve.
    """
    if choice is None or choice is True:
        return []
    if not isinstance(choice, list | tuple) or not all(isinstance(key, str) for key in choice):
        return [choice]
    if call.by is not None:
        return list(choice)
    names = [*getattr(call.y, "coords", ()), *getattr(call.y, "dims", ())]
    return list(choice) if all(key in names for key in choice) else [choice]


def _factor(call: Call, curves: Curves, argument: str, key: Argument) -> Factor:
    """Return the factor of a key: the number of an axis, a name, or a label for each curve."""
    labels = curves.labels
    if isinstance(key, int | np.integer):
        return int(key)
    if isinstance(key, str):
        # Where `by` has split a table into curves, a name is one of its columns.
        if curves.groups and call.by is not None:
            return _factor_of_column(call, curves.groups, argument, key)
        return _factor_of_label(labels, argument, key)

    # An array of xarray's, or else a series of pandas, is matched to y by label and not by place.
    if labels and has_dims(key) and labels.coords is not None:
        key = key.reindex_like(labels.coords.to_dataset())
        return _along_batch(_codes_like(key, argument), key.dims, labels.dims)
    if labels and hasattr(key, "iloc") and len(labels.indexes) == 1:
        key = key.reindex(labels.indexes[0])
    return _codes_like(key, argument)


def _factor_of_column(call: Call, groups: Groups, argument: str, key: str) -> np.ndarray:
    """Return a code for each group of a table, from a column that is constant within each."""
    codes = factorize(column_of(call.data, key, argument), key).codes
    codes = np.broadcast_to(codes, groups.order.shape)[groups.order]
    firsts = np.cumsum(groups.lengths) - groups.lengths
    if np.any(codes != np.repeat(codes[firsts], groups.lengths)):
        raise ValueError(f"{argument} is {key!r}, which changes within a curve. Add it to by.")
    return codes[firsts]


def _factor_of_label(labels: Labels | None, argument: str, key: str) -> Factor:
    """Return the factor of a dimension of the batch, a coordinate, or a level of an index."""
    if not labels:
        raise ValueError(
            f"{argument} is {key!r}, but y has no labels. Give the number of a batch axis, or an "
            "array with a label for each curve."
        )
    if key in labels.dims:
        return labels.dims.index(key)
    if labels.coords is not None and key in labels.coords:
        coord = labels.coords[key]
        return _along_batch(_codes_like(coord, key), coord.dims, labels.dims)

    index_names = [name for index in labels.indexes for name in index.names]
    check_choice(argument, key, [*labels.dims, *index_names])
    axis = next(axis for axis, index in enumerate(labels.indexes) if key in index.names)
    codes = factorize(labels.indexes[axis].get_level_values(key), key).codes
    return _along_batch(codes, [labels.dims[axis]], labels.dims)


def _codes_like(keys: Argument, name: str) -> np.ndarray:
    """Return a code for each of an array of labels, in the shape of that array."""
    return factorize(keys, name).codes.reshape(np.shape(keys))


def _along_batch(
    codes: np.ndarray, dims: Sequence[Hashable], batch_dims: Sequence[Hashable]
) -> np.ndarray:
    """Rearrange codes whose axes are `dims`, so that they broadcast to the batch."""
    codes = codes.transpose([dims.index(dim) for dim in batch_dims if dim in dims])
    return codes[tuple(slice(None) if dim in dims else None for dim in batch_dims)]


class Families(NamedTuple):
    """Families of about one size, padded to the same. Each array has a row for each family.

    A *part* is the curves of the call that are padded to one length. Each has its own columns here.

    Attributes:
        curves: the places of its curves in the call, part after part. The padding repeats one.
        is_real: false for the padding.
        sizes: how many columns each part takes.
        slots: for each curve, the places of its shared parameters among those of the family.
    """

    curves: np.ndarray
    is_real: np.ndarray
    sizes: tuple[int, ...]
    slots: np.ndarray


def families_of(levels: np.ndarray, parts: Sequence[np.ndarray]) -> list[Families]:
    """Find the families, and divide them by size into batches.

    Args:
        levels: a row for each curve, with its code for each shared parameter.
        parts: the places of the curves, divided by their length.
    """
    # Each level of each parameter is one unknown. They are numbered parameter after parameter.
    counts = levels.max(0) + 1
    unknowns = levels + np.cumsum(counts) - counts
    total = counts.sum()

    # A curve links its first unknown to each of its others. The families are the components.
    family_of_unknown = np.zeros(total, int)
    # If every parameter has a single level, all the curves are in family zero.
    if counts.max() > 1:
        # Each edge is coded as one number, from × total + to, so that repeats can be dropped.
        edges = np.unique(unknowns[:, :1] * total + unknowns)
        graph = sparse.coo_array((np.ones(len(edges)), np.divmod(edges, total)), (total, total))
        _, family_of_unknown = connected_components(graph, directed=False)
    slots = _places_within(family_of_unknown)[unknowns]
    family_of_curve = family_of_unknown[unknowns[:, 0]]

    # Class n has the families that are between 4ⁿ and 4ⁿ⁺¹ times smaller than the largest.
    sizes = np.bincount(family_of_curve)
    classes = np.floor(np.log(sizes.max() / sizes) / np.log(_MAX_PADDING))
    return [
        _pad_families(classes == size_class, family_of_curve, parts, slots)
        for size_class in np.unique(classes)
    ]


def _pad_families(
    is_chosen: np.ndarray,
    family_of_curve: np.ndarray,
    parts: Sequence[np.ndarray],
    slots: np.ndarray,
) -> Families:
    """Return the chosen families as one batch. `is_chosen` has a flag for each family."""
    row_of_family = np.cumsum(is_chosen) - 1
    tables = []
    flags = []
    for part in parts:
        curves = part[is_chosen[family_of_curve[part]]]
        families = family_of_curve[curves]
        columns = _places_within(families)
        table = np.full((is_chosen.sum(), columns.max(initial=-1) + 1), -1)
        table[row_of_family[families], columns] = curves
        is_filled = table >= 0
        flags.append(is_filled)
        tables.append(np.where(is_filled, table, part[0]))

    all_curves = np.hstack(tables)
    is_real = np.hstack(flags)
    return Families(
        curves=all_curves,
        is_real=is_real,
        sizes=tuple(table.shape[1] for table in tables),
        slots=slots[all_curves].astype(np.int32) * is_real[..., None],  # zero for the padding
    )


def _places_within(owners: np.ndarray) -> np.ndarray:
    """Return, for each item, how many before it have the same owner."""
    counts = np.bincount(owners)
    # NumPy sorts narrow integers by their digits, which is several times as fast.
    order = np.argsort(owners.astype(np.min_scalar_type(len(counts))), kind="stable")
    places = np.empty(len(owners), int)
    places[order] = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    return places
