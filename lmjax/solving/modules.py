"""Parameters that come with other things, as the weights of a network do."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.named_types import PyTree
from lmjax.inputs.constraint_args import as_list
from lmjax.inputs.keywords import Options
from lmjax.inputs.residual_args import expand_prefix


class Partition:
    """The leaves to solve for, apart from those that stay as they are.

    All numbers are solved for, unless a module holds something that is no float. Then only
    the float arrays of modules are. Of an NNX module, its `Param`s are.
    """

    def __init__(self, params: PyTree) -> None:
        self._params = self.moving = params
        self.is_whole = True
        if (
            "equinox" in sys.modules
            or "flax.nnx" in sys.modules
            or any(map(callable, jax.tree.leaves(params)))
        ):
            self._divide(params)

    def _divide(self, params: PyTree) -> None:
        self._nnx = _nnx_split(params)
        tree = self._nnx[1] if self._nnx else params
        leaves, self._tree = jax.tree.flatten(tree)
        inside = [
            _is_module(node)
            for node in jax.tree.leaves(tree, is_leaf=_is_module)
            for _ in jax.tree.leaves(node)
        ]
        pairs = list(zip(leaves, inside, strict=True))
        has_weights = any(own and _is_float_array(leaf) for leaf, own in pairs)
        is_strict = has_weights and any(own and not _is_float(leaf) for leaf, own in pairs)
        self._stays = [
            callable(leaf)
            or (own and (not _is_float_array(leaf) if is_strict else isinstance(leaf, str)))
            for leaf, own in pairs
        ]
        self._still = [leaf for leaf, stays in zip(leaves, self._stays, strict=True) if stays]
        self.is_whole = not (self._nnx or self._still)
        self.moving = params if self.is_whole else self._without_still(leaves)

    def bind(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function of the moving leaves alone."""
        if self.is_whole:
            return function
        rest = self._nnx and (self._nnx[0], self._nnx[2])
        return functools.partial(
            _call, function, self._tree, tuple(self._stays), rest, tuple(self._still)
        )

    def whole(self, moving: PyTree) -> PyTree:
        return self.bind(_first)(moving)

    def as_updates(self, moving: PyTree) -> PyTree:
        """With None for what stays, as `equinox.apply_updates` takes; for NNX, a state."""
        if self.is_whole:
            return moving
        remaining = iter(moving)
        return jax.tree.unflatten(
            self._tree, [None if stays else next(remaining) for stays in self._stays]
        )

    def prefix(self, prefix: PyTree, argument: str) -> PyTree:
        """From a prefix of the whole parameters to one of the moving leaves."""
        if self.is_whole or prefix is None or np.isscalar(prefix):
            return prefix
        values = expand_prefix(prefix, self._params, argument, "params")
        if self._nnx:
            values = jax.tree.leaves(
                _nnx_split(
                    jax.tree.unflatten(jax.tree.structure(self._params), [_Leaf(v) for v in values])
                )[1]
            )
            values = [leaf.value for leaf in values]
        return self._without_still(values)

    def options(self, options: Options) -> Options:
        if self.is_whole:
            return options
        bounds, method = options.bounds, options.method
        if isinstance(bounds, tuple | list):
            bounds = tuple(self.prefix(side, "bounds") for side in bounds)
        if method and callable(method.jacobian):
            method = dataclasses.replace(method, jacobian=self.bind(method.jacobian))
        rules = [
            dataclasses.replace(c, function=self.bind(c.function))
            for c in as_list(options.constraints)
        ]
        return dataclasses.replace(
            options,
            constraints=rules,
            bounds=bounds,
            fixed=self.prefix(options.fixed, "fixed"),
            method=method,
        )

    def _without_still(self, leaves: list[Any]) -> list[Any]:
        return [leaf for leaf, stays in zip(leaves, self._stays, strict=True) if not stays]


@dataclasses.dataclass
class _Leaf:
    value: Any


def _call(
    function: Any, tree: Any, stays: Any, rest: Any, still: Any, moving: Any, *args: Any
) -> Any:
    sources = {True: iter(still), False: iter(moving)}
    params = jax.tree.unflatten(tree, [next(sources[flag]) for flag in stays])
    if rest:
        # A copy of the state, since the function may change it, as batch normalisation does.
        params = sys.modules["flax.nnx"].merge(rest[0], params, jax.tree.map(lambda a: a, rest[1]))
    return function(params, *args)


def _first(params: PyTree) -> PyTree:
    return params


def _nnx_split(params: PyTree) -> Any:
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
