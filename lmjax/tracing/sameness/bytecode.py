"""What the watch can know of a function's code without running it.

The *watch*, in `watch.py`, records all the values that a function may read. That record is the
function's *state*, and a trace is reused only while the state is the same.

For the caller's own code, `reads_of` goes through the bytecode. It lists the names that the code
loads, and the parts that it takes from each value at once, as `scan["delay"]` takes one item.

The code of libraries is taken on trust. A library is *pure* if its functions depend on their
arguments alone, and a function is *published* if such a library offers it under its own name.

Code is *plain* if it treats traced arrays and NumPy's alike, so that its trace is exact.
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

# The cache of `reads_of` is emptied when it holds this many code objects.
_MAX_CODES = 4096
# The instructions that load a global, and those that load an attribute.
_VARIABLES = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
# With these, code may do to NumPy's arrays what it does not do to traced ones.
_OF_ARRAYS = {"__class__", "dtype", "fill", "flat", "partition", "put", "resize", "sort"}
_OF_STATEMENTS = ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR", "MATCH_CLASS", "PUSH_EXC_INFO")

# The libraries that are taken to be pure.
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
# The modules in which a ufunc is looked up by its name.
_UFUNC_HOMES = ("numpy", "scipy.special._ufuncs")
# With these alone, code does to NumPy's arrays what it does to traced ones.
_PLAIN_LIBRARIES = ("jax", "jaxlib", "jaxlie", "diffrax", "equinox", "flax", "lmjax", "functools")
_PLAIN_BUILTINS = (abs, dict, enumerate, len, list, range, sum, tuple, zip)

_published: dict[int, object] = {}  # the functions and classes of pure libraries met so far, by id


class Item(NamedTuple):
    """A subscript that is a constant, as in `settings["delay"]`."""

    key: Hashable


Label = str | Item  # how code gets at a value: by a variable, an attribute or an item
MEMBERS = "__iter__"  # the part that a `for` or an `in` reads, which of a dict is its keys
WHOLE = None  # in place of a part: the value is used as it is, so that any of it may be read


class Reads(NamedTuple):
    """What a function's code reads, with all the code that is nested in it."""

    code: types.CodeType  # held so that its id is not reused
    serial: int  # which stands for the code in a state
    global_names: tuple[str, ...]
    names: dict[str, None]  # of the attributes and globals that it loads, as an ordered set
    parts: dict[Label, dict[Label | None, None]]  # what is taken at once from each label's value
    imports: bool
    matches_classes: bool  # in a `match` statement, which reads attributes that it does not name
    compares: bool  # by `==`, `!=` or `in`
    is_plain: bool  # whether it changes nothing in place, catches nothing and asks for no type


_known: dict[int, Reads] = {}  # by the id of the code
_serials = itertools.count()


def reads_of(code: types.CodeType) -> Reads:
    """Return what the code reads. It is worked out once for each code object."""
    reads = _known.get(id(code))
    if reads is None:
        if len(_known) >= _MAX_CODES:
            _known.clear()
        reads = _known[id(code)] = _read(code)
    return reads


def _read(code: types.CodeType) -> Reads:
    """Go through the instructions of some code, and of the functions that it defines."""
    steps: list[dis.Instruction] = []
    parts: dict[Label, dict[Label | None, None]] = {}
    keywords: set[object] = set()
    for nested in _with_nested(code):
        its_steps = [step for step in dis.get_instructions(nested) if step.opname != "EXTENDED_ARG"]
        steps += its_steps
        for label, part in _uses(nested, its_steps):
            parts.setdefault(label, {})[part] = None
        # The names of the keywords of a call are a tuple among the constants.
        keywords.update(*(const for const in nested.co_consts if type(const) is tuple))

    operations = {step.opname for step in steps}
    global_names = dict.fromkeys(step.argval for step in steps if step.opname in _VARIABLES)
    attributes = dict.fromkeys(step.argval for step in steps if step.opname in _ATTRIBUTES)
    names = global_names | attributes
    has_augmented_assignment = any(
        step.opname == "BINARY_OP" and "=" in step.argrepr for step in steps
    )
    is_plain = (
        _OF_ARRAYS.isdisjoint(names)
        and "out" not in keywords
        and operations.isdisjoint(_OF_STATEMENTS)
        and not has_augmented_assignment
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
    """Yield the code, and that of every function, lambda and comprehension inside it."""
    yield code
    for const in code.co_consts:
        if isinstance(const, types.CodeType):
            yield from _with_nested(const)


def _uses(
    code: types.CodeType, steps: Sequence[dis.Instruction]
) -> Iterator[tuple[Label, Label | None]]:
    """Yield each value that is loaded, with the part of it that the next instructions take.

    An instruction that is not known here counts as a use of the whole, which is always safe.
    """
    cells = {*code.co_cellvars, *code.co_freevars}
    for place, step in enumerate(steps):
        item = _item_at(steps[place : place + 2])
        if item:
            yield item, _part_at(steps[place + 2 : place + 4])
        elif "LOAD" in step.opname and step.opcode not in dis.hasconst:
            # Some instructions name two variables, the second of which ends up on top.
            *others, last = step.argval if type(step.argval) is tuple else (step.argval,)
            yield from ((name, WHOLE) for name in others)
            # A cell that is handed to a nested function is read by that function's own code.
            is_cell = step.opname == "LOAD_CLOSURE" or ("FAST" in step.opname and last in cells)
            if isinstance(last, str) and not is_cell:
                yield last, _part_at(steps[place + 1 : place + 3])


def _part_at(steps: Sequence[dis.Instruction]) -> Label | None:
    """Return the part that these instructions take from the value that was just loaded."""
    if steps and steps[0].opname in ("LOAD_ATTR", "LOAD_METHOD"):
        return steps[0].argval
    if steps and steps[0].opname in ("GET_ITER", "CONTAINS_OP"):
        return MEMBERS
    return _item_at(steps) or WHOLE


def _item_at(steps: Sequence[dis.Instruction]) -> Item | None:
    """Return the constant subscript that these two instructions are, if they are one."""
    if len(steps) < 2:
        return None
    load, use = steps
    if load.opname not in ("LOAD_CONST", "LOAD_SMALL_INT") or type(load.argval) not in (str, int):
        return None
    is_subscript = use.opname == "BINARY_SUBSCR" or use.argrepr == "[]"
    return Item(load.argval) if is_subscript else None


@functools.cache
def is_pure(module: str | None) -> bool:
    return str(module).partition(".")[0] in _PURE and not str(module).startswith(IMPURE_MODULES)


def is_published(value: object) -> bool:
    """Say whether a value is a pure library's own function or class, however it is wrapped."""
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
    """Say whether a value, taken by itself, lets the code that uses it be plain.

    A pure library's function does if it is a ufunc of NumPy's, or is among the plain libraries or
    builtins. Any other Python function does if its own code is plain. Other values always do.
    """
    if not callable(value) or any(value is builtin for builtin in _PLAIN_BUILTINS):
        return True
    if isinstance(value, np.ufunc):
        return getattr(np, value.__name__, None) is value
    module = getattr(value, "__module__", None) or type(value).__module__
    if is_pure(module):
        return module.partition(".")[0] in _PLAIN_LIBRARIES
    return type(value) is not types.FunctionType or reads_of(value.__code__).is_plain
