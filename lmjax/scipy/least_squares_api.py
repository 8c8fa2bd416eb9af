"""`scipy.optimize.least_squares`, and the one driver that `curve_fit` and `leastsq` use too.

This module speaks SciPy's language: its arguments, checks, status codes and results. `run` reads a
call, decides where the Jacobian comes from, and hands the problem to `solver_bridge.minimize`.
"""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from lmjax.core.losses import Loss
from lmjax.core.named_types import AnyArray, Numbers
from lmjax.core.options import Stopping, check_choice
from lmjax.core.status import Status
from lmjax.inputs.keywords import Options
from lmjax.problem.messages import warn_caller
from lmjax.scipy.host_functions import Differences, OfPoint, remembering, with_overflow_as_nan
from lmjax.scipy.solver_bridge import Observer, Outcome, ScipyFunctions, minimize
from lmjax.scipy.sparsity import sparse_way
from lmjax.solving.stepping import Iterate
from lmjax.tracing.host_function import host_call
from lmjax.tracing.jax_modes import with_own_settings
from lmjax.tracing.numpy_calls import call_traced

_EPS = float(np.finfo(float).eps)

# SciPy's status for each of lmjax's. None stands for a stop by the callback.
_CODES = {
    None: -2,
    Status.MAX_STEPS: 0,
    Status.CONVERGED_GRADIENT: 1,
    Status.TARGET_REACHED: 1,
    Status.CONVERGED_COST: 2,
    Status.CONVERGED_STEP: 3,
}
_FAILED = -3  # SciPy has no code for a plateau or a stall

# If the caller's relative step of differences is longer than this, this one is tried too.
_ROUGH_STEP = 1e-2
# A solve by differences that is stuck takes their relative step as its `step_tol`, up to this.
_LONGEST_STEP = 0.3
# A noisy function may promise a fall of this share of the cost, and not give it.
_LEFT_BY_NOISE = 0.02
# Steps are counted in 32 bits.
_MOST_STEPS = 2**31 - 2

# These replace the messages of lmjax that would name its own options.
_MESSAGES = {
    None: "The callback raised StopIteration.",
    Status.MAX_STEPS: "The limit on evaluations was reached. Try a closer start, or a larger "
    "maxfev or max_nfev.",
    Status.NONFINITE_JACOBIAN: "The Jacobian is not finite. Move the start, pass jac=, or check "
    "that jac_sparsity leaves out no entry.",
}


def least_squares(
    fun: Callable[..., Numbers],
    x0: Numbers,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Numbers = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Numbers = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """SciPy's function of this name, in float64. docs/scipy.md lists each difference.

    Args:
        fun: returns the residuals, as `fun(x, *args, **kwargs)`.
        x0: the start.
        jac: a function that returns the Jacobian; any of SciPy's strings means autodiff.
        bounds: (lower, upper).
        method: "trf", "dogbox" and "lm" all run lmjax's solver.
        ftol: on the relative fall in cost.
        xtol: on the relative step.
        gtol: on the gradient.
        x_scale: is ignored.
        loss: the name of a robust loss, or a function.
        f_scale: the residual at which that loss sets in.
        diff_step: if given, the Jacobian is taken by differences with this relative step.
        tr_solver: is ignored.
        tr_options: is ignored.
        jac_sparsity: marks the entries of the Jacobian that may be other than zero.
        max_nfev: the most trial points.
        verbose: 1 prints a report, and 2 each step too.
        args: for fun and jac.
        kwargs: for fun and jac.
        callback: is called after each step, and may raise StopIteration.
        workers: is ignored.

    >>> least_squares(lambda x: x**2 - 2, [1.0]).x.round(8)
    array([1.41421356])
    """
    kwargs = kwargs or {}
    functions = with_arguments(fun, args, kwargs)
    jacobian = (lambda x: jac(x, *args, **kwargs)) if callable(jac) else jac
    return run(
        functions, x0, jacobian, bounds, method, ftol=ftol, xtol=xtol, gtol=gtol, x_scale=x_scale,
        loss=loss, f_scale=f_scale, diff_step=diff_step, tr_solver=tr_solver, max_nfev=max_nfev,
        verbose=verbose, callback=callback, jac_sparsity=jac_sparsity,
    )  # fmt: skip


def with_arguments(
    fun: Callable[..., Numbers], args: Any, kwargs: dict[str, Any]
) -> ScipyFunctions:
    """Bind the caller's arguments to the function.

    Numbers among them are set apart, to be traced, so that new ones compile nothing.
    """
    given = dict(enumerate(args)) | kwargs  # by position or by keyword
    places = [
        place
        for place, value in given.items()
        if isinstance(value, numbers.Real) and not isinstance(value, bool)
    ]

    def residual(x: AnyArray, xp: ModuleType, values: tuple[Numbers, ...]) -> AnyArray:
        merged: dict[Any, Any] = given | dict(zip(places, values, strict=True))
        positional = [merged.pop(place) for place in range(len(args))]
        return xp.atleast_1d(xp.asarray(call_traced(fun, xp.asarray(x), *positional, **merged)))

    return ScipyFunctions(fun, residual, tuple(given[place] for place in places))


@with_own_settings
def run(
    functions: ScipyFunctions,
    x0: Numbers,
    jac: Any,
    bounds: Any,
    method: str,
    *,
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Numbers = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Numbers = None,
    tr_solver: str | None = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    callback: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
) -> OptimizeResult:
    """Check a call, solve it in float64, and return SciPy's kind of result.

    The arguments are those of `least_squares`, but a `jac` that is a function takes x alone.
    """
    _check_choices(method, tr_solver, verbose, jac, loss)
    x0, lower, upper = _read_start(x0, bounds)
    is_bounded = bool(np.isfinite([lower, upper]).any())
    if method == "lm" and (is_bounded or loss != "linear"):
        raise ValueError("method='lm' takes neither bounds nor a loss. Use 'trf'.")
    _check_scale(x_scale, x0)

    on_host = remembering(lambda x: functions.residual(x, np, functions.numbers))
    with jax.enable_x64(True):
        first = on_host(x0)
        _check_first_residuals(first, len(x0), method)
        on_host = with_overflow_as_nan(on_host, len(first))
        callers_jacobian = _called_once_at_each_point(jac) if callable(jac) else None
        if diff_step is None and first.dtype == np.float32:  # the usual step would be lost in it
            diff_step = np.finfo(np.float32).eps ** 0.5
        differences = Differences(on_host, (lower, upper), _relative_steps(diff_step, x0))
        sparsity = sparse_way(jac_sparsity, callers_jacobian, differences, x0)
        jacobian = None
        if callers_jacobian and not sparsity:
            jacobian = _dense_jacobian(callers_jacobian, x0, len(first))

        stopping = _stopping(ftol, xtol, gtol, max_nfev, len(x0))
        options = Options(
            bounds=(lower, upper) if is_bounded else None,
            stopping=stopping,
            loss=Loss(_autodiff_form(loss) if callable(loss) else loss, float(f_scale)),
        )
        observe = _observer(callback, verbose, on_host)

        is_large_and_sparse = sparsity and not sparsity.is_small
        if callers_jacobian or diff_step is None or is_large_and_sparse:
            outcome = minimize(functions, on_host, jacobian, x0, options, observe, sparsity)
        else:
            colouring = sparsity.colouring if sparsity and sparsity.thin_row(x0) is None else None

            def solve(differences: Differences, start: np.ndarray, stopping: Stopping) -> Outcome:
                jacobian = remembering(functools.partial(differences.matrix, colouring=colouring))
                limited = dataclasses.replace(options, stopping=stopping)
                return minimize(functions, on_host, jacobian, start, limited, observe)

            outcome = _with_the_callers_steps(solve, differences, x0, stopping)
        result = _as_result(outcome, on_host(outcome.x).astype(float), lower, upper)
    if verbose:
        print(result.message)
        print(f"Function evaluations {result.nfev}, final cost {outcome.cost:.4e}.")
    return result


def _called_once_at_each_point(jac: OfPoint) -> OfPoint:
    """Return `jac` with its last result kept, in whatever form it has: sparse, or an operator."""
    at_bytes = functools.lru_cache(1)(lambda raw: jac(np.frombuffer(raw).copy()))
    return lambda x: at_bytes(x.tobytes())


def _relative_steps(diff_step: Numbers, x0: np.ndarray) -> np.ndarray | None:
    """Return the caller's step for each parameter, but none so short that rounding decides it."""
    if diff_step is None:
        return None
    return np.maximum(np.abs(np.broadcast_to(diff_step, x0.shape)), _EPS**0.5)


def _with_the_callers_steps(
    solve: Callable[[Differences, np.ndarray, Stopping], Outcome],
    differences: Differences,
    x0: np.ndarray,
    stopping: Stopping,
) -> Outcome:
    """Solve with differences of the length that the caller has asked for.

    A long step says that the function may be noisy, and gives slopes that are only rough. Neither
    lets the usual tests of convergence pass, but a loose test would stop far too soon. So the solve
    goes on until it is stuck, and is judged loosely only there.
    """
    assert differences.relative is not None
    outcome = solve(differences, x0, stopping)

    def continued(differences: Differences, **changes: Any) -> Outcome:
        steps_left = stopping.max_steps - outcome.steps
        limits = dataclasses.replace(stopping, max_steps=steps_left, **changes)
        more = solve(differences, outcome.x, limits)
        return more._replace(steps=outcome.steps + more.steps)

    if outcome.status in (None, Status.MAX_STEPS):
        return outcome
    if np.any(differences.relative > _ROUGH_STEP):  # a smooth function has more to give
        shorter = np.minimum(differences.relative, _ROUGH_STEP)
        finer = continued(dataclasses.replace(differences, relative=shorter))
        if finer.status is None or finer.cost < outcome.cost:
            outcome = finer
    if outcome.status in (None, Status.MAX_STEPS) or outcome.status.success:
        return outcome
    resolved = min(float(differences.relative.max()), _LONGEST_STEP)
    return continued(differences, step_tol=resolved, cost_tol=min(resolved, _LEFT_BY_NOISE))


def _check_choices(method: str, tr_solver: str | None, verbose: int, jac: Any, loss: Any) -> None:
    """Raise for any value of these options that SciPy does not know."""
    check_choice("method", method, ("trf", "dogbox", "lm"))
    check_choice("tr_solver", tr_solver, (None, "exact", "lsmr"))
    check_choice("verbose", verbose, (0, 1, 2))
    if not callable(jac):
        check_choice("jac", jac, ("2-point", "3-point", "cs"))
    if not callable(loss):
        check_choice("loss", loss, ("linear", "huber", "soft_l1", "cauchy", "arctan"))


def _read_start(x0: Numbers, bounds: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the start and its lower and upper bounds, as vectors of one length."""
    if np.iscomplexobj(x0) or np.ndim(x0) > 1:
        raise ValueError("`x0` must be real, and have at most 1 dimension.")
    x0 = np.atleast_1d(np.array(x0, float))
    lower, upper = read_bounds(bounds, len(x0))
    if np.any((x0 < lower) | (x0 > upper)):
        raise ValueError("Initial guess is outside of provided bounds")
    return x0, lower, upper


def _check_first_residuals(first: np.ndarray, size: int, method: str) -> None:
    """Raise where SciPy would for the residuals at the start."""
    if first.ndim != 1 or np.iscomplexobj(first) or not np.isfinite(first).all():
        raise ValueError(
            "Residuals are not finite in the initial point, or are not a real 1-D array."
        )
    if method == "lm" and len(first) < size:
        raise ValueError("method='lm' needs at least as many residuals as variables.")


def _as_result(
    outcome: Outcome, residuals: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> OptimizeResult:
    """Return SciPy's record of a solve."""
    # -1 on a lower bound and 1 on an upper one. A gradient that pushes against it does not count.
    active = (outcome.x >= upper).astype(int) - (outcome.x <= lower)
    projected_gradient = np.where(active * outcome.gradient < 0, 0, outcome.gradient)
    code = _CODES.get(outcome.status, _FAILED)
    message = _MESSAGES.get(outcome.status) or Status(outcome.status or 0).message
    return OptimizeResult(
        x=outcome.x,
        cost=outcome.cost,
        fun=residuals,
        jac=outcome.jacobian,
        grad=outcome.gradient,
        optimality=np.abs(projected_gradient).max(),
        active_mask=active,
        nfev=outcome.steps + 1,
        njev=outcome.steps + 1,
        status=code,
        message=message,
        success=code > 0,
    )


def read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bound of each parameter, from a pair or SciPy's `Bounds`."""
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    if len(sides) != 2:
        raise ValueError("`bounds` must contain 2 elements.")
    allowed = [(), (size,)]
    if isinstance(bounds, Bounds):  # which stores a scalar as an array of one
        allowed.append((1,))
    if any(np.shape(side) not in allowed for side in sides):
        raise ValueError("Inconsistent shapes between bounds and `x0`.")
    lower, upper = (np.broadcast_to(np.asarray(side, float), size) for side in sides)
    if not np.all(lower < upper):
        raise ValueError("Each lower bound must be strictly less than each upper bound.")
    return lower, upper


def _check_scale(x_scale: Numbers, x0: np.ndarray) -> None:
    """Raise for an `x_scale` that SciPy would refuse. A valid one is ignored."""
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return
    scale = np.asarray(x_scale)
    is_positive = scale.dtype.kind in "iuf" and np.all(np.isfinite(scale) & (scale > 0))
    if not is_positive or scale.shape not in ((), x0.shape):
        raise ValueError("`x_scale` must be 'jac', or positive numbers shaped like `x0`.")


def _stopping(
    ftol: float | None, xtol: float | None, gtol: float | None, max_nfev: int | None, size: int
) -> Stopping:
    """Translate SciPy's tolerances and its limit on evaluations.

    SciPy takes its last step before it stops and lmjax does not, so the tolerances are tighter.
    """
    if all(tolerance is None or tolerance < _EPS for tolerance in (ftol, xtol, gtol)):
        raise ValueError("At least one of the tolerances must be higher than machine epsilon.")
    for name, tolerance in (("ftol", ftol), ("xtol", xtol), ("gtol", gtol)):
        if tolerance is not None and tolerance < _EPS:
            warn_caller(f"`{name}` is below machine epsilon, which disables it.")
    if max_nfev is not None and max_nfev <= 0:
        raise ValueError("`max_nfev` must be None or positive integer.")
    if max_nfev is None:
        max_steps = max(1000, 100 * size)
    else:
        max_steps = int(min(max_nfev, _MOST_STEPS)) - 1  # the start is an evaluation too
    return Stopping(
        max_steps=max_steps,
        cost_tol=(ftol or 0.0) ** 2,
        step_tol=(xtol or 0.0) ** 1.5,
        gradient_tol=(gtol or 0.0) ** 1.5,
    )


def minpack_tolerances(**given: float) -> dict[str, Any]:
    """Raise each tolerance to the precision. MINPACK takes any, and goes as far as it can."""
    return {name: max(value, _EPS) for name, value in given.items()}


def _dense_jacobian(jac: OfPoint, x0: np.ndarray, rows: int) -> OfPoint:
    """Return the caller's Jacobian as a function that gives an array, and check its shape."""

    @remembering
    def dense(x: np.ndarray) -> np.ndarray:
        matrix = jac(x)
        is_operator = hasattr(matrix, "matvec") or hasattr(matrix, "toarray")
        return np.atleast_2d(np.asarray(matrix @ np.eye(len(x)) if is_operator else matrix, float))

    shape = dense(x0).shape
    if shape != (rows, len(x0)):
        raise ValueError(f"`jac` returned shape {shape}, but must return {(rows, len(x0))}.")
    return dense


def _autodiff_form(loss: Callable[[np.ndarray], np.ndarray]) -> Callable[[AnyArray], AnyArray]:
    """Return a ρ(z) that JAX can differentiate, from SciPy's function that gives ρ, ρ′ and ρ″."""
    if np.shape(loss(np.ones(2))) != (3, 2):
        raise ValueError("The return value of `loss` callable has wrong shape.")

    def derivative(order: int) -> Callable[[AnyArray], AnyArray]:
        @jax.custom_jvp
        def function(z: AnyArray) -> AnyArray:
            scalar = jax.ShapeDtypeStruct((), z.dtype)
            return host_call(lambda z: np.asarray(loss(z.reshape(1)))[order, 0], scalar, z)

        slope = derivative(order + 1) if order < 2 else jnp.zeros_like
        function.defjvps(lambda tangent, _, z: tangent * slope(z))
        return function

    return derivative(0)


def _observer(
    callback: Callable[..., Any] | None, verbose: int, residual: OfPoint
) -> Observer | None:
    """Return what prints each step and calls the callback, or None if neither is wanted."""
    if callback is None and verbose < 2:
        return None
    # SciPy tells the two kinds of callback by the name of their argument.
    arguments = set(inspect.signature(callback).parameters) if callback else set()

    def observe(state: Iterate) -> bool:
        x = np.array(state.params)
        cost = float(state.cost)
        steps = int(state.steps)
        if verbose == 2:
            print(f"step {steps:4}  cost {cost:.4e}  damping {float(state.damping):.2e}")
        try:
            if callback and arguments == {"intermediate_result"}:
                so_far = OptimizeResult(x=x, cost=cost, fun=residual(x), nit=steps, nfev=steps + 1)
                callback(intermediate_result=so_far)
            elif callback:
                callback(x)
        except StopIteration:
            return True
        return False

    return observe
