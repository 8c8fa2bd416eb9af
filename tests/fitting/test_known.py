"""Errors in x, priors and constraints in `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from lmjax import Constraint, Status
from testbeds import errors_in_x

T = np.linspace(0, 3, 20)
NOISE = 0.05 * np.random.default_rng(0).normal(size=(20_000, 20))


def line(t, a, b):
    return a + b * t


def shares(t, u, v, k):
    return u * jnp.exp(-k * t) + v * jnp.exp(-6 * t)


def values(by_name):
    return np.array(list(by_name.values()))


def check_slopes(function, here):
    function, way = jax.jit(function), np.random.default_rng(1).normal(size=here.shape)
    slope = (function(here + 1e-4 * way) - function(here - 1e-4 * way)) / 2e-4
    assert_allclose(jax.jacrev(function)(here) @ way, slope, 2e-4, 1e-6)


@pytest.mark.parametrize(
    "name",
    [n if n == "decay" else pytest.param(n, marks=pytest.mark.slow) for n in errors_in_x.MODELS],
)
def test_errors_in_x_match_odrpack(name):
    problem = errors_in_x.draw(name)
    fit = lmjax.fit(*problem, **errors_in_x.NOISE)
    best, errors = errors_in_x.by_odrpack(*problem, **errors_in_x.NOISE, **errors_in_x.TIGHT)
    assert lmjax.last_backend().name == "kernel" and fit.dof == 30 - len(best)
    assert_allclose(values(fit.params), best, 1e-6)
    assert_allclose(values(fit.stderr), errors, 1e-4)


@pytest.mark.slow
def test_several_columns_of_x_in_any_layout_with_a_mask():
    def surface(x, a, k):
        return a * np.exp(-k * x[0] * x[1]) + np.sqrt(x[2])

    rng = np.random.default_rng(0)
    x = np.array([T, rng.uniform(1, 2, 20), np.arange(20) % 3])
    y, spread = surface(x, 3, 0.5) + NOISE[0], np.array([0.03, 0.06, 0])[:, None]

    def both(x, a, k):
        return surface([*x, whole[2, 1:]], a, k)

    whole, weights = x, np.broadcast_to(spread[:2], (2, 19))
    best, errors = errors_in_x.by_odrpack(
        both, x[:2, 1:], y[1:], [3, 0.5], 0.05, weights, **errors_in_x.TIGHT
    )
    y[0] = np.nan
    for model, own, x_sigma in [
        (surface, x, spread),
        (lambda x, a, k: surface(x.T, a, k), x.T, spread[:, 0]),
        (surface, (x[0], x[1], x[2].astype(int)), (0.03, 0.06, 0)),
    ]:
        fit = lmjax.fit(model, own, y, [2, 1], sigma=0.05, x_sigma=x_sigma, nan_policy="omit")
        assert_allclose(values(fit.params), best, 1e-6)
        assert_allclose(values(fit.stderr), errors, 1e-4)


@pytest.mark.slow
def test_derivatives_with_errors_in_x():
    model, x, y, start = errors_in_x.draw("peak", 12)

    def solved(v):
        fit = lmjax.fit(model, v[:12], v[12:24], start, sigma=v[24], x_sigma=v[25])
        return jnp.array([*fit.params.values(), fit.cost, fit.stderr["m"]])

    check_slopes(solved, np.array([*x, *y, 0.1, 0.2]))


@pytest.mark.parametrize("is_known", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_priors_match_the_closed_form_for_each_fit(is_known):
    y, means = 1 + 2 * T + NOISE[:3], np.array([1.9, 2.0, 2.1])
    options = {"sigma": 0.05, "absolute_sigma": is_known, "priors": {"b": (means, 0.02)}}
    fit, design = lmjax.fit(line, T, y, [0, 500], **options), np.array([T**0, T]).T
    assert fit.success.all() and (fit.dof == 18).all()
    for k, best in enumerate(values(fit.params).T):
        noise = 0.05**2 if is_known else np.sum((design @ best - y[k]) ** 2) / 18
        covariance = np.linalg.inv(design.T @ design / noise + np.diag([0, 0.02**-2]))
        assert_allclose(
            best, covariance @ (design.T @ y[k] / noise + [0, means[k] / 0.02**2]), 1e-7
        )
        assert_allclose(fit.covariance[k], covariance, 1e-6)


@pytest.mark.slow
def test_profiles_and_the_bootstrap_include_priors():
    y = 1 + 2 * T + NOISE[0]
    options = {"sigma": np.std(NOISE[0]), "absolute_sigma": True, "priors": {"b": (2, 0.005)}}
    fit = lmjax.fit(line, T, y, [0, 1], **options)
    profile = lmjax.stats.profile_intervals(fit, line, T, y, **options)["b"]
    assert_allclose(profile.upper - profile.lower, 2 * 1.959964 * fit.stderr["b"], 1e-4)
    resampled = lmjax.stats.bootstrap(fit, line, T, y, samples=4000, **options)
    assert_allclose(values(resampled.stderr), values(fit.stderr), 0.05)


@pytest.mark.slow
def test_a_prior_on_a_rate_of_counts_and_derivatives_in_it():
    counts = np.array([3.0, 0, 5, 4])

    def solved(v):
        fit = lmjax.fit(
            lambda t, a: a + 0 * t, T[:4], counts, [1], loss="poisson", priors={"a": tuple(v)}
        )
        return fit.params["a"]

    assert_allclose(solved([2, 1]), (-2 + 52**0.5) / 2)  # 4 - 12 / a + (a - 2) = 0
    check_slopes(solved, np.array([2.0, 1]))


@pytest.mark.slow
def test_an_active_constraint_is_a_tie_and_a_slack_one_is_nothing():
    y = shares(T, 0.3, 0.8, 1) + NOISE[0] / 5
    rule = Constraint(lambda p: p["u"] + p["v"], None, np.array([1, 2]))
    fit = lmjax.fit(shares, T, np.stack([y, y]), constraints=[rule])
    tied = lmjax.fit(shares, T, y, [0.5, 0.5, 1], fixed={"v": lambda p: 1 - p["u"]})
    for k, other in enumerate([tied, lmjax.fit(shares, T, y, [0.5, 0.5, 1])]):
        assert fit.dof[k] == other.dof
        assert_allclose(values(fit.params)[:, k], values(other.params), 1e-6)
        assert_allclose(fit.covariance[k], other.covariance, 1e-5)
        assert_allclose(fit.cost[k], other.cost, 1e-8)


@pytest.mark.slow
def test_a_constraint_can_settle_what_the_data_cannot():
    rule, y = Constraint(lambda p: p["a"] - p["b"], 0, 0), 4 * T + NOISE[0]
    fit = lmjax.fit(lambda t, a, b: a * b * t, T, y, [1, 3], constraints=[rule])
    other = lmjax.fit(lambda t, a: a * a * t, T, y, [1])
    assert_allclose(
        [fit.params["b"], fit.stderr["b"]], [other.params["a"], other.stderr["a"]], 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["x_sigma", "priors", "constraints"])
def test_intervals_cover_in_float32(kind):
    rng, x = np.random.default_rng(2), np.broadcast_to(T, NOISE.shape)
    options = {
        "x_sigma": {"x_sigma": 0.01, "sigma": 0.01},
        "priors": {"priors": {"k": (rng.normal(1, 0.05, len(x)), 0.05)}},
        "constraints": {"constraints": [Constraint(lambda p: p["u"] + p["v"], 1, 1)]},
    }[kind]
    x = rng.normal(x, options.get("x_sigma", 0))
    y = np.asarray(shares(T, 0.4, 0.6, 1)) + NOISE / 5
    with jax.enable_x64(False):
        fit = lmjax.fit(shares, x, y, [0.5, 0.4, 1.5], x_per_fit=True, **options)
        ends = lmjax.stats.intervals(fit)["k"]
        share = np.mean((ends.lower < 1) & (ends.upper > 1))
    print(f"{kind}: {share:.2%}")
    assert 0.94 <= share <= 0.96 and fit.success.all()


@pytest.mark.slow
def test_a_prior_with_no_way_to_tell_the_noise_is_invalid():
    fit = lmjax.fit(line, T[:2], T[:2], [0, 0], priors={"a": (1, 1)})
    assert fit.status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x_sigma": -1}, "x_sigma must not be negative"),
        ({"x_sigma": np.ones(7)}, "x_sigma"),
        ({"x_sigma": 1, "loss": "poisson"}, "x_sigma cannot be combined with the Poisson"),
        ({"x_sigma": 1, "model": lambda t, a, b: a + b * (t - t.mean())}, "other points' x"),
        ({"priors": {"a": (1, -1)}}, r"width in priors\['a'\]"),
        ({"priors": {"c": (1, 1)}}, "priors"),
        ({"priors": {"a": 1}}, r"priors\['a'\] must be a pair"),
        ({"constraints": [Constraint(lambda p: p["c"], 0)]}, r"constraints\[0\] reads 'c'"),
    ],
)
def test_bad_input_names_the_argument(options, message):
    with pytest.raises(ValueError, match=message):
        lmjax.fit(**{"model": line, "x": T, "y": T, "p0": [1, 1]} | options)
