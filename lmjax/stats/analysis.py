"""`Analysis`: a fit that keeps its call."""

import copy
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import Numbers, PyTree
from lmjax.core.options import check_choice
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.description import describe
from lmjax.fitting.labels import key_text
from lmjax.fitting.parameters.columns import is_table
from lmjax.fitting.planning.pieces import Piece
from lmjax.fitting.planning.run import fit_pieces, whole_fit
from lmjax.fitting.reading.arranging import arrays_in, each_array
from lmjax.fitting.reading.call import Argument, Model, call_of
from lmjax.fitting.reading.points import Points
from lmjax.fitting.reading.several import Variants
from lmjax.fitting.reading.tables import columns_in, names_columns
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.families import between
from lmjax.inputs import arrays
from lmjax.inputs.given import Given, take_apart
from lmjax.problem.definition import Inputs
from lmjax.problem.refusals import check_compatible
from lmjax.stats import propagation
from lmjax.stats.bootstrap import Bootstrap, bootstrap_of
from lmjax.stats.derived_values import derived_of
from lmjax.stats.diagnosis import Diagnosis, diagnosis_of
from lmjax.stats.evidence import log_evidence_of, log_likelihood_of
from lmjax.stats.goodness import outliers_of, p_value_of, r_squared_of
from lmjax.stats.inversion import Readings, inverse_of
from lmjax.stats.posterior import Posterior, posterior_of
from lmjax.stats.profile import ProfileInterval, profiles_of
from lmjax.stats.propagation import Estimate, Interval
from lmjax.stats.report_table import INTERVALS, table_of
from lmjax.stats.revisit import Fitted, KeptFunctions, SolvedPiece, like_y, points_of
from lmjax.stats.spread import Spread, correlation_root_of, needs_a_root
from lmjax.tracing.jax_modes import with_own_settings

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _as_when_fitted(method: _Method) -> _Method:
    """In the precision of the fit, which may have been made inside `jax.enable_x64`."""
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
        points, known = jax.tree.map(_own, (description.curves.points, description.known))
        self._x64: bool = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._curves = description.curves._replace(points=points)
        self._keys = tuple(model) if isinstance(model, Mapping) else None  # of several models
        self._columns = x if names_columns(x) else None
        self._y_name = y if isinstance(y, str) else None
        pieces, fits = fit_pieces(description._replace(curves=self._curves, known=known))
        parts = [
            SolvedPiece(fit, piece.lowered.prepared().started_at(fit), number)
            for number, (fit, piece) in enumerate(zip(fits, pieces, strict=True))
        ]
        self._whole = self._own = Fitted(pieces, parts)
        self._kept = KeptFunctions(self._whole)
        self._place: int | None = None  # in the whole batch
        self.fit = self._whole_fit = whole_fit(description, pieces, fits)

    @_as_when_fitted
    def predict(self, x: Argument) -> Array:
        """The fitted curves, batch axes first.

        Args:
            x: in the form of the fit's. A table serves if that named columns. For several models,
                a dict of x gives a dict of curves, and one x gives a row for each.
        """
        if self._keys:
            return self._for_each_model(Analysis.predict, x)
        return propagation.predicted(self.fit, self._model, self._like_x(x))

    @functools.cached_property
    @_as_when_fitted
    def residuals(self) -> Any:
        """y less the model, unweighted, in the order and with the labels of y. NaN at its gaps."""
        return self._like_y(lambda part: part.prepared.map(_difference), np.nan)

    @functools.cached_property
    @_as_when_fitted
    def log_likelihood(self) -> Array:
        """Of the data at the fit, with its constants; for a global fit, one number.

        A noise that is not known is taken at its most likely level.
        """
        return log_likelihood_of(self._fitted, self.fit)

    @functools.cached_property
    @_as_when_fitted
    def log_evidence(self) -> Array:
        """The log probability of the data under the model, by Laplace's approximation.

        Each free parameter needs a prior or two finite bounds.
        """
        return log_evidence_of(self._fitted, self.fit)

    @_as_when_fitted
    def intervals(self, level: float = 0.95) -> dict[str, Interval]:
        """As `stats.intervals`.

        Args:
            level: the chance that an interval holds the true value.
        """
        return propagation.intervals(self.fit, level)

    @_as_when_fitted
    def profile_intervals(self, level: float = 0.95) -> dict[str, ProfileInterval]:
        """As `stats.profile_intervals`.

        Args:
            level: the chance that an interval holds the true value.
        """
        return profiles_of(self._fitted, level)

    @_as_when_fitted
    def bootstrap(self, level: float = 0.95, *, samples: int = 1000, seed: int = 0) -> Bootstrap:
        """As `stats.bootstrap`.

        Args:
            level: the chance that an interval holds the true value.
            samples: how many times each curve is drawn and fitted again.
            seed: of the random numbers.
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
        """Draws from each curve's posterior. Check its `converged`.

        The prior is the fit's, and flat within the bounds elsewhere. A noise that is not known is
        integrated out. The chains start from the minima that a search meets. Curves whose chains
        disagree run again, up to 81 times as long.

        Args:
            samples: how many draws are taken for each curve, from four chains.
            seed: of the random numbers. Each curve has its own.
            level: the share of the draws within an interval.
            keep_draws: whether the result holds them. By default it does, up to 32 million values.
        """
        return posterior_of(self._fitted, self.fit, samples, seed, level, keep_draws)

    @_as_when_fitted
    def diagnose(self) -> Diagnosis:
        """As `stats.diagnose`."""
        return diagnosis_of(self._fitted)

    @_as_when_fitted
    def confidence_band(self, x: Argument, level: float = 0.95) -> Estimate:
        """As `stats.confidence_band`.

        Args:
            x: as for `predict`.
            level: the chance that the true curve lies in the band, at each x.
        """
        if self._keys:
            return self._for_each_model(lambda one, at: one.confidence_band(at, level), x)
        return propagation.band(self.fit, self._spread, self._model, self._like_x(x), level)

    @_as_when_fitted
    def prediction_band(
        self, x: Argument, level: float = 0.95, *, sigma: Argument = None
    ) -> Estimate:
        """As `stats.prediction_band`.

        Args:
            x: as for `predict`.
            level: the chance that a new measurement lies in the band.
            sigma: of that measurement. It is needed if the fit's points had their own, and under
                a `Likelihood`, where it means Gaussian noise.
        """
        if self._keys:
            return self._for_each_model(
                lambda one, at, width: one.prediction_band(at, level, sigma=width), x, sigma
            )
        at = self._like_x(x)
        curve = propagation.curve_at(self.fit, self._spread, self._model, at)
        shape = curve.value.shape[self.fit.cost.ndim :]
        sigma = None if sigma is None else columns_in(x, sigma, "sigma")
        noise = self._new_noise(shape, shape, sigma, None if at is None else arrays_in(at)[0])
        return propagation.band_with_noise(self.fit, curve, noise, level)

    @_as_when_fitted
    def table(
        self,
        intervals: str | None = "stderr",
        derived: Mapping[str, Callable[..., Array]] | None = None,
        level: float = 0.95,
    ) -> Any:
        """A pandas DataFrame with a row for each curve, under its keys.

        A parameter `k` has the columns `k`, `k_stderr`, `k_lower` and `k_upper`. `r_squared` is
        unweighted, and NaN where a `Likelihood` does not take the model for the typical y.
        `p_value` is the chance of a larger χ², and NaN unless the noise is known.

        Args:
            intervals: "stderr", "profile", "bootstrap", "posterior", or None for none. Those of
                a posterior are NaN where it has not converged.
            derived: functions of the parameters, by the names of their columns. Their errors
                come from the covariance, and their intervals are of the kind that is asked for.
            level: of the intervals.
        """
        fitted, fit = self._fitted, self.fit
        if intervals is not None:
            check_choice("intervals", intervals, INTERVALS)
        prepared = fitted.parts[0].prepared
        values = derived_of(prepared, fit, self._spread, derived, level) if derived else None
        figures = {"r_squared": r_squared_of(fitted, fit), "p_value": self._p_value()}
        return table_of(fitted, fit, intervals, values, level, figures)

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
        """The x at which each curve takes each value of y, with the noise of that reading.

        Beyond the data a curve is followed until it turns. The result is NaN where the curve
        never takes the value, or takes it twice. The interval holds the x at which the reading lies
        within the prediction band. Where the curve levels off, one of its ends can be infinite.

        Args:
            y: the readings. The result has their axes after those of the batch.
            level: of the intervals.
            sigma: of one reading. It is needed if the fit's points had their own.
            replicates: how many readings each value is the mean of.
            within: the lowest and highest x to look at, which can pick one side of a peak. None
                is no limit.
        """
        if self._keys:

            def of_one(one: Analysis, value: Argument, width: Argument) -> Estimate:
                return one.invert(value, level, sigma=width, replicates=replicates, within=within)

            return self._for_each_model(of_one, y, sigma)
        x = self._curves.points.x if self._place is None else self._drawn().x
        values = take_apart(self._in_unit(y, "y", "y"), "y").filled()
        values = jnp.asarray(values, self.fit.cost.dtype)
        readings = Readings(values, self._new_noise(values.shape, (1,), sigma), replicates)
        return inverse_of(self.fit, self._spread, self._model, x, within, readings, level)

    @_as_when_fitted
    def outliers(self, rate: float = 0.01) -> Any:
        """True at the points that the noise does not explain, with the shape and labels of y.

        Each residual is divided by its own error, which allows for the point's leverage.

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
        """Draws the data, the curve, its band and the residuals. Masked points are hollow.

        It returns matplotlib's axes; for a batch, an array with one for each curve.

        Args:
            keys: the curves to draw. By default all are, up to 48.
            along: which column of x lies on the axis, if there are several. Each combination of
                the others gets a curve, if they are few.
            xscale: as in matplotlib. By default it is logarithmic for a dilution series.
            yscale: as in matplotlib.
            level: of the band.
            residuals: whether they get a panel.
            ax: where to draw: axes for each curve, or one for all.
        """
        from lmjax.stats import drawing

        if keys is None:
            drawing.check_count(self.fit.cost.size)
        chosen = list(self) if keys is None else [self[key] for key in keys]
        style = drawing.Style(along, xscale, yscale, level, residuals)
        names = self._columns if isinstance(self._columns, str) else None, self._y_name
        curves = [one._as_curve(*names) for one in chosen]
        return drawing.draw_all(curves, style, ax, as_array=bool(self.fit.cost.shape))

    @_as_when_fitted
    def covariance(self, first: Any, second: Any) -> Array:
        """Between the parameters of two curves, by their keys; zero unless a global fit links them.

        The rows are the first's and the columns the second's, as in `fit.covariance`.

        Args:
            first: the key of one curve.
            second: the key of another.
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

    def __copy__(self) -> "Analysis":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, _: object) -> "Analysis":
        """Nothing in it ever changes."""
        return copy.copy(self)

    def __reduce__(self) -> NoReturn:
        raise TypeError("An Analysis holds compiled code, and cannot be pickled. Store its fit.")

    def __repr__(self) -> str:
        return repr(self.fit)

    def _repr_html_(self) -> str | None:
        return self.fit._repr_html_()

    @property
    def _fitted(self) -> Fitted:
        self._kept.check_problem()
        return self._own

    @property
    def _model(self) -> Model:
        """As it was fitted, without what was wrapped around it for a batch."""
        model = self._kept.functions().model
        if type(model) is not Variants:
            return model
        if not model.keys:
            return model.model_of(0)
        return model if self._place is None else model.model_of(self._place)

    @functools.cached_property
    def _spread(self) -> Spread:
        root = self._fitted.each(correlation_root_of) if needs_a_root(self.fit) else None
        return Spread.of(self.fit, root)

    def _as_curve(self, x_name: str | None, y_name: str | None) -> Any:
        from lmjax.stats.drawing import DrawnCurve

        spread = None if self.fit.covariance is None else self._spread
        return DrawnCurve(
            self.fit, spread, self._model, self._drawn(), self._title(), x_name, y_name
        )

    @_as_when_fitted
    def _one(self, place: int) -> "Analysis":
        piece, part = next(
            (piece, part)
            for piece, part in zip(*self._whole, strict=True)
            if piece.curves is None or place in piece.curves
        )
        row = place if piece.curves is None else int(np.argmax(piece.curves == place))
        index = np.unravel_index(row, part.prepared.shape)
        fit = dataclasses.replace(part.fit, history=None) if part.fit.shared else part.fit
        one = copy.copy(self)
        for name in ("residuals", "log_likelihood", "log_evidence", "_spread"):
            vars(one).pop(name, None)
        one.fit, one._place = jax.tree.map(lambda leaf: leaf[index], fit), place
        one._keys = None
        one._own = Fitted([Piece(piece.lowered)], [SolvedPiece(one.fit, part.prepared.row(row))])
        return one

    def _for_each_model(self, ask: Callable[..., PyTree], *arguments: Argument) -> PyTree:
        """A dict if the first argument is one by the models' keys, and else a row for each."""
        assert self._keys
        known = dict.fromkeys(self._keys).keys()

        def is_by_key(value: Argument) -> bool:
            return isinstance(value, Mapping) and value.keys() <= known

        found = {
            key: ask(self[key], *(a[key] if is_by_key(a) else a for a in arguments))
            for key in (arguments[0] if is_by_key(arguments[0]) else known)
        }
        if is_by_key(arguments[0]):
            return found
        return jax.tree.map(lambda *rows: jnp.stack(rows), *found.values())

    def _like_y(self, of_part: Callable[[SolvedPiece], Numbers], gap: Any) -> Any:
        self._kept.check_problem()
        return like_y(
            self._curves, self._whole, list(map(of_part, self._whole.parts)), self._place, gap
        )

    def _drawn(self) -> Points:
        return points_of(self._own)

    def _title(self) -> str:
        shape = (
            self._curves.groups.batch
            if self._curves.groups
            else self._whole.parts[0].prepared.shape
        )
        return "" if self._place is None else key_text(self._curves.labels, shape, self._place)

    def _new_noise(
        self, shape: tuple[int, ...], at_once: tuple[int, ...], sigma: Argument, x: Argument = None
    ) -> propagation.NewNoise:
        """With no sigma it is the fit's own, if that holds for other points too."""
        points, function = self._curves.points, self._kept.functions().noise
        if sigma is not None:
            sigma = self._in_unit(sigma, "sigma", like="y")
        elif function and not function.is_density:
            return propagation.with_function(self.fit, shape, function, points.given or {}, at_once)
        elif not np.ndim(points.sigma):
            sigma = points.sigma
        return propagation.with_sigma(self.fit, shape, sigma, x)

    def _p_value(self) -> np.ndarray:
        if self._place is None or not self.fit.shared:
            return p_value_of(self._fitted, self.fit)
        return p_value_of(self._whole, self._whole_fit).flat[self._place]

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


def _difference(problem: CurveProblem, inputs: Inputs) -> Array:
    unfilled = dataclasses.replace(problem, fills_x=False)
    return inputs.data.y - unfilled.predict(inputs, problem.layout.ravel(inputs.start))
