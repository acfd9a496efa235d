"""What there is to export: the histories and views, their sessions, and which sessions are finished."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from plaza2.backoffice.export.arrow_rows import QueriedRows
from plaza2.backoffice.status import stream_rows
from plaza2.scheme import catalogue
from plaza2.scheme.facts import DEAL_KEY, Filing
from plaza2.storage import loaded_trades
from plaza2.storage.backend import Backend
from plaza2.storage.columns import Columns
from plaza2.storage.errors import StorageError
from plaza2.storage.history.filing import filing_of, kept_columns
from plaza2.storage.views.columns import VIEW_COLUMNS
from plaza2.storage.views.renewal import why_not_in_view

# Where a row is filed whose session is not known. The exchange gives no session this number.
NO_SESSION = 0


@dataclass(frozen=True)
class Relation:
    """A history, named after its table, or a view. `stream` and `table` are the exchange's names."""

    name: str
    columns: Columns
    stream: str | None = None
    table: str = ""
    filing: Filing | None = None

    @property
    def shows_mirror(self) -> bool:
        """A filed history is its archive alone."""
        return not self.is_view and self.filing is None

    @property
    def is_view(self) -> bool:
        return self.stream is None

    @property
    def source(self) -> str:
        return self.name if self.is_view else f"{self.name}_history"

    @property
    def archive(self) -> str:
        return f"{self.name}_archive"

    @property
    def tables(self) -> list[str]:
        """Those whose rows the history shows."""
        return [self.name, self.archive] if self.shows_mirror else [self.archive]

    @property
    def follows_deals(self) -> bool:
        """It has no sess_id, and each row goes with the session of its deal."""
        return "sess_id" not in self.columns and "id_deal" in self.columns and not self.holds_deals

    @property
    def holds_deals(self) -> bool:
        return not self.is_view and catalogue.table_facts(self.table).key == DEAL_KEY

    @property
    def has_sessions(self) -> bool:
        return "sess_id" in self.columns or self.follows_deals

    @property
    def is_reference(self) -> bool:
        return "REFDATA" in (self.stream or "")

    @property
    def is_trading(self) -> bool:
        """Orders and deals, which unlike reference data and events never name a session in advance."""
        return (
            self.stream is not None
            and catalogue.stream_facts(self.stream).log
            and catalogue.table_facts(self.table).key is not None
        )


class DatabaseContents:
    """The database as one transaction sees it."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._streams = stream_rows(backend)
        self.histories = [
            Relation(state.name, kept_columns(state), stream, state.source, filing_of(state))
            for stream in sorted(self._streams)
            for state in sorted(
                backend.own_tables.load_tables(backend.connection, stream), key=lambda s: s.name
            )
            if "archive_ruling" in backend.column_names(f"{state.name}_archive")
        ]
        self.views = [
            Relation(name, kinds) for name, kinds in VIEW_COLUMNS.items() if backend.column_names(name)
        ]

    @cached_property
    def _sessions_by_table(self) -> dict[str, set[int]]:
        return {
            history.name: set().union(*map(self._sessions_in, history.tables))
            for history in self.histories
            if "sess_id" in history.columns
        }

    def _sessions_in(self, table: str) -> set[int]:
        query = f"SELECT DISTINCT sess_id FROM {self.backend.sql_name(table)} WHERE sess_id IS NOT NULL"
        return set(map(int, self.backend.run(query).scalars()))

    def sessions_of(self, history: Relation) -> set[int]:
        return self._sessions_by_table.get(history.name, set())

    @cached_property
    def sessions(self) -> set[int]:
        """Those of which a mirror or an archive has a row, even a hidden one, or a loaded file a trade."""
        has_files = self.backend.column_names(loaded_trades.NAME)
        loaded = self._sessions_in(loaded_trades.NAME) if has_files else set()
        return loaded.union(*self._sessions_by_table.values()) - {NO_SESSION}

    @cached_property
    def last_finished(self) -> int:
        """A session is finished once its clearing has come, or an order or a deal of a later one."""
        ended = [NO_SESSION]
        for history in self.histories:
            if history.is_trading and (sessions := self.sessions_of(history)):
                ended.append(max(sessions) - 1)
        if self.backend.column_names("plaza2_clearings"):
            ended += self._sessions_in("plaza2_clearings")
        return max(ended)

    def is_retired(self, history: Relation) -> bool:
        return self._streams[str(history.stream)].retired_at is not None

    def require_loaded(self) -> None:
        """A snapshot brings one table after another, so until it ends a finished session may be half here."""
        for stream in (str(history.stream) for history in self.histories if not self.is_retired(history)):
            if self._streams[stream].phase == "snapshot":
                raise StorageError(
                    f"{stream} is loading a snapshot, so its sessions may not be whole. Run this again once "
                    "`plaza2 status` shows it online."
                )
        for stream in self._streams:
            if cause := why_not_in_view(self.backend, stream):
                raise StorageError(cause)

    def condition(self, relation: Relation, sess_id: int | None) -> str:
        """SQL for the row `t` being filed under this session. Every row is filed under exactly one."""
        if sess_id is None:
            return "1 = 1"
        if not relation.follows_deals:
            return f"(t.sess_id = {sess_id:d}{' OR t.sess_id IS NULL' * (sess_id == NO_SESSION)})"
        deals = [
            self.backend.sql_name(name)
            for history in self.histories
            if history.holds_deals and {"sess_id", "id_deal"} <= set(history.columns)
            for name in history.tables
        ]
        # After a failure the exchange may give a number out again, and then the later deal has it.
        terms = [
            f"NOT EXISTS (SELECT 1 FROM {table} d WHERE d.id_deal = t.id_deal AND d.sess_id > {sess_id:d})"
            for table in deals
        ]
        if sess_id != NO_SESSION:
            own = " UNION ALL ".join(
                f"SELECT id_deal FROM {name} WHERE sess_id = {sess_id:d}" for name in deals
            )
            terms.append(f"t.id_deal IN ({own})" if deals else "1 = 0")
        return " AND ".join(terms) or "1 = 1"

    def rows(
        self, relation: Relation, sess_id: int | None, on_batch: Callable[[int], None] = lambda rows: None
    ) -> QueriedRows:
        """The folder's name gives sess_id. Spark and Trino refuse a file that gives it again."""
        # A view lacks its newest columns until a sync of this version has run.
        present = set(self.backend.column_names(relation.name) if relation.is_view else relation.columns)
        columns = {name: kind for name, kind in relation.columns.items() if name in present - {"sess_id"}}
        return QueriedRows(
            self.backend, relation.source, columns, self.condition(relation, sess_id), on_batch
        )

    def count(self, table: str, condition: str) -> int:
        query = f"SELECT count(*) FROM {self.backend.sql_name(table)} t WHERE {condition}"
        return int(self.backend.run(query).scalar_one())
