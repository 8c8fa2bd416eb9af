"""Everyday curves in awkward units from careless starts: how often is a verdict wrong?"""

import collections

import jax

from testbeds.careless import CURVES, judge, sweep

for dtype in ("float32", "float64"):
    totals = {"lmjax": collections.Counter(), "SciPy": collections.Counter()}
    for name in CURVES:
        with jax.enable_x64(dtype == "float64"):
            for fitter, trial, found, success in sweep(name, dtype, 1200, with_scipy=True):
                verdict = judge(trial, found, success, dtype if fitter == "lmjax" else "float64")
                totals[fitter].update(
                    ["all", verdict, *[f"near {verdict}", "near"] * (trial.kind == "near")]
                )
    for fitter, total in totals.items():
        shares = ", ".join(
            f"{v} {total[v] / total['all']:.2%}"
            for v in ("right", "local minimum", "failure", "false success")
        )
        near = total["near failure"] / total["near"]
        print(f"{dtype}, {fitter}, {total['all']:,} fits: {shares}; failures from near {near:.2%}")
