"""From a description, with slots in place of its numbers, to a problem and where they go."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from lmjax.core.losses import Loss
from lmjax.core.options import check_choice
from lmjax.fitting.curve_problem import CurveData, CurveProblem, has_points
from lmjax.fitting.description import Description
from lmjax.fitting.lowering.arguments import (
    RowReader,
    constraint_reader,
    split_mask,
    whitener,
    with_noise,
    with_priors,
    with_x_errors,
)
from lmjax.fitting.noise.gaussian import Gaussian
from lmjax.fitting.parameters.model_tracing import (
    Matched,
    match_model,
    named_layout,
    trace_model,
    trace_ties,
)
from lmjax.fitting.parameters.names import Parameters
from lmjax.fitting.parameters.vectors import own_shape
from lmjax.fitting.reading.arranging import stays_integer
from lmjax.fitting.reading.points import both
from lmjax.inputs import arrays
from lmjax.inputs.arrays import without_products
from lmjax.inputs.keywords import Options, limits_for, settle
from lmjax.inputs.slots import Binding, Slot, Slots
from lmjax.problem import refusals
from lmjax.problem.chunking import chunked, one_example
from lmjax.problem.definition import Consts, Inputs
from lmjax.problem.rows import fit_shape
from lmjax.problem.terms import POISSON, RICE
from lmjax.tracing.pointwise import is_pointwise
from lmjax.tracing.trace import Host, UserFunction

_BOOL = np.dtype(bool)


@dataclass(frozen=True, eq=False)
class Template:
    """What all calls of one structure share. It holds none of the caller's objects."""

    problem: CurveProblem
    binding: Binding  # from a call's numbers to its `Inputs`
    batch: tuple[int, ...]
    unknown: tuple[str, ...]  # the parameters whose starts are yet to be found
    remarks: tuple[str, ...]  # of which each call warns
    parameters: Parameters  # without the ties
    functions: tuple[UserFunction, ...]  # the model, and any ties, constraints and noise
    reads_x: bool  # whether the model's trace holds the values of x
    is_reusable: bool  # false if it holds values of this call, or of a trace around it

    @property
    def is_on_host(self) -> bool:
        return any(function.cause for function in self.functions)


def template_of(description: Description, tree: Any, numbers: list[Any]) -> Template:
    """`tree` and `numbers` are the points and what is known, flattened."""
    setup = _TemplateBuilder(description, tree, Slots(numbers))
    setup.trace_model()
    setup.check_shapes()
    setup.check_features()
    problem, inputs = setup.with_known(*setup.problem_and_inputs())
    if problem.settings.method.chunk_rows:
        problem, inputs = setup.in_chunks(problem, inputs)
    inputs = inputs._replace(limits=limits_for(setup.traces, setup.choices.stopping, setup.dtype))
    is_fleeting = any(map(arrays.is_traced, jax.tree.leaves(inputs))) or problem.is_unrolled
    is_on_host = any(own and own.cause for own in (*setup.traces, setup.given))
    return Template(
        problem,
        Binding(inputs, setup.slots),
        setup.batch.shape,
        setup.unknown,
        setup.masks.remarks,
        setup.parameters._replace(ties={}),
        tuple(setup.traces),
        setup.matched.reads_x,
        not (setup.matched.reads_x or is_fleeting or is_on_host),
    )


def _host(description: Description, parameters: Parameters) -> Host | None:
    if description.backend == "kernel":
        return None
    points, known = description.curves.points, description.known
    values = [known.starts.get(name, 1.0) for name in parameters.names], points.x
    return Host(lambda: values, any(map(arrays.is_traced, jax.tree.leaves((points, known)))))


class _TemplateBuilder:
    """Each step uses what those before it have found."""

    def __init__(self, description: Description, tree: Any, slots: Slots) -> None:
        self.functions, self.choices, self.curves = description[:3]
        self.slots, self.parameters = slots, description.parameters()
        self.points, self.known = tree.unflatten(slots.given)
        signature, started = description.signature, self.choices.started
        self.unknown = signature.missing(started, self.parameters.ties)
        self.starts = {n: self.known.starts.get(n, 1.0) for n in self.parameters.names}
        decisive = zip(self.points[:3], self.curves.untyped, strict=True)
        typed = [value for value, is_untyped in decisive if not is_untyped]
        self.dtype = arrays.working_dtype(jax.tree.leaves((typed, self.starts)))
        shapes = tuple(own_shape(start, name) for name, start in self.starts.items())
        self.layout = named_layout(shapes, self.dtype)
        kind, choices = self.functions.loss, self.choices
        options = Options(
            loss=kind and Loss(kind, block=choices.loss_block),
            method=choices.method,
            stopping=choices.stopping,
            history=choices.history,
            derivative=choices.derivative,
        )
        self.settled, self.host = settle(options, self.dtype), _host(description, self.parameters)

    def trace_model(self) -> None:
        (x, y), dtype = self.points[:2], self.dtype
        if 0 in y.shape:
            raise ValueError(f"y is empty (shape {y.shape}): there is nothing to fit.")
        self.x_leaves, self.x_tree = jax.tree.flatten(x)
        known_x = self.curves.points.x if self.points.x_sigma is None else None

        def match(dtypes: list[np.dtype]) -> Matched:
            avals = tuple((a.shape, t) for a, t in zip(self.x_leaves, dtypes, strict=True))
            arguments = self.x_tree, avals, y.shape, self.curves.x_per_fit, known_x, self.host
            return match_model(self.functions.model, self.parameters, self.layout, *arguments)

        self.x_types = without_products(self._x_types(), dtype, lambda t: match(t).traced.graph)
        self.matched = match(self.x_types)
        self.shape, self.traces = self.matched.shape, [self.matched.traced]
        self.y_dtype = arrays.like_dtype(y, dtype)
        self.batch = RowReader(
            y.shape[: y.ndim - len(self.shape)], self.parameters.names, self.layout
        )
        pairs = zip(self.x_leaves, self.x_types, strict=True)
        self.one_x = tuple((a.shape[self.matched.x_axes :], t) for a, t in pairs)

    def check_shapes(self) -> None:
        y, sigma, mask = self.points.y, self.points.sigma, self.points.mask
        covariance, rank = self.points.covariance, self.curves.chosen_rank
        if rank not in (None, len(self.shape)):
            raise ValueError(f"axis names {rank} axes, but the model returns shape {self.shape}.")
        if self.matched.traced.graph.output.dtype.kind == "c" and y.dtype.kind != "c":
            raise TypeError("The model is complex but y is real. Return .real or abs(), or cast y.")
        if sigma is not None:
            if sigma.dtype.kind == "c" and y.dtype.kind != "c":
                raise TypeError("sigma must be real, since y is.")
            hint = "(pass a covariance matrix as data_covariance) the shape of y,"
            arrays.check_broadcasts(
                sigma.shape, y.shape, "sigma", hint if sigma.ndim == 2 else "y's"
            )
        for name, values in (self.points.given or {}).items():
            arrays.check_broadcasts(values.shape, y.shape, f"given[{name!r}]", "y's")
        self.masks = split_mask(mask, self.batch.shape, self.shape)
        if (mask := self.masks.of_points) is not None:
            arrays.check_broadcasts(
                mask.shape, y.shape, "mask", "the batch, nor to the shape of y,"
            )
        if covariance is not None:
            batch = covariance.shape[:-2], self.batch.shape
            arrays.check_broadcasts(*batch, "data_covariance", "the batch")

    def check_features(self) -> None:
        points, settings, function = self.points, self.settled.settings, self.matched.traced.graph
        noise = self.functions.noise
        for name in ("absolute_sigma", "errors"):
            arrays.check_flag(name, getattr(self.choices, name))
        for name in self.choices.shared:
            check_choice("shared", name, self.parameters.names)
        refusals.check_compatible(
            {
                "sigma": points.sigma,
                "data_covariance": points.covariance,
                "complex data": self.y_dtype.kind == "c",
                "x_sigma": points.x_sigma,
                "ties": self.functions.ties,
                "priors": self.known.priors,
                "constraints": self.functions.constraints,
                "shared": self.choices.shared,
                "chunk_rows": settings.method.chunk_rows,
                "acceleration": settings.method.acceleration,
                "another linear_solver": settings.method.linear_solver not in ("auto", "schur"),
                "a model that has no forward derivative": function.is_opaque
                or function.is_reverse_only,
                refusals.POISSON_LOSS: settings.loss == POISSON,
                refusals.RICIAN_LOSS: settings.loss == RICE,
                refusals.ROBUST_LOSS: self.settled.loss,
                refusals.NOISE_FUNCTION: noise and not noise.is_density,
                refusals.LIKELIHOOD: noise and noise.is_density,
                refusals.OWN_JACOBIAN: self.functions.jacobian is not None,
                refusals.UNROLLED: isinstance(settings.derivative, int),
                refusals.ON_HOST: function.is_on_host,
                refusals.IMAGES: len(self.shape) != 1,
            }
        )

    def problem_and_inputs(self) -> tuple[CurveProblem, Inputs]:
        known, batch, dtype, settled = self.known, self.batch, self.dtype, self.settled
        tied = trace_ties(self.parameters, self.layout, self.host) if self.functions.ties else None
        self.traces += [tied] if tied else []
        given = self.given = self._jacobian()
        mask, skipped = self._mask_and_skipped()
        data = self._rows_of_data(mask)._replace(tie_consts=tied.consts if tied else ())
        scale = settled.loss and batch.value(known.loss_scale, "loss['scale']", (), dtype)
        inputs = Inputs(
            start=batch.by_name(self.starts, "p0", dtype),
            lower=batch.by_name(known.lower, "bounds", dtype),
            upper=batch.by_name(known.upper, "bounds", dtype),
            fixed=batch.by_name(known.held, "fixed", _BOOL),
            data=data,
            consts=Consts(self.matched.traced.consts, given.consts if given else ()),
            limits=settled.limits,
            schedule=settled.schedule,
            loss=settled.loss and settled.loss._replace(scale=scale),
            skipped=batch.rows(skipped, 0, _BOOL),
        )
        problem = CurveProblem(
            self.layout,
            self.matched.traced.graph,
            given.graph if given else None,
            settled.settings,
            names=self.parameters.names,
            order=self.parameters.order,
            ties=tied.graph if tied else None,
            shape=self.shape,
            is_complex=self.y_dtype.kind == "c",
            noise=Gaussian(bool(self.choices.absolute_sigma), settled.loss is not None),
            errors=bool(self.choices.errors),
            fills_x=mask is not None and self._reads_own_x(data),
        )
        return problem, inputs

    def with_known(self, problem: CurveProblem, inputs: Inputs) -> tuple[CurveProblem, Inputs]:
        if self.known.priors:
            inputs = with_priors(problem, inputs, self.known, self.batch)
        if self.functions.constraints:
            reader = constraint_reader(self.parameters, self.layout, self.batch.shape)
            traces, rules = reader.read(self.functions.constraints, self.known.limits, self.host)
            problem = dataclasses.replace(problem, constraints=tuple(own.graph for own in traces))
            inputs, self.traces = inputs._replace(rules=rules), self.traces + traces
        if self.points.x_sigma:
            return with_x_errors(problem, inputs, self.points.x_sigma, self.batch)
        problem, inputs, traces = with_noise(
            problem, inputs, self.functions.noise, self.parameters.of_noise
        )
        self.traces += traces
        return problem, inputs

    def in_chunks(self, problem: CurveProblem, inputs: Inputs) -> tuple[CurveProblem, Inputs]:
        (count,), shapes = self.shape, map(fit_shape, jax.tree.leaves(inputs.data))
        axes = tuple(shape.index(count) if count in shape else None for shape in shapes)
        x = tuple((one_example(s, a), t) for (s, t), a in zip(self.one_x, axes, strict=False))
        point = trace_model(self.functions.model, self.parameters, self.layout, self.x_tree, x)
        one = dataclasses.replace(problem, function=point.graph, shape=point.graph.output.shape)
        inputs = inputs._replace(consts=inputs.consts._replace(example=point.consts))
        return chunked(problem, one, axes, count), inputs

    def _x_types(self) -> list[np.dtype]:
        x, spreads = self.points.x, self.points.x_sigma or [None] * len(self.x_leaves)
        return [
            jax.dtypes.canonicalize_dtype(leaf.dtype)
            if stays_integer(leaf, x) and spread is None
            else arrays.like_dtype(leaf, self.dtype)
            for leaf, spread in zip(self.x_leaves, spreads, strict=True)
        ]

    def _mask_and_skipped(self) -> tuple[Slot | None, Slot | None]:
        (mask, selected, _), present = self.masks, self.points.present
        if selected and self.choices.shared:  # a global fit skips a curve that has no points
            mask, selected = selected[(..., *[None] * len(self.shape))], None
        if mask and present:
            shape = np.broadcast_shapes(mask.shape, present.shape)
            mask = self.slots.derived(both, [present, mask], shape, _BOOL)
        skipped = selected and self.slots.derived(
            lambda a: a == 0, [selected], selected.shape, _BOOL
        )
        return mask or present, skipped or self.known.skipped

    def _rows_of_data(self, mask: Slot | None) -> CurveData:
        points, rows, rank, dtype = self.points, self.batch.rows, len(self.shape), self.dtype
        pairs = zip(self.x_leaves, self.one_x, strict=True)
        return CurveData(
            x=jax.tree.unflatten(self.x_tree, [rows(a, len(s), own) for a, (s, own) in pairs]),
            y=rows(points.y, rank, self.y_dtype),
            sigma=points.sigma and rows(points.sigma, rank, arrays.like_dtype(points.sigma, dtype)),
            mask=rows(mask, rank, _BOOL),
            whitener=points.covariance
            and rows(whitener(points.covariance, mask, self.shape, dtype), 2, dtype),
            given=points.given
            and {n: rows(a, rank, self._given_type(a)) for n, a in points.given.items()},
        )

    def _given_type(self, values: Slot) -> np.dtype:
        """Flags stay flags. Integers become floats, whose products cannot wrap around."""
        return _BOOL if values.dtype.kind == "b" else self.dtype

    def _reads_own_x(self, data: CurveData) -> bool:
        """Whether the trace proves that no point depends on another's x."""
        rank, graph = len(self.shape), self.matched.traced.graph
        leaves = jax.tree.leaves(data.x)
        firsts = [len(fit_shape(a)) - rank if has_points(a, self.shape) else None for a in leaves]
        return not self.matched.reads_x and all(
            is_pointwise(graph, tuple(None if k is None else k + axis for k in firsts), axis)
            for axis in range(rank)
        )

    def _jacobian(self) -> UserFunction | None:
        if self.functions.jacobian is None:
            return None
        curve = jax.ShapeDtypeStruct(self.shape, self.y_dtype)
        arguments = self.parameters, self.layout, self.x_tree, self.one_x, curve
        return trace_model(self.functions.jacobian, *arguments, host=self.host)
