"""The caller's functions as they were fitted, for an `Analysis` that is asked about them later."""

from typing import Any

import jax
import numpy as np
from jax import Array

from lmjax.fitting.batch import Batch
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.description import Functions
from lmjax.fitting.lowering.cache import Lowered, lower
from lmjax.inputs import arrays
from lmjax.problem.description import Inputs
from lmjax.running.checking import rows_to_check
from lmjax.stats.revisit import Part
from lmjax.tracing.numpy_calls import name_of
from lmjax.tracing.sameness.snapshot import snapshot

_SAME = 1e-4  # of the largest residual
_SAME_IF_EXACT = 1e-7  # of the length of the data, where the residuals are only rounding


class KeptFunctions:
    """A curve at new points needs a new trace. It is made from a snapshot, which is checked.

    The check compares the residuals of a few fits, unless the watch proves that nothing changed.
    """

    def __init__(self, lowered: Lowered, part: Part) -> None:
        self._lowered, self._part = lowered, part
        self._snapshot = snapshot(lowered.description.functions)
        self._can_check = not any(map(arrays.is_traced, jax.tree.leaves(part.fit)))
        # A trace keeps what it read, and a function on the host does not.
        self._is_on_host = self._can_check and lowered.template.is_on_host
        self._fitted = self._measured(part.prepared) if self._is_on_host else None

    def functions(self) -> Functions:
        if self._is_on_host and self._is_as_fitted(self._part.prepared):
            return self._lowered.description.functions
        if self._can_check and not self._is_snapshot_as_fitted():
            raise self._error()
        return self._snapshot

    def check_problem(self) -> None:
        """Before the fitted problem itself is used again."""
        if self._is_on_host and not self._is_as_fitted(self._part.prepared):
            raise self._error()

    def _is_snapshot_as_fitted(self) -> bool:
        again = lower(self._lowered.description._replace(functions=self._snapshot))
        if again.template is self._lowered.template:
            return True
        return self._is_as_fitted(again.prepared().started_at(self._part.fit))

    def _is_as_fitted(self, prepared: Batch) -> bool:
        self._fitted = self._fitted or self._measured(self._part.prepared)
        (then, signal), (now, _) = self._fitted, self._measured(prepared)
        largest = np.max(np.abs(then), axis=-1, initial=0, where=np.isfinite(then))
        allowed = _SAME * largest + _SAME_IF_EXACT * np.nan_to_num(signal)
        return bool(np.all((np.abs(now - then) <= allowed[..., None]) | ~np.isfinite(then)))

    def _measured(self, prepared: Batch) -> tuple[Any, Any]:
        if prepared.shape:
            prepared = prepared.take(np.array(rows_to_check(self._part.fit.success)))
        with jax.core.eval_context():
            return jax.device_get(prepared.map(_residual_and_signal))

    def _error(self) -> ValueError:
        return ValueError(
            f"{name_of(self._lowered.description.functions.model)} no longer gives the curve that "
            "was fitted, because something that it reads has changed. Put that back, or make the "
            "Analysis again."
        )


def _residual_and_signal(problem: CurveProblem, inputs: Inputs) -> tuple[Array, Array]:
    return problem.residual(inputs, problem.layout.ravel(inputs.start)), problem.signal(inputs)
