"""The one cache of what has been worked out from the caller's functions: traces and templates.

A *template* is the problem that `fit` has built for one structure of call. The *state* of some
functions is a key that `watch.state_of` makes of all the values that they read. They have no state
if they read something that can change unseen, such as a file.

A `Memo` holds the entries for some functions in their present state. When a value that they read
changes, so does the state, and the next `Memo` starts empty.

`LatestUsed` is the bounded cache underneath. `functools.lru_cache` cannot serve, since a key here
may be known only after its value.
"""

import threading
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

from lmjax.tracing.sameness.watch import state_of

_Value = TypeVar("_Value")

# The cache keeps at least this many of the states that were used last.
_STATES = 128
# Each state keeps at least this many entries. A loop over curves needs a template for each length.
_ENTRIES = 512


class LatestUsed(Generic[_Value]):
    """A cache of at least the `size` entries that were used last, and at most twice as many.

    Entries go into a young generation. When that is full it becomes the old one, and the entries
    that nothing has asked for since it last was are dropped.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._young: dict[Hashable, _Value] = {}
        self._old: dict[Hashable, _Value] = {}

    def get(self, key: Hashable) -> _Value | None:
        """Return the value, or None. One that has grown old is made young again."""
        value = self._young.get(key)
        if value is None:
            value = self._old.get(key)
            if value is not None:
                self.put(key, value)
        return value

    def put(self, key: Hashable, value: _Value) -> None:
        """Store a value, which must not be None."""
        with self._lock:
            if len(self._young) >= self._size:
                self._old = self._young
                self._young = {}
            self._young[key] = value


_memos = LatestUsed[LatestUsed[Any]](_STATES)


class Memo:
    """What is known of some functions as they are now. If they have no state, it keeps nothing."""

    __slots__ = ("_entries", "_functions", "state")

    def __init__(self, *functions: object) -> None:
        self._functions = functions
        self.state = state_of(*functions)
        self._entries = _memos.get(self.state) if self.state else None

    def get(self, key: Hashable) -> Any:
        return self._entries.get(key) if self._entries else None

    def put(self, key: Hashable, value: object) -> None:
        """Store a value. It must not hold the functions, which would then never be freed."""
        if self.state is None:
            return
        if self._entries is None:
            self._entries = _memos.get(self.state) or LatestUsed(_ENTRIES)
            _memos.put(self.state, self._entries)
        self._entries.put(key, value)

    def follow(self) -> bool:
        """File the entries under the state that a call of the functions has left, if that is new.

        It returns whether the state has changed.

        A function that counts its calls has a new state after each, and would else be traced anew
        every time. Keeping its entries is safe, since a function that changes its own state fails
        `watch.is_plain`, and each of its answers is then checked.
        """
        later = state_of(*self._functions) if self.state else None
        if later is None or later == self.state:
            return False
        if self._entries and _memos.get(later) is None:
            _memos.put(later, self._entries)
        return True
