"""The witnesses that name each deal: FORTS_FEE_REPL, and the exchange's files."""

from collections.abc import Iterator
from datetime import timedelta
from decimal import Decimal
from typing import Any

import sqlalchemy as sa

from plaza2.backoffice.reconciliation.result import Discrepancy
from plaza2.backoffice.session_books import Row, SessionBooks
from plaza2.backoffice.session_calendar import SessionCalendar
from plaza2.backoffice.view_reader import exchange_time, view_table
from plaza2.storage.views.columns import TRADES
from plaza2.storage.views.sources import TEXT, TIME, Source
from plaza2.storage.views.trades import BROKER_FEES, FEES, PENALTIES, STREAM

# The tables of fees that have the deal's own time and codes.
NAMING = f"{FEES}|{PENALTIES}|{BROKER_FEES}"
_AT_ONCE = 1000


def against_fees(books: SessionBooks, calendar: SessionCalendar) -> Iterator[Discrepancy]:
    named: dict[int, tuple[Source, Any]] = {}
    for fees in books.sources.find(NAMING, "id_deal"):
        named |= {row[0]: (fees, row) for row in _named_by(fees, books, calendar) if row[0] not in named}
    view = view_table(books.sources, TRADES).c
    missing = set(named) - set(
        books.backend.connection.scalars(sa.select(view.id_deal).where(view.sess_id == books.sess_id))
    )
    # The clearing's own deals may be timed after the next session's border.
    for start in range(0, len(doubtful := sorted(missing)), _AT_ONCE):
        query = sa.select(view.id_deal).where(view.id_deal.in_(doubtful[start : start + _AT_ONCE]))
        missing -= set(books.backend.connection.scalars(query))
    for id_deal in sorted(missing):
        fees, (_, moment, buyer, seller) = named[id_deal]
        when = f" of {exchange_time(moment):%Y-%m-%d %H:%M:%S}" if moment else ""
        detail = f"{fees.stream} names deal {id_deal}{when}, which our trades lack"
        yield Discrepancy(buyer or seller or "", 0, None, "deal", 0, 1, detail, id_deal)


def _named_by(fees: Source, books: SessionBooks, calendar: SessionCalendar) -> list[Any]:
    """An adjusted fee has no sess_id, so its time places it."""
    moment, sess_id = fees.get("t", "moment", TIME), books.sess_id
    if "_adjusted_fee" not in fees.name:
        condition = f"t.sess_id = {sess_id:d}"
    elif (end := calendar.trading_end(sess_id)) is None:
        return []
    else:
        schedule = calendar.schedules.get(sess_id)
        start = calendar.trading_end(sess_id - 1) or (schedule.start if schedule else end - timedelta(days=1))
        first, last = (f"'{one.replace(tzinfo=None).isoformat(' ', 'milliseconds')}'" for one in (start, end))
        condition = f"{moment} > {first} AND {moment} <= {last}"
    codes = ", ".join(fees.get("t", f"code_{side}", TEXT) for side in ("buy", "sell"))
    return list(
        books.backend.run(
            f"SELECT t.id_deal, {moment}, {codes} FROM {fees.sql} t WHERE t.id_deal <> 0 AND {condition}"
        )
    )


def against_files(books: SessionBooks) -> Iterator[Discrepancy]:
    """What only a file has is among our trades by now, and so is no difference."""
    theirs = {(row["id_deal"], row["side"]): row for row in books.in_files}
    for trade in books.trades():
        if trade["source"] == STREAM:
            key, filed = books.key_of(trade), theirs.get((trade["id_deal"], trade["side"]))
            found = _compare(trade, filed) if filed else []
            if filed is None and books.files_cover(key):
                found = [(trade["qty"], None, "is not in the exchange's file")]
            for ours, other, words in found:
                detail = f"deal {trade['id_deal']} ({trade['side']}) {words}"
                yield Discrepancy(*key, trade["symbol"], "deal", ours, other, detail, trade["id_deal"])


def _compare(trade: Row, filed: Row) -> list[tuple[int | Decimal, int | Decimal | None, str]]:
    found: list[tuple[int | Decimal, int | Decimal | None, str]] = []
    for name, word in (("client_code", "client"), ("symbol", "instrument")):
        if trade[name] and trade[name].lower() != filed[name].lower():
            found.append((trade["qty"], filed["qty"], f"has the {word} {filed[name]} in the exchange's file"))
    figures = [("quantity", trade["qty"], filed["qty"]), ("price", trade["price"], Decimal(filed["price"]))]
    has_fees = trade["fee_is_final"] and None not in (trade["fee"], filed["fee"])
    if has_fees and Decimal(filed["fee"]) != abs(trade["fee"]) + abs(trade["penalty"] or 0):
        figures.append(("fee", abs(trade["fee"]), Decimal(filed["fee"])))
    return found + [(a, b, f"has another {word} in the exchange's file") for word, a, b in figures if a != b]
