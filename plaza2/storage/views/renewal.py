"""Making the views fit the tables that the database has."""

import hashlib
import logging
import math
import re
import time
from collections.abc import Callable, Mapping

import sqlalchemy as sa

from plaza2.storage.backend import Backend
from plaza2.storage.columns import quote
from plaza2.storage.errors import SchemeConflict
from plaza2.storage.migrations.definitions import private_name
from plaza2.storage.views.clearing import money_query, positions_query, settlements_query
from plaza2.storage.views.columns import INSTRUMENTS, MONEY, POSITIONS, SETTLEMENTS, TRADES, VIEW_COLUMNS
from plaza2.storage.views.instruments import instruments_query
from plaza2.storage.views.sources import Sources
from plaza2.storage.views.trades import DEALS, trades_query

log = logging.getLogger("plaza2.storage")

QUERIES: Mapping[str, Callable[[Sources], str]] = {
    TRADES: trades_query,
    POSITIONS: positions_query,
    MONEY: money_query,
    SETTLEMENTS: settlements_query,
    INSTRUMENTS: instruments_query,
}
RETRY_SECONDS = 30.0
# An alias in the view's text, which a dump keeps. It says that the view is ours, and from what it was made.
_MARK = "plaza2_view_"


class ViewRenewal:
    """One writer's renewal of the views.

    It works between the writer's transactions, so that it holds none of their locks, and so that of several
    writers the last to commit sees every table.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._due = math.inf
        self._told: set[str] = set()

    def ask(self) -> None:
        """Tables may have changed."""
        self._due = -math.inf

    def ask_soon(self) -> None:
        """From any thread: a view is missing. A restore may be about to bring it back."""
        self._due = min(self._due, time.monotonic() + RETRY_SECONDS)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @property
    def is_owed(self) -> bool:
        return self._due < math.inf

    def run_if_due(self) -> None:
        if self.is_due:
            with self._backend.transaction():
                done = renew_views(self._backend, self._told)
            self._due = math.inf if done else time.monotonic() + RETRY_SECONDS


def renew_views(backend: Backend, told: set[str] | None = None) -> bool:
    """Inside a transaction: make the views that are missing or outdated. False if that must be tried again.

    Rows matter more than views, so a lock or a lack of rights is only logged, unless it was `told` already.
    """
    try:
        with backend.connection.begin_nested() as looking:
            # Even to read a view's definition waits for a lock on its tables.
            backend.impatient()
            statements, problems = _plan(backend)
            looking.rollback()
        with backend.connection.begin_nested():
            if statements:
                backend.lock_setup()
                statements, problems = _plan(backend)
            for statement in statements:
                statement()
        done = True
    except (sa.exc.DBAPIError, SchemeConflict) as error:
        if backend.connection.invalidated:
            raise
        cause = str(getattr(error, "orig", error)).partition("\n")[0]
        problems, done = [f"The back office's views are not up to date yet: {cause}"], False
    told = set() if told is None else told
    for problem in problems:
        if problem not in told:
            log.warning("%s", problem)
    told.update(problems)
    return done


def why_not_in_view(backend: Backend, stream: str) -> str | None:
    """None unless plaza2_trades was made before this stream's table of deals."""
    for table in backend.own_tables.load_tables(backend.connection, stream):
        is_read = table.columns.keys() >= {"id_deal", "sess_id", "isin_id", "code_buy"}
        if is_read and re.fullmatch(DEALS, table.name):
            present = backend.view_words(TRADES)
            if _MARK in present and table.name not in present:
                return (
                    f"{TRADES} lacks the trades of {stream}. A running `plaza2 sync` adds them by itself, "
                    "so see its log."
                )
    return None


def _plan(backend: Backend) -> tuple[list[Callable[[], None]], list[str]]:
    sources, statements, problems = Sources(backend), [], []
    for name, query_of in QUERIES.items():
        sources.used.clear()
        sources.lookups.clear()
        query = query_of(sources)
        mark = _MARK + _fingerprint(sources, query)
        present = backend.view_definition(name)
        if present is not None and _MARK not in present:
            problems.append(f"{name} exists, and plaza2 did not make it. Rename it to get plaza2's view.")
        elif present is None or mark not in present:
            statements.append(
                _remaking(backend, name, f"SELECT * FROM ({query}) {mark}", set(sources.lookups))
            )
    return statements, problems


def _fingerprint(sources: Sources, query: str) -> str:
    """A view follows a column that is renamed, so the tables' columns count as well as the text."""
    columns = [list(source.columns) for name in sorted(sources.used) for source in sources.find(name)]
    return hashlib.sha256(f"{query} {columns}".encode()).hexdigest()[:16]


def _remaking(backend: Backend, name: str, query: str, lookups: set[tuple[str, str]]) -> Callable[[], None]:
    def remake() -> None:
        for table, column in sorted(lookups):
            _index(backend, table, column)
        backend.redefine_view(name, list(VIEW_COLUMNS[name]), query, lambda: None)

    return remake


def _index(backend: Backend, table: str, column: str) -> None:
    """Let rows be found by `column`, and among those by session and instrument."""
    present = backend.column_names(table)
    if column in present and column not in backend.ask(backend.dialect.leading_columns, table):
        columns = ", ".join(
            quote(one) for one in dict.fromkeys([column, "sess_id", "isin_id"]) if one in present
        )
        index = quote(private_name("lookup", f"{table}.{column}"))
        backend.run(f"CREATE INDEX IF NOT EXISTS {index} ON {backend.sql_name(table)} ({columns})")
