"""One model for a padded batch whose rows differ in their model or in their length.

A *variant* is a model together with the length of its curves. `Variants` is a model that holds
several, and each row of the batch carries the number of its own beside its x. It calls that variant
on the row's real points, and pads the curve to the common width.

Two kinds of call take this form. One has a dict of models, each with its own curve, which
`as_one_model` rewrites. The other has curves of different lengths, and a model that could tell
that they were padded.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.core.refusals import SEVERAL, check_compatible
from lmjax.fitting.labels import Labels
from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.names import call_model, signature_of
from lmjax.fitting.reading.call import Argument, Call, Model
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.problem.rows import pad
from lmjax.tracing.numpy_calls import as_one_array, call_traced, name_of


class signature_property:
    """A `property` for a method named `__signature__`, which gives each instance its own.

    `inspect.signature` of the class itself would find a plain property under that name, and raise.
    Before Python 3.11.3, `dataclass` makes that call and lets the error through.
    """

    def __init__(self, method: Callable[[Any], inspect.Signature]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type | None = None) -> inspect.Signature | None:
        return None if instance is None else self._method(instance)


class Variant(NamedTuple):
    """A model, and the length of its curves without their padding."""

    model: Model
    length: int


@dataclasses.dataclass(frozen=True)
class Variants:
    """A model that gives each row the curve of its variant. `with_variant_numbers` makes its x.

    Attributes:
        variants: those that a row may have, by their numbers.
        width: the length of a padded row.
        keys: those of the caller's dict of models. None if the variants differ only in length.
    """

    variants: tuple[Variant, ...]
    width: int
    keys: tuple[Hashable, ...] | None = None

    @property
    def __name__(self) -> str:
        return "the models" if self.keys else name_of(self.variants[0].model)

    @signature_property
    def __signature__(self) -> inspect.Signature:
        """Several models take all the parameters that any of them does, each once."""
        if not self.keys:
            return inspect.signature(self.variants[0].model)
        names = dict.fromkeys(
            name for variant in self.variants for name in _parameter_names(variant.model)
        )
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in ("all_x", *names)])

    def __call__(self, x: PyTree, /, *values: Numbers, **params: Numbers) -> Numbers:
        def padded_curve(number: int) -> Numbers:
            model = self.model_of(number)
            variant_x = self.x_of(number, x)
            # The parameters come by position or by name, and are passed on as they came.
            if values:
                curve = as_one_array(call_traced(model, as_model_sees(variant_x), *values))
            else:
                curve = as_one_array(call_model(model, variant_x, params))
            xp = arrays.library(curve)
            length = self.variants[number].length
            padding = xp.zeros(self.width - length, curve.dtype)
            return xp.concatenate([xp.broadcast_to(curve, length), padding])

        # x ends with the number of this row's variant. Unless it is JAX's, Python can choose.
        wanted = as_one_array(x[-1])[0]
        if not isinstance(wanted, jax.Array):
            return padded_curve(int(wanted))

        numbers = range(len(self.variants))
        if not self.keys:
            # A branch, since a longer variant would meet the padding of x, and there may be many.
            branches = [functools.partial(padded_curve, number) for number in numbers]
            return jax.lax.switch(wanted.astype(np.int32), branches)

        # A selection, unlike a branch, leaves the linear parameters plain to see in the trace.
        selected = padded_curve(0)
        for number in numbers[1:]:
            selected = jnp.where(wanted == number, padded_curve(number), selected)
        return selected

    def model_of(self, number: int) -> Model:
        """Return one variant's model, in a form that takes the parameters of all the variants."""
        model = self.variants[number].model
        return _WithItsOwnParameters(model) if self.keys else model

    def x_of(self, number: int, x: PyTree) -> PyTree:
        """Return one row's x, as the caller gave it to this variant."""
        if self.keys:
            return x[number]
        length = self.variants[number].length
        return jax.tree.map(lambda leaf: leaf[..., :length] if leaf.ndim else leaf, x[0])


@dataclasses.dataclass(frozen=True)
class _WithItsOwnParameters:
    """Takes the parameters of several models, and passes on those that this one has."""

    model: Model

    def __call__(self, x: PyTree, **params: Numbers) -> Numbers:
        wanted = {name: params[name] for name in _parameter_names(self.model)}
        return call_model(self.model, x, wanted)


def with_variant_numbers(xs: tuple[PyTree, ...], numbers: np.ndarray) -> PyTree:
    """Return the x of a `Variants`, which ends with the number of each row's variant.

    `xs` has an x for each of several models, or else the one padded x of all the variants.
    """
    return (*xs, numbers.astype(np.int32)[:, None])


def variant_number(x: PyTree) -> int:
    """Return the number of the variant in the x of one row."""
    return int(np.asarray(x[-1])[0])


def _parameter_names(model: Model) -> tuple[str, ...]:
    """Return the parameters that have no default, or all of them if each has one."""
    signature = signature_of(model)
    return signature.required or signature.named


# A dict of models.


def as_one_model(call: Call) -> Call:
    """Rewrite a call whose model is a dict, as a batch with a padded row for each model."""
    assert isinstance(call.model, Mapping)
    keys = tuple(call.model)
    others = "x_sigma", "data_covariance", "axis", "data", "by"
    check_compatible({SEVERAL: True} | {name: getattr(call, name) is not None for name in others})

    ys = [arrays.as_array(y, "y") for y in _for_each_model(call.y, "y", keys)]
    if any(y.ndim != 1 for y in ys):
        raise ValueError("With several models, each y must be one curve, of one axis.")
    lengths = tuple(map(len, ys))
    width = max(lengths)
    places, is_real = pad(np.array(lengths), width)  # the padding repeats a curve's last point

    def padded_rows(argument: Argument, name: str) -> Argument:
        if argument is None:
            return None
        parts = _for_each_model(argument, name, keys)
        xp = arrays.library(*parts)
        rows = [
            xp.broadcast_to(xp.asarray(part), length)[row_places]
            for part, length, row_places in zip(parts, lengths, places, strict=True)
        ]
        return xp.stack(rows)

    def repeat_in_each_row(leaf: Numbers) -> AnyArray:
        leaf = arrays.as_array(leaf, "x")
        return arrays.library(leaf).broadcast_to(leaf, (len(keys), *leaf.shape))

    # The models' x need not be alike, so every row has them all.
    xs = _for_each_model(call.x, "x", keys)
    xs = jax.tree.map(repeat_in_each_row, xs, is_leaf=_is_list_of_scalars)
    variants = tuple(map(Variant, (call.model[key] for key in keys), lengths))

    # An earlier fit has NaN for the parameters that a row's model lacks.
    p0 = jax.tree.map(jnp.nan_to_num, call.p0) if isinstance(call.p0, Fit) else call.p0
    return call._replace(
        model=Variants(variants, width, keys),
        x=with_variant_numbers(xs, np.arange(len(keys))),
        p0=p0,
        x_per_fit=1,  # x now begins with one batch axis, that of the models
        y=padded_rows(call.y, "y"),
        sigma=padded_rows(call.sigma, "sigma"),
        mask=is_real if call.mask is None else padded_rows(call.mask, "mask") * is_real,
        given=call.given
        and {name: padded_rows(value, f"given[{name!r}]") for name, value in call.given.items()},
    )


def labels_of_models(model: Model) -> Labels | None:
    """Return the keys of a dict of models as the labels of the batch, or None for any other."""
    if not _is_several(model):
        return None
    import pandas as pd

    index = pd.Index(model.keys, name="model")
    return Labels(dims=("model",), shape=(len(model.variants),), indexes=(index,))


def fit_without_lacking(model: Model, fit: Fit) -> Fit:
    """Return the fit with NaN for the parameters that a row's model does not have."""
    if not _is_several(model):
        return fit
    values = without_lacking(model, fit, fit.params)
    errors = fit._errors and tuple(without_lacking(model, fit, fit.stderr).values())
    return dataclasses.replace(fit, _values=tuple(values.values()), _errors=errors)


def without_lacking(model: Model, fit: Fit, by_name: dict[str, PyTree]) -> dict[str, PyTree]:
    """Put NaN in the rows of the models that lack a parameter, in any floats that describe it.

    `by_name` has arrays with a row for each model. Shared parameters, and those of the noise, keep
    their values in every row.
    """
    if not _is_several(model):
        return by_name

    def blank(name: str, leaf: AnyArray) -> AnyArray:
        if name in fit.shared or name in (fit._of_noise or ()) or leaf.dtype.kind != "f":
            return leaf
        has_it = np.array([name in _parameter_names(variant.model) for variant in model.variants])
        return jnp.where(has_it.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan)

    return {
        name: jax.tree.map(functools.partial(blank, name), tree) for name, tree in by_name.items()
    }


def _is_several(model: Model) -> TypeGuard[Variants]:
    return type(model) is Variants and bool(model.keys)


def _is_list_of_scalars(value: object) -> bool:
    return isinstance(value, list) and np.isscalar(value[0])


def _for_each_model(
    argument: Argument, name: str, keys: tuple[Hashable, ...]
) -> tuple[Argument, ...]:
    """Return each model's part of an argument. What is no dict serves them all, unless it is y."""
    if not isinstance(argument, Mapping) and name != "y":
        return (argument,) * len(keys)
    if not isinstance(argument, Mapping) or set(argument) != set(keys):
        raise ValueError(f"model is a dict, so {name} must be one with the keys {list(keys)}.")
    return tuple(argument[key] for key in keys)
