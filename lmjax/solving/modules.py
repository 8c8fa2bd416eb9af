"""Parameters that come with other things, as the weights of a network do.

An Equinox module is a pytree whose leaves may be activation functions, text and integers, beside
its weights. A Flax NNX module has other state beside its `Param`s. A `Partition` separates the
leaves that move from those that stay, so that the solver sees plain arrays, and wraps the caller's
functions, so that they see the whole module.

Neither library is imported: whoever has a module has done that.
"""

import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.inputs.constraint_args import as_list
from lmjax.inputs.keywords import Options
from lmjax.inputs.residual_args import expand_prefix


class Partition:
    """The leaves to solve for, apart from those that stay as they are.

    All numbers are solved for, unless a module holds something that is no float. Then only
    the float arrays of modules are. Of an NNX module, its `Param`s are.

    Attributes:
        is_whole: whether every leaf moves. The methods then change nothing.
        moving: the parameters if so, and otherwise a list of the leaves that move.
    """

    def __init__(self, params: PyTree) -> None:
        self._params = params
        self.moving = params
        self.is_whole = True
        may_have_modules = "equinox" in sys.modules or "flax.nnx" in sys.modules
        if may_have_modules or any(map(callable, jax.tree.leaves(params))):
            self._divide(params)

    def _divide(self, params: PyTree) -> None:
        """Decide which leaves stay, and keep what it takes to put them back."""
        self._nnx_rest = None
        tree = params
        nnx_parts = _nnx_split(params)
        if nnx_parts:
            graph, tree, other_state = nnx_parts
            self._nnx_rest = (graph, other_state)

        leaves, self._tree = jax.tree.flatten(tree)
        self._stays = _which_stay(tree, leaves)
        self._still = [leaf for leaf, stays in zip(leaves, self._stays, strict=True) if stays]
        self.is_whole = not (nnx_parts or self._still)
        if not self.is_whole:
            self.moving = self._without_still(leaves)

    def bind(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Turn a function of the whole parameters into one of the moving leaves."""
        if self.is_whole:
            return function
        return functools.partial(
            _call_with_whole,
            function,
            self._tree,
            tuple(self._stays),
            self._nnx_rest,
            tuple(self._still),
        )

    def whole(self, moving: PyTree) -> PyTree:
        """Return the whole parameters, with these values for the moving leaves."""
        return self.bind(_identity)(moving)

    def as_updates(self, moving: PyTree) -> PyTree:
        """Return steps of the moving leaves in the form that the module's library applies.

        That has None for what stays, as `equinox.apply_updates` takes. For NNX it is a state.
        """
        if self.is_whole:
            return moving
        remaining = iter(moving)
        leaves = [None if stays else next(remaining) for stays in self._stays]
        return jax.tree.unflatten(self._tree, leaves)

    def prefix(self, prefix: PyTree, argument: str) -> PyTree:
        """Turn bounds or flags for the whole parameters into those for the moving leaves."""
        if self.is_whole or prefix is None or np.isscalar(prefix):
            return prefix
        values = expand_prefix(prefix, self._params, argument, "params")
        if self._nnx_rest:
            # Put the values in a module, and let NNX pick those that belong to its `Param`s.
            module = jax.tree.unflatten(jax.tree.structure(self._params), map(_Opaque, values))
            _, of_params, _ = _nnx_split(module)
            values = [leaf.value for leaf in jax.tree.leaves(of_params)]
        return self._without_still(values)

    def options(self, options: Options) -> Options:
        """Restate the bounds, flags and functions among the options for the moving leaves."""
        if self.is_whole:
            return options
        bounds = options.bounds
        if isinstance(bounds, tuple | list):
            bounds = tuple(self.prefix(side, "bounds") for side in bounds)
        method = options.method
        if method and callable(method.jacobian):
            method = dataclasses.replace(method, jacobian=self.bind(method.jacobian))
        constraints = [
            dataclasses.replace(constraint, function=self.bind(constraint.function))
            for constraint in as_list(options.constraints)
        ]
        return dataclasses.replace(
            options,
            constraints=constraints,
            bounds=bounds,
            fixed=self.prefix(options.fixed, "fixed"),
            method=method,
        )

    def _without_still(self, leaves: list[Any]) -> list[Any]:
        return [leaf for leaf, stays in zip(leaves, self._stays, strict=True) if not stays]


@dataclasses.dataclass
class _Opaque:
    """A value that stays one leaf of a pytree, even if it is None."""

    value: Numbers


def _which_stay(tree: PyTree, leaves: list[Any]) -> list[bool]:
    """Say for each leaf of the tree whether it is left out of the solve.

    A function always is, and so is text in a module. A module with float arrays and anything that
    is no float is taken for a network. Its plain floats are then settings, such as a rate of
    dropout, and only its float arrays are solved for.
    """
    is_in_a_module = []
    for node in jax.tree.leaves(tree, is_leaf=_is_module):
        is_in_a_module += [_is_module(node)] * len(jax.tree.leaves(node))
    of_modules = list(itertools.compress(leaves, is_in_a_module))
    is_network = any(map(_is_float_array, of_modules)) and not all(map(_is_float, of_modules))

    def stays(leaf: Any, is_inside: bool) -> bool:
        if callable(leaf):
            return True
        if not is_inside:
            return False
        return not _is_float_array(leaf) if is_network else isinstance(leaf, str)

    return list(map(stays, leaves, is_in_a_module))


def _call_with_whole(
    function: Callable[..., PyTree],
    tree: PyTreeDef,
    stays: tuple[bool, ...],
    nnx_rest: tuple[Any, PyTree] | None,
    still: tuple[Any, ...],
    moving: list[AnyArray],
    *args: Any,
) -> PyTree:
    """Put the parameters together again, and call the function on them."""
    still_leaves = iter(still)
    moving_leaves = iter(moving)
    leaves = [next(still_leaves if is_still else moving_leaves) for is_still in stays]
    params = jax.tree.unflatten(tree, leaves)
    if nnx_rest:
        graph, other_state = nnx_rest
        # A copy of the state, since the function may change it, as batch normalisation does.
        copy = jax.tree.map(_identity, other_state)
        params = sys.modules["flax.nnx"].merge(graph, params, copy)
    return function(params, *args)


def _identity(value: PyTree) -> PyTree:
    return value


def _nnx_split(params: PyTree) -> Any:
    """Return an NNX module's graph, `Param`s and other state; or None for any other parameters."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return None
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, nnx.Module))
    if not any(isinstance(node, nnx.Module) for node in nodes):
        return None
    if not isinstance(params, nnx.Module):
        raise TypeError(
            "An NNX module must be the whole of params. Put the rest in it as nnx.Param."
        )
    return nnx.split(params, nnx.Param, ...)


def _is_module(node: Any) -> bool:
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(node, equinox.Module)


def _is_float_array(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_float(leaf: Any) -> bool:
    return _is_float_array(leaf) or isinstance(leaf, float)
