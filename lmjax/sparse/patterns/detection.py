"""Reading from a trace which parameters each residual can depend on.

Every array is followed as a sparse matrix, with a row for each of its elements and a column for
each parameter. An operation that has no rule mixes all that its operands depend on.

A sparse Jacobian in a few passes: columns that share no row are taken together.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from lmjax.tracing.graph import Graph, bind, operand_shapes
from lmjax.tracing.jaxprs import has_own_derivative, walk
from lmjax.tracing.pointwise import ELEMENTWISE

Matrix: TypeAlias = sparse.csr_array


class Dependence(NamedTuple):
    depends: Matrix | None = None
    known: Callable[[], Any] | None = None  # works it out, if it is wanted as an index


class _TooDense(Exception):
    pass


def pattern_of(graph: Graph, inputs: Sequence[Dependence], size: int, most: int) -> Matrix | None:
    """Of the flat residual; or None if some array would have more than `most` entries."""
    reader = _DependenceReader(size, most)
    try:
        with jax.ensure_compile_time_eval():
            results = reader.read(graph.jaxpr, inputs)
    except _TooDense:
        return None
    blocks = []
    for value, atom in zip(results, graph.jaxpr.outvars, strict=True):
        parts = 2 if atom.aval.dtype.kind == "c" else 1
        blocks.append(reader.rows(value, atom)[np.repeat(np.arange(atom.aval.size), parts)])
    return sparse.vstack(blocks, "csr")


def constant(value: Any) -> Dependence:
    return Dependence(known=lambda: value)


def pushed(
    function: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any], by_reverse: bool
) -> Any:
    """The function's slope along the tangents.

    One that has only a reverse rule has that too, since the pull-back of its pull-back is J.
    """
    if not by_reverse:
        return jax.jvp(function, tuple(primals), tuple(tangents))[1]
    results, pull_back = jax.vjp(function, *primals)
    return jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, results))[1](tuple(tangents))[0]


class _DependenceReader:
    def __init__(self, size: int, most: int, is_in_a_rule: bool = False) -> None:
        self.size, self.most, self.is_in_a_rule = size, most, is_in_a_rule

    def read(self, jaxpr: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
        """Inside a derivative's rule, a function that meets a tangent is a plain linear one."""
        if self.is_in_a_rule:
            return walk(jaxpr, inputs, constant, self.apply)
        return walk(jaxpr, inputs, constant, self.apply, has_own_derivative)

    def apply(self, equation: Any, operands: list[Dependence]) -> list[Dependence]:
        if all(value.depends is None for value in operands):
            return _without_parameters(equation, operands)
        moves = [jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars]
        if not any(moves):
            return [Dependence()] * len(moves)
        name = equation.primitive.name
        rule = _RULES.get(
            name, _DependenceReader.elementwise if name in ELEMENTWISE else _DependenceReader.dense
        )
        found = rule(self, equation, operands) or self.dense(equation, operands)
        results = [
            Dependence(own if flag else None) for own, flag in zip(found, moves, strict=True)
        ]
        if name == "sort":  # known keys come out known
            count = equation.params["num_keys"]
            if all(key.known for key in operands[:count]):
                results[:count] = _without_parameters(equation, operands[:count])[:count]
        return results

    def rows(self, value: Dependence, atom: Any) -> Matrix:
        empty = atom.aval.size, self.size
        return Matrix(empty, dtype=bool) if value.depends is None else value.depends

    def taken(self, matrix: Matrix, places: np.ndarray) -> Matrix:
        if np.diff(matrix.indptr)[places.ravel()].sum() > self.most:
            raise _TooDense
        return matrix[places.ravel()]

    def elementwise(self, equation: Any, operands: list[Dependence]) -> list[Matrix]:
        shape = equation.outvars[0].aval.shape
        terms = [
            value.depends
            if atom.aval.shape == shape
            else self.taken(value.depends, np.broadcast_to(_numbers(atom.aval.shape), shape))
            for value, atom in zip(operands, equation.invars, strict=True)
            if value.depends is not None
        ]
        return [sum(terms[1:], terms[0])]

    def dense(self, equation: Any, operands: list[Dependence]) -> list[Matrix]:
        stacked = sparse.vstack([v.depends for v in operands if v.depends is not None], "csr")
        every = _merged(stacked, np.zeros(stacked.shape[0], int), 1)
        return [self.taken(every, np.zeros(v.aval.size, int)) for v in equation.outvars]

    def moved(self, equation: Any, operands: list[Dependence]) -> list[Matrix] | None:
        """The operation is run on the numbers of its operands' elements. Zero stands for none."""
        blocks, arguments = [Matrix((1, self.size), dtype=bool)], []
        for value, atom in zip(operands, equation.invars, strict=True):
            if jnp.issubdtype(atom.aval.dtype, jnp.inexact):
                arguments.append(sum(b.shape[0] for b in blocks) + _numbers(atom.aval.shape))
                blocks.append(self.rows(value, atom))
            elif value.known is None:
                return None
            else:
                arguments.append(value.known())
        by_numpy, params = _IN_NUMPY.get(equation.primitive.name), equation.params
        params = params | ({"fill_value": 0} if "fill_value" in params else {})
        places = [by_numpy(params, *arguments)] if by_numpy else bind(equation, params, *arguments)
        stacked = sparse.vstack(blocks, "csr")
        return [self.taken(stacked, np.asarray(own)) for own in places]

    def sorted(self, equation: Any, operands: list[Dependence]) -> list[Matrix] | None:
        """By keys that are known, as the knots of a periodic table are."""
        count = equation.params["num_keys"]
        if any(key.known is None for key in operands[:count]):
            return None
        keys = [key.known() for key in operands[:count]]  # type: ignore[misc]
        places = bind(equation, equation.params, *keys, _numbers(np.shape(keys[0])))[-1]
        rows = map(self.rows, operands, equation.invars)
        return [self.taken(own, np.asarray(places)) for own in rows]

    def reduced(self, equation: Any, operands: list[Dependence]) -> list[Matrix]:
        (atom,), axes = equation.invars, equation.params["axes"]
        return [_over(self.rows(operands[0], atom), atom.aval.shape, axes)]

    def cumulative(self, equation: Any, operands: list[Dependence]) -> list[Matrix]:
        (atom,), axes = equation.invars, [equation.params["axis"]]
        lines = _over(self.rows(operands[0], atom), atom.aval.shape, axes)
        return [self.taken(lines, _owners(atom.aval.shape, axes))]

    def product(self, equation: Any, operands: list[Dependence]) -> list[Matrix]:
        (summed, batch), shape = (
            equation.params["dimension_numbers"],
            equation.outvars[0].aval.shape,
        )
        terms, first = [], len(batch[0])
        for value, atom, axes, shared in zip(operands, equation.invars, summed, batch, strict=True):
            own = atom.aval.shape
            free = [axis for axis in range(len(own)) if axis not in (*axes, *shared)]
            if value.depends is not None:
                kept = sorted([*shared, *free])
                places = _numbers([own[a] for a in kept]).transpose(
                    [kept.index(a) for a in (*shared, *free)]
                )
                spread = _broadcast(
                    places, shape, [*range(len(shared)), *range(first, first + len(free))]
                )
                terms.append(self.taken(_over(value.depends, own, axes), spread))
            first += len(free)
        return [sum(terms[1:], terms[0])]

    def scattered(self, equation: Any, operands: list[Dependence]) -> list[Matrix] | None:
        """An element may also keep what it had, even where it is overwritten."""
        (target, indices, updates), (atom, _, source) = operands, equation.invars
        if indices.known is None:
            return None
        numbers, places = equation.params["dimension_numbers"], indices.known()

        def add(values: Any) -> Any:
            zeros = jnp.zeros(atom.aval.shape)
            return lax.scatter_add(zeros, places, values, numbers, mode=equation.params["mode"])

        with jax.enable_x64(True):
            pull = jax.vjp(add, np.zeros(source.aval.shape))[1]
            owners = np.asarray(pull(1.0 + _numbers(atom.aval.shape))[0]).astype(int).ravel()
        return [
            self.rows(target, atom)
            + _merged(self.rows(updates, source), owners, atom.aval.size + 1)[1:]
        ]

    def sparse_product(self, equation: Any, operands: list[Dependence]) -> list[Matrix] | None:
        """Of a BCOO matrix and a vector or matrix."""
        (entries, indices, dense), (first, second, third) = operands, equation.invars
        is_plain = equation.params["dimension_numbers"] == (((1,), (0,)), ((), ()))
        if not (
            is_plain and indices.known and second.aval.shape[1:] == (2,) and first.aval.ndim == 1
        ):
            return None
        (rows, columns), out = np.asarray(indices.known()).T, equation.outvars[0].aval
        real = np.flatnonzero(
            (rows < out.shape[0]) & (columns < third.aval.shape[0])
        )  # not padding
        read, written = _numbers(third.aval.shape)[columns[real]], _numbers(out.shape)[rows[real]]
        terms = self.taken(self.rows(dense, third), read)
        terms += self.taken(self.rows(entries, first), _broadcast(real, read.shape, [0]))
        return [_merged(terms, written.ravel(), out.size)]

    def convolved(self, equation: Any, operands: list[Dependence]) -> list[Matrix] | None:
        """By a constant window. Each channel of the result may read all those of the signal."""
        signal, window = operands
        params, out = equation.params, equation.outvars[0].aval
        signal_shape, window_shape = (atom.aval.shape for atom in equation.invars)
        if window.depends is not None or params["batch_group_count"] != 1:
            return None
        of_signal, of_window, of_result = params["dimension_numbers"]
        taps = [window_shape[axis] for axis in of_window[2:]]
        if out.size * math.prod(taps) * signal_shape[of_signal[1]] > self.most:
            raise _TooDense
        names = ("window_strides", "padding", "dimension_numbers", "lhs_dilation", "rhs_dilation")
        with jax.enable_x64(True):
            numbers = 1.0 + _numbers(signal_shape)
            patches = lax.conv_general_dilated_patches(
                numbers, taps, **{name: params[name] for name in names}
            )
        channel = of_result[1]
        read = np.moveaxis(np.asarray(patches).round().astype(int), channel, -1)
        count = read.size // read.shape[-1]
        stacked = sparse.vstack([Matrix((1, self.size), dtype=bool), signal.depends], "csr")
        each = _merged(self.taken(stacked, read), np.arange(read.size) // read.shape[-1], count)
        return [self.taken(each, _owners(out.shape, [channel]))]

    def branched(self, equation: Any, operands: list[Dependence]) -> list[Matrix]:
        each = (self.read(branch, operands[1:]) for branch in equation.params["branches"])
        found = zip(*(map(self.rows, results, equation.outvars) for results in each), strict=True)
        return [sum(terms[1:], terms[0]) for terms in found]

    def by_own_rule(self, equation: Any, operands: list[Dependence]) -> list[Matrix]:
        """The Jacobian is what the rule says, which may read more than the function does."""
        moving = [place for place, value in enumerate(operands) if value.depends is not None]
        floats = [atom for atom in equation.outvars if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]

        def slopes(primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
            def call(*moved: Any) -> list[Any]:
                arguments = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
                results = bind(equation, equation.params, *arguments.values())
                return [a for a, b in zip(results, equation.outvars, strict=True) if b in floats]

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
        found = dict(zip(floats, results, strict=True))
        return [self.rows(found.get(atom, Dependence()), atom) for atom in equation.outvars]


def _without_parameters(equation: Any, operands: list[Dependence]) -> list[Dependence]:
    if equation.effects or any(value.known is None for value in operands):
        return [Dependence()] * len(equation.outvars)

    @functools.cache
    def results() -> Sequence[Any]:
        return bind(equation, equation.params, *(value.known() for value in operands))  # type: ignore[misc]

    return [Dependence(known=lambda k=k: results()[k]) for k in range(len(equation.outvars))]  # type: ignore[misc]


def _numbers(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _broadcast(values: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(values, new), shape)


def _merged(matrix: Matrix, owners: np.ndarray, count: int) -> Matrix:
    """Row k is the union of the rows whose owner is k."""
    places = owners.ravel(), np.arange(owners.size)
    return Matrix((np.ones(owners.size, bool), places), (count, owners.size)) @ matrix


def _owners(shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    return _broadcast(_numbers([shape[axis] for axis in kept]), shape, kept)


def _over(matrix: Matrix, shape: Sequence[int], axes: Sequence[int]) -> Matrix:
    count = math.prod(length for axis, length in enumerate(shape) if axis not in axes)
    return _merged(matrix, _owners(shape, axes), count)


# JAX would compile each of these.
_IN_NUMPY: dict[str, Any] = {
    "broadcast_in_dim": lambda p, a: _broadcast(a, p["shape"], p["broadcast_dimensions"]),
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "reshape": lambda p, a: a.transpose(p["dimensions"] or range(a.ndim)),
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "slice": lambda p, a: a[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))
    ],
    "squeeze": lambda p, a: a,
    "transpose": lambda p, a: a.transpose(p["permutation"]),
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


_MAX_DENSE_ROWS = 32
_DENSE_ROW = 32  # entries; and as many times those of the usual row


class Colouring(NamedTuple):
    """A pattern's entries are numbered row by row."""

    pattern: sparse.csr_array
    rows: np.ndarray  # of each entry
    colours: np.ndarray  # of each column
    dense_rows: np.ndarray  # which the colours ignore, and which take a reverse pass each

    @property
    def columns(self) -> np.ndarray:
        """Of each entry."""
        return self.pattern.indices

    @property
    def colour_count(self) -> int:
        return int(self.colours.max()) + 1

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self.pattern.indptr), self.pattern.shape)

    def places(self) -> np.ndarray:
        """Of each entry, in the passes of the colours followed by the dense rows, all flattened."""
        height, width = self.pattern.shape
        in_a_pass = self.colours[self.columns].astype(np.int64) * height + self.rows
        in_a_row = np.searchsorted(self.dense_rows, self.rows) * width + self.columns
        is_dense = np.isin(self.rows, self.dense_rows)
        return np.where(is_dense, self.colour_count * height + in_a_row, in_a_pass)


def coloured(pattern: sparse.csr_array, most: int, spares_rows: bool) -> Colouring | None:
    """Greedily, in the order of the columns; None if that needs more than `most` colours."""
    pattern = sparse.csr_array(pattern, dtype=bool, copy=True)
    pattern.sum_duplicates()
    pattern.indices, pattern.indptr = sparse.safely_cast_index_arrays(pattern, np.int32)
    counts = np.diff(pattern.indptr)
    is_dense = counts > min(_DENSE_ROW * max(np.median(counts), 1), max(most, _DENSE_ROW))
    is_dense &= spares_rows and is_dense.sum() <= _MAX_DENSE_ROWS
    if counts[~is_dense].max(initial=0) > most:
        return None
    columns = sparse.csc_array(pattern[~is_dense])
    taken = [0] * columns.shape[0]  # for each row, a bit for each colour in it
    colours = []
    ends = columns.indptr.tolist()
    for first, last in zip(ends, ends[1:], strict=False):
        rows = columns.indices[first:last].tolist()
        used = 0
        for row in rows:
            used |= taken[row]
        lowest_unused = ~used & (used + 1)
        for row in rows:
            taken[row] |= lowest_unused
        colours.append(lowest_unused.bit_length() - 1)
    if max(colours) >= most:
        return None
    of_entries = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return Colouring(pattern, of_entries, np.array(colours, np.int32), np.flatnonzero(is_dense))
