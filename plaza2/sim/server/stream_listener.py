"""One p2repl listener: the rules of its open, its snapshot and its live transactions."""

import asyncio
import struct
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from plaza2.scheme.types import Kind
from plaza2.sim.frames import Down, frame
from plaza2.sim.messages import MAX_REVISION, ObjectState, Type, message_frame, scheme_frame
from plaza2.sim.server.frame_queue import FrameQueue
from plaza2.sim.server.open_request import Refusal, Request, make_token
from plaza2.sim.streams.streams import Clear, Entry, ServedStream
from plaza2.sim.streams.tables import ServedRow

SNAPSHOT_TRANSACTION_ROWS = 100
# Of one login to one stream. The simulator has one login.
MAX_SUBSCRIPTIONS = 20
_CHUNK_FRAMES = 256
# By their keys in the list of assumptions.
BROKEN_ASSUMPTIONS = (
    "resume_whole",
    "snapshot_order",
    "transactions",
    "blank_deleted",
    "nulls",
    "clean_text",
    "plain_name",
)

# A table's name, the revision to clear it below, and its rows.
_Part = tuple[str, int, list[ServedRow]]


@dataclass
class Quirks:
    """The other readings of what is not known about the real library."""

    resend_last: bool = True
    clear_in_transaction: bool = False
    short_payloads: bool = False
    online_in_transaction: bool = False
    broken: set[str] = field(default_factory=set)


class StreamListener:
    """The server's side of one open listener of a stream.

    Rows are picked when something happens, and made into frames later, by generators.

    So `_life` and `_revisions` say how far the frames have come, which may be behind the stream.
    """

    def __init__(
        self, queue: FrameQueue, stream: ServedStream, tables: str | None, request: Request, quirks: Quirks
    ) -> None:
        known = {table.message.name: table.message for table in stream.tables.values()}
        names = list(known) if tables is None else tables.split(",")
        if stream.refused:
            raise Refusal("the stream is refused")
        if len(stream.receivers) >= MAX_SUBSCRIPTIONS:
            raise Refusal("TOO MANY CONNECTIONS")
        if not set(names) <= set(known) or len(set(names)) < len(names):
            raise Refusal("a table is unknown, or is named twice")
        if request.life > stream.life:
            raise Refusal(f"life number {request.life} is above the server's, {stream.life}")
        self._queue, self._stream, self._quirks = queue, stream, quirks
        self._handle = queue.handle
        self._index = {name: index for index, name in enumerate(names)}
        self._cut_next = self.silent = False
        self._late: deque[tuple[float, Iterator[bytes], int]] = deque()
        self._life = stream.life
        resumes = request.life == stream.life
        if not request.snapshot:
            self._revisions = {name: stream.table(name).revision for name in names}
        else:
            self._revisions = {name: request.revisions.get(name, 0) if resumes else 0 for name in names}

        opening = [scheme_frame(self._handle, tuple(known[name] for name in names))]
        if not resumes:
            opening.append(self._life_frame(0))
        queue.put([b"".join((*opening, self._token(), message_frame(self._handle, Type.OPEN)))])
        if request.snapshot:
            parts = self._pick(self._revisions)
        else:
            parts = [(name, stream.table(name).oldest, []) for name in names]
        # A first snapshot is no sign of a slow client, however large it is.
        queue.put(self._snapshot(parts, request.online), 0)
        if request.online:
            stream.receivers.append(self)
            queue.on_close = lambda: stream.receivers.remove(self)
        else:
            queue.put(self._finish())

    def send(self, entries: Sequence[Entry], in_transaction: bool = True) -> None:
        if not self.silent and (mine := [entry for entry in entries if entry[0] in self._index]):
            in_transaction &= "transactions" not in self._quirks.broken
            self._put(self._transaction(mine) if in_transaction else self._bare(mine), len(mine))

    def start_life(self, flags: int, online_again: bool) -> None:
        if self.silent:
            return
        parts = self._pick({})
        weight = 1 + sum(len(rows) for _, _, rows in parts)
        self._put(self._new_life(self._stream.life, flags, parts, online_again), weight)

    def _put(self, frames: Iterator[bytes], weight: int) -> None:
        """After the listener's lag, and never ahead of what came before."""
        lag = max(self._stream.lags.get(table and table.lower(), 0) for table in (None, *self._index))
        if lag or self._late:
            self._late.append((asyncio.get_running_loop().time() + lag, frames, weight))
            if len(self._late) == 1:
                self._catch_up()
        else:
            self._queue.put(frames, weight)

    def _catch_up(self) -> None:
        loop = asyncio.get_running_loop()
        while self._late and self._late[0][0] <= loop.time():
            self._queue.put(*self._late.popleft()[1:])
        if self._late:
            loop.call_at(self._late[0][0], self._catch_up)

    def fail(self, mid_transaction: bool = False) -> None:
        if mid_transaction:
            self._cut_next = True
        else:
            self._queue.close(ObjectState.ERROR)

    def _pick(self, held: Mapping[str, int]) -> list[_Part]:
        parts = []
        for name in self._index:
            table, revision = self._stream.table(name), held.get(name, 0)
            # Such a revision may date from before the revisions restarted, so it says nothing.
            if 0 < revision <= table.before_restart or revision > self._stream.reached(table):
                parts.append((name, MAX_REVISION, table.above(0)))
            else:
                parts.append((name, table.oldest, table.above(revision - self._quirks.resend_last)))
            if revision and "resume_whole" in self._quirks.broken:
                parts[-1][2].clear()
            if "snapshot_order" in self._quirks.broken:
                parts[-1][2].reverse()
        return parts

    def _new_life(self, life: int, flags: int, parts: list[_Part], online: bool) -> Iterator[bytes]:
        self._life, self._revisions = life, {}
        yield self._life_frame(flags) + self._token()
        yield from self._snapshot(parts, online)

    def _snapshot(self, parts: list[_Part], online: bool) -> Iterator[bytes]:
        online_inside = online and self._quirks.online_in_transaction
        # Each transaction waits for the next, since only the last may hold ONLINE.
        waiting: list[Entry] = []
        for name, below, rows in parts:
            if self._quirks.clear_in_transaction or rows:
                if waiting:
                    yield from self._transaction(waiting)
                waiting = []
            if self._quirks.clear_in_transaction:
                waiting.append((name, Clear(below)))
            else:
                yield from self._bare([(name, Clear(below))])
            for row in rows:
                if len(waiting) == SNAPSHOT_TRANSACTION_ROWS:
                    yield from self._transaction(waiting)
                    waiting = []
                waiting.append((name, row))
            if waiting and not online_inside:
                yield from self._transaction(waiting)
                waiting = []
        if online_inside:
            yield from self._transaction(waiting, with_online=True)
        elif online:
            yield message_frame(self._handle, Type.ONLINE)

    def _transaction(self, entries: Sequence[Entry], with_online: bool = False) -> Iterator[bytes]:
        cut = self._cut_next and any(isinstance(item, ServedRow) for _, item in entries)
        frames = [message_frame(self._handle, Type.TN_BEGIN)]
        for entry in entries[: len(entries) // 2 + 1 if len(entries) > 2 else 1] if cut else entries:
            frames.append(self._entry_frame(*entry))
            if len(frames) == _CHUNK_FRAMES:
                yield b"".join(frames)
                frames = []
        if cut:
            yield b"".join(frames)
            self._queue.close(ObjectState.ERROR)
            # The queue has dropped this generator; pausing keeps the rest of a snapshot from running.
            yield b""
        if with_online:
            frames.append(message_frame(self._handle, Type.ONLINE))
        # The token follows the commit: a close between the two repeats rows, and loses none.
        yield b"".join((*frames, message_frame(self._handle, Type.TN_COMMIT), self._token()))

    def _bare(self, entries: Sequence[Entry]) -> Iterator[bytes]:
        yield b"".join(self._entry_frame(*entry) for entry in entries) + self._token()

    def _finish(self) -> Iterator[bytes]:
        self._queue.close(ObjectState.CLOSED)
        yield b""

    def _entry_frame(self, table: str, item: ServedRow | Clear) -> bytes:
        index = self._index[table]
        if isinstance(item, ServedRow):
            self._revisions[table] = item.revision
            if self._quirks.broken:
                item = self._littered(table, item)
            return message_frame(self._handle, Type.STREAM_DATA, item.data, index, item.revision, item.nulls)
        if item.below == MAX_REVISION:
            self._revisions[table] = 0
        payload = struct.pack("<IqI", index, item.below, 0)
        return message_frame(self._handle, Type.CLEARDELETED, self._shortened(payload))

    def _littered(self, table: str, row: ServedRow) -> ServedRow:
        broken, data = self._quirks.broken, bytearray(row.data)
        if row.action and "blank_deleted" in broken:
            data[24:] = b"\1" * len(data[24:])
        for item in self._stream.table(table).message.fields if "clean_text" in broken else ():
            if item.type.kind is Kind.TEXT and not any(data[item.end - 2 : item.end]) and item.type.size > 1:
                data[item.end - 1] = 0xAA
        # As if it were indexed from the first field after the service ones.
        nulls = row.nulls[3:] if "nulls" in broken else row.nulls
        return row._replace(data=bytes(data), nulls=nulls)

    def _life_frame(self, flags: int) -> bytes:
        return message_frame(
            self._handle, Type.LIFENUM, self._shortened(struct.pack("<II", self._life, flags))
        )

    def _shortened(self, payload: bytes) -> bytes:
        """Older libraries end both payloads before their flags."""
        return payload[:-4] if self._quirks.short_payloads else payload

    def _token(self) -> bytes:
        return frame(self._handle, Down.TOKEN, make_token(self._life, self._revisions))
