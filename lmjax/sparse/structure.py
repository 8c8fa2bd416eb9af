"""The sparsity of a problem, analysed once on the host.

A family is one array of variables. A slot is one argument of one group of residuals: it picks
from a family, and has a Jacobian block for each residual block of its group.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from lmjax.sparse.block_products import Plan, plan_products
from lmjax.sparse.statement import Integers

# Forming and factoring a dense reduced system beats CG up to about these sizes.
_MAX_DENSE_SIZE, _MAX_PAIRS = 2500, 2 * 10**7
_MIN_ELIMINATED_SHARE = 0.5


class Slot(NamedTuple):
    group: int
    family: int
    picks: Integers


class Coupling(NamedTuple):
    """Off-diagonal blocks of JᵀJ: two slots of one group."""

    first: int
    second: int


class Indices(NamedTuple):
    """For each slot: its index, and the plan of its diagonal blocks."""

    picks: tuple[Array, ...]
    diagonals: tuple[Plan, ...]


class Structure:
    def __init__(
        self, counts: tuple[int, ...], sizes: tuple[int, ...], slots: tuple[Slot, ...]
    ) -> None:
        self.counts, self.sizes, self.slots = counts, sizes, slots
        self.offsets = np.cumsum([0, *np.multiply(counts, sizes)]).tolist()
        self.couplings = [
            Coupling(a, b)
            for a, b in itertools.combinations(range(len(slots)), 2)
            if slots[a].group == slots[b].group
        ]
        self.eliminated = self._choose_eliminated()
        self.kept = [family for family in range(len(counts)) if family != self.eliminated]
        # Each slot of a kept family that shares its group with the eliminated one, and that slot.
        self.links = [
            (a, b) if slots[b].family == self.eliminated else (b, a)
            for a, b in self.couplings
            if self.eliminated in (slots[a].family, slots[b].family)
        ]
        with jax.ensure_compile_time_eval():
            picks = tuple(jax.device_put(slot.picks.array.astype(np.int32)) for slot in slots)
        self.indices = Indices(picks, tuple(self.plan_by_row(s.picks.array) for s in slots))

    @staticmethod
    def plan_by_row(targets: np.ndarray) -> Plan:
        rows = np.arange(len(targets))
        return plan_products(rows, rows, targets)

    def index(self, slot: int) -> np.ndarray:
        return self.slots[slot].picks.array

    def split(self, vector: Array) -> list[Array]:
        """A step as one [count, size] array for each family."""
        spans = zip(self.offsets, self.offsets[1:], self.sizes, strict=False)
        return [vector[first:last].reshape(-1, size) for first, last, size in spans]

    def best_solver(self, on_cpu: bool) -> str:
        reduced = sum(self.counts[family] * self.sizes[family] for family in self.kept)
        if self.eliminated is None or reduced > _MIN_ELIMINATED_SHARE * self.offsets[-1]:
            return "direct" if on_cpu else "cg"
        seen = sum(
            np.bincount(self.index(b), minlength=self.counts[self.eliminated])
            for _, b in self.links
        )
        is_small = reduced <= _MAX_DENSE_SIZE and np.sum(np.square(seen)) / 2 <= _MAX_PAIRS
        return "schur" if is_small else "cg"

    def _choose_eliminated(self) -> int | None:
        """The largest family of which no residual takes two, so that its JᵀJ is block diagonal."""
        families = [(self.slots[a].family, self.slots[b].family) for a, b in self.couplings]
        candidates = set(range(len(self.counts))) - {a for a, b in families if a == b}
        return max(candidates, key=lambda f: self.counts[f] * self.sizes[f], default=None)


analyse = functools.lru_cache(maxsize=8)(Structure)
