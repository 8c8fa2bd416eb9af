"""Variable projection: the best values of the parameters in which a residual is linear."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.linear import unrolled
from lmjax.linear.base import diagonal_of, epsilon, matmul
from lmjax.linear.dense import Cholesky
from lmjax.linear.inverse import DEPENDENT, invert_gram


def linear_parts(
    residual: Callable[[list[Array]], Array], values: list[Array]
) -> tuple[Array, list[Array]]:
    """The residual at these values, and its slope in each."""
    rest, push = jax.linearize(residual, values)
    return rest, [push(list(unit)) for unit in np.eye(len(values), dtype=rest.dtype)]


def coefficients(columns: Sequence[Array], target: Array) -> Array:
    """Of the columns' sum that is nearest to the target. A dependent column gets none."""
    is_few = len(columns) <= unrolled.MAX_SIZE
    _, right, _, gram = Cholesky().condense(
        jnp.zeros((), target.dtype), columns if is_few else jnp.stack(columns), target
    )
    floors = DEPENDENT * epsilon(target) * diagonal_of(gram)
    if is_few:
        return unrolled.eliminate(gram, floors).solve(right)
    return matmul(invert_gram(gram, floors).matrix, right)


def combined(columns: Sequence[Array], values: Array) -> Array:
    terms = [column * value for column, value in zip(columns, values, strict=True)]
    return sum(terms[1:], terms[0])
