"""Choosing the `Noise` of a call, and tracing the caller's function for it."""

import dataclasses

import jax
import numpy as np

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.noise.base import Noise
from lmjax.fitting.noise.counts import Counts
from lmjax.fitting.noise.likelihoods import Density, FittedWidths, Magnitudes
from lmjax.fitting.parameters.noise_function import NoiseArguments, NoiseFunction
from lmjax.inputs import arrays
from lmjax.problem.description import Inputs
from lmjax.problem.loss_kinds import POISSON, RICE
from lmjax.tracing.trace import UserFunction


def with_noise(
    problem: CurveProblem, inputs: Inputs, function: NoiseFunction | None, names: tuple[str, ...]
) -> tuple[CurveProblem, Inputs, list[UserFunction]]:
    """From a problem of least squares. `names` are the parameters of the function."""
    loss = problem.settings.loss
    if function is None and loss not in (POISSON, RICE):
        return problem, inputs, []
    noise: Noise
    traces = []
    if loss == POISSON:
        noise = Counts()
    elif function is None:
        if inputs.data.sigma is None:
            raise ValueError(
                "The Rician loss needs sigma, the noise of each channel. To fit that too, pass "
                "sigma=lambda mean, noise: noise."
            )
        noise = Magnitudes()
    else:
        traced = _traced(problem, inputs, function, names)
        kind = Density if function.is_density else Magnitudes if loss == RICE else FittedWidths
        noise = kind(traced.graph, names)
        inputs = inputs._replace(data=inputs.data._replace(noise_consts=traced.consts))
        traces.append(traced)
    settings = problem.settings._replace(loss=None)
    return dataclasses.replace(problem, noise=noise, settings=settings), inputs, traces


def _traced(
    problem: CurveProblem, inputs: Inputs, function: NoiseFunction, names: tuple[str, ...]
) -> UserFunction:
    def for_each_point(dtype: np.dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(problem.shape, dtype)

    dtype = problem.layout.dtype
    own = tuple(jax.ShapeDtypeStruct(problem.shapes_by_name[name], dtype) for name in names)
    given = {name: for_each_point(a.dtype) for name, a in (inputs.data.given or {}).items()}
    y = for_each_point(dtype) if function.is_density else None
    traced = function.traced(names, own, NoiseArguments(y, for_each_point(dtype), given))
    output = traced.graph.output
    is_laid_out = arrays.broadcasts(output.shape, problem.shape)
    if not is_laid_out or output.dtype.kind == "c" or function.is_density and not output.shape:
        role = function.role.capitalize() if function.is_density else function.role
        raise ValueError(
            f"{role} must return a real number for each point of a curve, {problem.shape}, not "
            f"{output.dtype} of shape {output.shape}."
        )
    return traced
