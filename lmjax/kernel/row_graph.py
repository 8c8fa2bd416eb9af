"""A function of one row as a graph of nodes, from which each target writes its code.

A *row* is one item of a batch, such as one fit. A *trip* is one run of a loop's body. An *effect*
is a node that has no value, and only changes memory or orders such changes.

A `RowGraph` is the plain form, which takes a row from its inputs to its outputs. A GPU uses it.

A `Round` is the form for a CPU, whose vector lanes are a pool with a row in each. Rows need
different numbers of trips of the function's main `while` loop, so that loop is left as soon as the
lanes that have finished it have idled for as long as a round costs. Those lanes then get new rows,
and in the next round the others go on where they were. The *driver* is the code around the rounds,
which puts rows into lanes and takes their results out.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jax.extend.core import ClosedJaxpr, JaxprEqn

from lmjax.kernel.lazy_arrays import Buffer, LazyArray, from_buffer, memory_for, type_name
from lmjax.kernel.nodes import BOOL, INDEX, Memory, Node, NodeGraph
from lmjax.kernel.positions import walks_for_data
from lmjax.kernel.rules import RULES
from lmjax.kernel.rules.control_flow import While
from lmjax.kernel.schedule import reachable
from lmjax.kernel.sequential import Carry, SequentialLoop, blend, is_carried_as_scalars
from lmjax.kernel.translation import Aval, Translator

# To estimate the work of a row before it has run, its main loop is taken to make this many trips.
_USUAL_TRIPS = 10


class RowGraph:
    """The nodes that compute a jaxpr for one row.

    Attributes:
        graph: The graph that holds them.
        counter: A counter that stands for the loop over rows. Nodes that do not change with it are
            the same for every row.
        inputs: The memory of each input. Only those marked in `per_row` vary between rows.
        outputs: The memory of each output.
        effect: The node that fills the outputs from the inputs.
        nodes: All the nodes that `effect` needs, each after its arguments.
    """

    def __init__(self, closed: ClosedJaxpr, per_row: Sequence[bool]) -> None:
        graph = self.graph = NodeGraph()
        self.counter = graph.counter(1, "round")
        self._each_round = graph.after(adds=self.counter.counters)
        self._effects: list[Node] = []  # that are needed besides the outputs
        # For each scalar that the main loop carries, the store that keeps it for the next round.
        self._saves: dict[Node, Node] = {}

        self.inputs: list[Memory] = []
        operands = [
            self._add_input(aval, has_rows)
            for aval, has_rows in zip(closed.in_avals, per_row, strict=True)
        ]

        translator = Translator(graph, RULES, graph.constant(True, BOOL))
        translator.depth = 1  # inside the loop over rows
        results = [array.copy() for array in self._translate(translator, closed, operands)]
        self.outputs = [buffer.memory for buffer in results]

        roots = [*self._effects, *(buffer.ready for buffer in results)]
        carried = drop_unread_carries(roots)
        saves = [store for carry, store in self._saves.items() if carry in carried]
        self.effect = graph.after(*saves, *roots)
        self.nodes = reachable([self.effect])

    def _add_input(self, aval: Aval, has_rows: bool) -> LazyArray:
        """Give the next input its memory, and return it as an array."""
        type = type_name(aval.dtype)
        memory = memory_for(aval.shape, type, varies=has_rows)
        if has_rows:
            ready = self._each_round
        else:  # it is read where the caller has it
            memory.operand = len(self.inputs)
            ready = self.graph.after()
        self.inputs.append(memory)

        array = from_buffer(Buffer(memory, ready), aval.shape, type)
        array.walks = walks_for_data(aval.shape)
        array.depth = 1 if has_rows else 0
        return array

    def _translate(
        self, translator: Translator, closed: ClosedJaxpr, operands: list[LazyArray]
    ) -> list[LazyArray]:
        return translator.run(closed, operands)


class _RoundCosts(NamedTuple):
    """Roughly, the operations of one `trip` of the main loop, and of the `rest` of a round."""

    trip: float
    rest: float


class Round(RowGraph):
    """A round of work on a pool of lanes, whose `effect` starts, advances and finishes rows.

    Attributes:
        busy: A flag for each lane that holds a row. The driver sets it before a round.
        new: A flag for each lane whose row has just arrived. The driver sets it too.
        done: A flag for each lane whose outputs are ready, which the round sets.
        patience: How many trips the lanes may idle in all, before the main loop is left.
    """

    def __init__(self, closed: ClosedJaxpr, per_row: Sequence[bool]) -> None:
        self.busy = Memory(BOOL, 1)
        self.new = Memory(BOOL, 1)
        self.done = Memory(BOOL, 1)
        self.patience = Memory(INDEX, 1, varies=False)
        self._main_loop_bit = 0  # of its counter, if there is such a loop
        super().__init__(closed, per_row)

    def trips_per_round(self) -> float:
        """Return how many trips of the main loop cost as much as the rest of a round."""
        return self._costs.rest / self._costs.trip

    @property
    def work(self) -> float:
        """Roughly, the operations of one row."""
        return self._costs.rest + _USUAL_TRIPS * self._costs.trip

    @functools.cached_property
    def _costs(self) -> _RoundCosts:
        """The costs, with each node counted once for each trip of its loops over axes.

        Each loop has a bit, and a node's `counters` has the bits of the loops that it changes with.
        A node that changes with neither the main loop nor the round is worked out once, and is left
        out.
        """
        lengths = {
            node.counters: node.length
            for node in self.nodes
            if node.op == "counter" and self.graph.loops_of(node)
        }
        trip = rest = 1.0
        for node in self.nodes:
            bits = self.graph.loops_of(node)
            if node.op == "routine":
                cost = node.data.cost
            elif bits:
                cost = math.prod(length for bit, length in lengths.items() if bits & bit)
            else:
                cost = 1

            if node.counters & self._main_loop_bit:
                trip += cost
            elif node.counters & self.counter.counters:
                rest += cost
        return _RoundCosts(trip, rest)

    def _translate(
        self, translator: Translator, closed: ClosedJaxpr, operands: list[LazyArray]
    ) -> list[LazyArray]:
        """Translate the function, with its `while` loop of the longest body as the main one."""
        translator.active = self._read_scalar(self.busy)
        loops = filter(_is_loop_with_one_test, closed.jaxpr.eqns)
        main = max(loops, key=lambda loop: len(loop.params["body_jaxpr"].eqns), default=None)
        results = translator.run(closed, operands, {id(main): self._main_loop})

        # By now, only the lanes that have finished the main loop are active.
        done = LazyArray(self.graph, (), BOOL, lambda _: translator.active)
        self._effects.append(done.write(self.done))
        return results

    def _main_loop(
        self, translator: Translator, equation: JaxprEqn, *operands: LazyArray
    ) -> list[LazyArray]:
        """Translate the main loop, as one that can be left early and resumed in the next round."""
        graph = self.graph
        parts = While(translator, equation, operands)
        busy = translator.active

        # A new row begins at the loop's first values, and any other at those that it saved.
        saved = [memory_for(first.shape, first.type) for first in parts.firsts]
        is_new = self._read_scalar(self.new)
        firsts = []
        for first, memory in zip(parts.firsts, saved, strict=True):
            resumed = from_buffer(Buffer(memory, self._each_round), first.shape, first.type)
            firsts.append(blend(is_new, first, resumed))

        # The loop also carries the number of trips for which lanes have idled.
        no_idling = LazyArray(graph, (), INDEX, lambda _: graph.constant(0, INDEX))
        loop = SequentialLoop(graph, [no_idling, *firsts], translator.depth + 1)
        self._main_loop_bit = loop.counter.counters
        idled_before, *carried = loop.carried
        wants_a_trip = parts.test(carried).at(()) & busy
        idled = idled_before.at(()) + graph.node("count_lanes", INDEX, ~wants_a_trip, varies=False)
        going = wants_a_trip & (idled <= self._read_scalar(self.patience))
        followings = [idled_before.like(lambda _: idled), *parts.trip(carried, wants_a_trip)]
        (_, *lasts), _ = loop.close(followings, going)

        for last, memory in zip(lasts, saved, strict=True):
            self._save(last, memory)
        translator.active = busy & ~parts.test(lasts).at(())
        return lasts

    def _save(self, last: LazyArray, memory: Memory) -> None:
        """Keep a carried array for the next round. A scalar is kept only if something reads it."""
        written = last.write(memory)
        if not is_carried_as_scalars(last.shape):
            self._effects.append(written)
            return
        for store in written.args:
            (last_value,) = store.args
            carry = last_value.data  # a "last" node names the "carry" node whose final value it is
            self._saves[carry] = store

    def _read_scalar(self, memory: Memory) -> Node:
        """Return the value that the driver has put in some memory for this round."""
        return from_buffer(Buffer(memory, self._each_round), (), memory.type).at(())


def _is_loop_with_one_test(equation: JaxprEqn) -> bool:
    """Return whether this is a `while` that a row leaves whole, unlike one under its own `vmap`."""
    is_loop = equation.primitive.name == "while"
    return is_loop and not equation.params["cond_jaxpr"].out_avals[0].shape


def drop_unread_carries(roots: Iterable[Node]) -> set[Node]:
    """Remove from each loop that the roots need the scalars that it carries and nothing reads.

    JAX carries whole arrays, such as both triangles of a symmetric matrix. Each scalar that a loop
    carries costs a register or a place on the stack, and on every trip a choice in each lane
    between its old and its new value.

    Returns:
        The "carry" nodes that remain.
    """
    needed: set[Node] = set()
    loops: list[Node] = []
    carries: dict[Node, Carry] = {}
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node in needed:
            continue
        needed.add(node)
        if node.op == "loop":
            # A loop needs none of its scalars for itself. Each is followed once it is read.
            loops.append(node)
            carries.update((carry.node, carry) for carry in node.data.carries)
            waiting += node.data._replace(carries=()).arguments
        elif node.op == "last":
            # The loop comes off the stack before the carry, which is then found in `carries`.
            waiting.append(node.data)
            waiting += node.args
        elif node.op == "carry":
            waiting += (carries[node].first, carries[node].following)
        else:
            waiting += node.args

    for loop in loops:
        read = tuple(carry for carry in loop.data.carries if carry.node in needed)
        loop.data = loop.data._replace(carries=read)
        loop.args = loop.data.arguments
    return needed & carries.keys()
