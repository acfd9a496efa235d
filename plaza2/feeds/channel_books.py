"""The books of all a feed's book channels as one collection, each channel joined to its own snapshots."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from plaza2.feeds.book_builder import BookBuilder, SnapshotAssembler
from plaza2.feeds.channel import Consumer
from plaza2.feeds.reference import Reference
from plaza2.market.book import Book, Books


class _Share(Books):
    """One channel's books. It asks `claim` for each one that it has not had before."""

    def __init__(self, claim: Callable[[int], Book]) -> None:
        super().__init__(scale=None)
        self._claim = claim

    def __getitem__(self, isin_id: int) -> Book:
        if isin_id not in self._books:
            self._books[isin_id] = self._claim(isin_id)
        return self._books[isin_id]

    def has_had(self, isin_id: int | None) -> bool:
        return isin_id in self._books

    def give_up(self, isin_id: int) -> None:
        self.clear_entries(isin_id)
        self._books[isin_id] = Book(isin_id, None)


@dataclass(eq=False)
class _Updates:
    name: str
    subject: str
    instruments: set[int | str]
    share: _Share
    builder: BookBuilder


@dataclass(eq=False)
class _Snapshots:
    subject: str
    instruments: set[int | str]
    partner: _Updates | None = None
    # What has no channel of updates yet, by instrument.
    waiting: dict[int | None, tuple[int, Any]] = field(default_factory=dict)


class ChannelBooks:
    """If channels of several kinds have an instrument, such as FAST's books of two depths, the kind that
    came first gives its book. Of two channels of one kind, the later one takes over.
    """

    def __init__(self, reference: Reference) -> None:
        self.books = Books(scale=None)
        self.reference = reference
        self._updates: dict[str, _Updates] = {}
        self._snapshots: list[_Snapshots] = []
        self._owners: dict[int, _Updates] = {}
        self._ranks: dict[str, int] = {}

    @property
    def instruments(self) -> set[int]:
        """All that have had an order or a snapshot, even if their books are empty now."""
        waiting = (key for snapshots in self._snapshots for key in snapshots.waiting if key is not None)
        return {*self._owners, *waiting}

    def consumer(self, name: str, subject: str, instruments: set[int | str]) -> Consumer:
        """For a channel that was recognised by its content, which showed these instruments."""
        if not subject.startswith("book"):
            return self.reference
        kind = subject.removesuffix(" snapshot")
        self._ranks.setdefault(kind, len(self._ranks))
        if kind == subject:
            return self.builder(name, kind, instruments)
        self._snapshots.append(snapshots := _Snapshots(kind, instruments))
        return SnapshotAssembler(lambda *snapshot: self._load(snapshots, *snapshot))

    def builder(
        self, name: str, subject: str = "book", instruments: set[int | str] | None = None
    ) -> BookBuilder:
        if name not in self._updates:
            self._ranks.setdefault(subject, len(self._ranks))
            share = _Share(lambda instrument: self._claim(self._updates[name], instrument))
            builder = BookBuilder(self.reference.note, share)
            self._updates[name] = _Updates(name, subject, instruments or set(), share, builder)
        return self._updates[name].builder

    def channels_of(self, instrument: int) -> list[str]:
        """The channel that gives its book; or, if none has had it, all that might."""
        if instrument in self._owners:
            return [self._owners[instrument].name]
        return [name for name, updates in self._updates.items() if not self._ranks[updates.subject]]

    def is_stale(self, instrument: int) -> bool:
        names = self.channels_of(instrument)
        if instrument not in self._owners and any(instrument in each.waiting for each in self._snapshots):
            return True
        return not names or any(self._updates[name].builder.is_stale(instrument) for name in names)

    def finish(self) -> None:
        for snapshots in self._snapshots:
            for instrument, (as_of, content) in list(snapshots.waiting.items()):
                if instrument in snapshots.waiting:
                    self._load(snapshots, instrument, as_of, content)

    def _claim(self, updates: _Updates, instrument: int) -> Book:
        if (owner := self._owners.get(instrument)) is not None:
            if self._ranks[owner.subject] < self._ranks[updates.subject]:
                return Book(instrument, None)
            owner.share.give_up(instrument)
        self._owners[instrument] = updates
        return self.books[instrument]

    def _load(self, snapshots: _Snapshots, instrument: int | None, as_of: int, content: Any) -> None:
        snapshots.waiting.pop(instrument, None)
        snapshots.waiting[instrument] = as_of, content
        if (partner := self._partner(snapshots, instrument, as_of)) is not None:
            waiting, snapshots.waiting = snapshots.waiting, {}
            for key, snapshot in waiting.items():
                partner.builder.load(key, *snapshot)

    def _partner(self, snapshots: _Snapshots, instrument: int | None, as_of: int) -> _Updates | None:
        """The channel with an instrument in common; failing that, the only free one that had the number."""
        kindred = [updates for updates in self._updates.values() if updates.subject == snapshots.subject]
        for updates in reversed(kindred):
            if updates.share.has_had(instrument) or (
                snapshots.partner is None and updates.instruments & snapshots.instruments
            ):
                snapshots.partner = updates
                break
        if snapshots.partner is not None:
            return snapshots.partner
        others = [other for other in self._snapshots if other.instruments.isdisjoint(snapshots.instruments)]
        free = [
            updates
            for updates in kindred
            if updates.builder.has_passed(as_of)
            and not any(
                other.partner is updates or other.instruments & updates.instruments for other in others
            )
        ]
        return free[0] if len(free) == 1 else None
