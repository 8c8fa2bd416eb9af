"""How often lmjax is wrong: in its verdict on a fit, and in the rates that its statistics state."""

import collections
import multiprocessing
import sys

import jax

from benchmarks.printing import Table, percent
from testbeds import careless
from testbeds.stated_rates import NOISES, SETTINGS, STATISTICS, Rate, Setting, rates

_WORKERS = 2
_VERDICTS = ("right", "local minimum", "failure", "false success")


def careless_input() -> Table:
    """Everyday curves in awkward units, from careless starts."""
    for dtype in ("float32", "float64"):
        verdicts = {"lmjax": collections.Counter(), "SciPy": collections.Counter()}
        failures_from_near = collections.Counter()
        for name in careless.CURVES:
            with jax.enable_x64(dtype == "float64"):
                outcomes = list(careless.sweep(name, dtype, 1200, with_scipy=True))
            for fitter, trial, params, success in outcomes:
                computed_in = dtype if fitter == "lmjax" else "float64"
                verdict = careless.judge(trial, params, success, computed_in)
                verdicts[fitter][verdict] += 1
                if trial.kind == "near" and verdict == "failure":
                    failures_from_near[fitter] += 1
        for fitter, counts in verdicts.items():
            row = {"fitter": fitter, "data": dtype}
            for verdict in _VERDICTS:
                row[verdict] = percent(counts[verdict] / counts.total(), 2)
            yield row | {"failures from a near start": str(failures_from_near[fitter])}


def _rates_of_one_form(settings: list[Setting]) -> dict[Setting, dict[str, Rate | None]]:
    """Settings that differ in their signal alone share their compiled code."""
    names = list(STATISTICS)
    # The profile of a derived value is slow, and is the remedy only where a band falls short.
    if settings[0].length != "short" or settings[0].scope != "alone":
        names.remove("derived_profiles")
    return {setting: rates(setting, names) for setting in settings}


def _cell(measured: list[Rate]) -> str:
    """Return the lowest and the highest percentage, in bold if one is out of its allowed range."""
    if not measured:
        return "–"
    shares = [100 * rate.share for rate in measured]
    text = f"{min(shares):.1f}–{max(shares):.1f}"
    return text if all(rate.holds for rate in measured) else f"**{text}**"


def stated_rates() -> Table:
    """Each statistic under each noise, in float32. The figures that do not hold go to stderr."""
    # The noise of two terms goes beyond the usual kinds, and its global fits are the slowest.
    left_out = ("sigma function of two terms", "global")
    settings = [setting for setting in SETTINGS if (setting.noise, setting.scope) != left_out]
    forms = [settings[first : first + 2] for first in range(0, len(settings), 2)]
    results = {}
    with multiprocessing.get_context("spawn").Pool(_WORKERS, maxtasksperchild=6) as pool:
        for of_one_form in pool.imap_unordered(_rates_of_one_form, forms):
            results |= of_one_form
            print(f"{len(results)} of {len(settings)} settings", file=sys.stderr, flush=True)

    for noise in NOISES:
        row = {"noise": noise}
        for name in STATISTICS:
            measured = []
            for setting in settings:
                rate = results[setting].get(name)
                if setting.noise != noise or rate is None:
                    continue
                measured.append(rate)
                if not rate.holds or rate.answered < 0.95:
                    remark = f"{name} {rate.share:.1%}, and {rate.answered:.0%} were answered"
                    print(f"{', '.join(setting)}: {remark}", file=sys.stderr)
            row[name.replace("_", " ")] = _cell(measured)
        yield row


TABLES = (careless_input, stated_rates)
