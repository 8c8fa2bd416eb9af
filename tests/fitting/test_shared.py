import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import brentq, curve_fit, least_squares
from scipy.stats import t as student

import lmjax
from tests.curves import T, offset_decay, values

RNG = np.random.default_rng(0)
Y = RNG.normal(offset_decay(T, RNG.uniform(1, 3, (5, 1)), 0.8, RNG.normal(size=(5, 1))), 0.05)


def global_fit(y, mask):
    return lmjax.fit(offset_decay, T, y, [1, 1, 0], shared="rate", mask=mask)


def by_scipy(y):
    def stacked(t, rate, *own):
        return np.ravel(
            offset_decay(t, np.array(own[::2])[:, None], rate, np.array(own[1::2])[:, None])
        )

    return curve_fit(stacked, T, y.ravel(), np.ones(1 + 2 * len(y)), xtol=1e-14, ftol=1e-14)


@pytest.mark.parametrize("used", [5, 4])
def test_values_and_errors_equal_those_of_the_stacked_problem(used):
    fit = global_fit(Y, np.arange(5)[:, None] < used)
    best, covariance = by_scipy(Y[:used])
    assert fit.success[:used].all() and (fit.rank == 1 + 2 * used)[:used].all()
    assert "rate (shared)" in str(fit)
    for curve in range(used):
        places = [1 + 2 * curve, 0, 2 + 2 * curve]
        assert_allclose(values(fit)[curve], best[places], rtol=1e-6)
        assert_allclose(fit.covariance[curve], covariance[np.ix_(places, places)], rtol=1e-4)
    assert (fit.status[used:] == lmjax.Status.SKIPPED).all()
    assert np.isnan(values(fit)[used:, [0, 2]]).all()


@pytest.mark.slow
def test_the_derivative_of_a_shared_parameter():
    slope = jax.jit(jax.grad(lambda y: global_fit(y, None).params["rate"][0]))(jnp.asarray(Y))
    nudge = 1e-3 * RNG.normal(size=Y.shape)
    expected = (by_scipy(Y + nudge)[0][0] - by_scipy(Y - nudge)[0][0]) / 2
    assert_allclose(np.sum(slope * nudge), expected, rtol=1e-3)


def test_bounds_on_shared_and_local_parameters():
    bounds = {"rate": (None, 0.5), "floor": (np.array([9.0, -9, -9, -9, -9]), None)}
    fit = lmjax.fit(
        offset_decay,
        T,
        Y[[0, 1, 1, 2, 3]] + np.eye(5, 1) * 8,
        [1, 0.3, 0],
        shared=["rate"],
        bounds=bounds,
    )
    slope, intercept = np.polyfit(np.exp(-fit.params["rate"][0] * T), Y[1], 1)
    assert fit.success.all() and (fit.params["rate"] == 0.5).all() and fit.params["floor"][0] == 9
    assert_allclose(values(fit)[1, [0, 2]], [slope, intercept], rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "shared", "message"), [(Y, "rat", "'rate'"), (Y[0], "rate", "batch")]
)
def test_bad_sharing(y, shared, message):
    with pytest.raises(ValueError, match=message):
        lmjax.fit(offset_decay, T, y, [1, 1, 0], shared=shared)


def stacked(rate_of, floor_of, y, held=None):
    """SciPy's fit: a height for each curve, then the rates, then the floors; and the covariance."""
    count, rates = len(y), max(rate_of) + 1

    def params(p):
        return np.stack([p[:count], p[count + rate_of], p[count + rates + floor_of]], 1)

    def gap(p):
        rows = (offset_decay(T, *params(p).T[..., None]) - y).ravel()
        return np.r_[rows, 1e7 * (p[held[0]] - held[1])] if held else rows

    start = np.ones(count + rates + max(floor_of) + 1)
    if held:
        best, _, places, _ = stacked(rate_of, floor_of, y)
        start[places], start[held[0]] = best, held[1]
    found = least_squares(gap, start, "3-point", xtol=1e-15, ftol=1e-15, x_scale="jac")
    noise = 2 * found.cost / (y.size - len(start))
    places = params(np.arange(len(start)))
    return params(found.x), np.linalg.inv(found.jac.T @ found.jac) * noise, places, found.cost


PLATE, ROW = np.array([0, 0, 1, 1, 1, 2]), np.array([0, 1, 0, 1, 2, 2])
WELLS = RNG.normal(offset_decay(T, 2, 0.5 + 0.3 * PLATE[:, None], ROW[:, None]), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("floor_of", [np.arange(6), ROW, 0 * ROW], ids=["apart", "crossed", "one"])
def test_levels_with_covariances_and_profiles(floor_of):
    shared = {"rate": PLATE} | ({"floor": floor_of} if max(floor_of) < 5 else {})
    analysis = lmjax.Analysis(offset_decay, T, WELLS, [1, 1, 0], shared=shared)
    # With a floor for each well nothing links the plates, and the second is a fit of its own.
    linked = np.flatnonzero(PLATE == 1) if max(floor_of) == 5 else np.arange(6)
    call = *(own[linked] - min(own[linked]) for own in (PLATE, floor_of)), WELLS[linked]
    best, covariance, places, cost = stacked(*call)
    assert_allclose(values(analysis.fit)[linked], best, 1e-6, 1e-8)
    for a, b in ((0, 0), (0, 1), (-1, -1), (1, -1)):
        wanted = covariance[np.ix_(places[a], places[b])]
        assert_allclose(analysis.covariance(linked[a], linked[b]), wanted, 1e-4, 1e-12)
    assert np.any(analysis.covariance(0, 3)) == (0 in linked)
    dof = WELLS[linked].size - len(covariance)
    ceiling, ends = cost * (1 + student.ppf(0.975, dof) ** 2 / dof), analysis.profile_intervals()
    for name, place in zip(("height", "rate"), places[3 - linked[0]], strict=False):
        at_the_end = stacked(*call, (place, float(ends[name].upper[3])))[3]
        assert_allclose(at_the_end, ceiling, 1e-5)


@pytest.mark.slow
def test_a_level_in_each_form_of_data_and_a_failure_that_harms_no_other():
    y = WELLS.copy()
    y[5, 3] = np.nan
    wanted = stacked(PLATE[:5], np.arange(5), y[:5])[0]
    table = pd.DataFrame(
        {"well": np.repeat(np.arange(6), len(T)), "t": np.tile(T, 6), "y": y.ravel()}
    )
    table = table.assign(plate=np.array(list("abc"))[PLATE[table.well]]).sample(
        frac=1, random_state=0
    )
    cube = xr.DataArray(y, {"well": range(6), "t": T}).assign_coords(plate=("well", PLATE))
    calls = [
        {"x": "t", "y": "y", "data": table, "by": "well", "shared": {"rate": "plate"}},
        {"x": "t", "y": cube, "shared": {"rate": "plate"}},
        {"x": "t", "y": cube, "shared": {"rate": cube.plate[::-1]}},
    ]
    for call in calls:
        fit = lmjax.fit(offset_decay, p0={"rate": 1}, **call)
        assert fit.success.tolist() == [True] * 5 + [False]
        assert_allclose(values(fit)[:5], wanted, 1e-6, 1e-8)
    by_axis = lmjax.fit(offset_decay, T, y[:4].reshape(2, 2, -1), {"rate": 1}, shared={"rate": 0})
    assert_allclose(by_axis.params["rate"][0], wanted[0, 1], 1e-6)
    with pytest.raises(ValueError, match="changes within a curve"):
        lmjax.fit(offset_decay, "t", "y", data=table, by="plate", shared={"rate": "well"})


@pytest.mark.slow
def test_several_models():
    def rise(t, top, rate):
        return top * (1 - np.exp(-rate * t))

    up = RNG.normal(rise(T[:12], 5, 0.8), 0.05)
    models, x = {"down": offset_decay, "up": rise}, {"down": T, "up": T[:12]}
    analysis = lmjax.Analysis(models, x, {"down": Y[0], "up": up}, {"rate": 1}, shared="rate")
    best, covariance = curve_fit(
        lambda _, *p: np.r_[offset_decay(T, *p[:3]), rise(T[:12], p[3], p[1])],
        None,
        np.r_[Y[0], up],
        np.ones(4),
    )
    rows = analysis.fit.to_dataframe()
    assert_allclose(rows.loc["up", ["rate", "top"]].astype(float), best[[1, 3]], 1e-5)
    assert_allclose(rows.top_stderr["up"] ** 2, covariance[3, 3], 1e-3)
    assert np.isnan(rows.top["down"])
    assert_allclose(analysis["up"].predict(T), rise(T, best[3], best[1]), 1e-5)


@pytest.mark.slow
def test_a_shared_prior_with_unknown_noise_and_its_bootstrap():
    analysis = lmjax.Analysis(
        offset_decay, T, Y, [1, 1, 0], shared="rate", priors={"rate": (0.78, 0.01)}
    )
    rate, noise = analysis.fit.params["rate"][0], analysis.fit.reduced_chi_square[0]

    def slope(rate):
        def cost(at):
            return stacked(np.zeros(5, int), np.arange(5), Y, (5, at))[3]

        return (cost(rate + 1e-4) - cost(rate - 1e-4)) / 2e-4 / noise + (rate - 0.78) / 0.01**2

    assert_allclose(rate, brentq(slope, 0.7, 0.9), 1e-5)
    spread = analysis.bootstrap(samples=400).stderr
    for name in ("rate", "height"):
        assert_allclose(spread[name], analysis.fit.stderr[name], 0.2)


@pytest.mark.slow
def test_rates_that_start_together_in_float32():
    def decays(t, a, b, c, k1, k2, k3):
        return a * jnp.exp(-k1 * t) + b * jnp.exp(-k2 * t) + c * jnp.exp(-k3 * t)

    t, start = np.linspace(0, 10, 100), {"k1": 1, "k2": 1.1, "k3": 1.2}
    y = RNG.normal(decays(t, *RNG.uniform(-1, 2, (3, 10, 1)), 3, 1, 0.1), 0.01)
    with jax.enable_x64(False):
        fit = lmjax.fit(decays, t, y, start, shared=list(start))
    assert fit.success.all()
    assert_allclose(np.sort(values(fit)[0, 3:]), [0.1, 1, 3], 0.05)


@pytest.mark.slow
def test_sharing_is_compared_with_free_fits():
    for y, best in ((Y, "one"), (WELLS[1:], "each")):
        fits = {"one": global_fit(y, None), "each": lmjax.fit(offset_decay, T, y, [1, 1, 0])}
        assert (lmjax.stats.compare(fits, "bic").best == best).all()


def test_a_shared_parameter_cannot_be_held_at_two_values():
    with pytest.raises(ValueError, match="different values"):
        lmjax.fit(offset_decay, T, Y[:2], [1, 1, 0], fixed={"rate": np.r_[0.5, 0.9]}, shared="rate")


@pytest.mark.slow
def test_a_constraint_on_a_shared_parameter_counts_once():
    y = np.where(np.arange(5)[:, None] < 4, Y, np.nan)
    call = {"shared": "rate", "nan_policy": "omit"}
    slow = lmjax.Constraint(lambda p: p["rate"] ** 2, None, 0.49)
    analysis = lmjax.Analysis(offset_decay, T, y, constraints=[slow], **call)
    held = lmjax.Analysis(offset_decay, T, y, [1, 0.7, 0], fixed=["rate"], **call)
    assert analysis.fit.success[:4].all() and analysis.fit.dof[0] == held.fit.dof[0]
    assert_allclose(values(analysis.fit), values(held.fit), 1e-7)
    assert_allclose(analysis.fit.covariance[:4], held.fit.covariance[:4], 1e-5)


@pytest.mark.slow
def test_rates_that_merge_are_no_success_and_a_far_baseline_is():
    def decays(t, a, b, k1, k2):
        return a * jnp.exp(-k1 * t) + b * jnp.exp(-k2 * t)

    y = RNG.normal(np.array([[1], [2], [3]]) * (1 + 2 * T) * np.exp(-T) * np.cos(0.3 * T), 1e-3)
    fit = lmjax.fit(decays, T, y, {"k1": 0.5, "k2": 2}, shared=["k1", "k2"])
    assert (fit.status == lmjax.Status.RUNAWAY).all()

    def sloping(t, height, rate, floor, slope):
        return height * jnp.exp(-rate * (t - 1e3)) + floor + slope * t

    assert lmjax.fit(sloping, T + 1e3, Y, {"rate": 1}, shared="rate").success.all()


def test_an_axis_may_be_an_integer_of_numpys():
    t, rates = np.linspace(0, 4, 20), np.array([0.4, 0.9])
    y = np.arange(1.0, 4)[:, None] * np.exp(-rates[:, None, None] * t)
    fit = lmjax.fit(lambda t, a, k: a * jnp.exp(-k * t), t, y, [1, 1], shared={"k": np.int64(0)})
    assert_allclose(fit.params["k"][:, 0], rates, 1e-6)
