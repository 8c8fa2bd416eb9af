"""Projected amplitudes that are on their way to infinity.

As two shared rates meet, their amplitudes grow and cancel. The projected cost has a smooth minimum
there, so no stopping test sees that the model itself has none.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.audit import CANCELLING
from lmjax.core.state import State
from lmjax.fitting.sharing.arrow_system import ArrowSystem
from lmjax.fitting.sharing.covariance import Inverses

_OWN_SHARE = 1e-3  # of an amplitude's variance: the rest comes from the shared parameters
_SIGNIFICANT = 3  # standard errors


def have_terms_merged(
    system: ArrowSystem, state: State, inverses: Inverses, variance: Array, signals: Array
) -> Array:
    """Whether a term is far larger than its data, and the shared parameters leave it open.

    The terms of a baseline far from x = 0 cancel too, but their curve's own points settle them.
    """
    curves, back = system.curves, np.argsort(system.curves.form.order)
    tables = state.x, jnp.sqrt(state.model.diagonal), system.is_projected
    values, columns, is_projected = (curves.table(own)[:, back] for own in tables)
    is_large = is_projected & (jnp.abs(values) * columns > CANCELLING * signals[:, None])
    reach, common = inverses.reach, curves.spread_blocks(inverses.common)
    induced = jnp.sum(reach[:, :, :, None] * common[:, None] * reach[:, :, None, :], (2, 3))
    is_open = induced > (1 - _OWN_SHARE) * jnp.diagonal(inverses.blocks, axis1=1, axis2=2)
    is_open &= _SIGNIFICANT**2 * variance * induced > values**2
    return jnp.any(is_large & (is_open | inverses.undetermined))
