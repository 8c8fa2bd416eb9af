"""Tables, inversion, outliers, the F test and printing, against textbook formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lmjax
from tests.curves import T, decay, gaussian, line, noisy_decays

RNG = np.random.default_rng(0)
LINES = RNG.normal([1 + 2 * T, 3 + 2.1 * T], 0.3)
FRAME = pd.DataFrame(
    {"well": np.repeat(["<b>", "A"], len(T)), "t": np.tile(T, 2), "y": LINES.ravel()}
)


@pytest.fixture(scope="module")
def wells():
    return lmjax.Analysis(line, "t", "y", [1, 1], data=FRAME, by="well")


def test_a_table_has_the_textbook_figures(wells):
    table = wells.table(derived={"at_two": lambda a, b: a + 2 * b}, level=0.9)
    for well, y in zip(("<b>", "A"), LINES, strict=True):
        peer, moved, row = stats.linregress(T, y), stats.linregress(T - 2, y), table.loc[well]
        upper = peer.slope + stats.t.ppf(0.95, len(T) - 2) * peer.stderr
        found = row[["b", "b_stderr", "b_upper", "r_squared", "at_two", "at_two_stderr"]]
        expected = peer.slope, peer.stderr, upper, peer.rvalue**2, moved.intercept
        assert_allclose(found.astype(float), [*expected, moved.intercept_stderr], 1e-6)
    assert table.p_value.isna().all() and table.status.str.startswith("CONVERGED").all()
    with pytest.raises(ValueError, match="column 'b' already"):
        wells.table(derived={"b": lambda b: b})
    with pytest.raises(ValueError, match="intervals"):
        wells.table("wald")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stderr", "profile", "bootstrap", "posterior"])
def test_each_kind_of_interval_is_the_same_for_a_line(kind):
    analysis = lmjax.Analysis(line, T, LINES, [1, 1], sigma=0.3, absolute_sigma=True)
    table = analysis.table(kind)
    assert_allclose((table.b_upper - table.b) / table.b_stderr, 1.96, atol=0.4)
    squares = np.sum((analysis.residuals / 0.3) ** 2, 1)
    assert_allclose(table.p_value, stats.chi2.sf(squares, len(T) - 2), 1e-6)


def test_a_standard_line_is_read_backwards(wells):
    peer, y = stats.linregress(T, LINES[1]), np.array([5.0, 30])
    noise = np.std(LINES[1] - peer.intercept - peer.slope * T, ddof=2)
    x = (y - peer.intercept) / peer.slope
    spread = 1 / 3 + 1 / len(T) + (x - T.mean()) ** 2 / np.sum((T - T.mean()) ** 2)
    found = wells.invert(y, replicates=3)
    assert_allclose([found.value[1], found.stderr[1]], [x, noise / peer.slope * spread**0.5], 1e-6)


@pytest.mark.slow
def test_a_reading_that_is_met_twice_or_never_has_no_x():
    peak = lmjax.Analysis(gaussian, T, gaussian(T, 3, 2, 0.5), [2, 2, 1], sigma=0.1)
    assert np.isnan(peak.invert([1.5, 4]).value).all()
    assert_allclose(peak.invert(1.5, within=(2, 4)).value, 2 + 0.5 * np.sqrt(2 * np.log(2)), 1e-6)


@pytest.mark.slow
def test_a_reading_has_the_derivative_of_its_closed_form():
    def read(reading):  # the second is never met, which must not spoil the first
        analysis = lmjax.Analysis(decay, T, decay(T, 2.0, 0.7), [1, 1])
        return analysis.invert(jnp.array([reading, -1.0])).value[0]

    assert_allclose(jax.grad(read)(0.5), -1 / (0.7 * 0.5), 1e-7)


def test_a_model_that_reads_its_neighbours_is_not_inverted():
    analysis = lmjax.Analysis(lambda t, a: a * jnp.cumsum(t), T, 2 * np.cumsum(T), [1])
    with pytest.raises(ValueError, match="other points' x cannot be combined with invert"):
        analysis.invert(3.0)


@pytest.mark.slow
def test_several_models_predict_and_are_read_by_key():
    both = {"fall": lambda t, a, k: a * jnp.exp(-k * t), "line": lambda t, k: k * t}
    analysis = lmjax.Analysis(
        both, T, {"fall": decay(T, 2, 0.7), "line": 0.7 * T}, [1, 1], shared="k"
    )
    assert_allclose(analysis.predict(T), [decay(T, 2, 0.7), 0.7 * T], 1e-7)
    assert_allclose(analysis.confidence_band({"line": T[:3]})["line"].value, 0.7 * T[:3], 1e-7)
    assert_allclose(analysis.invert(1.0).value, [np.log(2) / 0.7, 1 / 0.7], 1e-7)


@pytest.mark.slow
def test_the_evidence_has_the_derivative_of_its_closed_form():
    y = np.random.default_rng(0).normal(0.5 * T, 0.1)

    def ours(width):
        known = {"sigma": 0.1, "absolute_sigma": True, "priors": {"slope": (0, width)}}
        return lmjax.Analysis(lambda t, slope: slope * t, T, y, [1], **known).log_evidence

    def exact(width):
        covariance = width**2 * np.outer(T, T) + 0.01 * np.eye(len(T))
        return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, covariance)

    assert_allclose(jax.grad(ours)(0.3), jax.grad(exact)(0.3), 1e-6)


def test_outliers_are_found_at_the_stated_rate():
    y = noisy_decays(2000)
    y[:100, [0, 9, 10]] += [1.0, 0.6, 0.6]
    flags = lmjax.Analysis(decay, T, y, [2, 1]).outliers(0.05)
    assert flags[:100, [9, 10]].mean() > 0.95 and flags[:100, 0].mean() > 0.8
    assert 0.03 < flags[100:].any(1).mean() < 0.08


def test_outliers_keep_the_rows_of_a_table():
    frame = FRAME.assign(y=FRAME.y + 5 * (FRAME.index == 30))[::-1]
    flags = lmjax.Analysis(line, "t", "y", [1, 1], data=frame, by="well").outliers()
    assert frame.index[flags].tolist() == [30]


@pytest.mark.slow
def test_whether_two_slopes_differ(wells):
    common = lmjax.fit(line, "t", "y", [1, 1], data=FRAME, by="well", shared="b")
    design = np.column_stack([np.kron(np.eye(2), T[:, None] ** 0), np.tile(T, 2)])
    (small,), large = np.linalg.lstsq(design, LINES.ravel())[1], np.sum(wells.residuals**2)
    statistic, test = (small - large) / (large / 38), lmjax.stats.f_test(common, wells)
    assert_allclose([test.statistic, test.p_value], [statistic, stats.f.sf(statistic, 1, 38)], 1e-6)
    with pytest.raises(ValueError, match="exchanged"):
        lmjax.stats.f_test(wells, common)


def test_a_number_picks_a_curve_by_its_place_unless_the_keys_are_numbers():
    table = pd.DataFrame({"t": [1.0, 2, 1, 2], "y": [2.0, 4, 3, 6], "name": list("aabb")})
    call = lambda t, slope: slope * t, "t", "y", [1]
    assert_allclose(lmjax.Analysis(*call, data=table, by="name")[1].fit.params["slope"], 3)
    numbered = lmjax.Analysis(*call, data=table.assign(name=[1, 1, 2, 2]), by="name")
    assert_allclose(numbered[1].fit.params["slope"], 2)
    with pytest.raises(KeyError, match="not the label"):
        numbered[0]


def test_a_column_can_be_a_fixed_value():
    frame = FRAME.assign(blank=np.repeat([1.0, 3], len(T)))
    fit = lmjax.fit(line, "t", "y", {"b": 1}, data=frame, by="well", fixed={"a": "blank"})
    assert_allclose(fit.params["b"], (LINES - [[1], [3]]) @ T / (T @ T))
    with pytest.raises(ValueError, match="'t'"):
        lmjax.fit(line, "t", "y", {"b": 1}, data=frame, by="well", fixed={"a": "t"})


def test_a_small_batch_lists_its_curves_and_keys_stay_text(wells):
    rows = repr(wells).splitlines()
    assert any(row.split()[0] == "<b>" and "CONVERGED" in row for row in rows)
    assert "&lt;b&gt;" in wells._repr_html_() and "<b>" not in wells._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DNase", "Puromycin"])
def test_classic_tables_agree_with_scipy(shared_data, name):
    def logistic(conc, top, middle, width):
        return top / (1 + np.exp((middle - np.log(conc)) / width))

    def saturation(conc, top, half):
        return top * conc / (half + conc)

    model, y, by = {
        "DNase": (logistic, "density", "Run"),
        "Puromycin": (saturation, "rate", "state"),
    }[name]
    frame = pd.read_csv(shared_data / "classic" / f"{name}.csv")
    analysis = lmjax.Analysis(model, "conc", y, data=frame, by=by)
    table, names = analysis.table(), list(analysis.fit.names)
    for key, rows in frame.groupby(by):
        start = [rows[y].max(), 1, 1][: len(names)]
        best, covariance = optimize.curve_fit(
            model, rows.conc, rows[y], start, xtol=1e-14, ftol=1e-14
        )
        found = table.loc[key, names + [f"{n}_stderr" for n in names]].astype(float)
        assert_allclose(found, [*best, *jnp.sqrt(np.diag(covariance))], 1e-5)
