"""Which version of SPECTRA a server's schemes look like, and how they differ from it.

Only the chosen tables are compared. The order of fields is not, and neither is a type that we only presumed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from plaza2.market import account, books, instruments, messages, positions, sync_events
from plaza2.replication import day
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue
from plaza2.scheme.edits import Add
from plaza2.scheme.facts import EVENTS
from plaza2.scheme.model import MessageLayout, Scheme
from plaza2.trading import inquiry

# The CGate that was seen with each version. That of 9.0 is not known.
LIBRARIES: Mapping[tuple[int, ...], str] = {(6, 93): "9.3", (6, 102): "9.9"}

# What each part of plaza2 needs, by stream.
_CONSUMERS: Mapping[str, Mapping[str, Needs]] = {
    "FORTS_TRADE_REPL": {
        "Account": account.NEEDS[1],
        "Positions": positions.DEAL_NEEDS,
        "order check": inquiry.NEEDS,
    },
    "FORTS_USERORDERBOOK_REPL": {"Account": account.NEEDS[0]},
    "FORTS_ORDBOOK_REPL": {"OrderLogBooks": books.ORDER_LOG_NEEDS[0]},
    "FORTS_ORDLOG_REPL": {"OrderLogBooks": books.ORDER_LOG_NEEDS[1]},
    "FORTS_POS_REPL": {"Positions": positions.POSITION_NEEDS, "sync --today": day.NEEDS},
    "FORTS_REFDATA_REPL": {"Instruments": instruments.NEEDS, "messages": messages.NEEDS},
    "FORTS_SECURITYGROUPSTATE_REPL": {"Instruments": instruments.GROUP_NEEDS},
    **{
        f"FORTS_AGGR{depth}_REPL": {"AggregatedBooks": books.AGGREGATED_NEEDS}
        for depth in books.AGGREGATED_DEPTHS
    },
}


@dataclass
class Differences:
    """How a server's scheme differs from that of a version of SPECTRA.

    Sync follows what is `new`. What is `changed` is gone or of another type, and may break a query.
    """

    spectra: str
    new: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)


def likely_versions(schemes: Mapping[Stream, Scheme]) -> list[str]:
    """The versions that fit best, by the tables and fields that are there. It may be all of them."""
    misfits = {
        spectra: sum(
            len(_names(stream, scheme) ^ _names(stream, catalogue.stream_scheme(stream.name, spectra)))
            for stream, scheme in schemes.items()
            if catalogue.is_known(stream.name)
        )
        for spectra in catalogue.VERSIONS
    }
    return [spectra for spectra, count in misfits.items() if count == min(misfits.values())]


def _names(stream: Stream, scheme: Scheme) -> set[tuple[str, str]]:
    """A table counts once, by its replID, unless every version has it."""
    always = [catalogue.stream_scheme(stream.name, spectra).by_name for spectra in catalogue.VERSIONS]
    return {
        (name, key)
        for name, table in scheme.by_name.items()
        if stream.wants(name)
        for key in (table.by_name if all(name in tables for tables in always) else ["replid"])
    }


def differences(stream: Stream, theirs: Scheme, versions: Sequence[str]) -> Differences:
    """How the chosen tables differ from those of the nearest of `versions`. Fields may be in any order."""
    each = (_differences(stream, theirs, spectra) for spectra in versions)
    return min(each, key=lambda found: (len(found.changed), len(found.new)))


def _differences(stream: Stream, theirs: Scheme, spectra: str) -> Differences:
    found, ours = Differences(spectra), catalogue.stream_scheme(stream.name, spectra).by_name
    for name in sorted(filter(stream.wants, {*ours, *theirs.by_name, *map(str.lower, stream.tables)})):
        if name not in theirs.by_name:
            found.changed.append(f"table {name} is gone")
        elif name not in ours:
            found.new.append(f"table {name} is new")
        else:
            old, new = ours[name].by_name, theirs.by_name[name].by_name
            found.new += [f"{name}.{key} is new" for key in new if key not in old]
            for key in old:
                if key not in new:
                    found.changed.append(f"{name}.{key} was {old[key].type}, is absent")
                elif not _is_expected_type(stream.name, ours[name], key, new[key].type.name, spectra):
                    found.changed.append(f"{name}.{key} was {old[key].type}, is {new[key].type}")
    return found


def _is_expected_type(stream: str, table: MessageLayout, key: str, kind: str, spectra: str) -> bool:
    """Where the manual and the vendor's scheme file disagree, either may be right in any version."""
    if kind == table.by_name[key].type.name or "type" in catalogue.presumed(stream, table.name, spectra).get(
        key, ()
    ):
        return True
    tables = (catalogue.stream_scheme(stream, v).by_name.get(table.name.lower()) for v in catalogue.VERSIONS)
    return any(
        other and key in other.by_name and other.by_name[key].type.name == kind for other in tables
    ) or any(
        isinstance(edit, Add) and edit.type == kind and key in edit.fields.lower().split()
        for _, edit in catalogue.changes(stream, table.name, spectra)
    )


def unmet_needs(stream: Stream, theirs: Scheme) -> Iterator[str]:
    """Each part of plaza2 that cannot read the chosen tables, with the reason."""
    consumers = dict(_CONSUMERS.get(catalogue.base_name(stream.name), {}))
    if EVENTS in catalogue.table_names(stream.name):
        consumers["wait"] = sync_events.NEEDS
    for consumer, needs in consumers.items():
        chosen = {table: fields for table, fields in needs.fields.items() if stream.wants(table)}
        if problems := list(Needs(chosen, needs.optional_tables).unmet(stream.name, theirs)):
            yield f"{consumer} cannot read the stream, since {' and '.join(problems)}"
