"""The rule for Fourier transforms.

One routine takes a forward complex transform along the last axis, for a length whose prime factors
are all small. Every other kind and length is written in JAX in terms of that, and so comes back to
this rule.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from lmjax.kernel.assembly import Cells, Code, Value
from lmjax.kernel.lazy_arrays import LazyArray
from lmjax.kernel.translation import Rule, Translator, call_routine, written_in_jax

# The lengths of the short transforms, or *butterflies*, that a pass may take. The code of one grows
# with the square of its radix.
_RADICES = (4, 2, 3, 5, 7, 11, 13)
# The largest radix in a length that is chosen freely, for a convolution.
_MAX_RADIX_OF_PADDING = 5
# A smaller sine or cosine than this is a zero that was rounded, as that of a quarter turn is.
_ROUNDED_ZERO = 1e-9

# The real and the imaginary part of a number in a routine.
_ComplexValue = tuple[Value, Value]


def _fft(translator: Translator, equation: JaxprEqn, x: LazyArray) -> LazyArray | list[LazyArray]:
    """Return a transform of any kind, over any number of the last axes."""
    lengths = equation.params["fft_lengths"]
    radices = _radices_of(lengths[-1])
    if equation.params["fft_type"] != lax.FftType.FFT or len(lengths) > 1 or radices is None:
        return written_in_jax(_any_transform)(translator, equation, x)

    # The routine works along the last axis, between a copy of x and a spare array like it.
    values, spare = call_routine(stockham, lengths, x, filled=[(x.shape, x.type)], rank=1)
    return values if len(radices) % 2 == 0 else spare


def _radices_of(length: int) -> list[int] | None:
    """Return radices whose product is the length, or None if it has a larger prime factor."""
    radices = []
    for radix in _RADICES:
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices if length == 1 else None


# The routine.


def stockham(code: Code, length: int, values: Cells, spare: Cells) -> None:
    """Take a forward transform by Stockham's method, with one pass for each radix.

    Each pass fills the other array, in an order that leaves nothing to sort at the end. So the
    result is in `values` after an even number of passes, and in `spare` after an odd number. In
    both arrays, real and imaginary parts alternate.

    A pass joins `radix` transforms of length `done` into one, in each of its groups. It reads
    `values` with the axes [member, group, frequency], and writes `spare` with the axes
    [group, output, frequency].
    """
    roots_of_unity = np.exp(-2j * np.pi * np.arange(length) / length).view(float)
    is_single = "float" in values.type  # LLVM's types are "float" and "double"
    roots = code.table(roots_of_unity.astype("f" if is_single else "d"))

    done = 1  # the length of the transforms that the passes so far have made
    for radix in _radices_of(length) or ():
        groups = length // (done * radix)
        for group in code.each(0, groups):
            for frequency in code.each(0, done):
                inputs = []
                for member in range(radix):
                    place = ((group + groups * member) * done + frequency) * 2
                    value = (values[place], values[place + 1])
                    if member > 0 and done > 1:  # otherwise the root is 1
                        value = _times_root(value, roots, frequency, member * groups)
                    inputs.append(value)

                for output in range(radix):
                    place = ((group * radix + output) * done + frequency) * 2
                    real, imag = _butterfly_output(inputs, output)
                    spare[place] = real
                    spare[place + 1] = imag
        values, spare = spare, values
        done *= radix


def _times_root(value: _ComplexValue, roots: Cells, index: Value, stride: int) -> _ComplexValue:
    """Return a value times the root of unity whose number is index × stride."""
    real, imag = value
    cosine, sine = (roots[index * (2 * stride) + part].spread(real.type) for part in range(2))
    return real * cosine - imag * sine, real * sine + imag * cosine


def _butterfly_output(inputs: list[_ComplexValue], frequency: int) -> _ComplexValue:
    """Return Σ xₖ exp(-2πi k × frequency / n), for the n inputs xₖ."""
    radix = len(inputs)
    total_real, total_imag = inputs[0]
    for k, (real, imag) in enumerate(inputs[1:], 1):
        angle = -2 * math.pi * (k * frequency % radix) / radix
        cosine = math.cos(angle)
        sine = math.sin(angle)
        total_real = _add_multiple(total_real, cosine, real)
        total_imag = _add_multiple(total_imag, cosine, imag)
        total_real = _add_multiple(total_real, -sine, imag)
        total_imag = _add_multiple(total_imag, sine, real)
    return total_real, total_imag


def _add_multiple(total: Value, factor: float, term: Value) -> Value:
    """Return total + factor × term, with no product if the factor is 0 or ±1."""
    if abs(factor) <= _ROUNDED_ZERO:
        return total
    if abs(factor) != 1:
        term *= abs(factor)
    return total + term if factor > 0 else total - term


# The other transforms, in JAX.


def _any_transform(x: Array, *, fft_type: lax.FftType, fft_lengths: tuple[int, ...]) -> Array:
    """Return a transform of any kind, from complex ones along the last axis."""
    length = fft_lengths[-1]

    def along_earlier_axes(x: Array) -> Array:
        is_forward = fft_type in (lax.FftType.FFT, lax.FftType.RFFT)
        transform = _forward if is_forward else _backward
        for axis in range(-len(fft_lengths), -1):
            x = jnp.moveaxis(transform(jnp.moveaxis(x, axis, -1)), -1, axis)
        return x

    if fft_type == lax.FftType.RFFT:
        spectrum = _forward(lax.complex(x, jnp.zeros_like(x)))
        return along_earlier_axes(spectrum[..., : length // 2 + 1])

    x = along_earlier_axes(x)
    if fft_type == lax.FftType.IRFFT:
        # A real signal's negative frequencies are the conjugates of its positive ones.
        negative = jnp.flip(x[..., 1 : (length + 1) // 2], -1).conj()
        return _backward(jnp.concatenate([x, negative], -1)).real
    return _forward(x) if fft_type == lax.FftType.FFT else _backward(x)


def _forward(x: Array) -> Array:
    """Return the transform along the last axis.

    A length n with a large prime factor becomes a convolution with the chirp exp(πi k² / n), which
    can be padded to a length with small factors (Bluestein, 1970).
    """
    length = x.shape[-1]
    if _radices_of(length) is not None:
        return lax.fft(x, lax.FftType.FFT, (length,))

    padded = _next_quick_length(2 * length - 1)
    # The chirp repeats as k² grows by 2n, so the remainder keeps the angle small and accurate.
    chirp = np.exp(-1j * np.pi * (np.arange(length) ** 2 % (2 * length)) / length)
    at_negative_lags = np.flip(chirp[1:])
    window = np.concatenate([chirp, np.zeros(padded - 2 * length + 1), at_negative_lags]).conj()
    window_spectrum = np.fft.fft(window).astype(x.dtype)
    chirp = chirp.astype(x.dtype)

    padding = [(0, 0)] * (x.ndim - 1) + [(0, padded - length)]
    spectrum = _forward(jnp.pad(x * chirp, padding))
    return _backward(spectrum * window_spectrum)[..., :length] * chirp


def _backward(x: Array) -> Array:
    """Return the inverse transform along the last axis, by conjugating the forward one."""
    length = x.shape[-1]
    conjugate = _forward(x.conj())
    return lax.complex(conjugate.real / length, -conjugate.imag / length)


def _next_quick_length(length: int) -> int:
    """Return the first length from this one on that has only the smallest radices."""
    while True:
        radices = _radices_of(length)
        if radices and max(radices) <= _MAX_RADIX_OF_PADDING:
            return length
        length += 1


RULES: dict[str, Rule] = {"fft": _fft}
