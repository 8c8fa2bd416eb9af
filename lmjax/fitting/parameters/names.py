"""A model's parameters, by their names.

`signature_of` reads what a model takes after x. With the names of the caller's starts and ties,
that gives the `Parameters` of a fit, and `caller_of` calls the model with their values.

A *tie* makes one parameter a function of the others. It is not fitted, but worked out from those
that are, and one tie may read another.
"""

import contextlib
import functools
import inspect
import numbers
import types
import weakref
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from inspect import Parameter
from typing import NamedTuple

import numpy as np

from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.options import check_choice
from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.noise_function import NoiseFunction
from lmjax.fitting.parameters.vectors import Vector
from lmjax.tracing.numpy_arrays import unwrapped
from lmjax.tracing.numpy_calls import as_one_array, call_traced
from lmjax.tracing.sameness.memo import LatestUsed

# For each tied parameter, its function of all the parameters by name.
Ties = Mapping[str, Callable[[Mapping[str, Numbers]], Numbers]]

# The usual names in a model that takes a vector of parameters first, and x second.
_OF_PARAMETERS = ("B", "b", "beta", "coeffs", "p", "par", "params", "pars", "parameters", "theta")
_OF_X = ("X", "t", "x", "xdata")


class ModelSignature(NamedTuple):
    """What a model takes after x.

    Attributes:
        named: all of its parameters but *args and **kwargs.
        required: those that have no default.
        positional: those that can be passed by position.
        positional_only: those that must be.
        variadic: the name of its *args. For *p, the parameters of a fit are p0, p1 and so on.
        any_keyword: whether it takes **kwargs.
        defaults: the default values that are numbers, which are the starts if p0 is left out. It
            is empty if any parameter is required.
        of_noise: the last of the named ones, which are the noise's. The model does not get them.
    """

    named: tuple[str, ...]
    required: tuple[str, ...]
    positional: tuple[str, ...]
    positional_only: tuple[str, ...]
    variadic: str | None
    any_keyword: bool
    defaults: dict[str, Numbers]
    of_noise: tuple[str, ...] = ()

    def missing(self, starts: Collection[str], ties: Collection[str]) -> tuple[str, ...]:
        """Return the parameters whose starts must be sought."""
        return tuple([name for name in self.required if name not in starts and name not in ties])

    def order(self, starts: Collection[str], ties: Collection[str]) -> tuple[str, ...]:
        """Return a fit's parameters as in the signature, then as given, with the noise's last."""
        wanted = dict.fromkeys([*starts, *self.required, *ties])
        names = dict.fromkeys([name for name in self.named if name in wanted]) | wanted
        if self.of_noise:
            return tuple(sorted(names, key=lambda name: name in self.of_noise))
        return tuple(names)

    def with_noise(self, noise: NoiseFunction | None) -> "ModelSignature":
        """Add the parameters of the caller's function for the noise, if there is one."""
        if noise is None:
            return self

        # The mean takes the place of x, once the y of a density is out of the way.
        function = functools.partial(noise.function, 0) if noise.is_density else noise.function
        added = signature_of(function)
        if added.variadic or added.positional_only:
            raise TypeError(f"The parameters of {noise.role} must have names, after mean.")
        if not added.any_keyword:
            for name in noise.given:
                check_choice(f"given, an argument of {noise.role}", name, added.named)

        fitted = tuple([name for name in added.named if name not in noise.given])
        required = tuple([name for name in added.required if name not in noise.given])
        defaults = {name: added.defaults[name] for name in fitted if name in added.defaults}
        for name in fitted:
            if name in self.named:
                raise ValueError(
                    f"The model and {noise.role} both take {name!r}. Rename one of them."
                )
        return self._replace(
            named=self.named + fitted,
            required=self.required + required,
            defaults=self.defaults | defaults,
            of_noise=fitted,
        )


class Parameters(NamedTuple):
    """The parameters of one fit.

    Attributes:
        names: those that are not tied, and so are solved for unless they are fixed.
        order: all of them.
        ties: the functions of those that are tied.
        of_noise: those of the noise, which are the last in `order`.
    """

    names: tuple[str, ...]
    order: tuple[str, ...]
    ties: Ties
    of_noise: tuple[str, ...] = ()

    @property
    def of_model(self) -> tuple[str, ...]:
        return self.order[: len(self.order) - len(self.of_noise)]

    def by_name(self, values: Sequence[Numbers]) -> dict[str, Numbers]:
        """Return all the parameters, from the values of those that are not tied."""
        untied = dict(zip(self.names, values, strict=True))
        return _with_tied(self.order, untied, self.ties) if self.ties else untied


# Reading a signature.

_signatures_by_code = LatestUsed[ModelSignature](128)
_signatures_by_object: weakref.WeakKeyDictionary[object, ModelSignature]
_signatures_by_object = weakref.WeakKeyDictionary()


def signature_of(model: Callable[..., Numbers]) -> ModelSignature:
    """Return what a model takes after x. That is cached, but not so as to keep the model alive."""
    function = model.__func__ if type(model) is types.MethodType else model

    # A plain function is known by its code, so a lambda that is made anew for each call is too. One
    # with attributes may have another signature than its code has, as a wrapper does.
    if type(function) is types.FunctionType and not (function.__dict__ or function.__kwdefaults__):
        defaults = function.__defaults__
        numeric_defaults = defaults and repr(
            [value if isinstance(value, numbers.Real) else None for value in defaults]
        )
        # A method lacks its function's first argument, so the key says which of the two this is.
        key: Hashable = function.__code__, model is function, numeric_defaults
        signature = _signatures_by_code.get(key)
        if signature is None:
            signature = _read_signature(model)
            _signatures_by_code.put(key, signature)
        return signature

    with contextlib.suppress(TypeError):  # not every object can be a weak key
        signature = _signatures_by_object.get(model)
        return signature or _signatures_by_object.setdefault(model, _read_signature(model))
    return _read_signature(model)


def _read_signature(model: Callable[..., Numbers]) -> ModelSignature:
    """Inspect a model, and refuse one that is written for astropy's fitters or for scipy.odr."""
    if not callable(model):
        raise TypeError(f"model must be a function model(x, ...), not {model!r}.")
    if hasattr(model, "param_names") and hasattr(model, "evaluate"):
        raise TypeError(
            "An astropy model keeps its parameters to itself. Pass lambda x, *p: "
            "model.evaluate(x, *p) as the model, with model.parameters as p0."
        )
    if isinstance(model, np.vectorize):
        model = model.pyfunc

    try:
        arguments = list(inspect.signature(model).parameters.values())
    except ValueError:  # it has none that Python can read, so it is taken to accept anything
        return ModelSignature((), (), (), (), variadic="p", any_keyword=True, defaults={})
    if len(arguments) == 2:
        first, second = (argument.name for argument in arguments)
        if first in _OF_PARAMETERS and second in _OF_X:
            raise TypeError(
                f"The model takes ({first}, {second}), as scipy.odr's do, but x must come first. "
                f"Pass lambda {second}, *{first}: model({first}, {second}), with a start for each."
            )
    if arguments and arguments[0].kind != Parameter.VAR_POSITIONAL:
        arguments = arguments[1:]  # the first is x

    starred_kinds = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
    named = [arg for arg in arguments if arg.kind not in starred_kinds]
    variadic = [arg.name for arg in arguments if arg.kind == Parameter.VAR_POSITIONAL]
    required = tuple(arg.name for arg in named if arg.default is Parameter.empty)
    defaults = {
        arg.name: arg.default
        for arg in named
        if isinstance(arg.default, numbers.Real) and type(arg.default) is not bool
    }
    return ModelSignature(
        named=tuple(arg.name for arg in named),
        required=required,
        positional=tuple(arg.name for arg in named if arg.kind != Parameter.KEYWORD_ONLY),
        positional_only=tuple(arg.name for arg in named if arg.kind == Parameter.POSITIONAL_ONLY),
        variadic=variadic[0] if variadic else None,
        any_keyword=any(arg.kind == Parameter.VAR_KEYWORD for arg in arguments),
        defaults={} if required else defaults,
    )


# Naming the parameters of a fit.


def name_parameters(signature: ModelSignature, starts: Collection[str], ties: Ties) -> Parameters:
    """Return the parameters of a fit with these starts and ties, or refuse an unknown name."""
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
    of_noise = tuple(name for name in order if name in signature.of_noise)
    return Parameters(names, order, ties, of_noise)


def from_sequence(signature: ModelSignature, p0: Numbers) -> dict[str, Numbers]:
    """Name starts that are given in the model's order. They may be fewer than its parameters."""
    if isinstance(p0, list | tuple):
        values = p0
    elif isinstance(p0, Vector) or np.ndim(p0) == 0:
        values = [p0]
    else:  # an array has the parameters on its last axis, as a table of starts has
        values = [p0[..., i] for i in range(p0.shape[-1])]

    names = signature.named
    if signature.variadic:  # all the starts are the model's
        names = names[: len(names) - len(signature.of_noise)]
        names += tuple([f"{signature.variadic}{i}" for i in range(len(values) - len(names))])
    if len(values) > len(names):
        raise ValueError(
            f"p0 has {len(values)} starts, but the model takes {len(names)} after x: {list(names)}."
        )
    return dict(zip(names, values, strict=False))


def _check_names(argument: str, names: Collection[str], signature: ModelSignature) -> None:
    """Raise unless the model takes these names, as its own, as **kwargs, or in order as *args."""
    if signature.any_keyword:
        return
    others = [name for name in names if name not in signature.named]
    if signature.variadic and others == [f"{signature.variadic}{i}" for i in range(len(others))]:
        return
    for name in others:
        check_choice(argument, name, signature.named)


# Calling a model.


def call_model(model: Callable[..., Numbers], x: PyTree, params: Mapping[str, Numbers]) -> Numbers:
    """Call a model with the `params` of a fit."""
    return caller_of(model, tuple(params))(x, *params.values())


def caller_of(model: Callable[..., Numbers], names: tuple[str, ...]) -> Callable[..., Numbers]:
    """Return a function of x and the values of these parameters, which calls the model.

    It passes them by position if it must, or if a plain function takes them in just that order.
    Otherwise it passes them by name.
    """

    def by_position(x: PyTree, *values: Numbers) -> Numbers:
        return call_traced(model, as_model_sees(x), *values)

    def by_keyword(x: PyTree, *values: Numbers) -> Numbers:
        return call_traced(model, as_model_sees(x), **dict(zip(names, values, strict=True)))

    signature = signature_of(model)
    is_variadic = signature.variadic and f"{signature.variadic}0" in names
    # A function with attributes may be a wrapper, which takes other arguments than it shows.
    is_in_order = (
        type(model) is types.FunctionType
        and not model.__dict__
        and signature.positional[: len(names)] == names
    )
    return by_position if signature.positional_only or is_variadic or is_in_order else by_keyword


# Ties.


def ties_in(fixed: object) -> Ties:
    """Return the entries of `fixed` that are functions."""
    if fixed is None or not isinstance(fixed, Mapping):  # the first test is the quicker
        return {}
    return {name: tie for name, tie in fixed.items() if callable(tie)}


def _with_tied(
    order: tuple[str, ...], untied: dict[str, Numbers], ties: Ties
) -> dict[str, Numbers]:
    """Return all the parameters by name, in `order`. The tied ones get the dtype of the others."""

    def tie(*values: Numbers) -> list[Numbers]:
        return list(_Tied(order, dict(zip(untied, values, strict=True)), ties).values())

    tie.__name__ = "A tie in fixed"  # for messages
    dtype = next(iter(untied.values())).dtype
    all_values = call_traced(tie, *untied.values())
    return {
        name: as_one_array(value).astype(dtype)[()] if name in ties else untied[name]
        for name, value in zip(order, all_values, strict=True)
    }


class _Tied(Mapping[str, Numbers]):
    """All the parameters, as a tie sees them. A tied one is worked out when it is first read."""

    def __init__(self, order: tuple[str, ...], values: dict[str, Numbers], ties: Ties) -> None:
        self._order = order
        self._values = values
        self._ties = ties
        self._waiting: list[str] = []  # the ties that have been called and have not yet returned

    def __getitem__(self, name: str) -> Numbers:
        if name in self._values:
            return self._values[name]

        check_choice("a tie in fixed", name, self._order)
        if name in self._waiting:
            cycle = " -> ".join([*self._waiting[self._waiting.index(name) :], name])
            raise ValueError(f"The ties in fixed form a cycle: {cycle}.")

        self._waiting.append(name)
        value = self._ties[name](self)
        if not hasattr(value, "ndim"):
            value = as_one_array(unwrapped(value))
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
