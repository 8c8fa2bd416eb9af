"""The caller's functions as they were fitted, for an `Analysis` that is asked about them later."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.fitting.batch import Batch
from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.description import Functions
from lmjax.fitting.lowering.cache import lower
from lmjax.inputs import arrays
from lmjax.problem.description import Inputs
from lmjax.stats.revisit import Fitted
from lmjax.tracing.numpy_calls import name_of
from lmjax.tracing.sameness.snapshot import snapshot
from lmjax.tracing.trace import UserFunction

_SAME = 1e-4  # of the largest residual
_SAME_IF_EXACT = 1e-7  # of the length of the data, where the residuals are only rounding


class KeptFunctions:
    """A curve at new points needs a new trace. It is made from a snapshot, which is checked.

    The snapshot must give the fit's own traces again. A function on the host has none, and must
    give the fit's residuals.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._lowered = fitted, fitted.pieces[0].lowered
        self._snapshot = snapshot(self._lowered.description.functions)
        self._can_check = not any(map(arrays.is_traced, jax.tree.leaves(fitted.parts[0].fit)))
        self._is_on_host = self._can_check and self._lowered.template.is_on_host
        self._residuals = [_measured(part.prepared) for part in fitted.parts if self._is_on_host]

    def functions(self) -> Functions:
        if self._is_on_host and self._is_problem_as_fitted():
            return self._lowered.description.functions
        if self._can_check and not self._is_snapshot_as_fitted():
            raise self._error()
        return self._snapshot

    def check_problem(self) -> None:
        """Before the fitted problem itself is used again. A trace keeps what it read."""
        if self._is_on_host and not self._is_problem_as_fitted():
            raise self._error()

    def _is_problem_as_fitted(self) -> bool:
        now = (_measured(part.prepared) for part in self._fitted.parts)
        return all(map(_are_close, self._residuals, now))

    def _is_snapshot_as_fitted(self) -> bool:
        again = lower(self._lowered.description._replace(functions=self._snapshot))
        if self._is_on_host:
            now = _measured(again.prepared().started_at(self._fitted.parts[0].fit))
            return _are_close(self._residuals[0], now)
        return all(map(_are_same, self._lowered.template.functions, again.template.functions))

    def _error(self) -> ValueError:
        return ValueError(
            f"{name_of(self._lowered.description.functions.model)} no longer gives the curve that "
            "was fitted: something that it reads has changed, or something that a tie, a "
            "constraint or the noise reads. Put that back, or make the Analysis again."
        )


def _are_same(then: UserFunction, now: UserFunction) -> bool:
    if then is now:
        return True
    pairs = zip(then.consts, now.consts, strict=False)
    return then.graph.digest == now.graph.digest and all(
        a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs
    )


class _Measured(NamedTuple):
    residual: Any
    signal: Any


def _measured(batch: Batch) -> _Measured:
    with jax.core.eval_context():
        return jax.device_get(batch.map(_measure))


def _measure(problem: CurveProblem, inputs: Inputs) -> _Measured:
    residual = problem.residual(inputs, problem.layout.ravel(inputs.start))
    return _Measured(residual, problem.signal(inputs))


def _are_close(then: _Measured, now: _Measured) -> bool:
    is_finite = np.isfinite(then.residual)
    largest = np.max(np.abs(then.residual), axis=-1, initial=0, where=is_finite)
    allowed = _SAME * largest + _SAME_IF_EXACT * np.nan_to_num(then.signal)
    return bool(np.all((np.abs(now.residual - then.residual) <= allowed[..., None]) | ~is_finite))
