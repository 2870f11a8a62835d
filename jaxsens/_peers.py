"""The processes that each hold a part of one table."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Peers:
    """By default, one process with the whole table.

    With several, all must call these methods in the same order. So no call may depend on what one
    part alone holds.
    """

    rank, count = 0, 1

    def __reduce__(self) -> tuple[Any, ...]:
        return Peers, ()

    def gather(self, value: T) -> list[T]:
        """Each process's value, in their order."""
        return [value]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error in one process's block is raised in all."""
        yield

    def sum(self, value: Any) -> Any:
        return functools.reduce(np.add, self.gather(value))

    def max(self, value: Any) -> Any:
        return functools.reduce(np.maximum, self.gather(value))

    def min(self, value: Any) -> Any:
        return functools.reduce(np.minimum, self.gather(value))

    def span(self, values: np.ndarray) -> tuple[Any, Any]:
        """The least and the greatest along the first axis, of which a part may have none."""
        low, high = self.max(
            np.stack([-values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)])
        )
        return -low, high

    def union(self, values: Iterable[T]) -> list[T]:
        """The distinct values, as they first appear."""
        return list(dict.fromkeys(itertools.chain(*self.gather(list(values)))))


ALONE = Peers()
