"""Functions of the parameters, in a form that a profile, a bootstrap and a posterior can follow.

`Analysis.table` takes such functions by the names of their columns, and their results are *derived
values*. Each is traced once, and gets an estimate from the covariance. For the other kinds of
interval, the traces are joined into one graph. That can be evaluated at the replicates of a
bootstrap or the draws of a posterior, or be held at a value by a profile's constraint.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import AnyArray
from lmjax.fitting.batch import Batch
from lmjax.fitting.result import Fit, flat
from lmjax.problem.layout import Layout
from lmjax.stats.propagation import (
    Estimate,
    Interval,
    TracedModel,
    arguments_of,
    estimate_of,
    for_each_fit,
    trace_derived,
)
from lmjax.stats.spread import Spread
from lmjax.tracing.graph import Graph
from lmjax.tracing.trace import Doubt, UserFunction, as_traced

# A function may turn inside an interval. So it is also tried at these 32 shares of the way from the
# estimate to each end.
_INTERIOR_SHARES = np.linspace(0, 1, 34)[1:-1]


@dataclass(frozen=True)
class Derived:
    """The derived values of a table. The dicts are by the names of their columns."""

    estimates: dict[str, Estimate]  # from the covariance
    traces: dict[str, TracedModel]  # each takes all the fit's parameters
    sole_arguments: dict[str, str]  # for each function of one scalar parameter, the name of that
    prepared: Batch  # any piece of the fit, for its layout and its ties

    @property
    def graph(self) -> Graph:
        """The graph that gives all the values as one vector, from the untied parameters."""
        return self._joint_function.graph

    @property
    def consts(self) -> tuple[AnyArray, ...]:
        """The arrays that `graph` closes over."""
        return self._joint_function.consts

    def only(self, names: Sequence[str]) -> "Derived":
        return replace(self, estimates={name: self.estimates[name] for name in names})

    def at(self, layout: Layout, points: Array) -> Array:
        """Return the values at points whose last axis runs over the untied scalars.

        The last axis of the result runs over the functions.
        """
        rows = points.reshape(-1, layout.size)
        values = jax.vmap(lambda x: self.graph(self.consts, layout.unravel(x)))(rows)
        return values.reshape(*points.shape[:-1], -1)

    def image(self, name: str, fit: Fit, lower: Array, upper: Array) -> Interval:
        """Return the range of a function of one parameter, over an interval of that parameter."""
        argument = self.sole_arguments[name]
        dtype = fit.cost.dtype

        def function(value: Array, params: dict[str, Array]) -> Array:
            # `vmap` has sorted the keys, and `flat` needs them in the fit's order.
            in_order = {parameter: params[parameter] for parameter in fit.names}
            return self.traces[name].at(flat(fit, in_order | {argument: value}))

        def range_for_fit(params: dict[str, Array], ends: Array) -> Array:
            centre = params[argument]
            trials = _trial_values(centre, ends, dtype)
            is_known = ~jnp.isnan(trials)
            values = jax.vmap(function, (0, None))(jnp.where(is_known, trials, centre), params)
            extremes = jnp.stack([jnp.nanmin(values), jnp.nanmax(values)])

            # The first two trials are the ends. If one is not known, one side of the range is not
            # known either: the same side if the function rises, and the other side if it falls.
            is_end_lost = ~is_known[:2] | jnp.isnan(values[:2])
            at_lower, at_upper = jnp.where(is_end_lost, function(centre, params), values[:2])
            is_side_open = jnp.where(at_upper >= at_lower, is_end_lost, is_end_lost[::-1])
            return jnp.where(is_side_open, jnp.nan, extremes)

        ends = jnp.stack([lower, upper], -1)
        ranges = for_each_fit(range_for_fit, fit.cost.ndim)(fit.params, ends)
        return Interval(ranges[..., 0], ranges[..., 1])

    def stacked(self, field: str) -> Array:
        """Return one field of the estimates, with a last axis that runs over the functions."""
        columns = [getattr(estimate, field) for estimate in self.estimates.values()]
        return jnp.stack(columns, axis=-1)

    def with_ends(self, ends: Interval) -> dict[str, Estimate]:
        """Return the estimates with other intervals, whose last axis runs over the functions."""
        return {
            name: estimate._replace(lower=ends.lower[..., i], upper=ends.upper[..., i])
            for i, (name, estimate) in enumerate(self.estimates.items())
        }

    @functools.cached_property
    def _joint_function(self) -> UserFunction:
        """All the functions, behind the fit's ties, traced as one."""
        problem = self.prepared.problem
        tie_consts = self.prepared.inputs.data.tie_consts
        traces = [self.traces[name] for name in self.estimates]

        def all_values(untied: tuple[Array, ...]) -> Array:
            params = problem.ties(tie_consts, untied) if problem.ties else untied
            values = [trace.graph(trace.consts, params) for trace in traces]
            return jnp.stack(values).astype(problem.layout.dtype)

        closed, output = jax.make_jaxpr(all_values, return_shape=True)(problem.layout.abstract())
        return as_traced(closed, output, Doubt(is_open=False))


def derived_of(
    prepared: Batch,
    fit: Fit,
    spread: Spread,
    functions: Mapping[str, Callable[..., Array]],
    level: float,
) -> Derived:
    """Trace the functions, and estimate each from the covariance.

    `prepared` is any piece of the fit.
    """
    traces = {}
    sole_arguments = {}
    for name, function in functions.items():
        traces[name] = trace_derived(fit, function)
        if traces[name].graph.output.shape:
            raise ValueError(f"derived[{name!r}] must return one number for each curve.")
        arguments = arguments_of(fit, function)
        if len(arguments) == 1 and not prepared.problem.shapes_by_name[arguments[0]]:
            sole_arguments[name] = arguments[0]

    estimates = {name: estimate_of(fit, trace, spread, level) for name, trace in traces.items()}
    return Derived(
        estimates=estimates, traces=traces, sole_arguments=sole_arguments, prepared=prepared
    )


def _trial_values(centre: Array, ends: Array, dtype: np.dtype) -> Array:
    """Return the values of a parameter at which to try a function of it, the two ends first."""
    offsets = jnp.where(jnp.isnan(ends), 0, ends - centre)
    interior = centre + offsets[:, None] * _INTERIOR_SHARES.astype(dtype)[None, :]

    # Zero is where a square turns, and on either side of it a ratio has a pole.
    tiny = float(jnp.finfo(dtype).tiny)
    near_zero = jnp.array([-tiny, 0, tiny], dtype)
    near_zero = jnp.where((ends[0] < 0) & (ends[1] > 0), near_zero, centre)
    return jnp.concatenate([ends, interior.ravel(), near_zero])
