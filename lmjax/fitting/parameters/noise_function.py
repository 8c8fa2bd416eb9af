"""The caller's function for the noise, and the parameters that it adds to a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from lmjax.core.named_types import Numbers
from lmjax.tracing.numpy_calls import as_one_array, call_traced
from lmjax.tracing.trace import Subject, UserFunction, trace


@dataclass(frozen=True)
class Likelihood:
    """A `loss` for `fit` that maximises the sum of `log_density(y, mean, ...)` over the points.

    Attributes:
        log_density: returns the logarithm of each point's density, from the data and the model's
            values. Its arguments after `mean` are fitted, like the model's own, unless `fit` has
            them in `given`.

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


class NoiseArguments(NamedTuple):
    """What the function takes beside its parameters. Each array has a value for each point."""

    y: Numbers  # None for a function that gives the widths
    means: Numbers
    given: dict[str, Numbers]


class NoiseFunction(NamedTuple):
    function: Callable[..., Any]
    is_density: bool  # or else it gives the widths, from the means
    given: tuple[str, ...] = ()  # the arguments that are known, and so are no parameters

    @property
    def role(self) -> str:
        return "the likelihood" if self.is_density else "sigma"

    def subject(self, names: tuple[str, ...]) -> Subject:
        """A function of the values of these parameters, and of `NoiseArguments`."""

        def call(values: tuple[Numbers, ...], points: NoiseArguments) -> Numbers:
            own = dict(zip(names, values, strict=True))
            leading = (points.y, points.means) if self.is_density else (points.means,)
            return as_one_array(call_traced(self.function, *leading, **own, **points.given))

        return Subject(self.role, self.function, call)

    def traced(
        self, names: tuple[str, ...], own: tuple[Any, ...], points: NoiseArguments
    ) -> UserFunction:
        """`own` and `points` hold the shapes and types of its arguments."""
        key = names, own, points.means, tuple(points.given.items())
        return trace(self.subject(names), key, lambda: (own, points))


def noise_function_in(sigma: Any, loss: Any, given: Any) -> NoiseFunction | None:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"given must be a dict from names of arguments to values, not {given!r}.")
    names = tuple(given or ())
    if isinstance(loss, Likelihood):
        return NoiseFunction(loss.log_density, True, names)
    if callable(sigma):
        return NoiseFunction(sigma, False, names)
    if names:
        raise ValueError(
            "given holds arguments of a Likelihood or of a function as sigma, and this fit has "
            "neither. Pass what the model needs in x, or a known parameter in fixed."
        )
    return None
