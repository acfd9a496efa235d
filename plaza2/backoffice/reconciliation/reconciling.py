"""Choosing a session, and asking each of its witnesses."""

from collections.abc import Iterable
from datetime import date, datetime
from decimal import localcontext

from plaza2.backoffice.coverage import Coverage, Span
from plaza2.backoffice.reconciliation import accepted, deals, money, positions
from plaza2.backoffice.reconciliation.result import Discrepancy, Reconciliation
from plaza2.backoffice.session_books import SessionBooks
from plaza2.backoffice.session_calendar import SessionCalendar
from plaza2.backoffice.view_reader import EXACT, check_sess_id
from plaza2.backoffice.write_access import write_access
from plaza2.errors import InputError, Plaza2Error
from plaza2.storage.database import Database
from plaza2.storage.reader import reading
from plaza2.storage.views.sources import Sources

MAX_REASON = 1000


def reconcile(
    db: str, sess_id: int | None = None, *, day: date | None = None, db_schema: str | None = None
) -> Reconciliation:
    """Check a session's trades against its clearing, the fees' streams and the exchange's files.

    The session is `sess_id`, or the one that was cleared on `day`, or else the last one cleared. The result
    is true only if they agree, the clearing has arrived whole, and our trades are proven through the session.
    Raises InputError for a bad choice, Plaza2Error if there is no such session, and StorageError if the
    database cannot be read.

    `db` is the database's URL, and `db_schema` its PostgreSQL schema. Returns a `Reconciliation`.
    """
    if sess_id is not None:
        check_sess_id(sess_id)
    if day is not None and (sess_id is not None or not isinstance(day, date) or isinstance(day, datetime)):
        raise InputError("Choose the session either by its number, or by a date with no time")
    with reading(Database(db, db_schema)) as backend:
        backend.without_jit()
        coverage = Coverage(backend, Sources(backend))
        return reconcile_session(coverage, _choose(coverage.calendar, day) if sess_id is None else sess_id)


def accept_differences(
    db: str, sess_id: int, differences: Iterable[Discrepancy], reason: str, *, db_schema: str | None = None
) -> None:
    """Record that these `differences` of the session `sess_id` are known, for this `reason`.

    `reconcile` then lists them as accepted, for as long as their figures stay the same. `db` and `db_schema`
    are as there. Raises InputError without a reason, and StorageError if the database cannot be changed.
    """
    check_sess_id(sess_id)
    if not (
        isinstance(reason, str) and reason.strip() and reason.isprintable() and len(reason) <= MAX_REASON
    ):
        raise InputError(f"Give a reason, as one line of at most {MAX_REASON:,} characters")
    if listed := list(differences):
        with write_access(Database(db, db_schema)) as backend:
            accepted.record(backend, sess_id, listed, reason.strip())


def _choose(calendar: SessionCalendar, day: date | None) -> int:
    if day is None:
        if not calendar.filed:
            raise Plaza2Error("No clearing has arrived whole. Keep FORTS_CLR_REPL synced.")
        return max(calendar.filed)
    if len(same := [n for n, other in calendar.days.items() if other == day]) > 1:
        raise InputError(f"Sessions {same[0]} to {same[-1]} were all cleared on {day}. Give --sess-id.")
    if (sess_id := calendar.on_day(day)) is None:
        raise Plaza2Error(f"The database knows no session of {day}. `plaza2 sessions` lists those it has.")
    return sess_id


def reconcile_session(coverage: Coverage, sess_id: int) -> Reconciliation:
    with localcontext(EXACT):
        books, span, is_cleared = coverage.books(sess_id), Span(sess_id), sess_id in coverage.calendar.filed
        doubts = [*coverage.of_clearings(span, "positions"), *coverage.of_trades(span)]
        if coverage.is_trimmed(sess_id):
            return Reconciliation(sess_id, 0, (), tuple(dict.fromkeys(doubts)))
        # A row that a clearing lacks means nothing until the whole of it has come.
        keys = sorted({*books.cleared, *books.dealt} if is_cleared else books.cleared)
        found = list(positions.against_positions(books, keys))
        if lagging := coverage.lagging_fees(sess_id):
            estimated = {
                key for key, dealt in books.dealt.items() if dealt.estimated and key in books.cleared
            }
            if late := [
                one for one in found if one.what == "fee" and (one.client_code, one.isin_id) in estimated
            ]:
                found = [one for one in found if one not in late]
                doubts.append(
                    f"The fees of {len(late)} of the positions are estimates that differ from the "
                    f"clearing's, and {' and '.join(lagging)} is not proven up to it. Ask again once "
                    "`plaza2 sync` has caught up."
                )
        testimony = {"positions": found} if is_cleared or found else {}
        testimony |= _other_witnesses(coverage, books, is_cleared=is_cleared)
        judged = accepted.with_reasons(
            books.backend, sess_id, [one for some in testimony.values() for one in some]
        )
    return Reconciliation(
        sess_id,
        len(keys),
        differences=tuple(one for one in judged if one.reason is None),
        doubts=tuple(doubts),
        witnesses=tuple(testimony),
        accepted=tuple(one for one in judged if one.reason is not None),
    )


def _other_witnesses(
    coverage: Coverage, books: SessionBooks, *, is_cleared: bool
) -> dict[str, list[Discrepancy]]:
    found, before = {}, books.sess_id - 1
    if is_cleared:
        has_yesterday = not coverage.of_clearings(Span(before), "positions")
        yesterday = SessionBooks(books.backend, books.sources, before) if has_yesterday else None
        if yesterday is not None:
            found["opening"] = list(positions.against_yesterday(books, yesterday))
        if points := money.point_values(books):
            found["vm"] = list(money.against_margin(books, yesterday, points))
        if books.money:
            found["money"] = list(money.against_balances(books, yesterday))
        # Before the clearing, a fee may merely be ahead of its deal.
        if books.sources.find(deals.NAMING, "id_deal") and coverage.calendar.trading_end(books.sess_id):
            found["fees"] = list(deals.against_fees(books, coverage.calendar))
    if books.in_files:
        found["files"] = list(deals.against_files(books))
    return found
