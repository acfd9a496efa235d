"""What a login holds and may come to hold, kept so that reading it takes no time."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

from plaza2.market.orders import Order, OrderState
from plaza2.market.positions import Position
from plaza2.trading.sent import Sent

# A client's last three characters, which are all that a command may give, and an isin_id.
Key = tuple[str, int]


class Exposure:
    """What a login holds and may come to hold.

    It has the positions, and the quantities of the orders that stand, wait or are unknown.
    """

    def __init__(self) -> None:
        self.positions: defaultdict[Key, dict[str, int]] = defaultdict(dict)
        # By key and side.
        self.open_qty: defaultdict[tuple[Key, int], int] = defaultdict(int)
        self.open_orders = 0
        # The account's orders that are counted, by their present numbers.
        self.standing: dict[int, Order] = {}
        # By an order's number, the moves that may make it larger.
        self.moves: dict[int, list[Sent]] = {}
        self._numbers: dict[Order, int] = {}
        self._counted: dict[Hashable, tuple[tuple[Key, int], int, int]] = {}

    def count(self, what: Hashable, key: Key, side: int, qty: int, orders: int = 1) -> None:
        self.release(what)
        self._counted[what] = (key, side), qty, orders
        self.open_qty[key, side] += qty
        self.open_orders += orders

    def release(self, what: Hashable) -> None:
        if (counted := self._counted.pop(what, None)) is not None:
            self.open_qty[counted[0]] -= counted[1]
            self.open_orders -= counted[2]

    def count_move(self, move: Sent, key: Key, side: int, more: int) -> None:
        """Of the moves of one number, only one can succeed."""
        assert move.number is not None
        self.moves.setdefault(move.number, []).append(move)
        self.count(move.number, key, side, max(more, self._counted.get(move.number, (0, 0))[1]), orders=0)

    def release_moves(self, number: int) -> None:
        del self.moves[number]
        self.release(number)

    def hear_position(self, position: Position) -> None:
        self.positions[position.client_code[-3:], position.isin_id][position.client_code] = position.qty

    def hear_order(self, order: Order, *, has_ended: bool) -> None:
        self.standing.pop(self._numbers.pop(order, 0), None)
        if has_ended:
            self.release(order)
        else:
            # Between two sessions, a multi-day order has only its last event to say what will come back.
            rest = order.rest if order.state is OrderState.ACTIVE else order.history[-1].qty
            self.count(order, (order.client_code[-3:], order.isin_id), order.side, rest)
            self.standing[order.order_id], self._numbers[order] = order, order.order_id
        for number in [n for n in self.moves if n in order._entries and n not in self.standing]:
            self.release_moves(number)

    def forget_all_but(self, orders: Iterable[Order]) -> None:
        for order in self._numbers.keys() - {*orders}:
            self.hear_order(order, has_ended=True)
