"""Settling an unknown outcome from the snapshot and the log of own orders."""

import os
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from decimal import Decimal
from types import EllipsisType

from plaza2.cgate.session import Session
from plaza2.errors import InputError, WaitTimeout
from plaza2.market.engines import Engines
from plaza2.market.instruments import Instruments
from plaza2.market.orders import Order
from plaza2.replication.stream import Stream, partitioned
from plaza2.scheme.catalogue import engine_of
from plaza2.scheme.enums import Side
from plaza2.trading.journal import Journal, placed_orders, unsettled
from plaza2.trading.order_search import LOG, NEEDS as NEEDS, OrderSearch
from plaza2.trading.outcomes import OutcomeUnknown
from plaza2.trading.settling import ExpectedOrder
from plaza2.trading.verdict import judge, longest_way

# The default wait, beyond the moment at which the command can no longer be on its way.
PATIENCE_SECONDS = 60.0
# The reference data is large, so the first log gets this long to show the order without it.
_FIRST_LOOK_SECONDS = 1.0
# After this, an engine that the caller named is trusted although the reference data has not confirmed it.
_REFERENCE_SECONDS = 5.0


@dataclass(frozen=True, slots=True)
class OrderReport:
    """An order as the exchange last showed it.

    Attributes:
        order_id: Its present number, which a move changes.
        ext_id: The ext_id that was asked for.
        isin_id: The instrument.
        client_code: The client's code, with the broker's.
        side: Whether it buys or sells.
        price: Its present price.
        qty: The quantity with which it was placed.
        filled: How much of it has traded.
        state: `active`, `filled`, `cancelled`, `expired` or `unknown`, as in `OrderState`.
        moment: When it was placed, by the exchange's clock.
        is_cancelled_on_disconnect: Whether it was cancel-on-disconnect that ended it.
    """

    order_id: int
    ext_id: int
    isin_id: int
    client_code: str
    side: Side
    price: Decimal
    qty: int
    filled: int
    state: str
    moment: datetime | None
    is_cancelled_on_disconnect: bool = False


class Unproven(WaitTimeout):
    """The order with this `ext_id` was neither found nor proven absent, so do not send it again.

    `missing` has a sentence for each proof that is lacking.
    """

    def __init__(self, ext_id: int, missing: Sequence[str]) -> None:
        self.ext_id, self.missing = ext_id, list(missing)
        super().__init__(
            f"It is not known whether the order with ext_id {ext_id} was placed. {' '.join(missing)} "
            "Do not send it again. Repeat the check, or look for the order in the broker's records."
        )


def check_order(
    session: Session,
    ext_id: int | ExpectedOrder,
    *,
    stream: str | None = None,
    linger: float = 2.0,
    timeout: float | EllipsisType | None = ...,
    doubt: OutcomeUnknown | None = None,
    journal: str | os.PathLike[str] | None = None,
) -> list[OrderReport]:
    """Returns the orders with this `ext_id`, looked for over `session`.

    An empty list means that the exchange has shown that none was placed. That takes a log that is complete
    60 s past the post, or past the reply timeout if that is longer.

    The time of the post and the order's terms come from `doubt`, from an `ExpectedOrder` in place of the
    number, or from `journal`, whose entry is then settled. With none of them the post is taken to be now.
    Raises InputError if `doubt` is about another order.

    `stream` names one matching engine's log; by default the reference data says where to look. An empty list
    comes no sooner than after `linger` seconds. `timeout` is by default a minute past that moment, and
    None waits for ever. When it is over with nothing proven, Unproven is raised, which is a WaitTimeout.
    """
    asked = ext_id if isinstance(ext_id, ExpectedOrder) else ExpectedOrder(ext_id)
    if doubt is not None:
        known = ExpectedOrder.of(doubt.command, doubt.posted_at, doubt.reply_timeout)
        if not (mine := [one for one in known if one.ext_id == asked.ext_id]):
            raise InputError(f"{doubt.command.name} gave no order the ext_id {asked.ext_id}")
        asked = mine[0]
    entries: dict[str, ExpectedOrder] = {}
    placed: dict[int, set[int]] = {}
    if journal is not None and os.path.exists(journal) and (entries := _from_journal(journal, asked)):
        placed = placed_orders(journal)
    expected = list(entries.values()) or [asked]
    if timeout is ...:
        now = datetime.now(UTC)
        delay = session.gateway.longest_delay
        left = (
            longest_way(one, delay) - max(0, (now - (one.posted_at or now)).total_seconds())
            for one in expected
        )
        timeout = max(0, *left) + PATIENCE_SECONDS
    inquiry = _Inquiry(session, expected, stream and Stream.parse(stream).name, linger, placed)
    with closing(inquiry), suppress(WaitTimeout):
        session.wait(inquiry.advance, None if timeout is None else timeout + linger)
    answers = inquiry.answers
    found = [_report(order, asked.ext_id) for orders in answers for order in orders or ()]
    if not found and None in answers:
        raise Unproven(asked.ext_id, list(dict.fromkeys([*inquiry.missing, *session.problems])))
    if journal is not None and entries:
        with closing(Journal(journal)) as book:
            for entry, orders in zip(entries, answers, strict=True):
                if orders is not None:
                    numbers = [order.order_id for order in orders]
                    book.settle_order(entry, asked.ext_id, f"{len(orders)} in the order log", numbers)
    return found


def _from_journal(path: str | os.PathLike[str], asked: ExpectedOrder) -> dict[str, ExpectedOrder]:
    """By entry. A time of post picks its own entry, so that old advice cannot settle a later command."""
    return {
        entry.id: one
        for entry in unsettled(path)
        if asked.posted_at is None or abs((entry.time - asked.posted_at).total_seconds()) < 0.001
        for one in ExpectedOrder.of(entry.command, entry.time, entry.reply_timeout or asked.reply_timeout)
        if one.ext_id == asked.ext_id and one.ext_id not in entry.checked
    }


class _Inquiry:
    """One search for some expected orders.

    `answers` has, for each expected order, the orders that fit it, or None while that is not known.
    """

    def __init__(
        self,
        session: Session,
        expected: list[ExpectedOrder],
        stream: str | None,
        linger: float,
        placed: dict[int, set[int]],
    ) -> None:
        self._placed = placed
        self.answers: list[list[Order] | None] = [None] * len(expected)
        self.missing: list[str] = []
        self._session, self._expected, self._named, self._linger = session, expected, stream, linger
        self._started, self._made_at = time.monotonic(), datetime.now(UTC)
        self._instruments: Instruments | None = None
        self._engines: Engines | None = None
        self._searches: dict[str, OrderSearch] = {}
        self._first = self._search(stream or LOG)

    def close(self) -> None:
        for part in (*self._searches.values(), self._engines, self._instruments):
            if part is not None:
                part.close()

    def advance(self) -> bool:
        """Judge what has come so far. True when every answer is known."""
        self.missing = []
        seen = {
            order.order_id: (order, search) for search in self._searches.values() for order in search.orders()
        }
        age = time.monotonic() - self._started
        for place, expected in enumerate(self._expected):
            fits = {
                order: search.fits(self._apart_from_others(expected, order), order)
                for order, search in seen.values()
            }
            engines = None if any(fits.values()) else self._engines_of(expected, age)
            verdict = judge(
                expected,
                fits,
                {engine_of(name) or 1: search for name, search in self._searches.items()},
                engines=engines,
                since=self._made_at,
                longest_delay=self._session.gateway.longest_delay,
            )
            # One order cannot answer for two commands.
            found = verdict.found if place == len(self._expected) - 1 else verdict.found[:1]
            for order in found:
                del seen[order.order_id]
            self.answers[place] = found if found or (age >= self._linger and not verdict.missing) else None
            self.missing += verdict.missing
        return None not in self.answers

    def _apart_from_others(self, expected: ExpectedOrder, order: Order) -> ExpectedOrder:
        """A number alone does not show that another command placed `order`, so its ext_id must agree too.

        A test system that is reset, like a simulator that is started again, gives the same numbers anew.
        """
        taken = {n for n in order.order_ids if self._placed.get(n, set()) & {0, *order.ext_ids}}
        return replace(expected, other_orders=expected.other_orders | taken)

    def _engines_of(self, expected: ExpectedOrder, age: float) -> set[int] | None:
        """The engines on which the order may be, whose logs are opened. None while that is not known."""
        if self._named and expected.isin_id is None:
            return {engine_of(self._named) or 1}
        if self._instruments is None and (self._first.is_loaded or age > _FIRST_LOOK_SECONDS):
            self._instruments = Instruments(self._session)
            self._engines = Engines(self._session, self._instruments)
        self._first.is_trusted = self._named is not None and age > _REFERENCE_SECONDS
        if self._engines is None or (own := self._engines.of(expected.isin_id or 0)) is None:
            return None
        if self._named and not (own and self._engines.is_listed):
            return {engine_of(self._named) or 1}
        # Where there is no engine but the first, the plain name means it.
        is_split = max(self._engines.of(0) or (), default=1) > 1
        for engine in own if is_split else ():
            self._search(partitioned(LOG, engine))
        if not is_split and (engine_of(self._first.name) or 1) != 1:
            self._search(LOG)
        return own if is_split else {1}

    def _search(self, name: str) -> OrderSearch:
        if name not in self._searches:
            self._searches[name] = OrderSearch(self._session, name, self._expected[0].ext_id)
        return self._searches[name]


def _report(order: Order, ext_id: int) -> OrderReport:
    return OrderReport(
        order_id=order.order_id,
        ext_id=ext_id,
        isin_id=order.isin_id,
        client_code=order.client_code,
        side=order.side,
        price=order.price,
        qty=order.qty,
        filled=order.filled,
        state=order.state.value,
        moment=order.moment,
        is_cancelled_on_disconnect=order._entries[order.order_id].is_cancelled_on_disconnect,
    )
