"""LLVM's instruction for each arithmetic node."""

from lmjax.kernel import c_functions
from lmjax.kernel.assembly import Cells, Code, Value, element_of, lanes_in, with_element
from lmjax.kernel.nodes import Node

_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "rint", "round", "fma", "fmuladd", "copysign")
}
SYMBOL_PREFIX = "lmjax_c_"


def instruction(code: Code, node: Node, type: str, args: list[Value]) -> Value:
    op, first, kind = node.op, args[0], node.args[0].type[0]  # f, i, u or b
    if op == "select":
        return first.choose(*args[1:])
    if op in _INTRINSICS:
        return first.intrinsic(_INTRINSICS[op], *args[1:])
    if op in ("eq", "ne", "lt", "le"):
        order = "" if op in ("eq", "ne") else "s" if kind == "i" else "u"
        test = f"fcmp {'u' if op == 'ne' else 'o'}" if kind == "f" else f"icmp {order}"
        return code.value(type, f"{test}{op} {first}, {args[1].name}")
    if op == "neg":
        return code.value(type, f"fneg {first}") if kind == "f" else first.like(0) - first
    if op == "view":
        return first.convert("bitcast", type)
    if op == "cast":
        return first.convert(_conversion(kind, node.type[0], first.type, type), type)
    if op == "call":
        return _c_call(code, node, first, args[1:])
    if op == "div" and kind != "f":
        op = "sdiv" if kind == "i" else "udiv"
    return first.binary(op, args[1], may_fuse=False)  # fused, a·b - a·b would not be zero


def would_branch(select: Node, type: str) -> bool:
    """On x86, a choice between two single floats does, unless it is their minimum or maximum."""
    flag, *choices = select.args
    return type in ("float", "double") and set(flag.args) != set(choices)


def select_bits(flag: Value, if_true: Value, if_false: Value) -> Value:
    """As integers, with no branch. Thousands of branches take LLVM a third of its time."""
    bits = "i32" if if_true.type == "float" else "i64"
    chosen = flag.choose(*(own.convert("bitcast", bits) for own in (if_true, if_false)))
    return chosen.convert("bitcast", if_true.type)


def _conversion(source_kind: str, target_kind: str, source: str, target: str) -> str:
    if source_kind == "f" and target_kind == "f":
        return "fpext" if element_of(target) == "double" else "fptrunc"
    if source_kind == "f":
        return "fptosi" if target_kind == "i" else "fptoui"
    if target_kind == "f":
        return "sitofp" if source_kind == "i" else "uitofp"
    growth = int(element_of(target)[1:]) - int(element_of(source)[1:])
    return (
        "trunc"
        if growth < 0
        else "bitcast"
        if not growth
        else "sext"
        if source_kind == "i"
        else "zext"
    )


def _c_call(code: Code, node: Node, needed: Value, args: list[Value]) -> Value:
    """Lane by lane, in double precision."""
    type, name = args[0].type, node.data
    wide, lanes = with_element(type, "double"), lanes_in(type)
    cells = code.local(wide, len(args))
    with code.when(needed.as_bits().compare("ne", 0), rarely=node.args[0].op != "const"):
        for place, arg in enumerate(args):
            cells[place] = arg if type == wide else arg.convert("fpext", wide)
        scalars = Cells(cells.pointer, "double")
        flag = [code.constant(0, "i32")] * c_functions.takes_flag(name)
        for lane in code.each(0, lanes):
            values = [scalars[lane + place * lanes] for place in range(len(args))]
            scalars[lane] = code.call("double", SYMBOL_PREFIX + name, *values, *flag)
    return cells[0] if type == wide else cells[0].convert("fptrunc", type)
