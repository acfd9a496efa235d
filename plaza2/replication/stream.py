"""Which stream to open, and from where."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from plaza2.cgate.settings import Url
from plaza2.errors import InputError
from plaza2.scheme import catalogue


@dataclass(frozen=True)
class Stream:
    """A stream's full name and the tables wanted from it. No tables means all of them."""

    name: str
    tables: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: "str | Stream") -> "Stream":
        """`FORTS_TRADE_REPL`, `trade`, or with tables `trade:orders_log,user_deal`."""
        if isinstance(text, Stream):
            return text
        typed, colon, listed = text.partition(":")
        name = catalogue.resolve_stream(typed.strip())
        tables = [table.strip() for table in listed.split(",")] if colon else []
        for table in tables:
            if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", table):
                raise InputError(f"{table!r} is not a table's name. Write {name}:TABLE,TABLE")
        # The server may have tables that the catalogue lacks, so this only mends the letter case.
        known = catalogue.table_names(name)
        spelled = (known.get(table.lower(), table) for table in tables)
        return cls(name, tuple(dict.fromkeys(spelled)))

    @property
    def url(self) -> Url:
        return Url("p2repl", self.name, {"tables": ",".join(self.tables) or None})

    def __str__(self) -> str:
        return f"{self.name}:{','.join(self.tables)}" if self.tables else self.name

    def with_table(self, table: str) -> "Stream":
        return self if self.wants(table) else Stream(self.name, (*self.tables, table))

    def on_engine(self, engine: int) -> "Stream":
        """One matching engine's part, if this is the plain name of a stream that is split by engine."""
        return Stream(partitioned(self.name, engine), self.tables) if is_plain(self.name) else self

    def wants(self, table: str) -> bool:
        return not self.tables or table.lower() in map(str.lower, self.tables)


def parse_streams(texts: "str | Iterable[str | Stream]") -> list[Stream]:
    """Each stream once. One that is named twice gets the tables of both."""
    streams: dict[str, Stream] = {}
    for stream in map(Stream.parse, [texts] if isinstance(texts, str) else texts):
        if (earlier := streams.get(stream.name)) is not None:
            both = dict.fromkeys(earlier.tables + stream.tables) if earlier.tables and stream.tables else ()
            stream = Stream(stream.name, tuple(both))
        streams[stream.name] = stream
    if not streams:
        raise InputError("Name at least one stream, such as FORTS_TRADE_REPL")
    return list(streams.values())


def partitioned(name: str, partition: int | None) -> str:
    """The name of one matching engine's part of a stream. With no partition it is the plain name."""
    return name if partition is None else f"{name}_MATCH{partition:d}"


def is_plain(name: str) -> bool:
    """Whether each matching engine serves a part of the stream, and the name says no engine."""
    return catalogue.is_partitioned(name) and name == catalogue.base_name(name)


@dataclass(frozen=True)
class Checkpoint:
    """What is already held of a stream: its life number, and each table's last revision."""

    life: int | None = None
    revisions: Mapping[str, int] = field(default_factory=dict)
