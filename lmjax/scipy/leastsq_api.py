"""`scipy.optimize.leastsq`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lmjax.inputs.caller import warn_caller
from lmjax.scipy.curve_fit_api import covariance_of, minpack_details
from lmjax.scipy.least_squares_api import minpack_tolerances, run, with_arguments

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
