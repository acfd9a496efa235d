"""The clearing's entry of multi-day orders into the next session, and its register of those that fail."""

from collections.abc import Iterable

from plaza2.errors import InputError
from plaza2.sim.market.listing import CLIENTS, LOGIN
from plaza2.sim.market.matching import Engine, EngineOrder, Event
from plaza2.sim.market.money import TOO_LITTLE_MONEY, MoneyDesk
from plaza2.sim.market.row_writer import RowWriter
from plaza2.sim.streams.streams import Streams

STREAM, TABLE = "FORTS_REJECTEDORDERS_REPL", "rejected_orders"


class Relisting:
    """The clearing's entry of multi-day orders into the next session.

    The logs say nothing of a rejected order. The register holds those of the last clearing.
    """

    def __init__(self, streams: Streams, writer: RowWriter, engine: Engine, money: MoneyDesk) -> None:
        self._streams, self._writer, self._engine, self._money = streams, writer, engine, money
        # By an order's number, the code and the text with which the next clearing rejects it.
        self._doomed: dict[int, tuple[int, str]] = {}

    def doom(self, order_id: int, code: int, text: str) -> None:
        if not any(o.id == order_id and o.expires and o.account in CLIENTS for o in self._engine.resting):
            raise InputError(f"No multi-day order {order_id} of this login stands; standing() lists orders")
        if not (
            0 < code < 1 << 31 and len(text) <= 255 and len(text.encode("cp1251", "ignore")) == len(text)
        ):
            raise InputError(
                "A rejection has a 32-bit code above 0, and up to 255 characters of Windows-1251"
            )
        self._doomed[order_id] = code, text

    def enter(self, orders: Iterable[EngineOrder]) -> list[Event]:
        """Each order is checked against the money that those before it have left."""
        register = self._streams[STREAM]
        if (table := register.tables.get(TABLE)) and table.rows:
            register.clear(TABLE, register.reached(table) + 1)
        doomed, self._doomed, events = self._doomed, {}, []
        for order in orders:
            if order.id in doomed:
                self._reject(order, *doomed[order.id])
            elif order.is_users and not self._money.covers(order):
                self._reject(order, *TOO_LITTLE_MONEY)
            else:
                events += self._engine.place(order)
        return events

    def _reject(self, order: EngineOrder, code: int, text: str) -> None:
        row = {
            "order_id": order.public_id,
            "sess_id": self._writer.sess_id,
            "moment": order.moment,
            "isin_id": order.instrument.isin_id,
            "client_code": order.account,
            "dir": order.side,
            "xamount": order.rest,
            "price": order.price,
            "date_exp": order.expires,
            "id_ord1": order.first_id,
            "moment_reject": self._writer.now,
            "ret_code": code,
            "ret_message": text,
            "comment": order.comment,
            "login_from": LOGIN,
            "ext_id": order.ext_id,
            "private_order_id": order.id,
        }
        self._writer.write(STREAM, TABLE, row)
