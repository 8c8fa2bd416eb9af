"""Functions of the parameters, in a form that a profile, a bootstrap and a posterior can follow."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.result import Fit
from lmjax.problem.layout import Layout
from lmjax.stats.propagation import Estimate, Interval, TracedModel, derived_at, estimate_of
from lmjax.stats.revisit import Fitted
from lmjax.stats.spread import Spread
from lmjax.tracing.graph import Graph
from lmjax.tracing.trace import Doubt, as_traced


class Derived(NamedTuple):
    """All those of a table. Its graph gives them as one vector, from the untied parameters."""

    estimates: dict[str, Estimate]  # from the covariance
    graph: Graph
    consts: tuple[Any, ...]
    traces: list[TracedModel]  # which keep a function on the host alive

    def at(self, layout: Layout, points: Array) -> Array:
        """Their last axis runs over the untied scalars, and the result's over the functions."""
        rows = points.reshape(-1, layout.size)
        found = jax.vmap(lambda x: self.graph(self.consts, layout.unravel(x)))(rows)
        return found.reshape(*points.shape[:-1], -1)

    def stacked(self, field: str) -> Array:
        """With a last axis that runs over the functions."""
        return jnp.stack([getattr(own, field) for own in self.estimates.values()], axis=-1)

    def with_ends(self, ends: Interval) -> dict[str, Estimate]:
        """From such arrays."""
        return {
            name: own._replace(lower=ends.lower[..., place], upper=ends.upper[..., place])
            for place, (name, own) in enumerate(self.estimates.items())
        }


def derived_of(
    fitted: Fitted,
    fit: Fit,
    spread: Spread,
    functions: Mapping[str, Callable[..., Array]],
    level: float,
) -> Derived:
    traces = {name: derived_at(fit, function) for name, function in functions.items()}
    for name, traced in traces.items():
        if traced.graph.output.shape:
            raise ValueError(f"derived[{name!r}] must return one number for each curve.")
    estimates = {name: estimate_of(fit, own, spread, level) for name, own in traces.items()}
    problem: CurveProblem = fitted.parts[0].prepared.problem
    tie_consts = fitted.parts[0].prepared.inputs.data.tie_consts

    def all_of(untied: tuple[Array, ...]) -> Array:
        values = problem.ties(tie_consts, untied) if problem.ties else untied
        found = [own.graph(own.consts, values) for own in traces.values()]
        return jnp.stack(found).astype(problem.layout.dtype)

    closed, output = jax.make_jaxpr(all_of, return_shape=True)(problem.layout.abstract())
    graph, consts, *_ = as_traced(closed, output, Doubt(False))
    return Derived(estimates, graph, consts, list(traces.values()))
