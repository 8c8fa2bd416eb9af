"""Factorisations of small real or complex matrices, in operations that the kernel has rules for.

Each public function takes the operands and the parameters of JAX's primitive of its name, and is
traced and translated in its place. They serve where `routines` has nothing: for complex matrices,
for the Q of a QR factorisation, and for eigenvalues and singular values.

None branches on a value, so all lanes take one path. A step works on whole rows and columns, and
masks the part that is finished, so that every trip of a loop has the same shapes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmjax.core.named_types import AnyArray, PyTree

# The most sweeps of Jacobi's method. It converges quadratically, and needs about six.
_MAX_SWEEPS = 40
# A coupling is the off-diagonal element that one rotation removes. A sweep roughly squares them, so
# after one whose couplings are all below ε to this power, none is left above rounding.
_SETTLED_POWER = 0.75

# A function that applies one step's rotations to the columns of a matrix.
_Rotation = Callable[[Array], Array]


class _Reflection(NamedTuple):
    """Householder's reflection I - w v vᴴ, with its `normal` v and its `weight` w."""

    normal: Array
    weight: Array


class _JacobiStep(NamedTuple):
    """A step's `rotate`, the `matrix` after it, and the largest `coupling` that it removed."""

    rotate: _Rotation
    matrix: Array
    coupling: Array


class _JacobiState(NamedTuple):
    """What the loop of Jacobi's method carries.

    Attributes:
        matrix: The matrix, as rotated so far.
        vectors: The product of the rotations.
        steps: The number of steps taken.
        calm_steps: How many steps in a row have met only negligible couplings.
    """

    matrix: Array
    vectors: Array
    steps: AnyArray
    calm_steps: AnyArray


def _for_each_matrix(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a function of single matrices as one that loops over any leading axes."""

    @functools.wraps(function)
    def mapped(*matrices: Array, **params: bool) -> PyTree:
        batch = matrices[0].shape[:-2]
        if not batch:
            return function(*matrices, **params)
        stacks = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        results = lax.map(lambda operands: function(*operands, **params), stacks)
        return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), results)

    return mapped


@_for_each_matrix
def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor, or NaN throughout if the matrix is not definite."""
    rows = _indices(len(matrix))

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = _take(rest, j, axis=1)
        pivot = _take(column, j).real
        is_lower = rows >= j
        root = jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        column = jnp.where(is_lower, column / root, 0)
        return rest - jnp.outer(column, column.conj()), column

    _, columns = lax.scan(eliminate, matrix, rows)
    lower = columns.T
    # The NaN of any pivot reaches the last element.
    return jnp.where(jnp.isnan(lower[-1, -1]), jnp.nan, lower)


@_for_each_matrix
def triangular_solve(
    triangle: Array,
    targets: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """Return X in A X = B, or in X A = B, for the `triangle` A and the `targets` B."""
    rows = _indices(len(triangle))
    # X A = B is solved as Aᵀ Xᵀ = Bᵀ. That transposes A, as `transpose_a` does, and the two cancel.
    if transpose_a == left_side:
        triangle = triangle.T
        lower = not lower
    if conjugate_a:
        triangle = triangle.conj()
    if not left_side:
        targets = targets.T

    def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
        column = _take(triangle, j, axis=1)
        row = _take(rest, j)
        if not unit_diagonal:
            row /= _take(column, j)
        is_unsolved = rows > j if lower else rows < j
        return rest - jnp.outer(jnp.where(is_unsolved, column, 0), row), row

    _, solved = lax.scan(substitute, targets, rows, reverse=not lower)
    return solved if left_side else solved.T


@_for_each_matrix
def lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Return L and U in one matrix, the row of each pivot, and the order of the rows."""
    rows, columns = map(_indices, matrix.shape)

    def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        packed, order = carry
        column = _take(packed, j, axis=1)
        magnitudes = jnp.abs(column.real) + jnp.abs(column.imag)  # LAPACK's measure
        pivot_row = lax.argmax(jnp.where(rows >= j, magnitudes, -1), 0, jnp.int32)

        swap = _exchanged(rows, j, pivot_row)
        packed = packed[swap]
        order = order[swap]
        column = column[swap]

        factors = jnp.where(rows > j, column / _one_if_zero(_take(column, j)), 0)
        packed -= jnp.outer(factors, jnp.where(columns > j, _take(packed, j), 0))
        is_factor = jnp.outer(rows > j, columns == j)
        packed = jnp.where(is_factor, factors[:, None], packed)
        return (packed, order), pivot_row

    (packed, order), pivots = lax.scan(eliminate, (matrix, rows), _indices(min(matrix.shape)))
    return packed, pivots, order


def lu_pivots_to_permutation(pivots: Array, *, permutation_size: int) -> Array:
    """Return where each row came from, by following it back through the swaps, last first."""
    order = jnp.broadcast_to(_indices(permutation_size), (*pivots.shape[:-1], permutation_size))
    for j in reversed(range(pivots.shape[-1])):
        order = _exchanged(order, j, pivots[..., j, None])
    return order


@_for_each_matrix
def qr(matrix: Array, *, full_matrices: bool) -> tuple[Array, Array]:
    """Return Q and R, by Householder's reflections, with the signs that LAPACK gives."""
    rows = _indices(len(matrix))
    size = min(matrix.shape)

    def clear_column(rest: Array, j: Array) -> tuple[Array, _Reflection]:
        column = jnp.where(rows >= j, _take(rest, j, axis=1), 0)
        column /= _one_if_zero(jnp.max(jnp.abs(column)))  # so that no square overflows
        head = _take(column, j)
        squares_below = jnp.sum(jnp.where(rows > j, _squared_magnitudes(column), 0))
        length = -jnp.copysign(jnp.sqrt(_squared_magnitudes(head) + squares_below), head.real)

        is_clear = (squares_below == 0) & (head.imag == 0)
        weight = jnp.where(is_clear, 0, (length - head) / length)
        normal = jnp.where(rows == j, 1, column / _one_if_zero(head - length))
        rest -= weight.conj() * jnp.outer(normal, normal.conj() @ rest)
        return rest, _Reflection(normal, weight)

    def reflect(basis: Array, reflection: _Reflection) -> tuple[Array, None]:
        normal = reflection.normal
        return basis - reflection.weight * jnp.outer(normal, normal.conj() @ basis), None

    upper, reflections = lax.scan(clear_column, matrix, _indices(size))
    kept = len(matrix) if full_matrices else size
    identity = jnp.eye(len(matrix), kept, dtype=matrix.dtype)
    basis, _ = lax.scan(reflect, identity, reflections, reverse=True)
    return basis, jnp.triu(upper[:kept])


@_for_each_matrix
def eigh(matrix: Array, *, lower: bool) -> tuple[Array, Array]:
    """Return the eigenvectors and the ascending eigenvalues of a Hermitian matrix."""
    size = len(matrix)
    half = (size + 1) // 2
    is_given = np.tri(size, dtype=bool) == lower
    matrix = jnp.where(is_given, matrix, matrix.conj().T)
    scale = _one_if_zero(jnp.max(jnp.abs(matrix)))

    def diagonal(matrix: Array, offset: int = 0) -> Array:
        return jnp.stack([matrix[j, j + offset] for j in range(2 * half - offset)])

    def step(matrix: Array) -> _JacobiStep:
        values = diagonal(matrix).real
        couplings = diagonal(matrix, offset=half)
        rotate = _rotation(values[:half], values[half:], couplings)
        on_both_sides = rotate(rotate(matrix).conj().T)
        return _JacobiStep(rotate, on_both_sides, jnp.max(jnp.abs(couplings)))

    matrix, vectors = _jacobi(step, jnp.pad(matrix / scale, (0, size % 2)))
    values, order = lax.sort((scale * diagonal(matrix).real[:size], _indices(size)))
    return vectors[:size, order], values


@_for_each_matrix
def svd(matrix: Array, *, full_matrices: bool, compute_uv: bool) -> tuple[Array, ...]:
    """Return the descending singular values, and then U and Vᴴ if they are asked for.

    The columns are rotated until they are orthogonal (Hestenes, 1958). Their lengths are then the
    singular values.
    """
    height, size = matrix.shape
    if height < size:
        values, *sides = svd(matrix.T, full_matrices=full_matrices, compute_uv=compute_uv)
        return values, *(side.T for side in reversed(sides))
    half = (size + 1) // 2
    scale = _one_if_zero(jnp.max(jnp.abs(matrix)))

    def step(matrix: Array) -> _JacobiStep:
        squares = jnp.sum(_squared_magnitudes(matrix), axis=0)
        left = squares[:half]
        right = squares[half:]
        couplings = jnp.sum(matrix[:, :half].conj() * matrix[:, half:], axis=0)
        rotate = _rotation(left, right, couplings)
        cosines = jnp.where(left * right > 0, jnp.abs(couplings) * lax.rsqrt(left * right), 0)
        return _JacobiStep(rotate, rotate(matrix), jnp.max(cosines))

    matrix, vectors = _jacobi(step, jnp.pad(matrix / scale, ((0, 0), (0, size % 2))))
    lengths = scale * jnp.sqrt(jnp.sum(_squared_magnitudes(matrix[:, :size]), axis=0))
    negated_values, order = lax.sort((-lengths, _indices(size)))
    if not compute_uv:
        return (-negated_values,)

    # Unlike a division by the lengths, a QR factorisation gives a basis where the rank is low too.
    basis, upper = qr(matrix[:, order], full_matrices=full_matrices)
    # Where R's diagonal is negative, Q's column is reversed, and so V's must be too.
    signs = jnp.where(jnp.diagonal(upper).real < 0, -1, 1)
    return -negated_values, basis, (vectors[:size, order] * signs).conj().T


def _jacobi(step: Callable[[Array], _JacobiStep], matrix: Array) -> tuple[Array, Array]:
    """Return the matrix that Jacobi's method ends with, and the product of all its rotations.

    The matrix has an even number n of columns, and a step rotates n/2 pairs of them. In a *sweep*
    of n - 1 steps, each column meets every other. The loop ends only after a whole number of
    sweeps, when the columns are back in their places.
    """
    size = matrix.shape[1]
    steps_in_a_sweep = size - 1
    negligible = jnp.finfo(matrix.dtype).eps ** _SETTLED_POWER

    def advance(state: _JacobiState) -> _JacobiState:
        taken = step(state.matrix)
        return _JacobiState(
            matrix=taken.matrix,
            vectors=taken.rotate(state.vectors),
            steps=state.steps + 1,
            calm_steps=jnp.where(taken.coupling > negligible, 0, state.calm_steps + 1),
        )

    def goes_on(state: _JacobiState) -> Array:
        is_unsettled = (state.calm_steps < steps_in_a_sweep) & (state.steps < _MAX_SWEEPS * size)
        is_in_mid_sweep = lax.rem(state.steps, np.int32(steps_in_a_sweep)) != 0
        return is_unsettled | is_in_mid_sweep

    identity = jnp.eye(size, dtype=matrix.dtype)
    first = _JacobiState(matrix, identity, steps=np.int32(0), calm_steps=np.int32(0))
    last = lax.while_loop(goes_on, advance, first)
    return last.matrix, last.vectors


def _rotation(left_values: Array, right_values: Array, couplings: Array) -> _Rotation:
    """Return a function that rotates pairs of columns, and then gives each column a new partner.

    Column i of a matrix's left half is paired with column i of its right half. Their rotation makes
    [[left value, coupling], [conjugate of the coupling, right value]] diagonal.
    """
    half = len(couplings)
    magnitudes = jnp.abs(couplings)
    # The tangent t is the smaller root of t² + 2 gap t = 1.
    gap = (right_values - left_values) / (2 * _one_if_zero(magnitudes))
    is_diagonal = magnitudes == 0
    tangent = jnp.where(is_diagonal, 0, 1 / (gap + jnp.copysign(jnp.sqrt(1 + gap * gap), gap)))
    cosine = lax.rsqrt(1 + tangent * tangent)
    sine = tangent * cosine * (couplings / _one_if_zero(magnitudes))
    order = _next_pairing(half)

    def rotate(matrix: Array) -> Array:
        left = matrix[:, :half]
        right = matrix[:, half:]
        rotated = jnp.hstack([cosine * left - sine.conj() * right, sine * left + cosine * right])
        return jnp.stack([rotated[:, column] for column in order], axis=1)

    return rotate


def _next_pairing(half: int) -> list[int]:
    """Return the order of the columns in the next round of a tournament (Brent and Luk, 1985).

    The first column stays. The others move one place round a circle, which runs along the left half
    and back along the right.
    """
    circle = [*range(1, half), *reversed(range(half, 2 * half))]
    order = np.zeros(2 * half, np.int32)
    order[circle] = np.roll(circle, 1)
    return order.tolist()


def _take(array: Array, index: Array, axis: int = 0) -> Array:
    """Return the element, the row or the column at a traced index, which is never negative."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def _exchanged(indices: Array, first: Array | int, second: Array) -> Array:
    """Return the indices with each `first` replaced by `second`, and the other way round."""
    return jnp.where(indices == first, second, jnp.where(indices == second, first, indices))


def _indices(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def _one_if_zero(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)


def _squared_magnitudes(values: Array) -> Array:
    return (values * values.conj()).real
