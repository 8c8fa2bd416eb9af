"""Curves that add and multiply."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from jax import Array

from lmjax.core.options import Method
from lmjax.fitting.description import describe
from lmjax.fitting.planning.run import found_starts
from lmjax.fitting.reading.call import Call
from lmjax.fitting.starting.proposals import ProposedTerm, Ranges
from lmjax.tracing.jax_modes import with_own_settings

_Parameter = inspect.Parameter


@dataclass(frozen=True)
class Term:
    function: Callable[..., Array]
    names: tuple[str, ...]
    linear: tuple[str, ...] = ()
    ranges: Ranges | None = None
    candidates: int = 0
    has_aliases: bool = False
    prefix: str = ""

    def __call__(self, x: Any, params: Mapping[str, Any]) -> Array:
        return self.function(x, **{name: params[self.prefix + name] for name in self.names})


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
        self._node: _Node = function._node if isinstance(function, Curve) else _term(function)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.__signature__.parameters)[1:]

    @functools.cached_property
    def __signature__(self) -> inspect.Signature:
        terms = list(_terms(self._node))
        if len(terms) == 1 and not terms[0].prefix:
            return inspect.signature(terms[0].function)
        defaults = {
            t.prefix + name: value for t in terms for name, value in self._defaults(t).items()
        }
        names = [term.prefix + name for term in terms for name in term.names]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"Two curves have {twice}. Give each a prefix: curve.named('a_').")
        return inspect.Signature(
            [
                _Parameter(
                    name,
                    _Parameter.POSITIONAL_OR_KEYWORD,
                    default=defaults.get(name, _Parameter.empty),
                )
                for name in sorted(["x", *names], key=defaults.__contains__)
            ]
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        return functools.reduce(operator.add, self.components(*args, **kwargs).values())

    def components(self, *args: Any, **kwargs: Any) -> dict[str, Array]:
        """The terms of a sum, by name.

        Args:
            *args: those of the curve itself.
            **kwargs: likewise.
        """
        bound = self.__signature__.bind(*args, **kwargs)
        bound.apply_defaults()
        x, node = bound.args[0], self._node
        parts = node.parts if isinstance(node, _Joined) and node.sign == "+" else (node,)
        labels = list(map(_label, parts))
        return {
            label + (f" {k + 1}" if labels.count(label) > 1 else ""): _combine(
                part, lambda term: term(x, bound.arguments)
            )
            for k, (label, part) in enumerate(zip(labels, parts, strict=True))
        }

    def named(self, prefix: str) -> "Curve":
        """The same curve, with other names for its parameters.

        Args:
            prefix: is put before each.
        """
        if not (isinstance(prefix, str) and f"{prefix}x".isidentifier()):
            raise ValueError(f"A prefix must be able to begin a Python name, unlike {prefix!r}.")
        return _of(_prefixed(self._node, prefix))

    @with_own_settings
    def guess(
        self,
        x: Any,
        y: Any,
        mask: Any = None,
        *,
        x_per_fit: bool = False,
        given: Mapping[str, Any] | None = None,
        loss: Any = None,
        backend: str = "auto",
    ) -> dict[str, Array]:
        """Starts for each curve in y, by name, from the search that `lmjax.fit` would run.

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
        loss = None if getattr(loss, "kind", loss) == "rician" else loss  # which needs sigma
        method = Method(backend=backend)  # type: ignore[arg-type]
        call = Call(self, x, y, given, mask=mask, x_per_fit=x_per_fit, loss=loss, method=method)
        return found_starts(describe(call))

    guess.is_the_search = True  # type: ignore[attr-defined]

    @property
    def _proposals(self) -> tuple[ProposedTerm, ...]:
        return tuple(
            ProposedTerm(
                term.prefix,
                tuple(term.prefix + name for name in term.names if name not in term.linear),
                term.ranges,
                term.candidates,
                term.has_aliases,
            )
            for term in _terms(self._node)
            if term.ranges
        )

    def __add__(self, other: Any) -> "Curve":
        return _join("+", self, other)

    def __radd__(self, other: Any) -> "Curve":
        return (
            self if isinstance(other, int) and other == 0 else _join("+", other, self)
        )  # for `sum`

    def __mul__(self, other: Any) -> "Curve":
        return _join("*", self, other)

    def __rmul__(self, other: Any) -> "Curve":
        return _join("*", other, self)

    def __reduce__(self) -> Any:
        """A ready-made curve is pickled by its name, as a function is."""
        return getattr(self, "__qualname__", None) or super().__reduce__()

    def __repr__(self) -> str:
        return f"<curve {_label(self._node)}({', '.join(['x', *self.names])})>"

    def _defaults(self, term: Term) -> dict[str, Any]:
        parameters = inspect.signature(term.function).parameters
        own = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
        is_part = isinstance(self._node, _Joined) and "offset" in term.linear
        return own | {"offset": 0.0} if is_part else own


@dataclass(frozen=True)
class _Joined:
    sign: str
    parts: tuple["_Node", ...]


_Node = Term | _Joined


def with_start(
    linear: tuple[str, ...], ranges: Ranges, candidates: int, has_aliases: bool = False
) -> Callable[[Callable[..., Any]], Curve]:
    """A curve that proposes this many candidates to the search."""

    def decorate(function: Callable[..., Any]) -> Curve:
        curve = Curve(function)
        if inspect.isfunction(function):  # its name now means the curve, and pickle goes by names
            function.__qualname__ += ".__wrapped__"
        curve._node = Term(function, curve.names, linear, ranges, candidates, has_aliases)
        return curve

    return decorate


def _term(function: Callable[..., Any]) -> Term:
    parameters = list(inspect.signature(function).parameters.values())[1:]
    if any(p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in parameters):
        raise TypeError(f"A curve needs a name for each parameter, which {function!r} lacks.")
    return Term(function, tuple(p.name for p in parameters))


def _of(node: _Node) -> Curve:
    curve = Curve.__new__(Curve)
    curve._node = node
    curve.__signature__  # noqa: B018 - which checks the names
    return curve


def _join(sign: str, *curves: Any) -> Curve:
    if not all(map(callable, curves)):
        return NotImplemented  # type: ignore[no-any-return]
    nodes = [Curve(curve)._node for curve in curves]
    parts = (n.parts if isinstance(n, _Joined) and n.sign == sign else (n,) for n in nodes)
    return _of(_Joined(sign, sum(parts, ())))


def _terms(node: _Node) -> Iterator[Term]:
    if isinstance(node, Term):
        yield node
    else:
        for part in node.parts:
            yield from _terms(part)


def _prefixed(node: _Node, prefix: str) -> _Node:
    if isinstance(node, Term):
        return dataclasses.replace(node, prefix=prefix + node.prefix)
    return _Joined(node.sign, tuple(_prefixed(part, prefix) for part in node.parts))


def _combine(node: _Node, value: Callable[[Term], Any]) -> Any:
    if isinstance(node, Term):
        return value(node)
    join = operator.add if node.sign == "+" else operator.mul
    return functools.reduce(join, (_combine(part, value) for part in node.parts))


def _label(node: _Node) -> str:
    if isinstance(node, Term):
        return node.prefix + getattr(node.function, "__name__", "curve")
    return f" {node.sign} ".join(
        _label(p) if isinstance(p, Term) else f"({_label(p)})" for p in node.parts
    )
