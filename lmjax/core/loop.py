"""The one Levenberg-Marquardt loop.

An iteration evaluates the pending proposal, judges it, updates λ and D, proposes the next
step and tests for a stop. A start is a proposal that is always taken, so the model is
compiled once, and a fit that has converged never evaluates its last, negligible step.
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
from lmjax.core.damping import GaussNewton, next_scale, unseen_curvature
from lmjax.core.linear.base import Linearization, at_least, at_most, epsilon
from lmjax.core.options import Method
from lmjax.core.proposal import hasty_factor, next_stretch, propose
from lmjax.core.state import History, Proposal, State, System, select
from lmjax.core.status import Status, is_success

_FAR = 10  # times too large or small: an amplitude that is put right before the rest move
_FULL_GAIN, _SWIFT_FACTOR = 0.99, 1 / 30  # on λ, after a swift step that gained all it promised
_EARLY_STEPS = 4  # in which a robust loss cannot yet tell outliers from a poor start


@dataclass(frozen=True)
class Loop:
    system: System
    method: Method
    limits: stopping.Limits
    box: Box | None
    groups: tuple[int, ...]  # the size of each array of parameters
    is_hasty: bool = False
    resolution: float | None = None  # of the data, if that is coarser than the arithmetic
    signal: Array | None = None  # the length of the data, in the units of the residual
    amplitudes: np.ndarray | None = None  # marks the parameters in which the residual is linear
    is_quadratic: bool = True  # whether the cost is ½Σr², with no loss
    learns_curvature: bool = False
    start: Array | None = None  # of the whole solve, if it may end at a root that is neared slowly

    @functools.cached_property
    def _linearize(self) -> Callable[[Array, Array | None], Linearization]:
        """Traced once, for its shapes in `begin` and for the steps."""
        return jax.jit(self.system.linearize, inline=True)

    def begin(self, x: Array, history_length: int = 0) -> State:
        """A state whose first `advance` evaluates x."""
        if self.system.chart:  # a start may have drifted off its group
            x = self.system.retract(x, jnp.zeros_like(x))
        x = x if self.box is None else self.box.clip(x)
        is_early = jnp.array(True) if self.is_hasty else None
        shapes = jax.eval_shape(self._linearize, x, is_early)
        model = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        zeros, nan = model.gradient, jnp.full((), jnp.nan, x.dtype)
        return State(
            x=x,
            model=model,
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
            history=History(*[jnp.full(history_length, nan)] * 5) if history_length else None,
            stretch=jnp.ones_like(nan) if self.is_hasty else None,
            noise=nan if self.is_hasty else None,
        )

    def advance(self, state: State) -> State:
        """One iteration of an unfinished state."""
        return self.plan(self.evaluate(state))

    def step(self, state: State, damping: Array | None = None) -> State:
        """One iteration, under the given λ if there is one; or none if the state has finished."""
        planned = state
        if damping is not None:
            planned = self.plan(state._replace(damping=jnp.asarray(damping, state.x.dtype)))
        return select(is_running(state), self.advance(planned), state)

    def evaluate(self, state: State) -> State:
        """Try the proposal, move there or stay, and update λ and D."""
        point = self.system.settled(state.proposal.x)
        trial = self._linearize(point, state.is_early)
        noise = self._noise(state.x, state.model) if state.noise is None else state.noise
        gain, blurred = self._gain_ratio(state, trial, noise)
        decision = self.method.rule.decide(gain, state.rejections)
        accept = decision.accept | state.fresh
        if self.box is not None:  # the audit may move a hidden parameter, which changes no cost
            is_level = trial.cost <= state.model.cost + noise
            accept |= jnp.isnan(state.damping) & is_level & stopping.has_finite_jacobian(trial)

        # Where the two costs differ by rounding alone, the recorded one does not rise.
        cost = jnp.where(blurred, at_most(trial.cost, state.model.cost), trial.cost)
        x, model = select(accept, (point, trial._replace(cost=cost)), (state.x, state.model))
        peak = jnp.maximum(state.peak, model.diagonal)
        ratio = lax.stop_gradient(jnp.where(state.fresh, 1, model.cost / state.model.cost))
        scale = next_scale(
            self.method.scaling, state.scale, model.diagonal, peak, self.groups, ratio
        )
        if self.learns_curvature:
            _, step, predicted = state.proposal
            surprise = model.gradient - state.model.gradient - self.system.multiply(model, step)
            unseen = unseen_curvature(step, surprise, predicted)
            scale = jnp.where(state.damping > 1, jnp.fmax(scale, unseen), scale)
        scale = jnp.where(accept, scale, state.scale)
        factor = hasty_factor(state, gain, decision) if self.is_hasty else decision.factor
        if self.system.swift_steps and self.method.damping == "nielsen":
            is_swift = (state.steps < self.system.swift_steps) & (gain > _FULL_GAIN)
            factor = jnp.where(is_swift, _SWIFT_FACTOR, factor)
        steps = jnp.where(state.fresh, state.steps, state.steps + 1)
        moved = state._replace(
            x=x,
            model=model,
            damping=self._next_damping(state, factor, model, scale),
            scale=scale,
            peak=peak,
            rejections=jnp.where(accept, 0, state.rejections + 1),
            swept=state.swept & ~(accept & ~blurred),
            fresh=jnp.array(False),
            is_early=steps < _EARLY_STEPS if self.is_hasty else None,
            steps=steps,
            best=state.best and select(state.best[1] < model.cost, state.best, (x, model.cost)),
            stretch=next_stretch(state, gain) if self.is_hasty else None,
        )
        return moved._replace(history=_record(state, moved, gain))

    def plan(self, state: State) -> State:
        """Propose the next step and set the status."""
        x, model = state.x, state.model
        unblocked = self.unblocked(state)
        noise = self._noise(x, model)
        stepping = self._stepping(state, unblocked & (model.diagonal > 0))
        is_sinking = None
        if not self.is_hasty and squares.are_possible(self.system, state):
            is_sinking = stepping & squares.sinking(state, self.box)
            stepping &= ~is_sinking
        proposal = propose(
            self.system,
            self.box,
            x,
            model,
            self.system.damping(model, state.damping * state.scale),
            stepping,
            self._accelerate_above(state, noise),
            state.stretch,
        )
        if is_sinking is not None:
            proposal = squares.sunk(proposal, state, is_sinking)
        state = state._replace(proposal=proposal, noise=noise if self.is_hasty else None)
        check = stopping.check_in_haste if self.is_hasty else stopping.check
        situation = stopping.Situation(
            self.system, self.limits, self.box, state, unblocked, noise, self.start, self.signal
        )
        status, hidden = check(situation._replace(state=lax.stop_gradient(state)))
        # Before a stall is declared, λ drops to its least and rises through every size once.
        least = at_most(state.damping, self.system.least_damping(x))
        if not self.is_hasty:
            here = self.system.magnitude(x), model.cost
            milestone = select(stopping.is_milestone(state), here, state.milestone)
            state = state._replace(milestone=milestone)
        return state._replace(
            status=status,
            swept=state.swept | hidden,
            damping=jnp.where(hidden, least, state.damping),
            rejections=jnp.where(hidden, 0, state.rejections),
        )

    def movable(self, x: Array) -> Array:
        free = self.system.movable(x)
        return free if self.box is None else free & movable(self.box, x)

    def unblocked(self, state: State) -> Array:
        if self.box is None:
            return jnp.ones(state.scale.shape, bool)
        return ~self.box.blocks(state.x, state.model.gradient)

    def _noise(self, x: Array, model: Linearization) -> Array:
        """In a wider dtype than the data's, a kink is not worth more digits than the data has."""
        noise = stopping.cost_noise(self.system, x, model)
        if self.resolution and self.resolution > epsilon(x):
            noise += jnp.minimum(self.limits.cost_tol, self.resolution) * model.cost
        return noise

    def _accelerate_above(self, state: State, noise: Array) -> Array | None:
        """The predicted fall that a step must have to be bent."""
        if not self.method.acceleration:
            return None
        if not self.system.swift_steps:
            return 100 * noise
        return jnp.where(state.steps < self.system.swift_steps, jnp.inf, 100 * noise)

    def _stepping(self, state: State, free: Array) -> Array:
        """The amplitudes alone, while they are far too large or small for the data.

        The model's shape would otherwise be bent out of all use to make up for its size.
        """
        if self.amplitudes is None:
            return free
        x, model = state.x, state.model
        amplitudes = free & self.amplitudes
        # Minus zero changes no sum, and so a kernel leaves those terms out.
        slope_along_size = jnp.sum(jnp.where(amplitudes, model.gradient * x, -0.0))
        is_large = _FAR * jnp.abs(slope_along_size - 2 * model.cost) < model.cost
        would_grow = jnp.abs(model.gradient) > _FAR * jnp.abs(x) * model.diagonal
        would_gain = model.gradient**2 > 0.2 * model.cost * model.diagonal
        is_small = jnp.any(amplitudes & would_grow & would_gain)
        is_far = (is_large | is_small) & (state.rejections == 0)
        return amplitudes | (free & ~is_far)

    def _gain_ratio(self, state: State, trial: Linearization, noise: Array) -> tuple[Array, Array]:
        """Actual over predicted fall, and whether rounding blurs the actual fall.

        Near a minimum the costs cancel long before the gradients do, so there the fall is
        the trapezoid rule on the two gradients.
        """
        model, (_, step, predicted) = state.model, state.proposal
        fall = model.cost - trial.cost
        blur = at_most(noise, 1e-3 * model.cost)
        blurred = (jnp.abs(fall) <= blur) & (predicted <= blur)
        slopes = jnp.where(blurred, model.gradient + trial.gradient, 0)
        fall = jnp.where(blurred, -0.5 * jnp.sum(step * slopes), fall)
        usable = (
            jnp.isfinite(trial.cost)
            & (stopping.has_finite_jacobian(trial) | (trial.cost <= self.limits.cost_target))
            & (predicted > 0)
            & jnp.any(state.proposal.x != state.x)
        )
        gain = jnp.where(usable, fall, 0) / jnp.where(usable, predicted, 1)
        return jnp.where(usable, gain, -jnp.inf), blurred

    def _next_damping(
        self, state: State, factor: Array, model: Linearization, scale: Array
    ) -> Array:
        if self.is_hasty and self.method.scaling != "levenberg":
            unit = jnp.ones_like(model.cost)  # as it is at the start, and no floor is met so soon
        else:
            unit = jnp.max(model.diagonal / jnp.where(scale > 0, scale, 1))
        floor = epsilon(scale) ** 2 * unit
        first = self.method.initial_damping or self.method.tau * unit
        first = floor if isinstance(self.method.rule, GaussNewton) else first
        unset = jnp.isnan(state.damping)
        updated = jnp.where(unset, 1, state.damping) * jnp.where(state.fresh, 1, factor)
        return jnp.where(unset, first, at_least(updated, floor)).astype(scale.dtype)


def is_running(state: State) -> Array:
    return state.status == Status.UNFINISHED.value


def best_point(state: State) -> State:
    """A failed run that was allowed uphill goes back to its lowest point."""
    if state.best is None:
        return state
    x, cost = select(is_success(state.status), (state.x, state.model.cost), state.best)
    return state._replace(x=x, model=state.model._replace(cost=cost))


def _record(before: State, after: State, gain: Array) -> History | None:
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
    here = is_new & (jnp.arange(len(before.history.cost), dtype=jnp.int32) == after.steps)
    return select(here, lax.stop_gradient(entry), before.history)
