"""A first population: its typical values, and spreads and a noise of the right size."""

import warnings
from typing import NamedTuple

import numpy as np

from lmjax.strategies.mixed.marginal import Marginal

_MOST_CANDIDATES = 16  # curves whose own starts are tried as the typical values
_WIDEST_LOG = 1.0  # first spread of a logarithm
_USUAL_SHARE = 0.3  # of a typical value: its first spread, if the data do not suggest one
_TINY = 1e-12
_MAD = 1.483  # turns a median deviation into a standard one
_FARTHEST = 30  # spreads, from which a curve's own start is tried


class Start(NamedTuple):
    vector: np.ndarray
    own: np.ndarray | None  # z at each curve's own start, if they differ


def first_population(marginal: Marginal, starts: np.ndarray) -> Start:
    """`starts` has the locations at which each curve starts, or one row for all.

    The residuals about the typical curve show the noise and the variation together. So the noise
    starts at their size, and each spread at what would explain an equal share of them.
    """
    effects = marginal.effects
    count = len(effects.random)
    own = starts[:, effects.of_means] if len(starts) > 1 else None
    locations = starts[0] if own is None else _best_typical(marginal, starts)

    is_logarithm = np.isin(effects.random, effects.lognormal)
    sizes = np.where(is_logarithm, 1, np.abs(locations[effects.of_means]))
    sizes = np.where(sizes > 0, sizes, 1)
    # Spreads that are too small to have an effect still show the information about z.
    tiny = _TINY * sizes
    probe = marginal.at(effects.vector(locations, tiny, 1.0), marginal.typical_u).shares
    with warnings.catch_warnings(action="ignore"):  # of medians of nothing
        points = np.where(probe.points > 0, probe.points, np.nan)
        variance = np.nanmedian(2 * probe.misfit / points)
        variance = variance if variance > 0 else 1.0
        explained = variance if effects.has_noise_level else max(variance, 1)
        information = np.diagonal(probe.information, axis1=1, axis2=2) / points[:, None]
        spreads = tiny * np.sqrt(explained / count / np.nanmedian(information, axis=0))
        if own is not None:
            deviations = np.abs(own - np.nanmedian(own, axis=0))
            spreads = np.fmax(spreads, _MAD * np.nanmedian(deviations, axis=0))

    spreads = np.where(np.isfinite(spreads) & (spreads > 0), spreads, _USUAL_SHARE * sizes)
    spreads = np.where(is_logarithm, np.minimum(spreads, _WIDEST_LOG), spreads)
    return Start(effects.vector(locations, spreads, variance**0.5), own)


def other_starts(marginal: Marginal, start: Start, vector: np.ndarray) -> list[np.ndarray]:
    """For each curve's u: the typical curve, and any start of its own."""
    if start.own is None:
        return [marginal.typical_u]
    own = np.nan_to_num(marginal.u_for(start.own, vector))
    return [marginal.typical_u, np.clip(own, -_FARTHEST, _FARTHEST)]


def _best_typical(marginal: Marginal, starts: np.ndarray) -> np.ndarray:
    """The median of the curves' starts; or, if they are too short to agree, one that suits all."""
    usable = starts[np.isfinite(starts).all(axis=1)]
    if not len(usable):
        return starts[0]
    places = np.linspace(0, len(usable) - 1, min(len(usable), _MOST_CANDIDATES), dtype=int)
    candidates = [np.median(usable, axis=0), *usable[places]]
    count = len(marginal.effects.random)

    def misfit(locations: np.ndarray) -> tuple[int, float]:
        vector = marginal.effects.vector(locations, np.zeros(count), 1.0)
        shares = marginal.at(vector, marginal.typical_u).shares
        costs = np.where(np.isnan(shares.own_cost), np.inf, shares.own_cost)[shares.points > 0]
        return int(np.sum(np.isinf(costs))), float(np.median(costs))

    return min(candidates, key=misfit)
