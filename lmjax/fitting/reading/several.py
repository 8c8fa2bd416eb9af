"""Several models, each with its own curve, as one model with a row for each.

One model for a padded batch whose rows differ in their model or in their length.

Several models, each with its own curve, take this form. So do curves of different lengths whose
model could tell that they were padded. Each row carries the number of its variant beside its x.

A signature for each instance of a callable class.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.named_types import Numbers, PyTree
from lmjax.fitting.labels import Labels
from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.names import call_model, signature_of
from lmjax.fitting.reading.call import Argument, Call, Model
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.problem.refusals import SEVERAL, check_compatible
from lmjax.problem.rows import pad
from lmjax.tracing.numpy_calls import as_one_array, call_traced, name_of


class signature_property:
    """Use it as `property`, on a method named `__signature__`.

    `inspect.signature` of the class itself would find a plain property under that name, and raise.
    Before Python 3.11.3, `dataclass` makes that call and lets the error through.
    """

    def __init__(self, method: Callable[[Any], inspect.Signature]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type | None = None) -> inspect.Signature | None:
        return None if instance is None else self._method(instance)


class Variant(NamedTuple):
    model: Model
    length: int  # of its curves, without their padding


@dataclasses.dataclass(frozen=True)
class Variants:
    """Its x is that of `with_variant_numbers`."""

    variants: tuple[Variant, ...]
    width: int  # of a padded row
    keys: tuple[Any, ...] | None = None  # the caller's, if there are several models

    @property
    def __name__(self) -> str:
        return "the models" if self.keys else name_of(self.variants[0].model)

    @signature_property
    def __signature__(self) -> inspect.Signature:
        if not self.keys:
            return inspect.signature(self.variants[0].model)
        names = dict.fromkeys(name for model, _ in self.variants for name in names_in(model))
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in ("all_x", *names)])

    def __call__(self, x: PyTree, /, *values: Any, **params: Any) -> Numbers:
        def padded_curve(number: int) -> Numbers:
            model = self.model_of(number)
            own_x = self.x_of(number, x)
            if values:
                curve = as_one_array(call_traced(model, as_model_sees(own_x), *values))
            else:
                curve = as_one_array(call_model(model, own_x, params))
            xp = arrays.library(curve)
            length = self.variants[number].length
            padding = xp.zeros(self.width - length, curve.dtype)
            return xp.concatenate([xp.broadcast_to(curve, length), padding])

        wanted = as_one_array(x[-1])[0]
        if not isinstance(wanted, jax.Array):
            return padded_curve(int(wanted))
        curves = [functools.partial(padded_curve, number) for number in range(len(self.variants))]
        if not self.keys:  # a longer variant would meet the padding of x, and there may be many
            return jax.lax.switch(wanted.astype(np.int32), curves)
        # A selection, unlike a branch, leaves the linear parameters plain to see in the trace.
        selected = curves[0]()
        for number, curve in enumerate(curves[1:], 1):
            selected = jax.numpy.where(wanted == number, curve(), selected)
        return selected

    def model_of(self, number: int) -> Model:
        """It takes the parameters of all the variants."""
        model = self.variants[number].model
        return _WithItsOwnParameters(model) if self.keys else model

    def x_of(self, number: int, x: PyTree) -> PyTree:
        """One row's x, as the caller gave it to this variant."""
        if self.keys:
            return x[number]
        length = self.variants[number].length
        return jax.tree.map(lambda leaf: leaf[..., :length] if leaf.ndim else leaf, x[0])


def with_variant_numbers(xs: tuple[PyTree, ...], numbers: np.ndarray) -> PyTree:
    """`xs` has an x for each of several models, or else the one padded x of all the variants."""
    return (*xs, numbers.astype(np.int32)[:, None])


def variant_number(x: PyTree) -> int:
    """Of one row."""
    return int(np.asarray(x[-1])[0])


@dataclasses.dataclass(frozen=True)
class _WithItsOwnParameters:
    model: Model

    def __call__(self, x: PyTree, **params: Any) -> Any:
        return call_model(self.model, x, {name: params[name] for name in names_in(self.model)})


def names_in(model: Model) -> tuple[str, ...]:
    signature = signature_of(model)
    return signature.required or signature.named


def labels_of(model: Model) -> Labels | None:
    """The keys of several models."""
    if not _is_several(model):
        return None
    import pandas as pd

    return Labels(("model",), (len(model.variants),), (pd.Index(model.keys, name="model"),))


def fit_without_lacking(model: Model, fit: Fit) -> Fit:
    """With NaN for the parameters that a row's model does not have."""
    if not _is_several(model):
        return fit
    values = without_lacking(model, fit, fit.params)
    errors = fit._errors and tuple(without_lacking(model, fit, fit.stderr).values())
    return dataclasses.replace(fit, _values=tuple(values.values()), _errors=errors)


def without_lacking(model: Model, fit: Fit, by_name: dict[str, PyTree]) -> dict[str, PyTree]:
    """Anything that has a row for each model, with NaN in its floats likewise."""
    if not _is_several(model):
        return by_name

    def blanked(name: str, leaf: Any) -> Any:
        if name in fit.shared or name in (fit._of_noise or ()) or leaf.dtype.kind != "f":
            return leaf
        is_there = np.array([name in names_in(variant.model) for variant in model.variants])
        return jnp.where(is_there.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan)

    return {
        name: jax.tree.map(functools.partial(blanked, name), found)
        for name, found in by_name.items()
    }


def _is_several(model: Model) -> TypeGuard[Variants]:
    return type(model) is Variants and bool(model.keys)


def as_one_model(call: Call) -> Call:
    """For a call whose model is a dict."""
    assert isinstance(call.model, Mapping)
    keys, others = tuple(call.model), ("x_sigma", "data_covariance", "axis", "data", "by")
    check_compatible({SEVERAL: True} | {name: getattr(call, name) is not None for name in others})
    ys = [arrays.as_array(y, "y") for y in _by_key(call.y, "y", keys)]
    if any(y.ndim != 1 for y in ys):
        raise ValueError("With several models, each y must be one curve, of one axis.")
    lengths = tuple(map(len, ys))
    places, is_real = pad(np.array(lengths), max(lengths))

    def rows(given: Argument, name: str) -> Argument:
        if given is None:
            return None
        parts = _by_key(given, name, keys)
        xp = arrays.library(*parts)
        curves = (xp.broadcast_to(xp.asarray(a), n) for a, n in zip(parts, lengths, strict=True))
        return xp.stack([curve[own] for curve, own in zip(curves, places, strict=True)])

    def for_each_row(leaf: Any) -> Any:
        leaf = arrays.as_array(leaf, "x")
        return arrays.library(leaf).broadcast_to(leaf, (len(keys), *leaf.shape))

    xs = jax.tree.map(for_each_row, _by_key(call.x, "x", keys), is_leaf=_is_array)
    variants = tuple(map(Variant, (call.model[key] for key in keys), lengths))
    return call._replace(
        model=Variants(variants, max(lengths), keys),
        x=with_variant_numbers(xs, np.arange(len(keys))),
        p0=jax.tree.map(jnp.nan_to_num, call.p0) if isinstance(call.p0, Fit) else call.p0,
        x_per_fit=1,
        y=rows(call.y, "y"),
        sigma=rows(call.sigma, "sigma"),
        mask=is_real if call.mask is None else rows(call.mask, "mask") * is_real,
        given=call.given and {n: rows(a, f"given[{n!r}]") for n, a in call.given.items()},
    )


def _is_array(value: Any) -> bool:
    return isinstance(value, list) and np.isscalar(value[0])


def _by_key(given: Argument, name: str, keys: tuple[Any, ...]) -> tuple[Any, ...]:
    """What is no dict serves all the models, unless it is y."""
    if not isinstance(given, Mapping) and name != "y":
        return (given,) * len(keys)
    if not isinstance(given, Mapping) or set(given) != set(keys):
        raise ValueError(f"model is a dict, so {name} must be one with the keys {list(keys)}.")
    return tuple(given[key] for key in keys)
