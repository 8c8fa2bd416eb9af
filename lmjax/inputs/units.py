"""Units, of astropy or of pint. Neither is imported: whoever has a quantity has done that."""

import math
from typing import Any


def without_unit(value: Any) -> tuple[Any, Any]:
    """The bare numbers, and their unit or None."""
    if hasattr(type(value), "magnitude") and hasattr(type(value), "units"):
        return value.magnitude, value.units
    if hasattr(type(value), "unit") and type(value).__module__.startswith("astropy"):
        return value.value if hasattr(value, "value") else value.data, value.unit
    return value, None


def converted(values: Any, source: Any, target: Any, names: tuple[str, str], power: int) -> Any:
    """From one unit to another. Numbers with no unit are taken to be in the target already.

    `power` is 0 for a value, 1 for a spread and 2 for a variance. A spread is a number of steps
    of its scale, so it ignores the zero of a temperature and the reference of a decibel.
    """
    if source is None or source is target and power < 2:
        return values
    try:
        if hasattr(source, "to"):  # astropy's
            return _by_astropy(values, source, target, power)
        return _by_pint(
            values, source, source._REGISTRY.Unit("" if target is None else target), power
        )
    except (TypeError, ValueError, AttributeError):
        wanted = "has none" if target is None else f"is in {target}"
        raise ValueError(
            f"{names[0]} has the unit {source}, but {names[1]} {wanted}. Give them units that can "
            "be converted, or plain numbers."
        ) from None


def _by_astropy(values: Any, source: Any, target: Any, power: int) -> Any:
    if not power:
        return source.to("" if target is None else target, values * 1.0)
    source, target = (getattr(unit, "function_unit", unit) for unit in (source, target))
    return values * source.to("" if target is None else target**power)


def _by_pint(values: Any, source: Any, target: Any, power: int) -> Any:
    quantity = source._REGISTRY.Quantity
    if not power:
        return quantity(values * 1.0, source).to(target).magnitude

    def step(unit: Any) -> tuple[Any, bool]:
        """A difference, or on a logarithmic scale the logarithm of a ratio; and which it is."""
        zero, one, two = (quantity(number, unit).to_root_units() for number in (0.0, 1.0, 2.0))
        if math.isclose((two - one).magnitude, (one - zero).magnitude, rel_tol=1e-6):
            return one - zero, False
        return quantity(math.log(one.magnitude / zero.magnitude)), True

    (have, is_ratio), (want, wants_ratio) = step(source), step(target)
    if is_ratio != wants_ratio:
        raise TypeError("Only one of the scales is logarithmic.")
    return values * (have / want**power).to("").magnitude
