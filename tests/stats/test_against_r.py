"""Three classic assays, against figures from R 4.5.3: `nls`, `glm`, `confint`, `anova` and drc 3.0.

Each row is a value, its standard error and the ends of its 95% profile interval.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import lmjax

pytestmark = pytest.mark.slow

RYEGRASS = {
    "slope": [2.9822288, 0.4584288, 2.182083, 4.232960],
    "low": [0.4814100, 0.2095061, 0.010231, 0.906743],
    "high": [7.7929623, 0.1897333, 7.405373, 8.192459],
    "ed50": [3.0579551, 0.1858289, 2.691103, 3.475395],
    "ed10": [1.4637092, 0.1889133, 1.102348, 1.903072],  # from a model written in it
}
SPINACH_ED50 = [
    [1.7949954, 0.5070015, 1.102505, 4.830827],
    [0.9455538, 0.1314234, 0.704375, 1.296845],
    [1.3730790, 0.2856171, 0.894683, 2.378510],
    [0.1973264, 0.0121221, 0.173497, 0.224822],
    [0.2107957, 0.0183269, 0.175972, 0.255713],
]
PARALLEL_SPINACH = {  # the last curve's, with one slope and a floor of zero
    "slope": [0.9982847, 0.0651394, 0.872203, 1.155229],
    "high": [1.9140123, 0.0622595, 1.797462, 2.036107],
    "ed50": [0.1812632, 0.0269183, 0.138456, 0.236665],
}
SELENIUM_SLOPE = [
    [1.5035320, 0.1554740, 1.205114, 1.815374],
    [0.8432190, 0.1391073, 0.574226, 1.120117],
    [2.1635382, 0.1382414, 1.904894, 2.447650],
    [1.4530270, 0.1686070, 1.140004, 1.801464],
]
SELENIUM_LD50 = [[252.256, 13.8268], [378.460, 39.3707], [119.713, 5.90536], [88.8053, 8.61614]]
SELENIUM_LOG_LIKELIHOOD = [-22.636133, -24.165109, -33.919951, -16.071515]
PARALLEL_SELENIUM_SLOPE = [1.5901134, 0.0694517, 1.456666, 1.728964]


def log_logistic(dose, slope, low, high, ed50):
    return low + (high - low) / (1 + (dose / ed50) ** slope)


def assert_as_in_r(table, name, expected, errors=2e-3):
    """To within this many standard errors. R interpolates a profile about as well."""
    found = table[[name + end for end in ("", "_stderr", "_lower", "_upper")]].to_numpy(float)
    expected = np.reshape(expected, (-1, 4))
    assert_allclose((found - expected) / expected[:, 1:2], 0, atol=errors)


@pytest.fixture
def read(shared_data):
    return lambda name: pd.read_csv(shared_data / "classic" / f"{name}.csv")


@pytest.mark.parametrize("is_wide", [False, True])
def test_ryegrass(read, is_wide):
    with jax.enable_x64(is_wide):
        found = lmjax.Analysis(log_logistic, "conc", "rootl", [2, 0, 8, 3], data=read("ryegrass"))
    table = found.table("profile", {"ed10": lambda ed50, slope: ed50 / 9 ** (1 / slope)})
    for name, expected in RYEGRASS.items():
        # In float32 the search for an end stops at 0.23% of the threshold's root.
        assert_as_in_r(table, name, expected, 2e-3 if is_wide else 6e-3)


def test_spinach(read):
    call, rows = (log_logistic, "DOSE", "SLOPE", [1, 0, 1.5, 1]), {"data": read("spinach")}
    apart = lmjax.Analysis(*call, by="CURVE", **rows)
    assert_as_in_r(apart.table("profile"), "ed50", SPINACH_ED50)
    parallel = lmjax.Analysis(*call, by="CURVE", shared="slope", fixed="low", **rows)
    table = parallel.table("profile")[-1:]
    for name, expected in PARALLEL_SPINACH.items():
        assert_as_in_r(table, name, expected)
    test = lmjax.stats.f_test(lmjax.fit(*call, fixed="low", **rows), parallel)
    assert_allclose([test.statistic, *test.dof], [57.3725, 8, 94], 1e-5)


def test_selenium(read):
    def chance(conc, intercept, slope):
        return special.expit(intercept + slope * np.log(conc))

    call = chance, "conc", "dead", [-5, 1]
    keywords = {"data": read("selenium").query("conc > 0"), "by": "type", "given": {"n": "total"}}
    keywords["loss"] = lmjax.Likelihood(lambda y, mean, n: stats.binom.logpmf(y, n, mean))
    apart = lmjax.Analysis(*call, **keywords)
    assert_as_in_r(apart.table("profile"), "slope", SELENIUM_SLOPE)
    assert_allclose(apart.log_likelihood, SELENIUM_LOG_LIKELIHOOD, 1e-6)
    half = lmjax.stats.derived(apart.fit, lambda intercept, slope: np.exp(-intercept / slope))
    assert_allclose(np.transpose(half[:2]), SELENIUM_LD50, 1e-4)
    parallel = lmjax.Analysis(*call, shared="slope", **keywords)
    assert_as_in_r(parallel.table("profile")[:1], "slope", PARALLEL_SELENIUM_SLOPE)
    test = lmjax.stats.f_test(parallel, apart)
    assert_allclose([3 * test.statistic, test.p_value], [48.6544, 1.5453e-10], 1e-4)
