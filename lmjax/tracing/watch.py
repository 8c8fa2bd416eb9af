"""The state of everything that a function can read, as a key that holds none of it.

`jax.jit` keeps using the old value of a global, a closure or an attribute. A fitter that did so
would return a confident answer to the previous question. So a trace is reused only for a function
whose whole reach is of kinds that are known here, and is as it was.
"""

import builtins
import dis
import enum
import functools
import itertools
import sys
import types
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.tracing.latest_used import LatestUsed
from lmjax.tracing.tracers import is_traced

_MAX_VALUES, _MAX_BYTES = 2000, 2**21  # beyond these, tracing is cheaper than watching
_MAX_CODES = 4096
# Their functions depend on their arguments alone, but for those named next.
_PURE = frozenset(
    """_operator abc builtins chex cmath collections dataclasses diffrax enum equinox flax functools
    itertools jax jaxlib jaxlie jaxtyping lineax lmjax math numpy operator optax optimistix scipy
    types typing""".split()  # noqa: SIM905
)
_IMPURE = frozenset(
    """__import__ eval exec fromfile fromregex genfromtxt getattr globals input load loadmat loadtxt
    memmap open rand randn rvs vars""".split()  # noqa: SIM905
)
_IMPURE_MODULES = ("numpy.random", "scipy.io")
_UFUNC_HOMES = ("numpy", "scipy.special._ufuncs")
_BY_VALUE = frozenset(
    {type(None), type(...), bool, int, str, bytes, range, jax.tree_util.PyTreeDef}
)
_BY_BYTES = (float, complex, np.number, np.bool_, np.str_)  # since -0.0 equals 0.0
_INERT = ("getset_descriptor", "member_descriptor", "_tuplegetter")
_PARTS: dict[type, tuple[str, ...]] = {
    types.MethodType: ("__self__", "__func__"),
    functools.partial: ("func", "args", "keywords"),
    functools.cached_property: ("func",),
    type(functools.cache(abs)): ("__wrapped__",),
    type(jax.jit(abs)): ("__wrapped__",),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    slice: ("start", "stop", "step"),
}
# With these alone, code does to NumPy's arrays what it does to traced ones.
_PLAIN_LIBRARIES = ("jax", "jaxlib", "jaxlie", "diffrax", "equinox", "flax", "lmjax", "functools")
_PLAIN_BUILTINS = (abs, dict, enumerate, len, list, range, sum, tuple, zip)
_OF_ARRAYS = {"__class__", "dtype", "fill", "flat", "partition", "put", "resize", "sort"}
_OF_STATEMENTS = ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR", "MATCH_CLASS", "PUSH_EXC_INFO")
_HEAP_TYPE = 1 << 9  # the flag of a class that was made at run time


class _Code(NamedTuple):
    code: types.CodeType  # held so that its id is not reused
    serial: int
    global_names: tuple[str, ...]
    names: dict[str, None]  # all that it mentions
    imports: bool
    is_plain: bool  # whether it changes nothing in place, catches nothing and asks for no type


_counter = itertools.count()
_earlier, _has_aliases = LatestUsed[Hashable](64), list[bool]()
_codes: dict[int, _Code] = {}
_published: dict[int, object] = {}  # the functions and classes of pure libraries, by id
_serials: dict[int, tuple[weakref.ref[object], int]] = {}


def state_of(*roots: object) -> Hashable | None:
    """Equal for roots that must behave alike. None if they can reach what may change unseen."""
    try:
        state = _Walk(roots).state()
    except _UnknownError:
        return None
    return _earlier.get(state) or state if _has_aliases else state


def alias(later: Hashable, earlier: Hashable) -> None:
    """For a function that counts its calls, and has been seen to return what it did before."""
    _has_aliases[:] = [True]
    _earlier.put(later, earlier)


def is_plain(*roots: object) -> bool:
    """Whether the roots reach nothing but JAX, NumPy's ufuncs, and code that only calls those."""
    met: list[object] = []
    walk = _Walk(roots, met)
    try:
        walk.state()
    except _UnknownError:
        return False
    return all(map(_is_plain, met))


def _is_plain(value: Any) -> bool:
    if not callable(value) or any(value is own for own in _PLAIN_BUILTINS):
        return True
    if isinstance(value, np.ufunc):
        return getattr(np, value.__name__, None) is value
    module = getattr(value, "__module__", None) or type(value).__module__
    if _is_pure(module) and type(value) not in _PARTS:
        return module.partition(".")[0] in _PLAIN_LIBRARIES
    return type(value) is not types.FunctionType or _code_of(value).is_plain


def held_lightly(value: object) -> Callable[[], Any]:
    """For a cache under a state. What the state names is alive whenever that state is met."""
    return _serials[id(value)][0] if id(value) in _serials else lambda: value


class _UnknownError(Exception):
    pass


class _Walk:
    def __init__(self, roots: Iterable[object], met: list[object] | None = None) -> None:
        self.waiting, self.bytes, self.met = list(roots), 0, met
        self.names: dict[str, None] = {}  # that any of the code mentions
        self.modules: dict[types.ModuleType, int] = {}  # with how many names were sought in each

    def state(self) -> Hashable:
        state: list[object] = []
        seen: dict[int, tuple[int, object]] = {}
        waiting = self.waiting
        while waiting or self.take_from_modules():
            value = waiting.pop()
            if self.met is not None:
                self.met.append(value)
            if type(value) in _BY_VALUE:
                state += type(value), value
            elif id(value) in _published or callable(value) and _is_published(value):
                state.append(id(value))
            elif id(value) in seen:
                state += "again", seen[id(value)][0]
            else:
                seen[id(value)] = len(state), value
                state += self.visit(value), len(waiting)
                if len(seen) + len(waiting) > _MAX_VALUES:
                    raise _UnknownError
        return tuple(state)

    def take_from_modules(self) -> bool:
        """A module may be handed from function to function, so any name may be read from it."""
        for module, done in self.modules.items():
            if done < len(self.names):
                entries, fresh = vars(module), itertools.islice(self.names, done, None)
                self.waiting += [entries[name] for name in fresh if name in entries]
                self.modules[module] = len(self.names)
        return bool(self.waiting)

    def visit(self, value: Any) -> Hashable:
        """What the value itself adds to the state. Its parts are left waiting."""
        kind = type(value)
        if kind is types.FunctionType and not _is_pure(value.__globals__.get("__name__")):
            return self.own_function(value)
        if isinstance(value, types.ModuleType):
            return self.module(value)
        if isinstance(value, _BY_BYTES):
            return kind.__name__, np.asarray(value).tobytes()
        if isinstance(value, np.dtype):
            return value.str, value.name
        if kind is np.ndarray and not value.dtype.hasobject:
            return self.array(value)
        if kind is types.FunctionType and value.__name__ not in _IMPURE:
            return self.any_function(value).serial
        if isinstance(value, jax.Array) and not is_traced(value):
            return _serial(value)
        if isinstance(value, type):
            return self.own_class(value)
        if kind in _PARTS or isinstance(value, enum.Enum):
            self.waiting += [getattr(value, name) for name in _PARTS.get(kind, ("name", "value"))]
            return _serial(kind)
        if kind is types.BuiltinMethodType and not isinstance(value.__self__, types.ModuleType):
            self.waiting.append(value.__self__)
            return value.__qualname__
        return kind.__name__ if kind.__name__ in _INERT else self.instance(value)

    def any_function(self, function: types.FunctionType) -> _Code:
        if function.__closure__:
            self.waiting += map(_contents, function.__closure__)
        if function.__defaults__ or function.__kwdefaults__ or function.__dict__:
            self.waiting += function.__defaults__, function.__kwdefaults__, function.__dict__
        return _code_of(function)

    def own_function(self, function: types.FunctionType) -> Hashable:
        code, scope = self.any_function(function), function.__globals__
        if code.imports:
            raise _UnknownError
        self.names |= code.names
        for name in code.global_names:
            self.waiting.append(scope[name] if name in scope else getattr(builtins, name, ...))
        return code.serial

    def module(self, module: types.ModuleType) -> Hashable:
        name = module.__name__
        if name.startswith(_IMPURE_MODULES) or "__getattr__" in vars(module) and not _is_pure(name):
            raise _UnknownError
        self.modules[module] = 0
        return name

    def array(self, array: np.ndarray) -> Hashable:
        self.bytes += array.nbytes
        if self.bytes > _MAX_BYTES:
            raise _UnknownError
        return array.shape, array.dtype, hash(array.tobytes())

    def own_class(self, kind: type) -> Hashable:
        if not _is_pure(kind.__module__):
            members = vars(kind).items()
            self.waiting += [
                v for n, v in members if callable(v) or not n.startswith(("__", "_abc"))
            ]
            self.waiting += kind.__bases__
        return _serial(kind)

    def instance(self, value: Any) -> Hashable:
        kind = type(value)
        if isinstance(value, dict | types.MappingProxyType):
            self.waiting += *value, *value.values()
        elif isinstance(value, list | tuple | set | frozenset):
            self.waiting += value
        elif kind is not types.SimpleNamespace and not all(map(_is_python, kind.__mro__[:-1])):
            raise _UnknownError  # its state is in C
        self.waiting.append(kind)
        if kind not in (dict, list, tuple):
            self.waiting += [getattr(value, name, ...) for name in ("__dict__", *_slots_of(kind))]
        return "instance"


def _serial(value: object) -> int:
    """A number that, unlike an id, no later object gets."""
    key = id(value)
    if key not in _serials:
        _serials[key] = weakref.ref(value, functools.partial(_serials.pop, key)), next(_counter)
    return _serials[key][1]


def _code_of(function: types.FunctionType) -> _Code:
    return _codes.get(id(function.__code__)) or _read_code(function.__code__)


def _read_code(code: types.CodeType) -> _Code:
    def with_nested(code: types.CodeType) -> list[types.CodeType]:
        nested = (const for const in code.co_consts if isinstance(const, types.CodeType))
        return [code, *(inner for const in nested for inner in with_nested(const))]

    steps = [step for part in with_nested(code) for step in dis.get_instructions(part)]
    loads = (step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    names = dict.fromkeys(name for part in with_nested(code) for name in part.co_names)
    imports = any(step.opname == "IMPORT_NAME" for step in steps)
    if len(_codes) >= _MAX_CODES:
        _codes.clear()
    keywords = [own for part in with_nested(code) for own in part.co_consts if type(own) is tuple]
    is_plain = (
        _OF_ARRAYS.isdisjoint(names)
        and all("out" not in own for own in keywords)
        and not any(
            step.opname in _OF_STATEMENTS or step.opname == "BINARY_OP" and "=" in step.argrepr
            for step in steps
        )
    )
    loaded = (*dict.fromkeys(loads),)
    found = _codes[id(code)] = _Code(code, next(_counter), loaded, names, imports, is_plain)
    return found


@functools.cache
def _is_pure(module: str | None) -> bool:
    return str(module).partition(".")[0] in _PURE and not str(module).startswith(_IMPURE_MODULES)


def _is_published(value: object) -> bool:
    """Whether it is a pure library's own function or class, however it is wrapped."""
    is_ufunc = isinstance(value, np.ufunc)  # not all of which name their module
    for home in _UFUNC_HOMES if is_ufunc else [getattr(value, "__module__", None)]:
        name = str(getattr(value, "__name__", "")) if _is_pure(home) else None
        if (
            name
            and name not in _IMPURE
            and getattr(sys.modules.get(str(home)), name, None) is value
        ):
            _published[id(value)] = value
            return True
    return False


def _is_python(kind: type) -> bool:
    has_c_state = isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType)
    return not has_c_state and bool(kind.__flags__ & _HEAP_TYPE)


def _slots_of(kind: type) -> list[str]:
    members = (pair for base in kind.__mro__[:-1] for pair in vars(base).items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # it is not filled yet
        return ...
