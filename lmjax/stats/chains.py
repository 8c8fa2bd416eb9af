"""Metropolis chains for one fit, and the summary of their draws.

Steps alternate between a random walk and a jump that ignores where the chain is. The chains are
dealt out among the modes. During a warm-up, those of one mode learn a `LocalProposal` of jumps
together. After it, all of them jump by the mixture of those proposals, which carries them between
the modes. A share of the jumps then comes from a `FarProposal`, which may land anywhere within the
bounds.

Coordinates are in standard errors from the best point, and the energy is minus the logarithm of
the posterior density. The *effort* is the number of pairs of steps for each draw that is kept.

It is all written so that the kernel can run a fit in each lane of a vector. That is why rows are
picked by selects, and why the summary needs only sums and counts, and no sort.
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

CHAINS = 4

# The warm-up has this many windows, after each of which the proposals are renewed.
_WINDOWS = 4
# For each unit of effort, a window has this many pairs of steps for each parameter, but no fewer
# than `_MIN_WINDOW_STEPS` in all.
_WINDOW_STEPS_PER_PARAMETER = 6
_MIN_WINDOW_STEPS = 25
# This share of the covariance from before a window is kept, so that a stuck chain only narrows it.
_OLD_COVARIANCE_SHARE = 0.2

# Over the root of the dimension, this is the best step for a Gaussian (Roberts et al., 1997).
_WALK_SCALE = 2.4

# Local jumps follow Student's distribution with two degrees of freedom. With this squared width w,
# its density is (1 + z² / w)^(-3/2) times a peak of 1 / 2√w.
_SQUARED_WIDTH = 1.7
_PEAK_DENSITY = 1 / (2 * _SQUARED_WIDTH**0.5)

# After the warm-up, this share of the jumps are far ones.
_FAR_SHARE = 0.2
# On a side that has no bound, they reach this many standard errors.
_OPEN_REACH = 30.0
# This share of a coordinate's far jumps crowd toward each of its bounds.
_BOUND_SHARE = 0.25

# A quantile is found by this many halvings of the range of the draws.
_BISECTIONS = 18
# Autocorrelations are summed up to this lag. Chains that converge have no memory left after it.
_MAX_LAG = 8
# An autocorrelation below this is within its noise.
_FAINT_CORRELATION = 0.05
# Beyond the last lag, each lag is taken to keep at most this share of the autocorrelation.
_MAX_PERSISTENCE = 0.995


class LocalProposal(NamedTuple):
    """Heavy-tailed distributions that follow the posterior, one for each chain.

    A draw is centre + L z, where the elements of z are independent and follow Student's
    distribution. In the methods, `free` is 1 for each coordinate that moves, and 0 for the others.
    """

    centres: Array
    roots: Array  # L, the Cholesky factor of each covariance
    inverse_roots: Array

    @classmethod
    def of(cls, centres: Array, covariances: Array) -> "LocalProposal":
        """Return the proposals that have these centres and covariances."""

        def root_and_inverse(covariance: Array) -> tuple[Array, Array]:
            root = jnp.linalg.cholesky(covariance, symmetrize_input=False)
            return root, solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)

        roots, inverse_roots = lax.map(root_and_inverse, covariances)
        return cls(centres, roots, inverse_roots)

    def draw(self, number: Array, uniforms: Array, free: Array) -> Array:
        """Return a draw from the distribution of this number, given a uniform for each coordinate.

        Student's quantile function is z = s √(w / (1 - s²)), for s between -1 and 1.
        """
        signed = 2 * uniforms - 1
        scores = free * signed * lax.rsqrt((1 - signed**2) / _SQUARED_WIDTH)
        return _select_row(self.centres, number) + matmul(_select_row(self.roots, number), scores)

    def densities(self, point: Array, free: Array) -> Array:
        """Return the density of each distribution at a point."""

        def density(centre: Array, inverse_root: Array) -> Array:
            scores = matmul(inverse_root, point - centre)
            peak = jnp.prod(jnp.where(free > 0, _PEAK_DENSITY * diagonal_of(inverse_root), 1))
            return peak * lax.rsqrt(jnp.prod(1 + scores**2 / _SQUARED_WIDTH)) ** 3

        return jnp.stack(list(map(density, self.centres, self.inverse_roots)))


class FarProposal(NamedTuple):
    """A distribution over the whole of the bounds, which draws each coordinate alone.

    A ridge of low density can hold much of a posterior, as where a decay is over before the first
    point and so may have any height. No walk from the mode finds that in time.

    Such ridges lie at any distance, or close to a bound. So a coordinate x is drawn in one of two
    ways. Mostly it is uniform in asinh x, which far from the mode is the logarithm of its distance.
    Otherwise it lies between the mode and a bound b, with the density 1 / 2√(b (b - x)).
    """

    box: Box  # the bounds, made finite
    asinh_box: Box  # their inverse hyperbolic sines
    shares: Box  # of the draws that crowd toward each bound

    @classmethod
    def of(cls, box: Box) -> "FarProposal":
        """Return the proposal for these bounds, which may be infinite."""

        def share_for(bound: Array) -> Array:
            # Draws crowd only toward a true bound that is over one standard error from the mode.
            is_real_and_far = jnp.isfinite(bound) & (jnp.abs(bound) > 1)
            return jnp.where(is_real_and_far, _BOUND_SHARE, 0).astype(box.lower.dtype)

        lower = jnp.where(jnp.isinf(box.lower), -_OPEN_REACH, box.lower)
        upper = jnp.where(jnp.isinf(box.upper), _OPEN_REACH, box.upper)
        return cls(
            box=Box(lower, upper),
            asinh_box=Box(jnp.arcsinh(lower), jnp.arcsinh(upper)),
            shares=Box(share_for(box.lower), share_for(box.upper)),
        )

    def draw(self, uniforms: Array, free: Array) -> Array:
        """Return a draw, given a uniform for each coordinate.

        The lowest uniforms go toward the lower bound, and the highest toward the upper one.
        """
        shares = self.shares
        first, last = self.asinh_box
        between = (uniforms - shares.lower) / (1 - shares.lower - shares.upper)
        growth = jnp.exp(first + between * (last - first))
        point = (growth - 1 / growth) / 2  # the hyperbolic sine

        goes_to_lower = uniforms < shares.lower
        near_lower = self.box.lower * (1 - (uniforms / _BOUND_SHARE) ** 2)
        point = jnp.where(goes_to_lower, near_lower, point)
        near_upper = self.box.upper * (1 - ((1 - uniforms) / _BOUND_SHARE) ** 2)
        return free * jnp.where(1 - uniforms < shares.upper, near_upper, point)

    def density(self, point: Array, free: Array) -> Array:
        """Return the density of `draw` at a point."""
        box = self.box
        shares = self.shares
        first, last = self.asinh_box
        per_asinh = (1 - shares.lower - shares.upper) / (last - first)

        bound = jnp.where(point < 0, box.lower, box.upper)
        share = jnp.where(point < 0, shares.lower, shares.upper)
        crowded = share / 2 * lax.rsqrt(jnp.maximum(bound * (bound - point), np.finfo("f").eps))

        densities = per_asinh * lax.rsqrt(1 + point**2) + crowded
        densities = jnp.where((point >= box.lower) & (point <= box.upper), densities, 0)
        return jnp.prod(jnp.where(free > 0, densities, 1))


class _Chain(NamedTuple):
    """The state of one chain, or of all of them along a first axis."""

    point: Array
    energy: Array  # at the point
    random_state: Array  # four words of 32 bits


class _WarmUp(NamedTuple):
    """The chains, with what each has learnt of its mode so far."""

    chains: _Chain
    centres: Array
    covariances: Array


class _WindowSums(NamedTuple):
    """A chain, with sums over its steps in one window of the warm-up."""

    chain: _Chain
    offsets: Array  # of its points from the centre of its proposal
    outer_products: Array  # of those offsets


class Sampler(NamedTuple):
    """What the chains of one fit need to know."""

    energy: Callable[[Array], Array]  # minus the log density, which may be infinite or NaN
    free: Array  # 1 for each coordinate that moves, and 0 for the others
    effort: Array  # pairs of steps for each draw that is kept
    far: FarProposal
    modes: Array  # for each chain, the number of the mode at which it starts

    def draws(self, key: Array, centres: Array, covariances: Array, count: int) -> Array:
        """Warm the chains up, and return `count` draws of each.

        Each chain starts at its row of `centres`, with its row of `covariances`. The result has
        axes of chains, draws and coordinates.
        """
        random_states = jax.random.bits(key, (CHAINS, 4), "u4")
        chains = _Chain(centres, lax.map(self.energy, centres), random_states)
        warm = lax.fori_loop(0, _WINDOWS, self._run_window, _WarmUp(chains, centres, covariances))
        local = LocalProposal.of(warm.centres, warm.covariances)

        def run_chain(chain_and_number: tuple[_Chain, Array]) -> Array:
            first, number = chain_and_number

            def step(_: int, chain: _Chain) -> _Chain:
                return self._jump_and_walk(chain, local, number, is_warming=False)

            def next_draw(chain: _Chain, _: None) -> tuple[_Chain, Array]:
                chain = lax.fori_loop(0, self.effort, step, chain)
                return chain, chain.point

            _, points = lax.scan(next_draw, first, length=count)
            return points

        return lax.map(run_chain, (warm.chains, np.arange(CHAINS, dtype=np.int32)))

    def _run_window(self, _: int, before: _WarmUp) -> _WarmUp:
        """Run one window of the warm-up, and learn each mode's mean and covariance from it."""
        local = LocalProposal.of(before.centres, before.covariances)
        steps = max(_MIN_WINDOW_STEPS, _WINDOW_STEPS_PER_PARAMETER * len(self.free)) * self.effort

        def run_chain(chain_and_number: tuple[_Chain, Array]) -> _WindowSums:
            first, number = chain_and_number
            centre = _select_row(before.centres, number)

            def step(_: int, sums: _WindowSums) -> _WindowSums:
                chain = self._jump_and_walk(sums.chain, local, number, is_warming=True)
                offset = chain.point - centre
                return _WindowSums(
                    chain=chain,
                    offsets=sums.offsets + offset,
                    outer_products=sums.outer_products + offset[:, None] * offset[None, :],
                )

            start = _WindowSums(
                chain=first,
                offsets=jnp.zeros_like(centre),
                outer_products=jnp.zeros_like(before.covariances[0]),
            )
            return lax.fori_loop(0, steps, step, start)

        sums = lax.map(run_chain, (before.chains, np.arange(CHAINS, dtype=np.int32)))

        # Each chain takes the mean over the steps of all the chains of its mode.
        same_mode = (self.modes[:, None] == self.modes[None, :]).astype(before.centres.dtype)
        weights = same_mode / (steps * jnp.sum(same_mode, axis=1, keepdims=True))
        shifts = jnp.sum(weights[:, :, None] * sums.offsets[None], axis=1)
        covariances = jnp.sum(weights[:, :, None, None] * sums.outer_products[None], axis=1)
        # A coordinate that does not move gets a variance of 1, which keeps the matrix definite.
        padding = diagonal_matrix(1 - self.free)[None]
        covariances += padding - shifts[:, :, None] * shifts[:, None, :]

        kept = _OLD_COVARIANCE_SHARE
        return _WarmUp(
            chains=sums.chain,
            centres=before.centres + shifts,
            covariances=(1 - kept) * covariances + kept * before.covariances,
        )

    def _jump_and_walk(
        self, chain: _Chain, local: LocalProposal, number: Array, is_warming: bool
    ) -> _Chain:
        """Take a pair of steps with the chain of this number: a jump, and then a random walk.

        While it is warming up, a chain jumps by its own proposal alone, and so keeps to its mode.
        """
        size = len(self.free)
        # Each of the two steps takes a uniform for every coordinate, and two more.
        random_state, uniforms = _uniforms(chain.random_state, 2 * size + 4, chain.point.dtype)
        for_jump, for_walk = uniforms[: 2 * size].reshape(2, size)
        for_choice, for_stride, to_accept_jump, to_accept_walk = uniforms[2 * size :]
        chain = chain._replace(random_state=random_state)

        def jump_density(point: Array) -> Array:
            densities = local.densities(point, self.free)
            if is_warming:
                return _select_row(densities, number)
            of_local = (1 - _FAR_SHARE) * jnp.mean(densities)
            return of_local + _FAR_SHARE * self.far.density(point, self.free)

        # The choice is the number of a local proposal. Any higher number stands for the far one.
        choice = (for_choice * (CHAINS / (1 - _FAR_SHARE))).astype(jnp.int32)
        if is_warming:
            target = local.draw(number, for_jump, self.free)
        else:
            target = local.draw(choice, for_jump, self.free)
            target = jnp.where(choice < CHAINS, target, self.far.draw(for_jump, self.free))
        density_ratio = jump_density(target) / jump_density(chain.point)
        chain = self._accept_or_stay(chain, target, to_accept_jump * density_ratio)

        # Uniform numbers between -1 and 1 have a variance of a third. The stride varies from step
        # to step, between 0.1 and 1.4 of the best for a Gaussian, since short ones serve a narrow
        # bend.
        length = _WALK_SCALE * (3 / size) ** 0.5 * (0.1 + 1.3 * for_stride)
        direction = matmul(_select_row(local.roots, number), self.free * (2 * for_walk - 1))
        return self._accept_or_stay(chain, chain.point + length * direction, to_accept_walk)

    def _accept_or_stay(self, chain: _Chain, point: Array, threshold: Array) -> _Chain:
        """Move to the point if the ratio of its density to the present one passes the threshold.

        By the rule of Metropolis and Hastings, the threshold is u q(new) / q(old), for a uniform
        number u and the density q of the proposal. A point whose energy is NaN is never taken.
        """
        energy = self.energy(point)
        is_taken = jnp.log(threshold) < chain.energy - energy
        return chain._replace(
            point=jnp.where(is_taken, point, chain.point),
            energy=jnp.where(is_taken, energy, chain.energy),
        )


class Summary(NamedTuple):
    """What the draws say of each quantity."""

    mean: Array
    stderr: Array  # their standard deviation
    lower: Array  # the ends of an interval with equal tails
    upper: Array
    r_hat: Array  # the split R-hat, or the folded one if that is larger
    effective_size: Array  # likewise, the smaller of the two


def summary_of(draws: Array, level: float) -> Summary:
    """Summarise draws that have axes of chains, of an even number of draws, and of quantities."""
    by_quantity = jnp.moveaxis(draws, -1, 0)
    return lax.map(lambda values: _summarise_quantity(values, level), by_quantity)


def _summarise_quantity(draws: Array, level: float) -> Summary:
    """Summarise the draws of one quantity. It works on them scaled to lie between 0 and 1."""
    low = jnp.min(draws)
    high = jnp.max(draws)
    unit = jnp.where(high > low, high - low, 1)
    scaled = (draws - low) / unit
    mean = jnp.mean(scaled)
    deviation = jnp.sqrt(jnp.sum((scaled - mean) ** 2) / (draws.size - 1))

    # Bisection never reaches zero, so the quantiles of a constant are set to it.
    shares = ((1 - level) / 2, 0.5, (1 + level) / 2)
    lower, median, upper = (_quantile(scaled, share) * (high > low) for share in shares)

    # The draws are clipped, so that a few far ones do not decide whether the chains agree.
    half_chains = jnp.clip(scaled, lower, upper).reshape(2 * len(draws), -1)
    r_hat, size = _r_hat_and_effective_size(half_chains)
    # Chains that agree in their means may still differ in their tails, which folding shows.
    folded_r_hat, folded_size = _r_hat_and_effective_size(jnp.abs(half_chains - median))
    return Summary(
        mean=low + unit * mean,
        stderr=unit * deviation,
        lower=low + unit * lower,
        upper=low + unit * upper,
        r_hat=jnp.maximum(r_hat, folded_r_hat),
        effective_size=jnp.minimum(size, folded_size),
    )


def _quantile(scaled: Array, share: float) -> Array:
    """Return a quantile of n values between 0 and 1, by bisection.

    It is the value whose rank is nearest to share × (n + 1).
    """
    wanted_count = share * (scaled.size + 1) - 0.5

    def halve(_: int, guess_and_step: tuple[Array, Array]) -> tuple[Array, Array]:
        guess, step = guess_and_step
        is_high = jnp.sum((scaled <= guess).astype(scaled.dtype)) >= wanted_count
        return guess + jnp.where(is_high, -step, step), step / 2

    first_guess, first_step = jnp.array([0.5, 0.25], scaled.dtype)
    quantile, _ = lax.fori_loop(0, _BISECTIONS, halve, (first_guess, first_step))
    return quantile


def _r_hat_and_effective_size(half_chains: Array) -> tuple[Array, Array]:
    """Return the split R-hat and the effective size (Vehtari et al., 2021); NaN if nothing moves.

    Each row has n draws. Let W be the mean variance within the rows, B the variance of their means,
    and cₜ their mean autocovariance at the lag t. Then

        V = W (n - 1) / n + B,     R-hat = √(V / W),
        ρₜ = 1 - (W - cₜ) / V,     effective size = all the draws / (1 + 2 Σ ρₜ).

    The autocorrelations ρₜ count until the first that is not positive, and are not let rise.
    """
    count = half_chains.shape[1]
    means = jnp.mean(half_chains, axis=1)
    centred = half_chains - means[:, None]
    mean_square = jnp.mean(centred**2)
    pooled = mean_square + jnp.var(means, ddof=1)
    within = mean_square * count / (count - 1)

    lags = range(1, min(_MAX_LAG, count - 1) + 1)
    autocovariances = [jnp.mean(centred[:, lag:] * centred[:, :-lag]) for lag in lags]
    correlation_time = jnp.ones_like(mean_square)
    latest = jnp.ones_like(mean_square)
    is_positive = jnp.array(True)
    for autocovariance in autocovariances:
        correlation = 1 - (within - autocovariance) / pooled
        is_positive &= correlation > 0
        latest = jnp.where(is_positive, jnp.minimum(latest, correlation), 0)
        correlation_time += 2 * latest

    # What is left at the last lag is taken to fade as it has so far, in a geometric series.
    rate = jnp.maximum(latest, _FAINT_CORRELATION) ** (1 / len(lags))
    rate = jnp.minimum(rate, _MAX_PERSISTENCE)
    correlation_time += jnp.where(latest > _FAINT_CORRELATION, 2 * latest * rate / (1 - rate), 0)

    r_hat = jnp.sqrt(pooled / within)
    return r_hat, jnp.where(pooled > 0, half_chains.size / correlation_time, jnp.nan)


def _select_row(rows: Array, number: Array) -> Array:
    """Return `rows[number]` by selects, which run across the kernel's lanes."""
    row = rows[0]
    for i in range(1, len(rows)):
        row = jnp.where(number == i, rows[i], row)
    return row


def _uniforms(state: Array, count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Return the generator's next state, and this many numbers strictly between 0 and 1.

    The generator is Doty-Humphrey's sfc32, which takes a tenth of the time of JAX's. Its state is
    the three words a, b and c, and a counter.
    """
    a, b, c, counter = state
    uniforms = []
    for _ in range(count):
        word = a + b + counter
        a = b ^ (b >> 9)
        b = c + (c << 3)
        c = ((c << 21) | (c >> 11)) + word
        counter += 1
        top_bits = (word >> 9).astype(np.int32)  # 23 of them, so float32 holds the next sum exactly
        uniforms.append((top_bits.astype(dtype) + 0.5) * 2.0**-23)
    return jnp.stack([a, b, c, counter]), jnp.stack(uniforms)
