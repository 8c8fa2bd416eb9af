"""What the watch takes on trust: the libraries whose functions depend on their arguments alone."""

import dataclasses
import functools
import operator
import sys
import types

import numpy as np

from lmjax.tracing.sameness.bytecode import reads_of

_PURE = frozenset(
    """_operator abc builtins chex cmath collections dataclasses diffrax enum equinox flax functools
    itertools jax jaxlib jaxlie jaxtyping lineax lmjax math numpy operator optax optimistix scipy
    types typing""".split()  # noqa: SIM905
)
# The exceptions among their functions and modules.
IMPURE_NAMES = frozenset(
    """__import__ eval exec fromfile fromregex genfromtxt getattr globals input load loadmat loadtxt
    locals memmap open rand randn rvs vars""".split()  # noqa: SIM905
)
IMPURE_MODULES = ("numpy.random", "scipy.io")
# These read attributes that the code which calls them does not name.
_OF_DATACLASSES = (dataclasses.asdict, dataclasses.astuple, dataclasses.replace)
_BY_NAME = (operator.attrgetter, operator.methodcaller, dir, hasattr)
REFLECTIVE = frozenset(map(id, _OF_DATACLASSES + _BY_NAME))
_UFUNC_HOMES = ("numpy", "scipy.special._ufuncs")
# With these alone, code does to NumPy's arrays what it does to traced ones.
_PLAIN_LIBRARIES = ("jax", "jaxlib", "jaxlie", "diffrax", "equinox", "flax", "lmjax", "functools")
_PLAIN_BUILTINS = (abs, dict, enumerate, len, list, range, sum, tuple, zip)

_published: dict[int, object] = {}  # the functions and classes of pure libraries met so far, by id


@functools.cache
def is_pure(module: str | None) -> bool:
    return str(module).partition(".")[0] in _PURE and not str(module).startswith(IMPURE_MODULES)


def is_published(value: object) -> bool:
    """Whether it is a pure library's own function or class, however it is wrapped."""
    if id(value) in _published:
        return True
    is_ufunc = isinstance(value, np.ufunc)  # not all of which name their module
    homes = _UFUNC_HOMES if is_ufunc else [getattr(value, "__module__", None)]
    for home in filter(is_pure, homes):
        name = str(getattr(value, "__name__", ""))
        if name not in IMPURE_NAMES and getattr(sys.modules.get(str(home)), name, None) is value:
            _published[id(value)] = value
            return True
    return False


def is_plain(value: object) -> bool:
    """Whether a function is JAX's, one of NumPy's ufuncs, or code that could only call those."""
    if not callable(value) or any(value is builtin for builtin in _PLAIN_BUILTINS):
        return True
    if isinstance(value, np.ufunc):
        return getattr(np, value.__name__, None) is value
    module = getattr(value, "__module__", None) or type(value).__module__
    if is_pure(module):
        return module.partition(".")[0] in _PLAIN_LIBRARIES
    return type(value) is not types.FunctionType or reads_of(value.__code__).is_plain
