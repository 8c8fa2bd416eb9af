"""Stand-ins for the numbers of a call, so that a set-up can be worked out from shapes alone.

A set-up that puts slots where arrays would go has made a template. Its `Binding` then fills in
the numbers of any call of that structure.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from lmjax.core.named_types import Numbers, PyTree
from lmjax.inputs.arrays import Untyped
from lmjax.problem.rows import Rows, whole
from lmjax.tracing.sameness.watch import held_lightly


@dataclass(frozen=True, eq=False)
class Slot:
    slots: "Slots"
    place: int
    shape: tuple[int, ...]
    dtype: np.dtype
    weak_type: bool = False

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def astype(self, dtype: np.dtype) -> "Slot":
        return dataclasses.replace(self, dtype=np.dtype(dtype), weak_type=False)

    def __getitem__(self, index: Any) -> "Slot":
        shape = np.broadcast_to(False, self.shape)[index].shape
        return self.slots.derived(operator.itemgetter(index), [self], shape, self.dtype)


class Slots:
    """Those of a call's own numbers come first, and then those that are derived from them."""

    def __init__(self, numbers: Sequence[Numbers]) -> None:
        self.steps: list[tuple[Callable[..., Numbers], list[int]]] = []
        self._count = len(numbers)
        self.given = list(map(self._of, range(len(numbers)), numbers))

    def _of(self, place: int, number: Numbers) -> Slot:
        if not hasattr(number, "dtype"):
            return Slot(self, place, (), np.dtype(type(number)), weak_type=True)
        is_weak = getattr(number, "weak_type", False)
        slot = Slot(self, place, tuple(number.shape), number.dtype, is_weak)
        if type(number) is Untyped:
            slot = self.derived(np.asarray, [slot], slot.shape, slot.dtype)
        return dataclasses.replace(slot, weak_type=is_weak)

    def derived(
        self,
        function: Callable[..., Numbers],
        sources: Sequence[Slot],
        shape: tuple[int, ...],
        dtype: Any,
    ) -> Slot:
        self.steps.append((function, [source.place for source in sources]))
        return Slot(self, self._count + len(self.steps) - 1, shape, dtype)

    def constant(self, value: Numbers) -> Slot:
        dtype = value.dtype if hasattr(value, "dtype") else jax.typeof(value).dtype
        return self.derived(held_lightly(value), [], np.shape(value), dtype)


class Binding:
    """`template` has slots, `Rows` of slots, and constants."""

    def __init__(self, template: PyTree, slots: Slots) -> None:
        leaves, self.tree = jax.tree.flatten(template)
        self.leaves = [a if isinstance(a, Slot | Rows) else slots.constant(a) for a in leaves]
        self._steps = slots.steps
        self._pick = operator.itemgetter(*(whole(a).place for a in self.leaves))

    def values(self, numbers: Sequence[Numbers]) -> tuple[Numbers, ...]:
        """For each leaf, in the dtype that it came in."""
        pool = list(numbers)
        for function, places in self._steps:
            pool.append(function(*[pool[place] for place in places]) if places else function())
        return self._pick(pool)

    def uncast(self, numbers: Sequence[Numbers]) -> PyTree:
        """With whole arrays in place of `Rows`."""
        return jax.tree.unflatten(self.tree, self.values(numbers))

    def __call__(self, numbers: Sequence[Numbers]) -> PyTree:
        return jax.tree.unflatten(
            self.tree,
            [
                dataclasses.replace(leaf, array=value)
                if type(leaf) is Rows
                else cast(value, leaf.dtype)
                for leaf, value in zip(self.leaves, self.values(numbers), strict=True)
            ],
        )


def cast(leaf: Any, dtype: Any) -> Any:
    if isinstance(leaf, Rows | Slot):
        return dataclasses.replace(leaf, dtype=dtype)
    if isinstance(leaf, Array):
        return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)
    return np.asarray(leaf, dtype)
