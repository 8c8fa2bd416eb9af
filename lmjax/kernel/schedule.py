"""The order of work within one loop's body.

A node is worked out in the outermost loop that it changes with. All folds over the same counter
that are ready together share one pass, so what they have in common is computed once.
"""

import operator
from collections.abc import Container, Iterable, Iterator, Sequence

from lmjax.kernel.nodes import Node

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
