"""Pose graphs in two and three dimensions, in g2o's text format.

A pose graph has unknown poses, and edges that each measure one pose as another sees it. In a file,
a vertex is a line with an id and a pose. An edge has two ids, a pose, and the upper triangle of its
information matrix, which is the inverse of its covariance. A FIX line names poses that are held.

`pose_graph` states the problem, and `read_g2o` and `write_g2o` convert between that and a file.
The two dimensions differ only by their `_PoseFormat`.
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

from lmjax.core.named_types import Numbers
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

_FIX = "FIX"
# These tell the records of formats that look like this one, which get an error that names them.
_TORO_RECORDS = ("VERTEX", "VERTEX2", "VERTEX3", "EDGE", "EDGE2", "EDGE3", "EQUIV")
_LANDMARK_ENDINGS = ("_XY", "_XYZ", "XYZ", "_BEARING", "LANDMARK", "OFFSET")

# A line's words are the kind of record, one id or two, and then the pose. These slices cut the ids.
_ID_OF_VERTEX = slice(1, 2)
_IDS_OF_EDGE = slice(1, 3)
_IDS_OF_FIX = slice(1, None)

# A warning names at most this many parts of the graph that have no fixed pose.
_MOST_PARTS_NAMED = 5

Poses = jaxlie.SE2 | jaxlie.SE3  # one, or a batch
Conversion = Callable[[np.ndarray], np.ndarray]  # of poses, with a row or a matrix for each


class _PoseFormat(NamedTuple):
    """How the poses of one dimension are written.

    Attributes:
        vertex: the first word of a vertex's line.
        edge: the first word of an edge's line.
        group: jaxlie's class for the poses.
        width: how many numbers a pose has in the file.
        from_file: turns those numbers into jaxlie's parameters.
        to_file: turns them back.
        as_matrices: turns jaxlie's parameters into homogeneous matrices, in float64.
        from_matrices: turns those back.
    """

    vertex: str
    edge: str
    group: Any
    width: int
    from_file: Conversion
    to_file: Conversion
    as_matrices: Conversion
    from_matrices: Conversion


class _Records(NamedTuple):
    """The lines of a file, by their kind."""

    form: _PoseFormat
    vertices: list[Line]
    edges: list[Line]
    fixes: list[Line]


def _homogeneous(rotations: np.ndarray, translations: np.ndarray) -> np.ndarray:
    """Return the matrix [[R, t], [0, 1]] of each pose."""
    matrices = np.tile(np.eye(translations.shape[1] + 1), (len(rotations), 1, 1))
    matrices[:, :-1, :-1] = rotations
    matrices[:, :-1, -1] = translations
    return matrices


def _plane_as_matrices(rows: np.ndarray) -> np.ndarray:
    """Return the matrix of each (cos θ, sin θ, x, y), in which R is [[cos, -sin], [sin, cos]]."""
    rotations = (rows[:, [0, 1, 1, 0]] * [1, -1, 1, 1]).reshape(-1, 2, 2)
    return _homogeneous(rotations, rows[:, 2:])


# The file has (x, y, θ), and jaxlie has (cos θ, sin θ, x, y).
_PLANE = _PoseFormat(
    vertex="VERTEX_SE2",
    edge="EDGE_SE2",
    group=jaxlie.SE2,
    width=3,
    from_file=lambda rows: np.column_stack([np.cos(rows[:, 2]), np.sin(rows[:, 2]), rows[:, :2]]),
    to_file=lambda rows: np.column_stack([rows[:, 2:], np.arctan2(rows[:, 1], rows[:, 0])]),
    as_matrices=_plane_as_matrices,
    from_matrices=lambda matrices: np.column_stack([matrices[:, :2, 0], matrices[:, :2, 2]]),
)


def _space_from_file(rows: np.ndarray) -> np.ndarray:
    """Give each quaternion a length of one. One that is zero becomes NaN."""
    with np.errstate(invalid="ignore"):
        rotation = rows[:, [6, 3, 4, 5]] / np.linalg.norm(rows[:, 3:], axis=1, keepdims=True)
    return np.column_stack([rotation, rows[:, :3]])


def _space_as_matrices(rows: np.ndarray) -> np.ndarray:
    rotations = Rotation.from_quat(rows[:, :4], scalar_first=True).as_matrix()
    return _homogeneous(rotations, rows[:, 4:])


def _space_from_matrices(matrices: np.ndarray) -> np.ndarray:
    quaternions = Rotation.from_matrix(matrices[:, :3, :3]).as_quat(scalar_first=True)
    return np.column_stack([quaternions, matrices[:, :3, 3]])


# The file has (x, y, z, qx, qy, qz, qw), and jaxlie has (qw, qx, qy, qz, x, y, z).
_SPACE = _PoseFormat(
    vertex="VERTEX_SE3:QUAT",
    edge="EDGE_SE3:QUAT",
    group=jaxlie.SE3,
    width=7,
    from_file=_space_from_file,
    to_file=lambda rows: rows[:, [4, 5, 6, 1, 2, 3, 0]],
    as_matrices=_space_as_matrices,
    from_matrices=_space_from_matrices,
)
_FORMATS = (_PLANE, _SPACE)


def pose_error(first: Any, second: Any, measured: Any, root_information: Array) -> Array:
    """Return the residual of an edge, from the jaxlie poses at its ends and its measured pose.

    It is the group logarithm of measured⁻¹ first⁻¹ second, with the translation first, times a root
    of the information matrix.
    """
    return jnp.matmul(root_information, _logarithm(measured.inverse() @ first.inverse() @ second))


def _logarithm(pose: Poses) -> Array:
    """Return the group logarithm of a pose.

    jaxlie's own for SE2 divides by cos θ - 1, which float32 leaves as noise near zero. This form
    needs only h / tan h, for the half angle h, and takes its series there.
    """
    if not isinstance(pose, jaxlie.SE2):
        return pose.log()
    half = pose.rotation().as_radians() / 2
    x, y = pose.translation()
    # Below this limit the first term that the series leaves out, 2h⁶ / 945, is less than ε.
    is_small = half**2 < jnp.finfo(half.dtype).eps ** 0.4
    safe_half = jnp.where(is_small, 1, half)
    ratio = jnp.where(is_small, 1 - half**2 / 3 - half**4 / 45, safe_half / jnp.tan(safe_half))
    return jnp.stack([ratio * x + half * y, ratio * y - half * x, 2 * half])


def pose_graph(
    poses: Poses,
    first: Numbers,
    second: Numbers,
    measured: Poses,
    information: Numbers,
    *,
    fixed: Numbers = None,
    labels: Numbers = None,
    loss: Any = None,
) -> Problem:
    """Return the problem with the variables "poses", and a residual for each edge.

    Args:
        poses: the start, a batch of jaxlie SE2 or SE3.
        first: the index of the pose at which each edge begins.
        second: that at which it ends.
        measured: the second pose as the first sees it, for each edge.
        information: the inverse covariance of each edge.
        fixed: a boolean for each pose; by default, the first one is held.
        labels: an id for each pose, which a file keeps.
        loss: a robust loss on the norm of each edge's residual, as for `lmjax.solve`.
    """
    # The root is taken by eigenvalues, since real information matrices can be singular.
    values, vectors = np.linalg.eigh(np.asarray(information, float))
    roots = np.sqrt(np.maximum(values, 0))[..., None] * vectors.swapaxes(-1, -2)

    stored = jax.tree.leaves(poses)[0]
    if fixed is None:
        fixed = np.arange(len(stored)) == 0
    picks = [("poses", first), ("poses", second)]
    edges = Residuals(pose_error, picks, (measured, roots.astype(stored.dtype)), loss=loss)
    return Problem({"poses": Variables(poses, fixed, labels=labels)}, [edges])


def read_g2o(path: FilePath, *, loss: Any = None, clip_information: bool = False) -> Problem:
    """Read a 2-D or 3-D g2o file as a `pose_graph`, with its poses in the order of their ids.

    The ids become the variables' `labels`. The lowest is held, unless the file has FIX lines. A
    file of edges alone starts from its odometry: the edges between consecutive poses, chained.

    Args:
        path: of a plain, .gz or .bz2 file.
        loss: a robust loss on the norm of each edge's residual, as for `lmjax.solve`.
        clip_information: sets the negative eigenvalues of an information matrix to zero, and does
            not refuse it.
    """
    form, vertices, edges, fixes = _read_records(path)
    if vertices:
        ids = numbers(path, vertices, int, _ID_OF_VERTEX)
    else:
        ids = numbers(path, edges, int, _IDS_OF_EDGE)
    labels, first_rows = np.unique(ids, return_index=True)
    repeats = np.setdiff1d(np.arange(len(vertices)), first_rows)
    if repeats.size:
        raise malformed(path, vertices[repeats[0]], f"vertex {ids[repeats[0]]} is defined twice.")

    ends = _places_of_ids(path, edges, _IDS_OF_EDGE, labels).reshape(-1, 2)
    held = _places_of_ids(path, fixes, _IDS_OF_FIX, labels)
    measured = _read_poses(path, form, edges, _IDS_OF_EDGE.stop)
    fixed = np.isin(np.arange(len(labels)), held if held.size else 0)
    _warn_of_loose_parts(path, labels, parts_of(len(labels), ends), fixed)

    if vertices:
        in_order = [vertices[row] for row in first_rows]
        start = _read_poses(path, form, in_order, _ID_OF_VERTEX.stop)
    else:
        start = form.from_matrices(chained(len(labels), ends, form.as_matrices(measured)))
    information = _read_information(path, form, edges, clip_information)
    return pose_graph(
        poses=form.group(start),
        first=ends[:, 0],
        second=ends[:, 1],
        measured=form.group(measured),
        information=information,
        fixed=fixed,
        labels=labels,
        loss=loss,
    )


def _read_records(path: FilePath) -> _Records:
    """Sort the lines of a file by their kind, and check that each has the right length."""
    lines = read_lines(path)
    _refuse_other_formats(path, lines)
    form = _format_of(lines)
    by_kind: dict[str, list[Line]] = {form.vertex: [], form.edge: [], _FIX: []}
    for line in lines:
        kind = line.words[0]
        check_choice(f"{path}, line {line.number}: the record", kind, by_kind)
        by_kind[kind].append(line)
    records = _Records(form, by_kind[form.vertex], by_kind[form.edge], by_kind[_FIX])

    size = form.group.tangent_dim
    triangle = size * (size + 1) // 2
    check_width(path, records.vertices, _ID_OF_VERTEX.stop + form.width, form.vertex)
    check_width(path, records.edges, _IDS_OF_EDGE.stop + form.width + triangle, form.edge)
    if not records.edges:
        raise malformed(path, lines[-1], f"the file ends with no {form.edge}.")
    return records


def _format_of(lines: list[Line]) -> _PoseFormat:
    """Return the format of the first vertex or edge, or that of the plane if there is none."""
    for line in lines:
        for form in _FORMATS:
            if line.words[0] in (form.vertex, form.edge):
                return form
    return _PLANE


def _refuse_other_formats(path: FilePath, lines: list[Line]) -> None:
    """Raise for the first line that is TORO's, or that belongs to a graph with landmarks."""
    for line in lines:
        record = line.words[0]
        if record in _TORO_RECORDS:
            raise malformed(
                path,
                line,
                f"{record} is a record of TORO's format, which orders the information matrix "
                "differently. Convert the file to g2o.",
            )
        if record.endswith(_LANDMARK_ENDINGS) or "POINT" in record:
            raise malformed(
                path,
                line,
                f"{record} belongs to a graph with landmarks, and read_g2o reads only poses. "
                "State the problem with lmjax.sparse.",
            )


def _places_of_ids(
    path: FilePath, lines: list[Line], part: slice, labels: np.ndarray
) -> np.ndarray:
    """Return where among the sorted `labels` the ids are that this part of each line names."""
    ids = numbers(path, lines, int, part)
    unknown = ids[~np.isin(ids, labels)]
    if unknown.size:
        line = next(line for line in lines if unknown[0] in map(int, line.words[part]))
        raise malformed(path, line, f"vertex {unknown[0]} is not defined.")
    return np.searchsorted(labels, ids)


def _read_poses(path: FilePath, form: _PoseFormat, lines: list[Line], first: int) -> np.ndarray:
    """Return jaxlie's parameters of the pose that begins at this word of each line."""
    rows = numbers(path, lines, float, slice(first, first + form.width))
    parameters = form.from_file(rows.reshape(-1, form.width))
    invalid = np.flatnonzero(np.isnan(parameters).any(axis=1))
    if invalid.size:
        raise malformed(path, lines[invalid[0]], "the quaternion is zero. No rotation is 0 0 0 1.")
    return parameters


def _read_information(
    path: FilePath, form: _PoseFormat, edges: list[Line], clip: bool
) -> np.ndarray:
    """Return the information matrix of each edge. Unless `clip`, raise if one is indefinite."""
    size = form.group.tangent_dim
    after_the_pose = slice(_IDS_OF_EDGE.stop + form.width, None)
    upper = numbers(path, edges, float, after_the_pose).reshape(len(edges), -1)
    rows, columns = np.triu_indices(size)
    matrices = np.zeros((len(edges), size, size))
    matrices[:, rows, columns] = upper
    matrices[:, columns, rows] = upper

    values = np.linalg.eigvalsh(matrices)
    # Six printed digits can push a singular matrix's eigenvalue this far below zero.
    indefinite = np.flatnonzero(values[:, 0] < -1e-5 * np.abs(values[:, -1]))
    if indefinite.size and not clip:
        raise malformed(
            path,
            edges[indefinite[0]],
            "the information matrix has a negative eigenvalue. Pass clip_information=True "
            "to set it to zero.",
        )
    return matrices


def parts_of(count: int, ends: np.ndarray) -> np.ndarray:
    """Return the number of the connected part of each pose. `ends` has a row for each edge."""
    links = scipy.sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count))
    _, parts = connected_components(links, directed=False)
    return parts


def _warn_of_loose_parts(
    path: FilePath, labels: np.ndarray, parts: np.ndarray, fixed: np.ndarray
) -> None:
    """Warn of each connected part that has no fixed pose, by its size and its lowest id."""
    loose = np.setdiff1d(parts, parts[fixed])
    if not loose.size:
        return
    named = [
        f"{np.sum(parts == part)} from id {labels[parts == part][0]}"
        for part in loose[:_MOST_PARTS_NAMED]
    ]
    if loose.size > _MOST_PARTS_NAMED:
        named.append("and more")
    warn_caller(
        f"{path}: some poses are not connected to a fixed one, so the edges do not say where "
        f"they lie: {', '.join(named)}. Add an edge or a FIX line for each part.",
    )


def chained(count: int, ends: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return a start for each pose, by multiplying the edges' matrices along a spanning tree.

    The first pose of each connected part is the identity. The tree follows the odometry, which
    is the edges between consecutive poses, wherever there is any.
    """
    neighbours: list[list[tuple[int, np.ndarray]]] = [[] for _ in range(count)]
    inverses = np.linalg.inv(measured)
    for (first, second), matrix, inverse in zip(ends.tolist(), measured, inverses, strict=True):
        neighbours[first].append((second, matrix))
        neighbours[second].append((first, inverse))

    poses = np.empty((count, *measured.shape[1:]))
    is_placed = np.zeros(count, bool)
    for root in range(count):
        waiting = collections.deque([(root, np.eye(measured.shape[-1]))])
        while waiting:
            place, pose = waiting.popleft()
            if is_placed[place]:
                continue
            poses[place] = pose
            is_placed[place] = True
            # In reverse, so that the earliest edge of odometry ends up at the front of the queue.
            for neighbour, step in reversed(neighbours[place]):
                if abs(neighbour - place) == 1:  # odometry jumps the queue
                    waiting.appendleft((neighbour, pose @ step))
                else:
                    waiting.append((neighbour, pose @ step))
    return poses


def write_g2o(path: FilePath, problem: Problem) -> None:
    """Write a `pose_graph`.

    Args:
        path: of the file.
        problem: for a solved one, pass `problem.with_params(solution.params)`.
    """
    if [group.function for group in problem.residuals] != [pose_error]:
        raise ValueError("The g2o format holds only a problem from read_g2o or pose_graph.")
    poses = problem.variables["poses"]
    (edges,) = problem.residuals
    measured, roots = edges.data
    form = next(form for form in _FORMATS if isinstance(poses.values, form.group))

    def as_in_a_file(batch: Poses) -> np.ndarray:
        return form.to_file(np.asarray(batch.parameters(), float))

    stored = as_in_a_file(poses.values)
    labels = np.arange(len(stored)) if poses.labels is None else poses.labels.array
    rows = [
        [form.vertex, label, *pose] for label, pose in zip(labels, stored.tolist(), strict=True)
    ]

    roots = np.asarray(roots, float)
    upper = (roots.swapaxes(1, 2) @ roots)[:, *np.triu_indices(form.group.tangent_dim)]
    ends = np.column_stack([labels[index.array] for _, index in edges.variables])
    values = np.column_stack([as_in_a_file(measured), upper]).tolist()
    rows += [[form.edge, *pair, *row] for pair, row in zip(ends, values, strict=True)]

    # These come last, since GTSAM stops reading at the first of them.
    held = labels[np.broadcast_to(np.asarray(poses.fixed, bool), labels.shape)]
    rows += [[_FIX, label] for label in held]
    write_lines(path, rows)
