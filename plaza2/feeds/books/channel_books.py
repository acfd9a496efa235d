"""The books of all a feed's logs as one collection, each log joined to its own snapshots."""

from dataclasses import dataclass, field

from plaza2.feeds.books.book_builder import BookBuilder
from plaza2.feeds.books.snapshots import Cycle, Snapshot, SnapshotAssembler
from plaza2.feeds.ordering.events import Opened


@dataclass(eq=False)
class Log:
    """A channel of book updates. `rank` says in which turn its kind was first seen."""

    name: str
    subject: str
    rank: int
    instruments: set[int | str]
    builder: BookBuilder


@dataclass(eq=False)
class SnapshotChannel:
    """A channel of snapshots, for a log of this `subject`."""

    subject: str
    instruments: set[int | str]
    partner: Log | None = None
    assembler: SnapshotAssembler = field(default_factory=SnapshotAssembler)
    # What has no log yet, by instrument.
    waiting: dict[int | None, Snapshot | Cycle] = field(default_factory=dict)


class ChannelBooks:
    """A feed's logs and channels of snapshots. `scale` and `depth` are as in `BookStore`.

    If logs of several kinds have an instrument, such as FAST's books of two depths, the kind that came first
    gives its book. Of two logs of one kind, the later one takes over.
    """

    def __init__(self, scale: int | None, depth: int = 0) -> None:
        self.scale, self._depth = scale, depth
        self.logs: dict[str, Log] = {}
        self.snapshots: dict[str, SnapshotChannel] = {}
        self._ranks: dict[str, int] = {}

    @property
    def instruments(self) -> set[int]:
        """All that have had an order or a snapshot, even if their books are empty now."""
        waiting = (key for each in self.snapshots.values() for key in each.waiting if key is not None)
        return {*(key for log in self.logs.values() for key in log.builder.store.instruments), *waiting}

    def open(self, opened: Opened) -> None:
        if not opened.subject.startswith("book"):
            return
        kind = opened.subject.removesuffix(" snapshot")
        self._ranks.setdefault(kind, len(self._ranks))
        if kind == opened.subject:
            self._log(opened.channel, kind, opened.instruments)
        else:
            partner = None if opened.log is None else self._log(opened.log, kind, set())
            self.snapshots[opened.channel] = SnapshotChannel(kind, opened.instruments, partner)

    def owner(self, instrument: int) -> Log | None:
        """The log that gives its book."""
        having = [log for log in reversed(self.logs.values()) if log.builder.store.has(instrument)]
        return having[0] if len(having) == 1 else min(having, key=lambda log: log.rank, default=None)

    def logs_of(self, instrument: int) -> list[Log]:
        """The log that gives its book; or, if none has had it, all that might."""
        owner = self.owner(instrument)
        return [owner] if owner is not None else [log for log in self.logs.values() if not log.rank]

    def is_stale(self, instrument: int) -> bool:
        if self.owner(instrument) is None and any(
            instrument in each.waiting for each in self.snapshots.values()
        ):
            return True
        logs = self.logs_of(instrument)
        return not (logs and all(log.builder.store.is_whole(instrument) for log in logs))

    def load(self, channel: SnapshotChannel, found: Snapshot | Cycle) -> None:
        channel.waiting.pop(found.instrument, None)
        channel.waiting[found.instrument] = found
        if (partner := self.partner(channel, found.instrument, found.as_of)) is not None:
            waiting, channel.waiting = channel.waiting, {}
            for each in waiting.values():
                partner.builder.load(each)

    def finish(self) -> None:
        for channel in self.snapshots.values():
            for found in list(channel.waiting.values()):
                if found.instrument in channel.waiting:
                    self.load(channel, found)
        for log in self.logs.values():
            log.builder.finish()

    def partner(self, channel: SnapshotChannel, instrument: int | None, as_of: int) -> Log | None:
        """The log with an instrument in common; failing that, the only free one that had the number."""
        kindred = [log for log in self.logs.values() if log.subject == channel.subject]
        for log in reversed(kindred):
            if (instrument is not None and log.builder.store.has(instrument)) or (
                channel.partner is None and log.instruments & channel.instruments
            ):
                channel.partner = log
                break
        if channel.partner is not None:
            return channel.partner
        others = [
            other for other in self.snapshots.values() if other.instruments.isdisjoint(channel.instruments)
        ]
        free = [
            log
            for log in kindred
            if log.builder.has_passed(as_of)
            and not any(other.partner is log or other.instruments & log.instruments for other in others)
        ]
        return free[0] if len(free) == 1 else None

    def _log(self, name: str, subject: str, instruments: set[int | str]) -> Log:
        if name not in self.logs:
            builder = BookBuilder(self.scale, self._depth, len(self.logs))
            self.logs[name] = Log(name, subject, self._ranks[subject], instruments, builder)
        return self.logs[name]
