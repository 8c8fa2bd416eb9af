"""Values of the cost, and of the rank of J, at points away from where a fit has stopped."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core import squares
from lmjax.core.loop import Loop
from lmjax.core.state import State, select
from lmjax.linear.base import Linearization, reciprocal

_RIDGE = (1, 0.3, 0.05, 0.005, 30, 1e3, 3e4)  # multiples of a step; the long ones end a crawl
_VALLEY = (0.05, -0.05, 0.1, -0.1, 1, -1, 4, -4, 10, -10, 18, -18)  # changes of a logarithm
_FACTORS = (0.5, 2, 0, -1, 0.03, 30, 1e-3, 1e3, 1e-6, 1e6, 1e-9, 1e9, 1e-13, 1e13)  # on a parameter
_EACH = 2 + len(_FACTORS)  # a nudge either way comes first
_TOGETHER = _EACH + len(_FACTORS)  # and then each parameter takes a factor of its own
_NUDGE = 0.01  # of the residual, as the parameter at its strongest would move it
_MAX_ALONE = 64  # more suspects than this only move together


class Questions(NamedTuple):
    suspects: Array
    valley: Array  # a direction that J ignores, or zeros
    ridge: Array  # a step along a kink, or zeros
    counted: Array  # the columns whose rank matters
    at_zero: Array  # the parameters that rest there with no slope, as squares do


class Findings(NamedTuple):
    lowest: tuple[Array, Array]  # the cost, and the step to it
    rank: Array  # the highest
    responds: Array  # for each suspect, whether the cost changed as it moved
    revives: Array  # for each parameter, whether its column was other than zero anywhere
    nudged: Array  # the rise in cost on either side of each suspect
    valley: Array  # the rises at the first four points of the valley


class _Carry(NamedTuple):
    number: Array  # of the next probe
    found: Findings
    bisection: squares.Bisection


_RIDGE_END, _VALLEY_END = len(_RIDGE), len(_RIDGE) + len(_VALLEY)


class _Route:
    """The probes by number: the ridge, the valley, each suspect, all together, and off zero."""

    def __init__(self, loop: Loop, state: State, questions: Questions) -> None:
        self.suspects, self.ridge = questions.suspects, questions.ridge
        self.here, length = loop.system.coordinates(state.x), jnp.sqrt(2 * state.model.cost)
        self.nudge = _NUDGE * length * reciprocal(jnp.sqrt(state.peak), state.peak > 0)
        self.size = jnp.where(self.here == 0, 1, self.here)
        steepest = jnp.max(jnp.abs(questions.valley / self.size))
        self.has_valley = steepest > 0
        self.slope = questions.valley / self.size * reciprocal(steepest, self.has_valley)
        self.ordinal = jnp.cumsum(self.suspects, dtype=jnp.int32) - 1
        count = jnp.sum(self.suspects, dtype=jnp.int32)
        go_alone = loop.system.is_explicit & (count > 1) & (count <= _MAX_ALONE)
        self.alone_end = _VALLEY_END + _EACH * jnp.where(go_alone, count, 0)
        together = jnp.where(count > 1, _TOGETHER, _EACH)
        self.suspects_end = self.alone_end + jnp.where(count > 0, together, 0)
        self.at_zero = questions.at_zero
        self.zero_ordinal = jnp.cumsum(self.at_zero, dtype=jnp.int32) - 1
        zeros = self.zero_ordinal[-1] + 1
        self.zeros_go_together = zeros > _MAX_ALONE
        self.end = self.suspects_end + squares.PROBES * jnp.where(self.zeros_go_together, 1, zeros)
        self.first = self.next_from(jnp.where(jnp.any(self.ridge != 0), jnp.int32(0), _RIDGE_END))

    def next_from(self, k: Array) -> Array:
        return jnp.where((k == _RIDGE_END) & ~self.has_valley, _VALLEY_END, k)

    def probe(self, k: Array) -> tuple[Array, Array, Array]:
        """Its step, the suspects that it moves, and the number of their change."""
        is_alone, own = k < self.alone_end, k - _VALLEY_END
        # `lax` rounds toward zero, in a tenth of the code. What is negative here is not used.
        suspect, change = lax.div(own, np.int32(_EACH)), lax.rem(own, np.int32(_EACH))
        moved = (
            self.suspects
            & (own >= 0)
            & (k < self.suspects_end)
            & (~is_alone | (self.ordinal == suspect))
        )
        kind = jnp.where(is_alone, change, k - self.alone_end)
        turn = lax.rem(kind - 2 + jnp.where(kind < _EACH, 0, self.ordinal), np.int32(len(_FACTORS)))
        rescaled = self.size * self._look_up(_FACTORS, turn) - self.here
        step = jnp.where(kind < 2, jnp.where(kind == 0, -self.nudge, self.nudge), rescaled)
        along = self.size * jnp.expm1(self._look_up(_VALLEY, k - _RIDGE_END) * self.slope)
        step = jnp.where(k < _VALLEY_END, along, jnp.where(moved, step, 0))
        return jnp.where(k < _RIDGE_END, self._look_up(_RIDGE, k) * self.ridge, step), moved, kind

    def off_zero(self, k: Array) -> tuple[Array, Array]:
        """The parameters that it takes off zero, and the number of their probe."""
        own = k - self.suspects_end
        number, turn = (divide(own, np.int32(squares.PROBES)) for divide in (lax.div, lax.rem))
        is_its_turn = (self.zero_ordinal == number) | self.zeros_go_together
        return self.at_zero & (own >= 0) & is_its_turn, turn

    def is_telling(self, k: Array) -> Array:
        """What a suspect does alone says more than what it does among the others."""
        return (k < self.alone_end) | (self.alone_end == _VALLEY_END)

    def _look_up(self, table: tuple[float, ...], index: Array) -> Array:
        return jnp.take(np.array(table, self.size.dtype), index, mode="clip")


def probe(loop: Loop, state: State, questions: Questions, noise: Array) -> Findings:
    x, cost = state.x, state.model.cost
    route, refitted = _Route(loop, state, questions), _refitted(loop, questions)

    def examine(carry: _Carry) -> _Carry:
        k, found, bisection = carry
        (step, moved, kind), is_telling = route.probe(k), route.is_telling(k)
        leaving, turn = route.off_zero(k)
        inward = 1 if loop.box is None else jnp.where(loop.box.upper > 0, 1, -1)
        step = jnp.where(leaving, inward * bisection.size, step)
        if loop.box is not None:
            step = loop.box.clip(x + step) - x
        linear = None if refitted is None else refitted & (k >= _VALLEY_END)
        point = point_at(loop, x, step)
        value, further, rank, there = loop.system.survey(point, questions.counted, linear)
        rise = value - cost
        if loop.box is not None and there is not None:
            is_level = jnp.any(moved) & (jnp.abs(there.cost - cost) <= noise)
            promised = jnp.minimum(value, cost - _released(loop, state, there))
            value = jnp.where(is_level, promised, value)
        responded = moved & (jnp.abs(rise) > noise) & (is_telling | ~jnp.any(found.responds))
        is_nudge = (jnp.arange(2, dtype=jnp.int32) == kind)[:, None] & (moved & is_telling)[None, :]
        # One that rises as it leaves zero is at a minimum, unless a lower point is found too.
        is_nudge |= (leaving & (rise > noise))[None, :]
        bisection = select(jnp.any(leaving), bisection.after(turn, rise <= noise), bisection)
        found = Findings(
            lowest=select(value < found.lowest[0], (value, step + further), found.lowest),
            rank=jnp.maximum(found.rank, rank),
            responds=found.responds | responded,
            revives=found.revives | (False if there is None else there.diagonal > 0),
            nudged=jnp.where(is_nudge, rise, found.nudged),
            valley=jnp.where(jnp.arange(4, dtype=jnp.int32) == k - _RIDGE_END, rise, found.valley),
        )
        return _Carry(route.next_from(k + 1), found, bisection)

    zeros = jnp.zeros_like(route.here)
    nothing = Findings(
        (cost, zeros),
        jnp.int32(0),
        zeros != 0,
        zeros != 0,
        jnp.stack([zeros, zeros]),
        jnp.zeros(4, x.dtype),
    )
    first = _Carry(route.first, nothing, squares.Bisection.first(cost))
    return lax.while_loop(lambda carry: carry.number < route.end, examine, first).found


def _refitted(loop: Loop, questions: Questions) -> Array | None:
    """Two terms that have merged part again only if their amplitudes follow."""
    if loop.amplitudes is None or not loop.is_quadratic:
        return None
    box = loop.box
    is_unbounded = True if box is None else jnp.isinf(box.lower) & jnp.isinf(box.upper)
    return loop.amplitudes & is_unbounded & jnp.all(questions.counted | ~questions.suspects)


def _released(loop: Loop, state: State, there: Linearization) -> Array:
    """The fall that a parameter promises if its bound no longer holds it at a point as good.

    One on its bound may hide another, as a share of zero hides its rate.
    """
    assert loop.box is not None
    is_freed = ~loop.unblocked(state) & ~loop.box.blocks(state.x, there.gradient)
    return 0.5 * jnp.max(
        there.gradient**2 * reciprocal(there.diagonal, is_freed & (there.diagonal > 0))
    )


def point_at(loop: Loop, x: Array, step: Array) -> Array:
    point = loop.system.retract(x, step)
    return point if loop.box is None else loop.box.clip(point)
