"""Drawing fitted curves over their data, for `Analysis.plot` and `lmjax.plot.fit`.

Each curve gets its points with their error bars, a line with its confidence band, and a panel of
residuals above. Masked points are hollow, and complex data are drawn as their two parts.

If x has several columns, one of them lies along the axis. The points that agree in all the others
form a series, which gets a line and a colour. Where there would be too many series, or the model
takes only the data's x, the fitted values are marked at the points and no line is drawn.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmjax.core.named_types import AnyArray, PyTree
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
    from matplotlib.typing import ColorType
    from mpl_toolkits.axes_grid1 import make_axes_locatable
except ImportError as error:
    raise ImportError("Plots need matplotlib: install lmjax with its plot extra.") from error

# The most colours that can be told apart.
MOST_COLOURS = 12

# The most panels in a figure, and in one row of it.
_MAX_PANELS = 48
_MAX_PANELS_ACROSS = 4

# A line goes through this many evenly spaced places, as many that are logarithmically spaced, and
# the x of no more than so many points.
_LINE_PLACES = 300
_MAX_DATA_PLACES = 5000

# The least ratio of the highest x to the lowest, for a logarithmic axis.
_MIN_DILUTION = 100

_DOT_STYLE = {"markersize": 3.5, "elinewidth": 0.8}

# `np.real` or `np.imag`.
_Part = Callable[[AnyArray], AnyArray]


class Style(NamedTuple):
    """The caller's choices, which `Analysis.plot` explains."""

    along: str | int | None = None
    xscale: str | None = None
    yscale: str = "linear"
    level: float = 0.95
    residuals: bool = True


class DrawnCurve(NamedTuple):
    """One fitted curve, with all that it takes to draw it."""

    fit: Fit
    spread: Spread | None  # None for a fit with no errors
    model: Model
    points: Points  # its mask is true for those in use
    title: str = ""
    x_name: str | None = None
    y_name: str | None = None


class _Series(NamedTuple):
    """The points of a curve that differ only in the column of x that lies along the axis."""

    rows: np.ndarray  # their indices
    label: str
    # It makes a whole x from values of that column. It is None for points that no line can join.
    x_at: Callable[[np.ndarray], PyTree] | None


def check_count(count: int) -> None:
    """Raise if there are too many curves to give each a panel."""
    if count > _MAX_PANELS:
        raise ValueError(
            f"{count:,} curves are too many to draw. Name some in keys=, or draw a parameter of "
            "them all with lmjax.plot.parameter_map."
        )


def draw_all(
    curves: Sequence[DrawnCurve], style: Style, ax: Any, is_batch: bool
) -> Axes | np.ndarray:
    """Draw the curves, and return the axes.

    A batch gets a panel for each curve, unless `ax` is a single `Axes`. It may also be an array or
    a list of them, or None for a new figure.
    """
    if isinstance(ax, Axes) or not is_batch:
        if not ax:
            _, ax = pyplot.subplots(layout="constrained")
        return draw_together(curves, style, ax)

    if ax is None:
        ax = _new_panels(len(curves))
    axes = np.ravel(ax)[: len(curves)]
    if len(axes) < len(curves):
        raise ValueError(f"ax has {len(axes)} axes, for {len(curves)} curves.")
    for number, (curve, panel) in enumerate(zip(curves, axes, strict=True)):
        # It is the legend that says that a fit has failed.
        draw_together([curve], style, panel, has_legend=number == 0 or not curve.fit.success)
    return axes


def draw_together(
    curves: Sequence[DrawnCurve], style: Style, ax: Axes, has_legend: bool = True
) -> Axes:
    """Draw the curves on the same axes, and return those."""
    residual_ax = _add_residual_axes(ax) if style.residuals else None
    first = curves[0]
    for curve in curves:
        column_name, x, all_series = _split_into_series(curve.points, style.along)
        title = curve.title if len(curves) > 1 else ""
        for series in all_series:
            label = " ".join(filter(None, [title, series.label]))
            name = f" {_as_text(label)}" if label else ""
            _draw_series(curve, x, series, name, style.level, ax, residual_ax)

    if len(curves) == 1 and first.title:
        (residual_ax or ax).set_title(_as_text(first.title), fontsize="medium")
    _set_x_scale(ax, x[np.isfinite(x)], style.xscale)
    if style.yscale != "linear":
        ax.set_yscale(style.yscale)
    x_name = column_name or first.x_name
    if x_name:
        ax.set_xlabel(_as_text(x_name))
    if first.y_name:
        ax.set_ylabel(_as_text(first.y_name))
    if has_legend:
        ax.legend(fontsize="small")
    return ax


def _as_text(label: str) -> str:
    """Return a label from the data, with its dollars escaped unless they hold a valid formula."""
    try:
        MathTextParser("path").parse(label)
    except ValueError:
        return label.replace("$", r"\$")
    return label


def _new_panels(count: int) -> np.ndarray:
    """Return the axes of a new figure, in a grid that is about square if it is small."""
    across = min(math.ceil(count**0.5), _MAX_PANELS_ACROSS)
    down = math.ceil(count / across)
    size = (3.8 * across, 3.2 * down)
    _, axes = pyplot.subplots(down, across, figsize=size, squeeze=False, layout="constrained")
    for spare in axes.flat[count:]:
        spare.remove()
    return axes


def _add_residual_axes(ax: Axes) -> Axes:
    """Return new, low axes above these, with the same x."""
    if ax.figure.get_figure(root=True).get_layout_engine():  # type: ignore[union-attr]
        panel = ax.inset_axes((0, 1.03, 1, 0.25), sharex=ax)  # for which the layout makes room
    else:
        panel = make_axes_locatable(ax).append_axes("top", "28%", pad=0.08, sharex=ax)
    panel.set(ylabel="residual", ymargin=0.15)
    panel.tick_params(labelbottom=False)
    panel.axhline(0, color="0.6", linewidth=1)
    return panel


def _set_x_scale(ax: Axes, x: np.ndarray, scale: str | None) -> None:
    """Set the scale of x. If that is None, it is logarithmic for a dilution series.

    Such a series has more than three positive doses over a wide range, and their median is below an
    eighth of the highest. Its blank, at zero, lies on a short linear stretch.
    """
    doses = np.unique(x[x > 0])
    if scale is None and ax.get_xscale() == "linear" and len(doses) > 3 and x.min() >= 0:
        is_wide = doses[-1] >= _MIN_DILUTION * doses[0]
        if is_wide and np.median(doses) < doses[-1] / 8:
            scale = "log"

    if scale == "log" and len(doses) and x.min() == 0:
        ax.set_xscale("symlog", linthresh=doses[0], linscale=0.5)
        ax.set_xlim(-doses[0] / 3, doses[-1] * 1.4)
    elif scale:
        ax.set_xscale(scale)


def _split_into_series(
    points: Points, along: str | int | None
) -> tuple[str | None, np.ndarray, list[_Series]]:
    """Return the name and the values of the column on the axis, and the series along it.

    By default that is the column with the most distinct values.
    """
    if points.y.ndim != 1:
        raise ValueError(f"Only a curve of one axis can be drawn, and this has {points.y.shape}.")
    count = len(points.y)
    scattered = [_Series(np.arange(count), label="", x_at=None)]

    names, leaves, put_together = _take_x_apart(as_model_sees(points.x), count)
    pairs = zip(names, leaves, strict=False)
    columns = {name: leaf for name, leaf in pairs if np.shape(leaf) == (count,)}
    if not columns:
        return "point", np.arange(count, dtype=float), scattered
    if along is None:
        along = max(columns, key=lambda name: len(np.unique(columns[name])))
    check_choice("along", along, columns)
    axis_name = along if isinstance(along, str) else None

    # The column of zeros gives the table a row for each point even if there are no others.
    others = {name: column for name, column in columns.items() if name != along}
    table = np.column_stack([np.zeros(count), *others.values()])
    combinations, series_of_point = np.unique(np.nan_to_num(table), axis=0, return_inverse=True)
    if len(combinations) > MOST_COLOURS:
        return axis_name, columns[along].astype(float), scattered

    def x_at(row: int, values: np.ndarray) -> PyTree:
        """Return an x with these values on the axis, and one point's values in other columns."""
        new_leaves = []
        for name, leaf in zip(names, leaves, strict=True):
            if name == along:
                new_leaves.append(values)
            elif name in others:
                new_leaves.append(np.full(len(values), leaf[row]))
            else:
                new_leaves.append(leaf)
        return put_together(new_leaves)

    all_series = []
    for number in range(len(combinations)):
        rows = np.flatnonzero(series_of_point.ravel() == number)
        label = ", ".join(f"{name} = {column[rows[0]]:g}" for name, column in others.items())
        all_series.append(_Series(rows, label, functools.partial(x_at, rows[0])))
    return axis_name, columns[along].astype(float), all_series


def _take_x_apart(
    x: PyTree, count: int
) -> tuple[list[str | int], list[AnyArray], Callable[[list[AnyArray]], PyTree]]:
    """Return the names of the arrays of x, those arrays, and what makes an x from such arrays.

    A matrix is split into its vectors of `count` points. Arrays that have no names get numbers.
    """
    put_together: Callable[[list[AnyArray]], PyTree]
    if hasattr(x, "shape") and x.ndim == 2:
        axis = 0 if x.shape[1] == count else 1
        leaves = list(np.moveaxis(x, axis, 0))
        put_together = functools.partial(np.stack, axis=axis)
    else:
        leaves, tree = jax.tree.flatten(x)
        put_together = functools.partial(jax.tree.unflatten, tree)

    if isinstance(x, dict):
        return sorted(x), leaves, put_together  # which is the order of its leaves
    return list(getattr(x, "_names", range(len(leaves)))), leaves, put_together


def _draw_series(
    curve: DrawnCurve,
    x: np.ndarray,
    series: _Series,
    name: str,
    level: float,
    ax: Axes,
    residual_ax: Axes | None,
) -> None:
    """Draw the fit, the points and the residuals of one series.

    `name` follows "fit" in the legend. It is empty if this is the only series, whose points are
    then grey and are listed in the legend too.
    """
    points = curve.points
    fitted = call_model(curve.model, points.x, of_model(curve.fit))
    fitted = np.broadcast_to(fitted, points.y.shape)[series.rows]
    x = x[series.rows]
    y = points.y[series.rows]
    used = points.mask[series.rows]
    is_padding = np.isin(x, x[used]) & np.isin(y, y[used])  # padding repeats a point that is used
    is_masked = ~used & ~is_padding

    parts: list[tuple[_Part, str, str]] = [(np.real, "", "o")]
    if np.iscomplexobj(y):
        parts = [(np.real, " (real)", "o"), (np.imag, " (imaginary)", "s")]
    for part, suffix, marker in parts:
        label = ("fit" if curve.fit.success else "FAILED fit") + name + suffix
        grid = _line_grid(curve, x, series.x_at) if series.x_at else None
        if series.x_at and grid is not None:
            colour = _draw_line(curve, part, grid, series.x_at(grid), level, ax, label, bool(name))
        else:
            (marks,) = ax.plot(x, part(fitted), "_", label=label)
            colour = marks.get_color()

        error_bars = None if points.sigma is None else points.sigma[series.rows][used]
        if error_bars is not None and np.iscomplexobj(error_bars):
            error_bars = part(error_bars)
        dots: dict[str, Any] = {"fmt": marker, "color": colour if name else "0.2", **_DOT_STYLE}
        data_label = None if name else f"data{suffix}"
        ax.errorbar(x[used], part(y)[used], error_bars, label=data_label, **dots)
        if np.isfinite(y[is_masked]).any():
            hollow = {"markerfacecolor": "none", "label": None if name else "masked", **dots}
            ax.errorbar(x[is_masked], part(y)[is_masked], **hollow)
        if residual_ax:
            residual_ax.errorbar(x[used], part(y - fitted)[used], error_bars, **dots)


def _line_grid(
    curve: DrawnCurve, x: np.ndarray, x_at: Callable[[np.ndarray], PyTree]
) -> np.ndarray | None:
    """Return the places for a smooth line, or None for a model that takes only the data's x."""
    grid = np.union1d(sample_places(x, _LINE_PLACES), x[np.isfinite(x)][:_MAX_DATA_PLACES])
    try:
        np.broadcast_to(call_model(curve.model, x_at(grid), of_model(curve.fit)), grid.shape)
    except (IndexError, TypeError, ValueError):
        return None
    return grid


def _draw_line(
    curve: DrawnCurve,
    part: _Part,
    grid: np.ndarray,
    x: PyTree,
    level: float,
    ax: Axes,
    label: str,
    is_one_of_many: bool,
) -> ColorType:
    """Draw the fitted curve with its band, and return its colour.

    `grid` holds the places on the axis, and `x` is what the model takes for them. The terms of a
    sum of curves are dashed, if this is the only series.
    """
    params = of_model(curve.fit)
    real_model = functools.partial(_part_of_model, curve.model, part)
    values = np.broadcast_to(real_model(x, **params), grid.shape)
    (line,) = ax.plot(grid, values, label=label, zorder=3)
    colour = line.get_color()

    if curve.spread and curve.fit.success and not np.isinf(curve.spread.covariance).any():
        band = propagation.band(curve.fit, curve.spread, real_model, x, level)
        band_label = None if is_one_of_many else f"{100 * level:g}% band"
        ax.fill_between(
            grid, band.lower, band.upper, label=band_label, color=colour, alpha=0.25, linewidth=0
        )

    terms = curve.model.components(x, **params) if hasattr(curve.model, "components") else {}
    if len(terms) > 1 and not is_one_of_many:
        for term_name, term in terms.items():
            ax.plot(grid, part(term), "--", linewidth=1, label=term_name)
    return colour


def _part_of_model(model: Model, part: _Part, x: PyTree, **params: AnyArray) -> AnyArray:
    return part(call_model(model, x, params))
