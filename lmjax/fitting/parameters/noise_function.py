"""The caller's function for the noise, and the parameters that it adds to a fit.

There are two kinds. A function given as `sigma` returns the width of each point's noise, from the
model's values, which are the means. A `Likelihood` given as `loss` returns the logarithm of each
point's density. The further arguments of either are fitted, unless `given` supplies them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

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
    """What the function takes beside its parameters. Each array has a value for each point.

    Attributes:
        y: the data. None for a function that gives the widths.
        means: the model's values.
        given: the arguments that the caller has supplied, by name.
    """

    y: Numbers
    means: Numbers
    given: dict[str, Numbers]


class NoiseFunction(NamedTuple):
    """The caller's function for the noise.

    Attributes:
        function: as the caller wrote it.
        is_density: whether it gives the logarithm of a density. If not, it gives the widths.
        given: the names of the arguments that are known, and so are no parameters.
    """

    function: Callable[..., Numbers]
    is_density: bool
    given: tuple[str, ...] = ()

    @property
    def role(self) -> str:
        """What messages call it."""
        return "the likelihood" if self.is_density else "sigma"

    def subject(self, names: tuple[str, ...]) -> Subject:
        """Return it as a function of the values of these parameters, and of `NoiseArguments`."""

        def call(values: tuple[Numbers, ...], points: NoiseArguments) -> Numbers:
            params = dict(zip(names, values, strict=True))
            leading = (points.y, points.means) if self.is_density else (points.means,)
            return as_one_array(call_traced(self.function, *leading, **params, **points.given))

        return Subject(self.role, self.function, call)

    def traced(
        self,
        names: tuple[str, ...],
        params: tuple[jax.ShapeDtypeStruct, ...],
        points: NoiseArguments,
    ) -> UserFunction:
        """Trace it, on the shapes and dtypes that `params` and `points` hold."""
        key = names, params, points.means, tuple(points.given.items())
        return trace(self.subject(names), key, lambda: (params, points))


def noise_function_in(sigma: object, loss: object, given: object) -> NoiseFunction | None:
    """Return the function for the noise in these arguments of `fit`, if they hold one."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"given must be a dict from names of arguments to values, not {given!r}.")
    names = tuple(given or ())
    if isinstance(loss, Likelihood):
        return NoiseFunction(loss.log_density, is_density=True, given=names)
    if callable(sigma):
        return NoiseFunction(sigma, is_density=False, given=names)
    if names:
        raise ValueError(
            "given holds arguments of a Likelihood or of a function as sigma, and this fit has "
            "neither. Pass what the model needs in x, or a known parameter in fixed."
        )
    return None
