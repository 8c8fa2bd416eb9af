import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from tests.curves import T, decay, noisy_decays

matplotlib.use("agg")
PLAIN = lmjax.Method(linear_solver="qr")


@pytest.mark.slow
def test_a_fit_and_its_history():
    y = noisy_decays(1)[0]
    fit = lmjax.fit(decay, T, y, [1, 9], history=True, method=PLAIN)
    ax = lmjax.plot.fit(fit, decay, T, y, sigma=0.05)
    (curve,) = [line for line in ax.lines if line.get_label() == "fit"]
    assert_allclose(curve.get_ydata(), decay(curve.get_xdata(), **fit.params))
    assert "95% band" in ax.get_legend_handles_labels()[1] and len(ax.figure.axes) == 2
    cost = lmjax.plot.history(fit).lines[0].get_ydata()
    assert len(cost) == fit.steps + 1 and cost[-1] == fit.cost


def test_a_map_hides_failures_and_keeps_the_axes():
    y, mask = noisy_decays(3)[:, :8], np.array([[True, False], [True, True]])
    y[1] = np.nan
    fits = lmjax.fit(decay, T[:8], y, [1, 1], method=PLAIN)
    ax = matplotlib.figure.Figure().subplots()
    assert lmjax.plot.parameter_map(fits, "rate", mask=mask, ax=ax) is ax
    assert ax.images[0].get_array().mask.tolist() == [[False, True], [True, False]]
    with pytest.raises(ValueError, match="Make it 2-D"):
        lmjax.plot.parameter_map(fits, "rate")
    with pytest.raises(ValueError, match="draws one fit"):
        lmjax.plot.history(fits)


@pytest.mark.slow
def test_the_curves_of_a_table_are_overlaid():
    import pandas as pd

    y = noisy_decays(2)
    table = pd.DataFrame(
        {"well": np.repeat(["A", "B"], len(T)), "t": np.tile(T, 2), "y": y.ravel()}
    )
    fits = lmjax.fit(decay, "t", "y", [1, 1], data=table[3:], by="well")
    ax = lmjax.plot.fit(fits, decay, "t", "y", data=table[3:], by="well")
    assert ax.get_legend_handles_labels()[1] == ["fit A", "fit B"]
    assert_allclose(ax.containers[0][0].get_ydata().astype(float), y[0, 3:])


def test_an_analysis_draws_a_dilution_series_with_its_masked_points():
    dose = np.r_[0, np.logspace(-3, 1, 9)]
    y = np.random.default_rng(0).normal(decay(dose, np.array([[2], [3]]), 5), 0.02)
    analysis = lmjax.Analysis(decay, dose, y, [1, 1], mask=np.arange(10) != 4)
    for ax, one, own in zip(analysis.plot(), analysis, y, strict=True):
        (curve,) = [line for line in ax.lines if line.get_label() == "fit"]
        assert_allclose(curve.get_ydata(), decay(curve.get_xdata(), **one.fit.params))
        assert ax.get_xscale() == "symlog" and ax.containers[1][0].get_ydata() == own[4]


@pytest.mark.slow
def test_a_second_column_gets_a_curve_for_each_value():
    def inhibited(x, top, half):
        return top * x["dose"] / (half * (1 + x["drug"]) + x["dose"])

    x = {"dose": np.tile(T, 2), "drug": np.repeat([0.0, 2], len(T))}
    y = np.random.default_rng(0).normal(inhibited(x, 3, 0.5), 0.05)
    analysis = lmjax.Analysis(inhibited, x, y, [1, 1])
    assert analysis.plot().get_legend_handles_labels()[1] == ["fit drug = 0", "fit drug = 2"]
    posterior = analysis.posterior()
    (dots,) = lmjax.plot.pairs(posterior)[1, 0].lines
    assert_allclose(dots.get_data(), list(posterior.draws.values()))


def test_labels_from_the_data_are_text_unless_they_are_formulas():
    rows = {"band": ["$5_$10"] * len(T), "$t_0$": T, "y": noisy_decays(1)[0]}
    analysis = lmjax.Analysis(decay, "$t_0$", "y", [1, 1], data=rows, by="band")
    (ax,) = analysis.plot(residuals=False)
    ax.figure.canvas.draw()
    assert (ax.get_title(), ax.get_xlabel()) == (r"\$5_\$10", "$t_0$")
    with pytest.raises(TypeError, match="draws a Fit"):
        lmjax.plot.parameter_map(analysis, "rate")
