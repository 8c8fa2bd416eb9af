"""Drawing fitted curves over their data."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.options import check_choice
from lmjax.fitting.parameters.columns import as_model_sees
from lmjax.fitting.parameters.names import call_model
from lmjax.fitting.reading.call import Model
from lmjax.fitting.reading.points import Points
from lmjax.fitting.result import Fit, of_model
from lmjax.stats import propagation
from lmjax.stats.inversion import sample_places
from lmjax.stats.spread import Spread

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.mathtext import MathTextParser
    from mpl_toolkits.axes_grid1 import make_axes_locatable
except ImportError as error:
    raise ImportError("Plots need matplotlib: install lmjax with its plot extra.") from error

MOST_COLOURS = 12  # that can be told apart
_MOST_PANELS, _MOST_ACROSS = 48, 4
_PLACES = 300  # on a curve, in each spacing
_DILUTION = 100  # the least range of x, as a ratio, for a logarithmic axis
_DOTS = {"markersize": 3.5, "elinewidth": 0.8}


class Style(NamedTuple):
    along: str | int | None = None
    xscale: str | None = None
    yscale: str = "linear"
    level: float = 0.95
    residuals: bool = True


class DrawnCurve(NamedTuple):
    fit: Fit
    spread: Spread | None  # None for a fit with no errors
    model: Model
    points: Points  # its mask is true for those in use
    title: str = ""
    x_name: str | None = None
    y_name: str | None = None


class _Series(NamedTuple):
    """The points of a curve that differ in one column of x alone."""

    rows: np.ndarray
    label: str
    x_at: Callable[[np.ndarray], Any] | None  # from that column to a whole x; None if scattered


def check_count(count: int) -> None:
    if count > _MOST_PANELS:
        raise ValueError(
            f"{count:,} curves are too many to draw. Name some in keys=, or draw a parameter of "
            "them all with lmjax.plot.parameter_map."
        )


def draw_all(curves: Sequence[DrawnCurve], style: Style, ax: Any, as_array: bool) -> Any:
    if isinstance(ax, Axes) or not as_array:
        return draw_together(curves, style, ax or pyplot.subplots(layout="constrained")[1])
    across = min(math.ceil(len(curves) ** 0.5), _MOST_ACROSS)
    if ax is None:
        down = -(-len(curves) // across)
        size = 3.8 * across, 3.2 * down
        ax = pyplot.subplots(down, across, figsize=size, squeeze=False, layout="constrained")[1]
        for spare in ax.flat[len(curves) :]:
            spare.remove()
    if len(axes := np.ravel(ax)[: len(curves)]) < len(curves):
        raise ValueError(f"ax has {len(axes)} axes, for {len(curves)} curves.")
    for number, (curve, own) in enumerate(zip(curves, axes, strict=True)):
        draw_together([curve], style, own, has_legend=not (number and curve.fit.success))
    return axes


def draw_together(
    curves: Sequence[DrawnCurve], style: Style, ax: Axes, has_legend: bool = True
) -> Axes:
    panel, first = _panel_for(ax) if style.residuals else None, curves[0]
    for curve in curves:
        name, x, all_series = _columns(curve.points, style.along)
        for series in all_series:
            label = " ".join(filter(None, [curve.title if len(curves) > 1 else "", series.label]))
            _draw_series(curve, x, series, style.level, (ax, panel), label and f" {as_text(label)}")
    if len(curves) == 1 and first.title:
        (panel or ax).set_title(as_text(first.title), fontsize="medium")
    _set_scale(ax, x[np.isfinite(x)], style.xscale)
    if style.yscale != "linear":
        ax.set_yscale(style.yscale)
    if x_name := name or first.x_name:
        ax.set_xlabel(as_text(x_name))
    if first.y_name:
        ax.set_ylabel(as_text(first.y_name))
    if has_legend:
        ax.legend(fontsize="small")
    return ax


def as_text(label: str) -> str:
    """A label from the data. Matplotlib would take what lies between dollars for a formula."""
    try:
        MathTextParser("path").parse(label)
    except ValueError:
        return label.replace("$", r"\$")
    return label


def _panel_for(ax: Axes) -> Axes:
    if ax.figure.get_figure(root=True).get_layout_engine():  # type: ignore[union-attr]
        panel = ax.inset_axes((0, 1.03, 1, 0.25), sharex=ax)  # for which the layout makes room
    else:
        panel = make_axes_locatable(ax).append_axes("top", "28%", pad=0.08, sharex=ax)
    panel.set(ylabel="residual", ymargin=0.15)
    panel.tick_params(labelbottom=False)
    panel.axhline(0, color="0.6", linewidth=1)
    return panel


def _set_scale(ax: Axes, x: np.ndarray, scale: str | None) -> None:
    """A blank of a dilution series lies on a short linear stretch."""
    doses = np.unique(x[x > 0])
    if scale is None and ax.get_xscale() == "linear" and len(doses) > 3 and x.min() >= 0:
        is_wide = doses[-1] >= _DILUTION * doses[0]
        scale = "log" if is_wide and np.median(doses) < doses[-1] / 8 else None
    if scale == "log" and len(doses) and x.min() == 0:
        ax.set_xscale("symlog", linthresh=doses[0], linscale=0.5)
        ax.set_xlim(-doses[0] / 3, doses[-1] * 1.4)
    elif scale:
        ax.set_xscale(scale)


def _columns(
    points: Points, along: str | int | None
) -> tuple[str | None, np.ndarray, list[_Series]]:
    """The name and the values of the column on the axis, and the series along it."""
    if points.y.ndim != 1:
        raise ValueError(f"Only a curve of one axis can be drawn, and this has {points.y.shape}.")
    x, count = points.x, len(points.y)
    x = as_model_sees(x)
    is_stacked = hasattr(x, "shape") and x.ndim == 2
    axis = int(is_stacked and x.shape[1] != count)
    leaves, tree = jax.tree.flatten(list(np.moveaxis(x, axis, 0)) if is_stacked else x)
    names = sorted(x) if isinstance(x, dict) else list(getattr(x, "_names", range(len(leaves))))
    columns = {n: a for n, a in zip(names, leaves, strict=False) if np.shape(a) == (count,)}
    if not columns:
        return "point", np.arange(count, dtype=float), [_Series(np.arange(count), "", None)]
    along = max(columns, key=lambda n: len(np.unique(columns[n]))) if along is None else along
    check_choice("along", along, columns)
    others = {name: column for name, column in columns.items() if name != along}
    table = np.column_stack([np.zeros(count), *others.values()])
    kinds, owners = np.unique(np.nan_to_num(table), axis=0, return_inverse=True)

    def x_at(row: int, values: np.ndarray) -> Any:
        own = [
            values if n == along else np.full(len(values), a[row]) if n in others else a
            for n, a in zip(names, leaves, strict=True)
        ]
        return np.stack(own, axis) if is_stacked else jax.tree.unflatten(tree, own)

    def series(rows: np.ndarray) -> _Series:
        label = ", ".join(f"{name} = {own[rows[0]]:g}" for name, own in others.items())
        return _Series(rows, label, functools.partial(x_at, rows[0]))

    found = [_Series(np.arange(count), "", None)]
    if len(kinds) <= MOST_COLOURS:
        found = [series(np.flatnonzero(owners.ravel() == k)) for k in range(len(kinds))]
    return along if isinstance(along, str) else None, columns[along].astype(float), found


def _draw_series(
    curve: DrawnCurve,
    x: np.ndarray,
    series: _Series,
    level: float,
    axes: tuple[Axes, Axes | None],
    name: str,
) -> None:
    """`name` is empty if it is the only one."""
    fit, model, points, rows = curve.fit, curve.model, curve.points, series.rows
    ax, panel = axes
    fitted = np.broadcast_to(call_model(model, points.x, of_model(fit)), points.y.shape)[rows]
    x, y, used = x[rows], points.y[rows], points.mask[rows]
    is_hollow = ~used & ~(np.isin(x, x[used]) & np.isin(y, y[used]))  # padding repeats a point
    parts = {" (real)": np.real, " (imaginary)": np.imag} if np.iscomplexobj(y) else {"": np.real}
    for (suffix, part), marker in zip(parts.items(), "os", strict=False):
        label = ("fit" if fit.success else "FAILED fit") + name + suffix
        if series.x_at and (grid := _grid(curve, x, series.x_at)) is not None:
            colour = _draw_line(curve, part, grid, series.x_at(grid), level, ax, label, bool(name))
        else:
            colour = ax.plot(x, part(fitted), "_", label=label)[0].get_color()
        sigma = None if points.sigma is None else points.sigma[rows][used]
        spread = part(sigma) if sigma is not None and np.iscomplexobj(sigma) else sigma
        dots: dict[str, Any] = {"fmt": marker, "color": colour if name else "0.2", **_DOTS}
        ax.errorbar(x[used], part(y)[used], spread, label=None if name else f"data{suffix}", **dots)
        if np.isfinite(y[is_hollow]).any():
            hollow = {"markerfacecolor": "none", "label": None if name else "masked", **dots}
            ax.errorbar(x[is_hollow], part(y)[is_hollow], **hollow)
        if panel:
            panel.errorbar(x[used], part(y - fitted)[used], spread, **dots)


def _grid(curve: DrawnCurve, x: np.ndarray, x_at: Callable[[np.ndarray], Any]) -> np.ndarray | None:
    """None for a model that takes only the data's own x."""
    grid = np.union1d(sample_places(x, _PLACES), x[np.isfinite(x)][:5000])
    try:
        np.broadcast_to(call_model(curve.model, x_at(grid), of_model(curve.fit)), grid.shape)
    except (IndexError, TypeError, ValueError):
        return None
    return grid


def _draw_line(
    curve: DrawnCurve,
    part: Any,
    grid: np.ndarray,
    x: Any,
    level: float,
    ax: Axes,
    label: str,
    is_one_of_many: bool,
) -> Any:
    """Returns its colour."""
    fit, model, params = curve.fit, curve.model, of_model(curve.fit)
    real = functools.partial(_part_of, model, part)
    (line,) = ax.plot(grid, np.broadcast_to(real(x, **params), grid.shape), label=label, zorder=3)
    if curve.spread and fit.success and not np.isinf(curve.spread.covariance).any():
        band, share = propagation.band(fit, curve.spread, real, x, level), f"{100 * level:g}% band"
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(
            grid, band.lower, band.upper, label=None if is_one_of_many else share, **shade
        )
    terms = model.components(x, **params) if hasattr(model, "components") else {}
    for term, values in terms.items() if len(terms) > 1 and not is_one_of_many else ():
        ax.plot(grid, part(values), "--", linewidth=1, label=term)
    return line.get_color()


def _part_of(model: Callable[..., Any], part: Any, x: Any, **params: Any) -> Any:
    return part(call_model(model, x, params))
