"""Lowering a model of the noise."""

import dataclasses

import jax

from lmjax.fitting.cost.curve_problem import CurveProblem
from lmjax.fitting.cost.likelihood import GAUSSIAN, GENERAL, RICIAN, CountProblem, LikelihoodProblem
from lmjax.fitting.parameters.noise import Noise
from lmjax.inputs import arrays
from lmjax.problem.description import Inputs
from lmjax.problem.loss_kinds import POISSON, RICE
from lmjax.tracing.trace import UserFunction, trace


def with_noise(
    problem: CurveProblem, inputs: Inputs, noise: Noise | None, names: tuple[str, ...]
) -> tuple[CurveProblem, Inputs, list[UserFunction]]:
    loss = problem.settings.loss
    if noise is None and loss not in (POISSON, RICE):
        return problem, inputs, []
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    if loss == POISSON:
        return CountProblem(**fields), inputs, []
    fields["settings"] = problem.settings._replace(loss=None)
    if noise is None:
        if inputs.data.sigma is None:
            raise ValueError(
                "The Rician loss needs sigma, the noise of each channel. To fit that too, pass "
                "sigma=lambda mean, noise: noise."
            )
        return LikelihoodProblem(**fields, family=RICIAN), inputs, []
    traced = _traced(problem, noise, names)
    family = GENERAL if noise.is_density else RICIAN if loss == RICE else GAUSSIAN
    found = LikelihoodProblem(**fields, family=family, noise=traced.graph, noise_names=names)
    return found, inputs._replace(data=inputs.data._replace(noise_consts=traced.consts)), [traced]


def _traced(problem: CurveProblem, noise: Noise, names: tuple[str, ...]) -> UserFunction:
    dtype, shapes = problem.layout.dtype, dict(zip(problem.order, problem.all_shapes, strict=True))
    own = tuple(jax.ShapeDtypeStruct(shapes[name], dtype) for name in names)
    points = (jax.ShapeDtypeStruct(problem.shape, dtype),) * (1 + noise.is_density)
    traced = trace(noise.subject(names), (names, own, points), lambda: (own, points))
    output = traced.graph.output
    is_laid_out = arrays.broadcasts(output.shape, problem.shape)
    if not is_laid_out or output.dtype.kind == "c" or noise.is_density and not output.shape:
        raise ValueError(
            f"{noise.role.capitalize() if noise.is_density else noise.role} must return a real "
            f"number for each point of a curve, {problem.shape}, not {output.dtype} of shape "
            f"{output.shape}."
        )
    return traced
