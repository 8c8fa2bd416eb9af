"""A multifrontal Cholesky factorisation, whose arithmetic is LAPACK's.

A *front* is a dense matrix. It eliminates some variables, and leaves an update of the variables on
its *boundary* for its parent to add. See Liu, "The multifrontal method for sparse matrix solution"
(1992). `tree_of_fronts` is the symbolic half, which chooses an order and the fronts, and
`Multifrontal` is the numeric half.

Only lower triangles are kept, by rows, which LAPACK reads as upper triangles by columns. All memory
is laid out once, since fresh pages would cost more than the arithmetic.

CHOLMOD's supernodal code is of similar speed, and is not used because it is under the GPL.
"""

import ctypes
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse
from scipy.linalg import blas, lapack

from lmjax.kernel.assembly import WORD, Cells, Module
from lmjax.kernel.machine import MachineCode, ObjectCode
from lmjax.sparse.block_jacobian import ranges

# These are the overheads of a front, each as the floating-point operations that take as long.
# One is for its calls from Python, and the other for moving one entry to its parent.
_CALLS_OF_A_FRONT = 4e5
_MOVING_AN_ENTRY = 20


class Front(NamedTuple):
    """The variables of one front, by their places in the new order."""

    eliminated: slice
    boundary: np.ndarray
    children: list[int]  # the numbers of the fronts whose updates it adds


class Tree(NamedTuple):
    """An order of elimination, and its fronts."""

    order: np.ndarray  # the variable at each new place
    fronts: list[Front]  # children come before their parents
    work: float  # the operations of a factorisation by fronts, with its overheads
    plain_work: float  # and of one that takes a column at a time


def tree_of_fronts(first: np.ndarray, second: np.ndarray, widths: np.ndarray) -> Tree:
    """Choose an order and the fronts for a symmetric matrix of blocks.

    Args:
        first: the row of each block that is not zero, counted in blocks.
        second: its column. A block stands for its mirror image too.
        widths: how many variables each column of blocks has.
    """
    blocks, below = _pattern_of_factor(first, second, len(widths))
    ordered_widths = widths[blocks]
    sizes = ordered_widths.tolist()
    # The height of a column of blocks is the number of the factor's rows below its diagonal block.
    heights = [int(ordered_widths[rows].sum()) for rows in below]
    plain_work = sum(size * (size + rest) ** 2 for size, rest in zip(sizes, heights, strict=True))

    # Each column of blocks begins as a front. Its parent is its first block below the diagonal,
    # and absorbs it wherever one front is less work than two.
    members = [[column] for column in range(len(blocks))]
    children: list[list[int]] = [[] for _ in blocks]
    for column, height in enumerate(heights):
        tallest_first = sorted(children[column], key=heights.__getitem__, reverse=True)
        children[column] = []
        for child in tallest_first:
            apart = _work(sizes[child], heights[child]) + _work(sizes[column], height)
            if _work(sizes[child] + sizes[column], height) <= apart:
                sizes[column] += sizes[child]
                members[column] = members[child] + members[column]
                members[child] = []
                children[column] += children[child]
            else:
                children[column].append(child)
        if len(below[column]):
            children[below[column][0]].append(column)

    # Number the variables anew, so that those of each front lie together.
    # A front's head is the column that absorbed its others.
    heads = [column for column in range(len(blocks)) if members[column]]
    front_numbers = {head: number for number, head in enumerate(heads)}
    sequence = np.concatenate([members[head] for head in heads])
    starts = np.empty(len(blocks), int)
    starts[sequence] = np.cumsum(ordered_widths[sequence]) - ordered_widths[sequence]
    fronts = []
    for head in heads:
        start = starts[members[head][0]]
        boundary = np.sort(ranges(starts[below[head]], ordered_widths[below[head]]))
        its_children = [front_numbers[child] for child in children[head]]
        fronts.append(Front(slice(start, start + sizes[head]), boundary, its_children))

    order = ranges((np.cumsum(widths) - widths)[blocks[sequence]], ordered_widths[sequence])
    work = sum(_work(sizes[head], heights[head]) for head in heads)
    return Tree(order, fronts, work, plain_work)


def _pattern_of_factor(
    first: np.ndarray, second: np.ndarray, count: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the blocks in minimum-degree order, and the factor's rows below each diagonal block.

    QDLDL finds both, by factoring a diagonally dominant matrix with an entry for each block.
    """
    places = np.minimum(first, second), np.maximum(first, second)
    pattern = scipy.sparse.csc_matrix((np.ones(len(first)), places), (count, count))
    pattern += (len(first) + 1) * scipy.sparse.identity(count, format="csc")
    lower, _, blocks = qdldl.Solver(pattern, upper=True).factors()
    lower.sort_indices()
    return blocks, np.split(lower.indices, lower.indptr[1:-1])


def _work(size: int, boundary: int) -> float:
    """Return the cost of a front that eliminates `size` variables."""
    arithmetic = size**3 / 3 + size**2 * boundary + size * boundary**2
    return _CALLS_OF_A_FRONT + arithmetic + _MOVING_AN_ENTRY * (size + boundary) ** 2


class _FrontMemory(NamedTuple):
    """The three parts of a front's matrix, and the calls that add its children's updates."""

    root: np.ndarray  # [eliminated, eliminated], which becomes its own Cholesky factor
    link: np.ndarray  # [eliminated, boundary], which becomes the factor's entries beside that
    update: np.ndarray  # [boundary, boundary], which the parent adds
    gathers: list[Callable[[], None]]  # each leaves the child's update as zeros


class Multifrontal:
    """Factors matrices with one entry of each mirrored pair at these `rows` and `columns`.

    The columns that a front eliminates are its *panel*, and the panels lie end to end in one array.
    """

    def __init__(self, tree: Tree, rows: np.ndarray, columns: np.ndarray) -> None:
        self.order = tree.order
        self.fronts = tree.fronts
        new_places = np.argsort(tree.order)[np.stack([rows, columns])]
        rows = new_places.max(axis=0)
        columns = new_places.min(axis=0)

        by_column = np.argsort(columns, kind="stable")
        ends = np.searchsorted(columns[by_column], [front.eliminated.stop for front in self.fronts])
        entries_by_front = np.split(by_column, ends[:-1])
        sizes = [front.eliminated.stop - front.eliminated.start for front in self.fronts]
        heights = np.add(sizes, [len(front.boundary) for front in self.fronts])
        starts = np.cumsum([0, *(heights * sizes)])

        self.panels = np.empty(starts[-1])
        self.places = np.empty(len(rows), int)  # of each entry of the matrix, in the panels
        self.memories: list[_FrontMemory] = []
        for number, update in enumerate(_updates(self.fronts)):
            front = self.fronts[number]
            size = sizes[number]
            entries = entries_by_front[number]
            variables = np.r_[front.eliminated, front.boundary]
            row = np.searchsorted(variables, rows[entries])
            column = columns[entries] - front.eliminated.start
            self.places[entries] = starts[number] + row * size + column

            panel = self.panels[starts[number] : starts[number + 1]].reshape(-1, size)
            gathers = []
            for child in front.children:
                places = np.searchsorted(variables, self.fronts[child].boundary)
                gathers.append(extend_add(self.memories[child].update, places, panel, update))
            self.memories.append(_FrontMemory(panel[:size].T, panel[size:].T, update, gathers))

    def factor(self, values: np.ndarray) -> bool:
        """Factor the matrix with these entries. Return false if it is not positive definite."""
        self.panels.fill(0)
        self.panels[self.places] = values
        for root, link, update, gathers in self.memories:
            for gather in gathers:
                gather()
            _, has_failed = lapack.dpotrf(root, clean=False, overwrite_a=True)
            if has_failed:
                for memory in self.memories:  # the next factorisation expects zeros there
                    memory.update.fill(0)
                return False
            if link.size:
                blas.dtrsm(1.0, root, link, trans_a=True, overwrite_b=True)
                blas.dsyrk(-1.0, link, 1.0, update.T, trans=True, overwrite_c=True)
        return True

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Substitute from the leaves up to the root, and back down."""
        x = right[self.order]
        fronts = list(zip(self.fronts, self.memories, strict=True))
        for front, memory in fronts:
            x[front.eliminated] = blas.dtrsv(memory.root, x[front.eliminated], trans=True)
            if memory.link.size:
                x[front.boundary] -= blas.dgemv(1.0, memory.link, x[front.eliminated], trans=True)
        for front, memory in reversed(fronts):
            if memory.link.size:
                x[front.eliminated] -= blas.dgemv(1.0, memory.link, x[front.boundary])
            x[front.eliminated] = blas.dtrsv(memory.root, x[front.eliminated])
        result = np.empty_like(x)
        result[self.order] = x
        return result


def _updates(fronts: list[Front]) -> Iterator[np.ndarray]:
    """Yield a square for each front, in memory that is used again once its parent has read it."""
    owned: list[np.ndarray] = []
    spare: list[np.ndarray] = []
    for front in fronts:
        side = len(front.boundary)
        # Spare memory will do if it is large enough, and is for a square of at most twice the side.
        fitting = [i for i, memory in enumerate(spare) if side**2 <= len(memory) <= 4 * side**2]
        memory = spare.pop(fitting[-1]) if fitting else np.zeros(side**2)
        owned.append(memory)
        spare += [owned[child] for child in front.children]
        yield memory[: side**2].reshape(side, side)


def extend_add(
    source: np.ndarray, places: np.ndarray, panel: np.ndarray, update: np.ndarray
) -> Callable[[], None]:
    """Return a call that adds the lower triangle of `source` to a front, and clears it.

    `places` are the rows of the front that those of `source` go to, in rising order. The front's
    first columns are its `panel`, and the square beside and below that is its `update`.
    """
    places = places.astype(np.int64)
    panel_width = panel.shape[1]
    in_panel = int(np.sum(places < panel_width))
    pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (source, places, panel, update)]
    routine, _ = _extend_add_routine()
    return functools.partial(routine, *pointers, len(places), in_panel, panel_width, len(update))


@functools.cache
def _extend_add_routine() -> tuple[Callable[..., None], MachineCode]:
    """Compile the loops of `extend_add`, which NumPy would index too slowly.

    The machine code is returned too, so that the cache keeps it alive.
    """
    module = Module()
    with module.function("extend_add", "void", *["ptr"] * 4, *[WORD] * 4) as (code, arguments):
        source, places, panel, update = map(Cells, arguments, ("double", WORD, "double", "double"))
        side, in_panel, panel_width, update_width = arguments[4:]
        for i in code.each(0, side):
            row = Cells(source.at(i * side), "double")
            # The row's entries before `middle` go to the panel, and the rest to the update, whose
            # rows and columns are the front's less `panel_width`.
            middle = in_panel.at_most(i + 1)
            for target, start, first, last in (
                (panel, places[i] * panel_width, 0, middle),
                (update, (places[i] - panel_width) * update_width - panel_width, middle, i + 1),
            ):
                for j in code.each(first, last):  # type: ignore[arg-type]
                    place = start + places[j]
                    target[place] = target[place] + row[j]
                    row[j] = 0
    machine = MachineCode(ObjectCode.of(str(module)))
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 4)
    return signature(machine.address("extend_add")), machine
