"""Stand-ins for the numbers of a call, so that a set-up can be worked out from shapes alone.

A `Slot` has the shape and the dtype of an array, but no values. A set-up that puts slots where
arrays would go has made a template. Its `Binding` then fills in the numbers of any call of that
structure, which is far quicker than setting that call up again.

The values of a call are gathered in one list, the pool, and a slot is an index into it. The call's
own numbers come first. After them come those that the set-up derived, such as a slice of an array,
which are worked out again at each call.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lmjax.core.named_types import DType, Numbers, PyTree, Shape
from lmjax.inputs.arrays import Untyped
from lmjax.problem.rows import Leaf, Rows, whole
from lmjax.tracing.sameness.watch import held_lightly


@dataclass(frozen=True, eq=False)
class Slot:
    """A stand-in for one array. It can be indexed and converted, as the array could.

    Attributes:
        slots: the collection that it belongs to.
        place: the index of its value in the pool.
        shape: that of the value.
        dtype: what the value is converted to when it is bound.
        weak_type: whether it leaves the precision open, as Python's numbers do.
    """

    slots: "Slots"
    place: int
    shape: Shape
    dtype: np.dtype
    weak_type: bool = False

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def astype(self, dtype: np.dtype) -> "Slot":
        return dataclasses.replace(self, dtype=np.dtype(dtype), weak_type=False)

    def __getitem__(self, index: Any) -> "Slot":
        shape = np.broadcast_to(False, self.shape)[index].shape  # of an array that takes no memory
        return self.slots.derived(operator.itemgetter(index), [self], shape, self.dtype)


class _SlotRecipe(NamedTuple):
    """How the value of a derived slot is worked out."""

    function: Callable[..., Numbers]
    sources: list[int]  # the places in the pool of its arguments


class Slots:
    """All the slots of one set-up.

    Attributes:
        given: a slot for each of the call's own numbers.
        recipes: one for each derived slot, in the order of the pool.
    """

    def __init__(self, numbers: Sequence[Numbers]) -> None:
        self.recipes: list[_SlotRecipe] = []
        self._given_count = len(numbers)
        self.given = [self._stand_in(place, number) for place, number in enumerate(numbers)]

    def derived(
        self, function: Callable[..., Numbers], sources: Sequence[Slot], shape: Shape, dtype: DType
    ) -> Slot:
        """Return a new slot of this shape and dtype, for a function of the values of others."""
        place = self._given_count + len(self.recipes)
        self.recipes.append(_SlotRecipe(function, [source.place for source in sources]))
        return Slot(self, place, shape=shape, dtype=dtype)

    def constant(self, value: Numbers) -> Slot:
        """Return a new slot whose value is the same at every call."""
        dtype = value.dtype if hasattr(value, "dtype") else jax.typeof(value).dtype
        # `held_lightly` gives a getter, which does not keep alive a value that keys a cache.
        return self.derived(held_lightly(value), sources=[], shape=np.shape(value), dtype=dtype)

    def _stand_in(self, place: int, number: Numbers) -> Slot:
        """Return the slot for one of the call's own numbers."""
        if not hasattr(number, "dtype"):  # one of Python's
            return Slot(self, place, shape=(), dtype=np.dtype(type(number)), weak_type=True)

        slot = Slot(self, place, shape=tuple(number.shape), dtype=number.dtype)
        if type(number) is Untyped:  # an array of Python's numbers, which is bound as a plain one
            slot = self.derived(np.asarray, [slot], slot.shape, slot.dtype)
        return dataclasses.replace(slot, weak_type=getattr(number, "weak_type", False))


class Binding:
    """Fills in a template with the numbers of a call.

    The template is a pytree whose leaves are slots, `Rows` of slots, and constants.

    Attributes:
        tree: the structure of the template.
        leaves: its leaves, with a slot in place of each constant.
    """

    def __init__(self, template: PyTree, slots: Slots) -> None:
        leaves, self.tree = jax.tree.flatten(template)
        self.leaves = [
            leaf if isinstance(leaf, Slot | Rows) else slots.constant(leaf) for leaf in leaves
        ]
        self._recipes = slots.recipes
        self._pick_from_pool = operator.itemgetter(*(whole(leaf).place for leaf in self.leaves))

    def __call__(self, numbers: Sequence[Numbers]) -> PyTree:
        """Return the template with these numbers in it, each in the dtype of its slot."""
        leaves = []
        for leaf, value in zip(self.leaves, self.values(numbers), strict=True):
            if type(leaf) is Rows:  # it converts its rows as they are read
                leaves.append(dataclasses.replace(leaf, array=value))
            else:
                leaves.append(cast(value, leaf.dtype))
        return jax.tree.unflatten(self.tree, leaves)

    def values(self, numbers: Sequence[Numbers]) -> tuple[Numbers, ...]:
        """Return the value of each leaf, in the dtype that it came in."""
        pool = list(numbers)
        for recipe in self._recipes:
            if recipe.sources:
                pool.append(recipe.function(*[pool[place] for place in recipe.sources]))
            else:  # a constant, for which no list need be built
                pool.append(recipe.function())
        return self._pick_from_pool(pool)

    def uncast(self, numbers: Sequence[Numbers]) -> PyTree:
        """Return the template with the values as they came, and whole arrays in place of `Rows`."""
        return jax.tree.unflatten(self.tree, self.values(numbers))


def cast(leaf: Numbers, dtype: DType) -> Leaf:
    """Return a leaf in this dtype, and not weakly typed if it is JAX's.

    A `Slot` or `Rows` only notes the dtype, and is converted when it is bound or read.
    """
    if isinstance(leaf, Rows | Slot):
        return dataclasses.replace(leaf, dtype=dtype)
    if isinstance(leaf, Array):
        return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)
    return np.asarray(leaf, dtype)
