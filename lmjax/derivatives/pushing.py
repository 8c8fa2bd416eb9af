"""Tangents of a function of the inputs, in a form that JAX can transpose.

Values and tangents are dicts by the places of leaves.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.derivatives.loops import reach_a_loop
from lmjax.linear.base import PyTree
from lmjax.problem.description import Inputs, Problem

Leaves = dict[int, Array]
Push = Callable[[Callable[[Leaves], PyTree], Leaves, Leaves], PyTree]

STEP = -1  # the place of a step from the solution, beside the leaves of the inputs


def push(function: Callable[[PyTree], PyTree], primal: PyTree, tangent: PyTree) -> PyTree:
    return jax.jvp(function, (primal,), (tangent,))[1]


def push_through_residual(problem: Problem, inputs: Inputs, x: Array) -> Push:
    """For what calls the caller's function, which may lack a forward rule or a reverse one."""
    if problem.function.is_reverse_only:
        return _push_by_rows
    if "while" in problem.function.primitives and not problem.is_structured:
        return functools.partial(_push_by_columns, {STEP, *reach_a_loop(problem, inputs, x)})
    return push


def _push_by_columns(
    places: set[int], function: Callable[[Leaves], PyTree], primal: Leaves, tangent: Leaves
) -> PyTree:
    """The leaves at these places pass through a loop, so their Jacobians are formed."""
    looped = {place: leaf for place, leaf in primal.items() if place in places}
    rest = {place: leaf for place, leaf in primal.items() if place not in places}
    total = push(lambda own: function(own | looped), rest, {k: tangent[k] for k in rest})
    for place, leaf in looped.items():
        jacobian = jax.jacfwd(lambda own, place=place: function(primal | {place: own}))(leaf)
        times = functools.partial(
            jnp.tensordot, b=tangent[place], axes=leaf.ndim, precision="highest"
        )
        total = jax.tree.map(jnp.add, total, jax.tree.map(times, jacobian))
    return total


def _push_by_rows(function: Callable[[Leaves], PyTree], primal: Leaves, tangent: Leaves) -> PyTree:
    """From reverse passes, for a function that has no forward rule."""
    outputs, tree = jax.tree.flatten(jax.eval_shape(function, primal))

    def one(place: int) -> Array:
        # A pass for each output, so that those which nobody uses cost nothing.
        jacobian = jax.jacrev(lambda p: jax.tree.leaves(function(p))[place])(primal)
        pairs = zip(jax.tree.leaves(jacobian), jax.tree.leaves(tangent), strict=True)
        terms = [jnp.tensordot(block, t, t.ndim, precision="highest").real for block, t in pairs]
        return sum(terms[1:], terms[0]).astype(outputs[place].dtype)

    return jax.tree.unflatten(tree, [one(place) for place in range(len(outputs))])
