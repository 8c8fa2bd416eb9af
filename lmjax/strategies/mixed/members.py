"""The curves of a population, as an ordinary batch of fits.

A member's parameters are its u, each with a standard normal prior. The model's own parameters are
tied to those, and the population's vector is a constant that the model and the ties close over.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.options import Stopping
from lmjax.core.state import State
from lmjax.core.stopping import Limits, pack_limits
from lmjax.fitting.batch import Batch
from lmjax.fitting.cost.curve_problem import CurveProblem, without_priors
from lmjax.fitting.cost.priors import Priors
from lmjax.fitting.parameters.model_tracing import named_layout
from lmjax.inputs.arrays import Numbers
from lmjax.linear.base import PyTree
from lmjax.problem.description import Inputs, Progress, Stage
from lmjax.problem.planning import widens
from lmjax.problem.rows import Rows, fit_aval
from lmjax.running.batching import Batching
from lmjax.strategies.mixed.effects import Effects
from lmjax.strategies.mixed.laplace import Share, share_of
from lmjax.tracing.graph import Graph
from lmjax.tracing.promotion import FLOAT64, with_precision
from lmjax.tracing.sameness.digest import intern

_COST_TOL = 1e-13  # which leaves u within 1e-6 of its error


class Closure(NamedTuple):
    """What a member's model, or its ties, close over."""

    vector: Any  # the population's
    fixed: tuple[Any, ...]  # as for `Effects.parameters`
    consts: tuple[Any, ...]  # of the caller's own function


class Packed(NamedTuple):
    """A member's result. Each array costs as much to hand over as a hundred fits do."""

    status: Array
    row: Array  # its steps, its u and its `Share`


class Unpacked(NamedTuple):
    """The same in NumPy, with a row for each member."""

    status: np.ndarray
    steps: np.ndarray
    u: np.ndarray
    shares: Share


@dataclass(frozen=True)
class Member(CurveProblem):
    effects: Effects = dataclasses.field(kw_only=True)

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Packed:  # type: ignore[override]
        inputs_at = functools.partial(in_population, without_priors(inputs), self.effects)
        vector = inputs.consts.function[0]
        share = share_of(self.unlifted().guarded(), inputs_at, vector, state.x)
        fields = state.steps.astype(state.x.dtype), state.x, *share
        return Packed(state.status, jnp.concatenate([jnp.ravel(field) for field in fields]))

    def progress(self, result: Packed) -> Progress:
        u = result.row[1 : 1 + len(self.names)]
        return Progress(u, result.row[0].astype(jnp.int32), result.status, None)

    def unpacked(self, status: np.ndarray, rows: np.ndarray) -> Unpacked:
        count = len(self.names)
        scalars = sum(map(math.prod, self.all_shapes)) - count
        shapes = (), (count,), *Share.shapes(count, self.effects.size, scalars)
        spans = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        steps, u, *shares = (
            rows[:, first:last].reshape(-1, *shape)
            for (first, last), shape in zip(spans, shapes, strict=True)
        )
        return Unpacked(status, steps, u, Share(*shares))


def as_members(curves: Batch, effects: Effects) -> Batch:
    """In float64 if the model allows, since the population's curvature is taken by differences."""
    problem, inputs = curves.problem, curves.inputs
    dtype = problem.layout.dtype
    flags = inputs.fixed or [None] * len(inputs.start)
    fixed = tuple(None if flag is None else a for a, flag in zip(inputs.start, flags, strict=True))
    vector = np.ones(effects.size, dtype)
    of_model = Closure(vector, fixed, inputs.consts.function)
    of_ties = Closure(vector, fixed, inputs.data.tie_consts)
    shapes, tree = jax.tree.flatten(jax.tree.map(fit_aval, (of_model, of_ties, inputs.data.x)))
    member = _member_problem(problem, effects, tree, tuple(shapes))

    standard = np.zeros((), dtype), np.ones((), dtype)
    priors = Priors(dict.fromkeys(member.names, standard), None)
    inputs = Inputs(
        start=(standard[0],) * len(member.names),
        data=inputs.data._replace(priors=priors, tie_consts=tuple(jax.tree.leaves(of_ties))),
        limits=inputs.limits,
        consts=inputs.consts._replace(function=tuple(jax.tree.leaves(of_model))),
        skipped=inputs.skipped,
    )
    if widens(problem):
        member = _in_float64(member)
        inputs = jax.tree.map(_widened, inputs)
    if member.layout.dtype == FLOAT64 and not problem.function.is_on_host:
        stopping = Stopping(max_steps=int(Limits(*inputs.limits).max_steps))
        inputs = inputs._replace(limits=pack_limits(stopping, FLOAT64, _COST_TOL))
    quiet = dataclasses.replace(curves.batching or Batching(), progress=False)
    return Batch(member, inputs, curves.shape, quiet)


def in_population(inputs: Inputs, effects: Effects, vector: Numbers) -> Inputs:
    """With another vector. For a whole batch, or for one curve in a trace."""
    data = inputs.data._replace(tie_consts=(vector, *inputs.data.tie_consts[1:]))
    if effects.has_noise_level:
        data = data._replace(sigma=_times(data.sigma, vector[-1] / inputs.consts.function[0][-1]))
    consts = inputs.consts._replace(function=(vector, *inputs.consts.function[1:]))
    return inputs._replace(data=data, consts=consts)


def _times(sigma: Any, level: Numbers) -> Any:
    if sigma is None:
        return level
    if isinstance(sigma, Rows):
        return dataclasses.replace(sigma, array=np.asarray(sigma.array) * level)
    return sigma * level


@functools.lru_cache(maxsize=16)
def _member_problem(
    curve: CurveProblem, effects: Effects, tree: Any, shapes: tuple[Any, ...]
) -> Member:
    """`tree` and `shapes` are those of the model's `Closure`, the ties' and one curve's x."""
    of_model, of_ties, x = tree.unflatten(shapes)
    names = tuple(f"effect {number}" for number in range(len(effects.random)))
    layout = named_layout(((),) * len(names), curve.layout.dtype)

    def model(closure: Closure, u: tuple[Any, ...], x: PyTree) -> PyTree:
        parameters = effects.parameters(closure.vector, closure.fixed, u)
        return curve.function(closure.consts, parameters, x)

    def ties(closure: Closure, u: tuple[Any, ...]) -> PyTree:
        parameters = effects.parameters(closure.vector, closure.fixed, u)
        return *(curve.ties(closure.consts, parameters) if curve.ties else parameters), *u

    noise = curve.noise
    if effects.has_noise_level:
        noise = dataclasses.replace(noise, is_absolute=True)  # type: ignore[call-arg]
    fields = {field.name: getattr(curve, field.name) for field in dataclasses.fields(curve)}
    fields |= {
        "layout": layout,
        "function": _graph_of(model, of_model, layout.abstract(), x),
        "ties": _graph_of(ties, of_ties, layout.abstract()),
        "names": names,
        "order": curve.order + names,
        "noise": noise,
    }
    return Member(**fields, effects=effects)


def _graph_of(function: Callable[..., PyTree], *shapes: PyTree) -> Graph:
    closed, output = jax.make_jaxpr(function, return_shape=True)(*shapes)
    if closed.consts:
        return Graph(closed.jaxpr, output, own=closed.consts)
    return intern(closed.jaxpr, output)


@functools.lru_cache(maxsize=16)
def _in_float64(problem: Member) -> Member:
    return dataclasses.replace(problem.in_float64(), result_dtype=None)


def _widened(leaf: Any) -> Any:
    dtype = with_precision(leaf.dtype, FLOAT64)
    if isinstance(leaf, Rows):
        array = np.asarray(leaf.array, dtype) if leaf.is_in_memory else leaf.array
        return dataclasses.replace(leaf, array=array, dtype=dtype)
    return np.asarray(leaf, dtype) if jnp.issubdtype(dtype, jnp.inexact) else leaf
