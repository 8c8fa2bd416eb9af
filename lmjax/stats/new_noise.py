"""The noise of measurements that were not fitted, for a prediction band and for `invert`."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lmjax.fitting.noise import kinds
from lmjax.fitting.noise.distributions import Distribution, distribution_of
from lmjax.fitting.parameters.noise_function import NoiseArguments, NoiseFunction
from lmjax.fitting.planning.loss_scale import EFFICIENCY
from lmjax.fitting.reading.call import Argument
from lmjax.fitting.reporting.fingerprint import Mark
from lmjax.fitting.result import Fit
from lmjax.inputs import arrays
from lmjax.inputs.given import take_apart
from lmjax.problem.refusals import LIKELIHOOD, NO_SIGMA, check_compatible
from lmjax.tracing.graph import Graph


class OfFits(NamedTuple):
    """The part that differs from fit to fit, with the batch axes first."""

    factors: Array  # on the width of each new point
    values: tuple[Array, ...] = ()  # of the parameters of the function for the widths


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NewNoise:
    kind: kinds.NoiseKind = field(metadata={"static": True})
    of_fits: OfFits
    function: Graph | None = field(default=None, metadata={"static": True})
    consts: tuple[Any, ...] = ()
    given: dict[str, Array] = field(default_factory=dict)

    def of_one(self, of_fit: OfFits) -> "NewNoise":
        return replace(self, of_fits=of_fit)

    def about(self, means: Array) -> Distribution:
        """For one fit, and in the shape for which its function was traced."""
        widths = self.of_fits.factors
        if self.function is not None:
            points = NoiseArguments(None, means, self.given)
            widths *= self.function(self.consts, self.of_fits.values, points).astype(means.dtype)
        return distribution_of(self.kind, means, jnp.broadcast_to(widths, means.shape))


def with_sigma(fit: Fit, shape: tuple[int, ...], sigma: Argument, at: Any = None) -> NewNoise:
    """For new points of this shape, after the batch axes. A labelled sigma follows `at`."""
    check_compatible({LIKELIHOOD: fit._noise == kinds.DENSITY, NO_SIGMA: sigma is None})
    kind = fit._noise
    if sigma is None:
        sigma = _implied_sigma(fit)
    elif kind in (kinds.POISSON, kinds.DENSITY):  # they have no width that it could be
        kind = kinds.GAUSSIAN
    given = take_apart(sigma, "sigma")
    if given.unit is not None:
        raise ValueError(
            "sigma has a unit, which a Fit does not keep. Give it as a number in y's unit."
        )
    if len(given.shape) == 1 and hasattr(at, "iloc"):
        given = given.following(0, at.index, "x")
    whole = fit.cost.shape + shape
    arrays.check_broadcasts(given.shape, whole, "sigma", "that of the result")
    widths = jnp.broadcast_to(jnp.abs(jnp.asarray(given.filled())), whole).astype(fit.cost.dtype)
    level = _level(fit).reshape(fit.cost.shape + (1,) * len(shape))
    return NewNoise(kind, OfFits(level * widths))


def with_function(
    fit: Fit,
    shape: tuple[int, ...],
    function: NoiseFunction,
    given: dict[str, Any],
    shape_at_once: tuple[int, ...],
) -> NewNoise:
    """The widths come from the fit's function as sigma, for `shape_at_once` points in a call."""
    if varying := [name for name, values in given.items() if values.shape]:
        raise ValueError(
            f"This fit's sigma depends on given[{varying[0]!r}], which is not known for new "
            "points. Give their sigma=."
        )
    names, dtype = fit._of_noise or (), fit.cost.dtype
    values = tuple(fit.params[name] for name in names)
    known = {
        name: jnp.full(shape_at_once, value, bool if value.dtype == bool else dtype)
        for name, value in given.items()
    }
    own = tuple(jax.ShapeDtypeStruct(a.shape[fit.cost.ndim :], dtype) for a in values)
    types = {name: jax.ShapeDtypeStruct(a.shape, a.dtype) for name, a in known.items()}
    points = NoiseArguments(None, jax.ShapeDtypeStruct(shape_at_once, dtype), types)
    traced = function.traced(names, own, points)
    of_fits = OfFits(jnp.ones(fit.cost.shape + shape, dtype), values)
    return NewNoise(fit._noise, of_fits, traced.graph, traced.consts, known)


def _implied_sigma(fit: Fit) -> Array | float:
    """Counts need none, and neither do points that had none."""
    if fit._noise == kinds.POISSON:
        return 1.0
    is_weighted: Any = fit.known_noise
    if not is_weighted and fit._fingerprint is not None:
        is_weighted = jnp.any(fit._fingerprint[..., Mark.IS_WEIGHTED.value] == 1)
    if not arrays.is_traced(is_weighted) and is_weighted:
        raise ValueError("This fit's points were weighted, so give the new ones' sigma=.")
    return jnp.where(is_weighted, jnp.nan, 1)


def _level(fit: Fit) -> Array:
    """What multiplies sigma. Under a robust loss it is that of the points that are no outliers."""
    if fit.known_noise:
        return jnp.ones_like(fit.cost)
    if fit._robust_variance is None:
        return jnp.sqrt(fit.reduced_chi_square)
    # That variance includes what the loss gives away, which is known if the scale was found.
    return jnp.sqrt(fit._robust_variance * (1 if fit.loss_scale is None else EFFICIENCY))
