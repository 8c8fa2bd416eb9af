"""`scipy.optimize.curve_fit`.

`scipy.optimize.leastsq`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg
from scipy.optimize import OptimizeWarning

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


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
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

    def residual(params: Any, xp: Any, _: Any) -> Any:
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
    details = (
        minpack_details(result) if method == "lm" else {"nfev": result.nfev, "fvec": result.fun}
    )
    return result.x, covariance, details, result.message, result.status


def _as_least_squares_options(kwargs: dict[str, Any], method: str) -> dict[str, Any]:
    options = {name: value for name, value in kwargs.items() if name not in _IGNORED}
    if "maxfev" in options:
        options["max_nfev"] = options.pop("maxfev") or None
    if method == "lm":
        given = {n: options[n] for n in ("ftol", "xtol", "gtol") if options.get(n) is not None}
        options |= minpack_tolerances(**given)
    if epsfcn := options.pop("epsfcn", None):
        options["diff_step"] = epsfcn**0.5
    return options


def minpack_details(result: Any) -> dict[str, Any]:
    (packed, _), _, pivots = scipy.linalg.qr(result.jac, mode="raw", pivoting=True)
    basis = scipy.linalg.qr(result.jac[:, pivots], mode="economic")[0]
    return {
        "nfev": result.nfev,
        "fvec": result.fun,
        "fjac": packed.T,
        "ipvt": pivots,
        "qtf": basis.T @ result.fun,
    }


def _without_labels(f: Callable[..., Any], xdata: Any, p0: np.ndarray) -> Any:
    """JAX takes no pandas objects, so a model gets plain arrays unless it relies on the labels."""
    if not hasattr(xdata, "to_numpy"):
        return xdata
    results = []
    with jax.enable_x64(True):
        try:
            plain = (
                as_model_sees(plain_x(as_columns(xdata, lambda x: f(x, *p0))))
                if is_table(xdata)
                else xdata.to_numpy(float, copy=True)
            )
            results.append(np.asarray(f(plain, *p0)))
            results.append(np.asarray(f(xdata, *p0)))
        except Exception:
            return plain if results else xdata
    return plain if np.array_equal(results[0], results[1]) else xdata


def _default_start(f: Callable[..., Any], bounds: Any) -> np.ndarray:
    size = len(signature_of(f).positional)
    if size == 0:
        raise ValueError("Unable to determine number of fit parameters.")
    lower, upper = read_bounds(bounds, size)
    with np.errstate(invalid="ignore"):
        choices = [(lower + upper) / 2, lower + 1, upper - 1]
    return np.select([np.isfinite(choice) for choice in choices], choices, 1.0)


def _read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, np.ndarray, np.ndarray | None]:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
    check_finite = nan_policy is None if check_finite is None else check_finite
    convert = np.asarray_chkfinite if check_finite else np.asarray
    ydata = convert(ydata, float).copy()
    if isinstance(xdata, list | tuple | np.ndarray):  # anything else goes to the model as it is
        xdata = convert(xdata, float).copy()  # JAX may remember an array in float64
    sigma = None if sigma is None else np.asarray(sigma, float)
    if ydata.size == 0:
        raise ValueError("`ydata` must not be empty!")
    if nan_policy is None:
        return xdata, ydata, sigma

    in_x = np.isnan(xdata)
    keep = ~(np.isnan(ydata) | np.any(in_x, axis=tuple(range(np.ndim(in_x) - 1))))
    if keep.all():
        return xdata, ydata, sigma
    if nan_policy == "raise":
        raise ValueError("The input contains nan values")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[keep] if sigma.ndim == 1 else sigma[np.ix_(keep, keep)]
    return np.asarray(xdata)[..., keep], np.asarray(ydata)[keep], sigma


def _whitener(sigma: np.ndarray | None, size: int) -> np.ndarray | None:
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


def _whiten(whitener: np.ndarray | None, rows: Any, xp: Any) -> Any:
    if whitener is None:
        return rows
    return xp.matmul(whitener, rows) if whitener.ndim == 2 else (rows.T * whitener).T


def covariance_of(jacobian: np.ndarray, chi_square: float, absolute: bool) -> np.ndarray:
    """All infinite at a loss of rank, which is judged on scaled columns and so free of units."""
    (rows, size), lengths = jacobian.shape, np.linalg.norm(jacobian, axis=0)
    if rows >= size + (not absolute) and np.all(lengths > 0):
        _, values, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
        if values[-1] > 1e-10:  # above the error of a Jacobian by differences
            inverse = (directions.T / values**2) @ directions / np.outer(lengths, lengths)
            return inverse if absolute else inverse * chi_square / (rows - size)
    return np.full((size, size), np.inf)


# From the statuses of `least_squares` to MINPACK's, whose 6 is "no further progress".
_FLAGS, _STUCK = {0: 5, 1: 4, 2: 1, 3: 2}, 6


def leastsq(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    Dfun: Callable[..., Any] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    ftol: float = 1.49012e-8,
    xtol: float = 1.49012e-8,
    gtol: float = 0.0,
    maxfev: int = 0,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: Any = None,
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
    x0, args = np.ravel(x0), args if isinstance(args, tuple) else (args,)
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
    flag = _FLAGS.get(result.status, _STUCK)
    if not full_output:
        if not result.success:
            warn_caller(result.message, RuntimeWarning)
        return result.x, flag
    inverse = covariance_of(result.jac, 0, absolute=True) if result.success else np.inf
    details = minpack_details(result) | ({"njev": result.njev} if Dfun else {})
    return result.x, inverse if np.isfinite(inverse).all() else None, details, result.message, flag
