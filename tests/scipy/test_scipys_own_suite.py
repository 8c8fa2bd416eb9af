"""SciPy's installed tests, run against lmjax.scipy. docs/scipy.md explains each failure."""

import pytest
from scipy.optimize.tests import test_least_squares as squares
from scipy.optimize.tests import test_minpack as minpack

import lmjax.scipy

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::lmjax.scipy.PerformanceWarning"),
]


@pytest.fixture(autouse=True)
def use_lmjax(monkeypatch, request):
    monkeypatch.setattr(minpack, "curve_fit", lmjax.scipy.curve_fit)
    monkeypatch.setattr(minpack, "leastsq", lmjax.scipy.leastsq)
    monkeypatch.setattr(squares, "least_squares", lmjax.scipy.least_squares)
    if reason := request.cls.differences.get(request.node.originalname):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))


class TestCurveFit(minpack.TestCurveFit):
    differences = {
        "test_gh4555b": "it expects MINPACK's covariance to 2e-7",
    }


class TestLeastSq(minpack.TestLeastSq):
    differences = {}


class TestLeastSquares(squares.BaseMixin, squares.BoundsMixin, squares.LossFunctionMixin):
    method = "trf"
    differences = {
        "test_bounds_shape": "it expects exactly zero",
        "test_nfev_options": "a singular minimum takes more steps",
        "test_full_result": "a singular minimum takes more steps",
        "test_nfev": "nfev counts trial points, not calls",
        "test_jac": "a robust loss weights the Jacobian differently",
    }
