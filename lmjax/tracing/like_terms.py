"""Which parameters of a graph may change places, as those of two decays in a sum can.

Each value of the graph gets a form: its expression, with the parameters left nameless. Values of
one form that are made of different parameters are like terms. That is only a candidate, since the
rest of the graph may tell them apart, so whoever exchanges them must check the result.
"""

import collections
import functools
import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

from lmjax.tracing.graph import Graph
from lmjax.tracing.walking import walk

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
    reader = _Reader()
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


class _Reader:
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
