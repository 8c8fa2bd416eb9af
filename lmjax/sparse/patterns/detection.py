"""Finding the pattern of a Jacobian from a trace, and colouring it.

`pattern_of` reads which parameters each residual can depend on. It follows every array of the trace
as a sparse boolean matrix, with a row for each of the array's elements and a column for each
parameter. A rule for each primitive gives the matrix of its result from those of its operands. An
operation that has no rule mixes all that its operands depend on, which is never too little.

`coloured` then gives the same *colour* to columns that share no row. One forward pass along all the
columns of a colour gives each of their entries, so the Jacobian takes as many passes as colours.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from scipy import sparse

from lmjax.core.named_types import AnyArray, PyTree
from lmjax.tracing.graph import Graph, bind, operand_shapes
from lmjax.tracing.jaxprs import has_own_derivative, walk
from lmjax.tracing.pointwise import ELEMENTWISE

Matrix: TypeAlias = sparse.csr_array
# JAX's own types for these do not say that an operand has a shape.
Equation: TypeAlias = Any  # of a jaxpr
Atom: TypeAlias = Any  # an operand or a result of one

# Dense rows are left out of the colouring only if there are at most this many.
_MAX_DENSE_ROWS = 32
# A row is dense if it has over this many times the entries of the median row. It is dense too if it
# has over this many entries, and more than there may be colours.
_DENSE_ROW = 32


class Dependence(NamedTuple):
    """What is known of one array of the trace. With neither field, it is data that may change."""

    depends: Matrix | None = None  # [elements, parameters], if it depends on any
    known: Callable[[], AnyArray] | None = None  # works its value out, if it is wanted as an index


class _TooDense(Exception):
    """Some array depends on so much that no pattern would be worth having."""


def pattern_of(graph: Graph, inputs: Sequence[Dependence], size: int, most: int) -> Matrix | None:
    """Return the pattern of the Jacobian of the flat residual, by `size` parameters.

    It is None if some array on the way would have more than `most` entries.
    """
    reader = _DependenceReader(size, most)
    try:
        with jax.ensure_compile_time_eval():
            results = reader.read(graph.jaxpr, inputs)
    except _TooDense:
        return None
    blocks = []
    for value, atom in zip(results, graph.jaxpr.outvars, strict=True):
        parts = 2 if atom.aval.dtype.kind == "c" else 1  # a complex residual counts as two
        blocks.append(reader.rows(value, atom)[np.repeat(np.arange(atom.aval.size), parts)])
    return sparse.vstack(blocks, "csr")


def constant(value: AnyArray) -> Dependence:
    return Dependence(known=lambda: value)


def pushed(
    function: Callable[..., PyTree],
    primals: Sequence[Array],
    tangents: Sequence[Array],
    by_reverse: bool,
) -> PyTree:
    """Return the function's derivative along the tangents.

    One that has only a reverse rule has that too, since the pull-back of its pull-back is J.
    """
    if not by_reverse:
        _, slope = jax.jvp(function, tuple(primals), tuple(tangents))
        return slope
    results, pull_back = jax.vjp(function, *primals)
    _, push_forward = jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, results))
    (slope,) = push_forward(tuple(tangents))
    return slope


class _DependenceReader:
    """The rules. Each returns a matrix for each result, or None to leave the work to `dense`."""

    def __init__(self, size: int, most: int, is_in_a_rule: bool = False) -> None:
        self.size = size  # the number of parameters
        self.most = most  # entries of any one matrix
        self.is_in_a_rule = is_in_a_rule  # of a custom derivative

    def read(self, jaxpr: Jaxpr | ClosedJaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
        """Follow the inputs through a jaxpr, and return what is known of its results."""
        if self.is_in_a_rule:  # there, a function that meets a tangent is a plain linear one
            return walk(jaxpr, inputs, constant, self.apply)
        return walk(jaxpr, inputs, constant, self.apply, has_own_derivative)

    def apply(self, equation: Equation, operands: list[Dependence]) -> list[Dependence]:
        """Follow the operands through one equation. An integer has no slope, and so no matrix."""
        if all(value.depends is None for value in operands):
            return _without_parameters(equation, operands)
        are_floats = [_is_float(result) for result in equation.outvars]
        if not any(are_floats):
            return [Dependence()] * len(are_floats)

        name = equation.primitive.name
        fallback = _DependenceReader.elementwise if name in ELEMENTWISE else _DependenceReader.dense
        rule = _RULES.get(name, fallback)
        matrices = rule(self, equation, operands) or self.dense(equation, operands)
        results = [
            Dependence(matrix if is_float else None)
            for matrix, is_float in zip(matrices, are_floats, strict=True)
        ]
        if name == "sort":  # known keys come out known
            count = equation.params["num_keys"]
            if all(key.known for key in operands[:count]):
                results[:count] = _without_parameters(equation, operands[:count])[:count]
        return results

    def rows(self, value: Dependence, atom: Atom) -> Matrix:
        """Return an array's matrix, which is empty if it depends on nothing."""
        if value.depends is None:
            return Matrix((atom.aval.size, self.size), dtype=bool)
        return value.depends

    def taken(self, matrix: Matrix, places: np.ndarray) -> Matrix:
        """Return these rows of a matrix, or give up if they would have too many entries."""
        if np.diff(matrix.indptr)[places.ravel()].sum() > self.most:
            raise _TooDense
        return matrix[places.ravel()]

    def elementwise(self, equation: Equation, operands: list[Dependence]) -> list[Matrix]:
        """Each element depends on all that the same element of any operand does."""
        shape = equation.outvars[0].aval.shape
        terms = []
        for value, atom in zip(operands, equation.invars, strict=True):
            if value.depends is None:
                continue
            if atom.aval.shape == shape:
                terms.append(value.depends)
            else:
                sources = np.broadcast_to(_numbers(atom.aval.shape), shape)
                terms.append(self.taken(value.depends, sources))
        return [_union(terms)]

    def dense(self, equation: Equation, operands: list[Dependence]) -> list[Matrix]:
        """Each element of each result depends on all that any element of any operand does."""
        matrices = [value.depends for value in operands if value.depends is not None]
        stacked = sparse.vstack(matrices, "csr")
        everything = _merged(stacked, np.zeros(stacked.shape[0], int), 1)
        return [self.taken(everything, np.zeros(atom.aval.size, int)) for atom in equation.outvars]

    def moved(self, equation: Equation, operands: list[Dependence]) -> list[Matrix] | None:
        """Follow an operation that only moves elements, by running it on their numbers.

        The elements of all the operands are numbered from 1. Zero stands for a fill value.
        """
        blocks = [Matrix((1, self.size), dtype=bool)]
        arguments = []
        for value, atom in zip(operands, equation.invars, strict=True):
            if _is_float(atom):
                first_number = sum(block.shape[0] for block in blocks)
                arguments.append(first_number + _numbers(atom.aval.shape))
                blocks.append(self.rows(value, atom))
            elif value.known is None:  # an index that may change
                return None
            else:
                arguments.append(value.known())

        params = equation.params
        if "fill_value" in params:
            params = params | {"fill_value": 0}
        by_numpy = _IN_NUMPY.get(equation.primitive.name)
        sources = [by_numpy(params, *arguments)] if by_numpy else bind(equation, params, *arguments)
        stacked = sparse.vstack(blocks, "csr")
        return [self.taken(stacked, np.asarray(of_result)) for of_result in sources]

    def sorted(self, equation: Equation, operands: list[Dependence]) -> list[Matrix] | None:
        """Follow a sort by keys that are known, as the knots of a periodic table are."""
        count = equation.params["num_keys"]
        if any(key.known is None for key in operands[:count]):
            return None
        keys = [key.known() for key in operands[:count]]  # type: ignore[misc]
        *_, order = bind(equation, equation.params, *keys, _numbers(np.shape(keys[0])))
        matrices = map(self.rows, operands, equation.invars)
        return [self.taken(matrix, np.asarray(order)) for matrix in matrices]

    def reduced(self, equation: Equation, operands: list[Dependence]) -> list[Matrix]:
        """A sum, or its like, depends on all that its terms do."""
        (atom,) = equation.invars
        return [
            _merged_over(self.rows(operands[0], atom), atom.aval.shape, equation.params["axes"])
        ]

    def cumulative(self, equation: Equation, operands: list[Dependence]) -> list[Matrix]:
        """Each element of a running sum is taken to depend on its whole line."""
        (atom,) = equation.invars
        axes = [equation.params["axis"]]
        lines = _merged_over(self.rows(operands[0], atom), atom.aval.shape, axes)
        return [self.taken(lines, _owners(atom.aval.shape, axes))]

    def product(self, equation: Equation, operands: list[Dependence]) -> list[Matrix]:
        """An element of a matrix product depends on a row of one operand and a column of the other.

        The result's axes are the batch axes, and then the free axes of each operand in turn.
        """
        summed_axes, batch_axes = equation.params["dimension_numbers"]
        result_shape = equation.outvars[0].aval.shape
        first_free = len(batch_axes[0])
        terms = []
        sides = zip(operands, equation.invars, summed_axes, batch_axes, strict=True)
        for value, atom, summed, batch in sides:
            shape = atom.aval.shape
            free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
            if value.depends is not None:
                kept = sorted([*batch, *free])
                lines = _numbers([shape[axis] for axis in kept])
                lines = lines.transpose([kept.index(axis) for axis in (*batch, *free)])
                axes_in_result = [*range(len(batch)), *range(first_free, first_free + len(free))]
                sources = _broadcast(lines, result_shape, axes_in_result)
                terms.append(self.taken(_merged_over(value.depends, shape, summed), sources))
            first_free += len(free)
        return [_union(terms)]

    def scattered(self, equation: Equation, operands: list[Dependence]) -> list[Matrix] | None:
        """An element depends on the updates that land on it, and may keep what it had too."""
        target, indices, updates = operands
        target_atom, _, updates_atom = equation.invars
        if indices.known is None:
            return None
        places = indices.known()

        def add(values: AnyArray) -> Array:
            zeros = jnp.zeros(target_atom.aval.shape)
            numbers = equation.params["dimension_numbers"]
            return lax.scatter_add(zeros, places, values, numbers, mode=equation.params["mode"])

        # The pull-back of the elements' numbers, from 1, tells where each update lands. One that is
        # dropped gets zero.
        with jax.enable_x64(True):
            _, pull_back = jax.vjp(add, np.zeros(updates_atom.aval.shape))
            (landings,) = pull_back(1.0 + _numbers(target_atom.aval.shape))
            landings = np.asarray(landings).astype(int).ravel()
        landed = _merged(self.rows(updates, updates_atom), landings, target_atom.aval.size + 1)
        return [self.rows(target, target_atom) + landed[1:]]

    def sparse_product(self, equation: Equation, operands: list[Dependence]) -> list[Matrix] | None:
        """Follow the product of a plain BCOO matrix, with known indices, and a vector or matrix."""
        entries, indices, dense = operands
        entries_atom, indices_atom, dense_atom = equation.invars
        is_matmul = equation.params["dimension_numbers"] == (((1,), (0,)), ((), ()))
        is_plain = indices_atom.aval.shape[1:] == (2,) and entries_atom.aval.ndim == 1
        if not (is_matmul and is_plain and indices.known):
            return None

        rows, columns = np.asarray(indices.known()).T
        result = equation.outvars[0].aval
        # Entries beyond the edges are padding.
        real = np.flatnonzero((rows < result.shape[0]) & (columns < dense_atom.aval.shape[0]))
        read = _numbers(dense_atom.aval.shape)[columns[real]]
        written = _numbers(result.shape)[rows[real]]
        terms = self.taken(self.rows(dense, dense_atom), read)
        terms += self.taken(self.rows(entries, entries_atom), _broadcast(real, read.shape, [0]))
        return [_merged(terms, written.ravel(), result.size)]

    def convolved(self, equation: Equation, operands: list[Dependence]) -> list[Matrix] | None:
        """Follow a convolution by a constant window. A channel may read all those of the signal."""
        signal, window = operands
        params = equation.params
        if window.depends is not None or params["batch_group_count"] != 1:
            return None
        signal_shape, window_shape = (atom.aval.shape for atom in equation.invars)
        result = equation.outvars[0].aval
        # Each of these lists the batch axis, the axis of the channels, and then those of space.
        signal_axes, window_axes, result_axes = params["dimension_numbers"]
        taps = [window_shape[axis] for axis in window_axes[2:]]
        if result.size * math.prod(taps) * signal_shape[signal_axes[1]] > self.most:
            raise _TooDense

        # The patches of the elements' numbers, from 1, tell what each place reads. Padding is zero.
        names = ("window_strides", "padding", "dimension_numbers", "lhs_dilation", "rhs_dilation")
        with jax.enable_x64(True):
            numbers = 1.0 + _numbers(signal_shape)
            patches = lax.conv_general_dilated_patches(
                numbers, taps, **{name: params[name] for name in names}
            )
        channel = result_axes[1]
        read = np.moveaxis(np.asarray(patches).round().astype(int), channel, -1)
        patch_size = read.shape[-1]
        stacked = sparse.vstack([Matrix((1, self.size), dtype=bool), signal.depends], "csr")
        patch_of_each = np.arange(read.size) // patch_size
        by_place = _merged(self.taken(stacked, read), patch_of_each, read.size // patch_size)
        return [self.taken(by_place, _owners(result.shape, [channel]))]

    def branched(self, equation: Equation, operands: list[Dependence]) -> list[Matrix]:
        """A result of a `cond` depends on all that it does in any branch."""
        _, *arguments = operands
        by_branch = [
            list(map(self.rows, self.read(branch, arguments), equation.outvars))
            for branch in equation.params["branches"]
        ]
        return [_union(terms) for terms in zip(*by_branch, strict=True)]

    def by_own_rule(self, equation: Equation, operands: list[Dependence]) -> list[Matrix]:
        """Follow a custom derivative, which may read more than its function does.

        The rule is traced, and its tangents are followed in place of the operands.
        """
        moving = [place for place, value in enumerate(operands) if value.depends is not None]
        floats = list(filter(_is_float, equation.outvars))

        def slopes(primals: Sequence[Array], tangents: Sequence[Array]) -> list[Array]:
            def call(*moved: Array) -> list[Array]:
                arguments = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
                results = bind(equation, equation.params, *arguments.values())
                pairs = zip(results, equation.outvars, strict=True)
                return [result for result, atom in pairs if atom in floats]

            by_reverse = "vjp" in equation.primitive.name
            return pushed(call, [primals[place] for place in moving], tangents, by_reverse)

        shapes = operand_shapes(equation)
        try:
            rule = jax.make_jaxpr(slopes)(shapes, [shapes[place] for place in moving])
        except Exception as error:  # as for a reverse rule that calls the host
            raise _TooDense from error
        inputs = [Dependence(known=value.known) for value in operands]
        inputs += [Dependence(operands[place].depends) for place in moving]
        results = _DependenceReader(self.size, self.most, is_in_a_rule=True).read(rule, inputs)
        by_atom = dict(zip(floats, results, strict=True))
        return [self.rows(by_atom.get(atom, Dependence()), atom) for atom in equation.outvars]


def _without_parameters(equation: Equation, operands: list[Dependence]) -> list[Dependence]:
    """Follow an equation that no parameter reaches. Its results are known if its operands are."""
    if equation.effects or any(value.known is None for value in operands):
        return [Dependence()] * len(equation.outvars)

    @functools.cache
    def results() -> Sequence[AnyArray]:
        return bind(equation, equation.params, *(value.known() for value in operands))  # type: ignore[misc]

    def result(place: int) -> AnyArray:
        return results()[place]

    places = range(len(equation.outvars))
    return [Dependence(known=functools.partial(result, place)) for place in places]


def _is_float(atom: Atom) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _union(matrices: Sequence[Matrix]) -> Matrix:
    return sum(matrices[1:], matrices[0])


def _numbers(shape: Sequence[int]) -> np.ndarray:
    """Return an array whose elements are their own flat numbers."""
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _broadcast(values: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    """Broadcast values to a shape in which their own axes are these."""
    new = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(values, new), shape)


def _merged(matrix: Matrix, owners: np.ndarray, count: int) -> Matrix:
    """Return a matrix of `count` rows, in which row k is the union of the rows whose owner is k."""
    places = owners.ravel(), np.arange(owners.size)
    return Matrix((np.ones(owners.size, bool), places), (count, owners.size)) @ matrix


def _owners(shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    """Return, for each element, the number of its result in a sum over these axes."""
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    return _broadcast(_numbers([shape[axis] for axis in kept]), shape, kept)


def _merged_over(matrix: Matrix, shape: Sequence[int], axes: Sequence[int]) -> Matrix:
    """Return the matrix of an array's sum over these axes."""
    count = math.prod(length for axis, length in enumerate(shape) if axis not in axes)
    return _merged(matrix, _owners(shape, axes), count)


def _slice(params: dict[str, Any], array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


# Moves that are done in NumPy, since JAX would compile each. Only a result's flat order counts.
_IN_NUMPY: dict[str, Any] = {
    "broadcast_in_dim": lambda params, array: _broadcast(
        array, params["shape"], params["broadcast_dimensions"]
    ),
    "concatenate": lambda params, *parts: np.concatenate(parts, params["dimension"]),
    "reshape": lambda params, array: array.transpose(params["dimensions"] or range(array.ndim)),
    "rev": lambda params, array: np.flip(array, params["dimensions"]),
    "slice": _slice,
    "squeeze": lambda params, array: array,
    "transpose": lambda params, array: array.transpose(params["permutation"]),
}
_MOVES = (
    "dynamic_slice",
    "dynamic_update_slice",
    "gather",
    "pad",
    "split",
    "stack",
    "unstack",
    "tile",
)
_RULES: dict[str, Callable[..., list[Matrix] | None]] = {
    **dict.fromkeys([*_IN_NUMPY, *_MOVES], _DependenceReader.moved),
    **{f"reduce_{kind}": _DependenceReader.reduced for kind in ("sum", "prod", "max", "min")},
    **{
        f"cum{kind}": _DependenceReader.cumulative
        for kind in ("sum", "prod", "max", "min", "logsumexp")
    },
    **{
        f"scatter{kind}": _DependenceReader.scattered
        for kind in ("", "-add", "-sub", "-mul", "-min", "-max")
    },
    "sort": _DependenceReader.sorted,
    "dot_general": _DependenceReader.product,
    "bcoo_dot_general": _DependenceReader.sparse_product,
    "conv_general_dilated": _DependenceReader.convolved,
    "cond": _DependenceReader.branched,
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), _DependenceReader.by_own_rule),
}


class Colouring(NamedTuple):
    """A pattern, with a colour for each column. Its *entries* are numbered row by row."""

    pattern: sparse.csr_array
    rows: np.ndarray  # of each entry
    colours: np.ndarray  # of each column
    dense_rows: np.ndarray  # which the colours ignore, and which take a reverse pass each

    @property
    def columns(self) -> np.ndarray:
        """The column of each entry."""
        return self.pattern.indices

    @property
    def colour_count(self) -> int:
        return int(self.colours.max()) + 1

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """Return the Jacobian that has these entries."""
        return sparse.csr_array((entries, self.columns, self.pattern.indptr), self.pattern.shape)

    def places(self) -> np.ndarray:
        """Return where each entry lies in the flattened passes: the colours', then the rows'."""
        height, width = self.pattern.shape
        in_a_pass = self.colours[self.columns].astype(np.int64) * height + self.rows
        in_a_row = np.searchsorted(self.dense_rows, self.rows) * width + self.columns
        is_dense = np.isin(self.rows, self.dense_rows)
        return np.where(is_dense, self.colour_count * height + in_a_row, in_a_pass)


def coloured(pattern: sparse.csr_array, most: int, spares_rows: bool) -> Colouring | None:
    """Colour a pattern, or return None if that takes more than `most` colours.

    A row of n entries forces n colours. With `spares_rows`, a few rows that are far denser than the
    rest, such as a sum of all the unknowns, are therefore left out.
    """
    pattern = sparse.csr_array(pattern, dtype=bool, copy=True)
    pattern.sum_duplicates()
    pattern.indices, pattern.indptr = sparse.safely_cast_index_arrays(pattern, np.int32)

    counts = np.diff(pattern.indptr)
    is_dense = counts > min(_DENSE_ROW * max(np.median(counts), 1), max(most, _DENSE_ROW))
    is_dense &= spares_rows and is_dense.sum() <= _MAX_DENSE_ROWS
    if counts[~is_dense].max(initial=0) > most:
        return None
    colours = _greedy_colours(sparse.csc_array(pattern[~is_dense]))
    if max(colours) >= most:
        return None
    return Colouring(
        pattern=pattern,
        rows=np.repeat(np.arange(len(counts), dtype=np.int32), counts),
        colours=np.array(colours, np.int32),
        dense_rows=np.flatnonzero(is_dense),
    )


def _greedy_colours(columns: sparse.csc_array) -> list[int]:
    """Give each column in turn the lowest colour that none of its rows has yet."""
    taken = [0] * columns.shape[0]  # for each row, a bit for each colour in it
    colours = []
    for first, last in itertools.pairwise(columns.indptr.tolist()):
        rows = columns.indices[first:last].tolist()
        used = 0
        for row in rows:
            used |= taken[row]
        lowest_unused = ~used & (used + 1)  # adding 1 carries into the lowest clear bit
        for row in rows:
            taken[row] |= lowest_unused
        colours.append(lowest_unused.bit_length() - 1)
    return colours
