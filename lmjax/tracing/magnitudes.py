"""What a function's trace says about the sizes and the roles of its unknown inputs.

Terms that are added are of like size, and what enters an exponential or a sine is of the order of
one. In logarithms these are linear equations, whatever the units and the constants.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmjax.tracing.graph import HOST_PRIMITIVE, Graph, bind
from lmjax.tracing.jaxprs import walk

# Variances, in squared decades.
_LOOSE = 0.8  # of a term beside another, or of a function's argument
_EXPONENT = 0.15  # of a power's exponent
_WEAK = 4.0  # of a logarithm's argument, which may be anything
_UNSEEN = 3.0  # of a combination that no equation holds
_NEAR_A_PLACE = -1.0  # the distances that matter from a position, in decades of the span

_WAVES = ("sin", "cos", "tan")
_LOGARITHMS = ("log", "log2")
_OF_ORDER_ONE = frozenset(
    """acos asin asinh atan atanh bessel_i0e bessel_i1e cosh digamma erf erfc exp exp2 expm1 igamma
    igammac lgamma log1p logistic one_minus_square scipy_special sinh tanh""".split()  # noqa: SIM905
)
_ALIKE = frozenset(
    """add add_any atan2 clamp concatenate eq ge gt le lt max min ne rem select_n stack
    sub""".split()  # noqa: SIM905
)
_POWERS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3}
_KEEPING_VALUES = ("broadcast_in_dim", "convert_element_type", "copy", "neg", "reshape", "squeeze")


class Size(NamedTuple):
    """Of a value, in decades: Σ powers × those of the unknowns + level."""

    powers: np.ndarray
    level: Any = 0.0
    variance: Any = 0.0
    carrier: Any = None  # what multiplies a single unknown's power, apart from any offset
    offsets: tuple[tuple[int, Any], ...] = ()  # unknowns that were added, each with its factor
    under_log: "Size | None" = None
    is_bare: bool = False  # whether it is just carrier × an unknown


class _Parts(NamedTuple):
    """A complex value, kept apart: from JAX 0.12 a real number meets each part on its own."""

    real: Any
    imag: Any
    equation: Any


class Hints(NamedTuple):
    """By the place of each unknown."""

    centres: list[Any]  # in decades
    spreads: list[Any]
    positions: dict[int, Array]  # the values among which it lies
    waves: dict[int, tuple[Array, float]]  # an angle is this array times it to this power
    phases: dict[int, Array]  # what it takes to turn an angle by a full circle


def hints_for(graph: Graph, inputs: Sequence[Any], output: Array) -> Hints:
    """`inputs` has None for each unknown, and `output` is like the function's result."""
    places = [place for place, value in enumerate(inputs) if value is None]
    reader, units = (
        _MagnitudeReader(len(places)),
        dict(zip(places, np.eye(len(places)), strict=True)),
    )
    operands = [
        Size(units[k], carrier=1.0, is_bare=True) if k in units else a for k, a in enumerate(inputs)
    ]
    for result in reader.run(graph.jaxpr, operands):
        reader.equate(reader.joined(result), output)
    matrix = np.array([size.powers / weight**0.5 for size, weight in reader.zeros]).reshape(
        -1, len(places)
    )
    inverse = np.linalg.pinv(matrix, 1e-6) if len(matrix) else matrix.T
    unseen, centres, spreads = 1 - np.diag(inverse @ matrix), [], []
    for row, rest in zip(inverse, unseen, strict=True):
        terms = [
            (float(a / w**0.5), s, w)
            for a, (s, w) in zip(row, reader.zeros, strict=True)
            if abs(a) > 1e-9
        ]
        centres.append(-sum(a * size.level for a, size, _ in terms))
        spreads.append(
            (sum(a * a * (s.variance + w) for a, s, w in terms) + _UNSEEN * abs(float(rest))) ** 0.5
        )
    return Hints(centres, spreads, reader.positions, reader.waves, reader.phases)


class _MagnitudeReader:
    """Works out what is known, and follows the sizes of the rest."""

    def __init__(self, count: int) -> None:
        self.one = Size(np.zeros(count))
        self.zeros: list[tuple[Size, float]] = []  # sizes near 0 decades, with their variances
        self.positions: dict[int, Array] = {}
        self.waves: dict[int, tuple[Array, float]] = {}
        self.phases: dict[int, Array] = {}

    def run(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        def is_known(_: Any, own: list[Any]) -> bool:
            return not any(isinstance(value, Size | _Parts) for value in own)

        return walk(closed, operands, lambda a: a, lambda e, own: self.apply(e, *own), is_known)

    def apply(self, equation: Any, *operands: Any) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in ("real", "imag") and not isinstance(operands[0], Size | Array):
            whole = operands[0] if isinstance(operands[0], _Parts) else np.asarray(operands[0])
            part, shape = getattr(whole, name), equation.outvars[0].aval.shape
            return [part if isinstance(part, Size) else _broadcast(part, shape)]
        operands = tuple(map(self.joined, operands))
        unknown = [operand for operand in operands if isinstance(operand, Size)]
        if name in (*_KEEPING_VALUES, "mul") and any(map(_is_plain_zero, operands)):
            return [np.zeros(equation.outvars[0].aval.shape, equation.outvars[0].aval.dtype)]
        if not unknown:
            return bind(equation, params, *operands)
        if name == "complex":
            return [_Parts(operands[0], operands[1], equation)]
        if name in ("while", "scan", "cond", HOST_PRIMITIVE):
            return [self.one._replace(variance=_WEAK)] * len(equation.outvars)
        found = self.rule(name)(equation, *operands)
        return [unknown[0]._replace(carrier=None, is_bare=False) if found is None else found] * len(
            equation.outvars
        )

    def joined(self, value: Any) -> Any:
        if not isinstance(value, _Parts):
            return value
        return self.alike(value.equation, _times(value.real, 1 + 0j), _times(value.imag, 1j))

    def rule(self, name: str) -> Callable[..., Size | None]:
        if name in _ALIKE:
            return self.alike
        if name in _OF_ORDER_ONE or name in _WAVES:
            return self.of_order_one
        if name in _KEEPING_VALUES:
            return self.kept
        if name in _POWERS or name in ("integer_pow", "pow"):
            return self.power
        if name in ("mul", "div", "dot_general", "conv_general_dilated"):
            return self.product
        return self.logarithm if name in _LOGARITHMS else lambda *_: None

    def size(self, value: Any) -> Size:
        if isinstance(value, Size):
            return value
        sizes = jnp.abs(jnp.asarray(value) * 1.0)
        counts = (sizes > 0) & (sizes < jnp.inf)
        decades, count = jnp.log10(jnp.where(counts, sizes, 1)), jnp.maximum(jnp.sum(counts), 1)
        level = jnp.sum(decades) / count
        variance = jnp.sum(jnp.where(counts, decades - level, 0) ** 2) / count
        return Size(self.one.powers, level, variance, value)

    def equate(self, first: Any, second: Any, variance: float = _LOOSE) -> None:
        a, b = self.size(first), self.size(second)
        if (a.powers != b.powers).any():
            gap = Size(a.powers - b.powers, a.level - b.level, a.variance + b.variance)
            self.zeros.append((gap, variance))
        for known, other in ((first, b), (second, a)):  # as in log(x) - log(p)
            if other.under_log and not isinstance(known, Size) and np.size(known) > 1:
                self.equate(jnp.exp(known), other.under_log)

    def kept(self, equation: Any, size: Size) -> Size:
        is_negated = equation.primitive.name == "neg" and size.carrier is not None
        return size._replace(carrier=-size.carrier) if is_negated else size

    def alike(self, equation: Any, *operands: Any) -> Size:
        name = equation.primitive.name
        terms = [a for a in operands[name == "select_n" :] if not _is_zero_or_flag(a)] or [self.one]
        known = [term for term in terms if not isinstance(term, Size) and np.size(term) > 1]
        bare = [
            term
            for term in terms
            if isinstance(term, Size) and term.is_bare and np.ndim(term.carrier) == 0
        ]
        for term in terms[1:]:
            self.equate(terms[0], term)
        if len(terms) == 2 and known and bare and known[0].dtype.kind == "f":
            where = known[0] / bare[0].carrier * (-1 if name == "add" else 1)
            self.positions.setdefault(int(np.argmax(bare[0].powers)), where)
            span = jnp.log10(jnp.nanmax(known[0]) - jnp.nanmin(known[0]))
            return Size(
                self.one.powers,
                jnp.where(jnp.isfinite(span), span + _NEAR_A_PLACE, 0),
                0.0,
                known[0],
                offsets=((int(np.argmax(bare[0].powers)), bare[0].carrier),),
            )
        sizes = sorted(map(self.size, terms), key=_most_telling_first)
        added = tuple((int(np.argmax(term.powers)), term.carrier) for term in bare)
        offsets = sum((size.offsets for size in sizes), added)
        return sizes[0]._replace(
            offsets=tuple(dict(offsets).items()), is_bare=False, under_log=None
        )

    def of_order_one(self, equation: Any, *operands: Any) -> Size:
        for size in (operand for operand in operands if isinstance(operand, Size)):
            self.equate(size, self.one)
            if equation.primitive.name in _WAVES or equation.outvars[0].aval.dtype.kind == "c":
                for place, factor in size.offsets:
                    period = 2 * np.pi / jnp.abs(factor)
                    self.phases[place] = jnp.maximum(period, self.phases.get(place, 0))
                if np.size(size.carrier) > 1 and np.count_nonzero(size.powers) == 1:
                    place = int(np.argmax(size.powers != 0))
                    angle = size.carrier.imag if jnp.iscomplexobj(size.carrier) else size.carrier
                    self.waves.setdefault(place, (angle, float(size.powers[place])))
        return self.one

    def logarithm(self, equation: Any, size: Size) -> Size:
        self.equate(size, self.one, _WEAK * (1 if np.size(size.carrier) > 1 else _WEAK**2))
        return self.one._replace(under_log=size)

    def power(self, equation: Any, base: Any, exponent: Any = None) -> Size:
        size, fixed = (
            self.size(base),
            _POWERS.get(equation.primitive.name, equation.params.get("y")),
        )
        if fixed is None and not isinstance(exponent, Size | Array) and np.ndim(exponent) == 0:
            fixed = float(exponent)
        if fixed is not None:
            return Size(size.powers * fixed, size.level * fixed, size.variance * fixed**2)
        if isinstance(exponent, Size):
            is_of_a_constant = not isinstance(base, Size) and np.ndim(base) == 0  # such as 10 ** p
            self.equate(exponent, self.one, _LOOSE if is_of_a_constant else _EXPONENT)
        self.equate(size, self.one, _WEAK)
        return Size(size.powers, size.level, size.variance + _LOOSE)

    def product(self, equation: Any, *operands: Any) -> Size:
        a, b = map(self.size, operands)
        name = equation.primitive.name
        sign, carrier = -1 if name == "div" else 1, None
        if name in ("mul", "div") and a.carrier is not None and b.carrier is not None:
            carrier = a.carrier / b.carrier if name == "div" else a.carrier * b.carrier
        has_a_known_factor = not all(isinstance(operand, Size) for operand in operands)
        is_bare = (
            has_a_known_factor
            and (a.is_bare or (b.is_bare and name == "mul"))
            and carrier is not None
        )
        level, variance = a.level + sign * b.level, a.variance + b.variance
        offsets = (
            *_scaled(a.offsets, operands[1], sign),
            *(_scaled(b.offsets, operands[0], 1) if sign > 0 else ()),
        )
        return Size(a.powers + sign * b.powers, level, variance, carrier, offsets, None, is_bare)


def _most_telling_first(term: Size) -> tuple[bool, bool, int]:
    """A term that varies along x; one that can turn an angle; one with few unknowns."""
    is_complex = term.carrier is not None and jnp.iscomplexobj(term.carrier)
    return np.size(term.carrier) <= 1, not is_complex, int(np.count_nonzero(term.powers))


def _times(part: Any, unit: complex) -> Any:
    """A known part becomes complex too, so that it is not taken for a row of positions."""
    if not isinstance(part, Size):
        return part * unit
    if unit == 1 or part.carrier is None:
        return part
    return part._replace(carrier=unit * part.carrier)


def _broadcast(value: Any, shape: Sequence[int]) -> Any:
    return (jnp if isinstance(value, Array) else np).broadcast_to(value, shape)


def _scaled(offsets: Sequence[tuple[int, Any]], by: Any, power: int) -> list[tuple[int, Any]]:
    """Only a known number leaves an offset with a period."""
    if isinstance(by, Size) or np.size(by) != 1:
        return []
    return [(place, factor * (1.0 * jnp.squeeze(by)) ** power) for place, factor in offsets]


def _is_plain_zero(value: Any) -> bool:
    return not isinstance(value, Size | Array) and not np.any(value)


def _is_zero_or_flag(value: Any) -> bool:
    """Neither says anything about a size."""
    return _is_plain_zero(value) or getattr(value, "dtype", None) == np.bool_
