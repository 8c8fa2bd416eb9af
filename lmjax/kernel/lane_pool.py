"""A function of one row as rounds of work on a pool of lanes.

The function's main `while` loop is left as soon as the lanes that have finished it have idled
for as long as a round costs. Those lanes then get new rows, and the others go on where they were.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

from lmjax.kernel.lazy_arrays import Buffer, LazyArray, from_buffer, memory_for
from lmjax.kernel.nodes import BOOL, INDEX, Memory
from lmjax.kernel.row_graph import RowGraph
from lmjax.kernel.rules.control_flow import While
from lmjax.kernel.sequential import SequentialLoop, blend, is_carried_as_scalars
from lmjax.kernel.translation import Translator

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
