"""`scipy.optimize.curve_fit` and `leastsq`, SciPy's two interfaces in the manner of MINPACK.

Each turns its arguments into those of `least_squares_api.run`, and that result into SciPy's
tuple, with a covariance and MINPACK's details.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np
import scipy.linalg
from scipy.optimize import OptimizeResult, OptimizeWarning

from lmjax.core.named_types import AnyArray, Numbers
from lmjax.core.options import check_choice
from lmjax.fitting.parameters.columns import as_columns, as_model_sees, is_table
from lmjax.fitting.parameters.names import signature_of
from lmjax.fitting.reading.arranging import plain_x
from lmjax.problem.messages import warn_caller
from lmjax.scipy.least_squares_api import minpack_tolerances, read_bounds, run, with_arguments
from lmjax.scipy.solver_bridge import ScipyFunctions
from lmjax.tracing.numpy_calls import call_traced

# Options of SciPy's own algorithms, which lmjax's has no use for.
_IGNORED = ("factor", "diag", "tr_options", "workers")

_MINPACK_FLAGS = {0: 5, 1: 4, 2: 1, 3: 2}  # by the status of `least_squares`
_NO_FURTHER_PROGRESS = 6  # MINPACK's flag for any other


def curve_fit(
    f: Callable[..., Numbers],
    xdata: Any,
    ydata: Numbers,
    p0: Numbers = None,
    sigma: Numbers = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """SciPy's function of this name, in float64. docs/scipy.md lists each difference.

    Args:
        f: the model, `f(xdata, *params)`.
        xdata: where the data were measured.
        ydata: the data.
        p0: the start; by default all ones.
        sigma: standard deviations, or a covariance.
        absolute_sigma: if false, the covariance is scaled by the reduced chi-square.
        check_finite: whether NaN or infinity in the data raises.
        bounds: (lower, upper).
        method: as for `least_squares`.
        jac: as for `least_squares`, but with the arguments of f.
        full_output: whether to return a dict of details, a message and a flag too.
        nan_policy: "raise", "omit" or None.
        **kwargs: go to `leastsq` or `least_squares`.

    >>> best, covariance = curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [0, 1, 1, 3])
    >>> best.round(6)
    array([ 0.9, -0.1])
    """
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument.")
    p0 = _default_start(f, bounds) if p0 is None else np.ravel(p0)
    is_bounded = np.isfinite(read_bounds(bounds, len(p0))).any()
    method = method or ("trf" if is_bounded else "lm")
    check_choice("method", method, ("trf", "dogbox", "lm"))
    xdata, ydata, sigma = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
    if method == "lm" and ydata.size != 1 and len(p0) > ydata.size:
        raise TypeError(
            f"The number of func parameters={len(p0)} must not exceed the number of data "
            f"points={ydata.size}"
        )
    whiten = functools.partial(_whiten, _whitener(sigma, ydata.size))
    xdata = _without_labels(f, xdata, p0)

    def residual(params: AnyArray, xp: ModuleType, _: object) -> AnyArray:
        curve = xp.asarray(call_traced(f, xdata, *params))
        if max(curve.ndim, ydata.ndim) > 1 and curve.shape != ydata.shape:
            raise ValueError(
                f"The model returns shape {curve.shape}, but ydata has shape {ydata.shape}. "
                "Flatten both to one dimension."
            )
        return whiten(xp.ravel(curve - ydata), xp)

    by_columns = kwargs.pop("col_deriv", False)

    def jacobian(params: np.ndarray) -> np.ndarray:
        matrix = np.asarray(jac(xdata, *params))
        return whiten(matrix.T if by_columns else matrix, np)

    options = _as_least_squares_options(kwargs, method)
    derivative = jacobian if callable(jac) else jac or "2-point"
    result = run(ScipyFunctions(f, residual), p0, derivative, bounds, method, **options)
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")

    covariance = covariance_of(result.jac, 2 * result.cost, absolute_sigma)
    if not np.isfinite(covariance).all():
        warn_caller("Covariance of the parameters could not be estimated", OptimizeWarning)
    if not full_output:
        return result.x, covariance
    if method == "lm":  # SciPy's then answers as `leastsq` does
        return result.x, covariance, minpack_details(result), result.message, _minpack_flag(result)
    details = {"nfev": result.nfev, "fvec": result.fun}
    return result.x, covariance, details, result.message, result.status


def _minpack_flag(result: OptimizeResult) -> int:
    return _MINPACK_FLAGS.get(result.status, _NO_FURTHER_PROGRESS)


def _as_least_squares_options(kwargs: dict[str, Any], method: str) -> dict[str, Any]:
    """Translate the further keywords, which may be `leastsq`'s, into those of `least_squares`."""
    options = {name: value for name, value in kwargs.items() if name not in _IGNORED}
    if "maxfev" in options:
        options["max_nfev"] = options.pop("maxfev") or None
    if method == "lm":
        given = [name for name in ("ftol", "xtol", "gtol") if options.get(name) is not None]
        options |= minpack_tolerances(**{name: options[name] for name in given})
    epsfcn = options.pop("epsfcn", None)
    if epsfcn:
        options["diff_step"] = epsfcn**0.5
    return options


def minpack_details(result: OptimizeResult) -> dict[str, Any]:
    """Return MINPACK's `infodict`, with the pivoted QR factors of the final Jacobian."""
    (packed, _), _, pivots = scipy.linalg.qr(result.jac, mode="raw", pivoting=True)
    basis, _ = scipy.linalg.qr(result.jac[:, pivots], mode="economic")
    return {
        "nfev": result.nfev,
        "fvec": result.fun,
        "fjac": packed.T,
        "ipvt": pivots,
        "qtf": basis.T @ result.fun,
    }


def _without_labels(f: Callable[..., Numbers], xdata: Any, p0: np.ndarray) -> Any:
    """Return x as plain arrays, unless the model relies on its labels. JAX takes no pandas objects.

    The model is tried on both. It gets the plain form if that gives the same curve, or if only
    that works.
    """
    if not hasattr(xdata, "to_numpy"):
        return xdata
    with jax.enable_x64(True):
        try:
            if is_table(xdata):
                plain = as_model_sees(plain_x(as_columns(xdata, lambda x: f(x, *p0))))
            else:
                plain = xdata.to_numpy(float, copy=True)
            from_plain = np.asarray(f(plain, *p0))
        except Exception:
            return xdata
        try:
            from_labelled = np.asarray(f(xdata, *p0))
        except Exception:
            return plain
    return plain if np.array_equal(from_plain, from_labelled) else xdata


def _default_start(f: Callable[..., Numbers], bounds: Any) -> np.ndarray:
    """Return SciPy's start: the middle of two bounds, 1 inside a single bound, and otherwise 1."""
    size = len(signature_of(f).positional)
    if size == 0:
        raise ValueError("Unable to determine number of fit parameters.")
    lower, upper = read_bounds(bounds, size)
    with np.errstate(invalid="ignore"):
        choices = [(lower + upper) / 2, lower + 1, upper - 1]
    return np.select([np.isfinite(choice) for choice in choices], choices, 1.0)


def _read_data(
    xdata: Any, ydata: Numbers, sigma: Numbers, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, np.ndarray, np.ndarray | None]:
    """Return x, y and sigma as arrays, with SciPy's checks and without the points to omit."""
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
    if check_finite is None:
        check_finite = nan_policy is None
    convert = np.asarray_chkfinite if check_finite else np.asarray
    ydata = convert(ydata, float).copy()
    if isinstance(xdata, list | tuple | np.ndarray):  # anything else goes to the model as it is
        xdata = convert(xdata, float).copy()  # JAX may remember an array in float64
    sigma = None if sigma is None else np.asarray(sigma, float)
    if ydata.size == 0:
        raise ValueError("`ydata` must not be empty!")
    if nan_policy is None:
        return xdata, ydata, sigma

    is_nan_in_x = np.isnan(xdata)
    predictor_axes = tuple(range(np.ndim(is_nan_in_x) - 1))
    keep = ~(np.isnan(ydata) | np.any(is_nan_in_x, axis=predictor_axes))
    if keep.all():
        return xdata, ydata, sigma
    if nan_policy == "raise":
        raise ValueError("The input contains nan values")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[keep] if sigma.ndim == 1 else sigma[np.ix_(keep, keep)]
    return np.asarray(xdata)[..., keep], np.asarray(ydata)[keep], sigma


def _whitener(sigma: np.ndarray | None, size: int) -> np.ndarray | None:
    """Return what weights the residuals: 1 / sigma, or L⁻¹ for a covariance L Lᵀ."""
    if sigma is None:
        return None
    if sigma.size == 1 or sigma.shape == (size,):
        return 1 / sigma.ravel()
    if sigma.shape != (size, size):
        raise ValueError("`sigma` has incorrect shape.")
    try:
        return scipy.linalg.solve_triangular(np.linalg.cholesky(sigma), np.eye(size), lower=True)
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error


def _whiten(whitener: np.ndarray | None, rows: AnyArray, xp: ModuleType) -> AnyArray:
    """Weight residuals, or the rows of a Jacobian."""
    if whitener is None:
        return rows
    if whitener.ndim == 2:
        return xp.matmul(whitener, rows)
    return (rows.T * whitener).T


def covariance_of(jacobian: np.ndarray, chi_square: float, absolute: bool) -> np.ndarray:
    """Return (JᵀJ)⁻¹, times the reduced chi-square unless `absolute`.

    It is all infinite at a loss of rank, which is judged on scaled columns and so is free of units.
    """
    rows, size = jacobian.shape
    lengths = np.linalg.norm(jacobian, axis=0)
    unknown = np.full((size, size), np.inf)
    has_enough_rows = rows >= size if absolute else rows > size
    if not (has_enough_rows and np.all(lengths > 0)):
        return unknown
    _, values, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    if not values[-1] > 1e-10:  # the error of a Jacobian by differences
        return unknown
    inverse = (directions.T / values**2) @ directions / np.outer(lengths, lengths)
    return inverse if absolute else inverse * chi_square / (rows - size)


def leastsq(
    func: Callable[..., Numbers],
    x0: Numbers,
    args: Any = (),
    Dfun: Callable[..., Numbers] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    ftol: float = 1.49012e-8,
    xtol: float = 1.49012e-8,
    gtol: float = 0.0,
    maxfev: int = 0,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: Numbers = None,
) -> tuple[Any, ...]:
    """SciPy's function of this name, in float64. docs/scipy.md lists each difference.

    Args:
        func: returns the residuals, as `func(x, *args)`.
        x0: the start.
        args: for func and Dfun.
        Dfun: returns the Jacobian.
        full_output: whether to return the covariance, a dict of details and a message too.
        col_deriv: whether Dfun returns the transpose.
        ftol: on the relative fall in cost.
        xtol: on the relative step.
        gtol: on the gradient.
        maxfev: the most trial points.
        epsfcn: if given, the Jacobian is taken by differences, with its root as the step.
        factor: is ignored.
        diag: is ignored.

    >>> leastsq(lambda x: x**2 - 2, [1.0])[0].round(8)
    array([1.41421356])
    """
    x0 = np.ravel(x0)
    if not isinstance(args, tuple):
        args = (args,)
    functions = with_arguments(func, args, {})
    with jax.enable_x64(True):
        rows = len(functions.residual(x0.astype(float), np, functions.numbers))
    if rows < len(x0):
        raise TypeError(f"Improper input: func returns {rows} values for {len(x0)} variables.")

    def jacobian(x: np.ndarray) -> np.ndarray:
        assert Dfun
        matrix = np.asarray(Dfun(x, *args))
        return matrix.T if col_deriv else matrix

    result = run(
        functions, x0, jacobian if Dfun else "2-point", (-np.inf, np.inf), "lm",
        max_nfev=maxfev or None, diff_step=epsfcn**0.5 if epsfcn else None,
        **minpack_tolerances(ftol=ftol, xtol=xtol, gtol=gtol),
    )  # fmt: skip

    flag = _minpack_flag(result)
    if not full_output:
        if not result.success:
            warn_caller(result.message, RuntimeWarning)
        return result.x, flag
    inverse = covariance_of(result.jac, 0, absolute=True) if result.success else np.inf
    covariance = inverse if np.isfinite(inverse).all() else None
    details = minpack_details(result)
    if Dfun:
        details["njev"] = result.njev
    return result.x, covariance, details, result.message, flag
