"""Three curves under any set of features, and their fit by SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares

T = np.linspace(0.1, 4, 16)
HEIGHTS = np.array([200.0, 210, 220])
# Each of these holds the fit away from the truth, so that dropping it would show.
HIGHEST_RATE, TOTAL, PRIOR, HELD_FLOOR = 0.68, 215.0, (0.66, 0.01), 27.0
LOSS_SCALE, X_SIGMA = 1.0, 0.02


class Curve(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    used: np.ndarray


def shape(t, height, rate, floor, xp=np):
    """As a vector, `height` also has that of a ripple."""
    ripple = height[1] * xp.cos(5 * t) if np.ndim(height) else 0
    return (height[0] if np.ndim(height) else height) * xp.exp(-rate * t) + ripple + floor


def first(height):
    return height[0] if np.ndim(height) else height


def covariance(count):
    return 4 * 0.5 ** np.abs(np.subtract.outer(np.arange(count), np.arange(count)))


def curves(features, lengths):
    rng, found = np.random.default_rng(0), []
    for height, count in zip(HEIGHTS, lengths, strict=True):
        used = np.ones(count, bool)
        used[rng.choice(count, 2, replace=False)] = "masks" not in features
        y = np.round(rng.normal(shape(T[:count], height, 0.7, 25), 2))
        found.append(Curve(T[:count], np.where(used, y, 999), rng.uniform(1, 3, count), used))
    return found


class Reference:
    """Whatever a tie or an active constraint settles is eliminated, and x errors are unknowns."""

    def __init__(self, features, data, stretch=1.0):
        self.features, self.data, self.stretch = features, data, stretch
        own = {"height": 200.0, "drift": 0.1, "rate": 0.6, "floor": 20.0}
        absent = {"drift"} - ({"drift"} if "vectors" in features else set())
        absent |= {"floor"} if {"ties", "fixed"} & features else set()
        absent |= {"height"} if "constraints" in features else set()
        self.starts = {
            self._key(name, k): start
            for k in range(len(data))
            for name, start in own.items()
            if name not in absent
        }

    def _key(self, name, curve):
        return name, 0 if name == "rate" and "shared" in self.features else curve

    def params(self, vector, k):
        unknowns, features = dict(zip(self.starts, vector, strict=False)), self.features
        height, drift, rate, floor = (
            unknowns.get(self._key(name, k)) for name in ("height", "drift", "rate", "floor")
        )
        floor = HELD_FLOOR if "fixed" in features else floor
        if "constraints" in features:
            height = TOTAL / 1.1 if "ties" in features else TOTAL - floor
        floor = height / 10 if "ties" in features else floor
        return height if drift is None else np.array([height, drift]), rate, floor

    def flat(self, vector):
        return np.array([np.hstack(self.params(vector, k)) for k in range(len(self.data))])

    def rows(self, vector):
        shifts = np.split(vector[len(self.starts) :], np.cumsum([c.used.sum() for c in self.data]))
        return np.concatenate(
            [self._rows_of(c, self.params(vector, k), shifts[k]) for k, c in enumerate(self.data)]
        )

    def _rows_of(self, curve, params, shifts):
        features = self.features
        t, y, sigma = (array[curve.used] for array in curve[:3])
        mean = shape(self.stretch * (t + X_SIGMA * shifts if shifts.size else t), *params)
        gap = (mean - y) / (sigma if "weights" in features else 1)
        if "covariance" in features:
            kept = covariance(len(curve.t))[np.ix_(curve.used, curve.used)]
            gap = solve_triangular(np.linalg.cholesky(kept), gap, lower=True)
        if "counts" in features:
            gap = np.sign(gap) * np.sqrt(np.abs(2 * (mean - y - y * np.log1p((mean - y) / y))))
        rows = np.array([gap, shifts] if shifts.size else [gap])
        if "losses" in features:  # soft L1, of each point's distance from the curve
            rows *= np.sqrt(2 / (np.sqrt(1 + np.sum(rows**2, 0) / LOSS_SCALE**2) + 1))
        prior = [(params[1] - PRIOR[0]) / PRIOR[1]] if "priors" in features else []
        prior = [] if "shared" in features and curve is not self.data[0] else prior
        return np.r_[rows.ravel(), prior]

    def solve(self):
        """The parameters of each curve, the whole cost, and errors for a noise that is known."""
        shifts = sum(c.used.sum() for c in self.data) * ("x errors" in self.features)
        start = np.r_[list(self.starts.values()), np.zeros(shifts)]
        upper = np.full(len(start), np.inf)
        if "bounds" in self.features:
            upper[[k for k, key in enumerate(self.starts) if key[0] == "rate"]] = HIGHEST_RATE
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        found = least_squares(self.rows, start, "3-point", (-np.inf, upper), x_scale="jac", **tight)
        slopes = np.stack([self.flat(found.x + unit) for unit in np.eye(len(start))], -1)
        slopes -= self.flat(found.x)[..., None]
        variances = np.sum(slopes @ np.linalg.inv(found.jac.T @ found.jac) * slopes, -1)
        return self.flat(found.x), found.cost, np.sqrt(variances)
