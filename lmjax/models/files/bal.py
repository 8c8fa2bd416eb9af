"""Bundle adjustment in the format of Agarwal, Snavely, Seitz and Szeliski (2010).

A bundle has cameras, points in space, and the pixel at which some cameras saw some points. Its file
has a header with those three counts, then a line for each observation, and then the nine numbers of
each camera and the three of each point, on any number of lines.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import Numbers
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
    """Return where a camera would see a point, less the pixel at which it did.

    A camera is a rotation vector, a translation, a focal length and two radial distortions. It
    looks down its negative z axis.
    """
    rotation = list(camera[:3])
    squared_angle = jnp.sum(camera[:3] ** 2)

    # For the rotation vector ω and the half angle h = ‖ω‖ / 2, Rodrigues' formula is
    #     R p = p + sinc h (cos h ω × p + ½ sinc h ω × (ω × p)).
    # Near zero, sinc and cos are two terms of their series, so that the derivatives stay finite.
    # Where ‖ω‖² < √ε, the next terms are below the rounding.
    is_small = squared_angle < jnp.finfo(camera.dtype).eps ** 0.5
    half = jnp.sqrt(jnp.where(is_small, 1, squared_angle)) / 2
    sinc = jnp.where(is_small, 1 - squared_angle / 24, jnp.sin(half) / half)
    cosine = jnp.where(is_small, 1 - squared_angle / 8, jnp.cos(half))
    crossed_once = _cross(rotation, list(point))
    crossed_twice = _cross(rotation, crossed_once)

    def in_the_cameras_frame(axis: int) -> Array:
        turn = sinc * (cosine * crossed_once[axis] + sinc / 2 * crossed_twice[axis])
        return point[axis] + turn + camera[3 + axis]

    x, y, z = map(in_the_cameras_frame, range(3))
    u = -x / z
    v = -y / z
    squared_radius = u**2 + v**2
    focal_length = camera[6]
    distortion = squared_radius * (camera[7] + squared_radius * camera[8])
    zoom = focal_length * (1 + distortion)
    return jnp.stack([zoom * u - pixel[0], zoom * v - pixel[1]])


def _cross(a: list[Array], b: list[Array]) -> list[Array]:
    """Return the cross product of two vectors that are lists of scalars."""
    # The indices wrap round, so k - 2 and k - 1 are the two axes that follow k.
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def bundle(
    cameras: Numbers,
    points: Numbers,
    camera_index: Numbers,
    point_index: Numbers,
    pixels: Numbers,
    loss: Any = None,
) -> Problem:
    """Return the problem with the variables "cameras" and "points", and a residual for each pixel.

    Args:
        cameras: [n, 9]: a rotation vector, a translation, the focal length and two distortions.
        points: [m, 3]: the position of each point in space.
        camera_index: the number of the camera that made each observation.
        point_index: the number of the point that it saw.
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
        path: the path of a plain, .gz or .bz2 file.
        loss: a robust loss on the norm of each block, as for `lmjax.solve`.
    """
    header, *lines = read_lines(path)
    check_width(path, [header], 3, "the header (cameras, points, observations)")
    cameras, points, observations = numbers(path, [header], int).tolist()
    if min(cameras, points, observations) < 1:
        raise malformed(path, header, "the counts must be positive.")
    seen = lines[:observations]
    check_width(path, seen, 4, "an observation (camera, point, x, y)")

    # An observation has four values, a camera nine and a point three.
    promised = 4 * observations + 9 * cameras + 3 * points
    present = sum(len(line.words) for line in lines)
    if present != promised:
        raise malformed(
            path,
            (lines or [header])[-1],
            f"the file ends after {present:,} values, but the header on line {header.number} "
            f"promises {promised:,}. It is {'truncated' if present < promised else 'too long'}, or "
            "the header is wrong.",
        )

    indices = numbers(path, seen, int, slice(2)).reshape(-1, 2)
    out_of_range = np.argwhere((indices < 0) | (indices >= [cameras, points]))
    if len(out_of_range):
        row, column = out_of_range[0]
        kind, count = (("camera", cameras), ("point", points))[column]
        raise malformed(
            path, seen[row], f"{kind} {indices[row, column]} is not in 0 to {count - 1}."
        )

    pixels = numbers(path, seen, float, slice(2, None)).reshape(-1, 2)
    of_cameras, of_points = np.split(numbers(path, lines[observations:], float), [9 * cameras])
    return bundle(
        cameras=of_cameras.reshape(-1, 9),
        points=of_points.reshape(-1, 3),
        camera_index=indices[:, 0],
        point_index=indices[:, 1],
        pixels=pixels,
        loss=loss,
    )


def write_bal(path: FilePath, problem: Problem) -> None:
    """Write a `bundle` as a BAL file.

    Args:
        path: the path of the file.
        problem: the bundle. For a solved one, pass `problem.with_params(solution.params)`.
    """
    if [group.function for group in problem.residuals] != [reprojection_error]:
        raise ValueError("The BAL format holds only a problem from read_bal or bundle.")
    (group,) = problem.residuals
    cameras = np.asarray(problem.params["cameras"], float)
    points = np.asarray(problem.params["points"], float)
    pixels = np.asarray(group.data[0], float)
    indices = [index.array.tolist() for _, index in group.variables]

    header = (len(cameras), len(points), len(pixels))
    observations = zip(*indices, *pixels.T.tolist(), strict=True)
    one_on_each_line = np.concatenate([cameras.ravel(), points.ravel()])[:, None].tolist()
    write_lines(path, [header, *observations, *one_on_each_line])
