"""The marginal likelihood of all the curves, at one value of the population's vector.

Each curve's random parameters are z = μ + L u, where u is standard normal. So a unit of u is one
*spread*, or standard deviation of the population. The population's *vector* holds μ and the common
parameters, then the entries of L, and last any level of noise. A curve's *share* is its term in
minus the log of the marginal likelihood.

The curves are fitted as an ordinary batch of *members*. A member's parameters are its u, each with
a standard normal prior. The model's own parameters are tied to those, and the population's vector
is a constant that the model and the ties close over. So a new vector compiles nothing.

`Marginal` fits the members and collects their shares. It also chooses their starts, and looks for
better minima.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from lmjax.core.named_types import AnyArray, Numbers, PyTree
from lmjax.core.options import Stopping
from lmjax.core.state import State
from lmjax.core.status import Status
from lmjax.core.stopping import Limits, pack_limits
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem, without_priors
from lmjax.fitting.parameters.model_tracing import named_layout
from lmjax.fitting.priors import Priors
from lmjax.problem.definition import Inputs, Progress, Stage
from lmjax.problem.planning import widens
from lmjax.problem.rows import Rows, fit_aval
from lmjax.running.batching import Batching
from lmjax.strategies.mixed.laplace import Effects, Share, share_of
from lmjax.tracing.graph import Graph
from lmjax.tracing.promotion import FLOAT64, with_precision
from lmjax.tracing.sameness.digest import intern

# In float64 a member is fitted to this tolerance, which finds u to 1e-6 of its standard error.
_COST_TOL = 1e-13
# A member that ends with one of these statuses has no share.
_NOT_FITTED = [Status.SKIPPED, Status.INVALID_INPUT, Status.NONFINITE_START]
# A curve moves to another minimum only if that gains this much log likelihood.
_CLEARLY_LOWER = 1e-2
# When the vector changes, no curve's start is moved by more than this many spreads.
_FARTHEST = 10
# The search for a curve's better minimum has this many starts, within `_REACH` spreads of μ.
_SCATTERED = 32
_REACH = 3.5
# It is tried on this many of a piece's worst curves first, to show whether it is worth making.
_WORST = 8


class Closure(NamedTuple):
    """What a member's model, or its ties, close over."""

    vector: AnyArray  # the population's; as the first leaf, it is the first of the constants
    fixed: tuple[Numbers, ...]  # as for `Effects.parameters`
    consts: tuple[AnyArray, ...]  # of the caller's own function


class Packed(NamedTuple):
    """A member's result, packed into just two arrays.

    To hand one array of results over costs as much as a hundred fits do.
    """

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
    """One curve's fit of its u, which reports its share of the likelihood."""

    effects: Effects = dataclasses.field(kw_only=True)

    def report(self, inputs: Inputs, stage: Stage, state: State) -> Packed:  # type: ignore[override]
        """Return the fit's `Share`, packed."""
        inputs_at = functools.partial(in_population, without_priors(inputs), self.effects)
        vector = inputs.consts.function[0]
        share = share_of(self.unlifted().guarded(), inputs_at, vector, state.x)
        fields = state.steps.astype(state.x.dtype), state.x, *share
        return Packed(state.status, jnp.concatenate([jnp.ravel(field) for field in fields]))

    def progress(self, result: Packed) -> Progress:
        """Return how far a fit has come, for the next stage to go on from."""
        u = result.row[1 : 1 + len(self.names)]
        return Progress(u, result.row[0].astype(jnp.int32), result.status, None)

    def unpacked(self, status: np.ndarray, rows: np.ndarray) -> Unpacked:
        """Cut the rows of many `Packed` results into their fields."""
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
    """Turn a batch of curves into one of members.

    It is in float64 if the model allows, since the population's curvature is taken by differences.
    """
    problem = curves.problem
    inputs = curves.inputs
    dtype = problem.layout.dtype
    flags = inputs.fixed or [None] * len(inputs.start)
    fixed = tuple(
        None if flag is None else start for start, flag in zip(inputs.start, flags, strict=True)
    )
    vector = np.ones(effects.size, dtype)
    of_model = Closure(vector, fixed, inputs.consts.function)
    of_ties = Closure(vector, fixed, inputs.data.tie_consts)
    shapes, tree = jax.tree.flatten(jax.tree.map(fit_aval, (of_model, of_ties, inputs.data.x)))
    member = _member_problem(problem, effects, tree, tuple(shapes))

    zero = np.zeros((), dtype)
    priors = Priors(dict.fromkeys(member.names, (zero, np.ones((), dtype))), None)
    inputs = Inputs(
        start=(zero,) * len(member.names),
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
    """Return the inputs under another vector, for a whole batch or for one curve in a trace."""
    data = inputs.data._replace(tie_consts=(vector, *inputs.data.tie_consts[1:]))
    if effects.has_noise_level:
        # Sigma already holds the old level, which is the last entry of the old vector.
        old_vector = inputs.consts.function[0]
        data = data._replace(sigma=_times(data.sigma, vector[-1] / old_vector[-1]))
    consts = inputs.consts._replace(function=(vector, *inputs.consts.function[1:]))
    return inputs._replace(data=data, consts=consts)


def _times(sigma: Numbers, level: Numbers) -> Numbers:
    """Scale sigma by a level of noise, in whichever form it has."""
    if sigma is None:
        return level
    if isinstance(sigma, Rows):
        return dataclasses.replace(sigma, array=np.asarray(sigma.array) * level)
    return sigma * level


@functools.lru_cache(maxsize=16)
def _member_problem(
    curve: CurveProblem, effects: Effects, tree: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> Member:
    """Return a curve's problem in terms of u.

    `tree` and `shapes` are those of the model's `Closure`, the ties' and one curve's x.
    """
    of_model, of_ties, x = tree.unflatten(shapes)
    names = tuple(f"effect {number}" for number in range(len(effects.random)))
    layout = named_layout(((),) * len(names), curve.layout.dtype)

    def model(closure: Closure, u: tuple[Array, ...], x: PyTree) -> PyTree:
        parameters = effects.parameters(closure.vector, closure.fixed, u)
        return curve.function(closure.consts, parameters, x)

    def ties(closure: Closure, u: tuple[Array, ...]) -> PyTree:
        parameters = effects.parameters(closure.vector, closure.fixed, u)
        if curve.ties:
            parameters = curve.ties(closure.consts, parameters)
        return *parameters, *u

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
    """Trace a function of lmjax's own."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*shapes)
    if closed.consts:
        return Graph(closed.jaxpr, output, fixed_consts=closed.consts)
    return intern(closed.jaxpr, output)


@functools.lru_cache(maxsize=16)
def _in_float64(problem: Member) -> Member:
    return dataclasses.replace(problem.in_float64(), result_dtype=None)


def _widened(leaf: AnyArray) -> AnyArray:
    """Return an input with float64 in place of any narrower float."""
    dtype = with_precision(leaf.dtype, FLOAT64)
    if isinstance(leaf, Rows):
        array = np.asarray(leaf.array, dtype) if leaf.is_in_memory else leaf.array
        return dataclasses.replace(leaf, array=array, dtype=dtype)
    return np.asarray(leaf, dtype) if jnp.issubdtype(dtype, jnp.inexact) else leaf


class Evaluation(NamedTuple):
    """The fits of all the curves under one vector, in NumPy, with a row for each curve."""

    vector: np.ndarray
    u: np.ndarray
    shares: Share
    status: np.ndarray
    steps: np.ndarray
    is_usable: np.ndarray  # whether the curve has a finite share

    @property
    def is_out_of_domain(self) -> np.ndarray:
        """For each curve, whether it has no finite share though nothing is wrong with its data."""
        has_good_data = (self.shares.points > 0) & (self.shares.gaps == 0)
        return has_good_data & ~self.is_usable & (self.status != Status.INVALID_INPUT.value)

    @property
    def costs(self) -> np.ndarray:
        """Each curve's own cost, by which its minima are ranked."""
        return np.where(self.is_usable, self.shares.own_cost, np.inf)


class Marginal:
    """The likelihood of a population. Its `pieces` are batches of members, taken end to end."""

    def __init__(self, pieces: list[Batch], effects: Effects) -> None:
        self.pieces = pieces
        self.effects = effects
        self.dtype = pieces[0].problem.layout.dtype
        sizes = [math.prod(piece.shape) for piece in pieces]
        self.count = sum(sizes)
        self._ends = np.cumsum(sizes)[:-1]

    @property
    def typical_u(self) -> np.ndarray:
        """The u of the typical curve, zero, for every curve."""
        return np.zeros((self.count, len(self.effects.random)))

    def at(self, vector: np.ndarray, starts: np.ndarray) -> Evaluation:
        """Evaluate a vector, with each curve fitted from its row of `starts`."""
        vector = vector.astype(self.dtype)
        solutions = []
        for piece, rows in zip(self.pieces, self.by_piece(starts.astype(self.dtype)), strict=True):
            inputs = in_population(piece.inputs, self.effects, vector)
            started = inputs._replace(start=piece.by_column(rows))
            solutions.append(piece._replace(inputs=started).solve())
        member = self.pieces[0].problem
        assert isinstance(member, Member)
        status, steps, u, shares = member.unpacked(*map(self._joined, zip(*solutions, strict=True)))
        # The sum is finite only if the cost and every entry of its gradient are.
        is_usable = np.isfinite(shares.cost + np.einsum("nj->n", shares.score))
        for code in _NOT_FITTED:
            is_usable &= status != code.value
        return Evaluation(vector.astype(float), u, shares, status, steps, is_usable)

    def near(self, old: Evaluation, vector: np.ndarray) -> Evaluation:
        """Evaluate a vector from starts that follow the old solutions, as in a linear model.

        A curve with good data so keeps its parameters, and stays in its own minimum. One with poor
        data keeps its u.
        """
        # The first change would keep z as it is. It is then multiplied by I - C, where C is the
        # covariance of u, which is near zero for good data and near I for poor ones.
        change = self.u_for(self.z_of(old.vector, old.u), vector) - old.u
        change -= np.einsum("njk,nk->nj", old.shares.covariance, change)
        starts = old.u + np.clip(change, -_FARTHEST, _FARTHEST)
        return self.at(vector, np.where(np.isfinite(starts), starts, 0))

    def with_lowest_minima(self, old: Evaluation, all_starts: Iterable[np.ndarray]) -> Evaluation:
        """Move each curve that does clearly better from one of its other starts.

        If none does, the result is `old` itself.
        """
        u = old.u
        costs = old.costs
        for starts in all_starts:
            trial = self.at(old.vector, starts)
            is_lower = trial.costs < costs - _CLEARLY_LOWER
            if is_lower.any():
                u = np.where(is_lower[:, None], trial.u, u)
                costs = np.where(is_lower, trial.costs, costs)
        return old if u is old.u else self.at(old.vector, u)

    def with_searched_minima(self, old: Evaluation) -> Evaluation:
        """Try every curve from starts all over the population, if those help the worst curves."""
        rng = np.random.default_rng(0)
        # The starts form a Latin hypercube: each entry of u takes every level once.
        levels = np.linspace(-_REACH, _REACH, _SCATTERED)
        starts = np.transpose([rng.permutation(levels) for _ in self.effects.random])
        misfits = np.where(old.is_usable, old.costs / old.shares.points, -np.inf)
        by_piece = zip(self.pieces, self.by_piece(misfits), self.by_piece(old.costs), strict=True)
        for piece, misfit, costs in by_piece:
            worst = np.argpartition(-misfit.ravel(), min(_WORST, misfit.size) - 1)[:_WORST]
            places = np.repeat(worst, _SCATTERED)
            few = Marginal([piece.take(places)], self.effects)
            trial = few.at(old.vector, np.tile(starts, (len(worst), 1)))
            if np.any(trial.costs < costs.ravel()[places] - _CLEARLY_LOWER):
                return self.with_lowest_minima(old, (self.typical_u + start for start in starts))
        return old

    def z_of(self, vector: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return z = μ + L u for each curve."""
        return vector[self.effects.of_means] + u @ self.effects.root(vector).T

    def u_for(self, z: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Return the u that gives each curve this z."""
        root = self.effects.root(vector)
        root += np.diag(np.diagonal(root) == 0)  # an entry of u that has no effect may be anything
        return (z - vector[self.effects.of_means]) @ np.linalg.inv(root).T

    def by_piece(self, rows: np.ndarray) -> list[np.ndarray]:
        """Cut an array with a row for each curve into the pieces, with their batch axes."""
        pairs = zip(self.pieces, np.split(rows, self._ends), strict=True)
        return [part.reshape(piece.shape + rows.shape[1:]) for piece, part in pairs]

    def _joined(self, by_piece: Sequence[AnyArray]) -> np.ndarray:
        """Undo `by_piece`, with floats in float64."""
        pairs = zip(self.pieces, map(np.asarray, by_piece), strict=True)
        rows = [values.reshape(-1, *values.shape[len(piece.shape) :]) for piece, values in pairs]
        whole = rows[0] if len(rows) == 1 else np.concatenate(rows)
        return whole.astype(float, copy=False) if whole.dtype.kind == "f" else whole
