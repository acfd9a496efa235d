"""The moves of one order, which go one at a time, since each names the number that the last one gave."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from plaza2.cgate.members import Members
from plaza2.errors import InputError
from plaza2.market.orders import Order, OrderEvent, OrderState
from plaza2.trading.account_log import AccountLog
from plaza2.trading.command import Command
from plaza2.trading.orders import Price
from plaza2.trading.outcomes import CommandError, NotSent, OutcomeUnknown, Pending, Rejected, Reply
from plaza2.trading.sent import Sent
from plaza2.trading.waitable import Waitable

NO_ORDER_TO_MOVE = 50


class Moving(Waitable[Any]):
    """A move on its way. `cancel()` succeeds only while it has not been posted."""

    def __init__(self, members: Members, withdraw: Callable[["Moving"], bool]) -> None:
        super().__init__(members)
        self._withdraw = withdraw

    def cancel(self) -> bool:
        return self.cancelled() or (self._withdraw(self) and super().cancel())


@dataclass(eq=False)
class WantedMove:
    future: Moving
    draft: Command
    price: Price
    qty: int | None
    more: dict[str, Any]
    called_at: float = field(default_factory=time.monotonic)
    sent: Sent | None = None
    # Nobody waits for it any more, so it is not sent a second time.
    is_unwanted: bool = False

    def led_to(self, event: OrderEvent) -> bool:
        assert self.sent is not None
        number = self.sent.order_number
        return number == event.order_id if number else event.price == Decimal(self.price)


class MoveQueue:
    """The moves of one order, which go one at a time.

    Two moves of one number cannot both succeed, so one whose outcome is unknown holds up no other.
    """

    def __init__(self, max_wait: float, settle: Callable[[Sent, Order | None], None]) -> None:
        self._max_wait, self._settle = max_wait, settle
        self._waiting: deque[WantedMove] = deque()
        self._in_doubt: list[WantedMove] = []
        # By a number that a move names: the event with which the order left it.
        self._successors: dict[int | None, OrderEvent] = {}

    def __bool__(self) -> bool:
        return bool(self._waiting or self._in_doubt)

    @property
    def current(self) -> Sent | None:
        return self._waiting[0].sent if self._waiting else None

    @property
    def has_unsent(self) -> bool:
        return bool(self._waiting) and self._waiting[-1].sent is None

    @property
    def posted(self) -> list[WantedMove]:
        """Those that may have replaced the order, the last one first."""
        return [*([self._waiting[0]] if self.current else []), *reversed(self._in_doubt)]

    def add(self, move: WantedMove) -> None:
        self._waiting.append(move)

    def withdraw(self, future: Moving) -> bool:
        move = next((move for move in self._waiting if move.future is future), None)
        if move is None:
            return False
        move.is_unwanted = True
        if is_unposted := move.sent is None or move.sent.pending.cancel():
            self._waiting.remove(move)
        return is_unposted

    def withdraw_all(self, reason: str) -> None:
        for move in list(self._waiting):
            if self.withdraw(move.future):
                move.future.set_exception(NotSent(move.draft, reason))

    def note_successor(self, number: int, event: OrderEvent) -> None:
        if any(move.sent and move.sent.number == number for move in self.posted):
            self._successors[number] = event

    def send_next(self, number: int | None, post: Callable[[WantedMove, int], Pending]) -> None:
        late = time.monotonic() - self._max_wait
        for move in [move for move in self._waiting if move.called_at < late and move.sent is None]:
            self._finish(move, NotSent(move.draft, "it waited too long for the commands before it"))
        while number is not None and self._waiting and (move := self._waiting[0]).sent is None:
            try:
                move.sent = Sent(post(move, number), number)
            except (InputError, CommandError) as error:
                self._finish(move, error)

    def watch(self, order: Order | None, placed: object, log: AccountLog) -> int | None:
        """End the moves whose fate is known. Returns the new number if a reply is ahead of the log."""
        ahead = None
        for move in self.posted:
            sent = move.sent
            assert sent is not None
            outcome, successor = sent.look(), self._successors.get(sent.number)
            may_have_moved = not isinstance(outcome, CommandError) or isinstance(outcome, OutcomeUnknown)
            if order is not None and (
                # Numbers only grow, and the rows of this one may have been missed.
                0 < sent.order_number <= order.order_id
                or (may_have_moved and successor and move.led_to(successor))
            ):
                self._settle(sent, order)
                self._finish(move, placed)
            elif sent.order_number:
                ahead = sent.order_number
            elif isinstance(outcome, Reply):
                text = f"No new order stands in place of order {sent.number}"
                self._finish(move, CommandError(move.draft, text))
            elif isinstance(outcome, OutcomeUnknown):
                has_passed = log.has_passed(sent)
                stands = order and (order.state, order.order_id) == (OrderState.ACTIVE, sent.number)
                if successor is not None or (has_passed and (stands or log.reaches(sent.posted_at))):
                    self._settle(sent, None)
                    self._finish(move, NotSent(move.draft, "the order log shows that it never took effect"))
                elif has_passed:
                    # What it made may have come and gone in rows that were missed.
                    self._finish(move, outcome)
                elif move not in self._in_doubt:
                    self._in_doubt.append(self._waiting.popleft())
            elif outcome is not None:
                self._refused(move, outcome, was_overtaken=successor is not None)
        if not self:
            self._successors.clear()
        return ahead

    def end(self, error: BaseException | None, *, is_end_known: bool) -> None:
        """The order has ended, or can no longer be followed."""
        self.withdraw_all("the order ended first" if error is None else "the order can no longer be followed")
        for move in self.posted:
            assert move.sent is not None
            outcome = move.sent.look()
            if isinstance(outcome, Rejected | NotSent):
                self._finish(move, outcome)
            elif error or not is_end_known:
                self._finish(move, error or OutcomeUnknown(move.draft, "the order's end was not seen"))
            else:
                self._settle(move.sent, None)
                self._finish(move, NotSent(move.draft, "the order ended first"))

    def _refused(self, move: WantedMove, error: BaseException, *, was_overtaken: bool) -> None:
        """If a move in doubt has taken the number, this one goes again with the number that it gave."""
        is_in_time = time.monotonic() < move.called_at + self._max_wait and not move.is_unwanted
        if not (isinstance(error, Rejected) and error.code == NO_ORDER_TO_MOVE and is_in_time):
            self._finish(move, error)
        elif was_overtaken:
            move.sent = None
        elif not self._in_doubt:
            self._finish(move, error)

    def _finish(self, move: WantedMove, result: object) -> None:
        (self._in_doubt if move in self._in_doubt else self._waiting).remove(move)
        if isinstance(result, BaseException):
            move.future.set_exception(result)
        else:
            move.future.set_result(result)
