"""A counter for profile likelihoods, whose length is not known beforehand. It shows once they have taken a while."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

PATIENCE = 3  # seconds before progress is shown unasked


class _Counter:
    """Most profiles take milliseconds, so the bar is made only when it is due."""

    def __init__(self) -> None:
        self._due, self._count = time.monotonic() + PATIENCE, 0
        self._bar: Any = None

    def add(self, count: int) -> None:
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="Profile likelihood", unit=" points", initial=self._count, leave=False)
        self._count += count
        if self._bar is not None:
            self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_CURRENT: ContextVar[_Counter | None] = ContextVar("counter", default=None)


@contextmanager
def counting_points() -> Iterator[None]:
    """Around work that may profile, also as a decorator. The outermost use counts for all those within it."""
    if _CURRENT.get() is not None:
        yield
        return
    counter = _Counter()
    token = _CURRENT.set(counter)
    try:
        yield
    finally:
        _CURRENT.reset(token)
        counter.close()


def count_points(count: int) -> None:
    if (counter := _CURRENT.get()) is not None:
        counter.add(count)
