"""Which inputs of a graph it is linear in.

Whether rounding the data could make a function jump, as it can make x <= 0.3 true.

Whether a function depends on the signs of eigenvectors or singular vectors.

Mathematics leaves them open, and the kernel's are not LAPACK's.

Which parameters of a graph may change places, as those of two decays in a sum can.

Each value of the graph gets a form: its expression, with the parameters left nameless. Values of
one form that are made of different parameters are like terms. That is only a candidate, since the
rest of the graph may tell them apart, so whoever exchanges them must check the result.
"""

import collections
import functools
import itertools
import operator
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lmjax.tracing.graph import Graph, bind, equations_in
from lmjax.tracing.jaxprs import as_call, has_own_derivative, rewritten, walk

_LINEAR = frozenset(
    """add add_any broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
    dynamic_slice fft gather imag neg pad real reduce_sum reshape rev select_n slice split squeeze
    stack sub transpose unstack""".split()  # noqa: SIM905
)
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")


@functools.lru_cache(maxsize=64)
def jointly_linear(
    graph: Graph, first: int, count: int, allowed: tuple[bool, ...] = ()
) -> tuple[bool, ...]:
    """Among `count` inputs from place `first`, or the `allowed`, some in which it is linear."""
    clashes = [0] * count  # for each, the bits of the inputs that it is multiplied with

    def clash(left: int, right: int) -> None:
        for place in range(count):
            clashes[place] |= right * (left >> place & 1) | left * (right >> place & 1)

    def apply(equation: Any, operands: list[int]) -> list[int]:
        name, every = equation.primitive.name, functools.reduce(operator.or_, operands, 0)
        if name in _PRODUCTS:
            clash(*operands)
        elif name == "div":
            clash(every, operands[1])
        elif name not in _LINEAR:
            clash(every, every)
        return [every] * len(equation.outvars)

    places = range(-first, len(graph.jaxpr.invars) - first)
    sources = [1 << place if 0 <= place < count else 0 for place in places]
    walk(graph.jaxpr, sources, lambda _: 0, apply, has_own_derivative)
    chosen = 0
    for place in range(count):
        if (not allowed or allowed[place]) and not clashes[place] & (chosen | 1 << place):
            chosen |= 1 << place
    return tuple(bool(chosen >> place & 1) for place in range(count))


_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne", "eq_to", "le_to", "lt_to"})
_JUMPS = _COMPARISONS | {"ceil", "floor", "rem", "round", "sign"}


class _Sources(NamedTuple):
    has_parameters: bool = False
    has_data: bool = False
    is_plain_data: bool = False  # as given, with no arithmetic on it


@functools.lru_cache(maxsize=64)
def has_jump_in_data(graph: Graph, parameter_count: int, data_count: int) -> bool:
    """Its last inputs are so many arrays of parameters, and then of data.

    A jump that moves with a parameter is left out, since a fit finds its own side of each point.
    """
    jumps = []

    def apply(equation: Any, operands: list[_Sources]) -> list[_Sources]:
        result = _Sources(
            any(operand.has_parameters for operand in operands),
            any(operand.has_data for operand in operands),
        )
        if result.has_data and not result.has_parameters and _may_jump(equation, operands):
            jumps.append(equation)
        return [result] * len(equation.outvars)

    constant_count = len(graph.jaxpr.invars) - parameter_count - data_count
    inputs = [_Sources()] * constant_count + [_Sources(has_parameters=True)] * parameter_count
    inputs += [_Sources(has_data=True, is_plain_data=True)] * data_count
    walk(graph.jaxpr, inputs, lambda _: _Sources(), apply)
    return bool(jumps)


def _may_jump(equation: Any, operands: list[_Sources]) -> bool:
    """Rounding keeps the sign of a number, so a comparison of the data with zero is safe."""
    is_to_integer = jnp.issubdtype(equation.params.get("new_dtype", float), jnp.integer)
    is_jump = is_to_integer or equation.primitive.name in _JUMPS
    if not is_jump or equation.invars[0].aval.dtype != np.float32:
        return False
    has_zero = any(isinstance(atom, core.Literal) and atom.val == 0 for atom in equation.invars)
    return not (has_zero and any(operand.is_plain_data for operand in operands))


_FLIPS = np.array([[True, False], [False, True]])  # the even vectors, and then the odd
_ALIKE = 1e-3  # of the largest result: far above rounding, and far below what a sign does


def _has_vectors(equation: Any) -> bool:
    return equation.primitive.name == "eigh" or bool(equation.params.get("compute_uv"))


@functools.lru_cache(maxsize=64)
def depends_on_signs(graph: Graph) -> bool:
    """By trying other signs, on inputs near 1."""
    if not any(map(_has_vectors, equations_in(graph.jaxpr))):
        return False
    rng, avals = np.random.default_rng(0), [variable.aval for variable in graph.jaxpr.invars]

    @jax.jit
    def variants(*inputs: Any) -> Any:
        changed = [rewritten(graph.jaxpr, functools.partial(_flipped, own)) for own in _FLIPS]
        found = (jax.core.eval_jaxpr(jaxpr, (), *inputs) for jaxpr in (graph.jaxpr, *changed))
        return jnp.stack([jnp.concatenate([jnp.ravel(a) for a in own]) for own in found])

    inputs = [rng.uniform(0.5, 1.5, aval.shape).astype(aval.dtype) for aval in avals]
    first, *others = np.asarray(variants.lower(*inputs).compile()(*inputs))
    return bool(np.any(np.abs(others - first) > _ALIKE * np.nanmax(np.abs(first), initial=0)))


def _flipped(flips: np.ndarray, equation: Any) -> Any:
    if not _has_vectors(equation):
        return equation

    @jax.jit
    def changed(matrix: Any) -> list[Any]:
        def turned(vectors: Any) -> Any:
            return jnp.where(np.resize(flips, vectors.shape[-1]), -vectors, vectors)

        first, *rest = bind(equation, equation.params, matrix)
        if equation.primitive.name == "eigh":
            return [turned(first), *rest]
        return [first, turned(rest[0]), turned(rest[1].mT).mT]

    return as_call(changed, equation)


# Forms are loose: they ignore signs, and the order and grouping of terms and of factors.
_CHAINS = dict.fromkeys(("add", "add_any", "sub"), "sum") | dict.fromkeys(("mul", "div"), "product")
_IGNORED = ("neg", "convert_element_type", "copy")
_MAX_LINKS = 16  # a chain that feeds on itself would otherwise double at each step
_STACKING = ("concatenate", "stack")

Term = tuple[int, ...]  # the places of its scalars among all the parameters' scalars
Group = tuple[Term, ...]  # like terms, whose scalars correspond one to one


class Input(NamedTuple):
    """A parameter. Only those of the same kind can change places."""

    kind: Hashable  # None for one that must stay where it is
    scalars: Term


class _Expression(NamedTuple):
    form: int
    scalars: Term  # in the order in which the form meets them
    reads_data: bool
    chain: str | None = None  # if it is a sum or a product
    links: tuple["_Expression", ...] = ()  # its terms or factors, then


@functools.lru_cache(maxsize=64)
def like_terms(graph: Graph, first: int, parameters: tuple[Input, ...]) -> tuple[Group, ...]:
    """The parameters are the graph's inputs from place `first`, and the data follow them."""
    reader = _TermReader()
    inputs = [reader.expression(("constant", place)) for place in range(first)]
    inputs += map(reader.parameter, parameters)
    data = range(len(inputs), len(graph.jaxpr.invars))
    inputs += [reader.expression(("data", place), reads_data=True) for place in data]
    walk(graph.jaxpr, inputs, lambda value: reader.expression(repr(value)), reader.apply)

    groups = [_without_common_scalars(list(terms)) for terms in reader.terms_by_form.values()]
    groups += [tuple(zip(*columns, strict=True)) for columns in reader.columns_by_length.values()]
    groups = [_in_order(group, reader.exponents) for group in groups if _are_apart(group)]
    whole = [group for group in groups if not any(_is_part_of(group, other) for other in groups)]
    # Sums of several terms come first, so that the order of the terms themselves is what lasts.
    return tuple(sorted(set(whole), key=lambda group: (len(group), group)))


class _TermReader:
    def __init__(self) -> None:
        self._forms: dict[Hashable, int] = {}
        self.exponents: set[int] = set()  # the scalars to whose power the data are raised
        # The inner dicts are sets that keep their order.
        self.terms_by_form: dict[int, dict[Term, None]] = collections.defaultdict(dict)
        # An array of parameters has a scalar for each term, as the heights of some peaks do.
        self.columns_by_length: dict[int, dict[Term, None]] = collections.defaultdict(dict)

    def expression(
        self, key: Hashable, scalars: Term = (), reads_data: bool = False
    ) -> _Expression:
        return _Expression(self._forms.setdefault(key, len(self._forms)), scalars, reads_data)

    def parameter(self, given: Input) -> _Expression:
        if given.kind is None:
            return self.expression("known")
        if len(given.scalars) > 1:
            self.columns_by_length[len(given.scalars)][given.scalars] = None
        return self.expression(("parameter", given.kind, len(given.scalars)), given.scalars)

    def apply(self, equation: Any, operands: list[_Expression]) -> list[_Expression]:
        name = equation.primitive.name
        if name in _IGNORED:
            return operands
        if name == "pow" and operands[0].reads_data:
            self.exponents.update(operands[1].scalars)
        if chain := _CHAINS.get(name):
            links = (own.links if own.chain == chain else [own] for own in operands)
            operands = sorted(itertools.chain(*links), key=lambda operand: operand.form)
            name = chain
        scalars = tuple(dict.fromkeys(place for own in operands for place in own.scalars))
        is_one_each = all(len(own.scalars) == 1 for own in operands)
        if name in _STACKING and is_one_each and len(scalars) == len(operands):
            self.columns_by_length[len(scalars)][scalars] = None
        key = name, tuple(operand.form for operand in operands), len(scalars)
        found = self.expression(key, scalars, any(own.reads_data for own in operands))
        if chain and len(operands) <= _MAX_LINKS:
            found = found._replace(chain=chain, links=tuple(operands))
        if found.reads_data and scalars:
            self.terms_by_form[found.form][scalars] = None
        return [found] * len(equation.outvars)


def _without_common_scalars(terms: list[Term]) -> Group:
    """Such as the width of an instrument's response, which every decay has."""
    columns = [column for column in zip(*terms, strict=True) if len(set(column)) > 1]
    return tuple(zip(*columns, strict=True))


def _in_order(group: Group, exponents: set[int]) -> Group:
    """As the parameters are, but with exponents last in a term: they seldom tell terms apart."""
    columns = zip(*sorted(group, key=min), strict=True)
    ordered = sorted(columns, key=lambda column: (column[0] in exponents, column[0]))
    return tuple(zip(*ordered, strict=True))


def _are_apart(group: Group) -> bool:
    scalars = [place for term in group for place in term]
    return len(group) > 1 and len(set(scalars)) == len(scalars)


def _is_part_of(group: Group, other: Group) -> bool:
    """As two rates are part of two decays with their heights."""
    owners = [[k for k, whole in enumerate(other) if set(term) <= set(whole)] for term in group]
    is_within = all(owners) and len({own[0] for own in owners}) == len(group)
    return is_within and (len(group[0]), len(group)) < (len(other[0]), len(other))
