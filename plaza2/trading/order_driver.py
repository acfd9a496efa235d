"""The rules that take one order through its commands. The log, not a reply, says how each one ended."""

import copy
import time
from collections import deque
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from plaza2.errors import InputError, Plaza2Error
from plaza2.market.orders import Order, OrderEvent, OrderState
from plaza2.trading.command import Command
from plaza2.trading.orders import MoveRegime, Orders, Price
from plaza2.trading.outcomes import CommandError, NotSent, OutcomeUnknown, Pending, Rejected, Reply
from plaza2.trading.waitable import Waitable

if TYPE_CHECKING:
    from plaza2.trading.placer import Placer

NO_ORDER_TO_CANCEL = 14
# A cancel cannot double anything, so one with an unknown outcome is the only command that is repeated.
CANCEL_TRIES = 3
# A cancel waits this long for the number that a move will bring, and then tries the one that it has.
MOVE_PATIENCE_SECONDS = 1.0
_OTHER_ENGINE = "its matching engine is not known to be the one that the account follows"


@dataclass
class Sent:
    """A command that has been handed to the trader. `number` is the order number that it names."""

    pending: Pending
    number: int | None = None
    at: float = field(default_factory=time.monotonic)
    outcome: Reply | BaseException | None = None
    # Known with the outcome. It is exact for an unknown outcome, and otherwise the time of the answer.
    posted_at: datetime | None = None

    @property
    def order_number(self) -> int:
        """The number that its reply gives to a new order, or else 0."""
        if not isinstance(reply := self.look(), Reply):
            return 0
        return reply.get("order_id") or reply.get("order_id1") or reply.get("iceberg_order_id") or 0

    def look(self) -> Reply | BaseException | None:
        if self.outcome is None and (pending := self.pending).done():
            withdrawn = NotSent(pending.command, "it was withdrawn") if pending.cancelled() else None
            self.outcome = withdrawn or pending.exception() or pending.result()
            doubted = self.outcome.posted_at if isinstance(self.outcome, OutcomeUnknown) else None
            self.posted_at = doubted or datetime.now(UTC)
        return self.outcome


@dataclass
class _Move:
    future: Waitable[Any]
    command: Command
    price: Price
    qty: int | None
    more: dict[str, Any]
    sent: Sent | None = None


class OrderDriver:
    """All of it runs under the placer's lock. Only `advance` reads the account, on the polling thread.

    Its futures complete with `placed`, the object that the user holds.
    """

    placed: Any
    placing: Waitable[Any]

    def __init__(self, placer: "Placer", pending: Pending, *, is_unique: bool) -> None:
        self.command = pending.command
        self.entry = Sent(pending)
        # Whether plaza2 chose the ext_id, so that no other order has it.
        self.is_unique = is_unique
        # Orders with the same ext_id that are not this one, and whether all the older ones are among them.
        self.other_orders: set[int] = set()
        self.knows_others = True
        self.qty: int = self.command.fields.get("amount") or self.command.fields["iceberg_amount"]
        self.number: int | None = None
        self.state = OrderState.UNKNOWN
        # The account's order, and a copy of it as it stood after a whole transaction.
        self.live: Order | None = None
        self.order: Order | None = None
        self.done = False
        self.ended = placer.future()
        self._placer = placer
        self._is_iceberg = self.command.name == "IcebergAddOrder"
        self._events: list[OrderEvent] = []
        # The events and the filled quantity that belong to the account's earlier orders, if it lost track.
        self._earlier_events = self._earlier_filled = 0
        self._changed: Waitable[None] | None = None
        self._error: BaseException | None = None
        self._moves: deque[_Move] = deque()
        self._cancelling: Waitable[Any] | None = None
        self._cancel: Sent | None = None
        self._cancel_tries = 0

    @property
    def busy(self) -> bool:
        """Whether it waits for something other than its next event."""
        return not self.done and bool(self.live is None or self._moves or self._cancelling)

    @property
    def has_unsent(self) -> bool:
        """Whether a command waits only for the answer to the one before it."""
        ahead = self._moves[0].sent if self._moves else self.entry
        waits = len(self._moves) > 1 or (self._cancelling is not None and self._cancel is None)
        return waits and not (ahead and isinstance(ahead.outcome, OutcomeUnknown))

    def event_or_wait(self, index: int) -> OrderEvent | Waitable[None] | None:
        """The event at `index`, or what to wait for before asking again, or None after the last."""
        with self._placer.lock:
            if index < len(self._events):
                return self._events[index]
            if self._error is not None:
                raise self._error
            if self._changed is None and not self.done:
                self._changed = self._placer.future()
            return self._changed

    def move(self, price: Price, qty: int | None, more: dict[str, Any]) -> Waitable[Any]:
        if self._is_iceberg and qty is not None:
            raise InputError("Only the price of an iceberg can change")
        # A draft checks the arguments now, although the number may not be known yet.
        draft = self._move_by(self._placer.drafts, self.number or 1, price, qty, more)
        move = _Move(self._placer.future(), draft, price, qty, more)
        with self._placer.lock:
            if self.done or self._cancelling:
                reason = "has ended" if self.done else "is being cancelled"
                move.future.set_exception(self._error or NotSent(draft, f"the order {reason}"))
            else:
                self._moves.append(move)
                self._send_next()
        return move.future

    def cancel(self) -> Waitable[Any]:
        with self._placer.lock:
            if self.done:
                return self.ended
            if (future := self._cancelling) is None:
                future = self._cancelling = self._placer.future()
                self._cancel, self._cancel_tries = None, 0
                # What has not been posted yet need not be.
                self.entry.pending.cancel()
                while self._moves and not ((sent := self._moves[-1].sent) and not sent.pending.cancel()):
                    move = self._moves.pop()
                    move.future.set_exception(NotSent(move.command, "the order is being cancelled"))
                self._send_next()
            return future

    def advance(self) -> None:
        if self.live is None and not self.done:
            self._find()
        if self.done:
            return
        if self.live is not None:
            # After a rebuild, the account may find that two of its orders are one.
            self.live = self._placer.claim_number(self, self.live.order_id) or self.live
            self._read(self.live)
            if self._awaits_successor():
                return
        if self.number is not None and not self.placing.done():
            self.placing.set_result(self.placed)
        if self._moves:
            self._watch_move(self._moves[0])
        if self.live is not None and self._has_ended(self.live):
            self._end(None)
            return
        if self._cancel is not None:
            self._watch_cancel(self._cancel)
        self._send_next()

    def abandon(self, reason: str) -> None:
        """Nothing more will be learnt, so whoever waits is told."""
        if self.done:
            return
        if self.number is None:
            self.entry.pending.cancel()
            outcome = self.entry.look()
            if isinstance(outcome, NotSent | Rejected):
                self._never_placed(outcome)
                return
            self._fail_placing(
                outcome if isinstance(outcome, OutcomeUnknown) else OutcomeUnknown(self.command, reason)
            )
        self._end(Plaza2Error(f"The order with ext_id {self.command.ext_id} may still stand, but {reason}"))

    def _find(self) -> None:
        outcome = self.entry.look()
        if isinstance(outcome, Reply):
            number = self.number = self.number or self.entry.order_number
            self.state = OrderState.ACTIVE
            self.live = self._placer.claim_number(self, number)
            if self.live is None and self._placer.log_has_passed(self.entry):
                # It came and went while the account was being rebuilt from a snapshot.
                self.state = OrderState.UNKNOWN
                if not self.placing.done():
                    self.placing.set_result(self.placed)
                if self._placer.follows(self.placed.isin_id):
                    self._end(None)
                else:
                    self.abandon(_OTHER_ENGINE)
        elif outcome is None or isinstance(outcome, OutcomeUnknown):
            if found := self._placer.matches(self):
                self.live = self._placer.claim_number(self, found[0].order_id)
                self._placer.settle(self.entry, self.live)
            elif found is None or outcome is None or not self._placer.log_has_passed(self.entry):
                return
            elif not self._placer.follows(self.placed.isin_id):
                self.abandon(_OTHER_ENGINE)
            elif self._placer.log_reaches(self.entry):
                self._placer.settle(self.entry, None)
                self._never_placed(NotSent(self.command, "the order log shows that it never arrived"))
            else:
                # It does not stand, but it may have traded in the part of the log that was missed.
                self._fail_placing(outcome)
                self._end(None)
        else:
            self._never_placed(outcome)

    def _never_placed(self, error: BaseException) -> None:
        self.state = OrderState.CANCELLED
        self._fail_placing(error)
        self._end(None)

    def _fail_placing(self, error: BaseException) -> None:
        # Another thread may cancel the future at any moment, if the command was never posted.
        if self.placing.set_running_or_notify_cancel():
            self.placing.set_exception(error)

    def _read(self, live: Order) -> None:
        news = live.history[len(self._events) - self._earlier_events :]
        if news or self.order is None or live.state is not self.state:
            self.order, self.state = copy.copy(live), live.state
            self.order.filled += self._earlier_filled
            # A move's reply may be ahead of the log.
            if self.number is None or self.number in live.order_ids:
                self.number = live.order_id
            self._events += news
            self._announce()

    @property
    def _cancel_accepted(self) -> bool:
        return self._cancel is not None and isinstance(self._cancel.look(), Reply)

    def _has_ended(self, live: Order) -> bool:
        return self._placer.has_ended(live) or (live.state is OrderState.EXPIRED and self._cancel_accepted)

    def _awaits_successor(self) -> bool:
        """The order seems gone while a move is under way, which may have made one that stands."""
        sent = self._moves[0].sent if self._moves else None
        seems_cancelled = self.state is OrderState.CANCELLED and not self._cancel_accepted
        if sent is None or not (seems_cancelled or self.state is OrderState.UNKNOWN):
            return False
        if sent.look() is None:
            return True
        self._follow_move(sent)
        is_unseen = self.order is not None and sent.order_number not in (0, *self.order.order_ids)
        if isinstance(sent.outcome, OutcomeUnknown):
            is_unseen = self.state is OrderState.CANCELLED and self._cancelling is None
        return is_unseen and not self._placer.log_has_passed(sent)

    def _follow_move(self, sent: Sent) -> None:
        """The log's rows of our move were missed, so the account takes what it made for another order."""
        if self.order is not None and (successor := self._placer.claim_successor(self, sent)) is not None:
            self._earlier_events, self._earlier_filled = len(self._events), self.order.filled
            self.live, self.number = successor, successor.order_id
            self._read(successor)

    def _watch_move(self, move: _Move) -> None:
        if (sent := move.sent) is None:
            return
        outcome, order = sent.look(), self.order
        new = sent.order_number
        if order is not None and (
            new in order.order_ids or (order.order_id != sent.number and sent.pending.ext_id in order.ext_ids)
        ):
            self._placer.settle(sent, order)
            self._moves.popleft().future.set_result(self.placed)
        elif new:
            self.number = new
        elif isinstance(outcome, Reply):
            error = CommandError(move.command, f"No new order stands in place of order {sent.number}")
            self._moves.popleft().future.set_exception(error)
        elif isinstance(outcome, OutcomeUnknown):
            if self._placer.log_has_passed(sent):
                self._placer.settle(sent, None)
                reason = "the order log shows that it never took effect"
                self._moves.popleft().future.set_exception(NotSent(move.command, reason))
        elif outcome is not None:
            self._moves.popleft().future.set_exception(outcome)

    def _watch_cancel(self, sent: Sent) -> None:
        outcome = sent.look()
        if isinstance(outcome, Reply):
            return
        if sent.number != self.number or (
            isinstance(outcome, OutcomeUnknown) and self._cancel_tries < CANCEL_TRIES
        ):
            self._cancel = None
        elif outcome is not None:
            # "No such order" is ahead of the log, which is about to show a fill or another number.
            is_ahead = isinstance(outcome, Rejected) and outcome.code == NO_ORDER_TO_CANCEL
            # In a clearing, a multi-day order stands under no number until it is entered again.
            if is_ahead and self.state is OrderState.EXPIRED:
                return
            if not is_ahead or self._placer.log_has_passed(sent):
                self._fail_cancel(outcome)

    def _fail_cancel(self, error: BaseException) -> None:
        future, self._cancelling, self._cancel = self._cancelling, None, None
        if future is not None:
            future.set_exception(error)

    def _send_next(self) -> None:
        self._placer.watch(self)
        if self.number is None:
            return
        if self._cancelling is not None:
            moving = self._moves[0].sent if self._moves else None
            patient = moving and not moving.outcome and time.monotonic() < moving.at + MOVE_PATIENCE_SECONDS
            if self._cancel is None and not patient:
                self._send_cancel(self.number)
        while self._moves and (move := self._moves[0]).sent is None:
            # Fills under earlier numbers are all known, since a move ends only when the log shows it.
            fills = (e.qty for e in self._events if e.what == "filled" and e.order_id == self.number)
            earlier = self.order.filled - sum(fills) if self.order and move.qty is not None else 0
            qty = None if move.qty is None else move.qty - earlier
            try:
                if qty is not None and qty <= 0:
                    raise NotSent(
                        move.command, f"{earlier} have been filled already; cancel the order instead"
                    )
                pending = self._move_by(self._placer.trader, self.number, move.price, qty, move.more)
                move.sent = Sent(pending, self.number)
            except (InputError, CommandError) as error:
                self._moves.popleft().future.set_exception(error)

    def _send_cancel(self, number: int) -> None:
        trader, self._cancel_tries = self._placer.trader, self._cancel_tries + 1
        try:
            send = trader.cancel_iceberg if self._is_iceberg else trader.cancel_order
            self._cancel = Sent(send(number, **self._where()), number)
        except InputError as error:
            self._fail_cancel(error)

    def _move_by(
        self, orders: Orders[Any], number: int, price: Price, qty: int | None, more: dict[str, Any]
    ) -> Any:
        fields = self._where() | {"compliance_id": self.command.fields.get("compliance_id")} | more
        if self._is_iceberg:
            return orders.move_iceberg(number, price=price, **fields)
        regime = MoveRegime.KEEP_QTY if qty is None else MoveRegime.SET_QTY_LESS_FILLED
        return orders.move_order(number, price=price, qty=qty, regime=regime, **fields)

    def _where(self) -> dict[str, Any]:
        fields = self.command.fields
        where = {"isin_id": fields["isin_id"], "broker_code": fields.get("broker_code")}
        return where if self._is_iceberg else where | {"client": fields["client_code"]}

    def _end(self, error: BaseException | None) -> None:
        self.done, self._error = True, error
        self._placer.forget(self)
        while self._moves:
            move = self._moves.popleft()
            outcome = move.sent and move.sent.look()
            refusal = outcome if isinstance(outcome, Rejected) else None
            move.future.set_exception(error or refusal or NotSent(move.command, "the order ended first"))
        for future in filter(None, (self._cancelling, self.ended)):
            if error is None:
                future.set_result(self.placed)
            else:
                future.set_exception(error)
        self._cancelling = None
        self._announce()

    def _announce(self) -> None:
        changed, self._changed = self._changed, None
        if changed is not None:
            changed.set_result(None)
