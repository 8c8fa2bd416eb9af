"""Judging each curve of a global fit by itself, so that one bad curve does not fail the others.

The loop has one λ and one verdict for a whole family. An inactive compound, whose midpoint runs
away, would so fail its plate. When the careful stage stops or slows down, each curve is therefore
fitted alone, with the shared parameters held, by the careful stage of an ordinary fit. A curve that
fails there keeps that status. Its own parameters are then held, and the loop goes on with the rest.
That alternates until neither kind of step gains any more.

A failed curve still has its say in the shared parameters, as an inactive compound has in the top.
But one that has run far, to terms much larger than its data, is left out of the steps: its own
parameters can make up for any shared values, and while they are held it would pin those.

Two ways in which shared parameters run away, and that no stopping test sees.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.audit import CANCELLING
from lmjax.core.bounds import Box
from lmjax.core.linear.base import Linearization
from lmjax.core.loop import Loop, is_running
from lmjax.core.losses import Influence
from lmjax.core.objective import Point
from lmjax.core.state import Holding, Proposal, State, select, when
from lmjax.core.status import Status, first_that_holds, is_success
from lmjax.core.stopping import is_milestone
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.sharing.arrow_system import (
    ArrowSystem,
    CurveSums,
    Inverses,
    block_inverses,
    keep_half_the_digits,
    signal,
)
from lmjax.fitting.sharing.curve_set import FamilyForm, pick
from lmjax.problem.definition import Inputs, nearest_narrow
from lmjax.problem.planning import choose_stages
from lmjax.problem.stage_run import StageRun

_SLOW = 3e-4  # of the cost: if a step promises less, a loop that is still running is crawling
_MANY_STEPS = 128  # after which it is, whatever it promises
_NO_GAIN = 1e-4  # of log likelihood, which a move of 0.014 standard errors would gain
_ROUNDINGS = 16
_ROOM = 0.9  # of the decades that the dtype has
_HALF_THE_DIGITS = 1e7  # times the data: terms this large leave a cost that is too rough to descend
_MAX_ROUNDS = 40
_MAY_BE_ONE_CURVES_FAULT = (
    Status.NONFINITE_JACOBIAN,
    Status.FLAT_JACOBIAN,
    Status.STALLED,
    Status.RUNAWAY,
    Status.PRECISION_LIMIT,
)


class _CurveRefits(NamedTuple):
    """With a row for each curve."""

    values: Array  # of its own parameters
    cost: Array  # of its data
    status: Array
    is_curved: Array  # whether Gauss-Newton steps would not come to rest at its minimum
    is_rough: Array  # whether its linear parameters are too nearly dependent for the family's steps


def no_holding(form: FamilyForm, dtype: np.dtype) -> Holding:
    no_cost = jnp.full(form.curve_count, jnp.inf, dtype)
    zeros = jnp.zeros(form.curve_count, jnp.int32)
    tallies = CurveSums(no_cost, no_cost, no_cost, Influence(no_cost, no_cost), zeros)
    return Holding(zeros, jnp.zeros(form.size, bool), zeros != 0, tallies, zeros[0], zeros[0])


def for_the_failed_alone(form: FamilyForm, holding: Holding) -> Holding:
    """What a derivative needs: it follows each curve that has succeeded, held or not."""
    has_failed = jnp.repeat(holding.statuses != 0, form.is_common.count(False))
    is_held = holding.is_held & jnp.append(jnp.zeros(form.common_size, bool), has_failed)
    return lax.stop_gradient(holding._replace(is_held=is_held))


def _holding_at(
    system: ArrowSystem, x: Array, statuses: Array, is_held: Array, must_leave: Array
) -> Holding:
    """`system` holds nothing. The other arrays have a flag or a value for each curve."""
    form = system.curves.form
    grams, tallies = system.tallied(x)
    terms = _own_terms(system, x, grams)
    is_far = ~jnp.all(terms < CANCELLING, axis=1) | ~_are_in_range(grams)
    is_left_out = (statuses != 0) & (is_far | must_leave)
    # Parameters that enter linearly stay free, which keeps the curve from pinning the shared ones.
    of_own = is_left_out[:, None] | is_held[:, None] & ~_are_linear(form)[None, :]
    held = jnp.append(jnp.zeros(form.common_size, bool), of_own)
    return Holding(statuses, held, is_left_out, tallies, jnp.int32(0), jnp.int32(0))


def is_in_range(diagonal: Array) -> Array:
    """Whether an entry of diag(JᵀJ) is zero, or can be inverted and multiplied with others."""
    limits = jnp.finfo(diagonal.dtype)
    is_usual = (diagonal > float(limits.tiny) ** _ROOM) & (diagonal < float(limits.max) ** _ROOM)
    return is_usual | (diagonal == 0)


def _are_in_range(grams: Array) -> Array:
    return jnp.all(is_in_range(jnp.diagonal(grams, axis1=1, axis2=2)), axis=1)


def _are_linear(form: FamilyForm) -> np.ndarray:
    """For each of a curve's own scalars."""
    return np.array([form.is_projected[place] for place in form.order[form.shared_count :]])


def _own_terms(system: ArrowSystem, x: Array, grams: Array) -> Array:
    """For each own scalar of each curve, how much of the model it makes, beside the data."""
    curves = system.curves
    terms = jnp.abs(curves.table(x)) * jnp.sqrt(jnp.diagonal(grams, axis1=1, axis2=2))
    signals = curves.each(signal, None)[:, None]
    return jnp.where(terms == 0, 0, terms / signals)[:, curves.form.shared_count :]


def reviewed(loop: Loop, state: State, start: Array) -> State:
    """After a step and its audit. `loop` holds nothing, and `start` is the caller's."""
    assert state.holding
    has_stopped = is_success(state.status) | jnp.any(
        state.status == jnp.array(_MAY_BE_ONE_CURVES_FAULT, jnp.int32)
    )
    is_at_a_milestone = is_running(state) & is_milestone(state) & (state.steps > 0)
    is_slow = state.proposal.predicted < _SLOW * state.model.cost
    is_at_a_milestone &= is_slow | (state.steps >= _MANY_STEPS)
    is_at_a_milestone &= state.steps != state.holding.steps
    return when(has_stopped | is_at_a_milestone, lambda own: _next_round(loop, own, start), state)


def _next_round(loop: Loop, state: State, start: Array) -> State:
    """The state with its verdict, or else about to go on from the curves' own fits."""
    system, old = loop.system, state.holding
    assert isinstance(system, ArrowSystem) and old
    costs = system.curves.each(system.one.of_data, state.x).cost
    costs = jnp.where(old.is_left_out, old.tallies.cost, costs)
    no_gain = _no_gain(loop, system, state.model, jnp.sum(costs))
    status = jnp.where(
        _is_near_enough(loop, state, no_gain), Status.CONVERGED_COST.value, state.status
    )
    x, new = _judged(loop, state._replace(status=status), start, costs)

    # A curve that runs away gains a little at every refit, and that says nothing of the others.
    have_curves_gained = (
        jnp.abs(jnp.sum(costs - new.tallies.cost, where=new.statuses == 0)) > no_gain
    )
    has_family_gained = jnp.abs(jnp.sum(old.tallies.cost - costs)) > no_gain
    is_open = (status == Status.UNFINISHED.value) | have_curves_gained
    is_open |= jnp.any(new.is_held != old.is_held) | jnp.any(new.is_left_out != old.is_left_out)
    is_open |= is_success(status) & jnp.any(new.is_held) & has_family_gained
    rounds = old.rounds + (status != Status.UNFINISHED.value)
    status = first_that_holds(
        (is_open & (rounds < _MAX_ROUNDS), Status.UNFINISHED),
        (is_open & is_success(status), Status.STALLED),
        otherwise=status,
    )

    unknown = jnp.full_like(state.model.cost, jnp.nan)
    again = state._replace(
        proposal=Proposal(x, jnp.zeros_like(x), unknown),
        damping=unknown,
        scale=jnp.zeros_like(x),
        milestone=(state.milestone[0], unknown),
        rejections=jnp.int32(0),
        swept=jnp.array(False),
        fresh=jnp.array(True),
    )
    holding = new._replace(rounds=rounds, steps=state.steps)
    state = select(status == Status.UNFINISHED.value, again, state)
    return state._replace(status=status, holding=holding)


def _is_near_enough(loop: Loop, state: State, no_gain: Array) -> Array:
    """For a loop that crawls, because the residuals of a few weak curves keep its λ high."""
    free = loop.unblocked(state) & (state.model.diagonal > 0)
    _, fall, is_hidden = loop.system.undamped(state.x, state.model, free)
    return is_running(state) & (fall <= no_gain) & ~is_hidden


def _judged(loop: Loop, state: State, start: Array, costs: Array) -> tuple[Array, Holding]:
    """The unknowns after the curves' own fits, and what is to be held from there on."""
    system, old = loop.system, state.holding
    assert isinstance(system, ArrowSystem) and old
    form = system.curves.form

    def own_part(vector: Array) -> Array:
        return vector[form.common_size :].reshape(form.curve_count, -1)

    def with_own(values: Array) -> Array:
        return jnp.append(state.x[: form.common_size], values)

    refit = _refitted(loop, system, state.x, costs)
    # The family's steps may have thrown a curve onto a plateau that its own would keep it from.
    is_retried = ~is_success(refit.status) & ((old.statuses == 0) | old.is_left_out)
    anew = with_own(jnp.where(is_retried[:, None], own_part(start), refit.values))
    other = when(jnp.any(is_retried), lambda _: _refitted(loop, system, anew, costs), refit)
    refit = jax.vmap(select)(is_retried & (other.cost < refit.cost), other, refit)

    # One that was left out may fit better with the shared values that there are now.
    stays_out = old.is_left_out & ~(refit.cost < costs - _unit_of_cost(system, jnp.sum(costs)))
    x = with_own(jnp.where(stays_out[:, None], own_part(state.x), refit.values))
    can_move = jnp.any(own_part(system.can_move), axis=1)
    statuses = jnp.where(can_move & ~is_success(refit.status), refit.status, 0)
    statuses = jnp.where(stays_out, old.statuses, statuses)
    is_held = can_move & (refit.is_curved | (statuses != 0)) | jnp.any(own_part(old.is_held), 1)
    # If holding the failed curves has not been enough, the last remedy is to leave them all out.
    has_failed_again = ~(is_running(state) | is_success(state.status)) & jnp.any(old.statuses != 0)
    new = _holding_at(system, x, statuses, is_held, stays_out | refit.is_rough | has_failed_again)
    return x, new._replace(tallies=select(stays_out, old.tallies, new.tallies))


def _no_gain(loop: Loop, system: ArrowSystem, model: Linearization, cost: Array) -> Array:
    """A change in the curves' total cost that means nothing, for statistics or for rounding."""
    left_by_a_stop = 16 * loop.limits.cost_tol * model.cost
    return _NO_GAIN * _unit_of_cost(system, cost) + left_by_a_stop + _rounding(loop)


def _unit_of_cost(system: ArrowSystem, cost: Array) -> Array | float:
    """How much of the curves' total cost is a unit of log likelihood."""
    is_known = system.curves.form.parts[0].curve.known_noise
    return 1 if is_known else 2 * cost / jnp.maximum(system.dof, 1)


def _rounding(loop: Loop) -> Array:
    """The cost of some roundings of the data."""
    assert loop.resolution and loop.signal is not None
    return (_ROUNDINGS * loop.resolution * loop.signal) ** 2


def _refitted(loop: Loop, system: ArrowSystem, x: Array, costs: Array) -> _CurveRefits:
    """Each curve's own fit from x. `costs` are the curves' present ones, which tell the noise."""
    curves, common_size = system.curves, system.curves.form.common_size
    box = loop.box or Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    is_common = np.arange(len(x)) < common_size
    lower, upper = (curves.table(jnp.where(is_common, x, end)) for end in box)
    weights = jnp.broadcast_to(system.weight_of_priors(costs), costs.shape)
    values, status, is_curved = curves.each(_OwnFit(curves.form), x, lower, upper, weights)

    # Far out, the slopes in the shared parameters may overflow, or the values leave float32.
    there = curves.each(system.one.of_data, jnp.append(x[:common_size], values))
    is_usable = jnp.all(jnp.abs(values) < system.largest, axis=1)
    is_usable &= _are_in_range(there.gram) & jnp.isfinite(there.cost)
    terms = _own_terms(system, jnp.append(x[:common_size], values), there.gram)
    is_usable &= ~jnp.any((terms > _HALF_THE_DIGITS) & _are_linear(curves.form)[None, :], axis=1)
    values = jnp.where(is_usable[:, None], values, x[common_size:].reshape(values.shape))
    cost = curves.each(system.one.of_data, jnp.append(x[:common_size], values)).cost
    status = jnp.where(~is_usable & is_success(status), Status.RUNAWAY.value, status)
    if curves.form.parts[0].curve.result_dtype:
        rounded = curves.each(
            system.one.of_data, jnp.append(x[:common_size], nearest_narrow(values))
        )
        is_lost = ~(rounded.cost - cost <= _unit_of_cost(system, jnp.sum(costs)) + _rounding(loop))
        status = jnp.where(is_lost & is_success(status), Status.PRECISION_LIMIT.value, status)
    settled = curves.each(system.one.of_data, system.settled(jnp.append(x[:common_size], values)))
    is_rough = settled.cost - cost > _NO_GAIN * _unit_of_cost(system, jnp.sum(costs)) + _rounding(
        loop
    )
    status = jnp.where(is_rough & is_success(status), Status.RUNAWAY.value, status)
    return _CurveRefits(values, cost, status, is_curved, is_rough)


@dataclasses.dataclass(frozen=True)
class _OwnFit:
    """The careful stage of one curve, within limits that hold its shared parameters."""

    form: FamilyForm

    def __call__(
        self,
        curve: CurveProblem,
        inputs: Inputs,
        point: Point,
        lower: Array,
        upper: Array,
        weight_of_priors: Array,
    ) -> tuple[Array, Array, Array]:
        back = np.argsort(self.form.order).tolist()
        unravel = curve.layout.unravel
        inputs = inputs._replace(
            start=unravel(point),
            lower=unravel(pick(lower, back)),
            upper=unravel(pick(upper, back)),
            fixed=None,
        )
        curve, inputs = _alone(curve, inputs, weight_of_priors)
        stage = choose_stages(curve, "kernel")[-1]
        run = StageRun(curve, stage._replace(is_wide=False), inputs)
        last = lax.while_loop(run.continues, run.advance, run.begin())

        free = run.loop.unblocked(last) & run.loop.movable(last.x) & (last.model.diagonal > 0)
        promised = run.loop.system.undamped(last.x, last.model, free)[1]
        unit = curve.unit_of_cost(last.model.cost, curve.point_count(inputs.data))
        is_curved = promised > _NO_GAIN * unit
        own = pick(last.x, self.form.order[self.form.shared_count :])
        return own, last.status, is_curved


def _alone(curve: CurveProblem, inputs: Inputs, weight: Array) -> tuple[CurveProblem, Inputs]:
    """With the cost that it has in its family, whose noise weighs its priors."""
    settings = curve.settings._replace(history_length=0)
    curve = dataclasses.replace(curve, settings=settings, may_lift=True)
    priors = inputs.data.priors
    if priors is None or curve.known_noise:
        return curve, inputs
    terms = {name: (mean, width / jnp.sqrt(weight)) for name, (mean, width) in priors.terms.items()}
    noise = dataclasses.replace(curve.noise, is_absolute=True)  # type: ignore[call-arg]
    data = inputs.data._replace(priors=priors._replace(terms=terms))
    return dataclasses.replace(curve, noise=noise), inputs._replace(data=data)


_OWN_SHARE = 1e-3  # of an amplitude's variance: the rest comes from the shared parameters
_SIGNIFICANT = 3  # standard errors
_FACTORS = [10.0**decades for decades in range(-36, 37, 3) if decades]


def have_terms_merged(
    system: ArrowSystem, state: State, inverses: Inverses, variance: Array, signals: Array
) -> Array:
    """For each curve, whether a term dwarfs its data, and the shared parameters leave it open.

    As two shared rates meet, their amplitudes grow and cancel. The projected cost has a smooth
    minimum there, though the model itself has none.

    The terms of a baseline far from x = 0 cancel too, but their curve's own points settle them.
    """
    curves = system.curves
    tables = state.x, jnp.sqrt(state.model.diagonal), system.is_projected
    values, columns, is_projected = map(curves.in_model_order, tables)
    is_large = is_projected & (jnp.abs(values) * columns > CANCELLING * signals[:, None])
    reach, common = inverses.reach, curves.spread_blocks(inverses.common)
    induced = jnp.sum(reach[:, :, :, None] * common[:, None] * reach[:, :, None, :], (2, 3))
    is_open = induced > (1 - _OWN_SHARE) * jnp.diagonal(inverses.blocks, axis1=1, axis2=2)
    is_open &= _SIGNIFICANT**2 * variance * induced > values**2
    return jnp.any(is_large & (is_open | inverses.undetermined), axis=1)


def is_at_a_limit(system: ArrowSystem, x: Array, undetermined: Array, free: Array) -> Array:
    """Whether shared parameters are undetermined only because they have gone so far.

    On data that never level off, top x / (half + x) ends as a line, with both near infinity. With
    them scaled back they are determined, which parameters that are truly redundant never are.
    `undetermined` has a row for each curve.
    """
    curves = system.curves
    table = jnp.stack([undetermined[:, place] for place in curves.form.order], axis=1)
    is_scaled = (curves.collect(table.astype(jnp.int32)) > 0) & free
    is_common = np.array(curves.form.is_common)[None, :]
    is_suspect = curves.in_model_order(is_scaled) & is_common

    def is_determined_after(factor: Array) -> Array:
        model = system.linearize(jnp.where(is_scaled, factor * x, x))
        there = block_inverses(curves, model.factors, free)
        are_accurate = keep_half_the_digits(curves, there, model.diagonal)
        return jnp.any(is_suspect & ~there.undetermined & are_accurate)

    def probe(_: Array) -> Array:
        return jnp.any(lax.map(is_determined_after, np.array(_FACTORS, x.dtype)))

    return when(jnp.any(is_suspect), probe, jnp.array(False))
