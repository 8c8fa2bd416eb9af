"""Random keys among a function's inputs, which compiled code carries as their plain words."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.linear.base import PyTree


class KeyWords(NamedTuple):
    """For a key that is words already. A subclass for each generator stands for a typed one."""

    words: Any

    def key(self) -> Any:
        return self.words


@functools.cache
def _words_of(impl: str) -> type[KeyWords]:
    class TypedKeyWords(KeyWords):
        def key(self) -> Any:
            return jax.random.wrap_key_data(self.words, impl=impl)

    return TypedKeyWords


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_raw_key(value: Any) -> bool:
    """As `jax.random.PRNGKey` makes them."""
    return getattr(value, "dtype", None) is np.dtype(np.uint32) and value.shape[-1:] == (2,)


def as_words(key: Any) -> KeyWords:
    return _words_of(str(jax.random.key_impl(key)))(jax.random.key_data(key))


def without_keys(tree: PyTree) -> PyTree:
    if not any(map(is_key, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: as_words(leaf) if is_key(leaf) else leaf, tree)


def with_keys(tree: PyTree) -> PyTree:
    def is_words(node: Any) -> bool:
        return isinstance(node, KeyWords)

    if not any(map(is_words, jax.tree.leaves(tree, is_words))):
        return tree
    return jax.tree.map(lambda node: node.key() if is_words(node) else node, tree, is_leaf=is_words)


def with_plain_consts(closed: Any) -> Any:
    """A closed jaxpr that closes over words in place of keys."""
    if not any(map(is_key, closed.consts)):
        return closed
    consts = without_keys(closed.consts)

    def run(*arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, with_keys(consts), *arguments)

    return jax.make_jaxpr(run)(*closed.in_avals)
