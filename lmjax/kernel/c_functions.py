"""The rarer maths functions, from the C library and from SciPy's C interface."""

import ctypes
import functools

from lmjax.tracing.host_primitive import from_kernel
from lmjax.tracing.scipy_functions import SLOPES

PYTHON = "python"  # the name of the way to a function on the host
# By JAX's name.
FROM_LIBM = {name: name for name in ("asinh", "acosh", "atanh", "cbrt", "erf", "erfc", "lgamma")}
FROM_SCIPY = {
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
    "digamma": "psi",
    "erf_inv": "erfinv",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "regularized_incomplete_beta": "betainc",
}


def takes_flag(name: str) -> bool:
    """Cython adds an integer argument."""
    return name in FROM_SCIPY.values() or name in SLOPES


@functools.cache
def address_of(name: str) -> int:
    """Of a function that returns a double."""
    if not takes_flag(name):
        function = from_kernel if name == PYTHON else getattr(ctypes.CDLL(None), name)
        return ctypes.cast(function, ctypes.c_void_p).value or 0
    from scipy.special import cython_special

    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key, capsule in cython_special.__pyx_capi__.items():
        signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
        is_real = signature.startswith(b"double (") and b"complex" not in signature
        if is_real and key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name:
            return get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    raise LookupError(f"SciPy has no C function {name}.")
