"""Small lone fits in a loop, where the call around a fit would cost more than the fit.

Curves of many lengths are padded to share a kernel. From its second call on, a template's numbers
go straight into the buffers that its kernel is bound to.
"""

import threading
import weakref
from dataclasses import dataclass
from typing import Any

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

_MAX_POINTS = 2**14  # beyond these, the fit costs more than the call
_SHORTEST = 256  # points: these cost about as much as the call around them
_STEP = 8  # between classes of length
_WORTH_A_KERNEL = 2**21  # points of padding, in all the calls so far
# For these the numbers are checked in full, which raises the error if there is one.
_SUSPECT = frozenset({Status.INVALID_INPUT.value, Status.NONFINITE_START.value})


class _Bound:
    """A kernel with its buffers."""

    def __init__(self, program: Program) -> None:
        self.program, self.bench, self.lock = weakref.ref(program), Bench(program), threading.Lock()
        self.latest = program.result_tree.unflatten(a[0, ...] for a in self.bench.results)

    def run(self, lowered: Lowered) -> Fit | None:
        program = self.program()
        if program is None or program.refusal or not self.lock.acquire(blocking=False):
            return None
        try:
            self.bench.solve(program, lowered.template.binding.values(lowered.numbers))
            if self.latest.status.item() in _SUSPECT:
                return None
            backends.record(program.problem, None)
            warn_of_rounding(self.latest, *lowered.description.curves.points[:3])
            return program.result_tree.unflatten(self.bench.copies())
        except UnsupportedError:
            return None
        finally:
            self.lock.release()


@dataclass
class _LonePlan:
    longer: Template | None = None  # that its curves are padded to
    calls: int = 0
    bound: _Bound | None = None


_plans = weakref.WeakKeyDictionary[Template, _LonePlan]()
_first_lengths = LatestUsed[int](256)  # by model. A kernel for just that length is the fastest.


def is_small_and_alone(lowered: Lowered) -> bool:
    template, description = lowered.template, lowered.description
    return (
        template.is_reusable
        and not (template.batch or template.unknown or description.search)
        and not description.choices.finds_scale
        and template.problem.residual_count <= _MAX_POINTS
        and not any(map(is_traced, lowered.numbers))
    )


def in_length_class(lowered: Lowered) -> Lowered:
    """Padded, while a kernel of its own would not repay its compilation."""
    plan = _plans.get(lowered.template) or _plans.setdefault(
        lowered.template, _LonePlan(_longer(lowered))
    )
    if plan.longer is None:
        return lowered
    (length,), plan.calls = plan.longer.problem.shape, plan.calls + 1
    if plan.calls * length >= _WORTH_A_KERNEL:
        _plans[lowered.template] = _LonePlan()
        return lowered
    description = padded(lowered.description, length)
    return Lowered(
        description, plan.longer, jax.tree.leaves((description.curves.points, description.known))
    )


def on_bench(lowered: Lowered) -> Fit | None:
    """None if the call must run in full."""
    plan = _plans.get(lowered.template) or _plans.setdefault(lowered.template, _LonePlan())
    plan.calls += 1
    if plan.calls == 2 or plan.bound and plan.bound.program() is None:
        plan.bound = None
        leaves, tree = jax.tree.flatten(lowered.prepared().inputs)
        program = program_of(lowered.template.problem, tree, leaves)
        is_far = backends.is_accelerator(backends.default_device())
        plan.bound = _Bound(program) if program.brief_count and not is_far else None
    return plan.bound.run(lowered) if plan.bound else None


def _longer(lowered: Lowered) -> Template | None:
    problem, (functions, _, curves, *_) = lowered.template.problem, lowered.description
    if (
        len(problem.shape) != 1
        or problem.chunking
        or problem.jacobian
        or curves.points.covariance is not None
    ):
        return None
    (count,), length = problem.shape, _SHORTEST
    key: tuple[Any, ...] = (
        getattr(functions.model, "__code__", type(functions.model)),
        problem.layout,
    )
    if (first := _first_lengths.get(key)) in (None, count):
        _first_lengths.put(key, first or count)
        return None
    while length <= count:
        length *= _STEP
    try:
        longer = lower(padded(lowered.description, length))
    except Exception:  # the model takes only certain lengths
        return None
    return longer.template if longer.template.is_reusable and pads_safely(lowered, longer) else None
