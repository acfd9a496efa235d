"""Reads a capture's next batch in another thread, while the caller works on the last."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# So many items come without a thread, which a small file does not repay.
_FIRST_ITEMS = 2


class ReadAhead:
    """A thread that reads the next batch while the caller works on the last.

    It is only for files. Closing waits for the read that is under way, which on a pipe might never end.
    """

    def __init__(self) -> None:
        # The calls that the thread has put off. It is None while no thread reads.
        self._calls: list[Callable[[], object]] | None = None

    def in_turn(self, callback: Callable[P, object]) -> Callable[P, None]:
        """The reader's callback, made in the caller's thread and just when it would be with no thread."""

        def call(*arguments: P.args, **keywords: P.kwargs) -> None:
            if self._calls is None:
                callback(*arguments, **keywords)
            else:
                self._calls.append(partial(callback, *arguments, **keywords))

        return call

    def of(self, items: Iterator[T]) -> Generator[T, None, None]:
        """Close it before whatever `items` reads from."""
        yield from islice(items, _FIRST_ITEMS)
        calls = self._calls = []
        try:
            with ThreadPoolExecutor(1, "plaza2-capture") as thread:
                reading = thread.submit(next, items, None)
                while True:
                    reading.exception()
                    while calls:
                        calls.pop(0)()
                    if (item := reading.result()) is None:
                        return
                    reading = thread.submit(next, items, None)
                    yield item
        finally:
            self._calls = None
