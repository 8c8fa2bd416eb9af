"""A curve of a global fit that fails by itself, beside the others that do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import lmjax

DOSES = np.repeat(np.linspace(-9, -5, 8), 2)
MIDDLES = np.array([-8, -7.5, -7, -6.6])
START = {"top": 95, "bottom": 5, "middle": -7, "slope": 1}
SHARED = ["top", "bottom"]


def response(dose, top, bottom, middle, slope):
    return bottom + (top - bottom) / (1 + 10 ** ((dose - middle) * slope))


def plate():
    """The last compound is inactive, and lies above the top, which no finite midpoint reaches."""
    means = np.vstack([response(DOSES, 100, 0, MIDDLES[:, None], 1.2), np.full(len(DOSES), 104)])
    y = np.random.default_rng(0).normal(means, 1)
    y[-1] = np.sort(y[-1])
    return y


def by_scipy(y):
    """With the inactive compound at its limit, which is the top."""

    def residual(p):
        active = response(DOSES, p[0], p[1], p[2:6, None], p[6:, None]) - y[:-1]
        return np.append(active, p[0] - y[-1])

    found = least_squares(residual, [100, 0, *MIDDLES, 1, 1, 1, 1], xtol=1e-14, ftol=1e-14)
    variance = 2 * found.cost / (y.size - len(found.x))
    return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)) * variance)


@pytest.mark.parametrize(
    ("start", "dtype"), [(START, "float32"), pytest.param(None, "float64", marks=pytest.mark.slow)]
)
def test_an_inactive_compound_fails_alone(start, dtype):
    y = plate()
    fit = lmjax.fit(response, DOSES.astype(dtype), y.astype(dtype), start, shared=SHARED)
    values, errors = by_scipy(y)
    assert fit.success.tolist() == [True] * 4 + [False]
    assert_allclose(fit.params["top"], values[0], atol=0.02 * errors[0])
    assert_allclose(fit.params["middle"][:4], values[2:6], atol=0.02 * errors[2])
    assert_allclose(fit.stderr["middle"][:4], errors[2:6], rtol=0.05)
    assert np.isnan(fit.stderr["middle"][4]) and fit.stderr["top"][4] == fit.stderr["top"][0]


@pytest.mark.slow
def test_the_gradient_passes_a_curve_that_has_failed():
    y = plate()

    def top(y):
        return lmjax.fit(response, DOSES, y, START, shared=SHARED).params["top"][0]

    change = np.random.default_rng(1).normal(size=y.shape)
    right = (by_scipy(y + 1e-3 * change)[0][0] - by_scipy(y - 1e-3 * change)[0][0]) / 2e-3
    assert_allclose(jnp.sum(jax.jit(jax.grad(top))(y) * change), right, atol=1e-4)  # of about 0.2


@pytest.mark.slow
def test_xla_gives_the_same_verdicts():
    method = lmjax.Method(backend="xla")
    fit = lmjax.fit(response, DOSES, plate(), START, shared=SHARED, method=method)
    assert fit.success.tolist() == [True] * 4 + [False]


@pytest.mark.slow
def test_a_shared_parameter_that_runs_away_fails_every_curve():
    def saturating(x, top, half):
        return top * x / (half + x)

    x = np.linspace(1, 5, 9)
    y = np.array([1.0, 2, 3])[:, None] * (x + 0.02 * x**2)
    assert not lmjax.fit(saturating, x, y, [20, 10], shared="top").success.any()


@pytest.mark.slow
def test_levels_that_cross_run_in_the_kernel():
    """Their sums over the curves are large scatters."""
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 10)
    rows, columns = np.divmod(np.arange(900), 30)
    heights, rates = rng.uniform(1, 2, (2, 30))
    y = heights[rows, None] * np.exp(-rates[columns, None] * t)
    shared = {"height": rows, "rate": columns}
    fit = lmjax.fit(lambda t, height, rate: height * np.exp(-rate * t), t, y, [1, 1], shared=shared)
    assert lmjax.last_backend().name == "kernel"
    assert_allclose([fit.params["height"], fit.params["rate"]], [heights[rows], rates[columns]])


@pytest.mark.slow
def test_shared_parameters_that_are_redundant_succeed_with_infinite_errors():
    t = np.linspace(0, 3, 10)
    y = np.random.default_rng(0).normal(np.exp(-np.linspace(1, 2, 40)[:, None] * t), 0.01)
    shared = {"a": np.arange(40) % 20, "b": None}
    fit = lmjax.fit(lambda t, a, b, k: a * b * np.exp(-k * t), t, y, [1, 2, 1], shared=shared)
    plain = lmjax.fit(lambda t, a, k: a * np.exp(-k * t), t, y, [1, 1], shared={"a": shared["a"]})
    assert fit.success.all() and fit.undetermined[:2] == ("a", "b") and (fit.rank == 60).all()
    assert_allclose(fit.params["k"], plain.params["k"], rtol=1e-6)


def peak(x, height, centre, width, floor):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def melting(x, floor, height, centre, width):
    return floor + height / (1 + np.exp((centre - x) / width))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("model", [peak, melting])
def test_blank_curves_whose_heights_run_away_leave_the_others_their_errors(model, dtype):
    x, start = np.linspace(1600, 1700, 60), {"height": 1, "centre": 1650, "width": 5, "floor": 0}
    heights = np.where(np.arange(8) < 2, 0, 1.5)[:, None]
    scores = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        means = model(x, height=heights, centre=rng.uniform(1640, 1660, (8, 1)), width=6, floor=0.1)
        y = rng.normal(means, 0.05).astype(dtype)
        fit = lmjax.fit(model, x.astype(dtype), y, start, shared="width")
        assert fit.success[2:].all()
        scores.append((fit.params["width"][-1] - 6) / fit.stderr["width"][-1])
    assert abs(np.mean(scores)) < 0.5 and 0.7 < np.std(scores) < 1.4


@pytest.mark.slow
def test_statistics_go_on_beside_a_curve_that_has_failed():
    y, call = plate(), {"p0": START}
    own, linked = (
        lmjax.Analysis(response, DOSES, y, **call, shared=SHARED + more) for more in ([], ["slope"])
    )
    costs = [float(analysis.fit.cost.sum()) for analysis in (linked, own)]
    extra = own.fit.rank[0] - linked.fit.rank[0]
    right = (costs[0] / costs[1] - 1) * own.fit.dof[0] / extra
    assert_allclose(lmjax.stats.f_test(linked, own).statistic, right, rtol=1e-6)
    assert np.isfinite(own.log_likelihood)
    assert len(np.unique(own.bootstrap(samples=40).stderr["top"])) == 1
