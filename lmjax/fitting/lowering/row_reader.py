"""Arguments as the rows of a batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lmjax.core.options import check_choice
from lmjax.fitting.parameters.vectors import read_value
from lmjax.fitting.reading.values import EVERY
from lmjax.inputs.slots import cast
from lmjax.problem.layout import Layout
from lmjax.problem.rows import Rows


class RowReader(NamedTuple):
    shape: tuple[int, ...]
    names: tuple[str, ...]
    layout: Layout

    def rows(self, array: Any, rank: int, dtype: np.dtype) -> Any:
        """`Rows` if the array has more axes than the `rank` of one fit's value."""
        if array is None:
            return None
        if len(array.shape) <= rank:
            return cast(array, dtype)
        return Rows(array, self.shape, tuple(array.shape[len(array.shape) - rank :]), dtype)

    def value(self, value: Any, label: str, own: tuple[int, ...], dtype: np.dtype) -> Any:
        """For a parameter of shape `own`."""
        if value is None:
            return None
        return self.rows(read_value(value, label, own, self.shape), len(own), dtype)

    def by_name(self, values: Mapping[str, Any] | None, argument: str, dtype: np.dtype) -> Any:
        """A leaf, or None, for each parameter."""
        if values is None:
            return None
        for name in values.keys() - {EVERY}:
            check_choice(argument, name, self.names)
        return tuple(
            self.value(values.get(name, values.get(EVERY)), f"{argument}[{name!r}]", own, dtype)
            for name, own in zip(self.names, self.layout.shapes, strict=True)
        )
