"""Calibrating Heston's model to the DAX surface, beside QuantLib from the same start."""

from typing import Any

import jax
import numpy as np
import QuantLib as ql

from benchmarks.harness import measure, shared
from lmjax.models import heston

jax.config.update("jax_enable_x64", True)
surface, curve = (
    np.loadtxt(shared(f"data/heston/dax_2002-07-05_{name}.csv"), delimiter=",", skiprows=1)
    for name in ("surface", "zero_rates")
)
spot, strike, _, days, quoted = surface.T
contracts = spot, strike, days / 365, np.interp(days, *curve.T)
START = {"v0": 0.1, "kappa": 1.0, "theta": 0.1, "sigma": 0.5, "rho": -0.5}

today = ql.Settings.instance().evaluationDate = ql.Date(5, 7, 2002)
count = ql.Actual365Fixed()
rates = ql.YieldTermStructureHandle(
    ql.ZeroCurve([today + int(d) for d in curve[:, 0]], curve[:, 1].tolist(), count)
)
dividends = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, count))
model = ql.HestonModel(
    ql.HestonProcess(rates, dividends, ql.QuoteHandle(ql.SimpleQuote(spot[0])), *START.values())
)
engine, first, helpers = ql.AnalyticHestonEngine(model, 64), model.params(), []
for k, d, volatility in zip(strike, days, quoted, strict=True):
    helper = ql.HestonModelHelper(
        ql.Period(int(d), ql.Days),
        ql.NullCalendar(),
        spot[0],
        k,
        ql.QuoteHandle(ql.SimpleQuote(volatility)),
        rates,
        dividends,
        ql.BlackCalibrationHelper.ImpliedVolError,
    )
    helper.setPricingEngine(engine)
    helpers.append(helper)


def by_quantlib() -> float:
    model.setParams(first)
    model.calibrate(
        helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    )
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)


def by_lmjax(quoted: np.ndarray, start: Any) -> Any:
    return measure(lambda: heston.calibrate(quoted, *contracts, start=start), 21)


cold, peer = by_lmjax(quoted, START), measure(by_quantlib, 5)
warm = by_lmjax(quoted + 0.005, cold.result.params)
print(
    f"lmjax    {2e4 * cold.result.cost:.3f} in {cold.result.steps} steps, {cold.warm * 1e3:.1f} ms "
    f"(first call {cold.first:.1f} s)\n"
    f"  a warm start takes {warm.result.steps} steps, {warm.warm * 1e3:.1f} ms\n"
    f"QuantLib {peer.result:.3f}, {peer.warm * 1e3:.1f} ms: {peer.warm / cold.warm:.1f}x as long"
)
ours = heston.price(
    cold.result.params, *contracts, call=strike >= spot * np.exp(contracts[3] * contracts[2])
)
model.setParams(
    ql.Array([float(cold.result.params[n]) for n in ("theta", "kappa", "sigma", "rho", "v0")])
)
exact = ql.AnalyticHestonEngine(model, 1e-12, 10**6)
for helper in helpers:
    helper.setPricingEngine(exact)
gap = np.abs(ours - np.array([helper.modelValue() for helper in helpers])).max() / spot[0]
print(f"prices differ from QuantLib's adaptive integral by at most {gap:.1e} of spot")
