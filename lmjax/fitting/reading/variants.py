"""One model for a padded batch whose rows differ in their model or in their length.

Several models, each with its own curve, take this form. So do curves of different lengths whose
model could tell that they were padded. Each row carries the number of its variant beside its x.
"""

import dataclasses
import functools
import inspect
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.names import call_model, signature_of
from lmjax.fitting.parameters.signatures import signature_property
from lmjax.fitting.reading.call import Model
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.linear.base import PyTree
from lmjax.tracing.numpy_calls import as_one_array, call_traced, name_of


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
