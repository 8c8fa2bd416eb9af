"""`Solution`, the result of `solve` and `solve_batch`, and how it prints."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from lmjax.core.manifolds import is_group
from lmjax.core.named_types import AnyArray, PyTree
from lmjax.core.state import History
from lmjax.problem import messages


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve, as a pytree of arrays. In a batch, each has the batch axis first.

    Attributes:
        params: the best point found, shaped like the start.
        cost: ½Σr² at that point.
        status: why the solve stopped, as the value of a `Status`.
        success: whether the status is one of convergence.
        steps: how many trial steps were taken, rejected ones included.
        history: the diagnostics of each step if they were asked for, else None.
        aux: with `has_aux`, the second value that the residual function returns at `params`.
        stderr: with `errors`, the standard errors, shaped like `params`. In place of a pose is an
            array for the coordinates of its tangent. They are infinite for a parameter that the
            residuals do not determine, zero for a fixed one, and NaN after a failure.
        covariance: with `errors`, the covariance matrix. It has a row for each scalar of `stderr`,
            in the order of its leaves.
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
    def status_name(self) -> AnyArray:
        """The name of the status; for a batch, a NumPy array of them."""
        return messages.status_names(self.status)

    @property
    def message(self) -> str:
        """What the status means and what to try; for a batch, a line for each status."""
        return messages.status_text(self.status)

    def __repr__(self) -> str:
        # Under a trace or after a tree map, the leaves may not be numbers at all.
        if not messages.is_printable((self.cost, self.status, self.steps)):
            return f"Solution(params={self.params}, cost={self.cost}, status={self.status})"
        if np.ndim(self.status):
            return f"{messages.batch_heading(self.status, self.steps)}\n{self.message}"

        text = f"{self._heading()}\nparams {_with_bare_numbers(self.params)}"
        if self.stderr is not None:
            text += f"\nstderr {_with_bare_numbers(self.stderr)}"
        return text

    def _repr_html_(self) -> str | None:
        """Return what a notebook shows: for a lone solve, a row for each leaf of the parameters."""
        if not messages.is_printable(self):
            return None
        if np.ndim(self.status):
            return messages.html(repr(self), table=[[]])

        leaves = jax.tree.leaves_with_path(self.params)
        columns = {
            "parameter": [f"params{jax.tree_util.keystr(path)}" for path, _ in leaves],
            "value": [_abridge(leaf) for _, leaf in leaves],
        }
        if self.stderr is not None:
            columns["stderr"] = [_abridge(leaf) for leaf in jax.tree.leaves(self.stderr)]
        rows = zip(*columns.values(), strict=True)
        return messages.html(self._heading(), [list(columns), *rows])

    def _heading(self) -> str:
        return f"{self.message}\ncost {self.cost:.7g} after {self.steps} steps"


Solution.__module__ = "lmjax.solution"  # the name in pickles, wherever this file moves


def _abridge(leaf: Array) -> str:
    """Return an array as text, with the middle of a long one left out."""
    return np.array2string(np.asarray(leaf), threshold=12)


def _with_bare_numbers(tree: PyTree) -> PyTree:
    """Return a pytree that prints each array as its numbers alone, without `Array(...)`.

    A pose, which `is_group` recognises, is kept whole and prints in its own way.
    """
    if not messages.is_printable(tree):
        return tree

    def as_text(node: PyTree) -> str:
        return messages.Verbatim(node if is_group(node) else np.asarray(node))

    return jax.tree.map(as_text, tree, is_leaf=is_group)
