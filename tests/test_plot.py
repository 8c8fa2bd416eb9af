import matplotlib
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
