"""2,000 spectra of six Voigt peaks beside a loop of lmfit, and a cube beside xarray's curvefit."""

import time

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import xarray as xr
from scipy.special import voigt_profile

import lmjax
from benchmarks.harness import measure
from lmjax import models

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)


def spectra(count: int = 2000, sample: int = 30) -> None:
    x, centres = np.linspace(0, 14, 400), 2.0 * np.arange(1, 7)
    shapes = voigt_profile(x - rng.normal(centres, 0.05, (count, 6))[..., None], 0.2, 0.1)
    y = rng.normal(np.sum(rng.uniform(1, 3, (count, 6, 1)) * shapes, 1) + 1 + 0.1 * x, 0.03)
    start = {"c0": 0, "c1": 0, "p0_sigma": 0.3, "p0_gamma": 0.2}
    start |= {f"p{k}_amplitude": 1 for k in range(6)} | {
        f"p{k}_center": c for k, c in enumerate(centres)
    }
    tied = {f"p{k}_{w}": f"p0_{w}" for k in range(1, 6) for w in ("sigma", "gamma")}

    model = sum(models.voigt.named(f"p{k}_") for k in range(6)) + models.polynomial(1)
    ties = {name: lambda p, other=other: p[other] for name, other in tied.items()}
    ours = measure(lambda: lmjax.fit(model, x, y, start, fixed=ties))

    peer = sum(
        (lmfit.models.VoigtModel(prefix=f"p{k}_") for k in range(6)),
        lmfit.models.PolynomialModel(1),
    )
    params = peer.make_params()
    for name, value in start.items():
        params[name].set(value, vary=True, min=0 if name[3:] in ("sigma", "gamma") else -np.inf)
    for name, other in tied.items():
        params[name].set(expr=other)
    begun = time.perf_counter()
    fits = [peer.fit(row, params, x=x).params for row in y[:sample]]
    seconds = (time.perf_counter() - begun) / sample * count
    gaps = [
        max(
            abs(getattr(fit[n], field) / found[n][k] - 1)
            for k, fit in enumerate(fits)
            for n in found
        )
        for field, found in (("value", ours.result.params), ("stderr", ours.result.stderr))
    ]
    print(
        f"spectra: lmjax {ours.warm:.3f} s (first call {ours.first:.1f} s), lmfit {seconds:.0f} s "
        f"(from {sample}): {seconds / ours.warm:.0f}x; values within {gaps[0]:.0e}, and "
        f"errors within {gaps[1]:.0e}"
    )


def cube(side: int = 150) -> None:
    t = np.linspace(0, 4, 40)
    y = rng.normal(2 * np.exp(-rng.uniform(0.3, 1.5, (side, 1, side)) * t[:, None]), 0.05)
    data = xr.DataArray(y, {"lat": np.arange(side), "time": t, "lon": np.arange(side)})

    def decay(t: object, height: object, rate: object) -> object:
        return height * jnp.exp(-rate * t)

    ours = measure(lambda: lmjax.fit(decay, data.time, data, [1, 1]).to_xarray())
    peer = measure(
        lambda: data.curvefit("time", lambda t, height, rate: height * np.exp(-rate * t)), 1
    )
    gap = abs(ours.result.rate / peer.result.curvefit_coefficients.sel(param="rate") - 1).max()
    print(
        f"cube: lmjax {ours.warm * 1e3:.1f} ms (first call {ours.first:.1f} s), curvefit "
        f"{peer.warm:.1f} s: {peer.warm / ours.warm:.0f}x; values within {float(gap):.0e}"
    )


spectra()
cube()
