"""`fit`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.fitting.description import describe
from lmjax.fitting.planning.run import fit_described
from lmjax.fitting.reading.call import Call
from lmjax.fitting.result import Fit
from lmjax.inputs.constraint_args import Constraint
from lmjax.running.batching import Batching
from lmjax.tracing.jax_modes import without_waiting


@without_waiting
def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    data_covariance: Any = None,
    mask: Any = None,
    nan_policy: str = "propagate",
    x_per_fit: bool | int = False,
    bounds: Any = None,
    fixed: Any = None,
    loss: Any = None,
    shared: str | Sequence[str] | Mapping[str, Any] = (),
    errors: bool = True,
    method: Method | None = None,
    stopping: Stopping | None = None,
    history: bool = False,
    derivative: str | Unrolled = "implicit",
    batching: Batching | None = None,
    axis: int | str | tuple[int | str, ...] | None = None,
    data: Any = None,
    by: Any = None,
    search: bool = False,
    x_sigma: Any = None,
    priors: Mapping[str, Any] | None = None,
    constraints: Sequence[Constraint] = (),
    sort_x: bool | None = None,
    given: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit `model(x, **params)` to y: one curve, a table of curves or an image volume.

    Axes of y before the model's output shape are batch axes. Starts, bounds and fixed
    values broadcast over them; sigma and mask broadcast to y. A numerical failure does not
    raise: check `success`.

    Args:
        model: any function of x and named parameters. One in `jax.numpy` or NumPy is compiled.
            A dict of models, with dicts for x and y, gives a row for each key.
        x: an array, a tuple or dict of arrays, a DataFrame, or the name of a coordinate of y.
        y: real or complex data. A memmap, HDF5, Zarr or dask array is read in chunks. The
            labels of a DataArray or DataFrame are followed, and kept. A list of curves, with
            a list for x, may have any lengths.
        p0: starts by name, or a sequence in the order of the model's signature. An array
            has the parameters on its last axis. Any start that is left out is sought. A
            `Vector` starts a parameter that is an array, and a `Fit` goes on from its values.
        sigma: the standard deviation of each point. For complex y, a complex sigma holds those
            of the real and the imaginary part. A function `sigma(mean, ...)` gives them from the
            model's values, and its further arguments are fitted too.
        absolute_sigma: if false, errors are scaled by the reduced chi-square.
        data_covariance: the covariance of a curve's points, in place of sigma.
        mask: true for the points to use. What the others hold does not matter. With the
            shape of the batch it selects whole fits, and the others are SKIPPED.
        nan_policy: "propagate" fails a fit that has unmasked NaN; "omit" masks NaN.
        x_per_fit: whether x begins with the batch axes, or the number of those axes.
        bounds: {name: (lower, upper)} with None for no bound, or SciPy's (lower, upper).
        fixed: names that keep their start, or {name: flag, value or tie}. A tie is a function
            of the dict of all parameters. With `data`, a value may be the name of a column.
        loss: "poisson" for counts, "rician" for magnitudes, a `Likelihood`, or a robust loss as
            for `solve`.
        shared: names that have one value for the whole batch, which makes it a global fit; or
            {name: level}, with a value for each label of a column, dimension, axis or array.
        errors: false skips the covariance, and takes the rank to be full.
        method: how to step.
        stopping: when to stop.
        history: whether to record each step.
        derivative: as for `solve`.
        batching: the devices and the progress bar of a batch.
        axis: where the points lie in y, by number or by name, if not at the end.
        data: a table or Dataset of the points. x, y, sigma, mask and given may name its columns.
        by: the columns whose values divide the table into curves.
        search: whether to look for a lower minimum than p0 leads to.
        x_sigma: the standard deviations of x, shaped like it. A zero means exact.
        priors: {name: (mean, standard deviation)}, in the parameter's own units; or, for
            correlated ones, {(name, name): (means, covariance)}.
        constraints: limits on functions of the dict of all parameters.
        sort_x: whether each curve of a table or a list is sorted by x. By default a table's are,
            with a warning, if the model may read a point's neighbours.
        given: known arguments of a `Likelihood` or of a function as sigma, such as numbers of
            trials, by their names. Each is a column of `data`, or broadcasts to y as sigma does.

    >>> import jax.numpy as jnp
    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> t = jnp.linspace(0, 4, 21)
    >>> result = fit(decay, t, decay(t, 2.0, 0.7), {"height": 1, "rate": 1})
    >>> round(float(result.params["rate"]), 4)
    0.7
    """
    return fit_described(describe(Call(**locals())))
