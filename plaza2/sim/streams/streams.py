"""The exchange's streams: their tables and life numbers, and who is told when they change."""

import asyncio
import re
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from plaza2.errors import InputError
from plaza2.replication.stream import is_plain
from plaza2.scheme import catalogue
from plaza2.scheme.model import MessageLayout, lay_out
from plaza2.sim.frames import MAX_PAYLOAD, MESSAGE
from plaza2.sim.messages import DONT_CLEAR_STORAGE, MAX_REVISION
from plaza2.sim.streams.tables import SERVICE_FIELDS, ServedRow, ServedTable

Change = tuple[str, Mapping[str, Any]]
Layout = Mapping[str, Sequence[tuple[str, str]]]

# A matching engine's number is an i1.
_LAST_PARTITION = 127
_NAME = re.compile(r"\w+", re.ASCII)


class Clear(NamedTuple):
    below: int


# A table's name, and what happened to it.
Entry = tuple[str, ServedRow | Clear]


class SharedRevisions:
    """One count of revisions for the logs that have the same life number. `sys_events` takes no part."""

    last = 0


class OpenListener(Protocol):
    """What a stream needs of an open listener."""

    silent: bool

    def send(self, entries: Sequence[Entry], in_transaction: bool = True) -> None: ...
    def start_life(self, flags: int, online_again: bool) -> None: ...
    def fail(self, mid_transaction: bool = False) -> None: ...


class ServedStream:
    def __init__(self, name: str, messages: Iterable[MessageLayout]) -> None:
        self.name = name
        self.tables = {message.name.lower(): ServedTable(message) for message in messages}
        # Unlike between streams, as on the exchange, and with room below for a lower one.
        self.life = 10_000 + zlib.crc32(name.encode()) % 80_000
        self.refused = False
        # How many seconds late the listeners of a table get live data. None stands for all listeners.
        self.lags: dict[str | None, float] = {}
        # While this is a list, opens wait in it.
        self.held_opens: list[Callable[[], None]] | None = None
        self.shared: SharedRevisions | None = None
        self.receivers: list[OpenListener] = []

    def table(self, name: str) -> ServedTable:
        if name.lower() not in self.tables:
            raise InputError(f"{self.name} has no table {name!r}; it has {', '.join(self.tables)}")
        return self.tables[name.lower()]

    def reached(self, table: ServedTable) -> int:
        """The highest revision that a listener may hold for the table."""
        shared = self._count_of(table)
        return max(table.revision, shared.last if shared else 0)

    def _count_of(self, table: ServedTable) -> SharedRevisions | None:
        return None if table.message.name.lower() == "sys_events" else self.shared

    def commit(self, changes: Iterable[Change], *, lenient: bool = False) -> None:
        """One transaction, all of it or none. If `lenient`, values with no place are left out."""
        wanted = [
            (self.table(name), {field.lower(): value for field, value in values.items()})
            for name, values in changes
        ]
        taken = {values.get("replid") or 0 for _, values in wanted}
        revisions: dict[ServedTable, int] = {}
        built = []
        for table, values in wanted:
            if "replid" not in values:
                if values.get("replact"):
                    raise InputError(f"To delete a row of {table.message.name}, give its replid")
                values["replid"] = table.new_id(taken)
            revisions[table] = max(revisions.get(table, 0), self.reached(table)) + 1
            if shared := self._count_of(table):
                shared.last = revisions[table]
            build = table.build_what_fits if lenient else table.build
            built.append((table, build(values, revisions[table])))
        for table, row in built:
            table.store(row)
        self._tell([(table.message.name, row) for table, row in built])

    def clear(self, table_name: str, below: int, in_transaction: bool = False) -> None:
        if not 0 <= below <= MAX_REVISION:
            raise InputError(f"A revision is from 0 to {MAX_REVISION}, not {below}")
        table = self.table(table_name)
        table.clear(below)
        if (shared := self._count_of(table)) and below < MAX_REVISION:
            shared.last = max(shared.last, below - 1)
        self._tell([(table.message.name, Clear(below))], in_transaction)

    def _tell(self, entries: Sequence[Entry], in_transaction: bool = True) -> None:
        for receiver in tuple(self.receivers):
            receiver.send(entries, in_transaction)

    def new_life(
        self, number: int, count: SharedRevisions, keep_rows: bool, flags: int, online_again: bool
    ) -> None:
        """`count` takes the place of a shared count, unless the rows keep their revisions."""
        if number == self.life or not 0 < number < 1 << 32 or not 0 <= flags < 1 << 32:
            raise InputError(
                f"A new life needs 32-bit flags, and a 32-bit number other than 0 and {self.life}"
            )
        self.life = number
        if not keep_rows:
            self.tables = {name: ServedTable(table.message) for name, table in self.tables.items()}
        if not (keep_rows and flags & DONT_CLEAR_STORAGE):
            self.shared = count if self.shared else None
            self._renumber()
        for receiver in tuple(self.receivers):
            receiver.start_life(flags, online_again)

    def _renumber(self) -> None:
        """Give the live rows new revisions, in the order of their old ones."""
        rows = [(row, table) for table in self.tables.values() for row in table.restart()]
        for row, table in sorted(rows, key=lambda pair: pair[0].revision):
            table.store(table.build(table.values(row), self.reached(table) + 1))
            if shared := self._count_of(table):
                shared.last = table.revision

    def silence(self, later_opens: bool, fail_after: float | None) -> None:
        for receiver in self.receivers:
            receiver.silent = True
            if fail_after is not None:
                asyncio.get_running_loop().call_later(fail_after, receiver.fail)
        if later_opens and self.held_opens is None:
            self.held_opens = []

    def unsilence(self) -> None:
        held, self.held_opens = self.held_opens or [], None
        for finish in held:
            finish()

    def fail_listeners(self, mid_transaction: bool = False) -> None:
        for receiver in tuple(self.receivers):
            receiver.fail(mid_transaction)

    def reshape(self, messages: Sequence[MessageLayout]) -> None:
        self.fail_listeners()
        old, self.tables = self.tables, {}
        for message in messages:
            table = self.tables[message.name.lower()] = old.get(message.name.lower()) or ServedTable(message)
            table.reshape(message)


class Streams:
    """Every stream, each made when it is first asked for."""

    def __init__(self, spectra: str = "9.0", engines: int = 1) -> None:
        if engines not in (1, 2):
            raise InputError(f"The simulator has 1 or 2 matching engines, not {engines}")
        self.engines = range(1, engines + 1)
        self.spectra = catalogue.check_version(spectra)
        self.serves_plain_names = self.plain_is_first_engine = True
        self._streams: dict[str, ServedStream] = {}

    def find(self, name: str) -> ServedStream | None:
        if name in self._streams:
            return self._streams[name]
        base, _, number = name.partition("_MATCH")
        if base not in catalogue.STREAMS:
            return None
        if name != base:
            numbered = re.fullmatch("0|[1-9][0-9]{0,2}", number) and int(number) <= _LAST_PARTITION
            if not numbered or not catalogue.is_partitioned(base):
                return None
            # The plain name means matching engine 1.
            if number == "1" and self.plain_is_first_engine:
                return self.find(base)
        stream = self._streams[name] = ServedStream(name, catalogue.stream_scheme(base, spectra=self.spectra))
        return stream

    def __getitem__(self, name: str) -> ServedStream:
        if (stream := self.find(name)) is None:
            raise InputError(f"The simulator has no stream {name!r}; `plaza2 scheme list` names them")
        return stream

    def remove_plain_names(self) -> None:
        self.serves_plain_names = False
        for name, stream in self._streams.items():
            if is_plain(name):
                stream.fail_listeners()

    def parts(self, name: str) -> dict[int, ServedStream]:
        """The stream's part on each matching engine. One that is not split has only the first."""
        split = len(self.engines) > 1 and catalogue.is_partitioned(name)
        return {n: self[f"{name}_MATCH{n}"] for n in self.engines} if split else {1: self[name]}

    def set_scheme(self, name: str, layout: Layout) -> None:
        if not _NAME.fullmatch(name) or not layout or len({table.lower() for table in layout}) < len(layout):
            raise InputError("A scheme needs a stream's name and at least one table, each named once")
        messages = [_checked(lay_out(table, fields)) for table, fields in layout.items()]
        if stream := self.find(name):
            stream.reshape(messages)
        else:
            self._streams[name] = ServedStream(name, messages)

    def share_revisions(self) -> None:
        """Give each matching engine's three logs one life number, TRADE's, and one count of revisions."""
        for engine, trade in self.parts("FORTS_TRADE_REPL").items():
            self._share([self.parts(name)[engine] for name in catalogue.LOG_STREAMS], trade.life)

    def _share(self, logs: list[ServedStream], life: int) -> None:
        count = SharedRevisions()
        for log in logs:
            log.shared = log.shared or count
            if log.life != life:
                log.fail_listeners()
                log.life = life
        count.last = max(log.reached(table) for log in logs for table in log.tables.values())
        for log in logs:
            log.shared = count

    def skip_revisions(self, count: int) -> None:
        counts = {self[name].shared for name in catalogue.LOG_STREAMS}
        if count < 0 or None in counts:
            raise InputError("To skip revisions, call share_revisions() first, and give a count of 0 or more")
        for shared in filter(None, counts):
            shared.last += count

    def new_life(self, name: str, keep_rows: bool, number: int | None, flags: int, online: bool) -> None:
        stream = self[name]
        number = stream.life + 1 if number is None else number
        peers = (other.shared for other in self._streams.values() if other.shared and other.life == number)
        stream.new_life(number, next(peers, SharedRevisions()), keep_rows, flags, online)

    def clear_logs(self) -> None:
        """Drop every row of the order and deal logs and of their fees, as the exchange does at night."""
        for stream in self._streams.values():
            if stream.name.startswith((*catalogue.LOG_STREAMS, "FORTS_FEE_REPL", "FORTS_BROKER_FEE_REPL")):
                for name, table in stream.tables.items():
                    stream.clear(name, stream.reached(table) + 1)


def _checked(message: MessageLayout) -> MessageLayout:
    fields = message.by_name
    if len(fields) < len(message.fields) or not all(map(_NAME.fullmatch, (message.name, *fields))):
        raise InputError(f"{message.name!r} and its fields need distinct names of letters, digits and _")
    if any(name not in fields or fields[name].type.name != "i8" for name in SERVICE_FIELDS):
        raise InputError(f"{message.name} needs the fields replID, replRev and replAct, each an i8")
    if MESSAGE.size + len(fields) + message.size > MAX_PAYLOAD:
        raise InputError(f"A row of {message.name} does not fit in a frame of 1 MiB")
    return message
