"""A few cells of the table that `benchmarks.stated_rates` fills."""

import jax
import pytest

from testbeds.stated_rates import Setting, rates

CELLS = [
    (Setting("Poisson", length="long", signal="weak"), ["p_values", "prediction_band", "outliers"]),
    (Setting("Rician", signal="weak"), ["p_values", "prediction_band", "outliers"]),
    (Setting("sigma function"), ["intervals", "profiles", "bootstrap", "invert", "f_test"]),
    (Setting("robust"), ["profiles", "prediction_band", "f_test"]),
    (Setting("Poisson", "global", signal="weak"), ["intervals", "p_values"]),
]


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "statistics"), CELLS, ids=["-".join(s) for s, _ in CELLS])
def test_a_statistic_keeps_its_rate(setting, statistics):
    with jax.enable_x64(False):
        found = rates(setting, statistics)
    assert all(rate.holds and rate.answered > 0.98 for rate in found.values()), found
