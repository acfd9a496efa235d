"""Comparing a session's own trades with its clearing."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal, localcontext
from typing import Any

import sqlalchemy as sa

from plaza2.backoffice.coverage import Coverage, Span
from plaza2.backoffice.view_reader import EXACT, check_sess_id, view_rows, view_table
from plaza2.storage.backend import Backend
from plaza2.storage.database import Database
from plaza2.storage.reader import reading
from plaza2.storage.views.columns import INSTRUMENTS, POSITIONS, TRADES
from plaza2.storage.views.sources import Sources
from plaza2.storage.views.trades import EXERCISE, EXPIRY, PERPETUAL_EXIT

_ZERO = Decimal("0.00")
_TECHNICAL = (EXERCISE, EXPIRY, PERPETUAL_EXIT)
_NO_ROW = "the clearing has no row for these trades"


@dataclass(frozen=True, slots=True)
class Discrepancy:
    """One difference for `client_code` in the instrument `isin_id`, whose long code is `symbol`.

    `what` is `position` or `fee`. `ours` is the figure that our trades make, and `clearing` is the
    clearing's, or None if it has no such row. `detail` explains the figures.
    """

    client_code: str
    isin_id: int
    symbol: str | None
    what: str
    ours: int | Decimal
    clearing: int | Decimal | None
    detail: str


@dataclass(frozen=True, slots=True)
class Reconciliation:
    """What `reconcile` found in the session `sess_id`. It is true only if its verdict is `agrees`.

    `checked` counts the pairs of client and instrument, and `differences` lists where they disagree. `doubts`
    has a sentence for each proof that is missing.
    """

    sess_id: int
    checked: int
    differences: tuple[Discrepancy, ...]
    doubts: tuple[str, ...]

    @property
    def verdict(self) -> str:
        """`agrees`, `differs`, or `unknown` if nothing differs but a proof is missing."""
        return "differs" if self.differences else "unknown" if self.doubts else "agrees"

    def __bool__(self) -> bool:
        return self.verdict == "agrees"


@dataclass
class _Dealt:
    """One client's deals in one instrument. `qty` is the change of position by each kind of deal."""

    symbol: str | None = None
    qty: defaultdict[str, int] = field(default_factory=lambda: defaultdict(int))
    trading_fees: Decimal = _ZERO
    technical_fees: Decimal = _ZERO
    estimated: int = 0

    def add(self, trade: dict[str, Any]) -> None:
        self.symbol = self.symbol or trade["symbol"]
        self.qty[trade["kind"]] += (trade["qty"] or 0) * (1 if trade["side"] == "buy" else -1)
        if trade["kind"] in _TECHNICAL:
            self.technical_fees += trade["fee"] or 0
        else:
            self.trading_fees += trade["fee"] or 0
            self.estimated += not trade["fee_is_final"]


def reconcile(db: str, sess_id: int, *, db_schema: str | None = None) -> Reconciliation:
    """Check each client's position and fees in each instrument against the clearing of session `sess_id`.

    The result is true only if they agree, the clearing has arrived whole, and our trades are proven through
    the session. Raises InputError for a bad `sess_id`, and StorageError if the database cannot be read.

    `db` is the database's URL, and `db_schema` its PostgreSQL schema. Returns a `Reconciliation`.
    """
    check_sess_id(sess_id)
    with reading(Database(db, db_schema)) as backend, localcontext(EXACT):
        backend.without_jit()
        sources, span = Sources(backend), Span(sess_id)
        coverage = Coverage(backend, sources)
        doubts = [*coverage.of_clearings(span, "positions"), *coverage.of_trades(span)]
        cleared = {
            (row["client_code"], row["isin_id"]): row
            for row in _session(backend, sources, POSITIONS, sess_id)
        }
        dealt: defaultdict[tuple[str, int], _Dealt] = defaultdict(_Dealt)
        for trade in _session(backend, sources, TRADES, sess_id):
            dealt[trade["client_code"], trade["isin_id"]].add(trade)
        # A row that a clearing lacks means nothing until the whole of it has come.
        keys = sorted({*cleared, *dealt} if coverage.has_clearing(sess_id) else cleared)
        differences, undecided, lagging = [], 0, coverage.lagging_fees(sess_id)
        for client, isin_id in keys:
            row, ours = cleared.get((client, isin_id)), dealt[client, isin_id]
            symbol = row["symbol"] if row else ours.symbol
            for found in _compare(row, ours) if row else _uncleared(ours):
                if found[0] == "fee" and row and ours.estimated and lagging:
                    undecided += 1
                else:
                    differences.append(Discrepancy(client, isin_id, symbol, *found))
        differences = _without_lapses(backend, sources, differences, cleared, dealt)
    if undecided:
        doubts.append(
            f"The fees of {undecided} of the positions are estimates that differ from the clearing's, and "
            f"{' and '.join(lagging)} is not proven up to it. Ask again once `plaza2 sync` has caught up."
        )
    return Reconciliation(sess_id, len(keys), tuple(differences), tuple(doubts))


def _without_lapses(
    backend: Backend,
    sources: Sources,
    differences: list[Discrepancy],
    cleared: dict[tuple[str, int], dict[str, Any]],
    dealt: dict[tuple[str, int], _Dealt],
) -> list[Discrepancy]:
    """A position may end at its expiry with no deal and no count. Its terms tell that from a lost sale."""
    vanished = [
        (one, cleared[key]["date_clr"])
        for one in differences
        if one.what == "position"
        and one.clearing == 0
        and _may_have_lapsed(cleared[key := (one.client_code, one.isin_id)], dealt[key])
    ]
    if not vanished:
        return differences
    terms = view_table(sources, INSTRUMENTS).c
    query = sa.select(terms.isin_id, terms.expiry).where(
        terms.isin_id.in_({one.isin_id for one, _ in vanished}), terms.expiry.is_not(None)
    )
    expiries = {row["isin_id"]: row["expiry"].date() for row in view_rows(backend, INSTRUMENTS, query)}
    lapsed = {one for one, day in vanished if day and expiries.get(one.isin_id, date.max) <= day.date()}
    return [one for one in differences if one not in lapsed]


def _may_have_lapsed(row: dict[str, Any], dealt: _Dealt) -> bool:
    """Where a deal or a count shows the expiry, it must fit. Of options, some may have been exercised."""
    if EXPIRY in dealt.qty or row["kind"] != "option":
        return EXPIRY not in dealt.qty and not row["qty_executed"]
    held = (row["qty_beg"] or 0) + sum(qty for kind, qty in dealt.qty.items() if kind not in _TECHNICAL)
    return bool(max(abs(row["qty_executed"]), abs(dealt.qty.get(EXERCISE, 0))) < abs(held))


def _session(backend: Backend, sources: Sources, name: str, sess_id: int) -> Iterator[dict[str, Any]]:
    view = view_table(sources, name)
    return view_rows(backend, name, sa.select(view).where(view.c.sess_id == sess_id))


_Found = list[tuple[str, int | Decimal, int | Decimal | None, str]]


def _uncleared(dealt: _Dealt) -> _Found:
    """The deal that executes a deliverable future comes the morning after the contract's last clearing."""
    found: _Found = []
    if set(dealt.qty) != {EXPIRY} and (net := sum(dealt.qty.values())):
        found.append(("position", net, None, _NO_ROW))
    if dealt.trading_fees:
        found.append(("fee", dealt.trading_fees, None, _NO_ROW))
    return found


def _compare(row: dict[str, Any], dealt: _Dealt) -> _Found:
    found: _Found = []
    # In a future, the exercise of an option opens a position like any trade.
    closing = _TECHNICAL if row["kind"] == "option" else (EXPIRY, PERPETUAL_EXIT)
    opening = row["qty_beg"] or 0
    traded = sum(qty for kind, qty in dealt.qty.items() if kind not in closing)
    closed = sum(qty for kind, qty in dealt.qty.items() if kind in closing)
    executed = abs(row["qty_executed"])
    only_lapsed = row["kind"] == "option" and EXERCISE not in dealt.qty
    ends = _closing_positions(opening + traded, closed, executed, only_lapsed)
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


def _fees_agree(row: dict[str, Any], dealt: _Dealt) -> bool:
    """The clearing's `fee` may or may not include its fees for negotiated deals and for execution."""
    fee, negotiated, execution = (row[name] or 0 for name in ("fee", "negotiated_fee", "execution_fee"))
    trading = abs(dealt.trading_fees)
    ours = {trading, trading + execution, abs(dealt.trading_fees + dealt.technical_fees)}
    return fee in ours or fee + negotiated in ours
