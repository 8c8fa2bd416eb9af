"""What the loop carries from step to step, and what it needs from a problem.

`State` is the carry of the loop. `System` is all that the loop sees of a problem: a new kind of
problem is a new `System`, and never a second loop. `select` and `when` are the two ways in which
traced code chooses between states.

The loop of the quick stage is *hasty*: it departs from the textbook to save steps. A *milestone*
comes at a regular interval of steps, and progress is measured from the last one. A system is
*explicit* if it can afford a matrix with a row and a column for each parameter.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmjax.core.linear.base import Factorization, Linearization, Spectrum, epsilon, reciprocal
from lmjax.core.manifolds import Chart
from lmjax.core.named_types import PyTree

# In an explicit system, a step counts as damped if the least λ holds back more than this share of
# its descent.
_PARTLY_HELD = 1e-4
# Any other system has this limit. With less, the far points of a bundle adjustment would not rest.
_MOSTLY_HELD = 0.99


class Proposal(NamedTuple):
    """The step that the next iteration will try."""

    x: Array  # where it ends
    step: Array
    predicted: Array  # the fall in cost; NaN for a step that is refused untried


class History(NamedTuple):
    """The course of a fit. Entry k describes step k, and entry 0 the start.

    Entries past the last step are NaN.

    Attributes:
        cost: after the step was accepted or rejected.
        damping: the λ that the step used.
        gain_ratio: the actual fall in cost over the predicted one.
        gradient_norm: the length of the gradient after the step.
        step_norm: the length of the trial step.
    """

    cost: Array
    damping: Array
    gain_ratio: Array
    gradient_norm: Array
    step_norm: Array


class Penalty(NamedTuple):
    """The state of an augmented Lagrangian, which changes each time the loop stops: each round.

    Each constraint adds the row weight × (violation + shift) to the residual.
    """

    weights: Array
    shifts: Array  # the multipliers, over the squares of the weights
    violations: Array  # at the end of the round before
    rounds: Array  # how many have ended
    is_polishing: Array  # the round before converged, and left only the last digits to mend


class Holding(NamedTuple):
    """What a global fit has learnt by fitting each of its curves alone."""

    statuses: Array  # of the curves that failed, and zero for the others
    is_held: Array  # for each unknown, whether the steps leave it as it is
    is_left_out: Array  # for each curve, whether the steps ignore it
    tallies: PyTree  # what each curve then added to the cost and to the noise
    rounds: Array  # how often such fits have followed a stop of the loop
    steps: Array  # how many the loop had taken when the curves were last fitted alone


class State(NamedTuple):
    """All that the loop carries. A field that a loop has no use for is None."""

    x: Array  # the present point
    model: Linearization  # at x
    proposal: Proposal
    damping: Array  # λ; NaN until the next linearisation sets it
    scale: Array  # D
    peak: Array  # the largest diag(JᵀJ) seen so far
    milestone: tuple[Array, Array]  # the size of x, and the cost, at `stopping.is_milestone`
    rejections: Array  # how many steps in a row have been rejected
    swept: Array  # whether λ was reset to its least since the last real progress
    fresh: Array  # whether the proposal is a start, to be taken without judging it
    is_early: Array | None  # whether the step is among the first few; only in a hasty loop
    steps: Array  # how many have been tried, rejected ones included
    status: Array  # the value of a `Status`
    best: tuple[Array, Array] | None  # the lowest x and its cost, if steps may go uphill
    history: History | None
    penalty: Penalty | None = None  # if there are constraints
    stretch: Array | None = None  # what the proposal was multiplied by, in a hasty loop
    noise: Array | None = None  # of the cost at x, which a hasty loop does not work out twice
    holding: Holding | None = None  # in the careful stage of a global fit


class Survey(NamedTuple):
    """What the audit finds at one of its probes, which are the other points that it tries."""

    cost: Array  # after `step` has been taken
    step: Array  # the best one in the linear parameters, or zeros
    rank: Array  # how many of the free columns are clearly independent
    model: Linearization | None = None  # at the point, if the system linearised there


class System:
    """The replaceable part of the loop: how a problem is linearised and solved.

    Every system needs `measure`, `gradient`, `linearize` and `factor`. The other methods have
    defaults, or say which feature needs them. Throughout, `free` marks the parameters that may
    move.

    Attributes:
        is_explicit: whether a parameters × parameters matrix is affordable.
        has_cheap_gradient: whether `gradient` is cheap to compile beside `linearize`.
        swift_steps: for a system whose solves are dear, the number of first steps in which an easy
            problem ends. They are not accelerated, and λ falls faster in them, since the smooth
            modes lie far below the first λ.
        chart: how steps move x, if it holds poses.
    """

    is_explicit: ClassVar[bool] = True
    has_cheap_gradient: ClassVar[bool] = True
    swift_steps: ClassVar[int] = 0
    chart: Chart | None = None

    # The cost and its derivatives.

    def measure(self, x: Array) -> tuple[Array, Array]:
        """Return the cost, and the size of the largest residual."""
        raise NotImplementedError

    def gradient(self, x: Array) -> Array:
        """Return Jᵀr, in a form that can be differentiated."""
        raise NotImplementedError

    def gradient_after(self, x: Array, step: Array) -> Array:
        """Return the gradient at the end of a step. Its derivative in the step is the Hessian."""
        return self.gradient(self.retract(x, step))

    def hessian(self, x: Array) -> Array | None:
        """Return the cost's Hessian, if there is a faster way to it than a product for each row."""
        return None

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        """Return the quadratic model of the cost at x.

        `is_early` marks the first steps from a start, in which a robust loss is more wary.
        """
        raise NotImplementedError

    def bend(self, x: Array, velocity: Array) -> Array:
        """Return Jᵀ times the second derivative of r along `velocity`. Acceleration needs it."""
        raise NotImplementedError

    # Linear algebra on a model.

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        """Solve (JᵀJ + diag(damping)) δ = -Jᵀr in the free parameters."""
        raise NotImplementedError

    def multiply(self, model: Linearization, vector: Array) -> Array:
        """Return JᵀJ times the vector. Bounds need it."""
        raise NotImplementedError

    def preconditioner(self, model: Linearization, free: Array) -> Callable[[Array], Array]:
        """Return an approximate inverse of JᵀJ on the free parameters."""
        return lambda vector: reciprocal(model.diagonal, free) * vector

    def damping(self, model: Linearization, wanted: Array) -> Array:
        """Return the diagonal to add to JᵀJ, given the loop's λD."""
        return wanted

    def least_damping(self, x: Array) -> float:
        """Return a λ that stands in for zero and still lets a singular system be solved."""
        return 16 * epsilon(x)

    def undamped(
        self, x: Array, model: Linearization, free: Array, proven: Array | float = math.inf
    ) -> tuple[Array, Array, Array]:
        """Return the Gauss-Newton step, its predicted fall, and whether damping still shortens it.

        The step δ is solved under the least λ, with the damping Λ = λ diag(JᵀJ). Of its descent
        -gᵀδ, the damping holds back δᵀΛδ. If that is a large share, δ may be small only because of
        λ, and then it is no proof of convergence.

        Args:
            proven: a λ under which the system has just been solved, which a solver may have kept.
        """
        least: Array | float = self.least_damping(x)
        if not self.is_explicit:
            least = jnp.minimum(least, proven).astype(x.dtype)
        damping = least * model.diagonal
        factorization = self.factor(model, damping, free)
        step = factorization.step
        held_back = jnp.sum(damping * step**2)
        descent = -jnp.sum(step * model.gradient)

        if self.is_explicit:  # a second solve leaves only the directions that λ decides
            hidden = jnp.sum(damping * factorization.solve(damping * step) ** 2)
            allowed_share = _PARTLY_HELD
        else:
            hidden = held_back
            allowed_share = _MOSTLY_HELD

        # Rounding in the gradient alone gives this much descent along a direction that J ignores.
        rounding = (16 * epsilon(x)) ** 2 / least * model.cost
        fall = 0.5 * jnp.abs(held_back + descent)
        return step, fall, hidden > jnp.maximum(allowed_share * descent, rounding)

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        """Return whether the normal equations keep half of the digits. A quick stage needs it."""
        raise NotImplementedError

    def spectrum(self, model: Linearization, free: Array) -> Spectrum | None:
        """Return how the free columns depend on each other, if J is resolved to full precision."""
        return None

    # The space of the parameters.

    def retract(self, x: Array, step: Array) -> Array:
        """Return the point that a step from x leads to."""
        return self.chart.retract(x, step) if self.chart else x + step

    def settled(self, x: Array) -> Array:
        """Return a point no worse than x, which the loop takes in its place."""
        return x

    def magnitude(self, x: Array) -> Array:
        """Return the size of x along each coordinate of a step."""
        return self.chart.magnitude(x) if self.chart else jnp.abs(x)

    def coordinates(self, x: Array) -> Array:
        """Return x as a step from the origin, with zeros for poses, which have no origin."""
        return self.chart.coordinates(x) if self.chart else x

    def movable(self, x: Array) -> Array:
        """Mark all the parameters but those that the system itself holds fixed, or never reads."""
        return jnp.asarray(self.chart.is_used) if self.chart else jnp.ones(x.shape, bool)

    # For the audit.

    def survey(self, x: Array, free: Array, linear: Array | None) -> Survey:
        """Evaluate a probe at x. A system with no `spectrum` finds the cost alone.

        Args:
            linear: marks the parameters, if any, that take their best values before the cost is
                reported. The residual must be linear in them.
        """
        cost, _ = self.measure(x)
        return Survey(cost, step=jnp.zeros(free.shape, x.dtype), rank=jnp.int32(0))

    def audited(self, x: Array) -> Array:
        """Mark the parameters whose plateaus the audit judges. Something else judges the rest."""
        return jnp.array(True)


def select(flag: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Choose between two pytrees of the same structure, leaf by leaf."""
    return jax.tree.map(lambda first, second: jnp.where(flag, first, second), if_true, if_false)


def when(flag: Array, change: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """Return `change(value)` if the flag is set, and `value` otherwise.

    It is a loop of at most one trip. Unlike `lax.cond`, that is skipped under `vmap` too, if no
    flag is set. It has no reverse-mode derivative.
    """

    def is_pending(carry: tuple[Array | bool, PyTree]) -> Array | bool:
        pending, _ = carry
        return pending

    def run_once(carry: tuple[Array | bool, PyTree]) -> tuple[Array | bool, PyTree]:
        _, unchanged = carry
        return False, change(unchanged)  # the kernel knows a branch by this plain `False`

    first: tuple[Array | bool, PyTree] = (flag, value)
    _, result = lax.while_loop(is_pending, run_once, first)
    return result
