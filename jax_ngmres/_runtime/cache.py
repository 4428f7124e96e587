"""A bounded cache whose entries go when the objects that they were made for do."""

import collections
import contextlib
import weakref
from collections.abc import Hashable, Iterable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: collections.OrderedDict[Hashable, tuple[T, Any]] = collections.OrderedDict()

    def get(self, key: Hashable) -> T | None:
        try:
            self._entries.move_to_end(key)
            return self._entries[key][0]
        except (KeyError, TypeError):  # absent, or something in it is unhashable
            return None

    def put(self, key: Hashable, value: T, owners: Iterable[Any] = ()) -> None:
        """The entry goes with the first of its `owners`, or when it is the least recently used."""
        watches = []  # held by the entry alone, so nothing is left of one that has gone
        for owner in owners:
            with contextlib.suppress(TypeError):
                watches.append(weakref.ref(owner, lambda _: self._entries.pop(key, None)))
        with contextlib.suppress(TypeError):
            self._entries[key] = value, watches
        if len(self._entries) > self._size:
            self._entries.popitem(last=False)
