"""Names for the kinds of values that every layer passes around.

A type checker cannot follow JAX's pytrees, nor all the array libraries that callers use, so some
of these stand for `Any`. They still tell a reader what is meant.
"""

from typing import Any

# Nested tuples, lists, dicts or records, with arrays as their leaves.
PyTree = Any

# An array of NumPy's or of JAX's, concrete or traced, for code that treats the two alike.
AnyArray = Any

# What a caller may pass for numbers: a scalar, a list, an array in memory, on a device or on disk,
# a traced array, or None.
Numbers = Any

# A dtype, or anything that `np.dtype` turns into one.
DType = Any

Shape = tuple[int, ...]
