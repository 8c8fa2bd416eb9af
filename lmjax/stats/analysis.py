"""`Analysis`: a fit that keeps its call."""

import copy
import dataclasses
import functools
import math
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.description import describe
from lmjax.fitting.parameters.columns import is_table
from lmjax.fitting.planning.pieces import Piece
from lmjax.fitting.planning.run import fit_pieces, whole_fit
from lmjax.fitting.reading.arranging import each_array
from lmjax.fitting.reading.call import Argument, Model, call_of
from lmjax.fitting.reading.several import Several
from lmjax.fitting.reading.tables import columns_in, names_columns
from lmjax.fitting.reading.y_form import YForm
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.global_fit import between
from lmjax.inputs import arrays
from lmjax.inputs.arrays import Numbers
from lmjax.inputs.given import Given, take_apart
from lmjax.problem.description import Inputs
from lmjax.stats import propagation
from lmjax.stats.bootstrap import Bootstrap, bootstrap_of
from lmjax.stats.diagnosis import Diagnosis, diagnosis_of
from lmjax.stats.profile import ProfileInterval, profiles_of
from lmjax.stats.propagation import Estimate, Interval
from lmjax.stats.revisit import Fitted, Part, map_fits, started_at
from lmjax.tracing.settings import with_own_settings


class Analysis:
    """Runs `lmjax.fit` with these arguments, and keeps them for what is asked next.

    The methods are those of `lmjax.stats`. In a batch, `analysis[key]` is the analysis of one
    curve, by its label or else by its place. Arrays in memory are copied.

    Attributes:
        fit: the `Fit`.

    >>> import lmjax
    >>> analysis = lmjax.Analysis(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.0])
    >>> round(float(analysis.predict(10.0)), 2)
    19.93
    """

    fit: Fit

    @with_own_settings
    def __init__(
        self, model: Model, x: Argument, y: Argument, p0: Argument = None, **keywords: Any
    ) -> None:
        description = describe(call_of(model, x, y, p0, keywords))
        points, known = jax.tree.map(_own, (description.curves.points, description.known))
        self._curves = description.curves._replace(points=points)
        self._model, self._columns = model, x if names_columns(x) else None
        pieces, fits = fit_pieces(description._replace(curves=self._curves, known=known))
        parts = [
            Part(fit, started_at(fit, piece.lowered.prepared()), number)
            for number, (fit, piece) in enumerate(zip(fits, pieces, strict=True))
        ]
        self._whole = self._fitted = Fitted(pieces, parts)
        self._place: int | None = None  # in the whole batch
        self.fit = whole_fit(description, pieces, fits)

    @with_own_settings
    def predict(self, x: Argument) -> Array:
        """The fitted curves at x, batch axes first. A table serves if the fit's x named columns."""
        return propagation.predicted(self.fit, self._model, self._like_x(x))

    @functools.cached_property
    @with_own_settings
    def residuals(self) -> Any:
        """y less the model, unweighted, in the order and with the labels of y. NaN at its gaps."""
        curves, shape = self._curves, self._curves.points.y.shape
        values, form = _residuals(self._whole, shape), curves.y_form
        form = form or YForm(shape, tuple(range(len(shape))))
        if curves.points.present is not None:
            xp = jnp if arrays.is_traced(values) else np
            values = xp.where(xp.asarray(curves.points.present), values, np.nan)
        if self._place is None:
            return form.holding(values)
        if curves.groups:
            rows = np.sort(curves.groups.order[curves.groups.owners == self._place])
            return form.of_rows(rows).holding(values[rows])
        rank = len(shape) - len(self._fitted.parts[0].prepared.problem.shape)
        return form.of_one_curve(rank).holding(values.reshape(-1, *shape[rank:])[self._place])

    def intervals(self, level: float = 0.95) -> dict[str, Interval]:
        return propagation.intervals(self.fit, level)

    def profile_intervals(self, level: float = 0.95) -> dict[str, ProfileInterval]:
        return profiles_of(self._fitted, level)

    def bootstrap(self, level: float = 0.95, *, samples: int = 1000, seed: int = 0) -> Bootstrap:
        return bootstrap_of(self._fitted, level, samples, seed)

    def diagnose(self) -> Diagnosis:
        return diagnosis_of(self._fitted)

    def confidence_band(self, x: Argument, level: float = 0.95) -> Estimate:
        return propagation.confidence_band(self.fit, self._model, self._like_x(x), level)

    def prediction_band(
        self, x: Argument, level: float = 0.95, *, sigma: Argument = None
    ) -> Estimate:
        if sigma is not None:
            sigma = self._in_unit(columns_in(x, sigma, "sigma"), "sigma", like="y")
        return propagation.prediction_band(
            self.fit, self._model, self._like_x(x), level, sigma=sigma
        )

    @with_own_settings
    def covariance(self, first: Any, second: Any) -> Array:
        """Between the parameters of two curves, by their keys; zero unless a global fit links them.

        The rows are the first's and the columns the second's, as in `fit.covariance`.
        """
        one, other = self[first], self[second]
        if one._place == other._place or not self.fit.shared:
            return jnp.asarray(one.fit.covariance) * (one._place == other._place)
        return between(self._whole.linked(), one.fit, one._place, other._place)

    def __getitem__(self, key: Any) -> "Analysis":
        labels, shape = self.fit._own_labels, self.fit.cost.shape
        keys = key if len(shape) > 1 and isinstance(key, tuple) else (key,)
        if len(keys) != len(shape):
            raise IndexError(f"This analysis has a batch of shape {shape}, so {key!r} is no curve.")
        places = [labels.place_of(k, axis) if labels else k for axis, k in enumerate(keys)]
        return self._one(
            int(np.arange(math.prod(shape)).reshape(shape)[tuple(map(operator.index, places))])
        )

    def __iter__(self) -> Iterator["Analysis"]:
        """The curves, in the order of the rows of `fit.to_dataframe()`."""
        return map(self._one, range(self.fit.cost.size)) if self.fit.cost.shape else iter([self])

    def __repr__(self) -> str:
        return repr(self.fit)

    def _one(self, place: int) -> "Analysis":
        piece, part = next(
            (piece, part)
            for piece, part in zip(*self._whole, strict=True)
            if piece.curves is None or place in piece.curves
        )
        row = place if piece.curves is None else int(np.argmax(piece.curves == place))
        index = np.unravel_index(row, part.prepared.batch)
        fit = dataclasses.replace(part.fit, history=None) if part.fit.shared else part.fit
        one = copy.copy(self)
        vars(one).pop("residuals", None)
        one.fit, one._place = jax.tree.map(lambda leaf: leaf[index], fit), place
        if type(model := piece.lowered.description.functions.model) is Several:
            one._model = model.of_row(place)
        one._fitted = Fitted([Piece(piece.lowered)], [Part(one.fit, part.prepared.row(row))])
        return one

    def _like_x(self, x: Argument) -> Argument:
        if self._columns is not None and (
            is_table(x) or isinstance(x, dict) and not isinstance(self._columns, dict)
        ):
            x = columns_in(x, self._columns, "x")
        return (
            x
            if is_table(x)
            else each_array(x, "x", lambda leaf, name: self._in_unit(leaf, name, name))
        )

    def _in_unit(self, value: Argument, name: str, like: str) -> Argument:
        given, unit = take_apart(value, name), (self._curves.units or {}).get(like)
        if given.unit is None:
            return value
        return given.in_unit_of(Given(f"the fit's {like}", None, unit=unit), like == "y").filled()


def _own(leaf: Numbers) -> Numbers:
    return leaf.copy() if type(leaf) in (np.ndarray, arrays.Untyped) else leaf


def _residuals(fitted: Fitted, shape: tuple[int, ...]) -> Numbers:
    """With the axes in the order in which y was read."""
    found = [map_fits(_difference, part.prepared) for part in fitted.parts]
    if fitted.pieces[0].groups is None:
        return found[0]
    is_traced = any(map(arrays.is_traced, found))
    values: Any = (jnp if is_traced else np).full(math.prod(shape), np.nan, found[0].dtype)
    for (_, groups, curves), own in zip(fitted.pieces, found, strict=True):
        assert groups and curves is not None
        rows, is_real = groups.rows(curves, own.shape[-1])
        if is_traced:
            values = values.at[rows[is_real]].set(own[is_real])
        else:
            values[rows[is_real]] = np.asarray(own)[is_real]
    return values.reshape(shape)


def _difference(problem: CurveProblem, inputs: Inputs) -> Array:
    unfilled = dataclasses.replace(problem, fills_x=False)
    return inputs.data.y - unfilled.predict(inputs, problem.layout.ravel(inputs.start))
