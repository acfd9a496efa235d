"""A database whose trades, fees and clearings are committed by hand, under a real version's schemes."""

from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np

from plaza2.replication.changes import Cleared, Proven, Rows, Started, WentOnline
from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue
from plaza2.scheme.model import Scheme
from plaza2.scheme.records import pack
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.database import Database
from plaza2.storage.mirror.stream import Mirror, MirrorOptions

TRADE, FEE, CLR, REFDATA = (f"FORTS_{name}_REPL" for name in ("TRADE", "FEE", "CLR", "REFDATA"))
BROKER_FEE = "FORTS_BROKER_FEE_REPL"
ANNA, BORIS = "A001007", "A001008"
SI, CALL = 11, 21
_TABLES = {
    TRADE: "user_deal user_multileg_deal",
    FEE: "adjusted_fee penalty",
    BROKER_FEE: "broker_fee",
    CLR: "money_clearing fut_pos opt_pos fut_sess_settl opt_sess_settl sys_events",
    REFDATA: "fut_sess_contents opt_sess_contents fut_instruments sess_option_series session",
}


def at(sess_id, hour=12):
    """Session 7001 is on 1 June 2021, and each next one a day later."""
    return datetime(2021, 6, sess_id - 7000, hour, tzinfo=EXCHANGE_ZONE)


class Books:
    def __init__(self, url, spectra, archive, stack):
        self.url, self.spectra, self._archive, self._stack = url, spectra, archive, stack
        self._open, self._revision, self.last_deal = {}, 0, 0

    def open(self, stream, proven=None):
        if stream not in self._open:
            plain = stream.partition("_MATCH")[0]
            whole = catalogue.stream_scheme(plain, self.spectra)
            scheme = Scheme("S", tuple(whole.by_name[name] for name in _TABLES[plain].split()))
            backend = self._stack.enter_context(closing(Database(self.url).connect()))
            mirror = Mirror(backend, Stream(stream), MirrorOptions("test", self._archive))
            assert mirror.claim()
            mirror.apply([Started(scheme, 1, frozenset()), WentOnline(), Proven(proven or datetime.now(UTC))])
            self._open[stream] = mirror, scheme
        return self._open[stream]

    def reopen(self, stream):
        mirror, scheme = self.open(stream)
        assert mirror.claim()
        mirror.apply([Started(scheme, 1, frozenset(scheme.by_name)), WentOnline()])

    def commit(self, stream, *rows):
        """Each row is a table and its values. A field that the version lacks is left out."""
        mirror, scheme = self.open(stream)
        data, places = b"", []
        for name, values in rows:
            self._revision += 1
            table = scheme.by_name[name]
            known = {key: value for key, value in values.items() if key in table.by_name}
            data += bytes(pack(table, {"replid": self._revision, "replrev": self._revision, **known}))
            places.append(scheme.messages.index(table))
        mirror.apply([Rows(scheme, data, np.array(places, np.uint16), {}, [len(rows)])])

    def clean_up(self, stream):
        mirror, scheme = self.open(stream)
        mirror.apply([Cleared(name, self._revision + 1) for name in scheme.by_name])

    def deal(self, qty, fee="0", *, client=ANNA, sess_id=7001, isin_id=SI, flags=0, stream=TRADE, **more):
        """A purchase, or with a negative `qty` a sale."""
        side = "buy" if qty > 0 else "sell"
        self.last_deal += 1
        values = {"sess_id": sess_id, "isin_id": isin_id, "id_deal": self.last_deal, "moment": at(sess_id)}
        values |= {"xamount": abs(qty), "price": Decimal("100.5"), f"code_{side}": client}
        values |= {f"fee_{side}": Decimal(fee), f"xstatus_{side}": int(flags)}
        self.commit(stream, ("user_deal", values | more))

    def clearing(self, sess_id, *rows, **prices):
        self.clean_up(CLR)
        price = {"sess_id": sess_id, "isin_id": SI, "settl_price": Decimal(101), "date_clr": at(sess_id, 19)}
        dated = [(name, {"sess_id": sess_id} | values) for name, values in rows]
        event = {"event_id": sess_id, "sess_id": sess_id, "event_type": 3}
        self.commit(CLR, *dated, ("fut_sess_settl", price | prices), ("sys_events", event))


def position(opening, end, fee="0", *, client=ANNA, isin_id=SI, executed=0, **more):
    values = {"client_code": client, "account_type": 2, "isin_id": isin_id, "isin": f"Si-{isin_id}"}
    values |= {"xpos_beg": opening, "xpos_end": end, "fee": Decimal(fee)}
    values |= {"pos_exec": Decimal(executed), "xpos_exec": executed}
    return "opt_pos" if isin_id == CALL else "fut_pos", values | more


def money(client, **amounts):
    values = {name: Decimal(value) if isinstance(value, str) else value for name, value in amounts.items()}
    return "money_clearing", {"client_code": client, **values}


@contextmanager
def bookkeeping(url, spectra="9.9", archive=None):
    with ExitStack() as stack:
        yield Books(url, spectra, archive or {}, stack)
