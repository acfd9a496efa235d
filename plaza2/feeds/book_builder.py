"""A feed's books: updates by whole transactions, and snapshots joined to them instrument by instrument."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

from plaza2.feeds.protocol import Packet
from plaza2.feeds.updates import (
    CHANGE,
    DELETE,
    BookUpdate,
    CycleEnd,
    CycleStart,
    Empty,
    Entry,
    Fragment,
    LevelChange,
    OtherMarket,
    Resync,
    Trade,
    Trim,
    Unread,
    Update,
)
from plaza2.market.book import Books

# A snapshot cycle has been seen to lag the updates by 51,000 packets.
MAX_BUFFERED_PACKETS = 100_000
MAX_OPEN_UPDATES = 1_000_000
_BOOK_UPDATES = (tuple, LevelChange, Trim, Empty)
# Gives the number and the changes of each of some packets.
History = Callable[[], Iterable[tuple[int, list[Any]]]]


class BookBuilder:
    """Until a book is whole it follows the updates as best it can, and counts as stale."""

    def __init__(self, on_other: Callable[[Packet, Update], None], books: Books | None = None) -> None:
        self.books = Books(scale=None) if books is None else books
        self.recovering = True
        self._on_other = on_other
        self._whole: set[int] = set()
        self._open: list[tuple[int, list[Any]]] = []
        self._open_events = 0
        # The last number applied; and the one after which the buffer has every update.
        self._position: int | None = None
        self._base = 0
        self._buffer: deque[tuple[int, list[Any]]] = deque()
        self._buffered: defaultdict[int, deque[tuple[int, Any]]] = defaultdict(deque)
        # What follows the buffer, with its counts of packets. It is spelled out only if a snapshot needs it.
        self._deferred: deque[tuple[int, History]] = deque()
        self._deferred_packets = 0
        # Snapshots that are ahead of the updates. None is for "all that the cycle left out".
        self._ahead: dict[int | None, tuple[int, Any]] = {}
        self._sides: dict[tuple[int, bool], list[tuple[Decimal, int]]] = {}

    def is_stale(self, instrument: int) -> bool:
        return self.recovering and instrument not in self._whole

    def has_passed(self, number: int) -> bool:
        """Whether the updates since the last gap have gone through this number."""
        self._spell_out()
        return self._position is not None and self._base <= number <= self._position

    def take(self, packet: Packet, updates: list[Update], ends_transaction: bool) -> None:
        sequence = packet[0].sequence
        if self._position is None:
            self._position = self._base = sequence - 1
        changes: list[Any] = updates
        for update in updates:
            if type(update) is not tuple:
                changes = self._sift(packet, updates)
                break
        if not ends_transaction and (changes or self._open):
            self._open.append((sequence, changes))
            self._open_events += len(changes) + 1
            if self._open_events > MAX_OPEN_UPDATES:
                self.lose(restarted=False)
            return
        if changes is updates and not (self._open or self.recovering):
            self._position = sequence
            self.books.put_entries(changes)
            return
        if self._open:
            for earlier in self._open:
                self._commit(*earlier)
            self._open, self._open_events = [], 0
        self._commit(sequence, changes)
        if self._ahead:
            self._retry()

    @property
    def takes_many(self) -> bool:
        return self._position is not None and not (self._open or self._ahead)

    def take_many(
        self, last: Packet, entries: list[Entry], trades: list[Trade], packets: int, history: History
    ) -> None:
        """Whole transactions, while `takes_many`. `entries` need only have each order's last state.

        `history` has them all, for the `packets` that had any.
        """
        self._position = last[0].sequence
        for trade in trades:
            self._on_other(last, trade)
        self.books.put_entries(entries)
        if self.recovering and packets:
            self._defer(packets, history)

    def lose(self, restarted: bool) -> None:
        self.recovering, self._position = True, None
        self._open, self._open_events = [], 0
        self._forget()
        if restarted:
            self._ahead.clear()

    def load(self, instrument: int | None, as_of: int, content: Any) -> None:
        """An instrument's whole snapshot; or with None, the set of instruments that a whole cycle had."""
        if not self.recovering or instrument in self._whole:
            return
        self._spell_out()
        if self._position is None or as_of > self._position:
            self._ahead.pop(instrument, None)
            self._ahead[instrument] = as_of, content
        elif as_of < self._base:
            return
        elif instrument is not None:
            later = (update for sequence, update in self._buffered.get(instrument, ()) if sequence > as_of)
            self._apply([Empty(instrument), *content, *later])
            self._whole.add(instrument)
        elif content <= self._whole:
            for absent in {*self.books, *self._buffered, *(key for key, _ in self._sides)} - self._whole:
                self.load(absent, as_of, [])
            self._recovered()

    def _sift(self, packet: Packet, updates: list[Update]) -> list[Any]:
        changes: list[Any] = []
        for update in updates:
            if type(update) in _BOOK_UPDATES:
                changes.append(update)
            elif type(update) is Resync:
                self.lose(restarted=True)
                self._apply([Empty(None)])
                self._position = self._base = packet[0].sequence
                changes.clear()
            elif type(update) in (Unread, OtherMarket):
                self._apply(changes)
                self.lose(restarted=False)
                self._position = self._base = packet[0].sequence
                changes.clear()
                self._on_other(packet, update)
            else:
                self._on_other(packet, update)
        return changes

    def _commit(self, sequence: int, changes: list[Any]) -> None:
        self._position = sequence
        self._apply(changes)
        if self.recovering and any(type(change) is Empty and change.instrument is None for change in changes):
            self._recovered()
        if self.recovering and changes:
            if self._deferred:
                self._defer(1, lambda: [(sequence, changes)])
            else:
                self._remember(sequence, changes)

    def _remember(self, sequence: int, changes: list[Any]) -> None:
        self._buffer.append((sequence, changes))
        for change in changes:
            self._buffered[change[0]].append((sequence, change))
        if len(self._buffer) > MAX_BUFFERED_PACKETS:
            self._base, oldest = self._buffer.popleft()
            for change in oldest:
                self._buffered[change[0]].popleft()

    def _defer(self, packets: int, history: History) -> None:
        self._deferred.append((packets, history))
        self._deferred_packets += packets
        # What is left still overflows the buffer, and so will move its base.
        while self._deferred_packets - self._deferred[0][0] > MAX_BUFFERED_PACKETS:
            self._deferred_packets -= self._deferred.popleft()[0]

    def _spell_out(self) -> None:
        while self._deferred:
            for packet in self._deferred.popleft()[1]():
                self._remember(*packet)
        self._deferred_packets = 0

    def _forget(self) -> None:
        for held in (self._whole, self._buffer, self._buffered, self._deferred):
            held.clear()
        self._deferred_packets = 0

    def _retry(self) -> None:
        while self._ahead:
            instrument, (as_of, content) = next(iter(self._ahead.items()))
            if as_of > (self._position or 0):
                return
            del self._ahead[instrument]
            self.load(instrument, as_of, content)

    def _recovered(self) -> None:
        self.recovering = False
        self._forget()
        self._ahead.clear()

    def _apply(self, changes: list[Any]) -> None:
        books, moved = self.books, set()
        for change in changes:
            kind = type(change)
            if kind is tuple:
                books.put_entries((change,))
            elif kind is LevelChange:
                self._change_level(change)
                moved.add(change.instrument)
            elif kind is Trim:
                books.trim(change.instrument, change.depth)
            elif change.instrument is None:
                books.clear_entries()
                self._sides.clear()
            else:
                books.clear_entries(change.instrument)
                for sells in (False, True):
                    self._sides.pop((change.instrument, sells), None)
        for instrument in moved:
            books.clear_entries(instrument)
            for sells in (False, True):
                levels = enumerate(self._sides.get((instrument, sells), ()))
                books.put_entries(
                    [(instrument, (sells, place), sells, price, qty) for place, (price, qty) in levels]
                )

    def _change_level(self, change: LevelChange) -> None:
        side = self._sides.setdefault((change.instrument, change.sells), [])
        place = change.place - 1
        if not 0 <= place < change.depth:
            return
        # Levels that were there before we joined are unknown, and are held as empty ones.
        side += [(Decimal(0), 0)] * (place - len(side))
        if change.action == DELETE:
            del side[place : place + 1]
        else:
            side[place : place + (change.action == CHANGE)] = [(change.price, change.qty)]
            del side[change.depth :]


class SnapshotAssembler:
    """Puts a snapshot stream's fragments together, and gives a builder's `load` only what is whole."""

    def __init__(self, load: Callable[[int | None, int, Any], None]) -> None:
        self._load = load
        self._parts: dict[int, tuple[int | None, list[BookUpdate]]] = {}
        self._at_boundary = False
        # While nothing of this cycle has been missed: what it had, as of which update.
        self._cycle: dict[int, int] | None = None
        self._cycle_as_of: int | None = None
        self._ended_with: int | None = None

    def lose(self, restarted: bool) -> None:
        self._parts.clear()
        self._at_boundary, self._cycle = False, None

    def take(self, packet: Packet, updates: list[Update], ends_transaction: bool) -> None:
        for update in updates:
            if isinstance(update, Fragment):
                self._add(update)
            elif isinstance(update, CycleStart):
                self._parts.clear()
                self._at_boundary, self._cycle, self._cycle_as_of = True, {}, update.as_of
            elif isinstance(update, CycleEnd):
                self._end(update)
            elif isinstance(update, Unread | OtherMarket):
                self.lose(restarted=False)

    def _add(self, fragment: Fragment) -> None:
        instrument = fragment.instrument
        unmarked_start = fragment.first is None and (self._at_boundary or self._cycle is not None)
        if fragment.first or (unmarked_start and instrument not in self._parts):
            self._parts[instrument] = fragment.as_of, []
        self._at_boundary = fragment.last
        as_of, entries = self._parts.get(instrument, (-1, []))
        entries += fragment.entries
        if as_of != fragment.as_of or len(entries) > MAX_OPEN_UPDATES:
            self._parts.pop(instrument, None)
            self._cycle = None
        elif fragment.last and as_of is not None:
            self._finish(instrument, as_of)

    def _finish(self, instrument: int, as_of: int) -> None:
        self._load(instrument, as_of, self._parts.pop(instrument)[1])
        if self._cycle is not None:
            self._cycle[instrument] = as_of

    def _end(self, end: CycleEnd) -> None:
        cycle = self._cycle
        if cycle is not None and end.as_of == self._cycle_as_of:
            if end.as_of is not None:
                for instrument in list(self._parts):
                    self._finish(instrument, end.as_of)
            # An end that is not numbered could hide a lost tail, unless the last cycle ended alike.
            last, before = next(reversed(cycle), None), self._ended_with
            self._ended_with = last
            as_of = max(cycle.values(), default=end.as_of)
            if as_of is not None and not self._parts and (end.numbered or last == before):
                self._load(None, as_of, set(cycle))
        self.lose(restarted=False)
