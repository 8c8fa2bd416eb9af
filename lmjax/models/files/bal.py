"""Bundle adjustment in the format of Agarwal, Snavely, Seitz and Szeliski (2010)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.models.files.text_files import (
    FilePath,
    check_width,
    malformed,
    numbers,
    read_lines,
    write_lines,
)
from lmjax.sparse.statement import Problem, Residuals


def reprojection_error(camera: Array, point: Array, pixel: Array) -> Array:
    """A camera is a rotation vector, a translation, a focal length and two radial distortions."""
    axis, square = list(camera[:3]), jnp.sum(camera[:3] ** 2)
    # Rodrigues' formula, by its series near zero so that the derivatives stay finite.
    is_small = square < jnp.finfo(camera.dtype).eps ** 0.5
    half = jnp.sqrt(jnp.where(is_small, 1, square)) / 2
    sinc = jnp.where(is_small, 1 - square / 24, jnp.sin(half) / half)
    cosine = jnp.where(is_small, 1 - square / 8, jnp.cos(half))
    once = _cross(axis, list(point))
    twice = _cross(axis, once)
    x, y, z = (
        point[k] + sinc * (cosine * once[k] + sinc / 2 * twice[k]) + camera[3 + k] for k in range(3)
    )
    u, v = -x / z, -y / z
    radius = u**2 + v**2
    zoom = camera[6] * (1 + radius * (camera[7] + radius * camera[8]))
    return jnp.stack([zoom * u - pixel[0], zoom * v - pixel[1]])


def _cross(a: list[Array], b: list[Array]) -> list[Array]:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def bundle(
    cameras: Any, points: Any, camera_index: Any, point_index: Any, pixels: Any, loss: Any = None
) -> Problem:
    """The problem of "cameras" and "points", with one pixel an observation.

    Args:
        cameras: [n, 9]: a rotation vector, a translation, the focal length and two distortions.
        points: [m, 3].
        camera_index: of each observation.
        point_index: of each observation.
        pixels: the two coordinates of each observation.
        loss: a robust loss on the norm of each block, as for `lmjax.solve`.
    """
    picks = [("cameras", camera_index), ("points", point_index)]
    return Problem(
        {"cameras": cameras, "points": points},
        [Residuals(reprojection_error, picks, (pixels,), loss=loss)],
    )


def read_bal(path: FilePath, *, loss: Any = None) -> Problem:
    """Read a BAL file as a `bundle`.

    Args:
        path: of a plain, .gz or .bz2 file.
        loss: a robust loss on the norm of each block, as for `lmjax.solve`.
    """
    header, *lines = read_lines(path)
    check_width(path, [header], 3, "the header (cameras, points, observations)")
    cameras, points, observations = numbers(path, [header], int).tolist()
    if min(cameras, points, observations) < 1:
        raise malformed(path, header, "the counts must be positive.")
    wanted, found = 4 * observations + 9 * cameras + 3 * points, sum(len(a.words) for a in lines)
    check_width(path, lines[:observations], 4, "an observation (camera, point, x, y)")
    if found != wanted:
        raise malformed(
            path,
            (lines or [header])[-1],
            f"the file ends after {found:,} values, but the header on line {header.number} "
            f"promises {wanted:,}. It is {'truncated' if found < wanted else 'too long'}, or the "
            "header is wrong.",
        )
    seen = lines[:observations]
    indices = numbers(path, seen, int, slice(2)).reshape(-1, 2)
    for row, column in np.argwhere((indices < 0) | (indices >= [cameras, points]))[:1]:
        kind, count = (("camera", cameras), ("point", points))[column]
        raise malformed(
            path, seen[row], f"{kind} {indices[row, column]} is not in 0 to {count - 1}."
        )
    pixels = numbers(path, seen, float, slice(2, None)).reshape(-1, 2)
    first, second = np.split(numbers(path, lines[observations:], float), [9 * cameras])
    return bundle(
        first.reshape(-1, 9), second.reshape(-1, 3), indices[:, 0], indices[:, 1], pixels, loss
    )


def write_bal(path: FilePath, problem: Problem) -> None:
    """Write a `bundle`.

    Args:
        path: of the file.
        problem: for a solved one, pass `problem.with_params(solution.params)`.
    """
    if [group.function for group in problem.residuals] != [reprojection_error]:
        raise ValueError("The BAL format holds only a problem from read_bal or bundle.")
    (group,) = problem.residuals
    cameras, points = (np.asarray(problem.params[name], float) for name in ("cameras", "points"))
    columns = [index.array.tolist() for _, index in group.variables]
    columns += np.asarray(group.data[0], float).T.tolist()
    header = len(cameras), len(points), len(columns[0])
    values = np.concatenate([cameras.ravel(), points.ravel()])[:, None].tolist()
    write_lines(path, [header, *zip(*columns, strict=True), *values])
