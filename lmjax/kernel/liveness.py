"""Leaving out of each loop the values that it would carry and that nothing reads.

JAX carries whole arrays, such as both triangles of a symmetric matrix. Each scalar that a loop
carries costs a register or a place on the stack, and a blend on every trip.
"""

from collections.abc import Iterable

from lmjax.kernel.nodes import Node
from lmjax.kernel.sequential import Carry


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
