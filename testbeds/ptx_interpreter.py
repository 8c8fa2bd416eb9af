"""Executes PTX on NumPy arrays, all threads at once, and checks every address."""

import ctypes
import operator
import re

import numpy as np

_TYPES = {
    f"{a}{bits}": np.dtype(f"{b}{bits // 8}")
    for a, b in ("bu", "uu", "si")
    for bits in (8, 16, 32, 64)
}
_TYPES |= {"f32": np.dtype("f4"), "f64": np.dtype("f8"), "pred": np.dtype("u1")}
_SPACING = 2**40  # between arrays, so that no index strays from one into another
_fma = ctypes.CDLL("libm.so.6").fma
_fma.restype, _fma.argtypes = ctypes.c_double, [ctypes.c_double] * 3


def _fused(a, b, c):
    if a.dtype == np.float32:
        return a.astype(float) * b + c
    return np.array(list(map(_fma, a.tolist(), b.tolist(), c.tolist())))


def _quotient(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _clipped(count, like):
    return np.minimum(count, 64).astype(like.dtype)


def _bit_field(a, first, count):
    top = 8 * a.itemsize
    return (a << (top - first - count).astype(a.dtype)) >> (top - count).astype(a.dtype)


_PLAIN = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")}
_PLAIN |= {"and": operator.and_, "or": operator.or_, "not": operator.invert, "mov": lambda a: a}
_PLAIN |= {"min": np.fmin, "max": np.fmax, "sqrt": np.sqrt, "rcp": lambda a: 1 / a, "fma": _fused}
_PLAIN |= {"div": _quotient, "rem": np.fmod, "mad": lambda a, b, c: a * b + c, "bfe": _bit_field}
_PLAIN |= {"shl": lambda a, n: a << _clipped(n, a), "shr": lambda a, n: a >> _clipped(n, a)}
_PLAIN |= {"copysign": lambda sign, size: np.copysign(size, sign), "cvta": lambda a: a}
_TESTS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_ROUNDINGS = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


class Launch:
    """`arrays` are the entry's arguments, of which those from `first_result` on may be written."""

    def __init__(self, text, arrays, first_result, blocks, threads):
        self.memory = [array.reshape(-1).view(np.uint8) for array in arrays]
        self.writable, self.count = range(first_result, len(arrays) + 1), blocks * threads
        self.symbols = {
            name: k for k, name in enumerate(re.findall(r"\.param .*?(\w+_param_\d+)", text))
        }
        assert len(self.symbols) == len(arrays)
        depot = re.search(r"(__local_depot\d+)\[(\d+)\]", text)
        self.depot = int(depot[2]) if depot else 0
        self.memory.append(np.zeros(self.count * self.depot, np.uint8))
        for name, size, values in re.findall(
            r"\.global .*\.b8 (\S+)\[(\d+)\](?: = \{(.*)\})?;", text
        ):
            self.symbols[name] = len(self.memory)
            own = np.array(values.split(",") if values else [], np.uint8)
            self.memory.append(np.pad(own, (0, int(size) - len(own))))
        ids = np.arange(self.count, dtype=np.uint64)
        self.registers = {
            "%tid.x": ids % threads,
            "%ctaid.x": ids // threads,
            "%nctaid.x": 0 * ids + blocks,
        }
        self.registers |= (
            {depot[1]: (len(arrays) + 1) * _SPACING + ids * self.depot} if depot else {}
        )
        self.threads, self.accesses, self.neighbouring = threads, 0, 0
        self._parse(text[text.index("{", text.index(".entry")) :])

    def _parse(self, body):
        self.program, self.labels = [], {}
        for line in (line.partition("//")[0].strip(" \t;") for line in body.splitlines()):
            if line.endswith(":"):
                self.labels[line[:-1]] = len(self.program)
            elif line and line[0] not in ".{}":
                guard, opcode, rest = re.match(r"(@\S+\s+)?(\S+)\s*(.*)", line).groups()
                operands = re.findall(r"\{.*?\}|[^,\s][^,]*", rest)
                self.program.append((guard and guard.strip(), opcode.split("."), operands))

    def run(self):
        """The threads that are furthest behind go first, so that they meet again."""
        places, stops = np.zeros(self.count, int), set(self.labels.values())
        with np.errstate(all="ignore"):
            while (place := places.min()) < len(self.program):
                self.active = np.flatnonzero(places == place)
                while True:
                    guard, (name, *modes), operands = self.program[place]
                    place += 1
                    if name in ("bra", "ret"):
                        taken = (
                            True
                            if not guard
                            else self.read(guard.lstrip("@!"), "pred") != ("!" in guard)
                        )
                        target = self.labels[operands[0]] if operands else len(self.program)
                        places[self.active] = np.where(taken, target, place)
                        break
                    assert not guard
                    self.execute(name, modes, *operands)
                    if place in stops:
                        places[self.active] = place
                        break
        return self

    def register(self, name):
        if name not in self.registers:  # it holds anything at first
            self.registers[name] = np.full(self.count, 0xA5A5A5A5A5A5A5A5, np.uint64)
        return self.registers[name]

    def read(self, operand, type):
        dtype = _TYPES[type]
        if operand in self.registers or operand[0] == "%":
            bits = self.register(operand)[self.active]
        else:
            if operand in self.symbols:
                value = (self.symbols[operand] + 1) * _SPACING
            else:
                value = (
                    int(operand[2:], 16)
                    if operand[:2] in ("0f", "0d")
                    else int(operand.rstrip("U"), 0)
                )
            bits = np.full(len(self.active), value % 2**64, np.uint64)
        return (
            bits.astype(f"u{dtype.itemsize}").view(dtype) & 1
            if type == "pred"
            else bits.astype(f"u{dtype.itemsize}").view(dtype)
        )

    def write(self, register, values, type):
        values = np.asarray(values).astype(_TYPES[type])
        bits = values.view(f"u{values.itemsize}") if type[0] == "f" else values
        own = self.register(register)
        own[self.active] = bits.astype(np.int64) if type[0] == "s" else bits

    def locate(self, operand, type, lane=0):
        """The array and the places in it. Each access must be aligned, and inside one array."""
        base, _, offset = operand.strip("[]").partition("+")
        size = _TYPES[type].itemsize
        addresses = self.read(base, "s64") + int(offset or 0) + lane * size
        number, places = np.divmod(addresses - _SPACING, _SPACING)
        assert number.min() == number.max() and 0 <= number[0] < len(self.memory)
        assert places.max() + size <= len(self.memory[number[0]]) and not (places % size).any()
        if number[0] != self.writable[-1]:  # a thread's stack, which the card interleaves
            same_warp = np.diff(self.active // 32) == 0
            gaps = np.diff(places)[same_warp]
            self.accesses += len(gaps)
            self.neighbouring += np.sum(
                (gaps == 0) | (gaps == size * np.diff(self.active)[same_warp])
            )
        return number[0], places // size

    def move(self, name, modes, first, second):
        type, (registers, address) = modes[-1], (first, second) if name == "ld" else (second, first)
        if "param" in modes:
            return self.write(registers, self.read(address.strip("[]"), type), type)
        for lane, register in enumerate(registers.strip("{}").replace(" ", "").split(",")):
            number, places = self.locate(address, type, lane)
            whole = self.memory[number]
            cells = whole[: len(whole) - len(whole) % _TYPES[type].itemsize].view(_TYPES[type])
            if name == "ld":
                self.write(register, cells[places], type)
            else:
                assert number in self.writable and len(set(places.tolist())) == len(places)
                cells[places] = self.read(register, type)

    def execute(self, name, modes, target, *operands):
        if name in ("ld", "st"):
            return self.move(name, modes, target, *operands)
        type = modes[-1]
        if name == "mov" and "{" in target + operands[0]:
            return self.repack(target, operands[0])
        if name == "selp":
            yes, no = (self.read(operand, type) for operand in operands[:2])
            return self.write(target, np.where(self.read(operands[2], "pred"), yes, no), type)
        values = [self.read(operand, type) for operand in operands]
        if name in ("shl", "shr", "bfe"):
            values[1:] = [self.read(operand, "u32") for operand in operands[1:]]
        if "ftz" in modes:
            values = list(map(_flushed, values))
        if name == "setp":
            return self.write(target, _compare(modes[0], *values), "pred")
        if name == "cvt":
            type, (found,) = modes[-2], values
            found = _ROUNDINGS.get(modes[0], lambda a: a)(found)
        elif name == "shf":  # of two words side by side
            low, high, count = (self.read(own, "u32").astype(np.uint64) for own in operands)
            count = count & np.uint64(31) if "wrap" in modes else np.minimum(count, np.uint64(32))
            found = (high << np.uint64(32) | low) >> (
                np.uint64(32) - count if "l" in modes else count
            )
        elif "wide" in modes:
            type = f"{type[0]}{2 * int(type[1:])}"
            found = values[0].astype(_TYPES[type]) * values[1]
            found = found + self.read(operands[2], type) if name == "mad" else found
        elif "hi" in modes:
            found = (values[0].astype(object) * values[1].astype(object)) >> int(type[1:])
        else:
            found = (
                (np.minimum if name == "min" else np.maximum)(*values)
                if "NaN" in modes
                else _PLAIN[name](*values)
            )
        found = np.asarray(found).astype(_TYPES[type])
        self.write(target, _flushed(found) if "ftz" in modes else found, type)

    def repack(self, target, source):
        """Between a register of 64 bits and its halves."""
        if "{" in source:
            low, high = (self.read(own.strip(), "u32") for own in source.strip("{}").split(","))
            return self.write(target, low + (high.astype(np.uint64) << np.uint64(32)), "u64")
        for half, register in enumerate(target.strip("{}").split(",")):
            self.write(register.strip(), self.read(source, "u64") >> np.uint64(32 * half), "u32")


def _flushed(values):
    is_tiny = values.dtype == np.float32 and np.abs(values) < np.finfo(np.float32).tiny
    return np.where(is_tiny, values * 0, values)


def _compare(test, a, b):
    unordered = (a != a) | (b != b)
    if test in ("nan", "num"):
        return unordered == (test == "nan")
    test = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.get(test, test)
    return np.where(unordered, test.endswith("u"), _TESTS[test[:2]](a, b))
