"""The one rule by which results from two starts are compared."""

from typing import Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from lmjax.core.status import Status
from lmjax.inputs.arrays import Numbers, library_of
from lmjax.linear.base import epsilon

_SAME_COST, _ROUNDINGS = 1e-9, 8  # of the cost, and of its last place


class Result(Protocol):
    """A `Fit` or a `Solution`, of one solve or of a batch."""

    @property
    def cost(self) -> Array: ...

    @property
    def status(self) -> Array: ...

    @property
    def success(self) -> Array: ...


AnyResult = TypeVar("AnyResult", bound=Result)


def the_better(old: AnyResult, new: AnyResult, slack: Numbers | float = 0) -> AnyResult:
    """For each solve. Its arrays are NumPy's unless they are traced, so that nothing is compiled.

    A feasible result beats one that is not, and then the lower cost wins. Between two costs that
    are the same, but for any `slack`, a success beats a failure, and otherwise the old one stays.
    """
    xp = library_of(old, new)
    old, new = jax.tree.map(xp.asarray, (old, new))
    is_lower = (new.cost < old.cost) | ~xp.isfinite(old.cost)
    wins = xp.where(have_same_cost(old, new, slack), new.success & ~old.success, is_lower)
    was_feasible, is_feasible = (own.status != Status.INFEASIBLE.value for own in (old, new))
    wins = xp.where(was_feasible == is_feasible, wins, is_feasible)

    def chosen(of_old: Numbers, of_new: Numbers) -> Numbers:
        return xp.where(wins.reshape(wins.shape + (1,) * (of_old.ndim - wins.ndim)), of_new, of_old)

    return jax.tree.map(chosen, old, new)


def have_same_cost(first: Result, second: Result, slack: Numbers | float = 0) -> Numbers:
    xp = library_of(first, second)
    ours, theirs = xp.asarray(first.cost), xp.asarray(second.cost)
    share = max(_SAME_COST, _ROUNDINGS * epsilon(ours))
    with np.errstate(invalid="ignore"):
        return xp.abs(ours - theirs) < xp.fmax(share * xp.abs(ours), slack)
