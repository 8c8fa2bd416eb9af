"""Gaussian priors on the parameters, which become further rows of a fit.

A prior's row is its *score*, z = (value - mean) / width, where the width is its standard deviation.
If the level of the data's noise is not known, `scaled_by_noise` weighs the scores against the data.

A prior on several parameters at once is held as a prior on each, with their correlation beside
them. `one_by_one` takes the caller's priors apart in that way.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.linear.base import guarded_sqrt, matmul
from lmjax.core.named_types import AnyArray, Numbers, Shape
from lmjax.fitting.parameters.vectors import Vector, parameter_shape_of, parted
from lmjax.fitting.reading.call import Argument
from lmjax.inputs import arrays
from lmjax.problem.layout import Layout

# Under an unknown noise, a start is moved to within this many widths of its prior's mean.
_NEAR = 3
# Below this t, a short series stands in for expm1(t) / t.
_SMALL = 1e-4
# A correlation matrix may be this far from symmetric. Rounding in float32 leaves less.
_ASYMMETRY = 1e-4


class Priors(NamedTuple):
    """The priors of a fit.

    Attributes:
        terms: the mean and the width of each parameter's prior, by name. A scalar whose width is
            infinite has no prior.
        held: the caller's `fixed` flags. A profile of the cost along a parameter fixes that one
            too, but leaves these as they are.
        whiteners: for each group of names whose priors are correlated, the matrix L⁻¹, where L Lᵀ
            is their correlation. It is flat, and `as_matrix` restores it.
    """

    terms: dict[str, tuple[Numbers, Numbers]]
    held: tuple[Numbers, ...] | None
    whiteners: dict[tuple[str, ...], Numbers] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.terms)

    def scores(self, values: Mapping[str, Array]) -> Array:
        """Return how many widths each scalar is from its mean, as independent numbers.

        The parameters that are in no group come first, and then the whitened groups.
        """
        scores = {}
        for name, (mean, width) in self.terms.items():
            scores[name] = jnp.ravel((values[name] - mean) / width)

        whitened = []
        for group, flat_whitener in (self.whiteners or {}).items():
            whitener = as_matrix(flat_whitener)
            correlated = jnp.concatenate([scores.pop(name) for name in group])
            whitened.append(matmul(whitener, correlated))
        return jnp.concatenate([*scores.values(), *whitened])

    def scalar_count(self, shapes: Mapping[str, Shape]) -> Array:
        """Return how many scalars have a prior, given the shape of each parameter."""
        widths = [
            jnp.broadcast_to(width, shapes[name]).ravel() for name, (_, width) in self.terms.items()
        ]
        return jnp.sum(jnp.isfinite(jnp.concatenate(widths)), dtype=jnp.int32)

    def is_valid(self) -> Array:
        """Return whether every width is positive."""
        return jnp.all(jnp.stack([jnp.all(width > 0) for _, width in self.terms.values()]))

    def free_count(self, layout: Layout) -> Array | int:
        """Return how many scalars the caller has left free, with a prior or without."""
        size = sum(map(math.prod, layout.shapes))
        if self.held is None:
            return size
        return size - jnp.sum(layout.ravel(self.held, False, bool), dtype=jnp.int32)

    def near(self, name: str, value: Array) -> Array:
        """Move a start near enough to its prior's mean that `scaled_by_noise` cannot overflow."""
        if name not in self.terms:
            return value
        mean, width = self.terms[name]
        return jnp.clip(value, mean - _NEAR * width, mean + _NEAR * width)


def as_matrix(flat: Array) -> Array:
    """Return the square matrices whose entries lie along the last axis."""
    return flat.reshape(*flat.shape[:-1], -1, math.isqrt(flat.shape[-1]))


def scaled_by_noise(scores: Array, squares: Array, dof: Array) -> Array:
    """Return the rows that turn the data's sum of squares S into S exp(t), with t = Σscores² / dof.

    At the minimum of that, the priors weigh against the data as if the variance of the noise were
    S / dof. The rows must add S expm1(t), so each is a score times √(S / dof × expm1(t) / t).
    """
    exponent = jnp.sum(scores**2) / dof
    safe = jnp.where(exponent < _SMALL, 1, exponent)
    series = 1 + exponent / 2 * (1 + exponent / 3)
    growth = jnp.where(exponent < _SMALL, series, jnp.expm1(safe) / safe)
    return scores * guarded_sqrt(squares / dof * growth)


def one_by_one(
    priors: Argument, starts: Mapping[str, Argument]
) -> tuple[dict[str, Argument], dict[tuple[str, ...], Vector] | None]:
    """Take the caller's priors apart, so that each parameter has one of its own.

    Args:
        starts: the caller's starts, which tell which parameters are vectors.

    Returns:
        The (mean, width) of each name; and the `Priors.whiteners`, or None if there is no group.
    """
    if not isinstance(priors, Mapping):
        raise TypeError("priors must be a dict {name: (mean, standard deviation)}.")

    pairs: dict[str, Argument] = {}
    whiteners = {}
    for key, pair in priors.items():
        if isinstance(key, tuple):
            shapes = [parameter_shape_of(starts.get(name), name) for name in key]
            named_priors, whiteners[key] = _split_group(key, shapes, pair)
        else:
            named_priors = [(key, pair)]

        for name, prior in named_priors:
            if name in pairs:
                raise ValueError(f"{name!r} has two priors. Give it one.")
            pairs[name] = prior
    return pairs, whiteners or None


def as_pair(pair: Argument, label: str, form: str) -> tuple[Argument, Argument]:
    """Return the two items of an argument, or raise with its label and the form it should have."""
    is_sequence = hasattr(pair, "__len__") and not (
        isinstance(pair, str) or hasattr(pair, "columns")  # text and tables have lengths too
    )
    if not is_sequence or len(pair) != 2:
        raise ValueError(f"{label} must be a pair ({form}), not {pair!r}.")
    first, second = pair
    return first, second


def _split_group(
    names: tuple[str, ...], shapes: list[Shape], pair: Argument
) -> tuple[list[tuple[str, Argument]], Vector]:
    """Split a group's (means, covariance) into a (mean, width) for each name, and a flat whitener.

    The means are a list or tuple with an item for each name, or else an array whose last axis runs
    over the group's scalars.
    """
    label = f"priors[{names}]"
    size = sum(map(math.prod, shapes))
    means, covariance = as_pair(pair, label, "means, covariance")
    covariance = arrays.as_array(covariance, label)
    is_by_name = isinstance(means, list | tuple) and len(means) == len(names)
    if not is_by_name:
        means = arrays.as_array(means, label)
    if covariance.shape[-2:] != (size, size) or (not is_by_name and means.shape[-1:] != (size,)):
        raise ValueError(f"{label} needs {size} means and a {size} × {size} covariance.")
    widths, whitener = _widths_and_whitener(covariance, label)

    def by_parameter(values: AnyArray) -> list[Argument]:
        pieces = zip(parted(values, shapes), shapes, strict=True)
        return [Vector(piece) if shape else piece for piece, shape in pieces]

    if not is_by_name:
        means = by_parameter(means)
    priors = zip(means, by_parameter(widths), strict=True)
    flat_whitener = whitener.reshape(*whitener.shape[:-2], -1)
    return list(zip(names, priors, strict=True)), Vector(flat_whitener)


def _widths_and_whitener(covariance: AnyArray, label: str) -> tuple[AnyArray, AnyArray]:
    """Return the standard deviations of a covariance, and L⁻¹, where L Lᵀ is its correlation.

    Only a covariance in NumPy is checked, and that one is factored in float64.
    """
    xp = arrays.library(covariance)
    if xp is np:
        covariance = np.asarray(covariance, float)
    with np.errstate(all="ignore"):
        widths = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
        correlation = covariance / widths[..., :, None] / widths[..., None, :]

    if xp is np:
        is_symmetric = np.all(np.abs(correlation - correlation.mT) <= _ASYMMETRY)
        if not is_symmetric or not np.all(np.linalg.eigvalsh(correlation) > 0):
            raise ValueError(f"The covariance in {label} must be symmetric and positive definite.")
    return widths, xp.tril(xp.linalg.inv(xp.linalg.cholesky(correlation)))
