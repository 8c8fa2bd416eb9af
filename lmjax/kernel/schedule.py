"""The order of work within one loop's body.

A node is worked out in the outermost loop that it changes with. All folds over the same counter
that are ready together share one pass, so what they have in common is computed once.

One trip of a pass over an axis, and how many can be written side by side.

A point of a curve is one long chain of dependent instructions, and a processor looks too short a
way ahead to overlap it with the next. Interleaved trips fill the waits, and change no result.
"""

import collections
import functools
import operator
from collections.abc import Container, Iterable, Iterator, Sequence

from lmjax.kernel.nodes import EFFECT, Node
from lmjax.kernel.routines import ProductTable
from lmjax.kernel.rules.reductions import COMBINE

Step = Node | list[Node]  # a single node, or the folds of one pass


def reachable(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """Arguments come before the nodes that use them."""
    found: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node not in found and node not in known:
            found.add(node)
            waiting += node.args
    return sorted(found, key=operator.attrgetter("number"))


def steps(roots: Sequence[Node], counters: int, known: Container[Node]) -> Iterator[Step]:
    """What the roots need that can be done under these counters. The caller adds it to `known`."""

    def possible(nodes: Iterable[Node]) -> list[Node]:
        return [node for node in nodes if not node.counters & ~counters]

    nodes = reachable(roots, known)
    wanted = possible(nodes)
    folds = {node: 1 << k for k, node in enumerate(n for n in wanted if n.op == "fold")}
    if not folds:
        yield from wanted
        return
    waits: dict[Node, int] = {}  # for each node, the folds that must come first
    for node in nodes:
        bits = 0
        for arg in node.args:
            bits |= waits.get(arg, 0) | folds.get(arg, 0)
        waits[node] = bits
    done = 0
    while folds:
        ready = [fold for fold in folds if not waits[fold] & ~done]
        # Short passes go first, since they may let more join a long one.
        counter = min((fold.data[0] for fold in ready), key=lambda counter: counter.data)
        group = [fold for fold in ready if fold.data[0] is counter]
        yield from possible(reachable((arg for fold in group for arg in fold.args), known))
        yield group
        for fold in group:
            done |= folds.pop(fold)
    yield from possible(reachable(roots, known))


_ABREAST = (4, 5, 3)  # the first that leaves no remainder; more would only spill registers
_MIN_CHAIN = 16  # operations; the processor overlaps shorter ones by itself
_MAX_NODES = 250  # a larger trip has chains enough of its own, and copies are slow to compile


class Trip:
    """`roots` is all its work, and `sums` what follows the `totals` that it begins with."""

    def __init__(self, folds: list[Node], known: Container[Node]) -> None:
        self.folds, self.counter, graph = folds, folds[0].data[0], folds[0].graph
        valued = [fold for fold in folds if fold.type != EFFECT]
        self.totals = [
            graph.node("total", f.type, self.counter, data=f, varies=f.varies) for f in valued
        ]
        self.sums = list(map(_with_term, valued, self.totals))
        stored = (arg for fold in folds if fold.type == EFFECT for arg in fold.args)
        self.roots = [*self.sums, *stored]
        self.tables = {f: f.data[1] for f in folds if isinstance(f.data[1], ProductTable)}
        self._known = known

    @functools.cached_property
    def nodes(self) -> list[Node]:
        return [node for node in reachable(self.roots, self._known) if node is not self.counter]

    def independent(self) -> list[Node]:
        """The nodes that need not wait for the trip before: all but the sums and the stores."""
        ordered = set(self.totals)
        for node in self.nodes:
            if node.type == EFFECT or not ordered.isdisjoint(node.args):
                ordered.add(node)
        return [node for node in self.nodes if node not in ordered]

    @property
    def is_straight(self) -> bool:
        """Whether it holds no loop, and reads nothing that another trip writes."""
        written = {node.data[0] for node in self.nodes if node.op == "store"}
        return not any(
            node.op in ("fold", "loop", "routine", "rows")
            or node.op == "load"
            and node.data[0] in written
            for node in self.nodes
        )

    def abreast(self) -> int:
        length = self.counter.data[0]
        if len(self.nodes) > _MAX_NODES or not self.is_straight:
            return 1
        chains: dict[Node, int] = collections.defaultdict(int)
        for node in self.nodes:
            chains[node] = 1 + max((chains[arg] for arg in node.args), default=0)
        if max(chains.values(), default=0) < _MIN_CHAIN or length < 2 * _ABREAST[0]:
            return 1
        return next((count for count in _ABREAST if length % count == 0), _ABREAST[0])


def _with_term(fold: Node, total: Node) -> Node:
    """JAX leaves the rounding of a long sum open, so its products may be fused into it."""
    kind, (term,) = fold.data[1], fold.args
    if kind == "add" and term.op == "mul" and term.type[0] == "f":
        return fold.graph.node("fmuladd", term.type, *term.args, total)
    return COMBINE[kind](total, term)
