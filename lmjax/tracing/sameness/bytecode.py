"""What a function's bytecode may read, and whether it treats traced and plain arrays alike.

What the watch takes on trust: the libraries whose functions depend on their arguments alone.
"""

import dataclasses
import dis
import functools
import itertools
import operator
import sys
import types
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

_MAX_CODES = 4096
_VARIABLES = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
# With these, code may do to NumPy's arrays what it does not do to traced ones.
_OF_ARRAYS = {"__class__", "dtype", "fill", "flat", "partition", "put", "resize", "sort"}
_OF_STATEMENTS = ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR", "MATCH_CLASS", "PUSH_EXC_INFO")


class Item(NamedTuple):
    """A subscript that is a constant, as in `settings["delay"]`."""

    key: Hashable


Label = str | Item  # how code gets at a value: by a variable, an attribute or an item
MEMBERS = "__iter__"  # the part that a `for` or an `in` reads, which of a dict is its keys
WHOLE = None  # in place of a part: the value is used as it is, so that any of it may be read


class Reads(NamedTuple):
    """Of a function's code, and of all the code that is nested in it."""

    code: types.CodeType  # held so that its id is not reused
    serial: int
    global_names: tuple[str, ...]
    names: dict[str, None]  # of the attributes and globals that it loads, as an ordered set
    parts: dict[Label, dict[Label | None, None]]  # what is taken at once from each label's value
    imports: bool
    matches_classes: bool  # in a `match` statement, which reads attributes that it does not name
    compares: bool  # by `==`, `!=` or `in`
    is_plain: bool  # whether it changes nothing in place, catches nothing and asks for no type


_known: dict[int, Reads] = {}
_serials = itertools.count()


def reads_of(code: types.CodeType) -> Reads:
    if (found := _known.get(id(code))) is None:
        if len(_known) >= _MAX_CODES:
            _known.clear()
        found = _known[id(code)] = _read(code)
    return found


def _read(code: types.CodeType) -> Reads:
    steps: list[dis.Instruction] = []
    parts: dict[Label, dict[Label | None, None]] = {}
    keywords: set[object] = set()
    for nested in _with_nested(code):
        own = [step for step in dis.get_instructions(nested) if step.opname != "EXTENDED_ARG"]
        steps += own
        for label, part in _uses(nested, own):
            parts.setdefault(label, {})[part] = None
        keywords.update(*(const for const in nested.co_consts if type(const) is tuple))
    operations = {step.opname for step in steps}
    global_names = dict.fromkeys(step.argval for step in steps if step.opname in _VARIABLES)
    attributes = dict.fromkeys(step.argval for step in steps if step.opname in _ATTRIBUTES)
    names = global_names | attributes
    is_plain = (
        _OF_ARRAYS.isdisjoint(names)
        and "out" not in keywords
        and operations.isdisjoint(_OF_STATEMENTS)
        and not any(step.opname == "BINARY_OP" and "=" in step.argrepr for step in steps)
    )
    has_equals = any(step.opname == "COMPARE_OP" and step.argval in ("==", "!=") for step in steps)
    return Reads(
        code=code,
        serial=next(_serials),
        global_names=tuple(global_names),
        names=names,
        parts=parts,
        imports="IMPORT_NAME" in operations,
        matches_classes="MATCH_CLASS" in operations,
        compares=has_equals or "CONTAINS_OP" in operations,
        is_plain=is_plain,
    )


def _with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for const in code.co_consts:
        if isinstance(const, types.CodeType):
            yield from _with_nested(const)


def _uses(
    code: types.CodeType, steps: Sequence[dis.Instruction]
) -> Iterator[tuple[Label, Label | None]]:
    """Each value that is loaded, with the part of it that the next instructions take.

    An instruction that is not known here counts as a use of the whole, which is always safe.
    """
    cells = {*code.co_cellvars, *code.co_freevars}
    for place, step in enumerate(steps):
        if item := _item_at(steps[place : place + 2]):
            yield item, _part_at(steps[place + 2 : place + 4])
        elif "LOAD" in step.opname and step.opcode not in dis.hasconst:
            # Some instructions name two variables, the second of which ends up on top.
            *others, last = step.argval if type(step.argval) is tuple else (step.argval,)
            yield from ((name, WHOLE) for name in others)
            # A cell that is handed to a nested function is read by that function's own code.
            is_cell = step.opname == "LOAD_CLOSURE" or "FAST" in step.opname and last in cells
            if isinstance(last, str) and not is_cell:
                yield last, _part_at(steps[place + 1 : place + 3])


def _part_at(steps: Sequence[dis.Instruction]) -> Label | None:
    if steps and steps[0].opname in ("LOAD_ATTR", "LOAD_METHOD"):
        return steps[0].argval
    if steps and steps[0].opname in ("GET_ITER", "CONTAINS_OP"):
        return MEMBERS
    return _item_at(steps) or WHOLE


def _item_at(steps: Sequence[dis.Instruction]) -> Item | None:
    if len(steps) < 2 or steps[0].opname not in ("LOAD_CONST", "LOAD_SMALL_INT"):
        return None
    is_subscript = steps[1].opname == "BINARY_SUBSCR" or steps[1].argrepr == "[]"
    return Item(steps[0].argval) if is_subscript and type(steps[0].argval) in (str, int) else None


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
