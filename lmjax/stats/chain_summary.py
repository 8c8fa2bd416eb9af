"""What one fit's chains tell, by sums and counts alone, which run across the kernel's lanes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_BISECTIONS = 18
_LAGS = 8  # chains that pass have no memory left after these
_FAINT = 0.05  # an autocorrelation that is within its noise
_MOST_PERSISTENCE = 0.995


class Summary(NamedTuple):
    """For each coordinate."""

    mean: Array
    stderr: Array
    lower: Array
    upper: Array
    r_hat: Array
    effective_size: Array


def summary_of(draws: Array, level: float) -> Summary:
    """`draws` has axes of chains, of an even number of draws, and of coordinates."""
    return lax.map(lambda own: _of_one(own, level), jnp.moveaxis(draws, -1, 0))


def _of_one(draws: Array, level: float) -> Summary:
    low, high = jnp.min(draws), jnp.max(draws)
    unit = jnp.where(high > low, high - low, 1)
    scaled = (draws - low) / unit
    mean = jnp.mean(scaled)
    spread = jnp.sqrt(jnp.sum((scaled - mean) ** 2) / (draws.size - 1))
    shares = (1 - level) / 2, 0.5, (1 + level) / 2
    lower, middle, upper = (_quantile(scaled, share) * (high > low) for share in shares)
    # Clipped, so that a few far draws do not decide whether the chains agree.
    halves = jnp.clip(scaled, lower, upper).reshape(2 * len(draws), -1)
    r_hat, size = _mixing(halves)
    # Chains that agree in their means may still differ in their tails, which folding shows.
    folded_r_hat, folded_size = _mixing(jnp.abs(halves - middle))
    return Summary(
        mean=low + unit * mean,
        stderr=unit * spread,
        lower=low + unit * lower,
        upper=low + unit * upper,
        r_hat=jnp.maximum(r_hat, folded_r_hat),
        effective_size=jnp.minimum(size, folded_size),
    )


def _quantile(scaled: Array, share: float) -> Array:
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = bracket
        is_high = (
            jnp.sum((scaled <= middle).astype(scaled.dtype)) >= share * (scaled.size + 1) - 0.5
        )
        return middle + jnp.where(is_high, -step, step), step / 2

    return lax.fori_loop(0, _BISECTIONS, halve, tuple(jnp.array([0.5, 0.25], scaled.dtype)))[0]


def _mixing(halves: Array) -> tuple[Array, Array]:
    """Split R-hat and the effective size (Vehtari et al., 2021). NaN where nothing moves."""
    count, means = halves.shape[1], jnp.mean(halves, axis=1)
    centred = halves - means[:, None]
    within = jnp.mean(centred**2)
    pooled = within + jnp.var(means, ddof=1)
    within_all = within * count / (count - 1)
    lags = range(1, min(_LAGS, count - 1) + 1)
    products = [jnp.mean(centred[:, lag:] * centred[:, :-lag]) for lag in lags]
    time, last, is_open = jnp.ones_like(within), jnp.ones_like(within), jnp.array(True)
    for product in products:
        correlation = 1 - (within_all - product) / pooled
        is_open &= correlation > 0
        last = jnp.where(is_open, jnp.minimum(last, correlation), 0)
        time += 2 * last
    # What is left at the last lag is taken to fade as it has so far.
    rate = jnp.minimum(jnp.maximum(last, _FAINT) ** (1 / len(lags)), _MOST_PERSISTENCE)
    time += jnp.where(last > _FAINT, 2 * last * rate / (1 - rate), 0)
    return jnp.sqrt(pooled / within_all), jnp.where(pooled > 0, halves.size / time, jnp.nan)
