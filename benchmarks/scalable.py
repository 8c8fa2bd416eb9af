"""The scalable problems of Moré, Garbow and Hillstrom: by default, by dense steps and by SciPy."""

import sys

import jax
import numpy as np
from scipy import optimize, sparse

import lmjax
from lmjax.tracing.numpy_calls import call_traced
from testbeds.more_garbow_hillstrom import DENSE, SPARSE

DENSE_STEPS = lmjax.Method(jacobian="forward")  # naming the mode turns the search for sparsity off
SCIPYS_LIMIT = 300  # evaluations


def by_lmjax(residual, start, method):
    found = lmjax.solve(residual, start, method=method)
    return int(found.steps), float(found.cost), bool(found.success)


def by_scipy(residual, start, is_sparse):
    """With the true pattern, if there is one."""
    pattern = None
    if is_sparse:
        point = np.random.default_rng(0).uniform(0.1, 0.2, len(start))
        jacobian = jax.jacfwd(lambda x: call_traced(residual, x))(point)
        pattern = sparse.csr_array(np.asarray(jacobian) != 0)
    with np.errstate(all="ignore"):
        found = optimize.least_squares(residual, start, jac_sparsity=pattern, max_nfev=SCIPYS_LIMIT)
    return found.nfev - 1, found.cost, found.success


def cell(steps, cost, success):
    return f"{steps} steps, {cost:.6g}" + ("" if success else ", failed")


def row(problem, size):
    residual, start = problem(size)
    default = by_lmjax(residual, start, None)
    is_sparse = "sparse" in (lmjax.last_backend().reason or "")
    dense = by_lmjax(residual, start, DENSE_STEPS) if is_sparse else default
    scipys = by_scipy(residual, start, problem in SPARSE)
    cells = [problem.__name__.replace("_", " "), str(size)]
    cells += [cell(*outcome) for outcome in (default, dense, scipys)]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| problem | unknowns | default | dense steps | SciPy |")
    for size in map(int, sys.argv[1:] or (250, 260, 2000)):
        for problem in SPARSE + DENSE:
            print(row(problem, size), flush=True)
            jax.clear_caches()
