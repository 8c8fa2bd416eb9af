"""Fourier transforms. Every kind and length comes down to complex ones with small factors."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.kernel.assembly import Cells, Code, Value
from lmjax.kernel.lazy_arrays import LazyArray
from lmjax.kernel.translation import Rule, Translator, call_routine, written_in_jax

_RADICES = (4, 2, 3, 5, 7, 11, 13)  # a butterfly's code grows with the square of its radix
_ZERO = 1e-9  # what is left of the cosine of a quarter turn

_Pair = tuple[Value, Value]


def _factors(length: int) -> list[int] | None:
    found = []
    for radix in _RADICES:
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found if length == 1 else None


def _butterfly(values: list[_Pair], frequency: int) -> _Pair:
    """One output of a short transform. A quarter turn takes no product."""
    real, imag = values[0]
    for place, (a, b) in enumerate(values[1:], 1):
        angle = -2 * math.pi * (place * frequency % len(values)) / len(values)
        for factor, terms, signs in (
            (math.cos(angle), (a, b), (1, 1)),
            (math.sin(angle), (b, a), (-1, 1)),
        ):
            if (size := abs(factor)) > _ZERO:
                real, imag = (
                    total.binary(
                        "add" if sign * factor > 0 else "sub", term if size == 1 else term * size
                    )
                    for total, term, sign in zip((real, imag), terms, signs, strict=True)
                )
    return real, imag


def stockham(code: Code, length: int, values: Cells, spare: Cells) -> None:
    """Each pass fills the other array, in order. An even number of them ends in `values`."""
    roots = np.exp(-2j * np.pi * np.arange(length) / length).view(float)
    table = code.table(roots.astype("f" if "float" in values.type else "d"))
    done = 1
    for radix in _factors(length) or ():
        left = length // (done * radix)
        for k in code.each(0, left):
            for j in code.each(0, done):
                inputs = []
                for q in range(radix):
                    place = ((k + left * q) * done + j) * 2
                    a, b = values[place], values[place + 1]
                    if q and done > 1:
                        c, d = (table[j * (2 * q * left) + part].spread(a.type) for part in (0, 1))
                        a, b = a * c - b * d, a * d + b * c
                    inputs.append((a, b))
                for p in range(radix):
                    place = ((k * radix + p) * done + j) * 2
                    spare[place], spare[place + 1] = _butterfly(inputs, p)
        values, spare, done = spare, values, done * radix


def _forward(x: Array) -> Array:
    """Along the last axis. A length with a large factor becomes a convolution (Bluestein, 1970)."""
    length = x.shape[-1]
    if _factors(length) is not None:
        return lax.fft(x, lax.FftType.FFT, (length,))
    padded = next(n for n in itertools.count(2 * length - 1) if max(_factors(n) or [n]) <= 5)
    chirp = np.exp(-1j * np.pi * (np.arange(length) ** 2 % (2 * length)) / length)
    window = np.r_[chirp, np.zeros(padded - 2 * length + 1), chirp[:0:-1]].conj()
    chirp, window = chirp.astype(x.dtype), np.fft.fft(window).astype(x.dtype)
    spread = _forward(jnp.pad(x * chirp, [(0, 0)] * (x.ndim - 1) + [(0, padded - length)]))
    return _backward(spread * window)[..., :length] * chirp


def _backward(x: Array) -> Array:
    found, length = _forward(x.conj()), x.shape[-1]
    return lax.complex(found.real / length, -found.imag / length)


def _any_transform(x: Array, *, fft_type: Any, fft_lengths: tuple[int, ...]) -> Array:
    length = fft_lengths[-1]
    along_last = _forward if fft_type in (lax.FftType.FFT, lax.FftType.RFFT) else _backward
    if fft_type == lax.FftType.RFFT:
        x = _forward(lax.complex(x, jnp.zeros_like(x)))[..., : length // 2 + 1]
    for axis in range(-len(fft_lengths), -1):
        x = jnp.moveaxis(along_last(jnp.moveaxis(x, axis, -1)), -1, axis)
    if fft_type == lax.FftType.IRFFT:
        mirrored = jnp.flip(x[..., 1 : (length + 1) // 2], -1).conj()
        return _backward(jnp.concatenate([x, mirrored], -1)).real
    return x if fft_type == lax.FftType.RFFT else along_last(x)


def _fft(translator: Translator, equation: Any, x: LazyArray) -> Any:
    lengths = equation.params["fft_lengths"]
    factors = _factors(lengths[-1])
    if equation.params["fft_type"] != lax.FftType.FFT or len(lengths) > 1 or factors is None:
        return written_in_jax(_any_transform)(translator, equation, x)
    return call_routine(stockham, lengths, x, filled=[(x.shape, x.type)], rank=1)[len(factors) % 2]


RULES: dict[str, Rule] = {"fft": _fft}
