"""The order of work within the body of one loop.

A *node* is one scalar operation. A loop's *counter* is the node for its index, and a *trip* is one
run of its body. Each counter has a bit, and a node's `counters` holds the bits of the loops that it
changes with. A node is worked out as soon as all of those loops are open.

A *pass* is a loop over an axis, and it computes *folds*: sums, other reductions, or stores. All
folds over the same counter that are ready together share one pass, so what they have in common is
computed once. `steps` gives that order, and a `Trip` describes the body of a pass.

A point of a curve is one long chain of dependent instructions, and a processor looks too short a
way ahead to overlap it with the next. So several trips may be written *abreast*, with their
instructions interleaved. That fills the waits, and changes no result.
"""

import collections
import functools
import operator
from collections.abc import Container, Iterable, Iterator, Sequence

from lmjax.kernel.nodes import EFFECT, Node
from lmjax.kernel.routines import ProductTable
from lmjax.kernel.rules.reductions import COMBINE

# A single node, or the folds of one pass.
Step = Node | list[Node]

# The number of trips that are written abreast is the first of these that leaves no remainder, or
# else the first of all. More would only spill registers.
_ABREAST = (4, 5, 3)
# The processor overlaps chains of fewer operations than this by itself.
_MIN_CHAIN = 16
# A trip of more nodes has chains enough of its own, and its copies would be slow to compile.
_MAX_NODES = 250


def reachable(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """Return the roots and all that they need, short of the `known`, each after its arguments."""
    reached: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node not in reached and node not in known:
            reached.add(node)
            waiting += node.args
    return sorted(reached, key=operator.attrgetter("number"))


def steps(roots: Sequence[Node], counters: int, known: Container[Node]) -> Iterator[Step]:
    """Yield, in order, the work that the roots need and that can be done in the open loops.

    Args:
        roots: The nodes that are wanted.
        counters: The bits of the loops that are open.
        known: The nodes that are done. The caller must add each step to it before taking the next.
    """

    def possible(nodes: Iterable[Node]) -> list[Node]:
        return [node for node in nodes if not node.counters & ~counters]

    needed = reachable(roots, known)
    wanted = possible(needed)
    folds = [node for node in wanted if node.op == "fold"]
    if not folds:
        yield from wanted
        return

    # A set of folds is an integer, with a bit for each.
    pending = {fold: 1 << number for number, fold in enumerate(folds)}
    awaited = _awaited_folds(needed, pending)
    done = 0
    while pending:
        ready = [fold for fold in pending if not awaited[fold] & ~done]
        # A counter's `data` begins with its length. Short passes go first, since they may let more
        # folds join a long one.
        counter = min((fold.fold_counter for fold in ready), key=lambda counter: counter.data)
        in_pass = [fold for fold in ready if fold.fold_counter is counter]
        terms = (term for fold in in_pass for term in fold.args)
        yield from possible(reachable(terms, known))  # what does not change during the pass
        yield in_pass
        for fold in in_pass:
            done |= pending.pop(fold)
    yield from possible(reachable(roots, known))


def _awaited_folds(nodes: Iterable[Node], fold_bits: dict[Node, int]) -> dict[Node, int]:
    """Return, for each of these ordered nodes, the bits of the folds that must come before it."""
    awaited: dict[Node, int] = {}
    for node in nodes:
        bits = 0
        for arg in node.args:
            bits |= awaited.get(arg, 0) | fold_bits.get(arg, 0)
        awaited[node] = bits
    return awaited


class Trip:
    """One trip of the pass that computes some folds.

    Attributes:
        counter: The counter of the pass.
        valued_folds: The folds that have a value, as a sum has and a store has not.
        totals: For each of those, a node that stands for its total at the start of the trip.
        sums: For each of those, its total at the end of the trip.
        roots: All the work of the trip: the sums, and the arguments of the other folds.
        tables: For each fold that fills one, its table of the sums Σₖ aᵢₖ bⱼₖ for all i and j.
    """

    def __init__(self, folds: list[Node], known: Container[Node]) -> None:
        self.counter = folds[0].fold_counter
        graph = self.counter.graph
        self.valued_folds = [fold for fold in folds if fold.type != EFFECT]
        self.totals = [
            graph.node("total", fold.type, self.counter, data=fold, varies=fold.varies)
            for fold in self.valued_folds
        ]
        self.sums = list(map(_total_with_term, self.valued_folds, self.totals))
        stored = (arg for fold in folds if fold.type == EFFECT for arg in fold.args)
        self.roots = [*self.sums, *stored]
        self.tables = {
            fold: fold.fold_kind for fold in folds if isinstance(fold.fold_kind, ProductTable)
        }
        self._known = known

    @functools.cached_property
    def nodes(self) -> list[Node]:
        """The nodes that the trip works out, each after its arguments."""
        return [node for node in reachable(self.roots, self._known) if node is not self.counter]

    def independent(self) -> list[Node]:
        """Return the nodes that need not wait for the trip before: all but sums and stores."""
        dependent = set(self.totals)
        for node in self.nodes:
            if node.type == EFFECT or not dependent.isdisjoint(node.args):
                dependent.add(node)
        return [node for node in self.nodes if node not in dependent]

    @property
    def is_straight(self) -> bool:
        """Whether the trip holds no loop, and reads nothing that another trip writes."""
        written = {node.memory for node in self.nodes if node.op == "store"}
        for node in self.nodes:
            if node.op in ("fold", "loop", "routine", "rows"):
                return False
            if node.op == "load" and node.memory in written:
                return False
        return True

    def abreast(self) -> int:
        """Return how many trips to write side by side."""
        length = self.counter.length
        usual = _ABREAST[0]
        if len(self.nodes) > _MAX_NODES or not self.is_straight:
            return 1
        if self._longest_chain() < _MIN_CHAIN or length < 2 * usual:
            return 1
        return next((count for count in _ABREAST if length % count == 0), usual)

    def _longest_chain(self) -> int:
        """Return the most nodes of the trip of which each needs the one before."""
        chains: dict[Node, int] = collections.defaultdict(int)
        for node in self.nodes:
            chains[node] = 1 + max((chains[arg] for arg in node.args), default=0)
        return max(chains.values(), default=0)


def _total_with_term(fold: Node, total: Node) -> Node:
    """Return a fold's total with one more term.

    JAX leaves the rounding of a long sum open, so a term that is a product may be fused into it.
    """
    (term,) = fold.args
    if fold.fold_kind == "add" and term.op == "mul" and term.is_float:
        return fold.graph.node("fmuladd", term.type, *term.args, total)
    return COMBINE[fold.fold_kind](total, term)
