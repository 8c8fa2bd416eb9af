"""The `args` of a residual function, and tracing the function on them.

The numbers in `args` become inputs of the compiled code, so that new values compile nothing. Any
other leaf, such as a string or a function, is static, and is passed to the function as it is.
`Arguments` keeps the two kinds apart, and puts them together again for each trace.

Other arguments of `solve`, such as the bounds, may give one value for a whole subtree of a pytree.
`expand_prefix` and `subtrees_under` read those.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.inputs import arrays
from lmjax.inputs.slots import cast
from lmjax.problem.chunking import ExampleAxes, one_example
from lmjax.problem.layout import Layout, as_columns
from lmjax.problem.rows import Leaf, Rows, fit_shape, whole
from lmjax.tracing.graph import Graph
from lmjax.tracing.jax_modes import with_keys, without_keys
from lmjax.tracing.numpy_calls import call_traced
from lmjax.tracing.sameness.watch import beside_the_leaves
from lmjax.tracing.trace import Host, Subject, UserFunction, trace_or_host

# The caller's residual function, or its Jacobian. Each is called as `function(params, *args)`.
ResidualFunction = Callable[..., PyTree]

# The roles of the two functions, as messages name them.
RESIDUAL = "the residual"
JACOBIAN = "the Jacobian"

_PYTHON_NUMBERS = (bool, int, float, complex)


class Arguments:
    """`args`, split into the leaves that are numbers and those that are static.

    Attributes:
        tree: the structure of `args`.
        static: each static leaf, with None in the place of each numeric one.
        values: the numeric leaves, in order. Each is a Python number, an array or `Rows`.
        host: how to run a function that cannot be traced. While it is None, such a function raises.
    """

    def __init__(self, args: PyTree) -> None:
        leaves, self.tree = jax.tree.flatten(without_keys(args))
        self.static = tuple(None if _is_numeric(leaf) else leaf for leaf in leaves)
        self.values = [
            leaf if isinstance(leaf, _PYTHON_NUMBERS) else as_numeric(leaf, "args")
            for leaf in leaves
            if _is_numeric(leaf)
        ]
        self.host: Host | None = None

    def data(self, dtype: np.dtype) -> tuple[Leaf, ...]:
        """Return the values as the inputs of a solve in this dtype, and warn if it blurs them."""
        data = tuple(_as_input(value, dtype) for value in self.values)
        for value, leaf in zip(self.values, data, strict=True):
            if _kind_of(leaf) == "f":
                arrays.warn_if_rounding_matters(whole(value), leaf.dtype, "an array in args")
        return data

    def whole(self, data: Sequence[AnyArray]) -> PyTree:
        """Return `args`, with these arrays in the places of its numeric leaves."""
        remaining = iter(data)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.static]
        return with_keys(jax.tree.unflatten(self.tree, leaves))

    def avoid_wrapping(self, function: ResidualFunction, layout: Layout) -> None:
        """Turn the integers that the function multiplies into floats, lest they overflow."""
        originals = self.values
        leaves = [_as_input(value, layout.dtype) for value in originals]
        if not any(_kind_of(leaf) == "i" for leaf in leaves):
            return

        def convert_and_trace(dtypes: list[np.dtype]) -> Graph:
            self.values = [
                original if leaf.dtype == dtype else cast(leaf, dtype)
                for original, leaf, dtype in zip(originals, leaves, dtypes, strict=True)
            ]
            return self.trace(function, layout).graph

        given_dtypes = [leaf.dtype for leaf in leaves]
        chosen_dtypes = arrays.without_products(given_dtypes, layout.dtype, convert_and_trace)
        convert_and_trace(chosen_dtypes)  # the last dtypes to be tried may have been refused

    def example_axes(self, graph: Graph) -> tuple[ExampleAxes, int]:
        """Return the axis of examples of each value, and the number of examples.

        An example is one row of the data, and `chunk_rows` takes a few of them at a time.

        All leaves of the residual must begin with an axis of one length, which is that number. A
        value has an axis of examples if it begins with that length too.

        Args:
            graph: the trace of the function on all the data.
        """
        first_axes = {leaf.shape[:1] for leaf in jax.tree.leaves(graph.output)}
        shapes = [
            () if isinstance(value, _PYTHON_NUMBERS) else fit_shape(value) for value in self.values
        ]
        axes = tuple(0 if shape and first_axes == {shape[:1]} else None for shape in shapes)
        if 0 not in axes:
            raise ValueError(
                "chunk_rows needs the data in args, with one row for each example, and every "
                f"residual to begin with that axis. The residuals begin with {sorted(first_axes)} "
                f"and args have shapes {shapes}."
            )
        (example_count,) = first_axes.pop()
        return axes, example_count

    def trace(
        self,
        function: ResidualFunction,
        layout: Layout,
        jacobian_of: Graph | None = None,
        example_axes: ExampleAxes | None = None,
    ) -> UserFunction:
        """Trace a function on the parameters and the arguments of one fit.

        Args:
            jacobian_of: the trace of the residual, if the function is its Jacobian.
            example_axes: trace it on a single example along these axes. It may not then run on the
                host.
        """
        data = [_as_input(value, layout.dtype) for value in self.values]
        axes = example_axes or [None] * len(data)
        shapes_and_dtypes = tuple(
            (one_example(fit_shape(leaf), axis), leaf.dtype)
            for leaf, axis in zip(data, axes, strict=True)
        )

        signature = (layout, self.tree, shapes_and_dtypes, jacobian_of)
        abstract_data = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in shapes_and_dtypes]
        abstract_arguments = (layout.abstract(), abstract_data)
        subject = self.subject(function, layout, jacobian_of)
        host = None if example_axes else self.host
        return trace_or_host(subject, signature, lambda: abstract_arguments, host)

    def subject(
        self, function: ResidualFunction, layout: Layout, jacobian_of: Graph | None = None
    ) -> Subject:
        """Return the function as it is traced and checked, on the numeric leaves alone."""

        def call(params: PyTree, data: Sequence[AnyArray]) -> PyTree:
            output = call_traced(function, params, *self.whole(data))
            if jacobian_of is None:
                return output
            return as_columns(output, jacobian_of.output, layout)

        # The function also gets the static leaves, and the classes and static fields of the nodes.
        return Subject(
            role=JACOBIAN if jacobian_of else RESIDUAL,
            function=function,
            call=call,
            reads=(*self.static, *beside_the_leaves(self.tree)),
        )


def as_numeric(leaf: Numbers, name: str) -> Leaf:
    """Return a leaf of an argument of `solve` as an array, unless it is `Rows` already."""
    if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
        raise TypeError(f"{name} has masked values, which only lmjax.fit can leave out.")
    return leaf if isinstance(leaf, Rows) else arrays.as_array(leaf, name)


def expand_prefix(prefix: PyTree, tree: PyTree, argument: str, of: str) -> list[PyTree]:
    """Return, for each leaf of `tree`, the value of `prefix` that covers it.

    The arguments are those of `subtrees_under`.
    """
    pairs = subtrees_under(prefix, tree, argument, of)
    return [value for value, subtree in pairs for _ in jax.tree.leaves(subtree)]


def subtrees_under(
    prefix: PyTree, tree: PyTree, argument: str, of: str
) -> list[tuple[PyTree, PyTree]]:
    """Return each value of `prefix`, with the part of `tree` that it covers.

    Args:
        prefix: has the structure of `tree`, but may have one value in place of a whole subtree.
            None counts as a value.
        argument: what a message calls `prefix`.
        of: what a message calls `tree`.
    """
    values, structure = jax.tree.flatten(prefix, is_leaf=lambda node: node is None)
    try:
        subtrees = structure.flatten_up_to(tree)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"{argument} must be a prefix of {of}: one value for a whole subtree, or the same "
            f"keys and lengths. {argument} is {structure} and {of} is {jax.tree.structure(tree)}."
        ) from error
    return list(zip(values, subtrees, strict=True))


def _is_numeric(leaf: object) -> bool:
    """Return whether a leaf is a number or an array. NumPy's strings have a shape too."""
    return isinstance(leaf, _PYTHON_NUMBERS) or (
        hasattr(leaf, "shape") and not isinstance(leaf, str)
    )


def _kind_of(leaf: Leaf) -> str:
    """Return NumPy's letter for the kind of a leaf's dtype, or "" if the dtype is JAX's own."""
    return getattr(leaf.dtype, "kind", "")


def _as_input(value: Numbers, dtype: np.dtype) -> Leaf:
    """Return a value in the dtype that the function gets, in a solve whose real dtype is `dtype`.

    Python's floats and JAX's weak ones take the precision of the solve. Integers take one that
    holds them. Any other array keeps its dtype, as far as JAX's settings allow.
    """
    if isinstance(value, float | complex):
        return np.asarray(value, arrays.like_dtype(np.asarray(value), dtype))
    if isinstance(value, int):
        value = np.asarray(value)

    if _kind_of(value) in ("i", "u"):
        return cast(value, arrays.safe_dtype(value, dtype))
    if isinstance(value, jax.Array):
        return cast(value, dtype) if value.weak_type and value.dtype.kind == "f" else value
    return cast(value, jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True))
