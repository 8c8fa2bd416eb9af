"""A runaway is named as soon as its undamped step shows that no minimum lies ahead."""

import numpy as np
from numpy.testing import assert_allclose

import lmjax
from lmjax import Status

X = np.linspace(1, 35, 35)
WOBBLE = 1e-3 * np.cos(2.4 * np.arange(35))
START = [0.2, 1.0, 25.0, 4.0]


def hill(x, low, high, middle, steepness):
    return low + (high - low) / (1 + (middle / x) ** steepness)


def foot(bend):
    """A power law, which is the foot of an endless sigmoid. Bent down, it has a top far away."""
    rise = (X / 35) ** 2
    return 0.2 + rise / (1 + bend * rise) + WOBBLE


def test_the_foot_of_a_sigmoid_is_named_long_before_its_cost_stops_falling():
    """That takes over 250 steps."""
    y = np.stack([foot(bend) for bend in (-0.05, -0.1, -0.2)])
    fit = lmjax.fit(hill, X, y, START)
    assert (fit.status == Status.RUNAWAY).all() and fit.steps.max() <= 128
    limit = lmjax.fit(lambda x, low, size, power: low + size * (x / 35) ** power, X, y, [0, 1, 2])
    assert_allclose(fit.cost, limit.cost, rtol=1e-3)


def test_a_minimum_that_is_merely_far_is_reached():
    bends = np.array([0.1, 1e-2, 1e-3, 1e-4])
    fit = lmjax.fit(hill, X, np.stack([foot(bend) - WOBBLE for bend in bends]), START)
    assert fit.success.all()
    assert_allclose(fit.params["high"] - fit.params["low"], 1 / bends, rtol=1e-4)


def test_a_bound_far_away_is_reached():
    fit = lmjax.fit(hill, X, foot(-0.1), START, bounds={"high": (0, 1e5)})
    assert fit.success and fit.params["high"] == 1e5
