"""Several models, each with its own curve, as one model with a row for each."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.fitting.labels import Labels
from lmjax.fitting.reading.call import Argument, Call, Model
from lmjax.fitting.reading.variants import Variant, Variants, names_in, with_variant_numbers
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.linear.base import PyTree
from lmjax.problem.refusals import SEVERAL, check_compatible
from lmjax.problem.rows import pad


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
