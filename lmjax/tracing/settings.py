"""Running lmjax's own code under JAX's default settings, whatever the caller has chosen."""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# NaN marks a rejected step and a failed fit's errors, and data must reach the kernel's memory.
_DEFAULTS = {
    "debug_nans": False,
    "debug_infs": False,
    "disable_jit": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
}
_GUARDS = [
    f"transfer_guard_{way}" for way in ("host_to_device", "device_to_host", "device_to_device")
]
_read = operator.attrgetter(*(f"jax_{name}" for name in (*_DEFAULTS, *_GUARDS)))
_USUAL = (*_DEFAULTS.values(), None, None, None)


# By thread. Compiled code cannot raise what a function on the host has raised, so it waits here.
deferred_errors: dict[int, BaseException] = {}


def with_own_settings(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a public function. XLA reads NumPy's memory in place, so this waits for its results."""
    unwaited = without_waiting(function)

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return jax.block_until_ready(unwaited(*args, **kwargs))

    return wrapped


def without_waiting(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For one that gives XLA only copies of the caller's arrays."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            if _read(jax.config) == _USUAL:
                return function(*args, **kwargs)
            with contextlib.ExitStack() as stack:
                stack.enter_context(jax.transfer_guard("allow"))
                for name, default in _DEFAULTS.items():
                    stack.enter_context(getattr(jax, name)(default))
                return function(*args, **kwargs)
        finally:
            if deferred_errors and (error := deferred_errors.pop(threading.get_ident(), None)):
                raise error

    return wrapped
