"""Parameters that are functions of the others."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp

from lmjax.core.options import check_choice

Ties = Mapping[str, Callable[[Mapping[str, Any]], Any]]


def ties_in(fixed: Any) -> Ties:
    is_by_name = fixed is not None and isinstance(fixed, Mapping)
    return {name: tie for name, tie in fixed.items() if callable(tie)} if is_by_name else {}


class Tied(Mapping[str, Any]):
    """All parameters by name, in `order`. A tied one is worked out when it is first read."""

    def __init__(self, order: tuple[str, ...], values: dict[str, Any], ties: Ties) -> None:
        self._order, self._values, self._ties = order, values, ties
        self._dtype, self._waiting = jnp.result_type(next(iter(values.values()))), list[str]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            check_choice("a tie in fixed", name, self._order)
            if name in self._waiting:
                cycle = " -> ".join([*self._waiting[self._waiting.index(name) :], name])
                raise ValueError(f"The ties in fixed form a cycle: {cycle}.")
            self._waiting.append(name)
            value = jnp.asarray(self._ties[name](self))
            if value.ndim > 1 or value.dtype.kind == "c":
                raise ValueError(
                    f"The tie for {name!r} must give a real number or vector, not "
                    f"{value.dtype}{list(value.shape)}."
                )
            self._values[self._waiting.pop()] = value.astype(self._dtype)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._order

    def __iter__(self) -> Iterator[str]:
        return iter(self._order)

    def __len__(self) -> int:
        return len(self._order)
