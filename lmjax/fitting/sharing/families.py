"""From the pieces of a call to a batch of global problems, one for each family of curves.

Solving the families of a global fit, and gathering their curves into a `Fit`.

A family is a set of curves that shared parameters link. Each is a fit of its own, with its own
level of noise.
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

from lmjax.core.named_types import Numbers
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
from lmjax.running.dispatch import solve_many, solve_one
from lmjax.tracing.properties import jointly_linear


class FamilyBatch(NamedTuple):
    """A batch of families. `inputs` has `Rows`, unless there is one family."""

    problem: GlobalProblem
    inputs: Inputs
    families: Families

    def solve(self, batching: Any = None) -> Solution:
        if len(self.families.curves) > 1:
            return solve_many(self.problem, self.inputs, batching)
        return solve_one(self.problem, self.inputs)


@dataclasses.dataclass(frozen=True)
class Linked:
    pieces: Sequence[Batch]
    places: Sequence[np.ndarray]  # of each piece's curves in the call
    levels: Mapping[str, np.ndarray]  # for each shared parameter, a code for each curve

    @property
    def curve(self) -> CurveProblem:
        return self.pieces[0].problem

    @functools.cached_property
    def scalars(self) -> np.ndarray:
        """The name that each belongs to."""
        return np.repeat(self.curve.names, list(map(math.prod, self.curve.layout.shapes)))

    @functools.cached_property
    def is_common(self) -> np.ndarray:
        return np.isin(self.scalars, list(self.levels))

    @functools.cached_property
    def projected(self) -> tuple[str, ...]:
        """The own parameters in which the cost is a plain parabola."""
        curve, inputs = self.pieces[0][:2]
        priors = inputs.data.priors.names if inputs.data.priors else ()
        is_plain = curve.noise.is_least_squares and not (curve.settings.loss or curve.constraints)
        if not is_plain or priors and curve.ties:
            return ()
        allowed = tuple(name not in self.levels and name not in priors for name in curve.names)
        first = len(curve.function.own) + len(inputs.consts.function)
        flags = jointly_linear(curve.function, first, len(allowed), allowed)
        return tuple(name for name, flag in zip(curve.names, flags, strict=True) if flag)

    def with_pieces(self, pieces: Sequence[Batch]) -> "Linked":
        return dataclasses.replace(self, pieces=pieces)

    @functools.cached_property
    def families(self) -> list[Families]:
        codes = np.stack([self.levels[name] for name in self.scalars[self.is_common]], 1)
        return families_of(codes, self.places)

    def family_numbers(self) -> np.ndarray:
        """For each curve of the call, a number that the curves which are linked with it share."""
        numbers = np.empty(sum(map(len, self.places)), int)
        first = 0
        for curves, is_real, *_ in self.families:
            numbers[curves[is_real]] = first + np.nonzero(is_real)[0]
            first += len(curves)
        return numbers

    def runs(self) -> list[FamilyBatch]:
        return list(map(self._run, self.families))

    def table(self, field: str, default: float = np.nan) -> Numbers:
        """A row of scalars for each curve of the call, from a field of the inputs."""
        return self.in_call_order([piece.scalars_of(field, default) for piece in self.pieces])

    def in_call_order(self, tables: Sequence[Numbers]) -> Numbers:
        """A row for each curve of the call, from a table for each piece with its batch axes."""
        blocks = [table.reshape(-1, table.shape[-1]) for table in tables]
        order = np.argsort(np.concatenate(self.places), kind="stable")
        return arrays.library(*filter(arrays.is_traced, blocks)).concatenate(blocks)[order]

    def by_curve(self, of_families: Sequence[Numbers]) -> Numbers:
        """A value for each curve of the call, from those of each run's families."""
        xp = arrays.library(*filter(arrays.is_traced, of_families))
        return xp.concatenate([xp.ravel(xp.asarray(own)) for own in of_families])[
            self.family_numbers()
        ]

    @property
    def level_numbers(self) -> dict[str, int]:
        """For each shared parameter, a number that those which are shared alike have in common."""
        ways = [codes.tobytes() for codes in self.levels.values()]
        return {name: ways.index(way) for name, way in zip(self.levels, ways, strict=True)}

    def unknowns_of(self, run: FamilyBatch) -> np.ndarray:
        """For each scalar of each curve of each family, its place among that family's unknowns."""
        (count, size), common = run.families.curves.shape, run.problem.form.common_size
        places, own = np.empty((count, size, len(self.scalars)), int), np.sum(~self.is_common)
        places[:, :, self.is_common] = run.families.slots
        places[:, :, ~self.is_common] = common + np.arange(size * own).reshape(size, own)
        return places

    def repeated(self, pieces: Sequence[Batch], count: int) -> "Linked":
        """For pieces with a last batch axis of this length, along which nothing is shared."""

        def widened(numbers: np.ndarray) -> np.ndarray:
            return (numbers[:, None] * count + np.arange(count)).ravel()

        levels = {name: widened(codes) for name, codes in self.levels.items()}
        return Linked(pieces, list(map(widened, self.places)), levels)

    def _run(self, families: Families) -> FamilyBatch:
        common = int(families.slots.max()) + 1
        common = max(common, int(self.is_common.sum()))
        columns = np.split(families.curves, np.cumsum(families.sizes)[:-1], axis=1)
        used = [k for k, size in enumerate(families.sizes) if size]
        parts, inputs = zip(*(self._part(k, columns[k]) for k in used), strict=True)
        flags = np.isin(self.scalars, self.projected)
        form = FamilyForm(parts, tuple(self.is_common.tolist()), tuple(flags.tolist()), common)
        slots = None if common == form.shared_count else _by_family(families.slots)
        fields: dict[str, Any] = {
            field: (_by_family(self._flat(families, common, field)),)
            for field in _COMBINED
            if getattr(self.pieces[0].inputs, field) is not None
        }
        members = Members(inputs, slots, _by_family(families.is_real))
        whole_inputs = Inputs(data=members, limits=inputs[0].limits, **fields)
        return FamilyBatch(_problem_of(form), whole_inputs, families)

    def _part(self, number: int, curves: np.ndarray) -> tuple[CurveGroup, Inputs]:
        """`curves` are this piece's in each family."""
        (problem, inputs, *_), places = self.pieces[number], self.places[number]
        check_feasible(problem)
        rows = np.searchsorted(places, curves)
        is_in_order = np.array_equal(rows.ravel(), np.arange(len(places)))
        inputs = self._with_shares_of_priors(inputs, self.pieces[number].shape, places)

        def gathered(leaf: Rows) -> Any:
            values = leaf.take(0, len(places))
            shape = (*rows.shape, *leaf.row_shape)
            return _by_family(values.reshape(shape) if is_in_order else values[rows])

        flags = tuple(jax.tree.leaves(mark_rows(inputs)))
        return CurveGroup(problem.unlifted(), flags, curves.shape[1]), map_rows(gathered, inputs)

    def _with_shares_of_priors(
        self, inputs: Inputs, batch: tuple[int, ...], places: np.ndarray
    ) -> Inputs:
        """Each curve of a level takes a share of its prior, which so counts once."""
        if (priors := inputs.data.priors) is None:
            return inputs
        terms = dict(priors.terms)
        for group in priors.whiteners or ():
            ways = set(map(self.level_numbers.get, group))
            check_compatible({CORRELATED: True, MIXED_SHARING: len(ways) > 1})
        for name in terms.keys() & self.levels.keys():
            (mean, width), codes = terms[name], self.levels[name]
            own = self.curve.layout.shapes[self.curve.names.index(name)]
            root = np.sqrt(np.bincount(codes))[codes[places]].reshape(batch + (1,) * len(own))
            wide = whole(width) * root.astype(width.dtype)
            terms[name] = mean, Rows(wide, batch, wide.shape[len(batch) :], wide.dtype)
        return inputs._replace(data=inputs.data._replace(priors=priors._replace(terms=terms)))

    def _flat(self, families: Families, size: int, field: str) -> Numbers:
        """A field of the inputs for each family's unknowns. Those of a level are combined."""
        default, how = _COMBINED[field]
        table = self.table(field, default)[families.curves]
        xp, count = arrays.library(table), len(table)
        owners = families.slots + size * np.arange(count)[:, None, None]
        real, values = families.is_real, table[:, :, self.is_common]
        common = by_owner(how, values[real].ravel(), owners[real].ravel(), count * size, default)
        if field == "start" and xp is np:
            self._check_held(families, np.abs(values - common[owners]) > 1e-5 * np.abs(values))
        own = table[:, :, ~self.is_common].reshape(count, -1)
        flat = xp.concatenate([common.reshape(count, size), own], 1)
        return flat > 0 if field == "fixed" else flat

    def _check_held(self, families: Families, differs: np.ndarray) -> None:
        if self.pieces[0].inputs.fixed is None or arrays.is_traced(held := self.table("fixed", 0)):
            return
        is_bad = differs & (held[families.curves][:, :, self.is_common] > 0)
        for name in self.scalars[self.is_common][is_bad[families.is_real].any(0)]:
            raise ValueError(
                f"{str(name)!r} is shared, so fixed cannot hold it at different values for curves "
                "that share it. Give one value, or leave it out of shared."
            )


_COMBINED = {
    "start": (0.0, "mean"),
    "lower": (-np.inf, "max"),
    "upper": (np.inf, "min"),
    "fixed": (0.0, "max"),
}


def by_owner(how: str, values: Numbers, owners: np.ndarray, count: int, default: float) -> Numbers:
    totals = np.full((count, *values.shape[1:]), default, values.dtype)
    operation = "add" if how == "mean" else how
    if how == "mean":  # about the first, so that equal values stay exact
        firsts = np.zeros(count, int)
        firsts[owners[::-1]] = np.arange(len(owners))[::-1]
        totals = values[firsts]
        values = (values - totals[owners]) / np.bincount(owners)[owners].astype(values.dtype)
    if arrays.library(values) is np:
        {"add": np.add, "max": np.maximum, "min": np.minimum}[operation].at(totals, owners, values)
        return totals
    return getattr(jax.numpy.asarray(totals).at[owners], operation)(values)


def _by_family(array: Numbers) -> Any:
    return (
        Rows(array, array.shape[:1], array.shape[1:], array.dtype) if len(array) > 1 else array[0]
    )


@functools.lru_cache(maxsize=16)
def _problem_of(form: FamilyForm) -> GlobalProblem:
    curve = form.parts[0].curve
    method = curve.settings.method
    scaling = "decaying" if method.scaling == "auto" else method.scaling
    settings = curve.settings._replace(
        method=dataclasses.replace(method, scaling=scaling), loss=None
    )
    layout = named_layout(((form.size,),), curve.layout.dtype)
    return GlobalProblem(
        layout, curve.function, None, settings, form, constraints=curve.constraints
    )


def solve_runs(linked: Linked) -> list[Solution]:
    runs, batching = linked.runs(), linked.pieces[0].batching
    if batching and (batching.mesh or batching.progress) and len(runs[0].families.curves) == 1:
        warn_caller("A global fit is one solve, so batching applies only to the search for starts.")
    return [run.solve(batching) for run in runs]


def fits_of(linked: Linked, solutions: Sequence[Solution]) -> list[Fit]:
    """One for each piece, from a solution for each of its runs."""
    curves = np.concatenate([families.curves.ravel() for families in linked.families])
    is_real = np.concatenate([families.is_real.ravel() for families in linked.families])
    rows = np.flatnonzero(is_real)[np.argsort(curves[is_real], kind="stable")]
    xp = library_of(solutions)

    def flat(fits: Fit) -> Fit:
        rank = fits.cost.ndim
        return jax.tree.map(lambda a: xp.asarray(a).reshape(-1, *a.shape[rank:]), fits)

    everything = jax.tree.map(
        lambda *own: xp.concatenate(own), *(flat(s.aux.fits) for s in solutions)
    )
    history = solutions[0].history
    if history and len(solutions) > 1:
        history = jax.tree.map(lambda *own: xp.vstack(own), *(s.history for s in solutions))

    def of_piece(piece: Batch, places: np.ndarray) -> Fit:
        fit = jax.tree.map(operator.itemgetter(rows[places].reshape(piece.shape)), everything)
        return jax.device_put(dataclasses.replace(fit, history=history))

    return list(map(of_piece, linked.pieces, linked.places))


def between(linked: Linked, fit: Fit, first: Any, second: Any) -> Array:
    """The covariance of two curves, by their places. `fit` is the first's, which has the noise."""
    for run in linked.runs():
        curves = np.where(run.families.is_real, run.families.curves, -1)
        for family in np.flatnonzero((curves == first).any(1) & (curves == second).any(1)):
            inputs = map_rows(lambda rows, k=family: rows.take(k, k + 1)[0], run.inputs)  # type: ignore[misc]
            rows = (int(np.argmax(curves[family] == place)) for place in (first, second))
            with jax.enable_x64(True):
                own, cross = _blocks(run.problem, inputs, *rows)
            ratios = np.diagonal(np.asarray(fit.covariance)) / np.where(
                np.diagonal(own), np.diagonal(own), np.nan
            )
            return jnp.asarray(np.asarray(cross) * np.nanmin(ratios), fit.cost.dtype)
    return jnp.zeros_like(jnp.asarray(fit.covariance))


@functools.partial(jax.jit, static_argnums=0)
def _blocks(problem: GlobalProblem, inputs: Inputs, first: int, second: int) -> tuple[Array, Array]:
    """Of (JᵀJ)⁻¹: the first curve's with itself, and with the second."""
    problem, inputs = as_at_the_answer(problem, inputs)
    system, x = problem.structured_system(inputs, problem.settings.method), inputs.start[0]
    curves, inverses = system.curves, problem.examine(inputs, system, x).inverses
    slopes = curves.each(
        lambda curve, one, at: curve.tie_slopes(one, jnp.stack(at)), x, by_xla=True
    )
    slots = curves.spread(jnp.arange(problem.form.common_size))
    left, right = (slopes[k] @ inverses.reach[k] for k in (first, second))
    common = inverses.common[jnp.ix_(slots[first], slots[second])]
    return slopes[first] @ inverses.blocks[first] @ slopes[first].T, left @ common @ right.T
