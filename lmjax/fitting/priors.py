"""Gaussian priors, as further rows of a fit.

Priors on several parameters at once, as a prior on each and their correlation.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import matmul, root
from lmjax.core.named_types import Numbers
from lmjax.fitting.parameters.vectors import Vector, own_shape
from lmjax.fitting.reading.call import Argument
from lmjax.inputs import arrays
from lmjax.problem.layout import Layout

_NEAR = 3  # standard deviations
_SMALL = 1e-4  # below this, two terms of a series hold expm1(t) / t


class Priors(NamedTuple):
    terms: dict[str, tuple[Any, Any]]  # a mean and a width by name
    held: tuple[Any, ...] | None  # the caller's `fixed`, which a profile does not change
    # For names whose priors are correlated: L⁻¹, flat, where L Lᵀ is their correlation.
    whiteners: dict[tuple[str, ...], Any] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.terms)

    def scores(self, values: Mapping[str, Array]) -> Array:
        """How many widths each parameter is from its mean, made independent."""
        scores = {
            n: jnp.ravel((values[n] - mean) / width) for n, (mean, width) in self.terms.items()
        }
        mixed = [
            matmul(as_matrix(flat), jnp.concatenate([scores.pop(name) for name in group]))
            for group, flat in (self.whiteners or {}).items()
        ]
        return jnp.concatenate([*scores.values(), *mixed])

    def scalar_count(self, shapes: Mapping[str, tuple[int, ...]]) -> Array:
        """How many scalars have a prior."""
        widths = [
            jnp.broadcast_to(width, shapes[n]).ravel() for n, (_, width) in self.terms.items()
        ]
        return jnp.sum(jnp.isfinite(jnp.concatenate(widths)), dtype=jnp.int32)

    def is_valid(self) -> Array:
        return jnp.all(jnp.stack([jnp.all(width > 0) for _, width in self.terms.values()]))

    def free_count(self, layout: Layout) -> Any:
        held = (
            0
            if self.held is None
            else jnp.sum(layout.ravel(self.held, False, bool), dtype=jnp.int32)
        )
        return sum(map(math.prod, layout.shapes)) - held

    def near(self, name: str, value: Array) -> Array:
        """A start from which `scaled_by_noise` cannot overflow."""
        if name not in self.terms:
            return value
        mean, width = self.terms[name]
        return jnp.clip(value, mean - _NEAR * width, mean + _NEAR * width)


def as_matrix(flat: Array) -> Array:
    return flat.reshape(*flat.shape[:-1], -1, math.isqrt(flat.shape[-1]))


def scaled_by_noise(scores: Array, squares: Array, dof: Array) -> Array:
    """Rows that turn the data's sum of squares S into S exp(Σscores² / dof).

    At the minimum of that, the priors weigh against the data as if the noise were S / dof.
    """
    share = jnp.sum(scores**2) / dof
    safe = jnp.where(share < _SMALL, 1, share)
    growth = jnp.where(share < _SMALL, 1 + share / 2 * (1 + share / 3), jnp.expm1(safe) / safe)
    return scores * root(squares / dof * growth)


_ASYMMETRY = 1e-4  # of a correlation: float32 rounding leaves less


def one_by_one(
    priors: Argument, starts: Mapping[str, Any]
) -> tuple[dict[str, Argument], dict[tuple[str, ...], Vector] | None]:
    """A pair for each name; and for each group, the flat inverse root of its correlation."""
    if not isinstance(priors, Mapping):
        raise TypeError("priors must be a dict {name: (mean, standard deviation)}.")
    pairs, whiteners = dict[str, Argument](), {}
    for key, pair in priors.items():
        own = [(key, pair)]
        if isinstance(key, tuple):
            shapes = [own_shape(starts.get(name), name) for name in key]
            own, whiteners[key] = _taken_apart(key, shapes, pair)
        for name, prior in own:
            if name in pairs:
                raise ValueError(f"{name!r} has two priors. Give it one.")
            pairs[name] = prior
    return pairs, whiteners or None


def _taken_apart(
    names: tuple[str, ...], shapes: list[tuple[int, ...]], pair: Argument
) -> tuple[list[tuple[str, Argument]], Vector]:
    label, size = f"priors[{names}]", sum(map(math.prod, shapes))
    means, covariance = as_pair(pair, label, "means, covariance")
    covariance = arrays.as_array(covariance, label)
    is_by_name = isinstance(means, list | tuple) and len(means) == len(names)
    means = means if is_by_name else arrays.as_array(means, label)
    if covariance.shape[-2:] != (size, size) or not is_by_name and means.shape[-1:] != (size,):
        raise ValueError(f"{label} needs {size} means and a {size} × {size} covariance.")
    widths, whitener = _widths_and_whitener(covariance, label)

    def parted(values: Numbers) -> list[Numbers]:
        firsts = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        return [
            Vector(values[..., first : first + shape[0]]) if shape else values[..., first]
            for first, shape in zip(firsts, shapes, strict=False)
        ]

    pairs = zip(means if is_by_name else parted(means), parted(widths), strict=True)
    flat = whitener.reshape(*whitener.shape[:-2], -1)
    return list(zip(names, pairs, strict=True)), Vector(flat)


def _widths_and_whitener(covariance: Numbers, label: str) -> tuple[Numbers, Numbers]:
    xp = arrays.library(covariance)
    covariance = np.asarray(covariance, float) if xp is np else covariance
    with np.errstate(all="ignore"):
        widths = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
        correlation = covariance / widths[..., :, None] / widths[..., None, :]
    if xp is np and not (
        np.all(np.abs(correlation - correlation.mT) <= _ASYMMETRY)
        and np.all(np.linalg.eigvalsh(correlation) > 0)
    ):
        raise ValueError(f"The covariance in {label} must be symmetric and positive definite.")
    return widths, xp.tril(xp.linalg.inv(xp.linalg.cholesky(correlation)))


def as_pair(pair: Argument, label: str, form: str) -> tuple[Argument, Argument]:
    is_sequence = hasattr(pair, "__len__") and not (
        isinstance(pair, str) or hasattr(pair, "columns")
    )
    if not is_sequence or len(pair) != 2:
        raise ValueError(f"{label} must be a pair ({form}), not {pair!r}.")
    first, second = pair
    return first, second
