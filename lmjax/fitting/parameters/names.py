"""A model's parameters, by their names.

Parameters that are functions of the others.
"""

import contextlib
import functools
import inspect
import numbers
import types
import weakref
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmjax.core.options import check_choice
from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.noise_function import NoiseFunction
from lmjax.fitting.parameters.vectors import Vector
from lmjax.tracing.numpy_arrays import unwrapped
from lmjax.tracing.numpy_calls import as_one_array, call_traced
from lmjax.tracing.sameness.memo import LatestUsed

Ties = Mapping[str, Callable[[Mapping[str, Any]], Any]]


def ties_in(fixed: Any) -> Ties:
    is_by_name = fixed is not None and isinstance(fixed, Mapping)
    return {name: tie for name, tie in fixed.items() if callable(tie)} if is_by_name else {}


def with_tied(order: tuple[str, ...], values: dict[str, Any], ties: Ties) -> dict[str, Any]:
    """All parameters by name, in `order`."""

    def tie(*own: Any) -> list[Any]:
        return list(_Tied(order, dict(zip(values, own, strict=True)), ties).values())

    tie.__name__ = "A tie in fixed"
    dtype, found = next(iter(values.values())).dtype, call_traced(tie, *values.values())
    tied = {
        name: as_one_array(a).astype(dtype)[()]
        for name, a in zip(order, found, strict=True)
        if name in ties
    }
    return {name: tied[name] if name in ties else values[name] for name in order}


class _Tied(Mapping[str, Any]):
    """A tied parameter is worked out when it is first read."""

    def __init__(self, order: tuple[str, ...], values: dict[str, Any], ties: Ties) -> None:
        self._order, self._values, self._ties, self._waiting = order, values, ties, list[str]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            check_choice("a tie in fixed", name, self._order)
            if name in self._waiting:
                cycle = " -> ".join([*self._waiting[self._waiting.index(name) :], name])
                raise ValueError(f"The ties in fixed form a cycle: {cycle}.")
            self._waiting.append(name)
            value = self._ties[name](self)
            value = value if hasattr(value, "ndim") else as_one_array(unwrapped(value))
            if value.ndim > 1 or value.dtype.kind == "c":
                raise ValueError(
                    f"The tie for {name!r} must give a real number or vector, not "
                    f"{value.dtype}{list(value.shape)}."
                )
            self._values[self._waiting.pop()] = value
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._order

    def __iter__(self) -> Iterator[str]:
        return iter(self._order)

    def __len__(self) -> int:
        return len(self._order)


_Kind = inspect.Parameter
# The usual names in a model that takes a vector of parameters first.
_OF_PARAMETERS = ("B", "b", "beta", "coeffs", "p", "par", "params", "pars", "parameters", "theta")
_OF_X = ("X", "t", "x", "xdata")


class ModelSignature(NamedTuple):
    """What a model takes after x."""

    named: tuple[str, ...]
    required: tuple[str, ...]
    positional: tuple[str, ...]
    positional_only: tuple[str, ...]
    variadic: str | None  # the name of *args
    any_keyword: bool
    defaults: dict[str, Any]  # those that are numbers, if every parameter has one
    of_noise: tuple[str, ...] = ()  # the last of the named ones, which the model does not get

    def missing(self, starts: Collection[str], ties: Collection[str]) -> tuple[str, ...]:
        return tuple([name for name in self.required if name not in starts and name not in ties])

    def order(self, starts: Collection[str], ties: Collection[str]) -> tuple[str, ...]:
        """Of all the parameters of a fit: as in the signature, and then as given."""
        wanted = dict.fromkeys([*starts, *self.required, *ties])
        names = dict.fromkeys([name for name in self.named if name in wanted]) | wanted
        return tuple(sorted(names, key=self.of_noise.__contains__) if self.of_noise else names)

    def with_noise(self, noise: NoiseFunction | None) -> "ModelSignature":
        if noise is None:
            return self
        own = signature_of(
            functools.partial(noise.function, 0) if noise.is_density else noise.function
        )
        if own.variadic or own.positional_only:
            raise TypeError(f"The parameters of {noise.role} must have names, after mean.")
        for name in () if own.any_keyword else noise.given:
            check_choice(f"given, an argument of {noise.role}", name, own.named)
        fitted = tuple([name for name in own.named if name not in noise.given])
        required = tuple([name for name in own.required if name not in noise.given])
        defaults = {name: own.defaults[name] for name in fitted if name in own.defaults}
        for name in set(fitted) & set(self.named):
            raise ValueError(f"The model and {noise.role} both take {name!r}. Rename one of them.")
        return self._replace(
            named=self.named + fitted,
            required=self.required + required,
            defaults=self.defaults | defaults,
            of_noise=fitted,
        )


class Parameters(NamedTuple):
    names: tuple[str, ...]  # of those that are not tied
    order: tuple[str, ...]  # of them all
    ties: Ties
    of_noise: tuple[str, ...] = ()  # the last of them all

    @property
    def of_model(self) -> tuple[str, ...]:
        return self.order[: len(self.order) - len(self.of_noise)]

    def by_name(self, values: Sequence[Any]) -> dict[str, Any]:
        """All parameters, from the values of those that are not tied."""
        free = dict(zip(self.names, values, strict=True))
        return with_tied(self.order, free, self.ties) if self.ties else free


_by_code = LatestUsed[ModelSignature](128)
_by_object: weakref.WeakKeyDictionary[Any, ModelSignature] = weakref.WeakKeyDictionary()


def signature_of(model: Callable[..., Any]) -> ModelSignature:
    """It is remembered, but not so as to keep the model alive."""
    function = model.__func__ if type(model) is types.MethodType else model
    if type(function) is types.FunctionType and not (function.__dict__ or function.__kwdefaults__):
        given = function.__defaults__
        defaults = given and repr([a if isinstance(a, numbers.Real) else None for a in given])
        key: Hashable = function.__code__, model is function, defaults
        if (found := _by_code.get(key)) is None:
            _by_code.put(key, found := _read_signature(model))
        return found
    with contextlib.suppress(TypeError):  # not every object can be a weak key
        return _by_object.get(model) or _by_object.setdefault(model, _read_signature(model))
    return _read_signature(model)


def _read_signature(model: Callable[..., Any]) -> ModelSignature:
    if not callable(model):
        raise TypeError(f"model must be a function model(x, ...), not {model!r}.")
    if hasattr(model, "param_names") and hasattr(model, "evaluate"):
        raise TypeError(
            "An astropy model keeps its parameters to itself. Pass lambda x, *p: "
            "model.evaluate(x, *p) as the model, with model.parameters as p0."
        )
    model = model.pyfunc if isinstance(model, np.vectorize) else model
    try:
        parameters = list(inspect.signature(model).parameters.values())
    except ValueError:
        return ModelSignature((), (), (), (), "p", True, {})
    if (
        len(parameters) == 2
        and parameters[0].name in _OF_PARAMETERS
        and parameters[1].name in _OF_X
    ):
        first, second = (p.name for p in parameters)
        raise TypeError(
            f"The model takes ({first}, {second}), as scipy.odr's do, but x must come first. Pass "
            f"lambda {second}, *{first}: model({first}, {second}), with a start for each."
        )
    if parameters and parameters[0].kind != _Kind.VAR_POSITIONAL:
        parameters = parameters[1:]
    named = [p for p in parameters if p.kind not in (_Kind.VAR_POSITIONAL, _Kind.VAR_KEYWORD)]
    required = tuple(p.name for p in named if p.default is _Kind.empty)
    starts = [
        p for p in named if isinstance(p.default, numbers.Real) and type(p.default) is not bool
    ]
    return ModelSignature(
        named=tuple(p.name for p in named),
        required=required,
        positional=tuple(p.name for p in named if p.kind != _Kind.KEYWORD_ONLY),
        positional_only=tuple(p.name for p in named if p.kind == _Kind.POSITIONAL_ONLY),
        variadic=next((p.name for p in parameters if p.kind == _Kind.VAR_POSITIONAL), None),
        any_keyword=any(p.kind == _Kind.VAR_KEYWORD for p in parameters),
        defaults={} if required else {p.name: p.default for p in starts},
    )


def call_model(model: Callable[..., Any], x: Any, params: Mapping[str, Any]) -> Any:
    """Call a model with the `params` of a fit."""
    return caller_of(model, tuple(params))(x, *params.values())


def caller_of(model: Callable[..., Any], names: tuple[str, ...]) -> Callable[..., Any]:
    """A function of x and the values of these parameters."""
    signature = signature_of(model)
    is_variadic = signature.variadic and f"{signature.variadic}0" in names
    is_in_order = (
        type(model) is types.FunctionType
        and not model.__dict__
        and signature.positional[: len(names)] == names
    )
    if signature.positional_only or is_variadic or is_in_order:
        return lambda x, *values: call_traced(model, as_model_sees(x), *values)
    return lambda x, *values: call_traced(
        model, as_model_sees(x), **dict(zip(names, values, strict=True))
    )


def name_parameters(signature: ModelSignature, starts: Collection[str], ties: Ties) -> Parameters:
    _check_names("p0", starts, signature)
    _check_names("fixed", [name for name in ties if name not in starts], signature)
    order = signature.order(starts, ties)
    names = tuple([name for name in order if name not in ties])
    if signature.variadic and set(order) <= set(signature.of_noise):
        raise ValueError(
            f"The model takes *{signature.variadic}, so only p0 can tell how many parameters it "
            "has. Give any starts and search=True, or name the parameters."
        )
    if not names:
        raise ValueError("p0 is empty, or all tied: give a start for each parameter to fit.")
    return Parameters(names, order, ties, tuple(n for n in order if n in signature.of_noise))


def _check_names(argument: str, names: Collection[str], signature: ModelSignature) -> None:
    others = [name for name in names if name not in signature.named]
    are_starred = others == [f"{signature.variadic}{j}" for j in range(len(others))]
    for name in () if signature.any_keyword or signature.variadic and are_starred else others:
        check_choice(argument, name, signature.named)


def from_sequence(signature: ModelSignature, p0: Any) -> dict[str, Any]:
    if isinstance(p0, list | tuple):
        values = p0
    elif isinstance(p0, Vector) or np.ndim(p0) == 0:
        values = [p0]
    else:  # an array has the parameters on its last axis, as a table of starts has
        values = [p0[..., j] for j in range(p0.shape[-1])]
    names = signature.named
    if signature.variadic:  # all the starts are the model's
        names = names[: len(names) - len(signature.of_noise)]
        names += tuple([f"{signature.variadic}{j}" for j in range(len(values) - len(names))])
    if len(values) > len(names):
        raise ValueError(
            f"p0 has {len(values)} starts, but the model takes {len(names)} after x: {list(names)}."
        )
    return dict(zip(names, values, strict=False))
