"""The problems of any size from Moré, Garbow and Hillstrom, ACM TOMS 7 (1981), numbers 21 to 34.

Each takes the size, and gives a residual function in NumPy and the standard start.
"""

import numpy as np


def _beside(x, shift):
    """Each value's neighbour at this distance, or zero beyond the ends."""
    padded = np.pad(x, abs(shift))
    return padded[abs(shift) + shift :][: len(x)]


def extended_rosenbrock(size):
    def residual(x):
        return np.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])

    return residual, np.resize([-1.2, 1], size)


def extended_powell(size):
    def residual(x):
        a, b, c, d = x.reshape(-1, 4).T
        squares = (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2
        return np.concatenate([a + 10 * b, 5**0.5 * (c - d), *squares])

    return residual, np.resize([3.0, -1, 0, 1], size + -size % 4)


def penalty_1(size):
    def residual(x):
        return np.append(1e-5**0.5 * (x - 1), np.sum(x**2) - 0.25)

    return residual, np.arange(1.0, size + 1)


def penalty_2(size):
    number = np.arange(2, size + 1)
    y = np.exp(number / 10) + np.exp((number - 1) / 10)

    def residual(x):
        grown = np.exp(x / 10)
        small = np.concatenate([grown[1:] + grown[:-1] - y, grown[1:] - np.exp(-0.1)])
        weighted = np.sum(np.arange(size, 0, -1) * x**2) - 1
        return np.hstack([x[0] - 0.2, 1e-5**0.5 * small, weighted])

    return residual, np.full(size, 0.5)


def variably_dimensioned(size):
    number = np.arange(1, size + 1)

    def residual(x):
        total = np.sum(number * (x - 1))
        return np.hstack([x - 1, total, total**2])

    return residual, 1 - number / size


def trigonometric(size):
    def residual(x):
        return size - np.sum(np.cos(x)) + np.arange(1, size + 1) * (1 - np.cos(x)) - np.sin(x)

    return residual, np.full(size, 1 / size)


def brown_almost_linear(size):
    def residual(x):
        return np.append(x[:-1] + np.sum(x) - (size + 1), np.prod(x) - 1)

    return residual, np.full(size, 0.5)


def discrete_boundary_value(size):
    t = np.arange(1, size + 1) / (size + 1)

    def residual(x):
        return 2 * x - _beside(x, -1) - _beside(x, 1) + t[0] ** 2 * (x + t + 1) ** 3 / 2

    return residual, t * (t - 1)


def discrete_integral_equation(size):
    t = np.arange(1, size + 1) / (size + 1)

    def residual(x):
        cubes = (x + t + 1) ** 3
        before, after = np.cumsum(t * cubes), np.cumsum(((1 - t) * cubes)[::-1])[::-1]
        return x + t[0] * ((1 - t) * before + t * _beside(after, 1)) / 2

    return residual, t * (t - 1)


def broyden_tridiagonal(size):
    def residual(x):
        return (3 - 2 * x) * x - _beside(x, -1) - 2 * _beside(x, 1) + 1

    return residual, -np.ones(size)


def broyden_banded(size):
    def residual(x):
        others = sum(_beside(x * (1 + x), shift) for shift in (-5, -4, -3, -2, -1, 1))
        return x * (2 + 5 * x**2) + 1 - others

    return residual, -np.ones(size)


def linear_full_rank(size):
    def residual(x):
        return np.pad(x, (0, 10)) - 2 * np.sum(x) / (size + 10) - 1

    return residual, np.ones(size)


def linear_rank_1(size):
    def residual(x):
        return np.arange(1, size + 11) * np.sum(np.arange(1, size + 1) * x) - 1

    return residual, np.ones(size)


SPARSE = [
    extended_rosenbrock,
    extended_powell,
    penalty_1,
    penalty_2,
    variably_dimensioned,
    discrete_boundary_value,
    broyden_tridiagonal,
    broyden_banded,
]
DENSE = [
    trigonometric,
    brown_almost_linear,
    discrete_integral_equation,
    linear_full_rank,
    linear_rank_1,
]
