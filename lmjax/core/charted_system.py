"""A system whose derivatives are taken in a chart around each point, for poses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jax import Array

from lmjax.core.manifolds import Chart
from lmjax.core.state import Survey, System
from lmjax.linear.base import Factorization, Linearization, Spectrum


@dataclass(frozen=True)
class ChartedSystem(System):
    chart: Chart = field()
    around: Callable[[Array], System]  # in the coordinates of the chart around a point
    origin: Array  # any point, for what does not depend on one

    @property
    def is_explicit(self) -> bool:  # type: ignore[override]
        return self.around(self.origin).is_explicit

    def measure(self, x: Array) -> tuple[Array, Array]:
        return self.around(x).measure(self.coordinates(x))

    def gradient(self, x: Array) -> Array:
        return self.around(x).gradient(self.coordinates(x))

    def gradient_after(self, x: Array, step: Array) -> Array:
        return self.around(x).gradient(self.coordinates(x) + step)

    def hessian(self, x: Array) -> Array | None:
        return self.around(x).hessian(self.coordinates(x))

    def bend(self, x: Array, velocity: Array) -> Array:
        return self.around(x).bend(self.coordinates(x), velocity)

    def survey(self, x: Array, free: Array, linear: Array | None) -> Survey:
        return self.around(x).survey(self.coordinates(x), free, linear)

    def linearize(self, x: Array, is_early: Array | None = None) -> Linearization:
        model = self.around(x).linearize(self.coordinates(x), is_early)
        return model if self.is_explicit else model._replace(factors=x)

    def factor(self, model: Linearization, damping: Array, free: Array) -> Factorization:
        system, own = self._local(model)
        return system.factor(own, damping, free)

    def multiply(self, model: Linearization, vector: Array) -> Array:
        system, own = self._local(model)
        return system.multiply(own, vector)

    def undamped(
        self, x: Array, model: Linearization, free: Array, proven: Any = math.inf
    ) -> tuple[Array, Array, Array]:
        system, own = self._local(model)
        return system.undamped(x, own, free, proven)

    def is_well_conditioned(self, model: Linearization, free: Array) -> Array:
        return self.around(self.origin).is_well_conditioned(model, free)

    def spectrum(self, model: Linearization, free: Array) -> Spectrum | None:
        return self.around(self.origin).spectrum(model, free)

    def least_damping(self, x: Array) -> float:
        return self.around(x).least_damping(x)

    def _local(self, model: Linearization) -> tuple[System, Linearization]:
        if self.is_explicit:
            return self.around(self.origin), model
        return self.around(model.factors), model._replace(factors=self.coordinates(model.factors))
