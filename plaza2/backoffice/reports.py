"""Reports of trades, positions and money."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, TextIO

import sqlalchemy as sa

from plaza2.backoffice import report_files
from plaza2.backoffice.coverage import LONGEST_SESSION, Coverage, Span
from plaza2.backoffice.view_reader import EXACT, check_sess_id, view_rows, view_table
from plaza2.errors import InputError
from plaza2.scheme.enums import Status
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.reader import reading
from plaza2.storage.views.clearing import MONEY_TABLE
from plaza2.storage.views.columns import MONEY, POSITIONS, TRADES, VIEW_COLUMNS
from plaza2.storage.views.sources import TEXT, Sources


@dataclass(frozen=True)
class _Subject:
    view: str
    dated_by: str
    order: tuple[str, ...]
    summed: tuple[str, ...]
    # These add up over accounts, but not over sessions.
    balances: tuple[str, ...] = ()


_FEES = ("fee", "exchange_fee", "clearing_fee")
_PLANNED = ("vm_mtm", "premium_mtm", "fee_mtm", "fee_fut_mtm", "fee_opt_mtm", "charges_mtm")
_SUBJECTS = {
    "trades": _Subject(
        TRADES,
        "moment",
        ("sess_id", "moment", "id_deal", "side"),
        ("qty", "initial_fee", *_FEES, "value_rub", "penalty", "broker_fee"),
    ),
    "positions": _Subject(
        POSITIONS,
        "date_clr",
        ("sess_id", "client_code", "isin_id"),
        ("vm", "premium", *_FEES, "negotiated_fee", "execution_fee", "pay_enforcement_exec"),
    ),
    "money": _Subject(
        MONEY,
        "date_clr",
        ("sess_id", "client_code"),
        ("pay", "vm", "premium", "fee", "other", "fee_fut", "fee_opt", "charges", *_PLANNED),
        ("amount_beg", "amount_end", "go", "free", "collateral_beg", "collateral_end", "amount_end_mtm"),
    ),
}
# A firm's money includes its clients', so each level has a total of its own.
_TOTALS = {"client": "Total", "firm": "Total of firms", "member": "Total of members"}


class Report:
    """What `report` gives. Iterating over it reads the rows, each a dictionary of the view's `columns`.

    `count` is the number of rows. `doubts` has a sentence for each reason why they may be incomplete or may
    still change, and is empty only if the span is proven.

    `report` makes it from the database's `backend`, and the `subject`, `span`, `client` and `symbol` chosen.
    `by` is as there.
    """

    def __init__(
        self,
        backend: Backend,
        subject: str,
        span: Span,
        client: str | None,
        symbol: str | None,
        by: str = "clearing",
    ) -> None:
        self.subject = subject
        self._backend, self._kind = backend, _SUBJECTS[subject]
        self.columns: tuple[str, ...] = tuple(VIEW_COLUMNS[self._kind.view])
        self._totals: dict[str, dict[str, int | Decimal]] | None = None
        sources = Sources(backend)
        self._view = view = view_table(sources, self._kind.view)
        chosen = [] if span.sess_id is None else [view.c.sess_id == span.sess_id]
        if client is not None:
            code = view.c.client_code
            chosen.append(
                (code == client) | (sa.func.substr(code, 5) == client) if len(client) == 3 else code == client
            )
        coverage, by_session = Coverage(backend, sources), subject == "trades" and by == "clearing"
        dated = (
            self._cleared_in(span, coverage) if by_session else self._dated(view.c[self._kind.dated_by], span)
        )
        if client is not None and len(client) == 3:
            self._require_one_account(sources, client, *chosen, *dated)
        named = [] if symbol is None else [view.c.symbol == symbol]
        self._chosen = [*chosen, *dated, *named]
        self.count = self._count(*self._chosen)
        if subject != "trades":
            self.doubts = coverage.of_clearings(span, subject)
        else:
            self.doubts = coverage.of_cleared_days(span) if by_session and dated else coverage.of_trades(span)
            is_estimated = _has_estimated_fee(view, has_fees=coverage.has_fees(span))
            if estimated := self._count(*self._chosen, is_estimated):
                self.doubts.append(coverage.about_estimated_fees(estimated))
        if named and (unnamed := self._count(*chosen, *dated, view.c.symbol.is_(None))):
            self.doubts.append(
                f"The symbol of {unnamed} of the rows is not known, so --symbol leaves them out. "
                "Sync FORTS_REFDATA_REPL."
            )
        if dated and (undated := self._count(*chosen, *named, view.c[self._kind.dated_by].is_(None))):
            self.doubts.append(f"The date of {undated} of the rows is not known. Choose them with --sess-id.")

    def _cleared_in(self, span: Span, coverage: Coverage) -> list[sa.ColumnElement[bool]]:
        """A trade whose session has no known date goes by its own. The wide span lets the index be used."""
        if span.since is None and span.until is None:
            return []
        trade, days = self._view.c, coverage.calendar.days
        wide = Span(
            None, span.since and span.since - LONGEST_SESSION, span.until and span.until + timedelta(1)
        )
        by_itself = self._dated(sa.func.coalesce(trade.date_clr, trade.moment), span)
        inside = trade.sess_id.in_(coverage.cleared_in(span)) | sa.and_(
            trade.sess_id.not_in(days), *by_itself
        )
        return [*self._dated(trade.moment, wide), inside]

    def _dated(self, column: sa.ColumnElement[Any], span: Span) -> list[sa.ColumnElement[bool]]:
        stored = self._backend.parameter
        found = [] if span.since is None else [column >= stored(span.since.replace(tzinfo=None))]
        return found + ([] if span.until is None else [column < stored(span.until.replace(tzinfo=None))])

    def _require_one_account(self, sources: Sources, client: str, *chosen: sa.ColumnElement[bool]) -> None:
        """Each firm numbers its own clients. The clearings name even an account that has no row here."""
        queries = [sa.select(self._view.c.client_code).where(*chosen)]
        for money in sources.find(MONEY_TABLE):
            if money.has("client_code", TEXT):
                code = sa.table(money.relation, sa.column("client_code"), schema=self._backend.schema).c[0]
                queries.append(sa.select(code).where(sa.func.substr(code, 5) == client))
        found = {code for query in queries for code in self._backend.connection.scalars(query.distinct())}
        if len(codes := sorted(found - {client})) > 1:
            raise InputError(
                f"More than one client's code ends in {client}: {', '.join(codes)}. Give all 7 characters."
            )

    def _count(self, *conditions: sa.ColumnElement[bool]) -> int:
        query = sa.select(sa.func.count()).select_from(self._view).where(*conditions)
        return self._backend.connection.execute(query).scalar_one()

    def __iter__(self) -> Iterator[dict[str, Any]]:
        kind, view = self._kind, self._view
        query = sa.select(view).where(*self._chosen).order_by(*(view.c[name] for name in kind.order))
        totals: dict[str, dict[str, Any]] = {}
        sessions = set()
        for row in view_rows(self._backend, kind.view, query):
            sessions.add(row["sess_id"])
            total = totals.setdefault(_TOTALS[row.get("level", "client")], {})
            for name in kind.summed + kind.balances:
                if (value := row[name]) is not None:
                    before = total.get(name, 0)
                    total[name] = EXACT.add(before, value) if isinstance(value, Decimal) else before + value
            yield row
        left_out = kind.balances if len(sessions) > 1 else ()
        self._totals = {
            label: {name: value for name, value in totals[label].items() if name not in left_out}
            for label in _TOTALS.values()
            if label in totals
        }

    @property
    def totals(self) -> dict[str, dict[str, int | Decimal]]:
        """Exact sums by column, under the label `Total`. The money of firms has labels of its own."""
        if self._totals is None:
            for _ in self:
                pass
        return self._totals or {}

    def write_csv(self, file: TextIO, *, plain: bool = False, language: str = "en") -> None:
        """Write the rows to a `file` opened with `encoding="utf-8", newline=""`.

        They are for Russian Excel, or if `plain` for a program. The headings' `language` is en or ru.
        """
        report_files.write_csv(self, file, language, plain=plain)

    def write_xlsx(self, path: str | os.PathLike[str], *, language: str = "en") -> None:
        """Write a workbook at `path` with the rows, totals and doubts. The headings' `language` is en or ru.

        Raises InputError if there are more than 1,048,575 rows.
        """
        report_files.write_xlsx(self, path, language)


def _has_estimated_fee(view: sa.Subquery, *, has_fees: bool) -> sa.ColumnElement[bool]:
    """The clearing's own deals may never be adjusted, nor a transfer or a forced deal that bears no fee."""
    traded = view.c.kind.in_(["regular", "negotiated", "spread_leg", *["forced"] * (not has_fees)])
    is_fined = sa.func.coalesce(view.c.xstatus, 0).op("&")(sa.literal_column(f"{Status.DONT_FINE_RF:d}")) == 0
    charged = (
        view.c.kind.in_(("transfer", "forced")) & (sa.cast(view.c.initial_fee, sa.Numeric) != 0) & is_fined
    )
    return (view.c.fee_is_final == 0) & (traded | charged)


@contextmanager
def report(
    db: str,
    subject: str,
    *,
    sess_id: int | None = None,
    since: date | None = None,
    until: date | None = None,
    client: str | None = None,
    symbol: str | None = None,
    db_schema: str | None = None,
    by: str = "clearing",
) -> Iterator[Report]:
    """Open a `Report` on the database `db`, for a `with` block. `subject` is trades, positions or money.

    `sess_id` chooses one trading session. `since` and `until` are the first and the last day, in Moscow time.
    Trades go `by` the day of their `clearing`, as positions and money do, or by their own `moment`.
    `client` is a code of 3 or 7 characters, `symbol` is an instrument's long code, and `db_schema` is the
    PostgreSQL schema. Raises InputError for a bad choice, such as 3 characters that end several clients'
    codes, and StorageError if the database cannot be read.
    """
    if subject not in _SUBJECTS:
        raise InputError(f"A report is of trades, positions or money, not of {subject!r}")
    if by not in ("clearing", "moment"):
        raise InputError(f"Trades are dated by clearing or by moment, not by {by!r}")
    if sess_id is not None:
        check_sess_id(sess_id)
    if client is not None and not (
        isinstance(client, str) and len(client) in (3, 7) and client.isprintable()
    ):
        raise InputError(f"A client's code has 3 or 7 characters, such as 007 or A001007, not {client!r}")
    if symbol is not None and subject == "money":
        raise InputError("Money belongs to accounts, not to instruments. Leave out --symbol.")
    if symbol is not None and not (symbol and symbol.isprintable()):
        raise InputError(f"A symbol is an instrument's long code, such as Si-12.26, not {symbol!r}")
    span = Span(sess_id, _midnight(since, 0), _midnight(until, 1))
    if span.since and span.until and span.since >= span.until:
        raise InputError(f"The first day, {since}, is after the last, {until}")
    with reading(Database(db, db_schema)) as backend:
        backend.without_jit()
        yield Report(backend, subject, span, client, symbol, by)


def _midnight(day: date | None, days_later: int) -> datetime | None:
    if day is None:
        return None
    if not isinstance(day, date) or isinstance(day, datetime) or not 1900 <= day.year < 9999:
        raise InputError(f"A day must be a date of the years 1900 to 9998, with no time, not {day}")
    return datetime.combine(day + timedelta(days_later), time(), EXCHANGE_ZONE)
