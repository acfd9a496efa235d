"""The bounded queue of frames that wait for one open listener or publisher."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

from plaza2.sim.messages import ObjectState, state_frame


class FrameQueue:
    """The frames that wait for one open listener or publisher.

    Frames are made only when the socket can take them, so what waits is a reference to shared rows.
    """

    def __init__(self, handle: int, limit: int, wake: Callable[[], None]) -> None:
        self.handle = handle
        self.closed = False
        self.on_close: Callable[[], None] | None = None
        self._limit = limit
        self._wake = wake
        self._queue: deque[tuple[Iterator[bytes], int]] = deque()
        self._backlog = 0

    def put(self, chunks: Iterable[bytes], weight: int = 1) -> None:
        """Queue chunks of whole frames, which count as `weight` messages. Past the limit, fail instead."""
        if self.closed:
            return
        if self._backlog > self._limit:
            self.close(ObjectState.ERROR)
            return
        self._queue.append((iter(chunks), weight))
        self._backlog += weight
        self._wake()

    def take(self) -> bytes | None:
        while self._queue:
            head = self._queue[0]
            if (chunk := next(head[0], None)) is not None:
                return chunk
            # Making a chunk may have closed the queue, which replaces the queue.
            if self._queue and self._queue[0] is head:
                self._backlog -= self._queue.popleft()[1]
        return None

    def close(self, state: ObjectState | None = None) -> None:
        """Drop what waits. The client is told `state`, if there is one."""
        if self.closed:
            return
        self._queue.clear()
        self._backlog = 0
        if state is not None:
            self.put([state_frame(self.handle, state)])
        self.closed = True
        if self.on_close:
            self.on_close()
            self.on_close = None
