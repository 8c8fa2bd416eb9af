"""A cache whose key is known only after its value, which `functools.lru_cache` cannot serve."""

import threading
from collections.abc import Hashable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class LatestUsed(Generic[_Value]):
    """It keeps at least the `size` entries that were used last, and at most twice as many."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._young: dict[Hashable, _Value] = {}
        self._old: dict[Hashable, _Value] = {}

    def get(self, key: Hashable) -> _Value | None:
        value = self._young.get(key)
        if value is None and (value := self._old.get(key)) is not None:
            self.put(key, value)
        return value

    def put(self, key: Hashable, value: _Value) -> None:
        with self._lock:
            if len(self._young) >= self._size:
                self._young, self._old = {}, self._young
            self._young[key] = value
