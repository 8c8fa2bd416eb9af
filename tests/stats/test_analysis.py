"""`Analysis`, and the statistics of every form of data, against each curve taken alone."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import lmjax
from lmjax import stats, strategies

T = np.linspace(0, 4, 20)
RATES = {"A": 0.4, "B": 0.7, "C": 1.1}


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def noisy(t, rate=0.7, seed=0):
    return np.random.default_rng(seed).normal(2 * np.exp(-rate * t), 0.02)


@pytest.fixture(scope="module")
def table():
    rows = [
        pd.DataFrame({"well": well, "t": T[k * 3 :], "y": noisy(T[k * 3 :], rate, k)})
        for k, (well, rate) in enumerate(RATES.items())
    ]
    return pd.concat(rows, ignore_index=True).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def wells(table):
    return lmjax.Analysis(decay, "t", "y", [1, 1], data=table, by="well")


def test_residuals_and_predictions_follow_the_table(table, wells):
    found = wells.fit.to_dataframe().loc[table.well]
    curve = found.height.to_numpy() * np.exp(-found.rate.to_numpy() * table.t)
    pd.testing.assert_series_equal(wells.residuals, table.y - curve, check_names=False)
    own = table[table.well == "B"]
    pd.testing.assert_series_equal(wells["B"].residuals, wells.residuals[own.index])
    assert_allclose(wells["B"].predict(own), curve[own.index])
    assert wells.predict(T).shape == (3, 20)
    assert [one.fit.dof for one in wells] == [18, 15, 12]
    with pytest.raises(KeyError, match="'D'"):
        wells["D"]


@pytest.mark.slow
def test_the_statistics_of_a_table_are_those_of_its_curves(table, wells):
    own = table[table.well == "C"]
    alone = lmjax.fit(decay, own.t, own.y, [1, 1])
    ends = stats.profile_intervals(alone, decay, own.t, own.y)["rate"]
    again = stats.profile_intervals(wells.fit, decay, "t", "y", data=table, by="well")
    for found in (wells.profile_intervals(), again):
        assert_allclose([end[2] for end in found["rate"]], ends, 1e-5)
    assert_allclose(wells["C"].profile_intervals()["rate"], ends, 1e-5)
    condition = stats.diagnose(alone, decay, own.t, own.y).condition_number
    assert_allclose(wells.diagnose().condition_number[2], condition, 1e-5)
    assert_allclose(wells.bootstrap().stderr["rate"], wells.fit.stderr["rate"], 0.15)


@pytest.mark.slow
def test_strategies_serve_a_table(table, wells):
    keywords = {"data": table, "by": "well"}
    many = strategies.multistart_fit(decay, "t", "y", {"rate": (0.1, 3)}, starts=4, **keywords)
    projected = strategies.separable_fit(decay, "t", "y", {"rate": 1}, "height", **keywords)
    for found in (many.best, projected):
        pd.testing.assert_series_equal(found.to_dataframe().rate, wells.fit.to_dataframe().rate)


def test_labelled_data_keep_their_form_and_later_changes_do_not_reach_the_analysis():
    values = np.column_stack([noisy(T, rate) for rate in RATES.values()])
    values[3, 1] = np.nan
    cube = xr.DataArray(values.copy(), {"t": T, "well": list(RATES)}, ("t", "well"))
    analysis = lmjax.Analysis(decay, cube.t, cube, [1, 1], nan_policy="omit")
    cube[:] = 0
    assert analysis.residuals.dims == ("t", "well")
    assert_allclose(analysis.residuals, values - analysis.predict(T).T, atol=1e-12)
    xr.testing.assert_allclose(analysis["B"].residuals, analysis.residuals.sel(well="B", drop=True))


def test_predictions_convert_units():
    from astropy import units

    analysis = lmjax.Analysis(decay, T * units.s, noisy(T) * units.V, [1, 1], sigma=20 * units.mV)
    assert_allclose(analysis.predict(500 * units.ms), analysis.predict(0.5))
    assert_allclose(
        analysis.prediction_band(T, sigma=20 * units.mV), analysis.prediction_band(T, sigma=0.02)
    )
    assert_allclose(analysis.prediction_band(T), analysis.prediction_band(T, sigma=0.02))
    with pytest.raises(ValueError, match="sigma="):
        lmjax.Analysis(decay, T, noisy(T), [1, 1], sigma=0.02 + T).prediction_band(T)


@pytest.mark.slow
@pytest.mark.parametrize("function", [stats.bootstrap, stats.profile_intervals])
def test_a_forgotten_limit_is_refused_only_where_it_matters(function):
    y = noisy(T)
    free = lmjax.fit(decay, T, y, [1, 1])
    near = float(free.params["rate"] + free.stderr["rate"])
    function(lmjax.fit(decay, T, y, [1, 1], bounds={"rate": (0, 5)}), decay, T, y)
    rule = lmjax.Constraint(lambda p: p["rate"], None, near)
    for limits in ({"bounds": {"rate": (0, near)}}, {"constraints": [rule]}):
        fit = lmjax.fit(decay, T, y, [1, 1], **limits)
        function(fit, decay, T, y, **limits)
        with pytest.raises(ValueError, match="limits given are not this fit's"):
            function(fit, decay, T, y)
        with pytest.raises(ValueError, match="limits given are not this fit's"):
            function(free, decay, T, y, **limits)


@pytest.mark.slow
def test_a_degenerate_fit_does_not_block_its_batch():
    x, y = np.linspace(-9, -4, 22), np.random.default_rng(0).normal(8, 1.4, (400, 22))

    def logistic(x, bottom, top, middle, slope):
        return bottom + (top - bottom) / (1 + 10 ** (slope * (middle - x)))

    with jax.enable_x64(False):
        fit = lmjax.fit(logistic, x, y)
        assert stats.diagnose(fit, logistic, x, y).condition_number.shape == (400,)
        with pytest.raises(ValueError, match="keywords that fit was given"):
            stats.diagnose(fit, logistic, x, y, sigma=2.0)


def test_labels_follow_a_reordering_or_are_dropped(wells):
    fit, frame = pickle.loads(pickle.dumps(wells.fit)), wells.fit.to_dataframe()
    ranked = jax.tree.map(lambda a: a[np.array([2, 0, 1])], fit).to_dataframe()
    pd.testing.assert_frame_equal(ranked, frame.loc[["C", "A", "B"]])
    assert list(jax.tree.map(lambda a: a[1:], fit).to_xarray().well) == ["B", "C"]
    assert list(jax.tree.map(lambda a: a[np.zeros(3, int)], fit).to_dataframe().index) == [0, 1, 2]


def test_unlinked_curves_have_no_covariance_even_if_a_parameter_is_undetermined():
    y = np.random.default_rng(0).normal(2 * np.exp(-0.7 * T), 0.05, (2, len(T)))
    analysis = lmjax.Analysis(lambda t, a, b, rate: decay(t, a * b, rate), T, y, [1, 1, 1])
    assert np.isinf(analysis.fit.stderr["a"]).all()
    assert_allclose(analysis.covariance(0, 1), np.zeros((3, 3)))
    with pytest.raises(ValueError, match="keys names no curve"):
        analysis.plot([])


def test_a_posterior_that_was_mapped_prints_each_figure_beside_its_name():
    y = np.random.default_rng(0).normal(2 * np.exp(-0.7 * T), 0.05)
    analysis = lmjax.Analysis(lambda t, top, rate: decay(t, top, rate), T, y, [1, 1])
    posterior = analysis.posterior()
    assert str(jax.tree.map(lambda leaf: leaf, posterior)) == str(posterior)


def test_a_list_of_labelled_scalars_is_a_plain_row():
    y = 2 * np.exp(-0.7 * T)
    scalars = [xr.DataArray(value) for value in np.ones(len(T))]
    fit = lmjax.fit(decay, pd.Series(T), pd.Series(y), [1, 1], sigma=scalars)
    assert_allclose(fit.params["rate"], 0.7)
