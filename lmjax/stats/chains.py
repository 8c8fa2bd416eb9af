"""Metropolis chains for one fit, written so that the kernel runs a fit in each lane.

Steps alternate between a random walk and a jump that ignores where the chain is. The chains are
dealt out among the modes, and those of one mode learn a distribution of jumps together. Then all
jump by the mixture of those, which carries them between the modes.

Where a chain may jump to, wherever it is: near one of the modes, or anywhere in the bounds.

What one fit's chains tell, by sums and counts alone, which run across the kernel's lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from lmjax.core.bounds import Box
from lmjax.core.linear.base import diagonal_matrix, diagonal_of, matmul

_WIDTH = 1.7  # squared, of the local jumps' Student distribution with two degrees of freedom
_PEAK = 1 / (2 * _WIDTH**0.5)  # of that distribution's density
_OPEN_REACH = 30.0  # standard errors, on a side that has no bound
_TO_A_BOUND = 0.25  # of the far jumps of a coordinate, for each bound


class LocalProposal(NamedTuple):
    """Heavy-tailed distributions that follow the posterior, one for each chain."""

    centres: Array
    roots: Array
    inverse_roots: Array

    @classmethod
    def of(cls, centres: Array, covariances: Array) -> "LocalProposal":
        def factored(covariance: Array) -> tuple[Array, Array]:
            root = jnp.linalg.cholesky(covariance, symmetrize_input=False)
            return root, solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)

        return cls(centres, *lax.map(factored, covariances))

    def drawn(self, number: Array, uniforms: Array, free: Array) -> Array:
        signed = 2 * uniforms - 1
        heavy = free * signed * lax.rsqrt((1 - signed**2) / _WIDTH)
        return one_of(self.centres, number) + matmul(one_of(self.roots, number), heavy)

    def densities(self, point: Array, free: Array) -> Array:
        def density(centre: Array, inverse_root: Array) -> Array:
            scores = matmul(inverse_root, point - centre)
            peak = jnp.prod(jnp.where(free > 0, _PEAK * diagonal_of(inverse_root), 1))
            return peak * lax.rsqrt(jnp.prod(1 + scores**2 / _WIDTH)) ** 3

        return jnp.stack(list(map(density, self.centres, self.inverse_roots)))


class Far(NamedTuple):
    """Each coordinate alone, which is in standard errors from the best point.

    A ridge of low density can hold much of a posterior, as where a decay is over before the first
    point and so may have any height. No walk from the mode finds that in time. Such ridges lie at
    any distance or close to a bound, so a coordinate is drawn evenly in the logarithm of its
    distance, or else with a density that rises as the root of its nearness to a bound falls.
    """

    box: Box  # finite
    angles: Box  # the inverse hyperbolic sines of that
    shares: Box  # of the draws that crowd toward each side

    @classmethod
    def of(cls, box: Box) -> "Far":
        reaches = -_OPEN_REACH, _OPEN_REACH
        finite = Box(
            *(jnp.where(jnp.isinf(a), far, a) for a, far in zip(box, reaches, strict=True))
        )
        shares = (jnp.where(jnp.isfinite(end) & (jnp.abs(end) > 1), _TO_A_BOUND, 0) for end in box)
        shares = (share.astype(box.lower.dtype) for share in shares)
        return cls(finite, Box(*map(jnp.arcsinh, finite)), Box(*shares))

    def drawn(self, uniforms: Array, free: Array) -> Array:
        (lower, upper), (low_share, high_share) = self.box, self.shares
        between = (uniforms - low_share) / (1 - low_share - high_share)
        growth = jnp.exp(self.angles.lower + between * (self.angles.upper - self.angles.lower))
        point = (growth - 1 / growth) / 2
        point = jnp.where(uniforms < low_share, lower * (1 - (uniforms / _TO_A_BOUND) ** 2), point)
        near_upper = upper * (1 - ((1 - uniforms) / _TO_A_BOUND) ** 2)
        return free * jnp.where(1 - uniforms < high_share, near_upper, point)

    def density(self, point: Array, free: Array) -> Array:
        (lower, upper), (low_share, high_share) = self.box, self.shares
        spread = (1 - low_share - high_share) / (self.angles.upper - self.angles.lower)
        end, share = jnp.where(point < 0, lower, upper), jnp.where(point < 0, low_share, high_share)
        crowded = share / 2 * lax.rsqrt(jnp.maximum(end * (end - point), np.finfo("f").eps))
        each = spread * lax.rsqrt(1 + point**2) + crowded
        each = jnp.where((point >= lower) & (point <= upper), each, 0)
        return jnp.prod(jnp.where(free > 0, each, 1))


def one_of(rows: Array, number: Array) -> Array:
    """By selects, which run across the kernel's lanes."""
    found = rows[0]
    for place in range(1, len(rows)):
        found = jnp.where(number == place, rows[place], found)
    return found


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


CHAINS = 4
_WINDOWS = 4  # of the warm-up, after each of which the proposals are renewed
_WINDOW_STEPS = 6  # for each parameter, and at least 25
_KEPT = 0.2  # of the covariance from before a window, so that a stuck chain only narrows it
_FAR_SHARE = 0.2  # of the jumps
_WALK = 2.4  # over the root of the dimension, the best step for a Gaussian (Roberts et al., 1997)


class _Chain(NamedTuple):
    point: Array
    energy: Array
    words: Array  # the state of its random numbers


class Sampler(NamedTuple):
    energy: Callable[[Array], Array]  # minus the log density, which may be infinite or NaN
    free: Array  # 1 for each coordinate that moves, and 0 for the others
    effort: Array  # pairs of steps for each draw that is kept
    far: Far
    modes: Array  # for each chain, the number of the one at which it starts

    def draws(self, key: Array, centres: Array, covariances: Array, count: int) -> Array:
        """With axes of chains, draws and coordinates. The arguments have one of chains first."""
        words = jax.random.bits(key, (CHAINS, 4), "u4")
        chains = _Chain(centres, lax.map(self.energy, centres), words)
        chains, *learnt = lax.fori_loop(
            0, _WINDOWS, lambda _, own: self._window(*own), (chains, centres, covariances)
        )
        local = LocalProposal.of(*learnt)

        def run(own: tuple[_Chain, Array]) -> Array:
            def step(_: int, chain: _Chain) -> _Chain:
                return self._steps(chain, local, own[1], is_warming=False)

            def kept(chain: _Chain, _: None) -> tuple[_Chain, Array]:
                chain = lax.fori_loop(0, self.effort, step, chain)
                return chain, chain.point

            return lax.scan(kept, own[0], length=count)[1]

        return lax.map(run, (chains, np.arange(CHAINS, dtype=np.int32)))

    def _window(
        self, chains: _Chain, centres: Array, covariances: Array
    ) -> tuple[_Chain, Array, Array]:
        local = LocalProposal.of(centres, covariances)
        steps = max(25, _WINDOW_STEPS * len(self.free)) * self.effort

        def run(own: tuple[_Chain, Array]) -> tuple[_Chain, Array, Array]:
            first, number = own
            centre = one_of(centres, number)

            def add(_: int, sums: tuple[_Chain, Array, Array]) -> tuple[_Chain, Array, Array]:
                chain = self._steps(sums[0], local, number, is_warming=True)
                gap = chain.point - centre
                return chain, sums[1] + gap, sums[2] + gap[:, None] * gap[None, :]

            zeros = jnp.zeros_like(centre), jnp.zeros_like(covariances[0])
            return lax.fori_loop(0, steps, add, (first, *zeros))

        chains, gaps, squares = lax.map(run, (chains, np.arange(CHAINS, dtype=np.int32)))
        is_together = (self.modes[:, None] == self.modes[None, :]).astype(centres.dtype)
        weights = is_together / (steps * jnp.sum(is_together, axis=1, keepdims=True))
        shifts = jnp.sum(weights[:, :, None] * gaps[None], axis=1)
        spreads = jnp.sum(weights[:, :, None, None] * squares[None], axis=1)
        spreads += diagonal_matrix(1 - self.free)[None] - shifts[:, :, None] * shifts[:, None, :]
        return chains, centres + shifts, (1 - _KEPT) * spreads + _KEPT * covariances

    def _steps(
        self, chain: _Chain, local: LocalProposal, number: Array, is_warming: bool
    ) -> _Chain:
        """A jump and then a walk. While it is warming, a chain keeps to its own mode."""
        size, dtype = len(self.free), chain.point.dtype
        words, uniforms = _uniforms(chain.words, 2 * size + 4, dtype)
        for_jump, for_walk = uniforms[: 2 * size].reshape(2, size)
        choice, stride, *odds = uniforms[2 * size :]

        def density(point: Array) -> Array:
            each = local.densities(point, self.free)
            if is_warming:
                return one_of(each, number)
            return (1 - _FAR_SHARE) * jnp.mean(each) + _FAR_SHARE * self.far.density(
                point, self.free
            )

        chosen = (choice * (CHAINS / (1 - _FAR_SHARE))).astype(jnp.int32)
        point = local.drawn(number if is_warming else chosen, for_jump, self.free)
        if not is_warming:
            point = jnp.where(chosen < CHAINS, point, self.far.drawn(for_jump, self.free))
        ratio = density(point) / density(chain.point)
        chain = self._judged(chain._replace(words=words), point, odds[0] * ratio)
        # Uniform numbers have a third of the variance. Short strides serve a narrow bend.
        length = _WALK * (3 / size) ** 0.5 * (0.1 + 1.3 * stride)
        step = matmul(one_of(local.roots, number), self.free * (2 * for_walk - 1))
        return self._judged(chain, chain.point + length * step, odds[1])

    def _judged(self, chain: _Chain, point: Array, odds: Array) -> _Chain:
        energy = self.energy(point)
        is_taken = jnp.log(odds) < chain.energy - energy
        return chain._replace(
            point=jnp.where(is_taken, point, chain.point),
            energy=jnp.where(is_taken, energy, chain.energy),
        )


def _uniforms(words: Array, count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Between 0 and 1, by Doty-Humphrey's sfc32, which takes a tenth of the time of JAX's own."""
    (a, b, c, counter), found = words, []
    for _ in range(count):
        total = a + b + counter
        a, b, c, counter = b ^ (b >> 9), c + (c << 3), ((c << 21) | (c >> 11)) + total, counter + 1
        found.append(((total >> 9).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23)
    return jnp.stack([a, b, c, counter]), jnp.stack(found)
