import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import voigt_profile

import lmjax
from lmjax import Vector, models, plot, stats
from tests.curves import T, decay, errors, gaussian, noisy_decays, values

X, RNG = np.linspace(0, 14, 280), np.random.default_rng(0)
CENTRES = 2.0 * np.arange(1, 7)


def peaks(x, height, centre, width):
    return gaussian(x[:, None], height, centre, width).sum(1)


def three_peaks(count):
    heights = np.random.default_rng(0).uniform(1, 2, (count, 3))
    y = jax.vmap(lambda h: peaks(X, h, CENTRES[:3], 0.4))(heights)
    return np.random.default_rng(1).normal(y, 0.02)


START = {"height": Vector(np.ones(3)), "centre": Vector(CENTRES[:3] + 0.1), "width": 0.5}


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-6), ("float64", 1e-14)])
def test_voigt_is_exact(dtype, tolerance):
    x = np.concatenate([np.linspace(-9, 9, 181), np.geomspace(9, 1e6, 40)]).astype(dtype)
    for gamma in (0, 1e-4, 0.3, 4, 1e3):
        right = voigt_profile(x.astype(float), 0.75, gamma)
        assert_allclose(models.voigt(x, 1, 0, 0.75, gamma), right, atol=tolerance * right.max())


@pytest.mark.slow
def test_six_voigt_peaks_with_tied_widths_equal_lmfits():
    y = RNG.normal(
        sum(k * voigt_profile(X - 2 * k, 0.2, 0.1) for k in range(1, 7)) + 1 + 0.1 * X, 0.03
    )
    model = sum(models.voigt.named(f"p{k}_") for k in range(6)) + models.polynomial(1)
    ties = {
        f"p{k}_{w}": lambda p, w=w: p[f"p0_{w}"] for k in range(1, 6) for w in ("sigma", "gamma")
    }
    fit = lmjax.fit(
        model, X, y, {f"p{k}_center": c + 0.1 for k, c in enumerate(CENTRES)}, fixed=ties
    )

    peer = sum(
        (lmfit.models.VoigtModel(prefix=f"p{k}_") for k in range(6)),
        lmfit.models.PolynomialModel(1),
    )
    params = peer.make_params(c0=0, c1=0)
    for k, centre in enumerate(CENTRES):
        params[f"p{k}_center"].set(centre + 0.1)
        for w in ("sigma", "gamma"):
            params[f"p{k}_{w}"].set(**({"expr": f"p0_{w}"} if k else {"value": 0.2, "vary": True}))
    right = peer.fit(y, params, x=X).params
    assert fit.success and lmjax.last_backend().name == "kernel" and len(fit.names) == 26
    assert_allclose(values(fit), [right[name].value for name in fit.names], rtol=1e-5)
    assert_allclose(errors(fit), [right[name].stderr for name in fit.names], rtol=1e-4)
    assert len(plot.fit(fit, model, X, y).get_legend().get_texts()) == 3 + 7


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (models.pseudo_voigt, [3, 6, 0.7, 0.3]),
        (models.power_law, [3, 1.7]),
        (models.hill, [-3, 2, 0.8, 5]),
        (models.polynomial(2) * (lambda x, rate: jnp.exp(-rate * x)), [1, 2, 3, 0.5]),
        (models.lorentzian.named("a_") + models.exponential, [2, 9, 0.3, 5, 0.4]),
    ],
    ids=repr,
)
def test_curves_find_their_own_starts(model, truth):
    given = {"rate": 1} if "c2" in model.names else None
    assert_allclose(values(lmjax.fit(model, X, model(X, *truth), given)), truth, rtol=1e-6)


def test_curves_are_pickled_and_their_names_must_differ():
    both = pickle.loads(pickle.dumps(models.voigt.named("a_") + models.polynomial(1)))
    assert both.names[-3:] == ("a_gamma", "c0", "c1")
    assert pickle.loads(pickle.dumps(models.gaussian)) is models.gaussian
    with pytest.raises(ValueError, match="named"):
        models.voigt + models.voigt


@pytest.mark.slow
def test_vectors_equal_separate_names_with_bounds_and_flags():
    def apart(x, *p):
        return peaks(x, jnp.stack(p[:3]), jnp.stack(p[3:6]), p[6])

    y = three_peaks(5)
    fit = lmjax.fit(
        peaks,
        X,
        y,
        START,
        bounds={"height": (0, [9, 9, 1.2])},
        fixed={"centre": [True, False, False]},
    )
    right = lmjax.fit(
        apart, X, y, [1, 1, 1, 2.1, 4.1, 6.1, 0.5], bounds={"p2": (0, 1.2)}, fixed="p3"
    )
    assert fit.params["height"].shape == (5, 3) and lmjax.last_backend().name == "kernel"
    assert_allclose(fit.to_dataframe().iloc[:, :14], right.to_dataframe().iloc[:, :14], rtol=1e-6)
    assert_allclose(fit.covariance, right.covariance, rtol=1e-5, atol=1e-13)
    assert "height[2]" in repr(fit) and fit.to_xarray().height.dims == ("dim_0", "height_index")
    with pytest.raises(ValueError, match="each element or for each fit"):
        lmjax.fit(peaks, X, y[:3], START, bounds={"height": (0, [9, 9, 1.2])})


@pytest.mark.slow
def test_stats_and_derivatives_with_vectors_and_ties():
    y, options = three_peaks(1)[0], {"fixed": {"centre": lambda p: CENTRES[:3] * p["width"] / 0.4}}
    fit = lmjax.fit(peaks, X, y, START, **options)
    assert_allclose(fit.stderr["centre"], CENTRES[:3] / 0.4 * fit.stderr["width"])
    linear, profile = stats.intervals(fit), stats.profile_intervals(fit, peaks, X, y, **options)
    assert_allclose(profile["height"].upper, linear["height"].upper, rtol=1e-4)
    drawn = stats.bootstrap(fit, peaks, X, y, **options)
    assert_allclose(drawn.stderr["centre"], fit.stderr["centre"], rtol=0.1)
    assert_allclose(stats.derived(fit, lambda centre, **_: centre).stderr, fit.stderr["centre"])
    assert stats.diagnose(fit, peaks, X, y, **options).names[2:] == ("height[2]", "width")

    def total(scale):
        found = lmjax.fit(peaks, scale * X, y, START, **options).params
        return found["centre"].sum()

    assert_allclose(jax.jit(jax.grad(total))(1.0), fit.params["centre"].sum(), rtol=1e-6)


def test_a_cycle_of_ties_is_named():
    ties = {"height": lambda p: p["width"], "width": lambda p: 2 * p["height"]}
    with pytest.raises(ValueError, match="height -> width -> height"):
        lmjax.fit(gaussian, X, X, {"centre": 1}, fixed=ties)


@pytest.mark.slow
def test_a_global_fit_of_many_parameters():
    centres, x = np.arange(9.0) * 1.5 + 1, X[::4]
    heights = RNG.uniform(1, 2, (4, 9))
    y = RNG.normal(jax.vmap(lambda h: peaks(x, h, centres, 0.4))(heights), 0.02)
    start = {"height": Vector(np.ones(9)), "centre": Vector(centres + 0.1), "width": 0.5}
    fit = lmjax.fit(peaks, x, y, start, shared=["centre", "width"])

    def residual(p):
        shapes = np.exp(-0.5 * ((x - p[:9, None]) / p[9]) ** 2)
        return (p[10:].reshape(4, 9) @ shapes - y).ravel()

    right = least_squares(residual, np.r_[centres, 0.4, heights.ravel()], "3-point", ftol=1e-14)
    spread = np.diag(np.linalg.inv(right.jac.T @ right.jac) * 2 * right.cost / (y.size - 46)) ** 0.5
    for found, expected in ((fit.params, right.x), (fit.stderr, spread)):
        flat = np.r_[found["centre"][0], found["width"][0], found["height"].ravel()]
        assert_allclose(flat, expected, rtol=1e-5)


@pytest.mark.slow
def test_complex_data_with_a_sigma_for_each_part():
    def turning(t, height, rate):
        return decay(t, height, rate) * jnp.exp(1j * t)

    def stacked(t, height, rate):
        return jnp.stack([turning(t, height, rate).real, turning(t, height, rate).imag])

    y, sigma = noisy_decays(1)[0] * np.exp(1j * T), 0.01 + 0.1j * (1 + T)
    fit = lmjax.fit(turning, T, y, [1, 1], sigma=sigma)
    right = lmjax.fit(stacked, T, [y.real, y.imag], [1, 1], sigma=[sigma.real, sigma.imag])
    assert_allclose([values(fit), errors(fit)], [values(right), errors(right)], rtol=1e-7)
    assert stats.bootstrap(fit, turning, T, y, sigma=sigma, samples=50).success_rate == 1
    assert len(plot.fit(fit, turning, T, y, sigma=sigma).get_legend().get_texts()) == 6


def test_a_randles_circuit(shared_data):
    hertz, real, imaginary = np.loadtxt(
        shared_data / "fields/impedance_exampleData.csv", delimiter=","
    ).T
    z, s = (real + 1j * imaginary)[imaginary < 0], 2j * np.pi * hertz[imaginary < 0]

    def randles(s, series, transfer, capacity, warburg):
        return series + 1 / (s * capacity + 1 / (transfer + warburg / s**0.5))

    def residual(p):
        return ((randles(s, *p) - z).view(float).reshape(-1, 2) / [1e-3, 2e-3]).ravel()

    start = [0.01, 0.01, 1, 0.001]
    fit = lmjax.fit(randles, s, z, start, sigma=1e-3 + 2e-3j)
    assert fit.success and fit.cost <= least_squares(residual, start, x_scale="jac").cost * (
        1 + 1e-9
    )


@pytest.mark.slow
def test_diffusion_tensors(shared_data):
    scan = np.load(shared_data / "fields/dipy_small_64D.npz")
    rows, columns = np.triu_indices(3)
    way = np.nan_to_num(scan["bvecs"])
    design = scan["bvals"][:, None] * way[:, rows] * way[:, columns] * (1 + (rows != columns))
    isotropic = 1e-3 * (rows == columns)
    fit = lmjax.fit(
        lambda b, s0, tensor: s0 * jnp.exp(-b @ tensor),
        design,
        scan["data"],
        {"s0": 100, "tensor": Vector(isotropic)},
    )
    assert fit.success.all() and lmjax.last_backend().name == "kernel"
    for y, cost in zip(scan["data"].reshape(-1, 65), np.ravel(fit.cost), strict=True):
        right = least_squares(
            lambda p, y=y: p[0] * np.exp(-design @ p[1:]) - y, [100, *isotropic], method="lm"
        )
        assert cost <= right.cost * (1 + 1e-9)
