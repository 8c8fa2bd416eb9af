"""The plan for accelerators: the device runs the quick stage, and the CPU's kernel the rest.

The careful stage would take a GPU's compiler a minute, and about one fit in a hundred needs it.
A fit that is handed off starts again, so its result is the one that a CPU gives.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.status import Status
from lmjax.problem.rows import Rows
from lmjax.running.feeding import solve_on_host
from lmjax.running.packing import queue_of
from lmjax.running.program import Program
from lmjax.tracing.host_call import host_call

_PACKED_SHARE = 16  # up to one fit in so many is packed for the host; beyond that, all are sent

Stage = Callable[..., list[Array]]  # from the leaves of the inputs to those of the results


def solve_and_hand_off(program: Program, first_stage: Stage, *leaves: Array) -> list[Array]:
    results, flags = first_stage(*leaves), program.signature.per_fit
    waiting = results[program.status_place] == Status.UNFINISHED.value
    count, words = len(waiting), _as_words(results)
    room, (queue, length) = -(-count // _PACKED_SHARE), queue_of(waiting)

    # Single numbers, such as the starts, are gathered as one array: each gather is a launch.
    dtype = program.problem.layout.dtype
    places = tuple(k for k, a in enumerate(leaves) if flags[k] and (a.ndim, a.dtype) == (1, dtype))
    sent = [(a, flags[k]) for k, a in enumerate(leaves) if k not in places]
    sent += [(jnp.stack([leaves[k] for k in places], 1), True)] if places else []

    def by_host(wanted: Array, rows: Sequence[Array]) -> Array:
        shape = jax.ShapeDtypeStruct((len(wanted), words.shape[1]), np.uint32)
        return host_call(functools.partial(_solve_wanted, program, places), shape, wanted, *rows)

    def packed() -> Array:
        fits = queue[:room]
        rows = [jnp.take(a, fits, axis=0, mode="clip") if own else a for a, own in sent]
        return words.at[fits].set(by_host(fits < count, rows), mode="drop")

    def whole() -> Array:
        return jnp.where(waiting[:, None], by_host(waiting, [a for a, _ in sent]), words)

    way = (length > 0).astype(jnp.int32) + (length > room)
    return _from_words(lax.switch(way, [lambda: words, packed, whole]), results)


def _solve_wanted(
    program: Program, places: tuple[int, ...], wanted: np.ndarray, *sent: np.ndarray
) -> np.ndarray:
    """The leaves at these places come last, as the columns of one array."""
    leaves = list(sent[:-1] if places else sent)
    for column, place in enumerate(places):
        leaves.insert(place, np.asarray(sent[-1])[:, column])
    batch, pairs = (int(wanted.sum()),), zip(leaves, program.signature.per_fit, strict=True)
    rows = [Rows(a[wanted], batch, a.shape[1:], a.dtype) if own else a for a, own in pairs]
    found = (a.reshape(*batch, -1) for a in solve_on_host(program, rows))
    words = np.hstack(
        [a.astype(np.uint32) if a.dtype == bool else a.view(np.uint32) for a in found]
    )
    whole = np.zeros((len(wanted), words.shape[1]), np.uint32)
    whole[wanted] = words
    return whole


def _as_words(results: Sequence[Array]) -> Array:
    """A row for each fit, so that one operation moves all of its results."""
    words = (
        a.astype(np.uint32) if a.dtype == bool else lax.bitcast_convert_type(a, np.uint32)
        for a in results
    )
    return jnp.hstack([a.reshape(len(a), -1) for a in words])


def _from_words(words: Array, likes: Sequence[Array]) -> list[Array]:
    results, first = [], 0
    for like in likes:
        shape = like.shape + (2,) * (like.dtype.itemsize == 8)
        own = words[:, first : first + math.prod(shape[1:])].reshape(shape)
        results.append(
            own != 0 if like.dtype == bool else lax.bitcast_convert_type(own, like.dtype)
        )
        first += math.prod(shape[1:])
    return results
