"""A function of one row as a graph of nodes, from which each target writes its code.

Leaving out of each loop the values that it would carry and that nothing reads.

JAX carries whole arrays, such as both triangles of a symmetric matrix. Each scalar that a loop
carries costs a register or a place on the stack, and a blend on every trip.

A function of one row as rounds of work on a pool of lanes.

The function's main `while` loop is left as soon as the lanes that have finished it have idled
for as long as a round costs. Those lanes then get new rows, and the others go on where they were.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

from lmjax.kernel.lazy_arrays import Buffer, LazyArray, from_buffer, memory_for, type_name
from lmjax.kernel.nodes import BOOL, INDEX, Memory, Node, NodeGraph
from lmjax.kernel.positions import walks_for_data
from lmjax.kernel.rules import RULES
from lmjax.kernel.rules.control_flow import While
from lmjax.kernel.schedule import reachable
from lmjax.kernel.sequential import Carry, SequentialLoop, blend, is_carried_as_scalars
from lmjax.kernel.translation import Translator


def drop_unread_carries(roots: Iterable[Node]) -> set[Node]:
    """Changes the loops that the roots need, and returns the "carry" nodes that remain."""
    seen: set[Node] = set()
    loops: list[Node] = []
    carries: dict[Node, Carry] = {}
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        seen.add(node)
        if node.op == "loop":
            loops.append(node)
            carries.update((carry.node, carry) for carry in node.data.carries)
            waiting += node.data._replace(carries=()).arguments
        elif node.op == "last":
            waiting += node.data, *node.args  # the loop comes off the stack before its carry
        elif node.op == "carry":
            waiting += carries[node].first, carries[node].following
        else:
            waiting += node.args
    for loop in loops:
        read = tuple(carry for carry in loop.data.carries if carry.node in seen)
        loop.data = loop.data._replace(carries=read)
        loop.args = loop.data.arguments
    return seen & carries.keys()


class RowGraph:
    """`effect` fills the `outputs` from the `inputs`. `counter` stands for the loop over rows."""

    def __init__(self, closed: Any, per_row: Sequence[bool]) -> None:
        graph = self.graph = NodeGraph()
        self.counter = graph.counter(1, "round")
        self._each_round = graph.after(adds=self.counter.counters)
        self._effects: list[Node] = []
        self._saves: dict[Node, Node] = {}  # by a carried scalar, the store for its next round
        self.inputs, arrays = [], []
        for place, (aval, varies) in enumerate(zip(closed.in_avals, per_row, strict=True)):
            memory = memory_for(aval.shape, type_name(aval.dtype), varies)
            memory.operand = None if varies else place
            ready = self._each_round if varies else graph.after()
            arrays.append(from_buffer(Buffer(memory, ready), aval.shape, type_name(aval.dtype)))
            arrays[-1].walks, arrays[-1].depth = walks_for_data(aval.shape), int(varies)
            self.inputs.append(memory)

        translator = Translator(graph, RULES, graph.constant(True, BOOL))
        translator.depth = 1
        results = [array.copy() for array in self._translate(translator, closed, arrays)]
        self.outputs = [buffer.memory for buffer in results]
        roots = [*self._effects, *(buffer.ready for buffer in results)]
        carried = drop_unread_carries(roots)
        saves = [store for carry, store in self._saves.items() if carry in carried]
        self.effect = graph.after(*saves, *roots)
        self.nodes = reachable([self.effect])

    def _translate(self, translator: Translator, closed: Any, arrays: list[LazyArray]) -> Any:
        return translator.run(closed, arrays)


_USUAL_TRIPS = 10  # of a main loop


class Round(RowGraph):
    """`effect` starts the `new` lanes, advances the `busy` ones and marks those now `done`."""

    def __init__(self, closed: Any, per_row: Sequence[bool]) -> None:
        self.busy, self.new, self.done = (Memory(BOOL, 1) for _ in range(3))
        self.patience = Memory(INDEX, 1, varies=False)  # idle trips of single lanes
        self._main_counter = 0
        super().__init__(closed, per_row)

    def _translate(self, translator: Translator, closed: Any, arrays: list[LazyArray]) -> Any:
        translator.active = self._read(self.busy).at(())
        loops = filter(_has_one_test, closed.jaxpr.eqns)
        main = max(loops, key=lambda e: len(e.params["body_jaxpr"].eqns), default=None)
        results = translator.run(closed, arrays, {id(main): self._main_loop})
        done = LazyArray(self.graph, (), BOOL, lambda _: translator.active)
        self._effects.append(done.write(self.done))
        return results

    def trips_per_round(self) -> float:
        """How many trips of the main loop cost as much as the rest of a round."""
        of_the_rest, of_a_trip = self._costs
        return of_the_rest / of_a_trip

    @property
    def work(self) -> float:
        """Roughly, the operations of one row."""
        of_the_rest, of_a_trip = self._costs
        return of_the_rest + _USUAL_TRIPS * of_a_trip

    @functools.cached_property
    def _costs(self) -> list[float]:
        lengths = {
            n.counters: n.data[0]
            for n in self.nodes
            if self.graph.loops_of(n) and n.op == "counter"
        }
        costs = [1.0, 1.0]
        for node in self.nodes:
            bits = self.graph.loops_of(node)
            cost = math.prod(n for bit, n in lengths.items() if bits & bit) if bits else 1
            if node.op == "routine":
                cost = node.data.cost
            if node.counters & self.counter.counters or node.counters & self._main_counter:
                costs[bool(node.counters & self._main_counter)] += cost
        return costs

    def _read(self, memory: Memory, like: LazyArray | None = None) -> LazyArray:
        shape, type = (like.shape, like.type) if like else ((), memory.type)
        return from_buffer(Buffer(memory, self._each_round), shape, type)

    def _main_loop(
        self, translator: Translator, equation: Any, *operands: LazyArray
    ) -> list[LazyArray]:
        graph, parts, busy = self.graph, While(translator, equation, operands), translator.active
        saved = [memory_for(first.shape, first.type) for first in parts.firsts]
        is_new = self._read(self.new).at(())
        firsts = [
            blend(is_new, a, self._read(m, a)) for a, m in zip(parts.firsts, saved, strict=True)
        ]
        no_idling = LazyArray(graph, (), INDEX, lambda _: graph.constant(0, INDEX))
        loop = SequentialLoop(graph, [no_idling, *firsts], translator.depth + 1)
        self._main_counter = loop.counter.counters
        idled, *carried = loop.carried
        wanting = parts.test(carried).at(()) & busy
        idling = idled.at(()) + graph.node("count_lanes", INDEX, ~wanting, varies=False)
        going = wanting & (idling <= self._read(self.patience).at(()))
        followings = [idled.like(lambda _: idling), *parts.trip(carried, wanting)]
        _, *lasts = loop.close(followings, going)[0]
        for last, memory in zip(lasts, saved, strict=True):
            written = last.write(memory)
            if is_carried_as_scalars(last.shape):
                self._saves.update((store.args[0].data, store) for store in written.args)
            else:
                self._effects.append(written)
        translator.active = busy & ~parts.test(lasts).at(())
        return lasts


def _has_one_test(equation: Any) -> bool:
    """Whether it is a `while` loop that a row leaves whole, unlike one under the row's `vmap`."""
    is_loop = equation.primitive.name == "while"
    return is_loop and not equation.params["cond_jaxpr"].out_avals[0].shape
