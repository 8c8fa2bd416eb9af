"""From the pieces of a call to the families of a global fit, and from their solutions to `Fit`s.

A *family* is a set of curves that shared parameters link. Each is a fit of its own, with its own
level of noise. A shared parameter has one value for each of its *levels*, which are the groups of
curves that share it.

`Linked` holds a call's pieces with those levels. It gathers the families of about one size into a
*run*, which is one batch of `GlobalProblem`s. `solve_runs` solves the runs, `fits_of` puts their
curves back into the pieces, and `between` gives the covariance of two curves.

A family's *unknowns* are one vector. The *common* ones come first, with one for each level of each
shared scalar. Then come each curve's *local* ones, which it does not share. A curve's *slots* are
the places of its shared scalars among the common unknowns. A *part* is the curves that a family has
in one piece. A curve is *real* unless it only pads a family to the size of its run.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.core.named_types import AnyArray, Numbers, Shape
from lmjax.core.objective import Point
from lmjax.core.refusals import CORRELATED, MIXED_SHARING, check_compatible
from lmjax.fitting.batch import Batch
from lmjax.fitting.curve_problem import CurveProblem
from lmjax.fitting.parameters.model_tracing import named_layout
from lmjax.fitting.reading.levels import Families, families_of
from lmjax.fitting.result import Fit
from lmjax.fitting.sharing.curve_set import CurveGroup, FamilyForm, Members
from lmjax.fitting.sharing.global_problem import GlobalProblem
from lmjax.inputs import arrays
from lmjax.inputs.arrays import library_of
from lmjax.problem.definition import Inputs
from lmjax.problem.feasibility import check_feasible
from lmjax.problem.linearisation import as_at_the_answer
from lmjax.problem.messages import warn_caller
from lmjax.problem.outcome import Solution
from lmjax.problem.rows import Rows, map_rows, mark_rows, whole
from lmjax.running.batching import Batching
from lmjax.running.dispatch import solve_many, solve_one
from lmjax.tracing.properties import jointly_linear

# The fields of `Inputs` that have a value for each unknown. Each has the value that stands in where
# none is given, and the way in which `by_owner` combines the values of the curves of one level.
_COMBINED = {
    "start": (0.0, "mean"),
    "lower": (-np.inf, "max"),
    "upper": (np.inf, "min"),
    "fixed": (0.0, "max"),
}
# A curve's start agrees with the mean of its level if they differ by at most this share of it.
_SAME_START = 1e-5


class FamilyBatch(NamedTuple):
    """A run: a batch of families that are padded to one size."""

    problem: GlobalProblem
    inputs: Inputs  # with `Rows`, unless there is one family
    families: Families

    def solve(self, batching: Batching | None = None) -> Solution:
        if len(self.families.curves) > 1:
            return solve_many(self.problem, self.inputs, batching)
        return solve_one(self.problem, self.inputs)


@dataclasses.dataclass(frozen=True)
class Linked:
    """The curves of a call, and the shared parameters that link them.

    Attributes:
        pieces: the curves, as batches of ordinary fits.
        places: for each piece, the places of its curves in the call.
        levels: for each shared parameter, the code of each curve's level.
    """

    pieces: Sequence[Batch]
    places: Sequence[np.ndarray]
    levels: Mapping[str, np.ndarray]

    def with_pieces(self, pieces: Sequence[Batch]) -> "Linked":
        return dataclasses.replace(self, pieces=pieces)

    def repeated(self, pieces: Sequence[Batch], count: int) -> "Linked":
        """Return these links for pieces with a further, last batch axis of length `count`.

        Nothing is shared along that axis.
        """

        def widen(numbers: np.ndarray) -> np.ndarray:
            return (numbers[:, None] * count + np.arange(count)).ravel()

        levels = {name: widen(codes) for name, codes in self.levels.items()}
        return Linked(pieces, list(map(widen, self.places)), levels)

    # The parameters.

    @property
    def curve(self) -> CurveProblem:
        """The first piece's problem, which stands for all in what does not depend on length."""
        return self.pieces[0].problem

    @functools.cached_property
    def scalars(self) -> np.ndarray:
        """For each scalar of the model, the name of the parameter that it belongs to."""
        return np.repeat(self.curve.names, list(map(math.prod, self.curve.layout.shapes)))

    @functools.cached_property
    def is_common(self) -> np.ndarray:
        """For each scalar of the model, whether it is shared."""
        return np.isin(self.scalars, list(self.levels))

    @functools.cached_property
    def projected(self) -> tuple[str, ...]:
        """The names of the local parameters in which the cost is a plain parabola.

        The solver finds their best values directly at every point, which is variable projection.
        """
        curve = self.curve
        inputs = self.pieces[0].inputs
        with_priors = inputs.data.priors.names if inputs.data.priors else ()
        is_plain = curve.noise.is_least_squares and not (curve.settings.loss or curve.constraints)
        if not is_plain or (with_priors and curve.ties):
            return ()

        allowed = tuple(name not in self.levels and name not in with_priors for name in curve.names)
        # The graph's inputs are its consts, and then the parameters.
        const_count = len(curve.function.fixed_consts) + len(inputs.consts.function)
        flags = jointly_linear(curve.function, const_count, len(allowed), allowed)
        return tuple(name for name, is_linear in zip(curve.names, flags, strict=True) if is_linear)

    @property
    def level_numbers(self) -> dict[str, int]:
        """A number for each shared parameter. Two have the same if their levels are the same."""
        groupings = [codes.tobytes() for codes in self.levels.values()]
        return dict(zip(self.levels, map(groupings.index, groupings), strict=True))

    # The families.

    @functools.cached_property
    def families(self) -> list[Families]:
        """The families of each run."""
        codes = np.stack([self.levels[name] for name in self.scalars[self.is_common]], 1)
        return families_of(codes, self.places)

    def family_numbers(self) -> np.ndarray:
        """Return the number of each curve's family, with the families counted run after run."""
        numbers = np.empty(sum(map(len, self.places)), int)
        first = 0
        for families in self.families:
            family_of_curve, _ = np.nonzero(families.is_real)
            numbers[families.curves[families.is_real]] = first + family_of_curve
            first += len(families.curves)
        return numbers

    def unknowns_of(self, run: FamilyBatch) -> np.ndarray:
        """Return each scalar's place among its family's unknowns: (families, curves, scalars)."""
        family_count, curve_count = run.families.curves.shape
        form = run.problem.form
        local = np.arange(curve_count * form.local_count).reshape(curve_count, form.local_count)

        places = np.empty((family_count, curve_count, len(self.scalars)), int)
        places[:, :, self.is_common] = run.families.slots
        places[:, :, ~self.is_common] = form.common_size + local
        return places

    # Values for each curve of the call.

    def table(self, field: str, default: float = np.nan) -> Numbers:
        """Return a field of the inputs, with a row of scalars for each curve of the call."""
        return self.in_call_order([piece.scalars_of(field, default) for piece in self.pieces])

    def in_call_order(self, tables: Sequence[Numbers]) -> Numbers:
        """Return a row for each curve of the call, from each piece's table with its batch axes."""
        blocks = [table.reshape(-1, table.shape[-1]) for table in tables]
        order = np.argsort(np.concatenate(self.places), kind="stable")
        xp = arrays.library(*filter(arrays.is_traced, blocks))
        return xp.concatenate(blocks)[order]

    def by_curve(self, of_families: Sequence[Numbers]) -> Numbers:
        """Return a value for each curve of the call, from those of each run's families."""
        xp = arrays.library(*filter(arrays.is_traced, of_families))
        values = xp.concatenate([xp.ravel(xp.asarray(of_run)) for of_run in of_families])
        return values[self.family_numbers()]

    # Building the runs.

    def runs(self) -> list[FamilyBatch]:
        """Return the problem and the inputs of each run."""
        return list(map(self._build_run, self.families))

    def _build_run(self, families: Families) -> FamilyBatch:
        # All the families of a run have room for the common unknowns of the one that has most.
        common_size = max(int(families.slots.max()) + 1, int(self.is_common.sum()))

        # Each piece that has curves in these families gives them one part.
        parts = []
        inputs_of_parts = []
        curves_by_piece = np.split(families.curves, np.cumsum(families.sizes)[:-1], axis=1)
        for number, size in enumerate(families.sizes):
            if size:
                part, inputs = self._build_part(number, curves_by_piece[number])
                parts.append(part)
                inputs_of_parts.append(inputs)

        form = FamilyForm(
            parts=tuple(parts),
            is_common=tuple(self.is_common.tolist()),
            is_projected=tuple(np.isin(self.scalars, self.projected).tolist()),
            common_size=common_size,
        )
        # If each shared scalar has only one level, every curve has the same slots and needs none.
        slots = None if common_size == form.shared_count else _by_family(families.slots)

        fields: dict[str, Any] = {}
        for field in _COMBINED:
            if getattr(self.pieces[0].inputs, field) is not None:
                fields[field] = (_by_family(self._field_of_unknowns(families, common_size, field)),)

        members = Members(tuple(inputs_of_parts), slots, _by_family(families.is_real))
        inputs = Inputs(data=members, limits=inputs_of_parts[0].limits, **fields)
        return FamilyBatch(_problem_of(form), inputs, families)

    def _build_part(self, number: int, curves: np.ndarray) -> tuple[CurveGroup, Inputs]:
        """Return the part that one piece gives to the families of a run, and its inputs.

        Args:
            number: the place of the piece.
            curves: for each family, the places in the call of the curves that it has in the piece.
        """
        piece = self.pieces[number]
        places = self.places[number]
        check_feasible(piece.problem)
        rows = np.searchsorted(places, curves)
        is_in_order = np.array_equal(rows.ravel(), np.arange(len(places)))
        inputs = self._with_shares_of_priors(piece.inputs, piece.shape, places)

        def gather(leaf: Rows) -> Rows | AnyArray:
            values = leaf.take(0, len(places))
            if is_in_order:
                return _by_family(values.reshape((*rows.shape, *leaf.row_shape)))
            return _by_family(values[rows])

        # For each leaf of the inputs, this says whether it differs from curve to curve.
        per_curve = tuple(jax.tree.leaves(mark_rows(inputs)))
        part = CurveGroup(piece.problem.unlifted(), per_curve, size=curves.shape[1])
        return part, map_rows(gather, inputs)

    def _with_shares_of_priors(self, inputs: Inputs, batch: Shape, places: np.ndarray) -> Inputs:
        """Return a piece's inputs, with each shared parameter's prior divided among its curves.

        Each of the n curves of a level takes the prior √n times as wide, so that it counts once.
        """
        priors = inputs.data.priors
        if priors is None:
            return inputs

        # `whiteners` has a key for each set of parameters whose priors are correlated. Those must
        # all have the same levels, or all be local.
        for correlated_names in priors.whiteners or ():
            groupings = set(map(self.level_numbers.get, correlated_names))
            check_compatible({CORRELATED: True, MIXED_SHARING: len(groupings) > 1})

        terms = dict(priors.terms)
        for name in terms.keys() & self.levels.keys():
            mean, width = terms[name]
            codes = self.levels[name]
            shape = self.curve.layout.shapes[self.curve.names.index(name)]
            factors = np.sqrt(np.bincount(codes))[codes[places]].reshape(batch + (1,) * len(shape))
            wide = whole(width) * factors.astype(width.dtype)
            terms[name] = mean, Rows(wide, batch, wide.shape[len(batch) :], wide.dtype)
        return inputs._replace(data=inputs.data._replace(priors=priors._replace(terms=terms)))

    def _field_of_unknowns(self, families: Families, common_size: int, field: str) -> Numbers:
        """Return a field of the inputs as a vector of unknowns for each family.

        The values that the curves of a level give to a shared scalar are combined into one.
        """
        default, how = _COMBINED[field]
        table = self.table(field, default)[families.curves]  # (families, curves, scalars)
        xp = arrays.library(table)
        count = len(table)

        # The common unknowns of all the families are numbered as one, and own the shared scalars.
        owners = families.slots + common_size * np.arange(count)[:, None, None]
        shared = table[:, :, self.is_common]
        is_real = families.is_real
        common = by_owner(
            how, shared[is_real].ravel(), owners[is_real].ravel(), count * common_size, default
        )
        if field == "start" and xp is np:
            differs = np.abs(shared - common[owners]) > _SAME_START * np.abs(shared)
            self._check_fixed_values_agree(families, differs)

        local = table[:, :, ~self.is_common].reshape(count, -1)
        vectors = xp.concatenate([common.reshape(count, common_size), local], 1)
        return vectors > 0 if field == "fixed" else vectors

    def _check_fixed_values_agree(self, families: Families, differs: np.ndarray) -> None:
        """Raise if a shared scalar is fixed at a start that `differs` from its level's mean."""
        if self.pieces[0].inputs.fixed is None:
            return
        fixed = self.table("fixed", 0)
        if arrays.is_traced(fixed):
            return

        is_bad = differs & (fixed[families.curves][:, :, self.is_common] > 0)
        bad_names = self.scalars[self.is_common][is_bad[families.is_real].any(0)]
        if len(bad_names):
            name = str(bad_names[0])
            raise ValueError(
                f"{name!r} is shared, so fixed cannot hold it at different values for curves "
                "that share it. Give one value, or leave it out of shared."
            )


def by_owner(how: str, values: Numbers, owners: np.ndarray, count: int, default: float) -> Numbers:
    """Combine the values that have the same owner, and return the result for each owner.

    Args:
        how: "add", "max", "min" or "mean".
        owners: for each value, a number below `count`.
        default: what each result starts from. A mean does not use it.
    """
    totals = np.full((count, *values.shape[1:]), default, values.dtype)
    operation = how
    if how == "mean":
        # The mean is taken about each owner's first value, so that equal values stay exact.
        firsts = np.zeros(count, int)
        firsts[owners[::-1]] = np.arange(len(owners))[::-1]  # backwards, so the first is set last
        totals = values[firsts]
        values = (values - totals[owners]) / np.bincount(owners)[owners].astype(values.dtype)
        operation = "add"

    if arrays.library(values) is np:
        ufunc = {"add": np.add, "max": np.maximum, "min": np.minimum}[operation]
        ufunc.at(totals, owners, values)
        return totals
    return getattr(jnp.asarray(totals).at[owners], operation)(values)


def _by_family(array: AnyArray) -> Rows | AnyArray:
    """Return an array with a row for each family as an input: `Rows`, or else its only row."""
    if len(array) > 1:
        return Rows(array, array.shape[:1], array.shape[1:], array.dtype)
    return array[0]


@functools.lru_cache(maxsize=16)
def _problem_of(form: FamilyForm) -> GlobalProblem:
    """Return the problem of a family. It has no loss of its own, since each curve applies that."""
    curve = form.first_curve
    method = curve.settings.method
    # A family has the usual scaling of a small problem, however many unknowns it has.
    scaling = "decaying" if method.scaling == "auto" else method.scaling
    method = dataclasses.replace(method, scaling=scaling)
    settings = curve.settings._replace(method=method, loss=None)
    layout = named_layout(((form.size,),), curve.layout.dtype)
    return GlobalProblem(
        layout, curve.function, None, settings, form, constraints=curve.constraints
    )


def solve_runs(linked: Linked) -> list[Solution]:
    """Solve all the families, and return a solution for each run."""
    runs = linked.runs()
    batching = linked.pieces[0].batching
    if batching and (batching.mesh or batching.progress) and len(runs[0].families.curves) == 1:
        warn_caller("A global fit is one solve, so batching applies only to the search for starts.")
    return [run.solve(batching) for run in runs]


def fits_of(linked: Linked, solutions: Sequence[Solution]) -> list[Fit]:
    """Return a `Fit` for each piece, from a solution for each run."""
    # The curves of all the runs are laid end to end, and `rows` finds each curve of the call there.
    curves = np.concatenate([families.curves.ravel() for families in linked.families])
    is_real = np.concatenate([families.is_real.ravel() for families in linked.families])
    rows = np.flatnonzero(is_real)[np.argsort(curves[is_real], kind="stable")]
    xp = library_of(solutions)

    def with_one_batch_axis(solution: Solution) -> Fit:
        fits = solution.aux.fits
        rank = fits.cost.ndim
        return jax.tree.map(lambda leaf: xp.asarray(leaf).reshape(-1, *leaf.shape[rank:]), fits)

    all_fits = jax.tree.map(
        lambda *leaves: xp.concatenate(leaves), *map(with_one_batch_axis, solutions)
    )
    history = solutions[0].history
    if history and len(solutions) > 1:
        histories = [solution.history for solution in solutions]
        history = jax.tree.map(lambda *leaves: xp.vstack(leaves), *histories)

    def fit_of_piece(piece: Batch, places: np.ndarray) -> Fit:
        fit = jax.tree.map(operator.itemgetter(rows[places].reshape(piece.shape)), all_fits)
        return jax.device_put(dataclasses.replace(fit, history=history))

    return list(map(fit_of_piece, linked.pieces, linked.places))


def between(linked: Linked, fit: Fit, first: Numbers, second: Numbers) -> Array:
    """Return the covariance between the parameters of two curves, which is zero unless linked.

    Args:
        linked: the call, started at its answer.
        fit: that of the first curve, whose covariance tells the level of the noise.
        first: the place of the first curve in the call.
        second: that of the second.
    """
    for run in linked.runs():
        curves = np.where(run.families.is_real, run.families.curves, -1)
        has_the_pair = (curves == first).any(1) & (curves == second).any(1)
        if has_the_pair.any():
            family = np.argmax(has_the_pair)
            first_row = int(np.argmax(curves[family] == first))
            second_row = int(np.argmax(curves[family] == second))
            return _covariance_within(run, family, fit, first_row, second_row)
    return jnp.zeros_like(jnp.asarray(fit.covariance))


def _covariance_within(
    run: FamilyBatch, family: np.intp, fit: Fit, first: int, second: int
) -> Array:
    """Return the covariance between two curves, given by their places in one family of a run."""
    inputs = map_rows(lambda rows: rows.take(int(family), int(family) + 1)[0], run.inputs)
    with jax.enable_x64(True):
        first_block, cross_block = _blocks_of_inverse(run.problem, inputs, first, second)

    # The fit's covariance is the first block times the variance of the noise, so the ratio of their
    # diagonals is that variance. A parameter with no variance gives NaN, and is passed over.
    diagonal = np.diagonal(first_block)
    ratios = np.diagonal(np.asarray(fit.covariance)) / np.where(diagonal, diagonal, np.nan)
    return jnp.asarray(np.asarray(cross_block) * np.nanmin(ratios), fit.cost.dtype)


@functools.partial(jax.jit, static_argnums=0)
def _blocks_of_inverse(
    problem: GlobalProblem, inputs: Inputs, first: int, second: int
) -> tuple[Array, Array]:
    """Return two blocks of (JᵀJ)⁻¹: that of the first curve with itself, and with the second.

    Both are carried through the ties, and so cover all the parameters.
    """
    problem, inputs = as_at_the_answer(problem, inputs)
    system = problem.structured_system(inputs, problem.settings.method)
    (x,) = inputs.start
    inverses = problem.examine(inputs, system, x).inverses
    slopes = system.curves.each(_tie_slopes, x, by_xla=True)  # a matrix for each curve

    # Two curves covary only through the common unknowns. A curve's reach is the derivative of its
    # scalars by the shared ones, when its local ones adapt to them.
    slots = system.curves.spread(jnp.arange(problem.form.common_size))
    first_reach = slopes[first] @ inverses.reach[first]
    second_reach = slopes[second] @ inverses.reach[second]
    common = inverses.common[jnp.ix_(slots[first], slots[second])]

    first_block = slopes[first] @ inverses.blocks[first] @ slopes[first].T
    return first_block, first_reach @ common @ second_reach.T


def _tie_slopes(curve: CurveProblem, inputs: Inputs, point: Point) -> Array:
    """Return the Jacobian of all the scalars of a curve, by those that are not tied."""
    return curve.tie_slopes(inputs, jnp.stack(point))
