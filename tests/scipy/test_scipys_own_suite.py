"""SciPy's installed tests, run against lmjax.scipy. docs/scipy.md explains each failure."""

import pytest
from scipy.optimize.tests import test_least_squares as squares
from scipy.optimize.tests import test_minpack as minpack

import lmjax.scipy

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::lmjax.scipy.PerformanceWarning"),
]

DIFFERENCES = {}


@pytest.fixture(autouse=True)
def use_lmjax(monkeypatch, request):
    monkeypatch.setattr(minpack, "curve_fit", lmjax.scipy.curve_fit)
    monkeypatch.setattr(squares, "least_squares", lmjax.scipy.least_squares)
    if reason := DIFFERENCES.get(request.node.originalname):
        request.applymarker(pytest.mark.xfail(reason=reason))


class TestCurveFit(minpack.TestCurveFit):
    pass


class TestLeastSquares(squares.BaseMixin, squares.BoundsMixin, squares.LossFunctionMixin):
    method = "trf"
