"""`Analysis`: a fit that keeps its call, so that every statistic is one method away.

The constructor takes the same steps as `lmjax.fit`, and keeps the pieces that it solved as a
`Fitted`. Each method passes that, or the fit and its model, to the module that computes the
statistic. What is done here is to read the method's arguments as the fit's were read, with their
columns and units, and to pick one curve out of a batch.

The analysis of one curve is a shallow copy of the whole. It still holds the whole call, which the
residuals and the figures of a global fit need.
"""

import copy
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import Numbers, PyTree, Shape
from lmjax.core.options import check_choice
from lmjax.core.refusals import check_compatible
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.description import describe
from lmjax.fitting.labels import key_text
from lmjax.fitting.parameters.columns import is_table
from lmjax.fitting.planning.pieces import Piece
from lmjax.fitting.planning.run import fit_pieces, whole_fit
from lmjax.fitting.reading.arranging import arrays_in, each_array
from lmjax.fitting.reading.call import Argument, Model, call_of
from lmjax.fitting.reading.several import Variants
from lmjax.fitting.reading.tables import columns_in, names_columns
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.families import between
from lmjax.inputs import arrays
from lmjax.inputs.given import Given, take_apart
from lmjax.problem.definition import Inputs
from lmjax.stats import propagation
from lmjax.stats.bootstrap import Bootstrap, bootstrap_of
from lmjax.stats.derived_values import derived_of
from lmjax.stats.diagnosis import Diagnosis, diagnosis_of
from lmjax.stats.evidence import log_evidence_of, log_likelihood_of
from lmjax.stats.goodness import outliers_of, p_value_of, r_squared_of
from lmjax.stats.inversion import Readings, inverse_of
from lmjax.stats.posterior import Posterior, posterior_of
from lmjax.stats.profile import ProfileInterval, profiles_of
from lmjax.stats.propagation import Estimate, Interval, NewNoise
from lmjax.stats.report_table import INTERVALS, table_of
from lmjax.stats.revisit import Fitted, KeptFunctions, SolvedPiece, like_y, points_of
from lmjax.stats.spread import Spread, correlation_root_of, needs_a_root
from lmjax.tracing.jax_modes import with_own_settings

if TYPE_CHECKING:
    from pandas import DataFrame

    from lmjax.stats.drawing import DrawnCurve

_Method = TypeVar("_Method", bound=Callable[..., Any])

# The cached properties of an analysis, which that of one of its curves must not inherit.
_CACHED = ("residuals", "log_likelihood", "log_evidence", "_spread")


def _as_when_fitted(method: _Method) -> _Method:
    """Run a method in the precision of the fit, which may have been made in `jax.enable_x64`."""
    inner = with_own_settings(method)

    @functools.wraps(method)
    def wrapped(self: "Analysis", *args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(self._x64):
            return inner(self, *args, **kwargs)

    return cast(_Method, wrapped)


class Analysis:
    """Runs `lmjax.fit` with these arguments, and keeps them for what is asked next.

    In a batch, `analysis[key]` is the analysis of one curve, by its label, or by its place if the
    labels are no numbers. Iterating gives them all. Arrays in memory are copied.

    It keeps the model as it was fitted, with the values that its closure and its globals had. If
    an array or an object that the model reads is changed in place, what needs the model raises.

    Args:
        model: as for `fit`.
        x: as for `fit`.
        y: as for `fit`.
        p0: as for `fit`.
        **keywords: any of those of `fit`.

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
        points, known = jax.tree.map(
            _copy_if_mutable, (description.curves.points, description.known)
        )
        self._x64: bool = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._curves = description.curves._replace(points=points)
        self._model_keys = tuple(model) if isinstance(model, Mapping) else None  # of several models
        self._x_columns = x if names_columns(x) else None
        self._y_name = y if isinstance(y, str) else None

        pieces, fits = fit_pieces(description._replace(curves=self._curves, known=known))
        parts = [
            SolvedPiece(fit, piece.lowered.prepared().started_at(fit), number)
            for number, (fit, piece) in enumerate(zip(fits, pieces, strict=True))
        ]
        self._whole = Fitted(pieces, parts)
        # This holds a snapshot of the caller's functions, and checks that they are still as fitted.
        self._kept = KeptFunctions(self._whole)
        self._whole_fit = whole_fit(description, pieces, fits)

        # The analysis of one curve narrows these three to that curve.
        self.fit = self._whole_fit
        self._selected = self._whole
        self._place: int | None = None  # the curve's flat index in the whole batch

    @_as_when_fitted
    def predict(self, x: Argument) -> Array:
        """Return the fitted curves at x, with the batch axes first.

        Args:
            x: in the form of the fit's. A table serves if that named columns. For several models,
                a dict of x gives a dict of curves, and one x gives a row for each.
        """
        if self._model_keys:
            return self._for_each_model(Analysis.predict, x)
        return propagation.predicted(self.fit, self._model, self._like_x(x))

    @functools.cached_property
    @_as_when_fitted
    def residuals(self) -> Argument:
        """y less the model, unweighted, in the order and with the labels of y. NaN at its gaps."""
        return self._like_y(lambda part: part.prepared.map(_unweighted_residual), np.nan)

    @functools.cached_property
    @_as_when_fitted
    def log_likelihood(self) -> Array:
        """The log likelihood of the data at the fit, with its constants.

        A global fit has one number. A noise that is not known is taken at its most likely level,
        which for N unweighted points gives -N (log(4π cost / N) + 1) / 2.
        """
        return log_likelihood_of(self._fitted, self.fit)

    @functools.cached_property
    @_as_when_fitted
    def log_evidence(self) -> Array:
        """The log probability of the data under the model, by Laplace's approximation.

        With the prior's density at the fit and the covariance C, it is::

            log_likelihood + log(prior) + log(det(2π C)) / 2

        Bounds that cut the posterior reduce the last term. Each free parameter needs a prior or
        two finite bounds.
        """
        return log_evidence_of(self._fitted, self.fit)

    @_as_when_fitted
    def intervals(self, level: float = 0.95) -> dict[str, Interval]:
        """Return each parameter's interval from its standard error, as `stats.intervals` does.

        Args:
            level: the chance that an interval holds the true value.
        """
        return propagation.intervals(self.fit, level)

    @_as_when_fitted
    def profile_intervals(self, level: float = 0.95) -> dict[str, ProfileInterval]:
        """Return each parameter's profile interval, as `stats.profile_intervals` does.

        Args:
            level: the chance that an interval holds the true value.
        """
        return profiles_of(self._fitted, level)

    @_as_when_fitted
    def bootstrap(self, level: float = 0.95, *, samples: int = 1000, seed: int = 0) -> Bootstrap:
        """Find errors and intervals by fitting resampled data, as `stats.bootstrap` does.

        Args:
            level: the chance that an interval holds the true value.
            samples: how many times each curve is drawn and fitted again.
            seed: the seed of the random numbers.
        """
        return bootstrap_of(self._fitted, level, samples, seed)

    @_as_when_fitted
    def posterior(
        self,
        samples: int = 1000,
        seed: int = 0,
        *,
        level: float = 0.95,
        keep_draws: bool | None = None,
    ) -> Posterior:
        """Draw from each curve's posterior. Check the result's `converged`.

        The prior is the fit's, and flat within the bounds elsewhere. The posterior is that times
        exp(-cost), for the cost of the data alone. A noise that is not known is integrated out,
        which for N points leaves cost^(-N / 2) in place of the exponential.

        The chains start from the minima that a search meets. Curves whose chains disagree run
        again, up to 81 times as long.

        Args:
            samples: how many draws are taken for each curve, from four chains.
            seed: the seed of the random numbers. Each curve gets different ones.
            level: the share of the draws within an interval.
            keep_draws: whether the result holds them. By default it does, up to 32 million values.
        """
        return posterior_of(self._fitted, self.fit, samples, seed, level, keep_draws)

    @_as_when_fitted
    def diagnose(self) -> Diagnosis:
        """Examine the Jacobian at the fit's point, as `stats.diagnose` does."""
        return diagnosis_of(self._fitted)

    @_as_when_fitted
    def confidence_band(self, x: Argument, level: float = 0.95) -> Estimate:
        """Return the curve and where the true one lies, as `stats.confidence_band` does.

        Args:
            x: as for `predict`.
            level: the chance that the true curve lies in the band, at each x.
        """
        if self._model_keys:
            return self._for_each_model(lambda curve, x: curve.confidence_band(x, level), x)
        return propagation.band(self.fit, self._spread, self._model, self._like_x(x), level)

    @_as_when_fitted
    def prediction_band(
        self, x: Argument, level: float = 0.95, *, sigma: Argument = None
    ) -> Estimate:
        """Return the curve and where a new point would lie, as `stats.prediction_band` does.

        Args:
            x: as for `predict`.
            level: the chance that a new measurement lies in the band.
            sigma: that measurement's. It is needed if the fit's points each had one, and under a
                `Likelihood`, where it means Gaussian noise.
        """
        if self._model_keys:
            return self._for_each_model(
                lambda curve, x, sigma: curve.prediction_band(x, level, sigma=sigma), x, sigma
            )

        new_x = self._like_x(x)
        curve = propagation.curve_at(self.fit, self._spread, self._model, new_x)
        shape = curve.value.shape[self.fit.cost.ndim :]
        if sigma is not None:
            sigma = columns_in(x, sigma, "sigma")
        first_x = None if new_x is None else arrays_in(new_x)[0]
        noise = self._new_noise(shape, shape_at_once=shape, sigma=sigma, x=first_x)
        return propagation.band_with_noise(self.fit, curve, noise, level)

    @_as_when_fitted
    def table(
        self,
        intervals: str | None = "stderr",
        derived: Mapping[str, Callable[..., Array]] | None = None,
        level: float = 0.95,
    ) -> "DataFrame":
        """Return a pandas DataFrame with a row for each curve, under its keys.

        A parameter `k` has the columns `k`, `k_stderr`, `k_lower` and `k_upper`.

        `r_squared` is 1 - Σ(y - model)² / Σ(y - mean y)². It is unweighted, and NaN where a
        `Likelihood` does not take the model for the typical y. `p_value` is the chance of a larger
        χ², and NaN unless the noise is known.

        Args:
            intervals: "stderr", "profile", "bootstrap", "posterior", or None for none. Those of
                a posterior are NaN where it has not converged.
            derived: functions of the parameters, by the names of their columns. Their errors
                come from the covariance, and their intervals are of the kind that is asked for.
            level: the chance that an interval holds the true value.
        """
        fitted = self._fitted
        if intervals is not None:
            check_choice("intervals", intervals, INTERVALS)

        derived_values = None
        if derived:
            prepared = fitted.parts[0].prepared
            derived_values = derived_of(prepared, self.fit, self._spread, derived, level)
        figures = {"r_squared": r_squared_of(fitted, self.fit), "p_value": self._p_value()}
        return table_of(fitted, self.fit, intervals, derived_values, level, figures)

    @_as_when_fitted
    def invert(
        self,
        y: Argument,
        level: float = 0.95,
        *,
        sigma: Argument = None,
        replicates: int = 1,
        within: tuple[float | None, float | None] | None = None,
    ) -> Estimate:
        """Return the x at which each curve takes each value of y, with the noise of that reading.

        Beyond the data a curve is followed until it turns. The result is NaN where the curve
        never takes the value, or takes it twice. With the variance v of the curve at that x, and
        the variance σ² of one reading::

            stderr = √(v + σ² / replicates) / |slope of the curve|

        The interval is Fieller's: it holds the x at which the reading lies within the prediction
        band. Where the curve levels off, one of its ends can be infinite.

        Args:
            y: the readings. The result has their axes after those of the batch.
            level: the chance that an interval holds the true x.
            sigma: that of one reading. It is needed if the fit's points each had one.
            replicates: how many readings each value is the mean of.
            within: the lowest and highest x to look at, which can pick one side of a peak. None
                is no limit.
        """
        if self._model_keys:

            def invert_curve(curve: Analysis, y: Argument, sigma: Argument) -> Estimate:
                return curve.invert(y, level, sigma=sigma, replicates=replicates, within=within)

            return self._for_each_model(invert_curve, y, sigma)

        points = self._curves.points if self._place is None else points_of(self._selected)
        values = take_apart(self._in_fitted_unit(y, "y", like="y"), "y").filled()
        values = jnp.asarray(values, self.fit.cost.dtype)
        noise = self._new_noise(values.shape, shape_at_once=(1,), sigma=sigma)
        readings = Readings(values, noise, replicates)
        return inverse_of(self.fit, self._spread, self._model, points.x, within, readings, level)

    @_as_when_fitted
    def outliers(self, rate: float = 0.01) -> Argument:
        """Return True at the points that the noise does not explain, in the form of y.

        The result has the shape and the labels of y. Each residual r is divided by its error, which
        allows for the point's leverage h. That gives r / (s √(1 - h)), where s is the noise as the
        other points tell it. Benjamini and Hochberg's rule then picks the outliers.

        Args:
            rate: the false discovery rate, within each curve.
        """
        if not 0 < rate < 1:
            raise ValueError(f"rate must lie between 0 and 1, as 0.01 does, not at {rate}.")
        check_compatible(self._fitted.features() | {"outliers": True})
        return self._like_y(functools.partial(outliers_of, rate), False)

    @_as_when_fitted
    def plot(
        self,
        keys: Sequence[Any] | None = None,
        *,
        along: str | int | None = None,
        xscale: str | None = None,
        yscale: str = "linear",
        level: float = 0.95,
        residuals: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw the data, the curve, its band and the residuals. Masked points are hollow.

        It returns matplotlib's axes; for a batch, an array with one for each curve.

        Args:
            keys: the curves to draw. By default all are, up to 48.
            along: which column of x lies on the axis, if there are several. Each combination of
                the others gets a curve, if they are few.
            xscale: as in matplotlib. By default it is logarithmic for a dilution series.
            yscale: as in matplotlib.
            level: the chance that the true curve lies in the band, at each x.
            residuals: whether they get a panel.
            ax: where to draw: axes for each curve, or one for all.
        """
        from lmjax.stats import drawing  # only plots need matplotlib

        if keys is None:
            drawing.check_count(self.fit.cost.size)
            chosen = list(self)
        else:
            chosen = [self[key] for key in keys]
        if not chosen:
            raise ValueError("keys names no curve. Leave it out to draw them all.")
        curves = [analysis._drawn_curve() for analysis in chosen]
        style = drawing.Style(
            along=along, xscale=xscale, yscale=yscale, level=level, residuals=residuals
        )
        return drawing.draw_all(curves, style, ax, is_batch=bool(self.fit.cost.shape))

    @_as_when_fitted
    def covariance(self, first: Hashable, second: Hashable) -> Array:
        """Return the covariance between the parameters of two curves.

        It is zero unless a global fit links them. The rows are the first's and the columns the
        second's, each in the order of `fit.covariance`.

        Args:
            first: the key of one curve.
            second: the key of another.
        """
        of_rows = self[first]
        of_columns = self[second]
        if of_rows._place == of_columns._place:
            return jnp.asarray(of_rows.fit.covariance)
        if not self.fit.shared:
            return jnp.zeros_like(jnp.asarray(of_rows.fit.covariance))
        return between(self._whole.linked(), of_rows.fit, of_rows._place, of_columns._place)

    def __getitem__(self, key: Any) -> "Analysis":
        """Return the analysis of one curve. A batch of several axes takes a tuple."""
        labels = self.fit._own_labels
        shape = self.fit.cost.shape
        keys = key if len(shape) > 1 and isinstance(key, tuple) else (key,)
        if len(keys) != len(shape):
            raise IndexError(f"This analysis has a batch of shape {shape}, so {key!r} is no curve.")

        if labels:
            keys = tuple(labels.place_of(label, axis) for axis, label in enumerate(keys))
        index = tuple(map(operator.index, keys))
        places = np.arange(math.prod(shape)).reshape(shape)
        return self._narrowed_to(int(places[index]))

    def __iter__(self) -> Iterator["Analysis"]:
        """Iterate over the curves, in the order of the rows of `fit.to_dataframe()`."""
        if not self.fit.cost.shape:
            return iter([self])
        return map(self._narrowed_to, range(self.fit.cost.size))

    def __copy__(self) -> "Analysis":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, _: object) -> "Analysis":
        """Return a shallow copy, which serves because nothing in an analysis ever changes."""
        return copy.copy(self)

    def __reduce__(self) -> NoReturn:
        raise TypeError("An Analysis holds compiled code, and cannot be pickled. Store its fit.")

    def __repr__(self) -> str:
        return repr(self.fit)

    def _repr_html_(self) -> str | None:
        return self.fit._repr_html_()

    @property
    def _fitted(self) -> Fitted:
        """The problem of this analysis's curves, after a check that it is still as fitted."""
        self._kept.check_problem()
        return self._selected

    @property
    def _model(self) -> Model:
        """The model as it was fitted, without what was wrapped around it for a batch."""
        model = self._kept.functions().model
        # `Variants` wraps several models as one, and each curve picks its own from it.
        if type(model) is not Variants:
            return model
        if not model.keys:  # one model, for curves of several lengths
            return model.model_of(0)
        return model if self._place is None else model.model_of(self._place)

    @functools.cached_property
    def _spread(self) -> Spread:
        """The fit's errors, with a root of the correlation if the covariance would lose digits."""
        root = self._fitted.each(correlation_root_of) if needs_a_root(self.fit) else None
        return Spread.of(self.fit, root)

    @_as_when_fitted
    def _narrowed_to(self, place: int) -> "Analysis":
        """Return the analysis of the curve that has this flat index in the whole batch."""
        piece, part = next(
            (piece, part)
            for piece, part in zip(self._whole.pieces, self._whole.parts, strict=True)
            if piece.curves is None or place in piece.curves
        )
        row = place if piece.curves is None else int(np.argmax(piece.curves == place))
        index = np.unravel_index(row, part.prepared.shape)
        # The history of a global fit is that of the whole, and has no row for each curve.
        fit = dataclasses.replace(part.fit, history=None) if part.fit.shared else part.fit
        fit = jax.tree.map(lambda leaf: leaf[index], fit)

        curve = copy.copy(self)
        for name in _CACHED:
            vars(curve).pop(name, None)
        curve.fit = fit
        curve._selected = Fitted([Piece(piece.lowered)], [SolvedPiece(fit, part.prepared.row(row))])
        curve._place = place
        curve._model_keys = None
        return curve

    def _for_each_model(self, method: Callable[..., PyTree], *arguments: Argument) -> PyTree:
        """Call a method on the analysis of each of several models, and gather the results.

        An argument may be a dict by the models' keys, and each model then gets its entry. If the
        first argument is such a dict, so is the result. Otherwise it has a row for each model.
        """
        assert self._model_keys
        model_keys = set(self._model_keys)

        def is_by_model(argument: Argument) -> bool:
            return isinstance(argument, Mapping) and argument.keys() <= model_keys

        def result_for(key: Hashable) -> PyTree:
            curve = self[key]
            entries = [value[key] if is_by_model(value) else value for value in arguments]
            return method(curve, *entries)

        if is_by_model(arguments[0]):
            return {key: result_for(key) for key in arguments[0]}
        return jax.tree.map(lambda *rows: jnp.stack(rows), *map(result_for, self._model_keys))

    def _like_y(self, values_of_part: Callable[[SolvedPiece], Numbers], gap: float) -> Argument:
        """Return a value for each point in the form of y, with `gap` for any that is missing."""
        self._kept.check_problem()
        by_piece = [values_of_part(part) for part in self._whole.parts]
        return like_y(self._curves, self._whole, by_piece, self._place, gap)

    def _like_x(self, x: Argument) -> Argument:
        """Return a new x in the fit's form: with its columns picked out, and in its units."""
        if self._x_columns is not None:
            # If the fit's x was a dict of names, a new dict is an x itself, and not a table.
            is_dict_table = isinstance(x, dict) and not isinstance(self._x_columns, dict)
            if is_table(x) or is_dict_table:
                x = columns_in(x, self._x_columns, "x")
        if is_table(x):
            return x
        return each_array(x, "x", lambda leaf, name: self._in_fitted_unit(leaf, name, like=name))

    def _in_fitted_unit(self, value: Argument, name: str, like: str) -> Argument:
        """Return a value that has a unit as plain numbers, in the unit of the fit's array `like`.

        `name` is that of the argument, for messages.
        """
        given = take_apart(value, name)
        if given.unit is None:
            return value
        unit = (self._curves.units or {}).get(like)
        return given.in_unit_of(Given(f"the fit's {like}", None, unit=unit), like == "y").filled()

    def _new_noise(
        self, shape: Shape, shape_at_once: Shape, sigma: Argument, x: Argument = None
    ) -> NewNoise:
        """Return the noise of new points, which have this shape after the batch axes.

        With no sigma it is the fit's, if that holds for other points too: if it was a function, or
        one number. Such a function is called on points of the shape `shape_at_once`.
        """
        points = self._curves.points
        function = self._kept.functions().noise
        if sigma is not None:
            sigma = self._in_fitted_unit(sigma, "sigma", like="y")
        elif function and not function.is_density:
            given = points.given or {}
            return propagation.noise_from_function(self.fit, shape, function, given, shape_at_once)
        elif not np.ndim(points.sigma):
            sigma = points.sigma
        return propagation.noise_from_sigma(self.fit, shape, sigma, x)

    def _p_value(self) -> np.ndarray:
        """Return the p-value of χ². One curve of a global fit has that of its whole family."""
        if self._place is None or not self.fit.shared:
            return p_value_of(self._fitted, self.fit)
        return p_value_of(self._whole, self._whole_fit).flat[self._place]

    def _drawn_curve(self) -> "DrawnCurve":
        """Return what it takes to draw this analysis, which must be of one curve."""
        from lmjax.stats.drawing import DrawnCurve

        return DrawnCurve(
            fit=self.fit,
            spread=None if self.fit.covariance is None else self._spread,
            model=self._model,
            points=points_of(self._selected),
            title=self._title(),
            x_name=self._x_columns if isinstance(self._x_columns, str) else None,
            y_name=self._y_name,
        )

    def _title(self) -> str:
        """Return the key of this curve in its batch, or nothing for a lone fit."""
        if self._place is None:
            return ""
        groups = self._curves.groups
        shape = groups.batch if groups else self._whole.parts[0].prepared.shape
        return key_text(self._curves.labels, shape, self._place)


def _copy_if_mutable(leaf: Numbers) -> Numbers:
    """Return a copy of one of NumPy's arrays in memory, and anything else as it is."""
    return leaf.copy() if type(leaf) in (np.ndarray, arrays.Untyped) else leaf


def _unweighted_residual(problem: CurveProblem, inputs: Inputs) -> Array:
    """Return y less the model, for one curve. A missing x is not replaced, and so gives NaN."""
    unfilled = dataclasses.replace(problem, fills_x=False)
    return inputs.data.y - unfilled.predict(inputs, problem.layout.ravel(inputs.start))
