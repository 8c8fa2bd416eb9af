"""Stating a sparse problem: arrays of variables, and groups of residuals that pick from them."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from lmjax.core.manifolds import Manifold as Manifold
from lmjax.core.named_types import PyTree
from lmjax.inputs import arrays

_STATIC = {"static": True}


Manifold.__module__ = __name__  # the name in pickles


class Integers:
    """A constant integer array that is compared by its contents, so it can key a cache."""

    def __init__(self, values: Any, name: str) -> None:
        if arrays.is_traced(values):
            raise TypeError(f"{name} sets the sparsity, so it must be concrete, not traced.")
        array = np.asarray(values)
        if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
            raise ValueError(f"{name} must be a 1-D integer array, not {array.dtype}{array.shape}.")
        self.array = array.astype(np.int64)
        self.array.flags.writeable = False
        self._digest = hashlib.sha1(self.array.data, usedforsecurity=False).digest()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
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
        values: an array with one row a variable, or a batched jaxlie group such as `SE3`.
        fixed: true for each variable that keeps its value. For a plain array it may also
            have the shape of `values`.
        manifold: how to step. None means addition, or the group's own for jaxlie.
        labels: an integer for each variable, such as a file's ids. The solver ignores them.
        bounds: (lower, upper), each None or an array that broadcasts to `values`.
    """

    values: Any
    fixed: Any = None
    manifold: Manifold | None = field(default=None, metadata=_STATIC)
    labels: Any = field(default=None, metadata=_STATIC)
    bounds: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.labels, Integers | None):
            object.__setattr__(self, "labels", Integers(self.labels, "labels"))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Residuals:
    """Residual k is `function(*picked variables, *rows k of data, *shared)`.

    Attributes:
        function: gives one block of residuals, in `jax.numpy`.
        variables: a pair (name, index array) for each variable that it takes.
        data: arrays with one row a block.
        shared: arrays that every block sees whole.
        loss: a robust loss on the norm of each block, as for `lmjax.solve`.
        within: (lower, upper) makes the group a constraint, which adds no cost. Each is None or
            broadcasts to [blocks, values of a block]. Equal limits make an equality.
    """

    function: Callable[..., PyTree] = field(metadata=_STATIC)
    variables: Sequence[tuple[str, Any]] = field(metadata=_STATIC)
    data: tuple[Any, ...] = ()
    shared: tuple[Any, ...] = ()
    loss: Any = field(default=None, metadata=_STATIC)
    within: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        pairs = self.variables.items() if isinstance(self.variables, Mapping) else self.variables
        picks = tuple(
            (name, i if isinstance(i, Integers) else Integers(i, f"The index into {name!r}"))
            for name, i in pairs
        )
        object.__setattr__(self, "variables", picks)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Problem:
    """A pytree of the values and the data. Its index arrays are static.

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
    def params(self) -> dict[str, Any]:
        return {name: entry.values for name, entry in self.variables.items()}

    def with_params(self, params: Mapping[str, Any]) -> "Problem":
        """The same problem with other values.

        Args:
            params: by name, such as a solution's.
        """
        changed = {n: dataclasses.replace(self.variables[n], values=v) for n, v in params.items()}
        return Problem({**self.variables, **changed}, self.residuals)

    def __repr__(self) -> str:
        shapes = {name: np.shape(jax.tree.leaves(v)[0]) for name, v in self.params.items()}
        counts = [len(group.variables[0][1].array) for group in self.residuals]
        return f"Problem(variables={shapes}, residual blocks={counts})"
