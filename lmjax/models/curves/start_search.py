"""Automatic starts: a grid over the nonlinear parameters, with the linear ones solved exactly.

The grid comes from the range of x alone, so the search does not mind the order, spacing,
sign or units of the data. The terms of a sum or a product are sought in turn, twice.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.fitting.parameters.vectors import Vector
from lmjax.fitting.starting.linear_values import coefficients, lifted
from lmjax.fitting.starting.spikes import without_spikes
from lmjax.inputs import arrays
from lmjax.kernel.row_map import map_by_kernel
from lmjax.linear.base import epsilon, matmul
from lmjax.linear.unrolled import eliminate

# From the lowest x, its span and the count of points: values to try, or a function of the others.
Grid = Callable[[Array, Array, int], dict[str, Any]]
Formula = Any  # the place of a term, or a sign followed by formulas

_MAX_POINTS = 1024  # a longer curve is thinned


@dataclass(frozen=True)
class Term:
    function: Callable[..., Array]
    names: tuple[str, ...]
    linear: tuple[str, ...] = ()
    grid: Grid | None = None
    coordinates: int = 0
    prefix: str = ""
    held: tuple[tuple[str, Any], ...] = ()

    def __call__(self, x: Any, params: Mapping[str, Any]) -> Array:
        return self.function(
            x, **dict(self.held), **{n: params[self.prefix + n] for n in self.names}
        )

    def holding(self, values: dict[str, Any]) -> "Term":
        names, linear = (
            tuple(n for n in own if n not in values) for own in (self.names, self.linear)
        )
        return dataclasses.replace(self, names=names, linear=linear, held=tuple(values.items()))

    def basis(self, x: Array, params: Mapping[str, Any]) -> Array:
        """A row for each linear parameter."""
        names = [self.prefix + name for name in self.linear]
        rows = [self(x, {**params, **{n: float(n == one) for n in names}}) for one in names]
        return jnp.stack([jnp.broadcast_to(row, x.shape[-1:]) for row in rows]).astype(x.dtype)


def find_starts(
    terms: tuple[Term, ...],
    formula: Formula,
    x: Any,
    y: Any,
    mask: Any,
    x_per_fit: bool,
    given: dict[str, Any],
    noise: str,
    backend: str,
) -> dict[str, Array]:
    """`noise` is "normal", "outliers" or "counts"."""
    coordinates, dtype = (
        max(t.coordinates for t in terms),
        arrays.working_dtype([*jax.tree.leaves(x), y]),
    )
    # Each eager operation of JAX's would be compiled.
    xp: Any = jnp if any(map(arrays.is_traced, jax.tree.leaves((x, y, mask, given)))) else np
    y = xp.asarray(y, dtype)
    x = xp.stack(x, -1 - min(y.ndim, 1) if x_per_fit else 0) if isinstance(x, tuple) else x
    x = xp.asarray(x, dtype)
    rank = 1 if x_per_fit else x.ndim - bool(coordinates)
    batch, points = y.shape[: y.ndim - rank], math.prod(y.shape[y.ndim - rank :])
    per_point = (coordinates,) if coordinates else ()
    if x.size != math.prod((*(batch if x_per_fit else ()), *per_point, points)):
        raise ValueError(f"x of shape {x.shape} does not match y of shape {y.shape}.")
    if mask is not None:
        mask = xp.broadcast_to(xp.asarray(mask, bool), y.shape).reshape(-1, points)
    shared, own = {}, {}
    for name, value in given.items():
        if isinstance(value, Vector):
            shared[name] = xp.asarray(value.values, dtype).reshape(-1, np.shape(value.values)[-1])[
                0
            ]
        elif np.ndim(value) == 0:
            shared[name] = xp.asarray(value, dtype)
        else:
            arrays.check_broadcasts(np.shape(value), batch, f"p0[{name!r}]", "the batch")
            own[name] = xp.broadcast_to(xp.asarray(value, dtype), batch).reshape(-1)
    data = x.reshape(-1, *per_point, points), y.reshape(-1, points), mask
    return _search(terms, formula, noise, backend, batch, data, shared, own)


@jax.jit(static_argnums=(0, 1, 2, 3, 4))
def _search(
    terms: tuple[Term, ...],
    formula: Formula,
    noise: str,
    backend: str,
    batch: Any,
    data: Any,
    shared: Any,
    own: Any,
) -> dict[str, Array]:
    shared, own = lax.stop_gradient((shared, own))
    length = data[1].shape[1]
    # An odd stride that shares no factor with the length does not fall on one column of an image.
    stride = next(
        s for s in range(-(-length // _MAX_POINTS), length + 2) if math.gcd(s, length) == 1
    )
    x, y, mask = jax.tree.map(lambda a: lax.stop_gradient(a[..., ::stride]), data)

    def one(rows: tuple[Any, ...]) -> dict[str, Array]:
        own_x, y, used, given = rows
        at = x[0] if own_x is None else own_x
        y = without_spikes(at if at.ndim == 1 else None, y, used) if noise == "outliers" else y
        search = _Search(terms, formula, at, y, used, shared | given, noise == "counts")
        counted = at if own_x is None or used is None else jnp.where(used, at, jnp.nan)
        low = jnp.nanmin(counted, axis=-1)
        span = jnp.nanmax(counted, axis=-1) - low
        # Terms with nothing to seek, such as a baseline, come first.
        order = sorted(range(len(terms)), key=lambda place: len(search.unknown(terms[place])))
        again = [place for place in order if search.unknown(terms[place]) and len(terms) > 1]
        for place in order + again:
            search.improve(place, low, span)
        return {name: value for name, value in search.params.items() if name not in search.given}

    starts = map_by_kernel(one, [(None if len(x) == 1 else x, y, mask, own)], [True], backend)
    return {name: value.reshape(batch) for name, value in starts.items()}


class _Search:
    """For one curve."""

    def __init__(
        self,
        terms: tuple[Term, ...],
        formula: Formula,
        x: Array,
        y: Array,
        used: Any,
        given: Any,
        stays_positive: bool,
    ) -> None:
        self.stays_positive = stays_positive
        self.terms, self.formula, self.x, self.given = terms, formula, x, given
        self.kept = (lambda rows: rows) if used is None else (lambda rows: jnp.where(used, rows, 0))
        self.y, self.params = self.kept(y), dict(given)
        self.bases: dict[int, Array] = {}
        self.curves = {k: term(x, given) for k, term in enumerate(terms) if not term.linear}

    def unknown(self, term: Term) -> list[str]:
        return [n for n in term.names if n not in term.linear and term.prefix + n not in self.given]

    def improve(self, place: int, low: Array, span: Array) -> None:
        """Seek one term, while those that are added to it may change their linear parameters."""
        term, others = self.terms[place], list[int]()
        if not term.linear:
            return
        for other in self.bases:
            if other != place and all(_are_added(self.formula, other, k) for k in [place, *others]):
                others.append(other)
        silent = self.curves | dict.fromkeys([place, *others], 0.0)
        rest = _value(self.formula, silent)
        target = self.y - self.kept(rest)

        def weighted(k: int, basis: Array) -> Array:
            return self.kept(
                basis if len(self.terms) == 1 else basis * _slope(self.formula, silent, k)
            )

        known = [weighted(k, self.bases[k]) for k in others]
        across = _orthonormal(jnp.concatenate(known)) if known else None

        def explained(nonlinear: dict[str, Array]) -> Array:
            basis = weighted(place, term.basis(self.x, self.params | nonlinear))
            gram, right = matmul(basis, basis.T), matmul(basis, target)
            floors = epsilon(target) ** 0.5 * jnp.diagonal(gram)
            if across is not None:
                overlap = matmul(basis, across.T)
                gram, right = (
                    gram - matmul(overlap, overlap.T),
                    right - matmul(overlap, matmul(across, target)),
                )
            return jnp.sum(eliminate(gram, floors).solve(right) * right)

        if candidates := self._candidates(term, low, span):
            scores = jax.vmap(explained)(candidates)
            best = jnp.argmax(jnp.where(jnp.isfinite(scores), scores, -jnp.inf))
            self.params |= {name: values[best] for name, values in candidates.items()}
        self.bases[place] = term.basis(self.x, self.params)
        rows = jnp.concatenate([*known, weighted(place, self.bases[place])])
        solved = coefficients(list(rows), target)
        if self.stays_positive:
            solved = lifted(list(rows), solved, self.kept(rest), self.y)
        for k in [*others, place]:
            own, solved = jnp.split(solved, [len(self.bases[k])])
            self.params |= {
                self.terms[k].prefix + n: v for n, v in zip(self.terms[k].linear, own, strict=True)
            }
            self.curves[k] = matmul(own, self.bases[k])

    def _candidates(self, term: Term, low: Array, span: Array) -> dict[str, Array]:
        if not (unknown := self.unknown(term)):
            return {}
        assert term.grid
        grid = term.grid(low, span, len(self.y))
        axes = {name: axis for name, axis in grid.items() if name in unknown and not callable(axis)}
        found = dict(zip(axes, (a.ravel() for a in jnp.meshgrid(*axes.values())), strict=True))
        given = {
            n: self.given[term.prefix + n][None]
            for n in term.names
            if term.prefix + n in self.given
        }
        found |= {name: grid[name](given | found) for name in unknown if name not in axes}
        values = jnp.broadcast_arrays(*found.values())
        return {term.prefix + n: v.astype(self.y.dtype) for n, v in zip(found, values, strict=True)}


def _orthonormal(rows: Array) -> Array:
    """Rows that span the same space, with zeros in place of dependent ones."""
    basis, upper = jnp.linalg.qr(rows.T)
    is_new = (
        jnp.abs(jnp.diagonal(upper))
        > 100 * epsilon(rows) * jnp.linalg.norm(rows, axis=1)[: len(upper)]
    )
    return jnp.where(is_new[:, None], basis.T, 0)


def _value(formula: Formula, curves: dict[int, Any], absent: float = 0.0) -> Any:
    """A term that has not been sought yet counts as 0 in a sum, and as 1 in a product."""
    if isinstance(formula, int):
        return curves.get(formula, absent)
    sign, *parts = formula
    if not curves.keys() & _places(formula):
        return absent
    values = [_value(part, curves, float(sign == "*")) for part in parts]
    return sum(values) if sign == "+" else math.prod(values)


def _slope(formula: Formula, curves: dict[int, Any], place: int) -> Any:
    """What multiplies one term."""
    if isinstance(formula, int):
        return 1.0
    inner = next(part for part in formula[1:] if place in _places(part))
    factors = [_value(p, curves, 1.0) for p in formula[1:] if p != inner and formula[0] == "*"]
    return math.prod(factors) * _slope(inner, curves, place)


def _places(formula: Formula) -> set[int]:
    return {formula} if isinstance(formula, int) else set().union(*map(_places, formula[1:]))


def _are_added(formula: Formula, first: int, second: int) -> bool:
    inner = next((part for part in formula[1:] if {first, second} <= _places(part)), None)
    return formula[0] == "+" if inner is None else _are_added(inner, first, second)
