"""Four questions about the caller's function that its graph can answer.

- `jointly_linear`: in which of its inputs is it linear?
- `has_jump_in_data`: could rounding the data make it jump, as rounding can make x <= 0.3 true?
- `depends_on_signs`: does it depend on the signs of eigenvectors or singular vectors?
- `like_terms`: which of its parameters may change places, as those of two decays in a sum can?

Each answer is cached by graph.
"""

import collections
import functools
import operator
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from lmjax.tracing.graph import Graph, bind, dtype_of, equations_in, shape_of
from lmjax.tracing.jaxprs import as_call, has_own_derivative, rewritten, walk

# One term of a model, such as a decay: the places of its scalars among all the parameters' scalars.
Term = tuple[int, ...]
# Like terms, whose scalars correspond one to one.
Group = tuple[Term, ...]

# These primitives are linear in all their operands together.
_LINEAR = frozenset(
    """add add_any broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
    dynamic_slice fft gather imag neg pad real reduce_sum reshape rev select_n slice split squeeze
    stack sub transpose unstack""".split()  # noqa: SIM905
)
# These are linear in each operand alone.
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")

# These can jump at the smallest change in an operand.
_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne", "eq_to", "le_to", "lt_to"})
_JUMPS = _COMPARISONS | {"ceil", "floor", "rem", "round", "sign"}

# Other signs are tried twice, by flipping the even vectors and then the odd ones.
_FLIPS = np.array([[True, False], [False, True]])
# This share of the largest result is far above rounding, and far below what a sign does.
_SIGN_EFFECT = 1e-3

# A value's *form* is its expression, with the parameters left nameless. Forms ignore signs, and the
# order and grouping of terms and of factors. So nested sums are read as one *chain*, whose *links*
# are all their terms, and so are nested products.
_CHAINS = {"add": "sum", "add_any": "sum", "sub": "sum", "mul": "product", "div": "product"}
_IGNORED = ("neg", "convert_element_type", "copy")
# A chain keeps at most this many links. One that feeds on itself would double at each step.
_MAX_LINKS = 16
_STACKING = ("concatenate", "stack")


@functools.lru_cache(maxsize=64)
def jointly_linear(
    graph: Graph, first: int, count: int, allowed: tuple[bool, ...] = ()
) -> tuple[bool, ...]:
    """Return flags for a set of inputs in which a graph is linear, all of them together.

    The set is chosen greedily, so of the two inputs in a·b it takes a.

    Args:
        first: the place of the first of `count` inputs among which to choose.
        allowed: marks those that may be chosen. If it is empty, all may.
    """
    # A set of inputs is an integer with a bit for each. An input clashes with those by which it is
    # multiplied, and with itself if it enters any other nonlinear operation.
    bits = [1 << place for place in range(count)]
    clashes = [0] * count

    def clash(left: int, right: int) -> None:
        for place, bit in enumerate(bits):
            if left & bit:
                clashes[place] |= right
            if right & bit:
                clashes[place] |= left

    def apply(equation: JaxprEqn, operands: list[int]) -> list[int]:
        name = equation.primitive.name
        sources = functools.reduce(operator.or_, operands, 0)
        if name in _PRODUCTS:
            clash(*operands)
        elif name == "div":
            clash(sources, operands[1])
        elif name not in _LINEAR:
            clash(sources, sources)
        return [sources] * len(equation.outvars)

    bit_of_input = dict(enumerate(bits, first))
    inputs = [bit_of_input.get(place, 0) for place in range(len(graph.jaxpr.invars))]
    walk(graph.jaxpr, inputs, lambda _: 0, apply, has_own_derivative)

    chosen = 0
    for place, bit in enumerate(bits):
        is_allowed = not allowed or allowed[place]
        if is_allowed and not clashes[place] & (chosen | bit):
            chosen |= bit
    return tuple(bool(chosen & bit) for bit in bits)


class _Sources(NamedTuple):
    """What a value is made from.

    Attributes:
        has_parameters: whether it depends on a parameter.
        has_data: whether it depends on the data.
        is_plain_data: whether it is the data as they were given, with no arithmetic on them.
    """

    has_parameters: bool = False
    has_data: bool = False
    is_plain_data: bool = False


@functools.lru_cache(maxsize=64)
def has_jump_in_data(graph: Graph, parameter_count: int, data_count: int) -> bool:
    """Return whether rounding the data to float32 could make a graph's result jump.

    Its last inputs are so many arrays of parameters, and then of data. A jump that moves with a
    parameter is left out, since a fit finds its own side of each point.
    """
    jumps = []

    def apply(equation: JaxprEqn, operands: list[_Sources]) -> list[_Sources]:
        result = _Sources(
            has_parameters=any(operand.has_parameters for operand in operands),
            has_data=any(operand.has_data for operand in operands),
        )
        if result.has_data and not result.has_parameters and _may_jump(equation, operands):
            jumps.append(equation)
        return [result] * len(equation.outvars)

    constant_count = len(graph.jaxpr.invars) - parameter_count - data_count
    inputs = [_Sources()] * constant_count
    inputs += [_Sources(has_parameters=True)] * parameter_count
    inputs += [_Sources(has_data=True, is_plain_data=True)] * data_count
    walk(graph.jaxpr, inputs, lambda _: _Sources(), apply)
    return bool(jumps)


def _may_jump(equation: JaxprEqn, operands: list[_Sources]) -> bool:
    """Return whether an equation compares or rounds numbers in float32.

    Rounding keeps the sign of a number, so a comparison of the data with zero is safe.
    """
    is_to_integer = jnp.issubdtype(equation.params.get("new_dtype", float), jnp.integer)
    is_jump = is_to_integer or equation.primitive.name in _JUMPS
    if not is_jump or dtype_of(equation.invars[0]) != np.float32:
        return False
    has_zero = any(isinstance(atom, Literal) and atom.val == 0 for atom in equation.invars)
    return not (has_zero and any(operand.is_plain_data for operand in operands))


@functools.lru_cache(maxsize=64)
def depends_on_signs(graph: Graph) -> bool:
    """Return whether a graph depends on the signs of eigenvectors or singular vectors.

    Mathematics leaves those signs open, and the kernel's are not LAPACK's. The graph is tried with
    other signs, on random inputs near 1.
    """
    if not any(map(_has_vectors, equations_in(graph.jaxpr))):
        return False

    @jax.jit
    def variants(*inputs: Array) -> Array:
        flipped = [rewritten(graph.jaxpr, functools.partial(_flipped, flips)) for flips in _FLIPS]
        rows = []
        for jaxpr in (graph.jaxpr, *flipped):
            results = jax.core.eval_jaxpr(jaxpr, (), *inputs)
            rows.append(jnp.concatenate([jnp.ravel(result) for result in results]))
        return jnp.stack(rows)

    rng = np.random.default_rng(0)
    inputs = [
        rng.uniform(0.5, 1.5, shape_of(variable)).astype(dtype_of(variable))
        for variable in graph.jaxpr.invars
    ]
    original, *others = np.asarray(variants.lower(*inputs).compile()(*inputs))
    changes = np.abs(others - original)
    return bool(np.any(changes > _SIGN_EFFECT * np.nanmax(np.abs(original), initial=0)))


def _has_vectors(equation: JaxprEqn) -> bool:
    """Return whether an equation gives eigenvectors or singular vectors."""
    return equation.primitive.name == "eigh" or bool(equation.params.get("compute_uv"))


def _flipped(flips: np.ndarray, equation: JaxprEqn) -> JaxprEqn:
    """Return an equation that negates the vectors which the repeating pattern `flips` marks."""
    if not _has_vectors(equation):
        return equation

    def flip_columns(vectors: Array) -> Array:
        return jnp.where(np.resize(flips, vectors.shape[-1]), -vectors, vectors)

    @jax.jit
    def decompose(matrix: Array) -> list[Array]:
        results = bind(equation, equation.params, matrix)
        if equation.primitive.name == "eigh":
            vectors, *rest = results
            return [flip_columns(vectors), *rest]
        values, left, right = results
        return [values, flip_columns(left), flip_columns(right.mT).mT]

    return as_call(decompose, equation)


class Input(NamedTuple):
    """A parameter, as `like_terms` takes it.

    Attributes:
        kind: only parameters of the same kind can change places. None is for one that must stay.
        scalars: the places of its scalars among all the parameters' scalars.
    """

    kind: Hashable
    scalars: Term


class _Expression(NamedTuple):
    """What `like_terms` knows of one value of a graph.

    Attributes:
        form: a number that is equal for expressions that differ only in their parameters.
        scalars: the parameters' scalars in it, in the order in which its form meets them.
        reads_data: whether it depends on the data.
        chain: "sum" or "product", if it is one of those.
        links: its terms or its factors, if it is a chain.
    """

    form: int
    scalars: Term
    reads_data: bool
    chain: str | None = None
    links: tuple["_Expression", ...] = ()


@functools.lru_cache(maxsize=64)
def like_terms(graph: Graph, first: int, parameters: tuple[Input, ...]) -> tuple[Group, ...]:
    """Return the groups of terms that may change places, as two decays in a sum can.

    Each value of the graph gets a *form*: its expression, with the parameters left nameless. Values
    of one form that are made of different parameters are like terms. They are only candidates,
    since the rest of the graph may tell them apart, so whoever exchanges them must check the
    result.

    Args:
        first: the place of the first parameter among the graph's inputs. The data follow the last.
    """
    reader = _TermReader()
    inputs = [reader.expression(("constant", place)) for place in range(first)]
    inputs += map(reader.parameter, parameters)
    data_places = range(len(inputs), len(graph.jaxpr.invars))
    inputs += [reader.expression(("data", place), reads_data=True) for place in data_places]
    walk(graph.jaxpr, inputs, lambda value: reader.expression(repr(value)), reader.apply)

    groups = [_without_common_scalars(list(terms)) for terms in reader.terms_by_form.values()]
    # Arrays of one length, such as the heights and the centres of some peaks, are the columns of a
    # table that has a row for each term.
    groups += [tuple(zip(*columns, strict=True)) for columns in reader.columns_by_length.values()]
    groups = [_in_order(group, reader.exponents) for group in groups if _are_apart(group)]
    whole = [group for group in groups if not any(_is_part_of(group, other) for other in groups)]

    # The search sorts the groups in this order. A group of sums has fewer members than that of the
    # terms in them, and so comes first. It then cannot undo the sorting of the terms themselves.
    return tuple(sorted(set(whole), key=lambda group: (len(group), group)))


class _TermReader:
    """Gives each value of a graph its form, and collects the candidates for like terms.

    The inner dicts of its attributes are sets that keep their order.

    Attributes:
        exponents: the scalars to whose power the data are raised.
        terms_by_form: the scalars of each value that reads the data.
        columns_by_length: the scalars of each array of parameters. Such an array has a scalar for
            each term, as the heights of some peaks do.
    """

    def __init__(self) -> None:
        self._forms: dict[Hashable, int] = {}
        self.exponents: set[int] = set()
        self.terms_by_form: dict[int, dict[Term, None]] = collections.defaultdict(dict)
        self.columns_by_length: dict[int, dict[Term, None]] = collections.defaultdict(dict)

    def expression(
        self, key: Hashable, scalars: Term = (), reads_data: bool = False
    ) -> _Expression:
        """Return an expression whose form is shared by all that have this key."""
        form = self._forms.setdefault(key, len(self._forms))
        return _Expression(form, scalars, reads_data)

    def parameter(self, given: Input) -> _Expression:
        """Return the expression of a parameter, and note it as a column if it is an array."""
        if given.kind is None:
            return self.expression("known")
        if len(given.scalars) > 1:
            self.columns_by_length[len(given.scalars)][given.scalars] = None
        return self.expression(("parameter", given.kind, len(given.scalars)), given.scalars)

    def apply(self, equation: JaxprEqn, operands: list[_Expression]) -> list[_Expression]:
        """Return the expressions of an equation's results, and note any term or column in it."""
        name = equation.primitive.name
        if name in _IGNORED:
            return operands
        if name == "pow" and operands[0].reads_data:
            self.exponents.update(operands[1].scalars)

        chain = _CHAINS.get(name)
        if chain:
            operands = _links_of(chain, operands)
        scalars = tuple(dict.fromkeys(place for operand in operands for place in operand.scalars))

        has_one_scalar_each = all(len(operand.scalars) == 1 for operand in operands)
        if name in _STACKING and has_one_scalar_each and len(scalars) == len(operands):
            self.columns_by_length[len(scalars)][scalars] = None

        key = chain or name, tuple(operand.form for operand in operands), len(scalars)
        result = self.expression(key, scalars, any(operand.reads_data for operand in operands))
        if chain and len(operands) <= _MAX_LINKS:
            result = result._replace(chain=chain, links=tuple(operands))
        if result.reads_data and scalars:
            self.terms_by_form[result.form][scalars] = None
        return [result] * len(equation.outvars)


def _links_of(chain: str, operands: list[_Expression]) -> list[_Expression]:
    """Return all the terms of a sum, or all the factors of a product, in the order of form."""
    links: list[_Expression] = []
    for operand in operands:
        links += operand.links if operand.chain == chain else [operand]
    return sorted(links, key=lambda link: link.form)


def _without_common_scalars(terms: list[Term]) -> Group:
    """Drop the scalars that all terms share, such as the width of an instrument's response."""
    columns = [column for column in zip(*terms, strict=True) if len(set(column)) > 1]
    return tuple(zip(*columns, strict=True))


def _in_order(group: Group, exponents: set[int]) -> Group:
    """Sort the terms, and the scalars of each, as the parameters are.

    Exponents come last in a term, since they seldom tell terms apart.
    """
    columns = zip(*sorted(group, key=min), strict=True)
    ordered = sorted(columns, key=lambda column: (column[0] in exponents, column[0]))
    return tuple(zip(*ordered, strict=True))


def _are_apart(group: Group) -> bool:
    """Return whether a group has several terms, with no scalar in two of them."""
    scalars = [place for term in group for place in term]
    return len(group) > 1 and len(set(scalars)) == len(scalars)


def _is_part_of(group: Group, other: Group) -> bool:
    """Return whether each term lies within a different term of a larger group.

    Two rates, for example, are part of two decays with their heights.
    """
    containers = set()
    for term in group:
        places = [place for place, whole in enumerate(other) if set(term) <= set(whole)]
        if not places:
            return False
        containers.add(places[0])
    is_smaller = (len(group[0]), len(group)) < (len(other[0]), len(other))
    return len(containers) == len(group) and is_smaller
