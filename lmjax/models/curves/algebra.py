"""Curves that add and multiply.

A `Curve` is a model whose parameters have names. It holds a tree, whose leaves are `Term`s and
whose branches are sums and products. `+`, `*` and `named` build a new tree, and a call evaluates
it. The curve's signature lists the parameters of all its terms, so `fit` reads it as it does that
of any function.

A ready-made term also carries the ranges in which the search should look for its parameters.
Pickled curves name `Term` and `_Joined`, and their fields.
"""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

from jax import Array

from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.options import Method
from lmjax.fitting.description import describe
from lmjax.fitting.planning.run import found_starts
from lmjax.fitting.reading.call import Call
from lmjax.fitting.starting.proposals import ProposedTerm, Ranges
from lmjax.tracing.jax_modes import with_own_settings


@dataclass(frozen=True)
class Term:
    """One function in a curve, with what it tells the search.

    Attributes:
        function: of x and named parameters.
        names: of those parameters, without the prefix.
        linear: the names of those in which the function is linear.
        ranges: gives the range of each width or rate from the extent of x, if the term is
            ready-made.
        candidates: how many starts the search must try, so that one lies in each valley of the
            cost.
        has_aliases: whether it is a wave. Other frequencies, its aliases, may then match it at the
            points, and only a run of the solver can tell them from the true one.
        prefix: is put before each name in the curve's signature.
    """

    function: Callable[..., Array]
    names: tuple[str, ...]
    linear: tuple[str, ...] = ()
    ranges: Ranges | None = None
    candidates: int = 0
    has_aliases: bool = False
    prefix: str = ""

    def __call__(self, x: PyTree, params: Mapping[str, Numbers]) -> Array:
        """Evaluate the function. `params` are those of the whole curve, with their prefixes."""
        return self.function(x, **{name: params[self.prefix + name] for name in self.names})


@dataclass(frozen=True)
class _Joined:
    """A sum of its parts if `sign` is "+", and a product if it is "*"."""

    sign: str
    parts: tuple["_Node", ...]


_Node = Term | _Joined
_OPERATORS = {"+": operator.add, "*": operator.mul}


class Curve:
    """A model that can be renamed, added and multiplied.

    In a sum or a product, the `offset` of a ready-made curve is zero unless it is given a start.

    Args:
        function: a model of your own, of x and named parameters.

    >>> from lmjax import models
    >>> two = models.gaussian.named("a_") + models.gaussian.named("b_") + models.polynomial(0)
    >>> two.names[:4]
    ('a_amplitude', 'a_center', 'a_width', 'b_amplitude')
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self._node: _Node = _node_of(function)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, without x."""
        return tuple(self.__signature__.parameters)[1:]

    @functools.cached_property
    def __signature__(self) -> inspect.Signature:
        terms = list(_terms(self._node))
        if len(terms) == 1 and not terms[0].prefix:
            return inspect.signature(terms[0].function)

        names = [term.prefix + name for term in terms for name in term.names]
        twice = sorted({name for name in names if names.count(name) > 1})
        if twice:
            raise ValueError(f"Two curves have {twice}. Give each a prefix: curve.named('a_').")

        defaults: dict[str, Numbers] = {}
        for term in terms:
            defaults |= {term.prefix + name: value for name, value in self._defaults(term).items()}
        parameters = []
        # Python wants the parameters that have defaults to come last.
        for name in sorted(["x", *names], key=lambda name: name in defaults):
            default = defaults.get(name, Parameter.empty)
            parameters.append(Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=default))
        return inspect.Signature(parameters)

    def __call__(self, *args: Numbers, **kwargs: Numbers) -> Array:
        return functools.reduce(operator.add, self.components(*args, **kwargs).values())

    def components(self, *args: Numbers, **kwargs: Numbers) -> dict[str, Array]:
        """Return the value of each term of a sum, by the term's name.

        Args:
            *args: x and the parameters, as for the curve itself.
            **kwargs: the parameters by name, as for the curve itself.
        """
        bound = self.__signature__.bind(*args, **kwargs)
        bound.apply_defaults()
        x = bound.args[0]

        parts = _parts_under("+", self._node)
        labels = [_label(part) for part in parts]
        values = {}
        for number, (label, part) in enumerate(zip(labels, parts, strict=True), start=1):
            key = label if labels.count(label) == 1 else f"{label} {number}"
            values[key] = _evaluate(part, x, bound.arguments)
        return values

    def named(self, prefix: str) -> "Curve":
        """Return the same curve, with other names for its parameters.

        Args:
            prefix: is put before each name.
        """
        if not (isinstance(prefix, str) and f"{prefix}x".isidentifier()):
            raise ValueError(f"A prefix must be able to begin a Python name, unlike {prefix!r}.")
        return _curve_of(_prefixed(self._node, prefix))

    @with_own_settings
    def guess(
        self,
        x: PyTree,
        y: Numbers,
        mask: Numbers = None,
        *,
        x_per_fit: bool = False,
        given: Mapping[str, Numbers] | None = None,
        loss: Any = None,
        backend: str = "auto",
    ) -> dict[str, Array]:
        """Return starts for each curve in y, by name, from the search that `lmjax.fit` would run.

        Args:
            x: as for `lmjax.fit`.
            y: as for `lmjax.fit`.
            mask: as for `lmjax.fit`.
            x_per_fit: as for `lmjax.fit`.
            given: starts by name, around which the others are sought.
            loss: under a robust one the starts ignore spikes, and under Poisson's they keep the
                mean positive.
            backend: as in `Method`.
        """
        if getattr(loss, "kind", loss) == "rician":
            loss = None  # it would need a sigma
        method = Method(backend=backend)  # type: ignore[arg-type]
        call = Call(self, x, y, given, mask=mask, x_per_fit=x_per_fit, loss=loss, method=method)
        return found_starts(describe(call))

    # This tells `fit` to run its own search, which knows the whole call, and not to ask `guess`.
    guess.is_the_search = True  # type: ignore[attr-defined]

    @property
    def _proposals(self) -> tuple[ProposedTerm, ...]:
        """What each ready-made term tells the search."""
        return tuple(
            ProposedTerm(
                prefix=term.prefix,
                names=tuple(term.prefix + name for name in term.names if name not in term.linear),
                ranges=term.ranges,
                candidates=term.candidates,
                has_aliases=term.has_aliases,
            )
            for term in _terms(self._node)
            if term.ranges
        )

    def __add__(self, other: Callable[..., Array]) -> "Curve":
        return _join("+", self, other)

    def __radd__(self, other: Callable[..., Array] | int) -> "Curve":
        if isinstance(other, int) and other == 0:  # with which `sum` begins
            return self
        return _join("+", other, self)

    def __mul__(self, other: Callable[..., Array]) -> "Curve":
        return _join("*", self, other)

    def __rmul__(self, other: Callable[..., Array]) -> "Curve":
        return _join("*", other, self)

    def __reduce__(self) -> str | tuple[Any, ...]:
        """Pickle a ready-made curve by its name, as a function is, and any other by its tree."""
        return getattr(self, "__qualname__", None) or super().__reduce__()

    def __repr__(self) -> str:
        return f"<curve {_label(self._node)}({', '.join(['x', *self.names])})>"

    def _defaults(self, term: Term) -> dict[str, Numbers]:
        """Return the default values of a term's parameters, by their names without the prefix."""
        defaults: dict[str, Numbers] = {}
        for name, parameter in inspect.signature(term.function).parameters.items():
            if parameter.default is not Parameter.empty:
                defaults[name] = parameter.default
        # The offsets of several terms could not be told apart, so each is held at zero.
        if isinstance(self._node, _Joined) and "offset" in term.linear:
            defaults["offset"] = 0.0
        return defaults


def with_start(
    linear: tuple[str, ...], ranges: Ranges, candidates: int, has_aliases: bool = False
) -> Callable[[Callable[..., Array]], Curve]:
    """Return a decorator that makes a ready-made curve. `Term` explains the arguments."""

    def decorate(function: Callable[..., Array]) -> Curve:
        curve = Curve(function)
        if inspect.isfunction(function):  # its name now means the curve, and pickle goes by names
            function.__qualname__ += ".__wrapped__"
        curve._node = Term(function, curve.names, linear, ranges, candidates, has_aliases)
        return curve

    return decorate


def _node_of(function: Callable[..., Array]) -> _Node:
    """Return the tree of a curve, or a term for any other function."""
    if isinstance(function, Curve):
        return function._node
    parameters = list(inspect.signature(function).parameters.values())[1:]
    kinds_with_a_name = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
    if any(parameter.kind not in kinds_with_a_name for parameter in parameters):
        raise TypeError(f"A curve needs a name for each parameter, which {function!r} lacks.")
    return Term(function, tuple(parameter.name for parameter in parameters))


def _curve_of(node: _Node) -> Curve:
    """Return the curve that has this tree, or raise if two of its parameters have one name."""
    curve = Curve.__new__(Curve)
    curve._node = node
    curve.__signature__  # noqa: B018 - which checks the names
    return curve


def _join(sign: str, left: Any, right: Any) -> Curve:
    """Return the sum or the product of two operands, or `NotImplemented` unless both are models."""
    if not (callable(left) and callable(right)):
        return NotImplemented  # type: ignore[no-any-return]
    parts = _parts_under(sign, _node_of(left)) + _parts_under(sign, _node_of(right))
    return _curve_of(_Joined(sign, parts))


def _parts_under(sign: str, node: _Node) -> tuple[_Node, ...]:
    """Return the terms of a sum or the factors of a product. Any other node is its own one part."""
    if isinstance(node, _Joined) and node.sign == sign:
        return node.parts
    return (node,)


def _terms(node: _Node) -> Iterator[Term]:
    """Yield the leaves of a tree, from left to right."""
    if isinstance(node, Term):
        yield node
    else:
        for part in node.parts:
            yield from _terms(part)


def _prefixed(node: _Node, prefix: str) -> _Node:
    """Return a tree with the prefix put before that of each term."""
    if isinstance(node, Term):
        return dataclasses.replace(node, prefix=prefix + node.prefix)
    return _Joined(node.sign, tuple(_prefixed(part, prefix) for part in node.parts))


def _evaluate(node: _Node, x: PyTree, params: Mapping[str, Numbers]) -> Array:
    """Return the value of a tree, given the parameters of the whole curve."""
    if isinstance(node, Term):
        return node(x, params)
    values = (_evaluate(part, x, params) for part in node.parts)
    return functools.reduce(_OPERATORS[node.sign], values)


def _label(node: _Node) -> str:
    """Return a tree as a formula, such as "a_gaussian + (exponential * logistic)"."""
    if isinstance(node, Term):
        return node.prefix + getattr(node.function, "__name__", "curve")
    labels = [
        _label(part) if isinstance(part, Term) else f"({_label(part)})" for part in node.parts
    ]
    return f" {node.sign} ".join(labels)
