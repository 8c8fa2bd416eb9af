"""A signature for each instance of a callable class."""

import inspect
from collections.abc import Callable
from typing import Any


class signature_property:
    """Use it as `property`, on a method named `__signature__`.

    `inspect.signature` of the class itself would find a plain property under that name, and raise.
    Before Python 3.11.3, `dataclass` makes that call and lets the error through.
    """

    def __init__(self, method: Callable[[Any], inspect.Signature]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type | None = None) -> inspect.Signature | None:
        return None if instance is None else self._method(instance)
