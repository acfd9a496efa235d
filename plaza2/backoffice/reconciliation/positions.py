"""The clearing's positions as witnesses: quantities, fees, and yesterday's close.

The manuals leave open whether an expiry or an exercise shows as deals, as the clearing's count of executed
contracts, or as both, so it is counted once. A position that ends with neither is a difference, since every
lapse has a deal.
"""

from collections.abc import Iterable, Iterator
from decimal import Decimal

from plaza2.backoffice.reconciliation.result import Discrepancy
from plaza2.backoffice.session_books import TECHNICAL, Dealt, Key, Row, SessionBooks
from plaza2.storage.views.trades import EXERCISE, EXPIRY, PERPETUAL_EXIT

_NO_ROW = "the clearing has no row for these trades"
_Found = list[tuple[str, int | Decimal, int | Decimal | None, str]]


def against_positions(books: SessionBooks, keys: Iterable[Key]) -> Iterator[Discrepancy]:
    for key in keys:
        row, dealt = books.cleared.get(key), books.dealt.get(key, Dealt())
        for what, ours, theirs, detail in _compare(row, dealt) if row else _uncleared(dealt):
            yield Discrepancy(*key, row["symbol"] if row else dealt.symbol, what, ours, theirs, detail)


def against_yesterday(books: SessionBooks, yesterday: SessionBooks) -> Iterator[Discrepancy]:
    for key in sorted({*books.cleared, *yesterday.cleared}):
        old, new = yesterday.cleared.get(key), books.cleared.get(key)
        closed, opened = (old["qty"] or 0) if old else 0, (new["qty_beg"] or 0) if new else None
        # A deliverable future is executed the morning after its last clearing, and has no row after that.
        delivered = books.dealt[key].qty.get(EXPIRY) if key in books.dealt else None
        was_executed = delivered == -closed or (old is not None and _went_to_execution(old, yesterday, key))
        if closed != (opened or 0) and not (was_executed and not opened):
            today = "has no row" if opened is None else f"opens with {opened}"
            detail = f"session {yesterday.sess_id} closed with {closed}, and this one {today}"
            yield Discrepancy(*key, (new or old or {})["symbol"], "opening", closed, opened, detail)


def _went_to_execution(row: Row, books: SessionBooks, key: Key) -> bool:
    """Whether the closing position is the one that was executed, and not what an exercise left."""
    if abs(row["qty_executed"]) != abs(row["qty"] or 0) or not row["qty"]:
        return False
    traded = sum(
        qty for kind, qty in books.dealt.get(key, Dealt()).qty.items() if kind not in _closing_kinds(row)
    )
    return bool((row["qty_beg"] or 0) + traded == row["qty"])


def _closing_kinds(row: Row) -> tuple[str, ...]:
    """In a future, the exercise of an option opens a position like any trade."""
    return TECHNICAL if row["kind"] == "option" else (EXPIRY, PERPETUAL_EXIT)


def _uncleared(dealt: Dealt) -> _Found:
    """The deal that executes a deliverable future comes the morning after the contract's last clearing."""
    found: _Found = []
    if set(dealt.qty) != {EXPIRY} and (net := sum(dealt.qty.values())):
        found.append(("position", net, None, _NO_ROW))
    if dealt.trading_fees:
        found.append(("fee", dealt.trading_fees, None, _NO_ROW))
    return found


def _compare(row: Row, dealt: Dealt) -> _Found:
    found: _Found = []
    closing = _closing_kinds(row)
    opening = row["qty_beg"] or 0
    traded = sum(qty for kind, qty in dealt.qty.items() if kind not in closing)
    closed = sum(qty for kind, qty in dealt.qty.items() if kind in closing)
    executed = abs(row["qty_executed"])
    only_lapsed = row["kind"] == "option" and EXERCISE not in dealt.qty
    ends = _closing_positions(opening + traded, closed, executed, only_lapsed)
    ends += [opening + traded + closed] * bool(dealt.without_flags)
    if row["qty"] not in ends:
        detail = f"opened with {opening}, traded {traded:+}"
        detail += f", expiry or exercise deals {closed:+}" * bool(closed)
        detail += f", the clearing executed {executed}" * bool(executed)
        found.append(("position", ends[0] if ends else opening + traded + closed, row["qty"], detail))
    if not _fees_agree(row, dealt):
        detail = (
            f"{dealt.estimated} of our fees are still estimates" if dealt.estimated else "our fees are final"
        )
        found.append(("fee", dealt.trading_fees, row["fee"], detail if dealt.qty else "we have no trades"))
    return found


def _closing_positions(held: int, closed: int, executed: int, only_lapsed: bool) -> list[int]:
    """What the position `held` may end as, the likeliest first. None fits if more was executed than held.

    An expiry or an exercise may show as deals, which `closed` adds up, as the clearing's count `executed`,
    or as both. The manuals do not say which, nor which sign the count has.
    """
    direction = 1 if held > 0 else -1
    ends = [held + closed] if abs(closed) >= executed else []
    if 0 < executed <= abs(held):
        if abs(closed) <= executed:
            ends.append(held - direction * executed)
        if only_lapsed and closed and abs(closed) != executed:
            # Some options were exercised, and the others lapsed.
            ends.append(held - direction * executed + closed)
        if executed == abs(held) and not closed:
            # The closing position may be the one that went to execution.
            ends.append(held)
    return ends


def _fees_agree(row: Row, dealt: Dealt) -> bool:
    """The clearing's `fee` may or may not include negotiated deals, execution and penalties."""
    fee, negotiated, execution = (row[name] or 0 for name in ("fee", "negotiated_fee", "execution_fee"))
    trading = abs(dealt.trading_fees)
    if dealt.without_fee:
        return bool(trading <= fee + negotiated)
    ours = {trading, trading + execution, abs(dealt.trading_fees + dealt.technical_fees)}
    return not {fee, fee + negotiated}.isdisjoint(ours | {one + dealt.penalties for one in ours})
