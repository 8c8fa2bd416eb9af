"""The one Levenberg-Marquardt loop, from which every way of running a fit is made.

An iteration, `Loop.advance`, has two halves:

1. `evaluate` linearises at the proposed point, compares the fall in cost with the predicted one,
   moves there or stays, and updates the scale D and the damping λ.
2. `plan` solves (JᵀJ + λD) δ = -g for the next step δ, and runs the stopping tests on it. Here g is
   the gradient, and the *scale* D is a diagonal matrix that gives each parameter its own damping.

A start is a proposal that is always taken. So the caller's function is compiled once, and a fit
that has converged never evaluates its last, negligible step.

The loop of the quick stage is called hasty. It departs from the textbook to save steps (see
`proposal`), and leaves the hard fits to the careful stage. The *noise* of the cost is the change in
it that rounding alone can make. `State` says what each field that the loop carries holds.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core import squares, stopping
from lmjax.core.bounds import Box, movable
from lmjax.core.damping import Decision, GaussNewton, next_scale, unseen_curvature
from lmjax.core.linear.base import Linearization, at_least, at_most, epsilon
from lmjax.core.options import Method
from lmjax.core.proposal import hasty_factor, next_stretch, propose
from lmjax.core.state import History, Proposal, State, System, select
from lmjax.core.status import Status, is_success

# In this many steps from a start, a robust loss cannot yet tell outliers from a poor start.
_EARLY_STEPS = 4
# A change of more than this share of the cost is never put down to rounding.
_MAX_BLUR = 1e-3
# A step is accelerated only if it predicts a fall of this many times the noise of the cost.
_CLEAR_FALL = 100

# A system whose solves are dear lets λ fall faster in its first few steps, its `swift_steps`. In
# those, a gain ratio above `_FULL_GAIN` multiplies λ by `_SWIFT_FACTOR`.
_FULL_GAIN = 0.99
_SWIFT_FACTOR = 1 / 30

# An amplitude is a parameter in which the residual is linear. Those that are this many times too
# large or too small are put right before the rest move.
_FAR = 10
# A small one is put right first only if that would remove this share of the cost.
_WORTHWHILE_FALL = 0.1


@dataclass(frozen=True)
class Loop:
    """The iteration for one problem. All that changes from step to step is in a `State`.

    Attributes:
        system: linearises the problem, and solves for steps.
        method: how steps are chosen.
        limits: when to stop.
        box: the bounds, if there are any.
        groups: the size of each array of parameters, for the "pooled" scaling.
        is_hasty: whether this is the loop of the quick stage.
        resolution: the ε of the data, which may be coarser than that of the arithmetic.
        signal: the length of the data, in the units of the residual, if it is known.
        amplitudes: marks the parameters in which the residual is linear.
        is_quadratic: whether the cost is ½Σr², with no loss.
        learns_curvature: whether D is raised to the curvature that JᵀJ leaves out.
        start: the first x of the whole solve. If it is given, the loop may stop while it is still
            crawling towards r = 0, as it does where J is singular at that root.
    """

    system: System
    method: Method
    limits: stopping.Limits
    box: Box | None
    groups: tuple[int, ...]
    is_hasty: bool = False
    resolution: float | None = None
    signal: Array | None = None
    amplitudes: np.ndarray | None = None
    is_quadratic: bool = True
    learns_curvature: bool = False
    start: Array | None = None

    def begin(self, x: Array, history_length: int = 0) -> State:
        """Return a state whose first `advance` evaluates x."""
        if self.system.chart:  # a pose may have drifted off its group
            x = self.system.retract(x, jnp.zeros_like(x))
        if self.box is not None:
            x = self.box.clip(x)

        is_early = jnp.array(True) if self.is_hasty else None
        shapes = jax.eval_shape(self._linearize, x, is_early)
        blank_model = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        zeros = blank_model.gradient
        nan = jnp.full((), jnp.nan, x.dtype)
        return State(
            x=x,
            model=blank_model,
            proposal=Proposal(x, zeros, nan),
            damping=nan,
            scale=zeros,
            peak=zeros,
            milestone=(zeros, nan),
            rejections=jnp.int32(0),
            swept=jnp.array(False),
            fresh=jnp.array(True),
            is_early=is_early,
            steps=jnp.int32(0),
            status=jnp.int32(Status.UNFINISHED),
            best=(x, nan) if isinstance(self.method.rule, GaussNewton) else None,
            history=_blank_history(history_length, nan),
            stretch=jnp.ones_like(nan) if self.is_hasty else None,
            noise=nan if self.is_hasty else None,
        )

    def advance(self, state: State) -> State:
        """Take one iteration from a state that has not finished."""
        return self.plan(self.evaluate(state))

    def step(self, state: State, damping: Array | None = None) -> State:
        """Take one iteration, under the given λ if there is one. A finished state stays so."""
        planned = state
        if damping is not None:
            planned = self.plan(state._replace(damping=jnp.asarray(damping, state.x.dtype)))
        return select(is_running(state), self.advance(planned), state)

    def evaluate(self, state: State) -> State:
        """Try the proposal, move there or stay, and update D and λ."""
        point = self.system.settled(state.proposal.x)
        trial = self._linearize(point, state.is_early)

        noise = self._noise(state.x, state.model) if state.noise is None else state.noise
        gain, is_blurred = self._gain_ratio(state, trial, noise)
        decision = self.method.rule.decide(gain, state.rejections)
        is_taken = self._is_taken(state, decision, trial, noise)

        # Where the two costs differ by rounding alone, the recorded one does not rise.
        cost = jnp.where(is_blurred, at_most(trial.cost, state.model.cost), trial.cost)
        x, model = select(is_taken, (point, trial._replace(cost=cost)), (state.x, state.model))

        peak = jnp.maximum(state.peak, model.diagonal)
        scale = jnp.where(is_taken, self._next_scale(state, model, peak), state.scale)
        factor = self._damping_factor(state, gain, decision)
        steps = jnp.where(state.fresh, state.steps, state.steps + 1)
        moved = state._replace(
            x=x,
            model=model,
            damping=self._next_damping(state, factor, model, scale),
            scale=scale,
            peak=peak,
            rejections=jnp.where(is_taken, 0, state.rejections + 1),
            # Real progress allows `plan` another sweep through the sizes of λ.
            swept=state.swept & ~(is_taken & ~is_blurred),
            fresh=jnp.array(False),
            is_early=steps < _EARLY_STEPS if self.is_hasty else None,
            steps=steps,
            best=_next_best(state, x, model.cost),
            stretch=next_stretch(state, gain) if self.is_hasty else None,
        )
        return moved._replace(history=_next_history(state, moved, gain))

    def plan(self, state: State) -> State:
        """Propose the next step, and set the status."""
        unblocked = self.unblocked(state)
        noise = self._noise(state.x, state.model)
        proposal = self._propose(state, unblocked, noise)
        state = state._replace(proposal=proposal, noise=noise if self.is_hasty else None)

        status, is_progress_hidden = self._test_for_a_stop(state, unblocked, noise)

        # Before a stall is declared, λ drops to its least and rises through every size once.
        least_damping = at_most(state.damping, self.system.least_damping(state.x))
        return state._replace(
            status=status,
            milestone=self._next_milestone(state),
            swept=state.swept | is_progress_hidden,
            damping=jnp.where(is_progress_hidden, least_damping, state.damping),
            rejections=jnp.where(is_progress_hidden, 0, state.rejections),
        )

    def movable(self, x: Array) -> Array:
        """Mark the parameters that neither the system nor a pair of equal bounds holds fixed."""
        can_move = self.system.movable(x)
        return can_move if self.box is None else can_move & movable(self.box, x)

    def unblocked(self, state: State) -> Array:
        """Mark the parameters that no bound keeps from going downhill."""
        if self.box is None:
            return jnp.ones(state.scale.shape, bool)
        return ~self.box.blocks(state.x, state.model.gradient)

    # The stages of `evaluate`.

    @functools.cached_property
    def _linearize(self) -> Callable[[Array, Array | None], Linearization]:
        """The system's `linearize`, traced once for its shapes in `begin` and for the steps."""
        return jax.jit(self.system.linearize, inline=True)

    def _noise(self, x: Array, model: Linearization) -> Array:
        """Return the change in cost below which a fall means nothing.

        In a wider dtype than the data's, it is raised by the data's resolution. A minimum on a kink
        of the cost is not worth finding to more digits than the data have.
        """
        noise = stopping.cost_noise(self.system, x, model)
        if self.resolution and self.resolution > epsilon(x):
            noise += jnp.minimum(self.limits.cost_tol, self.resolution) * model.cost
        return noise

    def _gain_ratio(self, state: State, trial: Linearization, noise: Array) -> tuple[Array, Array]:
        """Return ρ, the actual over the predicted fall, and whether rounding blurs the actual one.

        Near a minimum the costs cancel long before the gradients do. So where both falls are within
        the noise, the actual one comes from the trapezoid rule: -½ δᵀ(g + g_trial).

        ρ is -∞ for a trial that cannot be used: its cost or Jacobian is not finite, it predicted no
        fall, or it did not move x.
        """
        model = state.model
        predicted = state.proposal.predicted

        fall = model.cost - trial.cost
        blur = at_most(noise, _MAX_BLUR * model.cost)
        is_blurred = (jnp.abs(fall) <= blur) & (predicted <= blur)
        gradient_sum = jnp.where(is_blurred, model.gradient + trial.gradient, 0)
        fall = jnp.where(is_blurred, -0.5 * jnp.sum(state.proposal.step * gradient_sum), fall)

        is_usable = (
            jnp.isfinite(trial.cost)
            & (stopping.has_finite_jacobian(trial) | (trial.cost <= self.limits.cost_target))
            & (predicted > 0)
            & jnp.any(state.proposal.x != state.x)
        )
        gain = jnp.where(is_usable, fall, 0) / jnp.where(is_usable, predicted, 1)
        return jnp.where(is_usable, gain, -jnp.inf), is_blurred

    def _is_taken(
        self, state: State, decision: Decision, trial: Linearization, noise: Array
    ) -> Array:
        """Return whether the loop moves to the trial point.

        It does if the damping rule accepts the step, or if the point is a start. With bounds, it
        also takes a level step from the audit, which leaves λ unset. The audit may move a parameter
        that is hidden by another on its bound, and that changes no cost.
        """
        is_taken = decision.accept | state.fresh
        if self.box is not None:
            is_level = trial.cost <= state.model.cost + noise
            is_taken |= jnp.isnan(state.damping) & is_level & stopping.has_finite_jacobian(trial)
        return is_taken

    def _next_scale(self, state: State, model: Linearization, peak: Array) -> Array:
        """Return D for the point that `model` linearises, supposing that the step is taken."""
        cost_ratio = lax.stop_gradient(jnp.where(state.fresh, 1, model.cost / state.model.cost))
        scale = next_scale(
            self.method.scaling, state.scale, model.diagonal, peak, self.groups, cost_ratio
        )
        if not self.learns_curvature:
            return scale

        # D takes up the missing curvature only while λ > 1, since its purpose is to let λ fall.
        step = state.proposal.step
        surprise = model.gradient - state.model.gradient - self.system.multiply(model, step)
        unseen = unseen_curvature(step, surprise, state.proposal.predicted)
        return jnp.where(state.damping > 1, jnp.fmax(scale, unseen), scale)

    def _damping_factor(self, state: State, gain: Array, decision: Decision) -> Array:
        """Return what multiplies λ: the rule's factor, unless haste or a swift step changes it."""
        factor = hasty_factor(state, gain, decision) if self.is_hasty else decision.factor
        if self.system.swift_steps and self.method.damping == "nielsen":
            is_swift = (state.steps < self.system.swift_steps) & (gain > _FULL_GAIN)
            factor = jnp.where(is_swift, _SWIFT_FACTOR, factor)
        return factor

    def _next_damping(
        self, state: State, factor: Array, model: Linearization, scale: Array
    ) -> Array:
        """Return the first λ if none is set yet, and otherwise λ × factor.

        The unit of λ is max(diag(JᵀJ) / D). The first λ is `tau` units, and no later one is below
        ε² units.
        """
        if self.is_hasty and self.method.scaling != "levenberg":
            # That is the unit at the start, and the quick stage ends before λ meets its floor.
            unit = jnp.ones_like(model.cost)
        else:
            unit = jnp.max(model.diagonal / jnp.where(scale > 0, scale, 1))
        floor = epsilon(scale) ** 2 * unit

        first = self.method.initial_damping or self.method.tau * unit
        if isinstance(self.method.rule, GaussNewton):
            first = floor

        is_unset = jnp.isnan(state.damping)
        updated = jnp.where(is_unset, 1, state.damping) * jnp.where(state.fresh, 1, factor)
        return jnp.where(is_unset, first, at_least(updated, floor)).astype(scale.dtype)

    # The stages of `plan`.

    def _propose(self, state: State, unblocked: Array, noise: Array) -> Proposal:
        """Choose which parameters move, and solve for their step."""
        stepping = self._stepping_parameters(state, unblocked & (state.model.diagonal > 0))

        # A parameter that enters by its square has no curvature in JᵀJ near zero. If its step would
        # overshoot, it is left out of the solve and moved straight to zero.
        going_to_zero = None
        if not self.is_hasty and squares.are_possible(self.system, state):
            going_to_zero = stepping & squares.overshoots_zero(state, self.box)
            stepping &= ~going_to_zero

        proposal = propose(
            self.system,
            self.box,
            state.x,
            state.model,
            damping=self.system.damping(state.model, state.damping * state.scale),
            free=stepping,
            accelerate_above=self._acceleration_threshold(state, noise),
            stretch=state.stretch,
        )
        if going_to_zero is None:
            return proposal
        return squares.move_to_zero(proposal, state, going_to_zero)

    def _stepping_parameters(self, state: State, free: Array) -> Array:
        """Mark the free parameters, or the amplitudes alone while those are far off in size.

        The curve's shape would otherwise be bent out of all use to make up for its size.

        Write r = f - y, where f is linear in the amplitudes a. Then gᵀa = rᵀf, and so
        gᵀa - ‖r‖² = rᵀy. The amplitudes are too large if |rᵀy| < cost / 10, since the data are then
        a small part of the residual. Amplitude j is too small if its own Gauss-Newton step,
        gⱼ / (JᵀJ)ⱼⱼ, is over 10 times its size, and would remove a tenth of the cost.

        After a rejected step, all the free parameters move.
        """
        if self.amplitudes is None:
            return free
        x = state.x
        model = state.model
        free_amplitudes = free & self.amplitudes

        # Minus zero changes no sum, and so a kernel leaves those terms out.
        slope_along_size = jnp.sum(jnp.where(free_amplitudes, model.gradient * x, -0.0))
        are_too_large = _FAR * jnp.abs(slope_along_size - 2 * model.cost) < model.cost

        would_grow = jnp.abs(model.gradient) > _FAR * jnp.abs(x) * model.diagonal
        would_gain = model.gradient**2 > 2 * _WORTHWHILE_FALL * model.cost * model.diagonal
        are_too_small = jnp.any(free_amplitudes & would_grow & would_gain)

        step_alone = (are_too_large | are_too_small) & (state.rejections == 0)
        return free_amplitudes | (free & ~step_alone)

    def _acceleration_threshold(self, state: State, noise: Array) -> Array | None:
        """Return the fall that a step must predict to be accelerated, or None if none ever is."""
        if not self.method.acceleration:
            return None
        if not self.system.swift_steps:
            return _CLEAR_FALL * noise
        return jnp.where(state.steps < self.system.swift_steps, jnp.inf, _CLEAR_FALL * noise)

    def _test_for_a_stop(self, state: State, unblocked: Array, noise: Array) -> stopping.StopCheck:
        """Run the stopping tests on a state with a new proposal. No derivative passes them."""
        situation = stopping.Situation(
            system=self.system,
            limits=self.limits,
            box=self.box,
            state=lax.stop_gradient(state),
            unblocked=unblocked,
            noise=noise,
            start=self.start,
            signal=self.signal,
        )
        if self.is_hasty:
            return stopping.check_in_haste(situation)
        return stopping.check(situation)

    def _next_milestone(self, state: State) -> tuple[Array, Array]:
        """Return the size of x and the cost, as of the last milestone.

        The stopping tests judge slow progress against these. A hasty loop has no milestones.
        """
        if self.is_hasty:
            return state.milestone
        here = (self.system.magnitude(state.x), state.model.cost)
        return select(stopping.is_milestone(state), here, state.milestone)


def is_running(state: State) -> Array:
    return state.status == Status.UNFINISHED.value


def best_point(state: State) -> State:
    """Take a failed run that was allowed to go uphill back to its lowest point."""
    if state.best is None:
        return state
    x, cost = select(is_success(state.status), (state.x, state.model.cost), state.best)
    return state._replace(x=x, model=state.model._replace(cost=cost))


def _next_best(state: State, x: Array, cost: Array) -> tuple[Array, Array] | None:
    """Return the lowest point so far and its cost, if the state keeps them."""
    if state.best is None:
        return None
    _, best_cost = state.best
    return select(best_cost < cost, state.best, (x, cost))


def _blank_history(length: int, nan: Array) -> History | None:
    """Return a history that is all NaN, or None for a length of zero."""
    if not length:
        return None
    return History._make([jnp.full(length, nan)] * len(History._fields))


def _next_history(before: State, after: State, gain: Array) -> History | None:
    """Return the history, if one is kept, with the entry for the step between these states."""
    if before.history is None:
        return None
    entry = History(
        cost=after.model.cost,
        damping=jnp.where(before.fresh, after.damping, before.damping),
        gain_ratio=jnp.where(before.fresh, jnp.nan, gain),
        gradient_norm=jnp.linalg.norm(after.model.gradient),
        step_norm=jnp.linalg.norm(before.proposal.step),
    )
    # A restart part-way is not a step, and keeps the entry that is there.
    is_new = ~before.fresh | (after.steps == 0)
    is_written = is_new & (jnp.arange(len(before.history.cost), dtype=jnp.int32) == after.steps)
    return select(is_written, lax.stop_gradient(entry), before.history)
