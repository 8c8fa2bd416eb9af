"""Two shortcuts for small lone fits in a loop, where the call would cost more than the fit.

Curves of many lengths are padded to a few *length classes*, so that they share a kernel, and a new
length compiles nothing. And from its second call on, a template's numbers go straight into the
buffers of a `Bench`, which has room for one fit's inputs and results. Its kernel is bound to those
buffers only once.

What is known about each template is kept in a `_LonePlan`, for as long as the template lives.
"""

import threading
import weakref
from dataclasses import dataclass

import jax

from lmjax.core.status import Status
from lmjax.fitting.lowering.setup import Template
from lmjax.fitting.lowering.templates import Lowered, lower
from lmjax.fitting.planning.cautions import warn_of_rounding
from lmjax.fitting.planning.pieces import padded, pads_safely
from lmjax.fitting.result import Fit
from lmjax.inputs.arrays import is_traced
from lmjax.kernel.nodes import UnsupportedError
from lmjax.running import backends
from lmjax.running.dispatch import program_of
from lmjax.running.eager import Bench
from lmjax.running.program import Program
from lmjax.tracing.sameness.memo import LatestUsed

# With more points than this, the fit costs more than the call.
_MAX_POINTS = 2**14
# The shortest length class. So many points cost about as much as the call around them.
_SHORTEST_CLASS = 256
# Each length class is this many times longer than the one before.
_CLASS_RATIO = 8
# A length gets a kernel of its own once its padded calls have had this many points in all.
_WORTH_A_KERNEL = 2**21
# After these statuses the call runs in full, which checks its numbers and raises any error.
_SUSPECT_STATUSES = frozenset({Status.INVALID_INPUT.value, Status.NONFINITE_START.value})


class _BoundKernel:
    """A program's kernel with its buffers, which one thread at a time may use.

    Attributes:
        program: a weak reference, so that a plan does not keep compiled code alive.
        latest: the latest result, as a `Fit` whose arrays are views of the buffers.
    """

    def __init__(self, program: Program) -> None:
        self.program = weakref.ref(program)
        self.bench = Bench(program)
        self.lock = threading.Lock()
        self.latest = program.result_tree.unflatten(leaf[0, ...] for leaf in self.bench.results)

    def run(self, lowered: Lowered) -> Fit | None:
        """Solve a call in the buffers, or return None if it must run in full.

        It must if the program is gone, the kernel has refused it, or another thread is in here.
        """
        program = self.program()
        if program is None or program.refusal or not self.lock.acquire(blocking=False):
            return None
        try:
            self.bench.solve(program, lowered.template.binding.values(lowered.numbers))
            if self.latest.status.item() in _SUSPECT_STATUSES:
                return None
            backends.record(program.problem, None)
            warn_of_rounding(self.latest, lowered.description.curves.points)
            return program.result_tree.unflatten(self.bench.copies())
        except UnsupportedError:
            return None
        finally:
            self.lock.release()


@dataclass
class _LonePlan:
    """How the calls of one template are run.

    Attributes:
        longer: the template to which its curves are padded, if they are.
        calls: how many calls it has had under this plan.
        kernel: its bound kernel, from the second call on, if it can have one.
    """

    longer: Template | None = None
    calls: int = 0
    kernel: _BoundKernel | None = None


_plans = weakref.WeakKeyDictionary[Template, _LonePlan]()
# The first length at which each model was fitted. That is not padded, since a kernel for just that
# length is the fastest.
_first_lengths = LatestUsed[int](256)


def is_small_and_alone(lowered: Lowered) -> bool:
    """Return whether a call is one plain solve of one short curve, as the shortcuts require."""
    template = lowered.template
    description = lowered.description
    return (
        template.is_reusable
        and not (template.batch or template.unknown or description.search)
        and not description.choices.finds_scale
        and template.problem.residual_count <= _MAX_POINTS
        and not any(map(is_traced, lowered.numbers))
    )


def in_length_class(lowered: Lowered) -> Lowered:
    """Return a call padded to its length class, until a kernel of its own would repay compiling."""
    plan = _plans.get(lowered.template)
    if plan is None:
        plan = _plans.setdefault(lowered.template, _LonePlan(_padded_template(lowered)))
    if plan.longer is None:
        return lowered

    (length,) = plan.longer.problem.shape
    plan.calls += 1
    if plan.calls * length >= _WORTH_A_KERNEL:
        _plans[lowered.template] = _LonePlan()
        return lowered
    description = padded(lowered.description, length)
    numbers = jax.tree.leaves((description.curves.points, description.known))
    return Lowered(description, plan.longer, numbers)


def solve_on_bench(lowered: Lowered) -> Fit | None:
    """Solve a call in its template's bound kernel, or return None if it must run in full."""
    plan = _plans.get(lowered.template)
    if plan is None:
        plan = _plans.setdefault(lowered.template, _LonePlan())
    plan.calls += 1

    # The kernel is bound at the second call, and again if its program has been dropped since.
    if plan.calls == 2 or (plan.kernel and plan.kernel.program() is None):
        plan.kernel = None
        leaves, tree = jax.tree.flatten(lowered.prepared().inputs)
        program = program_of(lowered.template.problem, tree, leaves)
        is_on_accelerator = backends.is_accelerator(backends.default_device())
        # A `brief_count` above zero says that a fit is sure to be too quick to need Ctrl-C.
        if program.brief_count and not is_on_accelerator:
            plan.kernel = _BoundKernel(program)
    return plan.kernel.run(lowered) if plan.kernel else None


def _padded_template(lowered: Lowered) -> Template | None:
    """Return the template of a call's length class, or None if the call is not to be padded."""
    problem = lowered.template.problem
    description = lowered.description
    has_covariance = description.curves.points.covariance is not None
    if len(problem.shape) != 1 or problem.chunking or problem.jacobian or has_covariance:
        return None

    (count,) = problem.shape
    model = description.functions.model
    key: tuple[object, ...] = (getattr(model, "__code__", type(model)), problem.layout)
    if _first_lengths.get(key) in (None, count):
        _first_lengths.put(key, count)
        return None

    length = _SHORTEST_CLASS
    while length <= count:
        length *= _CLASS_RATIO
    try:
        longer = lower(padded(description, length))
    except Exception:  # the model takes only certain lengths
        return None
    if longer.template.is_reusable and pads_safely(lowered, longer):
        return longer.template
    return None
