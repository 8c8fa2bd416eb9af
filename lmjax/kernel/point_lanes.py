"""The schedule of a kernel of one row: its long passes put their points in the lanes.

The longest are divided among threads too.
"""

import contextlib
from collections.abc import Iterator

from lmjax.kernel import point_threads
from lmjax.kernel.assembly import Value, suffix_of, with_element
from lmjax.kernel.emitter import Emitter
from lmjax.kernel.nodes import BOOL, Memory, Node
from lmjax.kernel.rules.reductions import COMBINE
from lmjax.kernel.storage import Storage, room_for
from lmjax.kernel.trips import Trip

MIN_POINTS = 96  # a shorter pass gains less than adding up its lanes costs


class LoneEmitter(Emitter):
    def _totals(self, trip: Trip, length: int) -> list[Value]:
        stores = [node for node in trip.nodes if node.op == "store"]
        loads = [node for node in trip.nodes if node.op == "load"]
        if not (
            length >= MIN_POINTS
            and trip.is_straight
            and all(node.args[1:] and _stride(node.args[1], trip.counter) for node in stores)
            and all(node.args[1:] for node in loads)
        ):
            return super()._totals(trip, length)
        itemsize = 8 if any(node.type == "float64" for node in trip.nodes) else 4
        lanes = self.storage.target.vector_bytes // itemsize
        return _AcrossPoints(self, trip, lanes).added_up()


class _AcrossPoints(Emitter):
    """One pass, whose trips take a vector of points each. The last overlaps the one before."""

    def __init__(self, outer: Emitter, trip: Trip, lanes: int) -> None:
        super().__init__(outer.storage, outer.may_go_on)
        self.known, self.counters, self._lasts = outer.known, outer.counters, outer._lasts
        self.plain, self.trip, self.lanes = outer.storage, trip, lanes
        self.length: int = trip.counter.data[0]
        self.most_threads = self.length * len(trip.nodes) // point_threads.WORK_OF_A_THREAD
        self.parts = point_threads.PARTS if self.most_threads > 1 else 1
        self.trips = -(-self.length // (lanes * self.parts))  # of each part
        self.first_trip = self.code.constant(0, "i32")  # of the part that is being written
        self.is_new: Value | None = None  # for each lane, if the last trips repeat some points
        self._tables = [m for table in trip.tables.values() for m in (table.total, table.tile)]
        self._room = sum(room_for(memory, lanes) for memory in self._tables)
        self._all_tables = Memory("uint8", self.parts * self._room, varies=False)

    def added_up(self) -> list[Value]:
        code, self.storage = self.code, self._storage_of(self.code.constant(0))
        totals = self._totals(self.trip, self.trips) if self.parts == 1 else self._by_threads()
        for table in self.trip.tables.values():
            self.plain.clear(table.total)
            for part in code.each(0, self.parts):
                source = self._storage_of(part).cells(table.total)
                target = self.plain.cells(table.total)
                name = f"llvm.vector.reduce.fadd.{suffix_of(source.type)}"
                for place in code.each(0, table.total.size):
                    target[place] = code.call(target.type, name, target[place], source[place])
        return list(map(self._joined, self.trip.totals, totals))

    def _storage_of(self, part: Value) -> Storage:
        """Each part has product tables of its own, with a value for each lane."""
        scratch = self.plain.cells(self._all_tables).at(part * self._room)
        storage = Storage(self.code, scratch, self.plain.target, self.lanes)
        for memory in self._tables:  # so that all parts lay them out alike
            storage.cells(memory)
        return storage

    def _by_threads(self) -> list[Value]:
        code, totals = self.code, self.trip.totals
        results = [code.local(self.type_of(total, True), self.parts) for total in totals]
        visible = [value for value in self.known.values() if value is not None]
        for part in point_threads.each_part(code, visible, self.most_threads):
            self.storage = self._storage_of(part)
            self.first_trip = (part * self.trips).convert("trunc", "i32")
            for cells, value in zip(results, self._totals(self.trip, self.trips), strict=True):
                cells[part] = value
        with code.count(1, self.parts, *(cells[0] for cells in results)) as loop:
            others = [cells[loop.index] for cells in results]
            loop.following = list(map(self._combined, totals, loop.values, others))
        return loop.values

    def type_of(self, node: Node, varies: bool) -> str:
        return super().type_of(node, True)

    @contextlib.contextmanager
    def inside(self, counter: Node, index: Value) -> Iterator[None]:
        with super().inside(counter, index):
            wanted = (self.first_trip + self.known[counter]) * self.lanes
            first = wanted.at_most(self.length - self.lanes) if self._overlaps else wanted
            numbers = self._numbers(range(self.lanes))
            self.known[counter] = first.spread(numbers.type) + numbers
            if self._overlaps:
                self.is_new = self.known[counter].compare("ge", wanted.spread(numbers.type))
            yield

    @property
    def _overlaps(self) -> bool:
        return self.length < self.parts * self.trips * self.lanes

    def _term(self, value: Value, otherwise: Value | float) -> Value:
        return self.is_new.choose(value, otherwise) if self.is_new else value

    def _load(self, node: Node) -> Value:
        memory, offset = node.data
        cells, index = self.plain.cells(memory).after(offset), self.value(node.args[1], True)
        type = with_element(index.type, cells.type)
        if _stride(node.args[1], self.trip.counter) == 1:
            value = self.code.value(type, f"load {type}, {cells.at(_first(index))}, align 1")
        else:
            value = self.storage.gather(cells, index, varies=False)
        return value.compare("ne", 0) if memory.type == BOOL else value

    def _store(self, node: Node) -> None:
        memory, offset = node.data
        cells = self.plain.cells(memory).after(offset)
        value, index = (self.value(arg, True) for arg in node.args)
        if memory.type == BOOL:
            value = value.convert("zext", with_element(value.type, cells.type))
        stride, first = _stride(node.args[1], self.trip.counter), _first(index)
        if stride == 1:
            self.code.lines.append(f"store {value}, {cells.at(first)}, align 1")
        else:
            for lane in range(self.lanes):
                cells[first + lane * (stride or 0)] = _first(value, lane)

    def _joined(self, total: Node, value: Value) -> Value:
        """The fold of a vector's lanes, by halves."""
        reach = self.lanes
        while reach := reach // 2:
            turned = value.shuffled([lane ^ reach for lane in range(self.lanes)])
            value = self._combined(total, value, turned)
        return _first(value)

    def _combined(self, total: Node, first: Value, second: Value) -> Value:
        other = total.graph.node("total", total.type, *total.args, data=(total.data, "other"))
        both = COMBINE[total.data.data[1]](total, other)
        with Emitter.inside(self, self.trip.counter, self.code.constant(0)):
            self.known.update({total: first, other: second})
            self.emit([both])
            return self.known[both]

    def _numbers(self, numbers: range) -> Value:
        listed = ", ".join(f"i32 {number}" for number in numbers)
        return Value(self.code, f"<{self.lanes} x i32>", f"<{listed}>")


def _first(vector: Value, lane: int = 0) -> Value:
    return vector.shuffled([lane])


def _stride(address: Node, counter: Node) -> int | None:
    """How far it moves from one point to the next, if that is always the same."""
    if address is counter or not address.counters & counter.counters:
        return int(address is counter)
    if address.op not in ("add", "mul"):
        return None
    left, right = (_stride(arg, counter) for arg in address.args)
    if left is None or right is None:
        return None
    if address.op == "add":
        return left + right
    return left * int(address.args[1].data) if address.args[1].op == "const" else None
