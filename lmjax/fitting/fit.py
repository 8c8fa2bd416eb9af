"""`fit`, the entry point for fitting curves.

This module holds only its signature and its manual. The arguments are gathered in a `Call`, which
`describe` reads and checks, and `fit_described` runs. docs/architecture.md lists the steps.
"""

from collections.abc import Callable, Mapping, Sequence

from lmjax.core.named_types import Numbers
from lmjax.core.options import Method, Stopping, Unrolled
from lmjax.fitting.description import describe
from lmjax.fitting.planning.run import fit_described
from lmjax.fitting.reading.call import Argument, Call
from lmjax.fitting.result import Fit
from lmjax.inputs.constraint_args import Constraint
from lmjax.running.batching import Batching
from lmjax.tracing.jax_modes import without_waiting


@without_waiting
def fit(
    model: Callable[..., Numbers],
    x: Argument,
    y: Argument,
    p0: Argument = None,
    *,
    sigma: Argument = None,
    absolute_sigma: bool = False,
    data_covariance: Argument = None,
    mask: Argument = None,
    nan_policy: str = "propagate",
    x_per_fit: bool | int = False,
    bounds: Argument = None,
    fixed: Argument = None,
    loss: Argument = None,
    shared: str | Sequence[str] | Mapping[str, Argument] = (),
    errors: bool = True,
    method: Method | None = None,
    stopping: Stopping | None = None,
    history: bool = False,
    derivative: str | Unrolled = "implicit",
    batching: Batching | None = None,
    axis: int | str | tuple[int | str, ...] | None = None,
    data: Argument = None,
    by: Argument = None,
    search: bool = False,
    x_sigma: Argument = None,
    priors: Mapping[str, Argument] | None = None,
    constraints: Sequence[Constraint] = (),
    sort_x: bool | None = None,
    given: Mapping[str, Argument] | None = None,
) -> Fit:
    """Fit `model(x, **params)` to y: one curve, a table of curves or an image volume.

    The axes of y that come before the model's output shape are batch axes, and each curve along
    them gets a fit of its own. Starts, bounds and fixed values broadcast over the batch axes, while
    sigma and mask broadcast to y. A numerical failure does not raise, so check `success`.

    Args:
        model: any function of x and named parameters. One that is written in `jax.numpy` or NumPy
            is compiled. A dict of models, with dicts for x and y, gives a row for each key.
        x: an array, a tuple or dict of arrays, a DataFrame, or the name of a coordinate of y.
        y: real or complex data. A memmap, HDF5, Zarr or dask array is read in chunks. The
            labels of a DataArray or DataFrame are followed, and kept in the result. The curves in
            a list, with a list for x, may have any lengths.
        p0: the starts by name, or as a sequence in the order of the model's signature. An array
            has the parameters on its last axis. A search finds any start that is left out. A
            `Vector` starts a parameter that is an array, and a `Fit` goes on from its values.
        sigma: the standard deviation of each point. For complex y, a complex sigma holds those
            of the real and the imaginary part. A function `sigma(mean, ...)` gives them from the
            model's values, and its further arguments are fitted too.
        absolute_sigma: whether sigma is the true size of the noise. If false, the errors are scaled
            by the reduced chi-square.
        data_covariance: the covariance of a curve's points, in place of sigma.
        mask: true for the points to use. What the others hold does not matter. A mask with the
            shape of the batch selects whole fits, and the others are SKIPPED.
        nan_policy: "propagate" fails a fit that has unmasked NaN, and "omit" masks NaN.
        x_per_fit: whether x begins with the batch axes, or the number of those axes.
        bounds: {name: (lower, upper)} with None for no bound, or SciPy's (lower, upper).
        fixed: the names of parameters that keep their start, or {name: flag, value or tie}. A tie
            gives a parameter as a function of the dict of all parameters. With `data`, a value may
            be the name of a column.
        loss: "poisson" for counts, "rician" for magnitudes, a `Likelihood`, or a robust loss as
            for `solve`.
        shared: the names of parameters that have one value for the whole batch, which makes it a
            global fit. With {name: level}, a parameter has a value for each label of a column,
            dimension, axis or array.
        errors: whether to compute the covariance. If false, the rank is taken to be full.
        method: how to step.
        stopping: when to stop.
        history: whether to record each step.
        derivative: how the result is differentiated, as for `solve`.
        batching: the devices and the progress bar of a batch.
        axis: where the points lie in y, by number or by name, if not at the end.
        data: a table or Dataset of the points. x, y, sigma, mask and given may name its columns.
        by: the columns whose values divide the table into curves.
        search: whether to look for a lower minimum than p0 leads to.
        x_sigma: the standard deviations of x, shaped like it. A zero means exact.
        priors: {name: (mean, standard deviation)}, in the parameter's own units. Correlated priors
            are given as {(name, name): (means, covariance)}.
        constraints: limits on functions of the dict of all parameters.
        sort_x: whether each curve of a table or a list is sorted by x. By default a table's are,
            with a warning, if the model may read a point's neighbours.
        given: the known arguments of a `Likelihood` or of a function as sigma, such as numbers of
            trials, by their names. Each is a column of `data`, or broadcasts to y as sigma does.

    >>> import jax.numpy as jnp
    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> t = jnp.linspace(0, 4, 21)
    >>> result = fit(decay, t, decay(t, 2.0, 0.7), {"height": 1, "rate": 1})
    >>> round(float(result.params["rate"]), 4)
    0.7
    """
    # `Call` has a field for each argument, so this function can have no other local variable.
    return fit_described(describe(Call(**locals())))
