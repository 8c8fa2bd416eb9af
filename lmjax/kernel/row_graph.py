"""A function of one row as a graph of nodes, from which each target writes its code."""

from collections.abc import Sequence
from typing import Any

from lmjax.kernel.lazy_arrays import Buffer, LazyArray, from_buffer, memory_for, type_name
from lmjax.kernel.liveness import drop_unread_carries
from lmjax.kernel.nodes import BOOL, Node, NodeGraph
from lmjax.kernel.positions import walks_for_data
from lmjax.kernel.rules import RULES
from lmjax.kernel.schedule import reachable
from lmjax.kernel.translation import Translator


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
