"""Least-squares problems from Hock and Schittkowski, "Test examples for nonlinear programming
codes" (1981), with the published starts and optima. Each function takes the variables one by one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import sin

import lmjax

R2, INF = 2**0.5, np.inf


class Case(NamedTuple):
    residual: Any
    start: list
    optimum: float  # Σr², which lacks any constant of the published objective
    zeros: Any = None
    positives: Any = None
    bounds: Any = None

    def solve(self, **options):
        pairs = (self.zeros, 0), (self.positives, None)
        rules = [lmjax.Constraint(vector(f), 0, upper) for f, upper in pairs if f]
        bounds = self.bounds and tuple(np.array(side, float) for side in self.bounds)
        start = np.array(self.start, float)
        return lmjax.solve(
            vector(self.residual), start, bounds=bounds, constraints=rules, **options
        )

    def is_solved_by(self, x):
        gaps = [abs(v) for v in self.zeros(*x)] if self.zeros else []
        gaps += [-v for v in self.positives(*x)] if self.positives else []
        cost = sum(r**2 for r in self.residual(*x))
        return bool(max(gaps) < 1e-6 and abs(cost - self.optimum) < 1e-6 * max(self.optimum, 1))


def vector(function):
    return lambda x: jnp.array(function(*x))


def rosenbrock(a, b):
    return 10 * (b - a**2), 1 - a


def flat_five(a, b, c, d, e):
    return a - b, c - 1, (d - 1) ** 2, (e - 1) ** 3


def plain_five(a, b, c, d, e):
    return a - b, b + c - 2, d - 1, e - 1


def three_planes(a, b, c, d, e):
    return a + 3 * b, c + d - 2 * e, b - e


# fmt: off
CASES = {
    6: Case(lambda a, b: [1 - a], [-1.2, 1], 0, lambda a, b: [10 * (b - a**2)]),
    14: Case(lambda a, b: [a - 2, b - 1], [2, 2], 9 - 2.875 * 7**0.5, lambda a, b: [a - 2 * b + 1],
             lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Case(rosenbrock, [-2, 1], 306.5, None, lambda a, b: [a * b - 1, a + b**2],
             (-INF, [0.5, INF])),
    16: Case(rosenbrock, [-2, 1], 0.25, None, lambda a, b: [a + b**2, a**2 + b],
             ([-0.5, -INF], [0.5, 1])),
    17: Case(rosenbrock, [-2, 1], 1, None, lambda a, b: [b**2 - a, a**2 - b],
             ([-0.5, -INF], [0.5, 1])),
    18: Case(lambda a, b: [a / 10, b], [2, 2], 5, None, lambda a, b: [a * b - 25, a**2 + b**2 - 25],
             ([2, 0], 50)),
    20: Case(rosenbrock, [-2, 1], 81.5 - 25 * 3**0.5, None,
             lambda a, b: [a + b**2, a**2 + b, a**2 + b**2 - 1], ([-0.5, -INF], [0.5, INF])),
    21: Case(lambda a, b: [a / 10, b], [-1, -1], 0.04, None, lambda a, b: [10 * a - b - 10],
             ([2, -50], 50)),
    22: Case(lambda a, b: [a - 2, b - 1], [2, 2], 1, None, lambda a, b: [2 - a - b, b - a**2]),
    23: Case(lambda a, b: [a, b], [3, 1], 2, None,
             lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
             (-50, 50)),
    26: Case(lambda a, b, c: [a - b, (b - c) ** 2], [-2.6, 2, 2], 0,
             lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Case(lambda a, b, c: [(a - 1) / 10, b - a**2], [2, 2, 2], 0.04,
             lambda a, b, c: [a + c**2 + 1]),
    28: Case(lambda a, b, c: [a + b, b + c], [-4, 1, 1], 0,
             lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    30: Case(lambda a, b, c: [a, b, c], [1, 1, 1], 1, None, lambda a, b, c: [a**2 + b**2 - 1],
             ([1, -10, -10], 10)),
    31: Case(lambda a, b, c: [3 * a, b, 3 * c], [1, 1, 1], 6, None, lambda a, b, c: [a * b - 1],
             ([-10, 1, -10], [10, 10, 1])),
    32: Case(lambda a, b, c: [a + 3 * b + c, 2 * (a - b)], [0.1, 0.7, 0.2], 1,
             lambda a, b, c: [1 - a - b - c], lambda a, b, c: [6 * b + 4 * c - a**3 - 3], (0, INF)),
    42: Case(lambda a, b, c, d: [a - 1, b - 2, c - 3, d - 4], [1, 1, 1, 1], 28 - 10 * R2,
             lambda a, b, c, d: [a - 2, c**2 + d**2 - 2]),
    46: Case(flat_five, [R2 / 2, 1.75, 0.5, 2, 2], 0,
             lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    48: Case(lambda a, b, c, d, e: [a - 1, b - c, d - e], [3, 5, -3, 2, -2], 0,
             lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3]),
    49: Case(flat_five, [10, 7, 2, -3, 0.8], 0,
             lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6]),
    50: Case(lambda a, b, c, d, e: [a - b, b - c, (c - d) ** 2, d - e], [35, -31, 11, 5, -5], 0,
             lambda *x: [x[k] + 2 * x[k + 1] + 3 * x[k + 2] - 6 for k in range(3)]),
    51: Case(plain_five, [2.5, 0.5, 2, -1, 0.5], 0,
             lambda a, b, c, d, e: [a + 3 * b - 4, c + d - 2 * e, b - e]),
    52: Case(lambda a, *rest: plain_five(4 * a, *rest), [2] * 5, 1859 / 349, three_planes),
    53: Case(plain_five, [2] * 5, 176 / 43, three_planes, None, (-10, 10)),
    60: Case(lambda a, b, c: [a - 1, a - b, (b - c) ** 2], [2, 2, 2], 0.03256820025,
             lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * R2], None, (-10, 10)),
    65: Case(lambda a, b, c: [a - b, (a + b - 10) / 3, c - 5], [-5, 5, 0], 0.9535288567, None,
             lambda a, b, c: [48 - a**2 - b**2 - c**2], ([-4.5, -4.5, -5], [4.5, 4.5, 5])),
    77: Case(lambda *x: [x[0] - 1, *flat_five(*x)], [2] * 5, 0.24150513,
             lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2]),
    79: Case(lambda a, b, c, d, e: [a - 1, a - b, b - c, (c - d) ** 2, (d - e) ** 2], [2] * 5,
             0.0787768209, lambda a, b, c, d, e: [a + b**2 + c**3 - 2 - 3 * R2,
                                                  b - c**2 + d + 2 - 2 * R2, a * e - 2]),
}
# fmt: on
