import numpy as np
import pytest
from scipy.optimize import curve_fit

import lmjax
from lmjax import models

X = np.random.default_rng(0).permutation(np.linspace(0, 500, 64))
CASES = {
    models.exponential: (X, [-70, 0.006, 20]),
    models.double_exponential: (X, [50, 0.05, 30, 0.005, 5]),
    models.gaussian: (X, [-40, 300, 25, 10]),
    models.lorentzian: (X, [40, 120, 15, 10]),
    models.logistic: (X, [-40, 200, 0.04, 60]),
    models.michaelis_menten: (X, [40, 30]),
    models.damped_sine: (X, [40, 0.004, 0.021, 2, 5]),
    models.gaussian_2d: (np.mgrid[:9, :9], [90, 3.5, 4.5, 1.2, 10]),
}


def curves(model, count):
    rng, (x, typical) = np.random.default_rng(1), CASES[model]
    truth = typical * rng.uniform(0.7, 1.3, (count, len(typical)))
    return x, rng.normal([model(x, *row) for row in truth], 0.5), truth


@pytest.mark.parametrize("model", CASES, ids=lambda model: model.__name__)
def test_automatic_starts_lead_to_the_minimum_next_to_the_truth(model):
    x, y, truth = curves(model, 12)
    starts = model.guess(x, y)
    method = lmjax.Method(linear_solver="cholesky")
    for row in range(len(y)):
        start = {name: value[row] for name, value in starts.items()}
        fit = lmjax.fit(model, x, y[row], start, method=method, errors=False)
        best = curve_fit(lambda _, *p: np.ravel(model(x, *p)), None, y[row].ravel(), truth[row])[0]
        assert fit.success and fit.cost <= 0.5 * np.sum((model(x, *best) - y[row]) ** 2) * (
            1 + 1e-6
        )


def test_fit_fills_in_the_missing_starts_of_a_batch_with_gaps():
    x, y, truth = curves(models.michaelis_menten, 6)
    y[:, ::5] = np.nan
    fits = lmjax.fit(
        models.michaelis_menten, x, y.reshape(2, 3, -1), {"vmax": 30}, nan_policy="omit"
    )
    np.testing.assert_allclose(fits.params["km"].ravel(), truth[:, 1], rtol=0.1)


def test_a_parameter_that_is_fixed_with_no_start_is_held_at_its_guess():
    x, y, _ = curves(models.exponential, 1)
    fit = lmjax.fit(models.exponential, x, y[0], fixed=["offset"])
    assert fit.success and fit.params["offset"] == models.exponential.guess(x, y[0])["offset"]
