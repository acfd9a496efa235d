"""The rows that one event in the market produces, sent as one transaction for each stream."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from plaza2.sim.market.clock import Clock
from plaza2.sim.market.listing import FIRST_SESSION_ID, Contract, ListedInstrument
from plaza2.sim.streams.streams import Change, Streams

TRADE = "FORTS_TRADE_REPL"
ORDLOG = "FORTS_ORDLOG_REPL"
DEALS = "FORTS_DEALS_REPL"
COMMON = "FORTS_COMMON_REPL"
POS = "FORTS_POS_REPL"
PART = "FORTS_PART_REPL"
VM = "FORTS_VM_REPL"
REFDATA = "FORTS_REFDATA_REPL"
ORDBOOK = "FORTS_ORDBOOK_REPL"
USERORDERBOOK = "FORTS_USERORDERBOOK_REPL"
GROUPS = "FORTS_SECURITYGROUPSTATE_REPL"
CLR = "FORTS_CLR_REPL"
FEE = "FORTS_FEE_REPL"
BROKER_FEE = "FORTS_BROKER_FEE_REPL"
AGGR = {depth: f"FORTS_AGGR{depth}_REPL" for depth in (5, 20, 50)}


class RowWriter:
    """The writer of the market's rows into its streams.

    A table takes the values that its scheme has a place for.

    So one set of values serves a private table and its anonymous twin, and outlives a changed scheme.
    """

    def __init__(self, streams: Streams, clock: Clock, instruments: Iterable[ListedInstrument]) -> None:
        self._streams, self._clock = streams, clock
        self._changes: defaultdict[str, list[Change]] = defaultdict(list)
        self.sess_id = FIRST_SESSION_ID
        self._engines = {item.isin_id: self.engine_of(item.contract) for item in instruments}
        self.read_clock()

    def engine_of(self, contract: Contract) -> int:
        return contract.engine if contract.engine in self._streams.engines else 1

    def read_clock(self) -> None:
        """Set the moment that the next rows carry."""
        self.now, self.now_ns = self._clock.read()
        self.moment = {"moment": self.now, "moment_ns": self.now_ns}

    def write(self, stream: str, table: str, values: Mapping[str, Any], key: Hashable = None) -> None:
        """A new row or, with a `key`, the row that this key last wrote.

        An instrument's row goes to its own matching engine's part of the stream, and any other row to all.
        """
        parts = self._streams.parts(stream)
        for engine, part in parts.items():
            elsewhere = len(parts) > 1 and self._engines.get(values.get("isin_id", 0), engine) != engine
            if not elsewhere and (target := part.tables.get(table)):
                row = values if key is None else {**values, "replid": target.id_of(key)}
                if engine > 1 and "trades_rev" in row:
                    log = self._streams.parts(TRADE)[engine]
                    row = {
                        **row,
                        "trades_rev": log.shared.last if log.shared else 0,
                        "trades_lifenum": log.life,
                    }
                self._changes[part.name].append((table, row))

    def commit(self) -> None:
        changes, self._changes = self._changes, defaultdict(list)
        for stream, rows in changes.items():
            self._streams[stream].commit(rows, lenient=True)
