"""The reference's features as a call of `lmjax.fit`, in each form of data."""

import jax
import numpy as np
import pandas as pd
import xarray as xr

import lmjax
from tests.contract import reference


def student(y, mean, noise):
    """JAX's own takes a negative scale too, so its minimum would have either sign."""
    return jax.scipy.stats.t.logpdf((y - mean) / noise, 4) - jax.numpy.log(noise)


def scaled_student(y, mean, noise, spread):
    return student(y, mean, noise * spread)


WELLS = ["A", "B", "C"]
KEYWORDS = {
    "bounds": {"bounds": {"rate": (None, reference.HIGHEST_RATE)}},
    "fixed": {"fixed": {"floor": reference.HELD_FLOOR}},
    "ties": {"fixed": {"floor": lambda p: reference.first(p["height"]) / 10}},
    "vectors": {},
    "weights": {},
    "covariance": {"data_covariance": reference.covariance(len(reference.T))},
    "masks": {},
    "losses": {"loss": lmjax.Loss("soft_l1", reference.LOSS_SCALE)},
    "counts": {"loss": "poisson"},
    "noise function": {"sigma": reference.widths},
    "rician": {"loss": "rician"},
    "likelihood": {"loss": lmjax.Likelihood(student)},
    "joint priors": {"priors": {("rate", "floor"): reference.JOINT_PRIOR}},
    "x errors": {"x_sigma": reference.X_SIGMA},
    "priors": {"priors": {"rate": reference.PRIOR}},
    "constraints": {
        "constraints": [
            lmjax.Constraint(
                lambda p: reference.first(p["height"]) + p["floor"], None, reference.TOTAL
            )
        ]
    },
    "no start": {},
    "shared": {"shared": "rate"},
    "given": {"loss": lmjax.Likelihood(scaled_student)},
}


def _arrays(data):
    _, y, sigma, used = map(np.stack, zip(*data, strict=True))
    return {"x": data[0].t, "y": y, "sigma": sigma, "mask": used}


def _labelled(data):
    """The points come first in y, and the other arguments are in another order."""
    arrays, coords = _arrays(data), {"well": WELLS, "t": data[0].t}
    y, sigma, mask = (xr.DataArray(arrays[name], coords) for name in ("y", "sigma", "mask"))
    return {"x": "t", "y": y.T, "sigma": sigma[::-1], "mask": mask[:, ::-1].T}


def _table(data):
    parts = [pd.DataFrame(c._asdict()).assign(well=w) for w, c in zip(WELLS, data, strict=True)]
    table = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    return {
        "x": "t",
        "y": "y",
        "sigma": table.sigma[::-1],
        "mask": "used",
        "data": table,
        "by": "well",
    }


def _lists(data):
    return dict(zip(("x", "y", "sigma", "mask"), map(list, zip(*data, strict=True)), strict=True))


FORMS = {"arrays": _arrays, "labelled": _labelled, "tables": _table, "lists": _lists}


def lengths_for(form):
    return (16, 16, 16) if form in ("arrays", "labelled") else (16, 11, 14)


def arguments(features, form, data):
    found = FORMS[form](data) | {"absolute_sigma": True}
    if "given" in features:
        found["given"] = {"spread": found["sigma"]}
    for feature, keyword in (("weights", "sigma"), ("masks", "mask")):
        if feature not in features:
            del found[keyword]
    p0 = {} if "no start" in features else {"height": 150, "rate": 0.5, "floor": 10}
    if "vectors" in features:
        p0["height"] = lmjax.Vector([150, 1])
    for feature in features:
        found |= KEYWORDS[feature]
    if "rician" in features:
        found.setdefault("sigma", reference.NOISE)
    return found | {"p0": p0}
