"""Pose graphs in two and three dimensions, in g2o's text format.

The shape of a pose graph: its connected parts, and a start from its edges alone.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from lmjax.core.options import check_choice
from lmjax.models.files.text_files import (
    FilePath,
    Line,
    check_width,
    malformed,
    numbers,
    read_lines,
    write_lines,
)
from lmjax.problem.messages import warn_caller
from lmjax.sparse.statement import Problem, Residuals, Variables


def parts_of(count: int, ends: np.ndarray) -> np.ndarray:
    """For each pose, the number of its connected part."""
    links = scipy.sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count))
    return connected_components(links, directed=False)[1]


def chained(count: int, ends: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Matrices of poses along a spanning tree, from those of the edges. The first is the identity.

    The tree follows the odometry, between consecutive poses, wherever there is any.
    """
    neighbours: list[list[tuple[int, np.ndarray]]] = [[] for _ in range(count)]
    for (first, second), matrix, inverse in zip(
        ends.tolist(), measured, np.linalg.inv(measured), strict=True
    ):
        neighbours[first].append((second, matrix))
        neighbours[second].append((first, inverse))
    poses, is_placed = np.empty((count, *measured.shape[1:])), np.zeros(count, bool)
    for root in range(count):
        waiting = collections.deque([(root, np.eye(measured.shape[-1]))])
        while waiting:
            place, pose = waiting.popleft()
            if is_placed[place]:
                continue
            poses[place], is_placed[place] = pose, True
            for other, step in reversed(neighbours[place]):
                add = waiting.appendleft if abs(other - place) == 1 else waiting.append
                add((other, pose @ step))
    return poses


class _PoseFormat(NamedTuple):
    vertex: str
    edge: str
    group: Any
    width: int  # of a pose in the file
    from_file: Callable[[np.ndarray], np.ndarray]  # to jaxlie's parameters
    to_file: Callable[[np.ndarray], np.ndarray]
    as_matrices: Callable[[np.ndarray], np.ndarray]  # from jaxlie's parameters, in float64
    from_matrices: Callable[[np.ndarray], np.ndarray]


def _unit_quaternions(rows: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        rotation = rows[:, [6, 3, 4, 5]] / np.linalg.norm(rows[:, 3:], axis=1, keepdims=True)
    return np.column_stack([rotation, rows[:, :3]])


def _homogeneous(rotations: np.ndarray, translations: np.ndarray) -> np.ndarray:
    matrices = np.tile(np.eye(translations.shape[1] + 1), (len(rotations), 1, 1))
    matrices[:, :-1, :-1], matrices[:, :-1, -1] = rotations, translations
    return matrices


_FORMATS = (
    _PoseFormat(
        "VERTEX_SE2",
        "EDGE_SE2",
        jaxlie.SE2,
        3,
        lambda rows: np.column_stack([np.cos(rows[:, 2]), np.sin(rows[:, 2]), rows[:, :2]]),
        lambda rows: np.column_stack([rows[:, 2:], np.arctan2(rows[:, 1], rows[:, 0])]),
        lambda rows: _homogeneous(
            (rows[:, [0, 1, 1, 0]] * [1, -1, 1, 1]).reshape(-1, 2, 2), rows[:, 2:]
        ),
        lambda matrices: np.column_stack([matrices[:, :2, 0], matrices[:, :2, 2]]),
    ),
    _PoseFormat(
        "VERTEX_SE3:QUAT",
        "EDGE_SE3:QUAT",
        jaxlie.SE3,
        7,
        _unit_quaternions,
        lambda rows: rows[:, [4, 5, 6, 1, 2, 3, 0]],
        lambda rows: _homogeneous(
            Rotation.from_quat(rows[:, :4], scalar_first=True).as_matrix(), rows[:, 4:]
        ),
        lambda matrices: np.column_stack(
            [
                Rotation.from_matrix(matrices[:, :3, :3]).as_quat(scalar_first=True),
                matrices[:, :3, 3],
            ]
        ),
    ),
)
_FIX = "FIX"
_TORO = ("VERTEX", "VERTEX2", "VERTEX3", "EDGE", "EDGE2", "EDGE3", "EQUIV")
_LANDMARKS = ("_XY", "_XYZ", "XYZ", "_BEARING", "LANDMARK", "OFFSET")


def pose_error(first: Any, second: Any, measured: Any, root_information: Array) -> Array:
    """The group logarithm of the relative pose's error, translation first, whitened."""
    return jnp.matmul(root_information, _log(measured.inverse() @ first.inverse() @ second))


def _log(pose: Any) -> Array:
    """jaxlie's own for SE2 divides by cos θ - 1, which float32 leaves as noise near zero."""
    if not isinstance(pose, jaxlie.SE2):
        return pose.log()
    half, (x, y) = pose.rotation().as_radians() / 2, pose.translation()
    is_small = half**2 < jnp.finfo(half.dtype).eps ** 0.4
    far = jnp.where(is_small, 1, half)
    ratio = jnp.where(is_small, 1 - half**2 / 3 - half**4 / 45, far / jnp.tan(far))
    return jnp.stack([ratio * x + half * y, ratio * y - half * x, 2 * half])


def pose_graph(
    poses: Any,
    first: Any,
    second: Any,
    measured: Any,
    information: Any,
    *,
    fixed: Any = None,
    labels: Any = None,
    loss: Any = None,
) -> Problem:
    """The problem of "poses", with one relative pose an edge.

    Args:
        poses: the start, a batch of jaxlie SE2 or SE3.
        first: the index of the pose at which each edge begins.
        second: that at which it ends.
        measured: the second pose as the first sees it, for each edge.
        information: the inverse covariance of each edge.
        fixed: a boolean for each pose; by default, the first one is held.
        labels: an id for each pose, which a file keeps.
        loss: a robust loss on the norm of each block, as for `lmjax.solve`.
    """
    # A root by eigenvalues, since real information matrices can be singular.
    values, vectors = np.linalg.eigh(np.asarray(information, float))
    roots = np.sqrt(np.maximum(values, 0))[..., None] * vectors.swapaxes(-1, -2)
    stored = jax.tree.leaves(poses)[0]
    fixed = np.arange(len(stored)) == 0 if fixed is None else fixed
    picks, data = [("poses", first), ("poses", second)], (measured, roots.astype(stored.dtype))
    return Problem(
        {"poses": Variables(poses, fixed, labels=labels)},
        [Residuals(pose_error, picks, data, loss=loss)],
    )


def read_g2o(path: FilePath, *, loss: Any = None, clip_information: bool = False) -> Problem:
    """Read a 2-D or 3-D g2o file as a `pose_graph`, with its poses in the order of their ids.

    The ids become the variables' `labels`. The lowest is held, unless the file has FIX lines. A
    file of edges alone starts from its chained odometry.

    Args:
        path: of a plain, .gz or .bz2 file.
        loss: a robust loss on the norm of each block, as for `lmjax.solve`.
        clip_information: sets the negative eigenvalues of an information matrix to zero, and does
            not refuse it.
    """
    form, vertices, edges, fixes = _records(path)
    ids = (
        numbers(path, vertices, int, slice(1, 2))
        if vertices
        else numbers(path, edges, int, slice(1, 3))
    )
    labels, order = np.unique(ids, return_index=True)
    for row in np.setdiff1d(np.arange(len(vertices)), order)[:1]:
        raise malformed(path, vertices[row], f"vertex {ids[row]} is defined twice.")
    ends = _places(path, edges, slice(1, 3), labels).reshape(-1, 2)
    held, measured = _places(path, fixes, slice(1, None), labels), _poses(path, form, edges, 3)
    fixed = np.isin(np.arange(len(labels)), held if held.size else 0)
    _warn_of_loose_parts(path, labels, parts_of(len(labels), ends), fixed)
    if vertices:
        start = _poses(path, form, [vertices[row] for row in order], 2)
    else:
        start = form.from_matrices(chained(len(labels), ends, form.as_matrices(measured)))
    size = form.group.tangent_dim
    information = _information(path, edges, size, 3 + form.width, clip_information)
    return pose_graph(
        form.group(start),
        ends[:, 0],
        ends[:, 1],
        form.group(measured),
        information,
        fixed=fixed,
        labels=labels,
        loss=loss,
    )


def _records(path: FilePath) -> tuple[_PoseFormat, list[Line], list[Line], list[Line]]:
    """The file's format, and its vertices, edges and FIX lines."""
    lines = read_lines(path)
    _refuse_other_formats(path, lines)
    form = next(
        (f for a in lines for f in _FORMATS if a.words[0] in (f.vertex, f.edge)), _FORMATS[0]
    )
    records: dict[str, list[Line]] = {form.vertex: [], form.edge: [], _FIX: []}
    for line in lines:
        check_choice(f"{path}, line {line.number}: the record", line.words[0], records)
        records[line.words[0]].append(line)
    vertices, edges, fixes = records.values()
    size = form.group.tangent_dim
    check_width(path, vertices, 2 + form.width, form.vertex)
    check_width(path, edges, 3 + form.width + size * (size + 1) // 2, form.edge)
    if not edges:
        raise malformed(path, lines[-1], f"the file ends with no {form.edge}.")
    return form, vertices, edges, fixes


def _places(path: FilePath, lines: list[Line], part: slice, labels: np.ndarray) -> np.ndarray:
    """Where among `labels` the vertices are that the lines name."""
    named = numbers(path, lines, int, part)
    for label in named[~np.isin(named, labels)][:1]:
        line = next(a for a in lines if label in map(int, a.words[part]))
        raise malformed(path, line, f"vertex {label} is not defined.")
    return np.searchsorted(labels, named)


def _poses(path: FilePath, form: _PoseFormat, lines: list[Line], first: int) -> np.ndarray:
    rows = numbers(path, lines, float, slice(first, first + form.width))
    parameters = form.from_file(rows.reshape(-1, form.width))
    for row in np.flatnonzero(np.isnan(parameters).any(axis=1))[:1]:
        raise malformed(path, lines[row], "the quaternion is zero. No rotation is 0 0 0 1.")
    return parameters


def _refuse_other_formats(path: FilePath, lines: list[Line]) -> None:
    for line in lines:
        record = line.words[0]
        if record in _TORO:
            raise malformed(
                path,
                line,
                f"{record} is a record of TORO's format, which orders the information matrix "
                "differently. Convert the file to g2o.",
            )
        if record.endswith(_LANDMARKS) or "POINT" in record:
            raise malformed(
                path,
                line,
                f"{record} belongs to a graph with landmarks, and read_g2o reads only poses. "
                "State the problem with lmjax.sparse.",
            )


def _warn_of_loose_parts(
    path: FilePath, labels: np.ndarray, parts: np.ndarray, fixed: np.ndarray
) -> None:
    loose = np.setdiff1d(parts, parts[fixed])
    if loose.size:
        named = ", ".join(
            f"{np.sum(parts == p)} from id {labels[parts == p][0]}" for p in loose[:5]
        )
        warn_caller(
            f"{path}: some poses are not connected to a fixed one, so the edges do not say where "
            f"they lie: {named}{', and more' * (loose.size > 5)}. Add an "
            "edge or a FIX line for each part.",
        )


def _information(
    path: FilePath, edges: list[Line], size: int, first: int, clip: bool
) -> np.ndarray:
    matrices, (rows, columns) = np.zeros((len(edges), size, size)), np.triu_indices(size)
    upper = numbers(path, edges, float, slice(first, None)).reshape(len(edges), -1)
    matrices[:, rows, columns] = matrices[:, columns, rows] = upper
    values = np.linalg.eigvalsh(matrices)
    # Six printed digits can push a singular matrix's eigenvalue this far below zero.
    for row in np.flatnonzero(values[:, 0] < -1e-5 * np.abs(values[:, -1]))[: 0 if clip else 1]:
        raise malformed(
            path,
            edges[row],
            "the information matrix has a negative eigenvalue. Pass clip_information=True "
            "to set it to zero.",
        )
    return matrices


def write_g2o(path: FilePath, problem: Problem) -> None:
    """Write a `pose_graph`.

    Args:
        path: of the file.
        problem: for a solved one, pass `problem.with_params(solution.params)`.
    """
    if [group.function for group in problem.residuals] != [pose_error]:
        raise ValueError("The g2o format holds only a problem from read_g2o or pose_graph.")
    poses, (edges,) = problem.variables["poses"], problem.residuals
    form = next(form for form in _FORMATS if isinstance(poses.values, form.group))
    stored, measured = (
        form.to_file(np.asarray(g.parameters(), float)) for g in (poses.values, edges.data[0])
    )
    labels = np.arange(len(stored)) if poses.labels is None else poses.labels.array
    roots = np.asarray(edges.data[1], float)
    upper = (roots.swapaxes(1, 2) @ roots)[:, *np.triu_indices(form.group.tangent_dim)]
    ends = np.column_stack([labels[index.array] for _, index in edges.variables])
    held = labels[np.broadcast_to(np.asarray(poses.fixed, bool), labels.shape)]
    rows = [
        [form.vertex, label, *pose] for label, pose in zip(labels, stored.tolist(), strict=True)
    ]
    values = np.column_stack([measured, upper]).tolist()
    rows += [[form.edge, *pair, *row] for pair, row in zip(ends, values, strict=True)]
    # Last, since GTSAM stops reading at the first of them.
    write_lines(path, rows + [[_FIX, label] for label in held])
