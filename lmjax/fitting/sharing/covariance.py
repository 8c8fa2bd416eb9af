"""The blocks of a global fit's (JᵀJ)⁻¹, by the Schur complement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.fitting.sharing.curve_set import CurveSet, pick
from lmjax.linear import unrolled
from lmjax.linear.base import diagonal_of, epsilon, matmul
from lmjax.linear.inverse import DEPENDENT, Inverse, invert_by_sweeps, invert_gram


class Inverses(NamedTuple):
    """The first three have a row for each curve, in the model's order."""

    blocks: Array
    undetermined: Array
    reach: Array  # how its parameters follow its common ones
    common: Array
    rank: Array


def keep_half_the_digits(curves: CurveSet, inverses: Inverses, diagonal: Array) -> Array:
    """For each scalar of each curve, by how much the others inflate its variance."""
    variances = jnp.diagonal(inverses.blocks, axis1=1, axis2=2)
    return variances * curves.in_model_order(diagonal) < epsilon(variances) ** -0.5


def block_inverses(curves: CurveSet, grams: Array, free: Array) -> Inverses:
    shared, tolerance = curves.form.shared_count, DEPENDENT * epsilon(grams)
    back = np.argsort(curves.form.order).tolist()

    def reduce(gram: Array, free: Array) -> tuple[Inverse, Array, Array, Array]:
        gram = jnp.where(free[:, None] & free[None, :], gram, 0)
        own, sides = gram[shared:, shared:], gram[shared:, :shared]
        nothing = Inverse(own, jnp.int32(0), free[shared:])
        inverse = invert_gram(own, tolerance * diagonal_of(own)) if len(own) else nothing
        pull = matmul(inverse.matrix, sides)
        return inverse, pull, gram[:shared, :shared] - matmul(sides.T, pull), diagonal_of(gram)

    def assemble(own: Inverse, pull: Array, diagonal: Array, *common: Array) -> tuple[Array, ...]:
        reach = jnp.concatenate([jnp.eye(shared, dtype=pull.dtype), -pull])
        block = matmul(reach, matmul(common[0], reach.T)) + jnp.pad(own.matrix, (shared, 0))
        follows = reach**2 * diagonal[:, None] > tolerance * diagonal[None, :shared]
        unknown = jnp.any(follows & common[1][None, :], 1)
        unknown |= jnp.concatenate([common[1], own.undetermined]) | (diagonal_of(block) < 0)
        return pick(block, back, back), pick(unknown, back), pick(reach, back)

    own, pull, parts, diagonals = curves.map(reduce, grams, curves.table(free))
    floors = tolerance * curves.summed(diagonals[:, :shared])
    reduced = curves.summed_blocks(parts)
    if len(floors) <= unrolled.MAX_SIZE:  # XLA would take seconds to compile it
        common = jax.tree.map(lambda a: a[0], curves.map(invert_gram, reduced[None], floors[None]))
    else:
        common = invert_by_sweeps(reduced, floors)
    seen = curves.spread_blocks(common.matrix), curves.spread(common.undetermined)
    rank = jnp.sum(own.rank, dtype=jnp.int32) + common.rank
    blocks, undetermined, reach = curves.map(assemble, own, pull, diagonals, *seen)
    return Inverses(blocks, undetermined, reach, common.matrix, rank)
