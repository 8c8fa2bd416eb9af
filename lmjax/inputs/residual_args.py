"""The `args` of a residual function, and tracing the function on them.

Values given for whole subtrees of a pytree.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from lmjax.core.named_types import PyTree
from lmjax.inputs import arrays
from lmjax.inputs.arrays import safe_dtype, without_products
from lmjax.inputs.slots import cast
from lmjax.problem.chunking import one_example
from lmjax.problem.layout import Layout, as_columns
from lmjax.problem.rows import Rows, fit_shape
from lmjax.tracing.graph import Graph
from lmjax.tracing.jax_modes import with_keys, without_keys
from lmjax.tracing.numpy_calls import call_traced
from lmjax.tracing.sameness.watch import beside_the_leaves
from lmjax.tracing.trace import Host, Subject, UserFunction, trace_or_host

_NUMBERS = (bool, int, float, complex)
RESIDUAL, JACOBIAN = "the residual", "the Jacobian"


class Arguments:
    """`args`, split into arrays and the leaves that are static, such as strings."""

    def __init__(self, args: PyTree) -> None:
        self.host: Host | None = None
        leaves, self.tree = jax.tree.flatten(without_keys(args))
        self.static = tuple(None if _is_numeric(leaf) else leaf for leaf in leaves)
        self.values = [
            leaf if isinstance(leaf, _NUMBERS) else as_numeric(leaf, "args")
            for leaf in leaves
            if _is_numeric(leaf)
        ]

    def data(self, dtype: np.dtype) -> tuple[Any, ...]:
        data = tuple(_canonical(value, dtype) for value in self.values)
        for value, leaf in zip(self.values, data, strict=True):
            if getattr(leaf.dtype, "kind", "") == "f":
                source = value.array if isinstance(value, Rows) else value
                arrays.warn_if_rounding_matters(source, leaf.dtype, "an array in args")
        return data

    def whole(self, data: Sequence[Any]) -> PyTree:
        """`args`, with these arrays in it."""
        remaining = iter(data)
        leaves = [next(remaining) if a is None else a for a in self.static]
        return with_keys(jax.tree.unflatten(self.tree, leaves))

    def avoid_wrapping(self, function: Any, layout: Layout) -> None:
        """Integers that the function multiplies become floats."""
        given = [_canonical(value, layout.dtype) for value in self.values]

        def trace_with(dtypes: list[np.dtype]) -> Graph:
            self.values = [
                value if leaf.dtype == dtype else cast(leaf, dtype)
                for value, leaf, dtype in zip(original, given, dtypes, strict=True)
            ]
            return self.trace(function, layout).graph

        if any(getattr(leaf.dtype, "kind", "") == "i" for leaf in given):
            original = self.values
            trace_with(without_products([leaf.dtype for leaf in given], layout.dtype, trace_with))

    def example_axes(self, whole: Graph) -> tuple[tuple[int | None, ...], int]:
        """Which arrays hold a row for each example, and the number of examples."""
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(whole.output)}
        shapes = [() if isinstance(v, _NUMBERS) else fit_shape(v) for v in self.values]
        axes = tuple(0 if shape and {shape[:1]} == lengths else None for shape in shapes)
        if 0 not in axes:
            raise ValueError(
                "chunk_rows needs the data in args, with one row for each example, and every "
                f"residual to begin with that axis. The residuals begin with {sorted(lengths)} "
                f"and args have shapes {shapes}."
            )
        return axes, lengths.pop()[0]

    def trace(
        self,
        function: Any,
        layout: Layout,
        jacobian_of: Graph | None = None,
        example_axes: tuple[int | None, ...] | None = None,
    ) -> UserFunction:
        data = [_canonical(value, layout.dtype) for value in self.values]
        avals = tuple(
            (one_example(fit_shape(leaf), axis), leaf.dtype)
            for leaf, axis in zip(data, example_axes or [None] * len(data), strict=True)
        )

        signature: Hashable = (layout, self.tree, avals, jacobian_of)
        shapes = layout.abstract(), [jax.ShapeDtypeStruct(*aval) for aval in avals]
        subject = self.subject(function, layout, jacobian_of)
        return trace_or_host(
            subject, signature, lambda: shapes, None if example_axes else self.host
        )

    def subject(self, function: Any, layout: Layout, jacobian_of: Graph | None = None) -> Subject:
        def call(params: PyTree, data: Sequence[Any]) -> PyTree:
            output = call_traced(function, params, *self.whole(data))
            return output if jacobian_of is None else as_columns(output, jacobian_of.output, layout)

        reads = *self.static, *beside_the_leaves(self.tree)
        return Subject(JACOBIAN if jacobian_of else RESIDUAL, function, call, reads)


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, _NUMBERS) or (hasattr(leaf, "shape") and not isinstance(leaf, str))


def as_numeric(leaf: Any, name: str) -> Any:
    if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
        raise TypeError(f"{name} has masked values, which only lmjax.fit can leave out.")
    return leaf if isinstance(leaf, Rows) else arrays.as_array(leaf, name)


def _canonical(value: Any, dtype: np.dtype) -> Any:
    if isinstance(value, float | complex):
        return np.asarray(value, arrays.like_dtype(np.asarray(value), dtype))
    value = np.asarray(value) if isinstance(value, int) else value
    if getattr(value.dtype, "kind", "") in ("i", "u"):
        return cast(value, safe_dtype(value, dtype))
    if isinstance(value, jax.Array):
        return cast(value, dtype) if value.weak_type and value.dtype.kind == "f" else value
    return cast(value, jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True))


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
