"""The caller's model of the noise, and the parameters that it adds to a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from lmjax.tracing.numpy_calls import as_one_array, call_traced
from lmjax.tracing.trace import Subject


@dataclass(frozen=True)
class Likelihood:
    """A `loss` for `fit` that maximises the sum of `log_density(y, mean, ...)` over the points.

    Attributes:
        log_density: returns the logarithm of each point's density, from the data and the model's
            values. Its arguments after `mean` are fitted, like the model's own.

    >>> import jax.numpy as jnp, lmjax
    >>> waits = Likelihood(lambda y, mean: -jnp.log(mean) - y / mean)
    >>> fit = lmjax.fit(lambda x, m: m + 0 * x, [1, 2, 3], [0.5, 1.5, 4.0], [1], loss=waits)
    >>> round(float(fit.params["m"]), 3), round(float(fit.stderr["m"]), 3)
    (2.0, 1.155)
    """

    log_density: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.log_density):
            raise TypeError(f"Likelihood takes a function of (y, mean), not {self.log_density!r}.")


class Noise(NamedTuple):
    function: Callable[..., Any]
    is_density: bool  # or else it gives the widths, from the means alone

    @property
    def role(self) -> str:
        return "the likelihood" if self.is_density else "sigma"

    def subject(self, names: tuple[str, ...]) -> Subject:
        """A function of its parameters' values, and of y if it takes that and the means."""

        def call(values: tuple[Any, ...], points: tuple[Any, ...]) -> Any:
            own = dict(zip(names, values, strict=True))
            return as_one_array(call_traced(self.function, *points, **own))

        return Subject(self.role, self.function, call)


def noise_in(sigma: Any, loss: Any) -> Noise | None:
    if isinstance(loss, Likelihood):
        return Noise(loss.log_density, True)
    return Noise(sigma, False) if callable(sigma) else None
