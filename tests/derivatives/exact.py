"""The derivative of a least-squares fit by its data, in 60 digits."""

from typing import NamedTuple

import mpmath
import numpy as np


class Jet:
    """A value with its gradient and Hessian, which are arrays of mpmath's numbers."""

    def __init__(self, value, slope=0, bend=0):
        self.value, self.slope, self.bend = value, slope, bend

    @staticmethod
    def of(other):
        return other if isinstance(other, Jet) else Jet(mpmath.mpf(other))

    def through(self, value, first, second):
        """A function of this, from its own value and derivatives."""
        bend = np.multiply.outer(self.slope, self.slope) * second + self.bend * first
        return Jet(value, self.slope * first, bend)

    def __add__(self, other):
        other = Jet.of(other)
        return Jet(self.value + other.value, self.slope + other.slope, self.bend + other.bend)

    def __mul__(self, other):
        if not isinstance(other, Jet):
            other = mpmath.mpf(other)
            return Jet(self.value * other, self.slope * other, self.bend * other)
        cross = np.multiply.outer(self.slope, other.slope)
        bend = self.bend * other.value + other.bend * self.value + cross + cross.T
        slope = self.slope * other.value + other.slope * self.value
        return Jet(self.value * other.value, slope, bend)

    def __pow__(self, power):
        if isinstance(power, Jet):
            return exp(log(self) * power)
        x = self.value
        return self.through(
            x**power, power * x ** (power - 1), power * (power - 1) * x ** (power - 2)
        )

    def __rpow__(self, base):
        return exp(self * mpmath.log(base))

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * (other if isinstance(other, Jet) else mpmath.mpf(other)) ** -1

    def __rtruediv__(self, other):
        return self**-1 * other

    __radd__, __rmul__ = __add__, __mul__


def _function(value, first, second):
    def apply(jet):
        if not isinstance(jet, Jet):
            return value(jet)
        return jet.through(value(jet.value), first(jet.value), second(jet.value))

    return apply


exp = _function(mpmath.exp, mpmath.exp, mpmath.exp)
log = _function(mpmath.log, lambda x: 1 / x, lambda x: -1 / x**2)
sin = _function(mpmath.sin, mpmath.cos, lambda x: -mpmath.sin(x))
cos = _function(mpmath.cos, lambda x: -mpmath.sin(x), lambda x: -mpmath.cos(x))
arctan = _function(mpmath.atan, lambda x: 1 / (1 + x**2), lambda x: -2 * x / (1 + x**2) ** 2)


class Exact(NamedTuple):
    slopes: np.ndarray  # [parameters, points]
    condition: float  # of J, with columns of unit length


def _numbers(values):
    return np.vectorize(lambda value: mpmath.mpf(float(value)), otypes=[object])(values)


@mpmath.workdps(60)
def derivative(model, x, y, near):
    """At the minimum beside `near`; or None if there is none. The points are x's last axis."""
    points, y, point = _numbers(np.moveaxis(x, -1, 0)), _numbers(y), _numbers(near)
    units = _numbers(np.eye(len(point)))
    last_cost, is_newton = mpmath.inf, False
    for _ in range(40):
        jets = [Jet(value, unit, 0 * units) for value, unit in zip(point, units, strict=True)]
        rows = [model(at, *jets) - value for at, value in zip(points, y, strict=True)]
        jacobian = np.array([row.slope for row in rows])
        residual = np.array([row.value for row in rows])
        gram = jacobian.T @ jacobian
        # Gauss-Newton's steps come first, since in a narrow valley Newton's basin is small.
        cost = residual @ residual
        is_newton, last_cost = is_newton or not cost < 0.999999 * last_cost, cost
        hessian = gram + sum(row.bend * row.value for row in rows) if is_newton else gram
        slopes = np.array((mpmath.matrix(hessian.tolist()) ** -1).tolist()) @ jacobian.T
        step = slopes @ residual
        point = point - step
        if is_newton and step @ gram @ step < 1e-60 * (y @ y):
            lengths = np.array([mpmath.sqrt(value) for value in np.diagonal(gram)])
            values = mpmath.svd_r(mpmath.matrix((jacobian / lengths).tolist()), compute_uv=False)
            return Exact(slopes.astype(float), float(max(values) / min(values)))
    return None


def error(found, right):
    """The worst of the parameters' gradients, each relative to its own length."""
    gaps = np.linalg.norm(np.asarray(found, float) - np.asarray(right), axis=1)
    return np.max(gaps / np.linalg.norm(right, axis=1))
