"""Lists and tables whose entries are made when they are first asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

_T = TypeVar("_T")


class Lazy(Sequence[_T]):
    """For a large network, most of whose subsystems the coordinator never looks at."""

    def __init__(self, count: int, make: Callable[[int], _T], *, keep: bool = True) -> None:
        self._count, self._make, self._keep = count, make, keep
        self._made: dict[int, _T] = {}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return [self[place] for place in range(self._count)[k]]
        if k in self._made:
            return self._made[k]
        entry = self._make(range(self._count)[k])
        if self._keep:
            self._made[k] = entry
        return entry

    def __iter__(self) -> Iterator[_T]:
        return map(self.__getitem__, range(self._count))


class OnDemand(Mapping[int, _T]):
    """A table whose values are made each time that they are asked for."""

    def __init__(self, keys: Sequence[int], make: Callable[[int], _T]) -> None:
        self._keys, self._make = keys, make

    def __getitem__(self, key: int) -> _T:
        return self._make(key)

    def __iter__(self) -> Iterator[int]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)
