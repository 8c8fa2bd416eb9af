"""Values given for whole subtrees of a pytree."""

from typing import Any

import jax

from lmjax.linear.base import PyTree


def expand_prefix(prefix: PyTree, tree: PyTree, argument: str, of: str) -> list[Any]:
    """The value of `prefix` that covers each leaf of `tree`. None counts as a value."""
    pairs = subtrees_under(prefix, tree, argument, of)
    return [value for value, subtree in pairs for _ in jax.tree.leaves(subtree)]


def subtrees_under(
    prefix: PyTree, tree: PyTree, argument: str, of: str
) -> list[tuple[Any, PyTree]]:
    """Each value of `prefix`, with the part of `tree` that it covers."""
    values, structure = jax.tree.flatten(prefix, is_leaf=lambda node: node is None)
    try:
        subtrees = structure.flatten_up_to(tree)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"{argument} must be a prefix of {of}: one value for a whole subtree, or the same "
            f"keys and lengths. {argument} is {structure} and {of} is {jax.tree.structure(tree)}."
        ) from error
    return list(zip(values, subtrees, strict=True))
