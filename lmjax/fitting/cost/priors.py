"""Gaussian priors, as further rows of a fit."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lmjax.linear.base import matmul, root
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
