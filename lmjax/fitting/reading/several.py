"""Several models, each with its own curve, as one model with a row for each."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.fitting.labels import Labels
from lmjax.fitting.parameters.names import call_model, signature_of
from lmjax.fitting.parameters.signatures import signature_property
from lmjax.fitting.reading.call import Argument, Call, Model
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.linear.base import PyTree
from lmjax.problem.refusals import SEVERAL, check_compatible
from lmjax.problem.rows import pad
from lmjax.tracing.numpy_calls import as_one_array


@dataclasses.dataclass(frozen=True)
class Several:
    """Each model sees its own x and its own parameters. A row takes the curve of its kind."""

    keys: tuple[Any, ...]
    models: tuple[Model, ...]
    lengths: tuple[int, ...]

    __name__ = "the models"

    @signature_property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = dict.fromkeys(name for model in self.models for name in _names(model))
        return inspect.Signature([inspect.Parameter(n, kind) for n in ("x_and_kind", *names)])

    def __call__(self, x_and_kind: Any, **params: Any) -> Any:
        (kind, *xs), total = x_and_kind, None
        for place, (x, length) in enumerate(zip(xs, self.lengths, strict=True)):
            curve = as_one_array(self.of_row(place)(x, **params))
            xp, padding = arrays.library(curve, total), max(self.lengths) - length
            curve = xp.pad(xp.broadcast_to(curve, length), (0, padding))
            total = curve if total is None else xp.where(as_one_array(kind) == place, curve, total)
        return total

    def of_row(self, place: int) -> "_OneOf":
        return _OneOf(self.models[place])

    def labelled(self, fit: Fit) -> Fit:
        """With NaN for the parameters that a row's model does not have."""
        values = self.without_lacking(fit, fit.params)
        errors = fit._errors and tuple(self.without_lacking(fit, fit.stderr).values())
        return dataclasses.replace(fit, _values=tuple(values.values()), _errors=errors)

    def without_lacking(self, fit: Fit, by_name: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """Anything that has a row for each model, with NaN in its floats likewise."""

        def own(name: str, leaf: Any) -> Any:
            if name in fit.shared or name in (fit._of_noise or ()) or leaf.dtype.kind != "f":
                return leaf
            is_there = np.array([name in _names(model) for model in self.models])
            return jnp.where(is_there.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan)

        return {
            name: jax.tree.map(functools.partial(own, name), found)
            for name, found in by_name.items()
        }

    @property
    def labels(self) -> Labels:
        import pandas as pd

        return Labels(("model",), (len(self.keys),), (pd.Index(self.keys, name="model"),))


@dataclasses.dataclass(frozen=True)
class _OneOf:
    model: Model

    def __call__(self, x: Any, **params: Any) -> Any:
        return call_model(self.model, x, {name: params[name] for name in _names(self.model)})


def _names(model: Model) -> tuple[str, ...]:
    signature = signature_of(model)
    return signature.required or signature.named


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
    return call._replace(
        model=Several(keys, tuple(call.model[key] for key in keys), lengths),
        x=(np.arange(len(keys), dtype=np.int32)[:, None], *xs),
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
