"""The state of everything that a function may read, as a key that holds none of it.

`jax.jit` keeps using the old value of a global, a closure or an attribute. A fitter that did so
would return a confident answer to the previous question. So the watch walks from a function to all
the values that its code can get at, and a trace is reused only while those are as they were.

It leaves out what no code asks for. Of a module or of the caller's own object, it follows the
attributes whose names some code loads. Of a dict, a list or an array that is only ever taken apart
by constants, as in `scan["delay"]`, it follows those parts. So data that merely lie beside a
setting cost nothing. If the walk meets what it cannot see into, such as a file or the inside of a
`functools.cache`, the function has no state, and is traced at each call.

A *state* is a flat tuple of *words*, which the walk writes as it meets each value. A *label* is the
name or the constant key by which code gets at a value, as `bytecode` reads it. A *part* is
what code takes from a value: an attribute, an `Item` at a constant key, the `MEMBERS` that a `for`
or an `in` reads, or else the `WHOLE`. An ellipsis stands for a value that is missing. The walk runs
at every call of lmjax, so its main loop avoids calls and allocations where it can.

A library is *pure* if `bytecode` lists it as one whose own code needs no watching, as JAX and NumPy
are. Its functions and classes are *published*, and are known by their identity alone. Code
*reflects* if it may read attributes without naming them, as `dataclasses.asdict` does.
"""

import builtins
import functools
import hashlib
import itertools
import types
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from lmjax.tracing.jax_modes import is_traced
from lmjax.tracing.sameness import bytecode
from lmjax.tracing.sameness.bytecode import MEMBERS, WHOLE, Item, Label, Reads, reads_of

# Beyond this many values, or bytes of arrays, tracing is cheaper than watching.
_MAX_VALUES = 5000
_MAX_BYTES = 2**26

# Values of these types enter the state as they are.
_BY_VALUE = frozenset(
    {*map(type, (None, ..., NotImplemented)), bool, int, str, bytes, range, jax.tree_util.PyTreeDef}
)
# These enter by their bytes, since equal values may differ, as -0.0 and 0.0 do.
_BY_BYTES = (float, complex, np.number, np.bool_, np.str_)
# An enum or a class of the caller's may derive from one of these, and then has its value too.
_SCALARS = (int, float, complex, str, bytes)
# These are the unbound methods of built-in types, such as `int.__format__`. Their names suffice.
_UNBOUND = (types.MethodDescriptorType, types.WrapperDescriptorType)
# These nodes of a pytree have no class or static field that needs watching.
_CONTAINERS = (dict, list, tuple, type(None))
# Code that calls one of these reflects, since a format string may name any attribute.
_FORMATTERS = ("format", "format_map")
# Anything can be reached through these attributes, so code that names one has no state.
_BACK_DOORS = ("__subclasses__", "__globals__", "__closure__")
# Descriptors of these types hold no values of their own.
_INERT = ("getset_descriptor", "member_descriptor", "_tuplegetter")
# For each kind of wrapper, the attributes that hold what it wraps.
_WRAPPERS: dict[type, tuple[str, ...]] = {
    functools.cached_property: ("func",),
    type(jax.jit(abs)): ("__wrapped__",),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    slice: ("start", "stop", "step"),
}
# These attributes of an array read none of its elements.
_OF_A_LAYOUT = ("shape", "ndim", "size", "dtype")
# These methods are followed only where code may call a class. The dict serves as an ordered set.
_CONSTRUCTORS = dict.fromkeys(("__new__", "__init__", "__post_init__"))
# These special methods give no numbers, and are not followed. A dataclass's would read every field.
_IDLE_METHODS = frozenset(
    """__annotate_func__ __del__ __delattr__ __eq__ __getstate__ __hash__ __init_subclass__
    __replace__ __setattr__ __setstate__ __str__""".split()  # noqa: SIM905
)
# These bases come from libraries, but read no attribute of a subclass's objects.
_PLAIN_BASES = ("object", "ABC", "Generic", "Protocol", "SimpleNamespace")
# CPython sets this flag on a class that was made at run time.
_HEAP_TYPE = 1 << 9

_counter = itertools.count()
_serials: dict[int, tuple[weakref.ref[object], int]] = {}  # by the id of each live object

Reached = tuple[Any, Label | None]  # a value, and its label if code alone can get at it


def state_of(*roots: object) -> Hashable | None:
    """Return a key that is equal for roots that must behave alike.

    It is None if they may read something that can change unseen.
    """
    try:
        return _Walk(roots).state()
    except _UnknownError:
        return None


def is_plain(*roots: object) -> bool:
    """Say whether the roots reach only JAX, NumPy's ufuncs, and code that only calls those.

    Such a function does to plain arrays what it does to traced ones, so its trace needs no check.
    """
    walk = _Walk(roots, met=[])
    try:
        walk.state()
    except _UnknownError:
        return False
    functions = (value for value in walk.met or () if type(value) is not types.MethodType)
    return all(map(bytecode.is_plain, functions))


@functools.lru_cache(256)
def beside_the_leaves(tree: jax.tree_util.PyTreeDef) -> tuple[object, ...]:
    """Return the classes of a pytree's nodes and their static fields, which a function gets too."""
    kind, static = tree.node_data() or (type(None), None)
    of_this_node = () if kind in _CONTAINERS else (kind, static)
    changeable = (
        part for part in of_this_node if part is not None and not bytecode.is_published(part)
    )
    return tuple(itertools.chain(changeable, *map(beside_the_leaves, tree.children())))


def held_lightly(value: object) -> Callable[[], Any]:
    """Return a getter for a value, which holds it weakly if a state names it.

    A cache under a state must not keep that value alive, and need not: it is alive whenever that
    state is met.
    """
    if id(value) not in _serials:
        return lambda: value
    reference, _ = _serials[id(value)]
    return reference


class _UnknownError(Exception):
    """The walk has met something that it cannot see into, or too much."""

    pass


@dataclass(slots=True)
class _Namespace:
    """A module, a class or an object, from which code takes what it names."""

    entries: Mapping[str, Any]
    is_data: bool = True  # false for a library's module, in which reflection finds nothing new
    compared_as: tuple[Label | None, ...] = ()  # the labels of an object that `==` reads whole
    is_hashable: bool = False
    taken: set[str] = field(default_factory=set)  # the names that have been queued
    is_taken_whole: bool = False


@dataclass(slots=True)
class _Container:
    """A dict, a list, a tuple or an array, which code may take apart or use whole."""

    value: Any
    label: Label
    taken: set[Label | None] = field(default_factory=set)


class _Walk:
    """One walk from some roots to all that they may read.

    Code that it finds late may ask for more of a namespace or a container that it met early. So it
    goes in rounds, until a round asks for nothing new.
    """

    def __init__(self, roots: Iterable[object], met: list[object] | None = None) -> None:
        self.waiting: list[Reached] = [(root, _label_of_root(root)) for root in roots]
        self.met = met  # if it is a list, every value that the walk meets
        self.words: list[object] = []
        self.codes: list[Reads] = []  # of the caller's own functions
        self.names: dict[str, None] = {}  # that any of the code loads
        self.reflects = False  # whether some code may read any attribute
        self.namespaces: list[_Namespace] = []
        self.containers: list[_Container] = []
        self.has_news = False  # whether it has met any code or container since the last round
        self.byte_count = 0

    def state(self) -> Hashable:
        """Walk, and return the words."""
        words = self.words
        waiting = self.waiting
        # The place among the words at which each value was first met, with and without its label.
        # The value is held too, so that its id is not reused.
        seen: dict[Hashable, tuple[int, object]] = {}
        while waiting or (self.has_news and self._take_more()):
            value, label = waiting.pop()
            if self.met is not None:
                self.met.append(value)
            if type(value) in _BY_VALUE:
                words += type(value), value
            elif callable(value) and bytecode.is_published(value):
                words.append(id(value))
                if id(value) in bytecode.REFLECTIVE:
                    self.reflects = True
                    self.has_news = True
            elif (id(value), label) in seen:
                # A value that is met again only refers back, which also ends any cycle.
                place, _ = seen[id(value), label]
                words += "again", place
            else:
                self.has_news = True
                first_place, _ = seen.setdefault(id(value), (len(words), value))
                seen[id(value), label] = len(words), value
                # The first place shows whether this object was met under another label. The length
                # of the queue shows how many parts it added, which a flat tuple would lose.
                words += self._visit(value, label), first_place, len(waiting)
                if len(seen) + len(waiting) > 2 * _MAX_VALUES:  # each value is in `seen` twice
                    raise _UnknownError
        return tuple(words)

    def _take_more(self) -> bool:
        """Queue the parts that the code so far asks for, and say whether there are any."""
        self.has_news = False
        # Code that gets hold of an object's class may call it.
        if "type" in self.names or "__class__" in self.names:
            self.names |= _CONSTRUCTORS
        if not self.names.keys().isdisjoint(_BACK_DOORS):
            raise _UnknownError
        self.reflects |= not self.names.keys().isdisjoint(("__dict__", *_FORMATTERS))
        for namespace in self.namespaces:
            self._take_attributes(namespace)
        for container in self.containers:
            self._take_parts(container)
        return bool(self.waiting)

    def _take_attributes(self, namespace: _Namespace) -> None:
        """Queue the attributes that some code names, or all if it may read them without a name."""
        entries = namespace.entries
        taken = namespace.taken
        if namespace.is_taken_whole:
            return
        if namespace.is_data and (self.reflects or self._may_compare(namespace)):
            namespace.is_taken_whole = True
            self._follow([entries])
            return
        wanted = [name for name in self.names if name in entries and name not in taken]
        taken.update(wanted)
        self.waiting += [(entries[name], name) for name in wanted]
        self.words.append(tuple(wanted))

    def _may_compare(self, namespace: _Namespace) -> bool:
        """Say whether an object may be used as a key, or beside `==`, which read all its fields."""
        is_passed_on = any(WHOLE in self._parts_of(label) for label in namespace.compared_as)
        return is_passed_on and (namespace.is_hashable or any(code.compares for code in self.codes))

    def _parts_of(self, label: Label | None) -> list[Label | None]:
        """Return every part that the code so far takes from a value with this label."""
        if label is None:
            return [WHOLE]
        return [part for code in self.codes for part in code.parts.get(label, ())]

    def _take_parts(self, container: _Container) -> None:
        """Queue the parts of a container that some code takes, or the whole if it must."""
        for part in self._parts_of(container.label):
            if part not in container.taken and WHOLE not in container.taken:
                reached = _part_of(container.value, part)
                taken = WHOLE if reached is None else part
                container.taken.add(taken)
                self.words.append(taken)
                self.waiting.append(reached or (container.value, None))

    def _follow(self, values: Iterable[object]) -> None:
        """Queue values that a library reads, or that are read in a way that gives them no label."""
        self.waiting += zip(values, itertools.repeat(None))

    def _visit(self, value: Any, label: Label | None) -> Hashable:
        """Return what the value itself adds to the state, and queue its parts."""
        kind = type(value)
        if kind is types.FunctionType:
            return self._function(value)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, _BY_BYTES) and not hasattr(value, "__dict__"):
            return kind.__name__, np.asarray(value).tobytes()
        if label is not None and (kind in (dict, list, np.ndarray) or isinstance(value, tuple)):
            self.containers.append(_Container(value, label))
            return kind.__name__
        if kind is np.ndarray and not value.dtype.hasobject:
            return self._array(value)
        if isinstance(value, np.dtype):
            return value.str, value.name
        if isinstance(value, jax.Array) and not is_traced(value):
            return _serial(value)
        if isinstance(value, type):
            return self._class(value, is_called=label != "__class__")
        if kind is types.MethodType:
            return self._method(value)
        if kind is functools.partial:
            return self._partial(value)
        if kind in _UNBOUND:
            return value.__qualname__
        if kind in _WRAPPERS:
            if kind is classmethod:  # it is given the class, and so may call it
                self.names |= _CONSTRUCTORS
            self._follow(getattr(value, name) for name in _WRAPPERS[kind])
            return _serial(kind)
        if kind is types.BuiltinMethodType and not isinstance(value.__self__, types.ModuleType):
            self._follow([value.__self__])
            return value.__qualname__
        if kind.__name__ in _INERT:
            return kind.__name__
        return self._instance(value, label)

    def _method(self, method: types.MethodType) -> Hashable:
        """Queue a method's function, and its object under the name that the function gives it."""
        variables = _variables_of(method.__func__)
        is_named = variables and method.__func__.__code__.co_argcount
        first_argument = variables[0] if is_named else None
        self.waiting += (method.__func__, None), (method.__self__, first_argument)
        return "method"

    def _function(self, function: types.FunctionType) -> Hashable:
        """Queue a function's closure and defaults. Unless it is a library's, add its code too."""
        code = function.__code__
        scope = function.__globals__
        reads = reads_of(code)
        given: list[Reached] = []
        if function.__closure__:
            given += zip(map(_contents, function.__closure__), code.co_freevars, strict=True)
        if function.__defaults__:
            names = code.co_varnames[: code.co_argcount]
            given += zip(reversed(function.__defaults__), reversed(names), strict=False)
        if function.__kwdefaults__:
            given += [(value, name) for name, value in function.__kwdefaults__.items()]
        if function.__dict__:
            given.append((function.__dict__, None))

        if bytecode.is_pure(scope.get("__name__")):
            if function.__name__ in bytecode.IMPURE_NAMES:
                raise _UnknownError
            self._follow(value for value, _ in given)
            return reads.serial

        if reads.imports:
            raise _UnknownError
        self.codes.append(reads)
        self.names |= reads.names
        self.reflects |= reads.matches_classes
        for name in reads.global_names:
            given.append((scope[name] if name in scope else getattr(builtins, name, ...), name))
        self.waiting += given
        return reads.serial

    def _partial(self, partial: functools.partial[Any]) -> Hashable:
        """Queue a partial's arguments. A keyword of the caller's own function labels its value."""
        variables = _variables_of(partial.func)
        self._follow([partial.func, *partial.args])
        for name, value in partial.keywords.items():
            self.waiting.append((value, name if name in variables else None))
        return "partial", *partial.keywords

    def _module(self, module: types.ModuleType) -> Hashable:
        """Note a module as a namespace, unless what it gives may change unseen."""
        name = module.__name__
        entries = vars(module)
        is_dynamic = "__getattr__" in entries and not bytecode.is_pure(name)
        if is_dynamic or name.startswith(bytecode.IMPURE_MODULES):
            raise _UnknownError
        self.namespaces.append(_Namespace(entries, is_data=not bytecode.is_pure(name)))
        return name

    def _array(self, array: np.ndarray) -> Hashable:
        """Return the words of an array that is used whole, with a hash of its elements."""
        self.byte_count += array.nbytes
        if self.byte_count > _MAX_BYTES:
            raise _UnknownError
        content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        return array.shape, array.dtype, hashlib.sha256(content.data).digest()

    def _class(self, kind: type, is_called: bool) -> Hashable:
        """Note the members of a class and its bases. Constructors count only if it is called."""
        self._follow([type(kind)])  # a metaclass lends it attributes and special methods
        for base in kind.__mro__:
            if bytecode.is_pure(base.__module__):
                continue
            # Python's own records in a class, such as `__doc__` and `_abc_impl`, are left out, as
            # is `__repr__`.
            members = {
                name: member
                for name, member in vars(base).items()
                if (callable(member) and name != "__repr__") or not name.startswith(("__", "_abc"))
            }
            if not _is_read_by_name(kind):
                self._follow(members.values())
                continue
            # Python itself calls the special methods.
            self._follow(
                member
                for name, member in members.items()
                if name.startswith("__")
                and name not in _IDLE_METHODS
                and (is_called or name not in _CONSTRUCTORS)
            )
            self.namespaces.append(_Namespace(members))
        return _serial(kind)

    def _instance(self, value: Any, label: Label | None) -> Hashable:
        """Queue the items and the class of any other object, and note its attributes."""
        kind = type(value)
        if isinstance(value, dict | types.MappingProxyType):
            self._follow([*value, *value.values()])
        elif isinstance(value, list | tuple | set | frozenset):
            self._follow(value)
        elif issubclass(kind, _SCALARS):
            self._follow(value.__getnewargs__())  # the bare number or text
        elif kind is not types.SimpleNamespace and not all(map(_is_python, kind.__mro__[:-1])):
            raise _UnknownError  # its state is in C
        if kind in (dict, list, tuple):
            return kind.__name__
        self.waiting.append((kind, "__class__"))
        slots = {name: getattr(value, name, ...) for name in _slots_of(kind)}
        attributes = slots | getattr(value, "__dict__", {})
        if _is_read_by_name(kind):
            # An `__eq__` of its own may read every field. Code gets at the object by its label, or
            # as "self" in its methods.
            labels = () if kind.__eq__ is object.__eq__ else (label, "self")
            is_hashable = kind.__hash__ is not None
            self.namespaces.append(
                _Namespace(attributes, compared_as=labels, is_hashable=is_hashable)
            )
        else:
            self._follow([attributes])
        return "instance"


def _label_of_root(root: object) -> Label | None:
    """Return "self" for a callable object. lmjax only calls it, so only its methods read it."""
    return "self" if callable(root) and not isinstance(root, tuple) else None


def _part_of(container: Any, part: Label | None) -> Reached | None:
    """Return one part of a container, or None if that part may depend on the whole."""
    kind = type(container)
    if isinstance(part, Item):
        is_sequence = kind in (list, tuple) or (kind is np.ndarray and container.ndim > 0)
        if kind is dict:
            return container.get(part.key, ...), part
        if is_sequence and type(part.key) is int and -len(container) <= part.key < len(container):
            return container[part.key], part
    elif kind is dict:
        return (tuple(container), None) if part in (MEMBERS, "keys") else None
    elif part is not None:
        is_field = type(getattr(kind, part, None)).__name__ == "_tuplegetter"
        if is_field or (kind is np.ndarray and part in _OF_A_LAYOUT):
            return getattr(container, part), part
    return None


def _variables_of(function: object) -> tuple[str, ...]:
    """Return the arguments that the caller's own function takes by name."""
    if type(function) is not types.FunctionType:
        return ()
    if bytecode.is_pure(function.__globals__.get("__name__")):
        return ()
    code = function.__code__
    if code.co_posonlyargcount:  # such a name could also be a key of its **keywords
        return ()
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def _is_read_by_name(kind: type) -> bool:
    """Say whether all the code that knows a class's attributes is code that the watch reads."""
    return not jax.tree_util.is_tree_node(kind) and all(
        base.__name__ in _PLAIN_BASES or not bytecode.is_pure(base.__module__)
        for base in kind.__mro__
    )


def _serial(value: object) -> int:
    """Return a number for an object that, unlike its id, no later object gets."""
    key = id(value)
    if key not in _serials:
        _serials[key] = weakref.ref(value, functools.partial(_serials.pop, key)), next(_counter)
    _, serial = _serials[key]
    return serial


def _is_python(kind: type) -> bool:
    """Say whether a class was written in Python, so that its objects' state is in attributes."""
    has_c_state = isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType)
    return not has_c_state and bool(kind.__flags__ & _HEAP_TYPE)


def _slots_of(kind: type) -> list[str]:
    """Return the names of the slots of a class and its bases."""
    members = (pair for base in kind.__mro__[:-1] for pair in vars(base).items())
    return [
        name
        for name, member in members
        if isinstance(member, types.MemberDescriptorType) and name != "__dict__"
    ]


def _contents(cell: types.CellType) -> object:
    """Return what a cell of a closure holds."""
    try:
        return cell.cell_contents
    except ValueError:  # it is not filled yet
        return ...
