"""Stating a sparse problem: arrays of variables, and groups of residuals that pick from them.

These are the classes that a caller fills in. They are pytrees, whose leaves are the values and the
data. Their index arrays set the sparsity, and so are static. Pickles name this module.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from lmjax.core.manifolds import Manifold as Manifold
from lmjax.core.named_types import DType, Numbers, PyTree
from lmjax.inputs import arrays

_STATIC = {"static": True}


# `Manifold` is defined in `core`, but pickles know it by this module.
Manifold.__module__ = __name__


class Integers:
    """A constant integer array that is compared by its contents, so it can key a cache."""

    def __init__(self, values: Numbers, name: str) -> None:
        if arrays.is_traced(values):
            raise TypeError(f"{name} sets the sparsity, so it must be concrete, not traced.")
        array = np.asarray(values)
        if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
            raise ValueError(f"{name} must be a 1-D integer array, not {array.dtype}{array.shape}.")
        self.array = array.astype(np.int64)
        self.array.flags.writeable = False
        self._digest = hashlib.sha1(self.array.data, usedforsecurity=False).digest()

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype, copy=copy)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Integers) and self._digest == other._digest

    def __repr__(self) -> str:
        return repr(self.array)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Variables:
    """Variables of one kind.

    Attributes:
        values: an array with a row for each variable, or a batched jaxlie group such as `SE3`.
        fixed: true for each variable that keeps its value. For a plain array it may also
            have the shape of `values`.
        manifold: how to step. None means addition, or the group's own for jaxlie.
        labels: an integer for each variable, such as a file's ids. The solver ignores them.
        bounds: (lower, upper), each None or an array that broadcasts to `values`.
    """

    values: Numbers
    fixed: Numbers = None
    manifold: Manifold | None = field(default=None, metadata=_STATIC)
    labels: Any = field(default=None, metadata=_STATIC)
    bounds: tuple[Numbers, Numbers] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.labels, Integers | None):
            object.__setattr__(self, "labels", Integers(self.labels, "labels"))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Residuals:
    """A group of residuals with one function.

    Block k of the group is `function(*picked variables, *rows k of data, *shared)`.

    Attributes:
        function: gives one block of residuals, in `jax.numpy`.
        variables: a pair (name, index array) for each variable that it takes.
        data: arrays with a row for each block.
        shared: arrays that every block sees whole.
        loss: a robust loss on the norm of each block, as for `lmjax.solve`.
        within: (lower, upper) makes the group a constraint, which adds no cost. Each is None or
            broadcasts to [blocks, values of a block]. Equal limits make an equality.
    """

    function: Callable[..., PyTree] = field(metadata=_STATIC)
    variables: Sequence[tuple[str, Any]] = field(metadata=_STATIC)
    data: tuple[PyTree, ...] = ()
    shared: tuple[PyTree, ...] = ()
    loss: Any = field(default=None, metadata=_STATIC)
    within: tuple[Numbers, Numbers] | None = None

    def __post_init__(self) -> None:
        pairs = self.variables.items() if isinstance(self.variables, Mapping) else self.variables
        picks = []
        for name, index in pairs:
            if not isinstance(index, Integers):
                index = Integers(index, f"The index into {name!r}")
            picks.append((name, index))
        object.__setattr__(self, "variables", tuple(picks))

    @property
    def _block_count(self) -> int:
        _, index = self.variables[0]
        return len(index.array)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Problem:
    """A sparse problem. It is a pytree of the values and the data, with static index arrays.

    Args:
        variables: by name, each a `Variables` or a plain array.
        residuals: groups of `Residuals`.
    """

    variables: Mapping[str, Any]
    residuals: Sequence[Residuals]

    def __post_init__(self) -> None:
        wrapped = {
            name: entry if isinstance(entry, Variables) else Variables(entry)
            for name, entry in self.variables.items()
        }
        object.__setattr__(self, "variables", wrapped)
        groups = [self.residuals] if isinstance(self.residuals, Residuals) else self.residuals
        object.__setattr__(self, "residuals", tuple(groups))

    @property
    def params(self) -> dict[str, PyTree]:
        """The values of the variables, by name."""
        return {name: entry.values for name, entry in self.variables.items()}

    def with_params(self, params: Mapping[str, PyTree]) -> "Problem":
        """Return the same problem with other values.

        Args:
            params: the new values by name, such as a solution's. Any that are left out stay.
        """
        changed = {
            name: dataclasses.replace(self.variables[name], values=values)
            for name, values in params.items()
        }
        return Problem({**self.variables, **changed}, self.residuals)

    def __repr__(self) -> str:
        shapes = {
            name: np.shape(jax.tree.leaves(values)[0]) for name, values in self.params.items()
        }
        counts = [group._block_count for group in self.residuals]
        return f"Problem(variables={shapes}, residual blocks={counts})"
