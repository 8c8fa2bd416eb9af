"""Fit a T2 map, voxel by voxel: `python -m lmjax.demo [scan.npz] [--output map.png]`."""

import argparse
import time
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lmjax


class Scan(NamedTuple):
    """The voxels of an MRI scan that hold tissue, each with its decay."""

    echo_times: np.ndarray  # [echoes], in ms
    signal: np.ndarray  # [voxels, echoes]
    mask: np.ndarray  # the image's shape, true at each voxel of `signal`


def decay(echo_time: Array, s0: Array, t2: Array) -> Array:
    """Return the MRI signal, which falls from `s0` with the tissue's relaxation time T2."""
    return s0 * jnp.exp(-echo_time / t2)


def phantom(seed: int = 0) -> Scan:
    """Simulate a cylinder with a T2 of 75 ms, holding six tubes that go from 30 to 180 ms."""
    row, column, _ = np.meshgrid(*[np.linspace(-1, 1, n) for n in (112, 112, 4)], indexing="ij")
    t2 = np.where(np.hypot(row, column) < 0.95, 75.0, np.nan)
    for tube in range(6):
        angle = tube * np.pi / 3
        inside = np.hypot(row - 0.55 * np.sin(angle), column - 0.55 * np.cos(angle)) < 0.2
        t2[inside] = 30.0 * (tube + 1)
    mask = np.isfinite(t2)
    echo_times = 12.0 * np.arange(1, 11)
    clean = 1000 * np.exp(-echo_times / t2[mask][:, None])
    return Scan(echo_times, np.random.default_rng(seed).normal(clean, 15), mask)


def read_scan(path: Path) -> Scan:
    """Read an .npz file, or raise a `ValueError` that says what it should hold."""
    layout = "x[echoes], y[voxels, echoes] and a 2-D or 3-D mask with one true value a voxel"
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is {'not an .npz file' if path.exists() else 'missing'}.")
    with np.load(path) as file:
        missing = [name for name in ("x", "y", "mask") if name not in file]
        if missing:
            raise ValueError(f"{path} has no {missing}. It needs {layout}.")
        scan = Scan(file["x"].astype(float), file["y"].astype(float), file["mask"].astype(bool))
    if scan.mask.ndim not in (2, 3) or scan.signal.shape != (scan.mask.sum(), scan.echo_times.size):
        raise ValueError(f"{path} has shapes {[part.shape for part in scan]}. It needs {layout}.")
    return scan


def save_map(fit: lmjax.Fit, mask: np.ndarray, path: Path) -> None:
    """Save a picture of T2, with a panel for each slice. Failed voxels are grey."""
    from matplotlib.figure import Figure

    image = np.full(mask.shape, np.nan)
    image[mask] = np.where(fit.success, fit.params["t2"], np.nan)
    slices = np.moveaxis(np.atleast_3d(image), 2, 0)
    top = np.nanpercentile(image, 98) if np.isfinite(image).any() else 1
    figure = Figure(figsize=(2.6 * len(slices) + 1, 3), layout="constrained")
    panels = figure.subplots(1, len(slices), squeeze=False)[0]
    for number, (panel, values) in enumerate(zip(panels, slices, strict=True)):
        picture = panel.imshow(values, vmin=0, vmax=top, cmap="magma")
        panel.set(title=f"slice {number + 1}", xticks=[], yticks=[], facecolor="0.85")
    figure.colorbar(picture, ax=panels, label="T2 (ms)", extend="max")
    figure.savefig(path, dpi=110)


def main(argv: Sequence[str] | None = None) -> None:
    """Fit the scan twice, to show the first call beside a warm one, and save its map."""
    parser = argparse.ArgumentParser(prog="python -m lmjax.demo", description=__doc__)
    parser.add_argument("scan", nargs="?", type=Path, help="an .npz; by default, a phantom")
    parser.add_argument("--output", type=Path, default=Path("t2_map.png"))
    options = parser.parse_args(argv)
    if not options.output.parent.is_dir():
        parser.error(f"the folder of {options.output} does not exist.")
    try:
        scan = read_scan(options.scan) if options.scan else phantom()
    except (ValueError, OSError, zipfile.BadZipFile) as error:
        parser.error(str(error))

    seconds = []
    with jax.enable_x64(True):
        for _ in range(2):
            begun = time.perf_counter()
            start = {"s0": scan.signal[:, 0], "t2": np.median(scan.echo_times)}
            fit = lmjax.fit(decay, scan.echo_times, scan.signal, start)
            seconds.append(time.perf_counter() - begun)
    print(fit)
    first, warm = seconds
    print(f"{len(scan.signal) / warm:,.0f} fits/s; first call {first:.1f} s")
    try:
        save_map(fit, scan.mask, options.output)
    except ImportError:
        parser.exit(1, "Saving the map needs matplotlib: install lmjax with its plot extra.\n")
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
