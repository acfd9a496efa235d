"""The rules that take one order through its commands. The log, not a reply, says how each one ended."""

import copy
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from plaza2.cgate.members import Members
from plaza2.errors import InputError, Plaza2Error
from plaza2.market.orders import Order, OrderEvent, OrderState
from plaza2.trading.account_log import AccountLog
from plaza2.trading.command import OUR_EXT_IDS, Command
from plaza2.trading.move_queue import MoveQueue, Moving, WantedMove
from plaza2.trading.orders import Drafts, MoveRegime, Price
from plaza2.trading.outcomes import NotSent, OutcomeUnknown, Pending, Rejected, Reply
from plaza2.trading.sent import Sent
from plaza2.trading.waitable import Waitable

NO_ORDER_TO_CANCEL = 14
# A cancel cannot double anything, so one with an unknown outcome is the only command that is repeated.
CANCEL_TRIES = 3
# A cancel waits this long for the number that a move will bring, and then tries the one that it has.
MOVE_PATIENCE_SECONDS = 1.0
# Only the deals tell a spread's legs, so its fill waits for them, but no longer than this.
LEGS_PATIENCE_SECONDS = 5.0
OTHER_ENGINE = "its matching engine is not known to be the one that the account follows"


@dataclass(frozen=True)
class Desk:
    """What the drivers of one trader share."""

    lock: threading.RLock
    members: Members
    drafts: Drafts
    log: AccountLog
    max_wait: float
    # Sends a move or a cancel that was asked for at that time of the monotonic clock.
    post: Callable[[Command, float], Pending]
    # Told after each step of a driver.
    note: Callable[["OrderDriver"], None]
    # Those of these orders that may be the driver's. None while a reply is still to say whose they are.
    unclaimed: Callable[["OrderDriver", list[Order]], list[Order] | None]

    def future(self) -> Waitable[Any]:
        """One that cannot be cancelled, since several callers may share it."""
        future: Waitable[Any] = Waitable(self.members)
        future.set_running_or_notify_cancel()
        return future


class OrderDriver:
    """The driver that takes one order through its commands.

    All of it runs under the desk's lock. Only `advance` reads the account, under the session's lock too.

    It follows the order that `entry` places, or else the account's order `live`. Its futures complete with
    `placed`, the object that the user holds, which an order of `add_order` lacks.
    """

    def __init__(
        self, desk: Desk, command: Command, *, entry: Sent | None = None, live: Order | None = None
    ) -> None:
        self.command, self.entry = command, entry
        self.placed: Any = None
        self.placing: Waitable[Any] | None = None
        # The orders with its ext_id that the account has first seen while it was looking for one, and
        # whether the account had all the older ones by then.
        self.candidates: list[Order] = []
        self.knows_others = True
        self.qty: int = command.fields.get("amount") or command.fields.get("iceberg_amount") or 0
        self.ext_id = command.ext_id
        self.number: int | None = None
        self.state = OrderState.UNKNOWN
        # The account's order, and a copy of it as it stood after a whole transaction.
        self.live = live
        self.order: Order | None = None
        # Nothing more will happen. With an `error`, the order may still stand.
        self.is_over = False
        self.error: BaseException | None = None
        self.is_elsewhere = False
        # A mass cancel that covers it.
        self.swept_by: Sent | None = None
        self.ended = desk.future()
        self._desk, self._log = desk, desk.log
        self._is_iceberg = command.name == "IcebergAddOrder"
        self._events: list[OrderEvent] = []
        # The events and the filled quantity that belong to the account's earlier orders, if it lost track.
        self._earlier_events = self._earlier_filled = 0
        self._legs_due: float | None = None
        self._changed: Waitable[None] | None = None
        self._moves = MoveQueue(desk.max_wait, desk.log.settle)
        self._cancelling: Waitable[Any] | None = None
        self._cancel: Sent | None = None
        self._cancel_tries = 0
        self._was_moving = False

    @property
    def busy(self) -> bool:
        """Whether it waits for something other than its next event."""
        return bool(self.number is None or self._moves or self._cancelling or self._legs_due)

    @property
    def has_unsent(self) -> bool:
        """Whether a command waits only for the answer to the one before it."""
        waits = self._moves.has_unsent or (self._cancelling is not None and self._cancel is None)
        return waits and not (self.number is None and self.entry and self.entry.outcome)

    @property
    def is_being_cancelled(self) -> bool:
        sweep = self.swept_by
        return self._cancelling is not None or bool(sweep and not isinstance(sweep.look(), Exception))

    def event_or_wait(self, index: int) -> OrderEvent | Waitable[None] | None:
        """The event at `index`, or what to wait for before asking again, or None after the last."""
        with self._desk.lock:
            if index < len(self._events):
                return self._events[index]
            if self.error is not None:
                raise self.error
            if self._changed is None and not self.is_over:
                self._changed = self._desk.future()
            return self._changed

    def move(self, price: Price, qty: int | None, more: dict[str, Any]) -> Waitable[Any]:
        if self._is_iceberg and qty is not None:
            raise InputError("Only the price of an iceberg can change")
        # A draft checks the arguments now, although the number may not be known yet.
        draft = self._draft_move(self.number or 1, price, qty, more)
        price = draft.fields["price" if self._is_iceberg else "price1"]
        qty = None if qty is None else draft.fields["amount1"]
        move = WantedMove(Moving(self._desk.members, self._withdraw), draft, price, qty, more)
        with self._desk.lock:
            if self.is_over or self._cancelling:
                reason = "has ended" if self.is_over else "is being cancelled"
                move.future.set_exception(self.error or NotSent(draft, f"the order {reason}"))
            else:
                self._moves.add(move)
                self._send_next()
        return move.future

    def cancel(self) -> Waitable[Any]:
        with self._desk.lock:
            if self.is_over:
                if self.error is not None:
                    self._cancel_unseen()
                return self.ended
            if (future := self._cancelling) is None:
                future = self._cancelling = self._desk.future()
                self._cancel, self._cancel_tries = None, 0
                # What has not been posted yet need not be.
                if self.entry is not None:
                    self.entry.pending.cancel()
                self.withdraw_moves("the order is being cancelled")
                self._send_next()
            return future

    def withdraw_moves(self, reason: str) -> None:
        self._moves.withdraw_all(reason)

    def advance(self) -> None:
        if self.live is None and self.entry is not None and not self.is_over:
            self._find(self.entry)
        if self.is_over:
            return
        if self.live is not None:
            # After a rebuild, the account may find that two of its orders are one.
            self.live = self._log.account.tracker.store.get(self.live.order_id) or self.live
            if not (awaits := self._awaits_legs(self.live)):
                self._read(self.live)
            if awaits or self._awaits_successor():
                self._send_next(moves=False)
                return
        if self.number is not None and self.placing is not None and not self.placing.done():
            self.placing.set_result(self.placed)
        if self._moves:
            self.number = self._moves.watch(self.order, self.placed, self._log) or self.number
        elif self.number is not None:
            self.candidates.clear()
        if self.live is not None and self._has_ended(self.live):
            self._end(None)
            return
        if self._cancel is not None:
            self._watch_cancel(self._cancel)
        self._send_next()

    def abandon(self, reason: str) -> None:
        """Nothing more will be learnt, so whoever waits is told."""
        if self.is_over:
            return
        if self.number is None and self.entry is not None:
            self.entry.pending.cancel()
            outcome = self.entry.look()
            if isinstance(outcome, NotSent | Rejected):
                self._never_placed(outcome)
                return
            self._fail_placing(
                outcome if isinstance(outcome, OutcomeUnknown) else OutcomeUnknown(self.command, reason)
            )
        elif self.placing is not None and not self.placing.done():
            self.placing.set_result(self.placed)
        self._end(Plaza2Error(f"The order with ext_id {self.ext_id} may still stand, but {reason}"))

    def _find(self, entry: Sent) -> None:
        outcome, isin_id = entry.look(), self.command.fields["isin_id"]
        if isinstance(outcome, Reply):
            self.number, self.state = self.number or entry.order_number, OrderState.ACTIVE
            self.live = self._log.account.tracker.store.get(entry.order_number)
            if self.live is None:
                self._find_by_move()
            sent = [entry, *(move.sent for move in self._moves.posted if move.sent)]
            if self.live is None and (
                self._log.is_elsewhere(isin_id) or all(map(self._log.has_passed, sent))
            ):
                if self._log.judge(entry, (), are_new=True).is_on_other_engine:
                    self._give_up_on_engine()
                else:
                    # It came and went while the account was being rebuilt from a snapshot.
                    self.state = OrderState.UNKNOWN
                    if self.placing is not None and not self.placing.done():
                        self.placing.set_result(self.placed)
                    self._end(None)
        elif outcome is not None and not isinstance(outcome, OutcomeUnknown):
            self._never_placed(outcome)
        elif (outcome or self.candidates) and (
            free := self._desk.unclaimed(self, self.candidates)
        ) is not None:
            verdict = self._log.judge(entry, free, are_new=self.knows_others)
            if verdict.found:
                self.live = verdict.found[0]
                self._settle_entry(entry)
            elif outcome is None or not verdict.is_overdue:
                return
            elif not verdict.missing:
                self._settle_entry(entry)
                self._never_placed(NotSent(self.command, "the order log shows that it never arrived"))
            elif verdict.is_on_other_engine:
                self._give_up_on_engine()
            else:
                # It does not stand, but it may have traded in the part of the log that was missed.
                self._fail_placing(outcome)
                self._end(None)

    def _find_by_move(self) -> None:
        """If the rows of its first number were missed, the account knows it only by what a move made."""
        for move in self._moves.posted:
            assert move.sent is not None
            if move.sent.number and (successor := self._made_by(move.sent, move.price)) is not None:
                # A move carries over all that has not been filled.
                self._earlier_filled = (move.qty or self.qty) - successor.qty
                self.live, self.number = successor, successor.order_id
                self._moves.note_successor(move.sent.number, successor.history[0])
                return

    def _settle_entry(self, entry: Sent) -> None:
        """Whoever called `add_order` has been told of the doubt, and settles it."""
        if self.placed is not None:
            self._log.settle(entry, self.live)

    def _give_up_on_engine(self) -> None:
        self.is_elsewhere = True
        self.abandon(OTHER_ENGINE)

    def _never_placed(self, error: BaseException) -> None:
        self.state = OrderState.CANCELLED
        self._fail_placing(error)
        self._end(None)

    def _fail_placing(self, error: BaseException) -> None:
        # Another thread may cancel the future at any moment, if the command was never posted.
        if self.placing is not None and self.placing.set_running_or_notify_cancel():
            self.placing.set_exception(error)

    def _awaits_legs(self, live: Order) -> bool:
        """An order that says filled is in the position."""
        if live._is_spread and live.filled > (self.order.filled if self.order else 0):
            entry, fills = live._entries[live.order_id], self._log.account.positions.fills_of(live.order_id)
            if sum(fill.qty for fill in fills if fill.is_spread) < entry.placed - entry.left:
                self._legs_due = self._legs_due or time.monotonic() + LEGS_PATIENCE_SECONDS
                if time.monotonic() < self._legs_due:
                    return True
        self._legs_due = None
        return False

    def _read(self, live: Order) -> None:
        news = live.history[len(self._events) - self._earlier_events :]
        if news or self.order is None or live.state is not self.state:
            for before, event in zip([*self._events[-1:], *news], news[not self._events :], strict=False):
                if event.order_id != before.order_id:
                    self._moves.note_successor(before.order_id, event)
            self._earlier_filled += self._missed_fills(live)
            self.order, self.state = copy.copy(live), live.state
            self.order.filled += self._earlier_filled
            # A move's reply may be ahead of the log.
            if self.number is None or self.number <= live.order_id:
                self.number, self.ext_id = live.order_id, live.ext_id or self.ext_id
            self._events += news
            self._announce()

    def _missed_fills(self, live: Order) -> int:
        """What a move of ours has carried over tells how much had traded in rows that were missed."""
        if (before := self.order) is None or before.order_id == live.order_id:
            return 0
        sizes = [
            move.qty or before.filled + (before.rest or before._entries[before.order_id].left)
            for move in self._moves.posted
            if move.sent
            and move.sent.number == before.order_id
            and not isinstance(move.sent.look(), Rejected | NotSent)
            and move.sent.order_number in (0, live.order_id)
            and Decimal(move.price) == live.price
        ]
        known = self._earlier_filled + live.filled + live._entries[live.order_id].left
        return max(0, min(sizes, default=0) - known)

    @property
    def _cancel_accepted(self) -> bool:
        return self._cancel is not None and isinstance(self._cancel.look(), Reply)

    def _has_ended(self, live: Order) -> bool:
        account = self._log.account
        if account.has_ended(live):
            # Whoever cancels wants it gone, and does not wait to hear why it is.
            return self._cancelling is not None or not account.rejections.may_explain(live)
        return live.state is not OrderState.ACTIVE and self._cancel_accepted

    def _awaits_successor(self) -> bool:
        """The order seems gone while a move is under way, which may have made one that stands."""
        seems_cancelled = self.state is OrderState.CANCELLED and not self._cancel_accepted
        if not (self._moves and (seems_cancelled or self.state is OrderState.UNKNOWN)):
            return False
        awaits = False
        for move in self._moves.posted:
            assert move.sent is not None
            if (outcome := move.sent.look()) is not None and self._follow_move(move.sent, move.price):
                return False
            is_unseen = outcome is None or bool(move.sent.order_number)
            if self.live is not None and 0 < move.sent.order_number <= self.live.order_id:
                is_unseen = False
            elif isinstance(outcome, OutcomeUnknown):
                is_ours = self._cancelling is not None or self._is_swept_after(move.sent)
                is_unseen = self.state is OrderState.CANCELLED and not is_ours
            awaits |= is_unseen and not self._log.has_passed(move.sent)
        return awaits

    def _is_swept_after(self, move: Sent) -> bool:
        """Whether a mass cancel has removed what the move made, or else the order that it names."""
        sweep = self.swept_by
        if sweep is None or sweep.at < move.at or not isinstance(sweep.look(), Reply):
            return False
        return move.pending.command.is_cancelled_by(sweep.pending.command) is not False

    def _made_by(self, sent: Sent, price: Price) -> Order | None:
        """The account's order that this move has made."""
        successor = self._log.account.tracker.store.get(sent.order_number)
        if isinstance(sent.outcome, OutcomeUnknown):
            fields = self.command.fields
            terms = sent.pending.ext_id, fields["isin_id"], fields["dir"], Decimal(price)
            made = [
                order
                for order in self._desk.unclaimed(self, self.candidates) or ()
                if (order.ext_ids[0], order.isin_id, order.side, order.history[0].price) == terms
            ]
            successor = made[0] if len(made) == 1 else None
        return successor

    def _follow_move(self, sent: Sent, price: Price) -> bool:
        """The log's rows of our move were missed, so the account takes what it made for another order."""
        successor = self._made_by(sent, price)
        if self.order is None or successor is None or successor is self.live:
            return False
        self._earlier_events, self._earlier_filled = len(self._events), self.order.filled
        self.live, self.number = successor, successor.order_id
        self._read(successor)
        return True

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
            # In a clearing, a multi-day order stands under no number until the next session lists it or not.
            if is_ahead and (
                self.state is OrderState.EXPIRED
                or (self.live and self._log.account.tracker.may_return(self.live))
            ):
                return
            if not is_ahead or self._log.has_passed(sent):
                self._fail_cancel(outcome)

    def _fail_cancel(self, error: BaseException) -> None:
        future, self._cancelling, self._cancel = self._cancelling, None, None
        if future is not None:
            future.set_exception(error)

    def _withdraw(self, future: Moving) -> bool:
        with self._desk.lock:
            return self._moves.withdraw(future)

    def _send_next(self, *, moves: bool = True) -> None:
        if self._cancelling is not None and self._cancel is None and self.number is not None:
            moving = self._moves.current
            if not moving or moving.outcome or time.monotonic() >= moving.at + MOVE_PATIENCE_SECONDS:
                self._send_cancel(self.number)
        if self._moves:
            self._moves.send_next(self.number if moves else None, self._send_move)
        self._desk.note(self)

    def _send_move(self, move: WantedMove, number: int) -> Pending:
        qty, order = move.qty, self.order
        if qty is not None and order is not None and (entry := order._entries.get(number)) is not None:
            # Fills under earlier numbers are all known, since a move ends only when the log shows it.
            now_filled = entry.placed - entry.left
            earlier = self._earlier_filled + (self.live or order).filled - now_filled
            if (qty := qty - earlier) <= 0:
                raise NotSent(move.draft, f"{earlier} have been filled already; cancel the order instead")
        return self._desk.post(self._draft_move(number, move.price, qty, move.more), move.called_at)

    def _send_cancel(self, number: int) -> None:
        drafts, self._cancel_tries = self._desk.drafts, self._cancel_tries + 1
        try:
            draft = (drafts.cancel_iceberg if self._is_iceberg else drafts.cancel_order)(
                number, **self._where()
            )
            self._cancel = Sent(self._desk.post(draft, time.monotonic()), number)
        except InputError as error:
            self._fail_cancel(error)

    def _cancel_unseen(self) -> None:
        """The log can no longer show the order's end, but a cancel can still go out."""
        last = self._cancel and self._cancel.look()
        if self._cancel is not None and not isinstance(last, NotSent | OutcomeUnknown):
            return
        number = self.number or (self.entry.order_number if self.entry else 0)
        # An ext_id of ours means this order alone, whatever number a move or a late arrival has given it.
        if (self.ext_id or 0) >= OUR_EXT_IDS and (self._was_moving or not number):
            fields = self.command.fields
            draft = self._desk.drafts.cancel_all(
                ext_id=self.ext_id, client=fields["client_code"], broker_code=fields.get("broker_code")
            )
            self._cancel = Sent(self._desk.post(draft, time.monotonic()))
        elif number:
            self._send_cancel(number)

    def _draft_move(self, number: int, price: Price, qty: int | None, more: dict[str, Any]) -> Command:
        """The new order keeps the ext_id, so that it means this order to the exchange too."""
        kept = {"ext_id": self.ext_id, "compliance_id": self.command.fields.get("compliance_id")}
        fields, drafts = self._where() | kept | more, self._desk.drafts
        if self._is_iceberg:
            return drafts.move_iceberg(number, price=price, **fields)
        regime = MoveRegime.KEEP_QTY if qty is None else MoveRegime.SET_QTY_LESS_FILLED
        return drafts.move_order(number, price=price, qty=qty, regime=regime, **fields)

    def _where(self) -> dict[str, Any]:
        fields = self.command.fields
        where = {"isin_id": fields["isin_id"], "broker_code": fields.get("broker_code")}
        return where if self._is_iceberg else where | {"client": fields["client_code"]}

    def _end(self, error: BaseException | None) -> None:
        self.is_over, self.error, self._was_moving = True, error, bool(self._moves.posted)
        self._desk.note(self)
        self._moves.end(error, is_end_known=self.state is not OrderState.UNKNOWN)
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
