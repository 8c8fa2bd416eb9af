"""Parameters that are functions of the others."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from lmjax.core.options import check_choice
from lmjax.tracing.numpy_arrays import unwrapped
from lmjax.tracing.numpy_calls import as_one_array, call_traced

Ties = Mapping[str, Callable[[Mapping[str, Any]], Any]]


def ties_in(fixed: Any) -> Ties:
    is_by_name = fixed is not None and isinstance(fixed, Mapping)
    return {name: tie for name, tie in fixed.items() if callable(tie)} if is_by_name else {}


def with_tied(order: tuple[str, ...], values: dict[str, Any], ties: Ties) -> dict[str, Any]:
    """All parameters by name, in `order`."""

    def tie(*own: Any) -> list[Any]:
        return list(_Tied(order, dict(zip(values, own, strict=True)), ties).values())

    tie.__name__ = "A tie in fixed"
    dtype, found = next(iter(values.values())).dtype, call_traced(tie, *values.values())
    tied = {
        name: as_one_array(a).astype(dtype)[()]
        for name, a in zip(order, found, strict=True)
        if name in ties
    }
    return {name: tied[name] if name in ties else values[name] for name in order}


class _Tied(Mapping[str, Any]):
    """A tied parameter is worked out when it is first read."""

    def __init__(self, order: tuple[str, ...], values: dict[str, Any], ties: Ties) -> None:
        self._order, self._values, self._ties, self._waiting = order, values, ties, list[str]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            check_choice("a tie in fixed", name, self._order)
            if name in self._waiting:
                cycle = " -> ".join([*self._waiting[self._waiting.index(name) :], name])
                raise ValueError(f"The ties in fixed form a cycle: {cycle}.")
            self._waiting.append(name)
            value = self._ties[name](self)
            value = value if hasattr(value, "ndim") else as_one_array(unwrapped(value))
            if value.ndim > 1 or value.dtype.kind == "c":
                raise ValueError(
                    f"The tie for {name!r} must give a real number or vector, not "
                    f"{value.dtype}{list(value.shape)}."
                )
            self._values[self._waiting.pop()] = value
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._order

    def __iter__(self) -> Iterator[str]:
        return iter(self._order)

    def __len__(self) -> int:
        return len(self._order)
