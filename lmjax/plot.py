"""Pictures of results. Each function draws on the given matplotlib axes and returns them."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lmjax.core.options import check_choice
from lmjax.fitting.description import describe
from lmjax.fitting.labels import as_frame
from lmjax.fitting.lowering.masks import split_mask
from lmjax.fitting.parameters.names import call_model
from lmjax.fitting.reading.call import Model, call_of
from lmjax.fitting.reading.points import Curves, Points, both
from lmjax.fitting.result import Fit
from lmjax.stats.propagation import confidence_band
from lmjax.strategies.regularization import LCurve

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
    from mpl_toolkits.axes_grid1 import make_axes_locatable
except ImportError as error:
    raise ImportError("lmjax.plot needs matplotlib: install lmjax with its plot extra.") from error

__all__ = ["fit", "history", "l_curve", "parameter_map"]

_MOST_CURVES = 12  # that colours can tell apart
_DOTS = {"markersize": 3.5, "elinewidth": 0.8}


def fit(
    result: Fit,
    model: Callable[..., Any],
    x: Any,
    y: Any,
    *,
    sigma: Any = None,
    level: float = 0.95,
    residuals: bool = True,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The data, the fitted curve and its confidence band, with the residuals in a panel above.

    `options` are the keywords that `fit` was given. The terms of a sum of curves are dashed.
    Complex data is drawn as its two parts, and the curves of a small batch in a colour each.
    """
    count, batch = np.size(result.status), np.shape(result.status)
    if count > _MOST_CURVES:
        _check_single(result, "fit")
    curves = describe(call_of(model, x, y, result, {"sigma": sigma, **options})).curves
    drawn, ax, panel = _each_curve(curves, batch), _axes(ax), None
    if residuals:
        panel = make_axes_locatable(ax).append_axes("top", "28%", pad=0.08, sharex=ax)
        panel.set_ylabel("residual")
        panel.tick_params(labelbottom=False)
    names = (
        as_frame({"_": result.status}, batch, curves.labels).index
        if curves.labels
        else range(count)
    )
    bare = dataclasses.replace(result, history=None)
    for place, name, points in zip(np.ndindex(batch), names, drawn, strict=True):
        one = jax.tree.map(operator.itemgetter(place), bare)
        _draw_fit(one, model, points, level, (ax, panel), f" {name}" if batch else "")
    ax.legend()
    return ax


def _each_curve(curves: Curves, batch: tuple[int, ...]) -> list[Points]:
    """With NaN in y for the points that are not used."""
    (x, y, sigma, mask, present, *_), groups = curves.points, curves.groups
    lead = groups.batch if groups else y.shape[:-1]
    if not hasattr(x, "shape") or x.shape not in (y.shape, y.shape[-1:]) or lead != batch:
        raise ValueError(
            f"plot.fit needs 1-D x and y of one length for each of {math.prod(batch)} fits, not "
            f"{jax.tree.map(np.shape, x)} and {y.shape}."
        )
    used = both(present, mask if groups else split_mask(mask, batch, y.shape[-1:]).of_points)
    y = np.where(True if used is None else np.asarray(used), y, np.nan)
    points = jax.tree.map(
        lambda a: np.broadcast_to(a, y.shape), Points(np.asarray(x, float), y, sigma)
    )
    rows = np.split(groups.order, np.cumsum(groups.lengths)[:-1]) if groups else np.ndindex(batch)
    return [jax.tree.map(operator.itemgetter(own), points) for own in rows]


def _draw_fit(
    result: Fit,
    model: Model,
    points: Points,
    level: float,
    axes: tuple[Axes, Axes | None],
    name: str,
) -> None:
    """`name` is empty for a lone fit."""
    (x, y, sigma, *_), (ax, panel) = points, axes
    grid = np.union1d(np.linspace(np.nanmin(x), np.nanmax(x), 300), x[~np.isnan(x)][:5000])
    parts = {" (real)": np.real, " (imaginary)": np.imag} if np.iscomplexobj(y) else {"": np.real}
    for (suffix, part), marker in zip(parts.items(), "os", strict=False):
        curve = functools.partial(_part_of, model, part)
        label = ("fit" if result.success else "FAILED fit") + name + suffix
        (line,) = ax.plot(grid, curve(grid, **result.params), label=label, zorder=3)
        spread, colour = part(sigma) if np.iscomplexobj(sigma) else sigma, line.get_color()
        dots: dict[str, Any] = {"fmt": marker, "color": colour if name else "0.2", **_DOTS}
        ax.errorbar(x, part(y), spread, label=None if name else f"data{suffix}", **dots)
        if result.covariance is not None and np.isfinite(result.covariance).all():
            band, share = confidence_band(result, curve, grid, level), f"{100 * level:g}% band"
            shade: dict[str, Any] = {"color": colour, "alpha": 0.25, "linewidth": 0}
            ax.fill_between(grid, band.lower, band.upper, label=None if name else share, **shade)
        if panel:
            panel.axhline(0, color=colour, linewidth=1)
            panel.errorbar(x, part(y) - np.asarray(curve(x, **result.params)), spread, **dots)
    terms = model.components(grid, **result.params) if hasattr(model, "components") else {}
    for term, values in terms.items() if len(terms) > 1 and not name else ():
        ax.plot(grid, np.real(values), "--", linewidth=1, label=term)


def history(result: Any, *, ax: Axes | None = None) -> Axes:
    """The cost, gradient, step and λ of each step, with the rejected steps marked."""
    _check_single(result, "history")
    if result.history is None:
        raise ValueError("This result has no history. Solve with history=True.")
    ax, count = _axes(ax), int(result.steps) + 1
    for name in ("cost", "gradient_norm", "step_norm", "damping"):
        values = np.asarray(getattr(result.history, name))[:count]
        ax.semilogy(np.where(values > 0, values, np.nan), ".-", label=name.replace("_", " "))
    cost = np.asarray(result.history.cost)[:count]
    stayed = np.diff(cost, prepend=np.nan) == 0
    rejected = np.flatnonzero(stayed & (np.asarray(result.history.gain_ratio)[:count] <= 0.25))
    if rejected.size:
        ax.semilogy(rejected, cost[rejected], "kx", label="rejected")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set_xlabel("step")
    ax.legend()
    return ax


def parameter_map(
    result: Fit,
    name: str,
    *,
    mask: Any = None,
    index: Any = ...,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """One parameter of a batch as an image, grey where a fit failed or there is none.

    `mask` places a flat batch in an image, as `image[mask] = values`. `index` then picks a
    slice of a volume, such as `np.s_[:, :, 2]`. `style` goes to `imshow`.
    """
    scalars = result._scalars(result._values)
    check_choice("name", name, scalars)
    image = np.where(result.success, scalars[name], np.nan)
    if mask is not None:
        values, image = image, np.full(np.shape(mask), np.nan)
        image[np.asarray(mask, bool)] = values
    image = image[index]
    if image.ndim != 2:
        raise ValueError(f"The map has shape {image.shape}. Make it 2-D with mask= or index=.")
    ax = _axes(ax)
    low, high = np.nanpercentile(image, [1, 99]) if np.isfinite(image).any() else (0, 1)
    limits: dict[str, Any] = {} if "norm" in style else {"vmin": low, "vmax": high}
    picture = ax.imshow(image, **(limits | style))
    ax.set(facecolor="0.85", xticks=[], yticks=[])
    ax.figure.colorbar(picture, ax=ax, label=name, extend="both")
    return ax


def l_curve(curve: LCurve, *, ax: Axes | None = None) -> Axes:
    """Roughness against misfit, with the corner and its β marked."""
    ax, points, corner = _axes(ax), curve.points, int(curve.corner)
    ax.loglog(points.misfit, points.roughness, ".-")
    label = f"corner, β = {points.beta[corner]:.3g}"
    ax.loglog(points.misfit[corner], points.roughness[corner], "o", markersize=9, label=label)
    # Misfits often span less than a decade, where labels such as 8 × 10² would overlap.
    ax.xaxis.set_major_formatter(ticker.LogFormatter())
    ax.xaxis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(1, 0.6)))
    ax.set(xlabel="misfit ‖r‖²", ylabel="roughness ‖L(p − reference)‖²")
    ax.legend()
    return ax


def _part_of(model: Callable[..., Any], part: Any, x: Any, **params: Any) -> Any:
    return part(call_model(model, x, params))


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots()[1] if ax is None else ax


def _check_single(result: Any, function: str) -> None:
    if np.ndim(result.status):
        raise ValueError(
            f"plot.{function} draws one fit. Pick it with jax.tree.map(lambda a: a[i], result)."
        )
