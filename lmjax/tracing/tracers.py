"""Telling values that JAX is tracing from concrete ones."""

from typing import Any

import jax


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
