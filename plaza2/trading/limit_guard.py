"""Judging each order against a desk's limits."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from plaza2.cgate.session import Session
from plaza2.market.account import Account
from plaza2.market.instruments import Instruments, Listing
from plaza2.market.orders import Order, OrderState
from plaza2.market.positions import Position
from plaza2.scheme.enums import Side
from plaza2.trading.command import Command
from plaza2.trading.exposure import Exposure, Key
from plaza2.trading.limits import LimitBreached, Limits
from plaza2.trading.orders import MoveRegime
from plaza2.trading.outcomes import NotSent, Pending, Rejected
from plaza2.trading.price_rules import PriceRules
from plaza2.trading.sent import Sent

_BUY = int(Side.BUY)


class Growth(NamedTuple):
    """By how much a move may make the order with this `number` larger."""

    number: int
    key: Key
    side: int
    qty: int


class LimitGuard:
    """The judge of each order against a desk's limits.

    It runs under the placer's lock. Judging reads only what `refresh` and `hear` have left, which run under
    the session's lock too, so that an order never waits for a poll to end.

    `entry_of` gives the command that placed an order which the log has not shown yet.
    """

    def __init__(
        self,
        limits: Limits,
        session: Session,
        account: Account,
        instruments: Instruments,
        entry_of: Callable[[int], Command | None],
    ) -> None:
        self.exposure = Exposure()
        self._prices = PriceRules(limits, session, account.partition)
        self.quotes = self._prices.quotes
        self._limits, self._account, self._instruments = limits, account, instruments
        self._entry_of = entry_of
        self._checks_prices = self.quotes is not None or limits.max_order_value is not None
        self._checks_prices |= limits.check_price_step
        self._knows_account = False
        self._read_listing(Listing(-1, [], set()))
        self._moved: list[Position] = []
        # A move's reply may give its number ahead of the log.
        self._last_moves: deque[tuple[Sent, Growth]] = deque(maxlen=1000)
        account.positions.observers.append(self._note_position)

    def close(self) -> None:
        if self._note_position in self._account.positions.observers:
            self._account.positions.observers.remove(self._note_position)
        if self.quotes is not None:
            self.quotes.close()

    def lose_sight(self) -> None:
        self._knows_account = False
        self._prices.lose_sight()

    def refresh(self, has_passed: Callable[[Sent], bool], *, thoroughly: bool) -> None:
        exposure, account, was_known = self.exposure, self._account, self._knows_account
        self._knows_account = account.valid
        if self._instruments.valid and (listing := self._instruments.listing()) is not self._listing:
            self._read_listing(listing)
        self._prices.refresh(self._listing)
        moved, self._moved = self._moved, []
        if self._knows_account and not was_known:
            exposure.positions.clear()
            exposure.forget_all_but(orders := account.open_orders())
            self.hear(orders)
            moved = list(account.positions)
        elif thoroughly:
            self.hear([order for order in exposure.standing.values() if order.state is OrderState.EXPIRED])
        for position in moved:
            exposure.hear_position(account.positions.position_of((position.client_code, position.isin_id)))
        for number, moves in list(exposure.moves.items()):
            if all(isinstance(move.look(), Rejected | NotSent) or has_passed(move) for move in moves):
                exposure.release_moves(number)

    def hear(self, orders: Iterable[Order]) -> None:
        """What an order has traded leaves it and enters the position in one step."""
        for order in orders:
            self.exposure.hear_order(order, has_ended=self._account.has_ended(order))
            self.exposure.hear_position(
                self._account.positions.position_of((order.client_code, order.isin_id))
            )

    def check_order(self, command: Command) -> None:
        """Raises LimitBreached."""
        fields, limits = command.fields, self._limits
        isin_id, qty = fields["isin_id"], fields.get("amount") or fields["iceberg_amount"]
        if limits.max_open_orders is not None:
            if not self._knows_account or isin_id in self._foreign:
                raise self._why_unjudged("max_open_orders", isin_id)
            if (count := self.exposure.open_orders) >= limits.max_open_orders:
                raise LimitBreached("max_open_orders", f"{count} orders stand, wait or are unknown already")
        if limits.max_position is not None:
            key = fields["client_code"], isin_id
            self._check_position(key, fields.get("broker_code"), fields["dir"], qty, limits.max_position)
        if self._checks_prices:
            self._prices.check(isin_id, fields["price"], qty)

    def check_move(self, command: Command) -> list[Growth]:
        """Raises LimitBreached."""
        fields, growths, most = command.fields, list[Growth](), self._limits.max_position
        regime = fields.get("regime", MoveRegime.KEEP_QTY)
        for n in ("1", "2") if command.name == "MoveOrder" else ("",):
            if number := fields.get(f"order_id{n}"):
                terms, qty = self._terms_of(number), fields.get(f"amount{n}") or None
                sets_qty = regime in (MoveRegime.SET_QTY, MoveRegime.SET_QTY_LESS_FILLED)
                if most is not None and qty is not None and sets_qty:
                    if terms is None:
                        raise LimitBreached("max_position", f"the account does not show order {number}")
                    # SET_QTY puts back what has traded, which may be all but one contract.
                    more = qty - (1 if regime == MoveRegime.SET_QTY else terms.qty)
                    growths += [terms._replace(qty=more)] if more > 0 else []
                if self._checks_prices:
                    size = qty if sets_qty else terms and terms.qty
                    self._prices.check(fields["isin_id"], fields[f"price{n}"], size)
        for growth in growths if most is not None else ():
            total = sum(other.qty for other in growths if other.side == growth.side)
            self._check_position(growth.key, fields.get("broker_code"), growth.side, total, most or 0)
        return growths

    def note_move(self, pending: Pending, growths: list[Growth]) -> None:
        for number, key, side, qty in growths:
            self.exposure.count_move(Sent(pending, number), key, side, qty)
        fields = pending.command.fields
        if (terms := self._terms_of(fields.get("order_id1") or fields["order_id"])) is not None:
            self._last_moves.append((Sent(pending), terms._replace(qty=fields.get("amount1") or terms.qty)))

    def _note_position(self, position: Position) -> None:
        self._moved.append(position)

    def _terms_of(self, number: int) -> Growth | None:
        """With the quantity that the order was given under this number."""
        if (order := self.exposure.standing.get(number)) is not None:
            key = order.client_code[-3:], order.isin_id
            return Growth(number, key, order.side, order._entries[number].placed)
        if (entry := self._entry_of(number)) is None:
            made = (terms for move, terms in reversed(self._last_moves) if move.order_number == number)
            return next((terms._replace(number=number) for terms in made), None)
        fields = entry.fields
        qty = fields.get("amount") or fields["iceberg_amount"]
        return Growth(number, (fields["client_code"], fields["isin_id"]), fields["dir"], qty)

    def _why_unjudged(self, limit: str, isin_id: int) -> LimitBreached:
        if not self._knows_account:
            return LimitBreached(limit, "it cannot be judged while the account is not valid")
        if isin_id in self._foreign:
            code = self._listing.by_id[isin_id].code
            return LimitBreached(limit, f"the account does not follow the matching engine of {code}")
        return LimitBreached(limit, "it cannot be judged for a spread, which trades in its legs")

    def _check_position(self, key: Key, broker: str | None, side: int, qty: int, most: int) -> None:
        if not self._knows_account or key[1] in self._foreign_or_spreads:
            raise self._why_unjudged("max_position", key[1])
        exposure, held = self.exposure, 0
        if found := exposure.positions.get(key):
            if broker:
                held = found.get(broker + key[0], 0)
            else:
                held = max(found.values()) if side == _BUY else min(found.values())
        reach = (held if side == _BUY else -held) + exposure.open_qty.get((key, side), 0) + qty
        if reach > most:
            way = "long" if side == _BUY else "short"
            raise LimitBreached(
                "max_position",
                f"with its open orders, client {key[0]} could be {reach} {way} in {key[1]}, over {most}",
            )

    def _read_listing(self, listing: Listing) -> None:
        self._listing, engine, items = listing, self._account.partition or 1, listing.by_id.values()
        self._foreign = {item.isin_id for item in items if (item.partition or 1) != engine}
        self._foreign_or_spreads = self._foreign | {item.isin_id for item in items if item.kind == "spread"}
