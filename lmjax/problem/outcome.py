"""The result of `solve` and `solve_batch`."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from lmjax.core.manifolds import is_group
from lmjax.core.named_types import PyTree
from lmjax.core.state import History
from lmjax.problem import messages


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """A pytree of arrays. In a batch, each has the batch axis first.

    Attributes:
        params: the best point found, shaped like the start.
        cost: ½Σr² there.
        status: a `Status` value.
        success: whether the status is one of convergence.
        steps: trial steps taken, rejected ones included.
        history: per-step diagnostics if they were asked for, else None.
        aux: with `has_aux`, the second value that the residual function returns at `params`.
        stderr: with `errors`, the standard errors, shaped like `params`. In place of a pose is an
            array for the coordinates of its tangent. They are infinite for a parameter that the
            residuals do not determine, zero for a fixed one, and NaN after a failure.
        covariance: with `errors`, that of all the scalars of `stderr`, in the order of its leaves.
    """

    params: PyTree
    cost: Array
    status: Array
    success: Array
    steps: Array
    history: History | None = None
    aux: PyTree = None
    stderr: PyTree = None
    covariance: Array | None = None

    @property
    def status_name(self) -> Any:
        """The name of the status; for a batch, a NumPy array of them."""
        return messages.status_names(self.status)

    @property
    def message(self) -> str:
        """What the status means and what to try; for a batch, a line for each status."""
        return messages.status_text(self.status)

    def _repr_html_(self) -> str | None:
        if not messages.is_printable(self):
            return None
        if np.ndim(self.status):
            return messages.html(repr(self), [[]])
        leaves = jax.tree.leaves_with_path(self.params)
        columns = {
            "parameter": [f"params{jax.tree_util.keystr(path)}" for path, _ in leaves],
            "value": [_brief(leaf) for _, leaf in leaves],
        }
        if self.stderr is not None:
            columns["stderr"] = list(map(_brief, jax.tree.leaves(self.stderr)))
        rows = map(list, zip(*columns.values(), strict=True))
        return messages.html(self._heading(), [list(columns), *rows])

    def _heading(self) -> str:
        return f"{self.message}\ncost {self.cost:.7g} after {self.steps} steps"

    def __repr__(self) -> str:
        if not messages.is_printable((self.cost, self.status, self.steps)):
            return f"Solution(params={self.params}, cost={self.cost}, status={self.status})"
        if np.ndim(self.status):
            return f"{messages.batch_heading(self.status, self.steps)}\n{self.message}"
        errors = "" if self.stderr is None else f"\nstderr {_plainly(self.stderr)}"
        return f"{self._heading()}\nparams {_plainly(self.params)}{errors}"


def _brief(leaf: Array) -> str:
    return np.array2string(np.asarray(leaf), threshold=12)


def _plainly(tree: PyTree) -> PyTree:
    if not messages.is_printable(tree):
        return tree

    def text(node: PyTree) -> str:
        return messages.Verbatim(node if is_group(node) else np.asarray(node))

    return jax.tree.map(text, tree, is_leaf=is_group)


Solution.__module__ = "lmjax.solution"  # the name in pickles, wherever this file moves
