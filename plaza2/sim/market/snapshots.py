"""The snapshots of resting orders: ORDBOOK and USERORDERBOOK."""

from plaza2.sim.market import logs
from plaza2.sim.market.matching import Engine, EngineOrder
from plaza2.sim.market.row_writer import ORDBOOK, ORDLOG, TRADE, USERORDERBOOK, RowWriter
from plaza2.sim.streams.streams import Streams

_LOGS = {ORDBOOK: ORDLOG, USERORDERBOOK: TRADE}


class Snapshots:
    def __init__(self, streams: Streams, writer: RowWriter, engine: Engine) -> None:
        self._streams, self._writer, self._engine = streams, writer, engine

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
        if "publication_state" in self._fields_of_day_info():
            self._write_info("info_currentday", publication_state=0)
        self._replace("orders_currentday", self._engine.resting)
        self._write_info("info_currentday", publication_state=1)

    def _fields_of_day_info(self) -> list[str]:
        table = self._streams[USERORDERBOOK].tables.get("info_currentday")
        return list(table.message.by_name) if table else []

    def _write_info(self, table: str, **more: int) -> None:
        times = dict.fromkeys(("moment", "server_time"), self._writer.now)
        for snapshot, log in _LOGS.items():
            self._writer.write(snapshot, table, {**self.position(log), **times, **more}, key=1)
        self._writer.commit()

    def _replace(self, table: str, orders: list[EngineOrder]) -> None:
        for stream in (part for name in _LOGS for part in self._streams.parts(name).values()):
            for name in {table, f"multileg_{table}"} & stream.tables.keys():
                stream.clear(name, stream.table(name).revision + 1)
        for order in orders:
            values = logs.order_values(self._writer, order) | {
                **dict.fromkeys(("public_action", "private_action"), 1),
                **dict.fromkeys(("public_amount", "public_amount_rest", "public_init_amount"), order.visible),
                **dict.fromkeys(("private_amount", "private_amount_rest"), order.rest),
                "public_order_id": order.public_id,
                "private_init_amount": order.amount,
                "private_init_moment": order.moment,
            }
            logs.write_order(self._writer, (ORDBOOK, USERORDERBOOK), table, order, values)
        self._writer.commit()
