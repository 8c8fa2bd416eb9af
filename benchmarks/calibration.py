"""Calibrating Heston's model to the DAX surface, beside QuantLib from the same start."""

from typing import NamedTuple

import numpy as np

from benchmarks.harness import Timing, measure, shared, use_float64
from benchmarks.printing import Row, Table, duration
from lmjax.models import heston

START = {"v0": 0.1, "kappa": 1.0, "theta": 0.1, "sigma": 0.5, "rho": -0.5}


class Contracts(NamedTuple):
    """In the order in which the functions of `heston` take them."""

    spot: np.ndarray | float
    strike: np.ndarray
    expiry: np.ndarray
    rate: np.ndarray | float


def simulated_surface() -> tuple[np.ndarray, Contracts]:
    """Return noisy implied volatilities at 13 strikes and 8 expiries, with their contracts."""
    strikes = np.linspace(75, 125, 13)[:, None]
    contracts = Contracts(100.0, strikes, np.geomspace(0.08, 2, 8)[None, :], 0.03)
    truth = {"v0": 0.15, "kappa": 4.0, "theta": 0.07, "sigma": 1.2, "rho": -0.55}
    exact = heston.implied_volatility(truth, *contracts)
    return np.random.default_rng(0).normal(exact, 0.004), contracts


def _read_dax(name: str) -> np.ndarray:
    """Return the columns of one of the two files."""
    path = shared(f"data/heston/dax_2002-07-05_{name}.csv")
    return np.loadtxt(path, delimiter=",", skiprows=1).T


class _QuantLibCalibration:
    """The DAX surface as QuantLib's model, with a helper for each quote."""

    def __init__(self) -> None:
        import QuantLib as ql

        self.ql = ql
        spots, strikes, _, days, quotes = _read_dax("surface")
        rate_days, zero_rates = _read_dax("zero_rates")
        today = ql.Date(5, 7, 2002)
        ql.Settings.instance().evaluationDate = today
        day_count = ql.Actual365Fixed()
        dates = [today + int(day) for day in rate_days]
        rates = ql.YieldTermStructureHandle(ql.ZeroCurve(dates, zero_rates.tolist(), day_count))
        dividends = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, day_count))
        spot = ql.QuoteHandle(ql.SimpleQuote(spots[0]))
        self.model = ql.HestonModel(ql.HestonProcess(rates, dividends, spot, *START.values()))
        self.start = self.model.params()

        engine = ql.AnalyticHestonEngine(self.model, 64)
        self.helpers = []
        for strike, day, quote in zip(strikes, days, quotes, strict=True):
            helper = ql.HestonModelHelper(
                ql.Period(int(day), ql.Days),
                ql.NullCalendar(),
                spots[0],
                strike,
                ql.QuoteHandle(ql.SimpleQuote(quote)),
                rates,
                dividends,
                ql.BlackCalibrationHelper.ImpliedVolError,
            )
            helper.setPricingEngine(engine)
            self.helpers.append(helper)

    def calibrate(self) -> float:
        """Return the sum of the squared errors, in points of volatility."""
        self.model.setParams(self.start)
        solver = self.ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8)
        self.model.calibrate(self.helpers, solver, self.ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        return sum((100 * helper.calibrationError()) ** 2 for helper in self.helpers)

    def exact_prices(self, params: dict) -> np.ndarray:
        """Price the options that are out of the money by an adaptive integral."""
        values = [float(params[name]) for name in ("theta", "kappa", "sigma", "rho", "v0")]
        self.model.setParams(self.ql.Array(values))
        engine = self.ql.AnalyticHestonEngine(self.model, 1e-12, 10**6)
        for helper in self.helpers:
            helper.setPricingEngine(engine)
        return np.array([helper.modelValue() for helper in self.helpers])


def dax() -> Table:
    use_float64()
    spots, strikes, _, days, quotes = _read_dax("surface")
    contracts = Contracts(spots, strikes, days / 365, np.interp(days, *_read_dax("zero_rates")))
    quantlib = _QuantLibCalibration()

    def row(name: str, timing: Timing) -> Row:
        return {
            "calibration": name,
            "Σ(100 Δvol)²": f"{2e4 * timing.result.cost:.3f}",
            "time": duration(timing.warm),
            "steps": str(timing.result.steps),
        }

    ours = measure(lambda: heston.calibrate(quotes, *contracts, start=START), repeats=21)
    theirs = measure(quantlib.calibrate, repeats=5)
    params = ours.result.params
    shifted = measure(lambda: heston.calibrate(quotes + 0.005, *contracts, start=params))

    is_call = strikes >= spots * np.exp(contracts.rate * contracts.expiry)
    prices = heston.price(params, *contracts, call=is_call)
    assert np.abs(prices - quantlib.exact_prices(params)).max() < 1e-11 * spots[0]

    yield row("lmjax", ours) | {"first call": duration(ours.first)}
    yield {
        "calibration": "QuantLib",
        "Σ(100 Δvol)²": f"{theirs.result:.3f}",
        "time": duration(theirs.warm),
    }
    yield row("lmjax from that result, after a shift of half a point", shifted)


TABLES = (dax,)
