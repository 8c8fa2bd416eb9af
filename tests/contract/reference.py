"""Three curves under any set of features, and their fit by SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares, minimize

T = np.linspace(0.1, 4, 16)
HEIGHTS = np.array([200.0, 210, 220])
# Each of these holds the fit away from the truth, so that dropping it would show.
HIGHEST_RATE, TOTAL, PRIOR, HELD_FLOOR = 0.68, 215.0, (0.66, 0.01), 27.0
LOSS_SCALE, X_SIGMA, NOISE = 1.0, 0.02, 2.0
JOINT_PRIOR = np.array([0.64, 22.0]), np.array([[1e-4, 6e-3], [6e-3, 1.0]])  # rate and floor
FITTED_NOISE = {"noise function", "likelihood", "given"}
DENSITIES = {"rician", *FITTED_NOISE}


class Curve(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    used: np.ndarray


def shape(t, height, rate, floor, xp=np):
    """As a vector, `height` also has that of a ripple."""
    ripple = height[1] * xp.cos(5 * t) if np.ndim(height) else 0
    return (height[0] if np.ndim(height) else height) * xp.exp(-rate * t) + ripple + floor


def widths(mean, noise):
    return noise * (mean / 100) ** 0.5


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
        own = {"height": 200.0, "drift": 0.1, "rate": 0.6, "floor": 20.0, "noise": NOISE}
        absent = {"drift"} - ({"drift"} if "vectors" in features else set())
        absent |= set() if FITTED_NOISE & features else {"noise"}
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

    def noise(self, vector, k):
        return [
            value for key, value in zip(self.starts, vector, strict=False) if key == ("noise", k)
        ]

    def flat(self, vector):
        curves = range(len(self.data))
        return np.array(
            [np.hstack([*self.params(vector, k), *self.noise(vector, k)]) for k in curves]
        )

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
        return np.r_[rows.ravel(), self._prior_rows(curve, params)]

    def _prior_rows(self, curve, params):
        if "joint priors" in self.features:
            means, matrix = JOINT_PRIOR
            return solve_triangular(np.linalg.cholesky(matrix), params[1:] - means, lower=True)
        is_counted = "shared" not in self.features or curve is self.data[0]
        return [(params[1] - PRIOR[0]) / PRIOR[1]] * ("priors" in self.features and is_counted)

    def _log_density(self, curve, params, noise):
        t, y, sigma = (array[curve.used] for array in curve[:3])
        mean = shape(self.stretch * t, *params)
        if "given" in self.features:
            return stats.t.logpdf(y, 4, mean, noise[0] * sigma)
        if "likelihood" in self.features:
            return stats.t.logpdf(y, 4, mean, *noise)
        sigma = widths(mean, *noise) if noise else sigma if "weights" in self.features else NOISE
        if "rician" not in self.features:
            return stats.norm.logpdf(y, mean, sigma)
        bessel = special.i0e(y * mean / sigma**2)
        return np.log(y / sigma**2 * bessel) - ((y - mean) / sigma) ** 2 / 2

    def _most_likely(self, upper):
        """From the least squares, in units of their errors."""

        def cost(scores):
            vector, total = centre + unit * scores, 0
            for k, curve in enumerate(self.data):
                params = self.params(vector, k)
                total -= self._log_density(curve, params, self.noise(vector, k)).sum()
                total += np.sum(np.square(self._prior_rows(curve, params))) / 2
            return total

        centre = least_squares(self.rows, list(self.starts.values()), bounds=(-np.inf, upper)).x
        centre = np.where([key[0] == "noise" for key in self.starts], 1.5 * NOISE, centre)
        unit = np.array([{"rate": 1e-2, "noise": 0.3}.get(key[0], 1) for key in self.starts])
        lower = [0.1 if key[0] == "noise" else -np.inf for key in self.starts]
        box = (np.transpose([lower, upper]) - centre[:, None]) / unit[:, None]
        options = {"ftol": 1e-13, "maxiter": 500}
        found = minimize(
            cost, 0 * centre, method="SLSQP", jac="3-point", bounds=box, options=options
        )
        return self.flat(centre + unit * found.x), found.fun, None

    def solve(self):
        """The parameters of each curve, the whole cost, and errors for a noise that is known."""
        shifts = sum(c.used.sum() for c in self.data) * ("x errors" in self.features)
        start = np.r_[list(self.starts.values()), np.zeros(shifts)]
        upper = np.full(len(start), np.inf)
        if "bounds" in self.features:
            upper[[k for k, key in enumerate(self.starts) if key[0] == "rate"]] = HIGHEST_RATE
        if DENSITIES & self.features:
            return self._most_likely(upper)
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        found = least_squares(self.rows, start, "3-point", (-np.inf, upper), x_scale="jac", **tight)
        slopes = np.stack([self.flat(found.x + unit) for unit in np.eye(len(start))], -1)
        slopes -= self.flat(found.x)[..., None]
        variances = np.sum(slopes @ np.linalg.inv(found.jac.T @ found.jac) * slopes, -1)
        return self.flat(found.x), found.cost, np.sqrt(variances)
