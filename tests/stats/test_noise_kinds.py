"""What statistics make of each kind of noise, against SciPy and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lmjax
from tests.curves import T, decay, line

LINE = np.random.default_rng(0).normal(1 + 2 * T, 0.3)


def test_a_fitted_width_gives_the_intervals_and_test_of_least_squares():
    """For a line, those are exact."""
    plain = lmjax.Analysis(line, T, LINE, [1, 1])
    keywords = {"p0": [1, 1, 1], "sigma": lambda mean, width: width}
    fitted = lmjax.Analysis(line, T, LINE, **keywords)
    assert_allclose(fitted.fit.stderr["b"], plain.fit.stderr["b"] * (19 / 21) ** 0.5, 1e-5)
    assert_allclose(fitted.intervals()["b"], plain.intervals()["b"], 1e-6)
    assert_allclose(fitted.prediction_band(T)[2:], plain.prediction_band(T)[2:], 1e-5)
    assert_allclose(fitted.profile_intervals()["b"][:2], plain.intervals()["b"], 1e-6)
    held = lmjax.fit(line, T, LINE, fixed={"b": 1.9}, **keywords)
    slope = stats.linregress(T, LINE - 1.9 * T)
    assert_allclose(lmjax.stats.f_test(held, fitted).p_value, slope.pvalue, 1e-5)


def test_what_a_bare_density_cannot_give():
    trials = np.arange(20, 20 + len(T))
    y = np.random.default_rng(0).binomial(trials, decay(T, 0.8, 0.5))
    loss = lmjax.Likelihood(lambda y, mean, n: jax.scipy.stats.binom.logpmf(y, n, mean))
    analysis = lmjax.Analysis(decay, T, y, [0.5, 1], loss=loss, given={"n": trials})
    table = analysis.table()
    assert table[["r_squared", "p_value", "reduced_chi_square"]].isna().all(axis=None)
    assert analysis.fit.success and table.rate_lower[0] < 0.5 < table.rate_upper[0]
    with pytest.raises(ValueError, match="known only as a density"):
        analysis.prediction_band(T)
    with pytest.raises(ValueError, match="'count'"):
        lmjax.fit(decay, T, y, [0.5, 1], loss=loss, given={"count": trials})
    with pytest.raises(ValueError, match=r"given\['n'\] has shape"):
        lmjax.fit(decay, T, y, [0.5, 1], loss=loss, given={"n": trials[1:]})
    with pytest.raises(ValueError, match="has neither"):
        lmjax.fit(decay, T, y, [0.5, 1], given={"n": trials})


def test_widths_that_are_only_weights_are_queried():
    y = decay(T, 50, 0.7) * np.random.default_rng(0).normal(1, 0.03, len(T))
    with pytest.warns(UserWarning, match="noise: noise \\* mean"):
        lmjax.fit(decay, T, y, [40, 1], sigma=lambda mean: mean)


@pytest.mark.slow
def test_unlinked_groups_are_separate_fits():
    sizes = np.array([0.01, 0.01, 3, 3, 3])[:, None]
    y = np.random.default_rng(0).normal(decay(T, 100 * sizes, 1.0), sizes)
    y[0, 5] += 1
    for loss in (None, lmjax.Loss("cauchy", scale="mad")):
        both = lmjax.fit(decay, T, y, [9, 1], shared={"rate": np.array(list("aabbb"))}, loss=loss)
        alone = lmjax.fit(decay, T, y[:2], [9, 1], shared="rate", loss=loss)
        for name in ("reduced_chi_square", "dof", "covariance"):
            assert_allclose(getattr(both, name)[:2], getattr(alone, name), 1e-3)


def test_a_found_scale_does_not_collapse_on_a_short_curve():
    t = np.linspace(0, 4, 4)
    y = np.random.default_rng(0).normal(1 + 2 * t, 0.3, (2000, 4))
    fit = lmjax.fit(line, t, y, [1, 1], loss=lmjax.Loss("cauchy", scale="mad"))
    lower, upper = lmjax.stats.intervals(fit)["b"]
    assert fit.success.all() and 0.925 < np.mean((lower < 2) & (upper > 2)) < 0.98


def test_a_pooled_fit_beside_a_grouped_one():
    y = np.r_[LINE, LINE[::-1] - 1 - 2 * T[::-1] + 1.2 + 2 * T]
    rows = {
        "data": pd.DataFrame({"well": np.repeat(["a", "b"], len(T)), "t": np.tile(T, 2), "y": y})
    }
    pooled, apart = (lmjax.fit(line, "t", "y", [1, 1], by=by, **rows) for by in (None, "well"))
    statistic = (pooled.cost / apart.cost.sum() - 1) * 38 / 2
    test = lmjax.stats.f_test(pooled, apart)
    assert_allclose([test.statistic, test.p_value], [statistic, stats.f.sf(statistic, 2, 38)], 1e-6)
    gaps = lmjax.stats.compare({"pooled": pooled, "apart": apart}, "aic").values
    assert_allclose(gaps["pooled"] - gaps["apart"], 42 * np.log(1 + statistic / 19) - 4, 1e-6)


def test_a_reading_has_fiellers_interval():
    analysis, peer = lmjax.Analysis(line, T, LINE, [1, 1]), stats.linregress(T, LINE)
    noise = np.std(LINE - peer.intercept - peer.slope * T, ddof=2) * stats.t.ppf(0.975, 19)

    def excess(x):
        spread = 1 / 2 + 1 / len(T) + (x - T.mean()) ** 2 / np.sum((T - T.mean()) ** 2)
        return abs(30 - peer.intercept - peer.slope * x) - noise * spread**0.5

    found = analysis.invert(30.0, replicates=2)
    ends = [optimize.brentq(excess, far, float(found.value)) for far in (0, 100)]
    assert_allclose([found.lower, found.upper], ends, 1e-8)


@pytest.mark.slow
def test_a_curve_that_levels_off_leaves_one_end_open():
    def rising(x, top, half):
        return top * x / (half + x)

    y = np.random.default_rng(0).normal(rising(T, 3, 0.2), 0.05)
    found = lmjax.Analysis(rising, T, y, [2, 1]).invert(2.95)
    assert 1 < found.lower < found.value < found.upper == np.inf
    straight = lmjax.Analysis(rising, T, LINE - 1 + 0.02 * T**2, [9, 9], bounds=(0, np.inf))
    assert straight.fit.status_name == "RUNAWAY"
    row = straight.table("profile", {"affinity": lambda half: 1 / half}).iloc[0]
    assert_allclose([row.affinity_lower, row.affinity_upper], [0, 1 / row.half_lower], 1e-9)
    half = straight.profile_intervals()["half"]
    held = lmjax.fit(rising, T, LINE - 1 + 0.02 * T**2, [9, half.lower], fixed="half")
    rise = stats.t.ppf(0.975, int(straight.fit.dof)) ** 2 / straight.fit.dof
    assert_allclose([held.cost, half.upper], [straight.fit.cost * (1 + rise), np.inf], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["profile", "bootstrap", "posterior"])
def test_the_interval_of_a_derived_value_is_the_image_of_its_parameters(kind):
    y = np.random.default_rng(0).normal(decay(T, 2, 0.7), 0.25, (2, len(T)))
    analysis = lmjax.Analysis(decay, T, y, [1, 1], bounds=(0, 5))
    # A function of two parameters has a profile of its own, and one of one needs none.
    derived = {"life": lambda rate: 1 / rate, "same": lambda rate, height: height / (height * rate)}
    table = analysis.table(kind, derived)
    assert_allclose(table[["same_lower", "same_upper"]], table[["life_lower", "life_upper"]], 1e-4)
    assert_allclose(
        table[["life_lower", "life_upper"]], 1 / table[["rate_upper", "rate_lower"]], 0.02
    )


@pytest.mark.slow
def test_the_evidence_beside_a_bound():
    known = {"sigma": 0.3, "absolute_sigma": True, "bounds": {"b": (2.2, 3), "a": (-5, 5)}}
    a, b = np.meshgrid(np.linspace(-1, 2, 301), np.linspace(2.2, 2.4, 801))
    chances = np.exp(stats.norm.logpdf(LINE, a[..., None] + b[..., None] * T, 0.3).sum(-1))
    right = np.log(np.trapezoid(np.trapezoid(chances, a), b[:, 0]) / 8)
    assert_allclose(lmjax.Analysis(line, T, LINE, [1, 2.5], **known).log_evidence, right, atol=0.01)


def test_a_curve_without_data_has_no_values():
    analysis = lmjax.Analysis(line, T, [LINE, np.nan * T], [1, 1], nan_policy="omit")
    for table in (analysis.table(), analysis.fit.to_dataframe()):
        assert table.b.isna().tolist() == [False, True]


@pytest.mark.slow
def test_readings_at_the_floor_of_the_noise():
    """The decay never reaches them, and only a lower limit on the time can be given."""
    channels = np.random.default_rng(0).normal(0, 1, (2, len(T)))
    y = np.hypot(decay(T, 30, 0.7) + channels[0], channels[1])
    analysis = lmjax.Analysis(decay, T, y, [20, 1], loss="rician", sigma=1.0)
    found = analysis.invert([0.5, 1.0], replicates=20, within=(0, None))
    assert np.isnan(found.lower[0])  # not even pure noise gives so low a mean
    assert found.value[1] < found.lower[1] < found.upper[1] == np.inf


@pytest.mark.slow
def test_profiles_at_zero_in_small_units_and_far_from_zero():
    def model(t, level, root):
        return level + root**2 * t

    y = np.random.default_rng(0).normal(1 - 0.01 * T, 0.1)
    ends = []
    for unit in (1, 1e-9, 1e9):
        with jax.enable_x64(False):
            analysis = lmjax.Analysis(model, T / unit**2, y + 2e3, [2e3, 0])
        found = analysis.profile_intervals()
        ends.append([found["root"].upper / unit, found["level"].lower - 2e3])
    assert analysis.fit.params["root"] == 0 and np.isfinite(ends).all()
    assert_allclose(ends, [ends[0]] * 3, 0.01)


@pytest.mark.slow
def test_a_constraint_ends_a_profile():
    free = lmjax.Analysis(line, T, LINE, [1, 1])
    highest, ends = float(free.fit.params["b"] + free.fit.stderr["b"]), free.intervals()["b"]
    rule = lmjax.Constraint(lambda p: p["b"], None, highest)
    table = lmjax.Analysis(line, T, LINE, [1, 1], constraints=[rule]).table(
        "profile", {"twice": lambda a, b: 2 * b + 0 * a}
    )
    found = table[["b_lower", "b_upper", "twice_lower", "twice_upper"]].iloc[0]
    assert_allclose(found, [ends.lower, highest, 2 * ends.lower, 2 * highest], 1e-4)


@pytest.mark.slow
def test_the_bootstrap_keeps_a_derived_value_within_what_the_bounds_allow():
    t = T[:5]
    y = np.random.default_rng(0).normal(line(t, 1, 0.1), 0.3, (20, 5))
    analysis = lmjax.Analysis(line, t, y, [1, 1], bounds={"b": (0, None)})
    table = analysis.table("bootstrap", {"twice": lambda b: 2 * b})
    assert table.b_lower.min() == 0
    assert_allclose(table[["twice_lower", "twice_upper"]], 2 * table[["b_lower", "b_upper"]], 1e-6)
