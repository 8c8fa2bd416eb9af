"""Mixed effects, against closed forms, quadrature, simulation and R 4.5.3's nlme 3.1.170."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import lmjax
from lmjax.strategies import mixed_effects

T = np.linspace(0.2, 4, 8)
LOGNORMAL = {"height": "lognormal", "rate": "lognormal"}


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def level(t, mean):
    return mean + 0 * t


def decays(count, seed=0, height=20):
    rng = np.random.default_rng(seed)
    return decay(T, *np.exp(rng.normal(np.log([height, 0.6]), [0.3, 0.2], (count, 2))).T[..., None])


def noisy(count, seed=0):
    return np.random.default_rng(seed + 1).normal(decays(count, seed), 0.4)


def assert_finds_the_truth(found, height=20):
    assert found.success and not found.failed
    for name, value, spread in (("height", height, 0.3), ("rate", 0.6, 0.2)):
        assert abs(found.params[name] - value) < 3.5 * found.stderr[name]
        assert abs(found.spread[name] - spread) < 3.5 * found.spread_stderr[name] < spread


def test_the_one_way_layout_has_its_closed_form(capsys):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(5, 0.8, (30, 1)), 1.5, (30, 8))
    progress = lmjax.Batching(progress=True)
    found = mixed_effects(level, T, y, [1], random=["mean"], batching=progress)
    within, between = y.var(1, ddof=1).mean(), y.mean(1).var()
    share = 1 - within / 8 / between
    assert found.success and "step" in capsys.readouterr().err
    assert_allclose(found.params["mean"], y.mean(), 1e-4)
    assert_allclose(found.stderr["mean"], (between / 30) ** 0.5, 1e-3)
    assert_allclose([found.spread["mean"], found.noise], np.sqrt([share * between, within]), 1e-3)
    of_variance = np.sqrt(2 * between**2 / 30 + 2 * (within / 8) ** 2 / 210)
    assert_allclose(found.spread_stderr["mean"], of_variance / 2 / found.spread["mean"], 5e-3)
    assert_allclose(found.curves.params["mean"], y.mean() + share * (y.mean(1) - y.mean()), 1e-4)
    assert_allclose(found.curves.stderr["mean"], (share * within / 8) ** 0.5, 1e-3)
    covariance = within * np.eye(8) + share * between
    wanted = stats.multivariate_normal.logpdf(y - y.mean(), cov=covariance).sum()
    assert_allclose(found.log_likelihood, wanted, atol=1e-5)
    doubled = lmjax.stats.derived(found, lambda mean: 2 * mean)
    assert_allclose(doubled.stderr, 2 * found.stderr["mean"])
    upper = lmjax.stats.intervals(found)["mean"].upper
    assert_allclose(upper, y.mean() + 1.96 * found.stderr["mean"], 1e-4)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found) and "normal" in repr(found)


def test_a_spread_of_zero_is_a_success_and_too_few_steps_are_not():
    y = np.random.default_rng(0).normal(5, 1, (30, 8))
    y -= 0.5 * (y.mean(1, keepdims=True) - 5)
    found = mixed_effects(level, T, y, [1], random=["mean"])
    assert found.success and found.spread["mean"] == 0
    assert_allclose([found.noise, found.stderr["mean"]], y.std() / np.sqrt([1, 240]), 1e-3)
    hurried = mixed_effects(level, T, y, [1], random="mean", stopping=lmjax.Stopping(max_steps=4))
    assert hurried.status == lmjax.Status.MAX_STEPS and np.isnan(hurried.stderr["mean"])


def test_a_curve_that_fails_is_named_and_an_empty_one_is_skipped():
    y = np.random.default_rng(0).normal(np.arange(30.0)[:, None], 1, (30, 8))
    rest = mixed_effects(level, T, np.delete(y, [3, 7], 0), [1], random=["mean"])
    y[3, 2] = np.nan
    mask = np.broadcast_to(np.arange(30)[:, None] != 7, y.shape)
    with pytest.warns(UserWarning, match=r"failed \(1\): 3.*left out"):
        found = mixed_effects(level, T, y, [1], random=["mean"], mask=mask)
    assert found.failed == ("3",) and found.curves.status[7] == lmjax.Status.SKIPPED
    assert found.success and found.curves.dof[7] == found.curves.steps[7] == 0
    assert_allclose(found.log_likelihood, rest.log_likelihood, atol=1e-5)


@pytest.mark.slow
def test_correlated_lines_of_any_length_have_the_exact_likelihood():
    rng = np.random.default_rng(0)
    xs = [np.sort(rng.uniform(0, 4, 1 + k % 5)) for k in range(80)]
    lines = rng.multivariate_normal([3, -1], [[1, 0.25], [0.25, 0.2]], 80)
    ys = [rng.normal(a + b * x + 0.2 * x**2, 0.3) for x, (a, b) in zip(xs, lines, strict=True)]

    def cost(p):
        root, total = np.array([[p[3], 0], [p[4], p[5]]]), 0
        for x, y in zip(xs, ys, strict=True):
            effect = np.c_[x, x**0] @ root
            covariance = effect @ effect.T + p[6] ** 2 * np.eye(len(x))
            total -= stats.multivariate_normal.logpdf(y, np.polyval(p[2::-1], x), covariance)
        return total

    best = optimize.minimize(cost, [3, -1, 0.2, 0.4, 0.5, 0.8, 0.3], method="BFGS")
    found = mixed_effects(
        lambda x, a, b, c: a + b * x + c * x**2, xs, ys, random=["b", "a"], correlated=True
    )
    assert_allclose(found.log_likelihood, -best.fun, atol=1e-5)
    assert_allclose(list(found.params.values()), best.x[:3], 1e-3)
    assert_allclose(list(found.spread.values()), [best.x[3], np.hypot(*best.x[4:6])], 1e-3)
    assert_allclose(found.correlation[0, 1], best.x[4] / np.hypot(*best.x[4:6]), 2e-3)
    assert found.curves.success.all()


def line(t, a, b):
    return a + b * t


@pytest.mark.slow
def test_a_far_origin_and_bounds_leave_the_errors_of_lines_alone():
    rng = np.random.default_rng(1)
    y = rng.normal(line(T, rng.normal(5, 1, (40, 1)), rng.normal(2, 0.3, (40, 1))), 0.5)
    near, far = (
        mixed_effects(line, T + origin, y, random=["a", "b"], correlated=True)
        for origin in (0, 200)
    )
    assert_allclose(far.log_likelihood, near.log_likelihood, atol=1e-4)
    assert_allclose(far.stderr["b"], near.stderr["b"], 1e-2)
    for bounds, error in ((0, 1.9), 1), ((1.9, 1.9), 0):
        held = mixed_effects(line, T, y, [5, 1.9], random=["a"], bounds={"b": bounds})
        assert held.success and held.params["b"] == pytest.approx(1.9)
        assert_allclose(held.stderr["b"], error * held.noise / T.std() / y.size**0.5, 0.05)


@pytest.mark.slow
def test_one_point_each_cannot_tell_a_spread_from_the_noise():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, (600, 1))
    y = rng.normal(line(x, 5, 2), 1.1)
    found = mixed_effects(line, x, y, [1, 1], x_per_fit=True, random=["a"])
    assert found.success and np.isinf(found.spread_stderr["a"])
    assert_allclose(found.stderr["b"], 1.1 / x.std() / 600**0.5, 0.1)


@pytest.mark.slow
def test_scores_that_are_small_because_sigma_is_overstated_are_no_ridge():
    def raised(t, height, rate, floor):
        return decay(t / 2, height, rate) + floor

    rng = np.random.default_rng(0)
    y = rng.normal(raised(T, rng.normal(10, 2, (100, 1)), 0.5, 3), 0.05)
    found = mixed_effects(raised, T, y, [9, 1, 3], random="height", sigma=1, absolute_sigma=True)
    assert found.success and abs(found.params["rate"] - 0.5) < found.stderr["rate"] < 0.1


@pytest.mark.slow
def test_a_plateau_a_ridge_and_curves_out_of_the_domain_are_no_success():
    def by_weight(t, weight, height, rate, slope):
        return decay(t, height, rate) * np.sqrt(1 + slope * weight)

    y, random = noisy(30), {"height": "lognormal"}
    plateau = mixed_effects(decay, T - T[0], y, [10, 100], random=random)
    ridge = mixed_effects(lambda t, a, b, c: line(t, a + c, b), T, y, [1, 1, 1], random=["a"])
    assert plateau.status == ridge.status == lmjax.Status.FLAT_JACOBIAN
    weight = np.append(np.linspace(0, 1, 29), -50)
    start = {"height": 20, "rate": 0.6, "slope": 1}
    y *= np.sqrt(1 + np.abs(weight))[:, None]
    with pytest.warns(UserWarning, match="defined for every curve"):
        found = mixed_effects(by_weight, T, y, start, random=random, fixed={"weight": weight})
    assert not found.success


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fits failed")
@pytest.mark.parametrize("seed", [1, 6])
def test_a_random_lag_has_kinks_and_yet_converges(seed):
    def lagged(t, volume, ke, ka, lag):
        return oral(np.maximum(t - lag, 0), 100, ke, ka, ke * volume)

    rng, t = np.random.default_rng(seed), np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])
    truth, spreads = np.array([10, 0.1, 1.5, 0.6]), np.array([0.2, 0.2, 0, 0.3])
    y = rng.normal(lagged(t, *(truth * rng.lognormal(0, spreads, (60, 4))).T[..., None]), 0.3)
    random = dict.fromkeys(["volume", "ke", "lag"], "lognormal")
    found = mixed_effects(lagged, t, y, list(truth), random=random)
    assert_allclose((list(found.params.values()) - truth) / list(found.stderr.values()), 0, atol=3)
    assert_allclose(found.stderr["lag"], 0.6 * 0.3 / 60**0.5, 0.3)


def oral(t, dose, ke, ka, clearance):
    return dose * ke * ka / clearance * (np.exp(-ke * t) - np.exp(-ka * t)) / (ka - ke)


def two_decays(t, a, k, b, m):
    return decay(t, a, k) + decay(t, b, m)


# The call; and nlme's values, errors, spreads, noise and log likelihood.
CLASSICS = {
    "Theoph": (
        (oral, "Time", "conc", [4, 0.1, 1, 0.05]),
        {"by": "Subject", "fixed": {"dose": "Dose"}},
        dict.fromkeys(["ka", "clearance"], "lognormal"),
        ([0.08589, 1.5931, 0.03967], [0.00451, 0.3164, 0.00238], [0.6436, 0.1669], 0.7093, -177.02),
    ),
    "Indometh": (
        (two_decays, "time", "conc", [3, 2, 0.5, 0.3]),
        {"by": "Subject"},
        ["a", "b"],
        ([2.781, 2.556, 0.664, 0.361], [0.262, 0.265, 0.143, 0.059], [0.54, 0.187], 0.083, 55.746),
    ),
    "Orange": (
        (lambda t, top, mid, scale: top / (1 + np.exp((mid - t) / scale)), "age", "circumference"),
        {"by": "Tree"},
        ["top"],
        ([191.05, 722.56, 344.17], [16.154, 35.153, 27.148], [31.483], 7.8463, -131.5845),
    ),
    "Loblolly": (
        (lambda t, top, first, k: top + (first - top) * np.exp(-k * t), "age", "height"),
        {"by": "Seed"},
        ["top"],
        ([101.45, -8.6273, 0.03941], [2.4617, 0.31795, 0.00135], [3.6506], 0.71886, -114.7428),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSICS)
def test_a_classic_study_agrees_with_nlme(name, shared_data):
    """nlme leaves the determinant's slope out of its steps in the typical values.

    That matters on Indometh. The model there is linear in its random parameters, so Laplace's
    formula is exact, and the higher likelihood is the better.
    """
    arguments, keywords, random, (values, errors, spreads, noise, likelihood) = CLASSICS[name]
    table = pd.read_csv(shared_data / f"classic/{name}.csv")
    with jax.enable_x64(False):
        found = mixed_effects(*arguments, data=table, random=random, **keywords)
    leeway = 3.5 if name == "Indometh" else 1
    assert found.success and -0.01 < found.log_likelihood - likelihood < 0.15 * leeway
    shifts = np.subtract(list(found.params.values()), values) / errors
    assert_allclose(shifts, 0, atol=0.3 * leeway)
    assert_allclose(list(found.stderr.values()), errors, 0.12 * leeway)
    assert_allclose([*found.spread.values(), found.noise], [*spreads, noise], 0.05 * leeway)
    if name == "Indometh":
        t, y = table.time[:11].to_numpy(), table.conc.to_numpy().reshape(6, 11)
        basis = np.exp(-np.outer(t, [found.params["k"], found.params["m"]]))
        covariance = basis * np.square(list(found.spread.values())) @ basis.T
        covariance += found.noise**2 * np.eye(11)
        exact = stats.multivariate_normal.logpdf(y, two_decays(t, **found.params), covariance)
        assert_allclose(found.log_likelihood, exact.sum(), atol=1e-4)


@pytest.mark.slow
def test_counts_have_the_likelihood_that_quadrature_gives():
    rng = np.random.default_rng(0)
    y = rng.poisson(decay(T, rng.lognormal(3, 0.5, (100, 1)), 0.6))
    found = mixed_effects(decay, T, y, [10, 1], random={"height": "lognormal"}, loss="poisson")
    u = np.linspace(-6, 6, 2001)
    heights = found.params["height"] * np.exp(found.spread["height"] * u)
    logs = stats.poisson.logpmf(y[:, None], decay(T, heights[:, None], found.params["rate"]))
    wanted = special.logsumexp(logs.sum(-1) + stats.norm.logpdf(u), axis=1, b=u[1] - u[0]).sum()
    assert found.noise is None
    assert_allclose(found.log_likelihood, wanted, atol=0.15)


def student(y, mean, width):
    return stats.t.logpdf(y, 4, mean, width)


NOISES = {
    "known": (lambda rng, m: rng.normal(m, 0.4), {"sigma": 0.4, "absolute_sigma": True}),
    "weights": (lambda rng, m: rng.normal(m, 0.2 * T), {"sigma": np.tile(T, (150, 1))}),
    "covariance": (
        lambda rng, m: m + 0.2 * rng.normal(size=m.shape).cumsum(1),
        {"data_covariance": 1.0 + np.minimum.outer(*[np.arange(8)] * 2)},
    ),
    "function": (
        lambda rng, m: rng.normal(m, 0.05 * m),
        {
            "sigma": lambda mean, floor, share: np.hypot(floor, share * mean),
            "bounds": {"floor": (0, None), "share": (0, None)},
        },
    ),
    "rician": (
        lambda rng, m: np.hypot(rng.normal(m, 1), rng.normal(0 * m, 1)),
        {"loss": "rician", "sigma": lambda mean, noise: noise},
    ),
    "student": (
        lambda rng, m: m + 0.3 * rng.standard_t(4, m.shape),
        {"loss": lmjax.Likelihood(student)},
    ),
    "xla": (lambda rng, m: rng.normal(m, 0.4), {"method": lmjax.Method(backend="xla")}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISES)
def test_each_noise_in_float32_with_no_start(name):
    draw, keywords = NOISES[name]
    y = draw(np.random.default_rng(1), decays(150))
    with jax.enable_x64(False):
        found = mixed_effects(decay, T, y, random=LOGNORMAL, **keywords)
    assert_finds_the_truth(found)
    assert found.curves.cost.dtype == np.float32


def by_points(t, height, rate):
    return np.array([height * math.exp(-rate * own) for own in t])


def by_a_loop(t, height, rate):
    def square(carry):
        return carry[0] + 1, carry[1] ** 2

    first = 0, jnp.exp(-rate * t / 4)
    return height * jax.lax.while_loop(lambda carry: carry[0] < 2, square, first)[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lmjax.PerformanceWarning")
@pytest.mark.parametrize("model", [by_points, by_a_loop])
def test_the_spelling_of_the_model_does_not_matter(model):
    with jax.enable_x64(False):
        plain, found = (
            mixed_effects(own, T, noisy(20), [10, 1], random=LOGNORMAL) for own in (decay, model)
        )
    assert found.success
    assert_allclose(found.log_likelihood, plain.log_likelihood, atol=0.01)
    assert_allclose(list(found.stderr.values()), list(plain.stderr.values()), 0.05)


@pytest.mark.slow
def test_an_image_with_a_mask_a_vector_and_a_tie():
    def model(t, both, life):
        return decay(t, *both)

    y = noisy(400).reshape(20, 20, -1)
    inside = np.add.outer(*[np.arange(20)] * 2) < 30
    start, tie = {"both": lmjax.Vector([10, 1])}, {"life": lambda p: 1 / p["both"][1]}
    found = mixed_effects(model, T, y, start, random={"both": "lognormal"}, mask=inside, fixed=tie)
    plain = mixed_effects(decay, T, y[inside], [10, 1], random=LOGNORMAL)
    assert_allclose(found.spread["both"], list(plain.spread.values()), 1e-3)
    assert_allclose(found.stderr["life"], plain.stderr["rate"] / plain.params["rate"] ** 2, 1e-2)
    assert_allclose(found.curves.params["life"][inside], 1 / plain.curves.params["rate"], 1e-3)
    assert "both[1]" in repr(found) and not found.failed


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, [3, 1000, 0.7]])
def test_peaks_that_lie_far_apart_find_their_own_minima(start):
    def peak(x, height, centre, width):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    rng, x = np.random.default_rng(0), np.linspace(980, 1020, 120)
    centres = rng.normal(1000, 5, 60)
    y = rng.normal(peak(x, 3, centres[:, None], 0.7), 0.2)
    found = mixed_effects(peak, x, y, start, random=["centre"])
    assert found.success
    assert_allclose([found.spread["centre"], found.noise], [centres.std(), 0.2], 0.03)


@pytest.mark.slow
def test_models_are_compared_with_each_other_and_with_a_pooled_fit():
    y = noisy(40)
    both = mixed_effects(decay, T, y, [10, 1], random=LOGNORMAL)
    one = mixed_effects(decay, T, y, [10, 1], random={"height": "lognormal"})
    pooled = lmjax.fit(decay, np.tile(T, 40), y.ravel(), [10, 1])
    ranked = lmjax.stats.compare({"pooled": pooled, "one": one, "both": both}, "aic")
    assert ranked.best == "both"
    assert_allclose(ranked.values["both"], 10 - 2 * both.log_likelihood)
    assert_allclose(ranked.values["pooled"], 6 + 320 * (1 + np.log(4 * np.pi * pooled.cost / 320)))
    assert_allclose(
        lmjax.stats.f_test(one, both).statistic, 2 * (both.log_likelihood - one.log_likelihood)
    )
    with pytest.raises(ValueError, match="differ in their points"):
        lmjax.stats.compare(
            {"a": both, "b": mixed_effects(decay, T, y + 1, [10, 1], random=LOGNORMAL)}
        )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"random": ["rat"]}, "Did you mean 'rate'"),
        ({"random": {"rate": "log"}}, "not one of"),
        ({"random": []}, "random is empty"),
        ({"fixed": ["rate"]}, "cannot be fixed"),
        ({"p0": [1, -1]}, "start must be positive"),
        ({"y": T}, "one curve"),
        ({"shared": "height"}, "with shared"),
        ({"priors": {"height": (1, 1)}}, "with priors"),
        ({"bounds": {"rate": (0.1, 2)}}, "bounds on a random parameter"),
        ({"constraints": [lmjax.Constraint(lambda p: p["rate"], 0, 1)]}, "with constraints"),
        ({"loss": "huber"}, "a robust loss"),
        ({"x_sigma": 0.1}, "with x_sigma"),
        ({"fixed": {"height": np.arange(4) > 1}}, "only in part"),
        ({"history": True}, "with history"),
        ({"method": lmjax.Method(chunk_rows=4)}, "with chunk_rows"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(keywords, message):
    call = {"y": noisy(4), "p0": [10, 1], "random": {"rate": "lognormal"}} | keywords
    with pytest.raises(ValueError, match=message):
        mixed_effects(decay, T, **call)


def test_jit_is_refused_by_name():
    with pytest.raises(ValueError, match="jit, vmap or grad"):
        jax.jit(lambda y: mixed_effects(decay, T, y, [10, 1], random=["rate"]).noise)(noisy(4))
