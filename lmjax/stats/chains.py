"""Metropolis chains for one fit, written so that the kernel runs a fit in each lane.

Steps alternate between a random walk and a jump that ignores where the chain is. The chains are
dealt out among the modes, and those of one mode learn a distribution of jumps together. Then all
jump by the mixture of those, which carries them between the modes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.linear.base import diagonal_matrix, matmul
from lmjax.stats.jumps import Far, Local, one_of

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
        local = Local.of(*learnt)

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
        local = Local.of(centres, covariances)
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

    def _steps(self, chain: _Chain, local: Local, number: Array, is_warming: bool) -> _Chain:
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
