"""What a function's trace says about the sizes and the roles of its unknown inputs.

A search for a start draws its candidates from these hints. They rest on two habits of models: terms
that are added are of like size, and what enters an exponential or a sine is of the order of one.
In logarithms each of those is a linear equation, whatever the units and the constants. In
a·exp(-x / τ), for example, they give log τ ≈ log x, and log a ≈ log y.

The trace is evaluated wherever its values are known. Any other value is followed as a `Size`, and
the equations are solved by weighted least squares. The same walk notices an unknown that is added
to a known array (a position), multiplies one in an angle (a wave), or is added in an angle (a
phase). All sizes are in decades, which are logarithms to base 10.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from lmjax.core.named_types import AnyArray, Numbers, Shape
from lmjax.tracing.graph import HOST_PRIMITIVE, Graph, bind, dtype_of, shape_of
from lmjax.tracing.jaxprs import AnyJaxpr, walk

# A value of the trace: a known number or array, a `Size`, or the `_Parts` of a complex value.
_Value = Any

# The place of an unknown that was added to a value, and the factor that multiplies it there.
_Offset = tuple[int, Numbers]

# Each kind of equation is trusted to within a variance, in squared decades.
# This holds for a term beside another, and for the argument of a function such as exp.
_LOOSE = 0.8
# The exponent of a power lies nearer to 1.
_EXPONENT = 0.15
# The argument of a logarithm may be almost anything.
_WEAK = 4.0
# A combination of unknowns that appears in no equation is given this variance.
_UNSEEN = 3.0

# The distances from a position that matter are a tenth of the span, which is -1 decade.
_NEAR_A_PLACE = -1.0

_WAVES = ("sin", "cos", "tan")
_LOGARITHMS = ("log", "log2")
# The operands and the results of these are of the order of one.
_OF_ORDER_ONE = frozenset(
    """acos asin asinh atan atanh bessel_i0e bessel_i1e cosh digamma erf erfc exp exp2 expm1 igamma
    igammac lgamma log1p logistic one_minus_square scipy_special sinh tanh""".split()  # noqa: SIM905
)
# The operands of these are of like size.
_ALIKE = frozenset(
    """add add_any atan2 clamp concatenate eq ge gt le lt max min ne rem select_n stack
    sub""".split()  # noqa: SIM905
)
_POWERS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3}
# These keep the magnitude of each element, and so keep a carrier too.
_KEEPING_VALUES = ("broadcast_in_dim", "convert_element_type", "copy", "neg", "reshape", "squeeze")


class Hints(NamedTuple):
    """What the trace suggests about each unknown, by its place among the unknowns.

    Attributes:
        centres: its likely size, in decades.
        spreads: the standard deviation of that size, in decades.
        positions: for a position, the values among which it lies.
        waves: for a frequency or a period, an array and a power. The angle is that array times the
            unknown to that power.
        phases: for a phase, the change in it that turns an angle by a full circle.
    """

    centres: list[Numbers]
    spreads: list[Numbers]
    positions: dict[int, Array]
    waves: dict[int, tuple[Array, float]]
    phases: dict[int, Array]


class Size(NamedTuple):
    """The size of a value in decades, which is Σ powers × (sizes of the unknowns) + level.

    Attributes:
        powers: the power of each unknown in the value.
        level: the mean size of its known factors.
        variance: the variance of their size.
        carrier: the known number or array that multiplies a single unknown's power, apart from any
            offset, or None if there is no such thing.
        offsets: the unknowns that were added to it, each with its factor.
        under_log: the size of the argument, if the value is a logarithm.
        is_bare: whether the value is just the carrier times an unknown.
    """

    powers: np.ndarray
    level: Numbers = 0.0
    variance: Numbers = 0.0
    carrier: Numbers = None
    offsets: tuple[_Offset, ...] = ()
    under_log: "Size | None" = None
    is_bare: bool = False


class _Parts(NamedTuple):
    """A complex value as its two parts, with the `complex` equation that joins them.

    They are kept apart because from JAX 0.12 a real number meets each part on its own.
    """

    real: _Value
    imag: _Value
    equation: JaxprEqn


class _SizeEquation(NamedTuple):
    """The statement that a ratio is near 0 decades, to within a variance."""

    ratio: Size
    variance: float


def hints_for(graph: Graph, inputs: Sequence[AnyArray | None], output: Array) -> Hints:
    """Return what a graph suggests about its unknown inputs.

    Args:
        inputs: the value of each input of the graph, with None for each unknown.
        output: an array of the size that the function's result should have.
    """
    unknown_count = sum(value is None for value in inputs)
    unknowns = (Size(powers, carrier=1.0, is_bare=True) for powers in np.eye(unknown_count))
    operands = [next(unknowns) if value is None else value for value in inputs]

    reader = _MagnitudeReader(unknown_count)
    for result in reader.run(graph.jaxpr, operands):
        reader.equate(reader.joined(result), output)

    centres, spreads = _solve_for_sizes(reader.equations, unknown_count)
    return Hints(
        centres=centres,
        spreads=spreads,
        positions=reader.positions,
        waves=reader.waves,
        phases=reader.phases,
    )


def _solve_for_sizes(
    equations: list[_SizeEquation], unknown_count: int
) -> tuple[list[Numbers], list[Numbers]]:
    """Return the weighted least-squares size of each unknown, and its standard deviation.

    The powers are known now, though the levels may be traced. So NumPy finds the pseudoinverse, and
    each size is a short weighted sum of levels.
    """
    rows = [equation.ratio.powers / equation.variance**0.5 for equation in equations]
    matrix = np.array(rows).reshape(-1, unknown_count)
    inverse = np.linalg.pinv(matrix, 1e-6) if len(matrix) else matrix.T
    # For each unknown, this is the share of its axis that lies in the null space of the equations.
    unseen_shares = 1 - np.diag(inverse @ matrix)

    centres = []
    spreads = []
    for row, unseen_share in zip(inverse, unseen_shares, strict=True):
        terms = [
            (float(entry / equation.variance**0.5), equation)
            for entry, equation in zip(row, equations, strict=True)
            # A smaller entry is only the rounding of the pseudoinverse.
            if abs(entry) > 1e-9
        ]
        centres.append(-sum(weight * equation.ratio.level for weight, equation in terms))
        variance = sum(
            weight * weight * (equation.ratio.variance + equation.variance)
            for weight, equation in terms
        )
        spreads.append((variance + _UNSEEN * abs(float(unseen_share))) ** 0.5)
    return centres, spreads


class _MagnitudeReader:
    """Evaluates what is known in a trace, and follows the sizes of the rest.

    Attributes:
        unit: the size of the number 1.
        equations: what the operations so far have said about the sizes.
        positions, waves, phases: as in `Hints`.
    """

    def __init__(self, unknown_count: int) -> None:
        self.unit = Size(np.zeros(unknown_count))
        self.equations: list[_SizeEquation] = []
        self.positions: dict[int, Array] = {}
        self.waves: dict[int, tuple[Array, float]] = {}
        self.phases: dict[int, Array] = {}

    def run(self, closed: AnyJaxpr, operands: Sequence[_Value]) -> list[_Value]:
        """Return a jaxpr's results. A call is entered only if one of its operands is unknown."""

        def is_known(_: JaxprEqn, values: list[_Value]) -> bool:
            return not any(isinstance(value, Size | _Parts) for value in values)

        return walk(closed, operands, lambda constant: constant, self.apply, takes_whole=is_known)

    def apply(self, equation: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        """Return the results of an equation: their values if those are known, or else sizes."""
        name = equation.primitive.name
        if name in ("real", "imag") and not isinstance(operands[0], Size | Array):
            return [_part_of(operands[0], name, shape_of(equation.outvars[0]))]

        operands = list(map(self.joined, operands))
        if name in (*_KEEPING_VALUES, "mul") and any(map(_is_plain_zero, operands)):
            return [np.zeros(shape_of(equation.outvars[0]), dtype_of(equation.outvars[0]))]

        unknown = [operand for operand in operands if isinstance(operand, Size)]
        if not unknown:
            return bind(equation, equation.params, *operands)
        if name == "complex":
            return [_Parts(real=operands[0], imag=operands[1], equation=equation)]

        if name in ("while", "scan", "cond", HOST_PRIMITIVE):
            size = self.unit._replace(variance=_WEAK)
        elif rule := self._rule_for(name):
            size = rule(equation, *operands)
        else:  # any other operation keeps the size of its first unknown operand
            size = unknown[0]._replace(carrier=None, is_bare=False)
        return [size] * len(equation.outvars)

    def joined(self, value: _Value) -> _Value:
        """Return the parts of a complex value as their sum, and any other value as it is."""
        if not isinstance(value, _Parts):
            return value
        return self._alike(value.equation, _times(value.real, 1 + 0j), _times(value.imag, 1j))

    def equate(self, first: _Value, second: _Value, variance: float = _LOOSE) -> None:
        """Note that two values are of like size, to within a variance."""
        first_size = self._size_of(first)
        second_size = self._size_of(second)
        if (first_size.powers != second_size.powers).any():
            ratio = Size(
                powers=first_size.powers - second_size.powers,
                level=first_size.level - second_size.level,
                variance=first_size.variance + second_size.variance,
            )
            self.equations.append(_SizeEquation(ratio, variance))

        # In log(x) - log(p), with a known array for log(x), p is like x.
        for known, other in ((first, second_size), (second, first_size)):
            if other.under_log and _is_known_array(known):
                self.equate(jnp.exp(known), other.under_log)

    def _size_of(self, value: _Value) -> Size:
        """Return a value's size. For a known one, only its finite, non-zero elements count."""
        if isinstance(value, Size):
            return value
        magnitudes = jnp.abs(jnp.asarray(value) * 1.0)
        is_counted = (magnitudes > 0) & (magnitudes < jnp.inf)
        decades = jnp.log10(jnp.where(is_counted, magnitudes, 1))
        count = jnp.maximum(jnp.sum(is_counted), 1)
        level = jnp.sum(decades) / count
        variance = jnp.sum(jnp.where(is_counted, decades - level, 0) ** 2) / count
        return Size(powers=self.unit.powers, level=level, variance=variance, carrier=value)

    def _rule_for(self, name: str) -> Callable[..., Size] | None:
        """Return the method that gives the size of a primitive's result, if there is one."""
        if name in _ALIKE:
            return self._alike
        if name in _OF_ORDER_ONE or name in _WAVES:
            return self._of_order_one
        if name in _KEEPING_VALUES:
            return self._kept
        if name in _POWERS or name in ("integer_pow", "pow"):
            return self._power
        if name in ("mul", "div", "dot_general", "conv_general_dilated"):
            return self._product
        if name in _LOGARITHMS:
            return self._logarithm
        return None

    def _kept(self, equation: JaxprEqn, size: Size) -> Size:
        if equation.primitive.name == "neg" and size.carrier is not None:
            return size._replace(carrier=-size.carrier)
        return size

    def _alike(self, equation: JaxprEqn, *operands: _Value) -> Size:
        """Equate the terms of a sum, a comparison or a choice, and return the most telling one."""
        name = equation.primitive.name
        if name == "select_n":
            operands = operands[1:]  # the first only chooses among the others
        terms = [operand for operand in operands if not _is_zero_or_flag(operand)] or [self.unit]
        for term in terms[1:]:
            self.equate(terms[0], term)

        known = list(filter(_is_known_array, terms))
        bare = list(filter(_is_multiple_of_unknown, terms))
        if len(terms) == 2 and known and bare and known[0].dtype.kind == "f":
            return self._distance(known[0], bare[0], is_sum=name == "add")

        sizes = sorted(map(self._size_of, terms), key=_most_telling_first)
        offsets = dict(map(_as_offset, bare))
        for size in sizes:
            offsets.update(size.offsets)
        return sizes[0]._replace(offsets=tuple(offsets.items()), is_bare=False, under_log=None)

    def _distance(self, known: AnyArray, bare: Size, is_sum: bool) -> Size:
        """Return the size of x ± c·p for a known array x, and note that p lies among ∓x / c."""
        place, factor = _as_offset(bare)
        self.positions.setdefault(place, known / factor * (-1 if is_sum else 1))
        span = jnp.log10(jnp.nanmax(known) - jnp.nanmin(known))
        return Size(
            powers=self.unit.powers,
            level=jnp.where(jnp.isfinite(span), span + _NEAR_A_PLACE, 0),
            carrier=known,
            offsets=((place, factor),),
        )

    def _of_order_one(self, equation: JaxprEqn, *operands: _Value) -> Size:
        """Equate each unknown operand with 1. That of a wave or a complex function is an angle."""
        is_angle = equation.primitive.name in _WAVES or dtype_of(equation.outvars[0]).kind == "c"
        for operand in operands:
            if isinstance(operand, Size):
                self.equate(operand, self.unit)
                if is_angle:
                    self._note_angle(operand)
        return self.unit

    def _note_angle(self, angle: Size) -> None:
        """Note the phases in an angle, and its wave if it has one unknown times a known array."""
        for place, factor in angle.offsets:
            period = 2 * np.pi / jnp.abs(factor)
            self.phases[place] = jnp.maximum(period, self.phases.get(place, 0))

        if np.size(angle.carrier) > 1 and np.count_nonzero(angle.powers) == 1:
            place = int(np.argmax(angle.powers != 0))
            carrier = angle.carrier.imag if jnp.iscomplexobj(angle.carrier) else angle.carrier
            self.waves.setdefault(place, (carrier, float(angle.powers[place])))

    def _logarithm(self, equation: JaxprEqn, size: Size) -> Size:
        """Equate the argument with 1: weakly if it holds a known array, and else barely at all."""
        variance = _WEAK if np.size(size.carrier) > 1 else _WEAK**3
        self.equate(size, self.unit, variance)
        return self.unit._replace(under_log=size)

    def _power(self, equation: JaxprEqn, base: _Value, exponent: _Value = None) -> Size:
        """Return the size of a power. An exponent that is no plain number is taken to be near 1."""
        size = self._size_of(base)
        fixed = _POWERS.get(equation.primitive.name, equation.params.get("y"))
        if fixed is None and not isinstance(exponent, Size | Array) and np.ndim(exponent) == 0:
            fixed = float(exponent)
        if fixed is not None:
            return Size(size.powers * fixed, size.level * fixed, size.variance * fixed**2)

        if isinstance(exponent, Size):
            is_of_a_constant = not isinstance(base, Size) and np.ndim(base) == 0  # such as 10 ** p
            self.equate(exponent, self.unit, _LOOSE if is_of_a_constant else _EXPONENT)
        self.equate(size, self.unit, _WEAK)
        return Size(size.powers, size.level, size.variance + _LOOSE)

    def _product(self, equation: JaxprEqn, left: _Value, right: _Value) -> Size:
        """Return the size of a product or a quotient, in which sizes add or subtract."""
        left_size = self._size_of(left)
        right_size = self._size_of(right)
        name = equation.primitive.name
        sign = -1 if name == "div" else 1

        carrier = None
        if left_size.carrier is not None and right_size.carrier is not None:
            if name == "mul":
                carrier = left_size.carrier * right_size.carrier
            elif name == "div":
                carrier = left_size.carrier / right_size.carrier
        has_known_factor = not (isinstance(left, Size) and isinstance(right, Size))
        has_bare_factor = left_size.is_bare or (right_size.is_bare and name == "mul")

        level = left_size.level + sign * right_size.level
        variance = left_size.variance + right_size.variance
        offsets = _scaled(left_size.offsets, right, sign)
        if name != "div":
            offsets += _scaled(right_size.offsets, left, 1)
        return Size(
            powers=left_size.powers + sign * right_size.powers,
            level=level,
            variance=variance,
            carrier=carrier,
            offsets=tuple(offsets),
            is_bare=has_known_factor and has_bare_factor and carrier is not None,
        )


def _most_telling_first(term: Size) -> tuple[bool, bool, int]:
    """Rank first a term that varies along x, then one that can turn an angle, then few unknowns."""
    is_complex = term.carrier is not None and jnp.iscomplexobj(term.carrier)
    return np.size(term.carrier) <= 1, not is_complex, int(np.count_nonzero(term.powers))


def _part_of(value: _Value, name: str, shape: Shape) -> _Value:
    """Return the "real" or the "imag" part of `_Parts`, or of a constant."""
    whole = value if isinstance(value, _Parts) else np.asarray(value)
    part = getattr(whole, name)
    if isinstance(part, Size):
        return part
    library = jnp if isinstance(part, Array) else np
    return library.broadcast_to(part, shape)


def _times(part: _Value, unit: complex) -> _Value:
    """Return a part of a complex value times 1 or i.

    A known real part becomes complex too, so that it is not taken for a row of positions.
    """
    if not isinstance(part, Size):
        return part * unit
    if unit == 1 or part.carrier is None:
        return part
    return part._replace(carrier=unit * part.carrier)


def _as_offset(bare: Size) -> _Offset:
    return int(np.argmax(bare.powers)), bare.carrier


def _scaled(offsets: Sequence[_Offset], by: _Value, power: int) -> list[_Offset]:
    """Return the offsets of a value times `by ** power`.

    They are dropped unless `by` is one known number, since only then has a phase a known period.
    """
    if isinstance(by, Size) or np.size(by) != 1:
        return []
    return [(place, factor * (1.0 * jnp.squeeze(by)) ** power) for place, factor in offsets]


def _is_known_array(value: _Value) -> bool:
    return not isinstance(value, Size) and np.size(value) > 1


def _is_multiple_of_unknown(value: _Value) -> bool:
    return isinstance(value, Size) and value.is_bare and np.ndim(value.carrier) == 0


def _is_plain_zero(value: _Value) -> bool:
    return not isinstance(value, Size | Array) and not np.any(value)


def _is_zero_or_flag(value: _Value) -> bool:
    """Return whether a value is zero or boolean, and so says nothing about a size."""
    return _is_plain_zero(value) or getattr(value, "dtype", None) == np.bool_
