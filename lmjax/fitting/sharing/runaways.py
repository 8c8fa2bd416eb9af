"""Two ways in which shared parameters run away, and that no stopping test sees."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.audit import CANCELLING
from lmjax.core.state import State, when
from lmjax.fitting.sharing.arrow_system import ArrowSystem
from lmjax.fitting.sharing.covariance import Inverses, block_inverses, keep_half_the_digits

_OWN_SHARE = 1e-3  # of an amplitude's variance: the rest comes from the shared parameters
_SIGNIFICANT = 3  # standard errors
_FACTORS = [10.0**decades for decades in range(-36, 37, 3) if decades]


def have_terms_merged(
    system: ArrowSystem, state: State, inverses: Inverses, variance: Array, signals: Array
) -> Array:
    """For each curve, whether a term dwarfs its data, and the shared parameters leave it open.

    As two shared rates meet, their amplitudes grow and cancel. The projected cost has a smooth
    minimum there, though the model itself has none.

    The terms of a baseline far from x = 0 cancel too, but their curve's own points settle them.
    """
    curves = system.curves
    tables = state.x, jnp.sqrt(state.model.diagonal), system.is_projected
    values, columns, is_projected = map(curves.in_model_order, tables)
    is_large = is_projected & (jnp.abs(values) * columns > CANCELLING * signals[:, None])
    reach, common = inverses.reach, curves.spread_blocks(inverses.common)
    induced = jnp.sum(reach[:, :, :, None] * common[:, None] * reach[:, :, None, :], (2, 3))
    is_open = induced > (1 - _OWN_SHARE) * jnp.diagonal(inverses.blocks, axis1=1, axis2=2)
    is_open &= _SIGNIFICANT**2 * variance * induced > values**2
    return jnp.any(is_large & (is_open | inverses.undetermined), axis=1)


def is_at_a_limit(system: ArrowSystem, x: Array, undetermined: Array, free: Array) -> Array:
    """Whether shared parameters are undetermined only because they have gone so far.

    On data that never level off, top x / (half + x) ends as a line, with both near infinity. With
    them scaled back they are determined, which parameters that are truly redundant never are.
    `undetermined` has a row for each curve.
    """
    curves = system.curves
    table = jnp.stack([undetermined[:, place] for place in curves.form.order], axis=1)
    is_scaled = (curves.collect(table.astype(jnp.int32)) > 0) & free
    is_common = np.array(curves.form.is_common)[None, :]
    is_suspect = curves.in_model_order(is_scaled) & is_common

    def is_determined_after(factor: Array) -> Array:
        model = system.linearize(jnp.where(is_scaled, factor * x, x))
        there = block_inverses(curves, model.factors, free)
        are_accurate = keep_half_the_digits(curves, there, model.diagonal)
        return jnp.any(is_suspect & ~there.undetermined & are_accurate)

    def probe(_: Array) -> Array:
        return jnp.any(lax.map(is_determined_after, np.array(_FACTORS, x.dtype)))

    return when(jnp.any(is_suspect), probe, jnp.array(False))
