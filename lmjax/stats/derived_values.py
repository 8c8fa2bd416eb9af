"""Functions of the parameters, in a form that a profile, a bootstrap and a posterior can follow."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.fitting.batch import Batch
from lmjax.fitting.result import Fit, flat
from lmjax.problem.layout import Layout
from lmjax.stats.propagation import (
    Estimate,
    Interval,
    TracedModel,
    arguments_of,
    derived_at,
    estimate_of,
    for_each_fit,
)
from lmjax.stats.spread import Spread
from lmjax.tracing.graph import Graph
from lmjax.tracing.trace import Doubt, UserFunction, as_traced

_SHARES = np.linspace(0, 1, 34)[1:-1]  # of the way to an end, where a function may turn


@dataclass(frozen=True)
class Derived:
    """Those of a table. The dicts are by the names of their columns."""

    estimates: dict[str, Estimate]  # from the covariance
    traces: dict[str, TracedModel]  # each takes all the fit's parameters
    sole_arguments: dict[str, str]  # of the functions that take one number
    prepared: Batch

    @property
    def graph(self) -> Graph:
        """It gives them all as one vector, from the untied parameters."""
        return self._together.graph

    @property
    def consts(self) -> tuple[Any, ...]:
        return self._together.consts

    def only(self, names: Sequence[str]) -> "Derived":
        return replace(self, estimates={name: self.estimates[name] for name in names})

    def at(self, layout: Layout, points: Array) -> Array:
        """Their last axis runs over the untied scalars, and the result's over the functions."""
        rows = points.reshape(-1, layout.size)
        found = jax.vmap(lambda x: self.graph(self.consts, layout.unravel(x)))(rows)
        return found.reshape(*points.shape[:-1], -1)

    def image(self, name: str, fit: Fit, lower: Array, upper: Array) -> Interval:
        """The range of a function of one parameter, over an interval of that."""
        argument, dtype = self.sole_arguments[name], fit.cost.dtype

        def function(value: Array, params: dict[str, Array]) -> Array:
            in_order = {own: params[own] for own in fit.names}
            return self.traces[name].at(flat(fit, in_order | {argument: value}))

        def of_fit(params: dict[str, Array], ends: Array) -> Array:
            centre, tiny = params[argument], float(jnp.finfo(dtype).tiny)
            ways = jnp.where(jnp.isnan(ends), 0, ends - centre)
            between = centre + ways[:, None] * _SHARES.astype(dtype)[None, :]
            # Zero is where a square turns, and on either side of it a ratio has a pole.
            zeros = jnp.array([-tiny, 0, tiny], dtype)
            zeros = jnp.where((ends[0] < 0) & (ends[1] > 0), zeros, centre)
            places = jnp.concatenate([ends, between.ravel(), zeros])
            is_known = ~jnp.isnan(places)
            values = jax.vmap(function, (0, None))(jnp.where(is_known, places, centre), params)
            found = jnp.stack([jnp.nanmin(values), jnp.nanmax(values)])
            # An end that is not known leaves open the side that the function then moves to.
            is_lost = ~is_known[:2] | jnp.isnan(values[:2])
            first, last = jnp.where(is_lost, function(centre, params), values[:2])
            return jnp.where(jnp.where(last >= first, is_lost, is_lost[::-1]), jnp.nan, found)

        found = for_each_fit(of_fit, fit.cost.ndim)(fit.params, jnp.stack([lower, upper], -1))
        return Interval(found[..., 0], found[..., 1])

    def stacked(self, field: str) -> Array:
        """With a last axis that runs over the functions."""
        return jnp.stack([getattr(own, field) for own in self.estimates.values()], axis=-1)

    def with_ends(self, ends: Interval) -> dict[str, Estimate]:
        """From such arrays."""
        return {
            name: own._replace(lower=ends.lower[..., place], upper=ends.upper[..., place])
            for place, (name, own) in enumerate(self.estimates.items())
        }

    @functools.cached_property
    def _together(self) -> UserFunction:
        problem, tie_consts = self.prepared.problem, self.prepared.inputs.data.tie_consts
        traces = [self.traces[name] for name in self.estimates]

        def all_of(untied: tuple[Array, ...]) -> Array:
            values = problem.ties(tie_consts, untied) if problem.ties else untied
            found = [own.graph(own.consts, values) for own in traces]
            return jnp.stack(found).astype(problem.layout.dtype)

        closed, output = jax.make_jaxpr(all_of, return_shape=True)(problem.layout.abstract())
        return as_traced(closed, output, Doubt(False))


def derived_of(
    prepared: Batch,
    fit: Fit,
    spread: Spread,
    functions: Mapping[str, Callable[..., Array]],
    level: float,
) -> Derived:
    """`prepared` is any piece of the fit."""
    traces, sole_arguments = {}, {}
    for name, function in functions.items():
        traces[name] = derived_at(fit, function)
        if traces[name].graph.output.shape:
            raise ValueError(f"derived[{name!r}] must return one number for each curve.")
        first, *others = arguments_of(fit, function) or [""]
        if first and not others and not prepared.problem.shapes_by_name[first]:
            sole_arguments[name] = first
    estimates = {name: estimate_of(fit, own, spread, level) for name, own in traces.items()}
    return Derived(estimates, traces, sole_arguments, prepared)
