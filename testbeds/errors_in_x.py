"""Curved models with errors in both x and y, and ODRPACK's answers for them."""

import numpy as np

# name: the model, the range of x, and the true parameters
MODELS = {
    "decay": (lambda x, a, k, c: a * np.exp(-k * x) + c, (0, 4), [3, 0.9, 0.4]),
    "saturation": (lambda x, top, half: top * x / (half + x), (0.5, 8), [4, 1.5]),
    "power": (lambda x, a, n: a * x**n, (1, 3), [0.7, 2.4]),
    "logistic": (lambda x, a, m, w: a / (1 + np.exp((m - x) / w)), (0, 6), [5, 3, 0.6]),
    "peak": (lambda x, a, m, w: a * np.exp(-(((x - m) / w) ** 2)), (-2, 3), [2, 0.4, 1.3]),
}
NOISE = {"sigma": 0.05, "x_sigma": 0.04}


def draw(name, points=30, batch=()):
    model, ends, truth = MODELS[name]
    rng, x = np.random.default_rng(0), np.linspace(*ends, points)
    y = rng.normal(model(x, *truth), NOISE["sigma"], (*batch, points))
    return model, rng.normal(x, NOISE["x_sigma"], y.shape), y, truth


def by_odrpack(model, x, y, start, sigma, x_sigma, **options):
    import odrpack

    found = odrpack.odr_fit(
        lambda x, beta: model(x, *beta),
        x,
        y,
        np.array(start, float),
        weight_x=x_sigma**-2.0,
        weight_y=sigma**-2.0,
        **options,
    )
    return found.beta, found.sd_beta


TIGHT = {"sstol": 1e-15, "partol": 1e-15, "maxit": 500, "diff_scheme": "central"}
