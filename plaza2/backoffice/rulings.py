"""A person's rulings on which archived rows belong in the history. Nothing is ever deleted."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any

import sqlalchemy as sa

from plaza2.backoffice.notices import Notice, find_notice
from plaza2.backoffice.status import stream_rows
from plaza2.backoffice.write_access import write_access
from plaza2.errors import InputError
from plaza2.scheme.catalogue import table_facts
from plaza2.scheme.facts import DEAL_KEY
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.history.archive import HIDDEN, identity
from plaza2.storage.migrations.definitions import archive_table, mirror_table
from plaza2.storage.own_tables import BIG_INTEGER, TAKEN_BACK, TableState


@dataclass(frozen=True, slots=True)
class RowFilter:
    """The rows that meet every condition which is given. No `tables` means the archived tables of deals.

    `day` is the calendar day of `moment`, in exchange time. `lifenum` is the life that a row was sent in.
    """

    tables: Sequence[str] = ()
    sess_id: int | None = None
    day: date | None = None
    deals: Sequence[int] = ()
    notice: int | None = None
    lifenum: int | None = None

    def __post_init__(self) -> None:
        if not self.deals and {self.sess_id, self.day, self.notice, self.lifenum} == {None}:
            raise InputError("Choose the rows with --sess-id, --date, --deal, --notice or --lifenum")


@dataclass(frozen=True, slots=True)
class Outcome:
    """What a ruling did to one table.

    Of the chosen rows, `changed` left or entered the history, and `unchanged` were as ruled already.

    Those `in_mirror` are in the history whatever is ruled.
    """

    table: str
    changed: int
    unchanged: int
    in_mirror: int


def rule(database: Database, ruling: str, selection: RowFilter) -> list[Outcome]:
    """Mark every archived copy of the chosen rows as HIDDEN or RESTORED, in one transaction.

    Returns an outcome for each table with such rows. Raises InputError, and changes nothing, if no row
    matches, if one of the deals does not, or if all that was to be hidden is still in the mirror.
    """
    with write_access(database) as backend:
        notice = None if selection.notice is None else _taken_back(backend, selection.notice)
        choices = [
            _Choice(backend, stream, state, selection, notice)
            for stream, state in _tables(backend, selection.tables, notice)
        ]
        names = ", ".join(choice.name for choice in choices)
        if selection.deals and (absent := set(selection.deals).difference(*(c.deals() for c in choices))):
            raise InputError(
                f"No row of {names} matches deal {', '.join(map(str, sorted(absent)))}. Nothing was changed."
            )
        outcomes = [choice.rule(ruling) for choice in choices]
        outcomes = [item for item in outcomes if item.changed or item.unchanged or item.in_mirror]
        if not outcomes:
            raise InputError(f"No row of {names} matches. Check the selectors and --table.")
        if ruling == HIDDEN and not any(item.changed or item.unchanged for item in outcomes):
            raise InputError(
                "Every chosen row is still in the mirror, which always equals the exchange, so none can be "
                "hidden. Hide them once the exchange has cleared them."
            )
    return outcomes


def _taken_back(backend: Backend, number: int) -> Notice:
    notice = find_notice(backend, number)
    if notice.kind != TAKEN_BACK:
        raise InputError(f"Notice {number} is of the kind {notice.kind}. Only {TAKEN_BACK} names rows.")
    return notice


def _tables(backend: Backend, typed: Sequence[str], notice: Notice | None) -> list[tuple[str, TableState]]:
    """The chosen tables, each with its stream, in the order of the streams' names."""
    archived = {
        state.name: (stream, state)
        for stream in sorted(stream_rows(backend))
        for state in backend.own_tables.load_tables(backend.connection, stream)
        if "archive_ruling" in backend.column_names(f"{state.name}_archive")
    }
    names = {
        name if name in archived else name.removesuffix("_history").removesuffix("_archive")
        for name in map(str.lower, typed)
    }
    if notice is not None:
        if names - {notice.table_name}:
            raise InputError(f"Notice {notice.id} is about {notice.table_name}. Leave out --table.")
        names = {notice.table_name}
    names = names or {
        name for name, (_, state) in archived.items() if table_facts(state.source).key == DEAL_KEY
    }
    if (unknown := names - set(archived)) or not names:
        raise InputError(
            f"There is no history of {', '.join(sorted(unknown)) or 'deals'}. "
            f"The tables that have one: {', '.join(sorted(archived)) or 'none'}."
        )
    return [found for name, found in archived.items() if name in names]


class _Choice:
    """The chosen rows of one table."""

    def __init__(
        self, backend: Backend, stream: str, state: TableState, selection: RowFilter, notice: Notice | None
    ) -> None:
        self.name = state.name
        self._backend = backend
        self._selection = selection
        self._key = identity(state.source, state.columns)
        self._mirror = mirror_table(backend.schema, state.name, state.columns)
        self._archive = archive_table(backend.schema, state.name, state.columns)
        # The lock keeps the stream's writer from moving rows between our counts.
        streams = backend.own_tables.streams
        life = backend.connection.scalar(
            sa.select(streams.c.lifenum).where(streams.c.stream == stream).with_for_update()
        )
        self._chosen = chosen = self._archive.alias("chosen")
        self._in_archive = self._conditions(chosen)
        self._in_mirror = self._conditions(self._mirror)
        if selection.lifenum is not None:
            self._in_archive.append(chosen.c.archive_lifenum == selection.lifenum)
            self._in_mirror.append(sa.true() if life == selection.lifenum else sa.false())
        if notice is not None:
            # A row that the exchange sent again was replaced, but not taken back.
            later = self._archive.alias("later")
            sent_again = (later.c.archive_id > chosen.c.archive_id) | later.c.archive_replaced_by.is_(None)
            self._in_archive += [
                chosen.c.archive_replaced_by == notice.lifenum,
                ~self._has_copy(later, "chosen", sent_again),
                ~self._has_copy(self._mirror.alias("live"), "chosen"),
            ]
            self._in_mirror.append(sa.false())

    def deals(self) -> set[int]:
        archived = sa.select(self._chosen.c.id_deal).where(*self._in_archive)
        live = sa.select(self._mirror.c.id_deal).where(*self._in_mirror)
        return set(self._backend.connection.scalars(sa.union(archived, live)))

    def rule(self, ruling: str) -> Outcome:
        archive, old, live = self._archive, self._archive.alias("old"), self._mirror.alias("live")
        # A ruling on the old copy of a live row would outlast what the exchange later says about that row.
        copies = sa.select(old.c.archive_id).where(self._is_chosen("old"), ~self._has_copy(live, "old"))
        later = archive.alias("later")
        rows = self._count(copies.where(~self._has_copy(later, "old", later.c.archive_id > old.c.archive_id)))
        before = self._shown()
        marked = archive.update().where(archive.c.archive_id.in_(copies)).values(archive_ruling=ruling)
        self._backend.connection.execute(marked)
        changed = abs(self._shown() - before)
        in_mirror = sa.union(
            sa.select(self._mirror.c.replid).where(*self._in_mirror),
            sa.select(live.c.replid).where(self._is_chosen("live")),
        )
        return Outcome(self.name, changed, rows - changed, self._count(in_mirror))

    def _shown(self) -> int:
        """How many of the chosen rows the view itself shows."""
        view = sa.table(f"{self.name}_history", schema=self._backend.schema).alias("shown")
        return self._count(sa.select(sa.literal(1)).select_from(view).where(self._is_chosen("shown")))

    def _is_chosen(self, alias: str) -> sa.Exists:
        return self._has_copy(self._chosen, alias, *self._in_archive)

    def _has_copy(self, source: Any, alias: str, *conditions: sa.ColumnElement[bool]) -> sa.Exists:
        """Whether the aliased table `source` has a copy of the row that the outer query calls `alias`."""
        same = sa.text(self._key.match(source.name, alias))
        return sa.exists().select_from(source).where(same, *conditions).correlate_except(source)

    def _count(self, query: sa.SelectBase) -> int:
        counted = sa.select(sa.func.count()).select_from(query.subquery())
        return self._backend.connection.execute(counted).scalar_one()

    def _conditions(self, table: sa.FromClause) -> list[sa.ColumnElement[bool]]:
        def column(name: str, flag: str) -> sa.ColumnElement[Any]:
            if name not in table.c:
                raise InputError(f"{self.name} has no column {name}, so {flag} cannot choose its rows")
            return table.c[name]

        selection = self._selection
        found: list[sa.ColumnElement[bool]] = []
        if selection.sess_id is not None:
            found.append(column("sess_id", "--sess-id") == sa.literal(selection.sess_id, BIG_INTEGER))
        if selection.deals:
            found.append(column("id_deal", "--deal").in_(selection.deals))
        if selection.day is not None:
            first = self._backend.parameter(datetime.combine(selection.day, time.min))
            last = self._backend.parameter(datetime.combine(selection.day, time.max))
            found.append(column("moment", "--date").between(first, last))
        return found
