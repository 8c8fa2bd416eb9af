"""Judging each curve of a global fit by itself, so that one bad curve does not fail the others.

The loop has one λ and one verdict for a whole family, so one curve could fail all the rest. In a
plate of dose responses, for example, the midpoint of an inactive compound runs away. When the
careful stage stops or slows down, each curve is therefore *refitted*: it is fitted alone, with the
shared parameters held, by the careful stage of an ordinary fit. A curve that fails there keeps that
status. Its nonlinear *local* parameters, which it does not share, are then *held*, and the loop
goes on with the rest. That alternates, in rounds, until neither kind of step gains any more.
`review` is the entry point, and a `Holding` records what it has decided.

A failed curve still helps to determine the shared parameters, as an inactive compound does the
upper plateau. But one that has run far, to terms much larger than its data, is *left out* of the
steps: its local parameters can make up for any shared values, and while they are held it would pin
those.

The shared parameters can run away too, in two ways that no stopping test sees. `have_terms_merged`
and `is_at_a_limit` look for them at the answer.

The family's vector of *unknowns* has the *common* ones first, which are the values of the shared
scalars, and then each curve's local ones. A *table* has a row for each curve, with its shared
scalars first. Local parameters that enter linearly are *projected*, which means that they are
solved for at every point. A curve's *tally* is what it adds to its family's cost and noise.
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
    CurveQuadratic,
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

# A loop that is still running crawls if its step promises less than this share of the cost.
_SLOW = 3e-4
# After this many steps it crawls, whatever its step promises.
_MANY_STEPS = 128
# After these failures of the loop, the curves are refitted.
_MAY_BE_ONE_CURVES_FAULT = (
    Status.NONFINITE_JACOBIAN,
    Status.FLAT_JACOBIAN,
    Status.STALLED,
    Status.RUNAWAY,
    Status.PRECISION_LIMIT,
)
# The loop may stop and go on again this many times.
_MAX_ROUNDS = 40

# This gain in log likelihood is too small to matter. A move of 0.014 standard errors gives it.
_NO_GAIN = 1e-4
# A residual within this many roundings of the data is taken for rounding alone.
_ROUNDINGS = 16
# An entry of diag(JᵀJ) may use this share of the decades that its dtype has.
_ROOM = 0.9
# Terms of this many times the data leave a cost that is too rough to descend.
_HALF_THE_DIGITS = 1e7

# The shared parameters leave an amplitude open only if they cause all but this share of its
# variance.
_LOCAL_SHARE = 1e-3
# The variance that they cause must also put it within this many standard errors of zero.
_SIGNIFICANT = 3
# `is_at_a_limit` scales the undetermined parameters by each of these, which span float32's range.
_FACTORS = [10.0**decades for decades in range(-36, 37, 3) if decades]


class _CurveRefits(NamedTuple):
    """The results of fitting the curves alone, with a row for each curve."""

    values: Array  # of its local parameters
    cost: Array  # of its data
    status: Array
    is_curved: Array  # whether Gauss-Newton steps would not come to rest at its minimum
    is_rough: Array  # whether its linear parameters are too nearly dependent for the family's steps


def no_holding(form: FamilyForm, dtype: np.dtype) -> Holding:
    """Return the `Holding` of a family whose curves have not been refitted yet."""
    no_cost = jnp.full(form.curve_count, jnp.inf, dtype)
    zeros = jnp.zeros(form.curve_count, jnp.int32)
    tallies = CurveSums(
        cost=no_cost,
        reported_cost=no_cost,
        misfit=no_cost,
        influence=Influence(no_cost, no_cost),
        points=zeros,
    )
    return Holding(
        statuses=zeros,
        is_held=jnp.zeros(form.size, bool),
        is_left_out=zeros != 0,
        tallies=tallies,
        rounds=zeros[0],
        steps=zeros[0],
    )


def hold_only_failed_curves(form: FamilyForm, holding: Holding) -> Holding:
    """Return the `Holding` for a derivative, which follows each successful curve, held or not."""
    has_failed = jnp.repeat(holding.statuses != 0, form.local_count)
    is_held = holding.is_held & _local_flags(form, has_failed)
    return lax.stop_gradient(holding._replace(is_held=is_held))


def is_in_range(diagonal: Array) -> Array:
    """Mark the entries of diag(JᵀJ) that are zero, or can be inverted and multiplied by others."""
    limits = jnp.finfo(diagonal.dtype)
    is_usual = (diagonal > float(limits.tiny) ** _ROOM) & (diagonal < float(limits.max) ** _ROOM)
    return is_usual | (diagonal == 0)


def review(loop: Loop, state: State, start: Array) -> State:
    """Refit the curves if the loop has stopped or crawls, and return the state to go on from.

    Args:
        loop: the family's loop, with nothing held.
        state: the state after a step and its audit.
        start: the caller's start, from which a curve that fails is tried once more.
    """
    assert state.holding
    has_stopped = is_success(state.status)
    has_stopped |= jnp.any(state.status == jnp.array(_MAY_BE_ONE_CURVES_FAULT, jnp.int32))

    # A crawl is looked for only at milestones, which come at a regular interval of steps.
    is_crawling = is_running(state) & is_milestone(state) & (state.steps > 0)
    is_slow = state.proposal.predicted < _SLOW * state.model.cost
    is_crawling &= is_slow | (state.steps >= _MANY_STEPS)
    is_crawling &= state.steps != state.holding.steps  # or else they have just been refitted
    return when(has_stopped | is_crawling, lambda state: _next_round(loop, state, start), state)


def _next_round(loop: Loop, state: State, start: Array) -> State:
    """Refit the curves. Return the state with its verdict, or set to go on from the refits."""
    system = loop.system
    old = state.holding
    assert isinstance(system, ArrowSystem) and old

    costs = _data_at(system, state.x).cost
    costs = jnp.where(old.is_left_out, old.tallies.cost, costs)
    no_gain = _negligible_gain(loop, system, state.model, jnp.sum(costs))
    is_near_enough = _is_near_enough(loop, state, no_gain)
    status = jnp.where(is_near_enough, Status.CONVERGED_COST.value, state.status)
    x, new = _judge_curves(loop, state._replace(status=status), start, costs)

    # A curve that runs away gains a little at every refit, and that says nothing of the others.
    gain_of_refits = jnp.sum(costs - new.tallies.cost, where=new.statuses == 0)
    have_curves_gained = jnp.abs(gain_of_refits) > no_gain
    has_family_gained = jnp.abs(jnp.sum(old.tallies.cost - costs)) > no_gain

    must_go_on = (status == Status.UNFINISHED.value) | have_curves_gained
    must_go_on |= jnp.any(new.is_held != old.is_held) | jnp.any(new.is_left_out != old.is_left_out)
    must_go_on |= is_success(status) & jnp.any(new.is_held) & has_family_gained

    has_stopped = status != Status.UNFINISHED.value  # only such a round counts towards the limit
    rounds = old.rounds + has_stopped
    status = first_that_holds(
        (must_go_on & (rounds < _MAX_ROUNDS), Status.UNFINISHED),
        (must_go_on & is_success(status), Status.STALLED),
        otherwise=status,
    )

    restarted = _restart_at(state, x)
    holding = new._replace(rounds=rounds, steps=state.steps)
    state = select(status == Status.UNFINISHED.value, restarted, state)
    return state._replace(status=status, holding=holding)


def _is_near_enough(loop: Loop, state: State, no_gain: Array) -> Array:
    """Return whether the loop still runs, though an undamped step would gain nothing that matters.

    Such a loop crawls because the residuals of a few weak curves keep its λ high.
    """
    # Free parameters are those that no bound blocks. `is_hidden` says that even the least damping
    # shortens the step, whose fall then proves nothing.
    free = loop.unblocked(state) & (state.model.diagonal > 0)
    _, fall, is_hidden = loop.system.undamped(state.x, state.model, free)
    return is_running(state) & (fall <= no_gain) & ~is_hidden


def _restart_at(state: State, x: Array) -> State:
    """Return a state that takes x as a fresh start, and chooses its damping and scale anew."""
    unknown = jnp.full_like(state.model.cost, jnp.nan)
    size_at_milestone, _ = state.milestone
    return state._replace(
        proposal=Proposal(x, step=jnp.zeros_like(x), predicted=unknown),
        damping=unknown,
        scale=jnp.zeros_like(x),
        milestone=(size_at_milestone, unknown),
        rejections=jnp.int32(0),
        swept=jnp.array(False),
        fresh=jnp.array(True),
    )


# Deciding what to hold.


def _judge_curves(loop: Loop, state: State, start: Array, costs: Array) -> tuple[Array, Holding]:
    """Return the unknowns after the refits, and what is to be held from there on.

    `costs` are those of the curves' data before the refits.
    """
    system = loop.system
    old = state.holding
    assert isinstance(system, ArrowSystem) and old
    form = system.curves.form

    refit = _refit_curves(loop, system, state.x, costs)

    # The family's steps may have thrown a curve onto a plateau that its own would keep it from. So
    # one that has newly failed, or was left out, is also fitted from the caller's start.
    is_retried = ~is_success(refit.status) & ((old.statuses == 0) | old.is_left_out)
    local_start = jnp.where(is_retried[:, None], form.local_part(start), refit.values)
    second_start = form.with_local_part(state.x, local_start)
    retry = when(
        jnp.any(is_retried), lambda _: _refit_curves(loop, system, second_start, costs), refit
    )
    refit = jax.vmap(select)(is_retried & (retry.cost < refit.cost), retry, refit)

    # A curve that was left out may fit better with the shared values that there are now.
    has_improved = refit.cost < costs - _unit_of_cost(system, jnp.sum(costs))
    stays_out = old.is_left_out & ~has_improved
    local = jnp.where(stays_out[:, None], form.local_part(state.x), refit.values)
    x = form.with_local_part(state.x, local)

    can_move = jnp.any(form.local_part(system.can_move), axis=1)
    statuses = jnp.where(can_move & ~is_success(refit.status), refit.status, 0)
    statuses = jnp.where(stays_out, old.statuses, statuses)
    is_held = can_move & (refit.is_curved | (statuses != 0))
    is_held |= jnp.any(form.local_part(old.is_held), 1)

    # If holding the failed curves has not been enough, the last remedy is to leave them all out.
    has_failed_again = ~(is_running(state) | is_success(state.status)) & jnp.any(old.statuses != 0)
    must_leave = stays_out | refit.is_rough | has_failed_again
    new = _holding_at(system, x, statuses, is_held, must_leave)
    return x, new._replace(tallies=select(stays_out, old.tallies, new.tallies))


def _holding_at(
    system: ArrowSystem, x: Array, statuses: Array, is_held: Array, must_leave: Array
) -> Holding:
    """Return the `Holding` at x, in which a failed curve that has run far is left out.

    Args:
        system: the family's, with nothing held.
        statuses: for each curve, the status with which it failed, or else zero.
        is_held: for each curve, whether its nonlinear local parameters are to be held.
        must_leave: for each curve, whether a failure leaves it out however far it has run.
    """
    form = system.curves.form
    grams, tallies = system.information_and_tallies(x)
    terms = _local_term_sizes(system, x, grams)
    is_far = ~jnp.all(terms < CANCELLING, axis=1) | ~_are_in_range(grams)
    is_left_out = (statuses != 0) & (is_far | must_leave)

    # Parameters that enter linearly stay free, which keeps the curve from pinning the shared ones.
    is_local_held = is_left_out[:, None] | (is_held[:, None] & ~form.is_local_linear[None, :])
    return Holding(
        statuses=statuses,
        is_held=_local_flags(form, is_local_held),
        is_left_out=is_left_out,
        tallies=tallies,
        rounds=jnp.int32(0),
        steps=jnp.int32(0),
    )


def _local_flags(form: FamilyForm, flags: Array) -> Array:
    """Return a flag for each unknown: false for the common ones, and `flags` for the local ones."""
    return jnp.append(jnp.zeros(form.common_size, bool), flags)


def _are_in_range(grams: Array) -> Array:
    """Return, for each curve, whether the whole diagonal of its JᵀJ `is_in_range`."""
    return jnp.all(is_in_range(jnp.diagonal(grams, axis1=1, axis2=2)), axis=1)


def _local_term_sizes(system: ArrowSystem, x: Array, grams: Array) -> Array:
    """Return the share of the model that each local scalar p makes: |p| ‖∂r/∂p‖ / ‖data‖."""
    curves = system.curves
    terms = jnp.abs(curves.table(x)) * jnp.sqrt(jnp.diagonal(grams, axis1=1, axis2=2))
    signals = curves.each(signal, None)[:, None]
    return jnp.where(terms == 0, 0, terms / signals)[:, curves.form.shared_count :]


# Changes of the cost that mean nothing.


def _negligible_gain(loop: Loop, system: ArrowSystem, model: Linearization, cost: Array) -> Array:
    """Return a change in the curves' total `cost` that noise or rounding makes meaningless."""
    left_by_a_stop = 16 * loop.limits.cost_tol * model.cost
    return _NO_GAIN * _unit_of_cost(system, cost) + left_by_a_stop + _cost_of_rounding(loop)


def _unit_of_cost(system: ArrowSystem, cost: Array) -> Array | float:
    """Return how much of the curves' total cost is a unit of log likelihood."""
    if system.curves.form.first_curve.known_noise:
        return 1
    return 2 * cost / jnp.maximum(system.dof, 1)


def _cost_of_rounding(loop: Loop) -> Array:
    """Return the cost of a residual that is `_ROUNDINGS` roundings of the data."""
    assert loop.resolution and loop.signal is not None
    return (_ROUNDINGS * loop.resolution * loop.signal) ** 2


# Fitting the curves alone.


def _refit_curves(loop: Loop, system: ArrowSystem, x: Array, costs: Array) -> _CurveRefits:
    """Fit each curve alone from x, and fail any whose result the family cannot use.

    `costs` are the curves' present ones, which tell the level of the noise.
    """
    curves = system.curves
    form = curves.form

    # The shared parameters are held by bounds that meet at their values.
    box = loop.box or Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    is_common = np.arange(len(x)) < form.common_size
    lower = curves.table(jnp.where(is_common, x, box.lower))
    upper = curves.table(jnp.where(is_common, x, box.upper))
    weights = jnp.broadcast_to(system.weight_of_priors(costs), costs.shape)
    values, status, is_curved = curves.each(_RefitOfOneCurve(form), x, lower, upper, weights)

    # A curve that has gone too far stays where it was.
    is_usable = _are_usable(system, x, values)
    values = jnp.where(is_usable[:, None], values, form.local_part(x))
    cost = _data_at(system, form.with_local_part(x, values)).cost
    status = _fail_where(~is_usable, Status.RUNAWAY, status)

    # The result must survive being rounded to the dtype in which it is reported.
    if form.first_curve.result_dtype:
        rounded = _data_at(system, form.with_local_part(x, nearest_narrow(values)))
        rise = rounded.cost - cost
        survives = rise <= _unit_of_cost(system, jnp.sum(costs)) + _cost_of_rounding(loop)
        status = _fail_where(~survives, Status.PRECISION_LIMIT, status)

    # It must survive the family's steps too, which solve for the linear parameters anew.
    settled = _data_at(system, system.settled(form.with_local_part(x, values)))
    rise = settled.cost - cost
    is_rough = rise > _NO_GAIN * _unit_of_cost(system, jnp.sum(costs)) + _cost_of_rounding(loop)
    status = _fail_where(is_rough, Status.RUNAWAY, status)
    return _CurveRefits(
        values=values, cost=cost, status=status, is_curved=is_curved, is_rough=is_rough
    )


def _are_usable(system: ArrowSystem, x: Array, values: Array) -> Array:
    """Return, for each curve, whether the family can go on from these local values.

    Far out, the slopes in the shared parameters may overflow, or the values may leave float32.
    """
    form = system.curves.form
    data = _data_at(system, form.with_local_part(x, values))
    is_usable = jnp.all(jnp.abs(values) < system.largest_value, axis=1)
    is_usable &= _are_in_range(data.gram) & jnp.isfinite(data.cost)

    terms = _local_term_sizes(system, form.with_local_part(x, values), data.gram)
    is_too_large = (terms > _HALF_THE_DIGITS) & form.is_local_linear[None, :]
    return is_usable & ~jnp.any(is_too_large, axis=1)


def _data_at(system: ArrowSystem, x: Array) -> CurveQuadratic:
    """Return the quadratic model of each curve's data at x, whether it is left out or not."""
    return system.curves.each(system.one_curve.of_data, x)


def _fail_where(is_bad: Array, failure: Status, status: Array) -> Array:
    """Return the statuses, with `failure` in place of each success that `is_bad` marks."""
    return jnp.where(is_bad & is_success(status), failure.value, status)


@dataclasses.dataclass(frozen=True)
class _RefitOfOneCurve:
    """The careful stage of one curve, within bounds that hold its shared parameters."""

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
        """Return the `values`, `status` and `is_curved` of `_CurveRefits`.

        The bounds are in the order of a table.
        """
        unravel = curve.layout.unravel
        inputs = inputs._replace(
            start=unravel(point),
            lower=unravel(pick(lower, self.form.columns)),
            upper=unravel(pick(upper, self.form.columns)),
            fixed=None,
        )
        curve, inputs = _as_lone_fit(curve, inputs, weight_of_priors)
        careful = choose_stages(curve, "kernel")[-1]
        run = StageRun(curve, careful._replace(is_wide=False), inputs)
        last = lax.while_loop(run.continues, run.advance, run.begin())

        free = run.loop.unblocked(last) & run.loop.movable(last.x) & (last.model.diagonal > 0)
        _, promised_fall, _ = run.loop.system.undamped(last.x, last.model, free)
        unit = curve.unit_of_cost(last.model.cost, curve.point_count(inputs.data))
        is_curved = promised_fall > _NO_GAIN * unit
        return pick(last.x, self.form.local_places), last.status, is_curved


def _as_lone_fit(
    curve: CurveProblem, inputs: Inputs, weight_of_priors: Array
) -> tuple[CurveProblem, Inputs]:
    """Return a curve as a fit of its own, with the cost that it has in its family.

    There the noise of the whole family weighs its priors. So their widths take that weight, and the
    curve's noise counts as known.
    """
    settings = curve.settings._replace(history_length=0)
    curve = dataclasses.replace(curve, settings=settings, may_lift=True)
    priors = inputs.data.priors
    if priors is None or curve.known_noise:
        return curve, inputs

    terms = {
        name: (mean, width / jnp.sqrt(weight_of_priors))
        for name, (mean, width) in priors.terms.items()
    }
    noise = dataclasses.replace(curve.noise, is_absolute=True)  # type: ignore[call-arg]
    data = inputs.data._replace(priors=priors._replace(terms=terms))
    return dataclasses.replace(curve, noise=noise), inputs._replace(data=data)


# Shared parameters that run away.


def have_terms_merged(
    system: ArrowSystem, state: State, inverses: Inverses, variance: Array, signals: Array
) -> Array:
    """Return, for each curve, whether a term dwarfs its data and shared parameters leave it open.

    As two shared rates meet, their amplitudes grow and cancel. The projected cost has a smooth
    minimum there, though the model itself has none. The terms of a baseline far from x = 0 cancel
    too, but their curve's own points settle them.

    Args:
        variance: what multiplies the inverses to give the covariance.
        signals: the length of each curve's data.
    """
    curves = system.curves
    vectors = (state.x, jnp.sqrt(state.model.diagonal), system.is_projected)
    values, column_lengths, is_projected = map(curves.in_model_order, vectors)
    is_large = is_projected & (jnp.abs(values) * column_lengths > CANCELLING * signals[:, None])

    # The shared parameters induce this part of each scalar's variance: the diagonal of R S⁻¹ Rᵀ.
    # The reach R says how each scalar follows the shared ones, and S⁻¹ is their block of (JᵀJ)⁻¹.
    reach = inverses.reach
    shared_blocks = curves.spread_blocks(inverses.common)
    induced = jnp.sum(reach[:, :, :, None] * shared_blocks[:, None] * reach[:, :, None, :], (2, 3))

    is_open = induced > (1 - _LOCAL_SHARE) * jnp.diagonal(inverses.blocks, axis1=1, axis2=2)
    is_open &= _SIGNIFICANT**2 * variance * induced > values**2
    return jnp.any(is_large & (is_open | inverses.undetermined), axis=1)


def is_at_a_limit(system: ArrowSystem, x: Array, undetermined: Array, free: Array) -> Array:
    """Return whether shared parameters are undetermined only because they have gone so far.

    On data that never level off, top x / (half + x) ends as a line, with both near infinity. With
    them scaled back they are determined, which parameters that are truly redundant never are.

    Args:
        undetermined: a row of flags for each curve, in the model's order.
        free: a flag for each unknown.
    """
    curves = system.curves
    table = jnp.stack([undetermined[:, place] for place in curves.form.order], axis=1)
    is_scaled = (curves.collect(table.astype(jnp.int32)) > 0) & free
    is_shared = np.array(curves.form.is_common)[None, :]
    is_suspect = curves.in_model_order(is_scaled) & is_shared

    def is_determined_after(factor: Array) -> Array:
        model = system.linearize(jnp.where(is_scaled, factor * x, x))
        inverses = block_inverses(curves, model.factors, free)
        are_accurate = keep_half_the_digits(curves, inverses, model.diagonal)
        return jnp.any(is_suspect & ~inverses.undetermined & are_accurate)

    def try_all_factors(_: Array) -> Array:
        return jnp.any(lax.map(is_determined_after, np.array(_FACTORS, x.dtype)))

    return when(jnp.any(is_suspect), try_all_factors, jnp.array(False))
