"""The snapshots of resting orders: ORDBOOK and USERORDERBOOK."""

from plaza2.sim import logs
from plaza2.sim.matching import Engine, Order
from plaza2.sim.outbox import ORDBOOK, ORDLOG, TRADE, USERORDERBOOK, Outbox
from plaza2.sim.streams import Streams

_LOGS = {ORDBOOK: ORDLOG, USERORDERBOOK: TRADE}


class Snapshots:
    def __init__(self, streams: Streams, outbox: Outbox, engine: Engine) -> None:
        self._streams, self._outbox, self._engine = streams, outbox, engine

    def position(self, log: str) -> dict[str, int]:
        """How far a log has come."""
        stream = self._streams[log]
        return {"trades_rev": stream.shared.last if stream.shared else 0, "trades_lifenum": stream.life}

    def publish(self, halfway: bool = False) -> None:
        orders = self._engine.resting
        self._write_info("info", publication_state=0)
        self._replace("orders", orders[::2] if halfway else orders)
        if not halfway:
            self._write_info("info", publication_state=1)

    def publish_day_start(self) -> None:
        self._replace("orders_currentday", self._engine.resting)
        self._write_info("info_currentday")

    def _write_info(self, table: str, **more: int) -> None:
        times = dict.fromkeys(("moment", "server_time"), self._outbox.now)
        for snapshot, log in _LOGS.items():
            self._outbox.write(snapshot, table, {**self.position(log), **times, **more}, key=1)
        self._outbox.commit()

    def _replace(self, table: str, orders: list[Order]) -> None:
        for stream in (self._streams[name] for name in _LOGS):
            for name in {table, f"multileg_{table}"} & stream.tables.keys():
                stream.clear(name, stream.table(name).revision + 1)
        for order in orders:
            values = logs.order_values(self._outbox, order) | {
                **dict.fromkeys(("public_action", "private_action"), 1),
                **dict.fromkeys(("public_amount", "public_amount_rest", "public_init_amount"), order.visible),
                **dict.fromkeys(("private_amount", "private_amount_rest"), order.rest),
                "public_order_id": order.public_id,
                "private_init_amount": order.amount,
            }
            logs.write_order(self._outbox, (ORDBOOK, USERORDERBOOK), table, order, values)
        self._outbox.commit()
