"""Building the template that all calls of one structure share.

The numbers of a description are replaced by *slots*, which have only shapes and dtypes. From those
the model is traced, the shapes and the features of the call are checked, and a `CurveProblem` is
made. Its `Inputs` are made of slots too, so a `Binding` can fill them with the numbers of any call
that is like this one. Unlike an array, a slot is always true, so `if slot` asks whether there is
one.
"""

import dataclasses
from dataclasses import dataclass

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from lmjax.core import refusals
from lmjax.core.losses import Loss
from lmjax.core.named_types import Numbers, Shape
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
from lmjax.fitting.parameters.vectors import parameter_shape_of
from lmjax.fitting.reading.arranging import stays_integer
from lmjax.fitting.reading.points import mask_of_both
from lmjax.inputs import arrays
from lmjax.inputs.arrays import without_products
from lmjax.inputs.keywords import Options, limits_for, settle
from lmjax.inputs.slots import Binding, Slot, Slots
from lmjax.problem.chunking import chunked, one_example
from lmjax.problem.definition import Consts, Inputs
from lmjax.problem.rows import fit_shape
from lmjax.problem.terms import POISSON, RICE
from lmjax.tracing.pointwise import is_pointwise
from lmjax.tracing.trace import Host, UserFunction

_BOOL = np.dtype(bool)
# This stands in for a start that is yet to be found.
_ANY_START = 1.0


@dataclass(frozen=True, eq=False)
class Template:
    """What all calls of one structure share. It holds none of the caller's objects.

    Attributes:
        problem: the static description of one fit.
        binding: turns a call's numbers into its `Inputs`.
        batch: the shape of the batch.
        unknown: the parameters whose starts are yet to be found.
        remarks: what each call warns of.
        parameters: those of the fit, without the functions of their ties.
        functions: the traces of the model, and of any ties, constraints and noise.
        reads_x: whether the model's trace holds the values of x.
        is_reusable: false if it holds values of this call, or of a trace around it.
    """

    problem: CurveProblem
    binding: Binding
    batch: Shape
    unknown: tuple[str, ...]
    remarks: tuple[str, ...]
    parameters: Parameters
    functions: tuple[UserFunction, ...]
    reads_x: bool
    is_reusable: bool

    @property
    def is_on_host(self) -> bool:
        """Whether any of the functions could not be traced, and so is called in Python."""
        return any(function.cause for function in self.functions)


def template_of(description: Description, tree: PyTreeDef, numbers: list[Numbers]) -> Template:
    """Build a call's template. `tree` and `numbers` are its `Points` and `Known`, flattened."""
    builder = _TemplateBuilder(description, tree, Slots(numbers))
    builder.trace_model()
    builder.check_shapes()
    builder.check_features()
    problem, inputs = builder.least_squares()
    problem, inputs = builder.with_features(problem, inputs)
    if problem.settings.method.chunk_rows:
        problem, inputs = builder.in_chunks(problem, inputs)
    return builder.finish(problem, inputs)


def _host_for(description: Description, parameters: Parameters) -> Host | None:
    """Return what it takes to call the functions in Python, or None if they must be traced."""
    if description.backend == "kernel":
        return None
    points = description.curves.points
    known = description.known
    example = [known.starts.get(name, _ANY_START) for name in parameters.names], points.x
    is_transformed = any(map(arrays.is_traced, jax.tree.leaves((points, known))))
    return Host(lambda: example, is_transformed)


class _TemplateBuilder:
    """The stages of `template_of`. Each uses the attributes that those before it have set.

    Attributes:
        points: the call's `Points`, with slots in place of numbers. `curves` has the real ones.
        known: its `Known`, likewise.
        dtype: the precision of the fit.
        shape: that of one curve.
        batch: reads arguments as the rows of the batch.
        x_avals: the shape and the dtype of each leaf of one fit's x.
        traces: those of the caller's functions so far, apart from `jacobian`.
    """

    def __init__(self, description: Description, tree: PyTreeDef, slots: Slots) -> None:
        self.functions = description.functions
        self.choices = choices = description.choices
        self.curves = description.curves
        self.slots = slots
        self.points, self.known = tree.unflatten(slots.given)

        self.parameters = description.parameters()
        self.unknown = description.signature.missing(choices.started, self.parameters.ties)
        self.starts = {
            name: self.known.starts.get(name, _ANY_START) for name in self.parameters.names
        }

        # The precision is that of x, y, sigma and the starts, but a list has no say in it.
        data = self.points.x, self.points.y, self.points.sigma
        pairs = zip(data, self.curves.untyped, strict=True)
        typed = [values for values, is_untyped in pairs if not is_untyped]
        self.dtype = arrays.working_dtype(jax.tree.leaves((typed, self.starts)))
        shapes = tuple(parameter_shape_of(start, name) for name, start in self.starts.items())
        self.layout = named_layout(shapes, self.dtype)

        loss_kind = self.functions.loss
        options = Options(
            loss=loss_kind and Loss(loss_kind, block=choices.loss_block),
            method=choices.method,
            stopping=choices.stopping,
            history=choices.history,
            derivative=choices.derivative,
        )
        self.settled = settle(options, self.dtype)
        self.host = _host_for(description, self.parameters)

    def trace_model(self) -> None:
        """Trace the model, which settles the dtypes of x, and the shapes of a curve and batch."""
        y = self.points.y
        if 0 in y.shape:
            raise ValueError(f"y is empty (shape {y.shape}): there is nothing to fit.")

        self.x_leaves, self.x_tree = jax.tree.flatten(self.points.x)
        # Integers in x that the model multiplies become floats, so that they cannot overflow.
        x_dtypes = without_products(
            self._x_dtypes(), self.dtype, lambda dtypes: self._match(dtypes).traced.graph
        )
        self.matched = self._match(x_dtypes)
        self.traces = [self.matched.traced]

        self.shape = self.matched.shape
        self.y_dtype = arrays.like_dtype(y, self.dtype)
        batch_shape = y.shape[: y.ndim - len(self.shape)]
        self.batch = RowReader(batch_shape, self.parameters.names, self.layout)
        # The first `x_axes` axes of x belong to the batch, and one fit does not see them.
        self.x_avals = tuple(
            (leaf.shape[self.matched.x_axes :], dtype)
            for leaf, dtype in zip(self.x_leaves, x_dtypes, strict=True)
        )

    def check_shapes(self) -> None:
        """Check the model's output and the other arguments against y, and read the mask."""
        points = self.points
        y = points.y
        rank = self.curves.chosen_rank
        if rank not in (None, len(self.shape)):
            raise ValueError(f"axis names {rank} axes, but the model returns shape {self.shape}.")
        if self.matched.traced.graph.output.dtype.kind == "c" and y.dtype.kind != "c":
            raise TypeError("The model is complex but y is real. Return .real or abs(), or cast y.")

        if points.sigma is not None:
            if points.sigma.dtype.kind == "c" and y.dtype.kind != "c":
                raise TypeError("sigma must be real, since y is.")
            target = "y's"  # this goes into the message, as what sigma does not broadcast to
            if points.sigma.ndim == 2:
                target = "(pass a covariance matrix as data_covariance) the shape of y,"
            arrays.check_broadcasts(points.sigma.shape, y.shape, "sigma", target)
        for name, values in (points.given or {}).items():
            arrays.check_broadcasts(values.shape, y.shape, f"given[{name!r}]", "y's")

        self.masks = split_mask(points.mask, self.batch.shape, self.shape)
        if self.masks.of_points is not None:
            target = "the batch, nor to the shape of y,"
            arrays.check_broadcasts(self.masks.of_points.shape, y.shape, "mask", target)
        if points.covariance is not None:
            leading = points.covariance.shape[:-2]
            arrays.check_broadcasts(leading, self.batch.shape, "data_covariance", "the batch")

    def check_features(self) -> None:
        """Refuse a wrong option, and any two features that do not go together."""
        for name in ("absolute_sigma", "errors"):
            arrays.check_flag(name, getattr(self.choices, name))
        for name in self.choices.shared:
            check_choice("shared", name, self.parameters.names)

        settings = self.settled.settings
        model = self.matched.traced.graph
        noise = self.functions.noise
        refusals.check_compatible(
            {
                "sigma": self.points.sigma,
                "data_covariance": self.points.covariance,
                "complex data": self.y_dtype.kind == "c",
                "x_sigma": self.points.x_sigma,
                "ties": self.functions.ties,
                "priors": self.known.priors,
                "constraints": self.functions.constraints,
                "shared": self.choices.shared,
                "chunk_rows": settings.method.chunk_rows,
                "acceleration": settings.method.acceleration,
                "another linear_solver": settings.method.linear_solver not in ("auto", "schur"),
                "a model that has no forward derivative": model.is_opaque or model.is_reverse_only,
                refusals.POISSON_LOSS: settings.loss == POISSON,
                refusals.RICIAN_LOSS: settings.loss == RICE,
                refusals.ROBUST_LOSS: self.settled.loss,
                refusals.NOISE_FUNCTION: noise and not noise.is_density,
                refusals.LIKELIHOOD: noise and noise.is_density,
                refusals.OWN_JACOBIAN: self.functions.jacobian is not None,
                refusals.UNROLLED: isinstance(settings.derivative, int),
                refusals.ON_HOST: model.is_on_host,
                refusals.IMAGES: len(self.shape) != 1,
            }
        )

    def least_squares(self) -> tuple[CurveProblem, Inputs]:
        """Return the problem with Gaussian noise and no priors or constraints, and its inputs."""
        ties = None
        if self.functions.ties:
            ties = trace_ties(self.parameters, self.layout, self.host)
            self.traces.append(ties)
        self.jacobian = jacobian = self._trace_jacobian()

        batch = self.batch
        mask, skipped = self._mask_and_skipped()
        data = self._rows_of_data(mask)._replace(tie_consts=ties.consts if ties else ())
        loss = self.settled.loss
        if loss:
            scale = batch.value(self.known.loss_scale, "loss['scale']", (), self.dtype)
            loss = loss._replace(scale=scale)
        inputs = Inputs(
            start=batch.by_name(self.starts, "p0", self.dtype),
            lower=batch.by_name(self.known.lower, "bounds", self.dtype),
            upper=batch.by_name(self.known.upper, "bounds", self.dtype),
            fixed=batch.by_name(self.known.held, "fixed", _BOOL),
            data=data,
            consts=Consts(self.matched.traced.consts, jacobian.consts if jacobian else ()),
            limits=self.settled.limits,
            schedule=self.settled.schedule,
            loss=loss,
            skipped=batch.rows(skipped, 0, _BOOL),
        )

        is_robust = loss is not None
        problem = CurveProblem(
            self.layout,
            self.matched.traced.graph,
            jacobian.graph if jacobian else None,
            self.settled.settings,
            names=self.parameters.names,
            order=self.parameters.order,
            ties=ties.graph if ties else None,
            shape=self.shape,
            is_complex=self.y_dtype.kind == "c",
            noise=Gaussian(bool(self.choices.absolute_sigma), is_robust),
            errors=bool(self.choices.errors),
            fills_x=mask is not None and self._is_pointwise(data),
        )
        return problem, inputs

    def with_features(self, problem: CurveProblem, inputs: Inputs) -> tuple[CurveProblem, Inputs]:
        """Add any priors and constraints, and errors in x or another noise."""
        if self.known.priors:
            inputs = with_priors(problem, inputs, self.known, self.batch)

        if self.functions.constraints:
            reader = constraint_reader(self.parameters, self.layout, self.batch.shape)
            # These `limits` are the constraints' lower and upper ones, and not those of stopping.
            traces, rules = reader.read(self.functions.constraints, self.known.limits, self.host)
            graphs = tuple(traced.graph for traced in traces)
            problem = dataclasses.replace(problem, constraints=graphs)
            inputs = inputs._replace(rules=rules)
            self.traces += traces

        if self.points.x_sigma:
            return with_x_errors(problem, inputs, self.points.x_sigma, self.batch)
        problem, inputs, traces = with_noise(
            problem, inputs, self.functions.noise, self.parameters.of_noise
        )
        self.traces += traces
        return problem, inputs

    def in_chunks(self, problem: CurveProblem, inputs: Inputs) -> tuple[CurveProblem, Inputs]:
        """Make the problem take its points in chunks, with the model traced again on one point."""
        (point_count,) = self.shape
        point_axes = tuple(
            shape.index(point_count) if point_count in shape else None
            for shape in map(fit_shape, jax.tree.leaves(inputs.data))
        )
        # The leaves of x are the first of the data.
        point_avals = tuple(
            (one_example(shape, axis), dtype)
            for (shape, dtype), axis in zip(self.x_avals, point_axes, strict=False)
        )
        traced = trace_model(
            self.functions.model, self.parameters, self.layout, self.x_tree, point_avals
        )
        graph = traced.graph
        of_one_point = dataclasses.replace(problem, function=graph, shape=graph.output.shape)
        inputs = inputs._replace(consts=inputs.consts._replace(example=traced.consts))
        return chunked(problem, of_one_point, point_axes, point_count), inputs

    def finish(self, problem: CurveProblem, inputs: Inputs) -> Template:
        """Return the template, now that all of the caller's functions are traced."""
        inputs = inputs._replace(limits=limits_for(self.traces, self.choices.stopping, self.dtype))
        holds_tracers = any(map(arrays.is_traced, jax.tree.leaves(inputs)))
        is_fleeting = holds_tracers or problem.is_unrolled
        is_on_host = any(traced and traced.cause for traced in (*self.traces, self.jacobian))
        return Template(
            problem=problem,
            binding=Binding(inputs, self.slots),
            batch=self.batch.shape,
            unknown=self.unknown,
            remarks=self.masks.remarks,
            parameters=self.parameters._replace(ties={}),
            functions=tuple(self.traces),
            reads_x=self.matched.reads_x,
            is_reusable=not (self.matched.reads_x or is_fleeting or is_on_host),
        )

    def _x_dtypes(self) -> list[np.dtype]:
        """Return the dtype to try first for each leaf of x. An uncertain one is always a float."""
        spreads = self.points.x_sigma or [None] * len(self.x_leaves)
        dtypes = []
        for leaf, spread in zip(self.x_leaves, spreads, strict=True):
            if stays_integer(leaf, self.points.x) and spread is None:
                dtypes.append(jax.dtypes.canonicalize_dtype(leaf.dtype))
            else:
                dtypes.append(arrays.like_dtype(leaf, self.dtype))
        return dtypes

    def _match(self, x_dtypes: list[np.dtype]) -> Matched:
        """Trace the model on an x whose leaves have these dtypes, and check it against y."""
        x_shapes = [leaf.shape for leaf in self.x_leaves]
        # An uncertain x is moved by the fit, so its values cannot be constants of the trace.
        known_x = self.curves.points.x if self.points.x_sigma is None else None
        return match_model(
            self.functions.model,
            self.parameters,
            self.layout,
            x_tree=self.x_tree,
            x_avals=tuple(zip(x_shapes, x_dtypes, strict=True)),
            y_shape=self.points.y.shape,
            x_per_fit=self.curves.x_per_fit,
            known_x=known_x,
            host=self.host,
        )

    def _trace_jacobian(self) -> UserFunction | None:
        """Trace the caller's own Jacobian, if there is one."""
        if self.functions.jacobian is None:
            return None
        return trace_model(
            self.functions.jacobian,
            self.parameters,
            self.layout,
            self.x_tree,
            self.x_avals,
            jacobian_of=jax.ShapeDtypeStruct(self.shape, self.y_dtype),
            host=self.host,
        )

    def _mask_and_skipped(self) -> tuple[Slot | None, Slot | None]:
        """Return which points are in use, and which fits are not wanted."""
        mask = self.masks.of_points
        selected = self.masks.of_fits
        if selected and self.choices.shared:  # a global fit skips a curve that has no points
            mask = selected[(..., *[None] * len(self.shape))]
            selected = None

        present = self.points.present
        if mask and present:
            shape = np.broadcast_shapes(mask.shape, present.shape)
            mask = self.slots.derived(mask_of_both, [present, mask], shape, _BOOL)

        skipped = self.known.skipped
        if selected:
            skipped = self.slots.derived(
                lambda flags: flags == 0, [selected], selected.shape, _BOOL
            )
        return mask or present, skipped

    def _rows_of_data(self, mask: Slot | None) -> CurveData:
        """Return the points as the inputs of the batch, each in the dtype that the fit uses."""
        points = self.points
        rows = self.batch.rows
        rank = len(self.shape)
        x_leaves = [
            rows(leaf, len(shape), dtype)
            for leaf, (shape, dtype) in zip(self.x_leaves, self.x_avals, strict=True)
        ]

        sigma = whiteners = None
        if points.sigma:
            sigma = rows(points.sigma, rank, arrays.like_dtype(points.sigma, self.dtype))
        if points.covariance:
            whiteners = whitener(points.covariance, mask, self.shape, self.dtype)

        # Flags stay flags. Integers become floats, whose products cannot wrap around.
        given = points.given and {
            name: rows(values, rank, _BOOL if values.dtype.kind == "b" else self.dtype)
            for name, values in points.given.items()
        }
        return CurveData(
            x=jax.tree.unflatten(self.x_tree, x_leaves),
            y=rows(points.y, rank, self.y_dtype),
            sigma=sigma,
            mask=rows(mask, rank, _BOOL),
            whitener=rows(whiteners, 2, self.dtype),
            given=given,
        )

    def _is_pointwise(self, data: CurveData) -> bool:
        """Return whether the trace proves that no point depends on another's x."""
        if self.matched.reads_x:  # x is then a constant of the trace, and cannot be followed
            return False
        rank = len(self.shape)
        for curve_axis in range(rank):
            x_axes = tuple(
                len(fit_shape(leaf)) - rank + curve_axis if has_points(leaf, self.shape) else None
                for leaf in jax.tree.leaves(data.x)
            )
            if not is_pointwise(self.matched.traced.graph, x_axes, curve_axis):
                return False
        return True
