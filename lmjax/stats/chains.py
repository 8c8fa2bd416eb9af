"""Metropolis chains for one fit, written so that the kernel runs a fit in each lane.

Steps alternate between a random walk and a jump that ignores where the chain is. Two pairs of
chains each learn a proposal from their own start, and then all jump by the mixture of the two,
which carries them between two modes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from lmjax.linear.base import diagonal_matrix, diagonal_of, matmul

CHAINS = 4
_WINDOWS = 4  # of the warm-up, after each of which the proposals are renewed
_WINDOW_STEPS = 6  # for each parameter, and at least 25
_KEPT = 0.2  # of the covariance from before a window, so that a stuck chain only narrows it
_JUMP_WIDTH = 1.7  # squared, of the jumps' Student distribution with two degrees of freedom
_WALK = 2.4  # over the root of the dimension, the best step for a Gaussian (Roberts et al., 1997)


class Proposal(NamedTuple):
    """For each of the two pairs of chains."""

    centres: Array
    roots: Array
    inverse_roots: Array

    @classmethod
    def of(cls, centres: Array, covariances: Array) -> "Proposal":
        def factored(covariance: Array) -> tuple[Array, Array]:
            root = jnp.linalg.cholesky(covariance, symmetrize_input=False)
            return root, solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)

        return cls(centres, *lax.map(factored, covariances))


class _Chain(NamedTuple):
    point: Array
    energy: Array
    words: Array  # the state of its random numbers


class Sampler(NamedTuple):
    energy: Callable[[Array], Array]  # minus the log density, which may be infinite or NaN
    free: Array  # 1 for each coordinate that moves, and 0 for the others
    effort: Array  # pairs of steps for each draw that is kept

    def draws(self, key: Array, centres: Array, covariances: Array, count: int) -> Array:
        """With axes of chains, draws and coordinates."""
        starts = jnp.concatenate([centres] * (CHAINS // 2))
        chains = _Chain(
            starts, lax.map(self.energy, starts), jax.random.bits(key, (CHAINS, 4), "u4")
        )
        chains, *learnt = lax.fori_loop(
            0, _WINDOWS, lambda _, own: self._window(*own), (chains, centres, covariances)
        )
        proposal = Proposal.of(*learnt)

        def run(own: tuple[_Chain, Array]) -> Array:
            def kept(chain: _Chain, _: None) -> tuple[_Chain, Array]:
                chain = lax.fori_loop(
                    0, self.effort, lambda _, c: self._steps(c, proposal, own[1], 0.5), chain
                )
                return chain, chain.point

            return lax.scan(kept, own[0], length=count)[1]

        return lax.map(run, (chains, np.arange(CHAINS) % 2 == 1))

    def _window(
        self, chains: _Chain, centres: Array, covariances: Array
    ) -> tuple[_Chain, Array, Array]:
        proposal, size = Proposal.of(centres, covariances), len(self.free)
        steps = max(25, _WINDOW_STEPS * size) * self.effort

        def run(own: tuple[_Chain, Array]) -> tuple[_Chain, Array, Array]:
            centre = jnp.where(own[1], centres[1], centres[0])

            def add(_: int, sums: tuple[_Chain, Array, Array]) -> tuple[_Chain, Array, Array]:
                chain = self._steps(sums[0], proposal, own[1], own[1].astype(centre.dtype))
                gap = chain.point - centre
                return chain, sums[1] + gap, sums[2] + gap[:, None] * gap[None, :]

            zeros = jnp.zeros_like(centre), jnp.zeros_like(covariances[0])
            return lax.fori_loop(0, steps, add, (own[0], *zeros))

        chains, *sums = lax.map(run, (chains, np.arange(CHAINS) % 2 == 1))
        shifts, squares = ((a[:2] + a[2:]) / (2 * steps).astype(a.dtype) for a in sums)
        spreads = (
            squares - shifts[:, :, None] * shifts[:, None, :] + diagonal_matrix(1 - self.free)[None]
        )
        return chains, centres + shifts, (1 - _KEPT) * spreads + _KEPT * covariances

    def _steps(
        self, chain: _Chain, proposal: Proposal, is_second: Array, share: Array | float
    ) -> _Chain:
        """A jump, by the second proposal in this share of cases; then a walk by the chain's own."""
        size, dtype = len(self.free), chain.point.dtype
        words, numbers = _uniforms(chain.words, 2 * size + 4, dtype)
        signed = 2 * numbers[: 2 * size].reshape(2, size) - 1
        choice, stride, *odds = numbers[2 * size :]

        def of_one(flag: Array, pair: Array) -> Array:
            return jnp.where(flag, pair[1], pair[0])

        heavy = self.free * signed[0] * lax.rsqrt((1 - signed[0] ** 2) / _JUMP_WIDTH)
        centre, root = (of_one(choice < share, pair) for pair in proposal[:2])
        point = centre + matmul(root, heavy)
        ratio = _density(proposal, share, point) / _density(proposal, share, chain.point)
        chain = self._judged(chain._replace(words=words), point, odds[0] * ratio)
        # Uniform numbers have a third of the variance. Short strides serve a narrow bend.
        length = _WALK * (3 / size) ** 0.5 * (0.1 + 1.3 * stride)
        step = matmul(of_one(is_second, proposal.roots), self.free * signed[1])
        return self._judged(chain, chain.point + length * step, odds[1])

    def _judged(self, chain: _Chain, point: Array, odds: Array) -> _Chain:
        energy = self.energy(point)
        is_taken = jnp.log(odds) < chain.energy - energy
        return chain._replace(
            point=jnp.where(is_taken, point, chain.point),
            energy=jnp.where(is_taken, energy, chain.energy),
        )


def _density(proposal: Proposal, share: Array | float, point: Array) -> Array:
    """Of the jumps, up to a factor."""

    def shape(own: int) -> Array:
        scores = matmul(proposal.inverse_roots[own], point - proposal.centres[own])
        return lax.rsqrt(jnp.prod(1 + scores**2 / _JUMP_WIDTH)) ** 3

    volume = jnp.prod(diagonal_of(proposal.roots[0]) * diagonal_of(proposal.inverse_roots[1]))
    return (1 - share) * shape(0) + share * volume * shape(1)


def _uniforms(words: Array, count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Between 0 and 1, by Doty-Humphrey's sfc32, which takes a tenth of the time of JAX's own."""
    (a, b, c, counter), found = words, []
    for _ in range(count):
        total = a + b + counter
        a, b, c, counter = b ^ (b >> 9), c + (c << 3), ((c << 21) | (c >> 11)) + total, counter + 1
        found.append(((total >> 9).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23)
    return jnp.stack([a, b, c, counter]), jnp.stack(found)
