"""Questions about SPECTRA's streams, tables and commands, answered from `facts` and the scheme files.

A scheme's file is read when it is first asked for.
"""

import re
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cache, lru_cache
from pathlib import Path

from plaza2.errors import InputError
from plaza2.scheme import facts
from plaza2.scheme.enums import SysEvent
from plaza2.scheme.facts import StreamFacts, TableFacts
from plaza2.scheme.ini import read_schemes
from plaza2.scheme.model import Scheme

STREAMS: tuple[str, ...] = tuple(facts.STREAMS)
LOG_STREAMS = tuple(name for name, stream in facts.STREAMS.items() if stream.log)
TRADING_COMMANDS = facts.TRADING_COMMANDS
COMMANDS = facts.COMMANDS

_PARTITION = re.compile(r"_MATCH[0-9]+\Z", re.IGNORECASE)
_FULL_NAME = re.compile("[A-Z0-9_]+_REPL")


def base_name(name: str) -> str:
    """A stream's name without its `_MATCH<n>` partition."""
    return _PARTITION.sub("", name)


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


def carries(stream: str, event: SysEvent) -> bool:
    """Whether the sync event comes in the stream. One that the catalogue lacks may carry any."""
    if not is_known(stream):
        return True
    return facts.EVENTS in stream_scheme(stream).by_name and event in stream_facts(stream).events


def usual_streams(event: SysEvent) -> list[str]:
    """The streams in which the event is awaited when none is named."""
    return [name for name in facts.USUAL_STREAMS if carries(name, event)]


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


def stream_scheme(name: str) -> Scheme:
    """The scheme of a stream in the catalogue, given by its full name."""
    base = base_name(name).upper()
    if base not in facts.STREAMS:
        raise _unknown(name)
    return _load(base)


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
    """Where the scheme files are: inside the package in a wheel, and beside it in a source tree."""
    package = Path(__file__).parents[1]
    return package / "schemes" if (package / "schemes").is_dir() else package.parent / "schemes"


@cache
def _load(stem: str) -> Scheme:
    (scheme,) = read_schemes(folder() / f"{stem}.ini").values()
    return scheme
