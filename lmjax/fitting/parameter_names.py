"""Matching starts, bounds and fixed values to a model's named parameters."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from lmjax.core.options import check_choice

_Kind = inspect.Parameter


class Signature(NamedTuple):
    """What a model takes after x."""

    named: tuple[str, ...]
    required: tuple[str, ...]
    positional: tuple[str, ...]
    positional_only: tuple[str, ...]
    variadic: str | None  # the name of *args
    any_keyword: bool


class Parameters(NamedTuple):
    names: tuple[str, ...]
    starts: tuple[Any, ...]


def signature_of(model: Callable[..., Any]) -> Signature:
    try:
        return _signature(model, getattr(model, "__code__", None))
    except TypeError:
        if not callable(model):
            raise TypeError(f"model must be a function model(x, ...), not {model!r}.") from None
        return _signature.__wrapped__(model, None)  # an unhashable object


@functools.lru_cache(maxsize=128)
def _signature(model: Callable[..., Any], code: Any) -> Signature:
    try:
        parameters = list(inspect.signature(model).parameters.values())
    except ValueError:
        return Signature((), (), (), (), "p", True)
    if parameters and parameters[0].kind != _Kind.VAR_POSITIONAL:
        parameters = parameters[1:]
    named = [p for p in parameters if p.kind not in (_Kind.VAR_POSITIONAL, _Kind.VAR_KEYWORD)]
    return Signature(
        named=tuple(p.name for p in named),
        required=tuple(p.name for p in named if p.default is _Kind.empty),
        positional=tuple(p.name for p in named if p.kind != _Kind.KEYWORD_ONLY),
        positional_only=tuple(p.name for p in named if p.kind == _Kind.POSITIONAL_ONLY),
        variadic=next((p.name for p in parameters if p.kind == _Kind.VAR_POSITIONAL), None),
        any_keyword=any(p.kind == _Kind.VAR_KEYWORD for p in parameters),
    )


def call_model(model: Callable[..., Any], x: Any, params: dict[str, Any]) -> Any:
    """Call a model with the `params` of a fit."""
    signature = signature_of(model)
    is_variadic = signature.variadic and f"{signature.variadic}0" in params
    if signature.positional_only or is_variadic:
        return model(x, *params.values())
    return model(x, **params)


def needs_guess(model: Callable[..., Any], p0: Any) -> bool:
    return p0 is None or (isinstance(p0, Mapping) and len(p0) < len(signature_of(model).named))


def name_starts(model: Callable[..., Any], p0: Any) -> Parameters:
    """Starts in the order of the model's signature."""
    signature = signature_of(model)
    p0 = {} if p0 is None else p0
    if isinstance(p0, Mapping) or hasattr(p0, "to_dict"):
        starts = {name: p0[name] for name in p0.keys()}  # noqa: SIM118
        for name in () if signature.any_keyword else starts:
            check_choice("p0", name, signature.named)
    else:
        starts = _from_sequence(signature, p0)
    missing = [name for name in signature.required if name not in starts]
    if missing:
        raise ValueError(f"p0 is missing a start for {missing}. The model takes {signature.named}.")
    if not starts:
        raise ValueError("p0 is empty: give a start for each parameter to fit.")
    names = tuple(name for name in signature.named if name in starts)
    names += tuple(name for name in starts if name not in names)
    return Parameters(names, tuple(starts[name] for name in names))


def _from_sequence(signature: Signature, p0: Any) -> dict[str, Any]:
    if isinstance(p0, list | tuple):
        values = list(p0)
    elif np.ndim(p0) == 0:
        values = [p0]
    else:  # an array has the parameters on its last axis, as a table of starts has
        values = [p0[..., j] for j in range(p0.shape[-1])]
    names = list(signature.named)
    if signature.variadic:
        names += [f"{signature.variadic}{j}" for j in range(len(values) - len(names))]
    if len(values) > len(names):
        raise ValueError(
            f"p0 has {len(values)} starts, but the model takes {len(names)} after x: {names}."
        )
    return dict(zip(names, values, strict=False))


def name_bounds(bounds: Any, names: tuple[str, ...]) -> tuple[list[Any], list[Any]]:
    """Lower and upper bounds in the order of `names`, with None for no bound."""
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            check_choice("bounds", name, names)
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {pair!r}.")
        pairs = [bounds.get(name, (None, None)) for name in names]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("bounds must be a dict {name: (lower, upper)} or a pair (lower, upper).")
    return _one_side(bounds[0], names), _one_side(bounds[1], names)


def _one_side(side: Any, names: tuple[str, ...]) -> list[Any]:
    if isinstance(side, Mapping):
        for name in side:
            check_choice("bounds", name, names)
        return [side.get(name) for name in names]
    if not isinstance(side, list | tuple) and np.ndim(side) == 0:
        return [side] * len(names)
    if len(side) != len(names):
        raise ValueError(f"bounds has {len(side)} values on one side, for parameters {names}.")
    return list(side)


def name_fixed(fixed: Any, parameters: Parameters) -> tuple[list[Any], tuple[Any, ...]]:
    """A flag or None for each parameter, and the starts with any fixed values put in."""
    if isinstance(fixed, str):
        fixed = [fixed]
    if not isinstance(fixed, Mapping):
        fixed = dict.fromkeys(fixed, True)
    flags: list[Any] = [None] * len(parameters.names)
    starts = list(parameters.starts)
    for name, value in fixed.items():
        check_choice("fixed", name, parameters.names)
        place = parameters.names.index(name)
        is_flag = (value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype) == np.bool_
        flags[place], starts[place] = (value, starts[place]) if is_flag else (True, value)
    return flags, tuple(starts)
