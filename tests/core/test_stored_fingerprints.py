"""What an earlier format of `Fit` recorded about its noise is still understood."""

import pickle

import jax
import numpy as np
from numpy.testing import assert_allclose

import lmjax
from tests.curves import T, decay


def test_counts_that_an_earlier_format_stored_are_known_for_counts():
    fit = lmjax.fit(decay, T, np.round(decay(T, 90, 0.7)), [50, 1], loss="poisson")
    stored = object.__new__(lmjax.Fit)
    vars(stored).update(vars(fit), _fingerprint=np.asarray(fit._fingerprint) * [-1, 1, 1, 1])
    for name in ("_noise", "_robust_variance", "_robust_slope", "_family_size"):
        del vars(stored)[name]
    opened = pickle.loads(pickle.dumps(stored))
    assert jax.tree.structure(opened) == jax.tree.structure(fit)
    assert_allclose(opened._fingerprint, fit._fingerprint)
