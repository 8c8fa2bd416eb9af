"""One trip of a pass over an axis, and how many can be written side by side.

A point of a curve is one long chain of dependent instructions, and a processor looks too short a
way ahead to overlap it with the next. Interleaved trips fill the waits, and change no result.
"""

import collections
import functools
from collections.abc import Container

from lmjax.kernel.nodes import EFFECT, Node
from lmjax.kernel.routines import ProductTable
from lmjax.kernel.rules.reductions import COMBINE
from lmjax.kernel.schedule import reachable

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
