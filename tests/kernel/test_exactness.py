"""Random programs on the inputs where a rounding decides something, against JAX, bit for bit.

JAX runs each operation by itself here, since under `jit` XLA fuses and rewrites them too.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_array_equal

from lmjax.kernel import callees, driver
from lmjax.kernel.machine import Target
from lmjax.kernel.rules.control_flow import InPlace
from lmjax.kernel.schedule import Trip
from lmjax.tracing.graph import Graph
from tests.kernel.running import by_kernel

PROGRAMS = int(os.environ.get("LMJAX_RANDOM_PROGRAMS", 40))
ROWS, POINTS = 24, 12


def whole(value, like):
    """Spread first: XLA itself inverts a divisor that it has to broadcast."""
    return jnp.broadcast_to(value, like.shape)


def complex_quotient(a, b):
    """By the sign of its imaginary part, which is the side of a cut."""
    found = lax.complex(b, jnp.zeros_like(a)) / lax.complex(a, jnp.zeros_like(a))
    return jnp.where(jnp.isnan(found.imag), a, jnp.copysign(found.real, found.imag))


def random_numbers(seed, data):
    seed, data = (jnp.nan_to_num(jnp.clip(a, 0, 1e6)).astype("u4") for a in (seed, data))
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), data), 3)
    bits = jax.random.bits(jax.random.key_data(keys[1]), (POINTS,), "u2")
    return bits + jax.random.randint(keys[2], (POINTS,), 0, 99, "i4")


def searched(knots, query):
    """As a model's graph does it."""
    closed = jax.make_jaxpr(jnp.searchsorted)(knots, query)
    return Graph(closed.jaxpr, closed.out_avals[0])((), knots, query)


def swapped(a, b):
    """Each trip reads elements that it then overwrites, at places that may lie outside."""
    places = jnp.nan_to_num(jnp.clip(b, -20, 20)).astype("i4")

    def trip(k, values):
        first, pair = values[places[k]], lax.dynamic_slice(values, [k], [2])
        values = lax.dynamic_update_slice(values, jnp.stack([b[0], first]), [k])
        return values.at[places[k]].set(pair[1]).at[3].add(pair[0])

    return lax.fori_loop(0, POINTS, trip, a)


def saved(a, b):
    """As an ODE solver's: each row takes its own numbers of steps, and of saves in each."""
    counts = jnp.nan_to_num(jnp.clip(b, -1, 3)).astype("i4")

    def save(carry):
        place, end, table = carry
        return place + 1, end, table.at[place].max(table[place - 1][::-1], mode="drop")

    def step(carry):
        k, place, table = carry
        first = table[0, 1]
        place, _, table = lax.while_loop(
            lambda c: c[0] < c[1], save, (place, place + counts[k], table)
        )
        return k + 1, place, table.at[k, 0].set(first)

    begun = jnp.int32(0), jnp.int32(0), jnp.stack([a, b], 1)
    table = lax.while_loop(lambda c: c[0] < 3 + 2 * counts[0], step, begun)[2]
    return jnp.where(jnp.arange(POINTS) % 2 == 0, table[:, 0], table[:, 1])


def once(a, b):
    """A branch in the form of a loop, which also carries a value that nothing reads."""

    def change(carry):
        return False, carry[1] / b, carry[2] * carry[1][:3]

    return lax.while_loop(lambda carry: carry[0], change, (b[0] > a[1], a, b[:3]))[1]


def stencils(a, b):
    """Each level is read at more places than its code is written out for."""
    for _ in range(2):
        quotient = a / b / (a / a[::-1]) / b
        a = sum(jnp.roll(quotient, shift) for shift in range(5))
    return a


def in_items(a, b):
    items = a.reshape(6, 2)[:, np.array([1, 0])] / b.reshape(6, 2)
    return items.ravel()


OPERATIONS = [
    lambda a, b: jnp.where(a > 0, jnp.where(b > 1, b, a), a) - jnp.where(a < b, b, a),
    lambda a, b: jnp.where(a > 0, b, jnp.where(b < 1, a * 2, b)),
    lambda a, b: jnp.where(b != 0, a / jnp.where(b != 0, b, a), jnp.where(b != 0, a, -b)),
    lambda a, b: jnp.where(a <= 0, b, jnp.sqrt(jnp.where(a <= 0, 1, a))),
    lambda a, b: jnp.where(a > b, jnp.copysign(a * 0, b) + -0.0, jnp.copysign(b * 0, a) - 0.0),
    lambda a, b: jnp.where(a > b, jnp.copysign(a * 0, b) - -0.0, jnp.copysign(b * 0, a) + 0.0),
    lambda a, b: a / whole(((b[:3] * 0) ** 2).sum(), a) + whole((a * 0).sum(), a),
    once,
    stencils,
    in_items,
    *(lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min),
    # libm can leave a subnormal, which any arithmetic then reads as zero.
    lambda a, b: lax.rem(a, b) + jnp.copysign(jnp.zeros_like(a), a),
    lambda a, b: lax.cummax(a * 0) - lax.cummin(b * 0, reverse=True),
    lambda a, b: a.at[jnp.arange(POINTS) // 2].max(b * 0).at[1].min(b[0] * 0),
    lambda a, b: a / whole((b[:3] * 0).sum(), a) + whole((b * 0).min(), a),
    lambda a, b: a * b - b * a,
    lambda a, b: jnp.sqrt(a * a - b * b),
    lambda a, b: jnp.sqrt(1 - a / whole(a.max(), a)),
    lambda a, b: a / whole(b[1], a) - b / whole(b[1], a),
    lambda a, b: (a / whole(a[1], a)).astype("i4").astype(a.dtype),
    lambda a, b: jnp.take(a, (b / whole(b[2], b)).astype("i4"), mode="clip"),
    lambda a, b: jnp.where(a / b == 1, jnp.floor(a * b + a), jnp.ceil(b / a)),
    lambda a, b: jnp.where(a * b + a > b * a, jnp.round(a), -b),
    lambda a, b: a**3 - b**-2 + a**7,
    lambda a, b: jnp.copysign(a, b) * jnp.sign(b),
    lambda a, b: lax.clamp(jnp.zeros_like(a), a, jnp.abs(b)),
    lambda a, b: jnp.sort(a)[::-1] * b[jnp.argsort(b)],
    lambda a, b: a * 1 + 0 * b + 0,
    lambda a, b: (a.astype("i4") // b.astype("i4") + a.astype("i4") % 7).astype(a.dtype),
    lambda a, b: whole(a[jnp.argmax(b)], a) - whole(b[jnp.argmin(a)], a),
    lambda a, b: jnp.where(jnp.abs(a) > 1e-30, jnp.nextafter(a, b), b),
    lambda a, b: searched(jnp.arange(POINTS) * b[0] + b[1], a).astype(a.dtype),
    lambda a, b: jnp.tile(a, 2**14 // POINTS).at[jnp.argsort(b) * 3].add(b)[:POINTS],
    lambda a, b: lax.optimization_barrier(jnp.concatenate([a[:2], b[2:]])) * a,
    complex_quotient,
    swapped,
    saved,
    lambda a, b: random_numbers(a[0], b[1]).astype(a.dtype),
]


def awkward(rng, dtype):
    """Whole numbers, multiples, equal operands, both zeros and the ends of the range."""
    limits = np.finfo(dtype)
    ends = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, limits.max, -limits.max / 3, limits.tiny]
    size = (2, ROWS, POINTS)
    kinds = [
        rng.integers(-9, 10, size),
        np.arange(POINTS) * rng.integers(1, 100, (2, ROWS, 1)),
        np.linspace(0, 1, POINTS) * rng.integers(1, 100, (2, ROWS, 1)),
        np.broadcast_to(rng.normal(size=size[1:]), size),
        np.where(rng.random(size) < 0.5, rng.choice(ends, size), rng.normal(size=size)),
        limits.max * rng.uniform(0.2, 1, size),
    ]
    return np.stack([kinds[row % len(kinds)][:, row] for row in range(ROWS)], 1).astype(dtype)


def without_sign_of_nan(values):
    return jnp.where(jnp.isnan(values), jnp.nan, values)


@pytest.mark.parametrize("first", range(0, PROGRAMS, 10))
def test_random_programs_agree_exactly(first):
    check_programs(range(first, first + 10))


@pytest.mark.parametrize("has_threads", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_random_programs_agree_with_their_points_in_the_lanes(has_threads, monkeypatch):
    monkeypatch.setattr(callees, "WORK_OF_A_THREAD", 1 if has_threads else 2**62)
    monkeypatch.setattr(driver, "MIN_POINTS", POINTS)
    monkeypatch.setattr(Target, "vector_bytes", 32)
    check_programs(range(PROGRAMS // 2), functools.partial(by_kernel, itemsize=None))


@pytest.mark.parametrize("itemsize", [4, None])
@pytest.mark.parametrize("loop", [swapped, saved])
def test_loops_change_their_arrays_in_place(loop, itemsize, monkeypatch):
    def function(a, b):  # the first is the row's main loop, which is resumed from a copy
        return loop(a, b), loop(b, a)

    writes, write = [], InPlace._write
    monkeypatch.setattr(InPlace, "_write", lambda *own: writes.append(0) or write(*own))
    a, b = awkward(np.random.default_rng(0), "f")
    assert_array_equal(by_kernel(function, a, b, itemsize=itemsize), jax.vmap(function)(a, b))
    assert len(writes) == {swapped: 6, saved: 3}[loop]


@pytest.mark.parametrize("dtype", "fd")
def test_each_operation_agrees_by_itself(dtype):
    a, b = awkward(np.random.default_rng(0), dtype)

    def program(a, b):
        return [without_sign_of_nan(operation(a, b)) for operation in OPERATIONS]

    pairs = zip(by_kernel(program, a, b), jax.vmap(program)(a, b), strict=True)
    for number, (ours, theirs) in enumerate(pairs):
        for view in (np.asarray, np.signbit):
            assert_array_equal(view(ours), view(theirs), f"operation {number}")


def check_programs(seeds, run=by_kernel, draw=awkward):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        steps = rng.integers([len(OPERATIONS), 3, 3], size=(6, 3)).tolist()

        def program(*values, steps=steps):
            for operation, *picks in steps:
                operands = (values[-1 - back % len(values)] for back in picks)
                values += (without_sign_of_nan(OPERATIONS[operation](*operands)),)
            return values[2:]

        a, b = draw(rng, "fd"[seed % 2])
        axes = [0, None if seed % 3 == 0 else 0]
        b = b[seed % ROWS] if axes[1] is None else b
        found = run(program, a, b, per_row=[axis == 0 for axis in axes])
        rows = np.broadcast_arrays(a, b)
        for step, ours, theirs in zip(steps, found, jax.vmap(program)(*rows), strict=True):
            for view in (np.asarray, np.signbit):
                assert_array_equal(view(ours), view(theirs), f"seed {seed}, step {step}")


@pytest.mark.parametrize("dtype", "fd")
def test_functions_are_exact_where_their_values_are_whole(dtype):
    base, exponent = (a.ravel().astype(dtype) for a in np.mgrid[1:13, 0:7])

    def function(base, exponent):
        return base**exponent, jnp.sqrt(base**2), jnp.abs(3 * base + 4j * base), jnp.cosh(0 * base)

    wanted = base.astype(int) ** exponent.astype(int), base, 5 * base, np.ones_like(base)
    assert_array_equal(by_kernel(function, base, exponent), wanted)


@pytest.mark.parametrize("length", [1, 2, 40])
@pytest.mark.parametrize("fold", [jnp.max, jnp.min, jnp.sum, lax.cummax, lax.cummin])
def test_folds_of_zeros_have_the_sign_that_jax_gives(fold, length):
    zeros = np.tile([[0.0, -0.0], [-0.0, 0.0], [-0.0, -0.0], [0.0, 0.0]], length)[:, :length]
    (found,) = by_kernel(fold, zeros)
    assert_array_equal(np.signbit(found), np.signbit(np.array([fold(row) for row in zeros])))


@pytest.mark.parametrize("dtype", ["F", "D"])
def test_complex_quotients_and_cuts_at_special_values(dtype):
    parts = np.meshgrid(*[[0, -0.0, 2, -4, np.inf, np.nan]] * 4)
    a, b = (
        np.stack(parts[k : k + 2], -1).astype(dtype.lower()).view(dtype).ravel() for k in (0, 2)
    )
    is_finite = np.isfinite(a)
    for function, arrays in [
        (lax.div, (a, b)),
        *((f, (a[is_finite],)) for f in (lax.sqrt, lax.log, lax.abs, jnp.angle)),
    ]:
        (ours,), theirs = by_kernel(function, *arrays), np.asarray(function(*arrays))
        ours, theirs = (z.view(dtype.lower()) for z in (ours, theirs))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, err_msg=str(function))
        assert_array_equal(
            *(np.signbit(z[theirs != 0]) & ~np.isnan(z[theirs != 0]) for z in (ours, theirs))
        )
        assert (
            function is not lax.div or (np.signbit(ours) == np.signbit(theirs))[theirs == 0].all()
        )


@pytest.mark.parametrize("length", [10, 35, 49, 301])
def test_interleaved_points_change_no_bit(length, monkeypatch):
    def function(a):
        wave = jnp.exp(jnp.sin(a))
        columns = wave * jnp.cos(jnp.arange(12.0)[:, None] * a)
        return wave, wave.sum(), wave.max(), columns @ columns.T

    a, counts, abreast = np.random.default_rng(0).normal(size=(9, length)), [], Trip.abreast
    monkeypatch.setattr(Trip, "abreast", lambda trip: counts.append(abreast(trip)) or counts[-1])
    together = by_kernel(function, a)
    monkeypatch.setattr(Trip, "abreast", lambda trip: 1)
    assert max(counts) > 1
    for ours, singly in zip(together, by_kernel(function, a), strict=True):
        assert_array_equal(ours, singly)
