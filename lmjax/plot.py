"""Pictures of results. Each function draws on the given matplotlib axes and returns them."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lmjax.core.named_types import Numbers, Shape
from lmjax.core.options import check_choice
from lmjax.fitting.description import describe
from lmjax.fitting.labels import key_text
from lmjax.fitting.lowering.arguments import split_mask
from lmjax.fitting.reading.call import call_of
from lmjax.fitting.reading.points import Curves, Points, mask_of_both
from lmjax.fitting.result import Fit, flat
from lmjax.stats.drawing import MOST_COLOURS, Axes, DrawnCurve, Style, draw_together, pyplot
from lmjax.stats.posterior import Posterior
from lmjax.stats.spread import Spread
from lmjax.strategies.regularization import LCurve

__all__ = ["fit", "history", "l_curve", "pairs", "parameter_map"]

# A scatter of a posterior's draws shows at most this many.
_MOST_DOTS = 2000


def fit(
    result: Fit,
    model: Callable[..., Any],
    x: Numbers,
    y: Numbers,
    *,
    sigma: Numbers = None,
    level: float = 0.95,
    residuals: bool = True,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw the data, the fitted curve and its confidence band, with the residuals above them.

    The terms of a sum of curves are dashed. Complex data is drawn as its two parts, and the
    curves of a small batch in a colour each. `Analysis.plot` needs no arguments, and does more.

    Args:
        result: the `Fit`.
        model: as it was fitted.
        x: as it was fitted.
        y: as it was fitted.
        sigma: for the error bars.
        level: of the band.
        residuals: whether they get a panel.
        ax: where to draw; by default in a new figure.
        **options: the other keywords that `fit` was given.
    """
    _check_is_fit(result, "fit")
    # A batch with more curves than there are colours is refused, with the advice to pick one fit.
    if np.size(result.status) > MOST_COLOURS:
        _check_single(result, "fit")
    batch = np.shape(result.status)
    curves = describe(call_of(model, x, y, result, {"sigma": sigma, **options})).curves
    points = _points_of_each_curve(curves, batch)

    without_history = dataclasses.replace(result, history=None)
    drawn = []
    for number, place in enumerate(np.ndindex(batch)):
        single = jax.tree.map(operator.itemgetter(place), without_history)
        spread = None if single.covariance is None else Spread.of(single)
        title = key_text(curves.labels, batch, number)
        drawn.append(DrawnCurve(single, spread, model, points[number], title))
    return draw_together(drawn, Style(None, "", level=level, residuals=residuals), _axes(ax))


def _points_of_each_curve(curves: Curves, batch: Shape) -> list[Points]:
    """Split the points of a call among its curves, each with the mask of those that were used."""
    given = curves.points
    x = given.x
    y = given.y
    groups = curves.groups  # of a table or a list, whose curves lie end to end
    batch_of_data = groups.batch if groups else y.shape[:-1]
    if not hasattr(x, "shape") or x.shape not in (y.shape, y.shape[-1:]) or batch_of_data != batch:
        raise ValueError(
            f"plot.fit needs 1-D x and y of one length for each of {math.prod(batch)} fits, not "
            f"{jax.tree.map(np.shape, x)} and {y.shape}."
        )

    mask = given.mask if groups else split_mask(given.mask, batch, y.shape[-1:]).of_points
    used = mask_of_both(given.present, mask)
    used = True if used is None else np.asarray(used, bool)
    points = Points(x=np.asarray(x, float), y=y, sigma=given.sigma, mask=used)
    points = jax.tree.map(lambda values: np.broadcast_to(values, y.shape), points)

    places = np.split(groups.order, np.cumsum(groups.lengths)[:-1]) if groups else np.ndindex(batch)
    return [jax.tree.map(operator.itemgetter(place), points) for place in places]


def history(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the cost, gradient, step and λ of each step, with the rejected steps marked.

    Args:
        result: one `Fit` or `Solution`, made with `history=True`.
        ax: where to draw; by default in a new figure.
    """
    from matplotlib import ticker

    _check_single(result, "history")
    if result.history is None:
        raise ValueError("This result has no history. Solve with history=True.")
    ax = _axes(ax)
    last_step = max(np.flatnonzero(~np.isnan(result.history.cost)), default=0)
    count = last_step + 1
    for name in ("cost", "gradient_norm", "step_norm", "damping"):
        values = np.asarray(getattr(result.history, name))[:count]
        ax.semilogy(np.where(values > 0, values, np.nan), ".-", label=name.replace("_", " "))

    # Rounding can leave the cost as it is after a step that was taken, but its gain ratio is good.
    # With its defaults, no rule of damping rejects a step whose ratio is above 0.25.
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
    mask: Numbers = None,
    index: Any = ...,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw one parameter of a batch as an image, grey where a fit failed or there is none.

    Args:
        result: the `Fit` of a batch.
        name: of a parameter, such as "k"; or "k_stderr" for its error; or "reduced_chi_square".
        mask: places a flat batch in an image, as `image[mask] = values`.
        index: picks a slice of a volume, such as `np.s_[:, :, 2]`.
        ax: where to draw; by default in a new figure.
        **style: goes to `imshow`.
    """
    _check_is_fit(result, "parameter_map")
    errors = result._scalars(result._errors) if result._errors else {}
    scalars = {f"{scalar}_stderr": error for scalar, error in errors.items()}
    scalars |= {"reduced_chi_square": np.asarray(result.reduced_chi_square)}
    scalars |= result._scalars(result._values)
    check_choice("name", name, scalars)
    image = np.where(result.success & np.isfinite(scalars[name]), scalars[name], np.nan)
    if mask is not None:
        values = image
        image = np.full(np.shape(mask), np.nan)
        image[np.asarray(mask, bool)] = values
    image = image[index]
    if image.ndim != 2:
        raise ValueError(f"The map has shape {image.shape}. Make it 2-D with mask= or index=.")
    ax = _axes(ax)
    # The colours leave out 1% at each end, so that a few wild fits do not take up their range.
    low, high = np.nanpercentile(image, [1, 99]) if np.isfinite(image).any() else (0, 1)
    limits: dict[str, Any] = {} if "norm" in style else {"vmin": low, "vmax": high}
    picture = ax.imshow(image, **(limits | style))
    ax.set(facecolor="0.85", xticks=[], yticks=[])
    ax.figure.colorbar(picture, ax=ax, label=name, extend="both")
    return ax


def pairs(posterior: Posterior) -> np.ndarray:
    """Draw a histogram of each parameter's draws, and a scatter of each pair, in a new figure.

    It returns the square array of axes.

    Args:
        posterior: that of one curve, such as `analysis[key].posterior()`.
    """
    if np.ndim(posterior.converged) or posterior.draws is None:
        raise ValueError("plot.pairs needs the draws of one curve: analysis[key].posterior().")
    fit = posterior._fit
    rows = np.asarray(flat(fit, {name: posterior.draws[name] for name in fit.names})).T
    named = zip(fit._scalars(fit._values), rows, strict=True)
    draws = {name: row for name, row in named if np.ptp(row) > 0}
    if not draws:
        raise ValueError("This posterior has no draws that vary: the fit failed, or all is fixed.")
    size = len(draws)
    figure = pyplot.figure(figsize=(2 * size + 1, 2 * size + 0.6), layout="constrained")
    axes = figure.subplots(size, size, sharex="col", squeeze=False)
    for (row, down), (column, across) in itertools.product(enumerate(draws), repeat=2):
        ax = axes[row, column]
        if row == column:
            ax.hist(draws[down], bins=40, color="0.5")
            ax.set_yticks([])
        elif row > column:
            dots = draws[across][:_MOST_DOTS], draws[down][:_MOST_DOTS]
            ax.plot(*dots, ".", markersize=2, alpha=0.4)
            ax.tick_params(labelleft=column == 0)
        else:
            ax.set_visible(False)
        if row == size - 1:
            ax.set_xlabel(across)
        if column == 0 and row > 0:
            ax.set_ylabel(down)
    figure.suptitle("" if posterior.converged else "The chains have NOT converged.")
    return axes


def l_curve(curve: LCurve, *, ax: Axes | None = None) -> Axes:
    """Draw the roughness against the misfit, with the corner and its β marked.

    Args:
        curve: the result of `strategies.l_curve`.
        ax: where to draw; by default in a new figure.
    """
    from matplotlib import ticker

    ax = _axes(ax)
    points = curve.points
    corner = int(curve.corner)
    ax.loglog(points.misfit, points.roughness, ".-")
    label = f"corner, β = {points.beta[corner]:.3g}"
    ax.loglog(points.misfit[corner], points.roughness[corner], "o", markersize=9, label=label)
    # Misfits often span less than a decade, where labels such as 8 × 10² would overlap.
    ax.xaxis.set_major_formatter(ticker.LogFormatter())
    ax.xaxis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(1, 0.6)))
    ax.set(xlabel="misfit ‖r‖²", ylabel="roughness ‖L(p − reference)‖²")
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    if ax is None:
        _, ax = pyplot.subplots()
    return ax


def _check_is_fit(result: object, function: str) -> None:
    """Raise unless the result is a `Fit`. `function` is the name that the caller used."""
    if not isinstance(result, Fit):
        raise TypeError(
            f"plot.{function} draws a Fit, such as analysis.fit, and not a {type(result).__name__}."
        )


def _check_single(result: Any, function: str) -> None:
    """Raise if the result is that of a batch."""
    if np.ndim(result.status):
        raise ValueError(
            f"plot.{function} draws one fit. Pick it with jax.tree.map(lambda a: a[i], result)."
        )
