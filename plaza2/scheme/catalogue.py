"""Questions about SPECTRA's streams, tables and commands, answered from `facts`, `versions` and the files.

A scheme's file is read when it is first asked for.
"""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cache, lru_cache
from pathlib import Path

from plaza2.errors import InputError
from plaza2.scheme import facts, versions
from plaza2.scheme.edits import Add, Edit
from plaza2.scheme.enums import SysEvent
from plaza2.scheme.facts import StreamFacts, TableFacts
from plaza2.scheme.ini import read_schemes
from plaza2.scheme.model import MessageLayout, Scheme, lay_out
from plaza2.scheme.versions import Evidence

VERSIONS: tuple[str, ...] = tuple(versions.CHANGES)
STREAMS: tuple[str, ...] = tuple(facts.STREAMS)
LOG_STREAMS = tuple(name for name, stream in facts.STREAMS.items() if stream.log)
TRADING_COMMANDS = facts.TRADING_COMMANDS
COMMANDS = facts.COMMANDS

_PARTITION = re.compile(r"_MATCH[0-9]+\Z", re.IGNORECASE)
_FULL_NAME = re.compile("[A-Z0-9_]+_REPL")


def base_name(name: str) -> str:
    """A stream's name without its `_MATCH<n>` partition."""
    return _PARTITION.sub("", name)


def engine_of(name: str) -> int | None:
    """The number in a stream's `_MATCH<n>`, if it has one."""
    return None if name == base_name(name) else int(name.upper().rpartition("_MATCH")[2])


def is_known(name: str) -> bool:
    """Whether the catalogue has the stream, and so its scheme."""
    return base_name(name) in facts.STREAMS


def stream_facts(name: str) -> StreamFacts:
    """What a stream is, given its full name. One that the catalogue lacks is a state that is resumed."""
    return facts.STREAMS.get(base_name(name).upper()) or StreamFacts()


@lru_cache(maxsize=1024)
def table_facts(name: str) -> TableFacts:
    """What a table is, given the server's name for it in any letter case."""
    fitting = (table for pattern, table in facts.TABLES.items() if fnmatchcase(name.lower(), pattern))
    return next(fitting, TableFacts())


def events(spectra: str) -> frozenset[SysEvent]:
    """The sync events that a version is known to send."""
    return versions.EVENTS[check_version(spectra)]


def is_documented(event: int) -> bool:
    """Whether a manual describes the sync event, and so says which streams carry it."""
    return event in frozenset(SysEvent) - versions.UNDOCUMENTED_EVENTS


def carries(stream: str, event: int) -> bool:
    """Whether the sync event may come in the stream, under any version of SPECTRA.

    A stream that the catalogue lacks may carry any event. An event that no manual describes may come in any
    stream that has `sys_events`.
    """
    if not is_known(stream):
        return True
    if facts.EVENTS not in table_names(stream):
        return False
    return event in stream_facts(stream).events or not is_documented(event)


def usual_streams(event: int) -> list[str]:
    """The streams in which the event is awaited when none is named."""
    like = event if is_documented(event) else SysEvent.SESSION_DATA_READY
    return [name for name in facts.USUAL_STREAMS if carries(name, like)]


def reloads_from_zero(name: str) -> bool:
    """Whether the exchange says to reopen the stream from nothing, rather than resume it."""
    return stream_facts(name).from_zero


def is_partitioned(name: str) -> bool:
    """Whether each matching engine serves its own `_MATCH<n>` part of the stream."""
    return stream_facts(name).partitioned


def clock_field(stream: str, table: str) -> str | None:
    """The field, if the table has one, in which a live row says up to when its stream has been sent."""
    found = table_facts(table)
    return found.clock_field if found.service or not stream_facts(stream).log else None


def has_heartbeat(name: str) -> bool:
    return is_known(name) and facts.HEARTBEAT in stream_scheme(name).by_name


def price_field(table: str) -> str:
    """Where a table of orders or deals keeps the price. For calendar spreads it is not in `price`."""
    return table_facts(table).price_field


def check_version(spectra: str) -> str:
    """Returns `spectra`, or raises InputError if it is not one of VERSIONS."""
    if spectra not in VERSIONS:
        raise InputError(f"{spectra!r} is not a known version of SPECTRA. Choose from {', '.join(VERSIONS)}.")
    return spectra


def stream_scheme(name: str, spectra: str = "9.0") -> Scheme:
    """The scheme of a stream in the catalogue, given by its full name, as it is in a version of SPECTRA."""
    base = base_name(name).upper()
    if base not in facts.STREAMS:
        raise _unknown(name)
    return _revised(base, check_version(spectra))


def table_names(name: str) -> dict[str, str]:
    """The stream's tables in any version, by their names in lower case. An unknown stream has none."""
    schemes = [stream_scheme(name, spectra) for spectra in VERSIONS] if is_known(name) else []
    return {key: table.name for scheme in schemes for key, table in scheme.by_name.items()}


def presumed(name: str, table: str, spectra: str) -> Mapping[str, tuple[str, ...]]:
    """What is guessed about a table's fields, by their names in lower case: "type", "place" or both."""
    return {
        field.lower(): ("type",) * (evidence is Evidence.PRESUMED) + ("place",) * (edit.after is None)
        for evidence, edit in changes(name, table, spectra)
        if isinstance(edit, Add) and (evidence is Evidence.PRESUMED or edit.after is None)
        for field in edit.fields.split()
    }


def changes(name: str, table: str, spectra: str) -> Iterator[tuple[Evidence, Edit]]:
    """What lies between a table of 9.0 and that of the version `spectra`, in order."""
    for version in VERSIONS[: VERSIONS.index(check_version(spectra)) + 1]:
        for evidence, edits in versions.CHANGES[version].items():
            yield from ((evidence, edit) for edit in edits if edit.touches(base_name(name).upper(), table))


def command_scheme() -> Scheme:
    """Every command but ChangePassword, their replies, and the system replies 99 and 100."""
    return _load("forts_messages")


def password_scheme() -> Scheme:
    """ChangePassword, which travels over a protocol of its own, and its replies."""
    return _load("change_password_messages")


def resolve_stream(typed: str) -> str:
    """The full name for what a person typed, such as `trade` or `forts_trade_repl_match1`.

    A full name that the catalogue lacks is accepted, since the exchange adds streams.
    """
    base, partition = _split(typed)
    # Some letters outside ASCII turn into Latin ones in upper case.
    if typed.strip().isascii():
        if known := _spellings().get(base):
            return known + partition
        if _FULL_NAME.fullmatch(base):
            return base + partition
    raise _unknown(typed)


def nearest_stream(name: str) -> str | None:
    """The stream of the catalogue that `name` most resembles, with the same partition."""
    base, partition = _split(name)
    # The shared prefix and suffix would make every name resemble every other.
    core = base.removeprefix("FORTS_").removesuffix("_REPL")
    matches = get_close_matches(core[:100], _spellings(), n=1, cutoff=0.7)
    return _spellings()[matches[0]] + partition if matches else None


def _split(typed: str) -> tuple[str, str]:
    name = typed.strip().upper()
    base = base_name(name)
    return base, name[len(base) :]


@cache
def _spellings() -> dict[str, str]:
    return {
        spelling: name
        for name in STREAMS
        for start in (name, name.partition("_")[2])
        for spelling in (start, start.removesuffix("_REPL"))
    }


def _unknown(name: str) -> InputError:
    nearest = nearest_stream(name)
    advice = f"Did you mean {nearest}? " if nearest else ""
    return InputError(f"{name[:100]!r} is not a known stream. {advice}`plaza2 scheme list` names them all.")


def folder() -> Path:
    """Returns where the scheme files are: inside the package in a wheel, and beside it in a source tree."""
    package = Path(__file__).parents[1]
    return package / "schemes" if (package / "schemes").is_dir() else package.parent / "schemes"


@cache
def _load(stem: str) -> Scheme:
    (scheme,) = read_schemes(folder() / f"{stem}.ini").values()
    return scheme


@cache
def _revised(stream: str, spectra: str) -> Scheme:
    first = _load(stream)
    tables = (_revised_table(stream, table, spectra) for table in first)
    return Scheme(first.name, tuple(table for table in tables if table.fields), first.hints)


def _revised_table(stream: str, table: MessageLayout, spectra: str) -> MessageLayout:
    if not (edits := [edit for _, edit in changes(stream, table.name, spectra)]):
        return table
    fields = {field.name: field.type.name for field in table.fields}
    for edit in edits:
        if fields:
            fields = edit.apply(fields)
    return lay_out(table.name, fields.items(), id=table.id, hints=table.hints)
