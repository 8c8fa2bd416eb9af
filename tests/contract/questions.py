"""What `Analysis` and `strategies` say under each feature. Run it to store their answers again.

The stored answers are those of the plain model. The tests ask the one with a singular point.
"""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from lmjax import strategies
from tests.contract import calls, reference

STORED = Path(__file__).with_name("answers.json")
PLACES = np.array([0.1, 2.0])
RANDOM = ("bootstrap", "posterior")
_ONSET = 0.2  # between the first two points


def plain(t, height, rate, floor):
    return reference.shape(t, height, rate, floor, jnp)


def singular(t, height, rate, floor):
    """The same curve. At its first point, the chain rule multiplies zero by infinity."""
    late = jnp.sqrt(rate * jnp.maximum(t - _ONSET, 0)) ** 2
    ripple = height[1] * jnp.cos(5 * t) if np.ndim(height) else 0
    fall = jnp.exp(-rate * jnp.minimum(t, _ONSET) - late)
    return reference.first(height) * fall + ripple + floor


def form_of(feature):
    forms = list(calls.FORMS)
    form = forms[list(calls.KEYWORDS).index(feature) % len(forms)]
    return "arrays" if feature == "covariance" else form


def _of_fit(fit):
    found = {"values": jnp.column_stack(list(fit.params.values())), "cost": fit.cost}
    return found | {"success": fit.success, "dof": fit.dof}


def questions(model, feature):
    """Each feature gets the cheap ones, and one of each kind of the dear ones in turn."""
    data = reference.curves({feature}, calls.lengths_for(form_of(feature)))
    call = calls.arguments({feature}, form_of(feature), data)
    analysis = lmjax.Analysis(model, **call)
    unstarted = {name: value for name, value in call.items() if name != "p0"}

    def slope_of_rates():
        def rates(stretch):
            def stretched(t, height, rate, floor):
                return model(stretch * t, height, rate, floor)

            return lmjax.fit(stretched, **call).params["rate"]

        return jax.jacfwd(rates)(1.0)

    def multistart():
        ranges = call["p0"] | {"rate": (0.3, 0.6)}
        return _of_fit(strategies.multistart_fit(model, ranges=ranges, starts=2, **unstarted).best)

    def separable():
        start = call["p0"] | {"rate": 0.5}
        if feature in reference.FITTED_NOISE:
            start["noise"] = reference.NOISE
        return _of_fit(strategies.separable_fit(model, p0=start, linear="height", **unstarted))

    cheap = {
        "fit": lambda: _of_fit(analysis.fit),
        "errors": lambda: jnp.column_stack(list(analysis.fit.stderr.values())),
        "band": lambda: analysis.confidence_band(PLACES)._asdict(),
        "outliers": lambda: np.sum(np.hstack([np.ravel(a) for a in analysis.outliers(0.3)])),
        "condition": lambda: analysis.diagnose().condition_number,
        "log_likelihood": lambda: analysis.log_likelihood,
        "slope": slope_of_rates,
    }
    intervals = {
        "profile": lambda: analysis.profile_intervals()["rate"].upper,
        "bootstrap": lambda: analysis.bootstrap(samples=200).stderr["rate"],
        "posterior": lambda: analysis.posterior().stderr["rate"],
    }
    number = list(calls.KEYWORDS).index(feature)
    kinds = intervals, {"multistart": multistart, "separable": separable}
    return cheap | dict(list(kind.items())[number % len(kind)] for kind in kinds)


def answer(question):
    """Numbers in lists, or the message of a refusal."""
    try:
        return jax.tree.map(lambda a: np.asarray(a, float).tolist(), question())
    except ValueError as error:
        return str(error)


def _rounded(found):
    return jax.tree.map(lambda a: a if isinstance(a, str) else float(f"{a:.7g}"), found)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    lines = [
        f'"{feature}: {name}": {json.dumps(_rounded(answer(question)))}'
        for feature in calls.KEYWORDS
        for name, question in questions(plain, feature).items()
    ]
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
